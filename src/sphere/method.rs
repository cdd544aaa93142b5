//! The interface of a method for the sphere. To add a method, implement [`SphereMethod`] and name it in
//! [`build`](super::build).
//!
//! A method proposes points and floors (lower bounds on λ₁). It leaves what they prove to `certify`, and never asks
//! which method is running.

use super::solver_setup::SolverSetup;
use super::subproblem::{Minimiser, Second, SecondSearch, Subproblem};
use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::Tridiagonal;
use crate::spectrum::{Attempt, Spectrum, Task};

/// An approximation to (BᵀB + σI)⁻¹ on a face, which returns its product with a vector.
pub(super) type BoxedInverse<'i> = Box<dyn Fn(&[f64]) -> Vec<f64> + 'i>;

/// A method that minimises a quadratic over a ball or sphere, in one face's null space. It keeps what it learns of A
/// from one sphere in that null space to the next.
pub(super) trait SphereMethod: Send {
    /// Returns an error if the method cannot run on this operator or with this preconditioner.
    fn check(&self, _setup: &SolverSetup) -> Result<()> {
        Ok(())
    }

    /// The method's eigensolver, which holds what it knows of the lowest eigenvalues.
    fn spectrum(&mut self) -> &mut dyn Spectrum;

    /// Finds the global minimiser. Returns `None` once the minimum is proved to be no lower than the cutoff.
    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>>;

    /// Looks for the second (local, non-global) minimiser.
    fn second(&mut self, task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>>;

    /// An approximation to (BᵀB + `shift`·I)⁻¹, where A = BᵀB and the shift is not negative. `None` if the method has
    /// none.
    fn gram_inverse(&mut self, _task: Task, _shift: f64) -> Result<Option<BoxedInverse<'_>>> {
        Ok(None)
    }

    /// The predicted number of products still needed by the call that ran out of budget. Zero if there is no
    /// prediction.
    fn products_to_go(&self) -> f64 {
        0.0
    }

    /// The number of products needed to form the method's best point so far, if the method holds so little memory that
    /// this can wait until its successor has run. `None` if the point must be formed before a change of method.
    fn deferred_products(&self) -> Option<usize> {
        None
    }

    /// Gives the method the estimate of λ₁ that the previous method had reached.
    fn expect_lowest(&mut self, _estimate: f64) {}

    /// Tells the method that the second (local, non-global) minimiser will probably be asked for.
    fn expect_second(&mut self, _op: Projected) {}

    /// The tridiagonal matrix of the Lanczos steps from the last subproblem's gradient, if the method takes such steps.
    fn gradient_steps(&self) -> Option<Tridiagonal<'_>> {
        None
    }

    /// Writes to `direction` a vector whose Rayleigh quotient is below `level`, if the method has seen one, and returns
    /// whether it did. It spends products on forming the vector only if `may_pay`.
    fn direction_below(&mut self, _task: Task, _level: f64, _may_pay: bool, _direction: &mut [f64]) -> Result<bool> {
        Ok(false)
    }

    /// Forgets all that was learnt of A, and keeps the buffers. Returns false if the method cannot, and must be
    /// rebuilt.
    fn forget_operator(&mut self) -> bool {
        false
    }

    /// Forgets the lower bounds on λ₁ that were proved from random starts.
    fn forget_evidence(&mut self) {}

    /// Frees the workspace that only the last subproblem needed.
    fn free_scratch(&mut self) {}

    /// Returns what the method holds of the solve's memory allowance, before another method takes over.
    fn release(&mut self) {}
}
