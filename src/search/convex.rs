//! The search for problems that are convex, or become so with the enclosing ball's own term.
//!
//! Let (c, r) be that ball, and σ ≥ −λ₁. On the feasible set, f + ½σ(‖x − c‖² − r²) is convex and lies under f, so its
//! minimum is a lower bound. It is the optimum if σ = 0, or if the minimiser lies on the sphere. Otherwise a second
//! run, on f itself and with any holes and spheres, goes on from there to a local minimiser.
//!
//! The method of multipliers finds the points. The bound is the Lagrangian's at its multipliers, so it holds however
//! far the method has got.

use super::local::active_set;
use super::{Multipliers, ScaledProblem, SearchState, farkas};
use crate::augmented::{Augmented, Ending, Goal, Program};
use crate::certify::{Point, least_residual};
use crate::constraints::{Face, QrNullSpace};
use crate::error::Result;
use crate::sphere::SphereSolver;
use crate::{Kind, Search};

/// The shift σ lies within about this share of ‖A‖ above −λ₁. The probe takes some 300 products to prove that.
const SHIFT_ACCURACY: f64 = 1e-3;
/// The most levels that are tried as a floor under λ₁.
const MOST_LEVELS: usize = 40;
/// The method of multipliers works to this share of `tol`. The gap may need more than the verdict's test of the
/// residual.
const TOL_SHARE: f64 = 0.05;
/// Up to this dimension, the face of a point's active constraints costs so little that it is always solved. That gives
/// the point to rounding error.
const CHEAP_POLISH: usize = 200;
/// The most saddle points that the local run leaves.
const MOST_SADDLES: usize = 8;

/// Whether to go on to a local minimiser where the convexified problem leaves a gap.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Local {
    Sought,
    /// Another search has found one already.
    Known,
}

/// Whether the problem looks convex: it has no hole or sphere, and A shows no negative curvature along the equalities.
/// This proves nothing. `solver` is that of the equalities' face.
pub(super) fn is_convex(state: &SearchState, solver: &mut SphereSolver) -> Result<bool> {
    if has_concave_constraint(state) || state.problem.space.is_distributed() {
        return Ok(false);
    }
    let is_nearly_convex = solver.prove(-SHIFT_ACCURACY * state.hessian.norm())?;
    Ok(is_nearly_convex && !shows_negative_curvature(state, solver))
}

/// Whether the problem has a hole or a sphere.
fn has_concave_constraint(state: &SearchState) -> bool {
    state.problem.rows.iter().any(|row| matches!(row.kind, Kind::Outside | Kind::Sphere))
}

/// Whether `solver` has met a curvature that is negative by more than rounding error.
fn shows_negative_curvature(state: &SearchState, solver: &mut SphereSolver) -> bool {
    solver.lowest_estimate() < -least_residual(state.hessian.rounding(), 1.0)
}

/// The shift σ that makes the objective convex along the equalities: zero if it looks convex, and otherwise just above
/// −λ₁.
fn convexifying_shift(state: &SearchState, solver: &mut SphereSolver) -> Result<f64> {
    let margin = SHIFT_ACCURACY * state.hessian.norm();
    let mut level = solver.lowest_estimate().min(0.0) - margin;
    for _ in 0..MOST_LEVELS {
        if solver.prove(level)? || state.hessian.context.monitor.halted() {
            break;
        }
        let below_estimate = solver.lowest_estimate() - margin;
        level = if below_estimate < level { below_estimate } else { 2.0 * level };
    }
    let is_convex = level >= -2.0 * margin && !shows_negative_curvature(state, solver);
    Ok(if is_convex { 0.0 } else { -solver.floor().max(level).min(0.0) })
}

/// Minimises the convexified problem, and then the problem itself if a `local` minimiser is sought. Returns whether the
/// gap is closed. `root` is the face of the equalities, and `solver` the solver on its subspace.
pub(super) fn search(state: &mut SearchState, root: &Face, solver: &mut SphereSolver, local: Local) -> Result<bool> {
    let SearchState { problem, hessian, .. } = *state;
    let monitor = &*hessian.context.monitor;
    state.begin(Search::Convex);
    solver.free_scratch();
    let shift = convexifying_shift(state, solver)?;
    let null_space = Some(root.null_space());
    let program =
        Program { hessian, linear: &problem.gradient, set: problem, null_space, length: root.radius, monitor };
    let goal = goal(problem);
    let mut method = Augmented::new(program, root.nearest_to_origin())?;
    method.convexify(shift);
    let ending = method.run(goal)?;
    if ending == Ending::Stalled
        && state.incumbent.is_none()
        && let Some(conflict) = farkas::conflict(problem, &method.multipliers(), farkas::Equations::ToBeFitted)
    {
        state.set_infeasible(conflict);
        return Ok(true);
    }
    take(state, root, solver, &method, ending)?;

    if local == Local::Known || state.is_gap_closed() || monitor.halted() {
        return Ok(state.is_gap_closed());
    }
    method.restore();
    for saddles in 0..=MOST_SADDLES {
        let needs_run = saddles > 0 || shift != 0.0 || has_concave_constraint(state);
        if needs_run {
            let ending = method.run(goal)?;
            take(state, root, solver, &method, ending)?;
        }
        if state.is_gap_closed() || !needs_run || !method.leave_saddle()? {
            break;
        }
    }
    Ok(state.is_gap_closed())
}

/// Minimises the problem that is convexified on the whole space, and not only along the equalities. Returns whether the
/// gap is closed. It needs no projection, so it serves where ill-conditioned equations leave their null space in doubt.
pub(super) fn search_whole_space(state: &mut SearchState) -> Result<bool> {
    let SearchState { problem, hessian, .. } = *state;
    state.begin(Search::Convex);
    let whole_space = QrNullSpace::whole(&problem.space);
    let solver = &mut SphereSolver::new(state.setup, &whole_space, f64::NEG_INFINITY);
    let (length, monitor) = (problem.radius(), &*hessian.context.monitor);
    let program = Program { hessian, linear: &problem.gradient, set: problem, null_space: None, length, monitor };
    let mut method = Augmented::new(program, problem.center().to_vec())?;
    method.convexify(convexifying_shift(state, solver)?);
    method.run(goal(problem))?;
    if problem.space.all_finite(method.iterate()) {
        let point = state.evaluate(method.point())?;
        state.hint = method.multipliers();
        state.offer(&point, false)?;
        let fit = Multipliers::exactly(problem, &state.hint, &point.x, &point.gradient);
        state.bound_by_multipliers(&fit, &point, solver)?;
    }
    Ok(state.is_gap_closed())
}

/// The accuracy at which the method of multipliers ends.
fn goal(problem: &ScaledProblem) -> Goal {
    Goal { tol: TOL_SHARE * problem.accuracy.tol, gradient_scale: problem.accuracy.gradient_scale, distance: 0.0 }
}

/// Offers the method's point, polished where that is cheap or needed, and raises the bound by its multipliers.
fn take(
    state: &mut SearchState,
    root: &Face,
    solver: &mut SphereSolver,
    method: &Augmented,
    ending: Ending,
) -> Result<()> {
    let problem = state.problem;
    let x = method.point();
    if !problem.space.all_finite(&x) {
        return Ok(());
    }
    let point = state.evaluate(x)?;
    let multipliers = method.multipliers();
    state.hint = multipliers.clone();
    let is_cheap = problem.dim() <= CHEAP_POLISH;
    if is_cheap {
        polish(state, root, solver, &point)?;
    }
    // A point that is lower than the polished one only by its violations does not replace it.
    if point.value < state.closing_bound() || !is_cheap {
        state.offer(&point, false)?;
    }
    if !state.is_gap_closed() {
        let mut iterate = method.iterate().to_vec();
        root.null_space().undo_drift(&mut iterate, &root.nearest_to_origin());
        let iterate = state.evaluate(iterate)?;
        let fit = Multipliers::given(problem, &multipliers, &iterate.x, &iterate.gradient);
        state.bound_by_multipliers(&fit, &iterate, solver)?;
    }
    let has_shrunk = !state.is_gap_closed() && method.is_exactly_convex() && state.shrink_multipliers()?;
    match (is_cheap || has_shrunk, ending) {
        (true, _) => {}
        (false, Ending::Stalled) => polish(state, root, solver, &point)?,
        // No fit at the incumbent would improve on the method's own multipliers.
        (false, _) => return Ok(()),
    }
    state.bound_by_lagrangian(solver).map(drop)
}

/// Solves the face of the constraints that have multipliers at `point`, and its neighbours, unless they are too many.
fn polish(state: &mut SearchState, root: &Face, solver: &mut SphereSolver, point: &Point) -> Result<()> {
    let mut binding = state.hint.clone();
    binding.retain(|&(constraint, _)| !state.problem.is_equality(constraint));
    binding.sort_by(|a, b| b.1.total_cmp(&a.1));
    active_set::descend(
        state,
        root,
        solver,
        binding.into_iter().map(|(constraint, _)| constraint).collect(),
        Some(&point.x),
    )
}
