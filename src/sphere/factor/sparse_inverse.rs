//! The inverse of K = A + σI on a subspace, by a sparse factor of the whole of K.
//!
//! With normals N and the Schur complement S = NᵀK⁻¹N, the inverse on the subspace is K⁻¹ − K⁻¹N S⁻¹ NᵀK⁻¹. K is
//! positive definite there exactly when K and S have equally many negative eigenvalues.

use faer::Mat;

use super::inverse::Shift;
use crate::certify::rounding;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::linalg::eigenbasis::Eigenbasis;

use crate::sparse::cholesky::Analysis;

/// A pivot that has kept less than this share of its diagonal entry makes K nearly singular.
const NEARLY_SINGULAR: f64 = 1e-10;

#[derive(Default)]
pub(super) struct SparseInverse {
    factor: Vec<f64>,
    normals: Vec<Vec<f64>>,
    /// K⁻¹N.
    solved: Vec<Vec<f64>>,
    schur: Option<Eigenbasis>,
    /// Whether K was singular or nearly so, which may say nothing about the subspace.
    pub is_nearly_singular: bool,
}

impl SparseInverse {
    /// Factors K. If that is positive definite on the subspace, returns the curvature that negative pivots leave in doubt.
    ///
    /// The `normals` are well-conditioned, and of order 1, in the variables that equilibrate K.
    pub fn factor(
        &mut self,
        analysis: &Analysis,
        fixed: &[usize],
        normals: Vec<Vec<f64>>,
        shift: Shift,
    ) -> Result<Option<f64>> {
        self.normals = normals;
        let normals = &self.normals;
        let shifted = |_, entry: f64| entry + shift.value + shift.concession(entry.abs());
        let inertia = analysis.factor(shifted, fixed, &mut self.factor)?;
        self.is_nearly_singular = inertia.as_ref().is_none_or(|inertia| inertia.least_share < NEARLY_SINGULAR);
        let Some(inertia) = inertia.filter(|inertia| inertia.negative <= normals.len()) else { return Ok(None) };
        if normals.is_empty() {
            return Ok(Some(0.0));
        }
        self.solved.clone_from(normals);
        self.solved.iter_mut().for_each(|column| analysis.solve(&self.factor, column));
        let schur = Mat::from_fn(normals.len(), normals.len(), |i, j| LOCAL.dot(&normals[i], &self.solved[j]));
        if !schur.is_all_finite() {
            return Ok(None);
        }
        let schur = self.schur.insert(Eigenbasis::new(schur.as_ref())?);
        let terms = normals.iter().zip(&self.solved).map(|(normal, solved)| LOCAL.dot_magnitudes(normal, solved));
        let size = terms.fold(0.0, f64::max);
        let negative = schur.values.iter().filter(|&&value| value < -rounding::in_schur_complement(size)).count();
        let excess = |(growth, entry): (&f64, f64)| {
            rounding::in_factor(*growth) - rounding::in_value(entry.abs() + shift.value.abs())
        };
        let doubt = inertia.growth.iter().zip(analysis.diagonal()).map(excess).fold(0.0, f64::max);
        Ok((negative >= inertia.negative).then_some(doubt))
    }

    pub fn solve(&self, analysis: &Analysis, x: &mut [f64]) {
        analysis.solve(&self.factor, x);
        let Some(schur) = &self.schur else { return };
        let mut parts = schur.coordinates(&LOCAL.dots(&self.normals, x));
        for (part, value) in parts.iter_mut().zip(&schur.values) {
            *part = if *value == 0.0 { 0.0 } else { *part / value };
        }
        let weights = schur.expand(&parts);
        LOCAL.add_terms(x, weights.len(), |j| (-weights[j], &self.solved[j]));
    }
}
