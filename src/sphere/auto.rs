//! Which method runs, and with which preconditioner. What is named is kept. `auto` starts with the cheapest, and changes
//! over once that has cost as much as another is predicted to, or is set to, or once its rounding errors hide the answer.

use std::cell::{Cell, RefCell};

use super::cache::{MatrixCache, has_room_for_dense};
use super::cost::{Costs, Offer};
use super::factor::{SMALL, is_factored_densely};
use crate::error::{Error, Result};
use crate::operator::scaled::ScaledOperator;
use crate::settings::{Method, Preconditioner, Settings};

/// Up to this dimension `auto` is dense: the full spectrum takes under a millisecond, and its proof is exact.
const ALWAYS_DENSE: usize = 64;
/// Products on one face after which `auto` orders the matrix. The ordering costs as much as a few hundred.
const FIRST_REVIEW: usize = 1500;
/// Those after which it looks at what needs no ordering, or a cheap one: multigrid, and the factor of a thin band.
const EARLY_REVIEW: usize = 300;
/// Below this dimension all products up to the first review take a few milliseconds.
const EARLY_DIM: usize = 10_000;
/// Products after which a preconditioner is reviewed. A good one needs about a third of them.
const PRECONDITIONED_REVIEW: usize = 400;
/// It changes over early when the products still to come are predicted to cost this share of another way. The
/// prediction falls short on just those matrices on which convergence stalls.
const PREDICTED_SHARE: f64 = 0.5;
/// It waits, until it has paid for the other way twice, while they are predicted to cost less than this share.
const NEARLY_DONE: f64 = 0.2;
/// What Lanczos may cost before it gives up, in products.
const LANCZOS_LIMIT: f64 = 200_000.0;

/// A method and its preconditioner.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Choice {
    pub method: Method,
    pub preconditioner: Preconditioner,
}

impl Choice {
    pub fn of(method: Method) -> Self {
        Self { method, preconditioner: Preconditioner::Auto }
    }

    pub fn in_settings(settings: &Settings) -> Self {
        Self { method: settings.method, preconditioner: settings.preconditioner }
    }

    /// Names the caller's own preconditioner if there is one, and refuses one that would go unused.
    fn checked(mut self, has_custom: bool) -> Result<Self> {
        let refuse = |reason: String| Err(Error::invalid("preconditioner", reason));
        match (self.preconditioner, has_custom) {
            (Preconditioner::Auto | Preconditioner::Custom, true) => self.preconditioner = Preconditioner::Custom,
            (Preconditioner::Custom, false) => return refuse("is custom, but none was given".into()),
            (named, true) => return refuse(format!("is {named}, but one of your own was given too")),
            (_, false) => {}
        }
        if self.preconditioner != Preconditioner::Auto && !matches!(self.method, Method::Auto | Method::Davidson) {
            return refuse(format!("method {} takes none; use davidson or auto", self.method));
        }
        Ok(self)
    }

    /// Whether a caller who made this choice allows that one.
    fn allows(self, other: Self) -> bool {
        let preconditioners = [Preconditioner::Auto, other.preconditioner];
        let fits = other.method != Method::Davidson || preconditioners.contains(&self.preconditioner);
        fits && [Method::Auto, other.method].contains(&self.method)
    }
}

/// The method that `auto` starts with.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Start {
    Cheapest,
    /// One that can stop early, even on a small matrix. An optimiser's step may need only a few products.
    Iterative,
}

pub(crate) struct Policy {
    /// What the caller chose.
    choice: Choice,
    running: Cell<Offer>,
    /// The face's products when that began, and when it is to be reviewed.
    began: Cell<usize>,
    budget: Cell<usize>,
    /// What has been left, never to be taken up again.
    left: RefCell<Vec<Choice>>,
    /// What Lanczos is expected to cost, should it be returned to.
    lanczos_cost: Cell<f64>,
    /// Whether it is `auto`, and may still call on another method when rounding errors stand in the way.
    may_sharpen: Cell<bool>,
    has_changed: Cell<bool>,
}

impl Policy {
    pub fn new(choice: Choice, start: Start, operator: &ScaledOperator, cache: &MatrixCache) -> Result<Self> {
        let choice = choice.checked(operator.custom.is_some())?;
        let davidson = |preconditioner| Choice { method: Method::Davidson, preconditioner };
        let is_early = operator.dim() >= EARLY_DIM && operator.with_entries(|matrix| !matrix.is_dense()) == Some(true);
        let (first, budget) = match (choice.method, choice.preconditioner) {
            (Method::Auto, Preconditioner::Auto)
                if start == Start::Cheapest && operator.dim() <= ALWAYS_DENSE && !operator.space().is_spread() =>
            {
                (Choice::of(Method::Dense), usize::MAX)
            }
            (Method::Auto, Preconditioner::Auto) => {
                (Choice::of(Method::Lanczos), if is_early { EARLY_REVIEW } else { FIRST_REVIEW })
            }
            (Method::Auto, named) => (davidson(named), FIRST_REVIEW),
            (Method::Davidson, Preconditioner::Auto) if cache.suits_multigrid(operator) => {
                (davidson(Preconditioner::Multigrid), PRECONDITIONED_REVIEW)
            }
            (Method::Davidson, Preconditioner::Auto) => (davidson(Preconditioner::Diagonal), FIRST_REVIEW),
            _ => (choice, usize::MAX),
        };
        let per_product =
            if first.method == Method::Davidson { Costs { operator, cache }.least_davidson_step() } else { 1.0 };
        Ok(Self {
            choice,
            running: Cell::new(Offer { choice: first, cost: 0.0, per_product }),
            began: Cell::new(0),
            budget: Cell::new(budget),
            left: RefCell::default(),
            lanczos_cost: Cell::new(LANCZOS_LIMIT),
            may_sharpen: Cell::new(choice.method == Method::Auto),
            has_changed: Cell::new(false),
        })
    }

    /// The method in force, which is never `Auto`.
    pub fn method(&self) -> Method {
        self.running.get().choice.method
    }

    /// The preconditioner in force. It is `Auto` where the method takes none.
    pub fn preconditioner(&self) -> Preconditioner {
        self.running.get().choice.preconditioner
    }

    /// The same, for a report.
    pub fn reported_preconditioner(&self) -> Option<Preconditioner> {
        Some(self.preconditioner()).filter(|&kind| kind != Preconditioner::Auto)
    }

    /// Whether the method or the preconditioner in force is no longer the first.
    pub fn has_changed(&self) -> bool {
        self.has_changed.get()
    }

    /// The choice that gives another thread a policy like this one.
    pub fn choice(&self) -> Choice {
        self.choice
    }

    /// Whether the errors of the method in force are entry-wise on every face.
    pub(super) fn is_sharp(&self) -> bool {
        self.method() == Method::Factor
    }

    /// A sharp method that costs so little that it may supply the proof for another's point.
    pub(super) fn witness(&self, operator: &ScaledOperator) -> Option<Method> {
        (operator.dim() <= SMALL && !operator.is_coupled() && !operator.space().is_spread()).then_some(Method::Factor)
    }

    /// Changes over to a method with entry-wise errors, if this is `auto` and one fits. `release` frees memory for it.
    pub(super) fn sharpen(
        &self,
        operator: &ScaledOperator,
        cache: &MatrixCache,
        spent: usize,
        release: impl FnOnce(),
    ) -> Result<()> {
        // No method is sharper than its products.
        if self.is_sharp() || operator.is_coupled() || operator.noise() > 0.0 || !self.may_sharpen.replace(false) {
            return Ok(());
        }
        operator.copy_entries()?;
        let is_dense = is_factored_densely(operator);
        let may_fit = if is_dense { has_room_for_dense(operator) } else { cache.predict_factor(operator)?.is_some() };
        if may_fit {
            release();
            if is_dense || cache.has_room_for_factor(operator, true) {
                self.change_to(Offer { choice: Choice::of(Method::Factor), cost: 0.0, per_product: 1.0 }, spent);
                return Ok(());
            }
        }
        let costs = Costs { operator, cache };
        if self.method() != Method::Davidson
            && let Some(diagonal) = costs.diagonal()?
        {
            let multigrid = costs.multigrid().filter(|_| cache.suits_multigrid(operator));
            if let Some(offer) = multigrid.into_iter().chain([diagonal]).find(|offer| self.is_open(offer)) {
                self.change_to(offer, spent);
            }
        }
        Ok(())
    }

    /// The products that the method may spend on one face before [`Self::reconsider`] is called.
    pub(super) fn budget(&self) -> usize {
        self.budget.get()
    }

    /// Raises the budget or changes over, now that `spent` products on one face have not finished it, and `to_go`
    /// more are expected. `release` frees the method's memory.
    pub(super) fn reconsider(
        &self,
        operator: &ScaledOperator,
        cache: &MatrixCache,
        spent: usize,
        to_go: f64,
        release: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        operator.copy_entries()?;
        // An iteration that leaves a step of both recurrences unspent has ended for want of progress.
        let is_stuck = spent + 2 <= self.budget();
        let own = spent.max(self.budget()).saturating_sub(self.began.get());
        let per_product = self.running.get().per_product;
        let paid = per_product * own as f64;
        let to_pay = per_product * to_go;
        let is_late = is_stuck || paid >= FIRST_REVIEW as f64;
        let is_due = |offer: &Offer| {
            let is_nearly_done = to_pay > 0.0 && to_pay < NEARLY_DONE * offer.cost && paid < 2.0 * offer.cost;
            is_stuck || to_pay >= PREDICTED_SHARE * offer.cost || (offer.cost <= paid + per_product && !is_nearly_done)
        };
        let offers = self.offers(&Costs { operator, cache }, is_late, is_due)?;
        let best = offers.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost));
        let Some(offer) = best.filter(is_due) else {
            let cost =
                best.map_or(
                    f64::INFINITY,
                    |offer| if offer.cost > paid + per_product { offer.cost } else { 2.0 * offer.cost },
                );
            let limit = if is_late { cost } else { cost.min(FIRST_REVIEW as f64) };
            let own = if limit.is_finite() {
                ((limit / per_product).ceil() as usize).min(2 * own).max(own + 2)
            } else {
                usize::MAX
            };
            self.budget.set(self.began.get().saturating_add(own));
            return Ok(());
        };
        release()?;
        if self.method() == Method::Lanczos {
            self.lanczos_cost.set(if is_stuck {
                f64::INFINITY
            } else {
                (paid + to_pay).clamp(4.0 * paid, LANCZOS_LIMIT.max(4.0 * paid))
            });
        }
        let needs_factor =
            offer.choice.method == Method::Factor || offer.choice.preconditioner == Preconditioner::Cholesky;
        if needs_factor && !cache.has_room_for_factor(operator, offer.choice.method == Method::Factor) {
            self.left.borrow_mut().push(offer.choice);
        } else {
            self.change_to(offer, spent);
        }
        Ok(())
    }

    /// The ways that may come next. Those that take work to find are looked for only when it `is_late`, or they are due.
    fn offers(&self, costs: &Costs, is_late: bool, is_due: impl Fn(&Offer) -> bool) -> Result<Vec<Offer>> {
        let Costs { operator, cache } = *costs;
        let multigrid = costs
            .multigrid()
            .filter(|offer| self.is_open(offer) && (!is_due(offer) || cache.suits_multigrid(operator)));
        let mut offers = Vec::from_iter(multigrid);
        let is_thin = operator.stored().is_some_and(|(matrix, _)| matrix.is_thin());
        // No factor of a large mesh beats multigrid, and ordering it would cost as much.
        let is_settled = multigrid.is_some_and(|offer| is_due(&offer)) && operator.whole_dim() >= EARLY_DIM;
        if is_thin || (is_late && !is_settled) {
            offers.extend(costs.direct()?);
            offers.extend(costs.diagonal()?);
        }
        let cost = self.lanczos_cost.get();
        offers.extend(cost.is_finite().then_some(Offer {
            choice: Choice::of(Method::Lanczos),
            cost,
            per_product: 1.0,
        }));
        offers.retain(|offer| self.is_open(offer));
        Ok(offers)
    }

    fn is_open(&self, Offer { choice, .. }: &Offer) -> bool {
        self.choice.allows(*choice) && *choice != self.running.get().choice && !self.left.borrow().contains(choice)
    }

    /// Lanczos alone may be returned to, once nothing else is cheaper.
    fn change_to(&self, offer: Offer, spent: usize) {
        let before = self.running.replace(offer).choice;
        if before.method != Method::Lanczos || self.left.borrow().iter().any(|left| left.method == Method::Davidson) {
            self.left.borrow_mut().push(before);
        }
        self.has_changed.set(true);
        self.began.set(spent);
        self.budget.set(match offer.choice {
            Choice { preconditioner: Preconditioner::Diagonal, .. } | Choice { method: Method::Lanczos, .. } => {
                spent + FIRST_REVIEW
            }
            Choice { method: Method::Davidson, .. } => spent + PRECONDITIONED_REVIEW,
            _ => usize::MAX,
        });
    }
}
