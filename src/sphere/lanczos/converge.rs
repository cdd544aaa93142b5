//! The Lanczos iteration: solve the small problem on Tₖ, see what is still missing, and step the recurrence that supplies it.

use super::Lanczos;
use crate::certify::accuracy::{Criterion, Estimate};
use crate::certify::rounding::CLOSEST_FLOOR;
use crate::error::Result;
use crate::krylov::tail::Shifted;
use crate::spectrum::effort::{Budget, Evidence};
use crate::spectrum::task::Task;
use crate::sphere::secular::Root;
use crate::sphere::subproblem::Subproblem;

/// The probe's vectors are stored once its Ritz value is within this share of ‖A‖ of −μ, since x may then need v₁.
const NEARLY_HARD: f64 = 2e-3;
/// The probe waits for this many steps of the gradient recurrence, if a known floor may make it needless.
const HEAD_START: usize = 12;
/// The share of the wanted residual that is left for the eigenvector's error, and again for correcting the length of x.
pub(super) const SIDE_SHARE: f64 = 0.5;

/// Where the iteration stands.
#[derive(Clone, Copy)]
pub(super) struct Convergence {
    pub root: Root,
    pub criterion: Criterion,
    /// Whether the residual is within the aim.
    pub is_solved: bool,
    /// Whether the floor under λ₁ is high enough for a proof.
    is_proved: bool,
    /// Whether the value is proved not to get below the cutoff.
    pub is_cut_off: bool,
    /// Whether the eigenvector that x needs, if any, is accurate enough.
    has_vector: bool,
}

impl Convergence {
    /// Whether the task has all that it asked for.
    pub fn is_finished(&self, task: Task) -> bool {
        self.is_solved && (self.is_proved || task.evidence == Evidence::None)
    }

    /// The small problem's solution y, with its multiplier and the residual that is wanted.
    pub fn solution<'y>(&self, y: &'y [f64]) -> Shifted<'y> {
        Shifted { y, multiplier: self.root.estimate.multiplier, target: self.criterion.residual }
    }
}

impl Lanczos {
    /// Steps until the global minimiser is known and proved, or the budget runs out. `None` if no step could be taken.
    pub(super) fn converge(&mut self, task: Task, subproblem: &Subproblem) -> Result<Option<Convergence>> {
        let convergence = self.step_in_tandem(task, subproblem);
        self.tandem.part(task.op, &mut [&mut self.recurrence, &mut self.probe.recurrence]);
        convergence
    }

    fn step_in_tandem(&mut self, task: Task, subproblem: &Subproblem) -> Result<Option<Convergence>> {
        let op = task.op;
        loop {
            let convergence = self.solve_small_problem(task, subproblem);
            if let Some(at) = convergence {
                task.known_floor.check_assumption(op.hessian, at.root.estimate.shift - at.root.estimate.multiplier)?;
                if at.is_cut_off {
                    return Ok(convergence);
                }
            }
            let wants_gradient = convergence.is_none_or(|at| at.root.residual > at.criterion.residual);
            let wants_probe = self.wants_probe(task, convergence, wants_gradient);
            let mut steps = 0;
            if wants_gradient {
                convergence.inspect(|at| self.recurrence.update_tail(op, at.solution(&self.secular.y)));
                steps = self.recurrence.interval(op);
            }
            if wants_probe {
                let recurrence = self.probe.recurrence(op);
                steps = steps.max(recurrence.interval(op));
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

    /// Whether the probe should take the next steps.
    fn wants_probe(&self, task: Task, convergence: Option<Convergence>, wants_gradient: bool) -> bool {
        if task.evidence == Evidence::None {
            return false;
        }
        let Some(at) = convergence else {
            return task.floor == f64::NEG_INFINITY || !self.recurrence.can_advance(task.op);
        };
        // μ rises with the first steps, and may yet bring the known floor within reach.
        let floor_may_do =
            wants_gradient && self.recurrence.steps() < HEAD_START && task.floor > -2.0 * at.root.estimate.multiplier;
        !at.has_vector || !(at.is_proved || floor_may_do)
    }

    /// The steps that the budget allows the `wanted` recurrences: the gradient's, and the probe.
    fn affordable_steps(&self, task: Task, wanted: [bool; 2]) -> usize {
        let lanes = wanted.iter().filter(|&&is_wanted| is_wanted).count().max(1);
        let left = task.budget.for_iterating().saturating_sub(task.op.context().products());
        match task.budget {
            // The only product gives the Cauchy point, and lies along it. So it measures that point too.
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

    /// Solves the problem on Tₖ into `secular.y`, and judges its answer. `None` before the first step.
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

        // In the hard case x moves a distance `missing` along the Ritz vector, which adds that times the vector's residual.
        let is_hard = root.missing > 0.0;
        let for_vector = if is_hard { SIDE_SHARE * criterion.residual } else { 0.0 };
        let has_vector = !is_hard || self.probe.is_within(op, for_vector / root.missing);
        if is_hard {
            self.probe_trend.note(self.probe.steps(), self.probe.residual() * root.missing / for_vector);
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
