//! Converts an mpi4py communicator, as `_ranks.py` describes it, to the library's `Ranks`.

use ballqp::Reduction;
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;

use crate::run::exception;

/// The processes of a distributed solve, read from the Python tuple (rank, size, reduce). `reduce(array, is_sum)`
/// replaces the array in place by its sum, or else its maximum, over all ranks.
pub struct Ranks(pub ballqp::Ranks);

impl<'py> FromPyObject<'_, 'py> for Ranks {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let (rank, size, callback): (usize, usize, Py<PyAny>) = object.extract()?;
        let reduce = move |values: &mut [f64], reduction| {
            Python::attach(|py| {
                let array = PyArray1::from_slice(py, values);
                callback.call1(py, (&array, reduction == Reduction::Sum))?;
                values.copy_from_slice(array.readonly().as_slice()?);
                Ok(())
            })
        };
        ballqp::Ranks::new(rank, size, reduce).map(Self).map_err(exception)
    }
}
