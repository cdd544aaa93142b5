//! `ballqp_problem`: stating a problem from C, and `ballqp_solve` on it.

use std::ffi::{c_int, c_void};

use ballqp::{Error, Kind, LinearConstraint, Metric, Result};

use crate::boundary::{Refusals, array, code, deliver, exclusive, free, handle, shared};
use crate::compressed::{Compressed, check_rows};
use crate::operator::{Apply, ApplyBlock, Source};
use crate::settings::{self, Settings};
use crate::solution::Solution;
use crate::squares::Squares;

/// The problem of minimising x'Ax/2 + a'x + constant, and perhaps a term |Bx - d|^2 / 2, under constraints. Unless it
/// is convex and has a minimiser, its constraints must bound it.
///
/// After a `ballqp_set` call fails, the problem cannot be solved until that part is set successfully. After a
/// `ballqp_add` call fails, it can never be solved.
pub struct Problem {
    /// The number of variables, or of this rank's rows.
    pub(crate) dim: usize,
    /// The objective's symmetric matrix A.
    pub(crate) matrix: Source,
    /// The objective's least-squares term, if it has one.
    pub(crate) squares: Option<Squares>,
    /// The caller's approximate inverse of A + σB, if one was given.
    pub(crate) preconditioner: Option<Source>,
    /// The mass matrix M of an eigenproblem Av = λMv, if one was given.
    pub(crate) mass: Option<Source>,
    /// The objective's linear term a. An empty vector stands for zero.
    linear: Vec<f64>,
    constant: f64,
    metric: Option<Norm>,
    /// Each round constraint and each plane: its kind, its centre or normal, and its radius or offset.
    constraints: Vec<(Kind, Vec<f64>, f64)>,
    /// The tables of sparse rows lower ≤ Cx ≤ upper.
    linear_constraints: Vec<LinearConstraint>,
    /// The lower and the upper bounds on the variables, where they are set.
    bounds: [Option<Vec<f64>>; 2],
    /// The parts of the problem whose latest change was refused.
    refusals: Refusals,
}

/// The positive definite matrix B of the norm ‖v‖² = vᵀBv, as it was given from C.
enum Norm {
    /// The entries of a diagonal B.
    Diagonal(Vec<f64>),
    /// A general B, copied from compressed sparse rows.
    Matrix(Source),
}

/// Refuses `numbers` if any of them fails `is_valid`. The error names them as `item`.
fn check(item: &str, numbers: &[f64], is_valid: impl Fn(f64) -> bool) -> Result<()> {
    let invalid = numbers.iter().find(|&&number| !is_valid(number));
    invalid.map_or(Ok(()), |number| Err(Error::invalid(item, format!("cannot hold {number}"))))
}

impl Problem {
    /// A problem with this matrix A, no linear term and no constraints.
    fn new(matrix: Source) -> Self {
        Self {
            dim: matrix.operator().dim(),
            matrix,
            squares: None,
            preconditioner: None,
            mass: None,
            linear: Vec::new(),
            constant: 0.0,
            metric: None,
            constraints: Vec::new(),
            linear_constraints: Vec::new(),
            bounds: [None, None],
            refusals: Refusals::default(),
        }
    }

    /// Copies a C array with one entry for each variable. Null, or an entry that is not finite, is an error.
    unsafe fn vector(&self, item: &str, vector: *const f64) -> Result<Vec<f64>> {
        let vector = unsafe { array(item, vector, self.dim) }?;
        check(item, vector, f64::is_finite).map(|()| vector.to_vec())
    }

    /// The linear term a with all its entries, which are zeros if it was never set.
    pub(crate) fn linear(&self) -> Vec<f64> {
        if self.linear.is_empty() { vec![0.0; self.dim] } else { self.linear.clone() }
    }

    /// Builds the problem's metric, if it has one. Fails on all ranks if any rank's problem has a refused part, or a
    /// mass matrix, which only an eigenproblem takes.
    pub(crate) fn checked_metric(&self, settings: &ballqp::Settings) -> Result<Option<Metric<'static>>> {
        let build = |()| match &self.metric {
            _ if self.mass.is_some() => Err(Error::invalid("mass", "is for eigenpairs; set a metric in its place")),
            Some(Norm::Diagonal(diagonal)) => Metric::diagonal(diagonal).map(Some),
            Some(Norm::Matrix(matrix)) => Metric::matrix(matrix.operator()).map(Some),
            None => Ok(None),
        };
        settings::agree(settings, self.refusals.check("problem").and_then(build))
    }

    /// Fails if the problem has a refused part, or one that an eigenproblem does not take.
    pub(crate) fn check_for_eigenpairs(&self) -> Result<()> {
        self.refusals.check("problem")?;
        let unwanted = self.metric.as_ref().map(|_| "metric").or(self.squares.as_ref().map(|_| "least_squares"));
        unwanted.map_or(Ok(()), |item| Err(Error::invalid(item, "eig takes none")))
    }

    /// Builds the library's problem from these data, and solves it.
    fn solve(&self, settings: &ballqp::Settings) -> Result<ballqp::Solution> {
        let mut problem = ballqp::Problem::new(self.matrix.operator(), &self.linear).constant(self.constant);
        problem = self
            .squares
            .iter()
            .fold(problem, |problem, term| problem.with_least_squares(term.operator(), &term.target));
        problem = self.checked_metric(settings)?.into_iter().fold(problem, ballqp::Problem::metric);
        problem =
            self.preconditioner.iter().fold(problem, |problem, inverse| problem.preconditioner(inverse.operator()));
        problem = self.bounds[0].iter().fold(problem, ballqp::Problem::lower);
        problem = self.bounds[1].iter().fold(problem, ballqp::Problem::upper);
        problem = self.linear_constraints.iter().cloned().fold(problem, ballqp::Problem::linear_constraint);
        for (kind, vector, level) in &self.constraints {
            let add = match kind {
                Kind::Ball => ballqp::Problem::ball,
                Kind::Outside => ballqp::Problem::outside,
                Kind::Sphere => ballqp::Problem::sphere,
                Kind::Halfspace => ballqp::Problem::halfspace,
                _ => ballqp::Problem::hyperplane,
            };
            problem = add(problem, vector, *level);
        }
        problem.solve(settings)
    }
}

/// Checks the pointers, runs `find` (a solve or an eigensolve) on the problem, and stores its result at `solution`.
/// Returns 0 or an error code.
pub(crate) unsafe fn run<T: Into<Solution>>(
    problem: *const Problem,
    settings: *const Settings,
    solution: *mut *mut Solution,
    find: impl FnOnce(&Problem, &ballqp::Settings) -> Result<T>,
) -> c_int {
    let work = |has_place: Result<()>| {
        let Settings { solve: settings, .. } = &unsafe { Settings::checked(settings) }?;
        let problem = settings::agree(settings, has_place.and(unsafe { shared("problem", problem) }))?;
        find(problem, settings).map(T::into)
    };
    unsafe { deliver(solution, work) }
}

/// Runs `work` to change the named `part` of a problem, and records whether it was refused. Returns 0 or an error code.
pub(crate) unsafe fn change(problem: *mut Problem, part: &str, work: impl FnOnce(&mut Problem) -> Result<()>) -> c_int {
    code(|| {
        let problem = unsafe { exclusive("problem", problem) }?;
        let outcome = work(problem);
        problem.refusals.record(part, outcome)
    })
}

/// Runs `work` to add constraints to a problem. Returns 0 or an error code.
unsafe fn extend(problem: *mut Problem, work: impl FnOnce(&mut Problem) -> Result<()>) -> c_int {
    code(|| {
        let problem = unsafe { exclusive("problem", problem) }?;
        // Only a failure is recorded, so that adding a later constraint cannot clear the refusal of this one.
        work(problem).or_else(|error| problem.refusals.record("constraint", Err(error)))
    })
}

/// Adds a constraint with the centre or normal `vector` and the radius or offset `level`. A null centre is the origin.
/// Returns 0 or an error code.
unsafe fn add(problem: *mut Problem, kind: Kind, vector: *const f64, level: f64) -> c_int {
    let work = |problem: &mut Problem| {
        let is_round = matches!(kind, Kind::Ball | Kind::Outside | Kind::Sphere);
        let [of_vector, of_level] = if is_round { ["center", "radius"] } else { ["normal", "offset"] };
        check(&format!("{kind} {of_level}"), &[level], |level| level.is_finite() && (level >= 0.0 || !is_round))?;
        let vector = if is_round && vector.is_null() {
            Vec::new()
        } else {
            unsafe { problem.vector(&format!("{kind} {of_vector}"), vector) }?
        };
        problem.constraints.push((kind, vector, level));
        Ok(())
    };
    unsafe { extend(problem, work) }
}

/// Makes a problem in n variables whose symmetric matrix A is applied by a callback. Across ranks, n counts this rank's
/// rows, and may be 0.
#[unsafe(no_mangle)]
pub extern "C" fn ballqp_problem_new(n: usize, apply: Apply, context: *mut c_void) -> *mut Problem {
    handle(|| Source::callback(n, apply, context).map(Problem::new))
}

/// Makes a problem as `ballqp_problem_new` does, for a callback that can serve several vectors with one pass over its
/// data. The callback mostly gets two vectors a call, and across ranks one.
#[unsafe(no_mangle)]
pub extern "C" fn ballqp_problem_new_block(n: usize, apply: ApplyBlock, context: *mut c_void) -> *mut Problem {
    handle(|| Source::blocks(n, apply, context).map(Problem::new))
}

/// Makes a problem in n variables whose symmetric matrix A is given in compressed sparse rows, with both triangles.
/// `starts` has n + 1 entries. Indices count from starts[0], which is 0 or 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_problem_new_csr(
    n: usize,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
) -> *mut Problem {
    handle(|| unsafe { Source::csr(n, starts, columns, values) }.map(Problem::new))
}

/// Makes a problem in n variables with A = 0, for an objective that `ballqp_set_least_squares` then gives.
#[unsafe(no_mangle)]
pub extern "C" fn ballqp_problem_new_zero(n: usize) -> *mut Problem {
    handle(|| check_rows("n", n).map(|()| Problem::new(Source::Zero(n))))
}

/// Runs `build` to make a problem's least-squares term for its dimension. Returns 0 or an error code.
unsafe fn set_squares(problem: *mut Problem, build: impl FnOnce(usize) -> Result<Squares>) -> c_int {
    let work = |problem: &mut Problem| {
        let term = build(problem.dim)?;
        check("d", &term.target, f64::is_finite).map(|()| problem.squares = Some(term))
    };
    unsafe { change(problem, "least_squares", work) }
}

/// Gives the objective the term |Bx - d|^2 / 2, in place of any that it had. B is m x n. `apply` overwrites its m
/// entries y with Bx, and `apply_transpose` its n entries with B'u. Across ranks, m counts this rank's entries of d.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_least_squares(
    problem: *mut Problem,
    m: usize,
    apply: Apply,
    apply_transpose: Apply,
    context: *mut c_void,
    d: *const f64,
) -> c_int {
    unsafe { set_squares(problem, |n| Squares::callbacks([m, n], [apply, apply_transpose], context, d)) }
}

/// Gives the objective the term |Bx - d|^2 / 2, for an m x n matrix B in compressed sparse rows. `starts` has m + 1
/// entries. Indices count from starts[0], which is 0 or 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_least_squares_csr(
    problem: *mut Problem,
    m: usize,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
    d: *const f64,
) -> c_int {
    unsafe { set_squares(problem, |n| Squares::csr([m, n], starts, columns, values, d)) }
}

/// Frees a problem. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_problem_free(problem: *mut Problem) {
    unsafe { free(problem) }
}

/// Sets the objective's linear term a, which is zero by default.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_linear(problem: *mut Problem, a: *const f64) -> c_int {
    let work = |problem: &mut Problem| {
        problem.linear = unsafe { problem.vector("linear", a) }?;
        Ok(())
    };
    unsafe { change(problem, "linear", work) }
}

/// Sets the objective's constant term.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_constant(problem: *mut Problem, constant: f64) -> c_int {
    let work = |problem: &mut Problem| {
        check("constant", &[constant], f64::is_finite)?;
        problem.constant = constant;
        Ok(())
    };
    unsafe { change(problem, "constant", work) }
}

/// Sets the bounds lower <= x <= upper. Either array may be NULL. A lower bound may be minus infinity, and an upper
/// bound plus infinity.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_bounds(problem: *mut Problem, lower: *const f64, upper: *const f64) -> c_int {
    let work = |problem: &mut Problem| {
        let side = |item: &str, bounds: *const f64, open: f64| {
            let bounds = unsafe { array(item, bounds, problem.dim) }?;
            check(item, bounds, |bound| bound.is_finite() || bound == open).map(|()| bounds.to_vec())
        };
        let [lower, upper] = [("lower", lower, f64::NEG_INFINITY), ("upper", upper, f64::INFINITY)]
            .map(|(item, bounds, open)| (!bounds.is_null()).then(|| side(item, bounds, open)).transpose());
        problem.bounds = [lower?, upper?];
        Ok(())
    };
    unsafe { change(problem, "bounds", work) }
}

/// Measures every norm by |v|^2 = v'Bv, for the diagonal matrix B with these positive entries.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_metric_diagonal(problem: *mut Problem, diagonal: *const f64) -> c_int {
    let work = |problem: &mut Problem| {
        let diagonal = unsafe { problem.vector("metric", diagonal) }?;
        check("metric", &diagonal, |entry| entry > 0.0)?;
        problem.metric = Some(Norm::Diagonal(diagonal));
        Ok(())
    };
    unsafe { change(problem, "metric", work) }
}

/// Measures every norm by |v|^2 = v'Bv, for a positive definite matrix B in compressed sparse rows.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_metric_csr(
    problem: *mut Problem,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
) -> c_int {
    let work = |problem: &mut Problem| {
        problem.metric = Some(Norm::Matrix(unsafe { Source::csr(problem.dim, starts, columns, values) }?));
        Ok(())
    };
    unsafe { change(problem, "metric", work) }
}

/// Sets your own preconditioner: a callback that applies an approximate inverse of A + sigma B, where B is the metric
/// or I. It must be linear, symmetric and positive definite.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_preconditioner(problem: *mut Problem, apply: Apply, context: *mut c_void) -> c_int {
    let work = |problem: &mut Problem| {
        problem.preconditioner = Some(Source::callback(problem.dim, apply, context)?);
        Ok(())
    };
    unsafe { change(problem, "preconditioner", work) }
}

/// Gives multigrid `count` near-null vectors of a stored A, such as an elastic solid's rigid-body motions. Vector k
/// starts at vectors + k n. They change only the time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_near_null(problem: *mut Problem, count: usize, vectors: *const f64) -> c_int {
    let work = |problem: &mut Problem| {
        let len = count.checked_mul(problem.dim).filter(|_| count <= u16::MAX.into());
        let len = len.ok_or_else(|| Error::invalid("near_null", format!("cannot have {count} vectors")))?;
        problem.matrix.set_near_null(unsafe { array("near_null", vectors, len) }?)
    };
    unsafe { change(problem, "near_null", work) }
}

/// Adds the ball constraint |x - center| <= radius. A NULL center is the origin.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_ball(problem: *mut Problem, center: *const f64, radius: f64) -> c_int {
    unsafe { add(problem, Kind::Ball, center, radius) }
}

/// Adds a hole: the constraint |x - center| >= radius. A NULL center is the origin.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_outside(problem: *mut Problem, center: *const f64, radius: f64) -> c_int {
    unsafe { add(problem, Kind::Outside, center, radius) }
}

/// Adds the sphere constraint |x - center| = radius. A NULL center is the origin.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_sphere(problem: *mut Problem, center: *const f64, radius: f64) -> c_int {
    unsafe { add(problem, Kind::Sphere, center, radius) }
}

/// Adds the linear inequality normal'x <= offset.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_halfspace(problem: *mut Problem, normal: *const f64, offset: f64) -> c_int {
    unsafe { add(problem, Kind::Halfspace, normal, offset) }
}

/// Adds the linear equality normal'x = offset.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_hyperplane(problem: *mut Problem, normal: *const f64, offset: f64) -> c_int {
    unsafe { add(problem, Kind::Hyperplane, normal, offset) }
}

/// Adds the m rows lower <= Cx <= upper, for an m by n matrix C in compressed sparse rows. `starts` has m + 1 entries,
/// and indices count from starts[0], which is 0 or 1. A side may be infinite, and a NULL array is infinite throughout.
/// A row whose two sides are equal is an equation.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_rows(
    problem: *mut Problem,
    m: usize,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
    lower: *const f64,
    upper: *const f64,
) -> c_int {
    let work = |problem: &mut Problem| {
        let mut table =
            unsafe { Compressed::new("m", [m, problem.dim], starts, columns, values) }?.linear_constraint()?;
        if !lower.is_null() {
            table = table.lower(unsafe { array("lower", lower, m) }?);
        }
        if !upper.is_null() {
            table = table.upper(unsafe { array("upper", upper, m) }?);
        }
        table.check(problem.dim, problem.linear_constraints.len() + 1)?;
        problem.linear_constraints.push(table);
        Ok(())
    };
    unsafe { extend(problem, work) }
}

/// Finds a global minimiser of the problem. NULL settings are the defaults. On an error *solution is NULL. Running out
/// of time is a status, not an error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solve(
    problem: *const Problem,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { run(problem, settings, solution, Problem::solve) }
}
