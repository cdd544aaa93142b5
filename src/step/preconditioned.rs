//! The step by Davidson's method. Its basis and preconditioner serve every radius and gradient of one Hessian.

use crate::certify::verdict::SecondOrderTest;
use crate::error::{Result, unless_halted};
use crate::operator::projected::Projected;
use crate::settings::{Method, Preconditioner};
use crate::sphere::SolverSetup;
use crate::sphere::auto::Choice;
use crate::sphere::davidson::Davidson;
use crate::sphere::lanczos::Limits;
use crate::sphere::method::{Spectrum, Task};
use crate::sphere::question::{Iterate, Minimiser, Question};
use crate::sphere::solver::SphereSolver;

/// Under a lower cap, sampling a callable's rows would leave too few products for the step.
pub(super) const LEAST_CAP: usize = 20;

#[derive(Default)]
pub(super) struct Preconditioned {
    davidson: Davidson,
    /// That of the present Hessian, and the preconditioner that was asked for.
    setup: Option<(SolverSetup, Preconditioner)>,
}

impl Preconditioned {
    pub fn forget_hessian(&mut self) {
        self.davidson.reset();
        self.setup = None;
    }

    fn parts(&mut self, op: Projected, preconditioner: Preconditioner) -> Result<(&mut Davidson, &SolverSetup)> {
        let setup = match self
            .setup
            .take()
            .filter(|(setup, asked)| *asked == preconditioner && setup.policy.method() == Method::Davidson)
        {
            Some((setup, _)) => setup,
            None => SolverSetup::new(op.operator, Choice { method: Method::Auto, preconditioner }, None)?,
        };
        Ok((&mut self.davidson, &self.setup.insert((setup, preconditioner)).0))
    }

    /// The proved minimiser. Like `auto`, it may change over to another method.
    pub fn solve(
        &mut self,
        op: Projected,
        preconditioner: Preconditioner,
        question: &Question,
    ) -> Result<Option<Minimiser>> {
        let (davidson, setup) = self.parts(op, preconditioner)?;
        SphereSolver::resuming(op, setup, Method::Davidson, davidson).global(question)
    }

    /// The best point within the limits, not yet measured.
    pub fn iterate(
        &mut self,
        op: Projected,
        preconditioner: Preconditioner,
        question: &Question,
        limits: Limits,
    ) -> Result<Option<Iterate>> {
        let (davidson, setup) = self.parts(op, preconditioner)?;
        let task = Task { op, setup, floor: limits.floor, budget: limits.budget, is_last_call: false };
        Ok(unless_halted(davidson.iterate(task, question, limits.probe))?.flatten().map(|at| at.iterate))
    }

    pub fn passes(
        &mut self,
        op: Projected,
        preconditioner: Preconditioner,
        test: SecondOrderTest,
    ) -> Result<Option<bool>> {
        let (davidson, setup) = self.parts(op, preconditioner)?;
        davidson.passes(Task { op, setup, floor: f64::NEG_INFINITY, budget: usize::MAX, is_last_call: false }, test)
    }

    pub fn floor(&mut self, op: Projected) -> f64 {
        self.davidson.floor(op)
    }

    /// The lowest Ritz vector, if its curvature is below `level`.
    pub fn direction_below(&mut self, op: Projected, level: f64) -> Option<Vec<f64>> {
        self.davidson.lowest_estimate().filter(|&lowest| lowest < level).and_then(|_| self.davidson.ritz_vector(op))
    }
}
