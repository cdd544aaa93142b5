//! The public types of a fit: the residuals that it is given, its settings, and its result.

use std::ops::ControlFlow;

use super::Loss;
use crate::error::{Error, Failure, Result, check_length, check_nonnegative, check_positive};
use crate::minimize::{Differences, Ending, Missing, Stall};
use crate::names::named_enum;
use crate::operator::RectangularOperator;
use crate::sparse::RectangularMatrix;
use crate::step::StepSettings;

/// The residuals r(x) of a fit by [`least_squares`](crate::least_squares). A closure from x to a `Vec` is one. No
/// method is called at a point outside the bounds.
///
/// An error from any method ends the run, and comes back as [`Error::Callback`]. The exception is [`Missing`].
#[allow(clippy::missing_errors_doc)]
pub trait Residuals {
    /// Returns r(x), of the same length at every x. An entry may be NaN or infinite at a trial point, which is then
    /// rejected.
    fn residuals(&mut self, x: &[f64]) -> Result<Vec<f64>, Failure>;

    /// Returns the Jacobian at x, with a row for each residual: a [`RectangularMatrix`], or its two products. If this
    /// is not implemented, finite differences take its place.
    fn jacobian(&mut self, _x: &[f64]) -> Result<Box<dyn RectangularOperator>, Failure> {
        Err(Missing.into())
    }

    /// Returns [ρ(z), ρ′(z), ρ″(z)] for each of the `squares` z, for a loss of the caller's own. If this is
    /// implemented, it takes the place of [`FitSettings::loss`].
    fn loss(&mut self, _squares: &[f64]) -> Result<Vec<[f64; 3]>, Failure> {
        Err(Missing.into())
    }

    /// Whether [`Self::observe`] is implemented.
    fn has_observer(&self) -> bool {
        false
    }

    /// Receives the fit so far after each iteration. Returning `Break` ends the run with [`Ending::Cancelled`].
    fn observe(&mut self, _so_far: &Fit) -> Result<ControlFlow<()>, Failure> {
        Ok(ControlFlow::Continue(()))
    }
}

impl<F: FnMut(&[f64]) -> Vec<f64>> Residuals for F {
    fn residuals(&mut self, x: &[f64]) -> Result<Vec<f64>, Failure> {
        Ok(self(x))
    }
}

/// Settings of [`least_squares`](crate::least_squares). The *full step* is the Gauss-Newton step, where the trust
/// region does not shorten it. A tolerance of 0 turns its test off.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FitSettings {
    /// The run ends once the full step would lower the cost by at most `ftol`·cost. Default 1e-15. With a large
    /// residual the parameters have only about half the digits of the cost.
    pub ftol: f64,
    /// The run ends once the full step changes no variable by more than `xtol` of itself. Default 1e-10.
    pub xtol: f64,
    /// The run ends once no entry of the cost's gradient exceeds `gtol` in size, those of active bounds apart. This
    /// depends on the units. Default 0.
    pub gtol: f64,
    /// The lower bounds on the variables, x ≥ `lower`. An entry may be −∞. Default none.
    pub lower: Option<Vec<f64>>,
    /// The upper bounds on the variables, x ≤ `upper`. An entry may be +∞. Default none.
    pub upper: Option<Vec<f64>>,
    /// The loss ρ in the cost ½C²Σρ(rᵢ²/C²). Default [`Loss::Linear`].
    pub loss: Loss,
    /// The size C of the residuals that the loss begins to take for outliers. Default 1.
    pub loss_scale: f64,
    /// A typical size of each variable, whose reciprocal, rounded to a power of two, is its entry of D. By default D
    /// follows the norms of the Jacobian's columns.
    pub scales: Option<Vec<f64>>,
    /// The finite differences that a missing Jacobian starts with. Forward ones give way to central ones before the run
    /// ends. Default forward.
    pub differences: Differences,
    /// The increment of each variable in a finite difference, as a share of that variable's size. By default √ε for
    /// forward differences, and ∛ε for central ones.
    pub increments: Option<Vec<f64>>,
    /// A matrix that stores an entry wherever the Jacobian may have one. Finite differences then move many variables at
    /// once, and give a sparse Jacobian. Default none.
    pub sparsity: Option<RectangularMatrix>,
    /// The limit on the calls of [`Residuals::residuals`], those for finite differences apart. By default max(200n,
    /// 1000), for n variables.
    pub max_evaluations: Option<u64>,
    /// The memory for stored Krylov vectors and factors, in mebibytes. Default 1024.
    pub memory_mib: usize,
    /// The seed of the random vectors that test and measure a Jacobian which is not stored. Default 0.
    pub seed: u64,
}

impl Default for FitSettings {
    fn default() -> Self {
        let StepSettings { memory_mib, seed, .. } = StepSettings::default();
        Self {
            ftol: 1e-15,
            xtol: 1e-10,
            gtol: 0.0,
            lower: None,
            upper: None,
            loss: Loss::Linear,
            loss_scale: 1.0,
            scales: None,
            differences: Differences::Forward,
            increments: None,
            sparsity: None,
            max_evaluations: None,
            memory_mib,
            seed,
        }
    }
}

impl FitSettings {
    /// Returns an error that names the first setting that is out of range, or does not fit `dim` variables.
    pub(super) fn validate(&self, dim: usize) -> Result<()> {
        for (name, tolerance) in [("ftol", self.ftol), ("xtol", self.xtol), ("gtol", self.gtol)] {
            check_nonnegative(name, tolerance)?;
        }
        check_positive("loss_scale", self.loss_scale)?;
        for (name, sizes) in [("scales", &self.scales), ("increments", &self.increments)] {
            sizes.as_ref().map_or(Ok(()), |sizes| check_length(name, sizes.len(), dim))?;
            sizes.iter().flatten().try_for_each(|&size| check_positive(name, size))?;
        }
        if let Some(columns) = self.sparsity.as_ref().map(RectangularMatrix::columns).filter(|&columns| columns != dim)
        {
            return Err(Error::invalid("sparsity", format!("has {columns} columns, but there are {dim} variables")));
        }
        if self.max_evaluations == Some(0) {
            return Err(Error::invalid("max_evaluations", "is 0; the start takes one"));
        }
        Ok(())
    }
}

named_enum! {
    /// The stopping test that a converged [`Fit`] has passed.
    FitTest, "test" {
        /// The gradient is within [`FitSettings::gtol`], or zero.
        Gradient = "gtol",
        /// The cost can fall by no more than [`FitSettings::ftol`] allows.
        Cost = "ftol",
        /// The step is within [`FitSettings::xtol`].
        Step = "xtol",
        /// No step gains, and what the model still promises is at the level of rounding error or of noise.
        Noise = "noise",
    }
}

/// The result of [`least_squares`](crate::least_squares). Its point is stationary only if `ending` is
/// [`Ending::Converged`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// Why the run ended. [`Ending::IterationLimit`] stands for [`FitSettings::max_evaluations`].
    pub ending: Ending,
    /// The test that was passed if `ending` is [`Ending::Converged`], and otherwise `None`.
    pub test: Option<FitTest>,
    /// The cause of the stall if `ending` is [`Ending::Stalled`], and otherwise `None`.
    pub stall: Option<Stall>,
    /// The last accepted point.
    pub x: Vec<f64>,
    /// The cost at x: ½Σrᵢ², or its robust form.
    pub cost: f64,
    /// The residuals r(x).
    pub residuals: Vec<f64>,
    /// The gradient of the cost at x.
    pub gradient: Vec<f64>,
    /// The Jacobian J at x, unless it was given only by its products.
    pub jacobian: Option<RectangularMatrix>,
    /// Under a robust loss, the weight of each row of J, so that JᵀW²J is the model's Hessian. Otherwise empty.
    pub weights: Vec<f64>,
    /// The number of steps tried, rejected ones included.
    pub iterations: u64,
    /// The number of calls of [`Residuals::residuals`], those for finite differences apart.
    pub evaluations: u64,
    /// The number of Jacobians, given or by differences.
    pub jacobians: u64,
}
