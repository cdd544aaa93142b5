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

/// No more negative curvature is tolerated than this share of ‖H‖, so that a function of small scale does not pass by default.
const LARGEST_SHARE: f64 = 1e-3;
/// τ covers this many times a measured error of the products, since the measurement is only an estimate.
const ERRORS_IN_ALLOWANCE: f64 = 4.0;
/// An eigenvalue in the variables' own units is trusted to this many times the error of a product, or of some thousand sums.
const PRODUCT_ERRORS: f64 = 8.0;
const SUMMED: f64 = 1e-12;

/// The minimiser's stopping test: a small gradient, and H + τI + ρD ⪰ 0. Here τ is the `allowance`, D holds the sizes of H's
/// rows, and ρ covers the errors in H. A large entry therefore excuses nothing in another row.
#[derive(Clone, Copy)]
pub(crate) struct SecondOrderTest {
    pub gtol: f64,
    /// By default the curvature that changes the gradient by `gtol` over a step of length 1.
    tolerance: f64,
    /// The relative error of a product with H.
    pub product_error: f64,
    /// The part of τ that covers a measured error of the products.
    for_errors: f64,
}

impl SecondOrderTest {
    pub fn new(gtol: f64, tolerance: Option<f64>) -> Self {
        Self { gtol, tolerance: tolerance.unwrap_or(gtol), product_error: f64::EPSILON, for_errors: 0.0 }
    }

    pub fn is_stationary(self, gradient_length: f64) -> bool {
        gradient_length <= self.gtol
    }

    /// τ.
    pub fn allowance(self, norm: f64) -> f64 {
        self.tolerance.min(LARGEST_SHARE * norm) + self.for_errors
    }

    /// ρ.
    pub fn in_own_units(self) -> f64 {
        (PRODUCT_ERRORS * self.product_error).clamp(SUMMED, LARGEST_SHARE)
    }

    /// The caller's `curvature_tol`, or its default.
    pub fn curvature_tol(self) -> f64 {
        self.tolerance
    }

    /// Raises τ to cover this measured error in a curvature, but by no more than `curvature_tol`.
    pub fn cover_error(&mut self, error: f64) {
        self.for_errors = (ERRORS_IN_ALLOWANCE * error).min(self.tolerance);
    }

    /// Whether λ₁ ≥ `level`, given a norm, an upper bound on λ₁, and a test of floors under it. `None` while that is open, or
    /// where rounding hides that level.
    pub fn passes(level: f64, norm: f64, lowest: f64, proves_floor: impl FnOnce(f64) -> bool) -> Option<bool> {
        if norm == 0.0 || proves_floor(level) {
            return Some(true);
        }
        (lowest < (0.5 * level).min(-0.5 * SUMMED * norm)).then_some(false)
    }
}
