//! The policy: which method runs, and with which preconditioner.
//!
//! A method or preconditioner that the caller names is kept. `auto` starts with the cheapest method. It changes to another once
//! the first has cost as much as the other is predicted to, or is on course to, or once rounding errors hide the answer.
//!
//! Each rule is a pure function from the present [`Policy`] and some [`Facts`] to the next policy. Some facts are dear to
//! measure, so a rule that lacks one returns its name, and is called again once `cost.rs` has measured it. All costs are counted
//! in Lanczos products.

use crate::error::{Error, Result};
use crate::settings::{Method, Preconditioner};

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
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Choice {
    pub method: Method,
    pub preconditioner: Preconditioner,
}

impl Choice {
    pub fn of(method: Method) -> Self {
        Self { method, preconditioner: Preconditioner::Auto }
    }

    /// Davidson's method with this preconditioner.
    pub fn davidson(preconditioner: Preconditioner) -> Self {
        Self { method: Method::Davidson, preconditioner }
    }

    /// The preconditioner as a result reports it, which is `None` for a method that takes none.
    pub fn reported_preconditioner(self) -> Option<Preconditioner> {
        Some(self.preconditioner).filter(|&kind| kind != Preconditioner::Auto)
    }

    /// Names the caller's own preconditioner if there is one, and refuses one that would go unused.
    pub(super) fn checked(mut self, has_custom: bool) -> Result<Self> {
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

/// A way to solve a face, and its predicted cost.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub choice: Choice,
    /// The cost of one whole solve, set-up included.
    pub cost: f64,
    /// The cost of each product that it makes, with the work that comes with that product.
    pub per_product: f64,
}

impl Offer {
    /// A method with no preconditioner, at this cost.
    pub fn plain(method: Method, cost: f64) -> Self {
        Self { choice: Choice::of(method), cost, per_product: 1.0 }
    }
}

/// What the rules know of the matrix. A field that has a [`Fact`] of its name is `None` until it has been measured.
#[derive(Clone, Default)]
pub(super) struct Facts {
    /// The number of variables.
    pub dim: usize,
    /// Whether the variables are spread over ranks.
    pub is_distributed: bool,
    /// Whether A is a stored sparse matrix.
    pub is_sparse: bool,
    /// Whether A is stored in a band so thin that ordering it costs little.
    pub is_thin: bool,
    /// Whether a method could work entry by entry: the products are exact, and no metric mixes the variables.
    pub has_exact_entries: bool,
    /// The cost of a step of Davidson's method, its preconditioner apart.
    pub davidson_step: f64,
    /// Davidson's method with multigrid, if A is stored and the levels fit in memory.
    pub multigrid: Option<Option<Offer>>,
    /// Whether the signs of A's entries promise that multigrid works.
    pub suits_multigrid: Option<bool>,
    /// Davidson's method with the diagonal, if the rows differ enough in size.
    pub diagonal: Option<Option<Offer>>,
    /// The ways that factor or diagonalise A, and fit in memory.
    pub direct: Option<Vec<Offer>>,
    /// Whether a Cholesky factor is predicted to fit in memory.
    pub factor_may_fit: Option<bool>,
}

/// Names a field of [`Facts`] that is measured only when a rule needs it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fact {
    Multigrid,
    SuitsMultigrid,
    Diagonal,
    Direct,
    FactorMayFit,
}

/// What a rule has decided, or else the fact that it needs first.
pub(super) type Decision<T> = Result<T, Fact>;

/// The choice in force, and the history that the next choice depends on. Products are counted from the start of work on a face.
#[derive(Clone)]
pub(crate) struct Policy {
    /// What the caller asked for.
    requested: Choice,
    running: Offer,
    /// The count of products at which the running choice began.
    began: usize,
    /// The count of products at which the running choice is to be reviewed. `None` if it runs to its end.
    review_at: Option<usize>,
    /// The choices that were abandoned or did not fit in memory. None of them is taken up again.
    ruled_out: Vec<Choice>,
    /// What Lanczos is expected to cost, should it be returned to.
    lanczos_cost: f64,
    /// Whether rounding errors may still cause a change of method. Under `auto` they may do so once.
    may_change_for_rounding: bool,
    has_changed: bool,
}

impl Policy {
    /// The policy at the start of a solve.
    pub(super) fn first(requested: Choice, start: Start, facts: &Facts) -> Decision<Self> {
        let is_small = facts.dim <= ALWAYS_DENSE && !facts.is_distributed;
        let (choice, review_at) = match (requested.method, requested.preconditioner) {
            (Method::Auto, Preconditioner::Auto) if is_small && start == Start::Cheapest => {
                (Choice::of(Method::Dense), None)
            }
            (Method::Auto, Preconditioner::Auto) => {
                let is_early = facts.dim >= EARLY_DIM && facts.is_sparse;
                (Choice::of(Method::Lanczos), Some(if is_early { EARLY_REVIEW } else { FIRST_REVIEW }))
            }
            (Method::Auto, named) => (Choice::davidson(named), Some(FIRST_REVIEW)),
            (Method::Davidson, Preconditioner::Auto) if facts.suits_multigrid.ok_or(Fact::SuitsMultigrid)? => {
                (Choice::davidson(Preconditioner::Multigrid), Some(PRECONDITIONED_REVIEW))
            }
            (Method::Davidson, Preconditioner::Auto) => {
                (Choice::davidson(Preconditioner::Diagonal), Some(FIRST_REVIEW))
            }
            _ => (requested, None),
        };
        let per_product = if choice.method == Method::Davidson { facts.davidson_step } else { 1.0 };
        Ok(Self {
            requested,
            running: Offer { choice, cost: 0.0, per_product },
            began: 0,
            review_at,
            ruled_out: Vec::new(),
            lanczos_cost: LANCZOS_LIMIT,
            may_change_for_rounding: requested.method == Method::Auto,
            has_changed: false,
        })
    }

    /// The choice in force. Its method is never `Auto`, and its preconditioner is `Auto` where the method takes none.
    pub fn running(&self) -> Choice {
        self.running.choice
    }

    /// Whether the choice in force is no longer the first.
    pub fn has_changed(&self) -> bool {
        self.has_changed
    }

    /// The count of products on one face at which [`Self::after_review`] is to be applied, if at all.
    pub(super) fn review_at(&self) -> Option<usize> {
        self.review_at
    }

    /// Excludes a choice that has turned out not to fit in memory.
    pub(super) fn rule_out(&mut self, choice: Choice) {
        self.ruled_out.push(choice);
    }

    /// The policy after `spent` products have not finished a face, and `to_go` more are expected. Zero stands for no prediction.
    /// It either changes to the cheapest other choice, or sets a later review.
    pub(super) fn after_review(&self, facts: &Facts, spent: usize, to_go: f64) -> Decision<Self> {
        let allowed = self.review_at.unwrap_or(spent);
        // An iteration that leaves a step of both recurrences unspent has ended for want of progress.
        let is_stuck = spent + 2 <= allowed;
        let products = spent.max(allowed).saturating_sub(self.began);
        let per_product = self.running.per_product;
        let paid = per_product * products as f64;
        let to_pay = per_product * to_go;
        let is_late = is_stuck || paid >= FIRST_REVIEW as f64;
        let is_paid_for = |offer: &Offer| offer.cost <= paid + per_product;
        let is_due = |offer: &Offer| {
            let is_nearly_done = to_pay > 0.0 && to_pay < NEARLY_DONE * offer.cost && paid < 2.0 * offer.cost;
            is_stuck || to_pay >= PREDICTED_SHARE * offer.cost || (is_paid_for(offer) && !is_nearly_done)
        };
        let cheapest = self.offers(facts, is_late, is_due)?.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost));
        if let Some(offer) = cheapest.filter(is_due) {
            let mut next = self.changed_to(offer, spent);
            if self.running().method == Method::Lanczos {
                let expected = (paid + to_pay).clamp(4.0 * paid, LANCZOS_LIMIT.max(4.0 * paid));
                next.lanczos_cost = if is_stuck { f64::INFINITY } else { expected };
            }
            return Ok(next);
        }
        // The next review comes when the cheapest offer falls due, or the dearer facts do, or the products have doubled.
        let due_at = cheapest.map_or(f64::INFINITY, |offer| offer.cost * if is_paid_for(&offer) { 2.0 } else { 1.0 });
        let due_at = if is_late { due_at } else { due_at.min(FIRST_REVIEW as f64) };
        let until_review = ((due_at / per_product).ceil() as usize).min(2 * products).max(products + 2);
        Ok(Self { review_at: due_at.is_finite().then_some(self.began + until_review), ..self.clone() })
    }

    /// The policy after rounding errors have hidden the answer, with `spent` products made on the face. `auto` changes to a method
    /// whose errors are entry-wise, if one fits: the factor method, or else Davidson's on rows that differ in size.
    pub(super) fn after_rounding(&self, facts: &Facts, spent: usize) -> Decision<Self> {
        if !self.may_change_for_rounding || self.running().method == Method::Factor || !facts.has_exact_entries {
            return Ok(self.clone());
        }
        let tried = Self { may_change_for_rounding: false, ..self.clone() };
        let factor = Offer::plain(Method::Factor, 0.0);
        if self.is_open(&factor) && facts.factor_may_fit.ok_or(Fact::FactorMayFit)? {
            return Ok(tried.changed_to(factor, spent));
        }
        if self.running().method == Method::Davidson {
            return Ok(tried);
        }
        let Some(diagonal) = facts.diagonal.ok_or(Fact::Diagonal)? else { return Ok(tried) };
        let multigrid = match facts.multigrid.ok_or(Fact::Multigrid)? {
            Some(offer) if facts.suits_multigrid.ok_or(Fact::SuitsMultigrid)? => Some(offer),
            _ => None,
        };
        let offer = multigrid.into_iter().chain([diagonal]).find(|offer| self.is_open(offer));
        Ok(offer.map(|offer| tried.changed_to(offer, spent)).unwrap_or(tried))
    }

    /// The choices that may come next. Those that take work to find are looked for only when it `is_late`, or they are due.
    fn offers(&self, facts: &Facts, is_late: bool, is_due: impl Fn(&Offer) -> bool) -> Decision<Vec<Offer>> {
        let mut multigrid = facts.multigrid.ok_or(Fact::Multigrid)?.filter(|offer| self.is_open(offer));
        if multigrid.is_some_and(|offer| is_due(&offer)) && !facts.suits_multigrid.ok_or(Fact::SuitsMultigrid)? {
            multigrid = None;
        }
        let mut offers = Vec::from_iter(multigrid);
        // No factor of a large mesh beats multigrid, and ordering the mesh would cost as much.
        let is_settled = multigrid.is_some_and(|offer| is_due(&offer)) && facts.dim >= EARLY_DIM;
        if facts.is_thin || (is_late && !is_settled) {
            offers.extend(facts.direct.as_ref().ok_or(Fact::Direct)?);
            offers.extend(facts.diagonal.ok_or(Fact::Diagonal)?);
        }
        offers.extend(self.lanczos_cost.is_finite().then_some(Offer::plain(Method::Lanczos, self.lanczos_cost)));
        offers.retain(|offer| self.is_open(offer));
        Ok(offers)
    }

    /// Whether the policy may change to this offer.
    fn is_open(&self, Offer { choice, .. }: &Offer) -> bool {
        self.requested.allows(*choice) && *choice != self.running() && !self.ruled_out.contains(choice)
    }

    /// This policy after a change to `offer`, at the count `spent`. The choice that is left is ruled out. Only Lanczos may be
    /// returned to, and only until it has been left again after Davidson's method.
    fn changed_to(&self, offer: Offer, spent: usize) -> Self {
        let until_review = match offer.choice {
            Choice { preconditioner: Preconditioner::Diagonal, .. } | Choice { method: Method::Lanczos, .. } => {
                Some(FIRST_REVIEW)
            }
            Choice { method: Method::Davidson, .. } => Some(PRECONDITIONED_REVIEW),
            _ => None,
        };
        let review_at = until_review.map(|products| spent + products);
        let mut next = Self { running: offer, began: spent, review_at, has_changed: true, ..self.clone() };
        let has_left_davidson = self.ruled_out.iter().any(|choice| choice.method == Method::Davidson);
        if self.running().method != Method::Lanczos || has_left_davidson {
            next.rule_out(self.running());
        }
        next
    }
}
