//! The solver of one face. It runs the method that the policy names, and has every answer certified. Spheres in the
//! same null space share what it has learnt of λ₁, such as its floor (the best proved lower bound).
//!
//! `dispatch` makes the calls and changes the method. `nonglobal` finds the minimisers other than the global one.

mod dispatch;
mod nonglobal;

use self::dispatch::{Grade, recorded};
use super::method::SphereMethod;
use super::solver_setup::SolverSetup;
use super::subproblem::{Minimiser, Region, Subproblem};
use super::{build, build_lanczos, least_squares};
use crate::Method;
use crate::certify::{
    Criterion, EigenCriterion, SecondOrderTest, Sizes, Stationarity, error_bound, normwise_error, off_plane_error,
    with_slope_error,
};
use crate::constraints::{NullSpace, distance_rounding};
use crate::error::{Result, unless_halted};
use crate::hessian::Projected;
use crate::linalg::Tridiagonal;
use crate::spectrum::{Budget, Effort, Evidence, Lowest, ShiftInvert, Spectrum, Task};

/// An entry-wise proof, such as a factorisation made for the proof alone, is tried if a point's error bound exceeds
/// ENTRYWISE_GAP_SHARE·(allowed gap). It works until the bound is that small.
const ENTRYWISE_GAP_SHARE: f64 = 0.25;
/// A direction of negative curvature θ is accurate enough once its eigen-residual is at most ROUGH_DIRECTION·|θ|.
const ROUGH_DIRECTION: f64 = 0.1;

/// Solves and certifies subproblems on balls and spheres in one face's null space, by the method that the policy
/// chooses.
pub(crate) struct SphereSolver<'a> {
    /// The Hessian A, restricted to the face's null space.
    op: Projected<'a>,
    setup: &'a SolverSetup<'a>,
    /// The highest lower bound on λ₁ known so far, from any source.
    floor: f64,
    /// The lower bound on λ₁ that this solver was created with, which was proved on a larger subspace.
    inherited: f64,
    /// The context's count of products when work on this face began.
    first_product: usize,
    effort: Effort,
    state: SolverState,
    /// Whether the solve was told to stop within a method's work, such as a factorisation, so that Lanczos has taken
    /// over for good.
    has_given_up: bool,
}

/// Which kind of minimiser a point is claimed to be.
#[derive(PartialEq)]
enum Optimality {
    /// A global minimiser, whose error a proof of A + μI ⪰ 0 can bound.
    Global,
    /// The second (local, non-global) minimiser, at which A + μI is indefinite.
    Local,
}

/// The method in force, with all that it has learnt of A. A caller who comes back to the same operator keeps this
/// between solves.
pub(crate) struct SolverState {
    name: Method,
    method: Box<dyn SphereMethod>,
    /// The lowest estimate of λ₁ that any abandoned method had reached, or ∞.
    least_seen: f64,
}

impl Default for SolverState {
    fn default() -> Self {
        Self { name: Method::Lanczos, method: build_lanczos(), least_seen: f64::INFINITY }
    }
}

impl SolverState {
    fn new(name: Method, setup: &SolverSetup) -> Self {
        Self { name, method: build(name, setup.hessian, &setup.shared.dual), least_seen: f64::INFINITY }
    }

    /// Forgets all that was learnt of A, and keeps the buffers where the method can.
    pub fn forget_operator(&mut self) {
        self.least_seen = f64::INFINITY;
        if !self.method.forget_operator() {
            *self = Self::default();
        }
    }

    /// Forgets the lower bounds on λ₁ that were proved from random starts.
    pub fn forget_evidence(&mut self) {
        self.method.forget_evidence();
    }
}

impl<'a> SphereSolver<'a> {
    /// A solver for the face with this `null_space`, which must be more than a point. `floor` is a lower bound on λ₁ of
    /// a larger subspace, and so on this one's too.
    pub fn new(setup: &'a SolverSetup, null_space: &'a dyn NullSpace, floor: f64) -> Self {
        let state = SolverState::new(setup.running().method, setup);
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
        let state = if state.name == name { state } else { SolverState::new(name, setup) };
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

    /// The highest lower bound on λ₁ so far. If it rests on the caller's word, the monitor is told so.
    pub fn floor(&mut self) -> f64 {
        let task = self.task();
        // Turning a subspace by the angle θ changes a Rayleigh quotient by up to 2θ‖A‖.
        let angle = self.op.null_space.sparse_equations().map_or(0.0, |equations| equations.angle());
        let spectrum = self.state.method.spectrum();
        let found = spectrum.floor(task) - 2.0 * angle * self.op.hessian.norm() - spectrum.gram_error(self.op);
        if task.known_floor.is_assumption_above(found.max(self.inherited)) {
            self.op.monitor().note_assumption();
        }
        self.floor = self.floor.max(found);
        self.floor
    }

    /// Whether the highest lower bound on λ₁ so far holds on the whole space. Gershgorin's and the caller's do.
    pub fn is_floor_of_whole_space(&self) -> bool {
        self.floor <= self.setup.options.known_floor.value() || self.op.null_space.codimension() == 0
    }

    /// The lowest curvature that any method has seen on this face, which is an upper bound on λ₁. Infinite if none has.
    pub fn lowest_estimate(&mut self) -> f64 {
        self.method().spectrum().lowest_estimate().unwrap_or(f64::INFINITY).min(self.state.least_seen)
    }

    /// Whether `method` is the method in force.
    pub fn runs(&self, method: Method) -> bool {
        self.state.name == method
    }

    /// Whether the face's null space has a positive dimension, so that the face is more than a point.
    pub fn has_directions(&self) -> bool {
        self.op.nullity() > 0
    }

    /// Raises the solver's lower bound on λ₁ to a `floor` that was proved elsewhere.
    pub fn inherit(&mut self, floor: f64) {
        self.floor = self.floor.max(floor);
    }

    /// Tries to prove λ₁ ≥ `level`, and returns whether that is now proved, up to rounding.
    pub fn prove(&mut self, level: f64) -> Result<bool> {
        self.floor();
        self.run(|method, task| task.prove(method.spectrum(), level))
    }

    /// Computes the lowest eigenpair. `criterion` maps an estimate of λ₁ to the accuracy that is required. Returns
    /// `None` if there was no time to find any pair.
    pub fn lowest(&mut self, criterion: impl Fn(f64) -> EigenCriterion) -> Result<Option<Lowest>> {
        let grade = |lowest: &Option<Lowest>| Grade {
            is_final: lowest.as_ref().is_some_and(|lowest| lowest.converged),
            value: lowest.as_ref().map_or(f64::INFINITY, |lowest| lowest.value),
        };
        self.run_and_keep(|method, task| method.spectrum().lowest(task, &criterion), Some(grade))
    }

    /// The tridiagonal matrix of the Lanczos steps from the last subproblem's gradient, if the method takes such steps.
    pub fn gradient_steps(&self) -> Option<Tridiagonal<'_>> {
        self.state.method.gradient_steps()
    }

    /// Writes to `direction` a vector whose Rayleigh quotient is below `level`, if a method has seen one, and returns
    /// whether it did. Products are spent on forming the vector only if `may_pay`.
    pub fn direction_below(&mut self, level: f64, may_pay: bool, direction: &mut [f64]) -> Result<bool> {
        let task = self.task();
        if recorded(self.state.name, task, || self.method().direction_below(task, level, may_pay, direction))? {
            return Ok(true);
        }
        if !may_pay || self.state.least_seen >= level || self.op.monitor().halted() {
            return Ok(false);
        }
        // The method that saw so low a curvature was abandoned, so the one in force must find the direction again.
        let lowest =
            self.lowest(|value| EigenCriterion { residual: ROUGH_DIRECTION * value.abs(), slack: f64::MAX })?;
        let lowest = lowest.filter(|lowest| lowest.converged && lowest.value < level);
        Ok(lowest.inspect(|lowest| direction.copy_from_slice(&lowest.vector)).is_some())
    }

    /// Whether λ₁ is high enough to pass the second-order optimality `test`, or `None` if that could not be decided.
    pub fn passes(&mut self, test: SecondOrderTest) -> Result<Option<bool>> {
        let task = self.task();
        self.method().spectrum().passes(task, test)
    }

    /// An upper bound on the second lowest eigenvalue λ₂, for no product. Infinite if none is known.
    pub fn second_ceiling(&mut self) -> f64 {
        self.state.method.spectrum().second_ceiling(self.op)
    }

    /// Tells the method that the second (local, non-global) minimiser will probably be asked for.
    pub fn expect_second(&mut self) {
        self.state.method.expect_second(self.op);
    }

    /// Frees the workspace that only the last subproblem needed.
    pub fn free_scratch(&mut self) {
        self.method().free_scratch();
    }

    /// Finds and certifies the global minimiser. Returns `None` once the minimum is proved to be no lower than the
    /// cutoff.
    pub fn global(&mut self, subproblem: &Subproblem) -> Result<Option<Minimiser>> {
        let grade = |found: &Option<Minimiser>| Grade {
            is_final: found.as_ref().is_none_or(|found| found.converged),
            value: found.as_ref().map_or(f64::NEG_INFINITY, |found| found.point.value),
        };
        // The answer that was rejected for its rounding errors. It is kept in case the entry-wise method is cut short.
        let mut rejected: Option<Minimiser> = None;
        loop {
            let found = self.run_and_keep(|method, task| method.global(task, subproblem), Some(grade))?;
            let Some(mut found) = found else { return Ok(None) };
            let is_cut_short = !found.converged || self.op.monitor().halted();
            if let Some(earlier) =
                rejected.take().filter(|earlier| is_cut_short && earlier.point.value < found.point.value)
            {
                found = Minimiser { converged: false, ..earlier };
            }
            let lowest = self.method().spectrum().lowest_estimate();
            self.setup.options.known_floor.check_assumption(self.op.hessian, lowest.unwrap_or(f64::INFINITY))?;
            // A point's terms are computed, and so positive, only where rounding is not negligible.
            // The methods for least squares know their multiplier better than the gradient at a rounded point does.
            let is_normwise = !self.setup.is_entrywise() && subproblem.misfit.is_none();
            if found.converged && found.point.terms.value > 0.0 && is_normwise {
                self.task().refit_multiplier(subproblem, &mut found);
            }
            if self.effort.evidence == Evidence::Proof {
                self.bound_by_floor(subproblem, &mut found);
            }
            if !self.effort.is_thorough() || self.accept(subproblem, &mut found, Optimality::Global)? {
                return Ok(Some(found));
            }
            rejected = Some(found);
        }
    }

    /// The context for a call on the method in force, with the caller's cap as its budget.
    fn task(&self) -> Task<'a> {
        let Effort { evidence, cap, measure } = self.effort;
        let budget = cap.map_or(Budget::Unlimited, Budget::Cap);
        Task { floor: self.floor, budget, evidence, measure, ..self.setup.task(self.op) }
    }

    /// Lowers `found.error` to the bound that follows from its residual and the best lower bound on λ₁.
    fn bound_by_floor(&mut self, subproblem: &Subproblem, found: &mut Minimiser) {
        let floor = self.floor();
        let diameter = subproblem.diameter(found.multiplier, found.residual, floor);
        let residual = found.residual + found.point.gradient_error;
        found.error = found.error.min(error_bound(residual, floor + found.multiplier, diameter) + found.value_error);
        if let Region::Round { .. } = subproblem.region {
            found.error = found.error.min(found.point.value - subproblem.objective(self.op.hessian).least_value());
        }
    }

    /// Checks `found` against rounding errors, and completes its error bound. Returns false if rounding spoils it and
    /// the policy has changed to an entry-wise method: the subproblem is then to be solved again.
    fn accept(&mut self, subproblem: &Subproblem, found: &mut Minimiser, optimality: Optimality) -> Result<bool> {
        let objective = subproblem.objective(self.op.hessian);
        if objective.is_constant() {
            found.error = 0.0;
            return Ok(true);
        }
        let sizes = subproblem.sizes(self.op.hessian, &found.point, found.multiplier);
        let gradient_length = self.op.space().norm(&found.point.gradient);
        if optimality == Optimality::Global && self.may_bound_by_residual(subproblem, found) {
            self.bound_entrywise(subproblem, found, sizes)?;
        }
        if self.op.monitor().halted() || objective.is_rounding_negligible(sizes.value, sizes.reach, gradient_length) {
            found.is_rounding_limited = found.error > subproblem.accuracy.allowed_gap(sizes.value);
            return Ok(true);
        }
        let meets_tol = objective.residual(found.residual, gradient_length, sizes)?.is_within(subproblem.accuracy.tol);
        let plane_rounding = self.add_off_plane_error(subproblem, found, sizes);
        let is_accurate = meets_tol && objective.closes_despite_rounding(found.error + plane_rounding, sizes)?;
        if !is_accurate {
            if self.switch_to_entrywise()? {
                return Ok(false);
            }
            if optimality == Optimality::Global && !self.setup.is_entrywise() && subproblem.misfit.is_none() {
                self.bound_entrywise(subproblem, found, sizes)?;
            }
        }
        found.is_rounding_limited = !objective.closes(found.error, sizes)?;
        if found.is_rounding_limited || !meets_tol {
            self.op.monitor().note_rounding();
        }
        Ok(true)
    }

    /// Whether the proof for least squares may lower the error bound of `found`. The methods for least squares have
    /// tried it already where μ ≥ 0, but knew no floor above zero.
    fn may_bound_by_residual(&self, subproblem: &Subproblem, found: &Minimiser) -> bool {
        let is_plain = subproblem.misfit.is_some_and(|misfit| misfit.is_plain);
        let is_tried =
            matches!(self.state.name, Method::Lanczos | Method::Factor) && is_plain && found.multiplier >= 0.0;
        subproblem.misfit.is_some() && found.converged && (self.floor > 0.0 || !is_tried)
    }

    /// Adds to `found.error` the effect of the point's distance from the face's planes. A norm-wise method meets them
    /// only to ε‖x‖, which may change the value much along a stiff variable. Returns the rounding error of that term.
    fn add_off_plane_error(&self, subproblem: &Subproblem, found: &mut Minimiser, sizes: Sizes) -> f64 {
        if self.setup.is_entrywise() || !self.op.null_space.has_rows() {
            return 0.0;
        }
        let slope = self.op.space().norm(&self.task().lagrangian_gradient(subproblem, &found.point, found.multiplier));
        found.error += off_plane_error(self.op.null_space.infeasibility(&found.point.x), slope, 0.0, 0.0);
        slope * distance_rounding(sizes.point_norm)
    }

    /// Tries to lower a global minimiser's error bound by an entry-wise proof, if it takes too much of the allowed gap.
    fn bound_entrywise(&mut self, subproblem: &Subproblem, found: &mut Minimiser, sizes: Sizes) -> Result<()> {
        let kkt_residual = self.task().lagrangian_gradient(subproblem, &found.point, found.multiplier);
        let at = found.stationarity(subproblem, &kkt_residual, self.floor);
        let gap = subproblem.objective(self.op.hessian).gap(0.0, sizes)?;
        let wanted = ENTRYWISE_GAP_SHARE * gap.allowed(subproblem.accuracy.gap);
        if found.error > wanted {
            let error = self.entrywise_error(&found.point.x, at, wanted)?;
            let curvature = self.floor + at.multiplier;
            found.error = found.error.min(with_slope_error(error, found.point.gradient_error, curvature, at.diameter));
        }
        Ok(())
    }

    /// Bounds how far the minimum lies below the value at x, by an entry-wise proof: that of the method in force, or a
    /// Cholesky factor made for the purpose if that is cheap. Work may stop at `wanted`. Infinite if there is no proof.
    fn entrywise_error(&mut self, x: &[f64], at: Stationarity, wanted: f64) -> Result<f64> {
        let mut error = match self.op.hessian.squares {
            Some(_) => self.least_squares_error(at, wanted)?,
            None => self.run(|method, task| Ok(method.spectrum().entrywise_error(task, at, wanted)?))?,
        };
        let falls_short = error.is_none_or(|error| error > wanted) && !self.setup.is_entrywise();
        if falls_short && self.setup.is_factor_cheap() {
            let task = self.task();
            let by_factor = recorded(Method::Factor, task, || ShiftInvert::default().entrywise_error(task, at, wanted));
            error = error.into_iter().chain(unless_halted(by_factor)?.flatten()).reduce(f64::min);
        }
        let Some(error) = error else { return Ok(f64::INFINITY) };
        let norm = self.op.hessian.norm() + at.multiplier.abs();
        let infeasibility = self.op.null_space.infeasibility(x);
        Ok(error + off_plane_error(infeasibility, self.op.space().norm(at.kkt_residual), error, norm))
    }

    /// The entry-wise proof where A has a least-squares term. It must be entry-wise in B, and not in BᵀB, so there is
    /// none if A has another part too.
    fn least_squares_error(&mut self, at: Stationarity, wanted: f64) -> Result<Option<f64>> {
        let Some(matrix) = self.op.hessian.gram_root() else { return Ok(None) };
        let floor = self.floor();
        // A singular value below √wanted/diameter cannot lower the objective by more than is wanted.
        let shift = at.multiplier.max(wanted / at.diameter / at.diameter);
        let error = self.run(|method, task| {
            let inverse = method.gram_inverse(task, shift)?;
            least_squares::lagrangian_error(task, matrix, inverse.as_deref(), at, [floor, wanted])
        })?;
        Ok(Some(error))
    }

    /// Bounds how far the Lagrangian can fall below its value at the nearly stationary point x. Given a `criterion`, it
    /// works to bring the bound within that criterion's error. Otherwise it uses the lower bound on λ₁ at hand.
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
        // The bound is too large. Try an entry-wise proof if rounding errors may be the cause, and A + μI is not
        // plainly indefinite.
        let rounding = normwise_error(self.op.hessian.norm());
        let is_indefinite =
            self.method().spectrum().lowest_estimate().is_some_and(|lowest| lowest + at.multiplier < -rounding);
        let is_rounding_limited = rounding * at.diameter * at.diameter > criterion.error;
        if self.op.hessian.squares.is_some() {
            return Ok(error.min(self.entrywise_error(x, at, criterion.error)?));
        }
        if !self.setup.is_entrywise() && (is_indefinite || !is_rounding_limited) {
            return Ok(error);
        }
        if !self.setup.is_factor_cheap() {
            self.switch_to_entrywise()?;
        }
        Ok(error.min(self.entrywise_error(x, at, criterion.error)?))
    }
}
