//! [`Eigenproblem`]: several eigenpairs of Av = λMv as the caller asks for them, and the [`Eigenpairs`] that answer.

use std::fmt;

use super::run::{self, Wanted};
use crate::context::Seed;
use crate::error::Result;
use crate::operator::{Negated, Operator};
use crate::setup::Operands;
use crate::{Method, MethodRun, Preconditioner, Proof, Settings, Status, Stop};

/// The problem of finding the k lowest, or largest, eigenpairs of Av = λMv for a symmetric A, with a proof that none
/// was missed. Eigenvalues count as often as they are repeated.
///
/// ```
/// use ballqp::{Eigenproblem, Matrix, Status};
///
/// // A ring of six unit springs and six masses of 2 has the eigenvalues 0, ½, ½, 1½, 1½ and 2.
/// let springs = (0..6).flat_map(|i| [(i, i, 2.0), (i, (i + 1) % 6, -1.0), ((i + 1) % 6, i, -1.0)]);
/// let stiffness = Matrix::from_triplets(6, springs)?;
/// let mass = Matrix::from_triplets(6, (0..6).map(|i| (i, i, 2.0)))?;
/// let modes = Eigenproblem::new(&stiffness).mass(&mass).count(3).solve(&Default::default())?;
/// assert_eq!(modes.status, Status::Optimal);
/// assert!((modes.eigenvalues[2] - 0.5).abs() < 1e-14 && modes.lower_bounds[2] > 0.499_999);
/// # Ok::<(), ballqp::Error>(())
/// ```
pub struct Eigenproblem<'a> {
    matrix: Box<dyn Operator + 'a>,
    mass: Option<Box<dyn Operator + 'a>>,
    preconditioner: Option<Box<dyn Operator + 'a>>,
    count: usize,
    is_largest: bool,
    /// The vectors to start from.
    start: Vec<Vec<f64>>,
}

/// The k lowest eigenpairs in increasing order, or the k largest in decreasing order, as [`Eigenproblem::solve`]
/// returns them. Whatever the status, `lower_bounds[i]` ≤ λᵢ ≤ `upper_bounds[i]` up to rounding.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Eigenpairs {
    /// `Optimal` if every residual is within `tol` of |λ|‖Mv‖, and every pair of bounds within `gap` of |λ|, where
    /// errors at the level of rounding always pass. Otherwise `Feasible`.
    pub status: Status,
    /// Why the status is not `Optimal`. `None` if it is.
    pub stop: Option<Stop>,
    /// The Rayleigh quotient vᵀAv of each vector.
    pub eigenvalues: Vec<f64>,
    /// The approximate eigenvectors v, which are orthonormal in M.
    pub vectors: Vec<Vec<f64>>,
    /// The norm ‖Av − λMv‖ of each pair's residual.
    pub residuals: Vec<f64>,
    /// A lower bound on each eigenvalue, which may be −∞. For the largest pairs these are the `eigenvalues`.
    pub lower_bounds: Vec<f64>,
    /// An upper bound on each eigenvalue, which may be +∞. For the lowest pairs these are the `eigenvalues`.
    pub upper_bounds: Vec<f64>,
    /// The kind of evidence behind the bounds that are not the `eigenvalues`, if any of them is finite.
    pub proof: Option<Proof>,
    /// The method that computed the pairs. If `Auto` switched methods, this is the one switched to.
    pub method: Method,
    /// The preconditioner that `method` ran with. `None` unless the method is [`Method::Davidson`].
    pub preconditioner: Option<Preconditioner>,
    /// Every method that ran, in the order in which they began, each with its count of products.
    pub methods: Vec<MethodRun>,
    /// The number of products with A. For several pairs, each solve of shift and invert counts as one.
    pub products: u64,
    /// The wall-clock time of the whole computation, in seconds.
    pub solve_seconds: f64,
}

impl<'a> Eigenproblem<'a> {
    /// The problem of finding the lowest eigenpair of the symmetric `matrix` A.
    pub fn new(matrix: impl Operator + 'a) -> Self {
        Self {
            matrix: Box::new(matrix),
            mass: None,
            preconditioner: None,
            count: 1,
            is_largest: false,
            start: Vec::new(),
        }
    }

    /// Sets the number k of pairs.
    #[must_use]
    pub fn count(self, count: usize) -> Self {
        Self { count, ..self }
    }

    /// Sets the mass matrix M, which must be symmetric and positive definite. It may also have rows of zeros, or
    /// massless nodes, if A is positive definite on those. Each leaves one eigenvalue fewer.
    #[must_use]
    pub fn mass(self, mass: impl Operator + 'a) -> Self {
        Self { mass: Some(Box::new(mass)), ..self }
    }

    /// Sets whether the largest eigenpairs are wanted, and not the lowest. [`Settings::floor`] then has no effect.
    #[must_use]
    pub fn largest(self, is_largest: bool) -> Self {
        Self { is_largest, ..self }
    }

    /// Sets the caller's own preconditioner: an approximate inverse of A + σM, or for the largest pairs of σM − A.
    /// [`Problem::preconditioner`](crate::Problem::preconditioner) says what it must satisfy.
    #[must_use]
    pub fn preconditioner(self, inverse: impl Operator + 'a) -> Self {
        Self { preconditioner: Some(Box::new(inverse)), ..self }
    }

    /// Sets any number of vectors to start from, such as the eigenvectors of a nearby problem. They change only the
    /// time.
    #[must_use]
    pub fn start(self, vectors: impl IntoIterator<Item = impl Into<Vec<f64>>>) -> Self {
        Self { start: vectors.into_iter().map(Into::into).collect(), ..self }
    }

    /// Finds the eigenpairs and their bounds. The method must be [`Method::Lanczos`], `Davidson`, `Dense`, `Factor` or
    /// `Auto`.
    ///
    /// # Errors
    /// If A or M is not finite and symmetric, M is not positive definite, there are fewer than k eigenvalues, the
    /// settings cannot be used, or a callback fails. Running out of time is a [`Status`], not an error.
    pub fn solve(&mut self, settings: &Settings) -> Result<Eigenpairs> {
        let wanted = Wanted { count: self.count, is_negated: self.is_largest, start: &self.start };
        let mut negated;
        let (matrix, settings): (&mut dyn Operator, _) = if self.is_largest {
            negated = Negated::new(&mut *self.matrix)?;
            (&mut negated, &Settings { floor: None, ..settings.clone() })
        } else {
            (&mut *self.matrix, settings)
        };
        let mut operands = Operands::new(matrix, self.preconditioner.as_deref_mut());
        operands.mass = self.mass.as_mut().map(|mass| &mut **mass as &mut dyn Operator);
        run::solve(operands, wanted, settings, Seed::new(settings.seed))
    }
}

impl fmt::Debug for Eigenproblem<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Eigenproblem")
            .field("dim", &self.matrix.dim())
            .field("count", &self.count)
            .finish_non_exhaustive()
    }
}
