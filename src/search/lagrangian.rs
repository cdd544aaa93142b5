//! Lower bounds from the Lagrangian L = f + Σ νⱼcⱼ. With multipliers of the right signs it lies under f on the feasible
//! set, and its Hessian is A + μI. So its value and gradient at any one point, and a floor under λ₁, bound the optimum.

use super::state::CLOSING_SHARE;
use super::{Multipliers, SearchState};
use crate::certify::{Criterion, Estimate, Point, Stationarity, error_bound, with_slope_error};
use crate::constraints::{Correction, point_rounding};
use crate::error::Result;
use crate::sphere::SphereSolver;

/// A ball's multiplier μ = CONVEXIFYING·(the estimate of ‖A‖) makes the Lagrangian's Hessian A + μI positive definite.
const CONVEXIFYING: f64 = 4.0;
/// A second-order term is multiplied by this, for the errors in its step and in its product.
const ROUNDED_UP: f64 = 1.01;

impl SearchState<'_> {
    /// Raises the bound by the Lagrangian at the incumbent, and tells whether that closes the gap.
    ///
    /// A KKT point with A + μI ⪰ 0 minimises its Lagrangian, so it is global, whatever the constraints. `root` is the
    /// solver of a subspace that holds the difference of any two feasible points.
    ///
    /// Where the active normals are dependent, the multipliers are not unique. If they can give a ball any multiplier,
    /// as at a single feasible point, one that makes the Lagrangian convex is tried too.
    pub fn bound_by_lagrangian(&mut self, root: &mut SphereSolver) -> Result<bool> {
        let problem = self.problem;
        for is_convexified in [false, true] {
            let Some(best) = self.incumbent.as_ref().filter(|_| !self.is_gap_closed() && root.has_directions()) else {
                break;
            };
            let meter = &mut self.meter();
            let fit = if is_convexified {
                // A point that was computed from the ball misses the other active constraints by the ball's rounding
                // error.
                let nearly_active = problem.active(&best.x, point_rounding(problem.radius()));
                Multipliers::with_curvature(problem, &nearly_active, best, CONVEXIFYING * self.hessian.norm(), meter)
            } else {
                let active = problem.active(&best.x, 0.0);
                Some(Multipliers::best(problem, &active, best, &self.hint, self.hessian.context, meter)?)
            };
            if let Some(fit) = fit {
                self.raise_bound(self.lagrangian_lower_bound(&fit, best, root, 2.0 * problem.radius())?);
            }
        }
        Ok(self.is_gap_closed())
    }

    /// Replaces the multipliers in `hint` by a fresh fit at the incumbent, if they cancel and the fit cancels less.
    /// Returns whether it did. On a set with no interior, an interior-point method leaves them needlessly large.
    pub(super) fn shrink_multipliers(&mut self) -> Result<bool> {
        let Some(best) = &self.incumbent else { return Ok(false) };
        let (problem, slope) = (self.problem, self.problem.space.norm(&best.gradient));
        let error = |fit: &Multipliers| problem.space.norm(&fit.kkt_residual) + fit.cancellation(problem, slope)[0];
        let known = Multipliers::given(problem, &self.hint, &best.x, &best.gradient);
        if known.cancellation(problem, slope)[0] == 0.0 {
            return Ok(false);
        }
        let mut active = problem.active(&best.x, 0.0);
        active.retain(|&constraint| problem.id(constraint).is_some());
        let mut fresh = Multipliers::best(problem, &active, best, &[], self.hessian.context, &mut self.meter())?;
        let is_better = error(&fresh) < error(&known);
        if is_better {
            fresh.multipliers.retain(|named| problem.is_round(named.0) || !problem.is_equality(named.0));
            self.hint = fresh.multipliers;
        }
        Ok(is_better)
    }

    /// Raises the bound by the Lagrangian with the multipliers `fit`, from a point `at` that meets the linear
    /// equalities and need not be feasible otherwise.
    pub(super) fn bound_by_multipliers(
        &mut self,
        fit: &Multipliers,
        at: &Point,
        root: &mut SphereSolver,
    ) -> Result<()> {
        let bound = self.lagrangian_lower_bound(fit, at, root, self.problem.diameter(&at.x))?;
        // The huge multipliers of an infeasible problem may overflow to +∞, which would claim more than they prove.
        if bound.is_finite() {
            self.raise_bound(bound);
        }
        Ok(())
    }

    /// What a proof must reach to close the gap, at a point `at` whose Lagrangian has the Hessian A + `multiplier`·I.
    pub(super) fn closing_criterion(&self, at: &Point, multiplier: f64, diameter: f64) -> Criterion {
        let (accuracy, radius) = (&self.problem.accuracy, 0.5 * diameter);
        let estimate = Estimate { multiplier, shift: 0.0, length: radius.min(self.problem.radius()), value: at.value };
        let mut criterion = accuracy.criterion(estimate, radius, 0.0);
        let allowed_gap = if self.upper_bound.is_finite() { self.allowed_gap } else { accuracy.allowed_gap(at.value) };
        criterion.error = 0.5 * CLOSING_SHARE * allowed_gap;
        criterion
    }

    /// An upper bound on ½|dᵀAd| for the `step` d, by a product.
    pub(super) fn second_order_term(&self, step: &[f64]) -> Result<f64> {
        Ok(ROUNDED_UP * 0.5 * self.problem.space.dot_magnitudes(step, &self.hessian.product(step)?))
    }

    /// A bound on the distance from x to the solutions of the linear equations, and the step to those that are dense,
    /// if there are any. The rounding error of x itself is left out of the distance for dense equations, so that only
    /// nearly dependent ones give any.
    fn distance_from_equations(&self, x: &[f64]) -> Result<(f64, Option<Vec<f64>>)> {
        let (problem, space) = (self.problem, &self.problem.space);
        let mut linear = problem.equalities();
        linear.retain(|&constraint| !problem.is_round(constraint));
        let of_sparse =
            problem.equations.as_ref().map_or(0.0, |held| held.distance(x, space.norm(&problem.bound_errors)));
        if linear.iter().all(|constraint| constraint.is_bound()) {
            return Ok((of_sparse, None));
        }
        let Some(face) = self.face(&linear)? else { return Ok((f64::INFINITY, None)) };
        let Correction { step, error } = face.correction(problem, x, false);
        Ok((of_sparse.max(space.norm(&step) + error - point_rounding(space.norm(x))), Some(step)))
    }

    /// A lower bound on the Lagrangian with the multipliers `fit`, within `diameter` of the point `at` that they were
    /// computed at. The diameter may be infinite.
    pub(super) fn lagrangian_lower_bound(
        &self,
        fit: &Multipliers,
        at: &Point,
        root: &mut SphereSolver,
        diameter: f64,
    ) -> Result<f64> {
        let problem = self.problem;
        let space = &problem.space;
        let multiplier = fit.curvature(problem);
        let gradient_length = space.norm(&at.gradient);
        let gradient_scale = gradient_length.max(problem.accuracy.gradient_scale);
        let is_stationary = space.norm(&fit.kkt_residual) <= problem.accuracy.gap.sqrt() * gradient_scale;
        let criterion = is_stationary.then(|| self.closing_criterion(at, multiplier, diameter));
        let stationarity = Stationarity { kkt_residual: &fit.kkt_residual, multiplier, diameter };
        let mut error = root.lagrangian_error(&at.x, stationarity, criterion)?;

        let [mut slope_error, curvature_error] = fit.cancellation(problem, gradient_length);
        slope_error += at.gradient_error;
        let curvature = root.floor() + multiplier;
        // A floor that holds only along the equations misses the distance e of x from their solutions. That adds up to
        // ‖A + μI‖e to the slope, and ‖A + μI‖e² to the error. A proof for least squares holds only along them too.
        if !root.is_floor_of_whole_space() || problem.misfit.is_some() {
            let (off_equations, step) = self.distance_from_equations(&at.x)?;
            // Even the rounding of x can matter to a small residual. With S = ½dᵀ(A + μI)d for the step d to the
            // equations, the error E grows by 2√(ES) + |ρᵀd|.
            if let Some(step) = step.filter(|_| problem.misfit.is_some() && error.is_finite()) {
                let crossing = self.second_order_term(&step)? + 0.5 * multiplier.abs() * space.dot(&step, &step);
                error += 2.0 * error.sqrt() * crossing.sqrt() + space.dot_magnitudes(&fit.kkt_residual, &step);
            }
            let change = (self.hessian.norm() + multiplier.abs()) * off_equations;
            slope_error += change;
            error += (change + space.norm(&fit.kkt_residual)) * off_equations;
        }
        let error = with_slope_error(error, slope_error, curvature, diameter);
        // An error δ in a curvature κ > 2δ raises the error by a factor below 1 + 2δ/κ.
        let of_curvature = if curvature > 2.0 * curvature_error {
            error * (2.0 * curvature_error / curvature)
        } else {
            error_bound(0.0, -curvature_error, diameter)
        };
        let bound = at.value + fit.penalty(problem, &at.x) - error - of_curvature;
        Ok(if bound.is_nan() { f64::NEG_INFINITY } else { bound })
    }
}
