//! The gradient from values alone. Each entry is the slope of a parabola through three values: around x, or beside it at a bound.
//!
//! An increment that changes f by no more than its noise gives a slope of zero, and so a false minimum. It is widened until the
//! values resolve it.

use super::function::Function;
use crate::error::Result;

/// An increment is resolved when it changes f by more than this many times the noise.
const RESOLVED: f64 = 100.0;
/// It is widened, and narrowed again, by this factor.
const WIDER: f64 = 4.0;

struct Parabola {
    slope: f64,
    /// The larger of the changes in f, and the part of them that the curvature makes.
    change: f64,
    bend: f64,
}

impl Function<'_> {
    /// That of variable i for a slope.
    pub fn increment(&self, x: &[f64], i: usize) -> f64 {
        self.increments.at(x, i, f64::EPSILON.cbrt()).min(0.25 * self.upper[i] - 0.25 * self.lower[i])
    }

    pub fn gradient_from_values(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let value = self.value(x)?;
        let point = &mut x.to_vec();
        (0..x.len()).map(|i| self.slope(point, i, value)).collect()
    }

    fn slope(&mut self, x: &mut [f64], i: usize, value: f64) -> Result<f64> {
        let least = RESOLVED * self.value_error(value);
        let mut found = self.parabola(x, i, value)?;
        let is_unresolved = |found: &Parabola| found.change <= least;
        // A narrower increment must still be resolved.
        let is_too_wide = |found: &Parabola| found.bend > 2.0 * WIDER * WIDER * least;
        let widens = is_unresolved(&found);
        while if widens { is_unresolved(&found) } else { is_too_wide(&found) } {
            let before = self.increments.widened[i];
            let increment = self.increment(x, i);
            self.increments.widened[i] = increment / f64::EPSILON.cbrt() * if widens { WIDER } else { WIDER.recip() };
            let next = (self.increment(x, i) != increment).then(|| self.parabola(x, i, value)).transpose()?;
            let Some(next) = next.filter(|next| next.slope.is_finite() && (widens || !is_unresolved(next))) else {
                self.increments.widened[i] = before;
                break;
            };
            found = next;
        }
        if self.increments.widened[i] <= self.increments.plain_unit(x, i) {
            self.increments.widened[i] = 0.0;
        }
        Ok(found.slope)
    }

    /// x is left as it was.
    fn parabola(&mut self, x: &mut [f64], i: usize, value: f64) -> Result<Parabola> {
        let [lower, upper] = self.bounds(i);
        let increment = self.increment(x, i);
        let here = x[i];
        let is_central = lower <= here - increment && here + increment <= upper;
        let inwards = increment.copysign(self.room(x, i));
        let places =
            [inwards, if is_central { -inwards } else { 2.0 * inwards }].map(|by| (here + by).clamp(lower, upper));
        let [a, b] = places.map(|place| place - here);
        if a == 0.0 || b == 0.0 || a == b {
            return Ok(Parabola { slope: 0.0, change: 0.0, bend: 0.0 });
        }
        let mut changes = [0.0; 2];
        for (change, place) in changes.iter_mut().zip(places) {
            x[i] = place;
            *change = self.value(x)? - value;
        }
        x[i] = here;
        let [at_a, at_b] = changes;
        let slope = (at_a * (b / a) - at_b * (a / b)) / (b - a);
        Ok(Parabola { slope, change: at_a.abs().max(at_b.abs()), bend: (at_a - slope * a).abs() })
    }
}
