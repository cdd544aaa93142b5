//! The objective's matrix A during one solve: its operator, scaled to order 1, and estimates of its norm and errors.
//!
//! | File | Gives |
//! |---|---|
//! | here | products, each of which is counted, and the running estimates of ‖A‖ and of the products' error |
//! | `inspect` | the first products, which start those estimates and test for symmetry |
//! | `stored` | the entries, where there are any, for a factorisation or a preconditioner |
//! | `terms` | the sizes of the rows, and of the terms in one product |
//! | `data_matrix` | the matrix B of a least-squares term, whose BᵀB is then a part of A |
//! | `mass` | the matrix M of an eigenproblem Av = λMv |
//! | `projected` | A on the null space of a face's constraints |

mod data_matrix;
mod inspect;
mod mass;
mod projected;
mod stored;
mod terms;

pub(crate) use self::data_matrix::{DataMatrix, Squares, TermAtPoint};
pub(crate) use self::inspect::Symmetry;
pub(crate) use self::mass::{Mass, MassFloor};
pub(crate) use self::projected::Projected;
pub(crate) use self::terms::{ROW_SAMPLES, RowSummary, Terms};

use std::cell::{Cell, OnceCell};
use std::sync::Arc;

use crate::context::{Context, Space};
use crate::error::Result;
use crate::operator::{Entries, LinearMap, Maps, Scaled, StoredMetric};
use crate::sparse::{Matrix, Update};

/// The matrix of the objective, as the solvers see it: s·R⁻ᵀAR⁻¹, for a scale s and a metric's factor R.
pub(crate) struct Hessian<'a> {
    /// The operator that products run on: R⁻ᵀAR⁻¹ for a metric's factor R, times the scale s.
    operator: Scaled<'a>,
    /// The caller's matrix A, with no scale and no metric.
    stated: Stated<'a>,
    /// The maps of the metric's factor R. They are kept whether R is applied in each product or was multiplied into the
    /// stored entries.
    pub maps: Maps<'a>,
    pub estimates: Estimates,
    /// The objective's least-squares term, if it has one. `operator` then includes its BᵀB.
    pub squares: Option<Squares<'a>>,
    /// A stored copy of the Hessian, without its scale. It is made when a factorisation or a preconditioner needs the
    /// entries of a matrix that is otherwise used only through products.
    pub copy: OnceCell<Matrix>,
    /// The matrix M of an eigenproblem Av = λMv. `None` for the identity.
    pub mass: Option<&'a Mass<'a>>,
    /// The metric, if it is a stored matrix that is not diagonal.
    metric: Option<Arc<StoredMetric>>,
    /// A copy of the caller's A with no scale and no metric. It is made when a pencil is to be factored, and A is in
    /// another crate's format or is a small callback.
    stated_copy: OnceCell<Matrix>,
    /// The cached result of [`Self::rows`]: the smallest row size, and whether some row is zero.
    rows: Cell<Option<RowSummary>>,
    pub context: &'a Context,
}

/// The matrix A as the caller gave it, before any adapter for a metric was put around it.
#[derive(Clone, Copy)]
pub(crate) struct Stated<'a> {
    pub operator: &'a dyn LinearMap,
    pub entries: Entries<'a>,
}

/// Running estimates of a [`Hessian`]'s norm and of the error in its products. An observation can only raise them.
#[derive(Default)]
pub(crate) struct Estimates {
    /// The largest lower bound on ‖A‖ that has been observed.
    norm: Cell<f64>,
    /// The largest relative error η that has been observed in a product with A, at most 1.
    noise: Cell<f64>,
}

impl Estimates {
    /// Records the lower bound ‖A‖ ≥ `at_least`.
    pub fn observe_norm(&self, at_least: f64) {
        self.norm.set(self.norm.get().max(at_least));
    }

    /// Raises the estimates of the norm and of the products' error to those of `other`, which is for the same matrix.
    pub fn absorb(&self, other: &Self) {
        self.observe_norm(other.norm.get());
        self.observe_noise(other.noise.get());
    }

    /// Records that a product with A had the relative error `error`.
    pub fn observe_noise(&self, error: f64) {
        self.noise.set(self.noise.get().max(error.min(1.0)));
    }
}

impl<'a> Hessian<'a> {
    /// Wraps `operator` as a Hessian with no metric and the scale 1.
    pub fn new(operator: &'a dyn LinearMap, context: &'a Context) -> Self {
        let entries = operator.as_stored().map_or(Entries::Hidden, Entries::Ours);
        Self::under_metric(operator, Stated { operator, entries }, Maps::EUCLIDEAN, context)
    }

    /// Wraps `operator` = R⁻ᵀAR⁻¹ as a Hessian of scale 1, where A is `stated` and `maps` apply the metric's factor R.
    pub fn under_metric(operator: &'a dyn LinearMap, stated: Stated<'a>, maps: Maps<'a>, context: &'a Context) -> Self {
        let (estimates, copy, stated_copy, rows): (Estimates, _, _, _) = Default::default();
        estimates.observe_norm(operator.as_stored().map_or(0.0, Matrix::largest_entry));
        let operator = Scaled { inner: operator, factor: 1.0 };
        let metric = maps.stored();
        Self { operator, stated, maps, estimates, squares: None, copy, mass: None, metric, stated_copy, rows, context }
    }

    /// This Hessian as the matrix A of the eigenproblem Av = λMv, for M = `mass`.
    pub fn with_mass(self, mass: Option<&'a Mass<'a>>) -> Self {
        Self { mass, ..self }
    }

    /// The vector space of the solve, which does all sums over n entries.
    pub fn space(&self) -> &'a Space {
        &self.context.space
    }

    /// The number of rows of A on this MPI rank: all of them in a single process.
    pub fn dim(&self) -> usize {
        self.operator.dim()
    }

    /// The dimension n of A: the number of rows on all MPI ranks together.
    pub fn global_dim(&self) -> usize {
        self.space().whole(self.dim())
    }

    /// The factor s by which the solvers see A scaled.
    pub fn scale(&self) -> f64 {
        self.operator.factor
    }

    /// Multiplies A by `factor`, which is chosen to make the problem of order 1. The estimate of ‖A‖ is then raised to
    /// at least ε, so that a zero matrix still has a scale.
    pub fn rescale(&mut self, factor: f64) {
        self.operator.factor *= factor;
        self.rows.set(None);
        self.squares.iter_mut().flat_map(|squares| &mut squares.quadratic).for_each(|part| part.rescale(factor));
        self.estimates.norm.set((self.norm() * factor).max(f64::EPSILON));
    }

    /// An estimate of ‖A‖ from below.
    pub fn norm(&self) -> f64 {
        self.estimates.norm.get()
    }

    /// The measured relative error η of a product with A. Zero unless it exceeds the rounding of double precision.
    pub fn noise(&self) -> f64 {
        self.estimates.noise.get()
    }

    /// max(ε, η)‖A‖: the error in the product of A with a unit vector, where η is the products' measured relative
    /// error. No eigenvalue is known more accurately.
    pub fn rounding(&self) -> f64 {
        f64::EPSILON.max(self.noise()) * self.norm()
    }

    /// y ← Ax for the scaled Hessian A. The product is counted.
    pub fn apply(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.apply_block(self.context, 1, x, y)
    }

    /// The scaled A as an operator whose products are not counted, for an adapter that counts them itself.
    pub fn uncounted(&self) -> Scaled<'a> {
        self.operator
    }

    /// Ax as a new vector. The zero vector costs no product.
    pub fn product(&self, x: &[f64]) -> Result<Vec<f64>> {
        let mut y = self.context.zeros(self.dim());
        if self.space().any(x, |entry| entry != 0.0) {
            self.apply(x, &mut y)?;
        }
        Ok(y)
    }

    /// The fused product of a Lanczos step: y ← gain·Ax + keep·y on `L` interleaved vectors. Returns xᵀy for each, and
    /// counts `L` products.
    pub fn sweep<const L: usize>(&self, update: Update<L>, scratch: &mut Vec<f64>) -> Result<[f64; L]> {
        self.context.count_products(L);
        self.operator.sweep(self.context, update, scratch)
    }

    /// s·Ax as a new vector, for the caller's matrix A and the scale s. No metric is applied.
    pub fn unmapped_product(&self, x: &[f64]) -> Result<Vec<f64>> {
        let mut y = self.context.zeros(self.dim());
        self.context.count_products(1);
        Scaled { inner: self.stated.operator, ..self.operator }.apply_block(self.context, 1, x, &mut y)?;
        Ok(y)
    }
}

/// Lets an adapter wrap a Hessian. Products are still counted in the Hessian's own context, not in the one passed.
impl LinearMap for Hessian<'_> {
    fn dim(&self) -> usize {
        self.dim()
    }

    fn apply_block(&self, _: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.context.count_products(count);
        self.operator.apply_block(self.context, count, x, y)
    }
}
