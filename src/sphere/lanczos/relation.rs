//! The value and residual of a Lanczos point. For x = s·Qy, the Lanczos relation gives the gradient with no product:
//!
//! ```text
//! Ax + g = (1 − s)g − μx + s·yₖβₖqₖ₊₁.
//! ```
//!
//! That needs no orthogonality, but it takes exact products for granted. So x is evaluated with a fresh product, unless
//! an earlier one has confirmed the relation for the same vectors and a smaller μ. Each |yⱼ| falls as μ rises, so no
//! vector then weighs more than it did in that test. A smaller radius thus costs no product.

use super::Lanczos;
use super::assemble::Assembly;
use super::converge::Convergence;
use crate::certify::{Point, least_residual};
use crate::error::Result;
use crate::krylov::Tandem;
use crate::linalg::lanes::Lane;
use crate::spectrum::{Budget, Measure, Task};
use crate::sphere::subproblem::{Iterate, Minimiser, Subproblem};

/// The record of a check of the Lanczos relation: a point's gradient by the relation, against that by a fresh product.
#[derive(Clone, Copy)]
pub(super) struct Confirmation {
    /// The multiplier μ of the point at which the Lanczos relation was checked.
    multiplier: f64,
    /// The number of Lanczos steps when the relation was checked.
    steps: usize,
    /// The distance between the gradient from the Lanczos relation and the gradient from a fresh product.
    drift: f64,
    /// The norm of the point at which the Lanczos relation was checked.
    length: f64,
}

impl Confirmation {
    /// How far off a Ritz value may be, with products as inexact as this check showed them to be.
    pub fn curvature_error(self) -> f64 {
        if self.length > 0.0 { least_residual(self.drift / self.length, 1.0) } else { 0.0 }
    }
}

impl Lanczos {
    /// Forms the point that the Lanczos iteration ended at, and finds its value and residual.
    pub(super) fn minimiser(&mut self, task: Task, subproblem: &Subproblem, at: &Convergence) -> Result<Minimiser> {
        let context = task.op.context();
        // A trust-region model that is kept between steps reuses its buffers. A global search, which always evaluates
        // its points, has better uses for the memory.
        let keeps_buffers = task.measure != Measure::Always;
        if !keeps_buffers {
            self.recurrence.free_scratch();
            self.tandem = Tandem::default();
        }
        let mut x = context.zeros(subproblem.gradient.len());
        let assembly = self.assemble(task, subproblem, at, &mut x)?;
        if !keeps_buffers {
            self.recurrence.free_scratch();
        }
        let converged = at.is_finished(task) && assembly != Assembly::CutShort;
        let iterate = Iterate { x, multiplier: at.root.estimate.multiplier, converged };
        // Next to a pole of the secular equation, y has a residual of its own in the small problem, which the Lanczos
        // relation leaves out.
        let solves_small_problem = at.root.residual == self.recurrence.tridiagonal().outside_residual(&self.secular.y);
        match assembly {
            Assembly::Krylov { scale } if keeps_buffers && (solves_small_problem || task.budget == Budget::Cap(1)) => {
                self.by_relation(task, subproblem, iterate, scale)
            }
            _ => task.measure(subproblem, iterate),
        }
    }

    /// The minimiser x = `scale`·Qy around the origin, with its value and residual from the Lanczos relation. A fresh
    /// product is made only if the relation cannot be relied on, and is then recorded as a check of it.
    fn by_relation(&mut self, task: Task, subproblem: &Subproblem, iterate: Iterate, scale: f64) -> Result<Minimiser> {
        let (context, space) = (task.op.context(), task.op.space());
        let Iterate { x, multiplier, converged } = iterate;
        // The residual is ρ = (1 − s)g + s·yₖβₖqₖ₊₁, and the gradient is ρ − μx.
        let outside = scale * self.secular.y.last().unwrap_or(&0.0);
        let terms = [(1.0 - scale, Lane::alone(subproblem.gradient)), (outside, self.recurrence.residual_vector())];
        let mut gradient = context.zeros(x.len());
        space.add_lanes(&mut gradient, &terms);
        let residual = space.norm(&gradient);
        space.axpy(&mut gradient, -multiplier, &x);
        let objective = subproblem.objective(task.op.hessian);
        let point = objective.with_gradient(x, gradient);

        let length = space.norm(&point.x);
        let steps = self.recurrence.steps();
        let is_accurate = objective.is_rounding_negligible(point.value, length, multiplier.abs() * length);
        let drift = match (task.measure, self.confirmation) {
            (Measure::IfInaccurate, _) => Some(0.0),
            (_, Some(test)) if test.steps == steps && test.multiplier <= multiplier => {
                Some(test.drift).filter(|&drift| objective.is_drift_negligible(drift, point.value, length))
            }
            _ => None,
        };
        // Under a cap of one product, that product was along x itself, so the relation needs no check.
        let is_own_product = task.budget == Budget::Cap(context.products());
        if let Some(drift) = drift.filter(|_| is_accurate).or(is_own_product.then_some(0.0)) {
            let value_error = objective.normwise_gap(length) + drift * length;
            return Ok(Minimiser { value_error, ..Minimiser::new(point, multiplier, residual + drift, converged) });
        }

        let Point { x, gradient: mut difference, .. } = point;
        let found = task.measure_in_place(subproblem, x, multiplier, converged)?;
        space.axpy(&mut difference, -1.0, &found.point.gradient);
        task.op.null_space.project(&mut difference);
        self.confirmation = Some(Confirmation { multiplier, steps, drift: space.norm(&difference), length });
        context.recycle(difference);
        Ok(found)
    }
}
