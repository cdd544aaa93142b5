//! Products with a stored matrix, in each of its forms of storage. A *sweep* is one pass over the matrix that forms Ax
//! and also does the vector work that follows. It serves `L` interleaved vectors, or *lanes*, at once.

use super::matrix::{Matrix, Storage};
use crate::context::{LOCAL, Space, inlined};
use crate::linalg::lanes;
use crate::linalg::vector::dot_piece;

/// The number of rows of a dense matrix that make one piece of work in a product.
const DENSE_ROWS: usize = 32;

/// The operands of y ← gain·A·x + keep·y, on `L` lanes (interleaved vectors).
pub(crate) struct Update<'v, const L: usize> {
    /// The `L` interleaved vectors that the matrix multiplies.
    pub x: &'v [f64],
    /// The `L` interleaved vectors that are updated.
    pub y: &'v mut [f64],
    /// For each lane, the factor of the product A·x.
    pub gain: [f64; L],
    /// For each lane, the factor of the old y. If it is zero in every lane, the old y is not read.
    pub keep: [f64; L],
}

impl Matrix {
    /// The matrix-vector product y ← Ax.
    pub(crate) fn multiply(&self, x: &[f64], y: &mut [f64]) {
        self.sweep(&LOCAL, Update { x, y, gain: [1.0], keep: [0.0] }, &mut Vec::new());
    }

    /// Carries out y ← gain·A·x + keep·y in one pass over the matrix, and returns xᵀy with the new y for each lane.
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
        scratch.resize(2 * L * self.dim(), 0.0);
        let (own_x, own_y) = scratch.split_at_mut(L * self.dim());
        numbering.gather::<L>(x, own_x);
        if keep != [0.0; L] {
            numbering.gather::<L>(y, own_y);
        }
        let products = own.sweep(space, Update { x: own_x, y: own_y, gain, keep }, &mut Vec::new());
        numbering.scatter::<L>(own_y, y);
        products
    }

    /// Forms A·x piece by piece, in the numbering that the matrix is stored in. `finish` gets each piece's first row,
    /// its entries of A·x and its part of y. Returns the sum of the results of `finish`, for each lane.
    pub(crate) fn sweep_with<const L: usize>(
        &self,
        space: &Space,
        x: &[f64],
        y: &mut [f64],
        scratch: &mut Vec<f64>,
        finish: impl Fn(usize, &[f64], &mut [f64]) -> [f64; L] + Sync,
    ) -> [f64; L] {
        let n = self.dim();
        let entries = match &self.storage {
            Storage::Sparse(sparse) => return sparse.sweep(space, x, y, finish),
            Storage::Tiled(tiled) => return tiled.sweep(space, x, y, scratch, finish),
            Storage::Renumbered(own, _) => return own.sweep_with(space, x, y, scratch, finish),
            Storage::Dense(entries) => entries,
        };
        // A dense row multiplies contiguous vectors, so the lanes are first copied apart.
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

/// y ← gain·product + keep·y on one piece of rows, where `product` is that piece of A·x. Returns the piece's xᵀy with
/// the new y, for each lane.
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
