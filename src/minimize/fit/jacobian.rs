//! The Jacobian as the model takes it: WJD⁻¹, for the loss's row weights W and the variables' scales D.

use crate::context::{LOCAL, mix, random::fill_normal};
use crate::error::{Error, Failure, Result};
use crate::operator::RectangularOperator;
use crate::sparse::RectangularMatrix;

/// The number of random products that estimate the column norms of a Jacobian with no stored entries.
const COLUMN_SAMPLES: u64 = 8;

/// The matrix WJD⁻¹.
pub(super) struct Jacobian {
    /// The caller's J.
    pub stated: Box<dyn RectangularOperator>,
    /// The diagonal of W. Empty for the identity.
    pub row_weights: Vec<f64>,
    /// The diagonal of D⁻¹.
    column_weights: Vec<f64>,
    /// The product WJD⁻¹, if J is stored and D has been set.
    stored: Option<RectangularMatrix>,
}

/// Multiplies x by `weights`, entry by entry. Empty weights are ones.
pub(super) fn weigh(x: &mut [f64], weights: &[f64]) {
    x.iter_mut().zip(weights).for_each(|(entry, weight)| *entry *= weight);
}

impl Jacobian {
    /// The matrix WJ, with no scales yet.
    pub fn new(stated: Box<dyn RectangularOperator>, row_weights: Vec<f64>) -> Self {
        Self { stated, row_weights, column_weights: Vec::new(), stored: None }
    }

    /// Sets the diagonal of D to these `scales`.
    pub fn set_scales(&mut self, scales: &[f64]) {
        self.column_weights = scales.iter().map(|scale| scale.recip()).collect();
        let weighted = |matrix: &RectangularMatrix| matrix.weighted(&self.row_weights, &self.column_weights);
        // A Jacobian that has all but vanished cannot be stored, and is multiplied as it was given.
        self.stored = self.stated.as_stored().and_then(|matrix| weighted(matrix).ok());
    }

    /// The product with x, as a new vector.
    pub fn product(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let mut y = vec![0.0; self.rows()];
        self.apply(x, &mut y).map_err(Error::from_failure).map(|()| y)
    }

    /// The transpose's product with u, as a new vector.
    pub fn transposed_product(&mut self, u: &[f64]) -> Result<Vec<f64>> {
        let mut v = vec![0.0; self.columns()];
        self.apply_transpose(u, &mut v).map_err(Error::from_failure).map(|()| v)
    }

    /// The norms of the columns of WJ, before any scales are set. Those of an operator are estimated from random
    /// products, which depend on the `seed`.
    pub fn column_norms(&mut self, seed: u64) -> Result<Vec<f64>> {
        let mut norms = vec![0.0f64; self.columns()];
        if let Some(matrix) = self.stated.as_stored() {
            matrix.for_each_entry(|i, j, value| norms[j] += (value * self.row_weights.get(i).unwrap_or(&1.0)).powi(2));
            return Ok(norms.into_iter().map(f64::sqrt).collect());
        }
        let mut sample = vec![0.0; self.rows()];
        for stream in 0..COLUMN_SAMPLES {
            fill_normal(&LOCAL, &mut sample, mix(seed, stream));
            norms.iter_mut().zip(self.transposed_product(&sample)?).for_each(|(norm, entry)| *norm += entry * entry);
        }
        Ok(norms.into_iter().map(|square| (square / COLUMN_SAMPLES as f64).sqrt()).collect())
    }
}

impl RectangularOperator for Jacobian {
    fn rows(&self) -> usize {
        self.stated.rows()
    }

    fn columns(&self) -> usize {
        self.stated.columns()
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        let mut x = x.to_vec();
        weigh(&mut x, &self.column_weights);
        self.stated.apply(&x, y).map(|()| weigh(y, &self.row_weights))
    }

    fn apply_transpose(&mut self, u: &[f64], v: &mut [f64]) -> Result<(), Failure> {
        let mut u = u.to_vec();
        weigh(&mut u, &self.row_weights);
        self.stated.apply_transpose(&u, v).map(|()| weigh(v, &self.column_weights))
    }

    fn as_stored(&self) -> Option<&RectangularMatrix> {
        self.stored.as_ref()
    }
}
