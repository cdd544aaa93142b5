//! The acceptance test for a step s, where f may carry noise, and the detection of a stall.
//!
//! A decrease is *hidden* if it is too small to show above the noise in f. It is then computed from the gradients at
//! both ends by the trapezoid rule, −½sᵀ(∇f(x) + ∇f(x + s)). Noise beyond rounding is suspected when that agrees with
//! the model and the values do not, and is then measured at a far shorter step.

use super::function::{Form, Function, ProductSource};
use super::interface::Stall;
use super::model::Model;
use crate::certify::function_rounding;
use crate::error::Result;
use crate::linalg::vector;

/// A predicted decrease, or a gradient's norm, is hidden by its noise if it is below this many times that noise.
const NOISE_MULTIPLE: f64 = 10.0;
/// The weight of |x|ᵀ|∇f| beside |f| in the estimate of f's rounding error. The point x is rounded once, while
/// `function_rounding` allows for ten roundings.
const POINT_SHARE: f64 = 0.1;
/// The gradients agree with the model if the trapezoid rule's decrease is within this fraction of the predicted one,
/// and their change over the step s is within this fraction of ‖∇f‖ of the model's Hs.
const AGREEMENT: f64 = 0.5;
/// Noise in f is measured at this fraction of the step. There, the error from a wrong gradient shrinks by the same
/// factor, but noise does not.
const SHORT_STEP: f64 = 1.0 / 32.0;
/// A discrepancy between f and its gradients is noise if at least this fraction of it remains at a far shorter step.
const PERSISTENT_SHARE: f64 = 1.0 / 8.0;
/// Noise often falls with f, so each accepted step that shows less noise may lower the estimate by this factor.
const NOISE_DECAY: f64 = 0.9;
/// The run has stalled after this many steps without progress whose decrease is hidden by noise.
const MOST_IDLE_STEPS: u32 = 15;
/// A step whose decrease is hidden by noise still counts as progress if it takes ‖∇f‖ below this fraction of its value
/// at the last progress.
const GRADIENT_REDUCTION: f64 = 0.9;
/// A stall is blamed on non-finite values if one occurred within this many trials, or else on wrong derivatives if this
/// many steps were rejected since f last fell by more than its noise.
const DIAGNOSIS_TRIALS: u32 = 8;

/// A step that the model expects to lower f, ready to be tried.
pub(super) struct Candidate {
    /// The trial point: the current point plus the step.
    pub x: Vec<f64>,
    /// The Euclidean length of the step.
    pub length: f64,
    /// The decrease of f that the model predicts for the step. It is positive.
    pub predicted: f64,
}

/// The result of trying one step.
pub(super) struct Outcome {
    /// The Euclidean length of the step that was tried.
    pub length: f64,
    /// The ratio ρ = (actual decrease)/(predicted decrease). It is −∞ if f or ∇f is not finite at the trial point.
    pub ratio: f64,
    /// Whether the step was accepted, so that the trial point is now the current point.
    pub has_moved: bool,
}

/// The acceptance test for steps, with its estimate of the noise in f and the counts that detect a stall.
pub(super) struct Trials {
    /// A step is accepted if (actual decrease)/(predicted decrease) exceeds this.
    eta: f64,
    /// The estimated absolute noise in a value of f. Zero until noise beyond rounding has been measured.
    noise: f64,
    /// The norm of the free gradient after the last step that counted as progress.
    reference_gradient: f64,
    /// The number of steps since the last progress whose decrease was hidden by noise.
    idle: u32,
    /// The number of steps rejected for a reason other than noise, since f last fell by more than its noise.
    rejections: u32,
    /// The number of trials since f or its gradient was last not finite. `u32::MAX` if that has never happened.
    since_undefined: u32,
}

impl Trials {
    pub fn new(eta: f64) -> Self {
        Self { eta, noise: 0.0, reference_gradient: f64::INFINITY, idle: 0, rejections: 0, since_undefined: u32::MAX }
    }

    /// Whether so many steps have been lost in noise, with no progress, that the run has stalled.
    pub fn has_stalled(&self) -> bool {
        self.idle >= MOST_IDLE_STEPS
    }

    /// Restarts the count of steps without progress, after a remedy for a stall.
    pub fn reset_idle_count(&mut self) {
        self.idle = 0;
    }

    /// The likeliest cause of a stall, judged from the recent trials.
    pub fn stall_cause(&self) -> Stall {
        match (self.since_undefined < DIAGNOSIS_TRIALS, self.rejections >= DIAGNOSIS_TRIALS) {
            (true, _) => Stall::Undefined,
            (false, true) => Stall::Mismatch,
            (false, false) => Stall::Noise,
        }
    }

    /// The cause of the stall that ends a run. A short run has not measured its gradient's noise, which rejects steps
    /// just as a wrong gradient does. So that is measured before the derivatives are blamed.
    pub fn final_cause(&self, function: &mut Function) -> Result<Stall> {
        let cause = self.stall_cause();
        if cause != Stall::Mismatch || !function.has_gradient || function.form == Form::SumOfSquares {
            return Ok(cause);
        }
        let [noise, _] = function.gradient_noise()?;
        let is_hidden = function.space.norm(&function.free_gradient()) < NOISE_MULTIPLE * noise;
        Ok(if is_hidden { Stall::Noise } else { cause })
    }

    /// Evaluates f at the trial point, and moves there if (actual decrease)/(predicted decrease) > `eta`. It also
    /// passes the change in the gradient to the model, or to the caller's quasi-Newton update.
    pub fn try_step(&mut self, model: &mut dyn Model, function: &mut Function, trial: Candidate) -> Result<Outcome> {
        let Candidate { x, length, predicted } = trial;
        let space = &function.space.clone();
        let step = vector::add_scaled(&x, -1.0, &function.at.x);
        let value = function.value(&x)?;
        self.since_undefined = self.since_undefined.saturating_add(1);
        let decrease = function.at.objective - value;

        // The rounding error in f is about 10ε|f| from its evaluation, plus ε|x|ᵀ|∇f| from rounding x.
        // A variable on its bound is exact, but rounding takes x off an active row.
        let slope = if function.rows.is_some() { function.at.gradient.clone() } else { function.free_gradient() };
        let sensitivity = space.dot_magnitudes(&function.at.x, &slope);
        let rounding = function_rounding(function.at.objective.abs() + POINT_SHARE * sensitivity)
            .max(model.value_rounding(function));
        // The decrease is hidden if the prediction is of the order of the noise, and f rose by under twice the noise.
        let is_hidden =
            |noise: f64| predicted < NOISE_MULTIPLE * noise.max(rounding) && decrease > -2.0 * noise.max(rounding);
        // A gradient by differences costs 2n values, so it is skipped at the first step that plainly fails. A fit skips
        // its Jacobian at every such step.
        let is_wanted = function.form == Form::General && (function.has_gradient || self.rejections > 0);
        let needs_gradient = is_wanted || decrease > self.eta * predicted || is_hidden(self.noise);
        let gradient = (value.is_finite() && needs_gradient).then(|| function.gradient(&x)).transpose()?;
        let Some(gradient) = gradient.filter(|gradient| space.all_finite(gradient)) else {
            self.rejections += 1;
            if !needs_gradient && value.is_finite() {
                return Ok(Outcome { length, ratio: decrease / predicted, has_moved: false });
            }
            self.since_undefined = 0;
            return Ok(Outcome { length, ratio: f64::NEG_INFINITY, has_moved: false });
        };
        let change = vector::add_scaled(&gradient, -1.0, &function.at.gradient);
        // The decrease by the trapezoid rule: −sᵀg − ½sᵀy, for the step s and the change y in the gradient g.
        let by_gradients = -space.dot(&step, &function.at.gradient) - 0.5 * space.dot(&step, &change);
        let mismatch = (decrease - by_gradients).abs();

        // Suspect noise in f if its values reject a step whose decrease the gradients confirm.
        let is_quasi_newton = function.product_source == ProductSource::QuasiNewton;
        let is_suspect = decrease <= self.eta * predicted && (by_gradients - predicted).abs() < AGREEMENT * predicted;
        if is_suspect && !is_hidden(self.noise) {
            let image = if is_quasi_newton { change.clone() } else { model.product(function, &step)? };
            self.noise = self.noise.max(2.0 * noise_in_step(function, &step, &change, &image, mismatch)?);
        }
        // ρ = (actual decrease)/(predicted decrease), where the gradients give a decrease that the noise hides.
        let noise = self.noise.max(rounding);
        let ratio = if is_hidden(noise) { by_gradients / predicted } else { decrease / predicted };
        let has_moved = ratio > self.eta;
        if is_quasi_newton {
            function.update_hessian(&step, &change)?;
        }
        if has_moved {
            self.noise = self.noise.min((NOISE_DECAY * self.noise).max(2.0 * mismatch));
            function.at.x = x;
            function.at.objective = value;
            function.at.gradient = gradient;
        }
        model.update(function, &step, &change, has_moved);
        let is_within_noise = predicted < NOISE_MULTIPLE * noise && decrease <= noise;
        self.record_progress(function, has_moved, is_within_noise);
        Ok(Outcome { length, ratio, has_moved })
    }

    /// Updates the counts that detect a stall, after a step that was accepted if `has_moved`, and whose predicted and
    /// actual decreases were lost in the noise of f if `is_within_noise`.
    fn record_progress(&mut self, function: &Function, has_moved: bool, is_within_noise: bool) {
        let size = function.space.norm(&function.free_gradient());
        let is_hidden = is_within_noise || size < NOISE_MULTIPLE * function.noise.in_gradient;
        if has_moved && (!is_hidden || size < GRADIENT_REDUCTION * self.reference_gradient) {
            self.reference_gradient = size;
            self.idle = 0;
            self.rejections *= u32::from(is_hidden);
        } else if is_hidden {
            self.idle += 1;
        } else {
            self.rejections += 1;
        }
    }
}

/// Estimates the noise in f, after f's decrease over `step` differed by `mismatch` from the trapezoid rule's.
/// Returns zero if the cause is not noise. `change` is the gradient's change over the step, and `image` is the model's
/// prediction Hs of that change.
fn noise_in_step(function: &mut Function, step: &[f64], change: &[f64], image: &[f64], mismatch: f64) -> Result<f64> {
    let space = &function.space.clone();
    if space.distance(change, image) > AGREEMENT * space.norm(&function.at.gradient) {
        return Ok(0.0);
    }
    let rise = function.value(&function.moved(SHORT_STEP, step))? - function.at.objective;
    // f(x + ts) − f(x) ≈ t·sᵀg + ½t²·sᵀy, for t = SHORT_STEP and the change y in the gradient g.
    let predicted = SHORT_STEP * (space.dot(step, &function.at.gradient) + 0.5 * SHORT_STEP * space.dot(step, change));
    let short_mismatch = (rise - predicted).abs();
    // A value of f in single precision may not change at all over the short step, which is noise too.
    let is_noise = rise == 0.0 || (PERSISTENT_SHARE * mismatch..f64::INFINITY).contains(&short_mismatch);
    Ok(if is_noise { mismatch.max(short_mismatch) } else { 0.0 })
}
