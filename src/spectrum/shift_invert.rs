//! The lowest eigenpair, by shift and invert. The shift closes in on −λ₁ from above, and each factor proves a floor.

use super::inverse_lanczos::InverseKrylov;
use super::task::{Attempt, Task};
use super::{Lowest, Spectrum};
use crate::certify::accuracy::EigenCriterion;
use crate::certify::bound::Stationarity;
use crate::certify::rounding::cholesky_floor_error;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::factor::FaceMatrix;
use crate::factor::inverse::{Inverse, Shift, least_row};
use crate::hessian::projected::Projected;

/// Lanczos steps on one factor.
const STEPS: usize = 20;
/// Enough factors for the shift to cross every scale of a double.
const ROUNDS: usize = 120;
/// A new shift cuts its distance from −λ₁ by a factor within these. The Ritz value is known to ε of the old distance.
const APPROACH: [f64; 2] = [1e-10, 0.125];

/// A few hundred Lanczos steps leave λ₁ in doubt by about this share of ‖A‖. Its sign is plain at that many times as much.
const ESTIMATE_ERROR: f64 = 1e-4;
const PLAINLY_NEGATIVE: f64 = 100.0;

/// Shift-invert on one face: the factor at hand, and the lowest eigenpair as far as it is known.
#[derive(Default)]
pub(crate) struct ShiftInvert {
    pub inverse: Inverse,
    pub lowest: Option<Eigenpair>,
    /// An estimate of λ₁ from another method, until it has placed the first shift.
    pub estimate: Option<f64>,
}

impl ShiftInvert {
    /// Where A is known to be plainly indefinite, places the first σ just beyond −λ₁. Tells whether it did.
    pub fn start_from_estimate(&mut self, matrix: FaceMatrix) -> Result<bool> {
        let distance = ESTIMATE_ERROR * matrix.op.hessian.norm();
        match self.estimate.take().filter(|&estimate| estimate < -PLAINLY_NEGATIVE * distance) {
            Some(estimate) => Ok(self.inverse.approach(matrix, -estimate, distance)?.is_some()),
            None => Ok(false),
        }
    }

    /// Improves the lowest eigenpair until it meets `criterion`.
    pub fn converge(&mut self, matrix: FaceMatrix, criterion: &dyn Fn(f64) -> EigenCriterion) -> Result<()> {
        self.start_from_estimate(matrix)?;
        self.lowest = converge(matrix, &mut self.inverse, self.lowest.take(), criterion)?;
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
        Ok(self.lowest.clone().map(|Eigenpair { value, vector, converged, .. }| Lowest { value, vector, converged }))
    }

    fn rounding(&self, _: Projected) -> f64 {
        self.lowest.as_ref().map_or(0.0, |pair| pair.rounding)
    }

    fn entrywise_error(&mut self, task: Task, at: Stationarity, wanted: f64) -> Result<Option<f64>> {
        self.inverse.least_error(task.matrix(), at, wanted).map(Some)
    }
}

#[derive(Clone)]
pub(crate) struct Eigenpair {
    pub value: f64,
    pub vector: Vec<f64>,
    /// ‖Av − λv‖, less what rounding v adds.
    residual: f64,
    /// The distance from λ₁ within which factorisations cannot tell a shift from it.
    pub rounding: f64,
    pub converged: bool,
}

impl Eigenpair {
    fn is_accurate(&self, criterion: EigenCriterion) -> bool {
        self.residual <= criterion.residual.max(self.rounding)
    }

    fn is_bracketed(&self, inverse: &Inverse, criterion: EigenCriterion) -> bool {
        let ceiling = self.value.min(-inverse.failed);
        self.value - inverse.floor <= criterion.slack.max(2.0 * self.rounding)
            || ceiling - inverse.floor <= 2.0 * self.rounding
    }
}

/// Improves on `known` until it meets `criterion`. `None` if there was no time for any pair.
fn converge(
    matrix: FaceMatrix,
    inverse: &mut Inverse,
    mut known: Option<Eigenpair>,
    criterion: &dyn Fn(f64) -> EigenCriterion,
) -> Result<Option<Eigenpair>> {
    let is_done = |pair: &Eigenpair, inverse: &Inverse| {
        pair.is_accurate(criterion(pair.value)) && pair.is_bracketed(inverse, criterion(pair.value))
    };
    let mut stalls = 0;
    for _ in 0..ROUNDS {
        if let Some(pair) = &mut known {
            // Where negative pivots leave the floor in doubt, it stops short of λ₁.
            pair.converged = is_done(pair, inverse) || (stalls >= 2 && pair.is_accurate(criterion(pair.value)));
            if pair.converged || matrix.op.monitor().halted() {
                return Ok(known);
            }
        }
        let Some(shift) = inverse.any_shift(matrix, 0.0)? else { break };
        let Some(pair) = refine(matrix, inverse, shift, known.as_ref(), criterion)? else {
            inverse.approach(matrix, shift, f64::EPSILON * least_row(matrix)?.max(shift.abs()))?;
            continue;
        };
        let edge = inverse.failed.max(-pair.value);
        let distance = shift - edge;
        let slack = criterion(pair.value).slack;
        let is_slow = !pair.is_accurate(criterion(pair.value));
        let least = if is_slow { pair.rounding } else { (0.5 * slack).max(pair.rounding) };
        let doubt = if inverse.failed > -pair.value { distance } else { 2.0 * pair.residual };
        let wanted = doubt.max(APPROACH[0] * distance).min(APPROACH[1] * distance).max(least);
        if !is_done(&pair, inverse) && wanted < distance {
            inverse.approach(matrix, edge, wanted)?;
        } else {
            stalls += 1;
        }
        matrix.op.monitor().show_iteration(
            "lowest eigenpair",
            pair.residual,
            criterion(pair.value).residual.max(pair.rounding),
        );
        known = Some(pair);
    }
    Ok(known)
}

/// The best pair from one Krylov space of K⁻¹. `None` if that overflows.
fn refine(
    matrix: FaceMatrix,
    inverse: &Inverse,
    shift: f64,
    known: Option<&Eigenpair>,
    criterion: &dyn Fn(f64) -> EigenCriterion,
) -> Result<Option<Eigenpair>> {
    let n = matrix.op.hessian.dim();
    let mut start = Vec::new();
    match known {
        // A shift that failed above −θ shows that the vector at hand has missed v₁.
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
        let target = (0.1 * criterion(value).residual).min(APPROACH[0] * distance);
        if residual <= target || krylov.steps() == STEPS || krylov.is_exhausted() || matrix.op.monitor().halted() {
            let mut vector = inverse.solve(matrix, krylov.expand(&ritz, &[1.0], n))?;
            if !LOCAL.normalize(&mut vector).is_normal() {
                return Ok(None);
            }
            // Where v has no terms, the shift may come far closer than any curvature that the rows can make.
            let least = least_row(matrix)?;
            let terms =
                inverse.terms(matrix, &vector)? + f64::EPSILON.powi(3) * least * (least / matrix.op.hessian.norm());
            return Ok(Some(Eigenpair {
                value,
                vector,
                residual,
                rounding: cholesky_floor_error(terms),
                converged: false,
            }));
        }
    }
}
