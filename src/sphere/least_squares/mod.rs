//! The methods for an objective whose Hessian is BᵀB, with rounding errors of the size of B and not of its square.
//!
//! | Name | For least squares it is | In |
//! |---|---|---|
//! | `lanczos` | the Golub-Kahan recurrence | `by_bidiagonal` |
//! | `factor` | QR factors of [B; √μI] | `by_qr` |
//! | `dense` | the singular value decomposition | `sphere/dense.rs` |
//!
//! The first two solve the convex problem in a ball, where μ ≥ 0. That is the sphere's answer too, unless it lies
//! inside. All else is left to a general method. `refinement` corrects and bounds the point of any of the three.

mod by_bidiagonal;
mod by_qr;
mod refinement;

pub(super) use self::by_bidiagonal::ByBidiagonal;
pub(super) use self::by_qr::ByQr;
pub(super) use self::refinement::{Refinement, lagrangian_error};

use super::method::{BoxedInverse, SphereMethod};
use super::solver_setup::SolverSetup;
use super::subproblem::{Minimiser, Region, Second, SecondSearch, Subproblem};
use crate::error::Result;
use crate::hessian::{DataMatrix, Projected};
use crate::linalg::Tridiagonal;
use crate::spectrum::{Attempt, Spectrum, Task};

/// A method that minimises a least-squares objective in a ball, or under a cubic term, in one face's null space.
pub(super) trait BallMethod: Send + Default {
    /// Returns an error if the method cannot run on this operator.
    fn check(_setup: &SolverSetup) -> Result<()> {
        Ok(())
    }

    /// The matrix B, if the method can solve this subproblem.
    fn matrix<'a>(task: Task<'a>, subproblem: &'a Subproblem) -> Option<DataMatrix<'a>>;

    /// Finds the minimiser, and bounds its error.
    fn minimise(&mut self, task: Task, subproblem: &Subproblem, matrix: DataMatrix) -> Attempt<Minimiser>;

    /// As [`SphereMethod::gram_inverse`].
    fn gram_inverse(&mut self, _task: Task, _shift: f64) -> Result<Option<BoxedInverse<'_>>> {
        Ok(None)
    }

    /// As [`SphereMethod::products_to_go`].
    fn products_to_go(&self) -> f64 {
        0.0
    }

    /// Forgets all that was learnt of B, and keeps the buffers.
    fn forget_operator(&mut self);
}

/// A method for least squares in a ball, with a general method for all that is not that.
pub(super) struct ConvexFirst<M> {
    convex: M,
    general: Box<dyn SphereMethod>,
    /// Whether the general method took the last subproblem.
    is_general: bool,
    /// Whether the general method ran out of budget, so that the next call goes on with it.
    is_resuming: bool,
}

impl<M: BallMethod> ConvexFirst<M> {
    pub fn new(general: Box<dyn SphereMethod>) -> Self {
        Self { convex: M::default(), general, is_general: true, is_resuming: false }
    }
}

impl<M: BallMethod> SphereMethod for ConvexFirst<M> {
    fn check(&self, setup: &SolverSetup) -> Result<()> {
        M::check(setup)
    }

    fn spectrum(&mut self) -> &mut dyn Spectrum {
        self.general.spectrum()
    }

    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>> {
        if let Some(matrix) = M::matrix(task, subproblem).filter(|_| !self.is_resuming) {
            self.is_general = false;
            let (region, is_sphere) = match subproblem.region {
                Region::Round { radius, least } => (Region::ball(radius), least < 0.0),
                cubic => (cubic, false),
            };
            let found = self.convex.minimise(task, &Subproblem { region, ..*subproblem }, matrix)?;
            if found.multiplier > 0.0 || !is_sphere {
                return Ok(Some(found));
            }
        }
        (self.is_general, self.is_resuming) = (true, true);
        let found = self.general.global(task, subproblem)?;
        self.is_resuming = false;
        Ok(found)
    }

    fn second(&mut self, task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>> {
        self.is_general = true;
        self.general.second(task, search)
    }

    fn gram_inverse(&mut self, task: Task, shift: f64) -> Result<Option<BoxedInverse<'_>>> {
        self.convex.gram_inverse(task, shift)
    }

    fn products_to_go(&self) -> f64 {
        if self.is_general { self.general.products_to_go() } else { self.convex.products_to_go() }
    }

    fn deferred_products(&self) -> Option<usize> {
        self.general.deferred_products().filter(|_| self.is_general)
    }

    fn expect_lowest(&mut self, estimate: f64) {
        self.general.expect_lowest(estimate);
    }

    fn expect_second(&mut self, op: Projected) {
        self.general.expect_second(op);
    }

    fn gradient_steps(&self) -> Option<Tridiagonal<'_>> {
        self.general.gradient_steps().filter(|_| self.is_general)
    }

    fn direction_below(&mut self, task: Task, level: f64, may_pay: bool, direction: &mut [f64]) -> Result<bool> {
        self.general.direction_below(task, level, may_pay, direction)
    }

    fn forget_operator(&mut self) -> bool {
        self.is_resuming = false;
        self.convex.forget_operator();
        self.general.forget_operator()
    }

    fn forget_evidence(&mut self) {
        self.general.forget_evidence();
    }

    fn free_scratch(&mut self) {
        self.convex = M::default();
        self.general.free_scratch();
    }

    fn release(&mut self) {
        self.convex = M::default();
        self.general.release();
    }
}
