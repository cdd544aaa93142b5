//! A variant of the canonical dual method of Chen and Gao (2013).
//!
//! They minimise xᵀQx − 2fᵀx, so Q = A/2, f = −g/2, and their σ is μ/2. The dual function's derivative is
//! ψ(σ) = ‖(Q + σI)⁻¹f‖² − r², which falls on σ > −λ₁(Q). It has a root there unless their existence condition
//! fails, and then f is perturbed by αv₁ to give it one. Bisection finds the root. A last step, which is ours, moves
//! from the perturbed problem's root to the true one. Their linear systems are solved off v₁, by conjugate gradients.

use std::sync::{Arc, OnceLock};

use super::deflated::{self, Deflated, with_lowest};
use super::method::SphereMethod;
use super::subproblem::{Iterate, Minimiser, Second, SecondSearch, Subproblem};
use crate::DualReport;
use crate::error::Result;
use crate::hessian::Projected;
use crate::krylov::Probe;
use crate::linalg::vector::half_chord;
use crate::spectrum::{Attempt, Lowest, Spectrum, Task};

/// The default perturbation α keeps the perturbed solution within PERTURBED_DISTANCE·radius of the true one. The last
/// step of the method removes that error.
const PERTURBED_DISTANCE: f64 = 1e-4;
/// Bisection on the shift ends once high − low ≤ BRACKET·high.
const BRACKET: f64 = 1e-5;
/// A solve for the sign of ψ = ‖x‖² − r² ends once the error in ‖x‖ is within SIGN_RESOLUTION·radius, even if the sign
/// is still uncertain.
const SIGN_RESOLUTION: f64 = 1e-7;

/// The dual method's one setting, and the place for its report. The copies on all faces share that place.
#[derive(Clone, Default)]
pub(crate) struct DualLink {
    ///  The dual method's perturbation α of the linear term along v₁, in the solver's units, if the caller has chosen
    /// one.
    pub alpha: Option<f64>,
    /// The dual method's report on the first sphere that it solved: its bisection steps, α and σ.
    pub report: Arc<OnceLock<DualReport>>,
}

/// The canonical dual method on one face.
pub(super) struct Dual {
    /// The Lanczos recurrence from a random start, which supplies the lowest eigenpair and the proof.
    pub probe: Probe,
    pub link: DualLink,
}

impl SphereMethod for Dual {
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

    fn second(&mut self, task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>> {
        deflated::second(task, search)
    }

    fn free_scratch(&mut self) {
        self.probe.recurrence.free_scratch();
    }
}

/// Finds the global minimiser by bisection on the dual variable, and reports on the work. `spacing` estimates λ₂ − λ₁.
/// The perturbation `alpha` and the report are in the units of the subproblem.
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

    // The existence test: if f had no part along v₁, would ψ be negative all the way down to σ = −λ₁(Q)? Then f is
    // perturbed.
    let negligible_slope = radius * (spacing * PERTURBED_DISTANCE).max(least);
    let mut along = problem.along.abs();
    if may_be_inside && !is_too_long(&mut problem, along, least, spacing)? {
        return Ok((problem.global(least)?, report));
    }
    if along <= alpha.map_or(negligible_slope, |alpha| alpha.min(negligible_slope))
        && !is_too_long(&mut problem, 0.0, least, spacing)?
    {
        let remaining_length = half_chord(radius, problem.length(least, |_, _| true)?.unwrap_or(0.0));
        report.alpha = alpha.unwrap_or(0.5 * spacing * remaining_length / (1.0 / PERTURBED_DISTANCE - 1.0));
        along += 2.0 * report.alpha;
    }

    // With γ = v₁ᵀg and the shift s = μ + λ₁, |γ|/s ≤ ‖x(s)‖ ≤ ‖g‖/s gives the bracket.
    let size = space.norm(subproblem.gradient) + 2.0 * report.alpha;
    let mut low = (along / radius).max(least);
    let mut high = (size / radius).max(least);
    while high - low > BRACKET * high && !problem.stopped {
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

    // The part of x along v₁ is −γ/s, so the true root is the perturbed one times (true γ)/(perturbed γ).
    let share = if report.alpha > 0.0 { problem.along.abs() / along } else { 1.0 };
    Ok((problem.global(share * low.midpoint(high))?, report))
}

/// Whether ‖x‖ exceeds the radius (ψ > 0) at this `shift`, if the gradient's component along v₁ is `along`. `spacing`
/// estimates λ₂ − λ₁. The solve ends as soon as its error cannot change the answer.
fn is_too_long(problem: &mut Deflated, along: f64, shift: f64, spacing: f64) -> Result<bool> {
    let radius = problem.radius;
    if along > radius * shift {
        return Ok(true);
    }
    let remaining_length = half_chord(radius, along / shift);
    let tolerance = problem.tolerance(shift, radius);
    let length = problem.length(shift, |residual, length| {
        residual
            <= tolerance.max((shift + spacing) * (length - remaining_length).abs().max(SIGN_RESOLUTION * radius) * 0.5)
    })?;
    Ok(length.is_none_or(|length| length > remaining_length))
}
