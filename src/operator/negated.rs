//! The operator −A, whose lowest eigenvalues are the largest of A.

use super::{Entries, Operator};
use crate::error::{Failure, Result};
use crate::sparse::Matrix;

/// The negative of a caller's operator. It is stored if that is, so every method can run on it.
pub(crate) enum Negated<'a> {
    Stored(Box<Matrix>),
    Called(&'a mut dyn Operator),
}

impl<'a> Negated<'a> {
    /// Copies the entries of a stored `operator`, and wraps any other.
    pub fn new(operator: &'a mut dyn Operator) -> Result<Self> {
        let negated = |matrix: &Matrix| matrix.mapped(|_, _, value| -value).map(Box::new).map(Self::Stored);
        match operator.entries() {
            Entries::Ours(matrix) => negated(matrix),
            Entries::Foreign(foreign) => negated(&foreign.to_matrix()?),
            Entries::Hidden | Entries::Zero => Ok(Self::Called(operator)),
        }
    }
}

impl Operator for Negated<'_> {
    fn dim(&self) -> usize {
        match self {
            Self::Stored(matrix) => matrix.dim(),
            Self::Called(operator) => operator.dim(),
        }
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        match self {
            Self::Stored(matrix) => matrix.apply(x, y),
            Self::Called(operator) => operator.apply(x, y).map(|()| negate(y)),
        }
    }

    fn apply_block(&mut self, count: usize, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        match self {
            Self::Stored(matrix) => matrix.apply_block(count, x, y),
            Self::Called(operator) => operator.apply_block(count, x, y).map(|()| negate(y)),
        }
    }

    fn entries(&self) -> Entries<'_> {
        match self {
            Self::Stored(matrix) => Entries::Ours(matrix),
            Self::Called(_) => Entries::Hidden,
        }
    }
}

/// y ← −y.
fn negate(y: &mut [f64]) {
    y.iter_mut().for_each(|entry| *entry = -*entry);
}
