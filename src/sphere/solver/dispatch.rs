//! Calls on the method in force, and changes of method when the policy asks for one.

use super::SphereSolver;
use crate::error::Result;
use crate::settings::Method;
use crate::sphere::build;
use crate::sphere::effort::Budget;
use crate::sphere::method::{Attempt, Interruption, SphereMethod, Task};

/// What decides between the answers of two methods.
pub(super) struct Grade {
    /// Whether the method met its aim, so that no other answer is needed.
    pub is_final: bool,
    /// The lower, the better.
    pub value: f64,
}

/// The best answer of a method that is being left, from the work that it has done.
fn last_call<T>(
    call: &mut impl FnMut(&mut dyn SphereMethod, Task) -> Attempt<T>,
    method: &mut dyn SphereMethod,
    task: Task,
) -> Result<Option<T>> {
    match call(method, Task { budget: Budget::Spent, ..task }) {
        Ok(answer) => Ok(Some(answer)),
        Err(Interruption::Failed(error)) if !error.is_halt() && !error.is_overflow() => Err(error),
        Err(_) => Ok(None),
    }
}

impl SphereSolver<'_, '_> {
    /// Puts a fresh method of this name in force, and returns the one that was.
    fn change_method(&mut self, name: Method) -> Box<dyn SphereMethod> {
        let estimate = self.method().spectrum().lowest_estimate();
        let left = std::mem::replace(&mut self.state.method, build(name));
        self.state.name = name;
        if let Some(estimate) = estimate {
            self.state.least_seen = self.state.least_seen.min(estimate);
            self.method().expect_lowest(estimate);
        }
        left
    }

    /// The budget of the next call. The policy has a say only where it may change the method.
    fn budget(&self) -> Budget {
        match (self.effort.cap, self.setup.policy.budget()) {
            (Some(cap), _) => Budget::Cap(cap),
            (None, products) if products < usize::MAX && self.effort.is_thorough() => {
                Budget::Review(self.first_product.saturating_add(products))
            }
            (None, _) => Budget::Unlimited,
        }
    }

    /// Makes `call` on the method in force until it answers. Each time that the budget runs out, the policy decides.
    pub(super) fn run<T>(&mut self, call: impl FnMut(&mut dyn SphereMethod, Task) -> Attempt<T>) -> Result<T> {
        self.run_and_keep(call, None)
    }

    /// As [`Self::run`]. Given a `grade`, no change of method loses an answer: if the last method falls short, the best
    /// answer of all is returned.
    pub(super) fn run_and_keep<T>(
        &mut self,
        mut call: impl FnMut(&mut dyn SphereMethod, Task) -> Attempt<T>,
        grade: Option<fn(&T) -> Grade>,
    ) -> Result<T> {
        let Self { op, setup, first_product, .. } = *self;
        let mut kept = Vec::new();
        // The methods that were left before they formed an answer, and the time that is kept back for that.
        let mut deferred = Vec::new();
        let mut reservation = None;
        let answer = loop {
            if self.state.name != setup.policy.method() && !self.has_given_up {
                let left = self.change_method(setup.policy.method());
                deferred.extend(reservation.take().map(|reservation| (left, reservation)));
            }
            reservation = None;
            let task = Task { budget: self.budget(), ..self.task() };
            match call(self.method(), task) {
                Ok(answer) => break answer,
                // In a vast ball, curvature that is only rounding error can carry a point out of range.
                Err(Interruption::Failed(error)) if error.is_overflow() && self.hand_over()? => {}
                // Once told to stop, Lanczos gives its answer at once.
                Err(Interruption::Failed(error)) if error.is_halt() && self.state.name != Method::Lanczos => {
                    self.floor();
                    kept.extend(grade.map(|_| last_call(&mut call, self.method(), task)).transpose()?.flatten());
                    self.change_method(Method::Lanczos);
                    self.has_given_up = true;
                }
                Err(Interruption::Failed(error)) => return Err(error),
                Err(Interruption::OutOfBudget) => {
                    let spent = op.context().products() - first_product;
                    let to_go = self.method().products_to_go();
                    let pending = self.method().deferred_products().filter(|_| grade.is_some());
                    reservation = pending.map(|products| op.monitor().reserve(products));
                    setup.policy.reconsider(op.operator, &setup.cache, spent, to_go, || {
                        if grade.is_some() && pending.is_none() {
                            kept.extend(last_call(&mut call, self.method(), task)?);
                        }
                        self.release();
                        Ok(())
                    })?;
                }
            }
        };
        let Some(grade) = grade.filter(|grade| !grade(&answer).is_final) else { return Ok(answer) };
        for (mut method, _) in deferred {
            kept.extend(last_call(&mut call, method.as_mut(), self.task())?);
        }
        Ok(kept
            .into_iter()
            .fold(answer, |best, other| if grade(&other).value < grade(&best).value { other } else { best }))
    }

    /// Frees what another method could use.
    fn release(&mut self) {
        self.method().release();
        self.setup.preconditioning.borrow_mut().release();
    }

    /// Asks the policy for a method whose errors are entry-wise, and tells whether one has taken over.
    pub fn hand_over(&mut self) -> Result<bool> {
        if !self.effort.is_thorough() {
            return Ok(false);
        }
        let Self { op, setup, .. } = *self;
        let spent = op.context().products() - self.first_product;
        setup.policy.sharpen(op.operator, &setup.cache, spent, || self.release())?;
        Ok(setup.policy.method() != self.state.name && !self.has_given_up)
    }
}
