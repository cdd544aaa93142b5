//! The factor method: Cholesky factors of K = A + σI, for matrices that are ill-conditioned or badly scaled.
//!
//! A Cholesky factor is indifferent to the scaling of the variables, so this method's errors are entry-wise. It
//! alternates between correcting the point with the factor at hand, and moving σ to the multiplier μ that the
//! correction found. A factor there is the proof. Where none exists, σ closes in on −λ₁, and v₁ is deflated.

mod correction;

use self::correction::{Correction, Corrector, Sought};
use super::method::SphereMethod;
use super::secular::natural_shift;
use super::solver_setup::SolverSetup;
use super::subproblem::{Minimiser, Second, SecondSearch, Subproblem};
use crate::certify::{EigenCriterion, GapRounding, Point, cholesky_floor_error, error_bound};
use crate::context::LOCAL;
use crate::error::{Error, Result, unless_halted};
use crate::factor::{Shift, is_factored_densely, least_row};
use crate::spectrum::{Attempt, ShiftInvert, Spectrum, Task};

/// The most corrections of one point. Each gains some fifteen digits on a misplaced shift, or on a stiff variable.
const ROUNDS: usize = 80;
/// After this many corrections in a row that gain nothing, rounding is taken to be the limit and the work ends.
const STALLS: usize = 3;
/// The factor method stops once its residual and its error bound are within TOLERANCE_SHARE times what `tol` and the
/// gap allow. The eigenpair's criterion is tightened by the same factor.
const TOLERANCE_SHARE: f64 = 0.1;
/// The next shift is σ = μ − BELOW_MULTIPLIER·(μ + λ₁), so that it stays below the multiplier μ when that is corrected.
const BELOW_MULTIPLIER: f64 = 1.0 / 64.0;
/// Solves that are deflated of v₁ keep σ + λ₁ at about STANDOFF times its rounding error or more, or a repeated λ₁
/// would swamp them.
const STANDOFF: f64 = 1e6;

/// The factor method on one face. It shares its factor, and the lowest eigenpair, with the eigensolver.
#[derive(Default)]
pub(super) struct Factor {
    spectrum: ShiftInvert,
}

/// How far a point is from convergence: its residual and its error bound, each divided by its tolerance.
#[derive(Clone, Copy)]
struct Shortfall {
    /// The residual norm divided by its tolerance. At most 1 when converged.
    residual: f64,
    /// The bound on the value's error divided by its tolerance. At most 1 when converged.
    error: f64,
    /// The tolerance for the bound on the value's error.
    wanted: f64,
    /// The objective's value at the point.
    value: f64,
    /// The least difference between two values that matters: the tolerance plus the value's rounding error.
    resolution: f64,
}

impl SphereMethod for Factor {
    fn check(&self, setup: &SolverSetup) -> Result<()> {
        let hessian = setup.hessian;
        hessian.copy_entries()?;
        if hessian.stored_pencil().is_none() {
            return Err(Error::invalid("method", "factor needs a stored matrix, and any metric or mass stored too"));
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
        let mut search = GlobalSearch::start(task, subproblem, &mut self.spectrum)?;
        for _ in 0..ROUNDS {
            let guess = subproblem.region.least_multiplier().max(0.0);
            let Some(shift) = search.spectrum.inverse.any_shift(task.matrix(), guess)? else { break };
            let Second::Found(mut correction) = search.correct(shift)? else {
                search.recover(shift)?;
                continue;
            };
            match search.take_point(&mut correction, shift)? {
                Next::Finish => break,
                Next::KeepShift => {}
                Next::MoveShift => {
                    let was_deflated = search.is_deflated;
                    search.move_shift(correction.multiplier, correction.margin)?;
                    search.stalls = if search.is_deflated == was_deflated { search.stalls } else { 0 };
                }
            }
            if search.stalls >= STALLS || task.op.monitor().halted() {
                break;
            }
        }
        search.finish().map(Some)
    }

    fn second(&mut self, task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>> {
        let SecondSearch { subproblem, global, lowest, .. } = search;
        let Some(shift) = stand_off(&mut self.spectrum, task)? else { return Ok(Second::Unknown) };
        let inverse = &self.spectrum.inverse;
        let corrector = Corrector { task, subproblem, inverse, shift, lowest: self.spectrum.lowest.as_ref() };
        let sought = Sought::Second { side: search.side(&LOCAL) };
        let mut best: Option<(Minimiser, Shortfall)> = None;
        for _ in 0..ROUNDS {
            let from = best.as_ref().map_or(&global.point, |(best, _)| &best.point);
            let (x, multiplier, is_solved) = match corrector.correct(from, sought)? {
                Second::Found(Correction { x: Some(x), multiplier, is_solved, .. }) => (x, multiplier, is_solved),
                Second::Absent if best.is_none() => return Ok(Second::Absent),
                _ => break,
            };
            let mut found = task.measure_in_place(subproblem, x, multiplier, is_solved)?;
            // Second minimisers of nearby problems differ by a d with dᵀKd of about (σ − μ)‖d‖². So the residual ρ acts
            // on the value like one of norm |v₁ᵀρ| + √((σ − μ)·ρ⊥ᵀK⁻¹ρ⊥), where ρ⊥ is its part orthogonal to v₁.
            let gradient = task.lagrangian_gradient(subproblem, &found.point, multiplier);
            let mut kkt_residual = inverse.reduced(task.matrix(), gradient);
            let along = LOCAL.dot(&lowest.vector, &kkt_residual);
            LOCAL.axpy(&mut kkt_residual, -along, &lowest.vector);
            let energy = inverse.energy(task.matrix(), &kkt_residual)?;
            let effective = along.abs() + ((shift - multiplier) * energy).abs().sqrt();
            found.error = error_bound(effective.min(found.residual), 0.0, 2.0 * subproblem.region.radius(0.0));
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

/// The factor method's search for the global minimiser of one subproblem.
struct GlobalSearch<'s> {
    task: Task<'s>,
    subproblem: &'s Subproblem<'s>,
    spectrum: &'s mut ShiftInvert,
    /// The latest point, from which the next correction starts.
    point: Point,
    /// The best point so far, and how far it is from convergence.
    best: Option<(Minimiser, Shortfall)>,
    /// The highest lower bound on the minimum that any point so far has given.
    lower_bound: f64,
    /// Whether the corrections are deflated of the lowest eigenvector v₁, as they are near the hard case.
    is_deflated: bool,
    /// The number of corrections in a row that have gained nothing.
    stalls: usize,
}

/// What the search for the global minimiser does after a correction.
enum Next {
    /// Stop, since the point has converged.
    Finish,
    /// Correct again with the same factor, whose shift σ is near enough to the multiplier μ for a proof.
    KeepShift,
    /// Factor at another shift σ before the next correction.
    MoveShift,
}

impl<'s> GlobalSearch<'s> {
    /// Tries the first shifts, and starts from the face's point that is nearest the origin.
    fn start(task: Task<'s>, subproblem: &'s Subproblem, spectrum: &'s mut ShiftInvert) -> Result<Self> {
        let least = subproblem.region.least_multiplier();
        let has_factor = spectrum.start_from_estimate(task.matrix())?;
        if !has_factor && least.is_finite() {
            let is_definite = spectrum.inverse.try_shift(task.matrix(), Shift::exact(least))?;
            // A may be semidefinite. Its shortest minimiser is then the one to find, however large the ball.
            if !is_definite && spectrum.inverse.failed == least {
                spectrum.inverse.try_shift(task.matrix(), Shift::regularised(least))?;
            }
        }
        let point = subproblem.objective(task.op.hessian).at(subproblem.base(task.op.hessian.dim()))?;
        let lower_bound = f64::NEG_INFINITY;
        Ok(Self { task, subproblem, spectrum, point, best: None, lower_bound, is_deflated: false, stalls: 0 })
    }

    /// Corrects the latest point with the factor of A + `shift`·I. A starting point is first put on the face's planes.
    fn correct(&mut self, shift: f64) -> Result<Second<Correction>> {
        let Self { task, subproblem, .. } = *self;
        let inverse = &self.spectrum.inverse;
        if self.best.is_none() && task.op.null_space.has_rows() {
            inverse.echelon.complete_point(&mut self.point.x);
            self.point = subproblem.objective(task.op.hessian).at(std::mem::take(&mut self.point.x))?;
        }
        let lowest = self.spectrum.lowest.as_ref().filter(|_| self.is_deflated);
        Corrector { task, subproblem, inverse, shift, lowest }.correct(&self.point, Sought::Global)
    }

    /// Evaluates the corrected point, bounds its error, keeps it if it is the best so far, and says what to do next.
    fn take_point(&mut self, correction: &mut Correction, shift: f64) -> Result<Next> {
        let Self { task, subproblem, .. } = *self;
        let Some(x) = correction.x.take() else { return Ok(Next::MoveShift) };
        let mut found = task.measure_in_place(subproblem, x, correction.multiplier, correction.is_solved)?;
        let kkt_residual = task.lagrangian_gradient(subproblem, &found.point, found.multiplier);
        let at = found.stationarity(subproblem, &kkt_residual, self.spectrum.inverse.floor);
        found.error = self.spectrum.inverse.error(task.matrix(), at)?;
        let shortfall = Shortfall::of(task, subproblem, &found)?;
        task.op.monitor().show_iteration("factor", shortfall.worst(), 1.0);
        self.point.clone_from(&found.point);
        self.lower_bound = self.lower_bound.max(found.point.value - found.error);
        let earlier = self.best.as_ref().filter(|(best, _)| best.converged).map(|(_, shortfall)| *shortfall);
        self.stalls = if earlier.is_some_and(|earlier| !shortfall.improves_on(earlier)) { self.stalls + 1 } else { 0 };
        if earlier.is_none_or(|earlier| found.converged && shortfall.is_better_than(earlier)) {
            self.best = Some((found, shortfall));
        }
        // A shift above the multiplier adds ½(σ − μ)·diameter² to the error bound.
        let is_shift_near = (shift - at.multiplier) * at.diameter * at.diameter <= shortfall.wanted;
        Ok(match correction.is_solved {
            true if shortfall.worst() <= 1.0 => Next::Finish,
            true if is_shift_near => Next::KeepShift,
            _ => Next::MoveShift,
        })
    }

    /// Moves the shift σ to the `multiplier` μ. If A + μI has no factor, or its estimated lowest eigenvalue `margin` is
    /// lost in rounding, computes the lowest eigenpair, moves σ next to −λ₁, and deflates v₁ from now on.
    fn move_shift(&mut self, multiplier: f64, margin: f64) -> Result<()> {
        let Self { task, subproblem, .. } = *self;
        let ShiftInvert { inverse, lowest, .. } = self.spectrum;
        let rounding = lowest.as_ref().map_or(cholesky_floor_error(multiplier.abs()), |pair| pair.rounding);
        // A margin that is lost in the rounding of σ says only that σ is far too large.
        if margin > STANDOFF * rounding.max(cholesky_floor_error(inverse.shift().unwrap_or(0.0).abs())) {
            let below = (multiplier - BELOW_MULTIPLIER * margin).max(subproblem.region.least_multiplier());
            for shift in [below, multiplier] {
                if inverse.try_shift(task.matrix(), Shift::exact(shift))? {
                    return Ok(());
                }
            }
        }
        let value = self.point.value;
        self.spectrum.converge(task.matrix(), &|lowest: f64| {
            let usual = subproblem.singular_criterion(multiplier.max(-lowest), value, 0.0).for_eigenpair();
            EigenCriterion { residual: TOLERANCE_SHARE * usual.residual, slack: TOLERANCE_SHARE * usual.slack }
        })?;
        stand_off(self.spectrum, task)?;
        self.is_deflated = self.spectrum.lowest.is_some();
        Ok(())
    }

    /// Recovers from a failed correction at `shift`. If the gradient or the residual is zero, so that there was no
    /// Krylov space, finds the eigenvector v₁. Otherwise K⁻¹ overflowed, and the shift is raised.
    fn recover(&mut self, shift: f64) -> Result<()> {
        let Self { task, subproblem, .. } = *self;
        let slope = LOCAL.norm(subproblem.gradient);
        let is_stationary = || task.kkt_residual(subproblem, &self.point, shift).iter().all(|&entry| entry == 0.0);
        if slope == 0.0 || (!self.is_deflated && is_stationary()) {
            return self.move_shift(shift, 0.0);
        }
        let step = natural_shift(slope, subproblem.region).max(f64::EPSILON * least_row(task.matrix())?);
        self.spectrum.inverse.factor_from(task.matrix(), shift, step).map(drop)
    }

    /// The best point with its final error bound, for which more factors are made if need be.
    fn finish(self) -> Attempt<Minimiser> {
        let Self { task, subproblem, spectrum: ShiftInvert { inverse, .. }, .. } = self;
        let Some((mut found, shortfall)) = self.best else { return task.give_up(subproblem) };
        found.error = found.error.min((found.point.value - self.lower_bound).max(0.0));
        if found.error > shortfall.wanted {
            let kkt_residual = task.lagrangian_gradient(subproblem, &found.point, found.multiplier);
            let at = found.stationarity(subproblem, &kkt_residual, inverse.floor);
            found.error = found.error.min(inverse.least_gap_bound(task.matrix(), at, shortfall.wanted)?);
        }
        Ok(found)
    }
}

/// Factors A + σI at a σ just above −λ₁, but well clear of its rounding error, unless the factor at hand will do.
/// Returns σ, or `None` if there is no eigenpair yet or the solve had to stop.
fn stand_off(ShiftInvert { inverse, lowest, .. }: &mut ShiftInvert, task: Task) -> Result<Option<f64>> {
    let Some(pair) = lowest else { return Ok(None) };
    let least = STANDOFF * pair.rounding;
    let wanted = (-inverse.floor + pair.value).max(least);
    let distance = inverse.shift().map_or(0.0, |shift| shift + pair.value);
    if (0.5 * least..=4.0 * wanted).contains(&distance) {
        return Ok(inverse.shift());
    }
    inverse.factor_from(task.matrix(), -pair.value, wanted)
}

impl Shortfall {
    /// Measures how far `found` is from convergence. The tolerance makes no allowance for rounding in the value's own
    /// terms: the method goes on below that for as long as it gains.
    fn of(task: Task, subproblem: &Subproblem, found: &Minimiser) -> Result<Self> {
        let objective = subproblem.objective(task.op.hessian);
        let sizes = subproblem.sizes(task.op.hessian, &found.point, found.multiplier);
        let residual = objective.residual(found.residual, LOCAL.norm(&found.point.gradient), sizes)?;
        let GapRounding { of_terms, at_zero } = objective.gap_rounding(sizes)?;
        let wanted = TOLERANCE_SHARE * subproblem.accuracy.allowed_gap(found.point.value).max(at_zero);
        let over = |size: f64, wanted: f64| {
            if size <= wanted { size / wanted.max(f64::MIN_POSITIVE) } else { (size / wanted).min(f64::MAX) }
        };
        Ok(Self {
            residual: over(found.residual, TOLERANCE_SHARE * residual.allowed(subproblem.accuracy.tol)),
            error: over(found.error, wanted),
            wanted,
            value: found.point.value,
            resolution: wanted + of_terms,
        })
    }

    /// The larger of residual and error bound, each divided by its tolerance. At most 1 when the point has converged.
    fn worst(self) -> f64 {
        self.residual.max(self.error)
    }

    /// Whether this point is progress over the `earlier` one: its value is lower, or a residual or error bound that
    /// exceeded its tolerance has halved.
    fn improves_on(self, earlier: Self) -> bool {
        self.value < earlier.value - self.resolution
            || (earlier.residual > 1.0 && self.residual < 0.5 * earlier.residual)
            || (earlier.error > 1.0 && self.error < 0.5 * earlier.error)
    }

    /// Whether this point should replace the `earlier` one: by its value, or by its residual if the values are too
    /// close to tell. The error bound does not count, since another factor can still lower it.
    fn is_better_than(self, earlier: Self) -> bool {
        if (self.value - earlier.value).abs() > self.resolution.min(earlier.resolution) {
            self.value < earlier.value
        } else {
            self.residual <= earlier.residual.max(1.0)
        }
    }
}
