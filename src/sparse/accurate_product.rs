//! What a matrix's entries say about rounding: a product in twice the precision, its terms, and the rows' sizes.

use super::matrix::Matrix;
use super::rectangular_matrix::{RectangularEntries, RectangularMatrix};
use crate::context::{Space, in_widest_registers};

/// The vector Ax + b as if computed in twice the working precision, with the size of the terms of each entry.
pub(crate) struct AccurateProduct {
    /// Ax + b, with the rounding errors of all products and sums added back, so that cancellation costs little
    /// accuracy.
    pub sum: Vec<f64>,
    /// |A||x| + |b|: for each entry of Ax + b, the sum of the magnitudes of its terms.
    pub terms: Vec<f64>,
}

/// Adds a·b to `sum`, and the rounding errors of both operations to `error`. Returns |a·b|.
#[inline(always)]
fn add_product(sum: &mut f64, error: &mut f64, a: f64, b: f64) -> f64 {
    let product = a * b;
    let total = *sum + product;
    let added = total - *sum;
    // The exact error of the product (by a fused multiply-add), plus the exact error of the sum (by TwoSum).
    *error += a.mul_add(b, -product) + ((*sum - (total - added)) + (product - added));
    *sum = total;
    product.abs()
}

impl RectangularMatrix {
    /// Bx + b in compensated arithmetic, as in [`Matrix::accurate_product`].
    pub(crate) fn accurate_product(&self, space: &Space, x: &[f64], b: Vec<f64>) -> AccurateProduct {
        let (mut terms, mut sum): (Vec<f64>, _) = (b.iter().map(|entry| entry.abs()).collect(), b);
        let n = self.columns();
        match &*self.entries {
            RectangularEntries::Sparse(sparse) => {
                add_lines(space, |i| sparse.rows.row(i), self.nonzeros(), x, [&mut sum, &mut terms]);
            }
            RectangularEntries::Dense(entries) => {
                let row = |i: usize| entries[i * n..][..n].iter().copied().enumerate();
                add_lines(space, row, self.nonzeros(), x, [&mut sum, &mut terms]);
            }
        }
        AccurateProduct { sum, terms }
    }

    /// Bᵀr in compensated arithmetic, for a `residual` r with the terms t. Also returns |B|ᵀt, from the same pass.
    pub(crate) fn accurate_transposed_product(&self, residual: &AccurateProduct) -> (AccurateProduct, Vec<f64>) {
        let n = self.columns();
        let mut columns = vec![ColumnSums::default(); n];
        in_widest_registers(
            #[inline(always)]
            || {
                for (i, (&r, &t)) in residual.sum.iter().zip(&residual.terms).enumerate() {
                    match &*self.entries {
                        RectangularEntries::Sparse(sparse) => {
                            for (j, entry) in sparse.rows.row(i) {
                                columns[j].add(entry, r, t);
                            }
                        }
                        RectangularEntries::Dense(entries) => {
                            for (column, &entry) in columns.iter_mut().zip(&entries[i * n..]) {
                                column.add(entry, r, t);
                            }
                        }
                    }
                }
            },
        );
        let (sum, terms) = columns.iter().map(|column| (column.sum + column.error, column.terms)).unzip();
        (AccurateProduct { sum, terms }, columns.iter().map(|column| column.of_terms).collect())
    }
}

/// The running sums down one column b of a matrix, for a residual r with the terms t. They share a cache line.
#[derive(Clone, Default)]
#[repr(align(32))]
struct ColumnSums {
    /// Σbᵢrᵢ, and its rounding errors.
    sum: f64,
    error: f64,
    /// Σ|bᵢrᵢ|.
    terms: f64,
    /// Σ|bᵢ|tᵢ.
    of_terms: f64,
}

impl ColumnSums {
    #[inline(always)]
    fn add(&mut self, entry: f64, r: f64, t: f64) {
        self.terms += add_product(&mut self.sum, &mut self.error, entry, r);
        self.of_terms += entry.abs() * t;
    }
}

/// Adds to entry i of `sum` the compensated product of x with `line(i)`, and to that of `terms` the magnitudes of its
/// terms. The lines have this many `entries` in all.
fn add_lines<L: Iterator<Item = (usize, f64)>>(
    space: &Space,
    line: impl Fn(usize) -> L + Sync,
    entries: usize,
    x: &[f64],
    [sum, terms]: [&mut [f64]; 2],
) {
    space.fold_chunks(
        sum.len(),
        4 + 4 * entries / sum.len(),
        [sum, terms],
        #[inline(always)]
        |at, [sum, terms]| {
            for ((sum, terms), i) in sum.iter_mut().zip(terms).zip(at) {
                let (mut head, mut error, mut size) = (*sum, 0.0, *terms);
                for (j, value) in line(i) {
                    size += add_product(&mut head, &mut error, value, x[j]);
                }
                (*sum, *terms) = (head + error, size);
            }
            []
        },
    );
}

impl Matrix {
    /// `scale`·Ax + b in compensated arithmetic, for a power of two `scale`. The rounding error of every product and
    /// sum is kept, and added at the end (Ogita, Rump and Oishi, 2005).
    pub(crate) fn accurate_product(&self, scale: f64, x: &[f64], b: &[f64]) -> AccurateProduct {
        let mut sum = b.to_vec();
        let mut errors = vec![0.0; x.len()];
        let mut terms: Vec<f64> = b.iter().map(|entry| entry.abs()).collect();
        self.for_each_entry(|i, j, value| {
            terms[i] += add_product(&mut sum[i], &mut errors[i], scale * value, x[j]);
        });
        sum.iter_mut().zip(errors).for_each(|(sum, error)| *sum += error);
        AccurateProduct { sum, terms }
    }

    /// A scale for each row i: |aᵢᵢ|, or where that is zero, the smallest nonzero |aᵢⱼ|, or 0 for a zero row. The row's
    /// largest entry would reflect the units of another variable.
    pub(crate) fn row_sizes(&self) -> Vec<f64> {
        let mut diagonal = vec![0.0; self.dim()];
        let mut least = vec![f64::INFINITY; self.dim()];
        self.for_each_entry(|i, j, value| {
            if i == j {
                diagonal[i] = value.abs();
            } else if value != 0.0 {
                least[i] = least[i].min(value.abs());
            }
        });
        let size =
            |(diagonal, least): (f64, f64)| if diagonal > 0.0 || least == f64::INFINITY { diagonal } else { least };
        diagonal.into_iter().zip(least).map(size).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// (2²⁷ + 1)² = 2⁵⁴ + 2²⁸ + 1, whose last term a plain product loses.
    #[test]
    fn cancellation_costs_no_accuracy() {
        let odd = 2f64.powi(27) + 1.0;
        let matrix = Matrix::from_dense(1, vec![odd]).unwrap();
        assert_eq!(matrix.accurate_product(1.0, &[odd], &[-(2f64.powi(54) + 2f64.powi(28))]).sum, [1.0]);
        let (leading, entries) = (-(2f64.powi(54) + 2f64.powi(28)), [(0, 0, odd), (1, 0, 1.0)]);
        for matrix in
            [RectangularMatrix::from_dense(2, 1, vec![odd, 1.0]), RectangularMatrix::from_triplets(2, 1, entries)]
        {
            let matrix = matrix.unwrap();
            assert_eq!(matrix.accurate_product(&Space::default(), &[odd], vec![leading, 0.0]).sum, [1.0, odd]);
            let residual = AccurateProduct { sum: vec![odd, leading], terms: vec![1.0, 2.0] };
            let (slope, of_terms) = matrix.accurate_transposed_product(&residual);
            assert_eq!([slope.sum, of_terms], [[1.0], [odd + 2.0]]);
        }
    }
}
