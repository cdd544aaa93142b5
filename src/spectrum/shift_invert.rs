//! The lowest eigenpair, by shift and invert with K = A + σI. The shift σ closes in on −λ₁ from above, and each
//! Cholesky factor of K proves the floor λ₁ > −σ.

use super::inverse_lanczos::InverseKrylov;
use super::task::{Attempt, Task};
use super::{Lowest, Spectrum};
use crate::certify::{EigenCriterion, Stationarity, cholesky_floor_error};
use crate::context::LOCAL;
use crate::error::Result;
use crate::factor::{FaceMatrix, Inverse, Shift, least_row};
use crate::hessian::Projected;

/// The most Lanczos steps on (A + σI)⁻¹ with one factor.
const STEPS: usize = 20;
/// The most rounds of refining the eigenpair and moving the shift: enough for the shift to cross every scale of a
/// double.
const ROUNDS: usize = 120;
/// A new shift keeps at least this share of the old distance from −λ₁, since the Ritz value is known only to ε of that
/// distance. Lanczos on one factor runs until its residual is below the same share of the distance.
const LEAST_DISTANCE_SHARE: f64 = 1e-10;
/// A new shift keeps at most this share of the old distance from −λ₁, unless rounding or the criterion needs no less.
const MOST_DISTANCE_SHARE: f64 = 0.125;

/// An estimate of λ₁ from a few hundred Lanczos steps is off by about ESTIMATE_ERROR·‖A‖. The first shift is placed
/// that far above −estimate.
const ESTIMATE_ERROR: f64 = 1e-4;
/// An estimate of λ₁ places the first shift only if it lies below −PLAINLY_NEGATIVE times its own error.
const PLAINLY_NEGATIVE: f64 = 100.0;

/// The shift-and-invert eigensolver on one face: the factor at hand, and the best lowest eigenpair so far.
#[derive(Default)]
pub(crate) struct ShiftInvert {
    /// The factor of K = A + σI, with the bounds on λ₁ that the shifts tried so far have given.
    pub inverse: Inverse,
    /// The best approximation to the lowest eigenpair so far, if one has been computed.
    pub lowest: Option<RefinedPair>,
    /// An estimate of λ₁ from another method. It is used once, to place the first shift.
    pub estimate: Option<f64>,
}

impl ShiftInvert {
    /// If another method's estimate of λ₁ is plainly negative, factors A + σI at a σ just above −estimate. Returns
    /// whether that gave a factor.
    pub fn start_from_estimate(&mut self, matrix: FaceMatrix) -> Result<bool> {
        let distance = ESTIMATE_ERROR * matrix.op.hessian.norm();
        match self.estimate.take().filter(|&estimate| estimate < -PLAINLY_NEGATIVE * distance) {
            Some(estimate) => Ok(self.inverse.factor_from(matrix, -estimate, distance)?.is_some()),
            None => Ok(false),
        }
    }

    /// Improves `self.lowest` until it meets `criterion`, by Lanczos on K⁻¹ and by moving σ towards −λ₁ in turn. It
    /// stays `None` if there was no time to find any pair.
    pub fn converge(&mut self, matrix: FaceMatrix, criterion: &dyn Fn(f64) -> EigenCriterion) -> Result<()> {
        self.start_from_estimate(matrix)?;
        let inverse = &mut self.inverse;
        let monitor = matrix.op.monitor();
        let mut known = self.lowest.take();
        let mut stalls = 0;
        for _ in 0..ROUNDS {
            if let Some(pair) = &mut known {
                let required = criterion(pair.value);
                // Negative pivots can keep the proved floor short of λ₁, so after two stalls the residual decides.
                pair.converged = pair.is_accurate(required) && (pair.is_bracketed(inverse, required) || stalls >= 2);
                if pair.converged || monitor.halted() {
                    break;
                }
            }
            let Some(shift) = inverse.any_shift(matrix, 0.0)? else { break };
            let Some(pair) = refine(matrix, inverse, shift, known.as_ref(), criterion)? else {
                // K⁻¹ overflowed, so σ is raised by a rounding error.
                inverse.factor_from(matrix, shift, f64::EPSILON * least_row(matrix)?.max(shift.abs()))?;
                continue;
            };
            // −λ₁ lies between `edge` and σ. The next σ is placed above `edge` by the uncertainty in λ₁.
            let edge = inverse.failed.max(-pair.value);
            let distance = shift - edge;
            let required = criterion(pair.value);
            let is_accurate = pair.is_accurate(required);
            let least = if is_accurate { (0.5 * required.slack).max(pair.rounding) } else { pair.rounding };
            let uncertainty = if inverse.failed > -pair.value { distance } else { 2.0 * pair.residual };
            let next = uncertainty.max(LEAST_DISTANCE_SHARE * distance).min(MOST_DISTANCE_SHARE * distance).max(least);
            if !(is_accurate && pair.is_bracketed(inverse, required)) && next < distance {
                inverse.factor_from(matrix, edge, next)?;
            } else {
                stalls += 1;
            }
            monitor.show_iteration(
                "lowest eigenpair",
                pair.residual,
                criterion(pair.value).residual.max(pair.rounding),
            );
            known = Some(pair);
        }
        self.lowest = known;
        Ok(())
    }
}

impl Spectrum for ShiftInvert {
    fn floor(&mut self, _: Task) -> f64 {
        self.inverse.floor
    }

    fn raise_floor(&mut self, task: Task, level: f64) -> Attempt<()> {
        Ok(self.inverse.try_shift(task.matrix(), Shift::exact(-level)).map(drop)?)
    }

    fn lowest(&mut self, task: Task, criterion: &dyn Fn(f64) -> EigenCriterion) -> Attempt<Option<Lowest>> {
        self.converge(task.matrix(), criterion)?;
        Ok(self.lowest.clone().map(|RefinedPair { value, vector, converged, .. }| Lowest { value, vector, converged }))
    }

    fn rounding(&self, _: Projected) -> f64 {
        self.lowest.as_ref().map_or(0.0, |pair| pair.rounding)
    }

    fn entrywise_error(&mut self, task: Task, at: Stationarity, wanted: f64) -> Result<Option<f64>> {
        self.inverse.least_gap_bound(task.matrix(), at, wanted).map(Some)
    }
}

/// An approximation (λ, v) to the lowest eigenpair from shift and invert, with its residual and rounding error.
#[derive(Clone)]
pub(crate) struct RefinedPair {
    pub value: f64,
    pub vector: Vec<f64>,
    /// The eigenpair's residual ‖Av − λv‖, without the error of rounding v.
    residual: f64,
    /// The eigenvalue's rounding error: a Cholesky factorisation cannot tell a shift this near −λ₁ from −λ₁ itself.
    pub rounding: f64,
    /// Whether the eigenpair met the accuracy criterion that it was last tested against.
    pub converged: bool,
}

impl RefinedPair {
    /// Whether the eigenpair's residual is within `criterion`, or within rounding error.
    fn is_accurate(&self, criterion: EigenCriterion) -> bool {
        self.residual <= criterion.residual.max(self.rounding)
    }

    /// Whether the proved lower bound on λ₁ is within the criterion's slack of this eigenvalue, or within rounding
    /// error of the best upper bound on λ₁.
    fn is_bracketed(&self, inverse: &Inverse, criterion: EigenCriterion) -> bool {
        let ceiling = self.value.min(-inverse.failed);
        self.value - inverse.floor <= criterion.slack.max(2.0 * self.rounding)
            || ceiling - inverse.floor <= 2.0 * self.rounding
    }
}

/// The best lowest eigenpair from one Krylov space of K⁻¹ = (A + `shift`·I)⁻¹, started from the `known` vector or at
/// random. `None` if K⁻¹ overflows.
fn refine(
    matrix: FaceMatrix,
    inverse: &Inverse,
    shift: f64,
    known: Option<&RefinedPair>,
    criterion: &dyn Fn(f64) -> EigenCriterion,
) -> Result<Option<RefinedPair>> {
    let n = matrix.op.hessian.dim();
    let mut start = Vec::new();
    match known {
        // Start from the known vector, unless a failed shift above −(its eigenvalue) shows that it has missed v₁.
        Some(pair) if inverse.failed <= -pair.value + 2.0 * (pair.residual + pair.rounding) => {
            start.clone_from(&pair.vector)
        }
        _ => matrix.op.draw(&mut start),
    }
    let mut krylov = InverseKrylov::new(matrix.op.null_space, start);
    loop {
        let Some(ritz) = krylov.step(matrix, inverse)?.filter(|ritz| !ritz.values.is_empty()) else { return Ok(None) };
        let distance = ritz.values[0].recip();
        let value = distance - shift;
        // One more solve turns the Ritz vector u into v, with (A − λI)v = (u − v)/θ.
        let residual = ritz.residual(&[1.0]) * distance * distance;
        let target = (0.1 * criterion(value).residual).min(LEAST_DISTANCE_SHARE * distance);
        if residual <= target || krylov.steps() == STEPS || krylov.is_exhausted() || matrix.op.monitor().halted() {
            let mut vector = inverse.solve(matrix, krylov.expand(&ritz, &[1.0], n))?;
            if !LOCAL.normalize(&mut vector).is_normal() {
                return Ok(None);
            }
            // Where v lies in rows of zeros, the rounding error is kept positive, but far below any curvature that the
            // other rows can make.
            let least = least_row(matrix)?;
            let terms =
                inverse.terms(matrix, &vector)? + f64::EPSILON.powi(3) * least * (least / matrix.op.hessian.norm());
            let rounding = cholesky_floor_error(terms);
            return Ok(Some(RefinedPair { value, vector, residual, rounding, converged: false }));
        }
    }
}
