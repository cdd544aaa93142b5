//! The inner iteration of the method of multipliers: semismooth Newton steps on the augmented Lagrangian φ.
//!
//! A line search stops soon after it meets a stiff penalty, so it may add only one active constraint in each step. A
//! convex program then goes to the interior-point method. Where that has no factor, the penalty is lowered instead: it
//! started from ‖A‖, and the curvature along most constraints may be far less.

use super::line_search::Line;
use super::newton::NewtonSystem;
use super::{Augmented, Goal, Program};
use crate::certify::least_residual;
use crate::error::Result;
use crate::linalg::vector;

/// The inner iteration ends once ‖∇φ‖ ≤ INNER_SHARE·√κ·√(γ‖x − x₋‖² + Σ(ŷ − y)²/ρ), for the objective's curvature κ.
/// The root is the length of the outer step in the method's own norm.
const INNER_SHARE: f64 = 0.1;
/// The most Newton steps in one iteration. The multipliers are then updated all the same.
const MOST_NEWTON_STEPS: usize = 40;
/// An iteration that takes this many Newton steps hands over to the interior-point method, if that can run.
const SLOW_NEWTON_STEPS: usize = 8;
/// A line search is short if it goes less than this share of the Newton step.
const SHORT_STEP: f64 = 0.1;
/// The penalty on bounds and planes is lowered after this many short line searches in a row.
const SHORT_STEPS: usize = 4;
/// That penalty is then divided by this.
const SOFTENING: f64 = 10.0;
/// It is lowered to no less than this multiple of the objective's curvature.
const LEAST_PENALTY: f64 = 1e-5;

/// The first derivatives of φ at the current point.
struct Slopes {
    /// The gradient of the smooth part of φ.
    smooth: Vec<f64>,
    /// The multipliers ŷ.
    trial: Vec<f64>,
    /// The gradient of φ, projected on the program's null space.
    gradient: Vec<f64>,
}

impl Augmented<'_> {
    /// The gradient of the smooth part of φ: that of q, of the shift's term, and of the proximal term around `before`.
    pub(super) fn smooth_gradient(&self, before: &[f64]) -> Vec<f64> {
        let set = self.program.set;
        let mut gradient = vector::add_scaled(&self.x, -1.0, before);
        set.space.axpby(&mut gradient, self.proximal, 1.0, &self.gradient);
        if self.shift != 0.0 {
            let terms = [(self.shift, &self.x[..]), (-self.shift, set.center())];
            set.space.add_terms(&mut gradient, 2, |k| terms[k]);
        }
        gradient
    }

    /// The first derivatives of φ, whose proximal term is centred at `before`.
    fn slopes(&self, before: &[f64]) -> Slopes {
        let (smooth, trial) = (self.smooth_gradient(before), self.penalties.trial_multipliers());
        let mut gradient = smooth.clone();
        self.penalties.add_gradient(&self.x, &trial, &mut gradient);
        self.program.null_space.inspect(|null_space| null_space.project(&mut gradient));
        Slopes { smooth, trial, gradient }
    }

    /// The Newton direction that lowers the gradient by the factor `reduction`. `None` if the solve was told to stop.
    fn newton_direction(&mut self, at: &Slopes, reduction: f64) -> Result<Option<Vec<f64>>> {
        let system = NewtonSystem::new(self.program, &self.penalties, &self.x, &at.trial, self.shift + self.proximal);
        Ok(system.direction(&mut self.factor, &at.gradient, reduction)?.map(|direction| direction.vector))
    }

    /// Newton's method on φ, whose proximal term is centred at `before`. Returns a bound on the norm of the
    /// Lagrangian's gradient, and whether φ was minimised as accurately as asked. `None` if the solve was told to stop.
    pub(super) fn minimise(&mut self, before: &[f64], goal: Goal) -> Result<Option<(f64, bool)>> {
        let Program { set, monitor, .. } = self.program;
        let space = &set.space;
        let (mut has_moved, mut short_steps) = (true, 0);
        for step in 0.. {
            let at = self.slopes(before);
            let (norm, moved) = (space.norm(&at.gradient), space.distance(&self.x, before));
            let outer_step = (self.proximal * moved * moved + self.penalties.step_square(&at.trial)).sqrt();
            let wanted = (INNER_SHARE * self.curvature.sqrt() * outer_step).max(0.5 * self.wanted_residual(goal));
            let is_solved =
                norm <= wanted && (step > 0 || norm <= least_residual(f64::EPSILON, space.norm(&at.smooth)));
            let is_slow = step >= if self.can_use_interior() { SLOW_NEWTON_STEPS } else { MOST_NEWTON_STEPS };
            if is_solved || is_slow || !has_moved || !norm.is_finite() {
                return Ok(Some((norm + self.proximal * moved, is_solved || !is_slow)));
            }
            if monitor.halted() {
                break;
            }
            let softer = self.penalties.weights[0] / SOFTENING;
            let may_soften =
                self.penalties.is_convex && !self.can_use_interior() && softer >= LEAST_PENALTY * self.curvature;
            if short_steps >= SHORT_STEPS && may_soften {
                (self.penalties.weights[0], short_steps) = (softer, 0);
                continue;
            }
            let Some(direction) = self.newton_direction(&at, wanted / norm)? else { break };
            let length = self.search_along(&direction, &at.smooth, 1.0)?;
            has_moved = length > 0.0;
            short_steps = if length < SHORT_STEP { short_steps + 1 } else { 0 };
        }
        Ok(None)
    }

    /// Moves x to a minimiser of φ along `direction`, which is sought from the step length `first` on. `smooth` is the
    /// gradient of the smooth part of φ. Returns the step length.
    pub(super) fn search_along(&mut self, direction: &[f64], smooth: &[f64], first: f64) -> Result<f64> {
        let space = &self.program.set.space;
        let image = self.program.hessian.product(direction)?;
        let direction_square = space.dot(direction, direction);
        let line = Line {
            slope: space.dot(smooth, direction),
            curvature: space.dot(&image, direction) + (self.shift + self.proximal) * direction_square,
            penalties: &self.penalties,
            rates: self.penalties.rates(&self.x, direction),
        };
        let (length, rates) = (line.minimiser(first), line.rates);
        self.penalties.advance(&rates, length);
        space.axpy(&mut self.x, length, direction);
        space.axpy(&mut self.gradient, length, &image);
        Ok(length)
    }
}
