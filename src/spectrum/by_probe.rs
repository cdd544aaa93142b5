//! The probe (Lanczos from a random start) as a [`Spectrum`]. The Lanczos, GEP and dual methods use it.

use super::task::{Attempt, Task};
use super::{Lowest, Spectrum};
use crate::certify::{CLOSEST_FLOOR, EigenCriterion};
use crate::error::Result;
use crate::hessian::Projected;
use crate::krylov::Probe;

impl Spectrum for Probe {
    fn floor(&mut self, task: Task) -> f64 {
        self.highest_floor(task.op, task.known_floor.value())
    }

    fn raise_floor(&mut self, task: Task, level: f64) -> Attempt<()> {
        let rounding = CLOSEST_FLOOR * task.op.hessian.rounding();
        let is_settled = |probe: &mut Self| {
            let lowest = probe.ritz_value();
            lowest < level - rounding || probe.proves(task.op, level.min(lowest - rounding))
        };
        if self.run(task.op, task.budget.for_iterating(), is_settled)? { Ok(()) } else { task.fall_short() }
    }

    fn lowest(&mut self, task: Task, criterion: &dyn Fn(f64) -> EigenCriterion) -> Attempt<Option<Lowest>> {
        let converged = self.converge(task.op, task.budget.for_iterating(), criterion)?;
        if !converged {
            task.fall_short()?;
        }
        if self.steps() == 0 {
            return Ok(None);
        }
        let value = self.ritz_value();
        let vector = self.ritz_vector(task.op, criterion(value).residual, usize::MAX)?.to_vec();
        Ok(Some(Lowest { value, vector, converged }))
    }

    fn lowest_estimate(&mut self) -> Option<f64> {
        Some(self.ritz_value())
    }

    fn second_ceiling(&mut self, op: Projected) -> f64 {
        self.second_ritz_value(op)
    }

    /// Tries to prove λ₁ ≥ min((θ₂ − μ)/2, −`least`), for the second Ritz value θ₂ and the global multiplier μ. Then
    /// there is no second minimiser: either μ + λ₁ ≥ λ₂ − λ₁, or its multiplier would lie below `least`.
    fn rules_out_second(&mut self, task: Task, multiplier: f64, least: f64) -> Result<bool> {
        let op = task.op;
        let mut is_ruled_out = false;
        self.recurrence(op).store_vectors();
        self.run(op, task.budget.for_iterating(), |probe| {
            let level = (0.5 * (probe.second_ritz_value(op) - multiplier)).min(-least);
            is_ruled_out = task.floor >= level || probe.proves(op, level);
            is_ruled_out || probe.has_ghosts(op)
        })?;
        Ok(is_ruled_out)
    }
}
