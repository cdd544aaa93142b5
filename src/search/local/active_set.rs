//! A local search over faces: solve one, add the constraints that its minimiser breaks, and drop those whose
//! multipliers are negative.
//!
//! From the empty set, it is the attempt to end at the root. From a good point, it is the *active-set polish*.

use std::collections::HashSet;

use crate::certify::objective::Point;
use crate::constraints::face::Face;
use crate::constraints::feasibility::Strictness;
use crate::constraints::set::Constraint;
use crate::error::Result;
use crate::search::candidate::FaceMinimiser;
use crate::search::multipliers::Multipliers;
use crate::search::state::SearchState;
use crate::sphere::solver::SphereSolver;
use crate::sphere::subproblem::Second;

/// Corrections of the active set. Where the method converges at all, it takes far fewer.
const CORRECTIONS: usize = 30;
/// A global minimiser this many radii from the given point is not the one that the point was heading for.
const FAR_AWAY: f64 = 0.1;

/// Starts from the face of `constraints` and the equalities of `root`. With `near`, it follows the nearer minimiser of each
/// face, and otherwise the global one. Every point goes to the state.
pub(crate) fn descend(
    state: &mut SearchState,
    root: &Face,
    root_solver: &mut SphereSolver,
    mut constraints: Vec<Constraint>,
    near: Option<&[f64]>,
) -> Result<()> {
    let mut seen = HashSet::new();
    for _ in 0..CORRECTIONS {
        let Some(face) = face_of_leading(state, root, &constraints)? else { break };
        let mut key = face.constraints.clone();
        key.sort();
        if !seen.insert(key) || (seen.len() > 1 && state.hessian.context.monitor.halted()) {
            break;
        }
        let found = match face.nullity() == root.nullity() {
            true => minimiser(state, &face, root_solver, near)?,
            false => minimiser(state, &face, &mut state.solver(&face, root_solver.floor()), near)?,
        };
        let Some(found) = found else { break };
        if face.constraints.len() == root.constraints.len() && near.is_none() {
            state.raise(found.bound);
        }
        constraints = corrected(state, &face, &found.minimiser.point);
    }
    Ok(())
}

/// The constraints come in falling order of trust. Where they do not all meet, the last 1, 2, 4, … are left out.
fn face_of_leading(state: &SearchState, root: &Face, constraints: &[Constraint]) -> Result<Option<Face>> {
    let mut left_out = 0;
    loop {
        let leading = &constraints[..constraints.len() - left_out];
        let face = state.face(&[&root.constraints[..], leading].concat())?;
        if face.is_some() || leading.is_empty() {
            return Ok(face);
        }
        left_out = (2 * left_out).clamp(1, constraints.len());
    }
}

fn minimiser(
    state: &mut SearchState,
    face: &Face,
    solver: &mut SphereSolver,
    near: Option<&[f64]>,
) -> Result<Option<FaceMinimiser>> {
    let space = state.hessian.space();
    let on = state.restrict(face)?;
    let Some(mut found) = state.global(&on, solver, f64::INFINITY)? else { return Ok(None) };
    if let Some(near) =
        near.filter(|near| !found.is_feasible() && space.distance(near, found.x()) > FAR_AWAY * face.radius)
        && let Second::Found(second) = state.second(&on, solver, &found)?
        && space.distance(near, second.x()) < space.distance(near, found.x())
    {
        found = second;
    }
    solver.free_scratch();
    Ok(Some(found))
}

/// The inequalities with a nonnegative multiplier at x, largest first, and then those that it breaks, worst first.
fn corrected(state: &SearchState, face: &Face, at: &Point) -> Vec<Constraint> {
    let problem = state.problem;
    let x = &at.x;
    let mut constraints = face.constraints.clone();
    let enclosing = Constraint::Row(problem.enclosing);
    if !face.has_sphere && problem.active(x, 0.0).contains(&enclosing) {
        constraints.push(enclosing);
    }
    let mut binding = Multipliers::new(problem, &constraints, at, false, &mut state.meter()).multipliers;
    binding.retain(|&(constraint, multiplier)| multiplier >= 0.0 && !problem.is_equality(constraint));
    let mut broken: Vec<_> =
        problem.violations(x, Strictness::Search).iter().map(|miss| (miss.constraint, miss.distance)).collect();
    for list in [&mut binding, &mut broken] {
        list.sort_by(|a, b| b.1.total_cmp(&a.1));
    }
    binding.into_iter().chain(broken).map(|(constraint, _)| constraint).collect()
}
