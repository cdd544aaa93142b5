//! The inverse of A + σI on a subspace, and the floor under λ₁ that it proves.
//!
//! With K = A + σI, normals N and the Schur complement S = NᵀK⁻¹N, the inverse on the subspace is
//! K⁻¹ − K⁻¹N S⁻¹ NᵀK⁻¹. K is positive definite there exactly when K and S have equally many negative eigenvalues.

use faer::Mat;

use crate::certify::rounding;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::linalg::eigenbasis::Eigenbasis;
use crate::operator::projected::Projected;
use crate::sparse::cholesky::Analysis;

#[derive(Default)]
pub(super) struct Shifted {
    factor: Vec<f64>,
    /// K⁻¹N.
    solved: Vec<Vec<f64>>,
    schur: Option<Eigenbasis>,
}

impl Shifted {
    /// Factors at `shift`. If that is positive definite on the subspace, returns the floor that it proves.
    pub fn factor(&mut self, op: Projected, analysis: &Analysis, shift: f64) -> Result<Option<f64>> {
        op.monitor().factorizations.add(1);
        let normals = &op.subspace.normals;
        let inertia = analysis.factor(shift, &op.subspace.fixed, &mut self.factor)?;
        let Some(inertia) = inertia.filter(|inertia| inertia.negative <= normals.len()) else { return Ok(None) };
        if !normals.is_empty() {
            self.solved.clone_from(normals);
            self.solved.iter_mut().for_each(|column| analysis.solve(&self.factor, column));
            let schur = Mat::from_fn(normals.len(), normals.len(), |i, j| LOCAL.dot(&normals[i], &self.solved[j]));
            if !schur.is_all_finite() {
                return Ok(None);
            }
            let schur = self.schur.insert(Eigenbasis::new(schur.as_ref())?);
            let doubt =
                rounding::in_schur_complement(self.solved.iter().map(|column| LOCAL.norm(column)).fold(0.0, f64::max));
            if schur.values.iter().filter(|&&value| value < -doubt).count() < inertia.negative {
                return Ok(None);
            }
        }
        Ok(Some(-shift - rounding::in_factor(inertia.growth)))
    }

    /// Applies the inverse to x, which lies in the subspace.
    pub fn solve(&self, op: Projected, analysis: &Analysis, x: &mut [f64]) {
        analysis.solve(&self.factor, x);
        if let Some(schur) = &self.schur {
            let parts = schur.coordinates(&LOCAL.dots(&op.subspace.normals, x));
            let divided =
                parts.iter().zip(&schur.values).map(|(part, value)| if *value == 0.0 { 0.0 } else { part / value });
            let weights = schur.expand(&divided.collect::<Vec<_>>());
            LOCAL.add_terms(x, weights.len(), |j| (-weights[j], &self.solved[j]));
        }
        op.subspace.project(x);
    }
}
