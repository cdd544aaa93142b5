//! A hash of a problem's data, from which its random starts are seeded.
//!
//! A proof from a random start takes for granted that the data do not depend on that start. With a fixed seed they may:
//! a caller who deflates A by an earlier answer has removed just the part of the eigenspace that the start can see.
//! Seeded by this hash, other data get another start, and equal data the same one.

/// The mask of the exponent bits of a double.
const EXPONENT: u64 = 0x7ff << 52;
/// An odd hashing constant with no pattern: the fractional part of the golden ratio, in 64 bits.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
/// An odd hashing constant with no pattern: the fractional part of √2, in 64 bits.
const ROOT_TWO: u64 = 0x6a09_e667_f3bc_c909;

/// The hash of a sequence of arrays.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Fingerprint(pub u64);

/// Hashes `word` with `key`: the exclusive or of the two halves of their 128-bit product. Each bit of either factor
/// affects most bits of the result.
#[inline(always)]
pub(crate) fn scramble(word: u64, key: u64) -> u64 {
    let wide = u128::from(word) * u128::from(key);
    (wide as u64) ^ (wide >> 64) as u64
}

impl Fingerprint {
    /// The hash with an array of numbers appended. Exponents are counted from the exponent of the first finite nonzero
    /// entry, so a change of units by a power of two keeps the hash, and so every digit of the answer.
    #[must_use]
    pub fn with_numbers(self, numbers: &[f64]) -> Self {
        let has_exponent = |number: f64| number != 0.0 && number.is_finite();
        let unit = numbers.iter().find(|number| has_exponent(**number)).map_or(0, |first| first.to_bits() & EXPONENT);
        // Adding 0 turns −0 into 0. Adding `GOLDEN` keeps a power of two apart from 0.
        let word = |&number: &f64| match has_exponent(number) {
            true => number.to_bits().wrapping_sub(unit).wrapping_add(GOLDEN),
            false => (number + 0.0).to_bits(),
        };
        self.with_words(numbers.iter().map(word))
    }

    /// The hash with an array of words appended. Each word is scrambled with a key that depends on its position, and
    /// the results are added.
    #[must_use]
    pub fn with_words(self, words: impl IntoIterator<Item = u64>) -> Self {
        let mut key = ROOT_TWO;
        let mut sum = 0u64;
        for word in words {
            key = key.wrapping_add(GOLDEN);
            sum = sum.wrapping_add(scramble(word ^ ROOT_TWO, key));
        }
        Self(super::random::mix(self.0, sum))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_change_but_one_of_units_changes_the_hash() {
        let of = |numbers: [f64; 3]| Fingerprint::default().with_numbers(&numbers);
        assert_eq!(of([0.0, 1.0, 3.0]), of([-0.0, 0.25, 0.75]));
        let others = [[1.0, 0.0, 3.0], [0.0, 1.0, 6.0], [0.0, 1.0, -3.0], [1.0, 1.0, 3.0], [0.0, 1.0, 3f64.next_up()]];
        assert!(others.into_iter().all(|other| of(other) != of([0.0, 1.0, 3.0])));
    }
}
