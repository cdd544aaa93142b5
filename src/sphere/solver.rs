//! The solver of one subspace. It runs the method that the policy names, and has every answer certified. Spheres in
//! the same subspace share what it has learnt of λ₁.

use super::method::{Attempt, Interruption, SphereMethod, Task};
use super::question::{Iterate, Lowest, Minimiser, Question, Second};
use super::{SolverSetup, build};
use crate::certify::accuracy::{Aim, EigenAim};
use crate::certify::bound::error_bound;
use crate::certify::rounding::LEAST_RESIDUAL;
use crate::error::Result;
use crate::linalg::vector;
use crate::operator::projected::Projected;
use crate::settings::Method;

pub(crate) struct SphereSolver<'p, 'a> {
    op: Projected<'p, 'a>,
    setup: &'p SolverSetup,
    floor: f64,
    /// The context's count of products when work on this subspace began.
    first_product: usize,
    name: Method,
    method: Holder<'p>,
}

enum Holder<'p> {
    Owned(Box<dyn SphereMethod>),
    Borrowed(&'p mut dyn SphereMethod),
}

impl<'p, 'a> SphereSolver<'p, 'a> {
    /// `floor` lies under λ₁ of a larger subspace, and so under this one's. The subspace must not be a point.
    pub fn new(op: Projected<'p, 'a>, setup: &'p SolverSetup, floor: f64) -> Self {
        let name = setup.policy.method();
        Self { op, setup, floor, first_product: op.context().products(), name, method: Holder::Owned(build(name)) }
    }

    /// A solver that goes on with the caller's own `method`, which has made all of the context's products so far.
    pub fn resuming(
        op: Projected<'p, 'a>,
        setup: &'p SolverSetup,
        name: Method,
        method: &'p mut dyn SphereMethod,
    ) -> Self {
        Self { op, setup, floor: f64::NEG_INFINITY, first_product: 0, name, method: Holder::Borrowed(method) }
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
            if self.name != setup.policy.method() {
                self.name = setup.policy.method();
                self.method = Holder::Owned(build(self.name));
            }
            let budget = first_product.saturating_add(setup.policy.budget());
            let task = Task { op, setup, floor: self.floor, budget };
            match call(self.method(), task) {
                Ok(answer) => return Ok(answer),
                Err(Interruption::Failed(error)) => return Err(error),
                Err(Interruption::OutOfBudget) => {
                    let spent = op.context().products() - first_product;
                    setup.policy.reconsider(op.operator, &setup.cache, spent, || self.method().release())?;
                }
            }
        }
    }

    /// The best floor under λ₁ so far.
    pub fn floor(&mut self) -> f64 {
        let op = self.op;
        let found = self.method().spectrum().floor(op);
        self.inherit(found);
        self.floor
    }

    /// Takes a floor that was proved elsewhere.
    pub fn inherit(&mut self, floor: f64) {
        self.floor = self.floor.max(floor);
    }

    /// Tries to raise the floor to `level`.
    pub fn prove(&mut self, level: f64) -> Result<bool> {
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
        let found = self.run(|method, task| method.global(task, question))?;
        Ok(found.map(|minimiser| self.certified(question, minimiser)))
    }

    fn certified(&mut self, question: &Question, minimiser: Minimiser) -> Minimiser {
        let curvature = self.floor() + minimiser.multiplier;
        let diameter = 2.0 * question.region.radius(minimiser.multiplier);
        Minimiser { error: error_bound(minimiser.residual, curvature, diameter), ..minimiser }
    }

    fn aim(&self, question: &Question, global: &Minimiser) -> Aim {
        let share = if self.name == Method::Factor { super::factor::SUB_ROUNDING } else { 1.0 };
        question.singular_aim(global.multiplier, global.value, share * self.op.operator.rounding())
    }

    /// The twin of the global minimiser, if the hard case makes it a mere reflection.
    pub fn twin(&mut self, question: &Question, global: &Minimiser) -> Result<Option<Minimiser>> {
        let aim = self.aim(question, global);
        let radius = question.region.radius(0.0);
        let target = aim.residual.max(LEAST_RESIDUAL * self.op.operator.rounding() * radius);
        if !global.converged || global.multiplier == question.region.least_multiplier() {
            return Ok(None);
        }
        let floor = self.floor();
        let estimate = self.method().spectrum().lowest_estimate().unwrap_or(floor);
        if floor.max(estimate) + global.multiplier > target / radius {
            return Ok(None);
        }
        let Some(lowest) = self.lowest(|_| aim.for_eigenpair())?.filter(|lowest| lowest.converged) else {
            return Ok(None);
        };
        let along = self.op.space().dot(&lowest.vector, &global.x);
        if (2.0 * along * (lowest.value + global.multiplier)).abs() > target {
            return Ok(None);
        }
        let x = vector::sum(&global.x, -2.0 * along, &lowest.vector);
        let task = Task { op: self.op, setup: self.setup, floor, budget: usize::MAX };
        let twin = task.measure(question, Iterate { x, multiplier: global.multiplier, converged: true })?;
        Ok(Some(self.certified(question, Minimiser { is_fallback: global.is_fallback, ..twin })))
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
        let aim = self.aim(question, global);
        let mut lowest_value = f64::NAN;
        let found = self.run(|method, task| {
            if method.spectrum().rules_out_second(task, global.multiplier, least)? {
                return Ok(Second::Absent);
            }
            match method.spectrum().lowest(task, &|_| aim.for_eigenpair())? {
                Some(lowest) if lowest.converged => {
                    lowest_value = lowest.value;
                    method.second(task, question, global, &lowest, aim.residual)
                }
                _ => Ok(Second::Unknown),
            }
        })?;
        let floor = self.floor();
        Ok(match found {
            Second::Found(second) if second.multiplier < least => Second::Absent,
            Second::Found(second) => {
                // It is the exact second minimiser of a problem whose g is off by the residual, and whose λ₁ by the slack.
                let slack = (lowest_value - floor).max(0.0);
                let error = error_bound(second.residual, -slack, 2.0 * question.region.radius(0.0));
                Second::Found(Minimiser { error, ..second })
            }
            other => other,
        })
    }
}
