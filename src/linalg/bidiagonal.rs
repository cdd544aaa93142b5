//! The (k + 1) × k lower bidiagonal matrix L of the Golub-Kahan recurrence, with α₁, …, αₖ on its diagonal and β₂, …,
//! βₖ₊₁ below, and the small problem of minimising ‖Ly + β₁e₁‖² + μ‖y‖².
//!
//! T = LᵀL is the tridiagonal matrix of Lanczos on BᵀB, but its diagonal is never formed. The pivots of T + μI are
//!
//! ```text
//! dⱼ = tⱼ + βⱼ₊₁²,        t₁ = α₁² + μ,        tⱼ₊₁ = αⱼ₊₁²·tⱼ/dⱼ + μ.
//! ```
//!
//! For μ ≥ 0 nothing is subtracted, there or in the solve, so y is accurate however ill-conditioned L is.

use super::Tridiagonal;

/// The coefficients of k steps of the Golub-Kahan recurrence.
#[derive(Clone, Copy)]
pub(crate) struct Bidiagonal<'b> {
    /// α₁, …, αₖ.
    pub alpha: &'b [f64],
    /// β₁, …, βₖ₊₁, where β₁ is the norm of the start.
    pub beta: &'b [f64],
    /// The off-diagonal entries αⱼ₊₁βⱼ₊₁ of T, for j ≤ k. The last couples T to the next vector.
    pub couplings: &'b [f64],
}

impl<'b> Bidiagonal<'b> {
    /// The matrix T, for the solves and the residual that read only its off-diagonal entries.
    pub fn for_solving(self) -> Tridiagonal<'b> {
        Tridiagonal { diagonal: self.alpha, off_diagonal: self.couplings }
    }

    /// The norm α₁β₁ of the small problem's gradient at y = 0.
    pub fn slope(self) -> f64 {
        self.alpha.first().map_or(0.0, |alpha| alpha * self.beta[0])
    }

    /// Writes the reciprocals of the pivots of T + μI for μ = `shift` ≥ 0, and returns whether all are finite.
    pub fn factor(self, shift: f64, reciprocals: &mut Vec<f64>) -> bool {
        reciprocals.clear();
        let mut ratio = 1.0;
        for (alpha, beta) in self.alpha.iter().zip(&self.beta[1..]) {
            let t = alpha * alpha * ratio + shift;
            let reciprocal = (t + beta * beta).recip();
            ratio = t * reciprocal;
            reciprocals.push(reciprocal);
        }
        ratio.is_finite()
    }

    /// ½‖r‖² for r = Ly + β₁e₁, where y minimises the small problem at μ = `shift`. Forming r would cancel, so it
    /// comes from the normal equations αⱼrⱼ + βⱼ₊₁rⱼ₊₁ + μyⱼ = 0, upwards from rₖ₊₁ = βₖ₊₁yₖ.
    pub fn value(self, shift: f64, y: &[f64]) -> f64 {
        let mut entry = y.last().map_or(self.beta[0], |last| self.beta[y.len()] * last);
        let mut square = entry * entry;
        for ((alpha, beta), y) in self.alpha.iter().zip(&self.beta[1..]).zip(y).rev() {
            entry = -(beta * entry + shift * y) / alpha;
            square += entry * entry;
        }
        0.5 * square
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// L has the columns (1, 1, 0) and (0, δ, δ). The residual is the part of e₁ along (1, −1, 1), which is orthogonal
    /// to both, so it is (1, −1, 1)/3, and y = (−2, 1/δ)/3.
    #[test]
    fn an_ill_conditioned_matrix_gives_an_accurate_residual() {
        let delta = 1e-10;
        let l = Bidiagonal { alpha: &[1.0, delta], beta: &[1.0, 1.0, delta], couplings: &[delta, 0.0] };
        let (mut y, mut reciprocals) = ([-l.slope(), 0.0], Vec::new());
        assert!(l.factor(0.0, &mut reciprocals));
        l.for_solving().solve(&reciprocals, &mut y);
        assert!((3.0 * y[0] + 2.0).abs() < 1e-15 && (3.0 * delta * y[1] - 1.0).abs() < 1e-15, "{y:?}");
        assert!((6.0 * l.value(0.0, &y) - 1.0).abs() < 1e-15);
    }
}
