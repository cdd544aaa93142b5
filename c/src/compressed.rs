//! Compressed sparse rows as they come from C: checked, and read as a symmetric matrix, a least-squares matrix or
//! linear constraints.

use std::num::TryFromIntError;

use ballqp::{Error, LinearConstraint, Matrix, RectangularMatrix, Result};

use crate::boundary::array;

/// The most rows of a matrix that the C interface accepts.
const MAX_ROWS: usize = 2_000_000_000;

/// Refuses a number of `rows` above [`MAX_ROWS`]. The error names it as `item`.
pub(crate) fn check_rows(item: &str, rows: usize) -> Result<()> {
    if rows <= MAX_ROWS { Ok(()) } else { Err(Error::invalid(item, format!("is {rows}; the limit is {MAX_ROWS}"))) }
}

/// An index that counts from 1, as Fortran's and Julia's do.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct FromOne(i64);

impl TryFrom<FromOne> for usize {
    type Error = TryFromIntError;

    fn try_from(FromOne(index): FromOne) -> Result<Self, Self::Error> {
        index.saturating_sub(1).try_into()
    }
}

/// The caller's three arrays, whose indices lie within the matrix. They count from `starts[0]`, which is 0 or 1.
pub(crate) struct Compressed<'c> {
    width: usize,
    starts: &'c [i64],
    columns: &'c [i64],
    values: &'c [f64],
}

impl Compressed<'_> {
    /// Checks the arrays of a matrix of this `shape`, [rows, columns]. An error calls the number of rows `item`.
    pub unsafe fn new(
        item: &str,
        [height, width]: [usize; 2],
        starts: *const i64,
        columns: *const i64,
        values: *const f64,
    ) -> Result<Self> {
        check_rows(item, height)?;
        let starts = unsafe { array("starts", starts, height + 1) }?;
        let base = starts[0];
        if !(0..=1).contains(&base) || !starts.is_sorted() {
            return Err(Error::invalid("starts", "must begin with 0 or 1, and never fall"));
        }
        let count = (starts[height] - base) as usize;
        let columns = unsafe { array("columns", columns, count) }?;
        let values = unsafe { array("values", values, count) }?;
        if let Some(column) = columns.iter().find(|column| !(base..base + width as i64).contains(column)) {
            let reason = format!("has {column}, but the {width} columns count from {base}, as starts does");
            return Err(Error::invalid("columns", reason));
        }
        Ok(Self { width, starts, columns, values })
    }

    /// Copies the rows as a symmetric matrix.
    pub fn matrix(&self) -> Result<Matrix> {
        if self.starts[0] == 0 {
            return Matrix::from_compressed_rows(self.starts, self.columns, self.values);
        }
        // SAFETY: a `FromOne` has the layout of an `i64`.
        let from_one = |indices: &[i64]| unsafe { std::slice::from_raw_parts(indices.as_ptr().cast(), indices.len()) };
        Matrix::from_compressed_rows::<FromOne>(from_one(self.starts), from_one(self.columns), self.values)
    }

    /// The entries as (row, column, value), counted from 0.
    fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let from_zero = |index: i64| (index - self.starts[0]) as usize;
        self.starts.windows(2).enumerate().flat_map(move |(i, ends)| {
            (from_zero(ends[0])..from_zero(ends[1])).map(move |at| (i, from_zero(self.columns[at]), self.values[at]))
        })
    }

    /// Copies the rows as the matrix B of a least-squares term.
    pub fn rectangular(&self) -> Result<RectangularMatrix> {
        RectangularMatrix::from_triplets(self.starts.len() - 1, self.width, self.entries())
    }

    /// Copies the rows as the matrix C of linear constraints that have no sides yet.
    pub fn linear_constraint(&self) -> Result<LinearConstraint> {
        LinearConstraint::from_triplets(self.starts.len() - 1, self.width, self.entries())
    }
}
