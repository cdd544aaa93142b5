//! A Lanczos recurrence from a random start, which finds λ₁ and proves a floor under it.
//!
//! Let u be the Gaussian start, (λ, v) any eigenpair, and pⱼ the Lanczos polynomials. The vectors pⱼ(A)u are
//! orthogonal, so (uᵀv)²·Σ pⱼ(λ)² ≤ ‖u‖², and each |pⱼ| grows to the left of the Ritz values. Hence
//!
//! ```text
//! Tₖ − ℓI ≻ 0   and   Σ pⱼ(ℓ)² > (‖u‖/risk)²     ⇒     λ₁ > ℓ,
//! ```
//!
//! unless |uᵀv₁| < risk, which has probability below `risk`. In floating point the recurrence is the exact one of a
//! matrix with nearly the same spectrum (Greenbaum, 1989), so the floor is lowered by a few ε‖A‖.

use std::cell::Cell;

use super::lanczos::{Recurrence, Summed};
use crate::certify::accuracy::EigenCriterion;
use crate::certify::rounding::{CLOSEST_FLOOR, RITZ_VALUE, least_residual};
use crate::error::Result;
use crate::hessian::projected::Projected;

/// While the lowest Ritz pair's residual is above this share of ‖A‖, it has no ghost.
const GHOST_FREE: f64 = 1e-5;

#[derive(Default)]
pub(crate) struct Probe {
    pub recurrence: Recurrence,
    threshold: f64,
    started: bool,
    /// The highest level that has been proved, before it is lowered for rounding.
    proved: Cell<f64>,
    /// The lowest Ritz value, and the number of steps that it is for.
    lowest: (f64, usize),
    weights: Vec<f64>,
    weights_for: usize,
    residual: f64,
    vector: Vec<f64>,
    /// The residual of `vector`, once it is formed.
    formed: Option<f64>,
    /// The curvature along `vector`. Infinite unless it is the sum that the Ritz value belongs to.
    formed_value: f64,
    pivots: Vec<f64>,
}

impl Probe {
    /// Forgets the operator, and keeps the buffers.
    pub fn reset(&mut self) {
        self.started = false;
    }

    /// The recurrence, started if need be.
    pub fn recurrence(&mut self, op: Projected) -> &mut Recurrence {
        if !std::mem::replace(&mut self.started, true) {
            self.recurrence.start(op, |start| op.draw(start));
            self.threshold = (self.recurrence.given_length() / op.context().random.take_risk()).powi(2);
            self.lowest = (f64::INFINITY, 0);
            self.proved.set(f64::NEG_INFINITY);
            self.weights_for = 0;
            self.residual = f64::INFINITY;
            self.formed = None;
        }
        &mut self.recurrence
    }

    pub fn steps(&self) -> usize {
        if self.started { self.recurrence.steps() } else { 0 }
    }

    /// The lowest Ritz value θ ≥ λ₁. Infinite before the first step.
    pub fn ritz_value(&mut self) -> f64 {
        if self.steps() == 0 {
            return f64::INFINITY;
        }
        if self.lowest.1 != self.steps() {
            self.lowest = (self.recurrence.tridiagonal().eigenvalue(0), self.steps());
        }
        self.lowest.0
    }

    /// The residual of the Ritz pair of θ.
    pub fn residual(&mut self) -> f64 {
        if self.steps() == 0 {
            return f64::INFINITY;
        }
        if self.weights_for != self.steps() {
            let lowest = self.ritz_value();
            self.residual = self.recurrence.tridiagonal().lowest_vector(lowest, &mut self.weights, &mut self.pivots);
            self.weights_for = self.steps();
        }
        self.residual
    }

    /// Whether θ has converged so far that ghosts of it may appear.
    pub fn has_ghosts(&mut self, op: Projected) -> bool {
        self.residual() <= GHOST_FREE * op.hessian.norm()
    }

    /// An upper bound on λ₂: the second Ritz value, taken before a ghost of θ can pose as it.
    pub fn second_ritz_value(&mut self, op: Projected) -> f64 {
        let mut weights = Vec::new();
        let mut steps = self.steps();
        while steps >= 2 {
            let early = self.recurrence.tridiagonal().prefix(steps);
            if early.lowest_vector(early.eigenvalue(0), &mut weights, &mut self.pivots) > GHOST_FREE * op.hessian.norm()
            {
                return early.eigenvalue(1);
            }
            steps = steps * 7 / 8;
        }
        f64::INFINITY
    }

    /// Whether λ₁ ≥ `level` is proved.
    pub fn proves(&self, op: Projected, level: f64) -> bool {
        let raised = level + RITZ_VALUE * op.hessian.rounding();
        let proves = self.steps() > 0 && self.recurrence.tridiagonal().christoffel_exceeds(raised, self.threshold);
        if proves {
            self.proved.set(self.proved.get().max(raised));
        }
        proves
    }

    /// The highest floor under λ₁ that is proved, to within a hundredth of its distance from θ. −∞ unless it beats
    /// `known_floor`.
    pub fn highest_floor(&mut self, op: Projected, known_floor: f64) -> f64 {
        let lowest = self.ritz_value();
        let mut near = op.hessian.rounding().max(f64::MIN_POSITIVE);
        let mut far = (op.hessian.norm() / f64::EPSILON).min(f64::MAX);
        if !self.proves(op, (lowest - far).max(known_floor)) {
            return f64::NEG_INFINITY;
        }
        op.monitor().note_random_proof();
        while far > 1.01 * near {
            let middle = near.sqrt() * far.sqrt();
            if self.proves(op, lowest - middle) {
                far = middle;
            } else {
                near = middle;
            }
        }
        self.proved.get() - RITZ_VALUE * op.hessian.rounding()
    }

    /// Steps alone until `done`, and tells whether that came to pass within `budget` products of the operator.
    pub fn run(&mut self, op: Projected, budget: usize, mut done: impl FnMut(&mut Self) -> bool) -> Result<bool> {
        while self.steps() == 0 || !done(self) {
            let recurrence = self.recurrence(op);
            let steps = recurrence.interval(op);
            if op.context().products() >= budget || !recurrence.advance(op, steps)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Runs until the Ritz pair has this residual, and λ₁ is proved to lie within `slack` of θ.
    pub fn converge(&mut self, op: Projected, budget: usize, residual: f64, slack: f64) -> Result<bool> {
        self.converge_to(op, budget, |_| EigenCriterion { residual, slack })
    }

    /// As [`Self::converge`], where the residual and the slack depend on θ.
    pub fn converge_to(
        &mut self,
        op: Projected,
        budget: usize,
        criterion: impl Fn(f64) -> EigenCriterion,
    ) -> Result<bool> {
        self.recurrence(op).store_vectors();
        self.run(op, budget, |probe| {
            let lowest = probe.ritz_value();
            let rounding = op.hessian.rounding();
            let EigenCriterion { residual, slack } = criterion(lowest);
            let target = residual.max(least_residual(rounding, 1.0));
            op.monitor().show_iteration("lowest eigenpair", probe.residual(), target);
            probe.is_within(op, residual) && probe.proves(op, lowest - slack.max(CLOSEST_FLOOR * rounding))
        })
    }

    /// Whether the Ritz pair's residual is within `target`, or as small as rounding lets it be.
    pub fn is_within(&mut self, op: Projected, target: f64) -> bool {
        self.residual() <= target.max(least_residual(op.hessian.rounding(), 1.0))
    }

    /// Whether a Ritz vector with a curvature below `level` is at hand.
    pub fn has_vector_below(&self, level: f64) -> bool {
        self.started && self.formed.is_some() && self.formed_value < level
    }

    /// The unit Ritz vector of θ. One formed earlier is reused if its residual is within `target`.
    pub fn vector(&mut self, op: Projected, target: f64) -> Result<&[f64]> {
        self.vector_within(op, target, usize::MAX)
    }

    /// As [`Self::vector`], where `budget` is the context's count of products at which to stop.
    pub fn vector_within(&mut self, op: Projected, target: f64, budget: usize) -> Result<&[f64]> {
        let residual = self.residual();
        if self.formed.is_none_or(|formed| formed > target.max(2.0 * residual)) {
            let value = self.ritz_value();
            self.vector.resize(op.hessian.dim(), 0.0);
            let summed =
                self.recurrence.form_ritz_vector(op, (value, &self.weights, residual), budget, &mut self.vector)?;
            let was_cut_short =
                summed != Summed::Exactly && (op.monitor().halted() || op.context().products() >= budget);
            self.formed = (!was_cut_short).then_some(residual);
            self.formed_value = if summed == Summed::Exactly { value } else { f64::INFINITY };
        }
        Ok(&self.vector)
    }
}
