//! The second (local, non-global) minimiser by Lanczos. Its part along v₁ follows from the radius, and the rest from
//! the gradient recurrence on the subspace orthogonal to v₁.

use super::Lanczos;
use crate::error::Result;
use crate::hessian::Projected;
use crate::krylov::{ShiftedSolution, Summed, Trend};
use crate::spectrum::Task;
use crate::sphere::subproblem::{Iterate, Second, SecondSearch};

impl Lanczos {
    /// The part x⊥ of the second (local, non-global) minimiser that is orthogonal to the eigenvector v₁, to half the
    /// search's tolerance.
    ///
    /// The small problem's ‖x⊥‖ is a Gauss quadrature that falls short of the true one. So if the small problem has no
    /// root, there is no second minimiser.
    pub(super) fn second_off_lowest(&mut self, task: Task, search: SecondSearch) -> Result<Second<Iterate>> {
        let SecondSearch { subproblem, lowest, .. } = search;
        let target = 0.5 * search.tolerance;
        let radius = subproblem.region.radius(0.0);
        let null_space = task.op.null_space.deflated(&lowest.vector);
        let op = Projected { null_space: &*null_space, ..task.op };
        let along = op.space().dot(&lowest.vector, subproblem.gradient);
        self.is_reusable = false;
        self.trend = Trend::default();
        self.recurrence.start(op, |start| {
            subproblem.gradient.clone_into(start);
            null_space.project(start);
        });
        self.recurrence.store_vectors();
        loop {
            let t = self.recurrence.tridiagonal();
            let size = self.recurrence.given_length();
            let Some(depth) = self.secular.second(t, &[size], lowest.value, along, radius) else {
                return Ok(Second::Absent);
            };
            let is_unstarted = t.len() == 0 && self.recurrence.can_advance(op);
            let residual = if is_unstarted { size } else { t.outside_residual(&self.secular.y) };
            op.monitor().show_iteration("second minimiser", residual, target);
            let solution = ShiftedSolution { y: &self.secular.y, multiplier: -depth - lowest.value, target };
            if residual <= target {
                let mut x = vec![0.0; op.hessian.dim()];
                if self.recurrence.form_solution(op, solution, usize::MAX, &mut x)? == Summed::Cancelled {
                    return Ok(Second::Unknown);
                }
                null_space.project(&mut x);
                return Ok(Second::Found(Iterate { x, multiplier: solution.multiplier, converged: true }));
            }
            self.recurrence.update_tail(op, solution);
            let steps = self.recurrence.steps_between_checks(op);
            if op.context().products() >= task.budget.for_iterating() || !self.recurrence.advance(op, steps)? {
                return Ok(Second::Unknown);
            }
        }
    }
}
