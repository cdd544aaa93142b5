//! A sparse m × n matrix C of any shape. It is stored by rows and by columns, so that Cx and Cᵀy are both sums along
//! stored lines, which threads can share.

use super::csr::Csr;
use crate::context::Space;
use crate::linalg::{Computed, two_product, two_sum};

/// A sparse matrix C of any shape, with its transpose.
#[derive(Clone)]
pub(crate) struct Rectangular {
    /// The rows of C, each in order of increasing column.
    pub rows: Csr,
    /// The columns of C, each in order of increasing row.
    pub columns: Csr,
}

impl Csr {
    /// Appends a row with these (column, value) entries. Zeros are left out.
    pub fn push_row(&mut self, entries: impl IntoIterator<Item = (usize, f64)>) {
        for (j, value) in entries.into_iter().filter(|(_, value)| *value != 0.0) {
            self.columns.push(j as u32);
            self.values.push(value);
        }
        self.starts.push(self.values.len());
    }

    /// The product of row i with x.
    #[inline(always)]
    pub fn row_dot(&self, i: usize, x: &[f64]) -> f64 {
        self.row(i).fold(0.0, |sum, (j, value)| sum + value * x[j])
    }

    /// The magnitude Σⱼ|cᵢⱼxⱼ| of the terms in the product of row i with x.
    pub fn row_terms(&self, i: usize, x: &[f64]) -> f64 {
        self.row(i).map(|(j, value)| (value * x[j]).abs()).sum()
    }

    /// The product of row i with x, less `level`, as if summed in twice the working precision. With k terms, the error
    /// is at most ε|result| + (kε)²·(magnitude of the terms) (Ogita, Rump and Oishi, 2005).
    pub fn accurate_row_dot(&self, i: usize, x: &[f64], level: f64) -> Computed {
        let (mut head, mut tail, mut terms) = (-level, 0.0, level.abs());
        for (j, value) in self.row(i) {
            let [product, product_error] = two_product(value, x[j]);
            let [sum, sum_error] = two_sum(head, product);
            (head, tail, terms) = (sum, tail + (product_error + sum_error), terms + product.abs());
        }
        let value = head + tail;
        let growth = (self.columns_of(i).len() + 1) as f64 * f64::EPSILON;
        Computed { value, error: f64::EPSILON * value.abs() + growth * growth * terms }
    }
}

impl Rectangular {
    /// The matrix with these `rows` and `width` columns.
    pub fn new(rows: Csr, width: usize) -> Self {
        Self { columns: rows.transposed(width), rows }
    }

    /// The number of rows m.
    pub fn height(&self) -> usize {
        self.rows.dim()
    }

    /// The number of columns n.
    pub fn width(&self) -> usize {
        self.columns.dim()
    }

    pub fn nonzeros(&self) -> usize {
        self.rows.values.len()
    }

    /// The most entries in any one column.
    pub fn longest_column(&self) -> usize {
        self.columns.starts.windows(2).map(|ends| ends[1] - ends[0]).max().unwrap_or(0)
    }

    /// y ← Cx.
    pub fn multiply(&self, space: &Space, x: &[f64], y: &mut [f64]) {
        self.rows.multiply(space, x, y, |y, product| *y = product);
    }

    /// y ← y + weight·Cx.
    pub fn add_product(&self, space: &Space, y: &mut [f64], weight: f64, x: &[f64]) {
        self.rows.multiply(space, x, y, |y, product| *y += weight * product);
    }

    /// x ← x + weight·Cᵀy.
    pub fn add_transposed(&self, space: &Space, x: &mut [f64], weight: f64, y: &[f64]) {
        self.columns.multiply(space, y, x, |x, product| *x += weight * product);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::LOCAL;

    #[test]
    fn products_with_empty_rows_and_columns() {
        let mut rows = Csr::with_capacity(3, 3);
        [vec![(1, 2.0), (3, -1.0)], vec![(0, 0.0)], vec![(1, 4.0)]].into_iter().for_each(|row| rows.push_row(row));
        let matrix = Rectangular::new(rows, 5);
        let (mut x, mut y) = ([1.0, 2.0, 3.0, 4.0, 5.0], [9.0; 3]);
        matrix.multiply(&LOCAL, &x, &mut y);
        assert_eq!(y, [0.0, 0.0, 8.0]);
        matrix.add_transposed(&LOCAL, &mut x, -1.0, &[1.0, 7.0, 0.5]);
        assert_eq!(x, [1.0, -2.0, 3.0, 5.0, 5.0]);
    }
}
