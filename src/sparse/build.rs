//! The ways to make a [`Matrix`]: each checks what it is given, and chooses the storage.

use std::panic::RefUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use super::borrowed::{BorrowedRows, CompressedRows};
use super::choice::Triangles;
use super::csr::Csr;
use super::discs::Discs;
use super::full::{Full, Owner};
use super::layout::lay_out;
use super::matrix::{Matrix, Storage, check_dim, check_entries};
use super::near_null::NearNull;
use super::numbering::Numbering;
use super::survey::Survey;
use super::symmetry::{equals_transpose, settle_dense_symmetry};
use super::tiled::Tiled;
use super::tiling::to_tiles;
use super::triplets::{Triplet, Triplets};
use crate::context::{Fingerprint, LOCAL};
use crate::error::{Error, Result};

impl Matrix {
    /// A sparse matrix from (row, column, value), counted from 0. Both triangles are given, and repeats add up.
    ///
    /// # Errors
    /// If an index is out of range, a value is not finite, or the matrix is not symmetric.
    pub fn from_triplets(dim: usize, entries: impl IntoIterator<Item = (usize, usize, f64)>) -> Result<Self> {
        Self::from_csr(assemble_checked(dim, entries)?)
    }

    /// A sparse matrix from compressed rows, counted from 0: row i has the entries `starts[i]..starts[i + 1]` of
    /// `columns` and `values`. Both triangles are given, and repeats add up.
    ///
    /// This is the quickest way in for a large sparse matrix, if the columns of each row rise.
    ///
    /// ```
    /// let matrix = ballqp::Matrix::from_compressed_rows(&[0, 2, 3, 3], &[0, 1, 0], &[2.0, -1.0, -1.0])?;
    /// assert_eq!((matrix.dim(), matrix.nonzeros()), (3, 3));
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::from_triplets`], or if `starts` does not rise from 0 to the common length of the other two arrays.
    pub fn from_compressed_rows<I: Copy + TryInto<usize> + Sync>(
        starts: &[I],
        columns: &[I],
        values: &[f64],
    ) -> Result<Self> {
        let rows = BorrowedRows::new(starts, columns, values).ok_or_else(|| {
            let count = values.len();
            Error::invalid(
                "matrix",
                format!("its row pointers must rise from 0 to the number of columns and of values, {count}"),
            )
        })?;
        Self::from_rows(&rows)
    }

    /// A dense matrix from its `dim`² entries, row after row.
    ///
    /// # Errors
    /// If the number of entries is wrong, an entry is not finite, or the matrix is not symmetric.
    pub fn from_dense(dim: usize, entries: Vec<f64>) -> Result<Self> {
        check_dense_length(dim, entries.len())?;
        let owner = Arc::new(entries);
        let plain = Self::dense_if_plain(dim, owner.clone());
        plain.map_or_else(|| Self::from_rough_dense(dim, Arc::unwrap_or_clone(owner)), Ok)
    }

    /// A dense matrix that multiplies `entries` where they lie, such as an `Arc<[f64]>` or a memory map. They are the
    /// `dim`² entries row after row, and must not change. They are copied only if they are not exactly symmetric.
    ///
    /// ```
    /// let entries: std::sync::Arc<[f64]> = [2.0, -1.0, -1.0, 3.0].into();
    /// assert_eq!(ballqp::Matrix::from_shared_dense(2, entries.clone())?.dim(), 2);
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::from_dense`].
    pub fn from_shared_dense(
        dim: usize,
        entries: impl AsRef<[f64]> + Send + Sync + RefUnwindSafe + 'static,
    ) -> Result<Self> {
        check_dense_length(dim, entries.as_ref().len())?;
        let owner = Arc::new(entries);
        let plain = Self::dense_if_plain(dim, owner.clone());
        plain.map_or_else(|| Self::from_rough_dense(dim, (*owner).as_ref().to_vec()), Ok)
    }

    /// The dense matrix with these entries, if they are finite and exactly symmetric.
    fn dense_if_plain(dim: usize, owner: Arc<Owner>) -> Option<Self> {
        let full = Full::new(dim, owner);
        let (discs, fingerprint, is_finite) = full.survey();
        (is_finite && equals_transpose(dim, full.entries()))
            .then(|| Self::new(dim, Storage::Dense(full), discs, fingerprint))
    }

    /// A dense matrix from entries that are made exactly symmetric. Fails unless they are finite, and nearly so
    /// already.
    fn from_rough_dense(dim: usize, mut entries: Vec<f64>) -> Result<Self> {
        if !LOCAL.all_finite(&entries) {
            check_entries(entries.iter().enumerate().map(|(at, &value)| (at / dim, at % dim, value)))?;
        }
        settle_dense_symmetry(dim, &mut entries)?;
        Ok(Self::from_symmetric_dense(dim, entries))
    }

    /// A matrix from a caller's compressed rows, of which nothing has been checked.
    pub(crate) fn from_rows(rows: &impl CompressedRows) -> Result<Self> {
        check_dim(rows.dim())?;
        if let Some(matrix) = Self::tiled_if_symmetric(rows) {
            return Ok(matrix);
        }
        let mut csr = rows.to_csr().map_or_else(|| assemble_checked(rows.dim(), rows.triplets()), Ok)?;
        csr.check()?;
        Ok(Self::from_symmetric_csr(csr))
    }

    /// A matrix from assembled rows. Fails unless they are finite, and symmetric up to rounding.
    pub(crate) fn from_csr(mut csr: Csr) -> Result<Self> {
        if let Some(matrix) = Self::tiled_if_symmetric(&csr) {
            return Ok(matrix);
        }
        csr.check()?;
        Ok(Self::from_symmetric_csr(csr))
    }

    /// The matrix in tiles, if they suit it and it is finite, and symmetric by its hashes. Nothing else need then be
    /// checked.
    pub(crate) fn tiled_if_symmetric(rows: &impl CompressedRows) -> Option<Self> {
        let start = Instant::now();
        let tiling = try_tiles(rows, Triangles::Both).filter(|(_, survey)| survey.is_symmetric())?;
        Some(Self::from_tiled(tiling).laid_out_since(start))
    }

    /// A matrix from assembled rows that are known to be finite and symmetric.
    pub(crate) fn from_symmetric_csr(csr: Csr) -> Self {
        let start = Instant::now();
        let dim = csr.dim();
        let matrix = if let Some(tiling) = try_tiles(&csr, Triangles::Both) {
            Self::from_tiled(tiling)
        } else if is_mostly_full(dim, csr.values.len()) {
            let mut entries = vec![0.0; dim * dim];
            csr.entries().for_each(|(i, j, value)| entries[i * dim + j] = value);
            Self { discs: Discs::of_sparse(&csr), ..Self::from_symmetric_dense(dim, entries) }
        } else {
            let fingerprint = csr.fingerprint();
            let (sparse, numbering, discs) = lay_out(csr);
            Self::new(dim, Storage::Sparse(sparse), discs, fingerprint).renumbered(numbering)
        };
        matrix.laid_out_since(start)
    }

    /// A symmetric matrix from the assembled rows of its lower triangle and diagonal, which are known to be finite.
    pub(crate) fn from_lower_csr(lower: Csr) -> Self {
        let start = Instant::now();
        let Some((tiled, survey)) = try_tiles(&lower, Triangles::Lower) else {
            return Self::from_symmetric_csr(lower.mirrored());
        };
        drop(lower);
        let discs = Discs::of_tiled(&tiled, survey.discs.largest_entry);
        Self::from_tiled((tiled, Survey { discs, ..survey })).laid_out_since(start)
    }

    /// A dense matrix from entries, row after row, that are known to be finite and symmetric.
    pub(crate) fn from_symmetric_dense(dim: usize, entries: Vec<f64>) -> Self {
        let full = Full::new(dim, Arc::new(entries));
        let (discs, fingerprint, _) = full.survey();
        Self::new(dim, Storage::Dense(full), discs, fingerprint)
    }

    /// A matrix with this sparse template's layout and the values of `csr`. Each value of the template is the position
    /// in `csr.values` of the value that replaces it.
    pub(super) fn filled_from(&self, csr: &Csr) -> Self {
        let (own, numbering) = self.own();
        // Tiles are laid out afresh in less time than their values could be gathered.
        let Storage::Sparse(sparse) = &own.storage else {
            return try_tiles(csr, Triangles::Both)
                .map_or_else(|| Self::from_symmetric_csr(csr.clone()), Self::from_tiled);
        };
        let storage = Storage::Sparse(sparse.map_values(|place| csr.values[place as usize]));
        Self::new(self.dim, storage, Discs::of_sparse(csr), csr.fingerprint()).renumbered(numbering.cloned())
    }

    fn new(dim: usize, storage: Storage, discs: Discs, fingerprint: Fingerprint) -> Self {
        Self { dim, storage, discs, fingerprint, layout_seconds: 0.0, near_null: NearNull::default(), origin: None }
    }

    fn from_tiled((tiled, survey): (Tiled, Survey)) -> Self {
        let fingerprint = survey.fingerprint(tiled.diagonal());
        Self::new(tiled.grid.blocks.dim, Storage::Tiled(tiled), survey.discs, fingerprint)
    }

    /// Records that the layout began at `start`, and is done.
    fn laid_out_since(self, start: Instant) -> Self {
        Self { layout_seconds: start.elapsed().as_secs_f64(), ..self }
    }

    /// Wraps a matrix that is stored in `numbering`, if there is one, so that it acts in the stated numbering.
    fn renumbered(self, numbering: Option<Numbering>) -> Self {
        let Some(numbering) = numbering else { return self };
        let Self { dim, discs, fingerprint, .. } = self;
        let own = Box::new(Self { origin: Some(numbering.clone()), ..self });
        Self::new(dim, Storage::Renumbered(own, numbering), discs, fingerprint)
    }
}

/// The tiles of these rows, unless the matrix is to be stored in full or in slices.
fn try_tiles(rows: &impl CompressedRows, stored: Triangles) -> Option<(Tiled, Survey)> {
    if is_mostly_full(rows.dim(), stored.multiplicity() * rows.len()) { None } else { to_tiles(rows, stored) }
}

/// Whether a matrix is at least two thirds full. It is then stored in full, which takes less memory than slices do.
fn is_mostly_full(dim: usize, entries: usize) -> bool {
    3.0 * entries as f64 >= 2.0 * (dim as f64).powi(2)
}

/// Fails unless `dim` is a valid dimension, and `len` is its square.
fn check_dense_length(dim: usize, len: usize) -> Result<()> {
    check_dim(dim)?;
    if dim.checked_mul(dim) == Some(len) {
        return Ok(());
    }
    Err(Error::invalid("matrix", format!("has {len} entries, which is not {dim} × {dim}")))
}

/// Assembles (row, column, value) entries into compressed rows, adding up repeats. Fails if the dimension or an index
/// is out of range, or if the system has no memory for the rows.
pub(super) fn assemble_checked(dim: usize, entries: impl IntoIterator<Item = (usize, usize, f64)>) -> Result<Csr> {
    check_dim(dim)?;
    let narrow = |(i, j, value): (usize, usize, f64)| -> Result<Triplet> {
        if i.max(j) < dim {
            return Ok((i as u32, j as u32, value));
        }
        Err(Error::invalid("matrix", format!("index ({i}, {j}), counting from 0, is outside {dim} × {dim}")))
    };
    let triplets: Triplets = entries.into_iter().map(narrow).collect::<Result<_>>()?;
    crate::context::memory::check_available("matrix", 24.0 * dim as f64)?;
    Ok(triplets.assemble(dim))
}
