//! A Lanczos recurrence from a random start, which finds λ₁ and proves a floor (a lower bound) under it.
//!
//! Let u be the Gaussian start, (λ, v) any eigenpair, and p₀ = 1, p₁, …, pₖ the Lanczos polynomials after k steps. The
//! vectors pⱼ(A)u are orthogonal and as long as u, so (uᵀv)²·Σ pⱼ(λ)² ≤ ‖u‖², and each |pⱼ| grows to the left of the
//! Ritz values. Hence
//!
//! ```text
//! Tₖ − ℓI ≻ 0   and   Σ pⱼ(ℓ)² > (2/π)(‖u‖/risk)²     ⇒     λ₁ > ℓ,
//! ```
//!
//! unless |uᵀv₁| < √(π/2)·risk. That has probability below `risk`, since the normal density is at most 1/√(2π). In
//! floating point the recurrence is the exact one of a matrix with nearly the same spectrum (Greenbaum, 1989), so the
//! floor is lowered by a few ε‖A‖.

use std::cell::Cell;
use std::f64::consts::FRAC_2_PI;

use super::lanczos::{Recurrence, Summed};
use crate::certify::{CLOSEST_FLOOR, EigenCriterion, RITZ_VALUE, least_residual};
use crate::error::Result;
use crate::hessian::Projected;

/// While the lowest Ritz pair's residual is above this share of ‖A‖, the Ritz value has no ghost: no spurious copy that
/// comes from the loss of orthogonality.
const GHOST_FREE_RESIDUAL: f64 = 1e-5;

/// Lanczos from a random start. It approximates the lowest eigenpair of A on a face, and proves lower bounds on the
/// eigenvalue λ₁ that fail only with a small, chosen probability.
#[derive(Default)]
pub(crate) struct Probe {
    /// The Lanczos recurrence from the random start. It is out of date until the probe has been started.
    pub recurrence: Recurrence,
    /// The value (2/π)(‖u‖/risk)², for the random start u, that the Lanczos polynomials' Σ pⱼ(ℓ)² must exceed to prove
    /// λ₁ > ℓ.
    threshold: f64,
    /// Whether a random start has been drawn for the current operator.
    started: bool,
    /// The highest level ℓ for which λ₁ > ℓ has been proved, before it is lowered for rounding error.
    proved: Cell<f64>,
    /// The cached lowest Ritz value θ, and the number of Lanczos steps at which it was computed.
    lowest: (f64, usize),
    /// The coordinates of the lowest Ritz vector in the Lanczos basis.
    weights: Vec<f64>,
    /// The number of Lanczos steps at which `weights` and `residual` were computed.
    weights_steps: usize,
    /// The cached residual norm of the lowest Ritz pair.
    residual: f64,
    /// The full-length unit Ritz vector that was last formed.
    vector: Vec<f64>,
    /// The residual norm of the Ritz vector in `vector`. `None` if none has been formed, or forming it was cut short.
    formed_residual: Option<f64>,
    /// The Rayleigh quotient of the Ritz vector in `vector`. Infinite (unknown) unless that vector is exactly the
    /// combination of Lanczos vectors that the Ritz value belongs to.
    formed_value: f64,
    /// Workspace for the pivots of the tridiagonal factorisation that gives a Ritz vector's coordinates.
    pivots: Vec<f64>,
}

impl Probe {
    /// Makes the probe draw a new random start when it is next used, as a new operator needs. The buffers are kept.
    pub fn reset(&mut self) {
        self.started = false;
    }

    /// The probe's Lanczos recurrence, which is first started from a random vector if it has not been yet.
    pub fn recurrence(&mut self, op: Projected) -> &mut Recurrence {
        if !self.started {
            self.started = true;
            self.recurrence.start(op, |start| op.draw(start));
            self.threshold = FRAC_2_PI * (self.recurrence.given_length() / op.context().random.take_risk()).powi(2);
            self.lowest = (f64::INFINITY, 0);
            self.proved.set(f64::NEG_INFINITY);
            self.weights_steps = 0;
            self.residual = f64::INFINITY;
            self.formed_residual = None;
        }
        &mut self.recurrence
    }

    /// The number of Lanczos steps taken since the last reset.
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

    /// The residual norm ‖Av − θv‖ of the lowest Ritz pair (θ, v). Infinite before the first step.
    pub fn residual(&mut self) -> f64 {
        if self.steps() == 0 {
            return f64::INFINITY;
        }
        if self.weights_steps != self.steps() {
            let lowest = self.ritz_value();
            self.residual = self.recurrence.tridiagonal().lowest_vector(lowest, &mut self.weights, &mut self.pivots);
            self.weights_steps = self.steps();
        }
        self.residual
    }

    /// Whether the lowest Ritz value has converged so far that ghosts (spurious copies) of it may appear.
    pub fn has_ghosts(&mut self, op: Projected) -> bool {
        self.residual() <= GHOST_FREE_RESIDUAL * op.hessian.norm()
    }

    /// An upper bound on λ₂: the second Ritz value, from a step early enough that it cannot be a ghost (a spurious
    /// copy) of the lowest. Infinite if there is no such step.
    pub fn second_ritz_value(&mut self, op: Projected) -> f64 {
        let mut weights = Vec::new();
        let mut steps = self.steps();
        while steps >= 2 {
            let early = self.recurrence.tridiagonal().prefix(steps);
            let residual = early.lowest_vector(early.eigenvalue(0), &mut weights, &mut self.pivots);
            if residual > GHOST_FREE_RESIDUAL * op.hessian.norm() {
                return early.eigenvalue(1);
            }
            steps = steps * 7 / 8;
        }
        f64::INFINITY
    }

    /// Whether the Lanczos steps so far prove that λ₁ ≥ `level`, up to the probe's risk. A proved level is remembered.
    pub fn proves(&self, op: Projected, level: f64) -> bool {
        let raised = level + RITZ_VALUE * op.hessian.rounding();
        let proves = self.steps() > 0 && self.recurrence.tridiagonal().christoffel_exceeds(raised, self.threshold);
        if proves {
            self.proved.set(self.proved.get().max(raised));
        }
        proves
    }

    /// The highest lower bound on λ₁ that the steps so far prove, to within a hundredth of its distance from the lowest
    /// Ritz value θ. −∞ if they do not even prove `known_floor`.
    pub fn highest_floor(&mut self, op: Projected, known_floor: f64) -> f64 {
        let lowest = self.ritz_value();
        let mut near = op.hessian.rounding().max(f64::MIN_POSITIVE);
        let mut far = (op.hessian.norm() / f64::EPSILON).min(f64::MAX);
        if !self.proves(op, (lowest - far).max(known_floor)) {
            return f64::NEG_INFINITY;
        }
        op.monitor().note_random_proof();
        // Bisect the logarithm of the floor's distance below θ. The floor θ − far is always proved.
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

    /// Takes Lanczos steps until `done` holds, and returns true. Returns false if time or steps run out first, or the
    /// context's count of products reaches `budget`.
    pub fn run(&mut self, op: Projected, budget: usize, mut done: impl FnMut(&mut Self) -> bool) -> Result<bool> {
        while self.steps() == 0 || !done(self) {
            let recurrence = self.recurrence(op);
            let steps = recurrence.steps_between_checks(op);
            if op.context().products() >= budget || !recurrence.advance(op, steps)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Runs until the lowest Ritz pair meets `criterion(θ)`, which gives the tolerances on its residual and on the
    /// proved distance from its value θ to λ₁. Returns false if time, steps or the `budget` of products ran out first.
    pub fn converge(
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

    /// Whether the lowest Ritz pair's residual is within `target`, or as small as rounding error lets it be.
    pub fn is_within(&mut self, op: Projected, target: f64) -> bool {
        self.residual() <= target.max(least_residual(op.hessian.rounding(), 1.0))
    }

    /// Whether a Ritz vector has already been formed whose Rayleigh quotient is below `level`.
    pub fn has_vector_below(&self, level: f64) -> bool {
        self.started && self.formed_residual.is_some() && self.formed_value < level
    }

    /// The unit Ritz vector of the lowest Ritz value. One that was formed earlier is reused if its residual is within
    /// `target`, or within twice the current residual. `budget` is the count of products at which to stop, should the
    /// vector have to be found by inverse iteration.
    pub fn ritz_vector(&mut self, op: Projected, target: f64, budget: usize) -> Result<&[f64]> {
        let residual = self.residual();
        if self.formed_residual.is_none_or(|earlier| earlier > target.max(2.0 * residual)) {
            let value = self.ritz_value();
            self.vector.resize(op.hessian.dim(), 0.0);
            let summed =
                self.recurrence.form_ritz_vector(op, (value, &self.weights, residual), budget, &mut self.vector)?;
            let was_cut_short =
                summed != Summed::Exactly && (op.monitor().halted() || op.context().products() >= budget);
            self.formed_residual = (!was_cut_short).then_some(residual);
            self.formed_value = if summed == Summed::Exactly { value } else { f64::INFINITY };
        }
        Ok(&self.vector)
    }
}
