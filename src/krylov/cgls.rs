//! Conjugate gradients for least squares (Hestenes and Stiefel, 1952), on a face and with a preconditioner if there is
//! one. From w = 0 it minimises
//!
//! ```text
//! ρᵀw + ½‖Bw‖² + ½μ‖w‖²,        μ ≥ 0.
//! ```
//!
//! The image e = Bw is updated beside w, and each residual ρ + Bᵀe + μw comes from a fresh product with it. So the
//! rounding errors are of the size of e, and the iteration can correct a point that is already right to many digits.

use crate::error::Result;
use crate::hessian::{DataMatrix, Projected};
use crate::linalg::vector;
use crate::sparse::{RectangularUpdate, Transpose};

/// An approximation to (BᵀB + μI)⁻¹ on a face, which returns its product with a vector.
pub(crate) type GramInverse<'i> = &'i dyn Fn(&[f64]) -> Vec<f64>;

/// A step is *idle* if it neither sets a new least residual nor gains more than this share of all gains so far.
const IDLE_GAIN: f64 = 1e-6;
/// After this many idle steps the preconditioner has nothing more to give.
const IDLE_STEPS: usize = 2;

/// The state of conjugate gradients on one least-squares correction.
pub(crate) struct Cgls<'c> {
    op: Projected<'c>,
    pub matrix: DataMatrix<'c>,
    preconditioner: Option<GramInverse<'c>>,
    /// The linear term ρ, which lies in the face's null space.
    linear: &'c [f64],
    /// The shift μ.
    shift: f64,
    /// The number of steps taken.
    pub steps: usize,
    /// The iterate w.
    pub step: Vec<f64>,
    /// The vector e, which is Bw up to rounding.
    pub image: Vec<f64>,
    /// The part P(ρ + Bᵀe) of the residual that leaves out the shift.
    pub slope: Vec<f64>,
    /// The residual s = P(ρ + Bᵀe) + μw.
    pub residual: Vec<f64>,
    /// The search direction p.
    direction: Vec<f64>,
    /// The workspace for Bp.
    direction_image: Vec<f64>,
    /// sᵀM⁻¹s for the residual s of the step before, and the preconditioner M. Infinite before the first step.
    energy: f64,
    /// The amount by which all steps together have lowered the objective.
    pub decrease: f64,
    /// The least residual norm so far.
    least_residual: f64,
    /// The number of idle steps since the last one that gained.
    idle_steps: usize,
}

impl<'c> Cgls<'c> {
    /// Starts from w = 0, for the linear term ρ and the `shift` μ.
    pub fn new(
        op: Projected<'c>,
        matrix: DataMatrix<'c>,
        preconditioner: Option<GramInverse<'c>>,
        linear: &'c [f64],
        shift: f64,
    ) -> Self {
        let [step, direction] = [(); 2].map(|()| vec![0.0; linear.len()]);
        let [image, direction_image] = [(); 2].map(|()| vec![0.0; matrix.rows()]);
        let (slope, residual, energy) = (linear.to_vec(), linear.to_vec(), f64::INFINITY);
        Self {
            op,
            matrix,
            preconditioner,
            linear,
            shift,
            steps: 0,
            step,
            image,
            slope,
            residual,
            direction,
            direction_image,
            energy,
            decrease: 0.0,
            least_residual: f64::INFINITY,
            idle_steps: 0,
        }
    }

    /// Whether the steps are preconditioned.
    pub fn is_preconditioned(&self) -> bool {
        self.preconditioner.is_some()
    }

    /// Goes on without the preconditioner once its steps are idle.
    ///
    /// It magnifies rounding errors along the null vectors of B. Their product with B is again rounding error, which
    /// keeps the residual from falling, and which lies along B's largest singular vectors. Plain steps remove it.
    pub fn drop_idle_preconditioner(&mut self) {
        if self.idle_steps >= IDLE_STEPS && self.preconditioner.take().is_some() {
            self.energy = f64::INFINITY;
        }
    }

    /// Records a step's `gain`, and counts the step if it was idle.
    fn note_step(&mut self, gain: f64) {
        self.decrease += gain;
        if self.is_preconditioned() {
            let residual = self.op.space().norm(&self.residual);
            let has_gained = gain > IDLE_GAIN * self.decrease;
            self.idle_steps =
                if has_gained { 0 } else { self.idle_steps + usize::from(residual >= self.least_residual) };
            self.least_residual = self.least_residual.min(residual);
        }
    }

    /// Takes one step, and returns by how much it lowered the objective. `None` if no step could be taken.
    pub fn advance(&mut self) -> Result<Option<f64>> {
        let (space, null_space) = (self.op.space(), self.op.null_space);
        // p ← −z + (sᵀz/s₋ᵀz₋)p, for the preconditioned residual z.
        let preconditioned = self.preconditioner.map(|inverse| {
            let mut solved = inverse(&self.residual);
            null_space.project(&mut solved);
            solved
        });
        let preconditioned = preconditioned.as_ref().unwrap_or(&self.residual);
        let energy = space.dot(&self.residual, preconditioned);
        if !(energy > 0.0 && energy.is_finite()) {
            return Ok(None);
        }
        space.axpby(&mut self.direction, energy / self.energy, -1.0, preconditioned);
        self.energy = energy;

        // α = −sᵀp/(‖Bp‖² + μ‖p‖²) is the exact minimiser along p, even once rounding has spoilt the conjugacy.
        let (x, y) = (&self.direction, &mut self.direction_image);
        self.matrix.update(RectangularUpdate { transpose: Transpose::No, gain: 1.0, x, keep: 0.0, y })?;
        let descent = -space.dot(&self.residual, x);
        let alpha = descent / (space.dot(y, y) + self.shift * space.dot(x, x));
        if !alpha.is_normal() {
            return Ok(None);
        }
        self.steps += 1;
        space.axpy(&mut self.step, alpha, x);
        space.axpy(&mut self.image, alpha, y);

        self.slope.copy_from_slice(self.linear);
        let (x, y) = (&self.image, &mut self.slope);
        self.matrix.update(RectangularUpdate { transpose: Transpose::Yes, gain: 1.0, x, keep: 1.0, y })?;
        null_space.project(&mut self.slope);
        self.residual = vector::add_scaled(&self.slope, self.shift, &self.step);
        let gain = 0.5 * alpha * descent;
        self.note_step(gain);
        Ok(Some(gain))
    }
}
