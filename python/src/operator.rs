//! Matrices, callbacks and metrics as they come from Python.

use std::sync::Arc;

use ballqp::{Failure, Metric, MetricFactor, Operator};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::run::run;

/// A copy of a float64 array. Python cannot change it while the GIL is released.
pub struct Vector(pub Vec<f64>);

impl<'py> FromPyObject<'_, 'py> for Vector {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        Ok(Self(object.extract::<PyReadonlyArray1<f64>>()?.as_array().to_vec()))
    }
}

/// A stored matrix.
#[pyclass(frozen, from_py_object, module = "ballqp._core")]
#[derive(Clone)]
pub struct Matrix(Arc<ballqp::Matrix>);

#[pymethods]
impl Matrix {
    #[staticmethod]
    fn dense(py: Python, dim: usize, entries: Vector) -> PyResult<Self> {
        run(py, false, |_| ballqp::Matrix::from_dense(dim, entries.0).map(Arc::new).map(Self))
    }

    #[staticmethod]
    fn sparse(
        py: Python,
        dim: usize,
        rows: PyReadonlyArray1<usize>,
        columns: PyReadonlyArray1<usize>,
        values: PyReadonlyArray1<f64>,
    ) -> PyResult<Self> {
        let rows = rows.as_slice()?;
        let columns = columns.as_slice()?;
        let values = values.as_slice()?;
        let entries = rows.iter().zip(columns).zip(values).map(|((&i, &j), &value)| (i, j, value));
        run(py, false, |_| ballqp::Matrix::from_triplets(dim, entries).map(Arc::new).map(Self))
    }

    #[getter]
    fn dim(&self) -> usize {
        self.0.dim()
    }
}

/// The places of a sparse matrix's entries.
#[pyclass(module = "ballqp._core")]
pub struct Pattern(ballqp::Pattern);

#[pymethods]
impl Pattern {
    #[new]
    fn new(py: Python, dim: usize, rows: PyReadonlyArray1<usize>, columns: PyReadonlyArray1<usize>) -> PyResult<Self> {
        let places = rows.as_slice()?.iter().copied().zip(columns.as_slice()?.iter().copied());
        run(py, false, |_| ballqp::Pattern::new(dim, places).map(Self))
    }

    fn matrix(&mut self, py: Python, values: Vector) -> PyResult<Matrix> {
        run(py, false, |_| self.0.matrix(&values.0).map(Arc::new).map(Matrix))
    }
}

/// Calls `function` on a fresh copy of x, and copies its result to `output`.
pub fn call(function: &Py<PyAny>, x: &[f64], output: &mut [f64]) -> Result<(), Failure> {
    Ok(Python::attach(|py| {
        let result = function.bind(py).call1((PyArray1::from_slice(py, x),))?;
        let result = result.extract::<PyReadonlyArray1<f64>>()?;
        let result = result.as_slice()?;
        if result.len() != output.len() {
            let message =
                format!("a callback returned {} entries, but there are {} variables", result.len(), output.len());
            return Err(PyValueError::new_err(message));
        }
        output.copy_from_slice(result);
        Ok(())
    })?)
}

#[derive(FromPyObject)]
pub enum AnyOperator {
    Stored(Matrix),
    Callback(usize, Py<PyAny>),
}

impl AnyOperator {
    pub fn calls_back(&self) -> bool {
        matches!(self, Self::Callback(..))
    }

    pub fn build(self) -> Box<dyn Operator + Send> {
        match self {
            Self::Stored(matrix) => Box::new(matrix.0),
            Self::Callback(dim, product) => Box::new(ballqp::try_from_fn(dim, move |x, y| call(&product, x, y))),
        }
    }
}

#[derive(FromPyObject)]
pub enum AnyMetric {
    Stored(Matrix),
    Diagonal(Vector),
    Factor(Factor),
}

impl AnyMetric {
    pub fn calls_back(&self) -> bool {
        matches!(self, Self::Factor(_))
    }

    pub fn build(self) -> ballqp::Result<Metric<'static>> {
        match self {
            Self::Stored(matrix) => Metric::matrix(matrix.0),
            Self::Diagonal(entries) => Metric::diagonal(entries.0),
            Self::Factor(factor) => Ok(Metric::factor(factor)),
        }
    }
}

/// The dimension, and the callbacks for R, R⁻¹, R⁻ᵀ and Rᵀ.
#[derive(FromPyObject)]
pub struct Factor(usize, Py<PyAny>, Py<PyAny>, Py<PyAny>, Py<PyAny>);

fn call_in_place(function: &Py<PyAny>, x: &mut [f64]) -> Result<(), Failure> {
    let argument = x.to_vec();
    call(function, &argument, x)
}

impl MetricFactor for Factor {
    fn dim(&self) -> usize {
        self.0
    }

    fn apply(&mut self, x: &mut [f64]) -> Result<(), Failure> {
        call_in_place(&self.1, x)
    }

    fn solve(&mut self, x: &mut [f64]) -> Result<(), Failure> {
        call_in_place(&self.2, x)
    }

    fn solve_transpose(&mut self, x: &mut [f64]) -> Result<(), Failure> {
        call_in_place(&self.3, x)
    }

    fn apply_transpose(&mut self, x: &mut [f64]) -> Result<(), Failure> {
        call_in_place(&self.4, x)
    }
}
