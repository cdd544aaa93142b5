//! The coordinates of the relaxation: the eigenbasis of A, around the enclosing ball, with everything of order 1.
//!
//! ```text
//! x = center + weights ∘ Qz,        f(x) = offset + unit·(Σ ½λᵢzᵢ² + aᵢzᵢ).
//! ```
//!
//! The weights differ only for a lopsided box with no ball, which they turn into a cube.

use std::sync::Arc;

use faer::Mat;

use crate::certify::{dense_eigenvalue_error, value_rounding};
use crate::constraints::{MARGIN, Row};
use crate::context::LOCAL;
use crate::error::Result;
use crate::linalg::{Eigenbasis, vector};
use crate::search::{ScaledProblem, SearchState};

/// A box is lopsided, and is scaled to a cube, when its widest side is at least LOPSIDED·(its narrowest nonzero side).
const LOPSIDED: f64 = 8.0;

/// The change of variables x = center + weights ∘ Qz from the relaxation's z to the search's x, where Q holds the
/// eigenvectors of the weighted A.
pub(super) struct Coordinates {
    /// The point x at z = 0: the centre of the enclosing ball, or of a lopsided box.
    center: Vec<f64>,
    /// The unit of length of each variable xᵢ.
    weights: Vec<f64>,
    /// The objective at `center`.
    offset: f64,
    /// The unit of the relaxation's values, a power of two: f(x) = offset + unit·(the relaxation's value).
    unit: f64,
    /// The eigenvalues λ and eigenvectors Q of diag(weights)·A·diag(weights)/unit.
    pub basis: Eigenbasis,
    /// The problem in the variables Qz. Each constraint has the same index as in the search's problem.
    pub problem: ScaledProblem,
    /// The rounding error of any value of the relaxation, in the search's units. It is relative to norms, and so is
    /// subtracted from every lower bound.
    pub rounding: f64,
    /// A proved lower bound on λ₁ of A before the variables are scaled by `weights`. −∞ unless all the weights are
    /// equal.
    pub floor: f64,
}

impl Coordinates {
    /// Diagonalises the weighted A, and moves the constraints to the new centre and units.
    pub fn new(state: &SearchState) -> Result<Self> {
        let original = state.problem;
        let n = original.dim();
        let cube = box_to_cube(original);
        let is_uniform = cube.is_none();
        let uniform = || (original.center().to_vec(), vec![vector::power_of_two(original.radius()); n]);
        let (center, weights) = cube.unwrap_or_else(uniform);
        let at_center = state.evaluate(center.clone())?;

        let entries = state.setup.shared.cache.entries(state.hessian)?;
        let weighted = Mat::from_fn(n, n, |i, j| entries[(i, j)] * weights[i] * weights[j]);
        let mut gradient: Vec<f64> =
            at_center.gradient.iter().zip(&weights).map(|(slope, weight)| slope * weight).collect();
        let unit = vector::power_of_two(weighted.norm_max().max(LOCAL.norm(&gradient)));
        LOCAL.scale(&mut gradient, 1.0 / unit);
        let basis = Eigenbasis::interruptible(weighted * faer::Scale(1.0 / unit), &state.hessian.context.monitor)?;

        let mut problem = ScaledProblem { gradient: Arc::new(gradient), misfit: None, ..original.clone() };
        for (j, row) in problem.rows.iter_mut().enumerate() {
            // A row's size keeps the rounding of its stated data, and takes in that of moving to the new centre.
            *row = if !row.kind.is_round() {
                let normal: Vec<f64> =
                    row.dense_normal().iter().zip(&weights).map(|(entry, weight)| entry * weight).collect();
                let size = (row.size + row.normal_terms(&LOCAL, &center)) / LOCAL.norm(&normal);
                let level = -row.accurate_distance(&LOCAL, &center).value;
                Row::new(&LOCAL, row.id, row.kind, normal, level).with_size(size)
            } else if is_uniform {
                let moved = vector::scaled(1.0 / weights[0], &vector::add_scaled(row.center(), -1.0, &center));
                let size = (row.size + LOCAL.norm(&center)) / weights[0];
                Row::new(&LOCAL, row.id, row.kind, moved, row.level / weights[0]).with_size(size)
            } else {
                let radius = if j == original.enclosing { MARGIN } else { 2.0 * MARGIN };
                Row::new(&LOCAL, None, row.kind, vec![0.0; n], radius)
            };
        }
        for bounds in [&mut problem.set.lower, &mut problem.set.upper] {
            bounds.iter_mut().enumerate().for_each(|(i, bound)| *bound = (*bound - center[i]) / weights[i]);
        }
        problem.bound_errors.iter_mut().zip(&weights).for_each(|(error, weight)| *error /= weight);

        let radius = problem.radius();
        let size = (0.5 * basis.norm() * radius + LOCAL.norm(&problem.gradient)) * radius;
        let reach = radius * LOCAL.norm_inf(&weights);
        let of_squares = (state.hessian.gram_error() * reach + at_center.gradient_error) * reach;
        let rounding = unit * dense_eigenvalue_error(n, size) + value_rounding(at_center.value.abs()) + of_squares;
        let mut floor = f64::NEG_INFINITY;
        if is_uniform {
            let curvature = unit / weights[0] / weights[0];
            state.hessian.estimates.observe_norm(curvature * basis.norm());
            floor =
                curvature * (basis.values[0] - dense_eigenvalue_error(n, basis.norm())) - state.hessian.gram_error();
        }
        Ok(Self { center, weights, offset: at_center.value, unit, basis, problem, rounding, floor })
    }

    /// The search's point x = center + weights ∘ Qz.
    pub fn point(&self, z: &[f64]) -> Vec<f64> {
        let rotated = self.basis.expand(z);
        (0..z.len()).map(|i| self.center[i] + self.weights[i] * rotated[i]).collect()
    }

    /// Converts a value of the search's objective to the relaxation's units.
    pub fn relaxed_value(&self, value: f64) -> f64 {
        (value - self.offset) / self.unit
    }

    /// Converts a difference of the search's values to the relaxation's units.
    pub fn relaxed_gap(&self, gap: f64) -> f64 {
        gap / self.unit
    }

    /// Converts a lower bound of the relaxation to one on the search's objective, allowing for rounding.
    pub fn bound(&self, bound: f64) -> f64 {
        self.offset + self.unit * bound - self.rounding
    }
}

/// The centre and the weights that put a lopsided box inside the unit ball, unless the problem states a sphere.
fn box_to_cube(problem: &ScaledProblem) -> Option<(Vec<f64>, Vec<f64>)> {
    let extent = problem.extent.as_ref()?;
    let half_widths = extent.half_widths();
    let least = LOCAL.least_nonzero(&half_widths);
    let states_sphere = problem.rows.iter().any(|row| row.kind.is_round() && row.id.is_some());
    if states_sphere || LOCAL.norm_inf(&half_widths) < LOPSIDED * least {
        return None;
    }
    let diagonal = (half_widths.len() as f64).sqrt();
    let center = extent.0.iter().map(|[low, high]| low.midpoint(*high)).collect();
    Some((center, half_widths.iter().map(|half| diagonal * half.max(least)).collect()))
}
