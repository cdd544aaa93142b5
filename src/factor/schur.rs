//! An inverse of K = A + σI on a face, from one on the whole space.
//!
//! With the face's normals N and the Schur complement S = NᵀK⁻¹N, the inverse on the face is
//!
//! ```text
//! K⁻¹ − K⁻¹N S⁻¹ NᵀK⁻¹.
//! ```
//!
//! K⁻¹ may be exact, or a preconditioner.

use faer::Mat;

use crate::context::Space;
use crate::error::Result;
use crate::linalg::Eigenbasis;

/// The Schur complement S = NᵀK⁻¹N of one face's normals N, diagonalised. It restricts an inverse K⁻¹ to the face.
#[derive(Default)]
pub(crate) struct SchurComplement {
    /// The columns of K⁻¹N: the inverse (or preconditioner) applied to each of the face's normals.
    pub images: Vec<Vec<f64>>,
    /// The eigenpairs of the Schur complement S. An eigenvalue of zero is left out of S⁻¹.
    pub eigenbasis: Eigenbasis,
}

impl SchurComplement {
    /// Forms and diagonalises S = NᵀK⁻¹N, where `solve` returns K⁻¹ times a normal. `None` if an entry of S is not
    /// finite.
    pub fn new(
        space: &Space,
        normals: &[Vec<f64>],
        solve: impl FnMut(&Vec<f64>) -> Result<Vec<f64>>,
    ) -> Result<Option<Self>> {
        let images = normals.iter().map(solve).collect::<Result<Vec<_>>>()?;
        let columns: Vec<Vec<f64>> = images.iter().map(|image| space.dots(normals, image)).collect();
        let schur = Mat::from_fn(normals.len(), normals.len(), |i, j| columns[j][i]);
        if !schur.is_all_finite() {
            return Ok(None);
        }
        let eigenbasis = if normals.is_empty() { Eigenbasis::default() } else { Eigenbasis::new(schur.as_ref())? };
        Ok(Some(Self { images, eigenbasis }))
    }

    /// Corrects a solution y = K⁻¹x on the whole space to the solution on the face with the normals N: y ← y − K⁻¹N S⁻¹
    /// Nᵀy.
    pub fn restrict(&self, space: &Space, normals: &[Vec<f64>], y: &mut [f64]) {
        if self.images.is_empty() {
            return;
        }
        let mut parts = self.eigenbasis.coordinates(&space.dots(normals, y));
        for (part, &value) in parts.iter_mut().zip(&self.eigenbasis.values) {
            *part = if value == 0.0 { 0.0 } else { *part / value };
        }
        let weights = self.eigenbasis.expand(&parts);
        space.add_terms(y, weights.len(), |j| (-weights[j], &self.images[j]));
    }
}
