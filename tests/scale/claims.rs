//! Every claim of a result, against the reference.

use std::ops::ControlFlow;
use std::time::Duration;

use ballqp::{
    Kind, Matrix, Method, Metric, NoQuadratic, Observer, Operator, Problem, Progress, Search, Settings, Solution,
    Status, Step, TrustRegion,
};
use qd::Quad;

use crate::planted::Planted;
use crate::reference::{self, Vector, wide};
use crate::rows::{self, Planes};
use crate::squares;
use crate::statement::{Constraint, Statement};

/// The default relative gap.
const GAP: f64 = 1e-6;
/// A claim holds for entries this much off, relatively: "a few ε".
const CONCEDED: f64 = 64.0 * f64::EPSILON;
/// The documented floor of the gap at a value of zero, for data that are small whole numbers: 128ε(‖A‖r² + ‖a‖r).
const AT_ZERO: f64 = 128.0 * f64::EPSILON * 1000.0;
/// The documented feasibility tolerance, for normals and points of lengths up to about 3.
const FEASIBILITY: f64 = 1e-8;
/// The error of the reference's value, where that is zero.
const REFERENCE_ERROR: f64 = 1e-22;
/// A search that needs more faces or boxes than this, in four variables or so, has stalled. It counts as unproved.
const MOST_NODES: u64 = 500;

pub enum Outcome {
    Proved,
    Unproved(String),
    /// A false claim, or an error on valid data.
    False(String),
}

#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub method: Method,
    pub search: Search,
    pub is_callable: bool,
    pub planes: Planes,
}

impl Route {
    pub const AUTO: Self =
        Self { method: Method::Auto, search: Search::Auto, is_callable: false, planes: Planes::Vectors };

    pub fn of_method(method: Method) -> Self {
        Self { method, ..Self::AUTO }
    }

    pub fn of_search(search: Search) -> Self {
        Self { search, ..Self::AUTO }
    }

    pub fn of_callable(method: Method) -> Self {
        Self { method, is_callable: true, ..Self::AUTO }
    }

    pub fn of_rows(planes: Planes) -> Self {
        Self { planes, ..Self::AUTO }
    }

    fn solve(self, stated: &Statement) -> Result<Solution, String> {
        let mut settings = Settings::default();
        settings.method = self.method;
        settings.search = self.search;
        settings.time_limit = Some(Duration::from_secs(5));
        let limit =
            |at: &Progress| if at.nodes < MOST_NODES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
        settings.observer = Some(Observer::new(limit));
        problem(stated, self).solve(&settings).map_err(|error| format!("{error}: {self:?} {stated:?}"))
    }
}

fn matrix(statement: &Statement) -> Matrix {
    Matrix::from_dense(statement.dim(), statement.matrix.concat()).unwrap()
}

fn problem(statement: &Statement, Route { is_callable, planes, .. }: Route) -> Problem<'_> {
    let product = |x: &[f64], y: &mut [f64]| {
        y.iter_mut()
            .zip(&statement.matrix)
            .for_each(|(y, row)| *y = row.iter().zip(x).map(|(entry, x)| entry * x).sum());
    };
    let mut problem = if statement.is_plain_fit() {
        Problem::new(NoQuadratic(statement.dim()), [])
    } else if is_callable {
        Problem::new(product, &statement.linear)
    } else {
        Problem::new(matrix(statement), &statement.linear)
    };
    if !statement.squares.is_empty() {
        problem = problem.with_least_squares(squares::matrix(statement, is_callable), squares::target(statement));
    }
    for Constraint { kind, vector, level } in &statement.constraints {
        problem = match kind {
            Kind::Ball => problem.ball(vector, *level),
            Kind::Outside => problem.outside(vector, *level),
            Kind::Sphere => problem.sphere(vector, *level),
            _ if planes != Planes::Vectors => problem,
            Kind::Halfspace => problem.halfspace(vector, *level),
            _ => problem.hyperplane(vector, *level),
        };
    }
    if !statement.metric.is_empty() {
        problem = problem.metric(Metric::diagonal(&statement.metric).unwrap());
    }
    let side = |side: usize| statement.bounds.iter().map(|bounds| bounds[side]).collect::<Vec<_>>();
    if planes != Planes::WithBounds {
        problem = problem.lower(side(0)).upper(side(1));
    }
    rows::table(statement, planes).into_iter().fold(problem, Problem::linear_constraint).constant(statement.constant)
}

/// How much f(x) changes when every entry of the data is off by a few ε.
fn rounding(statement: &Statement, x: &[f64]) -> f64 {
    let row = |i: usize| statement.matrix[i].iter().zip(x).map(|(entry, x)| (entry * x).abs()).sum::<f64>();
    CONCEDED * (0..x.len()).map(|i| x[i].abs() * (row(i) + statement.linear[i].abs())).sum::<f64>()
        + squares::rounding(statement, x, CONCEDED)
}

fn narrow(x: &[Quad]) -> Vec<f64> {
    x.iter().map(|entry| entry.0).collect()
}

/// What a result says about values, and what is true.
struct Values {
    reported: f64,
    lower_bound: Option<f64>,
    is_optimal: bool,
    /// The true value at its point, and the optimum, both less `raised`.
    actual: f64,
    optimum: f64,
    raised: f64,
    rounding: f64,
    /// The gap that is allowed at a value of zero.
    at_zero: f64,
}

impl Values {
    fn judge(&self, describe: impl Fn(&str) -> String) -> Outcome {
        let Self { actual, optimum, raised, .. } = *self;
        let rounding = self.rounding + f64::EPSILON * raised.abs();
        let describe =
            |fault: &str| describe(&format!("{fault}: worth {actual:e}, optimum {optimum:e}, raised {raised:e}"));
        let at_zero = if actual.abs() <= self.at_zero { self.at_zero } else { 0.0 };
        if (self.reported - raised - actual).abs() > 1e-8 * actual.abs() + rounding {
            Outcome::False(describe("misreported"))
        } else if self.lower_bound.is_some_and(|bound| bound - raised > optimum + 1e-12 * optimum.abs() + rounding) {
            Outcome::False(describe("no bound"))
        } else if !self.is_optimal {
            Outcome::Unproved(describe("feasible"))
        } else if actual > optimum + GAP * actual.abs() + rounding + at_zero {
            Outcome::False(describe("not optimal"))
        } else {
            Outcome::Proved
        }
    }
}

/// Solves `stated`, which restates `plain`, whose minimiser is `best`.
pub fn solve(stated: &Statement, plain: &Statement, best: Option<&Vector>, route: Route) -> Outcome {
    let solution = match route.solve(stated) {
        Ok(solution) => solution,
        Err(error) => return Outcome::False(error),
    };
    let describe = |fault: &str| format!("{fault}\n    {route:?} {stated:?}\n    {solution:?}");
    match (solution.status, best) {
        (Status::Infeasible, None) => return Outcome::Proved,
        (Status::Infeasible, Some(_)) => return Outcome::False(describe("feasible, but called infeasible")),
        (Status::Unknown, _) => return Outcome::Unproved(describe("unknown")),
        _ => {}
    }
    let in_plain: Vec<f64> = (0..plain.dim()).map(|i| (solution.x[i] - stated.shift[i]) / stated.unit[i]).collect();
    let is_feasible = reference::violation(plain, &wide(&in_plain)) <= FEASIBILITY;
    // An unproved point may have traded a pinned variable for room in the others.
    let Some(best) =
        best.filter(|_| is_feasible || (solution.status == Status::Feasible && stated.dim() > plain.dim()))
    else {
        return Outcome::False(describe("an infeasible point"));
    };
    let mut in_stated: Vec<f64> = (0..plain.dim()).map(|i| stated.shift[i] + stated.unit[i] * best[i].0).collect();
    in_stated.resize(stated.dim(), 0.0);
    // The constraints' data are conceded too, and move the optimum by the gradient times their rounding.
    let gradient: f64 = reference::gradient(plain, best).iter().map(|slope| slope.0.abs()).sum();
    let shift = stated.shift.iter().zip(&stated.unit).map(|(shift, unit)| (shift / unit).abs()).sum::<f64>();
    let pinned = if stated.dim() > plain.dim() && !plain.is_plain_fit() { 1e-16 } else { 0.0 };
    let values = Values {
        reported: solution.objective,
        lower_bound: solution.lower_bound,
        is_optimal: solution.status == Status::Optimal,
        actual: reference::value(stated, &wide(&solution.x)).sub_accurate(stated.raised.into()).0,
        optimum: reference::value(plain, best).0,
        raised: stated.raised,
        rounding: rounding(stated, &solution.x)
            + rounding(stated, &in_stated)
            + CONCEDED * gradient * (shift + 8.0)
            + pinned
            + REFERENCE_ERROR,
        at_zero: if plain.is_plain_fit() { 0.0 } else { AT_ZERO },
    };
    values.judge(describe)
}

/// Solves a planted problem. `best` is a feasible point that is no worse than the planted one. Nothing is conceded to
/// rounding in the constraints: the bound must hold for the data as given.
pub fn solve_planted(planted: &Planted, best: &[Quad], route: Route) -> Outcome {
    let stated = &planted.statement;
    let solution = match route.solve(&planted.stated()) {
        Ok(solution) => solution,
        Err(error) => return Outcome::False(error),
    };
    let describe = |fault: &str| format!("{fault}\n    {route:?} {:?} {stated:?}\n    {solution:?}", planted.point);
    let optimum = reference::value(stated, best).0;
    let rounding_at_best = rounding(stated, &narrow(best)) + REFERENCE_ERROR;
    match solution.status {
        Status::Infeasible => return Outcome::False(describe("feasible, but called infeasible")),
        Status::Unknown if solution.lower_bound.is_some_and(|bound| bound > optimum + rounding_at_best) => {
            return Outcome::False(describe("no bound"));
        }
        Status::Unknown => return Outcome::Unproved(describe("unknown")),
        _ => {}
    }
    let largest_level = stated.constraints.iter().map(|constraint| constraint.level.abs()).fold(0.0, f64::max);
    let x = wide(&solution.x);
    if reference::violation(stated, &x) > FEASIBILITY * reference::norm(&x).0.max(1.0) + CONCEDED * largest_level {
        return Outcome::False(describe("an infeasible point"));
    }
    let values = Values {
        reported: solution.objective,
        lower_bound: solution.lower_bound,
        is_optimal: solution.status == Status::Optimal,
        actual: reference::value(stated, &x).0,
        optimum,
        raised: 0.0,
        rounding: rounding(stated, &solution.x) + rounding_at_best,
        at_zero: AT_ZERO,
    };
    values.judge(describe)
}

fn judge_step(model: &Statement, step: &Step, best: &[Quad], cost: impl Fn(Quad) -> Quad) -> Outcome {
    let value = |x: &[Quad]| (reference::value(model, x) + cost(reference::norm(x))).0;
    let values = Values {
        reported: if model.squares.is_empty() { -step.predicted_decrease } else { step.objective },
        lower_bound: step.lower_bound,
        is_optimal: step.proven,
        actual: value(&wide(&step.x)),
        optimum: value(best),
        raised: 0.0,
        rounding: rounding(model, &step.x) + rounding(model, &narrow(best)) + reference_error(model, best),
        at_zero: if model.is_plain_fit() { 0.0 } else { AT_ZERO },
    };
    values.judge(|fault| format!("{fault}\n    {model:?}\n    {step:?}"))
}

/// The error of the reference itself, which is relative to norms.
fn reference_error(model: &Statement, best: &[Quad]) -> f64 {
    let norm = model.matrix.iter().flatten().fold(1.0, |largest: f64, entry| largest.max(entry.abs()));
    1e-30 * norm * reference::dot(best, best).0 + 1e-50
}

/// The step in a ball, or on a sphere.
pub fn step(model: &Statement, radius: f64, is_sphere: bool) -> Outcome {
    step_of(&mut TrustRegion::new(matrix(model), &model.linear).unwrap(), model, radius, is_sphere)
}

/// The step that `region` takes in a ball, or on a sphere. `model` has its objective.
pub fn step_of(region: &mut TrustRegion<impl Operator>, model: &Statement, radius: f64, is_sphere: bool) -> Outcome {
    let kind = if is_sphere { Kind::Sphere } else { Kind::Ball };
    let constraints = vec![Constraint { kind, vector: vec![0.0; model.dim()], level: radius }];
    let model =
        Statement { constraints, bounds: vec![[f64::NEG_INFINITY, f64::INFINITY]; model.dim()], ..model.clone() };
    let step = if is_sphere { region.sphere_step(radius) } else { region.step(radius) }.unwrap();
    if reference::violation(&model, &wide(&step.x)) > 1e-9 * radius {
        return Outcome::False(format!("outside the radius {radius}: {model:?} {step:?}"));
    }
    judge_step(&model, &step, &reference::solve(&model).unwrap(), |_| Quad::ZERO)
}

pub fn cubic(model: &Statement, sigma: f64) -> Outcome {
    let step = TrustRegion::new(matrix(model), &model.linear).unwrap().cubic_step(sigma).unwrap();
    let (values, vectors): (Vector, Vec<Vector>) =
        reference::eigenpairs(model, reference::axes(model.dim())).into_iter().unzip();
    let slopes: Vector = vectors.iter().map(|vector| reference::dot(vector, &wide(&model.linear))).collect();
    // The multiplier μ is counted from max(0, −λ₁), and must equal σ‖x‖.
    let lowest = values[0];
    let (least_shift, least_multiplier) = if lowest.0 > 0.0 { (lowest, Quad::ZERO) } else { (Quad::ZERO, -lowest) };
    let at = |rise: Quad| reference::stationary(&values, &slopes, least_shift + rise);
    let rise = reference::bisect(1e-100.into(), 1e60.into(), |rise| {
        Quad::from(sigma) * reference::norm(&at(rise)) > least_multiplier + rise
    });
    let best: Vector = (0..model.dim())
        .map(|i| reference::dot(&at(rise), &vectors.iter().map(|vector| vector[i]).collect::<Vector>()))
        .collect();
    judge_step(model, &step, &best, |length| Quad::from(sigma) * length * length * length / Quad::from(3.0))
}

pub fn eig(model: &Statement) -> Outcome {
    let found = ballqp::eig(matrix(model), &Settings::default()).unwrap();
    let model = Statement { linear: vec![0.0; model.dim()], ..model.clone() };
    let (lowest, vector) = reference::eigenpairs(&model, reference::axes(model.dim())).swap_remove(0);
    let values = Values {
        reported: found.eigenvalue,
        lower_bound: found.lower_bound,
        is_optimal: found.status == Status::Optimal,
        actual: 2.0 * reference::value(&model, &wide(&found.vector)).0,
        optimum: lowest.0,
        raised: 0.0,
        rounding: rounding(&model, &found.vector)
            + rounding(&model, &narrow(&vector))
            + reference_error(&model, &vector),
        at_zero: AT_ZERO,
    };
    values.judge(|fault| format!("{fault}\n    {:?}\n    {found:?}", model.matrix))
}
