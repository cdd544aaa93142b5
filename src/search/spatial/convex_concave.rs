//! Local minimisation in the eigenbasis, by the convex-concave procedure.
//!
//! The objective is split as Σ ½·max(λᵢ, θ)·zᵢ² plus a concave rest, and the rest is replaced by its tangent. θ may be
//! negative, as long as the balls' multipliers make up for it, and the nearer it is to −μ the longer are the steps.
//! Holes are replaced by tangent half-spaces.

use std::borrow::Cow;

use super::convex_program::{Inequality, Stopping};
use super::relaxation::{Cell, Relaxation};
use crate::constraints::Constraint;
use crate::context::LOCAL;
use crate::linalg::vector;

/// The most convex programs that one descent solves.
const STEPS: usize = 60;
/// The least curvature kept in the convex part is θ = −CONCAVITY_KEPT·μ, where μ is the multipliers' shift. θ shrinks
/// by this factor again after each step whose relaxation sᵢ ≥ zᵢ² was not tight.
const CONCAVITY_KEPT: f64 = 0.8;
/// The descent ends when a step gains at most PROGRESS·|value|. The active-set polish does the rest.
const PROGRESS: f64 = 1e-7;
/// The descent gives up when value − LOOK_AHEAD·(the last step's gain) is still above the upper bound.
const LOOK_AHEAD: f64 = 30.0;

/// An approximate local minimiser in the eigenbasis, from the convex-concave procedure.
pub(crate) struct LocalMinimiser {
    /// The point, in the relaxation's coordinates.
    pub z: Vec<f64>,
    /// The objective at `z`, in the relaxation's units.
    pub value: f64,
    /// The inequalities that seem active at `z`, by rising slack/multiplier, so the surest come first.
    pub constraints: Vec<Constraint>,
}

/// Runs the convex-concave procedure from z. `shift` is the μ = Σνκ of the multipliers at z. `None` if no point below
/// `upper_bound` is found.
pub(crate) fn descend(
    relaxation: &Relaxation,
    mut cell: Cell,
    mut z: Vec<f64>,
    mut shift: f64,
    upper_bound: f64,
) -> Option<LocalMinimiser> {
    let mut best = None::<LocalMinimiser>;
    let mut concavity_kept = CONCAVITY_KEPT;
    let mut rows = Cow::from(&relaxation.rows);
    for _ in 0..STEPS {
        // Linearise each hole at z: ½κ‖y‖² becomes κzᵀy − ½κ‖z‖².
        for (j, row) in relaxation.rows.iter().enumerate().filter(|(_, row)| row.curvature < 0.0) {
            let level = row.level + 0.5 * row.curvature * LOCAL.dot(&z, &z);
            let normal = vector::add_scaled(&row.normal, row.curvature, &z);
            rows.to_mut()[j] = Inequality { curvature: 0.0, normal, level, error: row.error, is_equality: false };
        }
        // The convex part has curvatures max(λᵢ, θ). The concave rest adds (λᵢ − max(λᵢ, θ))·zᵢ to the slopes.
        let least_curvature = -concavity_kept * shift.max(0.0);
        let curvatures: Vec<f64> =
            relaxation.curvatures.iter().map(|curvature| curvature.max(least_curvature)).collect();
        let linear: Vec<f64> =
            (0..z.len()).map(|i| relaxation.linear[i] + (relaxation.curvatures[i] - curvatures[i]) * z[i]).collect();
        let size = relaxation.value(&z).abs().max(f64::EPSILON.sqrt());
        let stopping = Stopping { cutoff: 4.0 * relaxation.ceiling, gap: 0.01 * PROGRESS * size, share: 0.0 };
        let solved = relaxation.minimise([&curvatures, &linear], &rows, &mut cell, stopping, None);
        if solved.bound >= stopping.cutoff || relaxation.monitor.halted() {
            break;
        }
        let value = relaxation.value(&solved.z);
        let excess = solved.excess.iter().sum::<f64>();
        let is_tight = -least_curvature * excess <= PROGRESS * size;
        let gain = best.as_ref().map_or(f64::INFINITY, |best| best.value - value);
        shift =
            cell.working.iter().zip(&solved.multipliers).map(|(&j, multiplier)| rows[j].curvature * multiplier).sum();
        if gain > 0.0 {
            let mut binding: Vec<_> =
                (0..solved.slacks.len()).map(|k| (solved.slacks[k] / solved.multipliers[k], cell.working[k])).collect();
            binding.retain(|&(looseness, j)| looseness < 1.0 && !rows[j].is_equality);
            binding.sort_by(|a, b| a.0.total_cmp(&b.0));
            z.clone_from(&solved.z);
            let constraints = binding.iter().map(|row| relaxation.constraints[row.1]).collect();
            best = Some(LocalMinimiser { z: z.clone(), value, constraints });
        }
        relaxation.prune_rows(&mut cell, &solved);
        if !is_tight {
            concavity_kept *= CONCAVITY_KEPT;
        } else if gain <= PROGRESS * size || value - LOOK_AHEAD * gain > upper_bound {
            break;
        }
    }
    best.filter(|best| best.value < upper_bound)
}
