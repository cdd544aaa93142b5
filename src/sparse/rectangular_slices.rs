//! A sparse matrix B of any shape, as a least-squares term holds it: in compressed rows for all that reads its entries,
//! and in [slices](super::sliced) of B and of Bᵀ for products.
//!
//! Where B is tall and its entries are scattered, slices of Bᵀ would read the long vector u at random places. Bᵀu is then
//! summed from the rows, which reads u in order and touches only the short result at random.

use std::sync::OnceLock;

use super::csr::Csr;
use super::layout::lay_out_rows;
use super::numbering::is_scattered;
use super::rectangular_matrix::Transpose;
use super::sliced::Sliced;
use crate::context::{LOCAL, Space};

/// A sum of rows is cut into at most this many bands, which threads can share.
const MOST_BANDS: usize = 4;
/// Each band has at least this many entries for each column, to pay for a vector of its own.
const LEAST_IN_COLUMN: usize = 16;

/// The entries of a sparse B.
pub(super) struct SparseEntries {
    /// The rows, each in order of increasing column.
    pub rows: Csr,
    /// The number of columns.
    width: usize,
    /// The slices of B and of Bᵀ, once a product has called for them.
    slices: Box<[OnceLock<SlicedRows>; 2]>,
    /// Whether Bᵀu is summed from the rows.
    sums_rows: bool,
}

/// The slices of a matrix whose rows may have been sorted within each block.
struct SlicedRows {
    sliced: Sliced,
    /// For each row of `sliced`, the row of the matrix that it holds. `None` if the rows keep their order.
    order: Option<Vec<u32>>,
}

impl SparseEntries {
    pub fn new(rows: Csr, width: usize) -> Self {
        let sums_rows = rows.dim() >= width && is_scattered(&rows);
        Self { rows, width, slices: Box::default(), sums_rows }
    }

    /// The slices of B or of Bᵀ. They are made outside the lock, since a thread of the pool that waited for their parts
    /// could take up another solve with this matrix.
    fn slices(&self, transpose: Transpose) -> &SlicedRows {
        let known = &self.slices[usize::from(transpose == Transpose::Yes)];
        known.get().unwrap_or_else(|| {
            let rows = if transpose == Transpose::No { self.rows.clone() } else { self.rows.transposed(self.width) };
            let (sliced, order) = lay_out_rows(rows);
            known.get_or_init(|| SlicedRows { sliced, order })
        })
    }

    /// Bᵀu = Σ uᵢ·(row i). Each band of rows has a sum of its own, so the order is the same on any threads.
    fn sum_of_rows(&self, space: &Space, u: &[f64]) -> Vec<f64> {
        let (m, entries) = (self.rows.dim(), self.rows.values.len());
        let count = (entries / (LEAST_IN_COLUMN * self.width)).clamp(1, MOST_BANDS);
        let bands: Vec<_> = (0..count).map(|k| m * k / count..m * (k + 1) / count).collect();
        let sums = space.map(&bands, entries, |band| {
            let mut sum = vec![0.0; self.width];
            for i in band.clone() {
                let weight = u[i];
                self.rows.row(i).for_each(|(j, value)| sum[j] += weight * value);
            }
            sum
        });
        LOCAL.combine(self.width, &vec![1.0; count], &sums)
    }

    /// Forms the product of B or Bᵀ with x, and calls `store(&mut yᵢ, its entry i)` for each i.
    pub fn multiply(
        &self,
        space: &Space,
        transpose: Transpose,
        x: &[f64],
        y: &mut [f64],
        store: impl Fn(&mut f64, f64) + Sync,
    ) {
        if transpose == Transpose::Yes && self.sums_rows {
            return y.iter_mut().zip(self.sum_of_rows(space, x)).for_each(|(y, product)| store(y, product));
        }
        let SlicedRows { sliced, order } = self.slices(transpose);
        sliced.sweep::<1>(
            space,
            x,
            y,
            #[inline(always)]
            |first, products, y| {
                match order {
                    None => y.iter_mut().zip(products).for_each(|(y, &product)| store(y, product)),
                    Some(order) => {
                        for (&i, &product) in order[first..].iter().zip(products) {
                            store(&mut y[i as usize - first], product);
                        }
                    }
                }
                [0.0]
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whole numbers make every sum exact. The rows have 0 to 12 entries, so they are sorted, and the widest shape needs
    /// columns of 32 bits.
    #[test]
    fn both_products_agree_with_the_compressed_rows() {
        for [m, n] in [[1, 1], [5, 13], [40_000, 13], [40_000, 70_001], [200_000, 20_000]] {
            let mut rows = Csr::with_capacity(m, 0);
            for i in 0..m {
                let columns = (0..(i * i + 1) % 13).map(|k| k * (n / 13) + i * i % (n / 13).max(1));
                rows.push_row(columns.map(|j| (j, ((i + j) % 7) as f64 - 3.0)));
            }
            let matrix = SparseEntries::new(rows.clone(), n);
            assert_eq!(matrix.sums_rows, m == 200_000);
            for (transpose, lines, length) in
                [(Transpose::No, rows.clone(), n), (Transpose::Yes, rows.transposed(n), m)]
            {
                let x: Vec<f64> = (0..length).map(|j| (j % 11) as f64).collect();
                let mut y = vec![1.0; lines.dim()];
                matrix.multiply(&LOCAL, transpose, &x, &mut y, |y, product| *y += product);
                assert!((0..y.len()).all(|i| y[i] == 1.0 + lines.row_dot(i, &x)), "{m} × {n}");
            }
        }
    }
}
