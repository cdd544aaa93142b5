//! The preconditioned subspace method, after Davidson (1975).
//!
//! It solves the problem exactly on a small subspace V, and extends V by Pρ, where ρ is the residual and
//! P ≈ (A + σI)⁻¹. V is orthonormal in the ball's own norm, so P changes only the speed. The hard case needs no branch:
//! the proof either succeeds, or hands V the direction that it lacked. V and the proof are in `spectrum::davidson`.
//!
//! A step costs one product, one application of P, and about fifty passes over a vector.

use super::deflated::complete_second;
use super::method::SphereMethod;
use super::secular::{self, Secular};
use super::solver_setup::SolverSetup;
use super::subproblem::{Iterate, Minimiser, Second, SecondSearch, Subproblem};
use crate::Preconditioner;
use crate::certify::{Criterion, Estimate, residual_rounding};
use crate::context::LOCAL;
use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::vector;
use crate::precondition::needs_entries;
use crate::spectrum::davidson::iteration::{Goal, Outcome};
use crate::spectrum::{Attempt, Evidence, Spectrum, Subspace, Task};

/// The residual from a fresh product may be DRIFT times the tolerance. A larger one shows that the stored AV has
/// drifted by rounding, and AV is recomputed.
const DRIFT: f64 = 1.5;

/// Davidson's method for the sphere on one face. It shares its search subspace with the eigensolver.
#[derive(Default)]
pub(super) struct Davidson {
    subspace: Subspace,
    /// Whether to prove a lower bound on λ₁ that is tight enough for the second (local, non-global) minimiser too.
    expects_second: bool,
}

/// The state in which Davidson's iteration for the global minimiser ended.
struct Convergence {
    iterate: Iterate,
    /// The accuracy that the last iterate had to reach.
    criterion: Criterion,
    /// Whether the minimum is proved to be no lower than the subproblem's cutoff.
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
                return task.give_up(subproblem).map(Some);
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
            if is_fresh {
                // Recomputing AV has not helped. The point has converged only if its residual is rounding error.
                let terms = task.op.hessian.norm() * (length + task.op.space().norm(subproblem.center)) + terms;
                found.converged = found.residual <= residual_rounding(terms + subproblem.accuracy.linear_length);
                return Ok(Some(found));
            }
            self.subspace.iteration.basis.refresh(task.op, subproblem.gradient)?;
            is_fresh = true;
        }
    }

    fn second(&mut self, task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>> {
        complete_second(task, search, self.second_off_lowest(task, search)?)
    }

    fn products_to_go(&self) -> f64 {
        self.subspace.iteration.trend.steps_to_go()
    }

    fn expect_second(&mut self, _: Projected) {
        self.expects_second = true;
    }

    fn direction_below(&mut self, task: Task, level: f64, _: bool, direction: &mut [f64]) -> Result<bool> {
        let vector =
            (self.subspace.basis().ritz_value(0) < level).then(|| self.subspace.ritz_vector(task.op)).flatten();
        Ok(vector.inspect(|vector| direction.copy_from_slice(vector)).is_some())
    }

    fn forget_operator(&mut self) -> bool {
        self.subspace.iteration.reset();
        self.forget_evidence();
        true
    }

    fn forget_evidence(&mut self) {
        self.subspace.proof = Default::default();
    }

    fn free_scratch(&mut self) {
        self.subspace.iteration.basis.free_buffers();
    }
}

impl Davidson {
    /// Steps until the global minimiser is found and, if the task wants that, proved. `None` if no step could be taken.
    fn iterate(&mut self, task: Task, subproblem: &Subproblem) -> Result<Option<Convergence>> {
        let wants_proof = task.evidence == Evidence::Proof;
        let op = task.op;
        let gradient = subproblem.gradient;
        let shift = secular::natural_shift(op.space().norm(gradient), subproblem.region);
        self.subspace.iteration.basis.set_gradient(op.space(), gradient);
        let has_basis = if wants_proof {
            self.subspace.prepare(task, gradient, shift)?
        } else {
            self.subspace.iteration.start(task, gradient, shift)?
        };
        if !has_basis {
            return Ok(None);
        }
        self.subspace.iteration.begin_goal();
        loop {
            let (weights, at) = self.solve_projected(subproblem);
            let criterion = subproblem.criterion(at, 0.0);
            let multiplier = at.multiplier;
            let tolerance = criterion.residual;
            let goal = Goal { weights, multiplier, gradient, lowest_slope: 0.0, tolerance, phase: "davidson" };
            let iteration = &mut self.subspace.iteration;
            iteration.basis.marks.answer.clone_from(&goal.weights);
            let outcome = iteration.step(task, &goal, gradient)?;
            let floor = task.floor.max(self.subspace.proof.floor);
            let is_cut_off = subproblem.is_cut_off(op.hessian, at, iteration.residual_length, floor);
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
                    self.subspace.iteration.begin_goal();
                    continue;
                }
                converged = false;
            }
            let basis = self.subspace.basis();
            let x = basis.expand(op.space(), gradient.len(), &basis.marks.answer);
            return Ok(Some(Convergence { iterate: Iterate { x, multiplier, converged }, criterion, is_cut_off }));
        }
    }

    /// Solves the subproblem on the subspace V. Returns the minimiser's coordinates in V, and its multiplier, length
    /// and value.
    fn solve_projected(&self, subproblem: &Subproblem) -> (Vec<f64>, Estimate) {
        let basis = self.subspace.basis();
        let lowest = basis.ritz_value(0);
        let rounding = self.subspace.proof.rounding.max(f64::EPSILON * lowest.abs());
        let mut secular = Secular::default();
        let slopes = basis.ritz_slopes();
        let root =
            secular.global(basis.ritz.diagonal(0), &slopes, [lowest, f64::INFINITY], subproblem.region, rounding);
        (basis.ritz.expand(&secular.y), root.estimate)
    }

    /// The lower bound on λ₁ that must still be proved to show that a converged iterate is global. `None` if the proved
    /// bound `floor` is enough.
    fn missing_floor(&self, subproblem: &Subproblem, at: Estimate, criterion: Criterion, floor: f64) -> Option<f64> {
        let lowest = self.subspace.basis().ritz_value(0);
        let closest = self.subspace.proof.closest();
        let residual = DRIFT * self.subspace.iteration.residual_length.max(criterion.residual);
        let level =
            criterion.provable_floor(residual, lowest, at.shift, closest, subproblem.region.least_floor(at.multiplier));
        let tightest = lowest - (0.5 * criterion.slack()).max(closest);
        (floor < level).then_some(if self.expects_second { level.max(tightest) } else { level })
    }

    /// The part x⊥ of the second (local, non-global) minimiser that is orthogonal to the eigenvector v₁.
    ///
    /// A projected ‖x⊥‖ may be too long or too short, so the system at each trial multiplier is solved in full before
    /// its length is trusted.
    fn second_off_lowest(&mut self, task: Task, search: SecondSearch) -> Result<Second<Iterate>> {
        let SecondSearch { subproblem, lowest, .. } = search;
        let tolerance = 0.5 * search.tolerance;
        let space = task.op.space();
        let along = space.dot(&lowest.vector, subproblem.gradient);
        self.subspace.iteration.basis.set_gradient(space, subproblem.gradient);
        let mut is_stopped = false;
        let depth = secular::second_depth(along, subproblem.region.radius(0.0), 0.5 * tolerance, |depth| {
            let (outcome, length) =
                self.solve_off_lowest(task, subproblem.gradient, -depth - lowest.value, 0.5 * tolerance)?;
            is_stopped = outcome == Outcome::Stopped;
            Ok::<_, crate::Error>(length.filter(|_| !is_stopped))
        })?;
        let Some(depth) = depth else { return Ok(if is_stopped { Second::Unknown } else { Second::Absent }) };
        let basis = self.subspace.basis();
        let mut x = basis.expand(space, subproblem.gradient.len(), &basis.marks.answer);
        space.orthogonalize(&mut x, &[&lowest.vector]);
        Ok(Second::Found(Iterate { x, multiplier: -depth - lowest.value, converged: true }))
    }

    /// Solves (A + μI)x = −g orthogonally to the lowest Ritz vector, and marks x as the basis's answer. Returns how the
    /// iteration ended, and ‖x‖. The norm is `None` if θ₂ + μ ≤ 0 for the second Ritz value θ₂, or x overflows.
    fn solve_off_lowest(
        &mut self,
        task: Task,
        gradient: &[f64],
        multiplier: f64,
        tolerance: f64,
    ) -> Result<(Outcome, Option<f64>)> {
        self.subspace.iteration.begin_goal();
        loop {
            let basis = &mut self.subspace.iteration.basis;
            let slopes = basis.ritz_slopes();
            // Along Ritz vector j > 1, x has the component −(its part of g)/(θⱼ + μ).
            let mut parts = vector::scaled(-1.0, &slopes);
            parts.iter_mut().zip(&basis.ritz.values).for_each(|(part, value)| *part /= value + multiplier);
            parts[0] = 0.0;
            if basis.ritz_value(1) + multiplier <= 0.0 || !LOCAL.all_finite(&parts) {
                return Ok((Outcome::Converged, None));
            }
            let weights = basis.ritz.expand(&parts);
            basis.marks.answer.clone_from(&weights);
            let goal =
                Goal { weights, multiplier, gradient, lowest_slope: slopes[0], tolerance, phase: "second minimiser" };
            let outcome = self.subspace.iteration.step(task, &goal, gradient)?;
            if outcome != Outcome::Extended {
                return Ok((outcome, Some(LOCAL.norm(&parts))));
            }
        }
    }
}
