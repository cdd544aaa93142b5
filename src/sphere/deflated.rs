//! The problem split along the lowest eigenpair, with conjugate gradients for the rest:
//!
//! ```text
//! x(s) = −(γ/s)·v₁ + x⊥(s),      γ = v₁ᵀg,      (A⊥ − λ₁I + sI) x⊥ = −g⊥.
//! ```
//!
//! Nothing here is ill-conditioned as s → 0, so no threshold separates the hard case from the easy one.

use super::secular::{self, Secular};
use super::subproblem::{Iterate, Minimiser, Region, Second, Subproblem};
use crate::certify::accuracy::Estimate;
use crate::constraints::null_space::NullSpace;
use crate::error::Result;
use crate::hessian::Hessian;
use crate::hessian::projected::Projected;
use crate::krylov::conjugate_gradients::{ConjugateGradients, Outcome};
use crate::krylov::probe::Probe;
use crate::linalg::tridiagonal::Tridiagonal;
use crate::linalg::vector;
use crate::linalg::vector::half_chord;
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// An iterate this many radii long shows that the shift is too small, however the solve would end.
const FAR_TOO_LONG: f64 = 1e3;
/// Enough shifts for bisection alone to reach rounding level.
const SHIFTS: usize = 100;

pub(super) struct Deflated<'a> {
    hessian: &'a Hessian<'a>,
    null_space: Box<dyn NullSpace>,
    subproblem: &'a Subproblem<'a>,
    lowest: &'a Lowest,
    /// γ.
    pub along: f64,
    pub radius: f64,
    solver: ConjugateGradients,
    stopped: bool,
}

impl<'a> Deflated<'a> {
    pub fn new(op: Projected<'a>, subproblem: &'a Subproblem, lowest: &'a Lowest) -> Self {
        let space = op.space();
        let null_space = op.null_space.deflated(&lowest.vector);
        let mut rest = subproblem.gradient.to_vec();
        null_space.project(&mut rest);
        let along = space.dot(&lowest.vector, subproblem.gradient);
        let radius = subproblem.region.radius(0.0);
        Self {
            hessian: op.hessian,
            null_space,
            subproblem,
            lowest,
            along,
            radius,
            solver: ConjugateGradients::new(&rest),
            stopped: false,
        }
    }

    /// The least shift that the region and rounding allow, and whether the region is what sets it.
    pub fn least_shift(&self) -> (f64, bool) {
        let space = self.hessian.space();
        let closest =
            secular::least_shift(self.hessian.rounding(), space.norm(self.subproblem.gradient), self.subproblem.region);
        let allowed = self.subproblem.region.least_multiplier() + self.lowest.value;
        (closest.max(allowed), allowed >= -closest)
    }

    /// ‖x⊥(s)‖, solving until `done(residual, length)`. `None` where there is no such solution near the sphere.
    pub fn length(&mut self, shift: f64, mut done: impl FnMut(f64, f64) -> bool) -> Result<Option<f64>> {
        let space = self.hessian.space();
        let op = Projected { hessian: self.hessian, null_space: &*self.null_space };
        let limit = FAR_TOO_LONG * self.radius;
        let outcome = self
            .solver
            .solve(op, shift - self.lowest.value, |residual, length| length > limit || done(residual, length))?;
        self.stopped |= outcome == Outcome::Stopped;
        let length = space.norm(&self.solver.x);
        if outcome == Outcome::Indefinite || length > limit {
            let mut rest = self.subproblem.gradient.to_vec();
            self.null_space.project(&mut rest);
            self.solver.restart(&rest);
            return Ok(None);
        }
        Ok(Some(length))
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped
    }

    /// The residual to aim at, judged by the present x⊥.
    pub fn target(&self, shift: f64, length: f64) -> f64 {
        let space = self.hessian.space();
        let multiplier = shift - self.lowest.value;
        let slope = space.dot(self.subproblem.gradient, &self.solver.x)
            - (self.along * self.along / shift).min(self.along.abs() * length);
        let estimate = Estimate { multiplier, shift, length, value: 0.5 * (slope - multiplier * length * length) };
        self.subproblem.criterion(estimate, self.hessian.rounding()).residual
    }

    /// The global minimiser, from a guess at its shift.
    ///
    /// Each solve gives a model in which x⊥ has a single pole, matched to the last two lengths. The model's secular
    /// equation gives the next shift, unless that leaves the bracket.
    pub fn global(mut self, guess: f64) -> Result<Iterate> {
        let space = self.hessian.space();
        let (least, may_be_inside) = self.least_shift();
        let radius = self.radius;
        let size = space.norm(self.subproblem.gradient);
        let mut low = 0.0;
        let mut high = (size / radius).max(least) * 2.0;
        let mut shift = guess.clamp(least, high);
        let mut last = None::<(f64, f64)>;
        for round in 0..SHIFTS {
            let target = self.target(shift, radius);
            let Some(rest) = self.length(shift, |residual, _| residual <= 0.25 * target)? else {
                low = shift;
                shift = low.max(least).sqrt() * high.sqrt();
                continue;
            };
            let length = rest.hypot(self.along / shift);
            let is_hard = shift == least && length <= radius;
            let is_inside = may_be_inside && is_hard;
            let target = self.target(shift, if is_inside { length } else { radius });
            if space.norm(self.solver.residual()) > 0.5 * target && !self.stopped {
                self.length(shift, |residual, _| residual <= 0.25 * target)?;
                continue;
            }

            // The residuals that two ways onto the sphere would add.
            let to_sphere = -half_chord(radius, rest).copysign(self.along);
            let by_moving = if rest <= radius { (shift * to_sphere + self.along).abs() } else { f64::INFINITY };
            let by_scaling = (radius / length - 1.0).abs() * size;
            let is_root = by_moving.min(by_scaling) <= target || high - low <= f64::EPSILON * high;
            let converged = !self.stopped && (is_hard || is_root);
            if converged || self.stopped || round + 1 == SHIFTS {
                let mut multiplier = shift - self.lowest.value;
                let mut x = self.solver.x;
                if is_inside {
                    space.axpy(&mut x, -self.along / shift, &self.lowest.vector);
                    multiplier = self.subproblem.region.least_multiplier();
                } else if is_hard || by_moving <= by_scaling {
                    space.axpy(&mut x, to_sphere, &self.lowest.vector);
                } else {
                    space.axpy(&mut x, -self.along / shift, &self.lowest.vector);
                    space.scale(&mut x, radius / length);
                }
                return Ok(Iterate { x, multiplier, converged });
            }

            if length > radius {
                low = shift;
            } else {
                high = shift;
            }
            let next = self.predict(shift, rest, last.replace((shift, rest))).max(least);
            shift = if low < next && next < high { next } else { low.max(least).sqrt() * high.sqrt() };
        }
        Ok(Iterate { x: vector::scaled(radius, &self.lowest.vector), multiplier: -self.lowest.value, converged: false })
    }

    /// The root of the model ‖x⊥(s)‖ = weight/(pole + s).
    fn predict(&self, shift: f64, rest: f64, last: Option<(f64, f64)>) -> f64 {
        let space = self.hessian.space();
        let secant = last.map(|(before, earlier)| earlier * (shift - before) / (earlier - rest));
        let rayleigh = || -space.dot(self.subproblem.gradient, &self.solver.x) / rest / rest;
        let distance =
            secant.filter(|distance| *distance > 0.0 && distance.is_finite()).unwrap_or_else(rayleigh).max(shift);
        let model = Tridiagonal { diagonal: &[0.0, distance - shift], off_diagonal: &[0.0; 2] };
        let region = Region::sphere(self.radius);
        Secular::default()
            .global(model, &[self.along, distance * rest], [0.0, f64::INFINITY], region, 0.0)
            .estimate
            .shift
    }

    /// The second minimiser, less its part along v₁.
    pub fn second(mut self, target: f64) -> Result<Second<Iterate>> {
        let depth = secular::second_depth(self.along, self.radius, 0.5 * target, |depth| {
            self.length(-depth, |residual, _| residual <= 0.05 * target)
        })?;
        Ok(match depth {
            _ if self.stopped => Second::Unknown,
            Some(depth) => {
                Second::Found(Iterate { x: self.solver.x, multiplier: -depth - self.lowest.value, converged: true })
            }
            None => Second::Absent,
        })
    }
}

/// Runs `solve`, which starts from the lowest eigenpair, and runs it again if that proves too rough for its answer.
pub(super) fn with_lowest(
    task: Task,
    subproblem: &Subproblem,
    probe: &mut Probe,
    mut solve: impl FnMut(&mut Probe, &Lowest) -> Result<Iterate>,
) -> Attempt<Iterate> {
    let radius = subproblem.region.radius(0.0);
    let criterion_at = |multiplier: f64, value: f64| {
        subproblem.singular_criterion(multiplier, subproblem.offset + value, 0.0).for_eigenpair()
    };
    let first_criterion = |lowest: f64| criterion_at(-lowest, 0.5 * lowest * radius * radius);
    let Some(lowest) = probe.lowest(task, &first_criterion)? else { return Ok(task.any_point(subproblem)) };
    let mut iterate = solve(probe, &lowest)?;
    iterate.converged &= lowest.converged;

    let slope = task.op.space().dot(subproblem.gradient, &iterate.x);
    let needed = criterion_at(iterate.multiplier, 0.5 * (slope - iterate.multiplier * radius * radius));
    let is_rough = !probe.is_within(task.op, 2.0 * needed.residual);
    if let Some(finer) = probe.lowest(task, &|_| needed)?.filter(|finer| is_rough && finer.converged) {
        iterate = solve(probe, &finer)?;
    }
    if !iterate.converged {
        task.fall_short()?;
    }
    Ok(iterate)
}

/// The second minimiser, from the `rest` of it that is orthogonal to v₁. Along v₁ it lies opposite the global one.
pub(super) fn complete_second(
    task: Task,
    subproblem: &Subproblem,
    global: &Minimiser,
    lowest: &Lowest,
    rest: Second<Iterate>,
) -> Result<Second<Minimiser>> {
    let space = task.op.space();
    Ok(match rest {
        Second::Found(mut iterate) => {
            let side = -space.dot(&lowest.vector, &subproblem.displacement(&global.point.x));
            let along = half_chord(subproblem.region.radius(0.0), space.norm(&iterate.x)).copysign(side);
            space.axpy(&mut iterate.x, along, &lowest.vector);
            Second::Found(task.measure(subproblem, iterate)?)
        }
        Second::Absent => Second::Absent,
        Second::Unknown => Second::Unknown,
    })
}

/// The second minimiser, by conjugate gradients off v₁.
pub(super) fn second(
    task: Task,
    subproblem: &Subproblem,
    global: &Minimiser,
    lowest: &Lowest,
    target: f64,
) -> Attempt<Second<Minimiser>> {
    let rest = Deflated::new(task.op, subproblem, lowest).second(0.5 * target)?;
    if matches!(rest, Second::Unknown) {
        task.fall_short()?;
    }
    Ok(complete_second(task, subproblem, global, lowest, rest)?)
}
