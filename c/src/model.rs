//! The reusable step.

use std::ffi::{c_int, c_void};

use ballqp::{Operator, Result, Step, TrustRegion};

use crate::boundary::{Refusals, array, code, deliver, exclusive, free, handle, shared};
use crate::operator::{Apply, Source};
use crate::problem::Problem;
use crate::settings::{Settings, agree};
use crate::solution::Solution;

type Inner = TrustRegion<'static, Box<dyn Operator + Send>>;

/// The model x'Ax/2 + g'x of an optimiser's inner loop. A new radius reuses its Krylov space.
///
/// After a gradient or a Hessian is refused, it takes no step until one is set.
pub struct Model {
    inner: Inner,
    dim: usize,
    settings: Settings,
    refusals: Refusals,
}

unsafe fn set_hessian(model: *mut Model, hessian: impl FnOnce(usize) -> Result<Source>) -> c_int {
    code(|| {
        let model = unsafe { exclusive("model", model) }?;
        let outcome =
            agree(&model.settings.solve, hessian(model.dim)).map(|hessian| model.inner.set_hessian(hessian.operator()));
        model.refusals.record("hessian", outcome)
    })
}

unsafe fn step(
    model: *mut Model,
    settings: *const Settings,
    solution: *mut *mut Solution,
    take: impl FnOnce(&mut Inner) -> Result<Step>,
) -> c_int {
    let work = |has_place: Result<()>| {
        let model = unsafe { exclusive("model", model) }?;
        let settings = unsafe { settings.as_ref() }.unwrap_or(&model.settings);
        agree(
            &model.settings.solve,
            has_place.and(settings.refusals.check("settings")).and(model.refusals.check("model")),
        )?;
        model.inner.settings = settings.step.clone();
        take(&mut model.inner).map(Solution::from)
    };
    unsafe { deliver(solution, work) }
}

/// The model with a problem's A, linear term, metric and preconditioner. Its constraints are not used, and it may be freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_new(problem: *const Problem, settings: *const Settings) -> *mut Model {
    handle(|| {
        let settings = unsafe { Settings::checked(settings) }?;
        let problem = agree(&settings.solve, unsafe { shared("problem", problem) })?;
        let metric = problem.checked_metric(&settings.solve)?;
        let gradient = problem.linear();
        let mut inner = TrustRegion::across(settings.solve.ranks.as_ref(), problem.matrix.operator(), &gradient)?;
        inner.set_metric(metric)?;
        match &problem.preconditioner {
            Some(inverse) => inner.set_preconditioner(inverse.operator())?,
            None => inner.remove_preconditioner(),
        }
        Ok(Model { inner, dim: gradient.len(), settings, refusals: Refusals::default() })
    })
}

/// Frees a model.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_free(model: *mut Model) {
    unsafe { free(model) }
}

/// Replaces g.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_gradient(model: *mut Model, gradient: *const f64) -> c_int {
    code(|| {
        let model = unsafe { exclusive("model", model) }?;
        let gradient = agree(&model.settings.solve, unsafe { array("gradient", gradient, model.dim) });
        model.refusals.record("gradient", gradient.and_then(|gradient| model.inner.set_gradient(gradient)))
    })
}

/// Replaces A. Call it too when A has changed behind the same callback.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_hessian(model: *mut Model, apply: Apply, context: *mut c_void) -> c_int {
    unsafe { set_hessian(model, |n| Source::callback(n, apply, context)) }
}

/// Replaces A by compressed rows.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_set_hessian_csr(
    model: *mut Model,
    starts: *const i64,
    columns: *const i64,
    values: *const f64,
) -> c_int {
    unsafe { set_hessian(model, |n| Source::csr(n, starts, columns, values)) }
}

/// The minimiser in |x| <= radius. NULL settings are those that the model was made with, whose ranks it keeps in any case.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_step(
    model: *mut Model,
    radius: f64,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { step(model, settings, solution, |inner| inner.step(radius)) }
}

/// The minimiser on |x| = radius.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_sphere_step(
    model: *mut Model,
    radius: f64,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { step(model, settings, solution, |inner| inner.sphere_step(radius)) }
}

/// The minimiser of the model plus sigma |x|^3 / 3.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ballqp_model_cubic_step(
    model: *mut Model,
    sigma: f64,
    settings: *const Settings,
    solution: *mut *mut Solution,
) -> c_int {
    unsafe { step(model, settings, solution, |inner| inner.cubic_step(sigma)) }
}
