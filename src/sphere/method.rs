//! The seam between a method and everything else. To add a method, implement [`SphereMethod`] and name it in
//! [`build`](super::build).
//!
//! A method proposes points and floors. It leaves what they prove to `certify`, and never asks which method is running.

use super::solver_setup::SolverSetup;
use super::subproblem::{Minimiser, Second, Subproblem};
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::linalg::tridiagonal::Tridiagonal;
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// One method's work on one subspace. It keeps what it learns, from one sphere in that subspace to the next.
pub(crate) trait SphereMethod: Send {
    /// Refuses an operator that the method cannot run on.
    fn check(&self, _setup: &SolverSetup) -> Result<()> {
        Ok(())
    }

    /// Whether it finds the lowest eigenpair in its own way, so that naming it for that task means something.
    fn is_eigensolver(&self) -> bool {
        true
    }

    /// What it knows of the lowest eigenvalues.
    fn spectrum(&mut self) -> &mut dyn Spectrum;

    /// The global minimiser, or `None` once that is proved to be no better than the cutoff.
    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>>;

    /// The second minimiser, to a residual of `target`.
    fn second(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        global: &Minimiser,
        lowest: &Lowest,
        target: f64,
    ) -> Attempt<Second<Minimiser>>;

    /// The products that the call which ran out of budget is expected to need still. Zero where it cannot tell.
    fn products_to_go(&self) -> f64 {
        0.0
    }

    /// The products that its best answer so far would take to form, if it holds so little memory that this can wait.
    fn deferred_products(&self) -> Option<usize> {
        None
    }

    /// Passes on the estimate of λ₁ that the method before it had reached.
    fn expect_lowest(&mut self, _estimate: f64) {}

    /// Says that the second minimiser will probably be asked for.
    fn expect_second(&mut self, _op: Projected) {}

    /// The tridiagonal matrix of the Lanczos steps from the last question's gradient, if the method takes such steps.
    fn gradient_steps(&self) -> Option<Tridiagonal<'_>> {
        None
    }

    /// Writes a direction with a curvature below `level`, if it has seen one, and tells whether it did. It spends products on
    /// that only if it `may_pay`.
    fn direction_below(&mut self, _task: Task, _level: f64, _may_pay: bool, _direction: &mut [f64]) -> Result<bool> {
        Ok(false)
    }

    /// Forgets all that it has learnt of A and keeps its buffers, if it can. Tells whether it did.
    fn forget_operator(&mut self) -> bool {
        false
    }

    /// Forgets what it has proved from random starts.
    fn forget_evidence(&mut self) {}

    /// Frees the memory that only the last question needed.
    fn free_scratch(&mut self) {}

    /// Gives back what it holds of the allowance.
    fn release(&mut self) {}
}
