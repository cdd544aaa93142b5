//! The second minimiser by Lanczos. Its part along v₁ follows from the radius, and the rest from the gradient recurrence on
//! the subspace orthogonal to v₁.

use super::Lanczos;
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::krylov::lanczos::Summed;
use crate::krylov::tail::Shifted;
use crate::krylov::trend::Trend;
use crate::linalg::vector;
use crate::spectrum::Lowest;
use crate::sphere::subproblem::{Iterate, Second, Subproblem};

impl Lanczos {
    /// The second minimiser, less its part along v₁, to a residual of `target`.
    ///
    /// The model's ‖x⊥‖ is a Gauss quadrature that falls short of the true one, so a model with no root settles it.
    pub(super) fn second_off_lowest(
        &mut self,
        op: Projected,
        subproblem: &Subproblem,
        lowest: &Lowest,
        target: f64,
        budget: usize,
    ) -> Result<Second<Iterate>> {
        let space = op.space();
        let null_space = op.null_space.deflated(&lowest.vector);
        let op = Projected { null_space: &*null_space, ..op };
        let along = space.dot(&lowest.vector, subproblem.gradient);
        self.is_reusable = false;
        self.trend = Trend::default();
        self.recurrence.start(op, |start| {
            vector::assign(start, subproblem.gradient);
            null_space.project(start);
        });
        self.recurrence.store_vectors();
        loop {
            let t = self.recurrence.tridiagonal();
            let size = self.recurrence.given_length();
            let Some(depth) = self.secular.second(t, &[size], lowest.value, along, subproblem.region.radius(0.0))
            else {
                return Ok(Second::Absent);
            };
            let residual = if t.len() == 0 && self.recurrence.can_advance(op) {
                size
            } else {
                t.outside_residual(&self.secular.y)
            };
            op.monitor().show_iteration("second minimiser", residual, target);
            let solution = Shifted { y: &self.secular.y, multiplier: -depth - lowest.value, target };
            if residual <= target {
                let mut x = vec![0.0; op.hessian.dim()];
                if self.recurrence.form_solution(op, solution, usize::MAX, &mut x)? == Summed::Cancelled {
                    return Ok(Second::Unknown);
                }
                null_space.project(&mut x);
                return Ok(Second::Found(Iterate { x, multiplier: solution.multiplier, converged: true }));
            }
            self.recurrence.update_tail(op, solution);
            let steps = self.recurrence.interval(op);
            if op.context().products() >= budget || !self.recurrence.advance(op, steps)? {
                return Ok(Second::Unknown);
            }
        }
    }
}
