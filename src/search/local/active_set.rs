//! A local search over faces: solve one, add the constraints that its minimiser violates, and drop those whose
//! multipliers are negative.
//!
//! From the empty active set, it tries to end a solve before any branching. From a good point, it is the *polish*.

use std::collections::HashSet;

use crate::certify::Point;
use crate::constraints::{Constraint, Face, Strictness};
use crate::error::Result;
use crate::search::{FaceMinimiser, Multipliers, SearchState, Signs};
use crate::sphere::{Second, SphereSolver};

/// The most faces that one active-set search solves. Where the method converges at all, it takes far fewer.
const CORRECTIONS: usize = 30;
/// If a face's global minimiser is infeasible and more than FAR_AWAY·(the face's radius) from the point being polished,
/// the face's second (local) minimiser is tried too.
const FAR_AWAY: f64 = 0.1;

/// Runs the active-set search from the face of `constraints` and the equalities of `root`, until a face repeats or has
/// too many sparse rows. With `near`, it follows each face's minimiser nearer to that point, and otherwise the global
/// one. Every minimiser is offered as incumbent.
pub(crate) fn descend(
    state: &mut SearchState,
    root: &Face,
    root_solver: &mut SphereSolver,
    mut constraints: Vec<Constraint>,
    near: Option<&[f64]>,
) -> Result<()> {
    let mut seen = HashSet::new();
    for _ in 0..CORRECTIONS {
        if state.problem.are_too_many(constraints.iter().copied()) {
            break;
        }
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
            state.raise_bound(found.bound);
        }
        constraints = next_active_set(state, &face, &found.minimiser.point);
    }
    Ok(())
}

/// The face of `root`'s equalities and of `constraints`, which come most trusted first. While that face is empty, the
/// last 1, 2, 4, … constraints are left out. `None` if it is empty even without them all.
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

/// The face's global minimiser. If that is infeasible and far from `near`, the second (local) minimiser takes its place
/// when it lies nearer.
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
    // In the hard case, sparse rows by the thousand may cut off one of the two global minimisers and not the other.
    if near.is_none()
        && found.violations.iter().any(|miss| state.problem.must_be_made_dense(miss.constraint))
        && let Some(twin) =
            state.twin(&on, solver, &found)?.filter(|twin| twin.violations.len() < found.violations.len())
    {
        found = twin;
    }
    solver.free_scratch();
    Ok(Some(found))
}

/// The next active set: the face's inequalities with a nonnegative multiplier at the point, largest first, and then the
/// constraints that the point violates, worst first. Violated sparse rows are left out if they are many.
fn next_active_set(state: &SearchState, face: &Face, at: &Point) -> Vec<Constraint> {
    let problem = state.problem;
    let x = &at.x;
    let mut constraints = face.constraints.clone();
    let enclosing = Constraint::Row(problem.enclosing);
    if !face.has_sphere && problem.active(x, 0.0).contains(&enclosing) {
        constraints.push(enclosing);
    }
    let mut binding = Multipliers::new(problem, &constraints, at, Signs::Free, &mut state.meter()).multipliers;
    binding.retain(|&(constraint, multiplier)| multiplier >= 0.0 && !problem.is_equality(constraint));
    let mut violated: Vec<_> =
        problem.violations(x, Strictness::Search).iter().map(|miss| (miss.constraint, miss.distance)).collect();
    violated
        .retain(|&(constraint, _)| !matches!(constraint, Constraint::Sparse(..)) || !problem.is_equality(constraint));
    if problem.are_too_many(violated.iter().map(|miss| miss.0)) {
        violated.retain(|miss| !problem.must_be_made_dense(miss.0));
    }
    for list in [&mut binding, &mut violated] {
        list.sort_by(|a, b| b.1.total_cmp(&a.1));
    }
    binding.into_iter().chain(violated).map(|(constraint, _)| constraint).collect()
}
