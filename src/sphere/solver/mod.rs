//! The solver of one subspace. It runs the method that the policy names, and has every answer certified. Spheres in
//! the same subspace share what it has learnt of λ₁.
//!
//! `dispatch` makes the calls and changes the method, and `nonglobal` finds the minimisers other than the global one.

mod dispatch;
mod nonglobal;

use self::dispatch::{Grade, recorded};
use super::build;
use super::dual::DualLink;
use super::method::SphereMethod;
use super::solver_setup::SolverSetup;
use super::subproblem::{Minimiser, Subproblem};
use crate::certify::accuracy::{Criterion, EigenCriterion};
use crate::certify::bound::{Stationarity, error_bound, off_plane_error};
use crate::certify::rounding::normwise_error;
use crate::certify::verdict::SecondOrderTest;
use crate::constraints::feasibility::distance_rounding;
use crate::constraints::null_space::NullSpace;
use crate::error::{Result, unless_halted};
use crate::hessian::projected::Projected;
use crate::linalg::tridiagonal::Tridiagonal;
use crate::precondition::Request;
use crate::settings::Method;
use crate::spectrum::effort::{Budget, Effort, Evidence};
use crate::spectrum::shift_invert::ShiftInvert;
use crate::spectrum::task::Task;
use crate::spectrum::{Lowest, Spectrum};

/// A factorisation that is made for the proof alone aims at this share of the gap.
const SHARP_SHARE: f64 = 0.25;
/// A direction of negative curvature is good enough once its residual is this share of that curvature.
const ROUGH_DIRECTION: f64 = 0.1;

pub(crate) struct SphereSolver<'a> {
    op: Projected<'a>,
    setup: &'a SolverSetup<'a>,
    floor: f64,
    /// The part of that which came from a larger subspace.
    inherited: f64,
    /// The context's count of products when work on this subspace began.
    first_product: usize,
    effort: Effort,
    state: SolverState,
    /// Whether a factorisation was left unfinished, because the solve was told to stop.
    has_given_up: bool,
}

/// What a solver has learnt. A caller who comes back to the same operator keeps it in between.
pub(crate) struct SolverState {
    name: Method,
    method: Box<dyn SphereMethod>,
    /// The least curvature that a method had seen before it was left.
    least_seen: f64,
}

impl Default for SolverState {
    fn default() -> Self {
        Self::new(Method::Lanczos, &DualLink::default())
    }
}

impl SolverState {
    fn new(name: Method, link: &DualLink) -> Self {
        Self { name, method: build(name, link), least_seen: f64::INFINITY }
    }

    /// Forgets all that was learnt of A, and keeps the buffers where the method can.
    pub fn forget_operator(&mut self) {
        self.least_seen = f64::INFINITY;
        if !self.method.forget_operator() {
            *self = Self::default();
        }
    }

    /// Forgets what was proved from random starts.
    pub fn forget_evidence(&mut self) {
        self.method.forget_evidence();
    }
}

impl<'a> SphereSolver<'a> {
    /// `floor` lies under λ₁ of a larger subspace, and so under this one's. The subspace must not be a point.
    pub fn new(setup: &'a SolverSetup, null_space: &'a dyn NullSpace, floor: f64) -> Self {
        let state = SolverState::new(setup.running().method, &setup.shared.dual);
        let mut solver = Self::resume(setup, null_space, Effort::FULL, state);
        solver.inherited = floor;
        solver.inherit(floor);
        solver
    }

    /// A solver that goes on from the `state` that an earlier one on the same operator and subspace has left.
    pub fn resume(setup: &'a SolverSetup, null_space: &'a dyn NullSpace, effort: Effort, state: SolverState) -> Self {
        let op = Projected { hessian: setup.hessian, null_space };
        let name = setup.running().method;
        let floor =
            if effort.evidence == Evidence::Proof { setup.options.known_floor.value() } else { f64::NEG_INFINITY };
        let state = if state.name == name { state } else { SolverState::new(name, &setup.shared.dual) };
        let first_product = op.context().products();
        Self { op, setup, floor, inherited: f64::NEG_INFINITY, first_product, effort, state, has_given_up: false }
    }

    /// Ends this solver, and returns what a later one can resume from.
    pub fn suspend(self) -> SolverState {
        self.state
    }

    fn method(&mut self) -> &mut dyn SphereMethod {
        self.state.method.as_mut()
    }

    /// The best floor under λ₁ so far.
    pub fn floor(&mut self) -> f64 {
        let task = self.task();
        let found = self.method().spectrum().floor(task);
        if task.known_floor.is_assumption_above(found.max(self.inherited)) {
            self.op.monitor().note_assumption();
        }
        self.floor = self.floor.max(found);
        self.floor
    }

    /// Whether this method is in force.
    pub fn runs(&self, method: Method) -> bool {
        self.state.name == method
    }

    /// Whether the subspace is more than a point.
    pub fn has_freedom(&self) -> bool {
        self.op.nullity() > 0
    }

    /// Takes a floor that was proved elsewhere.
    pub fn inherit(&mut self, floor: f64) {
        self.floor = self.floor.max(floor);
    }

    /// Tries to raise the floor to `level`.
    fn prove(&mut self, level: f64) -> Result<bool> {
        self.floor();
        self.run(|method, task| task.prove(method.spectrum(), level))
    }

    /// The lowest eigenpair, as accurate as `criterion` asks for its value. `None` if there was no time for any.
    pub fn lowest(&mut self, criterion: impl Fn(f64) -> EigenCriterion) -> Result<Option<Lowest>> {
        let grade = |lowest: &Option<Lowest>| Grade {
            is_final: lowest.as_ref().is_some_and(|lowest| lowest.converged),
            value: lowest.as_ref().map_or(f64::INFINITY, |lowest| lowest.value),
        };
        self.run_and_keep(|method, task| method.spectrum().lowest(task, &criterion), Some(grade))
    }

    /// The tridiagonal matrix of the Lanczos steps from the last question's gradient, if the method takes such steps.
    pub fn gradient_steps(&self) -> Option<Tridiagonal<'_>> {
        self.state.method.gradient_steps()
    }

    /// Writes a direction with a curvature below `level`, if one was seen, and tells whether it did. It spends products on that
    /// only if it `may_pay`.
    pub fn direction_below(&mut self, level: f64, may_pay: bool, direction: &mut [f64]) -> Result<bool> {
        let task = self.task();
        if recorded(self.state.name, task, || self.method().direction_below(task, level, may_pay, direction))? {
            return Ok(true);
        }
        if !may_pay || self.state.least_seen >= level || self.op.monitor().halted() {
            return Ok(false);
        }
        // The method that saw it was left, so the one in force finds it again.
        let lowest =
            self.lowest(|value| EigenCriterion { residual: ROUGH_DIRECTION * value.abs(), slack: f64::MAX })?;
        let lowest = lowest.filter(|lowest| lowest.converged && lowest.value < level);
        Ok(lowest.inspect(|lowest| direction.copy_from_slice(&lowest.vector)).is_some())
    }

    /// Whether A passes the minimiser's `test` of its curvature, or `None` if that could not be told.
    pub fn passes(&mut self, test: SecondOrderTest) -> Result<Option<bool>> {
        let task = self.task();
        self.method().spectrum().passes(task, test)
    }

    /// An upper bound on λ₂.
    pub fn second_ceiling(&mut self) -> f64 {
        let op = self.op;
        self.method().spectrum().second_ceiling(op)
    }

    /// Says that the second minimiser will probably be asked for.
    pub fn expect_second(&mut self) {
        let op = self.op;
        self.method().expect_second(op);
    }

    /// Frees the memory that only the last question needed.
    pub fn free_scratch(&mut self) {
        self.method().free_scratch();
    }

    /// The global minimiser, or `None` once it is proved to be no better than the cutoff.
    pub fn global(&mut self, subproblem: &Subproblem) -> Result<Option<Minimiser>> {
        let grade = |found: &Option<Minimiser>| Grade {
            is_final: found.as_ref().is_none_or(|found| found.converged),
            value: found.as_ref().map_or(f64::NEG_INFINITY, |found| found.point.value),
        };
        // The answer that rounding had blurred, in case the sharper method is cut short.
        let mut blurred: Option<Minimiser> = None;
        loop {
            let found = self.run_and_keep(|method, task| method.global(task, subproblem), Some(grade))?;
            let Some(mut found) = found else { return Ok(None) };
            let is_cut_short = !found.converged || self.op.monitor().halted();
            if let Some(earlier) =
                blurred.take().filter(|earlier| is_cut_short && earlier.point.value < found.point.value)
            {
                found = Minimiser { converged: false, ..earlier };
            }
            let lowest = self.method().spectrum().lowest_estimate();
            self.setup.options.known_floor.check_assumption(self.op.hessian, lowest.unwrap_or(f64::INFINITY))?;
            // Terms are found only where rounding is not negligible.
            if found.converged && found.point.terms.value > 0.0 && !self.setup.is_entrywise() {
                self.task().refit_multiplier(subproblem, &mut found);
            }
            if self.effort.evidence == Evidence::Proof {
                self.bound_by_floor(subproblem, &mut found);
            }
            if !self.effort.is_thorough() || self.accept(subproblem, &mut found, true)? {
                return Ok(Some(found));
            }
            blurred = Some(found);
        }
    }

    fn task(&self) -> Task<'a> {
        let Effort { evidence, cap, measure } = self.effort;
        let budget = cap.map_or(Budget::Unlimited, Budget::Cap);
        let SolverSetup { hessian, custom, options, ref shared } = *self.setup;
        Task {
            op: self.op,
            cache: &shared.cache,
            preconditioner: Request { hessian, kind: self.setup.running().preconditioner, custom },
            preconditioning: &shared.preconditioning,
            known_floor: options.known_floor,
            floor: self.floor,
            budget,
            evidence,
            measure,
        }
    }

    fn bound_by_floor(&mut self, subproblem: &Subproblem, found: &mut Minimiser) {
        let floor = self.floor();
        let diameter = subproblem.diameter(found.multiplier, found.residual, floor);
        found.error =
            found.error.min(error_bound(found.residual, floor + found.multiplier, diameter) + found.value_error);
    }

    /// Whether the answer stands. If rounding errors have blurred it and the policy knows a sharper method, it does not,
    /// and the question is to be asked again.
    fn accept(&mut self, subproblem: &Subproblem, found: &mut Minimiser, is_global: bool) -> Result<bool> {
        let objective = subproblem.objective(self.op.hessian);
        if objective.is_constant() {
            found.error = 0.0;
            return Ok(true);
        }
        let sizes = subproblem.sizes(self.op.hessian, &found.point, found.multiplier);
        let gradient_length = self.op.space().norm(&found.point.gradient);
        if self.op.monitor().halted() || objective.is_rounding_negligible(sizes.value, sizes.reach, gradient_length) {
            found.is_rounding_limited = found.error > subproblem.accuracy.allowed_gap(sizes.value);
            return Ok(true);
        }
        let residual = objective.residual(found.residual, gradient_length, sizes)?;
        let mut blur = 0.0;
        if !self.setup.is_entrywise() && self.op.null_space.has_rows() {
            // The point meets its planes only to ε of its length, and a stiff variable may pay dearly for that.
            let slope =
                self.op.space().norm(&self.task().lagrangian_gradient(subproblem, &found.point, found.multiplier));
            found.error += off_plane_error(self.op.null_space.infeasibility(&found.point.x), slope, 0.0, 0.0);
            blur = slope * distance_rounding(sizes.own_length);
        }
        let is_sharp = residual.is_within(subproblem.accuracy.tol)
            && objective.closes_despite_rounding(found.error + blur, sizes)?;
        if !is_sharp && self.switch_to_entrywise()? {
            return Ok(false);
        }
        if !is_sharp && is_global && !self.setup.is_entrywise() {
            let kkt_residual = self.task().lagrangian_gradient(subproblem, &found.point, found.multiplier);
            let diameter = subproblem.diameter(found.multiplier, found.residual, self.floor);
            let at = Stationarity { kkt_residual: &kkt_residual, multiplier: found.multiplier, diameter };
            let wanted = objective.gap(0.0, sizes)?.allowed(subproblem.accuracy.gap);
            if found.error > SHARP_SHARE * wanted {
                found.error = found.error.min(self.entrywise_error(&found.point.x, at, SHARP_SHARE * wanted)?);
            }
        }
        found.is_rounding_limited = !objective.closes(found.error, sizes)?;
        if found.is_rounding_limited || !residual.is_within(subproblem.accuracy.tol) {
            self.op.monitor().note_rounding();
        }
        Ok(true)
    }

    /// The error from entry-wise evidence: that of the method in force, or a factor made for the purpose if that costs little.
    fn entrywise_error(&mut self, x: &[f64], at: Stationarity, wanted: f64) -> Result<f64> {
        let mut error = self.run(|method, task| Ok(method.spectrum().entrywise_error(task, at, wanted)?))?;
        let falls_short = error.is_none_or(|error| error > wanted) && !self.setup.is_entrywise();
        if falls_short && self.setup.is_factor_cheap() {
            let task = self.task();
            let by_factor = recorded(Method::Factor, task, || ShiftInvert::default().entrywise_error(task, at, wanted));
            error = error.into_iter().chain(unless_halted(by_factor)?.flatten()).reduce(f64::min);
        }
        let Some(error) = error else { return Ok(f64::INFINITY) };
        let norm = self.op.hessian.norm() + at.multiplier.abs();
        Ok(error
            + off_plane_error(self.op.null_space.infeasibility(x), self.op.space().norm(at.kkt_residual), error, norm))
    }

    /// How much lower the Lagrangian can get than at a point that is nearly stationary. It tries for `criterion`.
    pub fn lagrangian_error(&mut self, x: &[f64], at: Stationarity, criterion: Option<Criterion>) -> Result<f64> {
        let residual = self.op.space().norm(at.kkt_residual);
        if let Some(criterion) = criterion.filter(|_| !self.setup.is_entrywise()) {
            self.prove(criterion.floor(residual))?;
        }
        let floor = self.floor();
        let error = error_bound(residual, floor + at.multiplier, at.diameter);
        let Some(criterion) =
            criterion.filter(|criterion| error > 2.0 * criterion.error && !self.op.monitor().halted())
        else {
            return Ok(error);
        };
        // Unless A + μI is plainly indefinite, it may be rounding errors that stand in the way.
        let doubt = normwise_error(self.op.hessian.norm());
        let is_indefinite =
            self.method().spectrum().lowest_estimate().is_some_and(|lowest| lowest + at.multiplier < -doubt);
        let is_blurred = doubt * at.diameter * at.diameter > criterion.error;
        if !self.setup.is_entrywise() && (is_indefinite || !is_blurred) {
            return Ok(error);
        }
        if !self.setup.is_factor_cheap() {
            self.switch_to_entrywise()?;
        }
        Ok(error.min(self.entrywise_error(x, at, criterion.error)?))
    }
}
