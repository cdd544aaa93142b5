//! One layout for many matrices that have the same sparsity pattern.

use std::fmt;

use super::build::assemble_checked;
use super::csr::Csr;
use super::matrix::Matrix;
use crate::error::{Error, Result};

/// The places of a sparse matrix's entries, laid out once for all the values that they take in turn.
///
/// ```
/// let mut pattern = ballqp::Pattern::new(2, [(0, 0), (0, 1), (1, 0)])?;
/// let mut model = ballqp::TrustRegion::new(pattern.matrix(&[2.0, 1.0, 1.0])?, [1.0, 0.0])?;
/// model.set_hessian(pattern.matrix(&[3.0, -1.0, -1.0])?);
/// # Ok::<(), ballqp::Error>(())
/// ```
#[derive(Clone)]
pub struct Pattern {
    /// The pattern as compressed rows. Its values are workspace, which holds the values of the latest matrix.
    csr: Csr,
    /// For each (row, column) that the caller gave, its position in `csr`.
    places: Vec<usize>,
    /// For each entry (i, j) of `csr`, the position of entry (j, i), if the pattern has it.
    mirrors: Vec<Option<usize>>,
    /// The laid-out matrix in which each entry's value is its position in `csr`. The values are distinct, so the layout
    /// stores every one of them.
    template: Matrix,
}

impl Pattern {
    /// A pattern from the (row, column) of each entry, counted from 0. Both triangles are given, and the values of
    /// repeats add up.
    ///
    /// # Errors
    /// If an index is out of range.
    pub fn new(dim: usize, places: impl IntoIterator<Item = (usize, usize)>) -> Result<Self> {
        let stated: Vec<(usize, usize)> = places.into_iter().collect();
        let mut csr = assemble_checked(dim, stated.iter().map(|&(i, j)| (i, j, 0.0)))?;
        csr.values.iter_mut().enumerate().for_each(|(place, value)| *value = place as f64);
        let places = stated.iter().filter_map(|&(i, j)| csr.position(i, j)).collect();
        let mirrors = csr.entries().map(|(i, j, _)| csr.position(j, i)).collect();
        Ok(Self { template: Matrix::from_symmetric_csr(csr.clone()), csr, places, mirrors })
    }

    /// The matrix with these values, in the order of the places given to [`Self::new`]. It equals the matrix that
    /// [`Matrix::from_triplets`] makes of the same entries.
    ///
    /// # Errors
    /// If the number of values is wrong, a value is not finite, or the matrix is not symmetric.
    pub fn matrix(&mut self, values: &[f64]) -> Result<Matrix> {
        if values.len() != self.places.len() {
            let reason = format!("has {} values for {} places", values.len(), self.places.len());
            return Err(Error::invalid("matrix", reason));
        }
        let sums = &mut self.csr.values;
        sums.fill(0.0);
        self.places.iter().zip(values).for_each(|(&place, value)| sums[place] += value);
        // The full check is needed only if some entry is not finite, or differs from its mirror image.
        let is_plain =
            |(&sum, mirror): (&f64, &Option<usize>)| sum.is_finite() && sum == mirror.map_or(0.0, |at| sums[at]);
        if !sums.iter().zip(&self.mirrors).all(is_plain) {
            self.csr.check()?;
        }
        Ok(self.template.filled_from(&self.csr))
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pattern").field("dim", &self.csr.dim()).field("places", &self.places.len()).finish()
    }
}
