//! Derivatives by differences, from points within the bounds.
//!
//! Where the data have relative errors ε, a forward difference is best at an increment of √ε, and a central one at ∛ε.

use super::function::{Function, Hessian};
use super::objective::Differences;
use crate::error::Result;
use crate::linalg::vector;

/// A variable's unit is its size at the start, kept within these, or its present size if that is larger.
const UNITS: [f64; 2] = [1e-6, 1.0];

pub(super) struct Increments {
    pub differences: Differences,
    units: Vec<f64>,
    /// The ε of the caller's values or gradients. `None` until some were seen at a point with no round numbers in it.
    precision: Option<f64>,
}

/// Whether a number may have been computed in single precision.
fn is_single(value: f64) -> bool {
    f64::from(value as f32) == value
}

impl Increments {
    pub fn new(start: &[f64], differences: Differences) -> Self {
        let unit = |x: &f64| if *x == 0.0 { UNITS[1] } else { x.abs().clamp(UNITS[0], UNITS[1]) };
        Self { differences, units: start.iter().map(unit).collect(), precision: None }
    }

    fn unit(&self, x: &[f64], i: usize) -> f64 {
        x[i].abs().max(self.units[i])
    }
}

impl Function<'_> {
    /// ε, found by one call near x.
    fn precision(&mut self, x: &[f64]) -> Result<f64> {
        if let Some(precision) = self.increments.precision {
            return Ok(precision);
        }
        let nudged = |i: usize| {
            let nudge = f64::EPSILON.cbrt() * self.increments.unit(x, i);
            (if x[i] + nudge <= self.upper[i] { x[i] + nudge } else { x[i] - nudge }).max(self.lower[i])
        };
        let near: Vec<f64> = (0..x.len()).map(nudged).collect();
        let seen = if self.has_gradient { self.gradient(&near)? } else { vec![self.value(&near)?] };
        let is_double = self.space.any(&seen, |entry| !is_single(entry));
        Ok(*self.increments.precision.insert(if is_double { f64::EPSILON } else { f32::EPSILON.into() }))
    }

    /// The relative error of a gradient, as far as is known.
    fn gradient_error(&self) -> f64 {
        let precision = self.increments.precision.unwrap_or(f64::EPSILON);
        if self.has_gradient { precision } else { precision.cbrt().powi(2) }
    }

    /// That of a product with the Hessian.
    pub fn product_error(&self) -> f64 {
        match (self.hessian, self.increments.differences) {
            (Hessian::Given, _) => f64::EPSILON,
            (_, Differences::Forward) => self.gradient_error().sqrt(),
            (_, Differences::Central) => self.gradient_error().cbrt().powi(2),
        }
    }

    /// Each entry is the slope of a parabola through three values: around x, or beside it at a bound.
    pub fn gradient_by_differences(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let relative = self.precision(x)?.cbrt();
        let mut point = x.to_vec();
        let mut here = None;
        let mut gradient = vec![0.0; x.len()];
        for i in 0..x.len() {
            let [lower, upper] = self.bounds(i);
            let increment = (relative * self.increments.unit(x, i)).min(0.25 * upper - 0.25 * lower);
            let is_central = lower <= x[i] - increment && x[i] + increment <= upper;
            let inwards = increment.copysign((upper - x[i]).min(f64::MAX) - (x[i] - lower).min(f64::MAX));
            let places =
                [inwards, if is_central { -inwards } else { 2.0 * inwards }].map(|by| (x[i] + by).clamp(lower, upper));
            let [a, b] = places.map(|place| place - x[i]);
            if a == 0.0 || b == 0.0 || a == b {
                continue;
            }
            let mut values = [0.0; 2];
            for (value, place) in values.iter_mut().zip(places) {
                point[i] = place;
                *value = self.value(&point)?;
            }
            point[i] = x[i];
            gradient[i] = if is_central {
                (values[0] - values[1]) / (a - b)
            } else {
                let base = here.map_or_else(|| self.value(x), Ok)?;
                here = Some(base);
                ((values[0] - base) * (b / a) - (values[1] - base) * (a / b)) / (b - a)
            };
        }
        Ok(gradient)
    }

    /// Hv, from increments that are this `share` of the best. The part of v that would leave the box is taken backwards.
    pub fn product_by_differences(&mut self, v: &[f64], differences: Differences, share: f64) -> Result<Vec<f64>> {
        let x = self.at.x.clone();
        let n = x.len();
        self.precision(&x)?;
        let error = self.gradient_error();
        let relative = share * if differences == Differences::Central { error.cbrt() } else { error.sqrt() };
        let reach = |i: usize| (relative * self.increments.unit(&x, i)).min(0.5 * self.upper[i] - 0.5 * self.lower[i]);
        let length = self.space.max((0..n).filter(|&i| reach(i) > 0.0).map(|i| v[i].abs() / reach(i))).recip();
        if !length.is_normal() {
            return Ok(vec![0.0; n]);
        }
        // The share of each entry that is taken forwards.
        let forwards = |i: usize| {
            let fits = |side: f64| (self.lower[i]..=self.upper[i]).contains(&(x[i] + side * length * v[i]));
            let is_central = differences == Differences::Central && fits(-1.0);
            if fits(1.0) { if is_central { 0.5 } else { 1.0 } } else { 0.0 }
        };
        let ahead: Vec<f64> = (0..n).map(|i| forwards(i) * v[i]).collect();
        let behind = vector::sum(&ahead, -1.0, v);
        let mut change = vec![0.0; n];
        for (sign, step) in [(1.0, ahead), (-1.0, behind)] {
            let is_step = self.space.any(&step, |entry| entry != 0.0);
            let gradient = if is_step { self.gradient(&self.moved(length, &step))? } else { self.at.gradient.clone() };
            self.space.add(&mut change, sign, &gradient);
        }
        self.space.scale(&mut change, length.recip());
        Ok(change)
    }
}
