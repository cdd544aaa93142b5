//! Reads the m × n matrix of some linear constraints, and their sides, from any format.

use std::path::Path;

use super::array::{self, Array, Content};
use super::market::Head;
use super::matrix_file::{check_rows, symmetric_entries};
use super::number::Infinity;
use super::text::refuse;
use super::{grid, vector_file};
use crate::LinearConstraint;
use crate::context::check_available;
use crate::error::{Error, Result};

/// Reads the matrix C of constraints lower ≤ Cx ≤ upper on `dim` variables, in any format of
/// [`read_matrix`](super::read_matrix). C may have any number of rows, and a vector stands for one. The sides are
/// infinite until they are set.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("C.csv");
/// std::fs::write(&path, "1,1,0\n0,1,-1\n").unwrap();
/// assert_eq!(ballqp::io::read_linear_constraint(&path, 3)?.equals([1.0, 0.0]).rows(), 2);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the file is missing, broken or ambiguous, has another number of columns, or holds a number that is not finite.
pub fn read_linear_constraint(path: impl AsRef<Path>, dim: usize) -> Result<LinearConstraint> {
    let path = path.as_ref();
    match array::open(path)? {
        Content::Array(array) => from_array(array, dim),
        Content::Plain(text) => {
            LinearConstraint::from_dense(dim, grid::read_rows(path, &text.whole(grid::LONGEST_FILE)?, dim)?)
        }
    }
}

/// Reads the entries of an opened file as a matrix of `dim` columns.
fn from_array(array: Array, dim: usize) -> Result<LinearConstraint> {
    let Head { rows, columns, entries, is_array, is_symmetric, .. } = array.head;
    if columns == 1 && rows == dim && dim > 1 {
        return LinearConstraint::from_dense(dim, vector_file::from_array(array, dim, Infinity::Refused)?);
    }
    if columns != dim {
        let advice = if rows == dim { "; it may be the transpose" } else { "" };
        return Err(array.refuse(format!("the matrix is {rows} × {columns}, but there are {dim} variables{advice}")));
    }
    check_rows(&array)?;
    let bytes = if is_array { 40.0 * rows as f64 * columns as f64 } else { 64.0 * entries as f64 + 32.0 * rows as f64 };
    check_available("a matrix of this size", bytes)
        .map_err(|error| array.refuse(format!("{error}; if the size is right, allow more")))?;
    if is_symmetric {
        return LinearConstraint::from_triplets(rows, columns, symmetric_entries(array)?);
    }
    let entries = (array.body)(Infinity::Refused)?;
    let dense = entries.values.iter().enumerate().map(|(at, &value)| (at % rows, at / rows, value));
    let sparse = entries.triplets.iter().map(|(i, j, value)| (i as usize, j as usize, value));
    LinearConstraint::from_triplets(rows, columns, dense.chain(sparse))
}

/// Reads the lower or the upper sides of `rows` linear constraints, in any format of
/// [`read_vector`](super::read_vector). An entry may be infinite.
///
/// # Errors
/// If the file is missing, broken or ambiguous, has another length, or holds NaN.
pub fn read_sides(path: impl AsRef<Path>, rows: usize) -> Result<Vec<f64>> {
    vector_file::read(path.as_ref(), rows, Infinity::Allowed).map_err(|error| match error {
        Error::Read { path, line, reason } => {
            refuse(&path, line, reason.replace("variables", "rows").replace("variable", "row"))
        }
        other => other,
    })
}
