//! A short Lanczos recurrence on K⁻¹, where K = A + σI is factored. It is fully reorthogonalised.
//!
//! Its Ritz values are θ = 1/(λ + σ), with errors of ε times the largest. So it resolves the eigenvalues next to −σ,
//! however large the others are.

use faer::Mat;

use crate::constraints::NullSpace;
use crate::context::LOCAL;
use crate::error::Result;
use crate::factor::{FaceMatrix, Inverse};
use crate::linalg::Eigenbasis;

/// The Krylov space is taken as invariant once the next off-diagonal entry is at most EXHAUSTED·max|diagonal entry|.
const EXHAUSTED: f64 = 4.0 * f64::EPSILON;

/// The Lanczos process on K⁻¹ = (A + σI)⁻¹ within a null space: its basis Q, and the tridiagonal T = QᵀK⁻¹Q.
pub(crate) struct InverseKrylov<'s> {
    null_space: &'s dyn NullSpace,
    /// The orthonormal Lanczos vectors Q. There is one more of them than steps, until the space is exhausted.
    basis: Vec<Vec<f64>>,
    /// The diagonal of the Lanczos tridiagonal matrix T, one entry for each step.
    diagonal: Vec<f64>,
    /// The off-diagonal of the Lanczos matrix T. Its last entry couples T to the next vector, and is 0 if there is
    /// none.
    off_diagonal: Vec<f64>,
    /// The norm of the projected starting vector, before it was normalised.
    start_length: f64,
    /// K⁻¹q₁, for the first Lanczos vector q₁. Empty before the first step.
    pub first_image: Vec<f64>,
}

/// The Ritz pairs of K⁻¹ = (A + σI)⁻¹, from the largest value down, and so from A's lowest eigenvalue up.
#[derive(Default)]
pub(crate) struct Ritz {
    /// The Ritz values θ ≈ 1/(λ + σ) in descending order, each raised to at least ε times the largest.
    pub values: Vec<f64>,
    /// The coordinates of the starting vector along the Ritz vectors.
    pub start: Vec<f64>,
    /// The Ritz vectors, by their coordinates in the Lanczos basis.
    vectors: Vec<Vec<f64>>,
    /// The off-diagonal entry βₖ that couples the last Lanczos vector to the next. It scales the Ritz residuals.
    last_off_diagonal: f64,
}

impl<'s> InverseKrylov<'s> {
    /// Starts the Lanczos process from the projection of `start` onto `null_space`.
    pub fn new(null_space: &'s dyn NullSpace, mut start: Vec<f64>) -> Self {
        null_space.project(&mut start);
        let start_length = LOCAL.normalize(&mut start);
        let has_dimension_left = start_length > 0.0 && null_space.codimension() < start.len();
        let basis = Vec::from_iter(has_dimension_left.then_some(start));
        Self {
            null_space,
            basis,
            diagonal: Vec::new(),
            off_diagonal: Vec::new(),
            start_length,
            first_image: Vec::new(),
        }
    }

    pub fn steps(&self) -> usize {
        self.diagonal.len()
    }

    /// Whether the Krylov space is invariant, so that no further step can be taken.
    pub fn is_exhausted(&self) -> bool {
        self.basis.len() == self.steps()
    }

    /// Takes a Lanczos step unless the space is exhausted, and returns the Ritz pairs. `None` if K⁻¹ has overflowed.
    pub fn step(&mut self, matrix: FaceMatrix, inverse: &Inverse) -> Result<Option<Ritz>> {
        if let Some(newest) = self.basis.get(self.steps()) {
            let mut next = inverse.solve(matrix, newest.clone())?;
            if !LOCAL.all_finite(&next) {
                return Ok(None);
            }
            if self.steps() == 0 {
                self.first_image.clone_from(&next);
            }
            self.null_space.project(&mut next);
            // The three-term recurrence: next ← next − αₖqₖ − βₖ₋₁qₖ₋₁. Full reorthogonalisation then removes only
            // rounding errors.
            let last_two = &self.basis[self.steps().saturating_sub(1)..];
            let parts = LOCAL.dots(last_two, &next);
            LOCAL.add_terms(&mut next, parts.len(), |j| (-parts[j], &last_two[j]));
            self.null_space.project(&mut next);
            let remains = LOCAL.orthogonalize(&mut next, &self.basis);
            self.diagonal.push(parts[parts.len() - 1] + remains[self.steps()]);
            let length = LOCAL.normalize(&mut next);
            let has_dimension_left = self.steps() + self.null_space.codimension() < next.len();
            let goes_on = has_dimension_left && length > EXHAUSTED * LOCAL.norm_inf(&self.diagonal);
            self.off_diagonal.push(if goes_on { length } else { 0.0 });
            self.basis.extend(goes_on.then_some(next));
        }
        self.ritz()
    }

    /// The Ritz pairs of the steps so far. `None` if the largest Ritz value is not positive, or too small to invert.
    fn ritz(&self) -> Result<Option<Ritz>> {
        let Some(&last_off_diagonal) = self.off_diagonal.last() else { return Ok(Some(Ritz::default())) };
        // Diagonalise −T, so that the largest Ritz value comes first.
        let entry = |i: usize, j: usize| match i.abs_diff(j) {
            0 => -self.diagonal[i],
            1 => -self.off_diagonal[i.min(j)],
            _ => 0.0,
        };
        let Eigenbasis { values, vectors, .. } =
            Eigenbasis::new(Mat::from_fn(self.steps(), self.steps(), entry).as_ref())?;
        let least = -f64::EPSILON * values[0];
        let values: Vec<f64> = values.iter().map(|value| (-value).max(least)).collect();
        let start = vectors.iter().map(|vector| self.start_length * vector[0]).collect();
        Ok((least > 0.0 && least.recip().is_finite()).then_some(Ritz { values, start, vectors, last_off_diagonal }))
    }

    /// The linear combination Σ weightⱼ·(Ritz vector j), as a vector of length n.
    pub fn expand(&self, ritz: &Ritz, weights: &[f64], n: usize) -> Vec<f64> {
        LOCAL.combine(n, &LOCAL.combine(self.steps(), weights, &ritz.vectors), &self.basis)
    }
}

impl Ritz {
    /// ‖(I − QQᵀ)K⁻¹u‖ for u = Σ weightⱼ·(Ritz vector j): the norm of the part of K⁻¹u outside the Krylov space.
    pub fn residual(&self, weights: &[f64]) -> f64 {
        let last = self.vectors.iter().zip(weights).map(|(vector, weight)| weight * vector[vector.len() - 1]);
        (self.last_off_diagonal * last.sum::<f64>()).abs()
    }
}
