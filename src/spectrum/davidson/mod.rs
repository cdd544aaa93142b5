//! The lowest eigenpair from a small preconditioned subspace V, after Davidson (1975).
//!
//! `basis` holds V and its Ritz pairs. `iteration` extends V by the preconditioned residual of an eigenpair or of a
//! sphere's minimiser. `floor` converges the lowest Ritz pair, and proves floors (lower bounds on λ₁).

mod basis;
mod floor;
pub(crate) mod iteration;

use self::basis::Basis;
use self::floor::FloorProof;
use self::iteration::Iteration;
use super::task::Task;
use crate::Preconditioner;
use crate::error::Result;

/// The number of vectors of length n that Davidson's method stores: the basis V, its image AV, the next direction, the
/// residual and the sizes of A's rows.
pub(crate) const VECTORS: usize = 23;

/// Davidson's eigensolver on one face: its search subspace, and what it has proved about λ₁.
#[derive(Default)]
pub(crate) struct Subspace {
    /// The basis V, and the state of the iteration that extends it.
    pub iteration: Iteration,
    /// The lower bound on λ₁ that is proved so far, and the progress towards a higher one.
    pub proof: FloorProof,
}

impl Subspace {
    /// The search basis V, with its Ritz pairs.
    pub fn basis(&self) -> &Basis {
        &self.iteration.basis
    }

    /// Readies Davidson's method for work that ends in a proof: finds the sizes of A's rows, checks a caller's
    /// preconditioner, and starts the basis from `gradient`. `shift` is a guess at μ + λ₁. Returns whether the basis
    /// has a vector.
    pub fn prepare(&mut self, task: Task, gradient: &[f64], shift: f64) -> Result<bool> {
        self.iteration.find_sizes(task)?;
        if task.preconditioner.kind == Preconditioner::Custom {
            task.preconditioning.borrow_mut().check_linear_and_symmetric(task.preconditioner, &self.iteration.sizes)?;
        }
        self.iteration.start(task, gradient, shift)
    }
}
