//! The transformation for block Lanczos that takes only products: a Chebyshev polynomial of M⁻¹A (Zhou and Saad, 2007).
//!
//! ```text
//! T = C_d((c − M⁻¹A)/e),        C₁(t) = t,  Cⱼ₊₁(t) = 2t·Cⱼ(t) − Cⱼ₋₁(t).
//! ```
//!
//! It is at most 1 in size on the *damped* interval [c − e, c + e], and grows fast below it. So one pass over the basis
//! serves d products, which matters where a product costs less than that pass. The degree d is odd, so an eigenvalue
//! above the interval is not taken for a wanted one. It is 1 until the first Ritz values have shown the spectrum.

use super::block_lanczos::{Estimate, Progress, Transformation};
use super::mass_floor;
use super::orthonormal::copy_of;
use crate::context::Buffer;
use crate::error::Result;
use crate::krylov::step_cost::step_cost;
use crate::linalg::lanes::Lane;
use crate::sparse::Update;
use crate::spectrum::Task;

/// T is at most this large at the lowest eigenvalue. The rounding errors of the other pairs grow with it.
const AMPLIFICATION: f64 = 300.0;
/// The products of one step should cost this many entries of a sparse product for each entry of the active basis.
const PRODUCTS_OVER_BASIS: f64 = 4.0;
/// The damped interval starts above the last needed estimate by this share of their spread.
const BELOW_DAMPED: f64 = 0.1;
/// It also starts so high that T is at least cosh(2·LEAST_GROWTH) at that estimate.
const LEAST_GROWTH: f64 = 0.25;
/// The damped interval ends above the estimate of the largest eigenvalue by this share of the spectrum's width.
const ABOVE_SPECTRUM: f64 = 0.01;

/// The polynomial C_d((c − λ)/e).
#[derive(Clone, Copy)]
pub(crate) struct Chebyshev {
    degree: usize,
    center: f64,
    /// The half-width e of the damped interval.
    radius: f64,
    /// Whether a polynomial has failed to show the needed pairs, so that the degree stays 1.
    has_failed: bool,
}

impl Default for Chebyshev {
    fn default() -> Self {
        Self { degree: 1, center: 0.0, radius: 1.0, has_failed: false }
    }
}

impl Chebyshev {
    /// acosh((c − λ)/e), for a λ below the damped interval. T is the cosh of d times this there.
    fn growth(&self, value: f64) -> f64 {
        ((self.center - value) / self.radius).max(1.0).acosh()
    }

    /// T·x for `L` interleaved vectors x.
    fn apply_to_lanes<const L: usize>(&self, task: Task, mut current: Buffer) -> Result<Buffer> {
        let (hessian, space) = (task.op.hessian, task.op.space());
        let (mut previous, mut scratch) = (Buffer::zeros(current.len()), Vec::new());
        for step in 0..self.degree {
            // Cⱼ₊₁ = (2/e)(c − M⁻¹A)Cⱼ − Cⱼ₋₁ overwrites Cⱼ₋₁. The first step has 1 in place of 2.
            let factor = if step == 0 { 1.0 } else { 2.0 } / self.radius;
            match hessian.mass {
                Some(mass) => {
                    let solved = mass_floor::solve(mass, hessian.product(&current)?)?;
                    space.axpby(&mut previous, -1.0, -factor, &solved);
                }
                None => {
                    let update = Update { x: &current, y: &mut previous, gain: [-factor; L], keep: [-1.0; L] };
                    hessian.sweep(update, &mut scratch)?;
                }
            }
            space.axpy(&mut previous, factor * self.center, &current);
            std::mem::swap(&mut previous, &mut current);
        }
        Ok(current)
    }
}

impl Transformation for Chebyshev {
    type Plan = Self;

    fn apply(&mut self, task: Task, vectors: &[Buffer], _: &[Buffer]) -> Result<Vec<Buffer>> {
        let (space, n, mut images) = (task.op.space(), task.op.hessian.dim(), Vec::new());
        for group in vectors.chunks(if task.op.hessian.mass.is_some() { 1 } else { 2 }) {
            let [first, second] = group else {
                images.push(self.apply_to_lanes::<1>(task, copy_of(&group[0]))?);
                continue;
            };
            let mut both = Buffer::unset(2 * n);
            space.interleave(Some(first), second, &mut both);
            let both = self.apply_to_lanes::<2>(task, both)?;
            for lane in 0..2 {
                let mut image = Buffer::unset(n);
                space.copy_lane(Lane::new(&both, 2, lane), &mut image);
                images.push(image);
            }
        }
        Ok(images)
    }

    fn estimate(&self, task: Task, value: f64, residual: f64, largest: f64) -> Estimate {
        let hessian = task.op.hessian;
        if self.degree == 1 {
            hessian.estimates.observe_norm(if hessian.mass.is_none() { value.abs() } else { 0.0 });
            return Estimate {
                value: -value,
                residual,
                rounding: hessian.rounding().max(f64::EPSILON * largest.abs()),
            };
        }
        // The residual lies in the damped interval, where A − λM is at most c + e − λ, and T − ν at least ν − 1 in
        // size.
        let eigenvalue = self.center - self.radius * (value.max(1.0).acosh() / self.degree as f64).cosh();
        let residual = residual * (self.center + self.radius - eigenvalue) / (value - 1.0).max(0.0);
        let rounding = hessian.rounding().max(f64::EPSILON * (self.center.abs() + self.radius));
        Estimate { value: eigenvalue, residual: if value > 1.0 { residual } else { f64::INFINITY }, rounding }
    }

    fn plan(&self, task: Task, progress: &Progress) -> Option<Self> {
        let Progress { converged, pending, needed, active } = *progress;
        if self.has_failed {
            return None;
        }
        if pending[0].residual.is_infinite() {
            return Some(Self { has_failed: true, ..Self::default() });
        }
        let lowest = converged.iter().fold(pending[0].value, |least, &value| least.min(value));
        let (last, highest) = (pending[needed - 1], pending[pending.len() - 1]);
        let top = match self.degree {
            1 => highest.value + highest.residual + ABOVE_SPECTRUM * (highest.value - lowest),
            _ => self.center + self.radius,
        };
        let basis = (active * task.op.hessian.global_dim()) as f64;
        let affordable = PRODUCTS_OVER_BASIS * basis / step_cost(task.op.hessian);
        // T would hardly grow between the damped interval and a cluster that lay nearer than the second term.
        let cut = last.value
            + (BELOW_DAMPED * (last.value - lowest)).max((top - lowest) * (LEAST_GROWTH / affordable).powi(2));
        let mut next = Self { center: top.midpoint(cut), radius: 0.5 * (top - cut), ..*self };
        next.degree = (affordable.min(AMPLIFICATION.acosh() / next.growth(lowest)) as usize).saturating_sub(1) | 1;

        // A new start loses most of what the basis has learnt, so it must more than double the degree.
        let is_sound = cut > lowest && next.radius > 0.0 && last.residual.is_finite();
        (is_sound && next.degree > 2 * self.degree).then_some(next)
    }

    fn adopt(&mut self, _: Task, plan: Self, _: &[f64]) -> Result<()> {
        *self = plan;
        Ok(())
    }

    fn purified(&mut self, _: Task, vectors: Vec<Buffer>, _: &[Buffer]) -> Result<Vec<Buffer>> {
        Ok(vectors)
    }
}
