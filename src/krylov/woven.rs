//! The Lanczos step on a matrix in tiles, with the two Lanczos vectors *woven* together: each variable's entries of the
//! older vector y stand next to its entries of the newer vector x. A scattered entry of A then costs one cache miss,
//! and not two.
//!
//! The vectors are unscaled, y = βⱼ₋₂qⱼ₋₁ and x = βⱼ₋₁qⱼ. The next is z = βⱼqⱼ₊₁ = keep·y + gain·Ax − ωx, where gain =
//! 1/‖x‖, keep = −‖x‖/‖y‖ and ω = αⱼ/‖x‖. With D the diagonal of A, that takes one pass over the tiles and two over the
//! vectors:
//!
//! ```text
//! y ← y + (gain/keep)(A − D)x,
//! ω = xᵀ(keep·y + gain·Dx)/xᵀx,
//! (y, x) ← (x, keep·y + (gain·D − ωI)x).
//! ```

use std::array::from_fn;

use crate::context::{Space, has_fused_multiply_add, store_past_cache};
use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::lanes::Lane;
use crate::linalg::vector::SAFE_SQUARE;
use crate::operator::unless_overflowed;
use crate::sparse::{Tiled, multiply_add};

/// Vectors are woven only if the largest entry of A, scaled and unscaled, lies within this factor of 1. The quotient
/// gain/keep then cannot overflow, since a recurrence normalises an extreme start, and ends where ‖x‖ is tiny beside
/// ‖A‖.
const MODERATE: f64 = 1e40;
/// The number of rows whose partial sums advance together, enough to hide the latency of an addition.
const ROWS: usize = 4;

/// One variable's entries of the older and of the newer vector, in each of `L` lanes.
type Row<const L: usize> = [[f64; L]; 2];

/// Whether a Lanczos recurrence on `op` can weave its vectors: it is a matrix in tiles, of moderate size, with no
/// projection.
pub(super) fn is_suited(op: Projected) -> bool {
    let Some(matrix) = op.hessian.multiplied_matrix().filter(|matrix| matrix.tiles().is_some()) else { return false };
    let is_moderate = |scale: f64| (1.0 / MODERATE..MODERATE).contains(&(scale * matrix.largest_entry()));
    op.null_space.codimension() == 0 && is_moderate(1.0) && is_moderate(op.hessian.scale())
}

/// Takes one Lanczos step on the `woven` vectors of `L` lanes, whose older and newer vectors have these `lengths`.
/// Returns each lane's coefficients (αⱼ, βⱼ), and writes its new vector to its entry of `copies`, unless that is empty.
pub(super) fn step<const L: usize>(
    op: Projected,
    tiled: &Tiled,
    woven: &mut [f64],
    lengths: [[f64; 2]; L],
    copies: [&mut [f64]; 2],
) -> Result<[(f64, f64); L]> {
    let space = op.space();
    op.context().count_products(L);
    // Before the first step y is zero, and its length is given as infinite. Any factor of it will then do.
    let keep = lengths.map(|[before, length]| if before.is_finite() { -length / before } else { 1.0 });
    let gain = lengths.map(|[_, length]| op.hessian.scale() / length);
    tiled.add_off_diagonal_woven::<L>(space, from_fn(|lane| gain[lane] / keep[lane]), woven);

    let rest = Rest { diagonal: tiled.diagonal(), keep, gain, weight: [0.0; L] };
    let inner = unless_overflowed(rest.inner_product(space, woven))?;
    let alpha: [f64; L] = from_fn(|lane| inner[lane] / lengths[lane][1]);
    let weight = from_fn(|lane| -alpha[lane] / lengths[lane][1]);
    let squares = Rest { weight, ..rest }.advance(&space.backward(), woven, copies);
    Ok(from_fn(|lane| {
        let is_safe = (SAFE_SQUARE..f64::INFINITY).contains(&squares[lane]);
        let newer = Lane::new(woven, 2 * L, L + lane);
        (alpha[lane], if is_safe { squares[lane].sqrt() } else { space.norm(&newer.to_vec()) })
    }))
}

/// The part of a step that follows the tiles: z = keep·y + (gain·D + weight·I)x, with factors for each lane.
#[derive(Clone, Copy)]
struct Rest<'d, const L: usize> {
    diagonal: &'d [f64],
    keep: [f64; L],
    gain: [f64; L],
    weight: [f64; L],
}

impl<const L: usize> Rest<'_, L> {
    /// xᵀz for each lane.
    fn inner_product(self, space: &Space, woven: &[f64]) -> [f64; L] {
        let rows: &[Row<L>] = woven.as_chunks().0.as_chunks().0;
        space.fold_chunks(
            rows.len(),
            2 * L + 1,
            [],
            #[inline(always)]
            |at, []| {
                let (rows, diagonal) = (&rows[at.clone()], &self.diagonal[at]);
                match has_fused_multiply_add() {
                    true => self.inner_product_piece::<true>(rows, diagonal),
                    false => self.inner_product_piece::<false>(rows, diagonal),
                }
            },
        )
    }

    /// (y, x) ← (x, z). Writes each lane of z to its entry of `copies`, unless that is empty, and returns zᵀz.
    fn advance(self, space: &Space, woven: &mut [f64], [first, second]: [&mut [f64]; 2]) -> [f64; L] {
        let widths = [2 * L, usize::from(!first.is_empty()), usize::from(!second.is_empty())];
        space.fold_uneven_rows(
            self.diagonal.len(),
            widths,
            4 * L + 1,
            [woven, first, second],
            #[inline(always)]
            |at, [woven, first, second]| {
                let (rows, diagonal) = (woven.as_chunks_mut().0.as_chunks_mut().0, &self.diagonal[at]);
                let squares = match has_fused_multiply_add() {
                    true => self.advance_piece::<true>(rows, diagonal),
                    false => self.advance_piece::<false>(rows, diagonal),
                };
                store_past_cache(first, rows.iter().map(|[_, newer]| newer[0]));
                store_past_cache(second, rows.iter().map(|[_, newer]| newer[L - 1]));
                squares
            },
        )
    }

    /// One variable's entries of z, from its entries of y and x and its diagonal `entry`.
    #[inline(always)]
    fn z<const IS_FUSED: bool>(self, [mut y, x]: Row<L>, entry: f64) -> [f64; L] {
        for lane in 0..L {
            let factor = multiply_add::<IS_FUSED>(self.gain[lane], entry, self.weight[lane]);
            y[lane] = multiply_add::<IS_FUSED>(factor, x[lane], self.keep[lane] * y[lane]);
        }
        y
    }

    /// xᵀz on some rows, on the calling thread.
    #[inline(always)]
    fn inner_product_piece<const IS_FUSED: bool>(self, rows: &[Row<L>], diagonal: &[f64]) -> [f64; L] {
        let mut sums = Sums::<L, IS_FUSED>::ZERO;
        let ((groups, rest), (entries, last_entries)) = (rows.as_chunks::<ROWS>(), diagonal.as_chunks::<ROWS>());
        for (rows, entries) in groups.iter().zip(entries) {
            for k in 0..ROWS {
                sums.add(k, rows[k][1], self.z::<IS_FUSED>(rows[k], entries[k]));
            }
        }
        let mut sums = std::hint::black_box(sums);
        for (&row, &entry) in rest.iter().zip(last_entries) {
            sums.add(0, row[1], self.z::<IS_FUSED>(row, entry));
        }
        sums.total()
    }

    /// (y, x) ← (x, z) on some rows, on the calling thread. Returns zᵀz.
    #[inline(always)]
    fn advance_piece<const IS_FUSED: bool>(self, rows: &mut [Row<L>], diagonal: &[f64]) -> [f64; L] {
        let mut sums = Sums::<L, IS_FUSED>::ZERO;
        let ((groups, rest), (entries, last_entries)) = (rows.as_chunks_mut::<ROWS>(), diagonal.as_chunks::<ROWS>());
        for (rows, entries) in groups.iter_mut().zip(entries) {
            for k in 0..ROWS {
                let z = self.z::<IS_FUSED>(rows[k], entries[k]);
                sums.add(k, z, z);
                rows[k] = [rows[k][1], z];
            }
        }
        let mut sums = std::hint::black_box(sums);
        for (row, &entry) in rest.iter_mut().zip(last_entries) {
            let z = self.z::<IS_FUSED>(*row, entry);
            sums.add(0, z, z);
            *row = [row[1], z];
        }
        sums.total()
    }
}

/// The `ROWS` partial sums of a dot product in each of `L` lanes. A lane's arithmetic does not depend on `L`. Loops
/// hide the sums from the compiler before they are added up, or it would vectorise the loop to suit that addition.
#[derive(Clone, Copy)]
struct Sums<const L: usize, const IS_FUSED: bool>([[f64; L]; ROWS]);

impl<const L: usize, const IS_FUSED: bool> Sums<L, IS_FUSED> {
    const ZERO: Self = Self([[0.0; L]; ROWS]);

    /// Adds a·b to partial sum k of each lane.
    #[inline(always)]
    fn add(&mut self, k: usize, a: [f64; L], b: [f64; L]) {
        (0..L).for_each(|lane| self.0[k][lane] = multiply_add::<IS_FUSED>(a[lane], b[lane], self.0[k][lane]));
    }

    /// The sum of each lane's partial sums.
    #[inline(always)]
    fn total(self) -> [f64; L] {
        from_fn(|lane| (self.0[0][lane] + self.0[1][lane]) + (self.0[2][lane] + self.0[3][lane]))
    }
}
