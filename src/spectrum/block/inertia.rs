//! An exact count of the eigenvalues below a level ℓ: by Sylvester's law it is the number of negative pivots of A − ℓM.
//!
//! The factor takes no pivots for stability, so its errors grow where a leading block is nearly singular. The diagonal
//! is therefore lowered beforehand by a margin that is seen to cover them. The count can then be too high, but never
//! too low. The level lies in a clear gap above θₖ if there is one, and otherwise just below θₖ.

use super::pairs::MARGIN;
use super::{Findings, Pairs, mass_floor};
use crate::certify::rounding::unconceded_growth;
use crate::certify::{CLOSEST_FLOOR, enclose};
use crate::context::LOCAL;
use crate::error::Result;
use crate::spectrum::Task;

/// A level in a gap between Ritz values lies this share of the way up, since the upper value is the less accurate. It
/// is no simple fraction, at which the pivots of a regular mesh could vanish.
const INTO_GAP: f64 = 0.236_067_977_499_79;
/// A level below θₖ lies within this share of the gap that is allowed.
const LEVEL_SHARE: f64 = 0.5;
/// The first margins lower the eigenvalues by about this share of the distance from the level to the next Ritz value.
const MARGIN_SHARE: f64 = 0.01;

/// Bounds the eigenvalues by the inertia of a sparse factor. `retreat` multiplies the least distance of ℓ from θₖ.
pub(crate) fn by_factor(task: Task, pairs: &Pairs, retreat: f64) -> Result<Findings> {
    task.op.monitor().show(|shown| (shown.phase, shown.residual_ratio) = ("proof", None));
    let mut factor = Vec::new();
    mass_floor::prove_exactly(task, &mut factor)?;
    let (values, last) = (Vec::from_iter(pairs.all.iter().map(|pair| pair.value)), pairs.count - 1);
    let closest = retreat * CLOSEST_FLOOR * pairs.rounding(task, last);
    let window = (LEVEL_SHARE * pairs.all[last].allowed_gap()).max(closest).max(f64::MIN_POSITIVE.sqrt());

    let mut findings = Findings::default();
    for level in level_above(&values[last..], window).into_iter().chain([level_below(&values[..=last], window)]) {
        let below = values.partition_point(|&value| value < level);
        let Some(count) = count_below(task, level, values[below] - level, below, &mut factor)? else { continue };
        findings.has_missed = count > below;
        if count <= below {
            findings.bounds = bounds(task, pairs, level, below, &mut factor)?;
        }
        if pairs.are_closed_by(&findings.bounds) {
            break;
        }
    }
    Ok(findings)
}

/// A level in the first gap between these increasing `values` that is wider than `window`, if there is one.
fn level_above(values: &[f64], window: f64) -> Option<f64> {
    let gap = values.windows(2).find(|pair| INTO_GAP * (pair[1] - pair[0]) > window)?;
    Some(gap[0] + INTO_GAP * (gap[1] - gap[0]))
}

/// A level within `window` below the last of these increasing `values`, in the widest gap that they leave there.
fn level_below(values: &[f64], window: f64) -> f64 {
    let bottom = values[values.len() - 1] - window;
    let ends: Vec<f64> = [bottom].into_iter().chain(values.iter().copied().filter(|&value| value > bottom)).collect();
    let widest = ends.windows(2).max_by(|first, second| (first[1] - first[0]).total_cmp(&(second[1] - second[0])));
    widest.map_or(bottom, |gap| gap[0] + INTO_GAP * (gap[1] - gap[0]))
}

/// The number of negative pivots of A − `level`·M. If it is at most `expected`, no more eigenvalues lie below the
/// level. `clearance` is the distance up to the next Ritz value. `None` if the factorisation broke down.
fn count_below(
    task: Task,
    level: f64,
    clearance: f64,
    expected: usize,
    factor: &mut Vec<f64>,
) -> Result<Option<usize>> {
    let (analysis, monitor) = (task.cache.analysis(task.op.hessian)?, task.op.monitor());
    let share = task.op.hessian.mass.map_or(1.0, |mass| mass.floor.get().share);
    let margins = analysis.mass_diagonal().iter().map(|mass| MARGIN_SHARE * clearance * share * mass).collect();
    monitor.factorizations.add(1);
    let inertia = analysis.factor_with_margin((-level, margins), expected, unconceded_growth, factor, monitor)?;
    Ok(inertia.map(|inertia| inertia.negative))
}

/// The bounds that follow if only `below` eigenvalues lie below the `level`, as many as there are pairs.
fn bounds(task: Task, pairs: &Pairs, level: f64, below: usize, factor: &mut Vec<f64>) -> Result<Vec<f64>> {
    let Some((deflated, change)) = pairs.deflated(task, &Vec::from_iter(0..below)) else { return Ok(Vec::new()) };
    let level = level - change;
    let from_squares = |squares: &[f64]| {
        enclose(pairs.count, level, &deflated, |j, _| squares[j] / (level - deflated[j].value).max(0.0))
    };
    let by_mass = from_squares(&pairs.residual_squares(task));
    if pairs.are_closed_by(&by_mass) || below == 0 {
        return Ok(by_mass);
    }
    // Lehmann's bounds for (A + σM)⁻¹M have (ℓ + σ)·rᵀ(A + σM)⁻¹r in place of rᵀM⁻¹r. That is small where nodes have
    // little or no mass, and does not grow with a large entry of A.
    let (analysis, shift) = (task.cache.analysis(task.op.hessian)?, level - 2.0 * deflated[0].value);
    task.op.monitor().factorizations.add(1);
    if analysis.factor_pencil([1.0, shift], |_| 0.0, factor, task.op.monitor())?.is_none_or(|found| found.negative > 0)
    {
        return Ok(by_mass);
    }
    let square = |residual: &Vec<f64>| {
        let mut solved = residual.clone();
        analysis.solve(factor, &mut solved);
        MARGIN * (level + shift) * LOCAL.dot_magnitudes(residual, &solved)
    };
    let by_energy = from_squares(&Vec::from_iter(pairs.all[..below].iter().map(|pair| square(&pair.residual_vector))));
    Ok(by_mass.iter().zip(by_energy).map(|(first, second)| first.max(second)).collect())
}
