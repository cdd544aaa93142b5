//! What the minimiser is given, and what it returns.

use std::ops::ControlFlow;

use crate::context::ranks::Ranks;
use crate::error::{Error, Failure, Result, check_nonnegative, check_positive};
use crate::names::named_enum;
use crate::step::StepSettings;

/// The largest `eta`. A step that gains less than this share of its predicted decrease shrinks the radius.
pub(super) const POOR: f64 = 0.25;

/// The answer of an [`Objective`] that lacks a derivative. Differences then stand in for it.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("this derivative is not implemented")]
pub struct Missing;

/// A smooth function, with as many derivatives as it has. It is never called outside the bounds.
///
/// Any error but [`Missing`] ends the run, and comes back as [`Error::Callback`].
#[allow(clippy::missing_errors_doc)]
pub trait Objective {
    /// f(x). It may be NaN or infinite at a trial point, which is then refused.
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure>;

    /// Overwrites `gradient` with ∇f(x). Without it, a gradient costs 2n values.
    fn gradient(&mut self, _x: &[f64], _gradient: &mut [f64]) -> Result<(), Failure> {
        Err(Missing.into())
    }

    /// Overwrites `product` with ∇²f(x)·v. Without it, a product costs one or two gradients.
    fn hessian_product(&mut self, _x: &[f64], _v: &[f64], _product: &mut [f64]) -> Result<(), Failure> {
        Err(Missing.into())
    }

    /// Makes [`Self::hessian_product`] that of a quasi-Newton matrix, and updates it: the gradient changed by `change` over
    /// `step`. The test for a saddle point then uses differences.
    fn update_hessian(&mut self, _step: &[f64], _change: &[f64]) -> Result<(), Failure> {
        Err(Missing.into())
    }

    /// Whether [`Self::update_hessian`] is implemented.
    fn is_quasi_newton(&self) -> bool {
        false
    }

    /// Whether [`Self::precondition`] is implemented.
    fn has_preconditioner(&self) -> bool {
        false
    }

    /// Overwrites `product` with P(x)·v, where P(x) is symmetric, positive definite, and near the inverse of ∇²f(x) + σI. It
    /// changes the cost of the steps, and not their norm.
    fn precondition(&mut self, _x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        product.copy_from_slice(v);
        Ok(())
    }

    /// Called after each iteration. `Break` ends the run with [`Ending::Cancelled`].
    fn observe(&mut self, _so_far: &Minimum) -> Result<ControlFlow<()>, Failure> {
        Ok(ControlFlow::Continue(()))
    }
}

named_enum! {
    /// How differences of the gradient give a product with the Hessian.
    Differences, "differences" {
        /// One gradient, and half the digits.
        Forward = "2-point",
        /// Two gradients, and two thirds of the digits.
        Central = "3-point",
    }
}

/// Settings of [`minimize`](crate::minimize).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewtonSettings {
    /// The largest ‖∇f‖ of a minimum, in the units of the gradient. Variables that press on a bound are left out. Default 1e-6.
    pub gtol: f64,
    /// The most negative curvature of a minimum, as a positive number. A larger one shortens the test where the Hessian is
    /// large and singular. By default `gtol`.
    pub curvature_tol: Option<f64>,
    /// x ≥ lower. An entry may be −∞. Default none.
    pub lower: Option<Vec<f64>>,
    /// x ≤ upper. An entry may be +∞. Default none.
    pub upper: Option<Vec<f64>>,
    /// Used where there is no Hessian. Forward ones, the default, give way to central ones if they stall.
    pub differences: Differences,
    /// The first radius. Default 1.
    pub initial_radius: f64,
    /// The largest radius. Default infinite.
    pub max_radius: f64,
    /// A step is accepted if it gains more than this share of its predicted decrease. Below 0.25; default 0.1.
    pub eta: f64,
    /// The most steps, refused ones included. By default 200n, and at least 1,000.
    pub max_iterations: Option<u64>,
    /// Mebibytes for stored Krylov vectors. Default 1024.
    pub memory_mib: usize,
    /// Seeds the probe. Default 0.
    pub seed: u64,
    /// The processes that share the run. Every vector is then this one's rows, and the value is that of the whole f. Those rows may stand
    /// still while others move, so a callback must not skip work because they are unchanged. Default none.
    pub ranks: Option<Ranks>,
}

impl Default for NewtonSettings {
    fn default() -> Self {
        let StepSettings { memory_mib, seed, .. } = StepSettings::default();
        Self {
            gtol: 1e-6,
            curvature_tol: None,
            lower: None,
            upper: None,
            differences: Differences::Forward,
            initial_radius: 1.0,
            max_radius: f64::INFINITY,
            eta: 0.1,
            max_iterations: None,
            memory_mib,
            seed,
            ranks: None,
        }
    }
}

impl NewtonSettings {
    /// Those that all ranks must have in common.
    pub(super) fn common(&self) -> Self {
        Self { lower: None, upper: None, ranks: None, ..*self }
    }

    pub(super) fn validate(&self) -> Result<()> {
        check_nonnegative("gtol", self.gtol)?;
        self.curvature_tol.map_or(Ok(()), |tolerance| check_nonnegative("curvature_tol", tolerance))?;
        if !(0.0..POOR).contains(&self.eta) {
            return Err(Error::invalid("eta", format!("is {}; it must be at least 0 and below {POOR}", self.eta)));
        }
        check_positive("initial_radius", self.initial_radius)?;
        check_positive("max_radius", self.max_radius.clamp(f64::MIN, f64::MAX))
    }
}

named_enum! {
    /// Why [`minimize`](crate::minimize) ended.
    Ending, "ending" {
        /// ‖∇f‖ ≤ `gtol`, and the Hessian passes the test for a saddle point that `docs/minimiser.md` states.
        Converged = "converged",
        /// The steps ran out.
        IterationLimit = "iteration_limit",
        /// No step makes progress. [`Minimum::stall`] says why.
        Stalled = "stalled",
        /// The value or the point passed 1e100 in size.
        Unbounded = "unbounded",
        /// [`Objective::observe`] asked to stop.
        Cancelled = "cancelled",
    }
}

named_enum! {
    /// Why no step makes progress.
    Stall, "stall" {
        /// The gradient is all rounding error or noise.
        Noise = "noise",
        /// The values do not fall as the derivatives say they should.
        Mismatch = "mismatch",
        /// The value or the gradient is not finite at the points ahead.
        Undefined = "undefined",
        /// The gradient is within `gtol`, but the curvature test could show neither a minimum nor a way down.
        Undecided = "undecided",
    }
}

impl Stall {
    /// A sentence on the cause, and what to try.
    pub fn hint(self) -> &'static str {
        match self {
            Self::Noise => "gtol is below the noise or rounding in the gradient; raise it, or rescale the variables",
            Self::Mismatch => {
                "f does not fall as its derivatives predict; they may be wrong or noisy, or f may not be smooth"
            }
            Self::Undefined => "f or its gradient is not finite just ahead; give bounds that keep x where they are",
            Self::Undecided => {
                "the gradient is small, but the test for a saddle point is undecided; give an exact Hessian or a \
                 preconditioner, or raise curvature_tol"
            }
        }
    }
}

/// The outcome of [`minimize`](crate::minimize). Only with [`Ending::Converged`] is it a minimum.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Minimum {
    /// Why the run ended.
    pub ending: Ending,
    /// The cause of [`Ending::Stalled`].
    pub stall: Option<Stall>,
    /// The last accepted point.
    pub x: Vec<f64>,
    /// f(x).
    pub objective: f64,
    /// ∇f(x).
    pub gradient: Vec<f64>,
    /// Steps, refused ones included.
    pub iterations: u64,
    /// Calls of [`Objective::value`].
    pub values: u64,
    /// Calls of [`Objective::gradient`].
    pub gradients: u64,
    /// Products with the Hessian, by [`Objective::hessian_product`] or by differences.
    pub products: u64,
}
