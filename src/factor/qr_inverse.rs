//! The inverse of K = BᵀB + σI on a face, for σ ≥ 0, from the QR factor of [B; √σI].
//!
//! With K = RᵀR and an orthonormal basis W of R⁻ᵀN, for the face's normals N, the inverse on the face is
//!
//! ```text
//! R⁻¹(I − WWᵀ)R⁻ᵀ.
//! ```
//!
//! It serves as a preconditioner, so no proof rests on its accuracy. It knows nothing of sparse equations.

use super::FaceMatrix;
use crate::context::LOCAL;
use crate::error::Result;
use crate::sparse::Triangular;

/// The diagonal under B is at least this share of each column's norm, so that a singular K has an inverse too.
const LEAST_SHARE: f64 = 1e-15;

/// The inverse of K = BᵀB + σI on one face.
pub(crate) struct QrInverse {
    /// The shift σ.
    pub shift: f64,
    /// Whether σ was so small that every column got its least diagonal. No lower shift would change the factor.
    pub is_lowest: bool,
    /// The factor for the caller's B, whose columns lack the `weights`.
    factor: Triangular,
    /// The weights w for which the solver's B is the caller's times diag(w).
    weights: Vec<f64>,
    /// The variables that the face fixes.
    fixed: Vec<usize>,
    /// The orthonormal basis W.
    normals: Vec<Vec<f64>>,
}

impl QrInverse {
    /// Factors [B; √σI] on the face, for σ = `shift`. `None` if B is not stored, or no factor fits in memory.
    pub fn new(FaceMatrix { op, cache }: FaceMatrix, shift: f64) -> Result<Option<Self>> {
        let stored = op.hessian.gram_root().map_or(Ok(None), |root| root.stored())?;
        let Some((stacked, (_, weights))) = cache.stacked(op.hessian)?.zip(stored) else { return Ok(None) };
        let fixed = op.null_space.fixed().to_vec();
        // A column of zeros has no slope, so any diagonal will do for it.
        let norm = |size: &f64| if *size > 0.0 { size.sqrt() } else { op.hessian.norm().sqrt() };
        let norms: Vec<f64> = cache.row_sizes(op.hessian)?.iter().map(norm).collect();
        let diagonal: Vec<f64> =
            norms.iter().zip(&weights).map(|(norm, weight)| shift.sqrt().max(LEAST_SHARE * norm) / weight).collect();
        let factor = stacked.factor(&diagonal, &fixed, op.monitor())?;
        let is_lowest = norms.iter().all(|norm| shift.sqrt() <= LEAST_SHARE * norm);
        let mut inverse = Self { shift, is_lowest, factor, weights, fixed, normals: Vec::new() };
        for normal in op.null_space.range_basis() {
            let mut image = inverse.half_solve(normal);
            LOCAL.normalize(&mut image);
            inverse.normals.push(image);
        }
        Ok(Some(inverse))
    }

    /// Divides x by the weights, and zeroes it in the fixed variables.
    fn unweight(&self, mut x: Vec<f64>) -> Vec<f64> {
        x.iter_mut().zip(&self.weights).for_each(|(entry, weight)| *entry /= weight);
        self.fixed.iter().for_each(|&i| x[i] = 0.0);
        x
    }

    /// (I − WWᵀ)R⁻ᵀx.
    fn half_solve(&self, x: &[f64]) -> Vec<f64> {
        let mut image = self.factor.solve_transposed(&self.unweight(x.to_vec()));
        LOCAL.orthogonalize(&mut image, &self.normals);
        image
    }

    /// K⁻¹x on the face.
    pub fn solve(&self, x: &[f64]) -> Vec<f64> {
        self.unweight(self.factor.solve(self.half_solve(x)))
    }
}
