//! From a [`Problem`] to its [`Solution`]: place, presolve, search, judge.

use super::decompose::split;
use super::faces::{pair, tree};
use super::local::{active_set, feasible};
use super::spatial;
use crate::certify::verdict::{Defect, Verdict, judge};
use crate::context::Context;
use crate::error::{Error, Result, check_vector};
use crate::operator::scaled::{ScaledOperator, Source};
use crate::problem::{Data, Problem};
use crate::search::evaluate::measure;
use crate::search::face::Face;
use crate::search::prepare::presolve::{Conflict, conflict, presolve};
use crate::search::prepare::scaling::{Maps, Scaling, in_euclidean_norm};
use crate::search::scaled::{Constraint, ScaledProblem};
use crate::search::state::SearchState;
use crate::settings::{Method, Search, Settings};
use crate::solution::{DualReport, Evaluation, Kind, Solution, Status, Stop};
use crate::sphere::SolverSetup;
use crate::sphere::cache::fits_dense;

/// Up to this many constraints, the tree has at most a few hundred faces, and `auto` takes it.
const FEW_INEQUALITIES: usize = 9;
/// Up to this dimension a face costs so little that no attempt is made to end at the root.
const CHEAP_FACES: usize = 64;
/// Up to this dimension ADMM's root bound is that of the relaxation.
const CHEAP_RELAXATION: usize = 1500;
/// A search aims by the scales of the points that it passes. If the optimum's are finer, it runs again, this much tighter.
const TIGHTER: f64 = 1e-3;

impl Problem<'_> {
    /// Finds a global minimiser. The example is at [`Problem`].
    ///
    /// # Errors
    /// If data or settings cannot be used, or a callback fails. Running out of time is a [`Status`], not an error.
    pub fn solve(&self, settings: &Settings) -> Result<Solution> {
        settings.validate()?;
        let context = Context::new(settings);
        in_euclidean_norm(self, move |source, data, maps| solve(source, data, maps, settings, &context))
    }

    /// Measures any point, as a solution would be measured. Of the settings, only `tol` matters.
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
        settings.validate()?;
        in_euclidean_norm(self, |source, data, maps| {
            let context = Context::new(&Settings { memory_mib: 0, ..settings.clone() });
            let mut operator = ScaledOperator::new(source, &context);
            check_vector("x", x, operator.dim())?;
            let (scaling, problem) = Scaling::new(data, maps, &mut operator, settings)?;
            Ok(measure(&scaling, &problem, &operator, data.constraints.len(), x)?.evaluation)
        })
    }
}

fn solve(source: Source, data: &Data, maps: Maps, settings: &Settings, context: &Context) -> Result<Solution> {
    let monitor = &context.monitor;
    let mut operator = ScaledOperator::new(source, context);
    let (scaling, problem) = Scaling::new(data, maps, &mut operator, settings)?;
    check_coverage(&problem, settings.search)?;
    let gradient_unit = scaling.curvature * scaling.length;
    let setup = SolverSetup::new(&operator, settings.method, settings.alpha.map(|alpha| alpha / gradient_unit))?;
    let mut solution = Solution::empty(settings.search, monitor.seconds());

    let reduced = presolve(&problem).and_then(|reduced| match Face::new(&reduced, &reduced.equalities()) {
        Some(root) => Ok((reduced, root)),
        None => Err(conflict(
            &reduced,
            reduced.constraints().filter(|&constraint| {
                reduced.is_equality(constraint) || constraint == Constraint::Row(reduced.enclosing)
            }),
        )),
    });
    match reduced {
        Err(Conflict(conflict)) => (solution.status, solution.conflict) = (Status::Infeasible, conflict),
        Ok((mut reduced, root)) => {
            let display = |value: f64| scaling.value(problem.accuracy.base + value);
            // A constant objective has no scale for a gap to be small against.
            let is_constant = problem.accuracy.gradient_scale == 0.0
                && operator.stored().is_some_and(|(matrix, _)| matrix.largest_entry() == 0.0);
            let mut bound = f64::NEG_INFINITY;
            for is_retry in [false, true] {
                let mut state =
                    SearchState { display: Some(&display), ..SearchState::new(&reduced, &operator, &setup) };
                solution.search = run_search(&mut state, &root, settings, is_retry)?;
                if state.incumbent.is_none() && (state.lower_bound < f64::INFINITY || state.near_miss) {
                    feasible::find(&mut state, root.center.clone())?;
                }
                if state.lower_bound < f64::INFINITY {
                    bound = bound.max(state.lower_bound);
                } else if state.incumbent.is_none() && !state.near_miss && solution.x.is_empty() {
                    solution.status = Status::Infeasible;
                    solution.conflict = conflict(&reduced, reduced.constraints()).0;
                }
                solution.lower_bound = solution.lower_bound.or(bound.is_finite().then(|| display(bound)));
                if let Some(best) = state.incumbent {
                    let x = clamped(scaling.to_original(best.x)?, data);
                    let measured = measure(&scaling, &problem, &operator, data.constraints.len(), &x)?;
                    let gap = if is_constant { 0.0 } else { (measured.value - bound).max(0.0) };
                    let gap = Defect {
                        size: gap,
                        scale: problem.accuracy.size(measured.value),
                        rounding: measured.value_rounding,
                    };
                    let verdict = judge(&problem.accuracy, measured.residual, gap);
                    solution.adopt(x, measured.evaluation, scaling.value(gap.size), verdict, best.is_fallback);
                }
                if solution.status != Status::Feasible || monitor.reason() != Stop::Stalled {
                    break;
                }
                reduced.accuracy.tol = TIGHTER * settings.tol;
                reduced.accuracy.gap = TIGHTER * settings.gap;
            }
        }
    }

    let is_settled = matches!(solution.status, Status::Optimal | Status::Infeasible);
    solution.stop = (!is_settled).then(|| monitor.reason());
    solution.proof = (is_settled || solution.lower_bound.is_some()).then(|| monitor.proof());
    solution.method = setup.policy.method();
    solution.dual = setup.dual.get().map(|report| DualReport {
        alpha: report.alpha * gradient_unit,
        sigma: report.sigma * scaling.curvature,
        ..report
    });
    solution.products = monitor.products.get();
    solution.factorizations = monitor.factorizations.get();
    solution.nodes = monitor.nodes.get();
    solution.solve_seconds = monitor.seconds();
    Ok(solution)
}

/// Undoes the rounding by which x may have left its bounds.
fn clamped(mut x: Vec<f64>, data: &Data) -> Vec<f64> {
    x.iter_mut().zip(data.lower.iter().flatten()).for_each(|(x, lower)| *x = x.max(*lower));
    x.iter_mut().zip(data.upper.iter().flatten()).for_each(|(x, upper)| *x = x.min(*upper));
    x
}

fn check_coverage(problem: &ScaledProblem, search: Search) -> Result<()> {
    let is_covered = |kind: &Kind| matches!(kind, Kind::Ball | Kind::Halfspace | Kind::Hyperplane);
    match problem
        .constraints()
        .filter_map(|constraint| Some(problem.id(constraint)?.kind))
        .find(|kind| search == Search::Admm && !is_covered(kind))
    {
        Some(kind) => Err(Error::invalid(
            "search",
            format!("admm does not cover `{kind}` constraints; use auto, faces, spatial or split"),
        )),
        None => Ok(()),
    }
}

/// Returns the search that ran.
fn run_search(state: &mut SearchState, root: &Face, settings: &Settings, is_retry: bool) -> Result<Search> {
    let problem = state.problem;
    let operator = state.operator;
    let inequalities = problem.constraints().filter(|&constraint| !problem.is_equality(constraint)).count();
    let rows_fit = inequalities.saturating_mul(problem.dim() * size_of::<f64>()) <= state.tree_bytes();
    // The relaxation may have stalled in a flat valley. The tree has no such trouble, and is worth more faces then.
    let few = if is_retry { 2 * FEW_INEQUALITIES } else { FEW_INEQUALITIES };
    let search = match settings.search {
        Search::Auto if inequalities > few && fits_dense(operator) && rows_fit => Search::Spatial,
        Search::Auto => Search::Faces,
        named => named,
    };
    let mut solver = state.solver(root, f64::NEG_INFINITY);
    let hole = (0..problem.rows.len()).find(|&j| problem.rows[j].kind == Kind::Outside);
    match (search, hole) {
        _ if root.radius == 0.0 => tree::search(state, root, &mut solver)?,
        (Search::Faces, Some(hole)) if inequalities == 2 && root.constraints.is_empty() && problem.rows.len() == 2 => {
            pair::search(state, root, Constraint::Row(hole))?
        }
        (Search::Split, _) => split::search(state, root, &mut solver, false)?,
        (Search::Admm, _) => {
            split::search(state, root, &mut solver, true)?;
            if !state.is_closed() && problem.dim() <= CHEAP_RELAXATION && !operator.context.monitor.halted() {
                spatial::search(state, root, &mut solver, false)?;
            }
            operator.context.monitor.note(Stop::LocalSearch);
        }
        _ => {
            // A face is cheap beside an eigendecomposition of a sparse matrix, or beside a tree.
            let is_sparse = operator.stored().is_none_or(|(matrix, _)| !matrix.is_dense());
            if problem.dim() > CHEAP_FACES
                && inequalities > 1
                && (search == Search::Faces
                    || (settings.search == Search::Auto && is_sparse && problem.dim() > CHEAP_RELAXATION))
            {
                active_set::descend(state, root, &mut solver, Vec::new(), None)?;
                if state.certify(&mut solver)? {
                    return Ok(Search::Faces);
                }
            }
            if search == Search::Spatial && !operator.context.monitor.halted() {
                spatial::search(state, root, &mut solver, true)?;
                // With no interior, the relaxation cannot close the gap. The tree needs none.
                if state.is_closed()
                    || settings.search == Search::Spatial
                    || operator.context.monitor.reason() != Stop::Stalled
                {
                    return Ok(search);
                }
                state.closed = f64::INFINITY;
            }
            tree::search(state, root, &mut solver)?;
            return Ok(Search::Faces);
        }
    }
    Ok(search)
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

    /// Takes x, if it is feasible and either optimal or no worse than the point at hand.
    fn adopt(&mut self, x: Vec<f64>, at: Evaluation, gap: f64, verdict: Verdict, fallback: bool) {
        let Verdict { is_optimal, gap: relative_gap, .. } = verdict;
        if at.feasible && (is_optimal || self.x.is_empty() || at.objective <= self.objective) {
            self.status = if is_optimal { Status::Optimal } else { Status::Feasible };
            self.lower_bound = gap.is_finite().then_some(at.objective - gap);
            self.gap = gap.is_finite().then_some(relative_gap);
            self.fallback = fallback;
            self.x = x;
            self.objective = at.objective;
            self.residual = at.residual;
            self.violation = at.violation;
            self.multipliers = at.multipliers;
            self.active = at.active;
        }
    }
}
