//! The solver of one subspace. It runs the method that the policy names, and has every answer certified. Spheres in
//! the same subspace share what it has learnt of λ₁.

use super::method::{Attempt, Interruption, SphereMethod, Task};
use super::question::{Lowest, Minimiser, Question, Second};
use super::{SolverSetup, build};
use crate::certify::accuracy::{Aim, EigenAim};
use crate::certify::bound::{Stationarity, error_bound, off_plane_error};
use crate::certify::feasibility::in_distance;
use crate::certify::rounding::{in_norm, least_residual};
use crate::error::{Result, unless_halted};
use crate::linalg::vector;
use crate::operator::projected::Projected;
use crate::settings::Method;

/// A factorisation that is made for the proof alone aims at this share of the gap.
const SHARP_SHARE: f64 = 0.25;

pub(crate) struct SphereSolver<'p, 'a> {
    op: Projected<'p, 'a>,
    setup: &'p SolverSetup,
    floor: f64,
    /// The part of that which came from a larger subspace.
    inherited: f64,
    /// The context's count of products when work on this subspace began.
    first_product: usize,
    name: Method,
    method: Holder<'p>,
    /// Whether a factorisation was left unfinished, because the solve was told to stop.
    has_given_up: bool,
}

enum Holder<'p> {
    Owned(Box<dyn SphereMethod>),
    Borrowed(&'p mut dyn SphereMethod),
}

impl<'p, 'a> SphereSolver<'p, 'a> {
    /// `floor` lies under λ₁ of a larger subspace, and so under this one's. The subspace must not be a point.
    pub fn new(op: Projected<'p, 'a>, setup: &'p SolverSetup, floor: f64) -> Self {
        let name = setup.policy.method();
        let inherited = floor;
        let floor = floor.max(op.operator.known_floor());
        Self {
            op,
            setup,
            floor,
            inherited,
            first_product: op.context().products(),
            name,
            method: Holder::Owned(build(name)),
            has_given_up: false,
        }
    }

    /// A solver that goes on with the caller's own `method`, which has made all of the context's products so far.
    pub fn resuming(
        op: Projected<'p, 'a>,
        setup: &'p SolverSetup,
        name: Method,
        method: &'p mut dyn SphereMethod,
    ) -> Self {
        Self {
            op,
            setup,
            floor: op.operator.known_floor(),
            inherited: f64::NEG_INFINITY,
            first_product: 0,
            name,
            method: Holder::Borrowed(method),
            has_given_up: false,
        }
    }

    fn method(&mut self) -> &mut dyn SphereMethod {
        match &mut self.method {
            Holder::Owned(method) => method.as_mut(),
            Holder::Borrowed(method) => *method,
        }
    }

    /// Makes `call` on the method in force until it answers. Each time that the budget runs out, the policy decides.
    fn run<T>(&mut self, mut call: impl FnMut(&mut dyn SphereMethod, Task) -> Attempt<T>) -> Result<T> {
        let Self { op, setup, first_product, .. } = *self;
        loop {
            if self.name != setup.policy.method() && !self.has_given_up {
                let estimate = self.method().spectrum().lowest_estimate();
                self.name = setup.policy.method();
                self.method = Holder::Owned(build(self.name));
                estimate.inspect(|&estimate| self.method().expect_lowest(estimate));
            }
            let budget = first_product.saturating_add(setup.policy.budget());
            let task = Task { op, setup, floor: self.floor, budget };
            match call(self.method(), task) {
                Ok(answer) => return Ok(answer),
                // In a vast ball, curvature that is only rounding error can carry a point out of range.
                Err(Interruption::Failed(error)) if error.is_overflow() && self.hand_over()? => {}
                // Once told to stop, Lanczos gives its answer at once.
                Err(Interruption::Failed(error)) if error.is_halt() && self.name != Method::Lanczos => {
                    self.floor();
                    self.name = Method::Lanczos;
                    self.method = Holder::Owned(build(self.name));
                    self.has_given_up = true;
                }
                Err(Interruption::Failed(error)) => return Err(error),
                Err(Interruption::OutOfBudget) => {
                    let spent = op.context().products() - first_product;
                    let to_go = self.method().products_to_go();
                    setup.policy.reconsider(op.operator, &setup.cache, spent, to_go, || self.release())?;
                }
            }
        }
    }

    /// Frees what another method could use.
    fn release(&mut self) {
        self.method().release();
        self.setup.preconditioning.borrow_mut().release();
    }

    /// The best floor under λ₁ so far.
    pub fn floor(&mut self) -> f64 {
        let op = self.op;
        let found = self.method().spectrum().floor(op);
        if op.operator.is_assumption_above(found.max(self.inherited)) {
            op.monitor().note_assumption();
        }
        self.floor = self.floor.max(found);
        self.floor
    }

    /// Whether the subspace is more than a point.
    pub fn has_freedom(&self) -> bool {
        self.op.freedom() > 0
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

    /// The lowest eigenpair, as accurate as `aim` asks for its value. `None` if there was no time for any.
    pub fn lowest(&mut self, aim: impl Fn(f64) -> EigenAim) -> Result<Option<Lowest>> {
        self.run(|method, task| method.spectrum().lowest(task, &aim))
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
    pub fn global(&mut self, question: &Question) -> Result<Option<Minimiser>> {
        loop {
            let Some(mut found) = self.run(|method, task| method.global(task, question))? else { return Ok(None) };
            let lowest = self.method().spectrum().lowest_estimate();
            self.op.operator.check_assumption(lowest.unwrap_or(f64::INFINITY))?;
            self.bound_by_floor(question, &mut found);
            if self.accept(question, &mut found, true)? {
                return Ok(Some(found));
            }
        }
    }

    fn task(&self) -> Task<'p, 'a> {
        Task { op: self.op, setup: self.setup, floor: self.floor, budget: usize::MAX }
    }

    fn bound_by_floor(&mut self, question: &Question, found: &mut Minimiser) {
        let floor = self.floor();
        let diameter = question.diameter(found.multiplier, found.residual, floor);
        found.error = found.error.min(error_bound(found.residual, floor + found.multiplier, diameter));
    }

    /// Whether the answer stands. If rounding errors have blurred it and the policy knows a sharper method, it does not,
    /// and the question is to be asked again.
    fn accept(&mut self, question: &Question, found: &mut Minimiser, is_global: bool) -> Result<bool> {
        let objective = question.objective(self.op.operator);
        if objective.is_constant() {
            found.error = 0.0;
            return Ok(true);
        }
        let sizes = question.sizes(self.op.operator, &found.point, found.multiplier);
        let gradient_length = self.op.space().norm(&found.point.gradient);
        if self.op.monitor().halted() || objective.is_rounding_negligible(sizes.value, sizes.reach, gradient_length) {
            found.is_doubtful = found.error > question.accuracy.allowed_gap(sizes.value);
            return Ok(true);
        }
        let residual = objective.residual(found.residual, gradient_length, sizes)?;
        let mut blur = 0.0;
        if !self.setup.policy.is_sharp() && !self.op.subspace.planes.is_empty() {
            // The point meets its planes only to ε of its length, and a stiff variable may pay dearly for that.
            let slope =
                self.op.space().norm(&self.task().lagrangian_gradient(question, &found.point, found.multiplier));
            found.error += off_plane_error(self.op.subspace.miss(&found.point.x), slope, 0.0, 0.0);
            blur = slope * in_distance(sizes.own_length);
        }
        let is_sharp = residual.is_within(question.accuracy.tol) && objective.is_sharp(found.error + blur, sizes)?;
        if !is_sharp && self.hand_over()? {
            return Ok(false);
        }
        if !is_sharp && is_global && !self.setup.policy.is_sharp() {
            let misfit = self.task().lagrangian_gradient(question, &found.point, found.multiplier);
            let diameter = question.diameter(found.multiplier, found.residual, self.floor);
            let at = Stationarity { misfit: &misfit, multiplier: found.multiplier, diameter };
            let wanted = objective.gap(0.0, sizes)?.allowed(question.accuracy.gap);
            if found.error > SHARP_SHARE * wanted {
                found.error = found.error.min(self.sharp_error(&found.point.x, at, SHARP_SHARE * wanted)?);
            }
        }
        found.is_doubtful = !objective.closes(found.error, sizes)?;
        if found.is_doubtful || !residual.is_within(question.accuracy.tol) {
            self.op.monitor().note_rounding();
        }
        Ok(true)
    }

    /// Asks the policy for a method whose errors are entry-wise, and tells whether one has taken over.
    pub fn hand_over(&mut self) -> Result<bool> {
        let Self { op, setup, name, .. } = *self;
        let spent = op.context().products() - self.first_product;
        setup.policy.sharpen(op.operator, &setup.cache, spent, || self.release())?;
        Ok(setup.policy.method() != name && !self.has_given_up)
    }

    /// The error from entry-wise evidence: that of the method in force, or a factor made for the purpose if that costs little.
    fn sharp_error(&mut self, x: &[f64], at: Stationarity, wanted: f64) -> Result<f64> {
        let mut error = self.run(|method, task| Ok(method.spectrum().sharp_error(task, at, wanted)?))?;
        if let Some(witness) = self.setup.policy.witness(self.op.operator).filter(|_| error.is_none()) {
            error = unless_halted(build(witness).spectrum().sharp_error(self.task(), at, wanted))?.flatten();
        }
        let Some(error) = error else { return Ok(f64::INFINITY) };
        let norm = self.op.operator.norm() + at.multiplier.abs();
        Ok(error + off_plane_error(self.op.subspace.miss(x), self.op.space().norm(at.misfit), error, norm))
    }

    /// How much lower the Lagrangian can get than at a point that is nearly stationary. It tries for `aim`.
    pub fn lagrangian_error(&mut self, x: &[f64], at: Stationarity, aim: Option<Aim>) -> Result<f64> {
        let residual = self.op.space().norm(at.misfit);
        if let Some(aim) = aim.filter(|_| !self.setup.policy.is_sharp()) {
            self.prove(aim.floor(residual))?;
        }
        let floor = self.floor();
        let error = error_bound(residual, floor + at.multiplier, at.diameter);
        let Some(aim) = aim.filter(|aim| error > 2.0 * aim.error && !self.op.monitor().halted()) else {
            return Ok(error);
        };
        // Unless A + μI is plainly indefinite, it may be rounding errors that stand in the way.
        let doubt = in_norm(self.op.operator.norm());
        let is_indefinite =
            self.method().spectrum().lowest_estimate().is_some_and(|lowest| lowest + at.multiplier < -doubt);
        let is_blurred = doubt * at.diameter * at.diameter > aim.error;
        if !self.setup.policy.is_sharp() && (is_indefinite || !is_blurred) {
            return Ok(error);
        }
        if self.setup.policy.witness(self.op.operator).is_none() {
            self.hand_over()?;
        }
        Ok(error.min(self.sharp_error(x, at, aim.error)?))
    }

    /// The error with which the method in force knows λ₁.
    fn rounding(&mut self) -> f64 {
        let op = self.op;
        self.method().spectrum().rounding(op)
    }

    /// The twin of the global minimiser, if the hard case makes it a mere reflection.
    pub fn twin(&mut self, question: &Question, global: &Minimiser) -> Result<Option<Minimiser>> {
        loop {
            let Some(mut twin) = self.reflect(question, global)? else { return Ok(None) };
            self.bound_by_floor(question, &mut twin);
            // It lies in the same region, so the global one's bound holds for it.
            twin.error = twin.error.min((twin.point.value - global.point.value + global.error).max(0.0));
            if self.accept(question, &mut twin, true)? {
                return Ok(Some(twin));
            }
        }
    }

    fn reflect(&mut self, question: &Question, global: &Minimiser) -> Result<Option<Minimiser>> {
        if !global.converged || global.multiplier == question.region.least_multiplier() {
            return Ok(None);
        }
        let rounding = self.rounding();
        let aim = question.singular_aim(global.multiplier, global.point.value, rounding);
        let radius = question.region.radius(0.0);
        let target = aim.residual.max(least_residual(rounding, radius));
        let floor = self.floor();
        let estimate = self.method().spectrum().lowest_estimate().unwrap_or(floor);
        if floor.max(estimate) + global.multiplier > target / radius {
            return Ok(None);
        }
        let Some(lowest) = self.lowest(|_| aim.for_eigenpair())?.filter(|lowest| lowest.converged) else {
            return Ok(None);
        };
        let along = self.op.space().dot(&lowest.vector, &question.displacement(&global.point.x));
        if (2.0 * along * (lowest.value + global.multiplier)).abs() > target {
            return Ok(None);
        }
        let x = vector::sum(&global.point.x, -2.0 * along, &lowest.vector);
        let twin = self.task().measure_at(question, x, global.multiplier, true)?;
        Ok(Some(Minimiser { is_fallback: global.is_fallback, ..twin }))
    }

    /// The second minimiser, given the global one.
    pub fn second(&mut self, question: &Question, global: &Minimiser) -> Result<Second<Minimiser>> {
        if !global.converged {
            return Ok(Second::Unknown);
        }
        if let Some(twin) = self.twin(question, global)? {
            return Ok(Second::Found(twin));
        }
        // Its multiplier lies below −λ₁, and the region allows none below `least`.
        let least = question.region.least_multiplier();
        if global.multiplier == least || self.floor() >= -least {
            return Ok(Second::Absent);
        }
        loop {
            let mut lowest_value = f64::NAN;
            let found = self.run(|method, task| {
                if method.spectrum().rules_out_second(task, global.multiplier, least)? {
                    return Ok(Second::Absent);
                }
                let aim =
                    question.singular_aim(global.multiplier, global.point.value, method.spectrum().rounding(task.op));
                match method.spectrum().lowest(task, &|_| aim.for_eigenpair())? {
                    Some(lowest) if lowest.converged => {
                        lowest_value = lowest.value;
                        method.second(task, question, global, &lowest, aim.residual)
                    }
                    _ => Ok(Second::Unknown),
                }
            })?;
            let floor = self.floor();
            let mut second = match found {
                Second::Found(second) if second.multiplier >= least => second,
                Second::Unknown => return Ok(Second::Unknown),
                _ => return Ok(Second::Absent),
            };
            // It is the exact second minimiser of a problem whose g is off by the residual, and whose λ₁ by the slack.
            let diameter = 2.0 * question.region.radius(0.0);
            let by_residual = second.error.min(error_bound(second.residual, 0.0, diameter));
            let error_at = |floor: f64| by_residual + error_bound(0.0, (floor - lowest_value).min(0.0), diameter);
            // The floor was placed for the global minimiser, whose value may allow a far larger gap.
            let aim = question.singular_aim(second.multiplier, second.point.value, 0.0);
            if error_at(floor) > 2.0 * aim.error {
                let rounding = self.rounding();
                self.prove(lowest_value - aim.slack().max(2.0 * rounding))?;
            }
            second.error = error_at(self.floor());
            if self.accept(question, &mut second, false)? {
                return Ok(Second::Found(second));
            }
        }
    }
}
