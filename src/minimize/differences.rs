//! Products with the Hessian by finite differences of the gradient, from points within the bounds.

use super::function::{Function, ProductSource};
use super::interface::Differences;
use super::slopes::Resolution;
use crate::error::Result;
use crate::linalg::vector;

/// Variables whose increments differ widely are differenced in separate groups. This is the index of the last group,
/// counted from 0.
const LAST_GROUP: f64 = 4.0;
/// The least ratio between the increments of successive groups, where variables are differenced group by group.
const LEAST_GROUP_RATIO: f64 = 16.0;
/// A variable counts as fixed if upper − lower ≤ FIXED_WIDTH·|x|, since no finite difference fits between such bounds.
const FIXED_WIDTH: f64 = 1e3 * f64::EPSILON;

impl Function<'_> {
    /// The expected relative error of a Hessian product: ε for the caller's true Hessian, and otherwise δ^½ for forward
    /// and δ^⅔ for central differences, where δ is the gradient's relative error.
    pub fn product_error(&self) -> f64 {
        match (self.product_source, self.increments.differences) {
            (ProductSource::Given, _) => f64::EPSILON,
            (_, Differences::Forward) => self.gradient_error().sqrt(),
            (_, Differences::Central) => self.gradient_error().cbrt().powi(2),
        }
    }

    /// Whether variable i is fixed: its bounds are so close that rounding, or the values of f, cannot tell them apart.
    pub fn is_fixed(&self, i: usize) -> bool {
        self.resolution[i] == Resolution::Nothing || self.upper[i] - self.lower[i] <= FIXED_WIDTH * self.at.x[i].abs()
    }

    /// The increment, as a fraction of a variable's scale, at which truncation and rounding errors balance: δ^½ for
    /// forward and δ^⅓ for central differences, where δ is the gradient's relative error.
    pub fn best_share(&self, differences: Differences) -> f64 {
        match differences {
            Differences::Forward => self.gradient_error().sqrt(),
            Differences::Central => self.gradient_error().cbrt(),
        }
    }

    /// The increment of each variable for a difference of gradients. It is zero for a variable that is fixed, or whose
    /// curvature the values of f cannot resolve.
    pub fn product_increments(&self, differences: Differences) -> Vec<f64> {
        let share = self.best_share(differences);
        let can_move = |i: usize| !self.is_fixed(i) && self.resolution[i] == Resolution::Curvature;
        let increment = |i| if can_move(i) { self.increments.for_product(&self.at.x, i, share) } else { 0.0 };
        (0..self.dim()).map(increment).collect()
    }

    /// The product Hv by finite differences, with the increments multiplied by `share`. A row that would be all noise
    /// is replaced by vᵢ times an estimate of Hᵢᵢ.
    pub fn product_by_differences(&mut self, v: &[f64], differences: Differences, share: f64) -> Result<Vec<f64>> {
        let mut product = self.grouped_differences(v, differences, share)?;
        for (i, resolution) in self.resolution.iter().enumerate() {
            if let Resolution::Slope { curvature } = resolution {
                product[i] = curvature * v[i];
            }
        }
        Ok(product)
    }

    /// The product Hv by finite differences in which no variable moves by more than `share` times its increment.
    ///
    /// A tiny limit on one variable's move would shorten the others' moves until they round to nothing. So where that
    /// would cost more than half of the digits of a move, the variables move in groups of like limits.
    fn grouped_differences(&mut self, v: &[f64], differences: Differences, share: f64) -> Result<Vec<f64>> {
        self.note_precision()?;
        let space = &self.space.clone();
        let increments = self.product_increments(differences);
        let limits: Vec<f64> = (0..v.len()).map(|i| if v[i] == 0.0 { 0.0 } else { share * increments[i] }).collect();
        let farthest = space.norm_inf(&limits);
        // `move_error` is the relative error of a move by a full increment h: from rounding x + h, or from the
        // gradient.
        let rounding = |i: usize| f64::EPSILON * self.at.x[i].abs() / increments[i];
        let of_rounding = space.max((0..v.len()).filter(|&i| limits[i] > 0.0).map(rounding));
        let move_error = of_rounding.max(self.gradient_error() / self.best_share(differences));
        let ratio = move_error.sqrt().recip().max(LEAST_GROUP_RATIO);
        if farthest == 0.0 || farthest <= ratio * self.longest(v, &limits) * space.norm_inf(v) {
            return self.difference(v, &limits, differences);
        }
        // Group k has the limits near farthest/ratioᵏ, and −1 marks a variable that does not move. Hv = Σₖ H·(v on
        // group k).
        let group = |&h: &f64| if h == 0.0 { -1.0 } else { (farthest / h).log(ratio).floor().min(LAST_GROUP) };
        let groups: Vec<f64> = limits.iter().map(group).collect();
        let mut product = vec![0.0; v.len()];
        for group in 0..=space.max(groups.iter().copied()) as i32 {
            let own = |i: usize| if groups[i] == f64::from(group) { limits[i] } else { 0.0 };
            let own: Vec<f64> = (0..v.len()).map(own).collect();
            space.axpy(&mut product, 1.0, &self.difference(v, &own, differences)?);
        }
        Ok(product)
    }

    /// The largest t with t·|vᵢ| ≤ `limits[i]` for every variable i whose limit is not zero.
    fn longest(&self, v: &[f64], limits: &[f64]) -> f64 {
        self.space.max((0..v.len()).filter(|&i| limits[i] > 0.0).map(|i| v[i].abs() / limits[i])).max(0.0).recip()
    }

    /// One difference quotient for Hv, in which variable i moves by at most `limits[i]`. Entries of v with a limit of
    /// zero are dropped. A variable whose forward move would leave the box moves backwards instead.
    fn difference(&mut self, v: &[f64], limits: &[f64], differences: Differences) -> Result<Vec<f64>> {
        let x = &self.at.x;
        let n = x.len();
        let length = self.longest(v, limits);
        let v: &Vec<f64> = &(0..n).map(|i| if limits[i] > 0.0 { v[i] } else { 0.0 }).collect();
        if !length.is_normal() {
            return Ok(vec![0.0; n]);
        }
        // The fraction of vᵢ that is taken forwards: 1 for a forward difference, ½ for a central and 0 for a backward
        // one.
        let forwards = |i: usize| {
            let fits = |side: f64| (self.lower[i]..=self.upper[i]).contains(&(x[i] + side * length * v[i]));
            let is_central = differences == Differences::Central && fits(-1.0);
            if fits(1.0) { if is_central { 0.5 } else { 1.0 } } else { 0.0 }
        };
        // Hv ≈ (∇f(x + t·ahead) − ∇f(x + t·behind))/t, where ahead − behind = v and t = `length`.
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
