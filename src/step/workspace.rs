//! One step in the Euclidean norm, and what is kept for the next: both recurrences, and every buffer.
//!
//! A new radius only asks the tridiagonal matrices a new question. The Lanczos relation (A + μI)Qy + g = yₖβₖqₖ₊₁ then gives
//! the model's value and the residual, with no need for orthogonality. But it takes exact products for granted. So a step is
//! measured with a fresh product, unless an earlier one has confirmed the relation for the same vectors and a smaller μ. Each
//! |yⱼ| falls as μ rises, so no vector then weighs more than it did in that test.

use std::sync::Arc;

use super::preconditioned::{LEAST_CAP, Preconditioned};
use super::trial::{PROVEN_GAP, Trial};
use super::{Step, StepSettings};
use crate::certify::accuracy::{Accuracy, Estimate};
use crate::certify::rounding::{in_norm, in_residual, least_residual};
use crate::certify::verdict::SecondOrderTest;
use crate::context::Context;
use crate::context::memory::Allowance;
use crate::context::monitor::Monitor;
use crate::context::random::{Seed, mix};
use crate::context::space::Space;
use crate::error::Result;

use crate::operator::inspect::Symmetry;
use crate::operator::projected::{Projected, Subspace};
use crate::operator::scaled::{Custom, ScaledOperator, Source};
use crate::settings::{Method, Preconditioner};
use crate::sphere::SolverSetup;
use crate::sphere::auto::{Choice, FIRST_REVIEW};
use crate::sphere::lanczos::{Assembly, Convergence, Lanczos, Limits};
use crate::sphere::question::{Minimiser, Question, Region};

use crate::sphere::solver::SphereSolver;

/// A loose `tol` loosens the probe's aim too, to this multiple of it. The defaults of the two differ by as much.
const GAP_OVER_TOL: f64 = 100.0;
/// A cubic step's value is a third of its quadratic part or more, and its diameter twice the sphere's.
const CUBIC_GAP_SHARE: f64 = 1.0 / 16.0;
/// A smaller ‖A‖ counts as this large: its products with its own products would underflow.
const LEAST_NORM: f64 = 1e-140;
/// The least cap that pays for a step of each recurrence and for the measuring.
const LEAST_CAP_WITH_PROBE: usize = 4;
/// The least cap that also pays for the first look at a callable, without which the probe proves nothing.
const LEAST_CAP_WITH_PROOF: usize = 8;

#[derive(Default)]
pub(crate) struct Workspace {
    pub space: Space,
    /// The variables that steps leave alone.
    fixed: Vec<usize>,
    lanczos: Lanczos,
    preconditioned: Preconditioned,
    /// Whether the gradient recurrence is that of the present A and g.
    is_started: bool,
    /// What a fresh product has shown of that recurrence.
    confirmed: Option<Confirmation>,
    /// Whether the present A has had its first look.
    is_inspected: bool,
    norm: f64,
    noise: f64,
    /// All that the random starts so far were seeded from.
    seed: Option<Seed>,
    /// Counts the runs, so that each has random starts of its own.
    generation: u64,
    /// The allowance, and its size in mebibytes.
    memory: Option<(Allowance, usize)>,
    spare: Vec<Vec<f64>>,
    /// Whether the next proof must first test the operator for symmetry.
    pub needs_symmetry_test: bool,
    /// Whether to look for a direction of negative curvature.
    pub wants_direction: bool,
    /// Whether a caller sees the step's value and residual. The minimiser tests its steps on the function itself.
    pub is_reported: bool,
}

/// A fresh product that has borne out the Lanczos relation.
#[derive(Clone, Copy)]
struct Confirmation {
    multiplier: f64,
    steps: usize,
    /// By how much its residual differed from the relation's.
    drift: f64,
}

impl Workspace {
    pub fn in_space(space: Space) -> Self {
        Self { space, ..Self::default() }
    }

    /// Leaves these variables out of the steps from now on. The gradient must vanish in them.
    pub fn fix(&mut self, variables: &[usize]) {
        self.fixed = variables.to_vec();
        self.forget_hessian();
    }

    pub fn forget_gradient(&mut self) {
        self.is_started = false;
    }

    pub fn forget_hessian(&mut self) {
        self.lanczos.probe.reset();
        self.preconditioned.forget_hessian();
        self.is_started = false;
        self.is_inspected = false;
        self.norm = 0.0;
        self.noise = 0.0;
    }

    pub fn recycle(&mut self, step: Step) {
        self.spare.extend([step.x].into_iter().chain(step.negative_curvature));
        // The step, its direction and its product are all that are ever needed at once.
        self.spare.truncate(3);
    }

    fn zeros(&mut self, op: Projected) -> Vec<f64> {
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.clear();
        buffer.resize(op.operator.dim(), 0.0);
        buffer
    }

    /// Runs `work` on an operator that knows what the earlier ones learnt. After an error nothing is trusted.
    fn run<T>(
        &mut self,
        source: Source,
        custom: Custom,
        settings: &StepSettings,
        work: impl FnOnce(&mut Self, Projected) -> Result<T>,
    ) -> Result<T> {
        let memory = match &self.memory {
            Some((memory, size)) if *size == settings.memory_mib => memory.clone(),
            _ => {
                self.lanczos = Lanczos::default();
                self.preconditioned.forget_hessian();
                self.is_started = false;
                self.memory.insert((Allowance::mebibytes(settings.memory_mib), settings.memory_mib)).0.clone()
            }
        };
        let monitor = Monitor::new(settings.time_limit, settings.observer.clone()).within(&self.space);
        let seed = self.seed.unwrap_or(Seed::new(0)).mixed(mix(settings.seed, self.generation));
        let context = Context::from_parts(self.space.clone(), seed, Arc::new(monitor), memory);
        let has_metric = matches!(source, Source::Mapped(..));
        let mut operator = ScaledOperator::new(source, &context);
        operator.set_custom(custom);
        operator.assume_floor(settings.floor, has_metric);
        // The same memory serves step after step.
        operator.stores_vectors = true;
        operator.observe_norm(self.norm.max(LEAST_NORM));
        operator.observe_noise(self.noise);
        let subspace = &Subspace::fixing(operator.space(), self.fixed.clone());
        let outcome = work(self, Projected { operator: &operator, subspace });
        self.norm = operator.norm();
        self.noise = operator.noise();
        self.seed = Some(context.random.seed());
        self.generation += 1;
        outcome.inspect_err(|_| self.forget_hessian())
    }

    pub fn step(
        &mut self,
        source: Source,
        custom: Custom,
        gradient: &[f64],
        region: Region,
        settings: &StepSettings,
    ) -> Result<Step> {
        self.run(source, custom, settings, |this, op| {
            let cap = settings.max_products.map(|cap| usize::try_from(cap).unwrap_or(usize::MAX));
            let probe = settings.probe && cap.is_none_or(|cap| cap >= LEAST_CAP_WITH_PROBE);
            let floor = if probe { op.operator.known_floor() } else { f64::NEG_INFINITY };
            let limits = Limits { floor, probe, budget: cap.unwrap_or(usize::MAX), strict: cap.is_some() };
            let share = if matches!(region, Region::Cubic(_)) { CUBIC_GAP_SHARE } else { 1.0 };
            let gap = if probe { share * (GAP_OVER_TOL * settings.tol).clamp(PROVEN_GAP, 0.5) } else { f64::INFINITY };
            let accuracy = Accuracy::centred(settings.tol, gap, op.space().norm(gradient), region.length());
            let question = Question::centred(gradient, region, accuracy);
            let is_preconditioned = op.operator.custom.is_some() || settings.preconditioner != Preconditioner::Auto;
            let preconditioner = (is_preconditioned && limits.budget >= LEAST_CAP).then_some(settings.preconditioner);
            let point = this.find(op, &question, limits, preconditioner)?;
            let mut step = point.report(op, &question, limits)?;
            if this.wants_direction {
                step.negative_curvature = this.negative_curvature(op, &question, limits, &step)?;
            }
            step.products = op.context().products() as u64;
            Ok(step)
        })
    }

    fn find(
        &mut self,
        op: Projected,
        question: &Question,
        limits: Limits,
        preconditioner: Option<Preconditioner>,
    ) -> Result<Trial> {
        if matches!(question.region, Region::Round { radius: 0.0, .. }) {
            return Ok(Trial { residual: 0.0, error: 0.0, ..Trial::origin(self.zeros(op), question) });
        }
        if limits.probe && (limits.budget >= LEAST_CAP_WITH_PROOF || op.operator.stored().is_some()) {
            self.inspect(op, limits)?;
        }
        let (trial, floor) = match preconditioner {
            Some(preconditioner) => self.by_davidson(op, question, limits, preconditioner)?,
            None => self.by_lanczos(op, question, limits)?,
        };
        let mut trial = trial.or_cauchy(op, question, self.lanczos.recurrence.tridiagonal());
        let may_claim = limits.probe && self.is_inspected;
        trial.bound_by_floor(op, question, if may_claim { floor.max(limits.floor) } else { f64::NEG_INFINITY });
        Ok(trial)
    }

    /// Gives a new Hessian its first look. A callable is tested for symmetry once, in the first step that has no cap.
    fn inspect(&mut self, op: Projected, limits: Limits) -> Result<()> {
        let symmetry = if self.needs_symmetry_test && !limits.strict { Symmetry::Test } else { Symmetry::Trust };
        if !self.is_inspected || symmetry == Symmetry::Test {
            let mut room = [(); 3].map(|()| self.spare.pop().unwrap_or_default());
            op.operator.inspect(symmetry, &mut room)?;
            self.spare.extend(room.into_iter().filter(|vector| vector.capacity() > 0));
            if !std::mem::replace(&mut self.is_inspected, true) {
                self.lanczos.probe.reset();
            }
            self.needs_symmetry_test &= symmetry == Symmetry::Trust;
        }
        Ok(())
    }

    /// The point, and a floor under λ₁.
    fn by_davidson(
        &mut self,
        op: Projected,
        question: &Question,
        limits: Limits,
        preconditioner: Preconditioner,
    ) -> Result<(Trial, f64)> {
        // One Lanczos step gives the Cauchy point.
        if !std::mem::replace(&mut self.is_started, true) {
            self.lanczos.set_gradient(op, question.gradient);
            self.confirmed = None;
            self.lanczos.recurrence.advance(op, 1)?;
        }
        let trial = if limits.probe && !limits.strict {
            self.preconditioned
                .solve(op, preconditioner, question)?
                .map(|found| Trial::from_minimiser(op, question, found))
        } else {
            let limits = Limits { budget: limits.budget - 1, ..limits };
            let iterate = self.preconditioned.iterate(op, preconditioner, question, limits)?;
            iterate.map(|iterate| self.measure(op, question, iterate.multiplier, iterate.x)).transpose()?
        };
        Ok((trial.map_or_else(|| self.any_point(op, question), Ok)?, self.preconditioned.floor(op)))
    }

    /// The point, and a floor under λ₁.
    fn by_lanczos(&mut self, op: Projected, question: &Question, limits: Limits) -> Result<(Trial, f64)> {
        let is_thorough = limits.probe && !limits.strict;
        // With the probe, the recurrences keep a product back to measure the point. Without it, that is done here.
        // A first product that is the only one measures its own point, the Cauchy point.
        self.start_recurrences(op, question, limits);
        let is_only_product = limits.budget == 1 && self.lanczos.recurrence.steps() == 0;
        let keeps_back = limits.strict && !limits.probe && !is_only_product;
        let budget = if is_thorough { FIRST_REVIEW } else { limits.budget - usize::from(keeps_back) };
        let convergence = self.lanczos.iterate(op, question, Limits { budget, ..limits })?;

        let rests_on_known_floor = is_thorough && limits.floor > self.lanczos.probe.highest_floor(op);
        let needs_solver = |at: Convergence| {
            let Estimate { multiplier, length, value, .. } = at.root.estimate;
            let reach = question.region.reach(multiplier, op.operator.norm());
            let objective = question.objective(op.operator);
            // A ball that is far too large does no harm where A + μI is shown to be safely definite.
            let shift = if rests_on_known_floor { limits.floor + multiplier } else { at.root.estimate.shift };
            let is_definite = shift > in_norm(op.operator.norm()) / question.accuracy.tol;
            let length = if is_definite { length } else { reach };
            !at.is_finished()
                || !objective.is_rounding_negligible(value, length, multiplier.abs() * at.root.estimate.length)
        };
        let found = if is_thorough && convergence.is_some_and(needs_solver) && !op.monitor().halted() {
            self.by_solver(op, question)?
        } else {
            None
        };
        let trial = match (found, convergence) {
            // A copy of the Hessian starts afresh, and may have been stopped before it caught up.
            (Some(found), Some(at)) if !found.converged && at.root.estimate.value < found.point.value => {
                let limits = Limits { budget: op.context().products(), ..limits };
                match self.lanczos.iterate(op, question, limits)? {
                    Some(at) => self.by_recurrence(op, question, &at, Limits { budget: usize::MAX, ..limits })?,
                    None => Trial::from_minimiser(op, question, found),
                }
            }
            (Some(found), _) => Trial::from_minimiser(op, question, found),
            (None, Some(at)) => self.by_recurrence(op, question, &at, limits)?,
            (None, None) => self.any_point(op, question)?,
        };
        Ok((trial, if limits.probe { self.lanczos.probe.highest_floor(op) } else { f64::NEG_INFINITY }))
    }

    /// Some point of the region, for when no step could be taken.
    fn any_point(&mut self, op: Projected, question: &Question) -> Result<Trial> {
        let mut x = self.zeros(op);
        if question.region.least_multiplier() == 0.0 {
            return Ok(Trial::origin(x, question));
        }
        op.draw(&mut x);
        op.space().normalize(&mut x);
        op.space().scale(&mut x, question.region.radius(0.0));
        self.measure(op, question, 0.0, x)
    }

    /// Starts each recurrence afresh if it is stale, or if its second pass would not fit in the budget.
    fn start_recurrences(&mut self, op: Projected, question: &Question, limits: Limits) {
        let left = limits.budget - op.context().products();
        if !self.is_started || self.lanczos.reserve(limits) >= left {
            self.lanczos.set_gradient(op, question.gradient);
            self.confirmed = None;
            self.is_started = true;
        }
        if limits.probe && self.lanczos.reserve(limits) + LEAST_CAP_WITH_PROBE > left {
            self.lanczos.probe.reset();
        }
    }

    /// Leaves the rest to `auto`, which may change over to a factorisation.
    fn by_solver(&mut self, op: Projected, question: &Question) -> Result<Option<Minimiser>> {
        let Some(matrix) = op.operator.to_stored()? else {
            let setup = SolverSetup::new(op.operator, Choice::of(Method::Auto), None)?;
            self.lanczos.is_resuming = true;
            return SphereSolver::resuming(op, &setup, Method::Lanczos, &mut self.lanczos).global(question);
        };
        // The copy's products differ in their last bits, so it needs recurrences of its own.
        let operator = ScaledOperator::new(Source::Stored(&matrix), op.context());
        operator.observe_norm(op.operator.norm());
        let setup = SolverSetup::new(&operator, Choice::of(Method::Auto), None)?;
        let op = Projected { operator: &operator, subspace: op.subspace };
        SphereSolver::resuming(op, &setup, Method::Lanczos, &mut Lanczos::default()).global(question)
    }

    /// The point of the recurrences, measured by a fresh product or by the Lanczos relation.
    fn by_recurrence(&mut self, op: Projected, question: &Question, at: &Convergence, limits: Limits) -> Result<Trial> {
        let space = op.space();
        let multiplier = at.root.estimate.multiplier;
        let mut x = self.zeros(op);
        let Assembly::Krylov { mut stretch, last } = self.lanczos.form(op, question, at, limits, &mut x)? else {
            return self.measure(op, question, multiplier, x);
        };
        let mut length = space.norm(&x);
        if let Region::Round { radius, .. } = question.region
            && length > radius
        {
            space.scale(&mut x, radius / length);
            stretch *= radius / length;
            length = radius;
        }
        let outside = last * space.dot(&x, self.lanczos.recurrence.residual_vector());
        let slope = space.dot(&x, question.gradient);
        let curvature = stretch * (outside - slope) - multiplier * length * length;
        let residual = stretch * at.root.residual + (1.0 - stretch).abs() * question.accuracy.gradient_scale;
        let objective = question.objective(op.operator);
        let is_trusted = objective.is_rounding_negligible(slope + 0.5 * curvature, length, multiplier.abs() * length);
        let steps = self.lanczos.recurrence.steps();
        let drift =
            self.confirmed.filter(|test| test.steps == steps && test.multiplier <= multiplier).map(|test| test.drift);
        let drift = drift.filter(|drift| objective.is_drift_negligible(*drift, slope + 0.5 * curvature, length));
        let is_confirmed = is_trusted && (drift.is_some() || !self.is_reported);
        if is_confirmed || op.context().products() >= limits.budget {
            let residual = residual + drift.unwrap_or(0.0);
            let blur = if is_confirmed { objective.normwise_gap(length) } else { f64::INFINITY };
            return Ok(Trial {
                multiplier,
                slope,
                curvature,
                residual,
                blur,
                is_trusted,
                ..Trial::origin(x, question)
            });
        }

        let trial = self.measure(op, question, multiplier, x)?;
        // drift = ‖(A + μI)x + g − (1 − stretch)g − stretch·yₖβₖqₖ₊₁‖. The last spare vector holds the first three terms.
        if let Some(misfit) = self.spare.last_mut().filter(|_| length > 0.0) {
            let outside = self.lanczos.recurrence.residual_vector();
            space.add_terms(misfit, 2, |k| [(stretch - 1.0, question.gradient), (-stretch * last, outside)][k]);
            op.subspace.project(misfit);
            self.confirmed = Some(Confirmation { multiplier, steps, drift: space.norm(misfit) });
        }
        Ok(trial)
    }

    fn measure(&mut self, op: Projected, question: &Question, multiplier: f64, x: Vec<f64>) -> Result<Trial> {
        let space = op.space();
        let mut image = self.zeros(op);
        op.operator.apply(&x, &mut image)?;
        op.subspace.project(&mut image);
        let curvature = space.dot(&x, &image);
        space.add_terms(&mut image, 2, |k| [(multiplier, &x[..]), (1.0, question.gradient)][k]);
        let residual = space.norm(&image);
        self.spare.push(image);
        Ok(Trial {
            multiplier,
            slope: space.dot(&x, question.gradient),
            curvature,
            residual,
            ..Trial::origin(x, question)
        })
    }

    /// The most negative direction that costs no product, or else the probe's.
    fn negative_curvature(
        &mut self,
        op: Projected,
        question: &Question,
        limits: Limits,
        step: &Step,
    ) -> Result<Option<Vec<f64>>> {
        let space = op.space();
        let x = &step.x;
        let length = space.norm(x);
        let drift = self.confirmed.filter(|_| length > 0.0).map_or(0.0, |test| test.drift / length);
        let level = -least_residual(op.operator.rounding().max(drift), 1.0);
        let value = -step.predicted_decrease - question.region.cost(length);
        let curvature = 2.0 * (value - space.dot(x, question.gradient));
        let mut direction = self.zeros(op);
        let Lanczos { recurrence, probe, .. } = &mut self.lanczos;
        let free = recurrence.tridiagonal().prefix(if self.is_started {
            recurrence.steps() - recurrence.second_pass_products()
        } else {
            0
        });
        let lowest = free.eigenvalue(0);
        let probed = if limits.probe { probe.ritz_value() } else { f64::INFINITY };
        // xᵀAx may have come as a difference of terms as large as gᵀx.
        let cancelled = in_residual(question.accuracy.gradient_scale * length);
        let is_seen = lowest < level || curvature < level * length * length - cancelled;
        let is_affordable = op.context().products() + probe.recurrence.second_pass_products() <= limits.budget;
        if let Some(vector) = self.preconditioned.direction_below(op, level) {
            direction.copy_from_slice(&vector);
        } else if probed < level.min(lowest) && (probe.has_vector_below(level) || (!is_seen && is_affordable)) {
            let residual = if probe.has_vector_below(level) { f64::MAX } else { 0.0 };
            direction.copy_from_slice(probe.vector_within(op, residual, limits.budget)?);
            if !probe.has_vector_below(level) && !self.has_curvature_below(op, limits, &direction, level)? {
                self.spare.push(direction);
                return Ok(None);
            }
        } else if lowest < level {
            let mut weights = Vec::new();
            let residual = free.lowest_vector(lowest, &mut weights, &mut Vec::new());
            recurrence.form_ritz_vector(op, (lowest, &weights, residual), limits.budget, &mut direction)?;
        } else if is_seen {
            direction.copy_from_slice(x);
        } else {
            self.spare.push(direction);
            return Ok(None);
        }
        space.normalize(&mut direction);
        if space.dot(&direction, question.gradient) > 0.0 {
            space.scale(&mut direction, -1.0);
        }
        Ok(Some(direction))
    }

    /// Whether a fresh product, if one is left, shows a curvature below `level` along a unit direction.
    fn has_curvature_below(&mut self, op: Projected, limits: Limits, direction: &[f64], level: f64) -> Result<bool> {
        if op.context().products() >= limits.budget {
            return Ok(false);
        }
        Ok(op.space().dot(direction, &op.operator.product(direction)?) < level)
    }

    /// Puts the Hessian to `test` by Davidson's method. The answer, if there is one, is a direction that fails, or none.
    pub fn test_preconditioned(
        &mut self,
        source: Source,
        custom: Custom,
        settings: &StepSettings,
        test: SecondOrderTest,
    ) -> Result<Option<Option<Vec<f64>>>> {
        self.run(source, custom, settings, |this, op| {
            op.operator.inspect(Symmetry::Trust, &mut Default::default())?;
            let passes = this.preconditioned.passes(op, settings.preconditioner, test)?;
            Ok(passes.map(|passes| this.preconditioned.direction_below(op, 0.0).filter(|_| !passes)))
        })
    }
}
