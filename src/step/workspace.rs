//! One step, and what is kept for the next: the solver's state, and every buffer.
//!
//! Each step resumes the solver of the one before. So a new radius only poses a new subproblem on the same Krylov
//! spaces.

use std::cell::OnceCell;
use std::sync::Arc;

use super::equations::{AtBase, Factored, StepEquations};
use super::outcome::{AlongGradient, Candidate, PROVEN_GAP};
use super::{Step, StepSettings};
use crate::certify::{Accuracy, Misfit, SecondOrderTest, least_residual, residual_rounding};
use crate::constraints::{NullSpace, QrNullSpace};
use crate::context::{Allowance, Context, Monitor, Seed, Space};
use crate::error::{Error, Result};
use crate::hessian::{Estimates, Projected, Symmetry};
use crate::linalg::vector;
use crate::operator::Map;
use crate::setup::{Operands, Purpose, Setup};
use crate::sparse::Matrix;
use crate::spectrum::{Effort, Evidence, KnownFloor, Measure};
use crate::sphere::{
    Choice, Minimiser, Region, SharedWork, SolverOptions, SolverSetup, SolverState, SphereSolver, Start, Subproblem,
};
use crate::{Method, Preconditioner};

/// The relative gap that a step works towards is GAP_OVER_TOL·tol, clamped to [`PROVEN_GAP`, ½], so a loose `tol` makes
/// the proof cheaper too. The default `gap` and `tol` have this ratio.
const GAP_OVER_TOL: f64 = 100.0;
/// A cubic step works towards this fraction of the usual relative gap. Its value may be a third of its quadratic part,
/// and the diameter in its error bound twice a sphere's.
const CUBIC_GAP_SHARE: f64 = 1.0 / 16.0;
/// The estimate of ‖A‖ is raised to at least this value. For a smaller norm, products such as A(Ax) would underflow.
const LEAST_NORM: f64 = 1e-140;
/// The probe (Lanczos from a random start) runs only if `max_products` is at least this: enough for a step of each
/// Lanczos recurrence, and for evaluating the point.
const LEAST_CAP_WITH_PROBE: usize = 4;
/// A callback Hessian is inspected, without which no step is proved, only if `max_products` is at least this: enough
/// for the inspection's products as well as the probe's.
const LEAST_CAP_WITH_PROOF: usize = 8;
/// A preconditioner is used only if `max_products` is at least this. Under a lower cap, estimating a callback's row
/// sizes would leave too few products for the step.
const LEAST_CAP_WITH_PRECONDITIONER: usize = 20;
/// A step within equations needs `max_products` to be at least this: it evaluates their shortest solution, and the step
/// from there, and the whole.
const LEAST_CAP_WITH_EQUATIONS: usize = 4;

/// What a sequence of trust-region steps keeps from one step to the next: the solver's state, and every buffer.
#[derive(Default)]
pub(crate) struct Workspace {
    pub space: Space,
    /// Whether the Hessian is a callback that has yet to be tested for symmetry.
    pub needs_symmetry_test: bool,
    /// Whether each step also looks for a direction of negative curvature, for [`Step::negative_curvature`].
    pub wants_direction: bool,
    /// When a step's value and residual are recomputed with a fresh product.
    pub measure: Measure,
    /// The subspace that every step lies in. `None` for the whole space.
    null_space: Option<Arc<dyn NullSpace>>,
    /// The equations that every step meets, if there are any. Their null space then takes the place of `null_space`.
    equations: Option<StepEquations>,
    /// The state of the last step's solver, with its Krylov spaces.
    solver: SolverState,
    known: HessianCache,
    /// The random seed as the last step left it. The next step derives its seed from it, so that no two steps share a
    /// random start.
    seed: Option<Seed>,
    /// The memory budget for stored vectors, and the size in mebibytes that it was created with.
    memory: Option<(Allowance, usize)>,
    /// Unused vectors of length n, kept so that the next step need not allocate.
    spare: Vec<Vec<f64>>,
    /// The workspace of a product, which each step lends to its context.
    scratch: Vec<f64>,
    /// A buffer for the gradient in the solver's variables: mapped by the metric, or permuted to the matrix's own
    /// numbering.
    mapped_gradient: Vec<f64>,
}

/// What the steps so far have learnt of the present Hessian, apart from the solver's state.
#[derive(Default)]
struct HessianCache {
    /// Whether `Hessian::inspect` has run on this Hessian. No step is proved until it has.
    is_inspected: bool,
    estimates: Estimates,
    /// A stored copy of the Hessian's entries, if a factorisation or a preconditioner has needed one.
    copy: OnceCell<Matrix>,
    /// The reusable work of earlier steps (choice of method, factorisations, preconditioner), and the preconditioner
    /// setting that it was made for.
    shared: Option<(SharedWork, Preconditioner)>,
    /// The first Lanczos step from the present gradient, which gives the Cauchy point when another method runs.
    along_gradient: Option<AlongGradient>,
    /// The model at the shortest solution of the equations, for the present gradient.
    at_base: Option<AtBase>,
    /// The model's least-squares term and its whole gradient at the origin, for the present gradient.
    squares: Option<Arc<SquaresAtOrigin>>,
    /// The lower bound on λ₁ that the last step's proof rested on. `None` if it had no proof.
    floor: Option<f64>,
}

/// A model's least-squares term, and its whole gradient at the origin.
type SquaresAtOrigin = (Misfit, Vec<f64>);

/// A model around the point that a step is counted from.
#[derive(Clone, Copy)]
struct Centred<'m> {
    /// The model's whole gradient there.
    gradient: &'m [f64],
    /// Its least-squares term, if it has one.
    misfit: Option<&'m Misfit>,
    /// The value of its other terms there.
    offset: f64,
}

/// The operators and the settings of one call on a [`Workspace`].
#[derive(Clone, Copy)]
struct Call<'a> {
    setup: &'a Setup<'a>,
    /// The Hessian on the subspace of the steps.
    op: Projected<'a>,
    equations: Option<&'a Factored>,
    settings: &'a StepSettings,
}

impl Workspace {
    /// An empty workspace whose vectors live in `space`, which may span several MPI ranks.
    pub fn in_space(space: Space) -> Self {
        Self { space, ..Self::default() }
    }

    /// Keeps all later steps in `null_space`. The gradient must lie in it.
    pub fn restrict(&mut self, null_space: Arc<dyn NullSpace>) {
        if !self.null_space.as_ref().is_some_and(|known| Arc::ptr_eq(known, &null_space)) {
            self.null_space = Some(null_space);
            self.forget_hessian();
        }
    }

    /// Makes all later steps meet these `equations`, or none.
    pub fn set_equations(&mut self, equations: Option<StepEquations>) {
        self.equations = equations;
        self.forget_hessian();
    }

    /// Discards all that was learnt of the Hessian and the equations. Call it when the metric changes.
    pub fn forget_metric(&mut self) {
        self.equations.iter_mut().for_each(StepEquations::forget_factor);
        self.forget_hessian();
    }

    /// Discards what was computed from the gradient. Call it when the gradient changes.
    pub fn forget_gradient(&mut self) {
        (self.known.along_gradient, self.known.at_base, self.known.squares) = (None, None, None);
    }

    /// Discards all that was learnt of the Hessian, and keeps the buffers. Call it when the Hessian changes.
    pub fn forget_hessian(&mut self) {
        self.solver.forget_operator();
        self.known = HessianCache::default();
    }

    /// Keeps the vectors of a finished step as workspace for the next step.
    pub fn recycle(&mut self, step: Step) {
        self.spare.extend([step.x].into_iter().chain(step.negative_curvature));
        self.spare.truncate(Context::SPARE_VECTORS);
    }

    /// The minimiser of ½xᵀAx + gᵀx, and of any least-squares term among the `operands`, in the region. It is in the
    /// caller's variables.
    pub fn step(
        &mut self,
        operands: Operands,
        gradient: &[f64],
        region: Region,
        settings: &StepSettings,
    ) -> Result<Step> {
        let cap = settings.max_products.map(|cap| usize::try_from(cap).unwrap_or(usize::MAX));
        let evidence =
            if settings.probe && affords(cap, LEAST_CAP_WITH_PROBE) { Evidence::Proof } else { Evidence::None };
        let effort = Effort { evidence, cap, measure: self.measure };
        self.resume(operands, settings, |this, call| {
            let Setup { hessian, numbering, .. } = call.setup;
            if numbering.is_none() && hessian.maps.is_euclidean() {
                return this.euclidean_step(call, gradient, region, effort);
            }
            // Solve in the solver's variables, g ← R⁻ᵀg, and map the step and the direction back, x ← R⁻¹x.
            let mut mapped = std::mem::take(&mut this.mapped_gradient);
            gradient.clone_into(&mut mapped);
            numbering.inspect(|numbering| numbering.gather::<1>(gradient, &mut mapped));
            hessian.maps.apply(Map::RInverseTranspose, &mut mapped)?;
            let mut step = this.euclidean_step(call, &mapped, region, effort)?;
            for x in [&mut step.x].into_iter().chain(&mut step.negative_curvature) {
                numbering.inspect(|numbering| numbering.restore(x, &mut mapped));
                hessian.maps.apply(Map::RInverse, x)?;
            }
            this.mapped_gradient = mapped;
            Ok(step)
        })
    }

    /// Computes the step in the solver's variables, in which the norm is Euclidean. `gradient` and the result are in
    /// those variables.
    fn euclidean_step(&mut self, call: Call, gradient: &[f64], region: Region, effort: Effort) -> Result<Step> {
        let squares = self.least_squares_term(call, gradient, effort)?;
        let model = match squares.as_deref() {
            Some((misfit, gradient)) => Centred { gradient, misfit: Some(misfit), offset: 0.0 },
            None => Centred { gradient, misfit: None, offset: 0.0 },
        };
        match call.equations {
            Some(equations) => self.step_in_equations(call, equations, model, region, effort),
            None => self.centred_step(call, model, region, effort),
        }
    }

    /// The model's least-squares term, if it has one, and its whole gradient at the origin. `linear` is the gradient of
    /// its other terms. A callback's transpose is tested first, since every product rests on it.
    fn least_squares_term(
        &mut self,
        call: Call,
        linear: &[f64],
        effort: Effort,
    ) -> Result<Option<Arc<SquaresAtOrigin>>> {
        let hessian = call.op.hessian;
        let Some(matrix) = hessian.data_matrix() else { return Ok(None) };
        if affords(effort.cap, LEAST_CAP_WITH_PROOF) || matrix.stated().is_some() {
            self.inspect(call.op, effort)?;
        }
        if self.known.squares.is_none() {
            let misfit = Misfit::new(hessian, matrix.target(1.0), linear.to_vec());
            let mut gradient = misfit.expanded_linear(hessian, matrix)?;
            self.null_space.iter().for_each(|null_space| null_space.project(&mut gradient));
            self.known.squares = Some(Arc::new((misfit, gradient)));
        }
        Ok(self.known.squares.clone())
    }

    /// Computes the step x = x₀ + d from the shortest solution x₀ of the `equations`, and measures it afresh.
    fn step_in_equations(
        &mut self,
        call: Call,
        equations: &Factored,
        Centred { gradient, misfit, .. }: Centred,
        region: Region,
        effort: Effort,
    ) -> Result<Step> {
        let Call { op, settings, .. } = call;
        let space = op.space();
        if !affords(effort.cap, LEAST_CAP_WITH_EQUATIONS) {
            return Err(Error::invalid(
                "max_products",
                format!("a step within equations takes {LEAST_CAP_WITH_EQUATIONS} or more"),
            ));
        }
        let section = equations.section(region, op.nullity())?;
        let accuracy = Accuracy::centred(settings.tol, PROVEN_GAP, space.norm(gradient), region.length());
        let whole = &Subproblem::centred(gradient, region, accuracy).with_misfit(misfit);
        let model = whole.objective(op.hessian);
        let may_refine = effort.cap.is_none();
        if may_refine && effort.evidence == Evidence::Proof {
            self.inspect(op, effort)?;
        }
        let at_base = self.known.at_base.take().map_or_else(|| equations.at_base(model, may_refine), Ok)?;
        let inner_region = if op.nullity() == 0 { Region::ball(0.0) } else { section };
        let inner_effort = Effort { cap: effort.cap.map(|cap| cap - 1), ..effort };
        self.known.floor = None;
        let at = Centred { gradient: &at_base.gradient, misfit: at_base.misfit.as_ref(), offset: at_base.value };
        let inner = self.centred_step(call, at, inner_region, inner_effort)?;
        let Step { mut x, multiplier, negative_curvature, .. } = inner;

        let floor = self.known.floor.unwrap_or(f64::NEG_INFINITY);
        let inner_error = inner.lower_bound.map_or(f64::INFINITY, |bound| (inner.objective - bound).max(0.0));
        let length = space.norm(&x);
        space.axpy(&mut x, 1.0, equations.base());
        let point = if may_refine { model.at(x) } else { model.at_one_product(x) }?;
        let mut kkt_residual = vector::add_scaled(&point.gradient, multiplier, &point.x);
        let row_multipliers = equations.balance(&mut kkt_residual);
        let residual = space.norm(&kkt_residual);
        let around = [length, multiplier, floor + multiplier, whole.diameter(multiplier, residual, floor)];
        let bound =
            at_base.value + inner.objective - equations.total_error(op.hessian, &at_base, section, inner_error, around);
        let bound = if bound.is_finite() { bound.max(model.least_value()) } else { bound };
        let value = point.value + region.cost(space.norm(&point.x));
        let error = if bound.is_nan() { f64::INFINITY } else { (value - bound).max(0.0) };
        let found = Minimiser { error, ..Minimiser::new(point, multiplier, residual, true) };
        let step = Candidate::new(op, whole, found, effort).report(op, whole, effort, floor)?;
        self.known.at_base = Some(at_base);
        let (products, methods) = (op.context().products() as u64, inner.methods);
        Ok(Step { row_multipliers, negative_curvature, products, methods, ..step })
    }

    /// Computes the step in a `region` around the point that the `model` is centred at. The gap is relative to the
    /// value with the model's offset, or to the decrease if a least-squares term makes that smaller.
    fn centred_step(&mut self, call: Call, model: Centred, region: Region, effort: Effort) -> Result<Step> {
        let Centred { gradient, misfit, offset } = model;
        let Call { op, settings, .. } = call;
        let target_gap = (GAP_OVER_TOL * settings.tol).clamp(PROVEN_GAP, 0.5);
        let gap = match (effort.evidence, region) {
            (Evidence::None, _) => f64::INFINITY,
            (_, Region::Cubic(_)) => CUBIC_GAP_SHARE * target_gap,
            _ => target_gap,
        };
        let accuracy = Accuracy::centred(settings.tol, gap, op.space().norm(gradient), region.length());
        let subproblem = &Subproblem::centred(gradient, region, Accuracy { references: [0.0 - offset; 3], ..accuracy })
            .with_misfit(misfit);
        if matches!(region, Region::Round { radius: 0.0, .. }) {
            let origin = Candidate::origin(op.context().zeros(gradient.len()), subproblem.offset);
            return origin.report(op, subproblem, effort, f64::NEG_INFINITY);
        }
        let can_inspect = affords(effort.cap, LEAST_CAP_WITH_PROOF) || op.hessian.stored().is_some();
        if effort.evidence == Evidence::Proof && can_inspect {
            self.inspect(op, effort)?;
        }
        self.with_solver(call, effort, |this, solver| this.solve(op, solver, subproblem, effort))
    }

    /// Applies the minimiser's curvature `test` to the Hessian, by Davidson's method. Returns `Some(None)` if the
    /// Hessian passes, `Some(Some(d))` with a direction d of negative curvature if it fails, and `None` if undecided.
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

    /// Sets up the Hessian with the estimates and buffers of earlier steps, runs `work` on it, and saves them again.
    /// After an error, all that was learnt of the Hessian is discarded.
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
        context.scratch.replace(std::mem::take(&mut self.scratch));
        context.keeps_buffers = true;
        let purpose = if self.equations.is_some() { Purpose::StepInEquations } else { Purpose::Step };
        let outcome = operands.set_up(purpose, context, |mut setup| {
            setup.hessian.copy = std::mem::take(&mut self.known.copy);
            let hessian = &setup.hessian;
            hessian.estimates.absorb(&self.known.estimates);
            hessian.estimates.observe_norm(LEAST_NORM);
            let equations = self.equations.as_mut().map(|equations| equations.factored(hessian)).transpose()?;
            let subspace =
                equations.as_ref().map(|equations| &equations.null_space).or(self.null_space.as_ref()).cloned();
            let whole = QrNullSpace::whole(hessian.space());
            let op = Projected { hessian, null_space: subspace.as_deref().unwrap_or(&whole) };
            let outcome = work(self, Call { setup: &setup, op, equations: equations.as_deref(), settings });
            self.known.estimates.absorb(&hessian.estimates);
            self.seed = Some(hessian.context.random.seed());
            self.spare = hessian.context.spare.take();
            self.scratch = hessian.context.scratch.take();
            self.known.copy = setup.hessian.copy;
            outcome
        });
        outcome.inspect_err(|_| self.forget_hessian())
    }

    /// The memory budget of `mebibytes` for stored vectors. A change of size frees all that was stored under the old
    /// budget.
    fn allowance(&mut self, mebibytes: usize) -> Allowance {
        if self.memory.as_ref().is_some_and(|(_, size)| *size != mebibytes) {
            (self.memory, self.solver, self.known.shared) = Default::default();
        }
        self.memory.get_or_insert_with(|| (Allowance::mebibytes(mebibytes), mebibytes)).0.clone()
    }

    /// Inspects a new Hessian, as every proof requires, and drops the solver's evidence from before the inspection. A
    /// callback is tested for symmetry once, in the first step that has no cap on products.
    fn inspect(&mut self, op: Projected, effort: Effort) -> Result<()> {
        let symmetry = if self.needs_symmetry_test && effort.cap.is_none() { Symmetry::Test } else { Symmetry::Trust };
        if !self.known.is_inspected || symmetry == Symmetry::Test {
            op.hessian.inspect(symmetry)?;
            self.needs_symmetry_test &= symmetry == Symmetry::Trust;
        }
        if !self.known.is_inspected {
            self.known.is_inspected = true;
            self.solver.forget_evidence();
        }
        Ok(())
    }

    /// Resumes the solver of the last step, runs `work` with it, and saves its state for the next step.
    fn with_solver<T>(
        &mut self,
        Call { setup, op, settings, .. }: Call,
        effort: Effort,
        work: impl FnOnce(&mut Self, &mut SphereSolver) -> Result<T>,
    ) -> Result<T> {
        let hessian = op.hessian;
        // A low cap leaves the preconditioner out here, and not before the set-up. The numbering of the variables would
        // otherwise depend on the cap, while the solver's vectors are kept from step to step.
        let (custom, preconditioner) = match (setup.preconditioner, settings.preconditioner) {
            _ if !affords(effort.cap, LEAST_CAP_WITH_PRECONDITIONER) => (None, Preconditioner::Auto),
            (Some(custom), Preconditioner::Auto) => (Some(custom), Preconditioner::Custom),
            as_given => as_given,
        };
        let options = SolverOptions {
            choice: Choice { method: Method::Auto, preconditioner },
            start: if hessian.squares.is_some() && effort.is_thorough() { Start::Cheapest } else { Start::Iterative },
            known_floor: KnownFloor::new(hessian, settings.floor),
            alpha: None,
            pairs: None,
            projection_work: op.null_space.sparse_equations().map(|equations| equations.work()),
        };
        // Only the initial method, Lanczos or Davidson's, can keep to a cap on products or skip the proof. Such a step
        // cannot reuse the shared work once the method has changed.
        let is_reusable = |(shared, made_for): &(SharedWork, Preconditioner)| {
            let policy = shared.policy.borrow();
            let is_initial = !policy.has_changed && policy.running().method != Method::Dense;
            *made_for == preconditioner && (effort.is_thorough() || is_initial)
        };
        let solvers = match self.known.shared.take().filter(is_reusable) {
            Some((shared, _)) => SolverSetup { hessian, custom, options, shared },
            None => SolverSetup::new(hessian, custom, options)?,
        };
        let mut solver = SphereSolver::resume(&solvers, op.null_space, effort, std::mem::take(&mut self.solver));
        let outcome = work(self, &mut solver);
        self.solver = solver.suspend();
        self.known.shared = Some((solvers.shared, preconditioner));
        outcome
    }

    /// Solves the subproblem, falls back on the Cauchy point if that is better, and reports the result as a [`Step`].
    fn solve(
        &mut self,
        op: Projected,
        solver: &mut SphereSolver,
        subproblem: &Subproblem,
        effort: Effort,
    ) -> Result<Step> {
        // The first Lanczos step gives the Cauchy point for free. Any other method needs a product for it.
        // The direct methods for least squares end far below it.
        let is_direct = subproblem.misfit.is_some() && (solver.runs(Method::Dense) || solver.runs(Method::Factor));
        if !solver.runs(Method::Lanczos) && !is_direct && self.known.along_gradient.is_none() {
            self.known.along_gradient = AlongGradient::by_product(op, subproblem.gradient)?;
        }
        let overflow = || Error::invalid("the model", "its value overflows; rescale the data");
        let found = solver.global(subproblem)?.ok_or_else(overflow)?;
        let mut candidate = Candidate::new(op, subproblem, found, effort);
        if let Some(along) = solver.gradient_steps().and_then(AlongGradient::from_steps).or(self.known.along_gradient) {
            candidate = candidate.or_cauchy(subproblem, along);
        }
        if !self.known.is_inspected {
            candidate.error = f64::INFINITY;
        }
        let floor = if candidate.error.is_finite() { solver.floor() } else { f64::NEG_INFINITY };
        self.known.floor = Some(floor);
        let mut step = candidate.report(op, subproblem, effort, floor)?;
        if self.wants_direction {
            step.negative_curvature = negative_curvature(op, solver, subproblem, &step)?;
        }
        step.products = op.context().products() as u64;
        step.methods = op.context().methods.take();
        Ok(step)
    }
}

/// Whether `cap`, an optional limit on the number of products, allows `products` of them.
fn affords(cap: Option<usize>, products: usize) -> bool {
    cap.is_none_or(|cap| cap >= products)
}

/// A unit direction d with dᵀAd < 0 beyond rounding error, and gᵀd ≤ 0. It is the solver's direction if there is one,
/// or else that of the step. `None` if neither has negative curvature.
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
