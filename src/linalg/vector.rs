//! Vector arithmetic. What sums, or shares work among threads, is a method of the vectors' [`Space`].
//!
//! No multiply is fused with an add, so a result has the same bits on any instruction set. Nothing here allocates,
//! except to return a vector.

use std::array::from_fn;

use super::lanes;
use crate::context::{CHUNK, LOCAL, Space};

/// A sum of squares below this may have lost terms to underflow, so a norm is then recomputed from scaled entries.
pub(crate) const SAFE_SQUARE: f64 = 1e-280;

/// The dot product xᵀy on the calling thread, with no reduction over ranks: for one piece of a pass, or short vectors.
#[inline(always)]
pub(crate) fn dot_piece(x: &[f64], y: &[f64]) -> f64 {
    lanes::dot_piece::<1, 1>(x, y)[0]
}

/// y += a·x on the calling thread: for one piece of a pass, or short vectors.
#[inline(always)]
pub(crate) fn axpy_piece(y: &mut [f64], a: f64, x: &[f64]) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y += a * x);
}

/// The Euclidean norm of a vector that is too short for a pass on several threads to pay. It is safe from overflow.
pub(crate) fn short_norm(x: &[f64]) -> f64 {
    let square: f64 = x.iter().map(|entry| entry * entry).sum();
    if (SAFE_SQUARE..f64::INFINITY).contains(&square) { square.sqrt() } else { LOCAL.norm(x) }
}

/// A power of two near `size`, or 1 for zero. Scaling by it loses nothing, and its reciprocal is finite.
pub(crate) fn power_of_two(size: f64) -> f64 {
    if size > 0.0 { 2f64.powi(size.log2().round().clamp(-1020.0, 1020.0) as i32) } else { 1.0 }
}

/// √(r² − d²), half the chord that a line at distance d from the centre cuts from a sphere of radius r. Zero if d > r.
pub(crate) fn half_chord(radius: f64, distance: f64) -> f64 {
    (radius - distance).max(0.0).sqrt() * (radius + distance).sqrt()
}

/// Whether x is long, and every entry is +0, as in the centre of most balls. Callers then avoid writing to such a
/// vector, since zeros that were never written take no memory.
pub(crate) fn is_long_zero(x: &[f64]) -> bool {
    x.len() > CHUNK && !LOCAL.any(x, |entry| entry.to_bits() != 0)
}

/// x + a·y, as a new vector.
pub(crate) fn add_scaled(x: &[f64], a: f64, y: &[f64]) -> Vec<f64> {
    if a.is_finite() && is_long_zero(y) && is_long_zero(x) {
        return vec![0.0; x.len()];
    }
    x.iter().zip(y).map(|(x, y)| x + a * y).collect()
}

/// a·x, as a new vector.
pub(crate) fn scaled(a: f64, x: &[f64]) -> Vec<f64> {
    x.iter().map(|x| a * x).collect()
}

impl Space {
    /// The dot product xᵀy, summed over all ranks.
    pub fn dot(&self, x: &[f64], y: &[f64]) -> f64 {
        self.fold_chunks(
            x.len(),
            2,
            [],
            #[inline(always)]
            |at, []| [dot_piece(&x[at.clone()], &y[at])],
        )[0]
    }

    /// The Euclidean norm ‖x‖, safe from overflow and underflow of the squares. NaN if an entry is not finite.
    pub fn norm(&self, x: &[f64]) -> f64 {
        self.norm_from_square(x, self.dot(x, x))
    }

    /// The Euclidean norm ‖x‖, given `square` = xᵀx from an earlier pass. x is read again only if that sum may have
    /// overflowed or underflowed.
    pub fn norm_from_square(&self, x: &[f64], square: f64) -> f64 {
        if (SAFE_SQUARE..f64::INFINITY).contains(&square) || square.is_nan() {
            return square.sqrt();
        }
        let largest = self.norm_inf(x);
        if largest == 0.0 {
            return 0.0;
        }
        // ‖x‖ = m·‖x/m‖, where m is the largest magnitude in x.
        let [scaled] = self.fold_chunks(x.len(), 1, [], |at, []| [x[at].iter().map(|x| (x / largest).powi(2)).sum()]);
        largest * scaled.sqrt()
    }

    /// The maximum norm of x: the largest magnitude of an entry.
    pub fn norm_inf(&self, x: &[f64]) -> f64 {
        // Eight independent running maxima let the loop use vector instructions.
        let (groups, rest) = x.as_chunks::<8>();
        let most = groups
            .iter()
            .fold([0.0; 8], |most, x| from_fn(|k| if x[k].abs() > most[k] { x[k].abs() } else { most[k] }));
        self.max(most.iter().chain(rest).map(|x| x.abs()))
    }

    /// The Euclidean distance ‖x − y‖, safe from overflow and underflow of the squares.
    pub fn distance(&self, x: &[f64], y: &[f64]) -> f64 {
        let [square] = self.fold_chunks(
            x.len(),
            2,
            [],
            #[inline(always)]
            |at, []| {
                let mut sums = [0.0; 8];
                for (x, y) in x[at.clone()].chunks(8).zip(y[at].chunks(8)) {
                    sums.iter_mut().zip(x).zip(y).for_each(|((sum, x), y)| *sum += (x - y) * (x - y));
                }
                [sums.iter().sum()]
            },
        );
        if (SAFE_SQUARE..f64::INFINITY).contains(&square) { square.sqrt() } else { self.norm(&add_scaled(x, -1.0, y)) }
    }

    /// Overwrites y with the linear combination keep·y + a·x.
    pub fn axpby(&self, y: &mut [f64], keep: f64, a: f64, x: &[f64]) {
        self.fold_chunks(
            y.len(),
            2,
            [y],
            #[inline(always)]
            |at, [y]| {
                y.iter_mut().zip(&x[at]).for_each(|(y, x)| *y = keep * *y + a * x);
                []
            },
        );
    }

    /// Adds a multiple of x to y: y += a·x.
    pub fn axpy(&self, y: &mut [f64], a: f64, x: &[f64]) {
        self.axpby(y, 1.0, a, x);
    }

    /// Scales x in place: x ← a·x.
    pub fn scale(&self, x: &mut [f64], a: f64) {
        self.fold_chunks(
            x.len(),
            1,
            [x],
            #[inline(always)]
            |_, [x]| {
                x.iter_mut().for_each(|x| *x *= a);
                []
            },
        );
    }

    /// Overwrites y with a function of x and w, entry by entry: yᵢ ← `entry`(xᵢ, wᵢ).
    pub fn zip(&self, y: &mut [f64], x: &[f64], w: &[f64], entry: impl Fn(f64, f64) -> f64 + Sync) {
        self.fold_chunks(
            y.len(),
            3,
            [y],
            #[inline(always)]
            |at, [y]| {
                y.iter_mut().zip(&x[at.clone()]).zip(&w[at]).for_each(|((y, x), w)| *y = entry(*x, *w));
                []
            },
        );
    }

    /// Scales x to length 1, unless it is zero, and returns the length that it had.
    pub fn normalize(&self, x: &mut [f64]) -> f64 {
        let length = self.norm(x);
        if length >= f64::MIN_POSITIVE {
            self.scale(x, 1.0 / length);
        } else if length > 0.0 {
            x.iter_mut().for_each(|x| *x /= length);
        }
        length
    }

    /// y += Σ weightⱼ·vectorⱼ over j < `count`, where `term(j)` gives (weightⱼ, vectorⱼ). The terms are added in order,
    /// in one pass.
    pub fn add_terms<'v>(&self, y: &mut [f64], count: usize, term: impl Fn(usize) -> (f64, &'v [f64]) + Sync) {
        self.fold_chunks(
            y.len(),
            count + 1,
            [y],
            #[inline(always)]
            |at, [y]| {
                // Four terms at a time share one load and one store of y.
                for j in (0..count - count % 4).step_by(4) {
                    let [(a, p), (b, q), (c, r), (d, s)] = from_fn(|k| term(j + k)).map(|(a, x)| (a, &x[at.clone()]));
                    for ((((y, p), q), r), s) in y.iter_mut().zip(p).zip(q).zip(r).zip(s) {
                        *y = *y + a * p + b * q + c * r + d * s;
                    }
                }
                for (a, x) in (count - count % 4..count).map(&term) {
                    axpy_piece(y, a, &x[at.clone()]);
                }
                []
            },
        );
    }

    /// The linear combination Σ weightⱼ·vectorⱼ, as a new vector of length n.
    pub fn combine(&self, n: usize, weights: &[f64], vectors: &[impl AsRef<[f64]> + Sync]) -> Vec<f64> {
        let mut y = vec![0.0; n];
        self.add_terms(&mut y, weights.len(), |j| (weights[j], vectors[j].as_ref()));
        y
    }

    /// The dot product of x with each of `vectors`.
    pub fn dots(&self, vectors: &[impl AsRef<[f64]> + Sync], x: &[f64]) -> Vec<f64> {
        /// The number of vectors whose dot products with x are formed in one pass over x.
        const TOGETHER: usize = 8;
        let of_group = |group: &[_]| -> [f64; TOGETHER] {
            self.fold_chunks(
                x.len(),
                group.len() + 1,
                [],
                #[inline(always)]
                |at, []| {
                    let mut sums = [0.0; TOGETHER];
                    for (sum, vector) in sums.iter_mut().zip(group) {
                        *sum = dot_piece(&AsRef::<[f64]>::as_ref(vector)[at.clone()], &x[at.clone()]);
                    }
                    sums
                },
            )
        };
        vectors.chunks(TOGETHER).flat_map(of_group).take(vectors.len()).collect()
    }

    /// Makes x orthogonal to the orthonormal `basis` by classical Gram–Schmidt, and returns the coefficients of the
    /// parts that were removed.
    ///
    /// A pass that cancels most of x leaves rounding errors along the basis, so it is repeated. If that happens three
    /// times, x lay in the span and becomes zero.
    pub fn orthogonalize(&self, x: &mut [f64], basis: &[impl AsRef<[f64]> + Sync]) -> Vec<f64> {
        let mut total = vec![0.0; basis.len()];
        for _ in 0..3 {
            let parts = self.dots(basis, x);
            self.add_terms(x, basis.len(), |j| (-parts[j], basis[j].as_ref()));
            LOCAL.axpy(&mut total, 1.0, &parts);
            // The pass has cancelled little if what it removed is at most four times as long as what is left.
            if LOCAL.norm(&parts) <= 4.0 * self.norm(x) {
                return total;
            }
        }
        x.fill(0.0);
        total
    }

    /// Σ|xᵢyᵢ|: the size of the terms of xᵀy, to which that dot product's rounding error is proportional.
    pub fn dot_magnitudes(&self, x: &[f64], y: &[f64]) -> f64 {
        self.fold_chunks(x.len(), 2, [], |at, []| [x[at.clone()].iter().zip(&y[at]).map(|(x, y)| (x * y).abs()).sum()])
            [0]
    }

    /// The smallest magnitude of a nonzero entry of x. Infinite if every entry is zero.
    pub fn least_nonzero(&self, x: &[f64]) -> f64 {
        -self.max(x.iter().filter(|&&entry| entry != 0.0).map(|entry| -entry.abs()))
    }

    /// Whether every entry of x is finite, on every rank.
    pub fn all_finite(&self, x: &[f64]) -> bool {
        !self.any(x, |entry| !entry.is_finite())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn norms_survive_extreme_scales() {
        for unit in [1e-200, 1.0, 1e200] {
            assert!((LOCAL.norm(&[3.0 * unit, 4.0 * unit]) / unit - 5.0).abs() < 1e-14);
            assert!((LOCAL.distance(&[3.0 * unit, 0.0], &[0.0, 4.0 * unit]) / unit - 5.0).abs() < 1e-14);
        }
        assert!(LOCAL.norm(&[1.0, f64::INFINITY]).is_nan());
    }

    #[test]
    fn dot_covers_every_entry_at_awkward_lengths() {
        for n in [0, 1, 15, 16, CHUNK + 1, 5 * CHUNK - 3] {
            let x: Vec<f64> = (0..n).map(|i| i as f64).collect();
            assert_eq!(LOCAL.dot(&x, &vec![2.0; n]), (n * n - n) as f64);
        }
    }

    #[test]
    fn a_vector_in_the_span_orthogonalizes_to_zero() {
        let basis = [vec![0.6, 0.8], vec![-0.8, 0.6]];
        let mut x = [0.1, 0.7];
        let parts = LOCAL.orthogonalize(&mut x, &basis);
        assert_eq!(x, [0.0; 2]);
        assert!(LOCAL.distance(&parts, &[0.62, 0.34]) < 1e-15);
    }
}
