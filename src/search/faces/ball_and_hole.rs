//! One ball and one hole (Hamdi, Salahi, Ansary Karbasy and Almaadeed, 2025).
//!
//! Presolve has dealt with a hole that misses or swallows the ball. The optimum is then the best *feasible* one of the
//! ball's two minimisers, the two on the hole's sphere, and the global minimiser of the ring where the spheres meet.
//! They are taken cheapest first, and a Lagrangian certificate ends the work early. Unlike the paper's algorithm 1,
//! every point is tested against the hole, and spheres that touch or coincide have a ring too: a point, or the sphere.

use crate::Search;
use crate::certify::half_precision_error;
use crate::constraints::{Constraint, Face};
use crate::error::Result;
use crate::search::SearchState;
use crate::sphere::{Second, SphereSolver};

/// Solves a problem whose only constraints are a ball, given as the root face `ball`, and a `hole` (a ball to stay out
/// of).
pub(crate) fn search(state: &mut SearchState, ball: &Face, hole: Constraint) -> Result<()> {
    let problem = state.problem;
    state.begin(Search::Faces);
    let mut solver = state.solver(ball, f64::NEG_INFINITY);
    let on_ball = state.restrict(ball)?;
    solver.expect_second();
    let Some(lowest) = state.global(&on_ball, &mut solver, f64::INFINITY)? else { return Ok(()) };
    state.raise_bound(lowest.bound);
    if state.close_if_exhausted(&lowest)
        || state.twin(&on_ball, &mut solver, &lowest)?.is_some_and(|twin| twin.is_feasible())
    {
        return Ok(());
    }

    // A sum of squares that the ball holds back mostly has its optimum on the ring. On the hole's sphere alone it would
    // have a smaller multiplier, and so take far more steps.
    let is_ring_first =
        problem.objective(state.hessian).plain_least_squares().is_some() && lowest.minimiser.multiplier > 0.0;
    if is_ring_first && ends_on_ring(state, hole, &mut solver)? {
        return Ok(());
    }

    // At a minimiser where only the hole is active, with multiplier ν ≥ 0, A − νI has at most one negative eigenvalue.
    // That requires λ₂(A) ≥ 0.
    let may_bind_alone = solver.second_ceiling() >= -half_precision_error(state.hessian.norm());
    let sphere = state.face(&[hole])?.filter(|_| may_bind_alone);
    let on_sphere = sphere.as_ref().map(|sphere| state.restrict(sphere)).transpose()?;
    let mut on_hole = None;
    if let Some(on) = &on_sphere {
        on_hole = state.open_minimiser(on, &mut solver)?.map(|global| (on, global));
        if state.bound_by_lagrangian(&mut solver)? {
            return Ok(());
        }
    }

    // The ring where the two spheres meet lies on the hole's sphere, so it needs no solve if that sphere is closed.
    let is_open = on_sphere.is_none() || on_hole.is_some();
    if is_open && !is_ring_first && ends_on_ring(state, hole, &mut solver)? {
        return Ok(());
    }

    for (on, global) in [(&on_ball, lowest)].into_iter().chain(on_hole) {
        state.pass_over(&global);
        match state.second(on, &mut solver, &global)? {
            Second::Found(second) => state.pass_over(&second),
            Second::Unknown => state.close_part(global.bound),
            Second::Absent => {}
        }
    }
    state.update_bound(f64::INFINITY);
    Ok(())
}

/// Solves the ring where the ball's sphere meets the `hole`'s, if they meet. Returns whether the Lagrangian then closes
/// the gap. `solver` is that of the whole space.
fn ends_on_ring(state: &mut SearchState, hole: Constraint, solver: &mut SphereSolver) -> Result<bool> {
    let Some(ring) = state.face(&[Constraint::Row(state.problem.enclosing), hole])? else { return Ok(false) };
    solver.free_scratch();
    let on_ring = state.restrict(&ring)?;
    let mut ring_solver = state.solver(&ring, solver.floor());
    if let Some(strayed) = state.open_minimiser(&on_ring, &mut ring_solver)? {
        state.close_part(strayed.bound);
    }
    state.bound_by_lagrangian(solver)
}
