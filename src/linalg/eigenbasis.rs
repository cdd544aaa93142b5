//! The full eigendecomposition of a dense symmetric matrix, or of MᵀM from the singular values of a dense M.

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::svd::{ComputeSvdVectors, SvdParams, svd, svd_scratch};
use faer::{Auto, Mat, MatRef, Par, Side, Spec};

use super::tridiagonal::Tridiagonal;
use super::vector;
use crate::context::{LOCAL, Monitor};
use crate::error::{Error, Result};

/// The limit on the sweeps of Jacobi's method, which converges quadratically and needs far fewer.
const MAX_SWEEPS: usize = 60;
/// A matrix is *graded* if its largest entry exceeds GRADED times its least diagonal entry.
const GRADED: f64 = 8.0;
/// Up to this dimension a graded matrix is diagonalised by rotations, which then take a few tenths of a second at most.
const ROTATED_DIM: usize = 256;

/// The eigendecomposition A = VΛVᵀ of a dense symmetric matrix.
#[derive(Default)]
pub(crate) struct Eigenbasis {
    /// The eigenvalues, in increasing order.
    pub values: Vec<f64>,
    /// The orthonormal eigenvectors, in the order of their eigenvalues.
    pub vectors: Vec<Vec<f64>>,
    /// One zero for each eigenvalue: the off-diagonal with which [`Self::diagonal`] presents Λ as tridiagonal.
    zeros: Vec<f64>,
}

impl Eigenbasis {
    /// The eigendecomposition of a symmetric matrix, from its lower triangle.
    pub fn new(matrix: MatRef<f64>) -> Result<Self> {
        Self::of_owned(matrix.to_owned())
    }

    /// The eigendecomposition of a symmetric matrix, which is first scaled in place so that its largest entry is near
    /// 1.
    fn of_owned(mut matrix: Mat<f64>) -> Result<Self> {
        let scale = vector::power_of_two(matrix.norm_max());
        matrix *= faer::Scale(1.0 / scale);
        let eigen = matrix.self_adjoint_eigen(Side::Lower).map_err(|_| Error::NoConvergence)?;
        Ok(Self {
            values: eigen.S().column_vector().iter().map(|value| scale * value).collect(),
            vectors: eigen.U().col_iter().map(|column| column.iter().copied().collect()).collect(),
            zeros: vec![0.0; matrix.nrows()],
        })
    }

    /// The eigendecomposition of a symmetric matrix, or [`Error::Halted`] if the solve is told to stop first. It is
    /// reckoned to cost 5n³ multiplications.
    pub fn interruptible(matrix: Mat<f64>, monitor: &Monitor) -> Result<Self> {
        monitor.wait_for(5.0 * (matrix.nrows() as f64).powi(3), move || Self::of_owned(matrix))
    }

    /// The eigendecomposition VΣ²Vᵀ of MᵀM, from M = UΣVᵀ for the `matrix` M. Also returns the columns of UΣ, in the
    /// order of the eigenvalues. The errors are of size ε‖M‖ in M. It is [`Error::Halted`] if the solve is told to stop
    /// first.
    pub fn of_gram(mut matrix: Mat<f64>, monitor: &Monitor) -> Result<(Self, Vec<Vec<f64>>)> {
        let (m, n) = matrix.shape();
        monitor.wait_for(8.0 * (m + n) as f64 * (n as f64).powi(2), move || {
            let scale = vector::power_of_two(matrix.norm_max());
            matrix *= faer::Scale(1.0 / scale);
            // faer would start a tall matrix with a QR factorisation, which drops a column at 16mε of its norm.
            let params = Spec::new(SvdParams { qr_ratio_threshold: f64::INFINITY, ..<SvdParams as Auto<f64>>::auto() });
            let rank = m.min(n);
            let (mut values, mut left, mut right) = (Diag::zeros(rank), Mat::zeros(m, rank), Mat::zeros(n, n));
            let scratch = svd_scratch::<f64>(m, n, ComputeSvdVectors::Thin, ComputeSvdVectors::Full, Par::Seq, params);
            let mut buffer = MemBuffer::new(scratch);
            let stack = MemStack::new(&mut buffer);
            svd(matrix.as_ref(), values.as_mut(), Some(left.as_mut()), Some(right.as_mut()), Par::Seq, stack, params)
                .map_err(|_| Error::NoConvergence)?;
            let singular_value = |k: usize| if k < rank { scale * values[k] } else { 0.0 };
            let image = |k: usize| (0..m).map(|i| singular_value(k) * left[(i, k.min(rank - 1))]).collect();
            let basis = Self {
                values: (0..n).rev().map(|k| singular_value(k).powi(2)).collect(),
                vectors: (0..n).rev().map(|k| right.col_as_slice(k).to_vec()).collect(),
                zeros: vec![0.0; n],
            };
            Ok((basis, (0..n).rev().map(image).collect()))
        })
    }

    /// The eigendecomposition of a small symmetric matrix, given by rows, by Jacobi's method. Where the rows differ in
    /// size, each eigenvalue is accurate relative to its own terms (Demmel and Veselić, 1992), and not only to the
    /// largest.
    pub fn by_rotations(mut rows: Vec<Vec<f64>>) -> Self {
        let n = rows.len();
        let mut vectors: Vec<Vec<f64>> = (0..n).map(|i| (0..n).map(|j| f64::from(i == j)).collect()).collect();
        for _ in 0..MAX_SWEEPS {
            let mut is_diagonal = true;
            for (p, q) in (0..n).flat_map(|q| (0..q).map(move |p| (p, q))) {
                let [first, second, coupling] = [rows[p][p], rows[q][q], rows[p][q]];
                // The entry (p, q) is negligible if it is at most ε/4 times the smaller of the two diagonal entries.
                if coupling.abs() <= 0.25 * f64::EPSILON * first.abs().min(second.abs()) {
                    continue;
                }
                is_diagonal = false;
                // The rotation that zeroes entry (p, q) has tan θ = A[p][q]/(h + sign(h)·√(h² + A[p][q]²)), where h =
                // (A[q][q] − A[p][p])/2.
                let half_gap = 0.5 * second - 0.5 * first;
                let tangent = coupling / (half_gap + half_gap.hypot(coupling).copysign(half_gap));
                let cosine = (1.0 + tangent * tangent).sqrt().recip();
                let rotate = |a: f64, b: f64| (cosine * (a - tangent * b), cosine * (b + tangent * a));
                for k in 0..n {
                    (rows[p][k], rows[q][k]) = rotate(rows[p][k], rows[q][k]);
                    (vectors[p][k], vectors[q][k]) = rotate(vectors[p][k], vectors[q][k]);
                }
                // The 2 × 2 block becomes diag(A[p][p] − tan θ·A[p][q], A[q][q] + tan θ·A[p][q]). Columns p and q then
                // follow by symmetry.
                (rows[p][p], rows[p][q]) = (first - tangent * coupling, 0.0);
                (rows[q][p], rows[q][q]) = (0.0, second + tangent * coupling);
                (0..n).for_each(|k| (rows[k][p], rows[k][q]) = (rows[p][k], rows[q][k]));
            }
            if is_diagonal {
                break;
            }
        }
        let mut pairs: Vec<(f64, Vec<f64>)> = (0..n).map(|i| rows[i][i]).zip(vectors).collect();
        pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (values, vectors) = pairs.into_iter().unzip();
        Self { values, vectors, zeros: vec![0.0; n] }
    }

    /// The eigendecomposition of a symmetric matrix whose rows may differ widely in size. It is by rotations where they
    /// do, unless that would be slow. It is [`Error::Halted`] if the matrix is large and the solve is told to stop.
    pub fn of_graded(matrix: MatRef<f64>, monitor: Option<&Monitor>) -> Result<Self> {
        let n = matrix.nrows();
        if !matrix.is_all_finite() {
            return Err(Error::overflow());
        }
        let least = matrix.diagonal().column_vector().iter().fold(f64::INFINITY, |least, entry| least.min(entry.abs()));
        if n <= ROTATED_DIM && matrix.norm_max() > GRADED * least {
            return Ok(Self::by_rotations(
                (0..n).map(|i| (0..n).map(|j| matrix[(i.max(j), i.min(j))]).collect()).collect(),
            ));
        }
        monitor.map_or_else(|| Self::new(matrix), |monitor| Self::interruptible(matrix.to_owned(), monitor))
    }

    /// The matrix whose columns are the first `count` eigenvectors.
    pub fn first_vectors(&self, count: usize) -> Mat<f64> {
        Mat::from_fn(self.values.len(), count, |i, j| self.vectors[j][i])
    }

    /// The matrix's 2-norm, which is the largest magnitude of an eigenvalue.
    pub fn norm(&self) -> f64 {
        LOCAL.norm_inf(&self.values)
    }

    /// Vᵀx: the coordinates of x in the basis V of eigenvectors.
    pub fn coordinates(&self, x: &[f64]) -> Vec<f64> {
        LOCAL.dots(&self.vectors, x)
    }

    /// V·`coordinates`: the vector that has these coordinates in the basis V of eigenvectors.
    pub fn expand(&self, coordinates: &[f64]) -> Vec<f64> {
        LOCAL.combine(self.vectors[0].len(), coordinates, &self.vectors)
    }

    /// The diagonal matrix of the eigenvalues from number `from` on, as a [`Tridiagonal`] with a zero off-diagonal.
    pub fn diagonal(&self, from: usize) -> Tridiagonal<'_> {
        Tridiagonal { diagonal: &self.values[from..], off_diagonal: &self.zeros[from..self.values.len()] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Eliminating the stiff variable leaves [[2, 1], [1, 2]], to thirty digits.
    #[test]
    fn rotations_find_small_eigenvalues_beside_a_huge_one() {
        let basis = Eigenbasis::by_rotations(vec![vec![3.0, 1e15, 2.0], vec![1e15, 1e30, 1e15], vec![2.0, 1e15, 3.0]]);
        assert!(LOCAL.distance(&basis.values[..2], &[1.0, 3.0]) < 1e-14, "{:?}", basis.values);
    }
}
