//! The one convex program that spatial branching needs, and its lower bound:
//!
//! ```text
//! minimise  Σ ½λᵢsᵢ + aᵢzᵢ     over     ½κⱼ Σsᵢ + cⱼᵀz ≤ hⱼ,      zᵢ² ≤ sᵢ ≤ (lᵢ + uᵢ)zᵢ − lᵢuᵢ.
//! ```
//!
//! The constraints j are the *rows*. Their Lagrangian is separable, so *any* multipliers ν (nonnegative on the
//! inequalities) give a bound in closed form. No bound depends on the interior-point method's having converged:
//!
//! ```text
//! minimum ≥ Σᵢ min { ½(λᵢ + μ)z² + gᵢz : lᵢ ≤ z ≤ uᵢ } − Σνⱼhⱼ,        μ = Σνⱼκⱼ,    g = a + Σνⱼcⱼ.
//! ```

use super::barrier::InteriorPoint;
use crate::certify::rounding;
use crate::context::{LOCAL, Monitor};

/// The most interior-point iterations in one solve.
const ITERATIONS: usize = 60;
/// An iterate counts as feasible when no constraint of the program is violated by more than this many enclosing radii.
const ROW_TOLERANCE: f64 = 1e-10;

/// One row of the convex program: ½·curvature·‖z‖² + normalᵀz ≤ level, or = level.
#[derive(Clone)]
pub(crate) struct Inequality {
    /// The coefficient κ of ½‖z‖²: positive for a ball or a sphere, negative for a hole, zero for a plane.
    pub curvature: f64,
    /// The coefficients c of the row's linear term cᵀz.
    pub normal: Vec<f64>,
    /// The row's right side h.
    pub level: f64,
    /// How far `level` may be from that of the constraint as stated. A lower bound is reduced by |multiplier|·error.
    pub error: f64,
    pub is_equality: bool,
}

impl Inequality {
    /// The row's left side less its right side, with `square` standing for ‖z‖². Positive if an inequality is violated.
    pub fn excess(&self, z: &[f64], square: f64) -> f64 {
        0.5 * self.curvature * square + LOCAL.dot(&self.normal, z) - self.level
    }
}

/// The convex program: minimise Σ ½λᵢsᵢ + aᵢzᵢ over the rows and a box, where sᵢ is a relaxation of zᵢ².
#[derive(Clone, Copy)]
pub(crate) struct Program<'p> {
    /// The diagonal λ of the objective's Hessian.
    pub curvatures: &'p [f64],
    /// The objective's linear term a.
    pub linear: &'p [f64],
    /// The constraints other than the box.
    pub rows: &'p [&'p Inequality],
    /// The box: the interval [lᵢ, uᵢ] of each zᵢ.
    pub ranges: &'p [[f64; 2]],
}

/// The tests that end the interior-point method. Any one of them is enough.
#[derive(Clone, Copy)]
pub(crate) struct Stopping {
    /// Stop when the lower bound reaches this value.
    pub cutoff: f64,
    /// Stop at a feasible iterate whose duality gap is at most this.
    pub gap: f64,
    /// Stop when the duality gap, with infeasibility charged to it, is at most share·(cutoff − lower bound).
    pub share: f64,
}

/// The best lower bound that a solve of a [`Program`] found, and the last iterate.
pub(crate) struct Solved {
    /// A lower bound on the program's minimum, valid whether or not the method converged.
    pub bound: f64,
    /// The rows' multipliers ν that gave `bound`.
    pub multipliers: Vec<f64>,
    /// The coordinates of the last iterate.
    pub z: Vec<f64>,
    /// sᵢ − zᵢ² at the last iterate: how much the relaxation of each square is used.
    pub excess: Vec<f64>,
    /// The rows' slacks at the last iterate.
    pub slacks: Vec<f64>,
}

/// The minimum of ½·curvature·z² + slope·z over low ≤ z ≤ high.
pub(crate) fn minimum_on_interval(curvature: f64, slope: f64, [low, high]: [f64; 2]) -> f64 {
    let at = |z: f64| (0.5 * curvature * z + slope) * z;
    if curvature > 0.0 { at((-slope / curvature).max(low).min(high)) } else { at(low).min(at(high)) }
}

impl Program<'_> {
    /// The coefficients of the Lagrangian for the rows' multipliers ν: the shift μ = Σνκ of every curvature, the slopes
    /// g = a + Σνc, and the constant −Σνh.
    pub fn lagrangian(&self, multipliers: &[f64]) -> (f64, Vec<f64>, f64) {
        let mut shift = 0.0;
        let mut slopes = self.linear.to_vec();
        let mut constant = 0.0;
        LOCAL.add_terms(&mut slopes, self.rows.len(), |j| (multipliers[j], &self.rows[j].normal));
        for (row, multiplier) in self.rows.iter().zip(multipliers) {
            shift += multiplier * row.curvature;
            constant -= multiplier * row.level;
        }
        (shift, slopes, constant)
    }

    /// The lower bound that `multipliers` prove: the minimum of their Lagrangian over the box, less its rounding error
    /// and the effect of the errors in the rows' levels.
    fn bound(&self, multipliers: &[f64], (shift, slopes, constant): &(f64, Vec<f64>, f64)) -> f64 {
        let least: f64 =
            (0..slopes.len()).map(|i| minimum_on_interval(self.curvatures[i] + shift, slopes[i], self.ranges[i])).sum();
        let rows = || self.rows.iter().zip(multipliers);
        let weight: f64 = rows().map(|(row, nu)| nu.abs() * (1.0 + row.curvature.abs() + row.level.abs())).sum();
        let of_levels: f64 = rows().map(|(row, nu)| nu.abs() * row.error).sum();
        // The rounding errors of a sum over the rows add up where those are alike.
        let of_sums = self.rows.len() as f64 * f64::EPSILON * weight;
        least + constant - rounding::relaxation_rounding(weight + least.abs()).max(of_sums) - of_levels
    }

    /// Runs the interior-point method until a test of `stopping` holds, a step fails or the iterations run out.
    pub fn solve(&self, stopping: Stopping, monitor: &Monitor) -> Solved {
        let mut method = InteriorPoint::new(*self);
        let mut bound = f64::NEG_INFINITY;
        let mut multipliers = method.multipliers().to_vec();
        for _ in 0..ITERATIONS {
            let lagrangian = self.lagrangian(method.multipliers());
            let new_bound = self.bound(method.multipliers(), &lagrangian);
            if new_bound > bound {
                bound = new_bound;
                multipliers.copy_from_slice(method.multipliers());
            }
            let (value, violation) = method.update_residuals(lagrangian.0, &lagrangian.1);
            let coarse_gap = stopping.share * (stopping.cutoff - bound);
            let is_accurate_enough = (value - bound).abs() + violation * LOCAL.norm(method.multipliers()) <= coarse_gap
                && method.mean_complementarity() * method.pair_count <= coarse_gap;
            let is_solved = value - bound <= stopping.gap && violation <= ROW_TOLERANCE;
            if bound >= stopping.cutoff || is_accurate_enough || is_solved {
                break;
            }
            let has_moved = method.step();
            // Only a program of more than 100 rows checks for a halt between its steps.
            if !has_moved || (self.rows.len() > 100 && monitor.halted()) {
                break;
            }
        }
        Solved { bound, multipliers, z: method.z(), excess: method.excess(), slacks: method.slacks().to_vec() }
    }
}
