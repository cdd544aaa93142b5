//! Minimisers on a sphere that is far larger than the enclosing ball.
//!
//! A solver finds x − c, so x carries an error of ε(‖c‖ + r), and the solver's error bound covers the whole sphere. Two
//! things improve on that. Newton's method in the tangent plane finds x to ε of its own length. And only points of the
//! enclosing ball compete, so their distance D from x takes the place of the diameter 2r.

use super::SearchState;
use crate::certify::{Point, error_bound, half_precision_error};
use crate::constraints::Face;
use crate::error::Result;
use crate::hessian::Projected;
use crate::krylov::{ConjugateGradients, Outcome};
use crate::sphere::Minimiser;

/// A face's sphere counts as large when its radius exceeds LARGE·(the enclosing ball's radius).
const LARGE: f64 = 8.0;
/// A minimiser is refined only if the whole enclosing ball lies within NEAR enclosing radii of it. One that is farther
/// away is plainly infeasible.
const NEAR: f64 = 3.0;
/// The most Newton steps that refine a minimiser on a large sphere.
const NEWTON_STEPS: usize = 2;
/// The most conjugate gradient steps in one Newton step.
const INNER_STEPS: usize = 200;

/// Which of a sphere's two local minimisers a point is.
#[derive(Clone, Copy)]
pub(super) enum MinimiserKind {
    /// The global minimiser, with a proved lower bound on the lowest eigenvalue λ₁ of A on the face.
    Global(f64),
    /// The local minimiser that is not global.
    Second,
}

/// The minimiser with a more accurate point and a smaller error bound if the face is a large sphere, and otherwise
/// unchanged.
pub(super) fn improved(state: &SearchState, face: &Face, found: Minimiser, kind: MinimiserKind) -> Result<Minimiser> {
    let problem = state.problem;
    if face.radius <= LARGE * problem.radius() {
        return Ok(found);
    }
    let solver_error = found.error;
    let is_near = found.converged && problem.diameter(&found.point.x) <= NEAR * problem.radius();
    let mut found = if is_near { refined(state, face, found)? } else { found };
    let diameter = problem.diameter(&found.point.x);
    let share = diameter / (2.0 * face.radius);
    if share < 1.0 {
        found.error = found.error.min(match kind {
            MinimiserKind::Global(floor) => error_bound(found.residual, floor + found.multiplier, diameter),
            // The solver's error is ‖residual‖·2r, plus a multiple of (2r)² for the uncertainty in λ₁. D replaces 2r in
            // both.
            MinimiserKind::Second => found.residual * diameter + solver_error * share * share,
        });
    }
    Ok(found)
}

/// The minimiser after Newton's method, or as it was if that does not lower its residual.
///
/// With u the unit radius at x, and P the projection on the face's directions that are orthogonal to u, a step s solves
///
/// ```text
/// P(A + μI)Ps = −Pg,        μ = −gᵀu/r.
/// ```
fn refined(state: &SearchState, face: &Face, mut found: Minimiser) -> Result<Minimiser> {
    let space = &state.problem.space;
    let on_face = |mut x: Vec<f64>| -> Result<(Point, f64)> {
        let correction = face.correction(state.problem, &x, true);
        space.axpy(&mut x, 1.0, &correction.step);
        let point = state.evaluate(x)?;
        let second_order = state.hessian.norm() * space.norm(&correction.step).powi(2);
        let error = space.norm(&point.gradient) * correction.error + second_order;
        Ok((point, error))
    };
    let (mut point, correction_error) = on_face(found.point.x.clone())?;
    let bound = point.value - correction_error - found.error;
    for step in 0..=NEWTON_STEPS {
        let (radial, length) = face.radial(&point.x);
        let tangent = face.null_space().deflated(&radial);
        let multiplier = -space.dot(&point.gradient, &radial) / length;
        let mut kkt_residual = point.gradient.clone();
        tangent.project(&mut kkt_residual);
        let residual = space.norm(&kkt_residual);
        if residual < found.residual {
            found.error = (point.value - bound).max(0.0);
            (found.point, found.multiplier, found.residual) = (point.clone(), multiplier, residual);
        }
        if step == NEWTON_STEPS || residual <= f64::EPSILON * space.norm(&point.gradient) {
            break;
        }
        let mut newton = ConjugateGradients::new(&kkt_residual);
        let mut steps = 0..INNER_STEPS;
        let is_done = |left: f64, _| left <= half_precision_error(residual) || steps.next().is_none();
        let outcome = newton.solve(Projected { hessian: state.hessian, null_space: &*tangent }, multiplier, is_done)?;
        if outcome != Outcome::Done || space.norm(&newton.x) > state.problem.radius() {
            break;
        }
        space.axpy(&mut point.x, 1.0, &newton.x);
        point = on_face(point.x)?.0;
    }
    Ok(found)
}
