//! The near-null vectors that a caller attaches to a matrix, for multigrid to build its coarse levels from.

use super::matrix::{Matrix, Storage};
use crate::context::LOCAL;
use crate::error::{Error, Result, check_vector};

/// The most near-null vectors that a matrix takes. Each adds a variable to every coarse node.
pub(crate) const MOST_NEAR_NULL: usize = 16;

/// Some vectors B that a matrix nearly annihilates, apart from a shift and the boundary.
#[derive(Clone, Default)]
pub(crate) struct NearNull {
    /// The number of vectors, which is 0 if none was given.
    pub count: usize,
    /// The rows of B, one after another.
    pub entries: Vec<f64>,
}

impl NearNull {
    /// Entry i of each vector.
    #[inline(always)]
    pub fn row(&self, i: usize) -> &[f64] {
        &self.entries[i * self.count..][..self.count]
    }
}

impl Matrix {
    /// Sets the near-null vectors of A: vectors b with Ab ≈ 0, such as the rigid-body motions of an elastic solid. The
    /// multigrid preconditioner builds its coarse levels from them, so they change only the time.
    ///
    /// They lie one after another in `vectors`. With none, multigrid takes the constant vector, or the translations if
    /// it finds two or three unknowns at each node.
    ///
    /// ```
    /// let mut springs = ballqp::Matrix::from_triplets(2, [(0, 0, 1.0), (0, 1, 1.0), (1, 0, 1.0), (1, 1, 1.0)])?;
    /// springs.set_near_null(&[1.0, -1.0])?;
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// Unless there are at most 16 whole vectors, each finite and not zero. The matrix is then unchanged.
    pub fn set_near_null(&mut self, vectors: &[f64]) -> Result<()> {
        let (n, count) = (self.dim, vectors.len() / self.dim);
        if count * n != vectors.len() || count > MOST_NEAR_NULL {
            let reason = format!("has {} entries; up to {MOST_NEAR_NULL} vectors of {n} are needed", vectors.len());
            return Err(Error::invalid("near_null", reason));
        }
        vectors.chunks(n).try_for_each(|vector| check_vector("near_null", vector, n))?;
        let sizes: Vec<f64> = vectors.chunks(n).map(|vector| LOCAL.norm_inf(vector)).collect();
        if let Some(k) = sizes.iter().position(|&size| size == 0.0) {
            return Err(Error::invalid("near_null", format!("vector {} is zero; leave it out", k + 1)));
        }
        let (own, numbering) = match &mut self.storage {
            Storage::Renumbered(own, numbering) => (&mut **own, Some(&*numbering)),
            _ => (self, None),
        };
        // Each vector is scaled to a largest entry of 1, and put into the matrix's own numbering.
        let stated = |i: usize| numbering.map_or(i, |numbering| numbering.stated(i));
        let entries =
            (0..count * n).map(|at| vectors[at % count * n + stated(at / count)] / sizes[at % count]).collect();
        own.near_null = NearNull { count, entries };
        Ok(())
    }

    /// The caller's near-null vectors, in the matrix's own numbering.
    pub(crate) fn near_null(&self) -> &NearNull {
        &self.own().0.near_null
    }

    /// The near-null vectors of D·A·D, where D is the diagonal matrix of `weights`, as [`Self::set_near_null`] takes
    /// them.
    pub(super) fn near_null_scaled_by(&self, weights: &[f64]) -> Vec<f64> {
        let (near_null, numbering) = (self.near_null(), self.own().1);
        let mut vectors = vec![0.0; near_null.entries.len()];
        for (at, entry) in near_null.entries.iter().enumerate() {
            let own = at / near_null.count;
            let i = numbering.map_or(own, |numbering| numbering.stated(own));
            vectors[at % near_null.count * self.dim + i] = entry / weights[i];
        }
        vectors
    }
}
