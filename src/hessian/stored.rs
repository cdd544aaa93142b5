//! The entries of a Hessian, for the methods that need more than products.
//!
//! A stored matrix is usually multiplied as it is. Under a metric that is applied in each product, or in the layout of
//! another crate, it is used only through products, and is copied when a factorisation or a preconditioner needs its
//! entries.

use super::Hessian;
use crate::error::Result;
use crate::operator::{Entries, Map};
use crate::sparse::Matrix;

impl<'a> Hessian<'a> {
    /// The stored matrix that products run on, without the Hessian's scale. `None` if they go through a callback or an
    /// adapter.
    pub fn multiplied_matrix(&self) -> Option<&'a Matrix> {
        self.operator.inner.as_stored()
    }

    /// A stored matrix M and the scale s for which this Hessian is s·M. `None` if no such matrix exists yet.
    pub fn stored(&self) -> Option<(&Matrix, f64)> {
        self.multiplied_matrix().or(self.copy.get()).map(|matrix| (matrix, self.scale()))
    }

    /// A stored matrix whose sparsity pattern predicts costs: this Hessian's if it is stored, or else the caller's
    /// [`Matrix`] before the metric. `None` if there is neither.
    pub fn pattern(&self) -> Option<&Matrix> {
        let stated = if let Entries::Ours(matrix) = self.stated.entries { Some(matrix) } else { None };
        self.stored().map(|(matrix, _)| matrix).or(stated)
    }

    /// Whether the caller gave A as a stored matrix, in any format, and not as a callback.
    pub fn has_entries(&self) -> bool {
        !matches!(self.stated.entries, Entries::Hidden)
    }

    /// Whether A is known to be zero.
    pub fn is_zero(&self) -> bool {
        self.multiplied_matrix().is_some_and(|matrix| matrix.largest_entry() == 0.0)
    }

    /// Whether a metric mixes the variables, so that the entries of this Hessian are not those of the caller's A.
    pub fn is_coupled(&self) -> bool {
        self.maps.couples
    }

    /// A copy of the caller's A, with no metric applied. `None` if A has no stored entries, or if products already run
    /// on a stored matrix.
    pub fn copy_unmapped(&self) -> Result<Option<Matrix>> {
        match self.stated.entries {
            _ if self.multiplied_matrix().is_some() => Ok(None),
            Entries::Ours(matrix) => Ok(Some(matrix.clone())),
            Entries::Foreign(matrix) => matrix.to_matrix().map(Some),
            Entries::Hidden | Entries::Zero => Ok(None),
        }
    }

    /// Copies the Hessian's entries so that [`Self::stored`] returns them. Does nothing if it already does, if the
    /// caller's A has no stored entries, or if the metric is not diagonal.
    pub fn copy_entries(&self) -> Result<()> {
        if self.is_coupled() || self.stored().is_some() {
            return Ok(());
        }
        let Some(mut matrix) = self.copy_unmapped()? else { return Ok(()) };
        if !self.maps.is_euclidean() {
            // A ← R⁻¹AR⁻¹ for the metric's diagonal factor R.
            matrix = matrix.scaled_by(&self.maps.image(Map::RInverse, vec![1.0; self.dim()])?)?;
        }
        self.estimates.observe_norm(self.scale() * matrix.largest_entry());
        self.copy.get_or_init(|| matrix);
        self.rows.set(None);
        Ok(())
    }
}
