//! The policy: which method runs, and with which preconditioner.
//!
//! A method or preconditioner that the caller names is kept. `auto` starts with the cheapest method. It changes to
//! another once the first has cost as much as the other is predicted to, or is on course to, or once rounding errors
//! hide the answer.
//!
//! Each rule is a pure function from the present [`Policy`] and some [`Facts`] to the next policy. Some facts are
//! costly to measure, so a rule that lacks one returns its name, and is called again once `cost.rs` has measured it.
//! All costs are counted in Lanczos products.

use crate::error::{Error, Result};
use crate::{Method, Preconditioner};

/// Up to this dimension `auto` takes the dense method: all eigenpairs take under a millisecond, and the proof is exact.
const ALWAYS_DENSE: usize = 64;
/// The number of products on one face after which a review is *late*: `auto` prices every method, and believes any
/// forecast. Before that, a forecast counts as at most this many products, since a residual often rises before it
/// falls.
const LATE_REVIEW: usize = 1500;
/// The number of products on a sparse matrix after which `auto` first looks at the forecast of Lanczos.
const EARLY_REVIEW: usize = 64;
/// The number of products for which a method counts as young. After them, the factor of a thin band is priced whatever
/// the forecast.
const YOUNG_PRODUCTS: f64 = 250.0;
/// Any sparse factor is priced early if the forecast is at least this many products. Pricing takes a fill-reducing
/// ordering, which costs about an eighth as much, and may be in vain.
const WORTH_ORDERING: f64 = 2000.0;
/// From this dimension on, multigrid or the diagonal is tried before the matrix is ordered. No factor of a large mesh
/// beats multigrid.
const LARGE_DIM: usize = 10_000;
/// The number of steps at which Davidson's method with the diagonal preconditioner is priced. The true number cannot be
/// predicted, so the method gets a short trial.
pub(super) const DIAGONAL_STEPS: f64 = 200.0;
/// The number of products after which that trial is reviewed.
const DIAGONAL_REVIEW: usize = 48;
/// A return to Lanczos is priced at no less than this many products, lest `auto` return at once.
const LEAST_RETURN: f64 = 1200.0;
/// The number of products after which Davidson's method with multigrid or a Cholesky preconditioner is reviewed. A good
/// preconditioner needs about a third as many.
const PRECONDITIONED_REVIEW: usize = 400;
/// `auto` changes method at once if the predicted remaining cost is at least PREDICTED_SHARE·(cost of the other
/// method). The share is below 1 because the prediction falls short on just those matrices on which convergence stalls.
const PREDICTED_SHARE: f64 = 0.5;
/// This share takes the place of `PREDICTED_SHARE` before `YOUNG_PRODUCTS`, when little is lost by waiting. It does so
/// too for multigrid on a system such as elasticity, which takes twice the steps of multigrid on diffusion.
const CAUTIOUS_SHARE: f64 = 0.75;
/// This share holds for multigrid on several eigenpairs. Block Lanczos speeds up as it goes, so its forecasts run high.
const SEVERAL_PAIRS_SHARE: f64 = 1.0;
/// While the predicted remaining cost is below NEARLY_DONE·(cost of the other method), `auto` puts off the change until
/// the running method has cost twice as much as the other would.
const NEARLY_DONE: f64 = 0.2;
/// The number of products that Lanczos may take before it gives up. It is the price of Lanczos where none is predicted.
const LANCZOS_LIMIT: f64 = 200_000.0;

/// A method and its preconditioner.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Choice {
    pub method: Method,
    pub preconditioner: Preconditioner,
}

impl Choice {
    /// The choice of this method, with no preconditioner named.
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

    /// This choice with the preconditioner `Custom` if the caller has given one (`has_custom`). Returns an error if a
    /// preconditioner is missing, or would go unused.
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

    /// Whether a caller who requested `self` allows the policy to run `other`.
    fn allows(self, other: Self) -> bool {
        let preconditioners = [Preconditioner::Auto, other.preconditioner];
        let fits = other.method != Method::Davidson || preconditioners.contains(&self.preconditioner);
        fits && [Method::Auto, other.method].contains(&self.method)
    }
}

/// Which kind of method `auto` starts with.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Start {
    /// Start with the method that is cheapest for a full solve: dense on a small matrix, and else Lanczos.
    Cheapest,
    /// Start with Lanczos even on a small matrix, since it can stop early. An optimiser's step may need few products.
    Iterative,
    /// Start with the dense method, as where many of the eigenpairs are wanted.
    Dense,
    /// As `Cheapest`, but without Lanczos, each step of which would have to solve with a mass matrix.
    WithoutLanczos,
}

/// A method and preconditioner that could solve a face, with the predicted cost in Lanczos products.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub choice: Choice,
    /// The predicted cost of one whole solve, set-up included, in Lanczos products.
    pub cost: f64,
    /// The cost of one of this method's products with A and the work that comes with it, in Lanczos products.
    pub per_product: f64,
}

impl Offer {
    /// The offer of a method with no preconditioner, at this `cost` in Lanczos products.
    pub fn plain(method: Method, cost: f64) -> Self {
        Self { choice: Choice::of(method), cost, per_product: 1.0 }
    }
}

/// What the policy's rules know of the matrix. A field with a [`Fact`] of its name is `None` until it has been
/// measured.
#[derive(Clone, Default)]
pub(super) struct Facts {
    /// The number of variables.
    pub dim: usize,
    /// Whether the variables are distributed over several ranks (processes).
    pub is_distributed: bool,
    /// Whether A = BᵀB for a B with so many rows that the dense method is not cheap, however few the variables.
    pub is_tall: bool,
    /// Whether several eigenpairs are wanted. They share each factor, which may then beat multigrid on a large mesh.
    pub has_several_pairs: bool,
    /// Whether A is a stored sparse matrix, or BᵀB for a stored B.
    pub is_sparse: bool,
    /// Whether A's pattern is like a random graph's, so that ordering it is slow and its factor is nearly dense.
    pub is_scattered: bool,
    /// Whether A is stored in a band so thin that ordering it costs little, or is BᵀB for a dense B.
    pub is_thin: bool,
    /// Whether a method could work entry by entry: the products are exact, and a metric that mixes the variables
    /// is stored.
    pub has_exact_entries: bool,
    /// The cost of a step of Davidson's method without its preconditioner, in Lanczos products.
    pub davidson_step: f64,
    /// The offer of Davidson's method with multigrid. `Some(None)` unless A is stored and the levels fit in memory.
    pub multigrid: Option<Option<Offer>>,
    /// Whether A's entries, or its near-null vectors, promise that multigrid works.
    pub suits_multigrid: Option<bool>,
    /// Whether multigrid has several near-null vectors, as in elasticity. It is measured with `suits_multigrid`.
    pub is_system: bool,
    /// The offer of Davidson's method with the diagonal preconditioner. `Some(None)` unless the rows differ enough in
    /// size.
    pub diagonal: Option<Option<Offer>>,
    /// The offers of the methods that factor or diagonalise A, and fit in memory.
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

/// What a rule of the policy has decided, or else the [`Fact`] that must be measured before it can decide.
pub(super) type Decision<T> = Result<T, Fact>;

/// The method and preconditioner in force, and the history that the next choice depends on. Products are counted from
/// the start of work on a face.
#[derive(Clone)]
pub(crate) struct Policy {
    /// The method and preconditioner that the caller asked for. Either may be `Auto`.
    requested: Choice,
    /// The method and preconditioner in force, with their cost for each product.
    running: Offer,
    /// The count of products on the face at which the method in force took over.
    began: usize,
    /// The count of products at which the method in force is to be reviewed. `None` if it runs to its end.
    pub review_at: Option<usize>,
    /// The choices of method that were abandoned or did not fit in memory. None of them is taken up again.
    ruled_out: Vec<Choice>,
    /// The expected cost of Lanczos in products, should the policy return to it. Infinite if it had stalled.
    lanczos_cost: f64,
    /// Whether rounding errors may still cause a change of method. Under `auto` they may do so once.
    may_change_for_rounding: bool,
    /// Whether the choice in force is no longer the first.
    pub has_changed: bool,
}

impl Policy {
    /// The policy at the start of a solve: the first method and preconditioner, and when they are to be reviewed.
    pub(super) fn first(requested: Choice, start: Start, facts: &Facts) -> Decision<Self> {
        let is_small = facts.dim <= ALWAYS_DENSE && !facts.is_distributed && !facts.is_tall;
        let is_dense = start == Start::Dense || (is_small && start != Start::Iterative);
        let (choice, review_at) = match (requested.method, requested.preconditioner) {
            (Method::Auto, Preconditioner::Auto) if is_dense => (Choice::of(Method::Dense), None),
            // The other methods are priced at once, and the diagonal is kept only if none is due.
            (Method::Auto, Preconditioner::Auto) if start == Start::WithoutLanczos => {
                (Choice::davidson(Preconditioner::Diagonal), Some(0))
            }
            (Method::Auto, Preconditioner::Auto) => {
                (Choice::of(Method::Lanczos), Some(if facts.is_sparse { EARLY_REVIEW } else { LATE_REVIEW }))
            }
            (Method::Auto, named) => (Choice::davidson(named), Some(LATE_REVIEW)),
            (Method::Davidson, Preconditioner::Auto) if facts.suits_multigrid.ok_or(Fact::SuitsMultigrid)? => {
                (Choice::davidson(Preconditioner::Multigrid), Some(PRECONDITIONED_REVIEW))
            }
            (Method::Davidson, Preconditioner::Auto) => (Choice::davidson(Preconditioner::Diagonal), Some(LATE_REVIEW)),
            _ => (requested, None),
        };
        let per_product = if choice.method == Method::Davidson { facts.davidson_step } else { 1.0 };
        Ok(Self {
            requested,
            running: Offer { choice, cost: 0.0, per_product },
            began: 0,
            review_at,
            ruled_out: Vec::from_iter((start == Start::WithoutLanczos).then_some(Choice::of(Method::Lanczos))),
            lanczos_cost: LANCZOS_LIMIT,
            may_change_for_rounding: requested.method == Method::Auto,
            has_changed: false,
        })
    }

    /// The choice in force. Its method is never `Auto`, and its preconditioner is `Auto` where the method takes none.
    pub fn running(&self) -> Choice {
        self.running.choice
    }

    /// What the method in force has cost, in Lanczos products, once `spent` products have been made on the face.
    pub(super) fn paid(&self, spent: usize) -> f64 {
        self.running.per_product * spent.saturating_sub(self.began) as f64
    }

    /// Excludes a choice of method and preconditioner from now on, because it was abandoned or did not fit in memory.
    pub(super) fn rule_out(&mut self, choice: Choice) {
        self.ruled_out.push(choice);
    }

    /// The policy after `spent` products have not finished a face, and `to_go` more are expected (0 for no prediction).
    /// It either changes to the cheapest other method, or sets a later review.
    pub(super) fn after_review(&self, facts: &Facts, spent: usize, to_go: f64) -> Decision<Self> {
        let allowed = self.review_at.unwrap_or(spent);
        // A Lanczos step takes two products, for the gradient and the probe. A method that stopped with at least that
        // many left was stuck, and not out of budget.
        let is_stuck = spent + 2 <= allowed;
        let products = spent.max(allowed).saturating_sub(self.began);
        let per_product = self.running.per_product;
        let paid = per_product * products as f64;
        let forecast = per_product * to_go;
        let is_late = is_stuck || paid >= LATE_REVIEW as f64;
        let to_pay = if is_late { forecast } else { forecast.min(LATE_REVIEW as f64) };
        let is_ordering_cheap =
            (facts.is_thin && paid >= YOUNG_PRODUCTS) || (facts.has_several_pairs && !facts.is_scattered);
        let may_order = is_late || is_ordering_cheap || (forecast >= WORTH_ORDERING && !facts.has_several_pairs);
        let share = |offer: &Offer| {
            let is_multigrid = offer.choice.preconditioner == Preconditioner::Multigrid;
            match is_multigrid && facts.has_several_pairs {
                true => SEVERAL_PAIRS_SHARE,
                false if paid < YOUNG_PRODUCTS || (is_multigrid && facts.is_system) => CAUTIOUS_SHARE,
                false => PREDICTED_SHARE,
            }
        };
        let is_paid_for = |offer: &Offer| offer.cost <= paid + per_product;
        let is_due = |offer: &Offer| {
            let is_nearly_done = to_pay > 0.0 && to_pay < NEARLY_DONE * offer.cost && paid < 2.0 * offer.cost;
            is_stuck || to_pay >= share(offer) * offer.cost || (is_paid_for(offer) && !is_nearly_done)
        };
        let cheapest = self.offers(facts, may_order, is_due)?.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost));
        if let Some(offer) = cheapest.filter(is_due) {
            let mut next = self.changed_to(offer, spent);
            if self.running().method == Method::Lanczos {
                // A return to Lanczos is priced at its predicted total, capped by its limit, but at least 4 times its
                // cost so far.
                let expected = (paid + forecast).min(LANCZOS_LIMIT).max(4.0 * paid).max(LEAST_RETURN);
                next.lanczos_cost = if is_stuck { f64::INFINITY } else { expected };
            }
            return Ok(next);
        }
        // Review again when the cheapest offer falls due, or at LATE_REVIEW, or when the products have doubled.
        let due_at = cheapest.map_or(f64::INFINITY, |offer| offer.cost * if is_paid_for(&offer) { 2.0 } else { 1.0 });
        let due_at = if is_late { due_at } else { due_at.min(LATE_REVIEW as f64) };
        let until_review = ((due_at / per_product).ceil() as usize).min(2 * products).max(products + 2);
        Ok(Self { review_at: due_at.is_finite().then_some(self.began + until_review), ..self.clone() })
    }

    /// The policy after rounding errors have hidden the answer, with `spent` products made on the face. `auto` changes
    /// to a method whose errors are entry-wise, if one fits: the factor method, or else Davidson's on rows that differ
    /// in size.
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

    /// The offers that the policy may change to. `is_due` tells whether an offer would be taken now. The direct methods
    /// are priced only if the policy `may_order` the matrix, and no method that needs no ordering comes first.
    fn offers(&self, facts: &Facts, may_order: bool, is_due: impl Fn(&Offer) -> bool) -> Decision<Vec<Offer>> {
        let mut multigrid = facts.multigrid.ok_or(Fact::Multigrid)?.filter(|offer| self.is_open(offer));
        if multigrid.is_some_and(|offer| is_due(&offer)) && !facts.suits_multigrid.ok_or(Fact::SuitsMultigrid)? {
            multigrid = None;
        }
        let is_mesh = multigrid.is_some_and(|offer| is_due(&offer));
        // The rows' sizes are read only once a trial of the diagonal would be due.
        let (choice, per_product) = (Choice::davidson(Preconditioner::Diagonal), facts.davidson_step);
        let trial = Offer { choice, cost: DIAGONAL_STEPS * per_product, per_product };
        let may_try = !is_mesh && self.is_open(&trial) && is_due(&trial);
        let diagonal = if may_try { facts.diagonal.ok_or(Fact::Diagonal)? } else { None };
        let mut offers = Vec::from_iter(multigrid.into_iter().chain(diagonal));
        let is_settled = facts.dim >= LARGE_DIM && !facts.has_several_pairs && (is_mesh || diagonal.is_some());
        // A small mesh is ordered whenever multigrid is due, since its factor may be cheaper still.
        if (may_order || is_mesh) && !is_settled {
            offers.extend(facts.direct.as_ref().ok_or(Fact::Direct)?);
            // A direct method is sure to end, so it goes before the trial if both are due.
            if offers.iter().any(|offer| offer.choice != choice && self.is_open(offer) && is_due(offer)) {
                offers.retain(|offer| offer.choice != choice);
            }
        }
        offers.extend(self.lanczos_cost.is_finite().then_some(Offer::plain(Method::Lanczos, self.lanczos_cost)));
        offers.retain(|offer| self.is_open(offer));
        Ok(offers)
    }

    /// Whether the policy may change to this offer: the caller allows it, and it is neither running nor ruled out.
    fn is_open(&self, Offer { choice, .. }: &Offer) -> bool {
        self.requested.allows(*choice) && *choice != self.running() && !self.ruled_out.contains(choice)
    }

    /// This policy after a change to `offer`, at the count of products `spent`. The abandoned choice is ruled out. Only
    /// Lanczos may be returned to, and only until it has been abandoned again after Davidson's method.
    fn changed_to(&self, offer: Offer, spent: usize) -> Self {
        let until_review = match offer.choice {
            Choice { method: Method::Lanczos, .. } => Some(LATE_REVIEW),
            Choice { preconditioner: Preconditioner::Diagonal, .. } => Some(DIAGONAL_REVIEW),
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
