//! Products with the Hessian by differences of the gradient, from points within the bounds.
//!
//! Where the data have relative errors ε, a forward difference is best at an increment of √ε, and a central one at ∛ε.

use super::function::{Function, Hessian};
use super::objective::Differences;
use crate::error::Result;
use crate::linalg::vector;

/// A variable's unit is its size at the start, kept within these, or its present size if that is larger.
const UNITS: [f64; 2] = [1e-6, 1.0];
/// No increment is more than this share of a variable's size, or of 1.
const WIDEST: f64 = 0.1;
/// Variables whose increments differ widely move in separate groups, of which there are at most so many more than one.
const GROUPS: f64 = 4.0;
/// Bounds that are closer than this share of their size leave no room for a difference.
const NO_ROOM: f64 = 1e3 * f64::EPSILON;

pub(super) struct Increments {
    pub differences: Differences,
    units: Vec<f64>,
    /// Larger units, where the values could not resolve the increments of those.
    pub widened: Vec<f64>,
}

impl Increments {
    pub fn new(start: &[f64], differences: Differences) -> Self {
        let unit = |x: &f64| if *x == 0.0 { UNITS[1] } else { x.abs().clamp(UNITS[0], UNITS[1]) };
        Self { differences, units: start.iter().map(unit).collect(), widened: vec![0.0; start.len()] }
    }

    pub fn plain_unit(&self, x: &[f64], i: usize) -> f64 {
        x[i].abs().max(self.units[i])
    }

    /// That of variable i, at this share of its unit.
    pub fn at(&self, x: &[f64], i: usize, share: f64) -> f64 {
        (share * self.plain_unit(x, i).max(self.widened[i])).min(WIDEST * x[i].abs().max(1.0))
    }
}

impl Function<'_> {
    /// The relative error of a product with the Hessian.
    pub fn product_error(&self) -> f64 {
        match (self.hessian, self.increments.differences) {
            (Hessian::Given, _) => f64::EPSILON,
            (_, Differences::Forward) => self.gradient_error().sqrt(),
            (_, Differences::Central) => self.gradient_error().cbrt().powi(2),
        }
    }

    /// Whether variable i is fixed, to rounding.
    pub fn is_fixed(&self, i: usize) -> bool {
        self.upper[i] - self.lower[i] <= NO_ROOM * self.at.x[i].abs()
    }

    /// Hv, from increments that are this `share` of the best.
    ///
    /// A tiny unit or narrow bounds on one variable would shorten the others' moves until they round to nothing. So where that
    /// would cost more than half of the digits that are left, the variables move in groups.
    pub fn product_by_differences(&mut self, v: &[f64], differences: Differences, share: f64) -> Result<Vec<f64>> {
        self.note_precision()?;
        let space = &self.space.clone();
        let error = self.gradient_error();
        let relative = if differences == Differences::Central { error.cbrt() } else { error.sqrt() };
        let reach = |i: usize| {
            let best = share * self.increments.at(&self.at.x, i, relative);
            if v[i] == 0.0 || self.is_fixed(i) { 0.0 } else { best.min(0.5 * self.upper[i] - 0.5 * self.lower[i]) }
        };
        let reach: Vec<f64> = (0..v.len()).map(reach).collect();
        let farthest = space.largest(&reach);
        let spread = (relative / error).sqrt();
        if farthest == 0.0 || farthest <= spread * self.longest(v, &reach) * space.largest(v) {
            return self.difference(v, &reach, differences);
        }
        let group = |&reach: &f64| if reach == 0.0 { -1.0 } else { (farthest / reach).log(spread).floor().min(GROUPS) };
        let groups: Vec<f64> = reach.iter().map(group).collect();
        let mut product = vec![0.0; v.len()];
        for group in 0..=space.max(groups.iter().copied()) as i32 {
            let own: Vec<f64> =
                (0..v.len()).map(|i| if groups[i] == f64::from(group) { reach[i] } else { 0.0 }).collect();
            space.add(&mut product, 1.0, &self.difference(v, &own, differences)?);
        }
        Ok(product)
    }

    /// The largest multiple of v that moves no variable by more than its reach. Those with none are left out.
    fn longest(&self, v: &[f64], reach: &[f64]) -> f64 {
        self.space.max((0..v.len()).filter(|&i| reach[i] > 0.0).map(|i| v[i].abs() / reach[i])).max(0.0).recip()
    }

    /// H times the part of v that has a reach. What would leave the box is taken backwards.
    fn difference(&mut self, v: &[f64], reach: &[f64], differences: Differences) -> Result<Vec<f64>> {
        let x = &self.at.x;
        let n = x.len();
        let length = self.longest(v, reach);
        let v: &Vec<f64> = &(0..n).map(|i| if reach[i] > 0.0 { v[i] } else { 0.0 }).collect();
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
