//! Random numbers, vectors and sparse symmetric matrices.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, StandardNormal};

use crate::context::space::LOCAL;
use crate::sparse::matrix::Matrix;
use crate::sparse::triplets::{Triplet, Triplets};

pub(super) struct Random(Xoshiro256PlusPlus);

/// A symmetric matrix that is still being made.
pub(super) struct Draft {
    pub diagonal: Vec<f64>,
    pub below: Vec<Triplet>,
}

/// The most memory that making a matrix takes: half its entries as triplets, its rows, and perhaps its dense form.
pub(super) fn matrix_bytes(n: usize, density: f64) -> f64 {
    20.0 * n as f64 * (2.0 + density * n as f64)
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    /// In [0, 1).
    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    /// A whole number from −100 to 100.
    pub fn integer(&mut self) -> f64 {
        f64::from(self.0.random_range(-100..=100))
    }

    pub fn vector(&mut self, n: usize) -> Vec<f64> {
        (0..n).map(|_| self.normal()).collect()
    }

    pub fn direction(&mut self, n: usize) -> Vec<f64> {
        let mut direction = self.vector(n);
        LOCAL.normalize(&mut direction);
        direction
    }

    /// Each pair off the diagonal is there with probability `density`, or 1/n if that is more. At least one is.
    pub fn draft(&mut self, n: usize, density: f64, entry: fn(&mut Self) -> f64) -> Draft {
        let density = density.max(1.0 / n as f64);
        let rate = -(-density).ln_1p();
        let expected = 0.5 * density * (n as f64).powi(2);
        let mut below = Vec::with_capacity((expected + 6.0 * expected.sqrt()) as usize + n);
        // The gaps between entries are geometric, so the work follows the entries and not n².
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
        Draft { diagonal: (0..n).map(|_| entry(self)).collect(), below }
    }
}

impl Draft {
    /// For each row, the sum of the sizes of its entries off the diagonal.
    pub fn row_sums(&self) -> Vec<f64> {
        let mut sums = vec![0.0; self.diagonal.len()];
        for &(i, j, value) in &self.below {
            sums[i as usize] += value.abs();
            sums[j as usize] += value.abs();
        }
        sums
    }

    pub fn finish(self) -> Matrix {
        let diagonal: Vec<Triplet> = self.diagonal.iter().zip(0..).map(|(&value, i)| (i, i, value)).collect();
        let mut triplets: Triplets = self.below.into_iter().collect();
        triplets.append(&diagonal);
        Matrix::from_symmetric_csr(triplets.assemble_mirrored(self.diagonal.len(), 1.0))
    }
}
