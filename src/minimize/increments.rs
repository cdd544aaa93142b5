//! The increment h of each variable in a finite difference.
//!
//! An increment is a fraction of the variable's *scale*, the length over which the derivatives are taken to change. If
//! the data have relative errors ε, the best fraction is √ε for a forward difference and ∛ε for a central one. The
//! scale starts from the variable's size, its start x₀, and the width between its bounds:
//!
//! ```text
//! scale = max(min(|x|, √(|x|·width)), min(|x₀|, width, 1), 1e-6)
//! ```
//!
//! That is a guess: a size may be a mere offset, and a tiny start may be chance. So `slopes` and `calibration` measure
//! the errors of their differences, and correct the scale.

use super::interface::Differences;

/// The least scale that is guessed for a variable. With a smaller one, a term such as 1 + x could lose the whole
/// increment to rounding, and the differences would agree on a wrong result.
const LEAST_SCALE: f64 = 1e-6;
/// The upper limit on a finite-difference increment h: h ≤ WIDEST·max(|x|, 1).
const WIDEST: f64 = 0.1;
/// The lower limit on a finite-difference increment h: h ≥ NARROWEST·|x|, so that rounding x + h changes h by under 1%.
pub(super) const NARROWEST: f64 = 256.0 * f64::EPSILON;

/// The data that set each variable's finite-difference increment: a guess at its scale, and measured corrections.
pub(super) struct Increments {
    /// The difference formula now used for Hessian products.
    pub differences: Differences,
    /// Each variable's size at the start x₀: min(|x₀|, width of its bounds, 1), where x₀ = 0 counts as 1.
    start_sizes: Vec<f64>,
    /// The distance between each variable's bounds.
    widths: Vec<f64>,
    /// For each variable, the length relative to which it counts as near a bound: the least of 1 and the start's
    /// nonzero distances from its two bounds.
    pub bound_scales: Vec<f64>,
    /// The distance gtol/‖H‖, as of the last second-order test. A shorter move changes the gradient by less than
    /// `gtol`.
    pub harmless_distance: f64,
    /// The factor, at most 1, on each variable's guessed scale. It is below 1 where differences of f's values showed
    /// truncation error.
    pub narrowing: Vec<f64>,
    /// The enlarged scale of each variable whose usual increment did not change f by enough above its noise. Zero for
    /// the other variables.
    pub widened: Vec<f64>,
    /// A further factor on each variable's scale, used only for Hessian products by differences of the gradient.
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
        let distances = |i: usize| [start[i] - lower[i], upper[i] - start[i]].into_iter().filter(|&gap| gap > 0.0);
        Self {
            differences,
            start_sizes: start.iter().zip(&widths).map(start_size).collect(),
            widths,
            bound_scales: (0..n).map(|i| distances(i).fold(1.0, f64::min)).collect(),
            harmless_distance: 0.0,
            narrowing: vec![1.0; n],
            widened: vec![0.0; n],
            product_factors: vec![1.0; n],
        }
    }

    /// The scale of variable i that its size and bounds suggest.
    pub fn guessed_scale(&self, x: &[f64], i: usize) -> f64 {
        let size = x[i].abs();
        size.min(size.sqrt() * self.widths[i].sqrt()).max(self.start_sizes[i]).max(LEAST_SCALE)
    }

    /// The least scale that is plausible for variable i: 1 if its large size is a mere offset, and its size if it is
    /// tiny.
    pub fn least_plausible_scale(&self, x: &[f64], i: usize) -> f64 {
        x[i].abs().min(self.widths[i]).clamp(self.start_sizes[i], 1.0)
    }

    /// Whether variable i started below [`LEAST_SCALE`] in size or width, so that its guessed scale exceeds that size.
    pub fn is_tiny(&self, i: usize) -> bool {
        self.start_sizes[i] < LEAST_SCALE
    }

    /// The scale of variable i after any narrowing for truncation error, and before any widening for noise.
    pub fn base_scale(&self, x: &[f64], i: usize) -> f64 {
        self.narrowing[i] * self.guessed_scale(x, i)
    }

    /// The scale of variable i for differences of f's values, after both narrowing and widening.
    pub fn scale(&self, x: &[f64], i: usize) -> f64 {
        self.base_scale(x, i).max(self.widened[i])
    }

    /// The increment ∛ε·scale of variable i for a difference of f's values. Two of them fit between x and its farther
    /// bound.
    pub fn for_slope(&self, x: &[f64], i: usize) -> f64 {
        limited(f64::EPSILON.cbrt() * self.scale(x, i), x[i]).min(0.25 * self.widths[i])
    }

    /// The increment of variable i for a difference of gradients: `share` times its corrected scale, but no more than
    /// fits between x and its farther bound.
    pub fn for_product(&self, x: &[f64], i: usize, share: f64) -> f64 {
        limited(share * self.product_factors[i] * self.scale(x, i), x[i]).min(0.5 * self.widths[i])
    }
}

/// Clips the increment of a variable at x to the range from [`NARROWEST`]·|x| to [`WIDEST`]·max(|x|, 1).
fn limited(increment: f64, x: f64) -> f64 {
    increment.max(NARROWEST * x.abs()).min(WIDEST * x.abs().max(1.0))
}
