//! Local minimisation in the eigenbasis, by the convex-concave procedure.
//!
//! The objective is split as Σ ½·max(λᵢ, θ)·zᵢ² plus a concave rest, and the rest is replaced by its tangent. θ may be
//! negative, as long as the balls' multipliers make up for it, and the nearer it is to −μ the longer are the steps.
//! Holes are replaced by tangent half-spaces.

use std::borrow::Cow;

use super::barrier::{Inequality, Stopping};
use super::relaxation::{Cell, Relaxation};
use crate::constraints::set::Constraint;
use crate::context::space::LOCAL;
use crate::linalg::vector;

const STEPS: usize = 60;
/// θ as a share of −μ.
const CONCAVITY_KEPT: f64 = 0.8;
/// The search ends when a step gains less than this share of the value. The active-set polish does the rest.
const PROGRESS: f64 = 1e-7;
/// It gives up when this many more steps like the last would not beat the upper bound.
const LOOK_AHEAD: f64 = 30.0;

pub(crate) struct Local {
    pub z: Vec<f64>,
    pub value: f64,
    /// The constraints that seem active, the surest first.
    pub constraints: Vec<Constraint>,
}

/// Descends from z, where the multipliers' sum was `shift`. `None` if it does not get below `upper_bound`.
pub(crate) fn descend(
    relaxation: &Relaxation,
    mut cell: Cell,
    mut z: Vec<f64>,
    mut shift: f64,
    upper_bound: f64,
) -> Option<Local> {
    let mut best = None::<Local>;
    let mut concavity_kept = CONCAVITY_KEPT;
    let mut rows = Cow::from(&relaxation.rows);
    for _ in 0..STEPS {
        for (j, row) in relaxation.rows.iter().enumerate().filter(|(_, row)| row.curvature < 0.0) {
            let level = row.level + 0.5 * row.curvature * LOCAL.dot(&z, &z);
            rows.to_mut()[j] = Inequality {
                curvature: 0.0,
                normal: vector::add_scaled(&row.normal, row.curvature, &z),
                level,
                error: row.error,
                is_equality: false,
            };
        }
        let least = -concavity_kept * shift.max(0.0);
        let curvatures: Vec<f64> = relaxation.curvatures.iter().map(|curvature| curvature.max(least)).collect();
        let linear: Vec<f64> =
            (0..z.len()).map(|i| relaxation.linear[i] + (relaxation.curvatures[i] - curvatures[i]) * z[i]).collect();
        let size = relaxation.value(&z).abs().max(f64::EPSILON.sqrt());
        let stopping = Stopping { cutoff: 4.0 * relaxation.ceiling, gap: 0.01 * PROGRESS * size, share: 0.0 };
        let solved = relaxation.minimise([&curvatures, &linear], &rows, &mut cell, stopping, usize::MAX);
        if solved.bound >= stopping.cutoff || relaxation.monitor.halted() {
            break;
        }
        let value = relaxation.value(&solved.z);
        let excess = solved.excess.iter().sum::<f64>();
        let is_tight = -least * excess <= PROGRESS * size;
        let gain = best.as_ref().map_or(f64::INFINITY, |best| best.value - value);
        shift =
            cell.working.iter().zip(&solved.multipliers).map(|(&j, multiplier)| rows[j].curvature * multiplier).sum();
        if gain > 0.0 {
            let mut binding: Vec<_> =
                (0..solved.slacks.len()).map(|k| (solved.slacks[k] / solved.multipliers[k], cell.working[k])).collect();
            binding.retain(|&(looseness, j)| looseness < 1.0 && !rows[j].is_equality);
            binding.sort_by(|a, b| a.0.total_cmp(&b.0));
            z.clone_from(&solved.z);
            best = Some(Local {
                z: z.clone(),
                value,
                constraints: binding.iter().map(|row| relaxation.constraints[row.1]).collect(),
            });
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
