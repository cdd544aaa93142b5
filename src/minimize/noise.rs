//! The noise in the caller's values or gradients, which sets the increments of their finite differences.
//!
//! Both are measured along a line from the current point. High differences of the values show their noise (Moré and
//! Wild, 2011). For the gradient, difference quotients over three increments are compared. If it is smooth, the
//! quotient of the longest increment is the outlier, by truncation error. If it is noisy, that of the shortest is.

use super::function::{Function, ProductSource};
use super::increments::NARROWEST;
use crate::error::Result;
use crate::linalg::vector;

/// The number of equally spaced values of f in the difference table that estimates its noise.
const VALUES: usize = 10;
/// The variances of a fourth and of a sixth difference of independent noise of variance 1: C(8, 4) and C(12, 6).
const VARIANCES: [f64; 2] = [70.0, 924.0];
/// The noise in f is measured again at a spacing of at most this fraction of the first, unless the increment was
/// widened. That spacing still resolves x in single precision.
const FINER_SPACING: f64 = 1.0 / 64.0;
/// The differences of f show noise if the sixth's estimate of it is at least the fourth's over this factor. The
/// differences of a smooth function fall faster.
const ALIKE: f64 = 4.0;
/// The three increments at which the gradient's difference quotients are compared, as fractions of a variable's scale:
/// √ε, ∛ε, and the √ε of single precision.
const LENGTHS: [f64; 3] = [1.49e-8, 6.06e-6, 3.45e-4];
/// The factor that makes a difference quotient of the gradient an outlier. The gradient is noisy only if the short and
/// middle increments' quotients are this many times farther apart than the middle and long increments'.
const OUTLIER_RATIO: f64 = 4.0;
/// The gradient is noisy only if its difference quotients at the short and middle increments differ by more than this
/// fraction of the quotient's norm.
const NOTABLE: f64 = 1e-3;
/// A variable's scale is suspect if one this many times smaller is plausible. The longest of the [`LENGTHS`] is then a
/// third of that smaller scale.
const SUSPECT_SCALE_RATIO: f64 = 1e3;
/// The finest move h in a test of smoothness, as a fraction of |x|. Rounding x + h then leaves four digits of h.
const FINEST_MOVE: f64 = 1e4 * f64::EPSILON;
/// The gradient is smooth if its difference quotients over two fine moves have a relative difference below this. Those
/// of noise differ by about half.
const SMOOTH: f64 = 0.01;
/// The cap on the gradient's measured relative error. Differences of a noisier gradient would say nothing.
const LARGEST_RELATIVE_NOISE: f64 = 1e-3;
/// Two noise levels, or two spacings, differ significantly if one exceeds the other by this factor.
const SIGNIFICANT_RATIO: f64 = 10.0;
/// The limit on measurements of f's noise at one point. Each may widen the increments, which may then show more noise.
const ROUNDS: usize = 5;
/// With the caller's Hessian, the gradient's noise is measured only from this iteration on. It then serves only to
/// detect a stall, which is not worth three gradients in a shorter run.
const LONG_RUN: u64 = 100;

/// The measured noise in the caller's values and gradients. Each level is zero until noise has been found.
#[derive(Default)]
pub(super) struct Noise {
    /// The machine epsilon of the gradient's number format, single or double. `None` until `note_precision` has run.
    precision: Option<f64>,
    /// The gradient's measured relative error: its noise over its change across one scale of the variables.
    relative_in_gradient: f64,
    /// The measured absolute noise in a value of f.
    in_value: f64,
    /// The Euclidean norm of the measured noise in the gradient.
    pub in_gradient: f64,
    /// The iteration at which the noise was last measured.
    measured_at: Option<u64>,
}

/// Whether one of two nonnegative numbers exceeds the other by more than the factor [`SIGNIFICANT_RATIO`].
fn differ_significantly(old: f64, new: f64) -> bool {
    new > SIGNIFICANT_RATIO * old || old > SIGNIFICANT_RATIO * new
}

impl Function<'_> {
    /// The absolute error of f where it has this value: the measured noise, and at least ε·|value|.
    pub fn value_error(&self, value: f64) -> f64 {
        self.noise.in_value.max(f64::EPSILON * value.abs())
    }

    /// The relative error of a gradient: ε^⅔ if it comes from differences of values, and otherwise the larger of its
    /// measured noise and its number format's ε.
    pub fn gradient_error(&self) -> f64 {
        if !self.has_gradient {
            return f64::EPSILON.cbrt().powi(2);
        }
        self.noise.relative_in_gradient.max(self.noise.precision.unwrap_or(f64::EPSILON))
    }

    /// Finds out, once, whether the caller's gradient comes in single precision. It is evaluated slightly off the
    /// current point, since round numbers in x could give an exact single-precision result by chance.
    pub fn note_precision(&mut self) -> Result<()> {
        if self.has_gradient && self.noise.precision.is_none() {
            let offsets = self.inward_direction(|i| self.increments.for_slope(&self.at.x, i));
            let seen = self.gradient(&self.moved(1.0, &offsets))?;
            let is_double = self.space.any(&seen, |entry| f64::from(entry as f32) != entry);
            self.noise.precision = Some(if is_double { f64::EPSILON } else { f32::EPSILON.into() });
        }
        Ok(())
    }

    /// Measures the noise in the caller's gradient, or in f if there is no gradient, at most once an iteration. Returns
    /// whether that changed the derivatives by finite differences.
    pub fn measure_noise(&mut self) -> Result<bool> {
        if self.noise.measured_at == Some(self.at.iterations) {
            return Ok(false);
        }
        self.noise.measured_at = Some(self.at.iterations);
        if !self.has_gradient {
            let has_new_noise = self.settle_value_noise()?;
            let has_new_increments = self.calibrate_slopes()?;
            if has_new_increments {
                self.refresh_gradient()?;
            }
            return Ok(has_new_noise || has_new_increments);
        }
        self.detect_hessian()?;
        let is_given = self.product_source == ProductSource::Given;
        if is_given && self.at.iterations < LONG_RUN {
            return Ok(false);
        }
        let old = self.gradient_error();
        [self.noise.in_gradient, self.noise.relative_in_gradient] = self.gradient_noise()?;
        Ok(!is_given && differ_significantly(old, self.gradient_error()))
    }

    /// A direction whose entry i points to the variable's farther bound, and has between ½ and 1 times the size
    /// `size(i)`. The factors are irregular, so that the effects of the variables do not cancel.
    pub fn inward_direction(&self, size: impl Fn(usize) -> f64) -> Vec<f64> {
        let share = |i: usize| 1.0 - 0.5 * ((self.space.first_row() + i + 1) as f64 * std::f64::consts::SQRT_2).fract();
        (0..self.dim()).map(|i| (share(i) * size(i)).copysign(self.to_farther_bound(&self.at.x, i))).collect()
    }

    /// Recomputes the gradient at the current point, after its increments have changed. A result that is not finite is
    /// discarded.
    fn refresh_gradient(&mut self) -> Result<()> {
        let gradient = self.gradient(&self.at.x.clone())?;
        if self.space.all_finite(&gradient) {
            self.at.gradient = gradient;
        }
        Ok(())
    }

    /// Measures the noise in f, and again with the increments that follow from it, until the estimate settles. Returns
    /// whether the estimate changed significantly.
    fn settle_value_noise(&mut self) -> Result<bool> {
        for round in 0..ROUNDS {
            let old = self.value_error(self.at.objective);
            let noise = self.value_noise()?;
            if !differ_significantly(old, noise.max(f64::EPSILON * self.at.objective.abs())) {
                return Ok(round > 0);
            }
            self.noise.in_value = noise;
            self.refresh_gradient()?;
        }
        Ok(true)
    }

    /// Estimates the absolute noise in f. A smooth f looks like noise at a spacing wider than its features, so a finer
    /// spacing is tried too, and the lower estimate is taken. True noise shows at both.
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
        if usual.iter().zip(&fine).any(|(&usual, &fine)| differ_significantly(usual, fine)) {
            noise = noise.into_iter().chain(self.noise_along(&fine)?).reduce(f64::min);
        }
        Ok(noise.unwrap_or(self.noise.in_value))
    }

    /// Estimates the noise in f from the difference table of values along a line, whose points are about `spacings[i]`
    /// apart in variable i. `None` if the values are all equal, or not all finite.
    fn noise_along(&mut self, spacings: &[f64]) -> Result<Option<f64>> {
        let line =
            self.inward_direction(|i| spacings[i].min(self.to_farther_bound(&self.at.x, i).abs() / VALUES as f64));
        let mut table = vec![self.at.objective];
        for k in 1..VALUES {
            table.push(self.value(&self.moved(k as f64, &line))?);
        }
        let known = self.noise.in_value;
        if table.iter().all(|&value| value == table[0]) || !self.space.all_finite(&table) {
            return Ok(None);
        }
        // Differences the table `orders` more times, and estimates the noise as √(mean square of the table/variance).
        let mut after = |orders: usize, variance: f64| {
            (0..orders).for_each(|_| table = table.windows(2).map(|pair| pair[1] - pair[0]).collect());
            self.space.norm(&table) / (variance * table.len() as f64).sqrt()
        };
        let fourth = after(4, VARIANCES[0]);
        let sixth = after(2, VARIANCES[1]);
        Ok(Some(if ALIKE * sixth >= fourth { sixth } else { sixth.min(known) }))
    }

    /// Estimates the gradient's noise as [its norm, its size relative to the gradient's change across one scale]. Both
    /// are zero for a smooth gradient.
    ///
    /// A smooth gradient looks noisy over increments wider than its features, so far finer moves overrule the estimate.
    pub fn gradient_noise(&mut self) -> Result<[f64; 2]> {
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

        // Variables whose scale may be far too large are left out of the estimate, if the gradient is smooth in them.
        let fine_move = |i: usize| {
            let plausible = self.increments.least_plausible_scale(x, i);
            let is_rounding_limited = scales[i] > SUSPECT_SCALE_RATIO * plausible;
            if is_rounding_limited { (f64::EPSILON.sqrt() * plausible).max(FINEST_MOVE * x[i].abs()) } else { 0.0 }
        };
        let moves: Vec<f64> = (0..x.len()).map(fine_move).collect();
        if self.space.norm_inf(&moves) == 0.0 {
            return Ok(noise);
        }
        let line = self.inward_direction(|i| moves[i].min(0.5 * self.to_farther_bound(x, i).abs()));
        let Some(_) = self.smooth_slope(1.0, &line)? else { return Ok(noise) };
        let others: Vec<f64> = (0..x.len()).map(|i| if moves[i] > 0.0 { 0.0 } else { scales[i] }).collect();
        self.gradient_noise_over(&others)
    }

    /// Whether the gradient levels off within these `scales`: it is smooth over the finest move, and far steeper there
    /// than over a long one. Noise is not smooth, and rounding can only flatten the slope.
    fn is_gradient_saturated(&mut self, scales: &[f64]) -> Result<bool> {
        let long = LENGTHS[2];
        let line = self.inward_direction(|i| scales[i].min(self.to_farther_bound(&self.at.x, i).abs() / long));
        let Some(fine_slope) = self.smooth_slope(FINEST_MOVE, &line)? else { return Ok(false) };
        let long_slope = self.gradient_slope(long, &line)?;
        Ok(fine_slope > OUTLIER_RATIO * self.space.norm(&long_slope))
    }

    /// The norm of the gradient's difference quotient along `line`, if the quotients over `length` and twice that agree
    /// and are not zero. Otherwise `None`: the gradient is not seen to be smooth.
    fn smooth_slope(&mut self, length: f64, line: &[f64]) -> Result<Option<f64>> {
        let short = self.gradient_slope(length, line)?;
        let long = self.gradient_slope(2.0 * length, line)?;
        let norm = self.space.norm(&long);
        Ok((self.space.distance(&short, &long) < SMOOTH * norm).then_some(norm))
    }

    /// The gradient's forward difference quotient (∇f(x + length·line) − ∇f(x))/length, at the current point x.
    fn gradient_slope(&mut self, length: f64, line: &[f64]) -> Result<Vec<f64>> {
        let change = vector::add_scaled(&self.gradient(&self.moved(length, line))?, -1.0, &self.at.gradient);
        Ok(vector::scaled(length.recip(), &change))
    }

    /// Estimates the gradient's noise as [its norm, its relative size], by comparing the difference quotients at the
    /// three [`LENGTHS`] times these `scales`. Both are zero if the gradient appears smooth.
    fn gradient_noise_over(&mut self, scales: &[f64]) -> Result<[f64; 2]> {
        let line = self.inward_direction(|i| scales[i].min(self.to_farther_bound(&self.at.x, i).abs() / LENGTHS[2]));
        let mut slopes = Vec::new();
        for length in LENGTHS {
            slopes.push(self.gradient_slope(length, &line)?);
        }
        let [short, long] = [0, 1].map(|k| self.space.distance(&slopes[k], &slopes[k + 1]));
        let size = self.space.norm(&slopes[2]);
        let is_noisy = short > OUTLIER_RATIO * long && short > NOTABLE * size;
        let noise = (short * LENGTHS[0]).max(long * LENGTHS[1]);
        Ok(if is_noisy { [short * LENGTHS[0], (noise / size).min(LARGEST_RELATIVE_NOISE)] } else { [0.0; 2] })
    }
}
