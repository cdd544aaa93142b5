//! Cleans up a minimiser whose value is tiny only beside a huge (penalty) entry of A, as for A = diag(0, 1e30).
//!
//! The final check allows such a value no rounding error, so an optimum of zero must be attained exactly.

use super::SearchState;
use crate::constraints::point_rounding;
use crate::error::Result;

/// If the incumbent's value is negligible only beside a huge entry of A, offers the incumbent again with zeros for the
/// entries that are rounding error beside its length or beside the constraints' shortest length.
pub(super) fn offer_without_noise(state: &mut SearchState) -> Result<()> {
    let problem = state.problem;
    let Some(best) = &state.incumbent else { return Ok(()) };
    let sizes = problem.sizes(best);
    if problem.objective(state.hessian).is_zero_beside_a_penalty(sizes)? {
        let noise = point_rounding(sizes.length + problem.tolerance.stated_length);
        let x = best.x.iter().map(|&entry| if entry.abs() <= noise { 0.0 } else { entry }).collect();
        state.offer(&state.evaluate(x)?, state.is_fallback)?;
    }
    Ok(())
}
