//! The trait through which the solvers multiply, and its implementations for a caller's data.
//!
//! Unlike the public [`Operator`], it takes `&self`, so several adapters can share one operator.

use std::cell::RefCell;

use super::{Foreign, Operator};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::sparse::{Matrix, Update};

/// A linear map that overwrites a vector with its image, such as a projection or a triangular solve.
pub(crate) type InPlace<'m> = &'m dyn Fn(&mut [f64]) -> Result<()>;

/// A symmetric operator A, as the solvers multiply by it. A *block* is `count` vectors stored one after another.
pub(crate) trait LinearMap {
    /// The number of rows of A on this MPI rank: all of them in a single process.
    fn dim(&self) -> usize;

    /// Y ← AX for a block of `count` vectors. `context` provides the threads and the workspace vectors.
    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()>;

    /// The stored matrix, if this operator is one with no adapter around it. A Lanczos step can then be fused with the
    /// product.
    fn as_stored(&self) -> Option<&Matrix> {
        None
    }

    /// Y ← LARX for a block of `count` vectors: applies the map R = `right`, then A, then the map L = `left`.
    fn apply_between(
        &self,
        context: &Context,
        count: usize,
        x: &[f64],
        y: &mut [f64],
        [left, right]: [InPlace; 2],
    ) -> Result<()> {
        let n = self.dim();
        let mut mapped = context.copy(x);
        (0..count).try_for_each(|k| right(&mut mapped[k * n..][..n]))?;
        self.apply_block(context, count, &mapped, y)?;
        context.recycle(mapped);
        (0..count).try_for_each(|k| left(&mut y[k * n..][..n]))
    }
}

impl LinearMap for Matrix {
    fn dim(&self) -> usize {
        self.dim()
    }

    fn apply_block(&self, context: &Context, _: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        x.chunks(self.dim()).zip(y.chunks_mut(self.dim())).try_for_each(|(x, y)| {
            let update = Update { x, y, gain: [1.0], keep: [0.0] };
            unless_overflowed(self.sweep(&context.space, update, &mut context.scratch.borrow_mut())).map(drop)
        })
    }

    fn as_stored(&self) -> Option<&Matrix> {
        Some(self)
    }
}

/// Returns the inner products xᵀAx from a pass over a stored matrix, or an overflow error if one is not finite.
pub(crate) fn unless_overflowed<const L: usize>(inner_products: [f64; L]) -> Result<[f64; L]> {
    if inner_products.iter().all(|product| product.is_finite()) { Ok(inner_products) } else { Err(Error::overflow()) }
}

/// The name of a product with the caller's preconditioner in an error message.
pub(crate) const PRECONDITIONER_PRODUCT: &str = "the preconditioner's product";
/// The name of a product with A in an error message.
pub(crate) const MATRIX_PRODUCT: &str = "the operator's product";

/// An sprs or faer matrix as a [`LinearMap`], multiplied in its own storage with no copy.
pub(crate) struct InSitu<'a> {
    pub matrix: &'a dyn Foreign,
    pub dim: usize,
}

impl LinearMap for InSitu<'_> {
    fn dim(&self) -> usize {
        self.dim
    }

    fn apply_block(&self, context: &Context, _: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        let mut pairs = x.chunks(self.dim).zip(y.chunks_mut(self.dim));
        pairs.try_for_each(|(x, y)| context.space.call(MATRIX_PRODUCT, y, |y| self.matrix.multiply(x, y)))
    }
}

/// A caller's [`Operator`] as a [`LinearMap`]. A failed or non-finite product becomes an error on every MPI rank.
pub(crate) struct Callback<'a> {
    operator: RefCell<&'a mut dyn Operator>,
    dim: usize,
    /// What error messages call a product with this operator.
    name: &'static str,
}

impl<'a> Callback<'a> {
    /// Wraps `operator`, whose product is called `name` in an error message.
    pub fn new(operator: &'a mut dyn Operator, name: &'static str) -> Self {
        Self { dim: operator.dim(), operator: RefCell::new(operator), name }
    }
}

impl LinearMap for Callback<'_> {
    fn dim(&self) -> usize {
        self.dim
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        let (space, n) = (&context.space, self.dim);
        let operator = &mut *self.operator.borrow_mut();
        // Across ranks each vector gets a call of its own. A rank that failed within a block would skip the rest of it,
        // and leave the others waiting in the caller's communication.
        if count > 1 && !space.is_distributed() {
            return space.call(self.name, y, |y| operator.apply_block(count, x, y).map_err(Error::from_failure));
        }
        (0..count).try_for_each(|k| {
            let product = |y: &mut [f64]| operator.apply(&x[k * n..][..n], y).map_err(Error::from_failure);
            space.call(self.name, &mut y[k * n..][..n], product)
        })
    }
}
