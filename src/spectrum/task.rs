//! What an eigensolver, or a method for the sphere, is handed with each call, and how such a call can end early.

use std::cell::RefCell;

use super::Spectrum;
use super::effort::{Budget, Evidence, Measure};
use super::known_floor::KnownFloor;
use crate::certify::rounding::CLOSEST_FLOOR;
use crate::error::{Error, Result};
use crate::factor::FaceMatrix;
use crate::factor::cache::MatrixCache;
use crate::hessian::projected::Projected;
use crate::precondition::{Preconditioning, Request};
use crate::solution::Stop;

/// The matrix of one call, the work that it shares with other faces, and the limits on the call.
#[derive(Clone, Copy)]
pub(crate) struct Task<'a> {
    pub op: Projected<'a>,
    pub cache: &'a MatrixCache,
    /// The preconditioner that the policy has chosen.
    pub preconditioner: Request<'a>,
    /// That preconditioner as it was last built.
    pub preconditioning: &'a RefCell<Preconditioning>,
    pub known_floor: KnownFloor,
    /// The highest floor under λ₁ that was proved before this call.
    pub floor: f64,
    pub budget: Budget,
    pub evidence: Evidence,
    pub measure: Measure,
}

/// Why a call ended with no answer.
pub(crate) enum Interruption {
    Failed(Error),
    /// The policy is to choose between a larger budget and another method. The call may then be made again.
    OutOfBudget,
}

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

    /// To be called when an iteration has ended short of its aim. If it returns, the best answer at hand must do.
    pub fn fall_short(&self) -> Attempt<()> {
        match self.budget {
            Budget::Review(_) if !self.op.monitor().halted() => return Err(Interruption::OutOfBudget),
            Budget::Spent => {}
            _ => self.op.monitor().note(Stop::IterationLimit),
        }
        Ok(())
    }

    /// Whether a proof is wanted at any cost.
    pub fn is_thorough(&self) -> bool {
        self.evidence == Evidence::Proof && !self.budget.is_cap()
    }

    /// Whether λ₁ ≥ `level` can be proved, up to rounding.
    pub fn prove(self, spectrum: &mut dyn Spectrum, level: f64) -> Attempt<bool> {
        let rounding = CLOSEST_FLOOR * spectrum.rounding(self.op);
        if self.floor.max(spectrum.floor(self)) < level {
            spectrum.raise_floor(self, level)?;
        }
        Ok(self.floor.max(spectrum.floor(self)) >= level - 2.0 * rounding)
    }
}
