//! One step in the Euclidean norm, and what is kept for the next: the solver's state, and every buffer.
//!
//! Each step resumes the solver of the one before. So a new radius only asks the same Krylov spaces a new question.

use std::cell::OnceCell;
use std::sync::Arc;

use super::outcome::{AlongGradient, Candidate, PROVEN_GAP};
use super::{Step, StepSettings};
use crate::certify::accuracy::Accuracy;
use crate::certify::rounding::{in_residual, least_residual};
use crate::certify::verdict::SecondOrderTest;
use crate::context::Context;
use crate::context::memory::Allowance;
use crate::context::monitor::Monitor;
use crate::context::random::Seed;
use crate::context::space::Space;
use crate::error::{Error, Result};
use crate::operator::inspect::Symmetry;
use crate::operator::projected::{Projected, Subspace};
use crate::operator::scaled::{Custom, ScaledOperator, Source};
use crate::settings::{Method, Preconditioner};
use crate::sparse::matrix::Matrix;
use crate::sphere::SolverSetup;
use crate::sphere::auto::{Choice, Start};
use crate::sphere::effort::{Effort, Evidence, Measure};
use crate::sphere::question::{Question, Region};
use crate::sphere::solver::{SolverState, SphereSolver};

/// A loose `tol` loosens the gap that the probe aims at too, to this multiple of it. The defaults of the two differ by as much.
const GAP_OVER_TOL: f64 = 100.0;
/// A cubic step aims at this share of the gap. Its value may be a third of its quadratic part, and its diameter twice a sphere's.
const CUBIC_GAP_SHARE: f64 = 1.0 / 16.0;
/// A smaller ‖A‖ counts as this large, since its products with its own products would underflow.
const LEAST_NORM: f64 = 1e-140;
/// The least cap that pays for a step of each recurrence and for measuring the point.
const LEAST_CAP_WITH_PROBE: usize = 4;
/// The least cap that also pays for the first look at a callable, without which the probe proves nothing.
const LEAST_CAP_WITH_PROOF: usize = 8;
/// The least cap for a preconditioner. Under a lower one, sampling a callable's rows would leave too few products for the step.
const LEAST_CAP_WITH_PRECONDITIONER: usize = 20;

#[derive(Default)]
pub(crate) struct Workspace {
    pub space: Space,
    /// Whether the next proof must first test the operator for symmetry.
    pub needs_symmetry_test: bool,
    /// Whether to look for a direction of negative curvature.
    pub wants_direction: bool,
    pub measure: Measure,
    /// The variables that steps leave alone.
    fixed: Vec<usize>,
    solver: SolverState,
    known: KnownOfHessian,
    /// The random seed as the last trust-region step left it. The next step derives its seed from this, so no two steps share
    /// a random start.
    seed: Option<Seed>,
    /// The allowance, and its size in mebibytes.
    memory: Option<(Allowance, usize)>,
    spare: Vec<Vec<f64>>,
}

/// What the steps so far have learnt of the present Hessian, beside the solver's state.
#[derive(Default)]
struct KnownOfHessian {
    is_inspected: bool,
    norm: f64,
    noise: f64,
    copy: OnceCell<Matrix>,
    /// The solver's set-up, and the preconditioner that it was made for.
    setup: Option<(SolverSetup, Preconditioner)>,
    along_gradient: Option<AlongGradient>,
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
        self.known.along_gradient = None;
    }

    pub fn forget_hessian(&mut self) {
        self.solver.forget_operator();
        self.known = KnownOfHessian::default();
    }

    /// Keeps a step's vectors, for the next step to use.
    pub fn recycle(&mut self, step: Step) {
        self.spare.extend([step.x].into_iter().chain(step.negative_curvature));
        self.spare.truncate(Context::SPARE_VECTORS);
    }

    /// The minimiser of ½xᵀAx + gᵀx in the region.
    pub fn step(
        &mut self,
        source: Source,
        custom: Custom,
        gradient: &[f64],
        region: Region,
        settings: &StepSettings,
    ) -> Result<Step> {
        let cap = settings.max_products.map(|cap| usize::try_from(cap).unwrap_or(usize::MAX));
        let affords = |least: usize| cap.is_none_or(|cap| cap >= least);
        let evidence = if settings.probe && affords(LEAST_CAP_WITH_PROBE) { Evidence::Proof } else { Evidence::None };
        let effort = Effort { evidence, cap, measure: self.measure };
        let (custom, preconditioner) = match affords(LEAST_CAP_WITH_PRECONDITIONER) {
            true => (custom, settings.preconditioner),
            false => (None, Preconditioner::Auto),
        };
        self.on_operator(source, custom, settings, |this, op| {
            let gap = match (evidence, region) {
                (Evidence::None, _) => f64::INFINITY,
                (_, Region::Cubic(_)) => CUBIC_GAP_SHARE * gap_for(settings.tol),
                _ => gap_for(settings.tol),
            };
            let accuracy = Accuracy::centred(settings.tol, gap, op.space().norm(gradient), region.length());
            let question = &Question::centred(gradient, region, accuracy);
            if matches!(region, Region::Round { radius: 0.0, .. }) {
                return Candidate::origin(op.context().zeros(gradient.len())).report(
                    op,
                    question,
                    effort,
                    f64::NEG_INFINITY,
                );
            }
            if evidence == Evidence::Proof && (affords(LEAST_CAP_WITH_PROOF) || op.operator.stored().is_some()) {
                this.inspect(op, effort)?;
            }
            this.with_solver(op, preconditioner, effort, |this, solver| this.solve(op, solver, question, effort))
        })
    }

    /// Puts the Hessian to `test` by Davidson's method. The answer, if there is one, is a direction that fails, or none.
    pub fn test_preconditioned(
        &mut self,
        source: Source,
        custom: Custom,
        settings: &StepSettings,
        test: SecondOrderTest,
    ) -> Result<Option<Option<Vec<f64>>>> {
        self.on_operator(source, custom, settings, |this, op| {
            op.operator.seed_from_product()?;
            this.with_solver(op, settings.preconditioner, Effort::FULL, |_, solver| {
                let mut direction = vec![0.0; op.operator.dim()];
                Ok(match solver.passes(test)? {
                    Some(true) => Some(None),
                    Some(false) => solver.direction_below(0.0, false, &mut direction)?.then_some(Some(direction)),
                    None => None,
                })
            })
        })
    }

    /// Runs `work` on an operator that knows what the earlier steps have learnt. After an error nothing of that is trusted.
    fn on_operator<T>(
        &mut self,
        source: Source,
        custom: Custom,
        settings: &StepSettings,
        work: impl FnOnce(&mut Self, Projected) -> Result<T>,
    ) -> Result<T> {
        let monitor = Monitor::new(settings.time_limit, settings.observer.clone()).within(&self.space);
        let seed = self.seed.unwrap_or(Seed::new(0)).mixed(settings.seed);
        let context =
            Context::from_parts(self.space.clone(), seed, Arc::new(monitor), self.allowance(settings.memory_mib));
        context.spare.replace(std::mem::take(&mut self.spare));
        let has_metric = matches!(source, Source::Mapped(..));
        let mut operator = ScaledOperator::new(source, &context);
        operator.set_custom(custom);
        operator.assume_floor(settings.floor, has_metric);
        // The same memory serves step after step.
        operator.stores_vectors = true;
        operator.copy = std::mem::take(&mut self.known.copy);
        operator.observe_norm(self.known.norm.max(LEAST_NORM));
        operator.observe_noise(self.known.noise);
        let subspace = &Subspace::fixing(operator.space(), self.fixed.clone());
        let outcome = work(self, Projected { operator: &operator, subspace });
        self.known.norm = operator.norm();
        self.known.noise = operator.noise();
        self.known.copy = std::mem::take(&mut operator.copy);
        self.seed = Some(context.random.seed());
        self.spare = context.spare.take();
        outcome.inspect_err(|_| self.forget_hessian())
    }

    /// The allowance of this size. A new size frees all that was leased from the old one.
    fn allowance(&mut self, mebibytes: usize) -> Allowance {
        if self.memory.as_ref().is_some_and(|(_, size)| *size != mebibytes) {
            (self.memory, self.solver, self.known.setup) = Default::default();
        }
        self.memory.get_or_insert_with(|| (Allowance::mebibytes(mebibytes), mebibytes)).0.clone()
    }

    /// Gives a new Hessian its first look. A callable is tested for symmetry once, in the first step that has no cap.
    fn inspect(&mut self, op: Projected, effort: Effort) -> Result<()> {
        let symmetry = if self.needs_symmetry_test && effort.cap.is_none() { Symmetry::Test } else { Symmetry::Trust };
        if !self.known.is_inspected || symmetry == Symmetry::Test {
            op.operator.inspect(symmetry)?;
            self.needs_symmetry_test &= symmetry == Symmetry::Trust;
        }
        if !std::mem::replace(&mut self.known.is_inspected, true) {
            self.solver.forget_evidence();
        }
        Ok(())
    }

    /// Runs `work` with the solver of the last step.
    fn with_solver<T>(
        &mut self,
        op: Projected,
        preconditioner: Preconditioner,
        effort: Effort,
        work: impl FnOnce(&mut Self, &mut SphereSolver) -> Result<T>,
    ) -> Result<T> {
        let is_own = op.operator.custom.is_some() && preconditioner == Preconditioner::Auto;
        let preconditioner = if is_own { Preconditioner::Custom } else { preconditioner };
        // Only the first method, Lanczos or Davidson's, can keep to a cap or leave out the proof.
        let is_fit = |(setup, made_for): &(SolverSetup, Preconditioner)| {
            *made_for == preconditioner && (effort.is_thorough() || !setup.policy.has_changed())
        };
        let setup = match self.known.setup.take().filter(is_fit) {
            Some((setup, _)) => setup,
            None => SolverSetup::starting(
                op.operator,
                Choice { method: Method::Auto, preconditioner },
                Start::Iterative,
                None,
            )?,
        };
        let mut solver = SphereSolver::resume(op, &setup, effort, std::mem::take(&mut self.solver));
        let outcome = work(self, &mut solver);
        self.solver = solver.suspend();
        self.known.setup = Some((setup, preconditioner));
        outcome
    }

    fn solve(&mut self, op: Projected, solver: &mut SphereSolver, question: &Question, effort: Effort) -> Result<Step> {
        // Lanczos finds the Cauchy point on its way.
        if !solver.runs(Method::Lanczos) && self.known.along_gradient.is_none() {
            self.known.along_gradient = AlongGradient::by_product(op, question.gradient)?;
        }
        let mut candidate = match solver.global(question)? {
            Some(found) => Candidate::new(op, question, found, effort),
            None => return Err(Error::invalid("the model", "its value overflows; rescale the data")),
        };
        if let Some(along) = solver.gradient_steps().and_then(AlongGradient::from_steps).or(self.known.along_gradient) {
            candidate = candidate.or_cauchy(question, along);
        }
        if !self.known.is_inspected {
            candidate.error = f64::INFINITY;
        }
        let floor = if candidate.error.is_finite() { solver.floor() } else { f64::NEG_INFINITY };
        let mut step = candidate.report(op, question, effort, floor)?;
        if self.wants_direction {
            step.negative_curvature = negative_curvature(op, solver, question, &step)?;
        }
        step.products = op.context().products() as u64;
        Ok(step)
    }
}

/// The relative gap that a step with this `tol` aims at.
fn gap_for(tol: f64) -> f64 {
    (GAP_OVER_TOL * tol).clamp(PROVEN_GAP, 0.5)
}

/// A unit direction of negative curvature that does not go uphill: the solver's, or else that of the step itself.
fn negative_curvature(
    op: Projected,
    solver: &mut SphereSolver,
    question: &Question,
    step: &Step,
) -> Result<Option<Vec<f64>>> {
    let space = op.space();
    let level = -least_residual(op.operator.rounding(), 1.0);
    let length = space.norm(&step.x);
    // xᵀAx = 2(m(x) − cost − gᵀx), a difference of terms that may be as large as gᵀx.
    let curvature =
        2.0 * (-step.predicted_decrease - question.region.cost(length) - space.dot(&step.x, question.gradient));
    let is_step_negative = curvature < level * length * length - in_residual(question.accuracy.gradient_scale * length);
    let mut direction = op.context().zeros(step.x.len());
    if !solver.direction_below(level, !is_step_negative, &mut direction)? {
        if !is_step_negative {
            op.context().recycle(direction);
            return Ok(None);
        }
        direction.copy_from_slice(&step.x);
    }
    space.normalize(&mut direction);
    if space.dot(&direction, question.gradient) > 0.0 {
        space.scale(&mut direction, -1.0);
    }
    Ok(Some(direction))
}
