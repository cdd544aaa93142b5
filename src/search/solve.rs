//! From a [`Problem`] to its [`Solution`]: scale, reduce, search, judge.

use super::evaluate::measure;
use super::face::Face;
use super::local::feasible;
use super::meter::Meter;
use super::prepare::euclidean::in_euclidean_norm;
use super::prepare::forcing::force;
use super::prepare::presolve::{Conflict, Presolved, conflict, presolve};
use super::prepare::renumber;
use super::prepare::scaling::Scaling;
use super::prepare::tighten::{is_loose, tighten};
use super::scaled_problem::{Constraint, ScaledProblem};
use super::state::SearchState;
use super::strategy::{check_coverage, run_search};
use super::zero;
use crate::certify::verdict::judge;
use crate::context::Context;
use crate::context::memory::{LEAST_VECTORS, vector_bytes};
use crate::context::monitor::Monitor;
use crate::error::{Result, check_vector, unless_halted};
use crate::operator::metric::Maps;
use crate::operator::scaled::{Custom, ScaledOperator, Source};
use crate::problem::{Data, Problem};
use crate::settings::{Method, Search, Settings};
use crate::solution::{DualReport, Evaluation, Solution, Status};
use crate::sphere::SolverSetup;
use crate::sphere::auto::Choice;

/// A search aims by the scales of the points that it passes. If the optimum's are finer, it runs again, this much tighter.
const TIGHTER: f64 = 1e-3;
/// Loose bounds are tightened up to this dimension, at which the dense algebra for it takes about a second.
const TIGHTENING_DIM: usize = 1500;

impl Problem<'_> {
    /// Finds a global minimiser. The example is at [`Problem`].
    ///
    /// # Errors
    /// If data or settings cannot be used, or a callback fails. Running out of time is a [`Status`], not an error.
    pub fn solve(&self, settings: &Settings) -> Result<Solution> {
        in_euclidean_norm(self, settings, |source, custom, data, maps, context| {
            solve(source, custom, data, maps, settings, context)
        })
    }

    /// Measures any point, as a solution would be measured. Of the settings, only `tol` and `ranks` matter.
    ///
    /// ```
    /// let problem = ballqp::Problem::new(ballqp::Matrix::from_dense(1, vec![-2.0])?, [1.0]).ball([], 1.0);
    /// let at = problem.evaluate(&[-1.0], &Default::default())?;
    /// assert!(at.feasible && at.stationary && at.objective == -2.0 && at.multipliers == [3.0]);
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::solve`].
    pub fn evaluate(&self, x: &[f64], settings: &Settings) -> Result<Evaluation> {
        let settings = &Settings { memory_mib: 0, ..settings.clone() };
        in_euclidean_norm(self, settings, |source, _, data, maps, context| {
            let mut operator = ScaledOperator::new(source, context);
            context.space.agree(check_vector("x", x, operator.dim()))?;
            let (scaling, problem) = Scaling::new(data, maps, &mut operator, settings)?;
            Ok(measure(&scaling, &problem, &operator, x)?.evaluation)
        })
    }
}

fn solve(
    source: Source,
    custom: Custom,
    data: &Data,
    maps: Maps,
    settings: &Settings,
    context: &Context,
) -> Result<Solution> {
    let monitor = &context.monitor;
    let (source, numbering) = if maps.is_euclidean() { source.renumbered(&custom) } else { (source, None) };
    if let Some(numbering) = numbering {
        let data = renumber::renumbered(data, numbering);
        let mut solution = solve(source, custom, &data, maps, settings, context)?;
        renumber::restore(&mut solution, numbering, data.linear);
        solution.solve_seconds = monitor.seconds();
        return Ok(solution);
    }
    let mut operator = ScaledOperator::new(source, context);
    context
        .space
        .check_available("the solve", vector_bytes(LEAST_VECTORS + 2 * data.constraints.len(), operator.dim()))?;
    operator.maps = maps;
    operator.set_custom(custom);
    operator.assume_floor(settings.floor, !maps.is_euclidean());
    let (scaling, problem) = Scaling::new(data, maps, &mut operator, settings)?;
    check_coverage(&problem, settings.search)?;
    let gradient_unit = scaling.curvature * scaling.length;
    let setup =
        SolverSetup::new(&operator, Choice::in_settings(settings), settings.alpha.map(|alpha| alpha / gradient_unit))?;
    let mut solution = Solution::empty(settings.search, context.seconds());

    let run = Run { scaling: &scaling, problem: &problem, operator: &operator, setup: &setup };
    run.solve(settings.search, &mut solution)?;

    let is_settled = matches!(solution.status, Status::Optimal | Status::Infeasible);
    solution.stop = (!is_settled).then(|| monitor.reason());
    solution.proof = (is_settled || solution.lower_bound.is_some()).then(|| monitor.proof());
    solution.method = setup.policy.method();
    solution.preconditioner = setup.policy.reported_preconditioner();
    let unscaled = |report: DualReport| DualReport {
        alpha: report.alpha * gradient_unit,
        sigma: report.sigma * scaling.curvature,
        ..report
    };
    solution.dual = setup.dual.get().map(unscaled);
    solution.products = monitor.products.get();
    solution.factorizations = monitor.factorizations.get();
    solution.nodes = monitor.nodes.get();
    solution.solve_seconds = context.seconds();
    Ok(solution)
}

/// A problem without the constraints that others imply.
struct Reduced {
    problem: ScaledProblem,
    /// A face that holds every feasible point: that of its equalities, or a point of tangency.
    root: Face,
    /// The stated constraints that it rests on.
    constraints: Conflict,
    /// A feasible point that was found in tightening it. It then leaves out only points whose value exceeds `ceiling`.
    start: Option<Vec<f64>>,
    ceiling: f64,
}

impl Reduced {
    /// A halt is the outer error.
    fn new(whole: &ScaledProblem, monitor: &Monitor) -> Result<Result<Self, Conflict>> {
        let meter = &mut Meter::new(monitor);
        let Presolved { problem, touching } = match presolve(whole, meter) {
            Ok(presolved) => presolved,
            Err(conflict) => return Ok(Err(conflict)),
        };
        let constraints = conflict(&problem, problem.constraints());
        let reduced = |problem, root| Self { problem, root, constraints, start: None, ceiling: f64::INFINITY };
        // In one variable the face of two rows is a point even where they overlap.
        if let Some(pair) = touching
            && let Some(root) =
                Face::metered(&problem, &pair, meter)?.filter(|face| face.radius == 0.0 && face.freedom() > 0)
        {
            return Ok(Ok(reduced(problem, root)));
        }
        // If the forced variables leave nothing, the problem as it was can name the constraints that are to blame.
        if let Some(forced) = force(&problem, meter)
            && let Some(root) = Face::metered(&forced, &forced.equalities(), meter)?
        {
            return Ok(Ok(reduced(forced, root)));
        }
        let Some(root) = Face::metered(&problem, &problem.equalities(), meter)? else {
            let shaping = [problem.equalities(), vec![Constraint::Row(problem.enclosing)]].concat();
            let blamed = problem.constraints().filter(|constraint| shaping.contains(constraint));
            return Ok(Err(conflict(&problem, blamed)));
        };
        Ok(Ok(reduced(problem, root)))
    }
}

/// What stays the same throughout one solve.
struct Run<'r, 'a> {
    scaling: &'r Scaling<'r>,
    /// With every constraint that was stated.
    problem: &'r ScaledProblem,
    operator: &'r ScaledOperator<'a>,
    setup: &'r SolverSetup,
}

impl Run<'_, '_> {
    fn solve(&self, choice: Search, solution: &mut Solution) -> Result<()> {
        match unless_halted(Reduced::new(self.problem, &self.operator.context.monitor))? {
            Some(Ok(reduced)) => return self.search(self.tightened(reduced)?, choice, solution),
            Some(Err(conflict)) => solution.set_infeasible(conflict),
            // There was no time to set up a search, but there may be for some feasible point.
            None => {
                let mut state = SearchState::new(self.problem, self.operator, self.setup);
                feasible::find(&mut state, vec![0.0; self.problem.dim()])?;
                if let Some(point) = state.incumbent {
                    self.judge(point.x, false, f64::NEG_INFINITY, solution)?;
                }
            }
        }
        Ok(())
    }

    /// Where bounds are loose, a feasible point and the objective's convexity may give far tighter ones.
    fn tightened(&self, reduced: Reduced) -> Result<Reduced> {
        let Reduced { problem, root, .. } = &reduced;
        let is_small = problem.dim() <= TIGHTENING_DIM && !problem.space.is_spread();
        if problem.inequalities() < 2 || !is_small || !is_loose(problem, self.operator.norm()) {
            return Ok(reduced);
        }
        let mut state = SearchState::new(problem, self.operator, self.setup);
        feasible::find(&mut state, root.nearest_to_origin())?;
        let Some(start) = state.incumbent.take() else { return Ok(reduced) };
        let meter = &mut state.meter();
        let tight = match unless_halted(self.setup.cache.entries(self.operator))? {
            Some(entries) => {
                let tight = tighten(problem, entries, start.value, meter);
                unless_halted(Reduced::new(&tight, &self.operator.context.monitor))?.and_then(Result::ok)
            }
            None => None,
        };
        Ok(Reduced { start: Some(start.x), ceiling: start.value.abs(), ..tight.unwrap_or(reduced) })
    }

    fn search(&self, reduced: Reduced, choice: Search, solution: &mut Solution) -> Result<()> {
        let Reduced { mut problem, root, constraints, start, ceiling } = reduced;
        let display = |value: f64| self.scaling.objective(value);
        let mut bound = f64::NEG_INFINITY;
        for is_retry in [false, true] {
            let mut state = SearchState::new(&problem, self.operator, self.setup);
            state.display = Some(&display);
            state.near_miss = start.is_some();
            state.may_clean = !is_retry;
            if let Some(search) = unless_halted(run_search(&mut state, &root, choice, is_retry))? {
                solution.search = search;
            }
            zero::offer_without_noise(&mut state)?;
            let noise = self.noise_in_bound()?;
            let is_empty = state.lower_bound == f64::INFINITY;
            if is_empty && !state.near_miss && solution.has_no_point() {
                solution.set_infeasible(constraints);
                return Ok(());
            }
            if !is_empty {
                bound = bound.max(state.lower_bound.min(ceiling) - noise);
            }
            if let Some(point) = &state.incumbent {
                self.judge(point.x.clone(), state.is_fallback, bound, solution)?;
            }
            if solution.status != Status::Optimal && !state.is_closed() || solution.has_no_point() {
                let judged = state.upper_bound;
                feasible::find(&mut state, start.clone().unwrap_or_else(|| root.nearest_to_origin()))?;
                match state.incumbent.filter(|point| point.value < judged) {
                    Some(point) => self.judge(point.x, state.is_fallback, bound, solution)?,
                    None if solution.has_no_point() => solution.lower_bound = bound.is_finite().then(|| display(bound)),
                    None => {}
                }
            }
            if solution.status != Status::Feasible || self.operator.context.monitor.has_met_limit() || noise > 0.0 {
                break;
            }
            problem.accuracy.tol *= TIGHTER;
            problem.accuracy.gap *= TIGHTER;
            // What was taken for rounding error may have been a variable in small units.
            problem.tolerance.stated_length = problem.tolerance.least_length;
        }
        Ok(())
    }

    /// What inexact products take off the bound. Their errors scale with x itself, and not with its distance from the origin.
    fn noise_in_bound(&self) -> Result<f64> {
        if self.operator.noise() == 0.0 {
            return Ok(0.0);
        }
        let Self { problem, operator, scaling, .. } = self;
        let moved = problem.space.norm(&scaling.to_scaled(&vec![0.0; problem.dim()])?);
        Ok(problem.objective(operator).noise_in_bound(moved + problem.space.norm(problem.center()) + problem.radius()))
    }

    /// Measures a point against the problem as it was stated. It goes into the solution if it is feasible, and either
    /// optimal or no worse than the point there.
    fn judge(&self, scaled_x: Vec<f64>, is_fallback: bool, bound: f64, solution: &mut Solution) -> Result<()> {
        let x = self.scaling.to_original(scaled_x)?;
        let measured = measure(self.scaling, self.problem, self.operator, &x)?;
        let gap = (measured.sizes.value - bound).max(0.0);
        let verdict = judge(
            &self.problem.accuracy,
            measured.residual,
            self.problem.objective(self.operator).final_gap(gap, measured.sizes)?,
        );
        let at = measured.evaluation;
        if !at.feasible || !(verdict.is_optimal || solution.has_no_point() || at.objective <= solution.objective) {
            return Ok(());
        }
        // The first form keeps the digits of a small gap, and the second those of a bound far below a poor point.
        let is_near = gap <= measured.sizes.value.abs().min(bound.abs());
        let lower_bound = if is_near {
            at.objective - self.scaling.value(gap)
        } else {
            self.scaling.objective(bound).min(at.objective)
        };
        solution.status = if verdict.is_optimal { Status::Optimal } else { Status::Feasible };
        solution.x = x;
        solution.objective = at.objective;
        solution.lower_bound = lower_bound.is_finite().then_some(lower_bound);
        solution.gap = solution.lower_bound.map(|_| verdict.gap.min(f64::MAX));
        solution.residual = at.residual;
        solution.violation = at.violation;
        solution.multipliers = at.multipliers;
        solution.active = at.active;
        solution.fallback = is_fallback;
        Ok(())
    }
}

impl Solution {
    fn empty(search: Search, setup_seconds: f64) -> Self {
        Self {
            status: Status::Unknown,
            stop: None,
            x: Vec::new(),
            objective: f64::NAN,
            lower_bound: None,
            gap: None,
            proof: None,
            multipliers: Vec::new(),
            active: Vec::new(),
            residual: f64::NAN,
            violation: f64::NAN,
            conflict: Vec::new(),
            method: Method::Auto,
            preconditioner: None,
            search: if search == Search::Auto { Search::Faces } else { search },
            products: 0,
            factorizations: 0,
            nodes: 0,
            dual: None,
            fallback: false,
            setup_seconds,
            solve_seconds: 0.0,
        }
    }

    /// A rank with no rows has an empty x in any case.
    fn has_no_point(&self) -> bool {
        self.objective.is_nan()
    }

    fn set_infeasible(&mut self, Conflict(conflict): Conflict) {
        self.status = Status::Infeasible;
        self.conflict = conflict;
    }
}
