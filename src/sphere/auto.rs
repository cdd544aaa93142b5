//! Which method runs. A method that is named is kept. `auto` starts with the cheapest, and changes over once that has
//! cost as much as a factorisation is predicted to, or is set to, or once its rounding errors hide the answer.

use std::cell::Cell;

use super::cache::{MatrixCache, fits_dense};
use super::factor::{SMALL, is_factored_densely};
use crate::error::Result;
use crate::operator::scaled::ScaledOperator;
use crate::settings::Method;

/// Up to this dimension `auto` is dense: the full spectrum takes under a millisecond, and its proof is exact.
const ALWAYS_DENSE: usize = 64;
/// Products on one face after which `auto` orders the matrix. The ordering costs as much as a few hundred.
pub(crate) const FIRST_REVIEW: usize = 1500;
/// The same for a matrix that is known to be a thin band, whose factor is sure to be cheap.
const THIN_REVIEW: usize = 300;
/// It changes over early when the products still to come are predicted to cost this share of a factorisation. The
/// prediction falls short on just those matrices on which convergence stalls.
const PREDICTED_SHARE: f64 = 0.5;
/// The cost of the factor method in units of one sparse entry: per multiplication of one factorisation, per entry of
/// the factor, and per variable. It makes about six factorisations and fifty solves.
const FACTOR_COST: [f64; 3] = [1.5, 500.0, 6000.0];
/// The cost of an eigendecomposition in those units, over n³.
const DENSE_COST: f64 = 0.5;

pub(crate) struct Policy {
    is_auto: bool,
    method: Cell<Method>,
    budget: Cell<usize>,
    /// Whether it is `auto`, and may still call on the factor method when rounding errors stand in the way.
    may_sharpen: Cell<bool>,
}

impl Policy {
    pub fn new(choice: Method, operator: &ScaledOperator) -> Self {
        let (method, budget) = match choice {
            Method::Auto if operator.dim() <= ALWAYS_DENSE => (Method::Dense, usize::MAX),
            Method::Auto if operator.stored().is_some_and(|(matrix, _)| matrix.is_thin()) => {
                (Method::Lanczos, THIN_REVIEW)
            }
            Method::Auto => (Method::Lanczos, FIRST_REVIEW),
            named => (named, usize::MAX),
        };
        Self {
            is_auto: choice == Method::Auto,
            method: Cell::new(method),
            budget: Cell::new(budget),
            may_sharpen: Cell::new(choice == Method::Auto),
        }
    }

    /// The method in force, which is never `Auto`.
    pub fn method(&self) -> Method {
        self.method.get()
    }

    /// The choice that gives another thread a policy like this one.
    pub fn choice(&self) -> Method {
        if self.is_auto { Method::Auto } else { self.method() }
    }

    /// Whether the errors of the method in force are entry-wise. Those of the others are relative to ‖A‖.
    pub(super) fn is_sharp(&self) -> bool {
        self.method() == Method::Factor
    }

    /// A sharp method that costs so little that it may supply the proof for another's point.
    pub(super) fn witness(&self, operator: &ScaledOperator) -> Option<Method> {
        (operator.dim() <= SMALL && !operator.is_coupled()).then_some(Method::Factor)
    }

    /// Changes over to a sharp method, if this is `auto` and one fits. `release` frees the Krylov vectors for it.
    pub(super) fn sharpen(&self, operator: &ScaledOperator, cache: &MatrixCache, release: impl FnOnce()) -> Result<()> {
        if self.is_sharp() || operator.is_coupled() || !self.may_sharpen.replace(false) {
            return Ok(());
        }
        let is_dense = is_factored_densely(operator);
        if is_dense || cache.predict_factor(operator)?.is_some() {
            release();
            if is_dense || cache.has_room_for_factor(operator) {
                self.method.set(Method::Factor);
                self.budget.set(usize::MAX);
            }
        }
        Ok(())
    }

    /// The products that the method may spend on one face before [`Self::reconsider`] is called.
    pub(super) fn budget(&self) -> usize {
        self.budget.get()
    }

    /// Raises the budget or changes over, now that `spent` products on one face have not finished it, and `to_go`
    /// more are expected. `release` frees the Krylov vectors for a factor.
    pub(super) fn reconsider(
        &self,
        operator: &ScaledOperator,
        cache: &MatrixCache,
        spent: usize,
        to_go: f64,
        release: impl FnOnce(),
    ) -> Result<()> {
        // An iteration that leaves a step of both recurrences unspent has ended for want of progress.
        let is_stuck = spent + 2 <= self.budget();
        let spent = spent.max(self.budget());
        self.budget.set(usize::MAX);
        let Some((method, cost)) = alternative(operator, cache)? else { return Ok(()) };
        if !is_stuck && cost > spent as f64 + 1.0 && to_go < PREDICTED_SHARE * cost {
            self.budget.set((cost as usize).min(2 * spent));
            return Ok(());
        }
        release();
        if method == Method::Dense || cache.has_room_for_factor(operator) {
            self.method.set(method);
        }
        Ok(())
    }
}

/// The direct method that fits in memory, if any does, and its predicted cost in products.
fn alternative(operator: &ScaledOperator, cache: &MatrixCache) -> Result<Option<(Method, f64)>> {
    let n = operator.dim() as f64;
    let dense_cost = DENSE_COST * n.powi(3) / operator.step_cost();
    Ok(match operator.stored() {
        Some((matrix, _)) if matrix.is_dense() && fits_dense(operator) => Some((Method::Dense, dense_cost)),
        Some(_) => cache.predict_factor(operator)?.map(|size| {
            let work = FACTOR_COST[0] * size.flops + FACTOR_COST[1] * size.fill + FACTOR_COST[2] * n;
            (Method::Factor, work / operator.step_cost())
        }),
        None => fits_dense(operator).then_some((Method::Dense, n + dense_cost)),
    })
}
