//! Products with a stored matrix, in each of its forms of storage. A *sweep* is one pass over the matrix that forms Ax
//! and also does the vector work that follows. It serves `L` interleaved vectors, or *lanes*, at once.

use std::ops::Range;

use super::matrix::{Matrix, Storage};
use super::tiled::Tiled;
use crate::context::{LOCAL, Space};
use crate::linalg::lanes;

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
        let (own, numbering) = match &self.storage {
            Storage::Renumbered(own, numbering) => (own, numbering),
            Storage::Tiled(tiled) => return sweep_in_place(tiled, space, Update { x, y, gain, keep }),
            _ => {
                return self.sweep_with(
                    space,
                    x,
                    y,
                    scratch,
                    #[inline(always)]
                    |first, sums, y| finish_piece(&x[L * first..][..y.len()], y, gain, keep, sums),
                );
            }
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
        let product = match &self.storage {
            Storage::Sparse(sparse) => return sparse.sweep(space, x, y, finish),
            Storage::Renumbered(own, _) => return own.sweep_with(space, x, y, scratch, finish),
            Storage::Dense(full) => full.product::<L>(space, x, scratch),
            Storage::Tiled(tiled) => {
                scratch.resize(y.len(), 0.0);
                sweep_in_place(tiled, space, Update { x, y: scratch, gain: [1.0; L], keep: [0.0; L] });
                scratch
            }
        };
        space.fold_rows(
            self.dim(),
            L,
            4 * L,
            [y],
            #[inline(always)]
            |at, [y]| finish(at.start, &product[L * at.start..L * at.end], y),
        )
    }
}

/// The sweep of a tiled matrix with the diagonal D. Its terms come in no order of rows, so they are summed in y itself:
///
/// ```text
/// y ← keep·y + gain·Dx,        y ← y + gain·(A − D)x.
/// ```
fn sweep_in_place<const L: usize>(tiled: &Tiled, space: &Space, Update { x, y, gain, keep }: Update<L>) -> [f64; L] {
    let n = x.len() / L;
    let piece = |at: &Range<usize>| L * at.start..L * at.end;
    space.fold_rows(
        n,
        L,
        3 * L,
        [&mut *y],
        #[inline(always)]
        |at, [y]| {
            lanes::add_diagonal_piece(y, keep, gain, &tiled.diagonal()[at.clone()], &x[piece(&at)]);
            []
        },
    );
    tiled.add_off_diagonal::<L>(space, gain, x, y);
    space.fold_chunks(
        n,
        2 * L,
        [],
        #[inline(always)]
        |at, []| lanes::dot_piece::<L, L>(&x[piece(&at)], &y[piece(&at)]),
    )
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
