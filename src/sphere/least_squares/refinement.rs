//! Iterative refinement for least squares, and the proof that comes with it.
//!
//! At a point x with the multiplier μ and the KKT residual ρ, conjugate gradients solve (BᵀB + μI)w = −ρ. Each iterate
//! serves twice: x + w is a better point, and e = Bw bounds the error of x by [`least_squares_bound`].

use crate::certify::{Sizes, Stationarity, error_bound, least_squares_bound, value_rounding, with_slope_error};
use crate::error::Result;
use crate::hessian::DataMatrix;
use crate::krylov::{Cgls, GramInverse};
use crate::spectrum::{Attempt, Task};
use crate::sphere::subproblem::{Iterate, Minimiser, Region, Subproblem};

/// The most corrections of one point. Each gains as many digits as the first solve had.
const ROUNDS: usize = 5;
/// With a preconditioner, conjugate gradients take at most this many steps. A good one needs two or three.
const PRECONDITIONED_STEPS: usize = 100;
/// Once the preconditioner has been dropped, they end at this many steps in all.
const SMOOTHING_STEPS: usize = 300;
/// Refinement stops once the residual is within this share of what the verdict allows. Golub-Kahan aims at half of
/// that, so its point seldom needs any.
const RESIDUAL_SHARE: f64 = 0.8;
/// The error bound must then be within this share of the gap that the verdict allows.
const GAP_SHARE: f64 = 0.4;
/// A correction is solved for until the corrected point should be within this share of the goal.
const CORRECTION_SHARE: f64 = 0.25;
/// The value that a correction is predicted to leave is the difference of two numbers. It counts as zero below this
/// share of them.
const CANCELLED: f64 = 1e-13;
/// A point replaces one of the same value only if its terms are at most this many times as large. Far along a null
/// vector of B, rounding would excuse almost any gap.
const LARGER_TERMS: f64 = 4.0;
/// A corrected point is not scaled back onto the sphere from within this share of the radius. Its direction may be
/// rounding error, as where the point lay along null vectors of B.
const LEAST_LENGTH: f64 = 1e-3;

/// The refinement of points on one subproblem, whose Hessian is BᵀB.
#[derive(Clone, Copy)]
pub(in crate::sphere) struct Refinement<'r> {
    pub task: Task<'r>,
    pub subproblem: &'r Subproblem<'r>,
    pub matrix: DataMatrix<'r>,
    /// An approximation to (BᵀB + μI)⁻¹, if the method has one.
    pub preconditioner: Option<GramInverse<'r>>,
}

/// The residual norm and the error bound at which the refinement of one point ends.
#[derive(Clone, Copy)]
struct Goal {
    residual: f64,
    error: f64,
}

impl Goal {
    fn is_met_by(self, found: &Minimiser) -> bool {
        found.residual <= self.residual && found.error <= self.error
    }
}

impl Refinement<'_> {
    /// Corrects a point whose multiplier is not negative, and bounds its error. Returns the best point, and whether it
    /// has reached its goal.
    pub fn run(&self, mut found: Minimiser) -> Attempt<(Minimiser, bool)> {
        let Self { task, subproblem, .. } = *self;
        for round in 1.. {
            let goal = self.goal(&found, found.point.value)?;
            let step = self.bound_and_correct(&mut found, goal)?;
            let Some(mut x) = step.filter(|_| round <= ROUNDS && !goal.is_met_by(&found)) else {
                let is_met = goal.is_met_by(&found);
                return Ok((found, is_met));
            };
            task.op.space().axpy(&mut x, 1.0, &subproblem.displacement(&found.point.x));
            let Minimiser { multiplier, converged, .. } = found;
            if multiplier > 0.0 && task.op.space().norm(&x) < LEAST_LENGTH * subproblem.region.radius(multiplier) {
                break;
            }
            let corrected = task.measure(subproblem, Iterate { x, multiplier, converged })?;
            if !self.improves_on(&corrected, &found) {
                break;
            }
            found = corrected;
        }
        Ok((found, false))
    }

    /// The magnitudes that the rounding errors at `found` depend on.
    fn sizes(&self, found: &Minimiser) -> Sizes {
        self.subproblem.sizes(self.task.op.hessian, &found.point, found.multiplier)
    }

    /// The goal for a point near `found` that has this `value`.
    fn goal(&self, found: &Minimiser, value: f64) -> Result<Goal> {
        let (objective, accuracy) = (self.subproblem.objective(self.task.op.hessian), &self.subproblem.accuracy);
        let mut sizes = self.sizes(found);
        let gradient_length = self.task.op.space().norm(&found.point.gradient);
        let residual = objective.residual(found.residual, gradient_length, sizes)?.allowed(accuracy.tol);
        if value < found.point.value && objective.plain_least_squares().is_some() {
            // The value's terms are proportional to ‖Bx − d‖.
            sizes.terms.value *= (value / found.point.value).sqrt();
        }
        let error = accuracy.allowed_gap(value).max(value_rounding(sizes.terms.value));
        Ok(Goal { residual: RESIDUAL_SHARE * residual, error: GAP_SHARE * error })
    }

    /// Whether `point` should replace the `earlier` one: its value is lower by more than rounding, or it is as low and
    /// has a smaller residual or error bound.
    pub fn improves_on(&self, point: &Minimiser, earlier: &Minimiser) -> bool {
        let [terms, earlier_terms] = [point, earlier].map(|found| self.sizes(found).terms.value);
        let cost = |found: &Minimiser| self.subproblem.region.cost(self.task.op.space().norm(&found.point.x));
        let gain = (earlier.point.value + cost(earlier)) - (point.point.value + cost(point));
        let is_as_low = gain >= -value_rounding(terms.min(earlier_terms)) && terms <= LARGER_TERMS * earlier_terms;
        let is_closer = gain > 0.0 || point.residual < earlier.residual || point.error < earlier.error;
        gain > value_rounding(terms) || (is_as_low && is_closer)
    }

    /// Lowers `found.error` until the point meets its `goal`. If it cannot, returns a correction w of the point.
    fn bound_and_correct(&self, found: &mut Minimiser, goal: Goal) -> Attempt<Option<Vec<f64>>> {
        let Self { task, subproblem, matrix, preconditioner } = *self;
        let (space, multiplier, value) = (task.op.space(), found.multiplier, found.point.value);
        let floor = task.floor.max(0.0);
        let (curvature, diameter) = (floor + multiplier, subproblem.diameter(multiplier, found.residual, floor));
        let gradient_error = found.point.gradient_error;
        let is_round = matches!(subproblem.region, Region::Round { .. });
        let least = if is_round { subproblem.objective(task.op.hessian).least_value() } else { f64::NEG_INFINITY };
        let by_floor = error_bound(found.residual + gradient_error, curvature, diameter);
        found.error = found.error.min(by_floor).min(value - least);
        if goal.is_met_by(found) {
            return Ok(None);
        }

        let kkt_residual = task.kkt_residual(subproblem, &found.point, multiplier);
        let mut solver = Cgls::new(task.op, matrix, preconditioner, &kkt_residual, multiplier);
        while next_step(task, &mut solver, preconditioner.is_some())?.is_some() {
            let (error, rounding) = bound_from(task, &solver, found.residual, floor, multiplier, diameter);
            found.error = found.error.min(with_slope_error(error, gradient_error, curvature, diameter));
            if goal.is_met_by(found) {
                return Ok(None);
            }
            // x + w has the residual s of the solver, and the value `left`.
            let (residual, left) = (space.norm(&solver.residual), (value - solver.decrease).max(least));
            let next = self.goal(found, left)?;
            let above_least = if left - least <= CANCELLED * value { 0.0 } else { left - least };
            let is_solved = residual <= CORRECTION_SHARE * next.residual
                && error_bound(residual, curvature, diameter).min(above_least) <= CORRECTION_SHARE * next.error;
            if is_solved || residual <= rounding || space.norm(&solver.step) > diameter {
                break;
            }
        }
        Ok((solver.decrease > 0.0).then_some(solver.step))
    }
}

/// Takes a step of conjugate gradients, and returns its gain. `None` if there is none to take, or no time for one.
fn next_step(task: Task, solver: &mut Cgls, had_preconditioner: bool) -> Attempt<Option<f64>> {
    solver.drop_idle_preconditioner();
    let limit = if solver.is_preconditioned() { PRECONDITIONED_STEPS } else { SMOOTHING_STEPS };
    if had_preconditioner && solver.steps >= limit {
        return Ok(None);
    }
    let is_spent = task.op.context().products() >= task.budget.for_iterating();
    if is_spent || solver.steps >= task.op.step_limit() || task.op.monitor().halted() {
        return task.fall_short().map(|()| None);
    }
    Ok(solver.advance()?)
}

/// The bound of [`least_squares_bound`] from the `solver`'s vector e, and the rounding error of its ρ + Bᵀe, which the
/// bound allows for. `residual` is ‖ρ‖.
fn bound_from(task: Task, solver: &Cgls, residual: f64, floor: f64, multiplier: f64, diameter: f64) -> (f64, f64) {
    let space = task.op.space();
    let image = space.norm(&solver.image);
    // A projection that is off by the angle θ moves a vector by θ of its length.
    let angle = task.op.null_space.sparse_equations().map_or(0.0, |equations| equations.angle());
    let rounding = solver.matrix.product_error(image) + angle * solver.matrix.norm() * image + value_rounding(residual);
    (least_squares_bound(image, space.norm(&solver.slope) + rounding, floor, multiplier, diameter), rounding)
}

/// Bounds how far a Lagrangian whose Hessian is BᵀB + μI can fall along the face, from the nearly stationary point
/// `at`. `floor` is a lower bound on the eigenvalues of BᵀB there. Work stops at a bound of `wanted`, or once none that
/// small can follow.
pub(in crate::sphere) fn lagrangian_error(
    task: Task,
    matrix: DataMatrix,
    preconditioner: Option<GramInverse>,
    at: Stationarity,
    [floor, wanted]: [f64; 2],
) -> Attempt<f64> {
    let Stationarity { multiplier, diameter, .. } = at;
    let floor = floor.max(0.0);
    let mut least = f64::INFINITY;
    if error_bound(f64::MIN_POSITIVE, floor + multiplier, diameter) > wanted {
        return Ok(least);
    }
    let mut kkt_residual = at.kkt_residual.to_vec();
    task.op.null_space.project(&mut kkt_residual);
    let residual = task.op.space().norm(at.kkt_residual);
    let mut solver = Cgls::new(task.op, matrix, preconditioner, &kkt_residual, multiplier.max(0.0));
    while next_step(task, &mut solver, preconditioner.is_some())?.is_some() {
        let (error, rounding) = bound_from(task, &solver, residual, floor, multiplier, diameter);
        least = least.min(error);
        if least <= wanted || solver.decrease > wanted || task.op.space().norm(&solver.residual) <= rounding {
            break;
        }
    }
    Ok(least)
}
