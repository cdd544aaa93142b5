//! Symmetric tridiagonal algebra. Everything rests on the pivots of T − σI = LDLᵀ,
//!
//! ```text
//! d₁ = α₁ − σ,    dⱼ₊₁ = αⱼ₊₁ − σ − βⱼ²/dⱼ,
//! ```
//!
//! and costs O(k). As many pivots are negative as eigenvalues lie below σ.

use std::array::from_fn;

use crate::context::{LOCAL, in_widest_registers};

/// The number of shifts that one pass of the eigenvalue search (multisection) tries. Their divisions overlap, so
/// sixteen cost little more than one.
const SECTIONS: usize = 16;

/// A symmetric tridiagonal matrix T of order k, as the Lanczos recurrence makes it.
#[derive(Clone, Copy)]
pub(crate) struct Tridiagonal<'t> {
    /// The diagonal entries α₁, …, αₖ.
    pub diagonal: &'t [f64],
    /// The entries β₁, …, βₖ ≥ 0, where βⱼ couples rows j and j + 1. The last, βₖ, lies outside T: it couples T to the
    /// next Lanczos vector.
    pub off_diagonal: &'t [f64],
}

impl Tridiagonal<'_> {
    /// The order k of the matrix.
    pub fn len(&self) -> usize {
        self.diagonal.len()
    }

    /// The leading principal submatrix of order `len`.
    pub fn prefix(self, len: usize) -> Self {
        Self { diagonal: &self.diagonal[..len], off_diagonal: &self.off_diagonal[..len] }
    }

    /// The trailing principal submatrix from row `first` on, counted from 0.
    pub fn suffix(self, first: usize) -> Self {
        Self { diagonal: &self.diagonal[first..], off_diagonal: &self.off_diagonal[first..] }
    }

    /// The norm ‖(T + shift·I)y‖ of the shifted matrix's product with y.
    pub fn shifted_product_norm(&self, shift: f64, y: &[f64]) -> f64 {
        let mut product: Vec<f64> = self.diagonal.iter().zip(y).map(|(alpha, y)| (alpha + shift) * y).collect();
        for (j, (pair, beta)) in y.windows(2).zip(self.off_diagonal).enumerate() {
            product[j] += beta * pair[1];
            product[j + 1] += beta * pair[0];
        }
        LOCAL.norm(&product)
    }

    /// βₖ|yₖ|, where k is the length of y: the norm of the part of AQy outside the span of the k Lanczos vectors Q.
    pub fn outside_residual(&self, y: &[f64]) -> f64 {
        y.last().map_or(0.0, |last| (self.off_diagonal[y.len() - 1] * last).abs())
    }

    /// For each row j, the diagonal entry αⱼ and the entry βⱼ₋₁ to its left, which is 0 in the first row.
    fn rows(&self) -> impl Iterator<Item = (f64, f64)> {
        self.diagonal.iter().copied().zip(std::iter::once(0.0).chain(self.off_diagonal.iter().copied()))
    }

    /// Gershgorin's upper bound on ‖T‖: the largest |αⱼ| + βⱼ₋₁ + βⱼ.
    pub fn norm_bound(&self) -> f64 {
        let rows = self.rows().zip(self.off_diagonal);
        rows.map(|((alpha, before), after)| alpha.abs() + before + after).fold(0.0, f64::max)
    }

    /// For each shift σ, the number of eigenvalues of T at or below σ: the Sturm count of negative pivots of T − σI.
    #[inline(always)]
    fn counts<const S: usize>(&self, shifts: [f64; S]) -> [f64; S] {
        let mut pivots = [1.0; S];
        let mut counts = [0.0; S];
        for (alpha, beta) in self.rows() {
            // dⱼ = αⱼ − σ − βⱼ₋₁²/dⱼ₋₁. A zero pivot counts as negative.
            let next: [f64; S] = from_fn(|s| alpha - shifts[s] - beta * (beta / pivots[s]));
            pivots = next.map(|pivot| if pivot == 0.0 { -f64::MIN_POSITIVE } else { pivot });
            counts = from_fn(|s| counts[s] + if pivots[s] < 0.0 { 1.0 } else { 0.0 });
        }
        counts
    }

    /// Eigenvalue number `index` of T, where 0 is the lowest, rounded down by at most about ε‖T‖. Infinite if `index`
    /// is not below the order of T.
    pub fn eigenvalue(&self, index: usize) -> f64 {
        if index >= self.len() {
            return f64::INFINITY;
        }
        let bound = self.norm_bound();
        // The bracket starts a little wider than Gershgorin's bound. Each pass cuts it into `SECTIONS` + 1 parts.
        let mut low = -1.001 * bound;
        let mut high = 1.001 * bound;
        in_widest_registers(
            #[inline(always)]
            || {
                for _ in 0..f64::MANTISSA_DIGITS.div_ceil(SECTIONS.ilog2()) {
                    let shifts: [f64; SECTIONS] =
                        from_fn(|s| low + (high - low) * (s + 1) as f64 / (SECTIONS + 1) as f64);
                    let below = self.counts(shifts).iter().take_while(|&&count| count <= index as f64).count();
                    low = below.checked_sub(1).map_or(low, |s| shifts[s]);
                    high = *shifts.get(below).unwrap_or(&high);
                }
            },
        );
        low
    }

    /// Factors T − origin·I + shift·I = LDLᵀ, storing each 1/dⱼ in `reciprocals`. Returns whether that matrix is
    /// positive definite. If it is not, the factor is incomplete.
    ///
    /// The shift is added last, so that a shift far below |origin| is not lost where αⱼ = origin.
    pub fn factor(&self, origin: f64, shift: f64, reciprocals: &mut Vec<f64>) -> bool {
        reciprocals.clear();
        let mut last = 0.0;
        for (alpha, beta) in self.rows() {
            // dⱼ = (αⱼ − origin) + shift − βⱼ₋₁²/dⱼ₋₁
            let pivot = (alpha - origin) + shift - beta * (beta * last);
            if pivot < f64::MIN_POSITIVE || pivot.is_nan() {
                return false;
            }
            last = 1.0 / pivot;
            reciprocals.push(last);
        }
        true
    }

    /// Forward substitution y ← L⁻¹y, with the `reciprocals` from [`Self::factor`]. Returns yᵀ(LDLᵀ)⁻¹y for the y that
    /// came in.
    pub fn forward(&self, reciprocals: &[f64], y: &mut [f64]) -> f64 {
        let mut carry = 0.0;
        let mut energy = 0.0;
        for ((y, beta), reciprocal) in y.iter_mut().zip(self.off_diagonal).zip(reciprocals) {
            // yⱼ ← yⱼ − (βⱼ₋₁/dⱼ₋₁)·yⱼ₋₁, and energy += yⱼ²/dⱼ.
            *y -= carry;
            carry = beta * reciprocal * *y;
            energy += *y * reciprocal * *y;
        }
        energy
    }

    /// Solves the factored system in place, y ← (LDLᵀ)⁻¹y, with the `reciprocals` from [`Self::factor`].
    pub fn solve(&self, reciprocals: &[f64], y: &mut [f64]) {
        self.forward(reciprocals, y);
        let mut next = 0.0;
        for ((y, beta), reciprocal) in y.iter_mut().zip(self.off_diagonal).zip(reciprocals).rev() {
            // yⱼ ← (yⱼ − βⱼ·yⱼ₊₁)/dⱼ
            *y = (*y - beta * next) * reciprocal;
            next = *y;
        }
    }

    /// Writes to y the unit eigenvector of T's lowest eigenvalue `lowest`, truncated to the length at which its Ritz
    /// residual is least. Returns that residual's norm. `reciprocals` is workspace.
    ///
    /// Inverse iteration from e₁ picks, out of a converged Ritz value and its ghosts (spurious copies), the combination
    /// that stands for the true eigenvector. The truncation leaves out the rows in which the ghosts grew.
    pub fn lowest_vector(&self, lowest: f64, y: &mut Vec<f64>, reciprocals: &mut Vec<f64>) -> f64 {
        // Raise the shift from ε‖T‖ until T − lowest·I + shift·I is positive definite.
        let mut shift = (f64::EPSILON * self.norm_bound()).max(f64::MIN_POSITIVE.sqrt());
        while !self.factor(lowest, shift, reciprocals) && shift.is_finite() {
            shift *= 4.0;
        }
        y.clear();
        y.resize(self.len(), 0.0);
        y[0] = 1.0;
        // Three steps of inverse iteration.
        for _ in 0..3 {
            self.solve(reciprocals, y);
            LOCAL.normalize(y);
        }
        // The least ‖(T − lowest·I)y‖²/‖y‖² among the truncations of y, and the last row of that truncation.
        let mut best = (f64::INFINITY, 0);
        let mut norm_square = 0.0;
        let mut residual_square = 0.0;
        for (j, (alpha, before)) in self.rows().enumerate() {
            // If y ends at row j, its residual is `row` in row j and βⱼyⱼ in row j + 1. The rows above j are unchanged.
            let row = (alpha - lowest) * y[j] + before * y[j.saturating_sub(1)];
            norm_square += y[j] * y[j];
            let square = (residual_square + row * row + (self.off_diagonal[j] * y[j]).powi(2)) / norm_square;
            if square < best.0 {
                best = (square, j);
            }
            residual_square += (row + self.off_diagonal[j] * y.get(j + 1).unwrap_or(&0.0)).powi(2);
        }
        y.truncate(best.1 + 1);
        LOCAL.normalize(y);
        best.0.sqrt()
    }

    /// Whether T − ℓI is positive definite and p₀(ℓ)² + … + pₖ(ℓ)² exceeds `threshold`, where ℓ is `level`.
    ///
    /// The pⱼ are the Lanczos polynomials, |pⱼ(ℓ)| = d₁⋯dⱼ / β₁⋯βⱼ, and the dⱼ are the pivots of T − ℓI.
    pub fn christoffel_exceeds(&self, level: f64, threshold: f64) -> bool {
        let mut pivot = 1.0;
        let mut value = 1.0;
        let mut sum = 1.0;
        for ((alpha, before), after) in self.rows().zip(self.off_diagonal) {
            // dⱼ = αⱼ − ℓ − βⱼ₋₁²/dⱼ₋₁
            pivot = alpha - level - before * (before / pivot);
            if pivot <= 0.0 || pivot.is_nan() {
                return false;
            }
            if sum <= threshold {
                // |pⱼ(ℓ)| = |pⱼ₋₁(ℓ)|·dⱼ/βⱼ
                value *= pivot / after;
                sum += value * value;
            }
        }
        sum > threshold
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use super::*;

    const K: usize = 50;
    const LAPLACIAN: Tridiagonal = Tridiagonal { diagonal: &[2.0; K], off_diagonal: &[1.0; K] };

    #[test]
    fn eigenvalues_of_the_laplacian_are_cosines() {
        for index in [0, 1, K - 1] {
            let exact = 2.0 - 2.0 * (PI * (index + 1) as f64 / (K + 1) as f64).cos();
            assert!((LAPLACIAN.eigenvalue(index) - exact).abs() < 1e-14);
        }
        assert_eq!(LAPLACIAN.eigenvalue(K), f64::INFINITY);
    }

    #[test]
    fn a_shifted_solve_inverts_and_an_indefinite_shift_is_refused() {
        let mut pivots = Vec::new();
        let mut y = vec![1.0; K];
        assert!(LAPLACIAN.factor(0.25, 0.75, &mut pivots));
        LAPLACIAN.solve(&pivots, &mut y);
        assert!((1..K - 1).all(|j| (y[j - 1] + 2.5 * y[j] + y[j + 1] - 1.0).abs() < 1e-14));
        assert!(!LAPLACIAN.factor(0.01, 0.0, &mut pivots));
    }

    #[test]
    fn the_lowest_vector_is_a_sine() {
        let mut off_diagonal = [1.0; K];
        off_diagonal[K - 1] = 0.0;
        let closed = Tridiagonal { off_diagonal: &off_diagonal, ..LAPLACIAN };
        let mut y = Vec::new();
        assert!(closed.lowest_vector(closed.eigenvalue(0), &mut y, &mut Vec::new()) < 1e-14);
        let sine = |j: usize| (2.0 / (K + 1) as f64).sqrt() * (PI * (j + 1) as f64 / (K + 1) as f64).sin();
        assert!((0..K).all(|j| (y[j].abs() - sine(j)).abs() < 1e-12));
    }

    #[test]
    fn the_christoffel_sum_grows_only_left_of_the_spectrum() {
        assert!(LAPLACIAN.christoffel_exceeds(-0.5, 1e20));
        assert!(!LAPLACIAN.christoffel_exceeds(0.0, 1e20));
        assert!(!LAPLACIAN.christoffel_exceeds(1.0, 1.0));
    }
}
