//! The magnitudes of the terms that a product sums, which its rounding error is relative to. They are read from a
//! stored matrix, and estimated from random products for any other operator.
//!
//! With ξ standard normal, entry i of A(ξ ∘ x) has the standard deviation √Σⱼ(aᵢⱼxⱼ)², which is at most (|A||x|)ᵢ.

use super::Hessian;
use crate::error::Result;
use crate::linalg::vector;
use crate::operator::Map;
use crate::sparse::AccurateProduct;

/// The number of random products that estimate the row norms of an operator with no stored entries. Among a million
/// rows of equal norm, the smallest estimate is then a tenth of the truth.
pub(crate) const ROW_SAMPLES: usize = 6;

/// The summed magnitudes of the terms in the objective ½xᵀAx + aᵀx and in its gradient. Rounding errors are relative to
/// these sums.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Terms {
    /// The summed magnitudes of the terms in the objective's value: ½|x|ᵀ|A||x| + |a|ᵀ|x|.
    pub value: f64,
    /// The norm of the summed magnitudes of the terms in the gradient: ‖ |A||x| + |a| ‖.
    pub gradient: f64,
}

impl std::ops::Add for Terms {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { value: self.value + other.value, gradient: self.gradient + other.gradient }
    }
}

/// A summary of the smallest rows of A, by the sizes of [`Hessian::row_sizes`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowSummary {
    /// The size of the smallest nonzero row of A. Infinite if every row is zero.
    pub least: f64,
    /// Whether some row of A is zero.
    pub has_zero: bool,
}

impl Hessian<'_> {
    /// The gradient Ax + a, where a is `linear`, and the magnitudes of its terms and the value's, for one product. With
    /// stored entries the gradient is recomputed with compensated sums. Otherwise `plain`, the gradient from an
    /// ordinary product, is returned, and the magnitudes are a random estimate.
    pub fn gradient_with_terms(&self, x: &[f64], linear: &[f64], plain: Vec<f64>) -> Result<(Vec<f64>, Terms)> {
        let space = self.space();
        let linear_terms = space.dot_magnitudes(x, linear);
        if let Some((matrix, scale)) = self.stored() {
            self.context.count_products(1);
            let accurate = matrix.accurate_product(scale, x, linear);
            let value = 0.5 * (space.dot_magnitudes(x, &accurate.terms) + linear_terms);
            return Ok((accurate.sum, Terms { value, gradient: space.norm(&accurate.terms) }));
        }
        // Under a metric the terms are those in the caller's variables.
        let mut original = x.to_vec();
        self.maps.apply(Map::RInverse, &mut original)?;
        if let Some(AccurateProduct { sum, mut terms }) = self.accurate_under_metric(&original) {
            let value = 0.5 * space.dot_magnitudes(&original, &terms) + linear_terms;
            // Rounding errors have random signs, which decides how R⁻ᵀ stretches them.
            terms.iter_mut().zip(self.random_vector()).for_each(|(terms, normal)| *terms = terms.copysign(normal));
            let gradient = space.norm(&self.maps.image(Map::RInverseTranspose, terms)?) + space.norm(linear);
            let sum = vector::add_scaled(&self.maps.image(Map::RInverseTranspose, sum)?, 1.0, linear);
            return Ok((sum, Terms { value, gradient }));
        }
        // |A||x| is estimated by |A(ξ ∘ x)| for a standard normal ξ.
        let mut sample = self.random_vector();
        sample.iter_mut().zip(&original).for_each(|(sample, x)| *sample *= x);
        let mut term_sizes = self.unmapped_product(&sample)?;
        let value = 0.5 * space.dot_magnitudes(&original, &term_sizes) + linear_terms;
        self.maps.apply(Map::RInverseTranspose, &mut term_sizes)?;
        Ok((plain, Terms { value, gradient: space.norm(&term_sizes) + space.norm(linear) }))
    }

    /// As [`Self::unmapped_product`], in compensated arithmetic if A and a metric that is not diagonal are stored.
    pub fn accurate_unmapped_product(&self, x: &[f64]) -> Result<Vec<f64>> {
        Ok(match self.accurate_under_metric(x) {
            Some(accurate) => accurate.sum,
            None => self.unmapped_product(x)?,
        })
    }

    /// s·Ax in compensated arithmetic, for the caller's A and x and the scale s. `None` unless A and a metric that is
    /// not diagonal are stored.
    fn accurate_under_metric(&self, x: &[f64]) -> Option<AccurateProduct> {
        let (matrix, scale) = self.stored_pencil().filter(|_| self.is_coupled())?.matrix;
        self.context.count_products(1);
        Some(matrix.accurate_product(scale, x, &vec![0.0; x.len()]))
    }

    /// Whether [`Self::rows`] would have to estimate the row sizes by products: A is not stored, and no result is
    /// cached.
    pub fn rows_cost_products(&self) -> bool {
        let is_stored = self.stored().is_some()
            || (self.gram_root().is_some_and(|root| root.stated().is_some()) && !self.is_coupled());
        !is_stored && self.rows.get().is_none()
    }

    /// The size of A's smallest nonzero row, and whether A has a zero row. The result is cached.
    pub fn rows(&self) -> Result<RowSummary> {
        if let Some(rows) = self.rows.get() {
            return Ok(rows);
        }
        let sizes = self.row_sizes()?;
        let space = self.space();
        let mut rows =
            RowSummary { least: space.least_nonzero(&sizes), has_zero: space.any(&sizes, |size| size == 0.0) };
        if self.is_coupled() && rows.least.is_finite() {
            // A metric that is not diagonal mixes a large entry into all rows, which hides the small ones. So the ratio
            // of the smallest row to the largest is also taken in the caller's variables.
            let unmapped = self.sample_rows(|x| self.unmapped_product(x))?;
            rows.least = rows.least.min(self.norm() * space.least_nonzero(&unmapped) / space.norm_inf(&unmapped));
        }
        self.rows.set(Some(rows));
        Ok(rows)
    }

    /// The size of each row of A. For a stored matrix it is |aᵢᵢ| or, where that is zero, the row's least nonzero
    /// magnitude. For any other operator it is the row's norm, estimated from [`ROW_SAMPLES`] products.
    pub fn row_sizes(&self) -> Result<Vec<f64>> {
        if let Some((matrix, weights)) = self.gram_root().map_or(Ok(None), |root| root.stored())? {
            // Entry i of the diagonal of BᵀB is the squared norm of column i.
            return Ok(matrix
                .column_norms()
                .iter()
                .zip(weights)
                .map(|(norm, weight)| (norm * weight).powi(2))
                .collect());
        }
        match self.stored() {
            Some((matrix, scale)) => Ok(vector::scaled(scale, &matrix.row_sizes())),
            None => self.sample_rows(|x| self.product(x)),
        }
    }

    /// Estimates each row norm of the matrix that `product` multiplies by, as the root mean square of (Aξ)ᵢ over
    /// [`ROW_SAMPLES`] standard normal vectors ξ.
    fn sample_rows(&self, product: impl Fn(&[f64]) -> Result<Vec<f64>>) -> Result<Vec<f64>> {
        let mut sizes = vec![0.0f64; self.dim()];
        for _ in 0..ROW_SAMPLES {
            let image = product(&self.random_vector())?;
            sizes.iter_mut().zip(image).for_each(|(size, entry)| *size = size.hypot(entry));
        }
        Ok(vector::scaled((ROW_SAMPLES as f64).sqrt().recip(), &sizes))
    }

    /// A new vector with independent standard normal entries.
    pub fn random_vector(&self) -> Vec<f64> {
        let mut x = vec![0.0; self.dim()];
        self.context.random.draw(self.space(), &mut x);
        x
    }
}
