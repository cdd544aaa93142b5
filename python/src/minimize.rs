//! `_core.minimize`: the trust-region Newton minimiser, on a function that is given by Python callbacks.

use std::ops::ControlFlow;

use ballqp::{Failure, Minimum, Missing, NewtonSettings, Objective, Operator, Stall};
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::operator::{Callback, Vector, call};
use crate::ranks::Ranks;
use crate::rows::Rows;
use crate::run::exception;

/// The Python callbacks that define the function to minimise.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Function {
    /// The callback x ↦ f(x).
    value: Py<PyAny>,
    /// The callback x ↦ ∇f(x), if the user has one.
    gradient: Option<Py<PyAny>>,
    /// The callback that takes x and returns ∇²f(x) as a [`Callback`], if the user has a Hessian.
    hessian: Option<Py<PyAny>>,
    /// The callback that updates a quasi-Newton matrix, from the step and the change in the gradient.
    update: Option<Py<PyAny>>,
    /// The callback that takes x and returns the callback v ↦ Pv, for the preconditioner P at x.
    precondition: Option<Py<PyAny>>,
    /// The callback that receives each iterate as a dictionary, and returns true to stop the minimiser.
    observe: Option<Py<PyAny>>,
}

/// The user's Python callbacks as an [`Objective`], with the Hessian of the latest point cached.
struct PythonObjective {
    function: Function,
    /// The last x at which a Hessian product was asked for, and the operator ∇²f(x) there.
    hessian_at: Option<(Vec<f64>, Callback)>,
    /// Whether x holds only this rank's rows, so that comparing them cannot tell whether the whole point has moved.
    is_distributed: bool,
}

/// Calls a Python function on a NumPy copy of x, and returns its result.
pub fn call_at(function: &Py<PyAny>, py: Python, x: &[f64]) -> PyResult<Py<PyAny>> {
    function.call1(py, (PyArray1::from_slice(py, x),))
}

impl Objective for PythonObjective {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        Ok(Python::attach(|py| call_at(&self.function.value, py, x)?.extract::<f64>(py))?)
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        call(self.function.gradient.as_ref().ok_or(Missing)?, x, gradient)
    }

    fn hessian_product(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        let hessian = self.function.hessian.as_ref().ok_or(Missing)?;
        let at = match self.hessian_at.take().filter(|(last, _)| last == x) {
            Some(at) => at,
            None => (x.to_vec(), Python::attach(|py| call_at(hessian, py, x)?.extract::<Callback>(py))?),
        };
        self.hessian_at.insert(at).1.apply(v, product)
    }

    fn is_quasi_newton(&self) -> bool {
        self.function.update.is_some()
    }

    fn update_hessian(&mut self, step: &[f64], change: &[f64]) -> Result<(), Failure> {
        let update = self.function.update.as_ref().ok_or(Missing)?;
        Ok(Python::attach(|py| {
            update.call1(py, (PyArray1::from_slice(py, step), PyArray1::from_slice(py, change))).map(drop)
        })?)
    }

    fn has_preconditioner(&self) -> bool {
        self.function.precondition.is_some()
    }

    fn precondition(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        let Some(precondition) = &self.function.precondition else { return Ok(()) };
        call(&Python::attach(|py| call_at(precondition, py, x))?, v, product)
    }

    fn observe(&mut self, so_far: &Minimum) -> Result<ControlFlow<()>, Failure> {
        // The point may have moved on other ranks alone, so a distributed run drops the Hessian at each iterate.
        self.hessian_at.take_if(|_| self.is_distributed);
        let Some(observe) = &self.function.observe else { return Ok(ControlFlow::Continue(())) };
        let stop = Python::attach(|py| observe.call1(py, (describe(py, so_far)?,))?.is_truthy(py))?;
        Ok(if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }
}

/// An iterate of the minimiser as a dictionary, with the keys of SciPy's `OptimizeResult`.
fn describe<'py>(py: Python<'py>, at: &Minimum) -> PyResult<Bound<'py, PyDict>> {
    Ok(record!(py, {
        x: PyArray1::from_slice(py, &at.x),
        fun: at.objective,
        jac: PyArray1::from_slice(py, &at.gradient),
        nit: at.iterations,
        nfev: at.values,
        njev: at.gradients,
        products: at.products,
    }))
}

/// The options of `minimize`, read from a Python dictionary. Each sets the field of [`NewtonSettings`] with its name.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct NewtonOptions {
    gtol: f64,
    curvature_tol: Option<f64>,
    lower: Option<Vector>,
    upper: Option<Vector>,
    linear_constraints: Vec<Rows>,
    differences: String,
    initial_radius: f64,
    max_radius: f64,
    eta: f64,
    max_iterations: Option<u64>,
    memory_mib: usize,
    seed: u64,
    ranks: Option<Ranks>,
}

/// Minimises `function` from `start`. Returns the name of the ending, the cause of a stall if there was one, and the
/// last iterate as a dictionary.
#[pyfunction]
pub fn minimize(
    py: Python<'_>,
    function: Function,
    start: Vector,
    options: NewtonOptions,
) -> PyResult<(&'static str, Option<&'static str>, Bound<'_, PyDict>)> {
    let mut settings = NewtonSettings::default();
    settings.gtol = options.gtol;
    settings.curvature_tol = options.curvature_tol;
    settings.lower = options.lower.map(|lower| lower.0);
    settings.upper = options.upper.map(|upper| upper.0);
    settings.linear_constraints = options.linear_constraints.into_iter().map(|rows| rows.0).collect();
    settings.differences = options.differences.parse().map_err(exception)?;
    settings.eta = options.eta;
    settings.max_iterations = options.max_iterations;
    settings.initial_radius = options.initial_radius;
    settings.max_radius = options.max_radius;
    settings.memory_mib = options.memory_mib;
    settings.seed = options.seed;
    settings.ranks = options.ranks.map(|ranks| ranks.0);
    let mut objective = PythonObjective { function, hessian_at: None, is_distributed: settings.ranks.is_some() };
    // No observer is needed for Ctrl-C: every callback runs Python code, which checks for signals itself.
    let found = ballqp::minimize(&mut objective, start.0, &settings).map_err(exception)?;
    let last = describe(py, &found)?;
    if !settings.linear_constraints.is_empty() {
        last.set_item("row_multipliers", PyArray1::from_slice(py, &found.row_multipliers))?;
    }
    Ok((found.ending.name(), found.stall.map(Stall::hint), last))
}
