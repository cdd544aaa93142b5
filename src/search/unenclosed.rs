//! Problems whose constraints give no ball or box around the feasible set, or only a very loose box.
//!
//! A convex problem is solved within a *trial* ball, which grows until it no longer holds the minimiser back. The lower
//! bound must then be shown to hold outside the ball too, in one of two ways:
//!
//! 1. The Lagrangian is bounded below on the whole space, since A is positive definite, or has a Cholesky factor.
//! 2. A is semidefinite, and the active constraints make the objective rise all round the point. See
//!    [`rises_all_round`].
//!
//! Any other problem needs planes that bound it, and `prepare/polytope.rs` then gives the radius. A linear objective is
//! one of those planes, since only points as good as a known one matter.

use std::borrow::Cow;

use super::convex::is_convex;
use super::prepare::exact_conflict::holds_everywhere;
use super::prepare::polytope;
use super::prepare::presolve::{Conflict, named};
use super::solve::{Reduced, Run};
use super::strategy::run_search;
use super::{Multipliers, ScaledProblem, SearchState};
use crate::augmented::nearest;
use crate::certify::{Point, Stationarity};
use crate::constraints::{Constraint, Correction, Face, MARGIN, Row, RowMap};
use crate::error::{Error, Result, unless_halted};
use crate::hessian::{Hessian, Projected};
use crate::krylov::Probe;
use crate::operator::LinearMap;
use crate::sparse::{Csr, Rectangular};
use crate::sphere::SphereSolver;
use crate::{Kind, Search, Solution, Status, Stop};

/// Each trial ball's radius is this many times the last.
const GROWTH: f64 = 1e3;
/// The most trial balls. Beyond the last, the objective's linear term is rounding error beside its quadratic one.
const TRIALS: i32 = 6;
/// A least-squares point is held back if it lies within this share of the radius from the trial ball's sphere. Its
/// slope there may be far below `tol`, and still lead a long way down.
const ON_SPHERE: f64 = 1e-6;
/// Multipliers below this share of the largest are left out of an exact proof of infeasibility.
const SIGNIFICANT: f64 = 1e-6;

/// How the search in one trial ball ended.
enum Trial {
    /// The problem is not convex, or was not shown to be.
    Nonconvex,
    /// The ball holds no feasible point, or none was found.
    Empty,
    /// The ball holds the minimiser back.
    Binding,
    /// The ball leaves a least-squares point free, but a small singular value may yet lead to a better one outside.
    Unproved,
    /// The ball does not matter to the point that was found, or the solve was told to stop.
    Finished,
}

impl Run<'_> {
    /// Solves a problem, from a trial ball of the radius `first` on. It is an error if no point is found that a larger
    /// ball could not improve on, and the constraints are not shown to bound the problem.
    pub(super) fn solve_unenclosed(&self, first: f64, choice: Search, solution: &mut Solution) -> Result<()> {
        let known = if self.scaling.is_enclosed { self.problem.radius() } else { f64::INFINITY };
        let context = self.hessian.context;
        let (mut radius, mut trial) = (first, Trial::Empty);
        for power in (0..TRIALS).take_while(|&power| first * GROWTH.powi(power) < known) {
            radius = first * GROWTH.powi(power);
            let Some(outcome) =
                unless_halted(self.try_ball(radius, matches!(trial, Trial::Binding), choice, solution))?
            else {
                return Ok(());
            };
            trial = outcome;
            if matches!(trial, Trial::Empty) && power == 0 && self.has_exact_conflict(solution)? {
                return Ok(());
            }
            if matches!(trial, Trial::Nonconvex | Trial::Finished) {
                break;
            }
        }
        if solution.status == Status::Optimal || context.monitor.halted() {
            return Ok(());
        }
        let mut candidates = Cow::Borrowed(self.problem);
        if self.scaling.is_linear && !solution.has_no_point() {
            // The point that was found lies in the trial ball, so gᵀx ≤ ‖g‖·radius holds there and at any better one.
            let (space, gradient) = (&self.problem.space, self.problem.gradient.to_vec());
            let level = MARGIN * space.norm(&gradient) * radius;
            candidates.to_mut().rows.push(Row::new(space, None, Kind::Halfspace, gradient, level));
        }
        let Some(bounding) = unless_halted(polytope::radius(&candidates, context))? else { return Ok(()) };
        if let Some(bounding) = bounding.filter(|&bounding| bounding < known) {
            let problem = &with_radius(self.problem, MARGIN * bounding);
            return Run { problem, ..*self }.solve(choice, solution);
        }
        if self.scaling.is_enclosed {
            return self.solve(choice, solution);
        }
        let reason = match trial {
            _ if matches!(trial, Trial::Finished | Trial::Unproved) || !solution.has_no_point() => {
                let least = self.scaling.objective(self.problem.objective(self.hessian).least_value());
                if solution.lower_bound.is_none_or(|bound| bound <= least) {
                    context.monitor.note_shortfall(Stop::Unenclosed);
                }
                return Ok(());
            }
            Trial::Nonconvex => {
                "is not convex, or cannot be shown to be, and its constraints cannot be shown to bound it"
            }
            Trial::Binding => "is unbounded below, or cannot be shown bounded: it still fell in the largest ball tried",
            _ => "is infeasible, or cannot be shown feasible: no point was found that meets its constraints",
        };
        Err(Error::invalid(
            "problem",
            format!("{reason}; it needs a ball, a sphere or finite bounds on every variable"),
        ))
    }

    /// Searches the trial ball of this radius, and judges the point found if the ball does not hold it back.
    /// `was_binding` tells whether the last ball did.
    fn try_ball(&self, radius: f64, was_binding: bool, choice: Search, solution: &mut Solution) -> Result<Trial> {
        let context = self.hessian.context;
        let problem = &with_radius(self.problem, radius);
        let Ok(Reduced { problem, root, .. }) = &Reduced::new(problem, &context.monitor)? else {
            return Ok(Trial::Empty);
        };
        let mut state = SearchState::new(problem, self.setup);
        state.is_trial = true;
        let solver = &mut state.solver(root, f64::NEG_INFINITY);
        if root.nullity() > 0 && !is_convex(&state, solver)? {
            return Ok(if context.monitor.halted() { Trial::Finished } else { Trial::Nonconvex });
        }
        unless_halted(run_search(&mut state, root, choice, false))?;
        solution.searches.append(&mut state.searches);
        solution.searches.dedup();
        let Some(best) = state.incumbent.clone() else {
            return Ok(if context.monitor.halted() { Trial::Finished } else { Trial::Empty });
        };
        let mut active = problem.active(&best.x, 0.0);
        active.retain(|&constraint| constraint != Constraint::Row(problem.enclosing));
        let fit = Multipliers::best(problem, &active, &best, &state.hint, context, &mut state.meter())?;
        let gradient_scale = problem.accuracy.gradient_scale.max(problem.space.norm(&best.gradient));
        let (residual, tol) = (problem.space.norm(&fit.kkt_residual) / gradient_scale, problem.accuracy.tol);
        let room = radius - problem.space.norm(&best.x);
        // Where the ball only just reaches the feasible set, presolve reduces the problem to that point, or fixes some
        // variables there. Their bounds then balance the gradient in the ball's place.
        let is_pinned = root.radius == 0.0 || problem.fixed_variables() != self.problem.fixed_variables();
        let is_held = (is_pinned || residual > tol) && room < 0.5 * radius;
        // Far out, rounding stops the search short of the sphere, although the objective still falls.
        let is_still_falling = was_binding && residual > tol.sqrt() && radius - room > 0.5 * radius / GROWTH;
        let is_plain = problem.objective(self.hessian).plain_least_squares().is_some();
        let is_on_sphere = is_plain && room <= ON_SPHERE * radius;
        if (is_held || is_still_falling || is_on_sphere) && !context.monitor.halted() {
            // A sum of squares is bounded below, so its point is worth keeping in case no larger ball does better.
            if is_plain {
                self.judge(best.x, &state, f64::NEG_INFINITY, solution)?;
                return Ok(if solution.status == Status::Optimal { Trial::Finished } else { Trial::Binding });
            }
            return Ok(Trial::Binding);
        }
        let mut bound = unless_halted(global_bound(&state, root, solver, &fit, &best, room))?;
        if bound.is_some_and(|bound| bound < state.closing_bound()) && state.shrink_multipliers()? {
            let fit = Multipliers::best(problem, &active, &best, &state.hint, context, &mut state.meter())?;
            bound = unless_halted(global_bound(&state, root, solver, &fit, &best, room))?;
        }
        self.judge(best.x, &state, bound.unwrap_or(f64::NEG_INFINITY), solution)?;
        let may_fall = is_plain && solution.status != Status::Optimal && solver.floor() > 0.0;
        Ok(if may_fall && !context.monitor.halted() { Trial::Unproved } else { Trial::Finished })
    }

    /// Looks for planes that conflict everywhere, among those that hold back the feasible point nearest the origin.
    /// Returns whether `solution` now says so.
    fn has_exact_conflict(&self, solution: &mut Solution) -> Result<bool> {
        let Self { scaling, problem, hessian, .. } = self;
        let is_empty_row = |&row: &Constraint| !problem.is_round(row) && problem.plane_entries(row).is_empty();
        if let Some(row) = problem.misses(problem.center()).into_iter().map(|miss| miss.0).find(is_empty_row) {
            solution.set_infeasible(Conflict(named(problem, [row])));
            return Ok(true);
        }
        let mut planes = problem.set.clone();
        planes.rows[problem.enclosing] = Row::new(&problem.space, None, Kind::Halfspace, vec![0.0; problem.dim()], 1.0);
        if planes.rows.iter().any(|row| row.kind.is_round()) {
            return Ok(false);
        }
        let Some(mut nearest) = unless_halted(nearest::point(&planes, &vec![0.0; problem.dim()], hessian.context))?
        else {
            return Ok(false);
        };
        let largest = nearest.multipliers.iter().fold(0.0, |most, named| named.1.abs().max(most));
        nearest.multipliers.retain(|named| named.1.abs() > SIGNIFICANT * largest);
        let is_conflict = !nearest.converged && holds_everywhere(scaling, problem, &nearest.multipliers);
        if is_conflict {
            solution.set_infeasible(Conflict(named(problem, nearest.multipliers.iter().map(|named| named.0))));
        }
        Ok(is_conflict)
    }
}

/// The problem with a ball of this radius at its origin, in place of the one that the solver has put around it.
fn with_radius(problem: &ScaledProblem, radius: f64) -> ScaledProblem {
    let mut changed = problem.clone();
    changed.rows[problem.enclosing] = Row::new(&problem.space, None, Kind::Ball, vec![0.0; problem.dim()], radius);
    changed
}

/// A lower bound over all feasible points, inside the trial ball or not. `best` is the incumbent, `fit` its
/// multipliers, and `room` its distance from the trial ball's sphere.
fn global_bound(
    state: &SearchState,
    root: &Face,
    solver: &mut SphereSolver,
    fit: &Multipliers,
    best: &Point,
    room: f64,
) -> Result<f64> {
    if state.hessian.noise() > 0.0 {
        state.hessian.context.monitor.note_rounding();
        return Ok(f64::NEG_INFINITY);
    }
    if root.nullity() == 0 {
        return Ok(state.lower_bound);
    }
    let visible = &fit.with_visible_residual(state.problem);
    let everywhere = state.lagrangian_lower_bound(visible, best, solver, f64::INFINITY)?;
    if everywhere >= state.closing_bound() {
        return Ok(everywhere);
    }
    // A Cholesky factor concedes rounding error in A, which alone makes a bound finite where the objective falls along
    // a null vector.
    let everywhere = if solver.floor() + fit.curvature(state.problem) > 0.0 { everywhere } else { f64::NEG_INFINITY };
    if room <= 0.0 {
        return Ok(everywhere);
    }
    // With no slope, the Lagrangian's fall over an infinite distance is zero if A is semidefinite, and else infinite.
    let flat = Stationarity { kkt_residual: &vec![0.0; best.x.len()], multiplier: 0.0, diameter: f64::INFINITY };
    let is_semidefinite =
        solver.lagrangian_error(&best.x, flat, Some(state.closing_criterion(best, 0.0, f64::INFINITY)))? == 0.0;
    let holds_outside = is_semidefinite && rises_all_round(state, root, fit, best, room)?;
    Ok(if holds_outside { state.lower_bound.max(everywhere) } else { everywhere })
}

/// Whether the objective exceeds its value at `best` on every feasible point at the distance t = `room` from it. A
/// convex objective then does so at every greater distance too.
///
/// Let ρ be the KKT residual of the multipliers `fit`, and d a feasible step of length t. An active inequality, of
/// normal c and multiplier ν, is left by some −cᵀd between 0 and ‖c‖t, which is at least (cᵀd)²/(‖c‖t). So
///
/// ```text
/// f(x + d) − f(x) ≥ ½dᵀGd − ‖ρ‖t − 2Σ ν|distance of x from the inequality|,       G = A + (2/t)Σ ν·ccᵀ/‖c‖.
/// ```
fn rises_all_round(state: &SearchState, root: &Face, fit: &Multipliers, best: &Point, room: f64) -> Result<bool> {
    let SearchState { problem, hessian, .. } = *state;
    if problem.sparse.as_ref().is_some_and(|rows| rows.map.metric.is_some()) {
        return Ok(false);
    }
    let mut rows = Csr::with_capacity(0, 0);
    let mut of_distances = 0.0;
    for &(constraint, multiplier) in &fit.multipliers {
        let distance = problem.accurate_distance(constraint, &best.x, &best.x);
        of_distances += 2.0 * multiplier.abs() * (distance.value.abs() + distance.error);
        if multiplier > 0.0 && !problem.is_equality(constraint) {
            let entries = problem.plane_entries(constraint);
            let length = entries.iter().fold(0.0, |length, entry| entry.1.hypot(length));
            let weight = (2.0 * multiplier / (room * length)).sqrt();
            rows.push_row(entries.into_iter().map(|(j, value)| (j, weight * value)));
        }
    }
    let slope = problem.space.norm(&fit.kkt_residual) + fit.worst_rounding(problem) + best.gradient_error;
    let rows = &RowMap { matrix: Rectangular::new(rows, problem.dim()), metric: None };
    let growth = polytope::WithGram { inner: Some(hessian as &dyn LinearMap), rows };
    let context = hessian.context.auxiliary();
    let op = Projected { hessian: &Hessian::new(&growth, &context), null_space: root.null_space() };
    let floor = polytope::positive_floor(op, &mut Probe::default(), &hessian.context.monitor)? - hessian.gram_error();
    // G is known only along the equations. The distance e of x from them shortens that part of d, and adds ‖G‖e to ρ.
    let Correction { step, error } = root.correction(problem, &best.x, false);
    let off_equations = problem.space.norm(&step) + error;
    let (slope, along) = (slope + 2.0 * op.hessian.norm() * off_equations, room - off_equations);
    Ok(along > 0.0 && 0.5 * floor * along * along > slope * room + of_distances)
}
