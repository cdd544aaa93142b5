//! A hash of a problem's data, from which its random starts are seeded.
//!
//! A proof from a random start takes for granted that the data do not depend on that start. With a fixed seed they may:
//! a caller who deflates A by an earlier answer has removed just the part of the eigenspace that the start can see.
//! Seeded by this hash, other data get another start, and equal data the same one.

use super::space::in_widest_registers;

/// The mask of the exponent bits of a double.
const EXPONENT: u64 = 0x7ff << 52;
/// An odd hashing constant with no pattern: the fractional part of the golden ratio, in 64 bits.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
/// An odd hashing constant with no pattern: the fractional part of √2, in 64 bits.
const ROOT_TWO: u64 = 0x6a09_e667_f3bc_c909;

/// The hash of a sequence of arrays.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Fingerprint(pub u64);

/// Mixes the bits of a word, by the product of its halves. Vector registers have that multiplication.
#[inline(always)]
fn stir(word: u64) -> u64 {
    ((word >> 32) * u64::from(word as u32)) ^ word.rotate_left(32)
}

/// The power of two that numbers are hashed relative to. A change of units by a power of two then keeps the hash, and
/// so every digit of the answer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Unit(u64);

impl Unit {
    /// The unit of an array: the exponent of its first finite nonzero entry.
    pub fn of(numbers: &[f64]) -> Self {
        Self(numbers.iter().find(|number| has_exponent(**number)).map_or(0, |first| first.to_bits() & EXPONENT))
    }

    /// The bits of a finite nonzero number, with its exponent counted from this unit's.
    #[inline(always)]
    pub fn bits_of(self, number: f64) -> u64 {
        // Adding `GOLDEN` keeps a power of two apart from 0.
        number.to_bits().wrapping_add(GOLDEN.wrapping_sub(self.0))
    }
}

/// Whether a number is finite and not zero.
#[inline(always)]
fn has_exponent(number: f64) -> bool {
    // One comparison keeps a loop in vector registers. A NaN passes, but no data that are hashed have one.
    number + number != number
}

impl Fingerprint {
    /// The hash with an array of numbers appended, relative to the array's own [`Unit`].
    #[must_use]
    pub fn with_numbers(self, numbers: &[f64]) -> Self {
        let unit = Unit::of(numbers);
        self.with_each(
            numbers,
            #[inline(always)]
            move |number| {
                // Only a number with an exponent is counted from the unit. Adding 0 turns −0 into 0.
                let offset = unit.bits_of(0.0) & u64::from(has_exponent(number)).wrapping_neg();
                (number + 0.0).to_bits().wrapping_add(offset)
            },
        )
    }

    /// The hash with an array of words appended.
    #[must_use]
    pub fn with_words(self, words: &[u64]) -> Self {
        self.with_each(words, |word| word)
    }

    /// The hash with one `word` for each of `items` appended. Each word is stirred with a key that depends on its
    /// position, and the results are added.
    #[must_use]
    pub fn with_each<T: Copy>(self, items: &[T], word: impl Fn(T) -> u64) -> Self {
        let sum = in_widest_registers(
            #[inline(always)]
            move || {
                let mut key = ROOT_TWO;
                let mut sum = 0u64;
                for &item in items {
                    key = key.wrapping_add(GOLDEN);
                    sum = sum.wrapping_add(stir(stir(word(item).wrapping_add(key))));
                }
                sum
            },
        );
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
