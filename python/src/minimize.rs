//! The minimiser.

use std::ops::ControlFlow;

use ballqp::{Failure, Minimum, Missing, NewtonSettings, Objective, Stall};
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::operator::{Vector, call};
use crate::ranks::Ranks;
use crate::run::exception;

/// Python's callbacks. `hessian` takes x, and returns the callback for products there.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Function {
    value: Py<PyAny>,
    gradient: Option<Py<PyAny>>,
    hessian: Option<Py<PyAny>>,
    /// That of a quasi-Newton matrix, which takes the step and the change in the gradient.
    update: Option<Py<PyAny>>,
    /// As `hessian`.
    precondition: Option<Py<PyAny>>,
    observe: Option<Py<PyAny>>,
}

struct Cached {
    function: Function,
    /// The last x at which a product was asked for, and the callback for it.
    at: Option<(Vec<f64>, Py<PyAny>)>,
    /// Whether x is only this rank's rows, which cannot tell that the point has moved.
    is_spread: bool,
}

fn call_at(function: &Py<PyAny>, py: Python, x: &[f64]) -> PyResult<Py<PyAny>> {
    function.call1(py, (PyArray1::from_slice(py, x),))
}

impl Objective for Cached {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        Ok(Python::attach(|py| call_at(&self.function.value, py, x)?.extract::<f64>(py))?)
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        call(self.function.gradient.as_ref().ok_or(Missing)?, x, gradient)
    }

    fn hessian_product(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        let hessian = self.function.hessian.as_ref().ok_or(Missing)?;
        let at = match self.at.take().filter(|(last, _)| last == x) {
            Some(at) => at,
            None => (x.to_vec(), Python::attach(|py| call_at(hessian, py, x))?),
        };
        call(&self.at.insert(at).1, v, product)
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
        self.at.take_if(|_| self.is_spread);
        let Some(observe) = &self.function.observe else { return Ok(ControlFlow::Continue(())) };
        let stop = Python::attach(|py| observe.call1(py, (describe(py, so_far)?,))?.is_truthy(py))?;
        Ok(if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }
}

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

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct NewtonOptions {
    gtol: f64,
    curvature_tol: Option<f64>,
    lower: Option<Vector>,
    upper: Option<Vector>,
    differences: String,
    initial_radius: f64,
    max_radius: f64,
    eta: f64,
    max_iterations: Option<u64>,
    memory_mib: usize,
    seed: u64,
    ranks: Option<Ranks>,
}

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
    settings.differences = options.differences.parse().map_err(exception)?;
    settings.eta = options.eta;
    settings.max_iterations = options.max_iterations;
    settings.initial_radius = options.initial_radius;
    settings.max_radius = options.max_radius;
    settings.memory_mib = options.memory_mib;
    settings.seed = options.seed;
    settings.ranks = options.ranks.map(|ranks| ranks.0);
    // Every product runs Python code, which looks for signals itself.
    let found =
        ballqp::minimize(&mut Cached { function, at: None, is_spread: settings.ranks.is_some() }, start.0, &settings)
            .map_err(exception)?;
    Ok((found.ending.name(), found.stall.map(Stall::hint), describe(py, &found)?))
}
