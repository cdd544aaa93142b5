//! Calls on the method in force, and changes of method when the policy asks for one.

use super::{SolverState, SphereSolver};
use crate::error::{Error, Halt, Result};
use crate::spectrum::{Attempt, Budget, Interruption, Task};
use crate::sphere::method::SphereMethod;
use crate::{Method, MethodRun};

/// The quality of a method's answer, by which the answers of two methods are compared.
pub(super) struct Grade {
    /// Whether the method met its stopping criterion, so that no other method's answer is needed.
    pub is_final: bool,
    /// The answer's objective value or eigenvalue. The lower, the better.
    pub value: f64,
}

/// Runs `call`, and credits its products to `method` in the list of methods that the result reports.
pub(super) fn recorded<T>(method: Method, task: Task, call: impl FnOnce() -> T) -> T {
    let context = task.op.context();
    let before = context.products();
    let outcome = call();
    let preconditioner = (method == Method::Davidson).then_some(task.preconditioner.kind);
    context.record(MethodRun { method, preconditioner, products: (context.products() - before) as u64 });
    outcome
}

/// Repeats `call` with no budget on a method that is being abandoned, to get the best answer from the work that it has
/// done. `None` if it has none to give.
fn best_answer_so_far<T>(
    call: &mut impl FnMut(&mut dyn SphereMethod, Task) -> Attempt<T>,
    state: &mut SolverState,
    task: Task,
) -> Result<Option<T>> {
    match recorded(state.name, task, || call(state.method.as_mut(), Task { budget: Budget::Spent, ..task })) {
        Ok(answer) => Ok(Some(answer)),
        Err(Interruption::Failed(Error::Halted(Halt) | Error::Invalid { is_overflow: true, .. })) => Ok(None),
        Err(Interruption::OutOfBudget) => Ok(None),
        Err(Interruption::Failed(error)) => Err(error),
    }
}

impl SphereSolver<'_> {
    /// Puts a fresh method of this name in force, passes it the estimate of λ₁, and returns the previous method's
    /// state.
    fn change_method(&mut self, name: Method) -> SolverState {
        let estimate = self.method().spectrum().lowest_estimate();
        let previous = std::mem::replace(&mut self.state, SolverState::new(name, self.setup));
        self.state.least_seen = previous.least_seen;
        if let Some(estimate) = estimate {
            self.state.least_seen = self.state.least_seen.min(estimate);
            self.method().expect_lowest(estimate);
        }
        previous
    }

    /// The budget of products for the next call: the caller's cap, or else the policy's next review if the method may
    /// be changed.
    fn budget(&self) -> Budget {
        match self.effort.cap {
            Some(cap) => Budget::Cap(cap),
            None if self.effort.is_thorough() => self.setup.until_review(self.first_product),
            None => Budget::Unlimited,
        }
    }

    /// Makes `call` on the method in force until it answers. Each time that the budget runs out, the policy grants more
    /// products or changes the method.
    pub(super) fn run<T>(&mut self, call: impl FnMut(&mut dyn SphereMethod, Task) -> Attempt<T>) -> Result<T> {
        self.run_and_keep(call, None)
    }

    /// Makes `call` on the method in force until it answers, and changes the method when the policy says so. Given a
    /// `grade`, no change loses an answer: if the last method does not converge, the best answer of all is returned.
    pub(super) fn run_and_keep<T>(
        &mut self,
        mut call: impl FnMut(&mut dyn SphereMethod, Task) -> Attempt<T>,
        grade: Option<fn(&T) -> Grade>,
    ) -> Result<T> {
        let Self { op, setup, first_product, .. } = *self;
        // The answers of the methods that were abandoned.
        let mut kept = Vec::new();
        // The methods that were abandoned before they formed an answer, each with the time that is reserved to form it.
        let mut deferred = Vec::new();
        let mut reservation = None;
        let answer = loop {
            if self.state.name != setup.running().method && !self.has_given_up {
                let previous = self.change_method(setup.running().method);
                deferred.extend(reservation.take().map(|reservation| (previous, reservation)));
            }
            reservation = None;
            let task = Task { budget: self.budget(), ..self.task() };
            match recorded(self.state.name, task, || call(self.method(), task)) {
                Ok(answer) => break answer,
                // In a vast ball, a curvature that is only rounding error can make the point overflow. Try again with
                // an entry-wise method, if the policy has one.
                Err(Interruption::Failed(Error::Invalid { is_overflow: true, .. }))
                    if self.switch_to_entrywise()? => {}
                // The solve was told to stop. Change to Lanczos, which then gives an answer at once.
                Err(Interruption::Failed(Error::Halted(Halt))) if self.state.name != Method::Lanczos => {
                    self.floor();
                    if grade.is_some() {
                        kept.extend(best_answer_so_far(&mut call, &mut self.state, task)?);
                    }
                    self.change_method(Method::Lanczos);
                    self.has_given_up = true;
                }
                Err(Interruption::Failed(error)) => return Err(error),
                Err(Interruption::OutOfBudget) => {
                    let spent = op.context().products() - first_product;
                    let to_go = self.method().products_to_go();
                    let pending = self.method().deferred_products().filter(|_| grade.is_some());
                    reservation = pending.map(|products| op.monitor().reserve(products));
                    setup.review(spent, to_go, || {
                        if grade.is_some() && pending.is_none() {
                            kept.extend(best_answer_so_far(&mut call, &mut self.state, task)?);
                        }
                        self.release()
                    })?;
                }
            }
        };
        let Some(grade) = grade.filter(|grade| !grade(&answer).is_final) else { return Ok(answer) };
        for (mut state, _) in deferred {
            kept.extend(best_answer_so_far(&mut call, &mut state, self.task())?);
        }
        let better = |best: T, other: T| if grade(&other).value < grade(&best).value { other } else { best };
        Ok(kept.into_iter().fold(answer, better))
    }

    /// Frees the memory of the method and preconditioner in force, so that another method can use it.
    fn release(&mut self) -> Result<()> {
        self.method().release();
        self.setup.shared.preconditioning.borrow_mut().release();
        Ok(())
    }

    /// Asks the policy for a method whose rounding errors are entry-wise, not relative to ‖A‖. Returns whether such a
    /// method will take the next call.
    pub fn switch_to_entrywise(&mut self) -> Result<bool> {
        if !self.effort.is_thorough() {
            return Ok(false);
        }
        let Self { op, setup, .. } = *self;
        let spent = op.context().products() - self.first_product;
        setup.review_rounding(spent, || self.release())?;
        Ok(setup.running().method != self.state.name && !self.has_given_up)
    }
}
