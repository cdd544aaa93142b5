//! The preconditioned subspace method, after Davidson (1975).
//!
//! It solves the problem exactly on a small subspace V, and extends V by Pρ, where ρ is the residual and P ≈ (A + σI)⁻¹. V
//! is orthonormal in the ball's own norm, so P changes only the speed. The hard case needs no branch: the proof either
//! succeeds, or hands V the direction that it lacked.
//!
//! A step costs one product, one application of P, and about fifty passes over a vector.

use super::deflated::complete_second;
use super::method::SphereMethod;
use super::secular::{self, Secular};
use super::solver_setup::SolverSetup;
use super::subproblem::{Iterate, Minimiser, Second, Subproblem};
use crate::certify::accuracy::{Criterion, Estimate};
use crate::certify::rounding::residual_rounding;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::linalg::vector;
use crate::precondition::needs_entries;
use crate::settings::Preconditioner;
use crate::spectrum::davidson::Subspace;
use crate::spectrum::davidson::iteration::{Goal, Outcome};
use crate::spectrum::effort::Evidence;
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// A fresh product may show this many times the residual that was aimed at. More is drift in AV.
const DRIFT: f64 = 1.5;

#[derive(Default)]
pub(super) struct Davidson {
    subspace: Subspace,
    /// Whether to prove a floor that will do for the second minimiser too.
    expects_second: bool,
}

/// Where the work on a global minimiser ended.
struct Convergence {
    iterate: Iterate,
    criterion: Criterion,
    is_cut_off: bool,
}

impl SphereMethod for Davidson {
    fn check(&self, setup: &SolverSetup) -> Result<()> {
        let needs = matches!(setup.running().preconditioner, Preconditioner::Multigrid | Preconditioner::Cholesky);
        if needs && !setup.hessian.has_entries() { Err(needs_entries()) } else { Ok(()) }
    }

    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.subspace
    }

    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>> {
        let mut is_fresh = false;
        loop {
            let Some(Convergence { iterate, criterion, is_cut_off }) = self.iterate(task, subproblem)? else {
                task.fall_short()?;
                return Ok(Some(task.measure(subproblem, task.any_point(subproblem))?));
            };
            if is_cut_off {
                return Ok(None);
            }
            if !iterate.converged {
                task.fall_short()?;
            }
            let length = task.op.space().norm(&iterate.x);
            let mut found = task.measure(subproblem, iterate)?;
            let terms = subproblem.sizes(task.op.hessian, &found.point, found.multiplier).terms.gradient;
            let is_accurate = found.residual <= (DRIFT * criterion.residual).max(0.5 * residual_rounding(terms));
            if !found.converged || is_accurate || task.op.hessian.noise() > 0.0 || !task.is_thorough() {
                return Ok(Some(found));
            }
            if std::mem::replace(&mut is_fresh, true) {
                let terms = task.op.hessian.norm() * (length + task.op.space().norm(subproblem.center)) + terms;
                found.converged = found.residual <= residual_rounding(terms + subproblem.accuracy.linear_length);
                return Ok(Some(found));
            }
            self.subspace.iteration.basis.refresh(task.op, subproblem.gradient)?;
        }
    }

    fn second(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        global: &Minimiser,
        lowest: &Lowest,
        target: f64,
    ) -> Attempt<Second<Minimiser>> {
        let rest = self.second_off_lowest(task, subproblem, lowest, 0.5 * target)?;
        if matches!(rest, Second::Unknown) {
            task.fall_short()?;
        }
        Ok(complete_second(task, subproblem, global, lowest, rest)?)
    }

    fn products_to_go(&self) -> f64 {
        self.subspace.iteration.trend.steps_to_go()
    }

    fn expect_second(&mut self, _: Projected) {
        self.expects_second = true;
    }

    fn direction_below(&mut self, task: Task, level: f64, _: bool, direction: &mut [f64]) -> Result<bool> {
        let vector =
            (self.subspace.iteration.basis.ritz_value(0) < level).then(|| self.subspace.ritz_vector(task.op)).flatten();
        Ok(vector.inspect(|vector| direction.copy_from_slice(vector)).is_some())
    }

    fn forget_operator(&mut self) -> bool {
        self.subspace.iteration.reset();
        self.forget_evidence();
        true
    }

    fn forget_evidence(&mut self) {
        self.subspace.evidence = Default::default();
    }

    fn free_scratch(&mut self) {
        self.subspace.iteration.basis.free_buffers();
    }
}

impl Davidson {
    /// Steps until the global minimiser is known and, if the task wants that, proved. `None` if no step could be taken.
    fn iterate(&mut self, task: Task, subproblem: &Subproblem) -> Result<Option<Convergence>> {
        let wants_proof = task.evidence == Evidence::Proof;
        let op = task.op;
        let gradient = subproblem.gradient;
        let shift = secular::natural_shift(op.space().norm(gradient), subproblem.region);
        self.subspace.iteration.basis.set_gradient(op.space(), gradient);
        if !if wants_proof {
            self.subspace.prepare(task, gradient, shift)?
        } else {
            self.subspace.iteration.start(task, gradient, shift)?
        } {
            return Ok(None);
        }
        self.subspace.iteration.turn();
        loop {
            let (weights, at) = self.solve_projected(subproblem);
            let criterion = subproblem.criterion(at, 0.0);
            let goal = Goal {
                weights,
                multiplier: at.multiplier,
                gradient,
                deflated: 0.0,
                target: criterion.residual,
                phase: "davidson",
            };
            self.subspace.iteration.basis.marks.answer.clone_from(&goal.weights);
            let outcome = self.subspace.iteration.step(task, &goal, gradient)?;
            let floor = task.floor.max(self.subspace.evidence.floor);
            let is_cut_off = subproblem.is_cut_off(op.hessian, at, self.subspace.iteration.residual_length, floor);
            if outcome == Outcome::Extended && !is_cut_off {
                continue;
            }
            let mut converged = outcome == Outcome::Converged;
            if converged
                && wants_proof
                && !is_cut_off
                && let Some(level) = self.missing_floor(subproblem, at, criterion, floor)
            {
                if self.subspace.work_on_floor(task, gradient, level)? {
                    self.subspace.iteration.turn();
                    continue;
                }
                converged = false;
            }
            let basis = &self.subspace.iteration.basis;
            let x = basis.expand(op.space(), gradient.len(), &basis.marks.answer);
            return Ok(Some(Convergence {
                iterate: Iterate { x, multiplier: at.multiplier, converged },
                criterion,
                is_cut_off,
            }));
        }
    }

    /// The global minimiser on V, by its weights.
    fn solve_projected(&self, subproblem: &Subproblem) -> (Vec<f64>, Estimate) {
        let basis = &self.subspace.iteration.basis;
        let lowest = basis.ritz_value(0);
        let rounding = self.subspace.evidence.rounding.max(f64::EPSILON * lowest.abs());
        let mut secular = Secular::default();
        let root = secular.global(
            basis.ritz.diagonal(0),
            &basis.ritz_slopes(),
            [lowest, f64::INFINITY],
            subproblem.region,
            rounding,
        );
        (basis.ritz.expand(&secular.y), root.estimate)
    }

    /// The level that must still be proved to lie under λ₁, for a converged iterate.
    fn missing_floor(&self, subproblem: &Subproblem, at: Estimate, criterion: Criterion, floor: f64) -> Option<f64> {
        let lowest = self.subspace.iteration.basis.ritz_value(0);
        let closest = self.subspace.evidence.closest();
        let residual = DRIFT * self.subspace.iteration.residual_length.max(criterion.residual);
        let level =
            criterion.provable_floor(residual, lowest, at.shift, closest, subproblem.region.least_floor(at.multiplier));
        let tightest = lowest - (0.5 * criterion.slack()).max(closest);
        (floor < level).then_some(if self.expects_second { level.max(tightest) } else { level })
    }

    /// The second minimiser, less its part along v₁.
    ///
    /// A projected ‖x⊥‖ may be too long or too short, so each depth is solved for in full before it is trusted.
    fn second_off_lowest(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        lowest: &Lowest,
        target: f64,
    ) -> Result<Second<Iterate>> {
        let space = task.op.space();
        let along = space.dot(&lowest.vector, subproblem.gradient);
        self.subspace.iteration.basis.set_gradient(space, subproblem.gradient);
        let mut is_stopped = false;
        let depth = secular::second_depth(along, subproblem.region.radius(0.0), 0.5 * target, |depth| {
            let (outcome, length) =
                self.solve_off_lowest(task, subproblem.gradient, -depth - lowest.value, 0.5 * target)?;
            is_stopped = outcome == Outcome::Stopped;
            Ok::<_, crate::Error>(length.filter(|_| !is_stopped))
        })?;
        let Some(depth) = depth else { return Ok(if is_stopped { Second::Unknown } else { Second::Absent }) };
        let basis = &self.subspace.iteration.basis;
        let mut x = basis.expand(space, subproblem.gradient.len(), &basis.marks.answer);
        space.orthogonalize(&mut x, &[&lowest.vector]);
        Ok(Second::Found(Iterate { x, multiplier: -depth - lowest.value, converged: true }))
    }

    /// Solves (A + μI)x = −g off v₁, and returns ‖x‖. There is none if θ₂ + μ is not positive.
    fn solve_off_lowest(
        &mut self,
        task: Task,
        gradient: &[f64],
        multiplier: f64,
        target: f64,
    ) -> Result<(Outcome, Option<f64>)> {
        self.subspace.iteration.turn();
        loop {
            let basis = &mut self.subspace.iteration.basis;
            let slopes = basis.ritz_slopes();
            let mut parts = vector::scaled(-1.0, &slopes);
            parts.iter_mut().zip(&basis.ritz.values).for_each(|(part, value)| *part /= value + multiplier);
            parts[0] = 0.0;
            if basis.ritz_value(1) + multiplier <= 0.0 || !LOCAL.all_finite(&parts) {
                return Ok((Outcome::Converged, None));
            }
            let weights = basis.ritz.expand(&parts);
            basis.marks.answer.clone_from(&weights);
            let goal = Goal { weights, multiplier, gradient, deflated: slopes[0], target, phase: "second minimiser" };
            let outcome = self.subspace.iteration.step(task, &goal, gradient)?;
            if outcome != Outcome::Extended {
                return Ok((outcome, Some(LOCAL.norm(&parts))));
            }
        }
    }
}
