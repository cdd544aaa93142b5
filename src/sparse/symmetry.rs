//! When a matrix counts as symmetric.

use std::fmt;

use crate::error::Error;

/// Mirror entries may differ by this share of their size: a sum of a few thousand terms taken in two orders.
const PAIR_ROUNDING: f64 = 1e-12;
/// Or by this share of the largest entry, which covers entries that are what is left of a cancellation.
const MATRIX_ROUNDING: f64 = 16.0 * f64::EPSILON;
/// No entry counts as larger than this many times the median row's largest. A penalty would excuse anything.
const OUTSIZED: f64 = 1e6;

/// The pair of mirror entries that differ most.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Asymmetry {
    row: usize,
    column: usize,
    value: f64,
    mirrored: f64,
}

impl Asymmetry {
    fn size(&self) -> f64 {
        self.value.abs().max(self.mirrored.abs())
    }

    /// The same pair, for a matrix that was held as its transpose.
    pub fn transposed(self) -> Self {
        Self { row: self.column, column: self.row, ..self }
    }
}

/// Fails with the worst pair of mirror entries among those that differ by more than rounding.
///
/// `entries` gives at least one of each pair off the diagonal.
pub(crate) fn check_symmetry<Entries: Iterator<Item = (usize, usize, f64)>>(
    dim: usize,
    entries: impl Fn() -> Entries,
    get: impl Fn(usize, usize) -> f64,
) -> Result<(), Asymmetry> {
    let pairs = || entries().map(|(row, column, value)| Asymmetry { row, column, value, mirrored: get(column, row) });
    let excess = |pair: &Asymmetry| (pair.value - pair.mirrored).abs() - PAIR_ROUNDING * pair.size();
    let Some(worst) = pairs().filter(|pair| excess(pair) > 0.0).max_by(|a, b| excess(a).total_cmp(&excess(b))) else {
        return Ok(());
    };
    let mut rows: Vec<f64> = (0..dim).map(|i| get(i, i).abs()).collect();
    for pair in pairs() {
        rows[pair.row] = rows[pair.row].max(pair.size());
        rows[pair.column] = rows[pair.column].max(pair.size());
    }
    rows.retain(|&size| size > 0.0);
    rows.sort_unstable_by(f64::total_cmp);
    let largest = rows[rows.len() - 1].min(OUTSIZED * rows[(rows.len() - 1) / 2]);
    if excess(&worst) > MATRIX_ROUNDING * largest { Err(worst) } else { Ok(()) }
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
