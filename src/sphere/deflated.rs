//! The problem split along the lowest eigenpair, with conjugate gradients for the rest:
//!
//! ```text
//! x(s) = −(γ/s)·v₁ + x⊥(s),      γ = v₁ᵀg,      (A⊥ − λ₁I + sI) x⊥ = −g⊥.
//! ```
//!
//! Nothing here is ill-conditioned as s → 0, so no threshold separates the hard case from the easy one.

use super::secular::{self, Secular};
use super::subproblem::{Iterate, Minimiser, Region, Second, SecondSearch, Subproblem};
use crate::certify::Estimate;
use crate::constraints::NullSpace;
use crate::error::Result;
use crate::hessian::{Hessian, Projected};
use crate::krylov::{ConjugateGradients, Outcome, Probe};
use crate::linalg::Tridiagonal;
use crate::linalg::vector::{self, half_chord};
use crate::spectrum::{Attempt, Lowest, Spectrum, Task};

/// Conjugate gradients stop once the iterate is longer than FAR_TOO_LONG·radius: the shift is then too small, however
/// the solve would end.
const FAR_TOO_LONG: f64 = 1e3;
/// The most shifts that are tried for the global minimiser: enough for bisection alone to reach rounding level.
const SHIFTS: usize = 100;

/// A subproblem split along the lowest eigenpair (λ₁, v₁). The part x⊥ orthogonal to v₁ is found by conjugate
/// gradients, for each shift s = μ + λ₁.
pub(super) struct Deflated<'a> {
    hessian: &'a Hessian<'a>,
    /// The part of the face's null space that is orthogonal to the eigenvector v₁.
    null_space: Box<dyn NullSpace>,
    subproblem: &'a Subproblem<'a>,
    lowest: &'a Lowest,
    /// The gradient's component γ = v₁ᵀg along the lowest eigenvector.
    pub along: f64,
    pub radius: f64,
    /// The conjugate gradient solver for x⊥, the part of x orthogonal to v₁. It keeps its iterate from shift to shift.
    solver: ConjugateGradients,
    /// Whether any conjugate gradient solve was stopped before it converged.
    pub stopped: bool,
}

impl<'a> Deflated<'a> {
    pub fn new(op: Projected<'a>, subproblem: &'a Subproblem, lowest: &'a Lowest) -> Self {
        let null_space = op.null_space.deflated(&lowest.vector);
        let mut rest = subproblem.gradient.to_vec();
        null_space.project(&mut rest);
        let along = op.space().dot(&lowest.vector, subproblem.gradient);
        let radius = subproblem.region.radius(0.0);
        let solver = ConjugateGradients::new(&rest);
        Self { hessian: op.hessian, null_space, subproblem, lowest, along, radius, solver, stopped: false }
    }

    /// The least shift s = μ + λ₁ that the region and rounding allow, and whether the region sets it, so that the
    /// minimiser may be interior.
    pub fn least_shift(&self) -> (f64, bool) {
        let size = self.hessian.space().norm(self.subproblem.gradient);
        let closest = secular::least_shift(self.hessian.rounding(), size, self.subproblem.region);
        let allowed = self.subproblem.region.least_multiplier() + self.lowest.value;
        (closest.max(allowed), allowed >= -closest)
    }

    /// Solves for x⊥, the part of x orthogonal to v₁, at this `shift` until `done(residual norm, length)`, and returns
    /// ‖x⊥‖. `None` if the system is indefinite or x⊥ lies far outside the sphere.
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

    /// The residual tolerance for a point of this `length` at this `shift`, with its value estimated from the present
    /// x⊥.
    pub fn tolerance(&self, shift: f64, length: f64) -> f64 {
        let space = self.hessian.space();
        let multiplier = shift - self.lowest.value;
        // gᵀx = gᵀx⊥ − γ²/s, and a stationary point has the value ½(gᵀx − μ‖x‖²).
        let slope = space.dot(self.subproblem.gradient, &self.solver.x)
            - (self.along * self.along / shift).min(self.along.abs() * length);
        let estimate = Estimate { multiplier, shift, length, value: 0.5 * (slope - multiplier * length * length) };
        self.subproblem.criterion(estimate, self.hessian.rounding()).residual
    }

    /// Finds the global minimiser, from a `guess` at its shift s = μ + λ₁.
    ///
    /// Each solve gives a model in which ‖x⊥(s)‖ has a single pole, matched to the last two lengths. The model's
    /// secular equation gives the next shift. If that leaves the bracket, the bracket's geometric mean is taken.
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
            let tolerance = self.tolerance(shift, radius);
            let Some(rest) = self.length(shift, |residual, _| residual <= 0.25 * tolerance)? else {
                low = shift;
                shift = low.max(least).sqrt() * high.sqrt();
                continue;
            };
            let length = rest.hypot(self.along / shift);
            let is_hard = shift == least && length <= radius;
            let is_inside = may_be_inside && is_hard;
            let tolerance = self.tolerance(shift, if is_inside { length } else { radius });
            if space.norm(self.solver.residual()) > 0.5 * tolerance && !self.stopped {
                self.length(shift, |residual, _| residual <= 0.25 * tolerance)?;
                continue;
            }

            // Two corrections put x on the sphere: changing its component along v₁, or scaling it. Each adds to the
            // residual.
            let to_sphere = -half_chord(radius, rest).copysign(self.along);
            let by_moving = if rest <= radius { (shift * to_sphere + self.along).abs() } else { f64::INFINITY };
            let by_scaling = (radius / length - 1.0).abs() * size;
            let is_root = by_moving.min(by_scaling) <= tolerance || high - low <= f64::EPSILON * high;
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

    /// The next shift: the root of the secular equation with the model ‖x⊥(s)‖ = weight/(pole + s). `rest` is ‖x⊥‖ at
    /// `shift`, and `last` is the previous shift with its ‖x⊥‖.
    fn predict(&self, shift: f64, rest: f64, last: Option<(f64, f64)>) -> f64 {
        let space = self.hessian.space();
        // pole + s comes from the secant of 1/‖x⊥‖, or else from the Rayleigh quotient −gᵀx⊥/‖x⊥‖².
        let secant = last.map(|(before, earlier)| earlier * (shift - before) / (earlier - rest));
        let rayleigh = || -space.dot(self.subproblem.gradient, &self.solver.x) / rest / rest;
        let distance =
            secant.filter(|distance| *distance > 0.0 && distance.is_finite()).unwrap_or_else(rayleigh).max(shift);
        let model = Tridiagonal { diagonal: &[0.0, distance - shift], off_diagonal: &[0.0; 2] };
        let gradient = [self.along, distance * rest];
        let root = Secular::default().global(model, &gradient, [0.0, f64::INFINITY], Region::sphere(self.radius), 0.0);
        root.estimate.shift
    }

    /// The part x⊥ of the second (local, non-global) minimiser that is orthogonal to v₁, to a residual of `tolerance`.
    fn second(mut self, tolerance: f64) -> Result<Second<Iterate>> {
        let depth = secular::second_depth(self.along, self.radius, 0.5 * tolerance, |depth| {
            self.length(-depth, |residual, _| residual <= 0.05 * tolerance)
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

/// Computes the lowest eigenpair with the `probe`, and runs `solve` on it. If the resulting point needs a more accurate
/// eigenpair, refines the pair and runs `solve` again.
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

/// Completes the second (local, non-global) minimiser from the `rest` of it that is orthogonal to v₁, and evaluates
/// it. If the search for the rest was cut short, that is reported to the task.
pub(super) fn complete_second(task: Task, search: SecondSearch, rest: Second<Iterate>) -> Attempt<Second<Minimiser>> {
    let space = task.op.space();
    match rest {
        Second::Found(mut iterate) => {
            // x = x⊥ ± √(r² − ‖x⊥‖²)·v₁, on the side opposite the global minimiser.
            let side = search.side(space);
            let along = half_chord(search.subproblem.region.radius(0.0), space.norm(&iterate.x)).copysign(side);
            space.axpy(&mut iterate.x, along, &search.lowest.vector);
            Ok(Second::Found(task.measure(search.subproblem, iterate)?))
        }
        Second::Absent => Ok(Second::Absent),
        Second::Unknown => task.fall_short().map(|()| Second::Unknown),
    }
}

/// Looks for the second (local, non-global) minimiser, by conjugate gradients orthogonally to the eigenvector v₁.
pub(super) fn second(task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>> {
    let rest = Deflated::new(task.op, search.subproblem, search.lowest).second(0.5 * search.tolerance)?;
    complete_second(task, search, rest)
}
