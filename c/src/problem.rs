//! Problems, and the two calls that solve them.

use std::ffi::{c_int, c_void};

use ballqp::{Error, Kind, Metric, Result};

use crate::boundary::{Refusals, array, code, deliver, exclusive, free, handle, shared};
use crate::operator::{Apply, Source};
use crate::settings::{self, Settings};
use crate::solution::Solution;

/// Minimise x'Ax/2 + a'x + constant under some constraints. It needs a ball, a sphere, or finite bounds on every variable.
///
/// After a `ballqp_set` call fails, it cannot be solved until that part is set. After a `ballqp_add` call fails, it never can.
pub struct Problem {
    dim: usize,
    pub(crate) matrix: Source,
    pub(crate) preconditioner: Option<Source>,
    /// Empty for zero.
    linear: Vec<f64>,
    constant: f64,
    metric: Option<Norm>,
    constraints: Vec<(Kind, Vec<f64>, f64)>,
    bounds: [Option<Vec<f64>>; 2],
    refusals: Refusals,
}

enum Norm {
    Diagonal(Vec<f64>),
    Matrix(Source),
}

fn check(item: &str, numbers: &[f64], is_valid: impl Fn(f64) -> bool) -> Result<()> {
    numbers
        .iter()
        .find(|&&number| !is_valid(number))
        .map_or(Ok(()), |number| Err(Error::invalid(item, format!("cannot hold {number}"))))
}

impl Problem {
    fn new(matrix: Source) -> Self {
        Self {
            dim: matrix.operator().dim(),
            matrix,
            preconditioner: None,
            linear: Vec::new(),
            constant: 0.0,
            metric: None,
            constraints: Vec::new(),
            bounds: [None, None],
            refusals: Refusals::default(),
        }
    }

    unsafe fn vector(&self, item: &str, vector: *const f64) -> Result<Vec<f64>> {
        let vector = unsafe { array(item, vector, self.dim) }?;
        check(item, vector, f64::is_finite).map(|()| vector.to_vec())
    }

    pub(crate) fn linear(&self) -> Vec<f64> {
        if self.linear.is_empty() { vec![0.0; self.dim] } else { self.linear.clone() }
    }

    /// The metric, once every rank's problem is known to be whole.
    pub(crate) fn checked_metric(&self, settings: &ballqp::Settings) -> Result<Option<Metric<'static>>> {
        let build = |()| match &self.metric {
            Some(Norm::Diagonal(diagonal)) => Metric::diagonal(diagonal).map(Some),
            Some(Norm::Matrix(matrix)) => Metric::matrix(matrix.operator()).map(Some),
            None => Ok(None),
        };
        settings::agree(settings, self.refusals.check("problem").and_then(build))
    }

    fn solve(&self, settings: &ballqp::Settings) -> Result<ballqp::Solution> {
        let mut problem = ballqp::Problem::new(self.matrix.operator(), &self.linear).constant(self.constant);
        problem = self.checked_metric(settings)?.into_iter().fold(problem, ballqp::Problem::metric);
        problem =
            self.preconditioner.iter().fold(problem, |problem, inverse| problem.preconditioner(inverse.operator()));
        problem = self.bounds[0].iter().fold(problem, ballqp::Problem::lower);
        problem = self.bounds[1].iter().fold(problem, ballqp::Problem::upper);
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

    fn eig(&self, settings: &ballqp::Settings) -> Result<ballqp::Eigenpair> {
        let metric = self.checked_metric(settings)?;
        settings::agree(settings, metric.map_or(Ok(()), |_| Err(Error::invalid("metric", "eig takes none"))))?;
        match &self.preconditioner {
            Some(inverse) => ballqp::eig_preconditioned(self.matrix.operator(), inverse.operator(), settings),
            None => ballqp::eig(self.matrix.operator(), settings),
        }
    }
}

unsafe fn run<T: Into<Solution>>(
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

/// Changes one part of a problem.
unsafe fn change(problem: *mut Problem, part: &str, work: impl FnOnce(&mut Problem) -> Result<()>) -> c_int {
    code(|| {
        let problem = unsafe { exclusive("problem", problem) }?;
        let outcome = work(problem);
        problem.refusals.record(part, outcome)
    })
}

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
    code(|| {
        let problem = unsafe { exclusive("problem", problem) }?;
        // A later constraint does not make up for this one.
        work(problem).or_else(|error| problem.refusals.record("constraint", Err(error)))
    })
}

/// A problem in n variables whose symmetric A is applied by a callback. Across ranks, n counts this rank's rows, and may be 0.
#[unsafe(no_mangle)]
pub extern "C" fn ballqp_problem_new(n: usize, apply: Apply, context: *mut c_void) -> *mut Problem {
    handle(|| Source::callback(n, apply, context).map(Problem::new))
}

/// A problem whose A is given by compressed rows, with both triangles. `starts` has n + 1 entries. Indices count from
/// starts[0], which is 0 or 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_problem_new_csr(
    n: usize,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
) -> *mut Problem {
    handle(|| unsafe { Source::csr(n, starts, columns, values) }.map(Problem::new))
}

/// NULL is allowed, as in every call that frees.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_problem_free(problem: *mut Problem) {
    unsafe { free(problem) }
}

/// Sets a. It is zero until then.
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

/// Sets lower <= x <= upper. Either may be NULL, and an entry may be infinite on its own side.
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

/// Measures every norm in the diagonal B with these positive entries: |v|^2 = v'Bv.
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

/// The same for a positive definite B in compressed rows.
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

/// Gives your own approximate inverse of A + sigma B. It must be linear, symmetric and positive definite.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_set_preconditioner(problem: *mut Problem, apply: Apply, context: *mut c_void) -> c_int {
    let work = |problem: &mut Problem| {
        problem.preconditioner = Some(Source::callback(problem.dim, apply, context)?);
        Ok(())
    };
    unsafe { change(problem, "preconditioner", work) }
}

/// Adds |x - center| <= radius. A NULL center is the origin, here and in the next two.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_ball(problem: *mut Problem, center: *const f64, radius: f64) -> c_int {
    unsafe { add(problem, Kind::Ball, center, radius) }
}

/// Adds a hole: |x - center| >= radius.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_outside(problem: *mut Problem, center: *const f64, radius: f64) -> c_int {
    unsafe { add(problem, Kind::Outside, center, radius) }
}

/// Adds |x - center| = radius.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_sphere(problem: *mut Problem, center: *const f64, radius: f64) -> c_int {
    unsafe { add(problem, Kind::Sphere, center, radius) }
}

/// Adds normal'x <= offset.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_halfspace(problem: *mut Problem, normal: *const f64, offset: f64) -> c_int {
    unsafe { add(problem, Kind::Halfspace, normal, offset) }
}

/// Adds normal'x = offset.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_add_hyperplane(problem: *mut Problem, normal: *const f64, offset: f64) -> c_int {
    unsafe { add(problem, Kind::Hyperplane, normal, offset) }
}

/// Finds a global minimiser. NULL settings are the defaults. On an error *solution is NULL. Running out of time is a status.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_solve(
    problem: *const Problem,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { run(problem, settings, solution, Problem::solve) }
}

/// Finds the smallest eigenvalue of A, as the solution's objective, and its unit vector, as x. Of the problem, only A and the
/// preconditioner are used, and it must have no metric.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_eig(
    problem: *const Problem,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { run(problem, settings, solution, Problem::eig) }
}
