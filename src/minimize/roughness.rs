//! How rough the caller's values or gradients are, which sets the increments of their differences.
//!
//! Both are measured along a line from the present point. High differences of the values show their noise (Moré and Wild, 2011).
//! The gradient is rough if its slope over a short increment is the odd one out: for a smooth one, that of a long increment is.

use super::function::{Function, Hessian};
use crate::error::Result;
use crate::linalg::vector;

/// The values on the line.
const VALUES: usize = 10;
/// The variance of a fourth and of a sixth difference of noise, over that of the noise.
const VARIANCES: [f64; 2] = [70.0, 924.0];
/// Those two show noise if they agree within this factor. The differences of a smooth function fall faster.
const ALIKE: f64 = 4.0;
/// The shortest of the three increments is the odd one out if it disagrees this many times more, and by this share of the slope.
const ODD: f64 = 4.0;
const NOTABLE: f64 = 1e-3;
/// Differences of a gradient with a larger relative error say nothing.
const ROUGHEST: f64 = 1e-3;
/// A measurement is news if it differs from the last by this factor.
const NEWS: f64 = 10.0;
/// Wider increments may show more noise. It is measured at most so many times at one point.
const ROUNDS: usize = 5;
/// With a Hessian, noise in the gradient only tells when to give up. That is worth three gradients after this many steps.
const DOUBTFUL_RUN: u64 = 100;

#[derive(Default)]
pub(super) struct Roughness {
    /// The ε of the gradient's number format. `None` until it was seen at a point with no round numbers in it.
    precision: Option<f64>,
    /// The measured relative error of the gradient, and absolute error of a value.
    of_gradient: f64,
    of_value: f64,
    /// The length of the noise in the gradient.
    pub in_gradient: f64,
    /// The iteration at which they were last measured.
    measured_at: Option<u64>,
}

fn is_news(old: f64, new: f64) -> bool {
    new > NEWS * old || old > NEWS * new
}

impl Function<'_> {
    /// The absolute error of a value of this size, as far as is known.
    pub fn value_error(&self, value: f64) -> f64 {
        self.roughness.of_value.max(f64::EPSILON * value.abs())
    }

    /// The relative error of a gradient, as far as is known.
    pub fn gradient_error(&self) -> f64 {
        if !self.has_gradient {
            return f64::EPSILON.cbrt().powi(2);
        }
        self.roughness.of_gradient.max(self.roughness.precision.unwrap_or(f64::EPSILON))
    }

    /// Finds out, once, whether the gradient comes in single precision.
    pub fn note_precision(&mut self) -> Result<()> {
        if self.has_gradient && self.roughness.precision.is_none() {
            let nudges = self.line(|i| self.increment(&self.at.x, i));
            let seen = self.gradient(&self.moved(1.0, &nudges))?;
            let is_double = self.space.any(&seen, |entry| f64::from(entry as f32) != entry);
            self.roughness.precision = Some(if is_double { f64::EPSILON } else { f32::EPSILON.into() });
        }
        Ok(())
    }

    /// Measures anew, once in an iteration, and tells whether the derivatives have changed with it.
    pub fn measure_roughness(&mut self) -> Result<bool> {
        if self.roughness.measured_at.replace(self.at.iterations) == Some(self.at.iterations) {
            return Ok(false);
        }
        if !self.has_gradient {
            return self.settle_value_noise();
        }
        // Only a first product tells whether there is a Hessian.
        if self.at.products == 0 {
            self.product(&vec![0.0; self.dim()])?;
        }
        let is_given = self.hessian == Hessian::Given;
        if is_given && self.at.iterations < DOUBTFUL_RUN {
            return Ok(false);
        }
        let old = self.gradient_error();
        [self.roughness.in_gradient, self.roughness.of_gradient] = self.gradient_noise()?;
        Ok(!is_given && is_news(old, self.gradient_error()))
    }

    /// A direction into the box, whose entries are uneven shares of these sizes, so that their effects do not cancel.
    pub fn line(&self, size: impl Fn(usize) -> f64) -> Vec<f64> {
        let share = |i: usize| 1.0 - 0.5 * ((self.space.first_row() + i + 1) as f64 * std::f64::consts::SQRT_2).fract();
        (0..self.dim()).map(|i| (share(i) * size(i)).copysign(self.room(&self.at.x, i))).collect()
    }

    fn settle_value_noise(&mut self) -> Result<bool> {
        for round in 0..ROUNDS {
            let old = self.value_error(self.at.objective);
            let noise = self.value_noise()?;
            if !is_news(old, noise.max(f64::EPSILON * self.at.objective.abs())) {
                return Ok(round > 0);
            }
            self.roughness.of_value = noise;
            let gradient = self.gradient(&self.at.x.clone())?;
            if self.space.all_finite(&gradient) {
                self.at.gradient = gradient;
            }
        }
        Ok(true)
    }

    fn value_noise(&mut self) -> Result<f64> {
        let x = &self.at.x;
        let line = self.line(|i| self.increment(x, i).min(self.room(x, i).abs() / VALUES as f64));
        let mut table = vec![self.at.objective];
        for k in 1..VALUES {
            table.push(self.value(&self.moved(k as f64, &line))?);
        }
        let known = self.roughness.of_value;
        if table.iter().all(|&value| value == table[0]) || !self.space.all_finite(&table) {
            return Ok(known);
        }
        let mut after = |orders: usize, variance: f64| {
            (0..orders).for_each(|_| table = table.windows(2).map(|pair| pair[1] - pair[0]).collect());
            self.space.norm(&table) / (variance * table.len() as f64).sqrt()
        };
        let fourth = after(4, VARIANCES[0]);
        let sixth = after(2, VARIANCES[1]);
        Ok(if ALIKE * sixth >= fourth { sixth } else { sixth.min(known) })
    }

    /// Its length, and that over the change of the gradient in a step of one unit.
    fn gradient_noise(&mut self) -> Result<[f64; 2]> {
        let lengths = [f64::EPSILON.sqrt(), f64::EPSILON.cbrt(), f64::from(f32::EPSILON).sqrt()];
        let x = &self.at.x;
        let line = self.line(|i| self.increments.plain_unit(x, i).min(self.room(x, i).abs() / lengths[2]));
        let mut slopes = Vec::new();
        for length in lengths {
            let change = vector::sum(&self.gradient(&self.moved(length, &line))?, -1.0, &self.at.gradient);
            slopes.push(vector::scaled(length.recip(), &change));
        }
        let [short, long] = [0, 1].map(|k| self.space.distance(&slopes[k], &slopes[k + 1]));
        let size = self.space.norm(&slopes[2]);
        let is_rough = short > ODD * long && short > NOTABLE * size;
        let noise = (short * lengths[0]).max(long * lengths[1]);
        Ok(if is_rough { [short * lengths[0], (noise / size).min(ROUGHEST)] } else { [0.0; 2] })
    }
}
