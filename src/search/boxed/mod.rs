//! Problems on which thousands of bounds may bind, far too many for a tree. This finds a good point and a valid bound.
//!
//! Each pass is longer than the last, so that a point and a bound are ready whenever a time limit strikes.

mod anneal;
mod convexify;

use self::anneal::{Schedule, anneal};
use self::convexify::Convexifier;
use super::SearchState;
use super::local::{active_set, feasible};
use crate::Search;
use crate::bounds::BoxInBall;
use crate::constraints::Face;
use crate::error::Result;
use crate::search::ScaledProblem;
use crate::sphere::SphereSolver;

/// The box search runs when the variables and the bounds both number more than this. If more than this many bounds are
/// active at its best point, no tree of faces follows.
const MANY_BOUNDS: usize = 64;
/// For each pass, the annealing schedule and the total Lanczos steps of the eigenvalue probe by then. The first pass is
/// made whatever the time limit.
const PASSES: [(Schedule, usize); 3] = [
    (Schedule { stages: 2, steps: 3, last_steps: 4 }, 10),
    (Schedule { stages: 10, steps: 5, last_steps: 30 }, 60),
    (Schedule { stages: 40, steps: 10, last_steps: 1000 }, 400),
];
/// The lower bound is computed again from the polished point only if the relative gap is at most this.
const NEARLY_CLOSED: f64 = 1e-2;

/// Whether the problem has enough variables and bounds for the box search to run first.
pub(super) fn has_many_bounds(problem: &ScaledProblem) -> bool {
    problem.global_dim() > MANY_BOUNDS
        && problem.constraints().filter(|constraint| constraint.is_bound()).nth(MANY_BOUNDS).is_some()
}

/// Whether so many bounds and sparse inequalities are active at the incumbent that a tree of faces, which adds them one
/// by one, cannot end.
pub(super) fn is_beyond_a_tree(state: &SearchState) -> bool {
    let binding =
        |x: &[f64]| state.problem.active(x, 0.0).iter().filter(|constraint| constraint.row().is_none()).count();
    let count = state.incumbent.as_ref().map_or(state.hint.len(), |best| binding(&best.x));
    count.min(state.problem.dim()) > MANY_BOUNDS
}

/// Finds a good point by annealing and a lower bound by convexification, and polishes the point. Returns whether the
/// gap is closed.
pub(super) fn search(state: &mut SearchState, root: &Face, solver: &mut SphereSolver) -> Result<bool> {
    let problem = state.problem;
    let monitor = &*state.hessian.context.monitor;
    state.begin(Search::Boxed);
    // The bounds are widened by their errors, and the enclosing ball closes the open sides.
    let side = |bounds: &[f64], sign: f64| -> Vec<f64> {
        let entry = |(i, center): (usize, &f64)| match bounds.get(i) {
            Some(bound) if bound.is_finite() => bound + sign * problem.bound_error(i),
            _ => center + sign * 2.0 * problem.radius(),
        };
        problem.center().iter().enumerate().map(entry).collect()
    };
    let set = BoxInBall {
        space: &problem.space,
        lower: &side(&problem.lower, -1.0),
        upper: &side(&problem.upper, 1.0),
        center: problem.center(),
        radius: problem.radius(),
    };
    let mut plain = Convexifier::new(state.hessian, Vec::new());
    let mut row_multipliers = Vec::new();
    for (pass, (schedule, probe_steps)) in PASSES.into_iter().enumerate() {
        if pass > 0 && (monitor.halted() || state.is_gap_closed()) {
            return Ok(state.is_gap_closed());
        }
        monitor.show(|now| (now.phase, now.residual_ratio) = ("bounds", None));
        let stop_by = (pass > 0).then_some(monitor);
        let lowest = plain.probe(probe_steps, stop_by)?;
        let found = anneal(state, set, -lowest, schedule, stop_by)?;
        feasible::find(state, found.x.clone())?;
        row_multipliers = found.multipliers;
        state.raise_bound(plain.bound(state, set, &found.x, &row_multipliers, schedule.last_steps, stop_by)?);
    }
    for is_polished in [false, true] {
        let Some(best) = state.incumbent.clone().filter(|_| !monitor.halted()) else { break };
        let (schedule, probe_steps) = PASSES[PASSES.len() - 1];
        let is_near = best.value - state.lower_bound <= NEARLY_CLOSED * problem.accuracy.size(best.value);
        if !state.is_gap_closed() && (!is_polished || is_near) {
            let mut weighted =
                Convexifier::new(state.hessian, convexify::weights(problem, set, &best, &mut state.meter()));
            weighted.probe(probe_steps, Some(monitor))?;
            let bound = weighted.bound(state, set, &best.x, &row_multipliers, schedule.last_steps, Some(monitor))?;
            state.raise_bound(bound);
        }
        if !is_polished {
            let mut active = problem.active(&best.x, 0.0);
            active.retain(|&constraint| !problem.is_equality(constraint));
            active_set::descend(state, root, solver, active, Some(&best.x))?;
            state.bound_by_lagrangian(solver)?;
        }
    }
    Ok(state.is_gap_closed())
}
