//! What a matrix's entries say about rounding: a product in twice the precision, its terms, and the rows' sizes.

use super::matrix::Matrix;

/// The vector Ax + b as if computed in twice the working precision, with the size of the terms of each entry.
pub(crate) struct AccurateProduct {
    /// Ax + b, with the rounding errors of all products and sums added back, so that cancellation costs little
    /// accuracy.
    pub sum: Vec<f64>,
    /// |A||x| + |b|: for each entry of Ax + b, the sum of the magnitudes of its terms.
    pub terms: Vec<f64>,
}

impl Matrix {
    /// `scale`·Ax + b in compensated arithmetic, for a power of two `scale`. The rounding error of every product and
    /// sum is kept, and added at the end (Ogita, Rump and Oishi, 2005).
    pub(crate) fn accurate_product(&self, scale: f64, x: &[f64], b: &[f64]) -> AccurateProduct {
        let mut sum = b.to_vec();
        let mut errors = vec![0.0; x.len()];
        let mut terms: Vec<f64> = b.iter().map(|entry| entry.abs()).collect();
        self.for_each_entry(|i, j, value| {
            let entry = scale * value;
            let product = entry * x[j];
            let total = sum[i] + product;
            let added = total - sum[i];
            // The exact error of the product (by a fused multiply-add), plus the exact error of the sum (by TwoSum).
            errors[i] += entry.mul_add(x[j], -product) + ((sum[i] - (total - added)) + (product - added));
            sum[i] = total;
            terms[i] += product.abs();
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
    }
}
