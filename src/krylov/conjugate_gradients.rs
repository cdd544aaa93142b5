//! Conjugate gradients for (PAP + μI)x = −g, warm-started from one shift to the next.

use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::linalg::vector;

/// How a solve ended.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) enum Outcome {
    Done,
    /// The shifted operator is not positive definite.
    Indefinite,
    /// Out of time or steps.
    Stopped,
}

pub(crate) struct ConjugateGradients {
    pub x: Vec<f64>,
    /// −g − (PAP + μI)x, for the present `multiplier` μ.
    residual: Vec<f64>,
    residual_length: f64,
    multiplier: f64,
    /// The search direction p, and room for its product.
    pub direction: Vec<f64>,
    image: Vec<f64>,
    /// ‖r‖² before the last step. Infinite before the first step at this μ.
    last_square: f64,
    steps: usize,
}

impl ConjugateGradients {
    /// Starts at x = 0.
    pub fn new(gradient: &[f64]) -> Self {
        let [x, direction, image] = [(); 3].map(|()| vec![0.0; gradient.len()]);
        let residual = vector::scaled(-1.0, gradient);
        let (residual_length, last_square) = (f64::INFINITY, f64::INFINITY);
        Self { x, residual, residual_length, multiplier: 0.0, direction, image, last_square, steps: 0 }
    }

    /// Goes back to x = 0, and keeps the count of steps.
    pub fn restart(&mut self, gradient: &[f64]) {
        *self = Self { steps: self.steps, ..Self::new(gradient) };
    }

    pub fn residual(&self) -> &[f64] {
        &self.residual
    }

    /// ‖r‖, by the recurrence.
    pub fn residual_length(&self) -> f64 {
        self.residual_length
    }

    /// Iterates until `done(‖residual‖, ‖x‖)`. The step limit covers all solves together, five times over.
    pub fn solve(&mut self, op: Projected, multiplier: f64, mut done: impl FnMut(f64, f64) -> bool) -> Result<Outcome> {
        self.set_multiplier(op, multiplier);
        while self.residual_length != 0.0 && !done(self.residual_length, op.space().norm(&self.x)) {
            if op.monitor().halted() || self.steps >= 5 * op.step_limit() {
                return Ok(Outcome::Stopped);
            }
            if self.step(op)? == Outcome::Indefinite {
                return Ok(Outcome::Indefinite);
            }
        }
        Ok(Outcome::Done)
    }

    /// Begins a solve at this μ, from the present x.
    pub fn set_multiplier(&mut self, op: Projected, multiplier: f64) {
        op.space().axpy(&mut self.residual, self.multiplier - multiplier, &self.x);
        self.multiplier = multiplier;
        self.last_square = f64::INFINITY;
        self.direction.fill(0.0);
        self.measure_residual(op);
    }

    /// Takes one step, unless the new direction has no positive curvature.
    pub fn step(&mut self, op: Projected) -> Result<Outcome> {
        let space = op.space();
        self.steps += 1;
        // p ← r + (‖r‖²/‖r₋‖²)p
        let square = self.residual_length * self.residual_length;
        space.axpby(&mut self.direction, square / self.last_square, 1.0, &self.residual);
        op.hessian.apply(&self.direction, &mut self.image)?;
        space.axpy(&mut self.image, self.multiplier, &self.direction);
        // α = ‖r‖²/pᵀ(A + μI)p,  x ← x + αp,  r ← r − α(A + μI)p
        let curvature = space.dot(&self.direction, &self.image);
        let length = square / curvature;
        if curvature <= 0.0 || !length.is_finite() {
            return Ok(Outcome::Indefinite);
        }
        space.axpy(&mut self.x, length, &self.direction);
        space.axpy(&mut self.residual, -length, &self.image);
        self.last_square = square;
        self.measure_residual(op);
        Ok(Outcome::Done)
    }

    fn measure_residual(&mut self, op: Projected) {
        op.null_space.project(&mut self.residual);
        self.residual_length = op.space().norm(&self.residual);
    }
}
