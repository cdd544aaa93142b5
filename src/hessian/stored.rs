//! The entries of a Hessian, for the methods that need more than products.
//!
//! A stored matrix is usually multiplied as it is. Under a metric that is applied in each product, or in the layout of
//! another crate, it is used only through products, and is copied when a factorisation or a preconditioner needs its
//! entries.

use super::Hessian;
use crate::error::Result;
use crate::operator::{Entries, Map, StoredMetric};
use crate::sparse::{Matrix, StoredPencil};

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

    /// The metric, if it is a stored matrix that is not diagonal.
    pub fn stored_metric(&self) -> Option<&StoredMetric> {
        self.metric.as_deref()
    }

    /// Whether a factor is one of A + σM for a stored metric or a mass matrix M, and not of this Hessian plus σI.
    pub fn is_pencil(&self) -> bool {
        (self.metric.is_some() && self.squares.is_none()) || self.mass.is_some()
    }

    /// The matrices that a sparse factor is made from. Under a metric that is not diagonal they are A and the metric,
    /// in the caller's variables. `None` unless both are stored.
    pub fn stored_pencil(&self) -> Option<StoredPencil<'_>> {
        let stated =
            if let Entries::Ours(matrix) = self.stated.entries { Some(matrix) } else { self.stated_copy.get() };
        let stated = stated.map(|matrix| (matrix, self.scale()));
        if self.is_coupled() {
            return Some(StoredPencil { matrix: stated?, mass: Some((&self.metric.as_ref()?.matrix, 1.0)) });
        }
        let matrix = self.stored().or(stated.filter(|_| self.maps.is_euclidean()))?;
        match self.mass {
            Some(mass) => Some(StoredPencil { matrix, mass: Some(mass.operator.stored_pencil()?.matrix) }),
            None => Some(StoredPencil { matrix, mass: None }),
        }
    }

    /// Gives [`Self::stored_pencil`] the entries of a callback, from its products with the n coordinate vectors. It
    /// does the same for the mass matrix.
    pub fn probe_entries(&self) -> Result<()> {
        self.mass.map_or(Ok(()), |mass| mass.operator.probe_entries())?;
        if self.has_entries() || self.stated_copy.get().is_some() {
            return Ok(());
        }
        let (n, mut entries) = (self.dim(), Vec::new());
        let mut axis = vec![0.0; n];
        for j in 0..n {
            self.context.monitor.check_not_halted()?;
            axis[j] = 1.0;
            // The mean of the matrix and its transpose is exactly symmetric.
            for (i, entry) in self.unmapped_product(&axis)?.into_iter().enumerate().filter(|(_, entry)| *entry != 0.0) {
                entries.extend([(i, j), (j, i)].map(|(i, j)| (i, j, 0.5 * entry / self.scale())));
            }
            axis[j] = 0.0;
        }
        let matrix = Matrix::from_triplets(n, entries)?;
        self.stated_copy.get_or_init(|| matrix);
        Ok(())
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

    /// Copies the Hessian's entries so that [`Self::stored`] returns them, or under a metric that is not diagonal
    /// [`Self::stored_pencil`]. Does nothing if it already does, or if the caller's A has no stored entries.
    pub fn copy_entries(&self) -> Result<()> {
        if let Entries::Foreign(foreign) = self.stated.entries
            && self.metric.is_some()
            && self.stated_copy.get().is_none()
        {
            let matrix = foreign.to_matrix()?;
            self.stated_copy.get_or_init(|| matrix);
        }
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
