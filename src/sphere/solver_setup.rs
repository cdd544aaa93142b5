//! What the solvers of all faces share, and the steps that carry out the decisions of the [`Policy`].

use std::cell::{OnceCell, RefCell};

use super::build;
use super::cost::{Costs, products_over_one_pair};
use super::dual::DualLink;
use super::policy::{Choice, Decision, Facts, Policy, Start};
use crate::error::Result;
use crate::factor::{ALWAYS_DENSE_DIM, MatrixCache, is_factored_densely};
use crate::hessian::{Hessian, Projected};
use crate::operator::LinearMap;
use crate::precondition::{Preconditioning, Request};
use crate::spectrum::{Budget, Evidence, KnownFloor, Measure, Task};
use crate::{Method, Preconditioner};

/// A matrix that is used only through products is copied, so that other methods can be priced, once the products so far
/// and their forecast come to this many.
const WORTH_COPYING: f64 = 300.0;

/// The options that an entry point of the library passes to the sphere solvers.
#[derive(Clone, Copy)]
pub(crate) struct SolverOptions {
    /// The method and the preconditioner that the caller asked for. Either may be `Auto`.
    pub choice: Choice,
    /// Which kind of method `auto` starts with.
    pub start: Start,
    /// The lower bounds on λ₁ that take no work: Gershgorin's and the caller's.
    pub known_floor: KnownFloor,
    /// The dual method's perturbation α, in the solver's units.
    pub alpha: Option<f64>,
    /// The multiplications of one projection on the sparse equations, if every face lies within some.
    pub projection_work: Option<f64>,
    /// The number of eigenpairs that the block methods are to find, if they are to run.
    pub pairs: Option<usize>,
}

/// The matrix, the caller's preconditioner and the options of one solve, with the work that its faces share.
pub(crate) struct SolverSetup<'a> {
    pub hessian: &'a Hessian<'a>,
    /// The caller's own preconditioner, if one was given.
    pub custom: Option<&'a dyn LinearMap>,
    pub options: SolverOptions,
    pub shared: SharedWork,
}

/// The work on one matrix that all faces share. It borrows nothing, so a trust-region model can keep it between steps.
pub(crate) struct SharedWork {
    /// The method and preconditioner in force, and when they are to be reviewed.
    pub policy: RefCell<Policy>,
    pub cache: MatrixCache,
    /// The preconditioner as it was last built.
    pub preconditioning: RefCell<Preconditioning>,
    /// The dual method's setting, and the place for its report.
    pub dual: DualLink,
    /// The number of near-null vectors for multigrid, or `None` if it does not suit A, once that has been checked.
    near_null_count: OnceCell<Option<usize>>,
}

impl<'a> SolverSetup<'a> {
    /// Sets up a solve, and has the policy choose the first method. Returns an error if a method or preconditioner that
    /// the caller named cannot run.
    pub fn new(hessian: &'a Hessian, custom: Option<&'a dyn LinearMap>, options: SolverOptions) -> Result<Self> {
        let requested = options.choice.checked(custom.is_some())?;
        let (cache, near_null_count) = Default::default();
        let costs = Costs {
            hessian,
            cache: &cache,
            near_null_count: &near_null_count,
            projection_work: options.projection_work,
            pairs: options.pairs,
        };
        let policy = RefCell::new(costs.decide(|facts| Policy::first(requested, options.start, facts))?);
        let dual = DualLink { alpha: options.alpha, ..DualLink::default() };
        let shared = SharedWork { policy, cache, preconditioning: RefCell::default(), dual, near_null_count };
        let setup = Self { hessian, custom, options, shared };
        build(setup.running().method, hessian, &setup.shared.dual).check(&setup)?;
        Ok(setup)
    }

    /// The method and the preconditioner in force.
    pub fn running(&self) -> Choice {
        self.shared.policy.borrow().running()
    }

    /// A call on the method in force, on the face of `op`, with no limit on the products and no floor.
    pub fn task<'t>(&'t self, op: Projected<'t>) -> Task<'t> {
        let Self { hessian, custom, options, ref shared } = *self;
        let (kind, equations) = (self.running().preconditioner, op.null_space.sparse_equations());
        Task {
            op,
            cache: &shared.cache,
            preconditioner: Request { hessian, kind, custom, equations },
            preconditioning: &shared.preconditioning,
            known_floor: options.known_floor,
            floor: f64::NEG_INFINITY,
            budget: Budget::Unlimited,
            evidence: Evidence::Proof,
            measure: Measure::Always,
        }
    }

    /// The budget until the policy's next review, for work that began at the count of products `first_product`.
    pub fn until_review(&self, first_product: usize) -> Budget {
        let Some(products) = self.shared.policy.borrow().review_at else { return Budget::Unlimited };
        let products = (products as f64 * products_over_one_pair(self.options.pairs)).ceil();
        Budget::Review(first_product.saturating_add(products as usize))
    }

    /// Has the policy review the method, which has made `spent` products and expects `to_go` more. Before a change of
    /// method, `release` frees the memory of the old one.
    pub fn review(&self, spent: usize, to_go: f64, release: impl FnOnce() -> Result<()>) -> Result<()> {
        let (spent, to_go) = (self.for_one_pair(spent), to_go / products_over_one_pair(self.options.pairs));
        if spent as f64 + to_go >= WORTH_COPYING {
            self.hessian.copy_entries()?;
        }
        self.follow(|policy, facts| policy.after_review(facts, spent, to_go), release)
    }

    /// Asks the policy for a method whose rounding errors are entry-wise, after `spent` products. Before a change of
    /// method, `release` frees the memory of the old one.
    pub fn review_rounding(&self, spent: usize, release: impl FnOnce() -> Result<()>) -> Result<()> {
        self.follow(|policy, facts| policy.after_rounding(facts, self.for_one_pair(spent)), release)
    }

    /// Whether the eigenvalues should be counted by a factor, after `spent` products.
    pub fn should_count_by_factor(&self, spent: usize) -> Result<bool> {
        let spent =
            self.shared.policy.borrow().paid(self.for_one_pair(spent)) * products_over_one_pair(self.options.pairs);
        Ok(match (self.options.choice.method, self.running().method) {
            (_, Method::Factor) => true,
            // The dense method has paid for every entry, and for more than any factor costs.
            (_, Method::Dense) => {
                let costs = self.costs();
                costs.has_exact_entries() && costs.factor_may_fit()? && self.shared.cache.analysis(self.hessian).is_ok()
            }
            (Method::Auto, _) => self.costs().is_count_affordable(spent)?,
            _ => false,
        })
    }

    /// The share of these `products` that falls on one eigenpair, in which the policy counts.
    fn for_one_pair(&self, products: usize) -> usize {
        (products as f64 / products_over_one_pair(self.options.pairs)) as usize
    }

    /// The measurements that the policy may ask for.
    fn costs(&self) -> Costs<'_> {
        let SolverOptions { projection_work, pairs, .. } = self.options;
        let SharedWork { cache, near_null_count, .. } = &self.shared;
        Costs { hessian: self.hessian, cache, near_null_count, projection_work, pairs }
    }

    /// Whether the method in force has entry-wise rounding errors on every face, and not only norm-wise ones.
    pub(super) fn is_entrywise(&self) -> bool {
        self.running().method == Method::Factor && self.hessian.squares.is_none()
    }

    /// Whether a Cholesky factor costs so little that it may supply the proof for the point of another method.
    pub(super) fn is_factor_cheap(&self) -> bool {
        self.hessian.dim() <= ALWAYS_DENSE_DIM
            && self.options.projection_work.is_none()
            && self.hessian.squares.is_none()
            && !self.hessian.is_coupled()
            && !self.hessian.space().is_distributed()
    }

    /// Replaces the policy by the one that `rule` derives from it.
    ///
    /// Before a change of method, `release` frees the memory of the old method. Only then can it be known whether a
    /// sparse factor fits. If it does not, that choice is ruled out and the rule is applied again.
    fn follow(
        &self,
        rule: impl Fn(&Policy, &Facts) -> Decision<Policy>,
        release: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (policy, costs) = (&self.shared.policy, self.costs());
        let mut release = Some(release);
        loop {
            let next = costs.decide(|facts| rule(&policy.borrow(), facts))?;
            if next.running() != self.running() {
                release.take().map_or(Ok(()), |release| release())?;
                if !self.has_memory_for(next.running()) {
                    policy.borrow_mut().rule_out(next.running());
                    continue;
                }
            }
            policy.replace(next);
            return Ok(());
        }
    }

    /// Whether the sparse factor that this choice needs, if it needs one, fits in the memory that is left.
    fn has_memory_for(&self, choice: Choice) -> bool {
        let Self { hessian, shared: SharedWork { cache, .. }, .. } = self;
        match choice {
            Choice { method: Method::Factor, .. } if hessian.squares.is_some() => {
                matches!(cache.stacked(hessian), Ok(Some(_)))
            }
            Choice { method: Method::Factor, .. } => {
                (is_factored_densely(hessian) && self.options.pairs.is_none()) || cache.analysis(hessian).is_ok()
            }
            Choice { preconditioner: Preconditioner::Cholesky, .. } => cache.has_memory_for_factor(hessian),
            _ => true,
        }
    }
}
