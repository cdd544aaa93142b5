//! The increment of each variable in a finite difference.
//!
//! An increment is a share of the variable's *scale*, the length over which the derivatives are taken to change. Where the
//! data have relative errors ε, the best share is √ε for a forward difference and ∛ε for a central one. The scale starts from
//! the variable's size and bounds:
//!
//! ```text
//! scale = max(min(|x|, √(|x|·width)), min(|x₀|, width, 1), 1e-6)
//! ```
//!
//! That is a guess: a size may be a mere offset, and a tiny start may be chance. So `slopes` and `calibration` measure the
//! errors of their differences, and correct it.

use super::interface::Differences;

/// The least scale that is guessed. With a smaller one, a term such as 1 + x could lose the whole increment to rounding, and
/// the differences would agree on a wrong result.
const LEAST_SCALE: f64 = 1e-6;
/// No increment is more than this share of max(|x|, 1).
const WIDEST: f64 = 0.1;
/// No increment is less than this share of |x|, so that rounding x + h changes h by under 1%.
pub(super) const NARROWEST: f64 = 256.0 * f64::EPSILON;

pub(super) struct Increments {
    pub differences: Differences,
    /// min(|x₀|, width, 1) of each variable, where a start at zero counts as 1.
    start_sizes: Vec<f64>,
    /// The distance between each variable's bounds.
    widths: Vec<f64>,
    /// The length that a distance from a bound is compared with: the least of 1 and the start's distances from the two bounds
    /// that are not zero.
    pub bound_scales: Vec<f64>,
    /// gtol/‖H‖ at the last test for a saddle. A move this short changes the gradient by less than `gtol`.
    pub harmless_distance: f64,
    /// Factors of at most 1 on the guessed scales, where differences of values showed truncation error.
    pub narrowing: Vec<f64>,
    /// Larger scales, where the values could not resolve an increment. Zero elsewhere.
    pub widened: Vec<f64>,
    /// Further factors on the scales, for differences of the gradient alone.
    pub product_factors: Vec<f64>,
}

impl Increments {
    pub fn new(start: &[f64], lower: &[f64], upper: &[f64], differences: Differences) -> Self {
        let n = start.len();
        let widths: Vec<f64> = lower.iter().zip(upper).map(|(lower, upper)| upper - lower).collect();
        let start_size = |(x, width): (&f64, &f64)| {
            let size = if *x == 0.0 { 1.0 } else { x.abs().min(1.0) };
            if *width > 0.0 { size.min(*width) } else { 1.0 }
        };
        let start_sizes = start.iter().zip(&widths).map(start_size).collect();
        let distances =
            |i: usize| [start[i] - lower[i], upper[i] - start[i]].into_iter().filter(|distance| *distance > 0.0);
        let bound_scales = (0..n).map(|i| distances(i).fold(1.0, f64::min)).collect();
        let (narrowing, widened, product_factors) = (vec![1.0; n], vec![0.0; n], vec![1.0; n]);
        Self {
            differences,
            start_sizes,
            widths,
            bound_scales,
            harmless_distance: 0.0,
            narrowing,
            widened,
            product_factors,
        }
    }

    /// The scale of variable i that its size and bounds suggest.
    pub fn guessed_scale(&self, x: &[f64], i: usize) -> f64 {
        let size = x[i].abs();
        size.min(size.sqrt() * self.widths[i].sqrt()).max(self.start_sizes[i]).max(LEAST_SCALE)
    }

    /// The least scale that is plausible for variable i: 1 if its size is an offset, and its size if that is tiny.
    pub fn least_plausible_scale(&self, x: &[f64], i: usize) -> f64 {
        x[i].abs().min(self.widths[i]).clamp(self.start_sizes[i], 1.0)
    }

    /// Whether variable i started so small that its guessed scale exceeds its size.
    pub fn is_tiny(&self, i: usize) -> bool {
        self.start_sizes[i] < LEAST_SCALE
    }

    /// The scale of variable i before any widening.
    pub fn base_scale(&self, x: &[f64], i: usize) -> f64 {
        self.narrowing[i] * self.guessed_scale(x, i)
    }

    /// The scale of variable i for differences of values.
    pub fn scale(&self, x: &[f64], i: usize) -> f64 {
        self.base_scale(x, i).max(self.widened[i])
    }

    /// The increment of variable i for a difference of values. Two of them fit between x and its farther bound.
    pub fn for_slope(&self, x: &[f64], i: usize) -> f64 {
        limited(f64::EPSILON.cbrt() * self.scale(x, i), x[i]).min(0.25 * self.widths[i])
    }

    /// The increment of variable i for a difference of gradients, at this share of its scale. It fits between x and its farther
    /// bound.
    pub fn for_product(&self, x: &[f64], i: usize, share: f64) -> f64 {
        limited(share * self.product_factors[i] * self.scale(x, i), x[i]).min(0.5 * self.widths[i])
    }
}

/// The increment, kept between [`NARROWEST`] and [`WIDEST`].
fn limited(increment: f64, x: f64) -> f64 {
    increment.max(NARROWEST * x.abs()).min(WIDEST * x.abs().max(1.0))
}
