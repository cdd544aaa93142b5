//! Random numbers, vectors and sparse symmetric matrices.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, StandardNormal};

use crate::context::LOCAL;
use crate::sparse::{Matrix, Triplet, Triplets};

/// The seeded random number generator from which a test problem is drawn.
pub(super) struct Random(Xoshiro256PlusPlus);

/// A sparse symmetric matrix whose entries can still be changed, before it is assembled.
pub(super) struct MatrixBuilder {
    /// The matrix's n diagonal entries.
    pub diagonal: Vec<f64>,
    /// The entries strictly below the diagonal, as (row, column, value).
    pub below: Vec<Triplet>,
}

/// The peak bytes that generating an n × n matrix takes: half its entries as triplets, its compressed rows, and perhaps
/// its dense form.
pub(super) fn matrix_bytes(n: usize, density: f64) -> f64 {
    20.0 * n as f64 * (2.0 + density * n as f64)
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// Draws a standard normal number.
    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    /// Draws a number uniformly from [0, 1).
    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    /// Draws a whole number uniformly from −100 to 100.
    pub fn integer(&mut self) -> f64 {
        f64::from(self.0.random_range(-100..=100))
    }

    /// Draws a vector of `n` independent standard normal entries.
    pub fn vector(&mut self, n: usize) -> Vec<f64> {
        (0..n).map(|_| self.normal()).collect()
    }

    /// Draws a unit vector uniformly from the sphere in ℝⁿ.
    pub fn direction(&mut self, n: usize) -> Vec<f64> {
        let mut direction = self.vector(n);
        LOCAL.normalize(&mut direction);
        direction
    }

    /// Draws a sparse symmetric n × n matrix with values from `entry`. The diagonal is full. Each off-diagonal pair is
    /// present with probability max(`density`, 1/n), and at least one pair is.
    pub fn symmetric_matrix(&mut self, n: usize, density: f64, entry: fn(&mut Self) -> f64) -> MatrixBuilder {
        let density = density.max(1.0 / n as f64);
        // ⌊Exp(1)/rate⌋ is geometric with success probability `density`, for rate = −ln(1 − density).
        let rate = -(-density).ln_1p();
        let expected = 0.5 * density * (n as f64).powi(2);
        // The capacity is six standard deviations above the expected number of entries.
        let mut below = Vec::with_capacity((expected + 6.0 * expected.sqrt()) as usize + n);
        // Geometric gaps skip from entry to entry of the lower triangle, so the work is O(entries), not O(n²).
        let mut i = 1;
        let mut j = 0;
        loop {
            j += (self.0.sample::<f64, _>(Exp1) / rate) as usize;
            while j >= i && i < n {
                (i, j) = (i + 1, j - i);
            }
            if i >= n {
                break;
            }
            below.push((i as u32, j as u32, entry(self)));
            j += 1;
        }
        if below.is_empty() && n > 1 {
            below.push((1, 0, 1.0));
        }
        MatrixBuilder { diagonal: (0..n).map(|_| entry(self)).collect(), below }
    }
}

impl MatrixBuilder {
    /// For each row, the sum of the absolute values of its off-diagonal entries: its Gershgorin radius.
    pub fn row_sums(&self) -> Vec<f64> {
        let mut sums = vec![0.0; self.diagonal.len()];
        for &(i, j, value) in &self.below {
            sums[i as usize] += value.abs();
            sums[j as usize] += value.abs();
        }
        sums
    }

    /// Assembles the diagonal and the lower triangle into a symmetric matrix.
    pub fn finish(self) -> Matrix {
        let diagonal: Vec<Triplet> = self.diagonal.iter().zip(0..).map(|(&value, i)| (i, i, value)).collect();
        let mut triplets: Triplets = self.below.into_iter().collect();
        triplets.append(&diagonal);
        Matrix::from_lower_csr(triplets.assemble(self.diagonal.len()))
    }
}
