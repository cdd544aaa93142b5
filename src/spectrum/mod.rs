//! The lowest eigenpair of A on a face, and proved floors under its eigenvalue λ₁.
//!
//! | File | Implements [`Spectrum`] by | Its floor rests on |
//! |---|---|---|
//! | `by_probe` | Lanczos from a random start | that start |
//! | `davidson` | a preconditioned subspace | conjugate gradients from a random start |
//! | `shift_invert` | Lanczos on (A + σI)⁻¹, in `inverse_lanczos` | a Cholesky factor |
//! | `diagonalised` | a full eigendecomposition | its backward error |
//!
//! `known_floor` holds the floors that take no work. `task` and `effort` say what a call is given, and what it may spend.

mod by_probe;
pub(crate) mod davidson;
pub(crate) mod diagonalised;
pub(crate) mod effort;
pub(crate) mod inverse_lanczos;
pub(crate) mod known_floor;
pub(crate) mod shift_invert;
pub(crate) mod task;

use self::task::{Attempt, Task};
use crate::certify::accuracy::EigenCriterion;
use crate::certify::bound::Stationarity;
use crate::certify::verdict::SecondOrderTest;
use crate::error::Result;
use crate::hessian::projected::Projected;

/// The lowest eigenpair as far as it is known.
pub(crate) struct Lowest {
    pub value: f64,
    pub vector: Vec<f64>,
    /// The method met its aim.
    pub converged: bool,
}

/// Evidence about the lowest eigenvalues λ₁ ≤ λ₂ of A on one subspace.
pub(crate) trait Spectrum {
    /// The highest floor under λ₁ that is proved so far, or −∞.
    fn floor(&mut self, task: Task) -> f64;

    /// Tries to raise the floor to `level`, as far as rounding allows. Gives up once λ₁ is seen to lie below it.
    fn raise_floor(&mut self, task: Task, level: f64) -> Attempt<()>;

    /// The lowest eigenpair, as accurate as `criterion` asks for its value. `None` if there was no time for any.
    fn lowest(&mut self, task: Task, criterion: &dyn Fn(f64) -> EigenCriterion) -> Attempt<Option<Lowest>>;

    /// The error with which it knows λ₁.
    fn rounding(&self, op: Projected) -> f64 {
        op.hessian.rounding()
    }

    /// How much better than a point any other can be, from evidence that is sharper than a floor. It may stop at `wanted`.
    fn entrywise_error(&mut self, _task: Task, _at: Stationarity, _wanted: f64) -> Result<Option<f64>> {
        Ok(None)
    }

    /// Whether A passes the minimiser's `test` of its curvature, or `None` if that could not be told.
    fn passes(&mut self, _task: Task, _test: SecondOrderTest) -> Result<Option<bool>> {
        Ok(None)
    }

    /// An estimate of λ₁ that costs nothing, where there is a better one than the floor.
    fn lowest_estimate(&mut self) -> Option<f64> {
        None
    }

    /// An upper bound on λ₂ that costs nothing.
    fn second_ceiling(&mut self, _op: Projected) -> f64 {
        f64::INFINITY
    }

    /// Whether it can show, more cheaply than by looking, that there is no second minimiser. `multiplier` is the
    /// global one's, and `least` the least that the region allows.
    fn rules_out_second(&mut self, _task: Task, _multiplier: f64, _least: f64) -> Result<bool> {
        Ok(false)
    }
}
