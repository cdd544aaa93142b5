//! A variant of the canonical dual method of Chen and Gao (2013).
//!
//! They minimise xᵀQx − 2fᵀx, so Q = A/2, f = −g/2, and their σ is μ/2. The dual function's derivative is
//! ψ(σ) = ‖(Q + σI)⁻¹f‖² − r², which falls on σ > −λ₁(Q). It has a root there unless their existence condition
//! fails, and then f is perturbed by αv₁ to give it one. Bisection finds the root. A last step, which is ours, moves
//! from the perturbed problem's root to the true one. Their linear systems are solved off v₁, by conjugate gradients.

use std::sync::{Arc, OnceLock};

use super::deflated::{self, Deflated, with_lowest};
use super::method::SphereMethod;
use super::subproblem::{Iterate, Minimiser, Second, Subproblem};
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::krylov::probe::Probe;
use crate::linalg::vector::half_chord;
use crate::solution::DualReport;
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// The distance, in radii, within which the default α keeps the perturbed solution. The last step removes it.
const PERTURBED_DISTANCE: f64 = 1e-4;
/// Bisection ends at a bracket this narrow, relative to the shift.
const BRACKET: f64 = 1e-5;
/// The relative error in ‖x‖ at which a solve ends even if the sign of ψ is in doubt.
const SIGN_RESOLUTION: f64 = 1e-7;

/// The dual method's one setting, and the place for its report. Every face's copy writes to the same place.
#[derive(Clone, Default)]
pub(crate) struct DualLink {
    /// The perturbation α in the solver's units, if the caller has chosen one.
    pub alpha: Option<f64>,
    /// What the method did on its first sphere.
    pub report: Arc<OnceLock<DualReport>>,
}

/// The dual method on one face.
pub(super) struct Dual {
    pub probe: Probe,
    pub link: DualLink,
}

impl SphereMethod for Dual {
    fn is_eigensolver(&self) -> bool {
        false
    }

    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.probe
    }

    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>> {
        let op = task.op;
        let iterate = with_lowest(task, subproblem, &mut self.probe, |probe, lowest| {
            let spacing = (probe.second_ritz_value(op) - lowest.value).clamp(0.0, op.hessian.norm());
            let (iterate, report) = bisect(op, subproblem, lowest, spacing, self.link.alpha)?;
            self.link.report.get_or_init(|| report);
            Ok(iterate)
        })?;
        Ok(Some(task.measure(subproblem, iterate)?))
    }

    fn second(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        global: &Minimiser,
        lowest: &Lowest,
        target: f64,
    ) -> Attempt<Second<Minimiser>> {
        deflated::second(task, subproblem, global, lowest, target)
    }

    fn free_scratch(&mut self) {
        self.probe.recurrence.free_scratch();
    }
}

/// The global minimiser. `spacing` estimates λ₂ − λ₁. α and the report are in the units of the question.
fn bisect(
    op: Projected,
    subproblem: &Subproblem,
    lowest: &Lowest,
    spacing: f64,
    alpha: Option<f64>,
) -> Result<(Iterate, DualReport)> {
    let space = op.space();
    let mut problem = Deflated::new(op, subproblem, lowest);
    let (least, may_be_inside) = problem.least_shift();
    let radius = problem.radius;
    let mut report = DualReport { bisection_steps: 0, alpha: 0.0, sigma: 0.0 };

    // The existence test: with no part of f along v₁, is ψ negative all the way down to −λ₁?
    let reach = radius * (spacing * PERTURBED_DISTANCE).max(least);
    let mut along = problem.along.abs();
    if may_be_inside && !is_too_long(&mut problem, along, least, spacing)? {
        return Ok((problem.global(least)?, report));
    }
    if along <= alpha.map_or(reach, |alpha| alpha.min(reach)) && !is_too_long(&mut problem, 0.0, least, spacing)? {
        let room = half_chord(radius, problem.length(least, |_, _| true)?.unwrap_or(0.0));
        report.alpha = alpha.unwrap_or(0.5 * spacing * room / (1.0 / PERTURBED_DISTANCE - 1.0));
        along += 2.0 * report.alpha;
    }

    // |γ|/s ≤ ‖x(s)‖ ≤ ‖g‖/s gives the bracket.
    let size = space.norm(subproblem.gradient) + 2.0 * report.alpha;
    let mut low = (along / radius).max(least);
    let mut high = (size / radius).max(least);
    while high - low > BRACKET * high && !problem.is_stopped() {
        let middle = low.sqrt() * high.sqrt();
        if is_too_long(&mut problem, along, middle, spacing)? {
            low = middle;
        } else {
            high = middle;
        }
        report.bisection_steps += 1;
        op.monitor().show_iteration("dual bisection", high - low, BRACKET * high);
    }
    report.sigma = 0.5 * (low.midpoint(high) - lowest.value);

    // The part along v₁ is −γ/s, so the true root is the perturbed one scaled by the true γ's share.
    let share = if report.alpha > 0.0 { problem.along.abs() / along } else { 1.0 };
    Ok((problem.global(share * low.midpoint(high))?, report))
}

/// Whether ψ > 0 at this shift. The solve ends as soon as its error cannot change the sign.
fn is_too_long(problem: &mut Deflated, along: f64, shift: f64, spacing: f64) -> Result<bool> {
    let radius = problem.radius;
    if along > radius * shift {
        return Ok(true);
    }
    let room = half_chord(radius, along / shift);
    let target = problem.target(shift, radius);
    let length = problem.length(shift, |residual, length| {
        residual <= target.max((shift + spacing) * (length - room).abs().max(SIGN_RESOLUTION * radius) * 0.5)
    })?;
    Ok(length.is_none_or(|length| length > room))
}
