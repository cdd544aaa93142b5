//! The steps that optimisers embed: minimise the model m(x) = ½xᵀAx + gᵀx in a ball, on a sphere, or with a cubic term.

#[cfg(feature = "argmin")]
pub(crate) mod argmin;
pub(crate) mod equations;
mod outcome;
pub(crate) mod trust_region;
pub(crate) mod workspace;

use std::time::Duration;

use crate::error::{Error, Result, check_finite, check_fraction};
use crate::{MethodRun, Observer, Preconditioner, Settings};

/// The tolerance and the limits of a [`TrustRegion`](crate::TrustRegion)'s steps. They may change from one step to the
/// next.
///
/// ```
/// // A cheap step: a loose tolerance, at most 20 products, and no proof.
/// let mut settings = ballqp::StepSettings::default();
/// (settings.tol, settings.max_products, settings.probe) = (0.1, Some(20), false);
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StepSettings {
    /// The relative tolerance on the residual of a step x with multiplier μ: ‖(A + μI)x + g‖ ≤ tol·max(‖g‖, |μ|‖x‖).
    /// Default 1e-8.
    pub tol: f64,
    /// Whether to run the probe: Lanczos from a random start, which finds negative curvature that the gradient's Krylov
    /// space misses, and proves the step global. Without it the step is that of GLTR. Default true.
    pub probe: bool,
    /// The preconditioner of the step. Any choice but `Auto` makes the step use
    /// [`Method::Davidson`](crate::Method::Davidson), as a preconditioner of the caller's own does. It is built once
    /// for each Hessian, and is not used if `max_products` < 20. Default `Auto`.
    pub preconditioner: Preconditioner,
    /// A lower bound on the Hessian's eigenvalues that the caller vouches for: λ₁(A) ≥ floor, such as 0 for a
    /// Gauss-Newton matrix. A step that is `proven` may then rest on it. See [`Settings::floor`]. Default none.
    pub floor: Option<f64>,
    /// The most products with the Hessian that one step may make. If it is below 4, the probe is not run. Default none.
    pub max_products: Option<u64>,
    /// The time after which a step stops and returns its best point so far. The clock starts anew with each step.
    /// Default none.
    pub time_limit: Option<Duration>,
    /// The memory that stored Krylov vectors may take, in mebibytes. Default 1024.
    pub memory_mib: usize,
    /// The seed of the probe's random starting vector. Default 0.
    pub seed: u64,
    /// A callback that is told of progress, and may cancel the step, which then returns its best point so far. Default
    /// none.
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
    /// Returns an error if `max_products` is 0, `floor` is not finite, or `tol` is out of range.
    fn validate(&self) -> Result<()> {
        if self.max_products == Some(0) {
            return Err(Error::invalid("max_products", "is 0; even the Cauchy point takes one product"));
        }
        self.floor.map_or(Ok(()), |floor| check_finite("floor", floor))?;
        check_fraction("tol", self.tol)
    }
}

/// A trust-region, sphere or cubic step x for the model m(x) = ½xᵀAx + gᵀx, and what is proved of it. A cubic step's
/// model includes (σ/3)‖x‖³.
///
/// Unless the step was stopped before its first product, m(x) ≤ m(Cauchy point), up to rounding. Within equations, that
/// point is taken from their shortest solution.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step {
    /// The step x: the best point that was found for the model.
    pub x: Vec<f64>,
    /// The value m(x) of the model m, a cubic term included. With a least-squares term it is ½‖Bx − d‖² + gᵀx, and
    /// otherwise −`predicted_decrease`.
    pub objective: f64,
    /// The decrease m(0) − m(x) of the model m, a cubic term included.
    pub predicted_decrease: f64,
    /// The Lagrange multiplier μ in (A + μI)x = −g. For a cubic step μ = σ‖x‖.
    pub multiplier: f64,
    /// With equations Cx = b, their multipliers ν in (A + μI)x + g + Cᵀν = 0, one for each row. The residual then has
    /// the term Cᵀν too. Empty without equations.
    pub row_multipliers: Vec<f64>,
    /// Whether the step lies on the boundary ‖x‖ = radius. Never true of a cubic step.
    pub on_boundary: bool,
    /// Whether `x` is proved to be a global minimiser of the model m, which means that both of these hold:
    ///
    /// ```text
    /// ‖(A + μI)x + g‖ ≤ tol·max(‖g‖, |μ|‖x‖),        m(x) − lower_bound ≤ 1e-6·|m(x)|.
    /// ```
    ///
    /// Each right side is raised to the rounding error in the terms of its left side, if that is larger.
    pub proven: bool,
    /// A proved bound m(z) ≥ lower_bound on the model m, for every z in the region. `None` if no bound was proved, as
    /// without the probe.
    pub lower_bound: Option<f64>,
    /// The relative residual ‖(A + μI)x + g‖ / max(‖g‖, |μ|‖x‖), to be compared with `tol`. The denominator is raised,
    /// if need be, so that a residual at the level of rounding error is within `tol`.
    pub residual: f64,
    /// A direction d of negative curvature, with ‖d‖ = 1, dᵀAd < 0 and gᵀd ≤ 0. `None` if the step saw none.
    pub negative_curvature: Option<Vec<f64>>,
    /// The number of products with the Hessian that this step made.
    pub products: u64,
    /// Every method that ran in this step, with its products, as in [`Solution::methods`](crate::Solution::methods).
    pub methods: Vec<MethodRun>,
}

/// The forcing term of an inexact Newton method, used as a step's `tol`: max(√‖g‖, gtol/‖g‖), clamped to [ε, ½].
///
/// The first term gives superlinear convergence. The second asks for no gradient far below the outer tolerance `gtol`.
/// A step iterates until its relative residual is half of `tol`.
pub(crate) fn forcing(gradient_length: f64, gtol: f64) -> f64 {
    gradient_length.sqrt().max(gtol / gradient_length).clamp(f64::EPSILON, 0.5)
}
