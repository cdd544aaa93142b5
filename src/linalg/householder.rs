//! The triangular factor R of a dense matrix, by Householder reflections in panels (Schreiber and Van Loan, 1989).
//!
//! faer's own QR takes a column for zero once it has shrunk to 16ε·(the number of rows) of its norm. That loses the
//! smallest singular values of an ill-posed problem, so here no column is ever dropped.

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::{Accum, Mat, Par};

use super::vector::{axpy_piece, dot_piece, short_norm};
use crate::context::in_widest_registers;

/// The number of reflections that are applied together to the columns on their right.
const PANEL: usize = 24;

/// The upper trapezoidal R with RᵀR = AᵀA, for an m × n `matrix` A. It has min(m, n) rows. Columns 0 to j of A must be
/// zero from row `height(j)` on, and no work is spent there.
pub(crate) fn triangular_factor(mut matrix: Mat<f64>, height: impl Fn(usize) -> usize) -> Mat<f64> {
    let (rank, n) = (matrix.nrows().min(matrix.ncols()), matrix.ncols());
    for first in (0..rank).step_by(PANEL) {
        let end = rank.min(first + PANEL);
        let rows = first..height(end - 1).max(end);
        let mut reflectors = Mat::zeros(rows.len(), end - first);
        in_widest_registers(
            #[inline(always)]
            || {
                for j in first..end {
                    let below = j..height(j).max(j + 1);
                    let reflector = &mut reflectors.col_as_slice_mut(j - first)[j - first..][..below.len()];
                    reflect(&mut matrix.col_as_slice_mut(j)[below.clone()], reflector);
                    // x ← (I − vvᵀ)x for the other columns of the panel.
                    for other in j + 1..end {
                        let column = &mut matrix.col_as_slice_mut(other)[below.clone()];
                        axpy_piece(column, -dot_piece(reflector, column), reflector);
                    }
                }
            },
        );
        if end < n {
            // The panel's reflections together are I − VL⁻¹Vᵀ, where L is VᵀV below its diagonal and 1 on it.
            let mut rest = matrix.get_mut(rows, end..);
            let mut lower = reflectors.transpose() * &reflectors;
            lower.diagonal_mut().fill(1.0);
            let mut parts = reflectors.transpose() * rest.as_ref();
            solve_lower_triangular_in_place(lower.as_ref(), parts.as_mut(), Par::Seq);
            matmul(rest.as_mut(), Accum::Add, &reflectors, &parts, -1.0, Par::Seq);
        }
    }
    matrix.get(..rank, ..).to_owned()
}

/// Overwrites x with its reflection (I − vvᵀ)x = ∓‖x‖e₁, and writes v to `reflector`, which must be zero.
#[inline(always)]
fn reflect(x: &mut [f64], reflector: &mut [f64]) {
    let length = short_norm(x);
    if length < f64::MIN_POSITIVE {
        return x.fill(0.0);
    }
    // v = (x/‖x‖ ± e₁)/√(1 + |x₁|/‖x‖), with the sign of x₁, so that ‖v‖² = 2.
    let root = (1.0 + x[0].abs() / length).sqrt();
    axpy_piece(reflector, 1.0 / length / root, x);
    reflector[0] = root.copysign(x[0]);
    let head = -length.copysign(x[0]);
    x.fill(0.0);
    x[0] = head;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The entries are small integers, so AᵀA is exact. The shapes cover several panels, and a staircase.
    #[test]
    fn the_factor_has_the_gram_matrix() {
        for (m, n, slope) in [(70, 60, 70), (30, 60, 30), (130, 60, 2), (1, 1, 1)] {
            let height = |j: usize| m.min(slope * (j + 1));
            let matrix =
                Mat::from_fn(m, n, |i, j| if i < height(j) { ((i * i + 3 * j * i + j) % 7) as f64 } else { 0.0 });
            let (gram, factor) = (matrix.transpose() * &matrix, triangular_factor(matrix, height));
            assert!((0..factor.nrows()).all(|i| (0..i).all(|j| factor[(i, j)] == 0.0)));
            assert!((factor.transpose() * &factor - &gram).norm_max() <= 1e-14 * gram.norm_max());
        }
    }
}
