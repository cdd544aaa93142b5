//! What a caller wants of the solver, and what a method may spend on it.

/// What is wanted beside a point.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Evidence {
    /// A floor under λ₁ that proves the point global.
    Proof,
    /// Nothing. The point is the best that the gradient leads to, as in GLTR.
    None,
}

/// When a point gets a fresh product to find its value and residual. The Lanczos relation gives both for free, but it takes
/// exact products for granted.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Measure {
    Always,
    /// Unless an earlier product has confirmed the relation for the same vectors.
    UnlessConfirmed,
    /// Only where rounding errors would show. This is for a caller who claims nothing, and tests each point itself.
    #[default]
    IfInaccurate,
}

/// What a caller wants of the solver.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    pub evidence: Evidence,
    /// The context's count of products that must not be passed.
    pub cap: Option<usize>,
    pub measure: Measure,
}

impl Effort {
    /// A measured point with its proof, whatever that costs.
    pub const FULL: Self = Self { evidence: Evidence::Proof, cap: None, measure: Measure::Always };

    /// Whether a proof is wanted at any cost. Only then may the solver change its method.
    pub fn is_thorough(self) -> bool {
        self.evidence == Evidence::Proof && self.cap.is_none()
    }
}

/// When a method must stop iterating. Each number is the context's count of products.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Budget {
    Unlimited,
    /// It hands control back here, and the policy allows it more or changes the method.
    Review(usize),
    /// It ends by here, with its point formed and measured.
    Cap(usize),
    /// It is being left. It takes no more steps, and returns its best answer so far.
    Spent,
}

impl Budget {
    /// The count of products at which iterating stops. A cap keeps one back to measure the point.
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
