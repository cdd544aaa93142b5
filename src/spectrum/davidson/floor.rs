//! Davidson's lowest Ritz pair, and floors (proved lower bounds ℓ on λ₁) from testing A − ℓI for definiteness.
//!
//! Let θ₁ ≤ θ₂ ≤ … be the Ritz values, and P the preconditioner. A test is worth its cost only once θ₁ has settled, to
//! well within its distance from ℓ. The test is then preconditioned by P + Σ vvᵀ/(θ − ℓ), over the Ritz pairs (θ, v)
//! next to ℓ, so a nearly singular A − ℓI takes no longer than any other.

use super::Subspace;
use super::basis::RITZ_KEPT;
use super::iteration::{Goal, Iteration, Outcome};
use crate::Preconditioner;
use crate::certify::{CLOSEST_FLOOR, EigenCriterion, RITZ_VALUE, SecondOrderTest, Stationarity, factor_bound};
use crate::error::Result;
use crate::hessian::Projected;
use crate::krylov::{DefinitenessTest, Finding, Hypothesis};
use crate::precondition::custom::{NegativeCurvature, find_negative_curvature};
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// The lowest Ritz value θ₁ has settled when a step lowers it by at most SETTLED·(θ₁ − ℓ), for the level ℓ to be
/// proved.
const SETTLED: f64 = 0.05;
/// To prove λ₁ ≥ ℓ, the test is run at ℓ + OVERSHOOT·(θ₁ − ℓ), so that rounding in the Ritz value θ₁ calls for no
/// second test.
const OVERSHOOT: f64 = 0.05;
/// The test of A − ℓI deflates the Ritz pairs up to the last j with θⱼ − ℓ < DEFLATED_SHARE·(θⱼ₊₁ − ℓ).
const DEFLATED_SHARE: f64 = 0.25;

/// The state of Davidson's proof of a lower bound on λ₁.
pub(crate) struct FloorProof {
    /// The highest lower bound on λ₁ that a test of definiteness has proved, or −∞.
    pub floor: f64,
    /// The rounding error of the lowest Ritz pair's value θ₁: ε·(Σdᵢvᵢ² + |θ₁|), for its vector v and the sizes d of
    /// A's rows. Inexact products raise ε to their own error. Zero until it is computed.
    pub rounding: f64,
    /// How far each of the last two steps on the eigenpair lowered the lowest Ritz value θ₁, the older step first.
    drops: [f64; 2],
    /// The number of tests of definiteness that failed by finding a curvature which the Ritz values had missed.
    missed_curvatures: i32,
    /// The number of tests of definiteness that failed by rounding errors alone.
    rounding_failures: i32,
    /// Whether Lanczos has confirmed that the caller's preconditioner hides no curvature well below the lowest Ritz
    /// value.
    is_preconditioner_checked: bool,
}

impl Default for FloorProof {
    fn default() -> Self {
        Self {
            floor: f64::NEG_INFINITY,
            rounding: 0.0,
            drops: [f64::INFINITY; 2],
            missed_curvatures: 0,
            rounding_failures: 0,
            is_preconditioner_checked: false,
        }
    }
}

impl FloorProof {
    /// The least distance below the lowest Ritz value at which a lower bound on λ₁ is sought. It grows fourfold with
    /// each test that failed by rounding alone.
    pub fn closest(&self) -> f64 {
        CLOSEST_FLOOR * self.rounding * 4f64.powi(self.rounding_failures)
    }

    /// Whether the last steps lowered the Ritz value θ₁ by little, compared with `distance` = θ₁ − ℓ or with rounding.
    /// The share of `distance` falls tenfold with each test that found a missed curvature.
    fn is_settled(&self, distance: f64) -> bool {
        let drop = self.drops[1].max(0.1 * self.drops[0]);
        drop <= (SETTLED * distance * 0.1f64.powi(self.missed_curvatures)).max(0.1 * self.rounding)
    }
}

/// How a test of A − ℓI for positive definiteness ended.
enum Tested {
    /// A − ℓI is proved positive definite. Holds an upper bound on ρᵀ(A − ℓI)⁻¹ρ, if a residual ρ was given.
    Passed(f64),
    /// The test found a direction of too low a curvature, and the basis V was extended by it.
    Failed,
    /// The test ended undecided, as when time or products run out.
    Stopped,
}

impl Subspace {
    /// Takes one Davidson step on the lowest eigenpair, unless its residual is within `tolerance`. `gradient` is the g
    /// for which the basis keeps Vᵀg, or empty.
    fn step_on_lowest(&mut self, task: Task, gradient: &[f64], tolerance: f64) -> Result<Outcome> {
        let basis = self.basis();
        let before = basis.ritz_value(0);
        let weights = basis.ritz.vectors[0].clone();
        let goal = Goal {
            weights,
            multiplier: -before,
            gradient: &[],
            lowest_slope: 0.0,
            tolerance,
            phase: "lowest eigenpair",
        };
        let outcome = self.iteration.step(task, &goal, gradient)?;
        if outcome == Outcome::Extended {
            self.proof.drops = [self.proof.drops[1], before - self.basis().ritz_value(0)];
        }
        Ok(outcome)
    }

    /// Computes the rounding error of the lowest Ritz value, ε·(Σdᵢvᵢ² + |θ₁|), into `self.proof.rounding`.
    fn find_rounding(&mut self, op: Projected) {
        let space = op.space();
        let Iteration { basis, sizes, .. } = &self.iteration;
        let vector = basis.expand(space, sizes.len(), &basis.ritz.vectors[0]);
        let [terms] =
            space.fold_chunks(sizes.len(), 2, [], |at, []| [at.map(|i| sizes[i] * vector[i] * vector[i]).sum()]);
        self.proof.rounding = f64::EPSILON.max(op.hessian.noise()) * (terms + basis.ritz_value(0).abs());
    }

    /// Does the next piece of work towards proving λ₁ ≥ `level`, for a level below the lowest Ritz value θ₁: it finds
    /// the rounding error, lets θ₁ settle, or runs a test. That may lower θ₁, and so change the level that is wanted.
    /// Returns whether the work can go on.
    pub fn work_on_floor(&mut self, task: Task, gradient: &[f64], level: f64) -> Result<bool> {
        let distance = self.basis().ritz_value(0) - level;
        self.iteration.begin_goal();
        if self.proof.rounding == 0.0 {
            self.find_rounding(task.op);
            return Ok(self.proof.rounding > 0.0);
        }
        if self.proof.is_settled(distance) {
            let floor = level + OVERSHOOT * distance;
            let tested = self.test(task, gradient, floor + RITZ_VALUE * self.proof.rounding, None)?;
            if matches!(tested, Tested::Passed(_)) {
                self.proof.floor = self.proof.floor.max(floor);
            }
            return Ok(!matches!(tested, Tested::Stopped));
        }
        while !self.proof.is_settled(distance) {
            match self.step_on_lowest(task, gradient, 0.0)? {
                Outcome::Extended => {}
                Outcome::Converged => self.proof.drops = [0.0; 2],
                Outcome::Stopped => return Ok(false),
            }
        }
        self.find_rounding(task.op);
        Ok(true)
    }

    /// Tests A − `level`·I for positive definiteness, by conjugate gradients from a random start. Given a
    /// `kkt_residual` ρ in the face's null space, a pass also bounds ρᵀ(A − `level`·I)⁻¹ρ.
    fn test(&mut self, task: Task, gradient: &[f64], level: f64, kkt_residual: Option<&[f64]>) -> Result<Tested> {
        let op = task.op;
        let space = op.space();
        if let Some(tested) = self.check_preconditioner(task, gradient, level)? {
            return Ok(tested);
        }
        let iteration = &mut self.iteration;
        let built = &mut *task.preconditioning.borrow_mut();
        built.update_shift(task.preconditioner, iteration.shift_target(-level))?;
        iteration.basis.restart(space);
        let mut test = DefinitenessTest::new(|_| iteration.basis.take_buffer(op.hessian.dim()));
        let distances: Vec<f64> =
            iteration.basis.ritz.values.iter().map(|value| value - level).chain([f64::INFINITY]).collect();
        let is_next_to = |pair: &[f64]| pair[0] < DEFLATED_SHARE * pair[1];
        let count = distances.windows(2).take(RITZ_KEPT).rposition(is_next_to).map_or(0, |last| last + 1);
        let near = &iteration.basis.vectors()[..if distances[0] > 0.0 { count } else { 0 }];
        // y = Px + Σ v(vᵀx)/(θ − ℓ), over the Ritz pairs next to ℓ.
        let mut precondition = |x: &[f64], y: &mut [f64]| {
            iteration.preconditioner.apply(task.preconditioner, op.null_space, built, x, y)?;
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
        let (mut direction, buffers) = test.into_buffers();
        let mut preconditioned = 0.0;
        if let (Finding::Definite(_), Some(kkt_residual)) = (&finding, kkt_residual) {
            precondition(kkt_residual, &mut direction)?;
            preconditioned = space.dot_magnitudes(kkt_residual, &direction);
        }
        iteration.basis.return_buffers(buffers);
        Ok(match finding {
            Finding::Definite(proof) => {
                iteration.basis.return_buffers([direction]);
                op.monitor().note_random_proof();
                Tested::Passed(proof.energy(preconditioned))
            }
            Finding::Indefinite => {
                iteration.basis.extend(op, direction, gradient)?;
                self.note_failure(level)
            }
            Finding::Stopped => Tested::Stopped,
        })
    }

    /// Counts a failed test at `level`: as a missed curvature if the lowest Ritz value now lies plainly below the
    /// level, and else as due to rounding.
    fn note_failure(&mut self, level: f64) -> Tested {
        let proof = &mut self.proof;
        if self.iteration.basis.ritz_value(0) < level - proof.rounding {
            proof.missed_curvatures += 1;
        } else {
            proof.rounding_failures += 1;
        }
        proof.drops = [f64::INFINITY; 2];
        Tested::Failed
    }

    /// Checks by Lanczos that the caller's preconditioner, if it is in use, hides no curvature below `level`. Returns
    /// the outcome of the test of definiteness if this check decides it, and `None` if the test should run.
    fn check_preconditioner(&mut self, task: Task, gradient: &[f64], level: f64) -> Result<Option<Tested>> {
        let op = task.op;
        if task.preconditioner.kind != Preconditioner::Custom || self.proof.is_preconditioner_checked {
            return Ok(None);
        }
        if op.context().products() + 1 >= task.budget.for_iterating() {
            return Ok(Some(Tested::Stopped));
        }
        let lowest = self.basis().ritz_value(0);
        let sizes = &self.iteration.sizes;
        let steps = task.preconditioning.borrow_mut().check_sign(task.preconditioner, sizes, level)?;
        match steps.map_or(Ok(NegativeCurvature::Unknown), |steps| {
            find_negative_curvature(op, sizes, lowest, steps, task.budget.for_iterating())
        })? {
            NegativeCurvature::Nothing => {}
            NegativeCurvature::Unknown => return Ok(Some(Tested::Stopped)),
            NegativeCurvature::Direction(found) => {
                let mut direction = self.iteration.basis.take_buffer(found.len());
                direction.copy_from_slice(&found);
                self.iteration.basis.extend(op, direction, gradient)?;
            }
        }
        let drop = lowest - self.basis().ritz_value(0);
        self.proof.is_preconditioner_checked = drop <= (SETTLED * (lowest - level)).max(self.proof.rounding);
        if self.proof.is_preconditioner_checked {
            return Ok(None);
        }
        self.proof.drops = [f64::INFINITY; 2];
        Ok(Some(Tested::Failed))
    }

    /// Works until a proved lower bound on λ₁ lies within `distance`(θ₁) of the lowest Ritz value θ₁, or as near as
    /// rounding allows. Returns whether it does. A distance of `None` needs no bound.
    fn tighten_floor(&mut self, task: Task, distance: impl Fn(f64) -> Option<f64>) -> Result<bool> {
        loop {
            let lowest = self.basis().ritz_value(0);
            let Some(level) = distance(lowest).map(|distance| lowest - distance.max(self.proof.closest())) else {
                return Ok(true);
            };
            if task.floor.max(self.proof.floor) >= level {
                return Ok(true);
            }
            if !self.work_on_floor(task, &[], level)? {
                return Ok(false);
            }
        }
    }

    /// Works until the lowest eigenpair meets `criterion`, in both its residual and its proved lower bound. Returns
    /// whether it does.
    fn converge_lowest(&mut self, task: Task, criterion: &dyn Fn(f64) -> EigenCriterion) -> Result<bool> {
        let mut is_bracketed = false;
        self.iteration.begin_goal();
        loop {
            match self.step_on_lowest(task, &[], criterion(self.basis().ritz_value(0)).residual)? {
                Outcome::Extended => is_bracketed = false,
                Outcome::Stopped => return Ok(false),
                Outcome::Converged if is_bracketed => return Ok(true),
                Outcome::Converged => {
                    is_bracketed = self.tighten_floor(task, |lowest| Some(criterion(lowest).slack))?;
                    self.iteration.begin_goal();
                    if !is_bracketed {
                        return Ok(false);
                    }
                }
            }
        }
    }

    /// The Ritz vector of the lowest Ritz value, as a vector of length n. `None` if the basis is empty.
    pub fn ritz_vector(&self, op: Projected) -> Option<Vec<f64>> {
        let basis = self.basis();
        Some(basis.expand(op.space(), op.hessian.dim(), basis.ritz.vectors.first()?))
    }
}

impl Spectrum for Subspace {
    fn floor(&mut self, _: Task) -> f64 {
        self.proof.floor
    }

    fn raise_floor(&mut self, task: Task, level: f64) -> Attempt<()> {
        let closest = CLOSEST_FLOOR * self.proof.rounding;
        let distance = |lowest: f64| Some(lowest - level).filter(|distance| *distance >= -closest);
        if self.prepare(task, &[], 0.0)? && self.tighten_floor(task, distance)? { Ok(()) } else { task.fall_short() }
    }

    fn lowest(&mut self, task: Task, criterion: &dyn Fn(f64) -> EigenCriterion) -> Attempt<Option<Lowest>> {
        let converged = self.prepare(task, &[], 0.0)? && self.converge_lowest(task, criterion)?;
        if !converged {
            task.fall_short()?;
        }
        let value = self.basis().ritz_value(0);
        Ok(self.ritz_vector(task.op).map(|vector| Lowest { value, vector, converged }))
    }

    fn rounding(&self, _: Projected) -> f64 {
        self.proof.rounding
    }

    fn entrywise_error(&mut self, task: Task, at: Stationarity, wanted: f64) -> Result<Option<f64>> {
        // The test's rounding errors are entry-wise, unless constraint normals or a metric mix the rows.
        let is_entrywise = !task.op.null_space.has_rows() && !task.op.hessian.is_coupled();
        let excess = wanted / at.diameter / at.diameter;
        let level = -(at.multiplier + excess);
        if !is_entrywise || !self.prepare(task, &[], 0.0)? || self.basis().ritz_value(0) <= level {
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
        // A passes once λ₁ ≥ level is proved, and fails once a Ritz value lies below level/2.
        let distance = |lowest: f64| Some(lowest - level).filter(|_| lowest >= 0.5 * level);
        let is_decided = self.tighten_floor(task, distance)?;
        Ok(is_decided.then(|| distance(self.basis().ritz_value(0)).is_some()))
    }

    fn lowest_estimate(&mut self) -> Option<f64> {
        Some(self.basis().ritz_value(0))
    }

    fn second_ceiling(&mut self, _: Projected) -> f64 {
        self.basis().ritz_value(1)
    }

    /// Whether the lower bound on λ₁ at hand shows μ + λ₁ ≥ λ₂ − λ₁ at the global multiplier μ. There is then no second
    /// (local, non-global) minimiser.
    fn rules_out_second(&mut self, task: Task, multiplier: f64, _: f64) -> Result<bool> {
        let ceiling = self.basis().ritz_value(1) + CLOSEST_FLOOR * task.op.hessian.rounding();
        Ok(task.floor.max(self.proof.floor) >= 0.5 * (ceiling - multiplier))
    }
}
