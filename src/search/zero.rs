//! An optimum of zero beside a penalty. The verdict concedes nothing to such a value, so it must vanish exactly.

use super::state::SearchState;
use crate::constraints::feasibility::point_rounding;
use crate::error::Result;

/// Where the incumbent's value is zero only beside a penalty, offers it again without the entries that are rounding error
/// beside the others or beside the constraints.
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
