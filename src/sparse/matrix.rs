//! A stored symmetric matrix, checked once and laid out for fast products.

use std::fmt;

use super::csr::Csr;
use super::discs::Discs;
use super::full::Full;
use super::near_null::NearNull;
use super::numbering::Numbering;
use super::sliced::Sliced;
use super::tiled::Tiled;
use super::triplets::Triplets;
use crate::context::Fingerprint;
use crate::error::{Error, Result};

/// The largest dimension of a stored matrix, chosen so that indices fit 32 bits, signed or not.
pub(crate) const MAX_DIM: usize = 2_000_000_000;
/// The cost of one entry of a dense matrix in a product, in units of one sparse entry.
const DENSE_WORK: f64 = 0.2;
/// The cost in a product of one entry of a tiled matrix, counting both triangles, in units of one sparse entry.
const TILED_WORK: f64 = 1.5;
/// The cost of permuting one row of x into the stored numbering and of y back, in units of one sparse entry.
const RENUMBERING_WORK: f64 = 8.0;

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
    pub(super) dim: usize,
    /// The entries, in the layout that products run on.
    pub(super) storage: Storage,
    /// Gershgorin's lower bound on the lowest eigenvalue, and the largest magnitude of an entry.
    pub(super) discs: Discs,
    /// A hash of the entries, from which a solve seeds its random starts.
    pub(super) fingerprint: Fingerprint,
    /// The seconds that it took to lay out the compressed rows, or 0 if the matrix was not made from them.
    pub(super) layout_seconds: f64,
    /// The caller's near-null vectors. A renumbered matrix leaves them to the matrix that it wraps.
    pub(super) near_null: NearNull,
    /// In the matrix that a renumbered one wraps, the numbering that it was given.
    pub(super) origin: Option<Numbering>,
}

/// The forms in which a [`Matrix`] holds its entries.
#[derive(Clone)]
pub(super) enum Storage {
    /// Sparse rows in the sliced layout.
    Sparse(Sliced),
    /// A sparse matrix whose variables are permuted for faster products, and the numbering that maps them to the
    /// caller's.
    Renumbered(Box<Matrix>, Numbering),
    /// One triangle of a sparse matrix that has no band, in tiles.
    Tiled(Tiled),
    /// All n² entries, row after row.
    Dense(Full),
}

impl Matrix {
    /// The number of rows.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The number of stored entries, in both triangles. A matrix that is two thirds full is stored whole.
    pub fn nonzeros(&self) -> usize {
        match &self.storage {
            Storage::Sparse(sparse) => sparse.nonzeros(),
            Storage::Tiled(tiled) => tiled.nonzeros,
            Storage::Renumbered(own, _) => own.nonzeros(),
            Storage::Dense(_) => self.dim * self.dim,
        }
    }

    /// The seconds that it took to lay the matrix out for products. A fair benchmark adds them to the solve's time.
    pub fn layout_seconds(&self) -> f64 {
        self.layout_seconds
    }

    /// Visits every stored entry of both triangles as row, column and value, in no particular order.
    pub fn for_each_entry(&self, mut visit: impl FnMut(usize, usize, f64)) {
        match &self.storage {
            Storage::Sparse(sparse) => sparse.for_each(visit),
            Storage::Tiled(tiled) => tiled.for_each(visit),
            Storage::Renumbered(own, numbering) => {
                let visit: &mut dyn FnMut(usize, usize, f64) =
                    &mut |i, j, value| visit(numbering.stated(i), numbering.stated(j), value);
                own.for_each_entry(visit);
            }
            Storage::Dense(full) => {
                for (i, row) in full.entries().chunks(self.dim).enumerate() {
                    row.iter().enumerate().for_each(|(j, &value)| visit(i, j, value));
                }
            }
        }
    }

    /// The index that variable i of the matrix's own numbering had when the matrix was made.
    pub(crate) fn original_index(&self, i: usize) -> usize {
        self.own().0.origin.as_ref().map_or(i, |numbering| numbering.stated(i))
    }

    /// Visits all entries of about a thousand rows, which are spread over the matrix, as their original row and column
    /// and their value.
    pub(crate) fn for_each_in_sample(&self, mut visit: impl FnMut(usize, usize, f64)) {
        /// The number of rows in the sample.
        const ROWS: usize = 1000;
        /// Of a matrix in slices, only about this many blocks of rows are read.
        const BLOCKS: usize = 23;
        let own = self.own().0;
        // Rows are chosen by a hash, which falls into step with no grid.
        let mut visit = |share: f64, i: usize, j: usize, value: f64| {
            if f64::from((i as u32).wrapping_mul(0x9e37_79b9)) < share * f64::from(u32::MAX) {
                visit(self.original_index(i), self.original_index(j), value);
            }
        };
        let share = ROWS as f64 / self.dim as f64;
        match &own.storage {
            Storage::Sparse(sparse) => {
                let stride = (sparse.block_count() / BLOCKS).max(1);
                sparse.for_each_in_blocks(stride, |i, j, value| visit(share * stride as f64, i, j, value));
            }
            _ => own.for_each_entry(|i, j, value| visit(share, i, j, value)),
        }
    }

    /// The largest magnitude of an entry.
    pub(crate) fn largest_entry(&self) -> f64 {
        self.discs.largest_entry
    }

    /// A hash of the matrix's entries, from which a solve seeds its random starts.
    pub(crate) fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    /// Gershgorin's lower bound on the lowest eigenvalue λ₁.
    pub(crate) fn floor(&self) -> f64 {
        self.discs.floor
    }

    /// The matrix in its own numbering, in which its variables are stored, and that numbering. The numbering is `None`
    /// if it is the caller's.
    pub(crate) fn own(&self) -> (&Self, Option<&Numbering>) {
        match &self.storage {
            Storage::Renumbered(own, numbering) => (own, Some(numbering)),
            _ => (self, None),
        }
    }

    /// The estimated cost of a product, in units of one sparse entry whose entry of x is in a near cache.
    pub(crate) fn work(&self) -> f64 {
        match &self.storage {
            Storage::Sparse(sparse) => sparse.work,
            Storage::Tiled(tiled) => TILED_WORK * tiled.nonzeros as f64,
            Storage::Renumbered(own, _) => own.work() + RENUMBERING_WORK * self.dim as f64,
            Storage::Dense(_) => DENSE_WORK * self.nonzeros() as f64,
        }
    }

    /// Whether some order of the variables is known to make the matrix a narrow band, which is cheap to factor.
    pub(crate) fn is_thin(&self) -> bool {
        matches!(&self.own().0.storage, Storage::Sparse(sparse) if sparse.is_thin)
    }

    /// The matrix's tiles, if it is stored in them.
    pub(crate) fn tiles(&self) -> Option<&Tiled> {
        if let Storage::Tiled(tiled) = &self.storage { Some(tiled) } else { None }
    }

    /// Whether all n² entries are stored.
    pub(crate) fn is_dense(&self) -> bool {
        matches!(self.storage, Storage::Dense(_))
    }

    /// The matrix as compressed rows in the numbering that it is stored in, with each value replaced by `map(row,
    /// column, value)`.
    pub(crate) fn own_rows(&self, map: impl Fn(usize, usize, f64) -> f64) -> Csr {
        let own = self.own().0;
        let mut lengths = vec![if own.is_dense() { self.dim as u32 } else { 0 }; self.dim];
        match &own.storage {
            Storage::Sparse(sparse) => lengths.copy_from_slice(sparse.lengths()),
            Storage::Tiled(tiled) => tiled.for_each(|i, _, _| lengths[i] += 1),
            _ => {}
        }
        // `fill_next` needs the start of row i in `starts[i + 1]`.
        let mut starts = vec![0; self.dim + 1];
        (1..self.dim).for_each(|i| starts[i + 1] = starts[i] + lengths[i - 1] as usize);
        let total = starts[self.dim] + lengths[self.dim - 1] as usize;
        drop(lengths);
        let mut csr = Csr { starts, columns: vec![0; total], values: vec![0.0; total] };
        own.for_each_entry(|i, j, value| csr.fill_next(i, j, map(i, j, value)));
        csr
    }

    /// The lower triangle as compressed rows, with each value replaced by `map(row, column, value)`. Zeros below the
    /// diagonal are left out. Every diagonal entry is stored, last in its row.
    pub(crate) fn lower_triangle(&self, map: impl Fn(usize, usize, f64) -> f64) -> Csr {
        let mut triplets = Triplets::default();
        let mut diagonal = vec![0.0; self.dim];
        self.for_each_entry(|i, j, value| match j.cmp(&i) {
            std::cmp::Ordering::Less if value != 0.0 => triplets.push((i as u32, j as u32, map(i, j, value))),
            std::cmp::Ordering::Equal => diagonal[i] = map(i, i, value),
            _ => {}
        });
        diagonal.into_iter().zip(0..).for_each(|(value, i)| triplets.push((i, i, value)));
        triplets.assemble(self.dim)
    }

    /// The scaled matrix D·A·D, where D is the diagonal matrix of `weights`. Fails if an entry overflows.
    pub(crate) fn scaled_by(&self, weights: &[f64]) -> Result<Self> {
        let mut scaled = self.mapped(|i, j, value| value * (weights[i] * weights[j]))?;
        scaled.set_near_null(&self.near_null_scaled_by(weights))?;
        Ok(scaled)
    }

    /// The matrix with each stored value replaced by `map(row, column, value)`, and with no near-null vectors. Fails
    /// unless the result is finite and symmetric.
    pub(crate) fn mapped(&self, map: impl Fn(usize, usize, f64) -> f64) -> Result<Self> {
        if self.is_dense() {
            let mut entries = Vec::with_capacity(self.nonzeros());
            self.for_each_entry(|i, j, value| entries.push(map(i, j, value)));
            return Self::from_dense(self.dim, entries);
        }
        let mut triplets = Triplets::default();
        self.for_each_entry(|i, j, value| triplets.push((i as u32, j as u32, map(i, j, value))));
        Self::from_csr(triplets.assemble(self.dim))
    }
}

impl fmt::Debug for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Matrix").field("dim", &self.dim).field("nonzeros", &self.nonzeros()).finish()
    }
}

/// Fails unless a matrix's dimension is between 1 and [`MAX_DIM`].
pub(crate) fn check_dim(dim: usize) -> Result<()> {
    if (1..=MAX_DIM).contains(&dim) {
        return Ok(());
    }
    Err(Error::invalid("matrix", format!("has {dim} rows; the limits are 1 and {MAX_DIM}")))
}

/// Fails, naming the entry, at the first (row, column, value) whose value is not finite.
pub(crate) fn check_entries(mut entries: impl Iterator<Item = (usize, usize, f64)>) -> Result<()> {
    entries.find(|entry| !entry.2.is_finite()).map_or(Ok(()), |(i, j, value)| {
        Err(Error::invalid("matrix", format!("entry ({}, {}) is {value}; every entry must be finite", i + 1, j + 1)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::LOCAL;
    use crate::sparse::Update;

    #[test]
    fn empty_rows_give_zeros() {
        for (n, period) in [(17, 17), (203, 2), (803, 100), (70_003, 2)] {
            let matrix = Matrix::from_triplets(n, (0..n).step_by(period).map(|i| (i, i, 3.0))).unwrap();
            let mut y = vec![1.0; n];
            matrix.multiply(&vec![2.0; n], &mut y);
            assert!((0..n).all(|i| y[i] == if i % period == 0 { 6.0 } else { 0.0 }));
        }
    }

    #[test]
    fn a_band_is_thin_in_any_numbering_and_a_grid_is_not() {
        let n = 70_001;
        for (power, stride, is_thin) in [(1, 1, true), (3, 1, true), (1, 300, false)] {
            let pairs = (stride..n).flat_map(|i: usize| [(i, i - 1), (i, i - stride)]);
            let mut triplets: Triplets =
                pairs.map(|(i, j)| ((i.pow(power) % n) as u32, (j.pow(power) % n) as u32, 1.0)).collect();
            triplets.fold_into_lower(1.0);
            assert_eq!(Matrix::from_lower_csr(triplets.assemble(n)).is_thin(), is_thin);
        }
    }

    /// A band gives runs, and a shuffled band is renumbered. Other entries and a dense row give the other loops of the
    /// slices if they lie near the diagonal, and tiles if they lie anywhere.
    #[test]
    fn every_layout_gives_the_plain_product() {
        let n = 70_001;
        // Cubing shuffles the numbers below this prime.
        for (power, scattered, reach) in [(1, 0, n), (3, 0, n), (1, 7, 5000), (1, 7, n)] {
            let band = (1..n).map(|i: usize| (i.pow(power) % n, (i - 1).pow(power) % n));
            let others =
                (0..n).flat_map(|i| (0..i % (scattered + 1)).map(move |k| (i, (i + (i * i + 9973 * k) % reach) % n)));
            let places = band.chain(others).chain((0..scattered * n / 63).map(|j| (3, j)));
            let mut triplets: Triplets =
                places.map(|(i, j)| (i as u32, j as u32, ((i + j) % 5) as f64 - 0.75)).collect();
            triplets.fold_into_lower(1.0);
            let lower = triplets.assemble(n);
            let csr = lower.clone().mirrored();
            let matrix = Matrix::from_symmetric_csr(csr.clone());
            let is_tiled = matches!(matrix.storage, Storage::Tiled(_));
            assert_eq!(is_tiled, (scattered, reach) == (7, n));
            assert_eq!(matrix.own().1.is_some(), (power, scattered) != (1, 0) && !is_tiled);

            let x: Vec<f64> = (0..2 * n).map(|i| (i % 11) as f64).collect();
            let mut y = vec![1.0; 2 * n];
            matrix.sweep(&LOCAL, Update { x: &x, y: &mut y, gain: [1.0, 2.0], keep: [0.0, 1.0] }, &mut Vec::new());
            let plain = |i: usize, lane: usize| csr.row(i).map(|(j, value)| value * x[2 * j + lane]).sum::<f64>();
            assert!((0..n).all(|i| y[2 * i] == plain(i, 0) && y[2 * i + 1] == 2.0 * plain(i, 1) + 1.0));
            let disc = |i: usize| csr.row(i).map(|(j, value)| if i == j { value } else { -value.abs() }).sum::<f64>();
            let floor = (0..n).map(disc).fold(f64::INFINITY, f64::min);
            for found in [matrix.floor(), Matrix::from_lower_csr(lower).floor()] {
                assert!((floor * (1.0 + n as f64 * f64::EPSILON)..=floor).contains(&found));
            }
            assert_eq!(matrix.largest_entry(), csr.values.iter().fold(0.0, |most, value| value.abs().max(most)));
            let mut count = 0;
            matrix.for_each_entry(|i, j, value| count += usize::from(csr.get(i, j) == Some(value)));
            assert_eq!(count, csr.values.len());
        }
    }
}
