//! The gradient from values alone. Each entry is the slope of a parabola through three values: around x, or beside it at a bound.
//!
//! An increment that changes f by no more than its noise gives a slope of zero, and so a false minimum. It is widened until the
//! values resolve it. An increment that is too wide gives a wrong slope and curvature. That shows when the parabolas of h and
//! h/4 disagree by more than the noise, and it is then narrowed.

use std::mem::discriminant;

use super::function::Function;
use super::increments::NARROWEST;
use crate::error::Result;

/// An increment is resolved when it changes f by more than this many times the noise.
const RESOLVED: f64 = 100.0;
/// A variable is flat if the widest increment that its bounds allow changes f by at most this many times the noise.
const FLAT: f64 = 4.0;
/// An increment is widened, and narrowed, by this factor.
const WIDER: f64 = 4.0;
/// The most times that an increment is narrowed for truncation error. They span fourteen orders of magnitude.
const NARROWINGS: usize = 24;
/// A slope is accurate if its error is within this share of `gtol`, or within the next of the slope itself.
const GTOL_SHARE: f64 = 0.1;
const SLOPE_ERROR: f64 = 1e-6;
/// A curvature is accurate if its relative error is within this, which is below the ρ of the curvature test with f alone.
const CURVATURE_ERROR: f64 = 1e-5;
/// f is smooth over an increment if two parabolas agree within this share of its change. Otherwise narrowing may only fit noise.
const SMOOTH: f64 = 1e-3;

/// The most that the values of f can show of a variable. Bounds that are very close hide the rest in the noise.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Resolution {
    /// The variable is flat, and counts as fixed.
    Nothing,
    /// The curvature test leaves the variable out. The model takes it as uncoupled, with this curvature: that of its parabola,
    /// or the least that would show above the noise.
    Slope {
        curvature: f64,
    },
    Curvature,
}

/// The parabola f(x + t) − f(x) = slope·t + bend·(t/h)² along one variable, for the increment h.
struct Parabola {
    slope: f64,
    bend: f64,
    /// The larger of the two changes in f that it was fitted to.
    change: f64,
}

impl Parabola {
    fn resolution(&self, increment: f64, noise: f64) -> Resolution {
        if self.change <= FLAT * noise {
            Resolution::Nothing
        } else if self.bend.abs() <= RESOLVED * noise {
            Resolution::Slope { curvature: 2.0 * self.bend.max(noise) / increment / increment }
        } else {
            Resolution::Curvature
        }
    }
}

impl Function<'_> {
    pub fn gradient_from_values(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let value = self.value(x)?;
        let point = &mut x.to_vec();
        (0..x.len())
            .map(|i| if self.resolution[i] == Resolution::Nothing { Ok(0.0) } else { self.slope(point, i, value) })
            .collect()
    }

    /// The partial derivative in variable i. Its increment is first widened until the values resolve it, or narrowed again if
    /// an earlier widening is no longer needed.
    fn slope(&mut self, x: &mut [f64], i: usize, value: f64) -> Result<f64> {
        let least = RESOLVED * self.value_error(value);
        let mut found = self.parabola(x, i, value, self.increments.for_slope(x, i))?;
        let is_unresolved = |found: &Parabola| found.change <= least;
        // A narrower increment must still be resolved.
        let is_too_wide = |found: &Parabola| found.bend.abs() > 2.0 * WIDER * WIDER * least;
        let widens = is_unresolved(&found);
        while if widens { is_unresolved(&found) } else { is_too_wide(&found) } {
            let before = self.increments.widened[i];
            let increment = self.increments.for_slope(x, i);
            self.increments.widened[i] = increment / f64::EPSILON.cbrt() * if widens { WIDER } else { WIDER.recip() };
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

    /// Finds the resolution of each variable, narrows the increments that have truncation error, and tells whether anything has changed.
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

    /// The widest increment of variable i, from `widest` down, whose parabola is accurate. Failing that it is the one whose
    /// parabola agrees best with the next, or `widest` if f is nowhere smooth.
    fn best_increment(&mut self, x: &mut [f64], i: usize, widest: f64, mut coarse: Parabola) -> Result<f64> {
        let value = self.at.objective;
        let least = RESOLVED * self.value_error(value);
        let (mut increment, mut best, mut least_misfit) = (widest, widest, SMOOTH);
        for _ in 0..NARROWINGS {
            if coarse.change <= least || increment / WIDER < NARROWEST * x[i].abs() {
                break;
            }
            let fine = self.parabola(x, i, value, increment / WIDER)?;
            // Both errors are changes in f over the increment.
            let slope_error = (coarse.slope - fine.slope).abs() * increment;
            let bend_error = (coarse.bend - WIDER * WIDER * fine.bend).abs();
            let allowed_slope = (GTOL_SHARE * self.gtol).max(SLOPE_ERROR * fine.slope.abs());
            let has_slope = slope_error <= least.max(allowed_slope * increment);
            let has_bend = bend_error <= least.max(CURVATURE_ERROR * coarse.bend.abs());
            if has_slope && has_bend && coarse.change.is_finite() {
                return Ok(increment);
            }
            let misfit = (slope_error + bend_error) / coarse.change;
            if misfit < least_misfit {
                (best, least_misfit) = (increment, misfit);
            }
            (increment, coarse) = (increment / WIDER, fine);
        }
        Ok(best)
    }

    /// The parabola through f(x) = `value` and two more values along variable i. It leaves x as it was.
    fn parabola(&mut self, x: &mut [f64], i: usize, value: f64, increment: f64) -> Result<Parabola> {
        let [lower, upper] = self.bounds(i);
        let here = x[i];
        let is_central = lower <= here - increment && here + increment <= upper;
        let inwards = increment.copysign(self.room(x, i));
        let places =
            [inwards, if is_central { -inwards } else { 2.0 * inwards }].map(|by| (here + by).clamp(lower, upper));
        let [a, b] = places.map(|place| place - here);
        if a == 0.0 || b == 0.0 || a == b {
            return Ok(Parabola { slope: 0.0, bend: 0.0, change: 0.0 });
        }
        let mut changes = [0.0; 2];
        for (change, place) in changes.iter_mut().zip(places) {
            x[i] = place;
            *change = self.value(x)? - value;
        }
        x[i] = here;
        // slope = (Δf(a)·b/a − Δf(b)·a/b)/(b − a),  bend = (Δf(a) − slope·a)·(h/a)²
        let [at_a, at_b] = changes;
        let slope = (at_a * (b / a) - at_b * (a / b)) / (b - a);
        let bend = (at_a - slope * a) * (increment / a).powi(2);
        let change = if slope.is_finite() { at_a.abs().max(at_b.abs()) } else { f64::INFINITY };
        Ok(Parabola { slope, bend, change })
    }
}
