//! Linear constraints lower ≤ Cx ≤ upper, as the Python package hands them over.

use ballqp::LinearConstraint;
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::run::exception;

/// One table of linear constraints. Python gives it as (shape, rows, columns, values, lower, upper), where the three
/// arrays in the middle list the entries of C.
pub struct Rows(pub LinearConstraint);

impl<'py> FromPyObject<'_, 'py> for Rows {
    type Error = PyErr;

    fn extract(table: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        type Indices<'py> = PyReadonlyArray1<'py, usize>;
        type Numbers<'py> = PyReadonlyArray1<'py, f64>;
        let ((height, width), rows, columns, values, lower, upper) =
            table.extract::<((usize, usize), Indices, Indices, Numbers, Numbers, Numbers)>()?;
        let places = rows.as_slice()?.iter().zip(columns.as_slice()?);
        let entries = places.zip(values.as_slice()?).map(|((&i, &j), &value)| (i, j, value));
        let constraint = LinearConstraint::from_triplets(height, width, entries).map_err(exception)?;
        Ok(Self(constraint.lower(lower.as_slice()?).upper(upper.as_slice()?)))
    }
}
