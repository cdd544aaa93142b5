//! From a [`Problem`] to its [`Solution`]: place, presolve, search, judge.

use super::local::feasible;
use super::strategy::{check_coverage, run_search};
use crate::certify::verdict::{Defect, Verdict, judge};
use crate::context::Context;
use crate::error::{Result, check_vector};
use crate::operator::scaled::{ScaledOperator, Source};
use crate::problem::{Data, Problem};
use crate::search::evaluate::measure;
use crate::search::face::Face;
use crate::search::prepare::presolve::{Conflict, conflict, presolve};
use crate::search::prepare::scaling::{Maps, Scaling, in_euclidean_norm};
use crate::search::scaled::Constraint;
use crate::search::state::SearchState;
use crate::settings::{Method, Search, Settings};
use crate::solution::{DualReport, Evaluation, Solution, Status, Stop};
use crate::sphere::SolverSetup;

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
