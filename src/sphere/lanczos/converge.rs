//! The Lanczos iteration: solve the small problem on the tridiagonal Tₖ, see whether the point or its proof is still
//! lacking, and step the recurrence that supplies it.

use super::Lanczos;
use crate::certify::{CLOSEST_FLOOR, Criterion, Estimate};
use crate::error::Result;
use crate::krylov::ShiftedSolution;
use crate::spectrum::{Budget, Evidence, Task};
use crate::sphere::secular::Root;
use crate::sphere::subproblem::Subproblem;

/// The probe's Lanczos vectors are stored once μ + θ₁ < NEARLY_HARD·‖A‖ for the lowest Ritz value θ₁, since x may then
/// need the eigenvector v₁.
const NEARLY_HARD: f64 = 2e-3;
/// The probe waits for this many steps of the gradient recurrence, if a known lower bound on λ₁ may make it needless.
const HEAD_START: usize = 12;
/// The multiplier μ is expected to rise by at most this many times its last rise, and at most to double.
const RISES_TO_COME: f64 = 4.0;
/// The error of the eigenvector may add SIDE_SHARE times the residual tolerance to the residual. So may the correction
/// of the length of x.
pub(super) const SIDE_SHARE: f64 = 0.5;

/// The state of the Lanczos iteration: the small problem's solution, and which stopping tests it passes.
#[derive(Clone, Copy)]
pub(super) struct Convergence {
    /// The multiplier, value and residual of the small problem's global minimiser.
    pub root: Root,
    /// The accuracy that this iterate must reach.
    pub criterion: Criterion,
    /// Whether the residual meets the criterion, and so does the eigenvector that the hard case needs.
    pub is_solved: bool,
    /// Whether the proved lower bound on λ₁ is high enough to show that the point is global.
    is_proved: bool,
    /// Whether the minimum is proved to be no lower than the subproblem's cutoff.
    pub is_cut_off: bool,
    /// Whether the lowest eigenvector is accurate enough, in the hard case where x needs it. True in any other case.
    has_vector: bool,
}

impl Convergence {
    /// Whether the point has converged and, if the task wants a proof, is proved global.
    pub fn is_finished(&self, task: Task) -> bool {
        self.is_solved && (self.is_proved || task.evidence == Evidence::None)
    }

    /// The small problem's solution y, together with its multiplier and the residual tolerance.
    pub fn solution<'y>(&self, y: &'y [f64]) -> ShiftedSolution<'y> {
        ShiftedSolution { y, multiplier: self.root.estimate.multiplier, target: self.criterion.residual }
    }
}

impl Lanczos {
    /// Steps until the global minimiser is found and proved, or the budget runs out. `None` if no step could be taken.
    pub(super) fn converge(&mut self, task: Task, subproblem: &Subproblem) -> Result<Option<Convergence>> {
        let convergence = self.step_in_tandem(task, subproblem);
        self.tandem.separate(task.op, &mut [&mut self.recurrence, &mut self.probe.recurrence]);
        convergence
    }

    /// The main Lanczos loop: solves the small problem, and advances whichever of the two recurrences is still needed.
    /// Returns the last state, or `None` if no step could be taken.
    fn step_in_tandem(&mut self, task: Task, subproblem: &Subproblem) -> Result<Option<Convergence>> {
        let op = task.op;
        let mut earlier_multiplier = 0.0;
        loop {
            let convergence = self.solve_small_problem(task, subproblem);
            if let Some(at) = convergence {
                task.known_floor.check_assumption(op.hessian, at.root.estimate.shift - at.root.estimate.multiplier)?;
                if at.is_cut_off {
                    return Ok(convergence);
                }
            }
            let wants_gradient = convergence.is_none_or(|at| at.root.residual > at.criterion.residual);
            let wants_probe = self.wants_probe(task, convergence, wants_gradient, earlier_multiplier);
            earlier_multiplier = convergence.map_or(0.0, |at| at.root.estimate.multiplier);
            let mut steps = 0;
            if wants_gradient {
                convergence.inspect(|at| self.recurrence.update_tail(op, at.solution(&self.secular.y)));
                steps = self.recurrence.steps_between_checks(op);
            }
            if wants_probe {
                let recurrence = self.probe.recurrence(op);
                steps = steps.max(recurrence.steps_between_checks(op));
                let is_nearly_hard =
                    convergence.is_some_and(|at| at.root.estimate.shift < NEARLY_HARD * op.hessian.norm());
                if is_nearly_hard || task.budget.is_cap() {
                    recurrence.store_vectors();
                }
            }
            let wanted = [wants_gradient, wants_probe];
            let steps = steps.min(self.affordable_steps(task, wanted));
            let has_stepped =
                self.tandem.advance(op, [&mut self.recurrence, &mut self.probe.recurrence], wanted, steps)?;
            if !has_stepped {
                return Ok(convergence);
            }
        }
    }

    /// Whether the probe (Lanczos from a random start) should take the next steps, for the proof or for the
    /// eigenvector. `earlier_multiplier` is μ at the check before, or 0.
    fn wants_probe(
        &self,
        task: Task,
        convergence: Option<Convergence>,
        wants_gradient: bool,
        earlier_multiplier: f64,
    ) -> bool {
        if task.evidence == Evidence::None {
            return false;
        }
        let Some(at) = convergence else {
            return task.floor == f64::NEG_INFINITY || !self.recurrence.can_advance(task.op);
        };
        // μ rises with the steps, so a known lower bound on λ₁ may yet come to lie above −μ, and be enough for the
        // proof.
        let multiplier = at.root.estimate.multiplier;
        let reachable = (2.0 * multiplier).min(multiplier + RISES_TO_COME * (multiplier - earlier_multiplier));
        let floor_may_suffice = wants_gradient && self.recurrence.steps() < HEAD_START && task.floor > -reachable;
        !at.has_vector || !(at.is_proved || floor_may_suffice)
    }

    /// The number of steps that the budget allows. `wanted` says whether the gradient recurrence and the probe take
    /// them.
    fn affordable_steps(&self, task: Task, wanted: [bool; 2]) -> usize {
        let lanes = wanted.iter().filter(|&&is_wanted| is_wanted).count().max(1);
        let left = task.budget.for_iterating().saturating_sub(task.op.context().products());
        match task.budget {
            // A single product gives the Cauchy point. It is taken along that point, so it gives the point's value too.
            Budget::Cap(1) => usize::from(self.recurrence.steps() == 0 && self.recurrence.can_advance(task.op)),
            Budget::Cap(_) => {
                let steps = left.saturating_sub(self.second_pass_products(task)) / lanes;
                // A step whose vector cannot be stored is paid for again in the second pass.
                let is_stored = self.recurrence.is_stored() && (!wanted[1] || self.probe.recurrence.is_stored());
                (steps / 2).max(usize::from(steps > 0 && is_stored))
            }
            _ => left / lanes,
        }
    }

    /// Solves the subproblem on the tridiagonal Tₖ into `secular.y`, and applies the stopping tests. `None` before the
    /// first step.
    fn solve_small_problem(&mut self, task: Task, subproblem: &Subproblem) -> Option<Convergence> {
        let op = task.op;
        let t = self.recurrence.tridiagonal();
        let rounding = op.hessian.rounding();
        let by_probe = if task.evidence == Evidence::Proof { self.probe.ritz_value() } else { f64::INFINITY };
        let lowest = [t.eigenvalue(0), by_probe];
        if t.len() == 0 && (self.recurrence.can_advance(op) || by_probe == f64::INFINITY) {
            return None;
        }
        let root = self.secular.global(t, &[self.recurrence.given_length()], lowest, subproblem.region, rounding);
        let Estimate { multiplier, shift, .. } = root.estimate;
        let criterion = subproblem.criterion(root.estimate, rounding);
        op.monitor().show_iteration("lanczos", root.residual, criterion.residual);
        self.trend.note(t.len(), root.residual / criterion.residual);

        // In the hard case x moves by `eigenvector_step` along the probe's Ritz vector. That adds the step times the
        // vector's residual to the residual of x.
        let is_hard = root.eigenvector_step > 0.0;
        let for_vector = if is_hard { SIDE_SHARE * criterion.residual } else { 0.0 };
        let has_vector = !is_hard || self.probe.is_within(op, for_vector / root.eigenvector_step);
        if is_hard {
            self.probe_trend.note(self.probe.steps(), self.probe.residual() * root.eigenvector_step / for_vector);
        }
        let final_residual = root.residual.min(criterion.residual) + for_vector;
        let least = subproblem.region.least_floor(multiplier);
        let level =
            criterion.provable_floor(final_residual, lowest[0].min(lowest[1]), shift, CLOSEST_FLOOR * rounding, least);
        Some(Convergence {
            root,
            criterion,
            is_solved: root.residual <= criterion.residual && has_vector,
            is_proved: task.floor >= level || self.probe.proves(op, level),
            is_cut_off: !is_hard && subproblem.is_cut_off(op.hessian, root.estimate, root.residual, task.floor),
            has_vector,
        })
    }
}
