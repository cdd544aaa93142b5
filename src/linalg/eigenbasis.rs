//! The full eigendecomposition of a dense symmetric matrix.

use faer::{Mat, MatRef, Side};

use super::tridiagonal::Tridiagonal;
use super::vector;
use crate::context::monitor::Monitor;
use crate::context::space::LOCAL;
use crate::error::{Error, Result};

/// Jacobi's method converges quadratically, in far fewer sweeps than this.
const SWEEPS: usize = 60;

/// Eigenvalues in rising order, and their unit vectors.
#[derive(Default)]
pub(crate) struct Eigenbasis {
    pub values: Vec<f64>,
    pub vectors: Vec<Vec<f64>>,
    zeros: Vec<f64>,
}

impl Eigenbasis {
    pub fn new(matrix: MatRef<f64>) -> Result<Self> {
        Self::of_owned(matrix.to_owned())
    }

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

    /// As [`Self::new`], unless the solve is told to stop first.
    pub fn interruptible(matrix: Mat<f64>, monitor: &Monitor) -> Result<Self> {
        monitor.wait_for(5.0 * (matrix.nrows() as f64).powi(3), move || Self::of_owned(matrix))
    }

    /// By Jacobi's rotations, for a small matrix given by rows. Where its rows differ in size, each eigenvalue is accurate
    /// beside its own terms (Demmel and Veselić, 1992), and not only beside the largest.
    pub fn by_rotations(mut rows: Vec<Vec<f64>>) -> Self {
        let n = rows.len();
        let mut vectors: Vec<Vec<f64>> = (0..n).map(|i| (0..n).map(|j| f64::from(i == j)).collect()).collect();
        for _ in 0..SWEEPS {
            let mut is_diagonal = true;
            for (p, q) in (0..n).flat_map(|q| (0..q).map(move |p| (p, q))) {
                let [first, second, coupling] = [rows[p][p], rows[q][q], rows[p][q]];
                if coupling.abs() <= 0.25 * f64::EPSILON * first.abs().min(second.abs()) {
                    continue;
                }
                is_diagonal = false;
                let half_gap = 0.5 * second - 0.5 * first;
                let tangent = coupling / (half_gap + half_gap.hypot(coupling).copysign(half_gap));
                let cosine = (1.0 + tangent * tangent).sqrt().recip();
                let turn = |a: f64, b: f64| (cosine * (a - tangent * b), cosine * (b + tangent * a));
                for k in 0..n {
                    (rows[p][k], rows[q][k]) = turn(rows[p][k], rows[q][k]);
                    (vectors[p][k], vectors[q][k]) = turn(vectors[p][k], vectors[q][k]);
                }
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

    pub fn norm(&self) -> f64 {
        LOCAL.norm_inf(&self.values)
    }

    pub fn coordinates(&self, x: &[f64]) -> Vec<f64> {
        LOCAL.dots(&self.vectors, x)
    }

    pub fn expand(&self, coordinates: &[f64]) -> Vec<f64> {
        LOCAL.combine(self.vectors[0].len(), coordinates, &self.vectors)
    }

    /// The eigenvalues from number `from` on, as a diagonal matrix.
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
