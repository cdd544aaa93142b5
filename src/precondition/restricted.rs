//! A preconditioner on a face. With the face's normals N it is P − PN(NᵀPN)⁻¹NᵀP, which is exact there if P is.

use super::Preconditioning;
use crate::error::Result;
use crate::linalg::eigenbasis::Eigenbasis;
use crate::operator::projected::Projected;

/// An eigenvalue of NᵀPN below this share of the largest is too rough to divide by.
const LEAST_SHARE: f64 = 1e-10;

#[derive(Default)]
pub(crate) struct OnFace {
    /// That of the P which the rest was made from.
    version: Option<u64>,
    /// PN.
    images: Vec<Vec<f64>>,
    /// Of NᵀPN.
    schur: Eigenbasis,
}

impl OnFace {
    /// y ← Px, for an x in the subspace.
    pub fn apply(&mut self, op: Projected, whole: &mut Preconditioning, x: &[f64], y: &mut [f64]) -> Result<()> {
        let space = op.space();
        let normals = &op.subspace.normals;
        if self.version != Some(whole.version) {
            self.images.resize_with(normals.len(), || vec![0.0; x.len()]);
            for (normal, image) in normals.iter().zip(&mut self.images) {
                whole.apply(op.operator, normal, image)?;
            }
            let rows: Vec<Vec<f64>> = self.images.iter().map(|image| space.dots(normals, image)).collect();
            let symmetric = |i: usize| (0..rows.len()).map(|j| rows[i][j].midpoint(rows[j][i])).collect();
            self.schur = Eigenbasis::by_rotations((0..rows.len()).map(symmetric).collect());
            self.version = Some(whole.version);
        }
        whole.apply(op.operator, x, y)?;
        if !normals.is_empty() {
            let least = LEAST_SHARE * self.schur.norm();
            let mut parts = self.schur.coordinates(&space.dots(normals, y));
            for (part, &value) in parts.iter_mut().zip(&self.schur.values) {
                *part = if value > least { *part / value } else { 0.0 };
            }
            let weights = self.schur.expand(&parts);
            space.add_terms(y, weights.len(), |k| (-weights[k], &self.images[k]));
        }
        op.subspace.project(y);
        Ok(())
    }
}
