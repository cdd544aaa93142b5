//! Trying a step, where f may carry noise.
//!
//! A decrease that the noise would hide is taken from the gradients at both ends, by the trapezoid rule. Noise beyond rounding
//! is suspected when those agree with the model and the values do not, and is then measured at a far shorter step.

use super::function::{Function, Hessian};
use super::interface::Stall;
use super::model::{Model, Proposal};
use crate::certify::rounding::function_rounding;
use crate::error::Result;
use crate::linalg::vector;

/// A decrease below this many times the noise is hidden by it.
const HIDDEN: f64 = 10.0;
/// The point is rounded once, which is this share of the roundings in f.
const POINT_SHARE: f64 = 0.1;
/// The gradients agree with the model when they are within this share.
const AGREES: f64 = 0.5;
/// Noise is measured at this share of the step. A wrong gradient then errs by as much less, and noise by this share at least.
const SHORT: f64 = 1.0 / 32.0;
const PERSISTS: f64 = 1.0 / 8.0;
/// Noise often falls with f, so its estimate fades by this factor after each step that shows less.
const FADING: f64 = 0.9;
/// The run has stalled after this many hidden steps in a row that do not lower the gradient to this share of its least.
const PATIENCE: u32 = 15;
const RECORD: f64 = 0.9;
/// This many plain refusals, and no plain decrease since, are not bad luck.
const REFUSALS: u32 = 8;

/// What came of a step.
pub(super) struct Outcome {
    /// The decrease over the predicted one.
    pub ratio: f64,
    pub has_moved: bool,
}

pub(super) struct Trials {
    /// A step is accepted at a ratio above this.
    eta: f64,
    /// In f, as last measured.
    noise: f64,
    least_gradient: f64,
    idle: u32,
    refusals: u32,
    /// Trials since the last at which f or its gradient was not finite.
    since_undefined: u32,
}

impl Trials {
    pub fn new(eta: f64) -> Self {
        Self { eta, noise: 0.0, least_gradient: f64::INFINITY, idle: 0, refusals: 0, since_undefined: u32::MAX }
    }

    pub fn has_stalled(&self) -> bool {
        self.idle >= PATIENCE
    }

    pub fn renew_patience(&mut self) {
        self.idle = 0;
    }

    pub fn stall(&self) -> Stall {
        match (self.since_undefined < REFUSALS, self.refusals >= REFUSALS) {
            (true, _) => Stall::Undefined,
            (false, true) => Stall::Mismatch,
            (false, false) => Stall::Noise,
        }
    }

    /// Evaluates f at x, the end of the step, and moves there if that is a gain.
    pub fn try_step(
        &mut self,
        model: &mut dyn Model,
        function: &mut Function,
        proposal: &Proposal,
        x: Vec<f64>,
    ) -> Result<Outcome> {
        let space = &function.space.clone();
        let step = vector::add_scaled(&x, -1.0, &function.at.x);
        let value = function.value(&x)?;
        self.since_undefined = self.since_undefined.saturating_add(1);
        let decrease = function.at.objective - value;
        let predicted = proposal.decrease;

        let terms =
            function.at.objective.abs() + POINT_SHARE * space.dot_magnitudes(&function.at.x, &function.free_gradient());
        let rounding = function_rounding(terms);
        let is_hidden = |noise: f64| predicted < HIDDEN * noise.max(rounding) && decrease > -2.0 * noise.max(rounding);
        let is_wanted =
            function.has_gradient || self.refusals > 0 || decrease > self.eta * predicted || is_hidden(self.noise);
        let gradient = (value.is_finite() && is_wanted).then(|| function.gradient(&x)).transpose()?;
        let Some(gradient) = gradient.filter(|gradient| space.all_finite(gradient)) else {
            self.refusals += 1;
            if !is_wanted && value.is_finite() {
                return Ok(Outcome { ratio: decrease / predicted, has_moved: false });
            }
            self.since_undefined = 0;
            return Ok(Outcome { ratio: f64::NEG_INFINITY, has_moved: false });
        };
        let change = vector::add_scaled(&gradient, -1.0, &function.at.gradient);
        let by_gradients = -space.dot(&step, &function.at.gradient) - 0.5 * space.dot(&step, &change);
        let miss = (decrease - by_gradients).abs();

        let is_suspect = decrease <= self.eta * predicted && (by_gradients - predicted).abs() < AGREES * predicted;
        if is_suspect && !is_hidden(self.noise) {
            self.noise = self.noise.max(2.0 * measure_noise(model, function, &step, &change, miss)?);
        }
        let noise = self.noise.max(rounding);
        let ratio = if is_hidden(noise) { by_gradients / predicted } else { decrease / predicted };
        let has_moved = ratio > self.eta;
        if function.hessian == Hessian::QuasiNewton {
            function.update_hessian(&step, &change)?;
        }
        if has_moved {
            self.noise = self.noise.min((FADING * self.noise).max(2.0 * miss));
            function.at.x = x;
            function.at.objective = value;
            function.at.gradient = gradient;
        }
        model.learn(function, &step, &change, has_moved);
        self.count(function, has_moved, predicted < HIDDEN * noise && decrease <= noise);
        Ok(Outcome { ratio, has_moved })
    }

    fn count(&mut self, function: &Function, has_moved: bool, is_hidden: bool) {
        let size = function.space.norm(&function.free_gradient());
        let is_hidden = is_hidden || size < HIDDEN * function.roughness.in_gradient;
        if has_moved && (!is_hidden || size < RECORD * self.least_gradient) {
            self.least_gradient = size;
            self.idle = 0;
            self.refusals *= u32::from(is_hidden);
        } else if is_hidden {
            self.idle += 1;
        } else {
            self.refusals += 1;
        }
    }
}

/// The noise in a value that misses the model by `miss` at the end of the step. Zero if there is another cause.
fn measure_noise(
    model: &mut dyn Model,
    function: &mut Function,
    step: &[f64],
    change: &[f64],
    miss: f64,
) -> Result<f64> {
    let space = &function.space.clone();
    let image =
        if function.hessian == Hessian::QuasiNewton { change.to_vec() } else { model.product(function, step)? };
    if space.distance(change, &image) > AGREES * space.norm(&function.at.gradient) {
        return Ok(0.0);
    }
    let rise = function.value(&function.moved(SHORT, step))? - function.at.objective;
    let predicted = SHORT * (space.dot(step, &function.at.gradient) + 0.5 * SHORT * space.dot(step, change));
    let short_miss = (rise - predicted).abs();
    // A value in single precision may not change at all.
    Ok(if rise == 0.0 || (PERSISTS * miss..f64::INFINITY).contains(&short_miss) { miss.max(short_miss) } else { 0.0 })
}
