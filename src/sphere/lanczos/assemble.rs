//! From the small problem's solution y to x = Qy, of the right length.
//!
//! The Lanczos basis Q is not quite orthogonal, so x is not quite as long as y. Scaling x by 1 + δ adds δg to the
//! residual, and moving it by τv₁ adds τ(μ + λ₁)v₁. Whichever adds less corrects the length. In the hard case the move
//! is part of the answer.

use super::Lanczos;
use super::converge::{Convergence, SIDE_SHARE};
use crate::certify::{EigenCriterion, least_residual};
use crate::error::Result;
use crate::hessian::Projected;
use crate::krylov::{ShiftedSolution, Summed};
use crate::linalg::vector::half_chord;
use crate::spectrum::{Budget, Evidence, Task};
use crate::sphere::secular::distance_to_sphere;
use crate::sphere::subproblem::Subproblem;

/// How the point x was formed from the Lanczos basis Q and the small problem's solution y.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Assembly {
    /// The point is x = `scale`·Qy, so the Lanczos relation holds for it.
    Krylov { scale: f64 },
    /// The point was moved along an eigenvector or solved for anew, so the Lanczos relation does not hold for it.
    Corrected,
    /// The solve was cancelled while the point was formed, so it may be a sum of only the first few Lanczos vectors.
    CutShort,
}

impl Lanczos {
    /// Writes to x the point that the iteration ended at, of the right length, and says how it was formed.
    pub(super) fn assemble(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        at: &Convergence,
        x: &mut [f64],
    ) -> Result<Assembly> {
        let op = task.op;
        // In the hard case a cap on the products must also cover the probe's second pass.
        let for_probe = if at.root.eigenvector_step > 0.0 { self.probe.recurrence.second_pass_products() } else { 0 };
        let budget = task.budget.for_forming().saturating_sub(for_probe);
        let summed = self.recurrence.form_solution(op, at.solution(&self.secular.y), budget, x)?;
        if summed == Summed::Cancelled {
            return self.assemble_within_grace(op, subproblem, x).map(|()| Assembly::CutShort);
        }
        op.null_space.project(x);
        let has_moved = self.move_along_lowest(task, at, x)?;
        let length = op.space().norm(x);
        let radius = subproblem.region.radius(at.root.estimate.multiplier);
        let scale = if length > 0.0 && (at.root.on_boundary || length > radius) { radius / length } else { 1.0 };
        op.space().scale(x, scale);
        Ok(match summed {
            _ if op.monitor().is_cancelled() && has_moved => Assembly::CutShort,
            Summed::Exactly if !has_moved && length > 0.0 => Assembly::Krylov { scale },
            _ => Assembly::Corrected,
        })
    }

    /// Moves x onto the sphere along the probe's lowest Ritz vector, in the hard case or where scaling x would spoil
    /// the residual. Returns whether x was moved.
    fn move_along_lowest(&mut self, task: Task, at: &Convergence, x: &mut [f64]) -> Result<bool> {
        let op = task.op;
        let space = op.space();
        let is_hard = at.root.eigenvector_step > 0.0;
        let may_run_probe = at.is_solved
            && task.evidence == Evidence::Proof
            && matches!(task.budget, Budget::Unlimited | Budget::Review(_));
        if !at.root.on_boundary || !(is_hard || may_run_probe) {
            return Ok(false);
        }
        let radius = at.root.estimate.length;
        let length = space.norm(x);
        let allowed = SIDE_SHARE * at.criterion.residual;
        // Scaling x onto the sphere would add |‖x‖/r − 1|·‖g‖ to the residual.
        let by_scaling = (length / radius - 1.0).abs() * self.recurrence.given_length();
        let vector_residual = allowed / half_chord(length.max(radius), length.min(radius));
        if !is_hard {
            if by_scaling <= allowed.max(least_residual(op.hessian.rounding(), radius)) {
                return Ok(false);
            }
            let criterion = |_| EigenCriterion { residual: vector_residual, slack: f64::MAX };
            if !self.probe.converge(op, usize::MAX, criterion)? {
                return Ok(false);
            }
        }
        let curvature = (self.probe.ritz_value() + at.root.estimate.multiplier).abs();
        let direction = self.probe.ritz_vector(op, vector_residual, task.budget.for_forming())?;
        let distance = distance_to_sphere(space, x, direction, radius);
        let distance = distance.filter(|distance| is_hard || distance.abs() * curvature < by_scaling);
        Ok(distance.inspect(|&distance| space.axpy(x, distance, direction)).is_some())
    }

    /// After a cancellation, writes to x the minimiser on as many Lanczos vectors as there is still time to sum.
    fn assemble_within_grace(&mut self, op: Projected, subproblem: &Subproblem, x: &mut [f64]) -> Result<()> {
        let t = self.recurrence.part_within_grace(op);
        let lowest = [t.eigenvalue(0), f64::INFINITY];
        let size = self.recurrence.given_length();
        let root = self.secular.global(t, &[size], lowest, subproblem.region, op.hessian.rounding());
        let solution = ShiftedSolution { y: &self.secular.y, multiplier: root.estimate.multiplier, target: 0.0 };
        self.recurrence.form_solution(op, solution, usize::MAX, x)?;
        op.null_space.project(x);
        Ok(())
    }
}
