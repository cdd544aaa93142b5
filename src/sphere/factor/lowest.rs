//! The lowest eigenpair, by shift and invert. The shift closes in on −λ₁ from above, and each factor proves a floor.

use super::inverse::{Inverse, least_row};
use super::krylov::InverseKrylov;
use crate::certify::accuracy::EigenAim;
use crate::certify::rounding::in_cholesky_floor;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::sphere::method::Task;

/// Lanczos steps on one factor.
const STEPS: usize = 20;
/// Enough factors for the shift to cross every scale of a double.
const ROUNDS: usize = 120;
/// A new shift cuts its distance from −λ₁ by a factor within these. The Ritz value is known to ε of the old distance.
const APPROACH: [f64; 2] = [1e-10, 0.125];

#[derive(Clone)]
pub(super) struct Eigenpair {
    pub value: f64,
    pub vector: Vec<f64>,
    /// ‖Av − λv‖, less what rounding v adds.
    residual: f64,
    /// The distance from λ₁ within which factorisations cannot tell a shift from it.
    pub rounding: f64,
    pub converged: bool,
}

impl Eigenpair {
    fn is_accurate(&self, aim: EigenAim) -> bool {
        self.residual <= aim.residual.max(self.rounding)
    }

    fn is_bracketed(&self, inverse: &Inverse, aim: EigenAim) -> bool {
        let ceiling = self.value.min(-inverse.failed);
        self.value - inverse.floor <= aim.slack.max(2.0 * self.rounding)
            || ceiling - inverse.floor <= 2.0 * self.rounding
    }
}

/// Improves on `known` until it meets `aim`. `None` if there was no time for any pair.
pub(super) fn converge(
    task: Task,
    inverse: &mut Inverse,
    mut known: Option<Eigenpair>,
    aim: &dyn Fn(f64) -> EigenAim,
) -> Result<Option<Eigenpair>> {
    let is_done = |pair: &Eigenpair, inverse: &Inverse| {
        pair.is_accurate(aim(pair.value)) && pair.is_bracketed(inverse, aim(pair.value))
    };
    let mut stalls = 0;
    for _ in 0..ROUNDS {
        if let Some(pair) = &mut known {
            // Where negative pivots leave the floor in doubt, it stops short of λ₁.
            pair.converged = is_done(pair, inverse) || (stalls >= 2 && pair.is_accurate(aim(pair.value)));
            if pair.converged || task.op.monitor().halted() {
                return Ok(known);
            }
        }
        let Some(shift) = inverse.any_shift(task, 0.0)? else { break };
        let Some(pair) = refine(task, inverse, shift, known.as_ref(), aim)? else {
            inverse.approach(task, shift, f64::EPSILON * least_row(task)?.max(shift.abs()))?;
            continue;
        };
        let edge = inverse.failed.max(-pair.value);
        let distance = shift - edge;
        let slack = aim(pair.value).slack;
        let is_slow = !pair.is_accurate(aim(pair.value));
        let least = if is_slow { pair.rounding } else { (0.5 * slack).max(pair.rounding) };
        let doubt = if inverse.failed > -pair.value { distance } else { 2.0 * pair.residual };
        let wanted = doubt.max(APPROACH[0] * distance).min(APPROACH[1] * distance).max(least);
        if !is_done(&pair, inverse) && wanted < distance {
            inverse.approach(task, edge, wanted)?;
        } else {
            stalls += 1;
        }
        task.op.monitor().show_iteration(
            "lowest eigenpair",
            pair.residual,
            aim(pair.value).residual.max(pair.rounding),
        );
        known = Some(pair);
    }
    Ok(known)
}

/// The best pair from one Krylov space of K⁻¹. `None` if that overflows.
fn refine(
    task: Task,
    inverse: &Inverse,
    shift: f64,
    known: Option<&Eigenpair>,
    aim: &dyn Fn(f64) -> EigenAim,
) -> Result<Option<Eigenpair>> {
    let n = task.op.operator.dim();
    let mut start = Vec::new();
    match known {
        // A shift that failed above −θ shows that the vector at hand has missed v₁.
        Some(pair) if inverse.failed <= -pair.value + 2.0 * (pair.residual + pair.rounding) => {
            start.clone_from(&pair.vector)
        }
        _ => task.op.draw(&mut start),
    }
    let mut krylov = InverseKrylov::new(task.op.subspace, start);
    loop {
        let Some(ritz) = krylov.step(task, inverse)?.filter(|ritz| !ritz.values.is_empty()) else { return Ok(None) };
        let distance = ritz.values[0].recip();
        let value = distance - shift;
        // One more solve turns the Ritz vector u into v, with (A − λI)v = (u − v)/θ.
        let residual = ritz.residual(&[1.0]) * distance * distance;
        let target = (0.1 * aim(value).residual).min(APPROACH[0] * distance);
        if residual <= target || krylov.steps() == STEPS || krylov.is_exhausted() || task.op.monitor().halted() {
            let mut vector = inverse.solve(task, krylov.expand(&ritz, &[1.0], n))?;
            if !LOCAL.normalize(&mut vector).is_normal() {
                return Ok(None);
            }
            // Where v has no terms, the shift may come far closer than any curvature that the rows can make.
            let least = least_row(task)?;
            let terms =
                inverse.terms(task, &vector)? + f64::EPSILON.powi(3) * least * (least / task.op.operator.norm());
            return Ok(Some(Eigenpair {
                value,
                vector,
                residual,
                rounding: in_cholesky_floor(terms),
                converged: false,
            }));
        }
    }
}
