//! When conjugate gradients prove that M is positive definite.
//!
//! Let P ≻ 0 be the preconditioner, D a positive diagonal, and b = D^½ξ with ξ standard normal. Conjugate gradients on
//! Mz = b leave the residual r = p(MP)b, where p(0) = 1. While every step meets positive curvature, the roots θⱼ of p are
//! positive, so p(t) ≥ 1 − t·Σ1/θⱼ ≥ ½ for all t ≤ ν = 1/(2Σ1/θⱼ). Let (t, u) be the lowest eigenpair of PM, which does
//! not depend on ξ. Then uᵀr = p(t)·uᵀb, and uᵀb/‖D^½u‖ is standard normal. Hence
//!
//! ```text
//! ‖D^−½r‖ < δ/2     ⇒     PM has no eigenvalue below ν,
//! ```
//!
//! except with probability δ√(2/π). So M ≻ 0, and ρᵀM⁻¹ρ ≤ ρᵀPρ/ν for every ρ. Rounding changes each product as a change
//! of M's entries by a few ε would, so nothing here depends on the scaling of the variables.

use super::rounding::residual_rounding;

/// A standard normal number is within δ of zero with probability below this times δ.
const DENSITY: f64 = 0.8;

/// What one run of conjugate gradients has shown so far.
pub(crate) struct Definiteness {
    /// δ/2.
    threshold: f64,
    /// Σ1/θⱼ, which is −p′(0).
    slope: f64,
    /// The polynomial of the search direction, at 0.
    direction: f64,
}

impl Definiteness {
    /// For a proof that may be wrong with probability `risk`.
    pub fn new(risk: f64) -> Self {
        Self { threshold: 0.5 * risk / DENSITY, slope: 0.0, direction: 0.0 }
    }

    /// The ‖D^−½r‖ that proves it.
    pub fn threshold(&self) -> f64 {
        self.threshold
    }

    /// Takes in a step of this `length`, along a direction that kept this share of the one before.
    pub fn note_step(&mut self, length: f64, kept: f64) {
        self.direction = 1.0 + kept * self.direction;
        self.slope += length * self.direction;
    }

    /// Whether the residual from a fresh product bears the recurrence out, where ‖D^½z‖ is `terms`. If it does not, the
    /// products err by more than rounding.
    pub fn is_confirmed(&self, fresh_residual: f64, terms: f64) -> bool {
        fresh_residual <= self.threshold + residual_rounding(terms)
    }

    /// The bound on ρᵀM⁻¹ρ, given ρᵀPρ.
    pub fn energy(&self, preconditioned: f64) -> f64 {
        2.0 * self.slope * preconditioned
    }
}
