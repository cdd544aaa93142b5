//! Norms measured in B = RᵀR. In the variables y = Rx they are Euclidean, and A becomes R⁻ᵀAR⁻¹.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use super::stored_metric::StoredMetric;
use super::{Entries, Operator};
use crate::context::{Space, needs_one_process};
use crate::error::{Error, Failure, Result, check_length, check_vector};
use crate::linalg::vector;
use crate::sparse::Matrix;

/// What an error calls the image of a vector under the metric's factor.
const MAPPED: &str = "a vector mapped by the metric's factor";

/// An invertible factor R of a metric B = RᵀR, applied by the caller's code. Each method overwrites its vector.
pub trait MetricFactor {
    /// The dimension n of R, which is the length of x.
    fn dim(&self) -> usize;

    /// Multiplies by the metric's factor: x ← Rx.
    ///
    /// # Errors
    /// Any error ends the solve, and comes back as [`Error::Callback`].
    fn apply(&mut self, x: &mut [f64]) -> Result<(), Failure>;

    /// Solves with the metric's factor: x ← R⁻¹x.
    ///
    /// # Errors
    /// Any error ends the solve, and comes back as [`Error::Callback`].
    fn solve(&mut self, x: &mut [f64]) -> Result<(), Failure>;

    /// Solves with the transpose of the metric's factor: x ← R⁻ᵀx.
    ///
    /// # Errors
    /// Any error ends the solve, and comes back as [`Error::Callback`].
    fn solve_transpose(&mut self, x: &mut [f64]) -> Result<(), Failure>;

    /// Multiplies by the transpose of the metric's factor: x ← Rᵀx. It is needed only with a preconditioner.
    ///
    /// # Errors
    /// Any error ends the solve. The default implementation always fails.
    fn apply_transpose(&mut self, _x: &mut [f64]) -> Result<(), Failure> {
        Err(Error::invalid("metric", "a preconditioner needs `apply_transpose` of its factor").into())
    }
}

/// A symmetric positive definite matrix B that defines the norm of every constraint: ‖v‖² = vᵀBv. Balls become
/// ellipsoids.
///
/// ```
/// use ballqp::{Matrix, Metric, Problem};
///
/// // 1 ≤ 4x₁² + x₂² ≤ 9
/// let matrix = Matrix::from_dense(2, vec![2.0, 0.0, 0.0, 2.0])?;
/// let shell = Problem::new(&matrix, []).metric(Metric::diagonal([4.0, 1.0])?).ball([], 3.0).outside([], 1.0);
/// assert!((shell.solve(&Default::default())?.objective - 0.25).abs() < 1e-12);
/// # Ok::<(), ballqp::Error>(())
/// ```
pub struct Metric<'a>(Form<'a>);

/// How the factor R of a metric B = RᵀR is held.
enum Form<'a> {
    /// A diagonal metric B, held as the diagonal √bᵢᵢ of its factor R.
    Diagonal(Vec<f64>),
    /// A stored matrix B that is not diagonal, with its Cholesky factor R.
    Stored(Arc<StoredMetric>),
    /// A factor R that the caller's code applies.
    Factor(Box<dyn MetricFactor + Send + 'a>),
}

/// A change between the caller's variables x and the variables y = Rx, in which the metric B = RᵀR is Euclidean.
#[derive(Clone, Copy)]
pub(crate) enum Map {
    /// Multiplies by R, which takes a point x in the caller's variables to the Euclidean y = Rx.
    R,
    /// Multiplies by R⁻¹, which takes a point y in the Euclidean variables to the caller's x = R⁻¹y.
    RInverse,
    /// Multiplies by R⁻ᵀ, which takes a gradient or a normal from the caller's variables to the Euclidean ones.
    RInverseTranspose,
    /// Multiplies by Rᵀ, which takes a gradient from the Euclidean variables to the caller's.
    RTranspose,
}

impl<'a> Metric<'a> {
    /// The diagonal metric B = diag(`entries`), so that ‖v‖² = Σ bᵢvᵢ².
    ///
    /// # Errors
    /// If an entry is not positive and finite.
    pub fn diagonal(entries: impl AsRef<[f64]>) -> Result<Self> {
        let entries = entries.as_ref();
        check_vector("metric", entries, entries.len())?;
        match entries.iter().position(|&entry| entry <= 0.0) {
            Some(i) => Err(indefinite(&format!("diagonal entry {} is {}", i + 1, entries[i]))),
            None => Ok(Self(Form::Diagonal(entries.iter().map(|entry| entry.sqrt()).collect()))),
        }
    }

    /// The metric whose B is a stored matrix: a [`Matrix`], or an sprs or faer matrix. B is factored here, once.
    ///
    /// # Errors
    /// If B is not stored, symmetric and positive definite, or if its Cholesky factor does not fit in memory.
    pub fn matrix(matrix: impl Operator) -> Result<Self> {
        let renamed = |error| match error {
            Error::Invalid { reason, .. } => Error::invalid("metric", reason),
            other => other,
        };
        match matrix.entries() {
            Entries::Ours(matrix) => Self::from_stored(matrix),
            Entries::Foreign(matrix) => Self::from_stored(&matrix.to_matrix().map_err(renamed)?),
            Entries::Hidden | Entries::Zero => {
                Err(Error::invalid("metric", "has no stored entries; give its factor to Metric::factor"))
            }
        }
    }

    /// The metric B = RᵀR, so that ‖v‖ = ‖Rv‖₂, for a factor R that the caller's code applies.
    pub fn factor(factor: impl MetricFactor + Send + 'a) -> Self {
        Self(Form::Factor(Box::new(factor)))
    }

    /// The metric of a stored B: its diagonal if B has no other entries, and otherwise its sparse Cholesky factor.
    fn from_stored(matrix: &Matrix) -> Result<Self> {
        let mut diagonal = vec![0.0; matrix.dim()];
        let mut coupled = false;
        matrix.for_each_entry(|i, j, value| if i == j { diagonal[i] = value } else { coupled |= value != 0.0 });
        let uncoupled = Self::diagonal(&diagonal)?;
        if !coupled {
            return Ok(uncoupled);
        }
        Ok(Self(Form::Stored(Arc::new(StoredMetric::new(matrix, &diagonal)?))))
    }

    /// This metric with a factor that suits the matrix A with these `entries`. `None` if its own does, or cannot
    /// change.
    pub(crate) fn suited_to(&self, entries: Entries) -> Result<Option<Metric<'static>>> {
        let Form::Stored(stored) = &self.0 else { return Ok(None) };
        let row_sizes = match entries {
            Entries::Ours(matrix) => matrix.row_sizes(),
            Entries::Foreign(foreign) => foreign.to_matrix()?.row_sizes(),
            Entries::Hidden | Entries::Zero => return Ok(None),
        };
        Ok(stored.suited_to(&row_sizes)?.map(|suited| Metric(Form::Stored(Arc::new(suited)))))
    }

    /// Returns an error unless the metric has dimension `dim` and, in a solve across MPI ranks, is diagonal.
    pub(crate) fn check(&self, dim: usize, is_distributed: bool) -> Result<()> {
        match &self.0 {
            Form::Stored(_) | Form::Factor(_) if is_distributed => {
                Err(needs_one_process("metric", "one that is not diagonal"))
            }
            Form::Diagonal(roots) => check_length("metric", roots.len(), dim),
            Form::Stored(stored) => check_length("metric", stored.matrix.dim(), dim),
            Form::Factor(factor) => check_length("metric", factor.dim(), dim),
        }
    }
}

/// A borrowed handle that applies R, R⁻¹, R⁻ᵀ and Rᵀ for a metric B = RᵀR. With no metric each is the identity.
#[derive(Clone, Copy)]
pub(crate) struct Maps<'m> {
    /// The metric, or `None` for the Euclidean norm.
    metric: Option<&'m dyn SharedMetric>,
    /// Whether the metric's factor R may mix the variables: true unless the metric is Euclidean or held as a diagonal.
    pub couples: bool,
    /// Whether the metric is the caller's, so that distances are reported in it. False for the solver's own
    /// equilibration.
    pub is_stated: bool,
}

/// A [`Metric`] behind a shared reference. As a trait object it hides the lifetime of the metric's factor.
trait SharedMetric {
    /// Overwrites x with its image under `map`. Fails if a general factor fails, or gives a vector that is not finite.
    fn map(&self, map: Map, x: &mut [f64]) -> Result<()>;
    /// The metric B with its factor, if it is a stored matrix that is not diagonal.
    fn stored(&self) -> Option<Arc<StoredMetric>>;
}

impl SharedMetric for RefCell<Metric<'_>> {
    fn map(&self, map: Map, x: &mut [f64]) -> Result<()> {
        match &mut self.borrow_mut().0 {
            Form::Diagonal(roots) => match map {
                Map::R | Map::RTranspose => x.iter_mut().zip(roots).for_each(|(x, root)| *x *= *root),
                Map::RInverse | Map::RInverseTranspose => x.iter_mut().zip(roots).for_each(|(x, root)| *x /= *root),
            },
            Form::Stored(stored) => {
                stored.apply(map, x);
                check_vector(MAPPED, x, x.len())?;
            }
            Form::Factor(factor) => {
                let outcome = match map {
                    Map::R => factor.apply(x),
                    Map::RInverse => factor.solve(x),
                    Map::RInverseTranspose => factor.solve_transpose(x),
                    Map::RTranspose => factor.apply_transpose(x),
                };
                outcome.map_err(Error::from_failure)?;
                check_vector(MAPPED, x, x.len())?;
            }
        }
        Ok(())
    }

    fn stored(&self) -> Option<Arc<StoredMetric>> {
        if let Form::Stored(stored) = &self.borrow().0 { Some(Arc::clone(stored)) } else { None }
    }
}

impl<'m> Maps<'m> {
    /// The maps of the Euclidean norm, R = I.
    pub const EUCLIDEAN: Self = Self { metric: None, couples: false, is_stated: true };

    /// The maps of the caller's `metric`.
    pub fn new(metric: &'m RefCell<Metric>) -> Self {
        Self { metric: Some(metric), is_stated: true, couples: !matches!(metric.borrow().0, Form::Diagonal(_)) }
    }

    pub fn is_euclidean(&self) -> bool {
        self.metric.is_none()
    }

    /// Overwrites x with its image under `map`: Rx, R⁻¹x, R⁻ᵀx or Rᵀx.
    pub fn apply(&self, map: Map, x: &mut [f64]) -> Result<()> {
        self.metric.map_or(Ok(()), |metric| metric.map(map, x))
    }

    /// Returns the image of x under `map` (Rx, R⁻¹x, R⁻ᵀx or Rᵀx), in the storage of x.
    pub fn image(&self, map: Map, mut x: Vec<f64>) -> Result<Vec<f64>> {
        self.apply(map, &mut x).map(|()| x)
    }

    /// √(xᵀBx), correct to rounding, whereas ‖Rx‖ has a relative error of up to ε·cond(B). `None` unless the metric B
    /// is a stored matrix that is not diagonal.
    pub fn exact_length(&self, x: &[f64]) -> Option<f64> {
        self.stored().map(|stored| stored.exact_length(x))
    }

    /// The metric B with its factor, if it is a stored matrix that is not diagonal.
    pub fn stored(&self) -> Option<Arc<StoredMetric>> {
        self.metric?.stored()
    }

    /// Whether the metric on these n variables changes no digit of the data: it is diagonal, and the square roots of
    /// its entries are powers of two.
    pub fn is_exact(&self, space: &Space, n: usize) -> Result<bool> {
        if self.is_euclidean() || self.couples {
            return Ok(!self.couples);
        }
        Ok(!space.any(&self.image(Map::R, vec![1.0; n])?, |root| root != vector::power_of_two(root)))
    }
}

/// The error for a metric that is not positive definite, with `evidence` as the reason.
pub(super) fn indefinite(evidence: &str) -> Error {
    Error::invalid("metric", format!("is not positive definite: {evidence}"))
}

impl fmt::Debug for Metric<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metric")
    }
}
