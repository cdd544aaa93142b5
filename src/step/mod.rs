//! The steps that optimisers embed: minimise the model ½xᵀAx + gᵀx in a ball, on a sphere, or with a cubic term.

#[cfg(feature = "argmin")]
pub(crate) mod argmin;
mod outcome;
pub(crate) mod trust_region;
pub(crate) mod workspace;

use std::time::Duration;

use crate::error::{Error, Result, check_finite, check_fraction};
use crate::settings::{Observer, Preconditioner, Settings};
use crate::solution::MethodRun;

/// Settings of a [`TrustRegion`](crate::TrustRegion). They may change from one step to the next.
///
/// ```
/// // A cheap step: a loose tolerance, at most 20 products, and no proof.
/// let mut settings = ballqp::StepSettings::default();
/// (settings.tol, settings.max_products, settings.probe) = (0.1, Some(20), false);
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StepSettings {
    /// The largest ‖(A + μI)x + g‖, relative to the larger of ‖g‖ and |μ|‖x‖. Default 1e-8.
    pub tol: f64,
    /// Whether to run the probe, which sees what the gradient's Krylov space misses and proves the step global.
    /// Without it the step is that of GLTR. Default true.
    pub probe: bool,
    /// Naming one makes the step use [`Method::Davidson`](crate::Method::Davidson), as the caller's own does. It is kept until
    /// the Hessian changes, and is left out under a cap below 20. Default `Auto`.
    pub preconditioner: Preconditioner,
    /// As [`Settings::floor`]. A step that is `proven` may then rest on it. Default none.
    pub floor: Option<f64>,
    /// The most products that one step may make. Under a cap below 4 the probe stays out. Default none.
    pub max_products: Option<u64>,
    /// When to stop with the best step so far. The clock starts anew with each step. Default none.
    pub time_limit: Option<Duration>,
    /// Mebibytes for stored Krylov vectors. Default 1024.
    pub memory_mib: usize,
    /// Seeds the probe. Default 0.
    pub seed: u64,
    /// Told of progress, and may cancel. A cancelled step is the best one so far.
    pub observer: Option<Observer>,
}

impl Default for StepSettings {
    fn default() -> Self {
        let Settings { tol, memory_mib, seed, observer, .. } = Settings::default();
        Self {
            tol,
            probe: true,
            preconditioner: Preconditioner::Auto,
            floor: None,
            max_products: None,
            time_limit: None,
            memory_mib,
            seed,
            observer,
        }
    }
}

impl StepSettings {
    fn validate(&self) -> Result<()> {
        if self.max_products == Some(0) {
            return Err(Error::invalid("max_products", "is 0; even the Cauchy point takes one product"));
        }
        self.floor.map_or(Ok(()), |floor| check_finite("floor", floor))?;
        check_fraction("tol", self.tol)
    }
}

/// A step. Unless it was stopped before its first product, it is no worse than the Cauchy point.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step {
    /// The step itself.
    pub x: Vec<f64>,
    /// The model's value at 0 less its value at `x`, a cubic term included.
    pub predicted_decrease: f64,
    /// The μ of (A + μI)x = −g. For a cubic step it is σ‖x‖.
    pub multiplier: f64,
    /// Whether the radius binds. Never true of a cubic step.
    pub on_boundary: bool,
    /// Whether `x` is proved globally optimal: the residual is within `tol`, and `lower_bound` is within 1e-6 of
    /// the model's value, relatively. Both are floored at the rounding in their own terms.
    pub proven: bool,
    /// The model goes no lower than this anywhere in the region. It needs the probe.
    pub lower_bound: Option<f64>,
    /// ‖(A + μI)x + g‖, relative as `tol` is.
    pub residual: f64,
    /// A direction d of length 1 with dᵀAd < 0 and gᵀd ≤ 0, where one was seen.
    pub negative_curvature: Option<Vec<f64>>,
    /// The products that this step made.
    pub products: u64,
    /// Every method that ran in this step, with its products, as in [`Solution::methods`](crate::Solution::methods).
    pub methods: Vec<MethodRun>,
}

/// The `tol` of a step, which ends at half of it. It falls as √‖g‖, for superlinear convergence, but asks for no
/// gradient far below `gtol`.
pub(crate) fn forcing(gradient_length: f64, gtol: f64) -> f64 {
    gradient_length.sqrt().max(gtol / gradient_length).clamp(f64::EPSILON, 0.5)
}
