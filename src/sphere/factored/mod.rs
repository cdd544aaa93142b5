//! The factor method: Cholesky factors of K = A + σI, for matrices that are ill-conditioned or badly scaled.
//!
//! A Cholesky factor is indifferent to the scaling of the variables, so this method's errors are entry-wise. It
//! alternates between correcting the point with the factor at hand, and moving σ to the multiplier μ that the
//! correction found. A factor there is the proof. Where none exists, σ closes in on −λ₁, and v₁ is split off.

mod correction;

use self::correction::{Correction, Corrector, Root};
use super::method::SphereMethod;
use super::solver_setup::SolverSetup;
use super::subproblem::{Minimiser, Second, Subproblem};
use crate::certify::accuracy::EigenCriterion;
use crate::certify::bound::{Stationarity, error_bound};
use crate::certify::objective::{GapRounding, Point};
use crate::certify::rounding::cholesky_floor_error;
use crate::context::space::LOCAL;
use crate::error::{Error, Result, unless_halted};
use crate::factor::inverse::{Shift, is_factored_densely, least_row};
use crate::spectrum::shift_invert::ShiftInvert;
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// Corrections of one point. Each gains some fifteen digits on a misplaced shift, or on a stiff variable.
const ROUNDS: usize = 80;
/// Corrections in a row that gain nothing, after which rounding is taken to be the limit.
const STALLS: usize = 3;
/// Work ends at this share of `tol` and of the gap.
const AIM_SHARE: f64 = 0.1;
/// σ is placed this share of the way from μ to −λ₁, so that it stays below μ when that is corrected.
const BELOW_MULTIPLIER: f64 = 1.0 / 64.0;
/// Solves off v₁ keep σ this many times its rounding error away from −λ₁, or a repeated λ₁ would swamp them.
const STANDOFF: f64 = 1e6;

/// The factor method on one face. It shares its factor, and the lowest eigenpair, with the eigensolver.
#[derive(Default)]
pub(super) struct Factor {
    spectrum: ShiftInvert,
}

/// How far a point is from its aim: its residual and its error, each over what is wanted.
#[derive(Clone, Copy)]
struct Shortfall {
    residual: f64,
    error: f64,
    /// The error that is wanted.
    wanted: f64,
    /// The value, and the least difference in it that matters.
    value: f64,
    resolution: f64,
}

impl SphereMethod for Factor {
    fn check(&self, setup: &SolverSetup) -> Result<()> {
        let hessian = setup.hessian;
        if hessian.stored().is_none() {
            return Err(Error::invalid("method", "factor needs a stored matrix, and no metric but a diagonal one"));
        }
        if is_factored_densely(hessian) {
            Ok(())
        } else {
            unless_halted(setup.shared.cache.analysis(hessian)).map(drop)
        }
    }

    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.spectrum
    }

    fn expect_lowest(&mut self, estimate: f64) {
        self.spectrum.estimate = Some(estimate);
    }

    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>> {
        let least = subproblem.region.least_multiplier();
        // The shortest minimiser of a semidefinite A is the one to find, however large the ball.
        if !self.spectrum.start_from_estimate(task.matrix())?
            && least.is_finite()
            && !self.spectrum.inverse.try_shift(task.matrix(), Shift::exact(least))?
            && self.spectrum.inverse.failed == least
        {
            self.spectrum.inverse.try_shift(task.matrix(), Shift::conceding(least))?;
        }
        let mut point = subproblem.objective(task.op.hessian).at(subproblem.base(task.op.hessian.dim()))?;
        let mut best: Option<(Minimiser, Shortfall)> = None;
        let mut bound = f64::NEG_INFINITY;
        let mut is_deflated = false;
        let mut stalls = 0;
        for _ in 0..ROUNDS {
            let Some(shift) = self.spectrum.inverse.any_shift(task.matrix(), least.max(0.0))? else { break };
            let lowest = self.spectrum.lowest.as_ref().filter(|_| is_deflated);
            if best.is_none() && task.op.null_space.has_rows() {
                self.spectrum.inverse.echelon.complete_point(&mut point.x);
                point = subproblem.objective(task.op.hessian).at(point.x)?;
            }
            let corrector = Corrector { task, subproblem, inverse: &self.spectrum.inverse, shift, lowest };
            let Second::Found(mut correction) = corrector.correct(&point, Root::Global)? else {
                is_deflated = self.recover(task, subproblem, &point, shift, is_deflated)?;
                continue;
            };
            let mut is_placed = false;
            if let Some(x) = correction.x.take() {
                let mut found = task.measure_in_place(subproblem, x, correction.multiplier, correction.is_solved)?;
                let kkt_residual = task.lagrangian_gradient(subproblem, &found.point, found.multiplier);
                let at = self.stationarity(subproblem, &found, &kkt_residual);
                found.error = self.spectrum.inverse.error(task.matrix(), at)?;
                let shortfall = Shortfall::of(task, subproblem, &found)?;
                task.op.monitor().show_iteration("factor", shortfall.worst(), 1.0);
                is_placed =
                    correction.is_solved && (shift - found.multiplier) * at.diameter * at.diameter <= shortfall.wanted;
                point.clone_from(&found.point);
                bound = bound.max(found.point.value - found.error);
                let earlier = best.as_ref().filter(|(best, _)| best.converged).map(|(_, shortfall)| *shortfall);
                stalls = if earlier.is_some_and(|earlier| !shortfall.improves_on(earlier)) { stalls + 1 } else { 0 };
                if earlier.is_none_or(|earlier| found.converged && shortfall.is_better_than(earlier)) {
                    best = Some((found, shortfall));
                }
                if correction.is_solved && shortfall.worst() <= 1.0 {
                    break;
                }
            }
            if !is_placed {
                let was_deflated = is_deflated;
                is_deflated = self.move_shift(task, subproblem, &point, &correction, is_deflated)?;
                stalls = if is_deflated == was_deflated { stalls } else { 0 };
            }
            if stalls >= STALLS || task.op.monitor().halted() {
                break;
            }
        }
        let Some((mut found, shortfall)) = best else {
            task.fall_short()?;
            return Ok(Some(task.measure(subproblem, task.any_point(subproblem))?));
        };
        found.error = found.error.min((found.point.value - bound).max(0.0));
        if found.error > shortfall.wanted {
            let kkt_residual = task.lagrangian_gradient(subproblem, &found.point, found.multiplier);
            let at = self.stationarity(subproblem, &found, &kkt_residual);
            found.error = found.error.min(self.spectrum.inverse.least_error(task.matrix(), at, shortfall.wanted)?);
        }
        Ok(Some(found))
    }

    fn second(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        global: &Minimiser,
        lowest: &Lowest,
        _: f64,
    ) -> Attempt<Second<Minimiser>> {
        let Some(shift) = self.stand_off(task)? else { return Ok(Second::Unknown) };
        let corrector = Corrector {
            task,
            subproblem,
            inverse: &self.spectrum.inverse,
            shift,
            lowest: self.spectrum.lowest.as_ref(),
        };
        let root = Root::Second { side: -LOCAL.dot(&lowest.vector, &subproblem.displacement(&global.point.x)) };
        let mut best: Option<(Minimiser, Shortfall)> = None;
        for _ in 0..ROUNDS {
            let from = best.as_ref().map_or(&global.point, |(best, _)| &best.point);
            let (x, multiplier, is_solved) = match corrector.correct(from, root)? {
                Second::Found(Correction { x: Some(x), multiplier, is_solved, .. }) => (x, multiplier, is_solved),
                Second::Absent if best.is_none() => return Ok(Second::Absent),
                _ => break,
            };
            let mut found = task.measure_in_place(subproblem, x, multiplier, is_solved)?;
            // Second minimisers of nearby problems differ by a d with dᵀKd of about (σ − μ)‖d‖², so of ρ only what
            // K⁻¹ leaves can change the value.
            let mut kkt_residual = self
                .spectrum
                .inverse
                .reduced(task.matrix(), task.lagrangian_gradient(subproblem, &found.point, multiplier));
            let along = LOCAL.dot(&lowest.vector, &kkt_residual);
            LOCAL.axpy(&mut kkt_residual, -along, &lowest.vector);
            let smooth = along.abs()
                + ((shift - multiplier) * self.spectrum.inverse.energy(task.matrix(), &kkt_residual)?).abs().sqrt();

            found.error = error_bound(smooth.min(found.residual), 0.0, 2.0 * subproblem.region.radius(0.0));
            let shortfall = Shortfall::of(task, subproblem, &found)?;
            if best.as_ref().is_some_and(|(_, earlier)| !shortfall.improves_on(*earlier)) {
                break;
            }
            best = Some((found, shortfall));
            if shortfall.worst() <= 1.0 || task.op.monitor().halted() {
                break;
            }
        }
        Ok(best.map_or(Second::Unknown, |(found, _)| Second::Found(found)))
    }
}

impl Factor {
    fn stationarity<'s>(
        &self,
        subproblem: &Subproblem,
        found: &Minimiser,
        kkt_residual: &'s [f64],
    ) -> Stationarity<'s> {
        let diameter = subproblem.diameter(found.multiplier, found.residual, self.spectrum.inverse.floor);
        Stationarity { kkt_residual, multiplier: found.multiplier, diameter }
    }

    /// Moves σ to the multiplier, or else next to −λ₁. Tells whether v₁ is to be split off.
    fn move_shift(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        point: &Point,
        correction: &Correction,
        is_deflated: bool,
    ) -> Result<bool> {
        let Correction { multiplier, margin, .. } = *correction;
        let least = subproblem.region.least_multiplier();
        let shift = self.spectrum.inverse.shift().unwrap_or(0.0);
        let rounding =
            self.spectrum.lowest.as_ref().map_or(cholesky_floor_error(multiplier.abs()), |pair| pair.rounding);
        // A margin that is lost in the rounding of σ says only that σ is far too large.
        let is_resolved = margin > STANDOFF * rounding.max(cholesky_floor_error(shift.abs()));
        let target = (multiplier - BELOW_MULTIPLIER * margin).max(least);
        if is_resolved
            && (self.spectrum.inverse.try_shift(task.matrix(), Shift::exact(target))?
                || self.spectrum.inverse.try_shift(task.matrix(), Shift::exact(multiplier))?)
        {
            return Ok(is_deflated);
        }
        let criterion =
            |lowest: f64| subproblem.singular_criterion(multiplier.max(-lowest), point.value, 0.0).for_eigenpair();
        let criterion = |lowest: f64| EigenCriterion {
            residual: AIM_SHARE * criterion(lowest).residual,
            slack: AIM_SHARE * criterion(lowest).slack,
        };
        self.spectrum.converge(task.matrix(), &criterion)?;
        self.stand_off(task)?;
        Ok(self.spectrum.lowest.is_some())
    }

    /// After a correction that had nothing to go on, finds v₁. After one that overflowed, raises σ.
    fn recover(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        point: &Point,
        shift: f64,
        is_deflated: bool,
    ) -> Result<bool> {
        let slope = LOCAL.norm(subproblem.gradient);
        if slope == 0.0
            || (!is_deflated && task.kkt_residual(subproblem, point, shift).iter().all(|&entry| entry == 0.0))
        {
            let correction = Correction { multiplier: shift, margin: 0.0, is_solved: false, x: None };
            return self.move_shift(task, subproblem, point, &correction, is_deflated);
        }
        let step = super::secular::natural_shift(slope, subproblem.region);
        self.spectrum.inverse.approach(task.matrix(), shift, step.max(f64::EPSILON * least_row(task.matrix())?))?;
        Ok(is_deflated)
    }

    /// Places σ next to −λ₁, but not within rounding of it.
    fn stand_off(&mut self, task: Task) -> Result<Option<f64>> {
        let Some(pair) = &self.spectrum.lowest else { return Ok(None) };
        let least = STANDOFF * pair.rounding;
        let proved = -self.spectrum.inverse.floor + pair.value;
        let distance = self.spectrum.inverse.shift().map_or(0.0, |shift| shift + pair.value);
        if (0.5 * least..=4.0 * proved.max(least)).contains(&distance) {
            return Ok(self.spectrum.inverse.shift());
        }
        self.spectrum.inverse.approach(task.matrix(), -pair.value, proved.max(least))
    }
}

impl Shortfall {
    /// Rounding in the value's own terms is not allowed for: the method goes on below it for as long as it gains.
    fn of(task: Task, subproblem: &Subproblem, found: &Minimiser) -> Result<Self> {
        let objective = subproblem.objective(task.op.hessian);
        let sizes = subproblem.sizes(task.op.hessian, &found.point, found.multiplier);
        let residual = objective.residual(found.residual, LOCAL.norm(&found.point.gradient), sizes)?;
        let GapRounding { of_terms, at_zero } = objective.gap_rounding(sizes)?;
        let wanted = AIM_SHARE * subproblem.accuracy.allowed_gap(found.point.value).max(at_zero);
        let over = |size: f64, wanted: f64| {
            if size <= wanted { size / wanted.max(f64::MIN_POSITIVE) } else { (size / wanted).min(f64::MAX) }
        };
        Ok(Self {
            residual: over(found.residual, AIM_SHARE * residual.allowed(subproblem.accuracy.tol)),
            error: over(found.error, wanted),
            wanted,
            value: found.point.value,
            resolution: wanted + of_terms,
        })
    }

    fn worst(self) -> f64 {
        self.residual.max(self.error)
    }

    /// Whether either part that was short has at least halved, or the value has fallen.
    fn improves_on(self, earlier: Self) -> bool {
        self.value < earlier.value - self.resolution
            || (earlier.residual > 1.0 && self.residual < 0.5 * earlier.residual)
            || (earlier.error > 1.0 && self.error < 0.5 * earlier.error)
    }

    /// The value comes first, and then the residual. The error can still be lowered by another factor.
    fn is_better_than(self, earlier: Self) -> bool {
        if (self.value - earlier.value).abs() > self.resolution.min(earlier.resolution) {
            self.value < earlier.value
        } else {
            self.residual <= earlier.residual.max(1.0)
        }
    }
}
