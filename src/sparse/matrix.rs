//! A stored symmetric matrix, checked once and laid out for fast products.

use std::fmt;
use std::time::Instant;

use super::csr::Csr;
use super::discs::Discs;
use super::layout::lay_out;
use super::numbering::Numbering;
use super::sliced::Sliced;
use super::symmetry::{Asymmetry, check_symmetry};
use super::triplets::{Triplet, Triplets};
use crate::context::fingerprint::Fingerprint;
use crate::context::space::{LOCAL, Space, inlined};
use crate::error::{Error, Result};
use crate::linalg::lanes;
use crate::linalg::vector::dot_piece;

/// The largest dimension of a stored matrix. Its indices then fit 32 bits, signed or not.
pub(crate) const MAX_DIM: usize = 2_000_000_000;
/// Rows of a dense matrix in one piece of work.
const DENSE_ROWS: usize = 32;
/// The cost of a dense entry, and of renumbering one row there and back, in sparse entries.
const DENSE_WORK: f64 = 0.4;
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
    dim: usize,
    storage: Storage,
    discs: Discs,
    fingerprint: Fingerprint,
    layout_seconds: f64,
}

#[derive(Clone)]
enum Storage {
    Sparse(Sliced),
    /// The same matrix in another numbering.
    Renumbered(Box<Matrix>, Numbering),
    Dense(Vec<f64>),
}

/// y ← gain·A·x + keep·y, on `L` lanes. With `keep` zero, y is not read.
pub(crate) struct Update<'v, const L: usize> {
    pub x: &'v [f64],
    pub y: &'v mut [f64],
    pub gain: [f64; L],
    pub keep: [f64; L],
}

impl Matrix {
    /// A sparse matrix from (row, column, value), counted from 0. Both triangles are given, and repeats add up.
    ///
    /// # Errors
    /// If an index is out of range, a value is not finite, or the matrix is not symmetric.
    pub fn from_triplets(dim: usize, entries: impl IntoIterator<Item = (usize, usize, f64)>) -> Result<Self> {
        Self::from_csr(assemble_checked(dim, entries)?)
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
        csr.check()?;
        Ok(Self::from_symmetric_csr(csr))
    }

    pub(crate) fn from_symmetric_csr(csr: Csr) -> Self {
        let start = Instant::now();
        let dim = csr.dim();
        // From two thirds full, the dense form is the smaller.
        let matrix = if 3.0 * csr.values.len() as f64 >= 2.0 * (dim as f64).powi(2) {
            let mut entries = vec![0.0; dim * dim];
            csr.entries().for_each(|(i, j, value)| entries[i * dim + j] = value);
            Self::dense_with_discs(dim, entries, Discs::of_sparse(&csr))
        } else {
            let fingerprint = csr.fingerprint();
            let (sparse, numbering, discs) = lay_out(csr);
            let stored = |storage| Self { dim, storage, discs, fingerprint, layout_seconds: 0.0 };
            let own = stored(Storage::Sparse(sparse));
            match numbering {
                Some(numbering) => stored(Storage::Renumbered(Box::new(own), numbering)),
                None => own,
            }
        };
        Self { layout_seconds: start.elapsed().as_secs_f64(), ..matrix }
    }

    /// A copy of this sparse matrix in which each value, a place in `csr`, gives way to the value there.
    pub(super) fn filled_from(&self, csr: &Csr) -> Self {
        let storage = match &self.storage {
            Storage::Renumbered(own, numbering) => {
                Storage::Renumbered(Box::new(own.filled_from(csr)), numbering.clone())
            }
            Storage::Sparse(sparse) => Storage::Sparse(sparse.map_values(|place| csr.values[place as usize])),
            dense @ Storage::Dense(_) => dense.clone(),
        };
        let (discs, fingerprint) = match &storage {
            Storage::Renumbered(own, _) => (own.discs, own.fingerprint),
            _ => (Discs::of_sparse(csr), csr.fingerprint()),
        };
        Self { dim: self.dim, storage, discs, fingerprint, layout_seconds: 0.0 }
    }

    pub(crate) fn from_symmetric_dense(dim: usize, entries: Vec<f64>) -> Self {
        let discs = Discs::of_dense(dim, &entries);
        Self::dense_with_discs(dim, entries, discs)
    }

    fn dense_with_discs(dim: usize, entries: Vec<f64>, discs: Discs) -> Self {
        let fingerprint = Fingerprint::default().with_numbers(&entries);
        Self { dim, discs, fingerprint, storage: Storage::Dense(entries), layout_seconds: 0.0 }
    }

    /// The number of rows.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The number of stored entries, in both triangles. A matrix that is two thirds full is stored whole.
    pub fn nonzeros(&self) -> usize {
        match &self.storage {
            Storage::Sparse(sparse) => sparse.nonzeros(),
            Storage::Renumbered(own, _) => own.nonzeros(),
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
            Storage::Renumbered(own, numbering) => {
                let visit: &mut dyn FnMut(usize, usize, f64) =
                    &mut |i, j, value| visit(numbering.stated(i), numbering.stated(j), value);
                own.for_each_entry(visit);
            }
            Storage::Dense(entries) => {
                for (i, row) in entries.chunks(self.dim).enumerate() {
                    row.iter().enumerate().for_each(|(j, &value)| visit(i, j, value));
                }
            }
        }
    }

    pub(crate) fn largest_entry(&self) -> f64 {
        self.discs.largest_entry
    }

    /// A hash of the entries.
    pub(crate) fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    /// Gershgorin's floor under λ₁.
    pub(crate) fn floor(&self) -> f64 {
        self.discs.floor
    }

    /// The matrix in the numbering that it is stored in, and that numbering unless it is the stated one.
    pub(crate) fn own(&self) -> (&Self, Option<&Numbering>) {
        match &self.storage {
            Storage::Renumbered(own, numbering) => (own, Some(numbering)),
            _ => (self, None),
        }
    }

    /// The cost of a product, in sparse entries that are read from a near cache.
    pub(crate) fn work(&self) -> f64 {
        match &self.storage {
            Storage::Sparse(sparse) => sparse.work(),
            Storage::Renumbered(own, _) => own.work() + RENUMBERING_WORK * self.dim as f64,
            Storage::Dense(entries) => DENSE_WORK * entries.len() as f64,
        }
    }

    pub(crate) fn is_thin(&self) -> bool {
        matches!(&self.own().0.storage, Storage::Sparse(sparse) if sparse.is_thin)
    }

    pub(crate) fn is_dense(&self) -> bool {
        matches!(self.storage, Storage::Dense(_))
    }

    /// The entries in the matrix's own numbering, each changed by `map`.
    pub(crate) fn own_rows(&self, map: impl Fn(usize, usize, f64) -> f64) -> Csr {
        let own = self.own().0;
        let mut starts = vec![0; self.dim + 1];
        for i in 1..self.dim {
            let length =
                if let Storage::Sparse(sparse) = &own.storage { sparse.lengths()[i - 1] as usize } else { self.dim };
            starts[i + 1] = starts[i] + length;
        }
        let mut columns = vec![0; self.nonzeros()];
        let mut values = vec![0.0; self.nonzeros()];
        // Each row's start stands one place late, and moves up to be the next row's.
        own.for_each_entry(|i, j, value| {
            let place = &mut starts[i + 1];
            columns[*place] = j as u32;
            values[*place] = map(i, j, value);
            *place += 1;
        });
        Csr { starts, columns, values }
    }

    /// The entries on and below the diagonal, each changed by `map`. The whole diagonal is there, last in each row.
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

    /// D·A·D for the diagonal D = `weights`.
    pub(crate) fn scaled_by(&self, weights: &[f64]) -> Result<Self> {
        let weigh = |i: usize, j: usize, value: f64| value * (weights[i] * weights[j]);
        if self.is_dense() {
            let mut entries = Vec::with_capacity(self.nonzeros());
            self.for_each_entry(|i, j, value| entries.push(weigh(i, j, value)));
            return Self::from_dense(self.dim, entries);
        }
        let mut triplets = Triplets::default();
        self.for_each_entry(|i, j, value| triplets.push((i as u32, j as u32, weigh(i, j, value))));
        Self::from_csr(triplets.assemble(self.dim))
    }

    /// y ← Ax.
    pub(crate) fn multiply(&self, x: &[f64], y: &mut [f64]) {
        self.sweep(&LOCAL, Update { x, y, gain: [1.0], keep: [0.0] }, &mut Vec::new());
    }

    /// Carries out the update in one pass over the matrix, and returns xᵀy for each lane.
    pub(crate) fn sweep<const L: usize>(&self, space: &Space, update: Update<L>, scratch: &mut Vec<f64>) -> [f64; L] {
        let Update { x, y, gain, keep } = update;
        let Storage::Renumbered(own, numbering) = &self.storage else {
            return self.sweep_with(
                space,
                x,
                y,
                scratch,
                #[inline(always)]
                |first, sums, y| finish_piece(&x[L * first..][..y.len()], y, gain, keep, sums),
            );
        };
        scratch.resize(2 * L * self.dim, 0.0);
        let (own_x, own_y) = scratch.split_at_mut(L * self.dim);
        numbering.gather::<L>(x, own_x);
        if keep != [0.0; L] {
            numbering.gather::<L>(y, own_y);
        }
        let products = own.sweep(space, Update { x: own_x, y: own_y, gain, keep }, &mut Vec::new());
        numbering.scatter::<L>(own_y, y);
        products
    }

    /// Forms A·x in the matrix's own numbering. `finish` gets each piece's first row, its sums and its part of y.
    pub(crate) fn sweep_with<const L: usize>(
        &self,
        space: &Space,
        x: &[f64],
        y: &mut [f64],
        scratch: &mut Vec<f64>,
        finish: impl Fn(usize, &[f64], &mut [f64]) -> [f64; L] + Sync,
    ) -> [f64; L] {
        let n = self.dim;
        let entries = match &self.storage {
            Storage::Sparse(sparse) => return sparse.sweep(space, x, y, finish),
            Storage::Renumbered(own, _) => return own.sweep_with(space, x, y, scratch, finish),
            Storage::Dense(entries) => entries,
        };
        if L > 1 {
            scratch.resize(L * n, 0.0);
            scratch.chunks_mut(n).enumerate().for_each(|(lane, copy)| lanes::extract::<L>(x, lane, copy));
        }
        let apart = if L > 1 { &scratch[..] } else { x };
        let leaf = inlined(
            #[inline(always)]
            |piece, [y]: [&mut [f64]; 1]| {
                let first = piece * DENSE_ROWS;
                let mut sums = [[0.0; L]; DENSE_ROWS];
                for (sums, row) in sums.iter_mut().zip(entries[first * n..].chunks(n)) {
                    for (sum, x) in sums.iter_mut().zip(apart.chunks(n)) {
                        *sum = dot_piece(row, x);
                    }
                }
                finish(first, &sums.as_flattened()[..y.len()], y)
            },
        );
        space.fold_pieces(n.div_ceil(DENSE_ROWS), &|piece| L * piece * DENSE_ROWS, [y], n * n / 4, &leaf)
    }
}

/// y ← gain·product + keep·y on one piece, returning xᵀy.
#[inline(always)]
pub(crate) fn finish_piece<const L: usize>(
    x: &[f64],
    y: &mut [f64],
    gain: [f64; L],
    keep: [f64; L],
    product: &[f64],
) -> [f64; L] {
    lanes::axpby_piece::<L, L>(y, keep, gain, product);
    lanes::dot_piece::<L, L>(x, y)
}

impl fmt::Debug for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Matrix").field("dim", &self.dim).field("nonzeros", &self.nonzeros()).finish()
    }
}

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

pub(crate) fn transpose(dim: usize, entries: &mut [f64]) {
    lower_pairs(dim).for_each(|(i, j)| entries.swap(i * dim + j, j * dim + i));
}

/// Replaces each entry and its mirror image by `merge` of the two.
pub(crate) fn merge_triangles(dim: usize, entries: &mut [f64], merge: impl Fn(f64, f64) -> f64) {
    lower_pairs(dim).for_each(|(i, j)| {
        let merged = merge(entries[i * dim + j], entries[j * dim + i]);
        entries[i * dim + j] = merged;
        entries[j * dim + i] = merged;
    });
}

#[cfg(test)]
mod tests {
    use super::*;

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
            let triplets: Triplets =
                pairs.map(|(i, j)| ((i.pow(power) % n) as u32, (j.pow(power) % n) as u32, 1.0)).collect();
            assert_eq!(Matrix::from_symmetric_csr(triplets.assemble_mirrored(n, 1.0)).is_thin(), is_thin);
        }
    }

    /// A band gives runs, a shuffled band is renumbered, and scattered entries with a dense row give the other loops.
    #[test]
    fn every_layout_gives_the_plain_product() {
        let n = 70_001;
        // Cubing shuffles the numbers below this prime.
        for (power, scattered) in [(1, 0), (3, 0), (1, 7)] {
            let band = (1..n).map(|i: usize| (i.pow(power) % n, (i - 1).pow(power) % n));
            let others = (0..n).flat_map(|i| (0..i % (scattered + 1)).map(move |k| (i, (i * i + 9973 * k) % n)));
            let places = band.chain(others).chain((0..scattered * n / 63).map(|j| (3, j)));
            let triplets: Triplets = places.map(|(i, j)| (i as u32, j as u32, ((i + j) % 5) as f64 - 0.75)).collect();
            let csr = triplets.assemble_mirrored(n, 1.0);
            let matrix = Matrix::from_symmetric_csr(csr.clone());
            assert_eq!(matrix.own().1.is_some(), (power, scattered) != (1, 0));

            let x: Vec<f64> = (0..2 * n).map(|i| (i % 11) as f64).collect();
            let mut y = vec![1.0; 2 * n];
            matrix.sweep(&LOCAL, Update { x: &x, y: &mut y, gain: [1.0, 2.0], keep: [0.0, 1.0] }, &mut Vec::new());
            let plain = |i: usize, lane: usize| csr.row(i).map(|(j, value)| value * x[2 * j + lane]).sum::<f64>();
            assert!((0..n).all(|i| y[2 * i] == plain(i, 0) && y[2 * i + 1] == 2.0 * plain(i, 1) + 1.0));
            let disc = |i: usize| csr.row(i).map(|(j, value)| if i == j { value } else { -value.abs() }).sum::<f64>();
            let floor = (0..n).map(disc).fold(f64::INFINITY, f64::min);
            assert!((floor * (1.0 + n as f64 * f64::EPSILON)..=floor).contains(&matrix.floor()));
            assert_eq!(matrix.largest_entry(), csr.values.iter().fold(0.0, |most, value| value.abs().max(most)));
            let mut count = 0;
            matrix.for_each_entry(|i, j, value| count += usize::from(csr.get(i, j) == Some(value)));
            assert_eq!(count, csr.values.len());
        }
    }
}
