//! `ballqp_model`: the reusable trust-region step.

use std::ffi::{c_int, c_void};

use ballqp::{Operator, Result, Step, TrustRegion};

use crate::boundary::{Refusals, array, code, deliver, exclusive, free, handle, shared};
use crate::compressed::Compressed;
use crate::operator::{Apply, ApplyBlock, Source};
use crate::problem::Problem;
use crate::settings::{Settings, agree};
use crate::solution::Solution;
use crate::squares::Squares;

/// The library's reusable trust-region model, on a Hessian of any type.
type Inner = TrustRegion<'static, Box<dyn Operator + Send>>;

/// The quadratic model x'Ax/2 + g'x of an optimiser's inner loop. A step with a new radius reuses the Krylov space.
///
/// After any part of it is refused, the model takes no step until that part is set successfully.
pub struct Model {
    inner: Inner,
    /// The number of variables, or of this rank's rows.
    dim: usize,
    /// The settings that the model was made with: the default for its steps, and the source of its ranks.
    settings: Settings,
    /// The number of this rank's rows in the least-squares term, or 0 if there is none.
    rows: usize,
    /// The parts of the model that were refused when last set.
    refusals: Refusals,
}

/// Replaces a model's Hessian by the one that `hessian` builds for the model's dimension. Returns 0 or an error code.
unsafe fn set_hessian(model: *mut Model, hessian: impl FnOnce(usize) -> Result<Source>) -> c_int {
    code(|| {
        let model = unsafe { exclusive("model", model) }?;
        let outcome =
            agree(&model.settings.solve, hessian(model.dim)).map(|hessian| model.inner.set_hessian(hessian.operator()));
        model.refusals.record("hessian", outcome)
    })
}

/// Runs `take` on a model under `settings`, or under the model's own if they are null, and stores the step at
/// `solution`. Returns 0 or an error code.
unsafe fn step(
    model: *mut Model,
    settings: *const Settings,
    solution: *mut *mut Solution,
    take: impl FnOnce(&mut Inner) -> Result<Step>,
) -> c_int {
    let work = |has_place: Result<()>| {
        let model = unsafe { exclusive("model", model) }?;
        let settings = unsafe { settings.as_ref() }.unwrap_or(&model.settings);
        let usable = has_place.and(settings.refusals.check("settings")).and(model.refusals.check("model"));
        agree(&model.settings.solve, usable)?;
        model.inner.settings = settings.step.clone();
        take(&mut model.inner).map(Solution::from)
    };
    unsafe { deliver(solution, work) }
}

/// Makes a trust-region model from a problem's A, least-squares term, metric and preconditioner, with its linear term
/// as the gradient g. The problem's constraints are not used, and the problem may be freed afterwards.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_new(problem: *const Problem, settings: *const Settings) -> *mut Model {
    handle(|| {
        let settings = unsafe { Settings::checked(settings) }?;
        let problem = agree(&settings.solve, unsafe { shared("problem", problem) })?;
        let metric = problem.checked_metric(&settings.solve)?;
        let gradient = problem.linear();
        let mut inner = TrustRegion::across(settings.solve.ranks.as_ref(), problem.matrix.operator(), &gradient)?;
        inner.set_metric(metric)?;
        problem.squares.iter().try_for_each(|term| inner.set_least_squares(term.operator(), &term.target))?;
        let rows = problem.squares.as_ref().map_or(0, |term| term.target.len());
        match &problem.preconditioner {
            Some(inverse) => inner.set_preconditioner(inverse.operator())?,
            None => inner.remove_preconditioner(),
        }
        Ok(Model { inner, dim: gradient.len(), settings, rows, refusals: Refusals::default() })
    })
}

/// Frees a model. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_free(model: *mut Model) {
    unsafe { free(model) }
}

/// Replaces the model's gradient g.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_gradient(model: *mut Model, gradient: *const f64) -> c_int {
    code(|| {
        let model = unsafe { exclusive("model", model) }?;
        let gradient = agree(&model.settings.solve, unsafe { array("gradient", gradient, model.dim) });
        model.refusals.record("gradient", gradient.and_then(|gradient| model.inner.set_gradient(gradient)))
    })
}

/// Replaces the model's Hessian A by a callback. Call this too when A has changed behind the same callback.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_hessian(model: *mut Model, apply: Apply, context: *mut c_void) -> c_int {
    unsafe { set_hessian(model, |n| Source::callback(n, apply, context)) }
}

/// Replaces the model's Hessian A by a callback that takes several vectors, as for `ballqp_problem_new_block`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_hessian_block(
    model: *mut Model,
    apply: ApplyBlock,
    context: *mut c_void,
) -> c_int {
    unsafe { set_hessian(model, |n| Source::blocks(n, apply, context)) }
}

/// Replaces the model's Hessian A by a matrix in compressed sparse rows, laid out as for `ballqp_problem_new_csr`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_hessian_csr(
    model: *mut Model,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
) -> c_int {
    unsafe { set_hessian(model, |n| Source::csr(n, starts, columns, values)) }
}

/// Replaces a model's least-squares term by the one that `build` makes for its dimension. Returns 0 or an error code.
unsafe fn set_squares(model: *mut Model, build: impl FnOnce(usize) -> Result<Squares>) -> c_int {
    code(|| {
        let model = unsafe { exclusive("model", model) }?;
        let outcome = agree(&model.settings.solve, build(model.dim)).and_then(|term| {
            model.inner.set_least_squares(term.operator(), &term.target).map(|()| model.rows = term.target.len())
        });
        model.refusals.record("least_squares", outcome)?;
        model.refusals.record("d", Ok(()))
    })
}

/// Gives the model the term |Bx - d|^2 / 2 as `ballqp_set_least_squares` does. Call this too when B has changed behind
/// the same callbacks.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_least_squares(
    model: *mut Model,
    m: usize,
    apply: Apply,
    apply_transpose: Apply,
    context: *mut c_void,
    d: *const f64,
) -> c_int {
    unsafe { set_squares(model, |n| Squares::callbacks([m, n], [apply, apply_transpose], context, d)) }
}

/// Gives the model the term |Bx - d|^2 / 2 as `ballqp_set_least_squares_csr` does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_least_squares_csr(
    model: *mut Model,
    m: usize,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
    d: *const f64,
) -> c_int {
    unsafe { set_squares(model, |n| Squares::csr([m, n], starts, columns, values, d)) }
}

/// Replaces the target d of the model's least-squares term. Any decomposition of B is kept.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_target(model: *mut Model, d: *const f64) -> c_int {
    code(|| {
        let model = unsafe { exclusive("model", model) }?;
        let target = agree(&model.settings.solve, unsafe { array("d", d, model.rows) });
        model.refusals.record("d", target.and_then(|target| model.inner.set_target(target)))
    })
}

/// Makes later steps meet the m equations Cx = b, in place of any earlier ones. C is laid out as for `ballqp_add_rows`.
/// With m = 0 the steps are free again, and the arrays may be NULL. The next step factors the equations, and that
/// factor serves every later Hessian, gradient and radius. A step fails if they have no solution within its radius.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_equations(
    model: *mut Model,
    m: usize,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
    b: *const f64,
) -> c_int {
    code(|| {
        let model = unsafe { exclusive("model", model) }?;
        let table = (m > 0).then(|| {
            let rows = unsafe { Compressed::new("m", [m, model.dim], starts, columns, values) }?;
            Ok(rows.linear_constraint()?.equals(unsafe { array("b", b, m) }?))
        });
        let table = agree(&model.settings.solve, table.transpose());
        model.refusals.record("equations", table.and_then(|table| model.inner.set_constraints(table)))
    })
}

/// Finds the step that minimises the model in the ball |x| <= radius. NULL settings are those that the model was made
/// with. The model keeps its own ranks in any case.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_step(
    model: *mut Model,
    radius: f64,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { step(model, settings, solution, |inner| inner.step(radius)) }
}

/// Finds the step that minimises the model on the sphere |x| = radius. NULL settings are the model's own.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_sphere_step(
    model: *mut Model,
    radius: f64,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { step(model, settings, solution, |inner| inner.sphere_step(radius)) }
}

/// Finds the step that minimises the model plus the cubic term sigma |x|^3 / 3. NULL settings are the model's own.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_cubic_step(
    model: *mut Model,
    sigma: f64,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { step(model, settings, solution, |inner| inner.cubic_step(sigma)) }
}
