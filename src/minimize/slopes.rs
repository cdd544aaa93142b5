//! The gradient from values of f alone. Each entry is the slope of a parabola through three values: centred on x, or to
//! one side of x at a bound.
//!
//! An increment h that changes f by no more than its noise gives a slope of zero, and so a false minimum. It is widened
//! until the values resolve it. An increment that is too wide gives a wrong slope and curvature. That shows when the
//! parabolas of h and h/4 disagree by more than the noise, and it is then narrowed.

use std::mem::discriminant;

use super::function::Function;
use super::increments::NARROWEST;
use crate::error::Result;

/// A change in f over a finite-difference increment is resolved if it exceeds this many times the noise in f.
const RESOLVED: f64 = 100.0;
/// A variable counts as fixed if the widest increment that its bounds allow changes f by at most this many times the
/// noise in f.
const FLAT: f64 = 4.0;
/// The factor by which an increment for the gradient is widened or narrowed at a time.
const WIDENING: f64 = 4.0;
/// The limit on narrowings of an increment for truncation error. Together they span fourteen orders of magnitude.
const NARROWINGS: usize = 24;
/// A partial derivative by differences is accurate enough if its absolute error is at most GTOL_SHARE·`gtol`.
const GTOL_SHARE: f64 = 0.1;
/// A partial derivative by differences is also accurate enough if its relative error is at most this.
const SLOPE_ERROR: f64 = 1e-6;
/// A second derivative by differences of f is accurate enough if its relative error is at most this. That is below the
/// second-order test's relative tolerance ρ when the caller gives only f.
const CURVATURE_ERROR: f64 = 1e-5;
/// f is smooth over an increment h if the parabolas fitted at h and h/4 agree within this fraction of f's change over
/// h. Otherwise a narrower increment might only fit noise.
const SMOOTH: f64 = 1e-3;

/// The highest derivative in one variable that the values of f can resolve. Between bounds that are very close, the
/// higher ones are lost in the noise.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Resolution {
    /// f does not change measurably between the variable's bounds, so the variable counts as fixed.
    Nothing,
    /// Only the first derivative is resolved, so the second-order test leaves the variable out. The model takes it as
    /// uncoupled, with this `curvature`: its fitted parabola's, or the least that would show above the noise.
    Slope { curvature: f64 },
    /// Both the first and the second derivative are resolved. This is the usual case.
    Curvature,
}

/// The parabola f(x + t) − f(x) ≈ slope·t + quadratic·(t/h)², fitted along one variable with the increment h.
struct Parabola {
    /// The parabola's slope at x, which estimates the partial derivative of f.
    slope: f64,
    /// The parabola's quadratic term at one increment h from x, which estimates ½h²·f″.
    quadratic: f64,
    /// The larger in size of the two changes in f that the parabola was fitted to. Infinite if the slope is not finite.
    change: f64,
}

impl Parabola {
    /// Which derivatives this parabola resolves, given the `increment` that it was fitted with and the `noise` in f.
    fn resolution(&self, increment: f64, noise: f64) -> Resolution {
        if self.change <= FLAT * noise {
            Resolution::Nothing
        } else if self.quadratic.abs() <= RESOLVED * noise {
            Resolution::Slope { curvature: 2.0 * self.quadratic.max(noise) / increment / increment }
        } else {
            Resolution::Curvature
        }
    }
}

impl Function<'_> {
    /// The gradient at x by finite differences of f, for about 2n + 1 values. A variable that f cannot resolve gets 0.
    pub fn gradient_from_values(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let value = self.value(x)?;
        let point = &mut x.to_vec();
        let entry = |i| if self.resolution[i] == Resolution::Nothing { Ok(0.0) } else { self.slope(point, i, value) };
        (0..x.len()).map(entry).collect()
    }

    /// The partial derivative in variable i at x, where f(x) = `value`. The increment is first widened until the values
    /// resolve it, or narrowed again if an earlier widening is no longer needed.
    fn slope(&mut self, x: &mut [f64], i: usize, value: f64) -> Result<f64> {
        let least = RESOLVED * self.value_error(value);
        let mut found = self.parabola(x, i, value, self.increments.for_slope(x, i))?;
        let is_unresolved = |found: &Parabola| found.change <= least;
        // Narrowing divides the quadratic term by WIDENING², and it must then still be resolved twice over.
        let is_too_wide = |found: &Parabola| found.quadratic.abs() > 2.0 * WIDENING * WIDENING * least;
        let widens = is_unresolved(&found);
        while if widens { is_unresolved(&found) } else { is_too_wide(&found) } {
            let before = self.increments.widened[i];
            let increment = self.increments.for_slope(x, i);
            // The increment is ∛ε·scale, so set the scale that gives the next wider or narrower increment.
            self.increments.widened[i] =
                increment / f64::EPSILON.cbrt() * if widens { WIDENING } else { WIDENING.recip() };
            let changed = self.increments.for_slope(x, i);
            let next = (changed != increment).then(|| self.parabola(x, i, value, changed)).transpose()?;
            let Some(next) = next.filter(|next| next.slope.is_finite() && (widens || !is_unresolved(next))) else {
                self.increments.widened[i] = before;
                break;
            };
            found = next;
        }
        if self.increments.widened[i] <= self.increments.base_scale(x, i) {
            self.increments.widened[i] = 0.0;
        }
        Ok(found.slope)
    }

    /// Finds which derivatives the values of f resolve in each variable, and narrows the increments that have
    /// truncation error. Returns whether a resolution or an increment changed.
    pub fn calibrate_slopes(&mut self) -> Result<bool> {
        let x = &mut self.at.x.clone();
        let value = self.at.objective;
        let mut has_changed = false;
        for i in 0..x.len() {
            let before = (discriminant(&self.resolution[i]), self.increments.for_slope(x, i));
            self.increments.narrowing[i] = 1.0;
            let widest = self.increments.for_slope(x, i);
            let parabola = self.parabola(x, i, value, widest)?;
            let fills_bounds = widest >= 0.25 * (self.upper[i] - self.lower[i]);
            self.resolution[i] =
                if fills_bounds { parabola.resolution(widest, self.value_error(value)) } else { Resolution::Curvature };
            let best = self.best_increment(x, i, widest, parabola)?;
            if best < widest {
                self.increments.narrowing[i] = best / (f64::EPSILON.cbrt() * self.increments.guessed_scale(x, i));
                self.increments.widened[i] = 0.0;
            }
            has_changed |= before != (discriminant(&self.resolution[i]), self.increments.for_slope(x, i));
        }
        Ok(has_changed)
    }

    /// The widest increment of variable i, from `widest` down, whose parabola is accurate. Failing that, it is the one
    /// whose parabola agrees best with the next, or `widest` if f is nowhere smooth. `coarse` is the parabola of
    /// `widest`.
    fn best_increment(&mut self, x: &mut [f64], i: usize, widest: f64, mut coarse: Parabola) -> Result<f64> {
        let value = self.at.objective;
        let least = RESOLVED * self.value_error(value);
        let (mut increment, mut best, mut least_discrepancy) = (widest, widest, SMOOTH);
        for _ in 0..NARROWINGS {
            if coarse.change <= least || increment / WIDENING < NARROWEST * x[i].abs() {
                break;
            }
            let fine = self.parabola(x, i, value, increment / WIDENING)?;
            // Compare the parabolas of h and h/4. The errors of both terms are expressed as changes in f over h.
            let slope_error = (coarse.slope - fine.slope).abs() * increment;
            let quadratic_error = (coarse.quadratic - WIDENING * WIDENING * fine.quadratic).abs();
            let allowed_slope = (GTOL_SHARE * self.gtol).max(SLOPE_ERROR * fine.slope.abs());
            let has_slope = slope_error <= least.max(allowed_slope * increment);
            let has_curvature = quadratic_error <= least.max(CURVATURE_ERROR * coarse.quadratic.abs());
            if has_slope && has_curvature && coarse.change.is_finite() {
                return Ok(increment);
            }
            let discrepancy = (slope_error + quadratic_error) / coarse.change;
            if discrepancy < least_discrepancy {
                (best, least_discrepancy) = (increment, discrepancy);
            }
            (increment, coarse) = (increment / WIDENING, fine);
        }
        Ok(best)
    }

    /// Fits a parabola along variable i through f(x) = `value` and two more values: at xᵢ ± h for the `increment` h, or
    /// at h and 2h to one side if a bound is in the way. x is restored on success.
    fn parabola(&mut self, x: &mut [f64], i: usize, value: f64, increment: f64) -> Result<Parabola> {
        let [lower, upper] = self.bounds(i);
        let here = x[i];
        let is_central = lower <= here - increment && here + increment <= upper;
        let inwards = increment.copysign(self.to_farther_bound(x, i));
        let places =
            [inwards, if is_central { -inwards } else { 2.0 * inwards }].map(|by| (here + by).clamp(lower, upper));
        let [a, b] = places.map(|place| place - here);
        if a == 0.0 || b == 0.0 || a == b {
            return Ok(Parabola { slope: 0.0, quadratic: 0.0, change: 0.0 });
        }
        let mut changes = [0.0; 2];
        for (change, place) in changes.iter_mut().zip(places) {
            x[i] = place;
            *change = self.value(x)? - value;
        }
        x[i] = here;
        // With the changes Δf at the offsets a and b:
        // slope = (Δf(a)·b/a − Δf(b)·a/b)/(b − a),  quadratic = (Δf(a) − slope·a)·(h/a)²
        let [at_a, at_b] = changes;
        let slope = (at_a * (b / a) - at_b * (a / b)) / (b - a);
        let quadratic = (at_a - slope * a) * (increment / a).powi(2);
        let change = if slope.is_finite() { at_a.abs().max(at_b.abs()) } else { f64::INFINITY };
        Ok(Parabola { slope, quadratic, change })
    }
}
