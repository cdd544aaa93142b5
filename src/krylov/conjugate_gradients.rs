//! Conjugate gradients for (PAP + μI)x = −g, warm-started from one shift μ to the next. P projects onto the face.

use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::vector;

/// How a solve, or a single step, of conjugate gradients ended.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) enum Outcome {
    /// The solve met its stopping test, or the single step was taken.
    Done,
    /// A search direction had no positive curvature, so A + μI is not positive definite on the face.
    Indefinite,
    /// The solve ran out of time or steps before it converged.
    Stopped,
}

/// The state of conjugate gradients on (A + μI)x = −g, within the null space of a face.
pub(crate) struct ConjugateGradients {
    /// The current approximation to the solution of (A + μI)x = −g.
    pub x: Vec<f64>,
    /// The residual r = −g − (PAP + μI)x at the current shift μ, as updated by the recurrence.
    residual: Vec<f64>,
    /// The residual norm ‖r‖, as updated by the recurrence. Infinite until a shift μ has been set.
    pub residual_length: f64,
    /// The shift μ of the system (A + μI)x = −g that is being solved.
    multiplier: f64,
    /// The search direction p. After [`Outcome::Indefinite`], its curvature pᵀ(A + μI)p is not positive.
    pub direction: Vec<f64>,
    /// Workspace for the product (A + μI)p with the search direction p.
    image: Vec<f64>,
    /// The squared residual norm ‖r‖² before the last step. Infinite before the first step at the current shift μ.
    last_square: f64,
    /// The steps taken so far, over all shifts and restarts.
    steps: usize,
}

impl ConjugateGradients {
    /// Sets up conjugate gradients for the right-hand side −`gradient`, starting at x = 0.
    pub fn new(gradient: &[f64]) -> Self {
        let [x, direction, image] = [(); 3].map(|()| vec![0.0; gradient.len()]);
        let residual = vector::scaled(-1.0, gradient);
        let (residual_length, last_square) = (f64::INFINITY, f64::INFINITY);
        Self { x, residual, residual_length, multiplier: 0.0, direction, image, last_square, steps: 0 }
    }

    /// Starts again at x = 0 with the right-hand side −`gradient`. Only the count of steps is kept.
    pub fn restart(&mut self, gradient: &[f64]) {
        *self = Self { steps: self.steps, ..Self::new(gradient) };
    }

    /// The residual r = −g − (PAP + μI)x of the current iterate, as updated by the recurrence.
    pub fn residual(&self) -> &[f64] {
        &self.residual
    }

    /// Iterates on (A + μI)x = −g with μ = `multiplier`, from the current x, until `done(‖residual‖, ‖x‖)` holds. All
    /// solves together may take five times the operator's step limit.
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

    /// Changes the shift to μ = `multiplier`, and restarts the search direction. The current x is the new starting
    /// point.
    pub fn set_multiplier(&mut self, op: Projected, multiplier: f64) {
        // r ← r + (μ_old − μ)x
        op.space().axpy(&mut self.residual, self.multiplier - multiplier, &self.x);
        self.multiplier = multiplier;
        self.last_square = f64::INFINITY;
        self.direction.fill(0.0);
        self.measure_residual(op);
    }

    /// Takes one step of conjugate gradients. If the new direction has no positive curvature, x stays as it is and the
    /// outcome is [`Outcome::Indefinite`].
    pub fn step(&mut self, op: Projected) -> Result<Outcome> {
        let space = op.space();
        self.steps += 1;
        // p ← r + (‖r‖²/‖r₋‖²)p, where r₋ is the previous residual.
        let square = self.residual_length * self.residual_length;
        space.axpby(&mut self.direction, square / self.last_square, 1.0, &self.residual);
        op.hessian.apply(&self.direction, &mut self.image)?;
        space.axpy(&mut self.image, self.multiplier, &self.direction);
        // α = ‖r‖²/pᵀ(A + μI)p,  x ← x + αp,  r ← r − α(A + μI)p
        let curvature = space.dot(&self.direction, &self.image);
        let alpha = square / curvature;
        if curvature <= 0.0 || !alpha.is_finite() {
            return Ok(Outcome::Indefinite);
        }
        space.axpy(&mut self.x, alpha, &self.direction);
        space.axpy(&mut self.residual, -alpha, &self.image);
        self.last_square = square;
        self.measure_residual(op);
        Ok(Outcome::Done)
    }

    /// Projects the residual onto the face's null space, and records its norm.
    fn measure_residual(&mut self, op: Projected) {
        op.null_space.project(&mut self.residual);
        self.residual_length = op.space().norm(&self.residual);
    }
}
