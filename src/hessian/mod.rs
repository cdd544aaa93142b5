//! The objective's matrix A during one solve: its operator, scaled to order 1, beside what rounding errors are relative to.
//!
//! | File | Gives |
//! |---|---|
//! | here | products, each of which is counted, and the running estimates of ‖A‖ and of the products' error |
//! | `inspect` | the first products, which start those estimates and test for symmetry |
//! | `entries` | the entries, where there are any, for a factorisation or a preconditioner |
//! | `terms` | the sizes of the rows, and of the terms in one product |
//! | `projected` | A on the null space of a face's constraints |

mod entries;
pub(crate) mod inspect;
pub(crate) mod projected;
pub(crate) mod terms;

use std::cell::{Cell, OnceCell};

use self::terms::Rows;
use crate::context::Context;
use crate::context::space::Space;
use crate::error::Result;
use crate::operator::Entries;
use crate::operator::adapters::Scaled;
use crate::operator::linear_map::LinearMap;
use crate::operator::metric::Maps;
use crate::sparse::matrix::{Matrix, Update};

/// The matrix of the objective, as the solvers see it: s·R⁻ᵀAR⁻¹, for a scale s and a metric's factor R.
pub(crate) struct Hessian<'a> {
    operator: Scaled<'a>,
    stated: Stated<'a>,
    /// The maps of R, whether they are applied in each product or were worked into stored entries.
    pub maps: Maps<'a>,
    pub estimates: Estimates,
    /// The entries of an operator that is multiplied where it lies, once a factorisation has asked for them.
    pub copy: OnceCell<Matrix>,
    rows: Cell<Option<Rows>>,
    pub context: &'a Context,
}

/// The matrix before any adapter for a metric was put around it.
#[derive(Clone, Copy)]
pub(crate) struct Stated<'a> {
    pub operator: &'a dyn LinearMap,
    pub entries: Entries<'a>,
}

/// What the products so far have shown of a [`Hessian`]. Both numbers only grow.
#[derive(Default)]
pub(crate) struct Estimates {
    norm: Cell<f64>,
    noise: Cell<f64>,
}

impl Estimates {
    /// Records that ‖A‖ is at least this large.
    pub fn observe_norm(&self, at_least: f64) {
        self.norm.set(self.norm.get().max(at_least));
    }

    /// Records all that `other` knows of the same matrix.
    pub fn absorb(&self, other: &Self) {
        self.observe_norm(other.norm.get());
        self.observe_noise(other.noise.get());
    }

    /// Records that some product had this relative error.
    pub fn observe_noise(&self, error: f64) {
        self.noise.set(self.noise.get().max(error.min(1.0)));
    }
}

impl<'a> Hessian<'a> {
    /// The Hessian that is this operator, with no metric and not yet scaled.
    pub fn new(operator: &'a dyn LinearMap, context: &'a Context) -> Self {
        let entries = operator.as_stored().map_or(Entries::Hidden, Entries::Ours);
        Self::under_metric(operator, Stated { operator, entries }, Maps::EUCLIDEAN, context)
    }

    /// The Hessian that is `operator`, which was made from the `stated` matrix by the `maps` of a metric.
    pub fn under_metric(operator: &'a dyn LinearMap, stated: Stated<'a>, maps: Maps<'a>, context: &'a Context) -> Self {
        let (estimates, copy, rows): (Estimates, _, _) = Default::default();
        estimates.observe_norm(operator.as_stored().map_or(0.0, Matrix::largest_entry));
        Self { operator: Scaled { inner: operator, factor: 1.0 }, stated, maps, estimates, copy, rows, context }
    }

    /// The vector space of the solve, which does all sums over n entries.
    pub fn space(&self) -> &'a Space {
        &self.context.space
    }

    /// The number of rows on this rank.
    pub fn dim(&self) -> usize {
        self.operator.dim()
    }

    /// The number of rows on all ranks together.
    pub fn global_dim(&self) -> usize {
        self.space().whole(self.dim())
    }

    /// The factor s by which the solvers see A scaled.
    pub fn scale(&self) -> f64 {
        self.operator.factor
    }

    /// Multiplies A by `factor`, which makes the problem of order 1. A norm below ε then counts as ε, since zero has no scale.
    pub fn rescale(&mut self, factor: f64) {
        self.operator.factor *= factor;
        self.rows.set(None);
        self.estimates.norm.set((self.norm() * factor).max(f64::EPSILON));
    }

    /// An estimate of ‖A‖ from below.
    pub fn norm(&self) -> f64 {
        self.estimates.norm.get()
    }

    /// The relative error η of a product, where that is more than the rounding of double precision. Otherwise 0.
    pub fn noise(&self) -> f64 {
        self.estimates.noise.get()
    }

    /// max(ε, η)‖A‖. No eigenvalue is known more accurately than this.
    pub fn rounding(&self) -> f64 {
        f64::EPSILON.max(self.noise()) * self.norm()
    }

    /// y ← Ax.
    pub fn apply(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.apply_block(self.context, 1, x, y)
    }

    /// Ax as a new vector. The zero vector costs no product.
    pub fn product(&self, x: &[f64]) -> Result<Vec<f64>> {
        let mut y = self.context.zeros(self.dim());
        if self.space().any(x, |entry| entry != 0.0) {
            self.apply(x, &mut y)?;
        }
        Ok(y)
    }

    /// The fused product of a Lanczos step, as [`Scaled::sweep`].
    pub fn sweep<const L: usize>(&self, update: Update<L>, scratch: &mut Vec<f64>) -> Result<[f64; L]> {
        self.context.count_products(L);
        self.operator.sweep(self.context, update, scratch)
    }

    /// s·Ax as a new vector, in the caller's own variables: no metric is applied.
    pub fn unmapped_product(&self, x: &[f64]) -> Result<Vec<f64>> {
        let mut y = self.context.zeros(self.dim());
        self.context.count_products(1);
        Scaled { inner: self.stated.operator, ..self.operator }.apply_block(self.context, 1, x, &mut y)?;
        Ok(y)
    }
}

/// An adapter can be put around a Hessian. Its products then still count in the Hessian's own context.
impl LinearMap for Hessian<'_> {
    fn dim(&self) -> usize {
        self.dim()
    }

    fn apply_block(&self, _: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.context.count_products(count);
        self.operator.apply_block(self.context, count, x, y)
    }
}
