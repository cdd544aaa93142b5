//! Products with the Hessian by differences of the gradient, from points within the bounds.

use super::function::{Function, Hessian};
use super::interface::Differences;
use super::slopes::Resolution;
use crate::error::Result;
use crate::linalg::vector;

/// Variables whose increments differ widely move in separate groups, of which there are at most so many more than one.
const GROUPS: f64 = 4.0;
/// Variables whose increments are within this factor always move together.
const LEAST_SPREAD: f64 = 16.0;
/// Bounds that are closer than this share of their size leave no room for a difference.
const NO_ROOM: f64 = 1e3 * f64::EPSILON;

impl Function<'_> {
    /// The relative error of a product with the Hessian.
    pub fn product_error(&self) -> f64 {
        match (self.hessian, self.increments.differences) {
            (Hessian::Given, _) => f64::EPSILON,
            (_, Differences::Forward) => self.gradient_error().sqrt(),
            (_, Differences::Central) => self.gradient_error().cbrt().powi(2),
        }
    }

    /// Whether variable i is fixed, as far as rounding or the values of f can tell.
    pub fn is_fixed(&self, i: usize) -> bool {
        self.resolution[i] == Resolution::Nothing || self.upper[i] - self.lower[i] <= NO_ROOM * self.at.x[i].abs()
    }

    /// The share of a variable's scale at which truncation and rounding errors balance.
    pub fn best_share(&self, differences: Differences) -> f64 {
        match differences {
            Differences::Forward => self.gradient_error().sqrt(),
            Differences::Central => self.gradient_error().cbrt(),
        }
    }

    /// The increment of each variable for a difference of gradients. Zero if it is fixed, or its curvature is unresolved.
    pub fn product_increments(&self, differences: Differences) -> Vec<f64> {
        let share = self.best_share(differences);
        let can_move = |i: usize| !self.is_fixed(i) && self.resolution[i] == Resolution::Curvature;
        let increment = |i| if can_move(i) { self.increments.for_product(&self.at.x, i, share) } else { 0.0 };
        (0..self.dim()).map(increment).collect()
    }

    /// Hv, from this `share` of the increments. The rows that would be all noise are replaced by their diagonal estimates.
    pub fn product_by_differences(&mut self, v: &[f64], differences: Differences, share: f64) -> Result<Vec<f64>> {
        let mut product = self.grouped_differences(v, differences, share)?;
        for (i, resolution) in self.resolution.iter().enumerate() {
            if let Resolution::Slope { curvature } = resolution {
                product[i] = curvature * v[i];
            }
        }
        Ok(product)
    }

    /// Hv, where no variable moves by more than its *reach*, which is this `share` of its increment.
    ///
    /// A tiny reach of one variable would shorten the others' moves until they round to nothing. So where that would cost more
    /// than half of the digits of a move, the variables move in groups.
    fn grouped_differences(&mut self, v: &[f64], differences: Differences, share: f64) -> Result<Vec<f64>> {
        self.note_precision()?;
        let space = &self.space.clone();
        let increments = self.product_increments(differences);
        let reach: Vec<f64> = (0..v.len()).map(|i| if v[i] == 0.0 { 0.0 } else { share * increments[i] }).collect();
        let farthest = space.norm_inf(&reach);
        // The relative error of a full move, from the gradient's error or from rounding x + h.
        let rounding = |i: usize| f64::EPSILON * self.at.x[i].abs() / increments[i];
        let of_rounding = space.max((0..v.len()).filter(|&i| reach[i] > 0.0).map(rounding));
        let move_error = of_rounding.max(self.gradient_error() / self.best_share(differences));
        let spread = move_error.sqrt().recip().max(LEAST_SPREAD);
        if farthest == 0.0 || farthest <= spread * self.longest(v, &reach) * space.norm_inf(v) {
            return self.difference(v, &reach, differences);
        }
        let group = |&reach: &f64| if reach == 0.0 { -1.0 } else { (farthest / reach).log(spread).floor().min(GROUPS) };
        let groups: Vec<f64> = reach.iter().map(group).collect();
        let mut product = vec![0.0; v.len()];
        for group in 0..=space.max(groups.iter().copied()) as i32 {
            let own: Vec<f64> =
                (0..v.len()).map(|i| if groups[i] == f64::from(group) { reach[i] } else { 0.0 }).collect();
            space.axpy(&mut product, 1.0, &self.difference(v, &own, differences)?);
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
        let behind = vector::add_scaled(&ahead, -1.0, v);
        let mut change = vec![0.0; n];
        for (sign, step) in [(1.0, ahead), (-1.0, behind)] {
            let is_step = self.space.any(&step, |entry| entry != 0.0);
            let gradient = if is_step { self.gradient(&self.moved(length, &step))? } else { self.at.gradient.clone() };
            self.space.axpy(&mut change, sign, &gradient);
        }
        self.space.scale(&mut change, length.recip());
        Ok(change)
    }
}
