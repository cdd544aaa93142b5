//! What the caller may choose.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use crate::context::ranks::{Ranks, needs_one_process};
use crate::error::{Result, check_finite, check_fraction, check_nonnegative, check_positive};
use crate::names::named_enum;

named_enum! {
    /// How the minimisers on one sphere are found. A method that is named is the method that runs.
    Method, "method" {
        /// `Dense` when small, `Davidson` with a preconditioner, and otherwise `Lanczos`. It changes over when another is
        /// cheaper, or when rounding errors call for it.
        Auto = "auto",
        /// One full eigendecomposition.
        Dense = "dense",
        /// Two Lanczos recurrences, one for the point and one for the proof. Matrix-free.
        Lanczos = "lanczos",
        /// The 2n × 2n eigenproblem of Adachi, Iwata, Nakatsukasa and Takeda (2017), with a fall-back where that
        /// gives no point. Matrix-free.
        Gep = "gep",
        /// A variant of the canonical dual of Chen and Gao (2013). Matrix-free.
        Dual = "dual",
        /// Sparse Cholesky factors, for stored matrices that are too ill-conditioned for the others.
        Factor = "factor",
        /// A subspace method that takes a [`Preconditioner`], and keeps the ball's norm. Matrix-free.
        Davidson = "davidson",
    }
}

named_enum! {
    /// The approximate inverse of A + σI that [`Method::Davidson`] uses. It changes the time, and never the problem.
    Preconditioner, "preconditioner" {
        /// The caller's own if there is one, and otherwise chosen from the matrix and the progress.
        Auto = "auto",
        /// The diagonal. That of a callable is estimated.
        Diagonal = "diagonal",
        /// Algebraic multigrid, for a stored matrix that comes from a mesh or a graph.
        Multigrid = "multigrid",
        /// A sparse Cholesky factor of a stored matrix, which is kept while σ changes little.
        Cholesky = "cholesky",
        /// The caller's own, as given to [`Problem::preconditioner`](crate::Problem::preconditioner).
        Custom = "custom",
    }
}

named_enum! {
    /// How several constraints are handled.
    Search, "search" {
        /// Chooses by the size of the problem and the number of constraints.
        Auto = "auto",
        /// The branch and bound of Beck and Pan (2017) over active sets. Matrix-free.
        Faces = "faces",
        /// A convex relaxation in the eigenbasis of A, with spatial branching.
        Spatial = "spatial",
        /// One subproblem for each ball (Almaadeed et al., 2022), each solved by `Faces`.
        Split = "split",
        /// The subproblems of `Split`, solved by ADMM. This is a local method.
        Admm = "admm",
        /// Projected descent and a convexified bound, for a problem with more than 64 bounds. `Faces` takes over if there are
        /// fewer, or if the gap stays open and at most 64 of them bind. Matrix-free.
        Boxed = "boxed",
    }
}

/// Settings of [`Problem::solve`](crate::Problem::solve) and [`eig`](crate::eig).
///
/// Parallel work runs on the current rayon pool. The results do not depend on its size.
///
/// ```
/// let mut settings = ballqp::Settings::default();
/// settings.method = ballqp::Method::Lanczos;
/// settings.time_limit = Some(std::time::Duration::from_secs(60));
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// How a sphere is solved.
    pub method: Method,
    /// Naming one makes [`Method::Auto`] start with [`Method::Davidson`]. No other method takes one.
    pub preconditioner: Preconditioner,
    /// How several constraints are handled.
    pub search: Search,
    /// The largest relative KKT residual of an optimal point. Default 1e-8.
    pub tol: f64,
    /// The largest relative gap between an optimal point and the lower bound. Default 1e-6.
    pub gap: f64,
    /// A gap of this size, in the objective's units, is enough for an optimal point. Default 0.
    pub abs_gap: f64,
    /// The caller's word that no eigenvalue of A lies below this, as 0 for a Gauss-Newton matrix. It can save the probe's
    /// products, and the proof is then [`Assumed`](crate::Proof::Assumed). Under a metric only its sign is used. Default none.
    pub floor: Option<f64>,
    /// When to stop with the best point so far. Default none.
    pub time_limit: Option<Duration>,
    /// Mebibytes for stored Krylov vectors, factors and search trees. Default 1024.
    pub memory_mib: usize,
    /// Seeds every random start. Default 0.
    pub seed: u64,
    /// The perturbation α of [`Method::Dual`], in Chen and Gao's scaling: the linear term moves by 2α.
    /// By default it comes from their theorem 4.1.
    pub alpha: Option<f64>,
    /// Told of progress, and may cancel.
    pub observer: Option<Observer>,
    /// The processes that share the solve. Every vector is then this one's rows. Default none.
    pub ranks: Option<Ranks>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            method: Method::Auto,
            preconditioner: Preconditioner::Auto,
            search: Search::Auto,
            tol: 1e-8,
            gap: 1e-6,
            abs_gap: 0.0,
            floor: None,
            time_limit: None,
            memory_mib: 1024,
            seed: 0,
            alpha: None,
            observer: None,
            ranks: None,
        }
    }
}

impl Settings {
    /// Those that all ranks must have in common.
    pub(crate) fn common(&self) -> Self {
        Self { time_limit: None, observer: None, ranks: None, ..self.clone() }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        if self.ranks.is_some() && !matches!(self.method, Method::Auto | Method::Lanczos | Method::Davidson) {
            return Err(needs_one_process("method", self.method));
        }
        if self.ranks.is_some() && !matches!(self.search, Search::Auto | Search::Faces) {
            return Err(needs_one_process("search", self.search));
        }
        check_fraction("tol", self.tol)?;
        check_fraction("gap", self.gap)?;
        check_nonnegative("abs_gap", self.abs_gap)?;
        self.floor.map_or(Ok(()), |floor| check_finite("floor", floor))?;
        self.alpha.map_or(Ok(()), |alpha| check_positive("alpha", alpha))
    }
}

/// Where a solve stands.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// A word for the work in hand, for display only.
    pub phase: &'static str,
    /// Seconds since the start.
    pub seconds: f64,
    /// Products with A so far.
    pub products: u64,
    /// The residual of the iteration in hand, over the residual at which it will stop.
    pub residual_ratio: Option<f64>,
    /// Faces or boxes examined.
    pub nodes: u64,
    /// The share of the work that is done, where that is known.
    pub done: Option<f64>,
    /// The objective at the best feasible point.
    pub objective: Option<f64>,
    /// The best lower bound.
    pub lower_bound: Option<f64>,
    /// The relative gap between those two.
    pub gap: Option<f64>,
}

type Callback = dyn Fn(&Progress) -> ControlFlow<()> + Send + Sync;

/// A callback that is told of [`Progress`], often and from any thread.
///
/// When it returns `Break`, the solve ends with its best point and [`Stop::Cancelled`](crate::Stop::Cancelled).
///
/// ```
/// use std::ops::ControlFlow::{Break, Continue};
///
/// let mut settings = ballqp::Settings::default();
/// settings.observer = Some(ballqp::Observer::new(|at| if at.products < 5000 { Continue(()) } else { Break(()) }));
/// ```
#[derive(Clone)]
pub struct Observer(pub(crate) Arc<Callback>);

impl Observer {
    /// Wraps a callback.
    pub fn new(callback: impl Fn(&Progress) -> ControlFlow<()> + Send + Sync + 'static) -> Self {
        Self(Arc::new(callback))
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Observer")
    }
}
