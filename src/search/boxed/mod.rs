//! Problems on which thousands of bounds may bind, far too many for a tree. This finds a good point and a valid bound.
//!
//! Each pass is longer than the last, so a time limit finds both at hand.

mod anneal;
mod convexify;

use self::anneal::{Schedule, anneal};
use self::convexify::Convexifier;
use super::local::{active_set, feasible};
use super::state::SearchState;
use crate::bounds::BoxInBall;
use crate::constraints::face::Face;
use crate::error::Result;
use crate::search::scaled_problem::ScaledProblem;
use crate::settings::Search;
use crate::sphere::solver::SphereSolver;

/// More bounds than this are many.
const MANY: usize = 64;
/// Each pass's schedule, and the steps that its probe has by then. The first is made whatever the time limit.
const PASSES: [(Schedule, usize); 3] = [
    (Schedule { stages: 2, steps: 3, last_steps: 4 }, 10),
    (Schedule { stages: 10, steps: 5, last_steps: 30 }, 60),
    (Schedule { stages: 40, steps: 10, last_steps: 1000 }, 400),
];
/// Below this relative gap, a sharper point may close it.
const NEARLY_CLOSED: f64 = 1e-2;

pub(super) fn has_many_bounds(problem: &ScaledProblem) -> bool {
    problem.global_dim() > MANY
        && problem.constraints().filter(|constraint| constraint.row().is_none()).nth(MANY).is_some()
}

/// Whether so many bounds bind at the incumbent that a tree, which takes them in one by one, cannot end.
pub(super) fn is_beyond_a_tree(state: &SearchState) -> bool {
    let binding =
        |x: &[f64]| state.problem.active(x, 0.0).iter().filter(|constraint| constraint.row().is_none()).count();
    state.incumbent.as_ref().is_some_and(|best| binding(&best.x) > MANY)
}

/// Tells whether the gap is closed.
pub(super) fn search(state: &mut SearchState, root: &Face, solver: &mut SphereSolver) -> Result<bool> {
    let problem = state.problem;
    let monitor = &state.hessian.context.monitor;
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
    let mut rows = Vec::new();
    for (pass, (schedule, probe_steps)) in PASSES.into_iter().enumerate() {
        if pass > 0 && (monitor.halted() || state.is_closed()) {
            return Ok(state.is_closed());
        }
        monitor.show(|now| (now.phase, now.residual_ratio) = ("bounds", None));
        let lowest = plain.probe(probe_steps, pass > 0)?;
        let found = anneal(state, set, -lowest, schedule, pass > 0)?;
        feasible::find(state, found.x.clone())?;
        rows = found.multipliers;
        state.raise(plain.bound(state, set, &found.x, &rows, schedule.last_steps, pass > 0)?);
    }
    for is_polished in [false, true] {
        let Some(best) = state.incumbent.clone().filter(|_| !monitor.halted()) else { break };
        let (schedule, probe_steps) = PASSES[PASSES.len() - 1];
        let is_near = best.value - state.lower_bound <= NEARLY_CLOSED * problem.accuracy.size(best.value);
        if !state.is_closed() && (!is_polished || is_near) {
            let mut weighted =
                Convexifier::new(state.hessian, convexify::weights(problem, set, &best, &mut state.meter()));
            weighted.probe(probe_steps, true)?;
            state.raise(weighted.bound(state, set, &best.x, &rows, schedule.last_steps, true)?);
        }
        if !is_polished {
            let mut active = problem.active(&best.x, 0.0);
            active.retain(|&constraint| !problem.is_equality(constraint));
            active_set::descend(state, root, solver, active, Some(&best.x))?;
            state.bound_by_lagrangian(solver)?;
        }
    }
    Ok(state.is_closed())
}
