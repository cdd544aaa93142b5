//! The matrix and the target of a least-squares term, as they come from Python.

use ballqp::{Failure, RectangularOperator};
use numpy::{Element, IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::operator::{Indices, Vector, call};
use crate::run::run_in_pool;

/// A matrix of any shape in the library's storage.
#[pyclass(from_py_object, module = "ballqp._core")]
#[derive(Clone)]
pub struct RectangularMatrix(pub ballqp::RectangularMatrix);

/// The rows, the columns and the values of a matrix's stored entries.
type Entries<'py> = (Bound<'py, PyArray1<usize>>, Bound<'py, PyArray1<usize>>, Bound<'py, PyArray1<f64>>);

#[pymethods]
impl RectangularMatrix {
    /// The matrix of this `shape` with these entries, row after row.
    #[staticmethod]
    fn dense(shape: [usize; 2], entries: Vector) -> PyResult<Self> {
        ballqp::RectangularMatrix::from_dense(shape[0], shape[1], entries.0).map(Self).map_err(crate::run::exception)
    }

    /// The matrix of so many `columns` whose row i has the entries `starts[i]..starts[i + 1]` of the indices and
    /// `values`.
    #[staticmethod]
    fn compressed(py: Python, columns: usize, indices: Indices, values: PyReadonlyArray1<f64>) -> PyResult<Self> {
        fn build<I: Element + Copy + TryInto<usize>>(
            py: Python,
            columns: usize,
            [starts, indices]: [PyReadonlyArray1<I>; 2],
            values: &[f64],
        ) -> PyResult<RectangularMatrix> {
            let (starts, indices) = (starts.as_slice()?, indices.as_slice()?);
            let build = |_| ballqp::RectangularMatrix::from_compressed_rows(columns, starts, indices, values);
            run_in_pool(py, build).map(RectangularMatrix)
        }
        match indices {
            Indices::Narrow(starts, indices) => build(py, columns, [starts, indices], values.as_slice()?),
            Indices::Wide(starts, indices) => build(py, columns, [starts, indices], values.as_slice()?),
        }
    }

    /// The numbers of rows and of columns.
    #[getter]
    fn shape(&self) -> (usize, usize) {
        (self.0.rows(), self.0.columns())
    }

    /// The stored entries, row after row.
    fn entries<'py>(&self, py: Python<'py>) -> Entries<'py> {
        let mut all = (Vec::new(), Vec::new(), Vec::new());
        self.0.for_each_entry(|i, j, value| all.extend([(i, j, value)]));
        (all.0.into_pyarray(py), all.1.into_pyarray(py), all.2.into_pyarray(py))
    }
}

/// A matrix-free B, from the fields of Python's `CallbackPair`.
#[derive(FromPyObject)]
pub struct CallbackPair {
    shape: [usize; 2],
    /// The function x ↦ Bx.
    product: Py<PyAny>,
    /// The function u ↦ Bᵀu.
    transposed: Py<PyAny>,
}

impl RectangularOperator for CallbackPair {
    fn rows(&self) -> usize {
        self.shape[0]
    }

    fn columns(&self) -> usize {
        self.shape[1]
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        call(&self.product, x, y)
    }

    fn apply_transpose(&mut self, u: &[f64], v: &mut [f64]) -> Result<(), Failure> {
        call(&self.transposed, u, v)
    }
}

/// A matrix of any shape as the Python package passes it: stored, or as two callbacks.
#[derive(FromPyObject)]
pub enum AnyRectangular {
    Stored(RectangularMatrix),
    Callbacks(CallbackPair),
}

impl AnyRectangular {
    /// Whether a product with the matrix calls into Python.
    pub fn calls_back(&self) -> bool {
        matches!(self, Self::Callbacks(..))
    }

    /// The matrix in the form that the library takes.
    pub fn build(self) -> Box<dyn RectangularOperator + Send> {
        match self {
            Self::Stored(matrix) => Box::new(matrix.0),
            Self::Callbacks(pair) => Box::new(pair),
        }
    }
}
