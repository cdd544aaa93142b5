//! What a caller wants of the solver, and what a method may spend on it.

/// Whether the caller wants a proof of global optimality beside the point.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Evidence {
    /// Prove the point globally optimal, by a lower bound on λ₁.
    Proof,
    /// Prove nothing. The point is the best in the subspace that grows from the gradient, as in GLTR.
    None,
}

/// When a point's value and residual are computed with a fresh product. The Lanczos relation gives both for free, but
/// it takes exact products for granted.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Measure {
    /// Check every point with a fresh product.
    Always,
    /// Check a point with a fresh product, unless an earlier one has confirmed the Lanczos relation for the same
    /// vectors.
    UnlessConfirmed,
    /// Check a point with a fresh product only where rounding errors would show. This is for a caller who claims
    /// nothing, and tests each point itself.
    #[default]
    IfInaccurate,
}

/// How much work a caller wants of the sphere solver: whether to prove, how many products, and when to check a point.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    pub evidence: Evidence,
    /// The limit on the context's running count of products with A, if there is one.
    pub cap: Option<usize>,
    pub measure: Measure,
}

impl Effort {
    /// The greatest effort: every point is checked with a fresh product and proved global, with no cap on the products.
    pub const FULL: Self = Self { evidence: Evidence::Proof, cap: None, measure: Measure::Always };

    /// Whether a proof is wanted with no cap on the products. Only then may the solver change its method.
    pub fn is_thorough(self) -> bool {
        self.evidence == Evidence::Proof && self.cap.is_none()
    }
}

/// When a method must stop iterating. Each number is a value of the context's running count of products with A.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Budget {
    /// No limit on the products.
    Unlimited,
    /// At this count of products the method hands control back, and the policy allows it more or changes the method.
    Review(usize),
    /// By this count of products the method must have ended, with its point formed and evaluated.
    Cap(usize),
    /// The method is being abandoned. It takes no more steps, and returns its best answer so far.
    Spent,
}

impl Budget {
    /// The count of products at which iterating stops. Under a cap, one product is kept back to evaluate the point.
    pub fn for_iterating(self) -> usize {
        match self {
            Self::Unlimited => usize::MAX,
            Self::Review(count) => count,
            Self::Cap(count) => count.saturating_sub(1),
            Self::Spent => 0,
        }
    }

    /// The count of products by which a point must be formed from the iteration's results.
    pub fn for_forming(self) -> usize {
        if self.is_cap() { self.for_iterating() } else { usize::MAX }
    }

    pub fn is_cap(self) -> bool {
        matches!(self, Self::Cap(_))
    }
}
