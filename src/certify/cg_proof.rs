//! When conjugate gradients prove that M is positive definite.
//!
//! Let P ≻ 0 be the preconditioner, D a positive diagonal, and b = D^½ξ with ξ standard normal. Conjugate gradients on
//! Mz = b leave the residual r = p(MP)b, where p(0) = 1. While every step meets positive curvature, the roots θⱼ of p
//! are positive, so p(t) ≥ 1 − t·Σ1/θⱼ ≥ ½ for all t ≤ ν = 1/(2Σ1/θⱼ). Let (t, u) be the lowest eigenpair of PM, which
//! does not depend on ξ. Then uᵀr = p(t)·uᵀb, and uᵀb/‖D^½u‖ is standard normal. Hence
//!
//! ```text
//! ‖D^−½r‖ < δ/2     ⇒     PM has no eigenvalue below ν,
//! ```
//!
//! except with probability δ√(2/π). So M ≻ 0, and ρᵀM⁻¹ρ ≤ ρᵀPρ/ν for every ρ. Rounding changes each product as a
//! change of M's entries by a few ε would, so nothing here depends on the scaling of the variables.

use super::rounding::residual_rounding;

/// P(|ξ| < δ) < DENSITY·δ for a standard normal ξ. It is √(2/π), rounded up.
const DENSITY: f64 = 0.8;

/// The state of a proof by conjugate gradients, from a random right side, that a matrix M is positive definite.
pub(crate) struct Definiteness {
    /// The proof is complete once the scaled residual ‖D^−½r‖ is below this threshold δ/2.
    threshold: f64,
    /// −p′(0) = Σ1/θⱼ, for the residual polynomial p of conjugate gradients and its roots θⱼ.
    slope: f64,
    /// The value at 0 of the polynomial that gives the search direction of conjugate gradients.
    direction: f64,
}

impl Definiteness {
    /// Starts a proof of positive definiteness that may be wrong with probability `risk`.
    pub fn new(risk: f64) -> Self {
        Self { threshold: 0.5 * risk / DENSITY, slope: 0.0, direction: 0.0 }
    }

    /// The scaled residual norm ‖D^−½r‖ below which conjugate gradients have proved M positive definite.
    pub fn threshold(&self) -> f64 {
        self.threshold
    }

    /// Records a step z ← z + αd of conjugate gradients along d = Pr + βd_old, where α is `length` and β is `kept`.
    pub fn note_step(&mut self, length: f64, kept: f64) {
        // q(0) ← 1 + β·q(0) and −p′(0) ← −p′(0) + α·q(0), for the direction's polynomial q.
        self.direction = 1.0 + kept * self.direction;
        self.slope += length * self.direction;
    }

    /// Whether the scaled residual, recomputed with a fresh product, is within the proof's threshold plus rounding
    /// error. `terms` is ‖D^½z‖ for the iterate z. If not, the products err by more than rounding.
    pub fn is_confirmed(&self, fresh_residual: f64, terms: f64) -> bool {
        fresh_residual <= self.threshold + residual_rounding(terms)
    }

    /// The upper bound ρᵀPρ/ν on ρᵀM⁻¹ρ, for any vector ρ. `preconditioned` is ρᵀPρ, and ν is the proved lower bound on
    /// the eigenvalues of PM.
    pub fn energy(&self, preconditioned: f64) -> f64 {
        2.0 * self.slope * preconditioned
    }
}
