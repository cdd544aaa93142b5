//! A stored symmetric matrix, checked once and laid out for fast products.

use std::array::from_fn;
use std::fmt;
use std::time::Instant;

use super::csr::{Csr, Triplet};
use super::sliced::Sliced;
use super::symmetry::{Asymmetry, check_symmetry};
use crate::context::space::{LOCAL, Space, inlined};
use crate::error::{Error, Result};
use crate::linalg::vector::dot_piece;

/// The largest dimension of a stored matrix. Its indices then fit 32 bits, signed or not.
pub(crate) const MAX_DIM: usize = 2_000_000_000;
/// Rows of a dense matrix in one piece of work.
const DENSE_ROWS: usize = 32;

/// A real symmetric matrix, sparse or dense, in the layout that the solvers run on.
///
/// An sprs or faer matrix is copied into this form on every solve. Build one yourself to pay for that once.
///
/// ```
/// let matrix = ballqp::Matrix::from_triplets(2, [(0, 0, 2.0), (0, 1, -1.0), (1, 0, -1.0), (1, 1, 3.0)])?;
/// assert_eq!((matrix.dim(), matrix.nonzeros()), (2, 4));
/// # Ok::<(), ballqp::Error>(())
/// ```
#[derive(Clone)]
pub struct Matrix {
    dim: usize,
    storage: Storage,
    largest_entry: f64,
    layout_seconds: f64,
}

#[derive(Clone)]
enum Storage {
    Sparse(Sliced),
    Dense(Vec<f64>),
}

/// One vector's part in a sweep: y ← gain·A·x + keep·y. With `keep` zero, y is not read.
pub(crate) struct Update<'v> {
    pub x: &'v [f64],
    pub y: &'v mut [f64],
    pub gain: f64,
    pub keep: f64,
}

impl Matrix {
    /// A sparse matrix from (row, column, value), counted from 0. Both triangles are given, and repeats add up.
    ///
    /// # Errors
    /// If an index is out of range, a value is not finite, or the matrix is not symmetric.
    pub fn from_triplets(dim: usize, entries: impl IntoIterator<Item = (usize, usize, f64)>) -> Result<Self> {
        check_dim(dim)?;
        let narrow = |(i, j, value): (usize, usize, f64)| -> Result<Triplet> {
            if i.max(j) < dim {
                return Ok((i as u32, j as u32, value));
            }
            Err(Error::invalid("matrix", format!("index ({i}, {j}), counting from 0, is outside {dim} × {dim}")))
        };
        let triplets = entries.into_iter().map(narrow).collect::<Result<_>>()?;
        crate::context::memory::check_available("matrix", 24.0 * dim as f64)?;
        Self::from_csr(Csr::assemble(dim, vec![triplets], false))
    }

    /// A dense matrix from its `dim`² entries, row after row.
    ///
    /// # Errors
    /// If their number is wrong, one is not finite, or the matrix is not symmetric.
    pub fn from_dense(dim: usize, mut entries: Vec<f64>) -> Result<Self> {
        check_dim(dim)?;
        if dim.checked_mul(dim) != Some(entries.len()) {
            return Err(Error::invalid("matrix", format!("has {} entries, which is not {dim} × {dim}", entries.len())));
        }
        if !LOCAL.all_finite(&entries) {
            check_entries(entries.iter().enumerate().map(|(at, &value)| (at / dim, at % dim, value)))?;
        }
        settle_dense_symmetry(dim, &mut entries)?;
        Ok(Self::from_symmetric_dense(dim, entries))
    }

    pub(crate) fn from_csr(mut csr: Csr) -> Result<Self> {
        if !LOCAL.all_finite(&csr.values) {
            check_entries(csr.entries())?;
        }
        csr.settle_symmetry()?;
        Ok(Self::from_symmetric_csr(csr))
    }

    pub(crate) fn from_symmetric_csr(csr: Csr) -> Self {
        let start = Instant::now();
        let dim = csr.dim();
        let largest_entry = LOCAL.largest(&csr.values);
        // From two thirds full, the dense form is the smaller.
        let storage = if 3.0 * csr.values.len() as f64 >= 2.0 * (dim as f64).powi(2) {
            let mut entries = vec![0.0; dim * dim];
            csr.entries().for_each(|(i, j, value)| entries[i * dim + j] = value);
            Storage::Dense(entries)
        } else {
            Storage::Sparse(Sliced::new(csr))
        };
        Self { dim, storage, largest_entry, layout_seconds: start.elapsed().as_secs_f64() }
    }

    pub(crate) fn from_symmetric_dense(dim: usize, entries: Vec<f64>) -> Self {
        Self { dim, largest_entry: LOCAL.largest(&entries), storage: Storage::Dense(entries), layout_seconds: 0.0 }
    }

    /// The number of rows.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The number of stored entries, in both triangles. A matrix that is two thirds full is stored whole.
    pub fn nonzeros(&self) -> usize {
        match &self.storage {
            Storage::Sparse(sparse) => sparse.values().len(),
            Storage::Dense(entries) => entries.len(),
        }
    }

    /// The seconds that it took to lay the matrix out for products. A fair benchmark adds them to the solve.
    pub fn layout_seconds(&self) -> f64 {
        self.layout_seconds
    }

    /// Visits every stored entry of both triangles as row, column and value, in no particular order.
    pub fn for_each_entry(&self, mut visit: impl FnMut(usize, usize, f64)) {
        match &self.storage {
            Storage::Sparse(sparse) => sparse.for_each(visit),
            Storage::Dense(entries) => {
                for (i, row) in entries.chunks(self.dim).enumerate() {
                    row.iter().enumerate().for_each(|(j, &value)| visit(i, j, value));
                }
            }
        }
    }

    pub(crate) fn largest_entry(&self) -> f64 {
        self.largest_entry
    }

    pub(crate) fn is_cheaper_than_memory(&self) -> bool {
        matches!(&self.storage, Storage::Sparse(sparse) if sparse.is_cheaper_than_memory())
    }

    pub(crate) fn is_dense(&self) -> bool {
        matches!(self.storage, Storage::Dense(_))
    }

    /// The entries on and below the diagonal, each changed by `map`. The whole diagonal is there, last in each row.
    pub(crate) fn lower_triangle(&self, map: impl Fn(usize, usize, f64) -> f64) -> Csr {
        let mut triplets = Vec::with_capacity(self.nonzeros() / 2 + self.dim);
        let mut diagonal = vec![0.0; self.dim];
        self.for_each_entry(|i, j, value| match j.cmp(&i) {
            std::cmp::Ordering::Less if value != 0.0 => triplets.push((i as u32, j as u32, map(i, j, value))),
            std::cmp::Ordering::Equal => diagonal[i] = map(i, i, value),
            _ => {}
        });
        triplets.extend(diagonal.into_iter().zip(0..).map(|(value, i)| (i, i, value)));
        Csr::assemble(self.dim, vec![triplets], false)
    }

    /// D·A·D for the diagonal D = `weights`.
    pub(crate) fn scaled_by(&self, weights: &[f64]) -> Result<Self> {
        let weigh = |i: usize, j: usize, value: f64| value * (weights[i] * weights[j]);
        if self.is_dense() {
            let mut entries = Vec::with_capacity(self.nonzeros());
            self.for_each_entry(|i, j, value| entries.push(weigh(i, j, value)));
            return Self::from_dense(self.dim, entries);
        }
        let mut triplets = Vec::with_capacity(self.nonzeros());
        self.for_each_entry(|i, j, value| triplets.push((i as u32, j as u32, weigh(i, j, value))));
        Self::from_csr(Csr::assemble(self.dim, vec![triplets], false))
    }

    /// y ← Ax.
    pub(crate) fn multiply(&self, x: &[f64], y: &mut [f64]) {
        self.sweep(&LOCAL, [Update { x, y, gain: 1.0, keep: 0.0 }], &mut Vec::new());
    }

    /// Carries out `L` updates in one pass over the matrix, and returns xᵀy for each. One update needs no `scratch`.
    pub(crate) fn sweep<const L: usize>(
        &self,
        space: &Space,
        updates: [Update; L],
        scratch: &mut Vec<f64>,
    ) -> [f64; L] {
        let x = updates.each_ref().map(|u| u.x);
        let factors = updates.each_ref().map(|u| (u.gain, u.keep));
        let outputs = updates.map(|update| update.y);
        match &self.storage {
            Storage::Sparse(sparse) => sparse.sweep(
                space,
                x,
                outputs,
                scratch,
                #[inline(always)]
                |first, sums, outputs| finish(first, x, factors, sums, outputs),
            ),
            Storage::Dense(entries) => {
                let n = self.dim;
                let leaf = inlined(
                    #[inline(always)]
                    |piece, outputs: [&mut [f64]; L]| {
                        let first = piece * DENSE_ROWS;
                        let mut sums = [[0.0; DENSE_ROWS]; L];
                        for (k, row) in entries[first * n..].chunks(n).take(DENSE_ROWS).enumerate() {
                            for lane in 0..L {
                                sums[lane][k] = dot_piece(row, x[lane]);
                            }
                        }
                        finish(first, x, factors, from_fn(|lane| &sums[lane][..]), outputs)
                    },
                );
                space.fold_pieces(n.div_ceil(DENSE_ROWS), &|piece| piece * DENSE_ROWS, outputs, n * n / 4, &leaf)
            }
        }
    }
}

/// Completes the updates on rows from `first`, given their sums.
#[inline(always)]
fn finish<const L: usize>(
    first: usize,
    x: [&[f64]; L],
    factors: [(f64, f64); L],
    sums: [&[f64]; L],
    outputs: [&mut [f64]; L],
) -> [f64; L] {
    let mut products = [0.0; L];
    for (lane, y) in outputs.into_iter().enumerate() {
        products[lane] = finish_piece(&x[lane][first..first + y.len()], y, factors[lane], sums[lane]);
    }
    products
}

/// y ← gain·product + keep·y on one piece, returning xᵀy.
#[inline(always)]
pub(crate) fn finish_piece(x: &[f64], y: &mut [f64], (gain, keep): (f64, f64), product: &[f64]) -> f64 {
    if keep == 0.0 {
        y.iter_mut().zip(product).for_each(|(y, product)| *y = gain * product);
    } else {
        y.iter_mut().zip(product).for_each(|(y, product)| *y = gain * product + keep * *y);
    }
    dot_piece(x, y)
}

impl fmt::Debug for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Matrix").field("dim", &self.dim).field("nonzeros", &self.nonzeros()).finish()
    }
}

pub(crate) fn check_dim(dim: usize) -> Result<()> {
    if (1..=MAX_DIM).contains(&dim) {
        return Ok(());
    }
    Err(Error::invalid("matrix", format!("has {dim} rows; the limits are 1 and {MAX_DIM}")))
}

/// Refuses the first entry that is not finite.
pub(crate) fn check_entries(mut entries: impl Iterator<Item = (usize, usize, f64)>) -> Result<()> {
    entries.find(|entry| !entry.2.is_finite()).map_or(Ok(()), |(i, j, value)| {
        Err(Error::invalid("matrix", format!("entry ({}, {}) is {value}; every entry must be finite", i + 1, j + 1)))
    })
}

/// The pairs (i, j) with j < i, in tiles, so that an entry and its mirror image are both in the cache.
pub(crate) fn lower_pairs(dim: usize) -> impl Iterator<Item = (usize, usize)> {
    const TILE: usize = 32;
    (0..dim)
        .step_by(TILE)
        .flat_map(move |left| (left..dim).flat_map(move |i| (left..i.min(left + TILE)).map(move |j| (i, j))))
}

/// As [`Csr::settle_symmetry`].
pub(crate) fn settle_dense_symmetry(dim: usize, entries: &mut [f64]) -> Result<(), Asymmetry> {
    let get = |i: usize, j: usize| entries[i * dim + j];
    check_symmetry(dim, || lower_pairs(dim).map(|(i, j)| (i, j, get(i, j))), get)?;
    merge_triangles(dim, entries, f64::midpoint);
    Ok(())
}

/// Replaces each entry and its mirror image by `merge` of the two.
pub(crate) fn merge_triangles(dim: usize, entries: &mut [f64], merge: impl Fn(f64, f64) -> f64) {
    lower_pairs(dim).for_each(|(i, j)| {
        let merged = merge(entries[i * dim + j], entries[j * dim + i]);
        entries[i * dim + j] = merged;
        entries[j * dim + i] = merged;
    });
}
