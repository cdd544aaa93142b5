//! A short Lanczos recurrence on K⁻¹, fully reorthogonalised.
//!
//! Its Ritz values are θ = 1/(λ + σ), with errors of ε times the largest. So it resolves the eigenvalues next to −σ,
//! however large the others are.

use faer::Mat;

use crate::constraints::null_space::NullSpace;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::factor::FaceMatrix;
use crate::factor::inverse::Inverse;
use crate::linalg::eigenbasis::Eigenbasis;

/// The space is exhausted when what leaves it is below this share of the largest Ritz value.
const EXHAUSTED: f64 = 4.0 * f64::EPSILON;

pub(crate) struct InverseKrylov<'s> {
    null_space: &'s dyn NullSpace,
    /// Orthonormal, and one longer than `diagonal` until the space is exhausted.
    basis: Vec<Vec<f64>>,
    diagonal: Vec<f64>,
    coupling: Vec<f64>,
    start_length: f64,
    /// K⁻¹ of the first vector.
    pub first_image: Vec<f64>,
}

/// The Ritz pairs of K⁻¹, from the largest value down, and so from A's lowest up.
#[derive(Default)]
pub(crate) struct Ritz {
    /// θ.
    pub values: Vec<f64>,
    /// The start's coordinates in the Ritz vectors.
    pub start: Vec<f64>,
    vectors: Vec<Vec<f64>>,
    last_coupling: f64,
}

impl<'s> InverseKrylov<'s> {
    pub fn new(null_space: &'s dyn NullSpace, mut start: Vec<f64>) -> Self {
        null_space.project(&mut start);
        let start_length = LOCAL.normalize(&mut start);
        let has_room = start_length > 0.0 && null_space.codimension() < start.len();
        let basis = Vec::from_iter(has_room.then_some(start));
        Self { null_space, basis, diagonal: Vec::new(), coupling: Vec::new(), start_length, first_image: Vec::new() }
    }

    pub fn steps(&self) -> usize {
        self.diagonal.len()
    }

    pub fn is_exhausted(&self) -> bool {
        self.basis.len() == self.steps()
    }

    /// Takes a step unless the space is exhausted, and returns the Ritz pairs. `None` if K⁻¹ has overflowed.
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
            // The last two vectors take all of it but rounding errors.
            let last_two = &self.basis[self.steps().saturating_sub(1)..];
            let parts = LOCAL.dots(last_two, &next);
            LOCAL.add_terms(&mut next, parts.len(), |j| (-parts[j], &last_two[j]));
            self.null_space.project(&mut next);
            let remains = LOCAL.orthogonalize(&mut next, &self.basis);
            self.diagonal.push(parts[parts.len() - 1] + remains[self.steps()]);
            let length = LOCAL.normalize(&mut next);
            let has_room = self.steps() + self.null_space.codimension() < next.len();
            let goes_on = has_room && length > EXHAUSTED * LOCAL.norm_inf(&self.diagonal);
            self.coupling.push(if goes_on { length } else { 0.0 });
            self.basis.extend(goes_on.then_some(next));
        }
        self.ritz()
    }

    fn ritz(&self) -> Result<Option<Ritz>> {
        let Some(&last_coupling) = self.coupling.last() else { return Ok(Some(Ritz::default())) };
        let entry = |i: usize, j: usize| match i.abs_diff(j) {
            0 => -self.diagonal[i],
            1 => -self.coupling[i.min(j)],
            _ => 0.0,
        };
        let Eigenbasis { values, vectors, .. } =
            Eigenbasis::new(Mat::from_fn(self.steps(), self.steps(), entry).as_ref())?;
        let least = -f64::EPSILON * values[0];
        let values: Vec<f64> = values.iter().map(|value| (-value).max(least)).collect();
        let start = vectors.iter().map(|vector| self.start_length * vector[0]).collect();
        Ok((least > 0.0 && least.recip().is_finite()).then_some(Ritz { values, start, vectors, last_coupling }))
    }

    /// Σ weightⱼ·(Ritz vector j), as a vector of length n.
    pub fn expand(&self, ritz: &Ritz, weights: &[f64], n: usize) -> Vec<f64> {
        LOCAL.combine(n, &LOCAL.combine(self.steps(), weights, &ritz.vectors), &self.basis)
    }
}

impl Ritz {
    /// The length of what K⁻¹ of that combination has outside the Krylov space.
    pub fn residual(&self, weights: &[f64]) -> f64 {
        let last = self.vectors.iter().zip(weights).map(|(vector, weight)| weight * vector[vector.len() - 1]);
        (self.last_coupling * last.sum::<f64>()).abs()
    }
}
