//! Matrices, callbacks and metrics as they come from Python.

use std::sync::Arc;

use ballqp::{Failure, Metric, MetricFactor, Operator};
use numpy::{Element, PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::run::{exception, run_in_pool};
use crate::shared::{SharedArray, call_on_views};

/// A copy of a NumPy float64 array. Python cannot change the copy while the GIL is released.
pub struct Vector(pub Vec<f64>);

impl<'py> FromPyObject<'_, 'py> for Vector {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        Ok(Self(object.extract::<PyReadonlyArray1<f64>>()?.as_array().to_vec()))
    }
}

/// The arrays `starts` and `columns` of compressed rows, in either of SciPy's index types.
#[derive(FromPyObject)]
pub enum Indices<'py> {
    Narrow(PyReadonlyArray1<'py, i32>, PyReadonlyArray1<'py, i32>),
    Wide(PyReadonlyArray1<'py, i64>, PyReadonlyArray1<'py, i64>),
}

/// A symmetric matrix in the library's storage.
#[pyclass(from_py_object, module = "ballqp._core")]
#[derive(Clone)]
pub struct Matrix(Arc<ballqp::Matrix>);

#[pymethods]
impl Matrix {
    /// The `dim` × `dim` matrix with these entries, row after row.
    #[staticmethod]
    fn dense(py: Python, dim: usize, entries: Vector) -> PyResult<Self> {
        run_in_pool(py, |_| ballqp::Matrix::from_dense(dim, entries.0).map(Arc::new).map(Self))
    }

    /// The `dim` × `dim` matrix that multiplies these entries, row after row, where they lie. They must not change
    /// while it lives.
    #[staticmethod]
    fn shared_dense(py: Python, dim: usize, entries: PyReadonlyArray1<f64>) -> PyResult<Self> {
        let entries = SharedArray::new(&entries)?;
        run_in_pool(py, |_| ballqp::Matrix::from_shared_dense(dim, entries).map(Arc::new).map(Self))
    }

    /// The `dim` × `dim` matrix with the entry `values[k]` at (`rows[k]`, `columns[k]`), counted from 0.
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
        run_in_pool(py, |_| ballqp::Matrix::from_triplets(dim, entries).map(Arc::new).map(Self))
    }

    /// The matrix whose row i has the entries `starts[i]..starts[i + 1]` of `columns` and `values`.
    #[staticmethod]
    fn compressed(py: Python, indices: Indices, values: PyReadonlyArray1<f64>) -> PyResult<Self> {
        fn build<I: Element + Copy + TryInto<usize>>(
            py: Python,
            [starts, columns]: [PyReadonlyArray1<I>; 2],
            values: &[f64],
        ) -> PyResult<Matrix> {
            let (starts, columns) = (starts.as_slice()?, columns.as_slice()?);
            run_in_pool(py, |_| ballqp::Matrix::from_compressed_rows(starts, columns, values).map(Arc::new).map(Matrix))
        }
        match indices {
            Indices::Narrow(starts, columns) => build(py, [starts, columns], values.as_slice()?),
            Indices::Wide(starts, columns) => build(py, [starts, columns], values.as_slice()?),
        }
    }

    /// Gives the matrix its near-null vectors, which lie one after another.
    fn set_near_null(&mut self, vectors: PyReadonlyArray1<f64>) -> PyResult<()> {
        Arc::make_mut(&mut self.0).set_near_null(vectors.as_slice()?).map_err(exception)
    }

    /// The number of rows of the matrix, and of columns.
    #[getter]
    fn dim(&self) -> usize {
        self.0.dim()
    }
}

/// The sparsity pattern of a matrix, laid out once for a series of matrices that share it.
#[pyclass(module = "ballqp._core")]
pub struct Pattern(ballqp::Pattern);

#[pymethods]
impl Pattern {
    #[new]
    fn new(py: Python, dim: usize, rows: PyReadonlyArray1<usize>, columns: PyReadonlyArray1<usize>) -> PyResult<Self> {
        let places = rows.as_slice()?.iter().copied().zip(columns.as_slice()?.iter().copied());
        run_in_pool(py, |_| ballqp::Pattern::new(dim, places).map(Self))
    }

    /// The matrix with this sparsity pattern and these values, in the order of the pattern's rows and columns.
    fn matrix(&mut self, py: Python, values: Vector) -> PyResult<Matrix> {
        run_in_pool(py, |_| self.0.matrix(&values.0).map(Arc::new).map(Matrix))
    }
}

/// Calls a Python function on a fresh NumPy copy of x, and copies its result to `output`, whose length it must have.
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

/// A linear operator as the Python package passes it: a stored matrix or a callback.
#[derive(FromPyObject)]
pub enum AnyOperator {
    /// An operator whose entries are stored.
    Stored(Matrix),
    /// A matrix-free operator.
    Callback(Callback),
    /// The zero matrix of this dimension, beside a least-squares term.
    Zero(usize),
}

/// A matrix-free operator, from the fields of Python's `Callback`.
#[derive(FromPyObject)]
pub struct Callback {
    dim: usize,
    /// The function x ↦ Ax.
    product: Py<PyAny>,
    /// The function that multiplies several vectors, given one after another in one array.
    block: Option<Py<PyAny>>,
    /// The function (x, y) that writes Ax to y, and may be lent the library's own memory.
    into: Option<Py<PyAny>>,
}

impl Operator for Callback {
    fn dim(&self) -> usize {
        self.dim
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        match &self.into {
            Some(into) => Ok(Python::attach(|py| call_on_views(into.bind(py), x, y))?),
            None => call(&self.product, x, y),
        }
    }

    fn apply_block(&mut self, count: usize, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        if let Some(block) = &self.block {
            return call(block, x, y);
        }
        let n = self.dim;
        (0..count).try_for_each(|k| self.apply(&x[k * n..][..n], &mut y[k * n..][..n]))
    }
}

impl AnyOperator {
    /// Whether a product with the operator calls into Python.
    pub fn calls_back(&self) -> bool {
        matches!(self, Self::Callback(..))
    }

    /// The operator in the form that the library takes.
    pub fn build(self) -> Box<dyn Operator + Send> {
        match self {
            Self::Stored(matrix) => Box::new(matrix.0),
            Self::Callback(callback) => Box::new(callback),
            Self::Zero(dim) => Box::new(ballqp::NoQuadratic(dim)),
        }
    }
}

/// The matrix B of the norm ‖v‖² = vᵀBv, as the Python package passes it.
#[derive(FromPyObject)]
pub enum AnyMetric {
    /// The metric B as a stored positive definite matrix.
    Stored(Matrix),
    /// The entries of a diagonal metric B.
    Diagonal(Vector),
    /// The metric B = RᵀR, given by callbacks for its factor R.
    Factor(Factor),
}

impl AnyMetric {
    /// Whether using the metric calls into Python.
    pub fn calls_back(&self) -> bool {
        matches!(self, Self::Factor(_))
    }

    /// The metric in the form that the library takes, or the error for one that it refuses.
    pub fn build(self) -> ballqp::Result<Metric<'static>> {
        match self {
            Self::Stored(matrix) => Metric::matrix(matrix.0),
            Self::Diagonal(entries) => Metric::diagonal(entries.0),
            Self::Factor(factor) => Ok(Metric::factor(factor)),
        }
    }
}

/// The factor R of a metric B = RᵀR: its dimension, and the Python callbacks that apply R, R⁻¹, R⁻ᵀ and Rᵀ.
#[derive(FromPyObject)]
pub struct Factor(usize, Py<PyAny>, Py<PyAny>, Py<PyAny>, Py<PyAny>);

/// Overwrites x with the result of a Python function on x.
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
