//! One step of Davidson's iteration: form the residual ρ of the projected problem's answer, and extend V by Pρ.

use super::VECTORS;
use super::basis::{Basis, Combination};
use crate::certify::rounding::{least_residual, residual_rounding};
use crate::context::buffer::Buffer;
use crate::context::memory::vector_bytes;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::krylov::trend::Trend;
use crate::linalg::vector;
use crate::precondition::ShiftTarget;
use crate::precondition::restricted::OnFace;
use crate::spectrum::task::Task;

/// σ stays away from −θ₁ by this share of θ₂ − θ₁.
const MARGIN: f64 = 0.25;
/// An iteration has stalled when its residual has not halved in this many steps, nor in thrice those before.
const PATIENCE: usize = 500;
/// Where the residual may be rounding error, AV is made afresh after this many, and a quarter of those before.
const PATIENCE_AT_ROUNDING: usize = 4;
/// Inexact products leave a residual of up to this many times their own error, since AV is a sum of several.
const NOISE_LEVEL: f64 = 4.0;
/// The steps for one subspace, over those for one of its questions.
const QUESTIONS: usize = 5;

/// The answer of a projected problem: x = Vy, which should solve (A + μI)x = −g + γv₁.
pub(crate) struct Goal<'g> {
    /// y.
    pub weights: Vec<f64>,
    pub multiplier: f64,
    /// Empty for zero.
    pub gradient: &'g [f64],
    /// γ.
    pub deflated: f64,
    /// The residual that is enough.
    pub target: f64,
    pub phase: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Extended,
    /// The residual is within the target, or is rounding error.
    Converged,
    /// Out of time or steps, or stalled.
    Stopped,
}

#[derive(Default)]
pub(crate) struct Iteration {
    pub basis: Basis,
    pub preconditioner: OnFace,
    /// The sizes of A's rows, none of them zero. Empty until they are needed.
    pub sizes: Vec<f64>,
    has_sizes: bool,
    has_room: bool,
    residual: Buffer,
    /// ‖ρ‖ in the last step.
    pub residual_length: f64,
    pub trend: Trend,
    /// Steps on this subspace, and towards this goal.
    all_steps: usize,
    steps: usize,
    /// The last residual that was half of the one noted before it, and its step.
    halved: Option<(f64, usize)>,
    /// The residual at which AV was last made afresh for this goal.
    refreshed_at: Option<f64>,
}

impl Iteration {
    /// Says that the next steps are towards another goal.
    pub fn turn(&mut self) {
        self.trend = Trend::default();
        self.steps = 0;
        self.halved = None;
        self.refreshed_at = None;
    }

    /// Forgets the operator, and keeps the buffers.
    pub fn reset(&mut self) {
        self.basis.clear();
        self.preconditioner = OnFace::default();
        self.sizes.clear();
        self.has_sizes = false;
        self.all_steps = 0;
    }

    /// Finds the sizes that rounding errors are relative to. Normals and a metric mix the rows, so there all are ‖A‖.
    pub fn find_sizes(&mut self, task: Task) -> Result<()> {
        let Projected { hessian, null_space } = task.op;
        if !self.has_sizes {
            let rows = task.cache.row_sizes(hessian)?;
            hessian.estimates.observe_norm(task.op.space().norm_inf(rows));
            let is_mixed = null_space.has_rows() || hessian.is_coupled();
            let least = if is_mixed { f64::INFINITY } else { task.op.space().least_nonzero(rows) };
            let least = least.min(hessian.norm());
            self.sizes.extend(rows.iter().map(|size| size.max(least)));
            self.has_sizes = true;
        }
        Ok(())
    }

    /// Gives an empty basis its first vector: Pg, or P of a random vector. `shift` is a guess at μ + λ₁. Tells whether there
    /// is a vector now.
    pub fn start(&mut self, task: Task, gradient: &[f64], shift: f64) -> Result<bool> {
        let op = task.op;
        if !self.has_room {
            op.space().check_available("method davidson", vector_bytes(VECTORS, op.hessian.dim()))?;
            self.has_room = true;
        }
        self.residual.fit(op.hessian.dim());
        if self.basis.len() == 0 && !self.must_stop(task) {
            if op.space().any(gradient, |entry| entry != 0.0) {
                self.residual.copy_from_slice(gradient);
            } else {
                op.context().random.draw(op.space(), &mut self.residual);
            }
            op.null_space.project(&mut self.residual);
            self.extend(
                task,
                gradient,
                ShiftTarget { multiplier: f64::NEG_INFINITY, lowest: f64::INFINITY, margin: shift },
            )?;
        }
        Ok(self.basis.len() > 0)
    }

    /// `slopes` is the g that the basis keeps the slopes of, or empty.
    pub fn step(&mut self, task: Task, goal: &Goal, slopes: &[f64]) -> Result<Outcome> {
        let op = task.op;
        let mut of_vectors = vector::scaled(goal.multiplier, &goal.weights);
        LOCAL.axpy(&mut of_vectors, -goal.deflated, &self.basis.ritz.vectors[0]);
        let parts = Combination { of_images: &goal.weights, of_vectors: &of_vectors, gradient: goal.gradient };
        let residual = self.basis.combine(op.space(), &parts, &mut self.residual);
        self.residual_length = residual;
        op.monitor().show_iteration(goal.phase, residual, goal.target);
        let norm = op.hessian.norm() + goal.multiplier.abs();
        // Since g = ρ − (A + μI)x, its entries are among these terms.
        let terms = norm * LOCAL.norm(&goal.weights);
        let target = goal.target.max(NOISE_LEVEL * op.hessian.noise() * terms);
        if residual <= target || (residual <= least_residual(f64::EPSILON, terms) && self.is_entrywise(op, goal)) {
            return Ok(Outcome::Converged);
        }
        self.note(op, goal);
        if self.must_stop(task) || self.has_stalled(op) {
            return Ok(Outcome::Stopped);
        }
        let halved = self.halved.map_or(0, |(_, step)| step);
        if residual <= residual_rounding(terms) && self.steps > PATIENCE_AT_ROUNDING + halved + halved / 4 {
            // Rounding is the limit if a fresh AV has not helped either.
            if self.refreshed_at.replace(residual).is_some_and(|before| residual > 0.25 * before) {
                return Ok(Outcome::Converged);
            }
            self.halved = Some((f64::INFINITY, self.steps));
            return self.refresh(task, slopes);
        }
        if (self.steps - halved) % PATIENCE == PATIENCE / 2 {
            return self.refresh(task, slopes);
        }
        let iterates = &mut self.basis.marks.iterates;
        iterates.swap(0, 1);
        iterates[1].clone_from(&goal.weights);
        let target = self.target(goal.multiplier);
        Ok(if self.extend(task, slopes, target)? { Outcome::Extended } else { Outcome::Converged })
    }

    /// Makes AV afresh. It carries the rounding errors of every restart, and of vectors that had larger terms than x has.
    fn refresh(&mut self, task: Task, slopes: &[f64]) -> Result<Outcome> {
        if task.op.context().products() + self.basis.len() > task.budget.for_iterating() {
            return Ok(Outcome::Stopped);
        }
        self.basis.refresh(task.op, slopes).map(|()| Outcome::Extended)
    }

    /// The σ for work at this multiplier.
    pub fn target(&self, multiplier: f64) -> ShiftTarget {
        let lowest = self.basis.ritz_value(0);
        let spacing = if self.basis.len() > 1 { self.basis.ritz_value(1) - lowest } else { lowest.abs() };
        ShiftTarget { multiplier, lowest, margin: MARGIN * spacing }
    }

    /// Extends V by Pρ or, if that brings nothing, by ρ.
    fn extend(&mut self, task: Task, slopes: &[f64], target: ShiftTarget) -> Result<bool> {
        let op = task.op;
        let whole = &mut *task.preconditioning.borrow_mut();
        whole.update_shift(task.preconditioner, target)?;
        let mut direction = self.basis.take_buffer(self.residual.len());
        self.preconditioner.apply(task.preconditioner, op.null_space, whole, &self.residual, &mut direction)?;
        if self.basis.extend(op, direction, slopes)? {
            return Ok(true);
        }
        let mut direction = self.basis.take_buffer(self.residual.len());
        direction.copy_from_slice(&self.residual);
        self.basis.extend(op, direction, slopes)
    }

    fn note(&mut self, op: Projected, goal: &Goal) {
        self.steps += 1;
        self.all_steps += 1;
        let reachable = op.hessian.rounding() * LOCAL.norm(&goal.weights);
        self.trend.note(self.steps, self.residual_length / goal.target.max(reachable));
        if self.halved.is_none_or(|(residual, _)| self.residual_length <= 0.5 * residual) {
            self.halved = Some((self.residual_length, self.steps));
        }
    }

    fn must_stop(&self, task: Task) -> bool {
        task.op.monitor().halted() || task.op.context().products() >= task.budget.for_iterating()
    }

    fn has_stalled(&self, op: Projected) -> bool {
        self.halved.is_some_and(|(_, step)| self.steps > PATIENCE + 4 * step)
            || self.steps > op.step_limit()
            || self.all_steps > QUESTIONS * op.step_limit()
    }

    /// Whether ρ is no larger than the rounding in its terms, both as it stands and with each row in its own units.
    fn is_entrywise(&self, op: Projected, goal: &Goal) -> bool {
        let space = op.space();
        let length = LOCAL.norm(&goal.weights);
        let norm = op.hessian.norm() + goal.multiplier.abs();

        if !self.has_sizes {
            return true;
        }
        let n = self.sizes.len();
        let x = self.basis.expand(space, n, &vector::scaled(length.recip(), &goal.weights));
        let unit = (norm * length).recip();
        let [terms, scaled_terms, scaled_square] = space.fold_chunks(n, 3, [], |at, []| {
            at.fold([0.0; 3], |[terms, scaled_terms, scaled_square], i| {
                let size = (self.sizes[i] + goal.multiplier.abs()) / norm;
                let weighted = size * x[i] * x[i];
                [
                    terms + size * weighted,
                    scaled_terms + weighted,
                    scaled_square + (unit * self.residual[i]).powi(2) / size,
                ]
            })
        });
        unit * self.residual_length <= least_residual(f64::EPSILON, terms.sqrt())
            && scaled_square.sqrt() <= least_residual(f64::EPSILON, scaled_terms.sqrt())
    }
}
