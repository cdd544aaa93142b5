//! The extreme eigenpairs of Av = λMv, each with a proved bound.
//!
//! | File | Job |
//! |---|---|
//! | here | the functions for the smallest eigenpair |
//! | `eigenproblem` | the statement of a problem with several pairs or a mass matrix, and its result |
//! | `run` | checks and scales the data, and reports in the caller's units |
//! | `one_pair` | has the solver for a sphere find one pair |
//! | `several_pairs` | has the block methods find several, until a proof shows that none was missed |

mod eigenproblem;
mod one_pair;
mod run;
mod several_pairs;

pub use self::eigenproblem::{Eigenpairs, Eigenproblem};

use self::run::Wanted;
use crate::context::Seed;
use crate::error::Result;
use crate::operator::Operator;
use crate::setup::Operands;
use crate::{Method, MethodRun, Preconditioner, Proof, Settings, Status, Stop};

/// The smallest eigenvalue λ of A, its eigenvector v and a proved lower bound, as [`eig`] returns them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Eigenpair {
    /// `Optimal` if the residual is within `tol` and the lower bound within `gap`, both relative to |λ|, where errors
    /// at the level of rounding always pass. Otherwise `Feasible`: `eigenvalue` is then only an upper bound.
    pub status: Status,
    /// Why the eigenvalue was not proved to be the smallest. `None` if the status is `Optimal`.
    pub stop: Option<Stop>,
    /// The estimate λ of the smallest eigenvalue: the Rayleigh quotient vᵀAv of `vector`.
    pub eigenvalue: f64,
    /// The approximate eigenvector v, with ‖v‖ = 1.
    pub vector: Vec<f64>,
    /// The absolute residual norm ‖Av − λv‖ of the eigenpair.
    pub residual: f64,
    /// A proved lower bound on every eigenvalue of A, if one was found.
    pub lower_bound: Option<f64>,
    /// The kind of evidence behind `lower_bound`, if there is a bound.
    pub proof: Option<Proof>,
    /// The method that computed the eigenpair. If `Auto` switched methods, this is the one switched to.
    pub method: Method,
    /// The preconditioner that `method` ran with. `None` unless the method is [`Method::Davidson`].
    pub preconditioner: Option<Preconditioner>,
    /// Every method that ran, in the order in which they began, each with its count of products.
    pub methods: Vec<MethodRun>,
    /// The number of matrix-vector products with A, including those of checks and repeated passes.
    pub products: u64,
    /// The wall-clock time of the whole computation, in seconds.
    pub solve_seconds: f64,
}

/// Finds the smallest eigenpair of a symmetric operator, and proves a lower bound on its eigenvalues. The method must
/// be [`Method::Lanczos`], `Davidson`, `Dense`, `Factor` or `Auto`. [`Eigenproblem`] finds several pairs.
///
/// ```
/// let path = ballqp::Matrix::from_dense(2, vec![2.0, -1.0, -1.0, 2.0])?;
/// let lowest = ballqp::eig(&path, &Default::default())?;
/// assert!((lowest.eigenvalue - 1.0).abs() < 1e-14 && lowest.lower_bound <= Some(lowest.eigenvalue));
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the operator is not finite and symmetric or fails, or the settings cannot be used.
pub fn eig(mut operator: impl Operator, settings: &Settings) -> Result<Eigenpair> {
    lowest(Operands::new(&mut operator, None), settings, Seed::new(settings.seed))
}

/// Finds the smallest eigenpair of a symmetric operator A, as [`eig`] does, with the caller's own preconditioner: an
/// approximate inverse of the shifted matrix A + σI. [`Problem::preconditioner`](crate::Problem::preconditioner) says
/// what it must satisfy.
///
/// ```
/// let squares = ballqp::from_fn(1000, |x, y| (0..1000).for_each(|i| y[i] = (i * i + 3) as f64 * x[i]));
/// let inverse = ballqp::from_fn(1000, |x, y| (0..1000).for_each(|i| y[i] = x[i] / (i * i + 1) as f64));
/// let lowest = ballqp::eig_preconditioned(squares, inverse, &Default::default())?;
/// assert!((lowest.eigenvalue - 3.0).abs() < 1e-12 && lowest.products < 300);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// In the cases that [`eig`] lists, and if the preconditioner fails, or is seen not to be linear, symmetric and
/// positive definite.
pub fn eig_preconditioned(
    mut operator: impl Operator,
    mut preconditioner: impl Operator,
    settings: &Settings,
) -> Result<Eigenpair> {
    lowest(Operands::new(&mut operator, Some(&mut preconditioner)), settings, Seed::new(settings.seed))
}

/// Finds the smallest eigenpair of `operands.matrix`, drawing random start vectors from `seed` and not from the seed in
/// the settings.
pub(crate) fn lowest(operands: Operands, settings: &Settings, seed: Seed) -> Result<Eigenpair> {
    let mut found = run::solve(operands, Wanted { count: 1, is_negated: false, start: &[] }, settings, seed)?;
    Ok(Eigenpair {
        status: found.status,
        stop: found.stop,
        eigenvalue: found.eigenvalues[0],
        vector: found.vectors.swap_remove(0),
        residual: found.residuals[0],
        lower_bound: Some(found.lower_bounds[0]).filter(|bound| bound.is_finite()),
        proof: found.proof,
        method: found.method,
        preconditioner: found.preconditioner,
        methods: found.methods,
        products: found.products,
        solve_seconds: found.solve_seconds,
    })
}
