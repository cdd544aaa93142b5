//! One step of Davidson's iteration: form the residual ρ of the projected problem's solution, and extend the basis V by
//! Pρ, where P ≈ (A + σI)⁻¹ is the preconditioner.

use super::VECTORS;
use super::basis::{Basis, Combination};
use crate::certify::{least_residual, residual_rounding};
use crate::context::{Buffer, LOCAL, vector_bytes};
use crate::error::Result;
use crate::hessian::Projected;
use crate::krylov::Trend;
use crate::linalg::vector;
use crate::precondition::ShiftTarget;
use crate::precondition::restricted::OnFace;
use crate::spectrum::task::Task;

/// The preconditioner's shift σ stays MARGIN·(θ₂ − θ₁) away from −θ₁, where θ₁ ≤ θ₂ are the lowest Ritz values.
const MARGIN: f64 = 0.25;
/// The iteration has stalled after PATIENCE + 4k steps, where k is the last step that halved the residual. While the
/// residual does not halve, AV is recomputed every PATIENCE steps, the first time after half as many.
const PATIENCE: usize = 500;
/// Where the residual may be rounding error, AV is recomputed after PATIENCE_AT_ROUNDING + 1.25k steps, where k is the
/// last step that halved the residual.
const PATIENCE_AT_ROUNDING: usize = 4;
/// A residual within NOISE_LEVEL times the error of an inexact product counts as converged, since AV is a sum of
/// several products.
const NOISE_LEVEL: f64 = 4.0;
/// All Davidson steps on one face are limited to GOALS_PER_FACE times the step limit for a single goal.
const GOALS_PER_FACE: usize = 5;

/// What a Davidson step works on: the projected problem's solution x = Vy, which should solve (A + μI)x = −g + γv₁.
/// Here v₁ is the lowest Ritz vector. For an eigenpair, g = 0 and μ = −θ₁.
pub(crate) struct Goal<'g> {
    /// The coordinates y of the iterate x = Vy in the basis V.
    pub weights: Vec<f64>,
    /// The multiplier μ in the matrix A + μI.
    pub multiplier: f64,
    /// The gradient g, whose negative is the right-hand side. An empty slice stands for zero.
    pub gradient: &'g [f64],
    /// The component γ = v₁ᵀg that is removed from g when solving orthogonally to the lowest Ritz vector v₁. Else 0.
    pub lowest_slope: f64,
    /// The residual norm at which the iterate counts as converged.
    pub tolerance: f64,
    /// The label of this iteration in the progress display.
    pub phase: &'static str,
}

/// How one Davidson step ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    /// The basis gained a vector or was recomputed, so the projected problem is to be solved again.
    Extended,
    /// The residual is within the tolerance, or is rounding error.
    Converged,
    /// The iteration ran out of time, products or steps, or has stalled.
    Stopped,
}

/// The state of Davidson's iteration on one face: its basis, its workspace and the history of its residuals.
#[derive(Default)]
pub(crate) struct Iteration {
    pub basis: Basis,
    /// The restriction of the preconditioner to this face.
    pub(super) preconditioner: OnFace,
    /// The sizes of A's rows, none of them zero, which rounding errors are relative to. Empty until they are needed.
    pub(super) sizes: Vec<f64>,
    /// Whether the sizes of A's rows have been found for the present operator.
    has_sizes: bool,
    /// Whether the system was found to have the memory for the method's vectors.
    is_memory_checked: bool,
    /// The residual vector ρ of the last step.
    residual: Buffer,
    /// The residual norm ‖ρ‖ in the last step.
    pub residual_length: f64,
    /// The rate at which the residual falls, which predicts the steps still to come.
    pub trend: Trend,
    /// The number of steps on this face, over all goals.
    all_steps: usize,
    /// The number of steps towards the present goal.
    steps: usize,
    /// The residual norm and the step number when the residual last fell to half of the previous such record.
    halved: Option<(f64, usize)>,
    /// The residual norm at which AV was last recomputed for the present goal, on suspicion of rounding errors.
    refreshed_at: Option<f64>,
}

impl Iteration {
    /// Clears the history of convergence, because the next steps are towards another goal. The basis stays.
    pub fn begin_goal(&mut self) {
        self.trend = Trend::default();
        self.steps = 0;
        self.halved = None;
        self.refreshed_at = None;
    }

    /// Forgets all that depends on the operator A, and keeps the buffers.
    pub fn reset(&mut self) {
        self.basis.clear();
        self.preconditioner = OnFace::default();
        self.sizes.clear();
        self.has_sizes = false;
        self.all_steps = 0;
    }

    /// Finds the sizes of A's rows, which rounding errors are relative to, unless they are known.
    pub(super) fn find_sizes(&mut self, task: Task) -> Result<()> {
        if !self.has_sizes {
            self.sizes = task.positive_row_sizes()?;
            self.has_sizes = true;
        }
        Ok(())
    }

    /// Gives an empty basis its first vector: the preconditioned `gradient`, or a preconditioned random vector if that
    /// is zero. `shift` is a guess at μ + λ₁. Returns whether the basis has a vector now.
    pub fn start(&mut self, task: Task, gradient: &[f64], shift: f64) -> Result<bool> {
        let op = task.op;
        if !self.is_memory_checked {
            op.space().check_available("method davidson", vector_bytes(VECTORS, op.hessian.dim()))?;
            self.is_memory_checked = true;
        }
        self.residual.fit(op.hessian.dim());
        if self.basis.len() == 0 && !self.must_stop(task) {
            if op.space().any(gradient, |entry| entry != 0.0) {
                self.residual.copy_from_slice(gradient);
            } else {
                op.context().random.draw(op.space(), &mut self.residual);
            }
            op.null_space.project(&mut self.residual);
            let shift = ShiftTarget { multiplier: f64::NEG_INFINITY, lowest: f64::INFINITY, margin: shift };
            self.extend(task, gradient, shift)?;
        }
        Ok(self.basis.len() > 0)
    }

    /// Takes one Davidson step: forms the residual of `goal`, and unless that has converged extends the basis by the
    /// preconditioned residual. `gradient` is the g for which the basis keeps Vᵀg, or empty.
    pub fn step(&mut self, task: Task, goal: &Goal, gradient: &[f64]) -> Result<Outcome> {
        let op = task.op;
        // ρ = AVy + V(μy − γ·(coordinates of v₁)) + g.
        let mut of_vectors = vector::scaled(goal.multiplier, &goal.weights);
        LOCAL.axpy(&mut of_vectors, -goal.lowest_slope, &self.basis.ritz.vectors[0]);
        let parts = Combination { of_images: &goal.weights, of_vectors: &of_vectors, gradient: goal.gradient };
        let residual = self.basis.combine(op.space(), &parts, &mut self.residual);
        self.residual_length = residual;
        op.monitor().show_iteration(goal.phase, residual, goal.tolerance);
        let norm = op.hessian.norm() + goal.multiplier.abs();
        // The terms of ρ have the size (‖A‖ + |μ|)‖x‖. That covers g too, since g = ρ − (A + μI)x.
        let terms = norm * LOCAL.norm(&goal.weights);
        let tolerance = goal.tolerance.max(NOISE_LEVEL * op.hessian.noise() * terms);
        let is_normwise_rounding = residual <= least_residual(f64::EPSILON, terms);
        if residual <= tolerance || (is_normwise_rounding && self.is_entrywise_rounding(op, goal)) {
            return Ok(Outcome::Converged);
        }
        self.record_progress(op, goal);
        if self.must_stop(task) || self.has_stalled(op) {
            return Ok(Outcome::Stopped);
        }
        let halved = self.halved.map_or(0, |(_, step)| step);
        if residual <= residual_rounding(terms) && self.steps > PATIENCE_AT_ROUNDING + halved + halved / 4 {
            // Rounding is the limit if recomputing AV has not cut the residual to a quarter either.
            let before = self.refreshed_at.replace(residual);
            if before.is_some_and(|before| residual > 0.25 * before) {
                return Ok(Outcome::Converged);
            }
            self.halved = Some((f64::INFINITY, self.steps));
            return self.refresh(task, gradient);
        }
        if (self.steps - halved) % PATIENCE == PATIENCE / 2 {
            return self.refresh(task, gradient);
        }
        let iterates = &mut self.basis.marks.iterates;
        iterates.swap(0, 1);
        iterates[1].clone_from(&goal.weights);
        let shift = self.shift_target(goal.multiplier);
        Ok(if self.extend(task, gradient, shift)? { Outcome::Extended } else { Outcome::Converged })
    }

    /// Recomputes AV, if the budget allows. The stored AV carries the rounding errors of every restart, and of vectors
    /// that had larger terms than the iterate has.
    fn refresh(&mut self, task: Task, gradient: &[f64]) -> Result<Outcome> {
        if task.op.context().products() + self.basis.len() > task.budget.for_iterating() {
            return Ok(Outcome::Stopped);
        }
        self.basis.refresh(task.op, gradient).map(|()| Outcome::Extended)
    }

    /// The target for the shift σ of the preconditioner P ≈ (A + σI)⁻¹: the multiplier, but at least a margin above
    /// minus the lowest Ritz value.
    pub(super) fn shift_target(&self, multiplier: f64) -> ShiftTarget {
        let lowest = self.basis.ritz_value(0);
        let spacing = if self.basis.len() > 1 { self.basis.ritz_value(1) - lowest } else { lowest.abs() };
        ShiftTarget { multiplier, lowest, margin: MARGIN * spacing }
    }

    /// Extends the basis by the preconditioned residual Pρ or, if that lies in its span, by ρ. Returns whether it grew.
    fn extend(&mut self, task: Task, gradient: &[f64], shift: ShiftTarget) -> Result<bool> {
        let op = task.op;
        let built = &mut *task.preconditioning.borrow_mut();
        built.update_shift(task.preconditioner, shift)?;
        let mut direction = self.basis.take_buffer(self.residual.len());
        self.preconditioner.apply(task.preconditioner, op.null_space, built, &self.residual, &mut direction)?;
        if self.basis.extend(op, direction, gradient)? {
            return Ok(true);
        }
        let mut direction = self.basis.take_buffer(self.residual.len());
        direction.copy_from_slice(&self.residual);
        self.basis.extend(op, direction, gradient)
    }

    /// Counts a step, and records its residual for the prediction of convergence and the test for a stall.
    fn record_progress(&mut self, op: Projected, goal: &Goal) {
        self.steps += 1;
        self.all_steps += 1;
        let attainable = op.hessian.rounding() * LOCAL.norm(&goal.weights);
        self.trend.note(self.steps, self.residual_length / goal.tolerance.max(attainable));
        if self.halved.is_none_or(|(residual, _)| self.residual_length <= 0.5 * residual) {
            self.halved = Some((self.residual_length, self.steps));
        }
    }

    /// Whether the solve was halted, or the budget of products is used up.
    fn must_stop(&self, task: Task) -> bool {
        task.op.monitor().halted() || task.op.context().products() >= task.budget.for_iterating()
    }

    /// Whether the residual has not halved for too long, or a limit on the steps is passed.
    fn has_stalled(&self, op: Projected) -> bool {
        self.halved.is_some_and(|(_, step)| self.steps > PATIENCE + 4 * step)
            || self.steps > op.step_limit()
            || self.all_steps > GOALS_PER_FACE * op.step_limit()
    }

    /// Whether the residual ρ is no larger than the rounding error of its terms, both as it stands and with each row
    /// scaled by its size. True if the sizes of the rows are not known.
    fn is_entrywise_rounding(&self, op: Projected, goal: &Goal) -> bool {
        let space = op.space();
        let length = LOCAL.norm(&goal.weights);
        let norm = op.hessian.norm() + goal.multiplier.abs();

        if !self.has_sizes {
            return true;
        }
        let n = self.sizes.len();
        let x = self.basis.expand(space, n, &vector::scaled(length.recip(), &goal.weights));
        let unit = (norm * length).recip();
        // With dᵢ = (sizeᵢ + |μ|)/(‖A‖ + |μ|), a unit x, and ρ in the same units: Σdᵢ²xᵢ², Σdᵢxᵢ² and Σρᵢ²/dᵢ.
        let [terms, scaled_terms, scaled_square] = space.fold_chunks(n, 3, [], |at, []| {
            at.fold([0.0; 3], |[terms, scaled_terms, scaled_square], i| {
                let size = (self.sizes[i] + goal.multiplier.abs()) / norm;
                let weighted = size * x[i] * x[i];
                let residual = unit * self.residual[i];
                [terms + size * weighted, scaled_terms + weighted, scaled_square + residual.powi(2) / size]
            })
        });
        unit * self.residual_length <= least_residual(f64::EPSILON, terms.sqrt())
            && scaled_square.sqrt() <= least_residual(f64::EPSILON, scaled_terms.sqrt())
    }
}
