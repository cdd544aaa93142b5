//! How rough the caller's values or gradients are, which sets the increments of their differences.
//!
//! Both are measured along a line from the present point. High differences of the values show their noise (Moré and Wild, 2011).
//! The gradient is rough if its slope over a short increment is the odd one out: for a smooth one, that of a long increment is.

use super::function::{Function, Hessian};
use super::increments::NARROWEST;
use crate::error::Result;
use crate::linalg::vector;

/// The values on the line.
const VALUES: usize = 10;
/// The variance of a fourth and of a sixth difference of noise, over that of the noise.
const VARIANCES: [f64; 2] = [70.0, 924.0];
/// The second spacing of the values is at most this share of the first. It still resolves x in single precision.
const FINER_SPACING: f64 = 1.0 / 64.0;
/// The fourth and the sixth differences show noise if they agree within this factor. The differences of a smooth function fall faster.
const ALIKE: f64 = 4.0;
/// The three increments over which the gradient's slope is compared, as shares of a scale: √ε, ∛ε, and √ε of single precision.
const LENGTHS: [f64; 3] = [1.49e-8, 6.06e-6, 3.45e-4];
/// The shortest of the three increments is the odd one out if it disagrees this many times more, and by this share of the slope.
const ODD: f64 = 4.0;
const NOTABLE: f64 = 1e-3;
/// A guessed scale is in doubt if one this many times smaller is plausible. The longest increment is then a third of that.
const DOUBTFUL_SCALE: f64 = 1e3;
/// The finest move, as a share of |x|. Rounding x + h then leaves four digits of h.
const FINEST_MOVE: f64 = 1e4 * f64::EPSILON;
/// The gradient is smooth if its slopes over two fine moves agree within this share. Those of noise differ by about half.
const SMOOTH: f64 = 0.01;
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
            let nudges = self.line(|i| self.increments.for_slope(&self.at.x, i));
            let seen = self.gradient(&self.moved(1.0, &nudges))?;
            let is_double = self.space.any(&seen, |entry| f64::from(entry as f32) != entry);
            self.roughness.precision = Some(if is_double { f64::EPSILON } else { f32::EPSILON.into() });
        }
        Ok(())
    }

    /// Measures anew, once in an iteration, and tells whether the derivatives have changed with it.
    pub fn measure_roughness(&mut self) -> Result<bool> {
        if self.roughness.measured_at == Some(self.at.iterations) {
            return Ok(false);
        }
        self.roughness.measured_at = Some(self.at.iterations);
        if !self.has_gradient {
            let has_new_noise = self.settle_value_noise()?;
            let has_new_increments = self.calibrate_slopes()?;
            if has_new_increments {
                self.refresh_gradient()?;
            }
            return Ok(has_new_noise || has_new_increments);
        }
        self.detect_hessian()?;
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

    /// Takes the gradient at the present point again, after its increments have changed.
    fn refresh_gradient(&mut self) -> Result<()> {
        let gradient = self.gradient(&self.at.x.clone())?;
        if self.space.all_finite(&gradient) {
            self.at.gradient = gradient;
        }
        Ok(())
    }

    /// Measures the noise in f until the increments that follow from it show no other, and tells whether it has changed.
    fn settle_value_noise(&mut self) -> Result<bool> {
        for round in 0..ROUNDS {
            let old = self.value_error(self.at.objective);
            let noise = self.value_noise()?;
            if !is_news(old, noise.max(f64::EPSILON * self.at.objective.abs())) {
                return Ok(round > 0);
            }
            self.roughness.of_value = noise;
            self.refresh_gradient()?;
        }
        Ok(true)
    }

    /// The noise in f. A smooth f looks like noise at a spacing beyond its features, so a finer spacing is tried too. True noise
    /// shows at both.
    fn value_noise(&mut self) -> Result<f64> {
        let x = &self.at.x;
        let usual: Vec<f64> = (0..x.len()).map(|i| self.increments.for_slope(x, i)).collect();
        let finer = |i: usize| {
            let plausible = self.increments.least_plausible_scale(x, i) / self.increments.guessed_scale(x, i);
            let is_widened = self.increments.widened[i] > 0.0;
            let share = if is_widened { plausible } else { plausible.min(FINER_SPACING) };
            (share * usual[i]).max(NARROWEST * x[i].abs()).min(usual[i])
        };
        let fine: Vec<f64> = (0..x.len()).map(finer).collect();
        let mut noise = self.noise_along(&usual)?;
        if usual.iter().zip(&fine).any(|(&usual, &fine)| is_news(usual, fine)) {
            noise = noise.into_iter().chain(self.noise_along(&fine)?).reduce(f64::min);
        }
        Ok(noise.unwrap_or(self.roughness.of_value))
    }

    /// The noise in values that are these spacings apart. `None` if they are all equal, or not all finite.
    fn noise_along(&mut self, spacings: &[f64]) -> Result<Option<f64>> {
        let line = self.line(|i| spacings[i].min(self.room(&self.at.x, i).abs() / VALUES as f64));
        let mut table = vec![self.at.objective];
        for k in 1..VALUES {
            table.push(self.value(&self.moved(k as f64, &line))?);
        }
        let known = self.roughness.of_value;
        if table.iter().all(|&value| value == table[0]) || !self.space.all_finite(&table) {
            return Ok(None);
        }
        let mut after = |orders: usize, variance: f64| {
            (0..orders).for_each(|_| table = table.windows(2).map(|pair| pair[1] - pair[0]).collect());
            self.space.norm(&table) / (variance * table.len() as f64).sqrt()
        };
        let fourth = after(4, VARIANCES[0]);
        let sixth = after(2, VARIANCES[1]);
        Ok(Some(if ALIKE * sixth >= fourth { sixth } else { sixth.min(known) }))
    }

    /// The length of the noise in the gradient, and that over the change of the gradient in a step of one scale.
    ///
    /// A smooth gradient looks rough over increments beyond its features, so far finer moves get the last word.
    fn gradient_noise(&mut self) -> Result<[f64; 2]> {
        let x = &self.at.x.clone();
        let scales: Vec<f64> = (0..x.len()).map(|i| self.increments.base_scale(x, i)).collect();
        let noise = self.gradient_noise_over(&scales)?;
        if noise[0] == 0.0 {
            return Ok(noise);
        }
        let is_saturated = self.is_gradient_saturated(&scales)?;
        if is_saturated {
            return Ok([0.0; 2]);
        }

        // The variables whose scale is in doubt are left out if the gradient is smooth in them.
        let fine_move = |i: usize| {
            let plausible = self.increments.least_plausible_scale(x, i);
            let is_rounding_limited = scales[i] > DOUBTFUL_SCALE * plausible;
            if is_rounding_limited { (f64::EPSILON.sqrt() * plausible).max(FINEST_MOVE * x[i].abs()) } else { 0.0 }
        };
        let moves: Vec<f64> = (0..x.len()).map(fine_move).collect();
        if self.space.norm_inf(&moves) == 0.0 {
            return Ok(noise);
        }
        let line = self.line(|i| moves[i].min(0.5 * self.room(x, i).abs()));
        let Some(_) = self.smooth_slope(1.0, &line)? else { return Ok(noise) };
        let others: Vec<f64> = (0..x.len()).map(|i| if moves[i] > 0.0 { 0.0 } else { scales[i] }).collect();
        self.gradient_noise_over(&others)
    }

    /// Whether the gradient is smooth over the finest move, and far steeper there than over a long one. Noise is not smooth, and
    /// rounding can only flatten the slope.
    fn is_gradient_saturated(&mut self, scales: &[f64]) -> Result<bool> {
        let long = LENGTHS[2];
        let line = self.line(|i| scales[i].min(self.room(&self.at.x, i).abs() / long));
        let Some(fine_slope) = self.smooth_slope(FINEST_MOVE, &line)? else { return Ok(false) };
        let long_slope = self.gradient_slope(long, &line)?;
        Ok(fine_slope > ODD * self.space.norm(&long_slope))
    }

    /// The norm of the gradient's slope along a line, if it is not zero and is the same over this length and twice that.
    fn smooth_slope(&mut self, length: f64, line: &[f64]) -> Result<Option<f64>> {
        let short = self.gradient_slope(length, line)?;
        let long = self.gradient_slope(2.0 * length, line)?;
        let norm = self.space.norm(&long);
        Ok((self.space.distance(&short, &long) < SMOOTH * norm).then_some(norm))
    }

    /// (∇f(x + length·line) − ∇f(x))/length.
    fn gradient_slope(&mut self, length: f64, line: &[f64]) -> Result<Vec<f64>> {
        let change = vector::add_scaled(&self.gradient(&self.moved(length, line))?, -1.0, &self.at.gradient);
        Ok(vector::scaled(length.recip(), &change))
    }

    /// As [`Self::gradient_noise`], from three increments in proportion to these scales.
    fn gradient_noise_over(&mut self, scales: &[f64]) -> Result<[f64; 2]> {
        let line = self.line(|i| scales[i].min(self.room(&self.at.x, i).abs() / LENGTHS[2]));
        let mut slopes = Vec::new();
        for length in LENGTHS {
            slopes.push(self.gradient_slope(length, &line)?);
        }
        let [short, long] = [0, 1].map(|k| self.space.distance(&slopes[k], &slopes[k + 1]));
        let size = self.space.norm(&slopes[2]);
        let is_rough = short > ODD * long && short > NOTABLE * size;
        let noise = (short * LENGTHS[0]).max(long * LENGTHS[1]);
        Ok(if is_rough { [short * LENGTHS[0], (noise / size).min(ROUGHEST)] } else { [0.0; 2] })
    }
}
