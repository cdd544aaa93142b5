//! What an eigensolver or a method for the sphere is handed with each call, and how such a call can end early.

use std::cell::RefCell;

use super::Spectrum;
use super::effort::{Budget, Evidence, Measure};
use super::known_floor::KnownFloor;
use crate::Stop;
use crate::certify::CLOSEST_FLOOR;
use crate::error::{Error, Result};
use crate::factor::{FaceMatrix, MatrixCache};
use crate::hessian::Projected;
use crate::precondition::{Preconditioning, Request};

/// The context of one call on an eigensolver or sphere method: the matrix, the work shared with other faces, and the
/// limits on the call.
#[derive(Clone, Copy)]
pub(crate) struct Task<'a> {
    /// The Hessian A, restricted to the null space of the face's active constraints.
    pub op: Projected<'a>,
    /// What all faces share of A: its dense entries, its sparse ordering and the sizes of its rows.
    pub cache: &'a MatrixCache,
    /// The preconditioner that the policy has chosen.
    pub preconditioner: Request<'a>,
    /// The chosen preconditioner as it was last built. All faces share it.
    pub preconditioning: &'a RefCell<Preconditioning>,
    /// The lower bounds on λ₁ that take no work: Gershgorin's and the caller's.
    pub known_floor: KnownFloor,
    /// The highest lower bound on λ₁ that was proved before this call.
    pub floor: f64,
    /// The count of products at which the call must stop iterating.
    pub budget: Budget,
    /// Whether the call must prove its point globally optimal.
    pub evidence: Evidence,
    /// When the call must check its point with a fresh product.
    pub measure: Measure,
}

/// Why a call on an eigensolver or sphere method ended with no answer.
pub(crate) enum Interruption {
    /// The call met an error.
    Failed(Error),
    /// The call used up its budget of products. The policy grants more or changes the method, and the call is repeated.
    OutOfBudget,
}

/// The result of a call that may fail, or run out of its budget of products.
pub(crate) type Attempt<T> = Result<T, Interruption>;

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl<'a> Task<'a> {
    /// The matrix of this call, as a factorisation takes it.
    pub fn matrix(&self) -> FaceMatrix<'a> {
        FaceMatrix { op: self.op, cache: self.cache }
    }

    /// Reports that an iteration has ended unconverged. Returns `OutOfBudget` if the policy is to review the method.
    /// Otherwise notes the iteration limit, unless the method is being abandoned, and the best answer at hand must do.
    pub fn fall_short(&self) -> Attempt<()> {
        match self.budget {
            Budget::Review(_) if !self.op.monitor().halted() => return Err(Interruption::OutOfBudget),
            Budget::Spent => {}
            _ => self.op.monitor().note_shortfall(Stop::IterationLimit),
        }
        Ok(())
    }

    /// The sizes of A's rows that rounding errors are relative to, none of them zero. Constraint normals and a metric
    /// mix the rows, so with either every size is ‖A‖.
    pub fn positive_row_sizes(&self) -> Result<Vec<f64>> {
        let Projected { hessian, null_space } = self.op;
        let rows = self.cache.row_sizes(hessian)?;
        hessian.estimates.observe_norm(self.op.space().norm_inf(rows));
        let is_mixed = null_space.has_rows() || hessian.is_coupled();
        let least = if is_mixed { f64::INFINITY } else { self.op.space().least_nonzero(rows) };
        let least = least.min(hessian.norm());
        Ok(rows.iter().map(|size| size.max(least)).collect())
    }

    /// Whether a proof of global optimality is wanted, with no cap on the products.
    pub fn is_thorough(&self) -> bool {
        self.evidence == Evidence::Proof && !self.budget.is_cap()
    }

    /// Has `spectrum` try to prove λ₁ ≥ `level`, and returns whether that is now proved, up to rounding.
    pub fn prove(self, spectrum: &mut dyn Spectrum, level: f64) -> Attempt<bool> {
        let rounding = CLOSEST_FLOOR * spectrum.rounding(self.op);
        if self.floor.max(spectrum.floor(self)) < level {
            spectrum.raise_floor(self, level)?;
        }
        Ok(self.floor.max(spectrum.floor(self)) >= level - 2.0 * rounding)
    }
}
