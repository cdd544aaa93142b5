//! Conjugate gradients for (PAP + μI)x = −g, warm-started from one shift to the next.

use crate::error::Result;
use crate::linalg::vector;
use crate::operator::projected::Projected;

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
    /// −g − (PAP + μI)x, for the `multiplier` μ of the last solve.
    residual: Vec<f64>,
    multiplier: f64,
    steps: usize,
}

impl ConjugateGradients {
    /// Starts at x = 0.
    pub fn new(gradient: &[f64]) -> Self {
        Self { x: vec![0.0; gradient.len()], residual: vector::scaled(-1.0, gradient), multiplier: 0.0, steps: 0 }
    }

    /// Goes back to x = 0, and keeps the count of steps.
    pub fn restart(&mut self, gradient: &[f64]) {
        *self = Self { steps: self.steps, ..Self::new(gradient) };
    }

    pub fn residual(&self) -> &[f64] {
        &self.residual
    }

    /// Iterates until `done(‖residual‖, ‖x‖)`. The step limit covers all solves together, five times over.
    pub fn solve(&mut self, op: Projected, multiplier: f64, mut done: impl FnMut(f64, f64) -> bool) -> Result<Outcome> {
        let space = op.space();
        space.add(&mut self.residual, self.multiplier - multiplier, &self.x);
        self.multiplier = multiplier;
        let [mut direction, mut image] = [(); 2].map(|()| vec![0.0; self.x.len()]);
        let mut last_energy = f64::INFINITY;
        loop {
            op.subspace.project(&mut self.residual);
            let residual = space.norm(&self.residual);
            if residual == 0.0 || done(residual, space.norm(&self.x)) {
                return Ok(Outcome::Done);
            }
            if op.monitor().halted() || self.steps >= 5 * op.step_limit() {
                return Ok(Outcome::Stopped);
            }
            self.steps += 1;
            let energy = residual * residual;
            space.blend(&mut direction, energy / last_energy, 1.0, &self.residual);
            op.operator.apply(&direction, &mut image)?;
            space.add(&mut image, multiplier, &direction);
            let curvature = space.dot(&direction, &image);
            if curvature <= 0.0 || !(energy / curvature).is_finite() {
                return Ok(Outcome::Indefinite);
            }
            space.add(&mut self.x, energy / curvature, &direction);
            space.add(&mut self.residual, -energy / curvature, &image);
            last_energy = energy;
        }
    }
}
