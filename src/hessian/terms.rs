//! The sizes of the terms in a product. A stored matrix shows them, and an opaque operator lets them be estimated.
//!
//! With ξ standard normal, entry i of A(ξ ∘ x) has the deviation √Σⱼ(aᵢⱼxⱼ)², which is at most (|A||x|)ᵢ.

use super::Hessian;
use crate::error::Result;
use crate::linalg::vector;
use crate::operator::metric::Map;

/// Products that estimate the rows' sizes. Among a million like rows, the least estimate is then a tenth of the truth.
pub(crate) const ROW_SAMPLES: usize = 6;

/// The sizes of what was summed for an objective and its gradient.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Terms {
    /// ½|x|ᵀ|A||x| + |a|ᵀ|x|.
    pub value: f64,
    /// The length of |A||x| + |a|.
    pub gradient: f64,
}

/// How small A's rows get.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rows {
    /// The size of the smallest row that is not zero. Infinite if there is none.
    pub least: f64,
    pub has_zero: bool,
}

impl Hessian<'_> {
    /// The gradient Ax + a and its terms, for one more product. `plain` is the gradient from an ordinary product, and
    /// is improved on where the entries are stored.
    pub fn gradient_with_terms(&self, x: &[f64], linear: &[f64], plain: Vec<f64>) -> Result<(Vec<f64>, Terms)> {
        let space = self.space();
        let slope_terms = space.dot_magnitudes(x, linear);
        if let Some((matrix, scale)) = self.stored() {
            self.context.count_products(1);
            let accurate = matrix.accurate_product(scale, x, linear);
            let value = 0.5 * (space.dot_magnitudes(x, &accurate.terms) + slope_terms);
            return Ok((accurate.sum, Terms { value, gradient: space.norm(&accurate.terms) }));
        }
        // Under a metric, the terms are summed in the caller's variables.
        let mut original = x.to_vec();
        self.maps.apply(Map::Back, &mut original)?;
        let mut sample = self.random_vector();
        sample.iter_mut().zip(&original).for_each(|(sample, x)| *sample *= x);
        let mut spread = self.unmapped_product(&sample)?;
        let value = 0.5 * space.dot_magnitudes(&original, &spread) + slope_terms;
        self.maps.apply(Map::Gradient, &mut spread)?;
        Ok((plain, Terms { value, gradient: space.norm(&spread) + space.norm(linear) }))
    }

    /// Whether [`Self::rows`] would make products.
    pub fn rows_cost_products(&self) -> bool {
        self.stored().is_none() && self.rows.get().is_none()
    }

    pub fn rows(&self) -> Result<Rows> {
        if let Some(rows) = self.rows.get() {
            return Ok(rows);
        }
        let sizes = self.row_sizes()?;
        let space = self.space();
        let mut rows = Rows { least: space.least_nonzero(&sizes), has_zero: space.any(&sizes, |size| size == 0.0) };
        if self.is_coupled() && rows.least.is_finite() {
            // The metric spreads a large entry over all rows, which then look alike.
            let unmapped = self.sample_rows(|x| self.unmapped_product(x))?;
            rows.least = rows.least.min(self.norm() * space.least_nonzero(&unmapped) / space.norm_inf(&unmapped));
        }
        self.rows.set(Some(rows));
        Ok(rows)
    }

    /// The size of each row. Those of an opaque operator cost [`ROW_SAMPLES`] products.
    pub fn row_sizes(&self) -> Result<Vec<f64>> {
        match self.stored() {
            Some((matrix, scale)) => Ok(vector::scaled(scale, &matrix.row_sizes())),
            None => self.sample_rows(|x| self.product(x)),
        }
    }

    fn sample_rows(&self, product: impl Fn(&[f64]) -> Result<Vec<f64>>) -> Result<Vec<f64>> {
        let mut sizes = vec![0.0f64; self.dim()];
        for _ in 0..ROW_SAMPLES {
            let image = product(&self.random_vector())?;
            sizes.iter_mut().zip(image).for_each(|(size, entry)| *size = size.hypot(entry));
        }
        Ok(vector::scaled((ROW_SAMPLES as f64).sqrt().recip(), &sizes))
    }

    pub fn random_vector(&self) -> Vec<f64> {
        let mut x = vec![0.0; self.dim()];
        self.context.random.draw(self.space(), &mut x);
        x
    }
}
