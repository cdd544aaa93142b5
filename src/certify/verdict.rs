//! The verdict on a point. Nothing else says `optimal`, `proven` or `converged`.

use super::accuracy::Accuracy;

/// A residual or an optimality gap, with its scale and rounding error. It meets a tolerance if size ≤
/// max(tolerance·scale, rounding).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Defect {
    /// The absolute size of the residual or gap.
    pub size: f64,
    /// The magnitude that the residual or gap is relative to.
    pub scale: f64,
    /// The largest residual or gap that is put down to rounding error.
    pub rounding: f64,
}

impl Defect {
    /// The relative residual or gap: size / max(scale, rounding/tolerance). A size at rounding level is thus within
    /// `tolerance`.
    pub fn relative(self, tolerance: f64) -> f64 {
        self.size / self.scale.max(self.rounding / tolerance).clamp(f64::MIN_POSITIVE, f64::MAX)
    }

    /// The largest absolute residual or gap that meets `tolerance`: max(tolerance·scale, rounding).
    pub fn allowed(self, tolerance: f64) -> f64 {
        (tolerance * self.scale).max(self.rounding)
    }

    /// Whether size ≤ max(tolerance·scale, rounding).
    pub fn is_within(self, tolerance: f64) -> bool {
        self.relative(tolerance) <= tolerance
    }
}

/// Whether a feasible point is proved optimal, with the relative residual and gap that decided it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Verdict {
    /// The point's stationarity residual, relative to the gradient's scale.
    pub residual: f64,
    /// The point's value less the lower bound, relative to the value's scale. Infinite where there is no bound.
    pub gap: f64,
    /// Whether the point meets both `tol` and `gap`, or else has an absolute gap within a positive `abs_gap`.
    pub is_optimal: bool,
}

/// Judges a feasible point. It is optimal if its relative residual ≤ `tol` and its relative gap ≤ `gap`, or if value −
/// lower bound ≤ `abs_gap` for a positive `abs_gap`.
pub(crate) fn judge(accuracy: &Accuracy, residual: Defect, gap: Defect) -> Verdict {
    let is_gap_enough = gap.size <= accuracy.abs_gap && accuracy.abs_gap > 0.0;
    let residual = residual.relative(accuracy.tol);
    let gap = gap.relative(accuracy.gap);
    Verdict { residual, gap, is_optimal: is_gap_enough || (residual <= accuracy.tol && gap <= accuracy.gap) }
}

/// The curvature test's tolerance is at most LARGEST_SHARE·‖H‖, so that a function of small scale does not pass by
/// default. It also caps the test's relative allowance ρ for errors in H.
const LARGEST_SHARE: f64 = 1e-3;
/// The curvature tolerance τ is raised by this multiple of a measured error of the products, since the measurement is
/// only an estimate.
const ERRORS_IN_ALLOWANCE: f64 = 4.0;
/// An eigenvalue of the Hessian, scaled by its row sizes, is trusted to this multiple of a product's relative error.
const PRODUCT_ERRORS: f64 = 8.0;
/// The least relative error that is assumed in an eigenvalue of the Hessian: that of some thousand sums.
const SUMMATION_ERROR: f64 = 1e-12;

/// The stopping test of `minimize`: ‖g‖ ≤ gtol, and H + τI + ρD ⪰ 0 for the Hessian H. Here τ is [`Self::allowance`],
/// the diagonal D holds the sizes of H's rows, and ρ covers the relative errors in H. A large entry therefore excuses
/// nothing in another row.
#[derive(Clone, Copy)]
pub(crate) struct SecondOrderTest {
    /// The tolerance on the gradient's norm: a point is stationary if ‖g‖ ≤ gtol.
    pub gtol: f64,
    /// The negative curvature that is tolerated, `curvature_tol`. The default is `gtol`: the curvature that changes the
    /// gradient by `gtol` over a step of length 1.
    tolerance: f64,
    /// The relative error of a product with the Hessian H.
    pub product_error: f64,
    /// The part of the curvature tolerance τ that covers a measured error of the products.
    error_allowance: f64,
}

impl SecondOrderTest {
    /// The test with the gradient tolerance `gtol` and the curvature tolerance `tolerance`, whose default is `gtol`.
    pub fn new(gtol: f64, tolerance: Option<f64>) -> Self {
        Self { gtol, tolerance: tolerance.unwrap_or(gtol), product_error: f64::EPSILON, error_allowance: 0.0 }
    }

    pub fn is_stationary(self, gradient_length: f64) -> bool {
        gradient_length <= self.gtol
    }

    /// The absolute tolerance τ in the test H + τI + ρD ⪰ 0, where `norm` is ‖H‖: min(curvature_tol,
    /// LARGEST_SHARE·‖H‖), plus the allowance for measured errors.
    pub fn allowance(self, norm: f64) -> f64 {
        self.tolerance.min(LARGEST_SHARE * norm) + self.error_allowance
    }

    /// The relative tolerance ρ in the test H + τI + ρD ⪰ 0, where the diagonal D holds the sizes of H's rows.
    pub fn relative_allowance(self) -> f64 {
        (PRODUCT_ERRORS * self.product_error).clamp(SUMMATION_ERROR, LARGEST_SHARE)
    }

    /// The negative curvature that the caller tolerates: the setting `curvature_tol`, or `gtol` by default.
    pub fn curvature_tol(self) -> f64 {
        self.tolerance
    }

    /// Raises the curvature tolerance τ to cover `error`, a measured error in a curvature, but by no more than
    /// `curvature_tol`.
    pub fn cover_error(&mut self, error: f64) {
        self.error_allowance = (ERRORS_IN_ALLOWANCE * error).min(self.tolerance);
    }

    /// Tests λ₁ ≥ `level` for a matrix of norm `norm`. `lowest` is an upper bound on λ₁, and `proves_floor(ℓ)` tells
    /// whether λ₁ ≥ ℓ is proved.
    ///
    /// Returns `Some(true)` if the level is proved or the matrix is zero, `Some(false)` if lowest < ½·min(level,
    /// −SUMMATION_ERROR·norm), and `None` while neither holds.
    pub fn passes(level: f64, norm: f64, lowest: f64, proves_floor: impl FnOnce(f64) -> bool) -> Option<bool> {
        if norm == 0.0 || proves_floor(level) {
            return Some(true);
        }
        (lowest < (0.5 * level).min(-0.5 * SUMMATION_ERROR * norm)).then_some(false)
    }
}
