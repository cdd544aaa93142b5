//! The lowest eigenpair from a small preconditioned subspace V, after Davidson (1975).
//!
//! `basis` holds V and its Ritz pairs. `iteration` extends V by a preconditioned residual, that of an eigenpair or of a sphere's
//! minimiser. `floor` converges the lowest Ritz pair, and proves floors under λ₁.

mod basis;
mod floor;
pub(crate) mod iteration;

use self::floor::Evidence;
use self::iteration::Iteration;
use super::task::Task;
use crate::error::Result;
use crate::settings::Preconditioner;

/// The vectors of length n that Davidson's method stores: V, AV, the next direction, the residual and the rows' sizes.
pub(crate) const VECTORS: usize = 23;

/// Davidson's subspace on one face, and what it has proved about λ₁.
#[derive(Default)]
pub(crate) struct Subspace {
    pub iteration: Iteration,
    pub evidence: Evidence,
}

impl Subspace {
    /// Readies the work that ends in a proof, and tells whether there is a basis.
    pub fn prepare(&mut self, task: Task, gradient: &[f64], shift: f64) -> Result<bool> {
        self.iteration.find_sizes(task)?;
        if task.preconditioner.kind == Preconditioner::Custom {
            task.preconditioning.borrow_mut().check_laws(task.preconditioner, &self.iteration.sizes)?;
        }
        self.iteration.start(task, gradient, shift)
    }
}
