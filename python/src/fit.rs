//! `_core.least_squares`: a nonlinear fit, on residuals that are given by Python callbacks.

use std::ops::ControlFlow;

use ballqp::{Failure, Fit, FitSettings, FitTest, Missing, RectangularOperator, Residuals, Stall};
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::minimize::call_at;
use crate::operator::Vector;
use crate::rectangular::{AnyRectangular, RectangularMatrix};
use crate::run::exception;

/// The Python callbacks that define a fit.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Callbacks {
    /// The callback x ↦ r(x).
    residuals: Py<PyAny>,
    /// The callback that takes x and returns the Jacobian as an [`AnyRectangular`], if the user has one. It returns
    /// the library's refusal of the matrix as a string.
    jacobian: Option<Py<PyAny>>,
    /// The user's own loss, which takes the squares z, and returns ρ, ρ′ and ρ″ of each in turn.
    loss: Option<Py<PyAny>>,
    /// The callback that receives each iterate as a dictionary, and returns true to stop the fit.
    observe: Option<Py<PyAny>>,
}

/// Calls a Python function on a NumPy copy of x, and returns the vector that it gives.
fn vector_at(function: &Py<PyAny>, x: &[f64]) -> Result<Vec<f64>, Failure> {
    Ok(Python::attach(|py| call_at(function, py, x)?.extract::<Vector>(py))?.0)
}

impl Residuals for Callbacks {
    fn residuals(&mut self, x: &[f64]) -> Result<Vec<f64>, Failure> {
        vector_at(&self.residuals, x)
    }

    fn jacobian(&mut self, x: &[f64]) -> Result<Box<dyn RectangularOperator>, Failure> {
        let jacobian = self.jacobian.as_ref().ok_or(Missing)?;
        Python::attach(|py| {
            let given = call_at(jacobian, py, x)?;
            match given.extract::<String>(py) {
                Ok(reason) => Err(ballqp::Error::invalid("least_squares matrix", reason).into()),
                Err(_) => Ok(given.extract::<AnyRectangular>(py)?.build() as Box<dyn RectangularOperator>),
            }
        })
    }

    fn loss(&mut self, squares: &[f64]) -> Result<Vec<[f64; 3]>, Failure> {
        Ok(vector_at(self.loss.as_ref().ok_or(Missing)?, squares)?.as_chunks().0.to_vec())
    }

    fn has_observer(&self) -> bool {
        self.observe.is_some()
    }

    fn observe(&mut self, so_far: &Fit) -> Result<ControlFlow<()>, Failure> {
        let Some(observe) = &self.observe else { return Ok(ControlFlow::Continue(())) };
        let stop = Python::attach(|py| observe.call1(py, (describe(py, so_far)?,))?.is_truthy(py))?;
        Ok(if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }
}

/// A fit as a dictionary, with the keys of SciPy's `OptimizeResult` where it has them.
fn describe<'py>(py: Python<'py>, fit: &Fit) -> PyResult<Bound<'py, PyDict>> {
    Ok(record!(py, {
        x: PyArray1::from_slice(py, &fit.x),
        cost: fit.cost,
        fun: PyArray1::from_slice(py, &fit.residuals),
        grad: PyArray1::from_slice(py, &fit.gradient),
        jac: fit.jacobian.clone().map(RectangularMatrix),
        weights: PyArray1::from_slice(py, &fit.weights),
        nit: fit.iterations,
        nfev: fit.evaluations,
        njev: fit.jacobians,
        ending: fit.test.map_or(fit.ending.name(), FitTest::name),
        cause: fit.stall.map(Stall::name),
    }))
}

/// The options of a fit, read from a Python dictionary. Each sets the field of [`FitSettings`] with its name.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct FitOptions {
    ftol: f64,
    xtol: f64,
    gtol: f64,
    lower: Vector,
    upper: Vector,
    loss: String,
    loss_scale: f64,
    scales: Option<Vector>,
    differences: String,
    increments: Option<Vector>,
    sparsity: Option<RectangularMatrix>,
    max_evaluations: Option<u64>,
    memory_mib: usize,
    seed: u64,
}

/// Fits the residuals of `callbacks` from `start`, and returns the result as a dictionary.
#[pyfunction]
pub fn least_squares(
    py: Python<'_>,
    mut callbacks: Callbacks,
    start: Vector,
    options: FitOptions,
) -> PyResult<Bound<'_, PyDict>> {
    let mut settings = FitSettings::default();
    (settings.ftol, settings.xtol, settings.gtol) = (options.ftol, options.xtol, options.gtol);
    (settings.lower, settings.upper) = (Some(options.lower.0), Some(options.upper.0));
    settings.loss = options.loss.parse().map_err(exception)?;
    settings.loss_scale = options.loss_scale;
    settings.scales = options.scales.map(|scales| scales.0);
    settings.differences = options.differences.parse().map_err(exception)?;
    settings.increments = options.increments.map(|increments| increments.0);
    settings.sparsity = options.sparsity.map(|matrix| matrix.0);
    settings.max_evaluations = options.max_evaluations;
    (settings.memory_mib, settings.seed) = (options.memory_mib, options.seed);
    // No observer is needed for Ctrl-C: every callback runs Python code, which checks for signals itself.
    describe(py, &ballqp::least_squares(&mut callbacks, start.0, &settings).map_err(exception)?)
}
