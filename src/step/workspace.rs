//! One step, and what is kept for the next: the solver's state, and every buffer.
//!
//! Each step resumes the solver of the one before. So a new radius only asks the same Krylov spaces a new question.

use std::cell::OnceCell;
use std::sync::Arc;

use super::outcome::{AlongGradient, Candidate, PROVEN_GAP};
use super::{Step, StepSettings};
use crate::certify::accuracy::Accuracy;
use crate::certify::rounding::{least_residual, residual_rounding};
use crate::certify::verdict::SecondOrderTest;
use crate::constraints::qr_null_space::QrNullSpace;
use crate::context::Context;
use crate::context::memory::Allowance;
use crate::context::monitor::Monitor;
use crate::context::random::Seed;
use crate::context::space::Space;
use crate::error::{Error, Result};
use crate::hessian::Estimates;
use crate::hessian::inspect::Symmetry;
use crate::hessian::projected::Projected;
use crate::linalg::vector;
use crate::operator::metric::Map;
use crate::settings::{Method, Preconditioner};
use crate::setup::{Operands, Purpose, Setup};
use crate::sparse::matrix::Matrix;
use crate::spectrum::effort::{Effort, Evidence, Measure};
use crate::spectrum::known_floor::KnownFloor;
use crate::sphere::policy::{Choice, Start};
use crate::sphere::solver::{SolverState, SphereSolver};
use crate::sphere::solver_setup::{SharedWork, SolverOptions, SolverSetup};
use crate::sphere::subproblem::{Region, Subproblem};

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
    /// The gradient in the Euclidean variables of a metric, or in the matrix's own numbering.
    mapped_gradient: Vec<f64>,
}

/// What the steps so far have learnt of the present Hessian, beside the solver's state.
#[derive(Default)]
struct KnownOfHessian {
    is_inspected: bool,
    estimates: Estimates,
    copy: OnceCell<Matrix>,
    /// The policy, factors and preconditioner, and the preconditioner that was asked for when they were made.
    shared: Option<(SharedWork, Preconditioner)>,
    along_gradient: Option<AlongGradient>,
}

/// The operators and the settings of one call on a [`Workspace`].
#[derive(Clone, Copy)]
struct Call<'a> {
    setup: &'a Setup<'a>,
    /// The Hessian on the variables that are not fixed.
    op: Projected<'a>,
    settings: &'a StepSettings,
    /// The preconditioner of the settings, unless the cap on products is too low for one.
    preconditioner: Preconditioner,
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

    /// The minimiser of ½xᵀAx + gᵀx in the region, in the caller's variables.
    pub fn step(
        &mut self,
        mut operands: Operands,
        gradient: &[f64],
        region: Region,
        settings: &StepSettings,
    ) -> Result<Step> {
        let cap = settings.max_products.map(|cap| usize::try_from(cap).unwrap_or(usize::MAX));
        let evidence =
            if settings.probe && affords(cap, LEAST_CAP_WITH_PROBE) { Evidence::Proof } else { Evidence::None };
        let effort = Effort { evidence, cap, measure: self.measure };
        let mut preconditioner = settings.preconditioner;
        if !affords(cap, LEAST_CAP_WITH_PRECONDITIONER) {
            (operands.preconditioner, preconditioner) = (None, Preconditioner::Auto);
        }
        self.resume(operands, settings, |this, call| {
            let Setup { hessian, numbering, .. } = call.setup;
            let call = Call { preconditioner, ..call };
            if numbering.is_none() && hessian.maps.is_euclidean() {
                return this.euclidean_step(call, gradient, region, effort);
            }
            let mut mapped = std::mem::take(&mut this.mapped_gradient);
            vector::assign(&mut mapped, gradient);
            numbering.inspect(|numbering| numbering.gather::<1>(gradient, &mut mapped));
            hessian.maps.apply(Map::Gradient, &mut mapped)?;
            let mut step = this.euclidean_step(call, &mapped, region, effort)?;
            for x in [&mut step.x].into_iter().chain(&mut step.negative_curvature) {
                numbering.inspect(|numbering| numbering.restore(x, &mut mapped));
                hessian.maps.apply(Map::Back, x)?;
            }
            this.mapped_gradient = mapped;
            Ok(step)
        })
    }

    /// The step in the Hessian's own variables, which the gradient is in too.
    fn euclidean_step(&mut self, call: Call, gradient: &[f64], region: Region, effort: Effort) -> Result<Step> {
        let Call { op, settings, .. } = call;
        let gap = match (effort.evidence, region) {
            (Evidence::None, _) => f64::INFINITY,
            (_, Region::Cubic(_)) => CUBIC_GAP_SHARE * gap_for(settings.tol),
            _ => gap_for(settings.tol),
        };
        let accuracy = Accuracy::centred(settings.tol, gap, op.space().norm(gradient), region.length());
        let subproblem = &Subproblem::centred(gradient, region, accuracy);
        if matches!(region, Region::Round { radius: 0.0, .. }) {
            let origin = Candidate::origin(op.context().zeros(gradient.len()));
            return origin.report(op, subproblem, effort, f64::NEG_INFINITY);
        }
        let can_inspect = affords(effort.cap, LEAST_CAP_WITH_PROOF) || op.hessian.stored().is_some();
        if effort.evidence == Evidence::Proof && can_inspect {
            self.inspect(op, effort)?;
        }
        self.with_solver(call, effort, |this, solver| this.solve(op, solver, subproblem, effort))
    }

    /// Puts the Hessian to `test` by Davidson's method. The answer, if there is one, is a direction that fails, or none.
    pub fn test_preconditioned(
        &mut self,
        operands: Operands,
        settings: &StepSettings,
        test: SecondOrderTest,
    ) -> Result<Option<Option<Vec<f64>>>> {
        self.resume(operands, settings, |this, call| {
            call.op.hessian.seed_from_product()?;
            this.with_solver(call, Effort::FULL, |_, solver| {
                let mut direction = vec![0.0; call.op.hessian.dim()];
                Ok(match solver.passes(test)? {
                    Some(true) => Some(None),
                    Some(false) => solver.direction_below(0.0, false, &mut direction)?.then_some(Some(direction)),
                    None => None,
                })
            })
        })
    }

    /// Runs `work` on a Hessian that knows what the earlier steps have learnt. After an error nothing of that is trusted.
    fn resume<T: Send>(
        &mut self,
        operands: Operands,
        settings: &StepSettings,
        work: impl FnOnce(&mut Self, Call) -> Result<T> + Send,
    ) -> Result<T> {
        let monitor = Monitor::new(settings.time_limit, settings.observer.clone()).within(&self.space);
        let seed = self.seed.unwrap_or(Seed::new(0)).mixed(settings.seed);
        let mut context =
            Context::from_parts(self.space.clone(), seed, Arc::new(monitor), self.allowance(settings.memory_mib));
        context.spare.replace(std::mem::take(&mut self.spare));
        context.keeps_buffers = true;
        let outcome = operands.set_up(Purpose::Step, context, |mut setup| {
            setup.hessian.copy = std::mem::take(&mut self.known.copy);
            let hessian = &setup.hessian;
            hessian.estimates.absorb(&self.known.estimates);
            hessian.estimates.observe_norm(LEAST_NORM);
            let op = Projected { hessian, null_space: &QrNullSpace::of_bounds(hessian.space(), self.fixed.clone()) };
            let outcome = work(self, Call { setup: &setup, op, settings, preconditioner: settings.preconditioner });
            self.known.estimates.absorb(&hessian.estimates);
            self.seed = Some(hessian.context.random.seed());
            self.spare = hessian.context.spare.take();
            self.known.copy = setup.hessian.copy;
            outcome
        });
        outcome.inspect_err(|_| self.forget_hessian())
    }

    /// The allowance of this size. A new size frees all that was leased from the old one.
    fn allowance(&mut self, mebibytes: usize) -> Allowance {
        if self.memory.as_ref().is_some_and(|(_, size)| *size != mebibytes) {
            (self.memory, self.solver, self.known.shared) = Default::default();
        }
        self.memory.get_or_insert_with(|| (Allowance::mebibytes(mebibytes), mebibytes)).0.clone()
    }

    /// Gives a new Hessian its first look. A callable is tested for symmetry once, in the first step that has no cap.
    fn inspect(&mut self, op: Projected, effort: Effort) -> Result<()> {
        let symmetry = if self.needs_symmetry_test && effort.cap.is_none() { Symmetry::Test } else { Symmetry::Trust };
        if !self.known.is_inspected || symmetry == Symmetry::Test {
            op.hessian.inspect(symmetry)?;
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
        Call { setup, op, settings, preconditioner }: Call,
        effort: Effort,
        work: impl FnOnce(&mut Self, &mut SphereSolver) -> Result<T>,
    ) -> Result<T> {
        let (hessian, custom) = (op.hessian, setup.preconditioner);
        let is_own = custom.is_some() && preconditioner == Preconditioner::Auto;
        let preconditioner = if is_own { Preconditioner::Custom } else { preconditioner };
        let options = SolverOptions {
            choice: Choice { method: Method::Auto, preconditioner },
            start: Start::Iterative,
            known_floor: KnownFloor::new(hessian, settings.floor),
            alpha: None,
        };
        // Only the first method, Lanczos or Davidson's, can keep to a cap or leave out the proof.
        let is_fit = |(shared, made_for): &(SharedWork, Preconditioner)| {
            *made_for == preconditioner && (effort.is_thorough() || !shared.policy.borrow().has_changed())
        };
        let solvers = match self.known.shared.take().filter(is_fit) {
            Some((shared, _)) => SolverSetup { hessian, custom, options, shared },
            None => SolverSetup::new(hessian, custom, options)?,
        };
        let mut solver = SphereSolver::resume(&solvers, op.null_space, effort, std::mem::take(&mut self.solver));
        let outcome = work(self, &mut solver);
        self.solver = solver.suspend();
        self.known.shared = Some((solvers.shared, preconditioner));
        outcome
    }

    fn solve(
        &mut self,
        op: Projected,
        solver: &mut SphereSolver,
        subproblem: &Subproblem,
        effort: Effort,
    ) -> Result<Step> {
        // Lanczos finds the Cauchy point on its way.
        if !solver.runs(Method::Lanczos) && self.known.along_gradient.is_none() {
            self.known.along_gradient = AlongGradient::by_product(op, subproblem.gradient)?;
        }
        let mut candidate = match solver.global(subproblem)? {
            Some(found) => Candidate::new(op, subproblem, found, effort),
            None => return Err(Error::invalid("the model", "its value overflows; rescale the data")),
        };
        if let Some(along) = solver.gradient_steps().and_then(AlongGradient::from_steps).or(self.known.along_gradient) {
            candidate = candidate.or_cauchy(subproblem, along);
        }
        if !self.known.is_inspected {
            candidate.error = f64::INFINITY;
        }
        let floor = if candidate.error.is_finite() { solver.floor() } else { f64::NEG_INFINITY };
        let mut step = candidate.report(op, subproblem, effort, floor)?;
        if self.wants_direction {
            step.negative_curvature = negative_curvature(op, solver, subproblem, &step)?;
        }
        step.products = op.context().products() as u64;
        step.methods = op.context().methods.take();
        Ok(step)
    }
}

/// Whether a cap on the products, if there is one, allows this many.
fn affords(cap: Option<usize>, products: usize) -> bool {
    cap.is_none_or(|cap| cap >= products)
}

/// The relative gap that a step with this `tol` aims at.
fn gap_for(tol: f64) -> f64 {
    (GAP_OVER_TOL * tol).clamp(PROVEN_GAP, 0.5)
}

/// A unit direction of negative curvature that does not go uphill: the solver's, or else that of the step itself.
fn negative_curvature(
    op: Projected,
    solver: &mut SphereSolver,
    subproblem: &Subproblem,
    step: &Step,
) -> Result<Option<Vec<f64>>> {
    let space = op.space();
    let level = -least_residual(op.hessian.rounding(), 1.0);
    let length = space.norm(&step.x);
    // xᵀAx = 2(m(x) − cost − gᵀx), a difference of terms that may be as large as gᵀx.
    let curvature =
        2.0 * (-step.predicted_decrease - subproblem.region.cost(length) - space.dot(&step.x, subproblem.gradient));
    let is_step_negative =
        curvature < level * length * length - residual_rounding(subproblem.accuracy.gradient_scale * length);
    let mut direction = op.context().zeros(step.x.len());
    if !solver.direction_below(level, !is_step_negative, &mut direction)? {
        if !is_step_negative {
            op.context().recycle(direction);
            return Ok(None);
        }
        direction.copy_from_slice(&step.x);
    }
    space.normalize(&mut direction);
    if space.dot(&direction, subproblem.gradient) > 0.0 {
        space.scale(&mut direction, -1.0);
    }
    Ok(Some(direction))
}
