//! Turns a minimiser of a computed face, which has rounding errors, into a lower bound for the exact face.
//!
//! Let d be the correction that takes the minimiser x to the exact face, up to an error e, and let g be the gradient at
//! x. The minimiser of the exact face is then worth at least
//!
//! ```text
//! f(x) + gᵀd − ‖g‖e − (the solver's error) − (terms of second order).
//! ```
//!
//! Two tolerances apply. A point is *accepted* if it meets every constraint within the feasibility tolerance. It is
//! *cut off* by a constraint only if x + d violates that by more than e and the errors in the constraint's own data. A
//! minimiser that is neither stays in the bound.

use super::local::feasible;
use super::{ScaledProblem, SearchState};
use crate::certify::{Point, value_rounding, with_slope_error};
use crate::constraints::{Constraint, Correction, FEW_DENSE, Face, Violation, distance_rounding, point_rounding};
use crate::error::Result;
use crate::linalg::{Computed, vector};
use crate::sphere::Minimiser;

/// A minimiser that is corrected onto the exact face is evaluated with a product of its own if the correction may
/// change its value by more than max(GAP_SHARE·allowed gap, ROUNDING_SHARE·rounding error of the value).
const GAP_SHARE: f64 = 0.01;
/// A correction that changes a minimiser's value by less than this share of the value's rounding error is negligible.
const ROUNDING_SHARE: f64 = 1.0 / 16.0;
/// A point is far if the terms of its value are this many times the incumbent's.
const FAR_TERMS: f64 = 1e3;
/// The most steps of iterative refinement for a point of a face that is one or two points. Each gains about as many
/// digits as the face was computed to.
const REFINEMENTS: usize = 3;

/// A minimiser of a face, with the lower bound that it proves and the constraints that it violates.
pub(crate) struct FaceMinimiser {
    /// The point, its multiplier and its error, from the sphere solver.
    pub minimiser: Minimiser,
    /// A lower bound on the value of the corresponding minimiser of the exact face.
    pub bound: f64,
    /// The constraints that the point violates by more than the feasibility tolerance, sorted.
    pub violations: Vec<Violation>,
    /// The violated constraints that cut the minimiser off: the exact face's minimiser is certain to violate them too.
    pub cuts: Vec<Violation>,
}

impl FaceMinimiser {
    pub fn x(&self) -> &[f64] {
        &self.minimiser.point.x
    }

    pub fn is_feasible(&self) -> bool {
        self.violations.is_empty()
    }

    /// Refines a point x of a face that is one or two points, and offers it as incumbent.
    pub(super) fn of_point(state: &mut SearchState, face: &Face, mut x: Vec<f64>) -> Result<Self> {
        let space = &state.problem.space;
        // A correction at rounding level is skipped: it would only perturb entries that elimination has computed
        // exactly.
        for _ in 0..REFINEMENTS {
            let step = face.correction(state.problem, &x, true).step;
            if space.norm(&step) <= distance_rounding(space.norm(&x)) {
                break;
            }
            space.axpy(&mut x, 1.0, &step);
        }
        let minimiser = Minimiser::only_point(state.evaluate(x)?);
        Self::new(state, face, minimiser, 0.0)
    }

    /// Offers a face's minimiser as incumbent, bounds the exact face's minimiser from below, and finds the constraints
    /// that cut it off. `curvature` is a lower bound on the eigenvalues of the Lagrangian's Hessian A + μI along the
    /// face.
    pub(super) fn new(state: &mut SearchState, face: &Face, mut minimiser: Minimiser, curvature: f64) -> Result<Self> {
        let problem = state.problem;
        let space = &problem.space;
        let point = &minimiser.point;
        let mut violations = state.offer(point, minimiser.is_fallback)?;
        if is_exact(problem, face) {
            return Ok(Self { bound: point.value - minimiser.error, minimiser, violations, cuts: Vec::new() });
        }
        let correction = face.correction(problem, &point.x, face.has_sphere || minimiser.multiplier != 0.0);
        let step_length = space.norm(&correction.step);
        let mut cuts = violations.clone();
        // Under a coupling metric each test of a sparse row costs a solve, so only the worst few are made.
        if problem.sparse.as_ref().is_some_and(|rows| rows.map.metric.is_some()) {
            cuts.sort_by(|a, b| b.distance.total_cmp(&a.distance));
            cuts.truncate(FEW_DENSE);
            cuts.sort_by_key(|miss| miss.constraint);
        }
        cuts.retain(|miss| is_cut(problem, face, &point.x, &correction, step_length, miss));
        let is_undecided = cuts.is_empty() && !violations.is_empty();

        let mut value = point.value;
        if step_length > 0.0 {
            // Along the correction d, f(x + d) ≥ f(x) + gᵀd − ½‖A‖‖d‖².
            let first_order = space.dot(&point.gradient, &correction.step);
            let mut second_order = 0.5 * state.hessian.norm() * step_length * step_length;
            let negligible = (GAP_SHARE * problem.accuracy.allowed_gap(value))
                .max(ROUNDING_SHARE * value_rounding(point.terms.value));
            value += first_order - distance_rounding(space.dot_magnitudes(&point.gradient, &correction.step));
            if is_undecided || first_order.abs() + second_order > negligible {
                let corrected = state.evaluate(vector::add_scaled(&point.x, 1.0, &correction.step))?;
                value = value.min(corrected.value);
                let slope_change = vector::add_scaled(&corrected.gradient, -1.0, &point.gradient);
                second_order = second_order.min(0.5 * space.dot(&slope_change, &correction.step).abs());
                if state.offer(&corrected, minimiser.is_fallback)?.is_empty() {
                    (violations, cuts) = (Vec::new(), Vec::new());
                }
            } else {
                value -= second_order;
            }
            // A step as short as the rounding of x can matter to a small residual, and ‖A‖ is known only from below.
            if problem.misfit.is_some() {
                second_order = state.second_order_term(&correction.step)?;
            }
            // The solver's error E holds on the parallel face through x. With S = ½dᵀ(A + μI)d, moving to the exact
            // face adds 2√(ES).
            let crossing = second_order + 0.5 * minimiser.multiplier.abs() * step_length * step_length;
            if crossing > 0.0 {
                minimiser.error += 2.0 * (minimiser.error * crossing).sqrt();
            }
        }
        if is_undecided && !violations.is_empty() && value < state.cutoff() {
            feasible::find(state, point.x.clone())?;
        }
        value -= position_error_in_value(state, face, point, correction.error);
        let allowed_gap = problem.accuracy.allowed_gap(point.value);
        if point.value - value > allowed_gap {
            state.hessian.context.monitor.note_rounding();
        }
        // Rounding is conceded at the scale of the answer, and not at that of a far point that is cut off.
        let incumbent_terms = state.incumbent.as_ref().map_or(0.0, |best| best.terms.value);
        if !cuts.is_empty() && point.terms.value > FAR_TERMS * incumbent_terms {
            value -= value_rounding(point.terms.value);
        }
        if !face.is_discrete() {
            let diameter = problem.diameter(&point.x).min(2.0 * face.radius);
            // Nearly dependent planes may put the exact face farther from x than rounding does, and A turns that
            // distance into a slope along it.
            let across = face.null_space().has_rows().then(|| face.correction(problem, &point.x, false));
            let distance = across.map_or(0.0, |across| space.norm(&across.step) + across.error);
            let doubt = (distance - point_rounding(space.norm(&point.x))).max(0.0);
            let slope_error = face.projection_error(&point.gradient) + state.hessian.norm() * doubt;
            minimiser.error = with_slope_error(minimiser.error, slope_error, curvature, diameter);
        }
        minimiser.is_rounding_limited &= minimiser.error > allowed_gap;
        let bound = value - minimiser.error;
        Ok(Self { minimiser, bound: if bound.is_nan() { f64::NEG_INFINITY } else { bound }, violations, cuts })
    }
}

/// Whether the only constraint is a sphere or ball around the origin, with exact data. The rounding in the length of a
/// point is then within that of the objective's own terms.
fn is_exact(problem: &ScaledProblem, face: &Face) -> bool {
    face.null_space().codimension() == 0
        && face.error() == 0.0
        && problem.rows.len() == 1
        && problem.lower.is_empty()
        && problem.upper.is_empty()
        && problem.sparse.is_none()
        && !problem.space.any(&face.center, |entry| entry != 0.0)
}

/// How much the objective can fall when the free variables of `point` move by a distance `error`, and the fixed ones by
/// the errors in their bounds.
fn position_error_in_value(state: &SearchState, face: &Face, point: &Point, error: f64) -> f64 {
    let problem = state.problem;
    let fixed = face.null_space().fixed();
    let of_bounds: f64 = fixed.iter().map(|&i| point.gradient[i].abs() * problem.bound_error(i)).sum();
    if error == 0.0 {
        return of_bounds;
    }
    let mut gradient = point.gradient.clone();
    fixed.iter().for_each(|&i| gradient[i] = 0.0);
    of_bounds + (problem.space.norm(&gradient) + 0.5 * concavity(state) * error) * error
}

/// An upper bound on max(0, −λ₁(A)) that takes no products, and does not rest on an eigenvalue bound assumed by the
/// caller.
fn concavity(state: &SearchState) -> f64 {
    let (hessian, known_floor) = (state.hessian, state.setup.options.known_floor);
    let is_assumed = known_floor.is_assumption_above(f64::NEG_INFINITY);
    if is_assumed { hessian.norm() } else { (-known_floor.value()).max(0.0).min(hessian.norm()) }
}

/// Whether the exact point that `correction` takes x to is certain to violate the constraint of `miss`, as x does.
/// `step_length` is the norm of the correction.
fn is_cut(
    problem: &ScaledProblem,
    face: &Face,
    x: &[f64],
    correction: &Correction,
    step_length: f64,
    miss: &Violation,
) -> bool {
    let space = &problem.space;
    let constraint = miss.constraint;
    // No smaller face could take the place of a point that has strayed from its own constraints.
    let is_own = face.constraints.contains(&constraint)
        || problem.is_equality(constraint)
        || (constraint == Constraint::Row(problem.enclosing) && !face.has_sphere);
    if is_own && !face.is_discrete() {
        return false;
    }
    let step = &correction.step;
    let (at_x, change, error) = match constraint {
        Constraint::Lower(i) | Constraint::Upper(i) => {
            let change = if constraint == Constraint::Lower(i) { -step[i] } else { step[i] };
            (problem.accurate_distance(constraint, x, x), change, distance_rounding(step[i].abs()))
        }
        // The distance to a sparse row changes by at most ‖step‖, which needs no pass over all the variables.
        Constraint::Sparse(k, _) if problem.sparse_rows().map.metric.is_none() => {
            let Computed { value, error } = problem.accurate_distance(constraint, x, x);
            let length = problem.sparse_rows().lengths[k].max(f64::MIN_POSITIVE);
            (Computed { value: value / length, error: error / length }, 0.0, step_length)
        }
        Constraint::Row(_) | Constraint::Sparse(..) => {
            let row = problem.dense_row(constraint);
            let mut normal = row.gradient(x);
            let length = space.normalize(&mut normal);
            let of_curvature = if row.kind.is_round() { (step_length / length).min(2.0) * step_length } else { 0.0 };
            (row.accurate_distance(space, x), space.dot(&normal, step), distance_rounding(step_length) + of_curvature)
        }
    };
    let distance = at_x.value + change;
    let excess = if problem.is_equality(constraint) { distance.abs() } else { distance };
    excess > at_x.error + error + correction.error + face.bound_error()
}
