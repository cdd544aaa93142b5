//! The full eigendecomposition of a dense symmetric matrix.

use faer::{MatRef, Side};

use super::tridiagonal::Tridiagonal;
use super::vector;
use crate::context::space::LOCAL;
use crate::error::{Error, Result};

/// Eigenvalues in rising order, and their unit vectors.
pub(crate) struct Eigenbasis {
    pub values: Vec<f64>,
    pub vectors: Vec<Vec<f64>>,
    zeros: Vec<f64>,
}

impl Eigenbasis {
    pub fn new(matrix: MatRef<f64>) -> Result<Self> {
        let scale = vector::power_of_two(matrix.norm_max());
        let eigen =
            (matrix * faer::Scale(1.0 / scale)).self_adjoint_eigen(Side::Lower).map_err(|_| Error::NoConvergence)?;
        Ok(Self {
            values: eigen.S().column_vector().iter().map(|value| scale * value).collect(),
            vectors: eigen.U().col_iter().map(|column| column.iter().copied().collect()).collect(),
            zeros: vec![0.0; matrix.nrows()],
        })
    }

    pub fn norm(&self) -> f64 {
        LOCAL.largest(&self.values)
    }

    pub fn coordinates(&self, x: &[f64]) -> Vec<f64> {
        LOCAL.dots(&self.vectors, x)
    }

    pub fn expand(&self, coordinates: &[f64]) -> Vec<f64> {
        LOCAL.combine(self.vectors[0].len(), coordinates, &self.vectors)
    }

    /// The eigenvalues from number `from` on, as a diagonal matrix.
    pub fn diagonal(&self, from: usize) -> Tridiagonal<'_> {
        Tridiagonal { diagonal: &self.values[from..], coupling: &self.zeros[from..self.values.len()] }
    }
}
