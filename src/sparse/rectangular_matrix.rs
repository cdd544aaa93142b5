//! [`RectangularMatrix`]: the stored matrix B of a least-squares term, dense or sparse, and its products.

use std::fmt;
use std::sync::Arc;

use super::csr::Csr;
use super::matrix::MAX_DIM;
use super::rectangular_entries::SparseEntries;
use super::triplets::Triplets;
use crate::context::{Fingerprint, LOCAL, Space, check_available, in_widest_registers};
use crate::error::{Error, Result};
use crate::linalg::vector::{axpy_piece, dot_piece};

/// The largest entry of a matrix that is not zero must lie in this range, so that its square can be summed.
const LARGEST_ENTRY_RANGE: [f64; 2] = [1e-140, 1e140];
/// The most bytes that an entry of a sparse matrix takes.
const SPARSE_ENTRY_BYTES: f64 = 36.0;
/// A dense product Bᵀu is summed in at most this many bands of rows, which threads can share.
const MOST_BANDS: usize = 16;
/// A band of a dense product Bᵀu has at least this many entries.
const LEAST_BAND: usize = 1 << 16;
/// An entry of a dense product costs this share of one in a sparse product.
const DENSE_ENTRY_WORK: f64 = 0.4;

/// A stored real m × n matrix B, for the objective ½‖Bx − d‖². It may be tall, wide, unsymmetric or of low rank. A
/// clone shares the entries.
///
/// A dense matrix takes 8 bytes for each entry. A sparse one takes up to 36, since its first products lay out B and Bᵀ.
/// The largest entry must lie between 1e-140 and 1e140, unless all are zero.
///
/// ```
/// let matrix = ballqp::RectangularMatrix::from_triplets(3, 2, [(0, 0, 1.0), (2, 1, 4.0)])?;
/// assert_eq!((matrix.rows(), matrix.columns(), matrix.nonzeros()), (3, 2, 2));
/// # Ok::<(), ballqp::Error>(())
/// ```
#[derive(Clone)]
pub struct RectangularMatrix {
    shape: [usize; 2],
    pub(super) entries: Arc<RectangularEntries>,
    /// The largest magnitude of an entry.
    largest: f64,
}

/// How a [`RectangularMatrix`] is stored.
pub(super) enum RectangularEntries {
    /// All m·n entries, row after row.
    Dense(Vec<f64>),
    Sparse(SparseEntries),
}

/// Which of B and Bᵀ a product is with.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Transpose {
    No,
    Yes,
}

/// The operands of y ← gain·Bx + keep·y, or of the same with Bᵀ. If `keep` is zero, the old y is not read.
pub(crate) struct RectangularUpdate<'v> {
    pub transpose: Transpose,
    pub gain: f64,
    pub x: &'v [f64],
    pub keep: f64,
    pub y: &'v mut [f64],
}

/// An error about the matrix of a least-squares term.
fn refuse<T>(reason: String) -> Result<T> {
    Err(Error::invalid("least_squares matrix", reason))
}

/// Fails unless both sizes of a matrix are between 1 and [`MAX_DIM`].
pub(crate) fn check_shape(rows: usize, columns: usize) -> Result<()> {
    if [rows, columns].iter().all(|size| (1..=MAX_DIM).contains(size)) {
        return Ok(());
    }
    refuse(format!("is {rows} × {columns}; the limits are 1 and {MAX_DIM} each way"))
}

impl RectangularMatrix {
    /// The sparse `rows` × `columns` matrix with these (row, column, value) entries, counted from 0. Repeated entries
    /// add up. The iterators of sprs and faer matrices can be mapped to that form.
    ///
    /// # Errors
    /// If an index lies outside the matrix, an entry is not finite, or the matrix does not fit in memory.
    pub fn from_triplets(
        rows: usize,
        columns: usize,
        entries: impl IntoIterator<Item = (usize, usize, f64)>,
    ) -> Result<Self> {
        check_shape(rows, columns)?;
        check_available("least_squares matrix", 32.0 * (rows as f64 + columns as f64))?;
        let mut triplets = Triplets::default();
        for (i, j, value) in entries {
            if i >= rows || j >= columns {
                let [i, j] = [i, j].map(|index| index.saturating_add(1));
                return refuse(format!("row {i} has an entry in column {j}, but the matrix is {rows} × {columns}"));
            }
            if value != 0.0 {
                triplets.push((i as u32, j as u32, value));
            }
        }
        Self::from_csr(triplets.assemble(rows), columns)
    }

    /// The sparse matrix of `columns` columns whose row i has the `indices` and `values` at `starts[i]..starts[i + 1]`,
    /// counted from 0. A row may be unsorted, and its repeated entries add up.
    ///
    /// # Errors
    /// If the arrays do not fit each other, an index lies outside the matrix, or an entry is not finite.
    pub fn from_compressed_rows<I: Copy + TryInto<usize>>(
        columns: usize,
        starts: &[I],
        indices: &[I],
        values: &[f64],
    ) -> Result<Self> {
        let index = |index: &I| (*index).try_into().unwrap_or(usize::MAX);
        let starts: Vec<usize> = starts.iter().map(index).collect();
        let is_whole = starts.first() == Some(&0) && starts.last() == Some(&values.len()) && starts.is_sorted();
        if !is_whole || indices.len() != values.len() {
            return refuse("its row pointers must rise from 0 to the number of indices and of values".into());
        }
        let rows = starts.len() - 1;
        let row = |i: usize| &indices[starts[i]..starts[i + 1]];
        let is_tidy = |row: &[I]| row.is_sorted_by(|a, b| index(a) < index(b)) && row.last().map_or(0, index) < columns;
        if !(0..rows).map(row).all(is_tidy) {
            let places = (0..rows).flat_map(|i| row(i).iter().map(move |j| (i, index(j))));
            return Self::from_triplets(rows, columns, places.zip(values).map(|((i, j), &value)| (i, j, value)));
        }
        check_shape(rows, columns)?;
        check_available("least_squares matrix", SPARSE_ENTRY_BYTES * values.len() as f64 + 16.0 * columns as f64)?;
        let indices = indices.iter().map(|j| index(j) as u32).collect();
        Self::from_csr(Csr { starts, columns: indices, values: values.to_vec() }, columns)
    }

    /// The dense `rows` × `columns` matrix with these `entries`, row after row.
    ///
    /// # Errors
    /// If there are not rows·columns entries, or one is not finite.
    pub fn from_dense(rows: usize, columns: usize, entries: Vec<f64>) -> Result<Self> {
        check_shape(rows, columns)?;
        if rows.checked_mul(columns) != Some(entries.len()) {
            return refuse(format!("is {rows} × {columns}, but has {} entries", entries.len()));
        }
        Self::checked([rows, columns], RectangularEntries::Dense(entries))
    }

    /// The sparse matrix with these sorted `rows`.
    pub(crate) fn from_csr(rows: Csr, columns: usize) -> Result<Self> {
        Self::checked([rows.dim(), columns], RectangularEntries::Sparse(SparseEntries::new(rows, columns)))
    }

    /// The matrix of these `entries`, if they are finite and the largest is within [`LARGEST_ENTRY_RANGE`].
    fn checked(shape: [usize; 2], entries: RectangularEntries) -> Result<Self> {
        let mut matrix = Self { shape, entries: Arc::new(entries), largest: 0.0 };
        if !LOCAL.all_finite(matrix.values()) {
            let mut fault = None;
            matrix.for_each_entry(|i, j, value| fault = fault.or((!value.is_finite()).then_some((i, j, value))));
            let (i, j, value) = fault.unwrap_or_default();
            return refuse(format!("row {} has {value} in column {}; every entry must be finite", i + 1, j + 1));
        }
        matrix.largest = LOCAL.norm_inf(matrix.values());
        let [least, most] = LARGEST_ENTRY_RANGE;
        if matrix.largest > 0.0 && !(least..=most).contains(&matrix.largest) {
            let largest = matrix.largest;
            return refuse(format!("its largest entry is {largest:e}; rescale it to between {least:e} and {most:e}"));
        }
        Ok(matrix)
    }

    /// The number of rows m.
    pub fn rows(&self) -> usize {
        self.shape[0]
    }

    /// The number of columns n.
    pub fn columns(&self) -> usize {
        self.shape[1]
    }

    /// The number of stored entries.
    pub fn nonzeros(&self) -> usize {
        self.values().len()
    }

    /// Calls `visit(row, column, value)` on each stored entry, row after row.
    pub fn for_each_entry(&self, mut visit: impl FnMut(usize, usize, f64)) {
        (0..self.rows()).for_each(|i| self.row(i).for_each(|(j, value)| visit(i, j, value)));
    }

    /// The stored entries of row i, as (column, value).
    pub(crate) fn row(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let n = self.columns();
        let (dense, sparse) = match &*self.entries {
            RectangularEntries::Dense(entries) => (&entries[i * n..][..n], None),
            RectangularEntries::Sparse(sparse) => (&[][..], Some(sparse.rows.row(i))),
        };
        dense.iter().copied().enumerate().chain(sparse.into_iter().flatten())
    }

    /// The values of the stored entries, row after row.
    pub(super) fn values(&self) -> &[f64] {
        match &*self.entries {
            RectangularEntries::Dense(entries) => entries,
            RectangularEntries::Sparse(sparse) => &sparse.rows.values,
        }
    }

    pub(crate) fn is_dense(&self) -> bool {
        matches!(*self.entries, RectangularEntries::Dense(_))
    }

    /// The largest magnitude of an entry.
    pub(crate) fn largest_entry(&self) -> f64 {
        self.largest
    }

    /// The cost of one product, in units of one entry of a sparse product.
    pub(crate) fn work(&self) -> f64 {
        self.nonzeros() as f64 * if self.is_dense() { DENSE_ENTRY_WORK } else { 1.0 }
    }

    /// A hash of the entries and their places.
    pub(crate) fn fingerprint(&self) -> Fingerprint {
        match &*self.entries {
            RectangularEntries::Dense(entries) => Fingerprint::default().with_numbers(entries),
            RectangularEntries::Sparse(sparse) => sparse.rows.fingerprint(),
        }
    }

    /// The Euclidean norm of each column.
    pub(crate) fn column_norms(&self) -> Vec<f64> {
        // Each column is divided by its largest entry, so that the squares of a tiny one do not vanish.
        let (mut largest, mut squares) = (vec![f64::MIN_POSITIVE; self.columns()], vec![0.0; self.columns()]);
        self.for_each_entry(|_, j, value| largest[j] = value.abs().max(largest[j]));
        self.for_each_entry(|_, j, value| squares[j] += (value / largest[j]).powi(2));
        squares.into_iter().zip(largest).map(|(square, largest)| largest * square.sqrt()).collect()
    }

    /// The matrix B·diag(`weights`), whose row i is then multiplied by `row_weights[i]`. Empty `row_weights` are ones.
    pub(crate) fn weighted(&self, row_weights: &[f64], weights: &[f64]) -> Result<Self> {
        let mut values = Vec::with_capacity(self.nonzeros());
        self.for_each_entry(|i, j, value| values.push(value * weights[j] * row_weights.get(i).unwrap_or(&1.0)));
        match &*self.entries {
            RectangularEntries::Dense(_) => Self::checked(self.shape, RectangularEntries::Dense(values)),
            RectangularEntries::Sparse(SparseEntries { rows, .. }) => Self::from_csr(
                Csr { starts: rows.starts.clone(), columns: rows.columns.clone(), values },
                self.columns(),
            ),
        }
    }

    /// The lower triangle that is left when the rows of this dense B·diag(`weights`), with the pivots −1, are
    /// eliminated from the border of the matrix with the lower triangle `top`. One matrix product does that far faster
    /// than a sparse factorisation. The result has the rounding errors of BᵀB, so it serves only as a preconditioner.
    pub(crate) fn eliminated_from(&self, top: &Csr, weights: &[f64]) -> Csr {
        let [m, n] = self.shape;
        let matrix = faer::MatRef::from_row_major_slice(self.values(), m, n);
        let mut complement = matrix.transpose() * matrix;
        (0..n).for_each(|i| (0..=i).for_each(|j| complement[(j, i)] *= weights[i] * weights[j]));
        top.entries().for_each(|(i, j, value)| complement[(j, i)] += value);
        let mut lower = Csr::with_capacity(n, n * (n + 1) / 2);
        (0..n).for_each(|i| lower.push_lower_row((0..i).map(|j| (j, complement[(j, i)])), complement[(i, i)]));
        lower
    }

    /// Carries out y ← gain·Bx + keep·y, or the same with Bᵀ. The order of every sum is the same on any threads.
    pub(crate) fn update(&self, space: &Space, RectangularUpdate { transpose, gain, x, keep, y }: RectangularUpdate) {
        let store = |y: &mut f64, product: f64| *y = gain * product + if keep == 0.0 { 0.0 } else { keep * *y };
        let n = self.columns();
        match (&*self.entries, transpose) {
            (RectangularEntries::Sparse(sparse), _) => sparse.multiply(space, transpose, x, y, store),
            (RectangularEntries::Dense(entries), Transpose::No) => {
                space.fold_chunks(
                    y.len(),
                    n,
                    [y],
                    #[inline(always)]
                    |at, [y]| {
                        for (y, row) in y.iter_mut().zip(entries[at.start * n..].chunks(n)) {
                            store(y, dot_piece(row, x));
                        }
                        []
                    },
                );
            }
            (RectangularEntries::Dense(entries), Transpose::Yes) => {
                let product = sum_of_rows(space, entries, n, &mut x.to_vec(), |weight, _| *weight);
                y.iter_mut().zip(product).for_each(|(y, product)| store(y, product));
            }
        }
    }

    /// Carries out y ← gain·Bx + keep·y and returns Bᵀy, in one pass over a dense B. A sparse B gives `None`, and
    /// leaves y as it is.
    pub(crate) fn update_and_transpose(
        &self,
        space: &Space,
        x: &[f64],
        [gain, keep]: [f64; 2],
        y: &mut [f64],
    ) -> Option<Vec<f64>> {
        let RectangularEntries::Dense(entries) = &*self.entries else { return None };
        Some(sum_of_rows(
            space,
            entries,
            self.columns(),
            y,
            #[inline(always)]
            |y, row| {
                *y = gain * dot_piece(row, x) + keep * *y;
                *y
            },
        ))
    }
}

/// Σ wᵢ·(row i) for a dense B of n columns, where wᵢ = `weight(&mut uᵢ, row i)`. Each band of rows has a sum of its
/// own.
fn sum_of_rows(
    space: &Space,
    entries: &[f64],
    n: usize,
    u: &mut [f64],
    weight: impl Fn(&mut f64, &[f64]) -> f64 + Sync,
) -> Vec<f64> {
    let rows = u.len().div_ceil(MOST_BANDS).max(LEAST_BAND.div_ceil(n));
    let bands: Vec<_> = entries.chunks(rows * n).zip(u.chunks_mut(rows)).collect();
    let sums = space.map_owned(bands, entries.len(), |(band, u)| {
        let mut sum = vec![0.0; n];
        in_widest_registers(
            #[inline(always)]
            || {
                for (row, u) in band.chunks(n).zip(u) {
                    axpy_piece(&mut sum, weight(u, row), row);
                }
            },
        );
        sum
    });
    LOCAL.combine(n, &vec![1.0; sums.len()], &sums)
}

impl fmt::Debug for RectangularMatrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RectangularMatrix")
            .field("rows", &self.rows())
            .field("columns", &self.columns())
            .field("nonzeros", &self.nonzeros())
            .finish_non_exhaustive()
    }
}
