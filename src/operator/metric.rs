//! Norms measured in B = RᵀR. In the variables y = Rx they are Euclidean, and A becomes R⁻ᵀAR⁻¹.

use std::cell::RefCell;
use std::fmt;

use super::{Entries, Operator};
use crate::context::memory::check_available;
use crate::context::monitor::Monitor;
use crate::context::ranks::needs_one_process;
use crate::context::space::LOCAL;
use crate::error::{Error, Failure, Result, check_length, check_vector};
use crate::linalg::vector;
use crate::sparse::ldlt::Ordered;
use crate::sparse::matrix::Matrix;

/// A pivot below this share of its diagonal entry is rounding error: B is then singular, for all that can be told.
const LEAST_PIVOT: f64 = 64.0 * f64::EPSILON;

/// An invertible R with B = RᵀR, applied by the caller. Each method works in place.
pub trait MetricFactor {
    /// The length of x.
    fn dim(&self) -> usize;

    /// x ← Rx.
    ///
    /// # Errors
    /// Any error ends the solve, and comes back as [`Error::Callback`].
    fn apply(&mut self, x: &mut [f64]) -> Result<(), Failure>;

    /// x ← R⁻¹x.
    ///
    /// # Errors
    /// As [`Self::apply`].
    fn solve(&mut self, x: &mut [f64]) -> Result<(), Failure>;

    /// x ← R⁻ᵀx.
    ///
    /// # Errors
    /// As [`Self::apply`].
    fn solve_transpose(&mut self, x: &mut [f64]) -> Result<(), Failure>;

    /// x ← Rᵀx. Only a preconditioner needs it.
    ///
    /// # Errors
    /// As [`Self::apply`], and always unless it is implemented.
    fn apply_transpose(&mut self, _x: &mut [f64]) -> Result<(), Failure> {
        Err(Error::invalid("metric", "a preconditioner needs `apply_transpose` of its factor").into())
    }
}

/// A positive definite B, in which every norm is measured: ‖v‖² = vᵀBv.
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

enum Form<'a> {
    /// The square roots of the diagonal.
    Diagonal(Vec<f64>),
    /// R, and B where that was given.
    Factor(Box<dyn MetricFactor + Send + 'a>, Option<Box<Matrix>>),
}

/// One of the maps of a factor.
#[derive(Clone, Copy)]
pub(crate) enum Map {
    /// R, from a point x to y.
    Forward,
    /// R⁻¹, from a point y to x.
    Back,
    /// R⁻ᵀ, from a gradient or normal in x to one in y.
    Gradient,
    /// Rᵀ, from a gradient in y to one in x.
    GradientBack,
}

impl<'a> Metric<'a> {
    /// The diagonal B with these entries.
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

    /// A stored B: a [`Matrix`], or an sprs or faer matrix. It is factored here, once.
    ///
    /// # Errors
    /// If it is not stored, symmetric and positive definite, or if its factor does not fit in memory.
    pub fn matrix(matrix: impl Operator) -> Result<Self> {
        let renamed = |error| match error {
            Error::Invalid { reason, .. } => Error::invalid("metric", reason),
            other => other,
        };
        match matrix.entries() {
            Entries::Ours(matrix) => Self::from_stored(matrix),
            Entries::Foreign(matrix) => Self::from_stored(&matrix.to_matrix().map_err(renamed)?),
            Entries::Hidden => {
                Err(Error::invalid("metric", "has no stored entries; give its factor to Metric::factor"))
            }
        }
    }

    /// B = RᵀR, for an R that the caller applies.
    pub fn factor(factor: impl MetricFactor + Send + 'a) -> Self {
        Self(Form::Factor(Box::new(factor), None))
    }

    fn from_stored(matrix: &Matrix) -> Result<Self> {
        let mut diagonal = vec![0.0; matrix.dim()];
        let mut coupled = false;
        matrix.for_each_entry(|i, j, value| if i == j { diagonal[i] = value } else { coupled |= value != 0.0 });
        let uncoupled = Self::diagonal(&diagonal)?;
        if !coupled {
            return Ok(uncoupled);
        }
        let unwatched = Monitor::new(None, None);
        let ordered = Ordered::new(matrix, 1.0, &unwatched)?;
        check_available("metric", 2.0 * ordered.factor_bytes())?;
        let analysis = ordered.analyse()?;
        let mut values = Vec::new();
        analysis.factor(|_, entry| entry, &[], &mut values, &unwatched)?.ok_or_else(|| indefinite("it is singular"))?;
        let mut factor = Triangle::default();
        let mut weak = None;
        analysis.for_each_column(&values, |variable, pivot, below| {
            if pivot <= LEAST_PIVOT * diagonal[variable] {
                weak.get_or_insert(variable + 1);
            }
            let from = factor.entries.len();
            factor.entries.extend(below.filter(|entry| entry.1 != 0.0));
            factor.rows.push((variable, pivot.sqrt(), from..factor.entries.len()));
        });
        weak.map_or(Ok(Self(Form::Factor(Box::new(factor), Some(Box::new(matrix.clone()))))), |row| {
            Err(indefinite(&format!("its Cholesky factor breaks down at row {row}")))
        })
    }

    pub(crate) fn check(&self, dim: usize, is_distributed: bool) -> Result<()> {
        match &self.0 {
            Form::Factor(..) if is_distributed => Err(needs_one_process("metric", "one that is not diagonal")),
            Form::Diagonal(roots) => check_length("metric", roots.len(), dim),
            Form::Factor(factor, _) => check_length("metric", factor.dim(), dim),
        }
    }

    pub(crate) fn map(&mut self, map: Map, x: &mut [f64]) -> Result<()> {
        match (&mut self.0, map) {
            (Form::Diagonal(roots), Map::Forward | Map::GradientBack) => {
                x.iter_mut().zip(roots).for_each(|(x, root)| *x *= *root)
            }
            (Form::Diagonal(roots), _) => x.iter_mut().zip(roots).for_each(|(x, root)| *x /= *root),
            (Form::Factor(factor, _), Map::Forward) => factor.apply(x).map_err(Error::from_failure)?,
            (Form::Factor(factor, _), Map::Back) => factor.solve(x).map_err(Error::from_failure)?,
            (Form::Factor(factor, _), Map::Gradient) => factor.solve_transpose(x).map_err(Error::from_failure)?,
            (Form::Factor(factor, _), Map::GradientBack) => factor.apply_transpose(x).map_err(Error::from_failure)?,
        }
        match self.0 {
            Form::Diagonal(_) => Ok(()),
            Form::Factor(..) => check_vector("a vector mapped by the metric's factor", x, x.len()),
        }
    }

    /// √(xᵀBx), correct to rounding, where B itself is stored. ‖Rx‖ differs from it by up to ε·cond(B), relatively.
    pub(crate) fn exact_length(&self, x: &[f64]) -> Option<f64> {
        let Form::Factor(_, Some(matrix)) = &self.0 else { return None };
        let size = vector::power_of_two(LOCAL.norm_inf(x));
        let x = vector::scaled(1.0 / size, x);
        let image = matrix.accurate_product(1.0, &x, &vec![0.0; x.len()]).sum;
        Some(size * LOCAL.dot(&x, &image).max(0.0).sqrt())
    }
}

/// A metric's maps, as the solvers borrow them.
#[derive(Clone, Copy)]
pub(crate) struct Maps<'m> {
    metric: Option<&'m dyn SharedMetric>,
    /// Whether R is not diagonal.
    pub couples: bool,
    /// Whether the metric is the caller's, so that distances are reported in it.
    pub is_stated: bool,
}

/// Hides the lifetime of a metric's factor.
trait SharedMetric {
    fn map(&self, map: Map, x: &mut [f64]) -> Result<()>;
    fn exact_length(&self, x: &[f64]) -> Option<f64>;
}

impl SharedMetric for RefCell<Metric<'_>> {
    fn map(&self, map: Map, x: &mut [f64]) -> Result<()> {
        self.borrow_mut().map(map, x)
    }

    fn exact_length(&self, x: &[f64]) -> Option<f64> {
        self.borrow().exact_length(x)
    }
}

impl<'m> Maps<'m> {
    pub const EUCLIDEAN: Self = Self { metric: None, couples: false, is_stated: true };

    pub fn new(metric: &'m RefCell<Metric>) -> Self {
        Self { metric: Some(metric), is_stated: true, couples: !matches!(metric.borrow().0, Form::Diagonal(_)) }
    }

    pub fn is_euclidean(&self) -> bool {
        self.metric.is_none()
    }

    pub fn apply(&self, map: Map, x: &mut [f64]) -> Result<()> {
        self.metric.map_or(Ok(()), |metric| metric.map(map, x))
    }

    /// The mapped x, as a new vector.
    pub fn image(&self, map: Map, mut x: Vec<f64>) -> Result<Vec<f64>> {
        self.apply(map, &mut x).map(|()| x)
    }

    /// As [`Metric::exact_length`].
    pub fn exact_length(&self, x: &[f64]) -> Option<f64> {
        self.metric?.exact_length(x)
    }
}

fn indefinite(evidence: &str) -> Error {
    Error::invalid("metric", format!("is not positive definite: {evidence}"))
}

impl fmt::Debug for Metric<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metric")
    }
}

/// R = √D·Lᵀ, in the original numbering of the variables.
#[derive(Default)]
struct Triangle {
    /// In order of elimination: the variable, √d, and where the row's other entries of Lᵀ are.
    rows: Vec<(usize, f64, std::ops::Range<usize>)>,
    entries: Vec<(usize, f64)>,
}

impl Triangle {
    fn tail(&self, at: &std::ops::Range<usize>, x: &[f64]) -> f64 {
        self.entries[at.clone()].iter().map(|&(j, value)| value * x[j]).sum()
    }
}

impl MetricFactor for Triangle {
    fn dim(&self) -> usize {
        self.rows.len()
    }

    fn apply(&mut self, x: &mut [f64]) -> Result<(), Failure> {
        self.rows.iter().for_each(|(i, root, at)| x[*i] = root * (x[*i] + self.tail(at, x)));
        Ok(())
    }

    fn solve(&mut self, x: &mut [f64]) -> Result<(), Failure> {
        self.rows.iter().rev().for_each(|(i, root, at)| x[*i] = x[*i] / root - self.tail(at, x));
        Ok(())
    }

    fn solve_transpose(&mut self, x: &mut [f64]) -> Result<(), Failure> {
        for (i, root, at) in &self.rows {
            let pivot = x[*i];
            self.entries[at.clone()].iter().for_each(|&(j, value)| x[j] -= value * pivot);
            x[*i] = pivot / root;
        }
        Ok(())
    }

    fn apply_transpose(&mut self, x: &mut [f64]) -> Result<(), Failure> {
        for (i, root, at) in self.rows.iter().rev() {
            let pivot = root * x[*i];
            self.entries[at.clone()].iter().for_each(|&(j, value)| x[j] += value * pivot);
            x[*i] = pivot;
        }
        Ok(())
    }
}
