//! The bidiagonalisation of Golub and Kahan (1965), with no reorthogonalisation. It is Lanczos on BᵀB, with rounding
//! errors of the size of B and not of its square:
//!
//! ```text
//! β₁u₁ = r,        α₁v₁ = PBᵀu₁,        βⱼ₊₁uⱼ₊₁ = Bvⱼ − αⱼuⱼ,        αⱼ₊₁vⱼ₊₁ = P(Bᵀuⱼ₊₁ − βⱼ₊₁vⱼ).
//! ```
//!
//! P projects onto the face. Vectors are held unscaled, as βⱼuⱼ and αⱼvⱼ. The vⱼ are stored while memory lasts.

use super::stored_vectors::Basis;
use crate::error::{Error, Result};
use crate::hessian::{DataMatrix, Projected};
use crate::linalg::Bidiagonal;
use crate::sparse::{RectangularUpdate, Transpose};

/// The Krylov space counts as exhausted, and the recurrence ends, once α or β is at most EXHAUSTED·‖B‖. Above that,
/// even pure rounding error is a sound next vector.
const EXHAUSTED: f64 = 1e-22;

/// One Golub-Kahan recurrence: its coefficients, and the vectors that it has kept. A new start reuses every buffer.
#[derive(Default)]
pub(crate) struct Bidiagonalisation {
    /// The last left vector βₖ₊₁uₖ₊₁.
    left: Vec<f64>,
    /// The last right vector αₖ₊₁vₖ₊₁.
    right: Vec<f64>,
    /// α₁, …, αₖ₊₁. The last is zero if the Krylov space is exhausted.
    alpha: Vec<f64>,
    /// β₁, …, βₖ₊₁.
    beta: Vec<f64>,
    /// The products αⱼ₊₁βⱼ₊₁, one for each step.
    couplings: Vec<f64>,
    /// The first of the right vectors αⱼvⱼ.
    basis: Basis,
    /// The left and the right vector at the first step whose right vector was not stored, if B's products repeat.
    resumption: Option<[Vec<f64>; 2]>,
}

impl Bidiagonalisation {
    /// Starts afresh from the `residual` r, whose `gradient` PBᵀr is known.
    pub fn start(&mut self, op: Projected, residual: Vec<f64>, gradient: &[f64]) {
        let space = op.space();
        let beta = space.norm(&residual);
        self.left = residual;
        gradient.clone_into(&mut self.right);
        space.scale(&mut self.right, if beta.is_normal() { beta.recip() } else { 0.0 });
        let alpha = space.norm(&self.right);
        self.alpha = vec![if (alpha * alpha).is_normal() && op.nullity() > 0 { alpha } else { 0.0 }];
        self.beta = vec![beta];
        self.couplings.clear();
        self.basis.clear(gradient.len());
        self.resumption = None;
    }

    /// The number of steps taken.
    pub fn steps(&self) -> usize {
        self.couplings.len()
    }

    /// The number of steps whose right vectors are stored.
    pub fn stored_steps(&self) -> usize {
        self.basis.len()
    }

    /// Whether another step is possible: the Krylov space is not exhausted, and the step limit is not reached.
    pub fn can_advance(&self, op: Projected) -> bool {
        self.alpha[self.steps()] > 0.0 && self.steps() < op.step_limit()
    }

    /// The bidiagonal matrix of the first `steps` steps.
    pub fn bidiagonal(&self, steps: usize) -> Bidiagonal<'_> {
        Bidiagonal { alpha: &self.alpha[..steps], beta: &self.beta[..=steps], couplings: &self.couplings[..steps] }
    }

    /// Takes one step, with one product by B and one by Bᵀ.
    pub fn step(&mut self, op: Projected, matrix: DataMatrix) -> Result<()> {
        let (space, k) = (op.space(), self.steps());
        let Self { left, right, basis, .. } = self;
        let [alpha, beta] = [self.alpha[k], self.beta[k]];
        if basis.len() == k {
            if let Some(slot) = basis.next_slot(op.context()) {
                space.zip(slot, right, right, |entry, _| entry);
                basis.push();
            } else if matrix.stated().is_some() && !op.hessian.is_coupled() {
                self.resumption = Some([left.clone(), right.clone()]);
            }
        }

        let [next_alpha, next_beta] = advance(op, matrix, [alpha, beta], left, right)?;
        if !(next_alpha + next_beta).is_finite() {
            return Err(Error::overflow());
        }
        self.alpha.push(next_alpha);
        self.beta.push(next_beta);
        self.couplings.push(next_alpha * next_beta);
        Ok(())
    }

    /// Overwrites x with Σ yⱼvⱼ. Those vectors must be stored.
    pub fn combine(&self, op: Projected, y: &[f64], x: &mut [f64]) {
        x.fill(0.0);
        op.space().add_terms(x, y.len(), |j| (y[j] / self.alpha[j], self.basis.get(j)));
        op.null_space.project(x);
    }

    /// Σ yⱼvⱼ over all the steps, of which those that were not stored are taken again. `None` if they cannot be, or the
    /// solve is cancelled.
    pub fn combine_all(&self, op: Projected, matrix: DataMatrix, y: &[f64]) -> Result<Option<Vec<f64>>> {
        let Some([mut left, mut right]) = self.resumption.clone() else { return Ok(None) };
        let mut x = vec![0.0; right.len()];
        self.combine(op, &y[..self.stored_steps()], &mut x);
        for (j, coordinate) in y.iter().enumerate().skip(self.stored_steps()) {
            if op.monitor().is_cancelled() {
                return Ok(None);
            }
            op.space().axpy(&mut x, coordinate / self.alpha[j], &right);
            if j + 1 < y.len() {
                advance(op, matrix, [self.alpha[j], self.beta[j]], &mut left, &mut right)?;
            }
        }
        Ok(Some(x))
    }
}

/// Overwrites βⱼuⱼ and αⱼvⱼ with the vectors of the next step, and returns its [α, β]. α is zero if the Krylov space is
/// exhausted.
fn advance(
    op: Projected,
    matrix: DataMatrix,
    [alpha, beta]: [f64; 2],
    left: &mut [f64],
    right: &mut [f64],
) -> Result<[f64; 2]> {
    let space = op.space();
    // βⱼ₊₁uⱼ₊₁ = Bvⱼ − αⱼuⱼ
    let image = matrix.update_and_transpose(right, [alpha.recip(), -alpha / beta], left)?;
    let next_beta = space.norm(left);
    // ‖B‖ ≥ ‖Bvⱼ‖ = √(αⱼ² + βⱼ₊₁²)
    matrix.observe_norm(alpha.hypot(next_beta));
    let least = (EXHAUSTED * matrix.norm()).max(f64::MIN_POSITIVE.sqrt());
    if next_beta <= least || next_beta.is_nan() {
        return Ok([0.0, next_beta]);
    }

    // αⱼ₊₁vⱼ₊₁ = P(Bᵀuⱼ₊₁ − βⱼ₊₁vⱼ)
    let (gain, keep) = (next_beta.recip(), -next_beta / alpha);
    match image {
        Some(image) => space.axpby(right, keep, gain, &image),
        None => matrix.update(RectangularUpdate { transpose: Transpose::Yes, gain, x: left, keep, y: right })?,
    }
    op.null_space.project(right);
    let next_alpha = space.norm(right);
    Ok([if next_alpha <= least { 0.0 } else { next_alpha }, next_beta])
}
