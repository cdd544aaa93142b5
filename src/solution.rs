//! What a solve returns.

use std::fmt;

use crate::names::named_enum;
use crate::settings::{Method, Preconditioner, Search};

named_enum! {
    /// What is claimed of a result.
    Status, "status" {
        /// The point is feasible, its residual is within `tol`, and the lower bound is within `gap`.
        Optimal = "optimal",
        /// The point is feasible, and nothing more is claimed than the lower bound, if there is one.
        Feasible = "feasible",
        /// Stopped with no feasible point.
        Unknown = "unknown",
        /// No point satisfies the constraints.
        Infeasible = "infeasible",
    }
}

named_enum! {
    /// What a lower bound rests on.
    Proof, "proof" {
        /// A factorisation or the full spectrum: right up to rounding.
        Exact = "exact",
        /// A random start vector: wrong with probability below 1e-6.
        Probabilistic = "probabilistic",
        /// The caller's floor under the eigenvalues, perhaps with either of the others.
        Assumed = "assumed",
    }
}

named_enum! {
    /// Why work ended short of a proof.
    Stop, "stop" {
        /// The time limit passed.
        TimeLimit = "time_limit",
        /// The observer asked to stop.
        Cancelled = "cancelled",
        /// An iteration used all the steps or products that it may.
        IterationLimit = "iteration_limit",
        /// The search tree outgrew its memory.
        MemoryLimit = "memory_limit",
        /// The search is local, and the bound at hand does not close the gap.
        LocalSearch = "local_search",
        /// The work came to an end with the gap open, or the residual too large.
        Stalled = "stalled",
        /// Rounding errors hide the gap, as when a callable has entries of very different sizes.
        Rounding = "rounding",
    }
}

impl Stop {
    /// A sentence on what to try next.
    pub fn hint(self) -> &'static str {
        match self {
            Self::TimeLimit => "allow more time, or a larger gap",
            Self::Cancelled => "the best point so far is reported",
            Self::IterationLimit => {
                "the matrix is too ill-conditioned for products alone; pass it as a stored matrix, with method auto or \
                 factor and memory for its factor, or give a preconditioner"
            }
            Self::MemoryLimit => "allow more memory, or a larger gap",
            Self::LocalSearch => "a proof needs the faces or spatial search, and a problem within their reach",
            Self::Stalled => "try a larger tol or gap, or another method; nearly dependent constraints also cause this",
            Self::Rounding => {
                "rounding errors hide the gap; pass A as a stored matrix, with method auto, no metric but a diagonal one \
                 and memory for a factor, or rescale the variables, tighten loose bounds, or allow an absolute gap"
            }
        }
    }
}

named_enum! {
    /// The kinds of constraint.
    Kind, "constraint kind" {
        /// ‖x − c‖ ≤ r
        Ball = "ball",
        /// ‖x − c‖ ≥ r
        Outside = "outside",
        /// ‖x − c‖ = r
        Sphere = "sphere",
        /// bᵀx ≤ β
        Halfspace = "halfspace",
        /// bᵀx = β
        Hyperplane = "hyperplane",
        /// xᵢ ≥ lowerᵢ
        Lower = "lower",
        /// xᵢ ≤ upperᵢ
        Upper = "upper",
    }
}

impl Kind {
    pub(crate) fn is_round(self) -> bool {
        matches!(self, Self::Ball | Self::Outside | Self::Sphere)
    }

    pub(crate) fn is_equality(self) -> bool {
        matches!(self, Self::Sphere | Self::Hyperplane)
    }
}

/// Names one constraint. It is displayed counting from 1, as in `ball 2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct ConstraintId {
    /// Its kind.
    pub kind: Kind,
    /// Its place among the constraints of that kind or, for a bound, the variable. Counted from 0.
    pub index: usize,
}

impl fmt::Display for ConstraintId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.index + 1)
    }
}

/// The measures of one point, computed afresh on the true operator.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Evaluation {
    /// ½xᵀAx + aᵀx + constant.
    pub objective: f64,
    /// Whether every constraint holds within the feasibility tolerance.
    pub feasible: bool,
    /// The largest distance by which a constraint is violated.
    pub violation: f64,
    /// The constraints that are violated beyond the tolerance, each with its distance.
    pub violated: Vec<(ConstraintId, f64)>,
    /// The relative KKT residual along the active face.
    pub residual: f64,
    /// Whether the gradient is also balanced by multipliers of the right sign, within `tol`.
    pub stationary: bool,
    /// As [`Solution::multipliers`].
    pub multipliers: Vec<f64>,
    /// As [`Solution::active`].
    pub active: Vec<(ConstraintId, f64)>,
}

/// What [`Method::Dual`] did on the first sphere, in Chen and Gao's scaling (Q = A/2, f = −a/2).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct DualReport {
    /// Bisection steps.
    pub bisection_steps: u32,
    /// The perturbation α, or 0 where the existence condition held.
    pub alpha: f64,
    /// The critical point σ of the dual, before the perturbation was removed.
    pub sigma: f64,
}

/// One method's share of a solve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MethodRun {
    /// The method, which is never `Auto`.
    pub method: Method,
    /// The preconditioner that the method ran with, if any.
    pub preconditioner: Option<Preconditioner>,
    /// The products with A that the method made, on all faces together.
    pub products: u64,
}

/// The outcome of [`Problem::solve`](crate::Problem::solve).
///
/// Without a feasible point, `x` and `multipliers` are empty, and the measures of `x` are NaN.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// What is claimed.
    pub status: Status,
    /// Why the status is `Feasible` or `Unknown`.
    pub stop: Option<Stop>,
    /// The best feasible point.
    pub x: Vec<f64>,
    /// The objective at `x`.
    pub objective: f64,
    /// No feasible point is better than this.
    pub lower_bound: Option<f64>,
    /// `objective − lower_bound`, relative to the least of |f(x)|, |f(x) − constant| and |f(x) − f(centre)|.
    pub gap: Option<f64>,
    /// What the lower bound, or the claim of infeasibility, rests on.
    pub proof: Option<Proof>,
    /// One multiplier for each constraint other than the bounds, in the order in which they were added.
    ///
    /// With them Ax + a + Σ ±ν(x − c) + Σ νb = 0, the minus sign going with `outside`. Those of inequalities are not
    /// negative. Where spheres only touch, no multipliers may exist; these are then the nearest.
    pub multipliers: Vec<f64>,
    /// The constraints that hold with equality, bounds included, each with its multiplier.
    pub active: Vec<(ConstraintId, f64)>,
    /// The relative KKT residual along the active face.
    pub residual: f64,
    /// The largest distance by which `x` violates a constraint.
    pub violation: f64,
    /// If infeasible, constraints that cannot all hold.
    pub conflict: Vec<ConstraintId>,
    /// The method that ran. After a change-over it is the one changed to.
    pub method: Method,
    /// The preconditioner that it ran with, if any.
    pub preconditioner: Option<Preconditioner>,
    /// Whether `x` comes from the fall-back of [`Method::Gep`], and not from an eigenvector of its pencil.
    pub fallback: bool,
    /// Every method that ran, once each, in the order in which they began. The rest of `products` went into inspecting A, into
    /// the search's own work, and into measuring the answer.
    pub methods: Vec<MethodRun>,
    /// The last of `searches`. If none ran, as when presolve finds a conflict, it is the one that was named, or `Faces` for `Auto`.
    pub search: Search,
    /// The searches that ran, in order. Under `Auto` one may hand over to another.
    pub searches: Vec<Search>,
    /// Whether the first attempt ended unproved, so that the search was repeated with tighter tolerances.
    pub retried: bool,
    /// Every vector that A was applied to, in any pass.
    pub products: u64,
    /// Sparse factorisations.
    pub factorizations: u64,
    /// Faces or boxes examined.
    pub nodes: u64,
    /// Details of [`Method::Dual`].
    pub dual: Option<DualReport>,
    /// The part of `solve_seconds` that went into checking and scaling the data.
    pub setup_seconds: f64,
    /// Seconds in all.
    pub solve_seconds: f64,
}
