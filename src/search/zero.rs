//! An optimum of zero, where a = 0 and A has a row of zeros.
//!
//! A value usually counts as zero when it is tiny beside the smallest term that the data can form. But here the only terms
//! may be those of a penalty, as with A = diag(0, 1e30), and a value that is tiny beside them can be far above zero. So the
//! value must vanish to within the rounding of its own terms.

use super::state::SearchState;
use crate::certify::feasibility::in_point;
use crate::certify::objective::{GapRounding, Objective, Sizes};
use crate::certify::verdict::Defect;
use crate::error::Result;

/// Whether the value is positive, and counts as zero only beside terms that may be a penalty's.
fn is_zero_beside_a_penalty(objective: &Objective, at: Sizes) -> Result<bool> {
    if objective.accuracy.linear_length > 0.0 {
        return Ok(false);
    }
    let GapRounding { of_terms, at_zero } = objective.gap_rounding(at)?;
    let [_, zero, _] = objective.accuracy.references;
    let is_above_zero = at.value > zero && objective.accuracy.size(at.value) > of_terms;
    Ok(at_zero > 0.0 && is_above_zero && objective.operator.rows()?.has_zero)
}

/// As [`Objective::gap`], with nothing conceded to such a value.
pub(super) fn gap(objective: &Objective, size: f64, at: Sizes) -> Result<Defect> {
    let mut gap = objective.gap(size, at)?;
    if is_zero_beside_a_penalty(objective, at)? {
        gap.rounding = objective.gap_rounding(at)?.of_terms;
    }
    Ok(gap)
}

/// Where the incumbent has such a value, offers it again without the entries that are rounding error beside the others
/// or beside the constraints.
pub(super) fn offer_without_noise(state: &mut SearchState) -> Result<()> {
    let problem = state.problem;
    let Some(best) = &state.incumbent else { return Ok(()) };
    let sizes = problem.sizes(best);
    if is_zero_beside_a_penalty(&problem.objective(state.operator), sizes)? {
        let noise = in_point(sizes.length + problem.tolerance.stated_length);
        let x = best.x.iter().map(|&entry| if entry.abs() <= noise { 0.0 } else { entry }).collect();
        state.offer(&state.evaluate(x)?, state.is_fallback)?;
    }
    Ok(())
}
