//! When a matrix counts as symmetric.

use std::fmt;

use crate::error::Error;

/// Mirror entries may differ by this share of their size: a sum of a few thousand terms taken in two orders.
const PAIR_ROUNDING: f64 = 1e-12;
/// Or by this share of the largest entry, which covers entries that are what is left of a cancellation.
const MATRIX_ROUNDING: f64 = 16.0 * f64::EPSILON;

/// The pair of mirror entries that differ most.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Asymmetry {
    row: usize,
    column: usize,
    value: f64,
    mirrored: f64,
}

impl Asymmetry {
    /// The same pair, for a matrix that was held as its transpose.
    pub fn transposed(self) -> Self {
        Self { row: self.column, column: self.row, ..self }
    }
}

/// Compares mirror entries of one matrix.
pub(crate) struct Comparison {
    floor: f64,
}

impl Comparison {
    pub fn new(largest_entry: f64) -> Self {
        Self { floor: MATRIX_ROUNDING * largest_entry }
    }

    /// Fails with the worst pair among those that differ by more than rounding.
    pub fn worst(
        &self,
        entries: impl Iterator<Item = (usize, usize, f64)>,
        get: impl Fn(usize, usize) -> f64,
    ) -> Result<(), Asymmetry> {
        let difference = |pair: &Asymmetry| (pair.value - pair.mirrored).abs();
        entries
            .map(|(row, column, value)| Asymmetry { row, column, value, mirrored: get(column, row) })
            .filter(|pair| difference(pair) > self.floor + PAIR_ROUNDING * pair.value.abs().max(pair.mirrored.abs()))
            .max_by(|a, b| difference(a).total_cmp(&difference(b)))
            .map_or(Ok(()), Err)
    }
}

impl fmt::Display for Asymmetry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { value, mirrored, .. } = self;
        let i = self.row + 1;
        let j = self.column + 1;
        write!(f, "not symmetric: entry ({i}, {j}) is {value:?}, but entry ({j}, {i}) is {mirrored:?}")
    }
}

impl From<Asymmetry> for Error {
    fn from(pair: Asymmetry) -> Self {
        Self::invalid("matrix", format!("{pair}, counting from 1; give both triangles, or (A + Aᵀ)/2"))
    }
}
