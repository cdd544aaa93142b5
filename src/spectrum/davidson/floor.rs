//! Davidson's evidence about λ₁: the lowest Ritz pair, and floors from the test of A − ℓI for definiteness.
//!
//! A test is worth its cost only once θ₁ has settled, to well within its distance from ℓ. Its preconditioner is then
//! P + Σ vvᵀ/(θ − ℓ) over the Ritz pairs next to ℓ, so a nearly singular A − ℓI takes no longer than any other.

use super::Subspace;
use super::basis::RITZ_KEPT;
use super::iteration::{Goal, Outcome};
use crate::certify::accuracy::EigenCriterion;
use crate::certify::bound::{Stationarity, factor_bound};
use crate::certify::rounding::{CLOSEST_FLOOR, RITZ_VALUE};
use crate::certify::verdict::SecondOrderTest;
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::krylov::definiteness::{DefinitenessTest, Finding, Hypothesis};
use crate::precondition::custom::{Hidden, look_below};
use crate::settings::Preconditioner;
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// θ₁ has settled when a step lowers it by less than this share of its distance from ℓ.
const SETTLED: f64 = 0.05;
/// A test reaches this share of that distance beyond ℓ, so that no rounding in θ₁ calls for another.
const SPARE: f64 = 0.05;
/// A Ritz pair is next to ℓ when its distance is below this share of the next one's.
const NEXT_TO: f64 = 0.25;

pub(crate) struct Evidence {
    pub floor: f64,
    /// ε·Σdᵢvᵢ², for the lowest Ritz vector v and the rows' sizes d. Zero until it is found.
    pub rounding: f64,
    /// How far the last two steps on the eigenpair lowered θ₁.
    drops: [f64; 2],
    /// The tests that found a lower curvature than θ₁ had shown, and those that failed by rounding alone.
    surprises: i32,
    blurs: i32,
    /// Whether Lanczos has found nothing below θ₁ that a caller's preconditioner might hide.
    is_vetted: bool,
}

impl Default for Evidence {
    fn default() -> Self {
        Self {
            floor: f64::NEG_INFINITY,
            rounding: 0.0,
            drops: [f64::INFINITY; 2],
            surprises: 0,
            blurs: 0,
            is_vetted: false,
        }
    }
}

impl Evidence {
    /// No floor is sought nearer θ₁ than this.
    pub fn closest(&self) -> f64 {
        CLOSEST_FLOOR * self.rounding * 4f64.powi(self.blurs)
    }

    fn is_settled(&self, distance: f64) -> bool {
        let drop = self.drops[1].max(0.1 * self.drops[0]);
        drop <= (SETTLED * distance * 0.1f64.powi(self.surprises)).max(0.1 * self.rounding)
    }
}

/// How a test ended.
enum Tested {
    /// With the bound on ρᵀ(A − ℓI)⁻¹ρ.
    Passed(f64),
    /// V has gained the direction that showed it.
    Failed,
    Stopped,
}

impl Subspace {
    /// One step on the lowest eigenpair.
    fn step_on_lowest(&mut self, task: Task, slopes: &[f64], target: f64) -> Result<Outcome> {
        let basis = &self.iteration.basis;
        let before = basis.ritz_value(0);
        let weights = basis.ritz.vectors[0].clone();
        let goal =
            Goal { weights, multiplier: -before, gradient: &[], deflated: 0.0, target, phase: "lowest eigenpair" };
        let outcome = self.iteration.step(task, &goal, slopes)?;
        if outcome == Outcome::Extended {
            self.evidence.drops = [self.evidence.drops[1], before - self.iteration.basis.ritz_value(0)];
        }
        Ok(outcome)
    }

    fn find_rounding(&mut self, op: Projected) {
        let space = op.space();
        let (basis, sizes) = (&self.iteration.basis, &self.iteration.sizes);
        let vector = basis.expand(space, sizes.len(), &basis.ritz.vectors[0]);
        let [terms] =
            space.fold_chunks(sizes.len(), 2, [], |at, []| [at.map(|i| sizes[i] * vector[i] * vector[i]).sum()]);
        self.evidence.rounding = f64::EPSILON.max(op.hessian.noise()) * (terms + basis.ritz_value(0).abs());
    }

    /// Does the next piece of work towards a floor at `level`, which lies below θ₁. That may lower θ₁, and so change the
    /// level that is wanted. Tells whether the work can go on.
    pub(crate) fn work_on_floor(&mut self, task: Task, slopes: &[f64], level: f64) -> Result<bool> {
        let distance = self.iteration.basis.ritz_value(0) - level;
        self.iteration.turn();
        if self.evidence.rounding == 0.0 {
            self.find_rounding(task.op);
            return Ok(self.evidence.rounding > 0.0);
        }
        if self.evidence.is_settled(distance) {
            let floor = level + SPARE * distance;
            let tested = self.test(task, slopes, floor + RITZ_VALUE * self.evidence.rounding, None)?;
            if matches!(tested, Tested::Passed(_)) {
                self.evidence.floor = self.evidence.floor.max(floor);
            }
            return Ok(!matches!(tested, Tested::Stopped));
        }
        while !self.evidence.is_settled(distance) {
            match self.step_on_lowest(task, slopes, 0.0)? {
                Outcome::Extended => {}
                Outcome::Converged => self.evidence.drops = [0.0; 2],
                Outcome::Stopped => return Ok(false),
            }
        }
        self.find_rounding(task.op);
        Ok(true)
    }

    /// Tests A − `level`·I for definiteness. `kkt_residual` is a ρ in the subspace.
    fn test(&mut self, task: Task, slopes: &[f64], level: f64, kkt_residual: Option<&[f64]>) -> Result<Tested> {
        let op = task.op;
        let space = op.space();
        if let Some(tested) = self.vet(task, slopes, level)? {
            return Ok(tested);
        }
        let iteration = &mut self.iteration;
        let whole = &mut *task.preconditioning.borrow_mut();
        whole.update_shift(task.preconditioner, iteration.target(-level))?;
        iteration.basis.restart(space);
        let mut test = DefinitenessTest::new(|_| iteration.basis.take_buffer(op.hessian.dim()));
        let distances: Vec<f64> =
            iteration.basis.ritz.values.iter().map(|value| value - level).chain([f64::INFINITY]).collect();
        let is_next_to = |pair: &[f64]| pair[0] < NEXT_TO * pair[1];
        let count = distances.windows(2).take(RITZ_KEPT).rposition(is_next_to).map_or(0, |last| last + 1);
        let near = &iteration.basis.vectors()[..if distances[0] > 0.0 { count } else { 0 }];
        let mut precondition = |x: &[f64], y: &mut [f64]| {
            iteration.preconditioner.apply(task.preconditioner, op.null_space, whole, x, y)?;
            if !near.is_empty() {
                let parts = space.dots(near, x);
                space.add_terms(y, near.len(), |j| (parts[j] / distances[j], &near[j]));
            }
            Ok(())
        };
        let hypothesis = Hypothesis {
            level,
            sizes: &iteration.sizes,
            risk: op.context().random.take_risk(),
            budget: task.budget.for_iterating(),
        };
        let finding = test.run(op, hypothesis, &mut precondition)?;
        iteration.trend = std::mem::take(&mut test.trend);
        let (mut direction, room) = test.into_buffers();
        let mut preconditioned = 0.0;
        if let (Finding::Definite(_), Some(kkt_residual)) = (&finding, kkt_residual) {
            precondition(kkt_residual, &mut direction)?;
            preconditioned = space.dot_magnitudes(kkt_residual, &direction);
        }
        iteration.basis.return_buffers(room);
        Ok(match finding {
            Finding::Definite(proof) => {
                iteration.basis.return_buffers([direction]);
                op.monitor().note_random_proof();
                Tested::Passed(proof.energy(preconditioned))
            }
            Finding::Indefinite => {
                iteration.basis.extend(op, direction, slopes)?;
                self.note_failure(level)
            }
            Finding::Stopped => Tested::Stopped,
        })
    }

    fn note_failure(&mut self, level: f64) -> Tested {
        let evidence = &mut self.evidence;
        if self.iteration.basis.ritz_value(0) < level - evidence.rounding {
            evidence.surprises += 1;
        } else {
            evidence.blurs += 1;
        }
        evidence.drops = [f64::INFINITY; 2];
        Tested::Failed
    }

    /// Looks for a sign that the caller's preconditioner, if it is in use, hides a curvature below `level`. Returns the end
    /// of the test, if that decides it.
    fn vet(&mut self, task: Task, slopes: &[f64], level: f64) -> Result<Option<Tested>> {
        let op = task.op;
        if task.preconditioner.kind != Preconditioner::Custom || self.evidence.is_vetted {
            return Ok(None);
        }
        if op.context().products() + 1 >= task.budget.for_iterating() {
            return Ok(Some(Tested::Stopped));
        }
        let lowest = self.iteration.basis.ritz_value(0);
        let sizes = &self.iteration.sizes;
        let steps = task.preconditioning.borrow_mut().check_sign(task.preconditioner, sizes, level)?;
        match steps
            .map_or(Ok(Hidden::Unknown), |steps| look_below(op, sizes, lowest, steps, task.budget.for_iterating()))?
        {
            Hidden::Nothing => {}
            Hidden::Unknown => return Ok(Some(Tested::Stopped)),
            Hidden::Direction(found) => {
                let mut direction = self.iteration.basis.take_buffer(found.len());
                direction.copy_from_slice(&found);
                self.iteration.basis.extend(op, direction, slopes)?;
            }
        }
        let drop = lowest - self.iteration.basis.ritz_value(0);
        self.evidence.is_vetted = drop <= (SETTLED * (lowest - level)).max(self.evidence.rounding);
        if self.evidence.is_vetted {
            return Ok(None);
        }
        self.evidence.drops = [f64::INFINITY; 2];
        Ok(Some(Tested::Failed))
    }

    /// Works until the floor lies within `distance`(θ₁) of θ₁, or as near as rounding allows, and tells whether it does. A
    /// distance of `None` needs no floor.
    pub(crate) fn close_in(&mut self, task: Task, distance: impl Fn(f64) -> Option<f64>) -> Result<bool> {
        loop {
            let lowest = self.iteration.basis.ritz_value(0);
            let Some(level) = distance(lowest).map(|distance| lowest - distance.max(self.evidence.closest())) else {
                return Ok(true);
            };
            if task.floor.max(self.evidence.floor) >= level {
                return Ok(true);
            }
            if !self.work_on_floor(task, &[], level)? {
                return Ok(false);
            }
        }
    }

    /// Works until the lowest eigenpair meets `criterion`, and tells whether it does.
    fn converge_lowest(&mut self, task: Task, criterion: &dyn Fn(f64) -> EigenCriterion) -> Result<bool> {
        let mut is_bracketed = false;
        self.iteration.turn();
        loop {
            match self.step_on_lowest(task, &[], criterion(self.iteration.basis.ritz_value(0)).residual)? {
                Outcome::Extended => is_bracketed = false,
                Outcome::Stopped => return Ok(false),
                Outcome::Converged if is_bracketed => return Ok(true),
                Outcome::Converged => {
                    is_bracketed = self.close_in(task, |lowest| Some(criterion(lowest).slack))?;
                    self.iteration.turn();
                    if !is_bracketed {
                        return Ok(false);
                    }
                }
            }
        }
    }

    /// The lowest Ritz vector, if there is one.
    pub fn ritz_vector(&self, op: Projected) -> Option<Vec<f64>> {
        let basis = &self.iteration.basis;
        Some(basis.expand(op.space(), op.hessian.dim(), basis.ritz.vectors.first()?))
    }
}

impl Spectrum for Subspace {
    fn floor(&mut self, _: Task) -> f64 {
        self.evidence.floor
    }

    fn raise_floor(&mut self, task: Task, level: f64) -> Attempt<()> {
        let closest = CLOSEST_FLOOR * self.evidence.rounding;
        let distance = |lowest: f64| Some(lowest - level).filter(|distance| *distance >= -closest);
        if self.prepare(task, &[], 0.0)? && self.close_in(task, distance)? { Ok(()) } else { task.fall_short() }
    }

    fn lowest(&mut self, task: Task, criterion: &dyn Fn(f64) -> EigenCriterion) -> Attempt<Option<Lowest>> {
        let converged = self.prepare(task, &[], 0.0)? && self.converge_lowest(task, criterion)?;
        if !converged {
            task.fall_short()?;
        }
        let value = self.iteration.basis.ritz_value(0);
        Ok(self.ritz_vector(task.op).map(|vector| Lowest { value, vector, converged }))
    }

    fn rounding(&self, _: Projected) -> f64 {
        self.evidence.rounding
    }

    fn entrywise_error(&mut self, task: Task, at: Stationarity, wanted: f64) -> Result<Option<f64>> {
        // Only normals or a metric make the test's errors other than entry-wise.
        let is_entrywise = !task.op.null_space.has_rows() && !task.op.hessian.is_coupled();
        let excess = wanted / at.diameter / at.diameter;
        let level = -(at.multiplier + excess);
        if !is_entrywise || !self.prepare(task, &[], 0.0)? || self.iteration.basis.ritz_value(0) <= level {
            return Ok(None);
        }
        let mut kkt_residual = at.kkt_residual.to_vec();
        task.op.null_space.project(&mut kkt_residual);
        Ok(match self.test(task, &[], level, Some(&kkt_residual))? {
            Tested::Passed(energy) => Some(factor_bound(energy, excess, at.diameter)),
            _ => None,
        })
    }

    fn passes(&mut self, task: Task, test: SecondOrderTest) -> Result<Option<bool>> {
        if !self.prepare(task, &[], 0.0)? {
            return Ok(None);
        }
        let level = -test.allowance(task.op.hessian.norm());
        let distance = |lowest: f64| Some(lowest - level).filter(|_| lowest >= 0.5 * level);
        let is_told = self.close_in(task, distance)?;
        Ok(is_told.then(|| distance(self.iteration.basis.ritz_value(0)).is_some()))
    }

    fn lowest_estimate(&mut self) -> Option<f64> {
        Some(self.iteration.basis.ritz_value(0))
    }

    fn second_ceiling(&mut self, _: Projected) -> f64 {
        self.iteration.basis.ritz_value(1)
    }

    /// There is none if μ + λ₁ ≥ λ₂ − λ₁ at the global one.
    fn rules_out_second(&mut self, task: Task, multiplier: f64, _: f64) -> Result<bool> {
        let ceiling = self.iteration.basis.ritz_value(1) + CLOSEST_FLOOR * task.op.hessian.rounding();
        Ok(task.floor.max(self.evidence.floor) >= 0.5 * (ceiling - multiplier))
    }
}
