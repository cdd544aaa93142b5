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
/// A column whose pivot is lost gets at least this share. faer drops a column at 16ε·(the rows of its front).
const RAISED_SHARE: f64 = 1e-13;
/// Each further loss multiplies its share by this.
const GROWTH: f64 = 16.0;
/// For this many factorisations only the columns near a lost pivot are raised, which changes K by a low rank. After
/// that all are.
const LOCAL_TRIALS: usize = 5;
/// The most factorisations for one inverse.
const TRIALS: usize = 10;

/// The inverse of K = BᵀB + σI on one face.
pub(crate) struct QrInverse {
    /// The shift σ.
    pub shift: f64,
    /// Whether σ was so small that every column got its least diagonal. No lower shift would change the factor.
    pub is_lowest: bool,
    /// For each column, the least share of its norm that its diagonal was given.
    pub shares: Vec<f64>,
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
    /// Factors [B; √σI] on the face, for σ = `shift`. `shares` are those of an earlier factor, or empty. `None` if
    /// B is not stored, or no sound factor fits in memory.
    pub fn new(FaceMatrix { op, cache }: FaceMatrix, shift: f64, mut shares: Vec<f64>) -> Result<Option<Self>> {
        let stored = op.hessian.gram_root().map_or(Ok(None), |root| root.stored())?;
        let Some((stacked, (_, weights))) = cache.stacked(op.hessian)?.zip(stored) else { return Ok(None) };
        let fixed = op.null_space.fixed().to_vec();
        // A column of zeros has no slope, so any diagonal will do for it.
        let norm = |size: &f64| if *size > 0.0 { size.sqrt() } else { op.hessian.norm().sqrt() };
        let norms: Vec<f64> = cache.row_sizes(op.hessian)?.iter().map(norm).collect();
        shares.resize(norms.len(), LEAST_SHARE);
        for trial in 1..=TRIALS {
            let diagonal: Vec<f64> =
                (0..norms.len()).map(|j| shift.sqrt().max(shares[j] * norms[j]) / weights[j]).collect();
            let factor = match stacked.factor(&diagonal, &fixed, op.monitor())? {
                Ok(factor) => factor,
                Err(suspects) => {
                    let suspects = if trial <= LOCAL_TRIALS { suspects } else { (0..norms.len()).collect() };
                    let raised = |j: usize| (GROWTH * diagonal[j] * weights[j] / norms[j]).clamp(RAISED_SHARE, 1.0);
                    suspects.into_iter().for_each(|j| shares[j] = raised(j));
                    continue;
                }
            };
            let is_lowest = norms.iter().zip(&shares).all(|(norm, share)| shift.sqrt() <= share * norm);
            let mut inverse = Self { shift, is_lowest, shares, factor, weights, fixed, normals: Vec::new() };
            for normal in op.null_space.range_basis() {
                let mut image = inverse.half_solve(normal);
                LOCAL.normalize(&mut image);
                inverse.normals.push(image);
            }
            return Ok(Some(inverse));
        }
        Ok(None)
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
