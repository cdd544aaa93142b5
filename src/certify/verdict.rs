//! The verdict on a point. Nothing else says `optimal`, `proven` or `converged`.

use super::accuracy::Accuracy;

/// A quantity that should be small, what it is relative to, and how much of it may be rounding error.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Defect {
    pub size: f64,
    pub scale: f64,
    pub rounding: f64,
}

impl Defect {
    /// The size over the scale. The scale is raised until a defect at rounding level is within `tolerance`.
    pub fn relative(self, tolerance: f64) -> f64 {
        self.size / self.scale.max(self.rounding / tolerance).clamp(f64::MIN_POSITIVE, f64::MAX)
    }

    /// The largest size that is within `tolerance`.
    pub fn allowed(self, tolerance: f64) -> f64 {
        (tolerance * self.scale).max(self.rounding)
    }

    pub fn is_within(self, tolerance: f64) -> bool {
        self.relative(tolerance) <= tolerance
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Verdict {
    /// The relative residual.
    pub residual: f64,
    /// The relative gap. Infinite where there is no bound.
    pub gap: f64,
    pub is_optimal: bool,
}

/// Judges a feasible point by its residual, and by the gap between its value and the lower bound.
pub(crate) fn judge(accuracy: &Accuracy, residual: Defect, gap: Defect) -> Verdict {
    let is_gap_enough = gap.size <= accuracy.abs_gap && accuracy.abs_gap > 0.0;
    let residual = residual.relative(accuracy.tol);
    let gap = gap.relative(accuracy.gap);
    Verdict { residual, gap, is_optimal: is_gap_enough || (residual <= accuracy.tol && gap <= accuracy.gap) }
}

/// Negative curvature is tolerated down to −√gtol, but within these shares of ‖H‖. The proof takes about
/// 10/√share products, and the upper end keeps a function of small scale from passing by default.
const CURVATURE_SHARES: [f64; 2] = [1e-7, 1e-3];

/// The minimiser's stopping test: a small gradient, and a Hessian H that is nearly positive semidefinite.
#[derive(Clone, Copy)]
pub(crate) struct SecondOrderTest {
    pub gtol: f64,
}

impl SecondOrderTest {
    pub fn is_stationary(self, gradient_length: f64) -> bool {
        gradient_length <= self.gtol
    }

    /// With a preconditioner a proof costs the same at any level, so it may lie nearer zero. This is the curvature that changes
    /// the gradient by `gtol` over a step of length 1.
    pub fn preconditioned_level(self, norm: f64) -> f64 {
        -self.gtol.min(CURVATURE_SHARES[1] * norm)
    }

    /// Whether H passes, given ‖H‖, an upper bound on λ₁, and a test of floors under λ₁. `None` while that is open.
    pub fn passes(self, norm: f64, lowest: f64, proves_floor: impl FnOnce(f64) -> bool) -> Option<bool> {
        let level = -self.gtol.sqrt().clamp(CURVATURE_SHARES[0] * norm, CURVATURE_SHARES[1] * norm);
        if proves_floor(level) { Some(true) } else { (lowest < 0.5 * level).then_some(false) }
    }
}
