//! Sums of products in twice the working precision. A number is held as two doubles `[head, tail]` that add up to it.

use crate::context::Space;
use crate::linalg::vector::power_of_two;

/// A computed number, and a bound on its rounding error.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Computed {
    /// The number as it was computed.
    pub value: f64,
    /// A bound on the distance from `value` to the exact number.
    pub error: f64,
}

/// A sum in twice the working precision, and a bound on its error.
#[derive(Clone, Copy)]
pub(crate) struct Sum {
    /// The sum as `[head, tail]`: the nearest double, and the remainder.
    pub parts: [f64; 2],
    /// A bound on the distance from head + tail to the exact sum.
    pub error: f64,
}

/// a + b exactly, as `[rounded sum, rounding error]` (Knuth's TwoSum). The error is 0 if the sum is not finite.
pub(crate) fn two_sum(a: f64, b: f64) -> [f64; 2] {
    let head = a + b;
    let added = head - a;
    [head, if head.is_finite() { (a - (head - added)) + (b - added) } else { 0.0 }]
}

/// a·b as `[rounded product, rounding error]`, which is exact unless the product underflows or overflows.
pub(crate) fn two_product(a: f64, b: f64) -> [f64; 2] {
    let head = a * b;
    [head, if head != 0.0 && head.is_finite() { a.mul_add(b, -head) } else { 0.0 }]
}

/// (head + tail)² as a new `[head, tail]`, to a relative error of order ε² where the tail is of order ε of the head.
pub(crate) fn square([head, tail]: [f64; 2]) -> [f64; 2] {
    let [square, error] = two_product(head, head);
    [square, error + (2.0 * head + tail) * tail]
}

/// (head + tail)/divisor as a new `[head, tail]`, to a relative error of order ε².
pub(crate) fn quotient([head, tail]: [f64; 2], divisor: f64) -> [f64; 2] {
    if head == 0.0 && tail == 0.0 {
        return [0.0; 2];
    }
    let quotient = head / divisor;
    // With q = fl(head/divisor), the new tail is (head − q·divisor + tail)/divisor.
    let [product, error] = two_product(quotient, divisor);
    [quotient, if quotient.is_finite() { ((head - product) - error + tail) / divisor } else { 0.0 }]
}

impl Sum {
    /// Σ term(i) over the n entries of a vector, where each term is `[head, tail]` and the heads' magnitudes add up to
    /// at most about `size`. A size of zero says that every term is zero.
    ///
    /// Adding and subtracting a power of two σ > 2·`size` rounds each head to a multiple of εσ/2 (Rump, Ogita and
    /// Oishi, 2008). Those multiples add up exactly in any order, and so across threads and ranks too. Only the
    /// remainders, of order εσ, are summed with rounding.
    pub fn new(space: &Space, n: usize, size: f64, term: impl Fn(usize) -> [f64; 2] + Sync) -> Self {
        if size == 0.0 {
            return Self { parts: [0.0; 2], error: 0.0 };
        }
        let sigma = 4.0 * power_of_two(size);
        let [head, tail, tail_terms] = space.fold_chunks(n, 8, [], |at, []| {
            at.map(&term).fold([0.0; 3], |[heads, tails, tail_terms], [head, tail]| {
                // head = rounded + remainder exactly, where `rounded` is a multiple of εσ/2.
                let rounded = (head + sigma) - sigma;
                let remainder = head - rounded;
                [heads + rounded, tails + (remainder + tail), tail_terms + remainder.abs() + tail.abs()]
            })
        });
        // The rounded sum of the tails errs by at most (n + 4)·(ε/2)·Σ(|remainder| + |tail|).
        Self { parts: two_sum(head, tail), error: 0.5 * (space.whole(n) + 4) as f64 * f64::EPSILON * tail_terms }
    }

    /// This sum minus (head + tail), with the subtraction's rounding error added to the error bound.
    pub fn minus(self, [head, tail]: [f64; 2]) -> Self {
        let [difference, remainder] = two_sum(self.parts[0], -head);
        let tail_terms = remainder.abs() + self.parts[1].abs() + tail.abs();
        Self {
            parts: two_sum(difference, remainder + (self.parts[1] - tail)),
            error: self.error + f64::EPSILON * tail_terms,
        }
    }

    /// The sum rounded to the nearest double, with the dropped tail added to the error bound.
    pub fn rounded(self) -> Computed {
        Computed { value: self.parts[0], error: self.error + self.parts[1].abs() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::LOCAL;

    #[test]
    fn a_sum_of_squares_agrees_with_integer_arithmetic() {
        let entries: Vec<i128> = (0..5000).map(|i| (1 << 40) + 7919 * i * i).collect();
        let exact: i128 = entries.iter().map(|entry| entry * entry).sum();
        let nearest = exact as f64;
        let sum = Sum::new(&LOCAL, entries.len(), nearest, |i| square([entries[i] as f64, 0.0]));
        let rest = sum.minus([nearest, 0.0]).rounded();
        assert!((rest.value - (exact - nearest as i128) as f64).abs() <= rest.error);
        assert!(rest.error <= 1e-23 * nearest);
    }
}
