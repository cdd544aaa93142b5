//! The lowest eigenpair (λ₁, v₁) of A on a face, and floors: proved lower bounds on λ₁.
//!
//! | File | Implements [`Spectrum`] by | Its floor rests on |
//! |---|---|---|
//! | `by_probe` | Lanczos from a random start | the randomness of the start |
//! | `davidson` | a preconditioned subspace | conjugate gradients from a random start |
//! | `shift_invert` | Lanczos on (A + σI)⁻¹, in `inverse_lanczos` | a Cholesky factor |
//! | `diagonalised` | a full eigendecomposition, or B's singular values if A = BᵀB | its backward error |
//!
//! `known_floor` holds the floors that take no work. `task` and `effort` say what a call is given and may spend.
//! `block` finds several pairs, with a mass matrix too, and proves its count by the same probe, test and factor.

pub(crate) mod block;
mod by_probe;
pub(crate) mod davidson;
mod diagonalised;
mod effort;
mod inverse_lanczos;
mod known_floor;
mod shift_invert;
mod task;

pub(crate) use self::davidson::Subspace;
pub(crate) use self::diagonalised::Diagonalised;
pub(crate) use self::effort::{Budget, Effort, Evidence, Measure};
pub(crate) use self::inverse_lanczos::{InverseKrylov, Ritz};
pub(crate) use self::known_floor::KnownFloor;
pub(crate) use self::shift_invert::{RefinedPair, ShiftInvert};
pub(crate) use self::task::{Attempt, Interruption, Task};

use crate::certify::{EigenCriterion, SecondOrderTest, Stationarity};
use crate::error::Result;
use crate::hessian::Projected;

/// The best approximation at hand to the lowest eigenpair (λ₁, v₁) of A on a face.
pub(crate) struct Lowest {
    /// The approximation to λ₁.
    pub value: f64,
    /// The approximation to v₁, of unit length.
    pub vector: Vec<f64>,
    /// Whether the eigenpair meets the accuracy criterion that the eigensolver was given.
    pub converged: bool,
}

/// An eigensolver, with what it has learnt of the lowest eigenvalues λ₁ ≤ λ₂ of A on one face.
pub(crate) trait Spectrum {
    /// The highest lower bound on λ₁ that this eigensolver has proved so far, or −∞.
    fn floor(&mut self, task: Task) -> f64;

    /// Tries to prove λ₁ ≥ `level`, as far as rounding allows. Gives up once λ₁ is seen to lie below `level`.
    fn raise_floor(&mut self, task: Task, level: f64) -> Attempt<()>;

    /// Computes the lowest eigenpair. `criterion` maps an estimate of λ₁ to the accuracy that is required. Returns
    /// `None` if there was no time to find any pair.
    fn lowest(&mut self, task: Task, criterion: &dyn Fn(f64) -> EigenCriterion) -> Attempt<Option<Lowest>>;

    /// The absolute rounding error with which this eigensolver can know λ₁. By default ε‖A‖.
    fn rounding(&self, op: Projected) -> f64 {
        op.hessian.rounding()
    }

    /// The amount by which [`Self::floor`] may be too high because products with BᵀB sum over all of B's rows.
    fn gram_error(&self, op: Projected) -> f64 {
        op.hessian.gram_error()
    }

    /// Bounds how far the minimum lies below the value of a nearly stationary point, by a proof whose rounding errors
    /// are entry-wise and not relative to ‖A‖. Work may stop at a bound of `wanted`. `None` if there is no such proof.
    fn entrywise_error(&mut self, _task: Task, _at: Stationarity, _wanted: f64) -> Result<Option<f64>> {
        Ok(None)
    }

    /// Whether λ₁ is high enough to pass the second-order optimality `test`, or `None` if that could not be decided.
    fn passes(&mut self, _task: Task, _test: SecondOrderTest) -> Result<Option<bool>> {
        Ok(None)
    }

    /// An estimate of λ₁ that costs no product, if the eigensolver has a better one than its proved lower bound.
    fn lowest_estimate(&mut self) -> Option<f64> {
        None
    }

    /// An upper bound on λ₂ that costs no product. Infinite if none is known.
    fn second_ceiling(&mut self, _op: Projected) -> f64 {
        f64::INFINITY
    }

    /// Tries to prove cheaply that the sphere has no second (local, non-global) minimiser, and returns true if it did.
    /// `multiplier` is the global minimiser's μ, and `least` the least multiplier that the region allows.
    fn rules_out_second(&mut self, _task: Task, _multiplier: f64, _least: f64) -> Result<bool> {
        Ok(false)
    }
}
