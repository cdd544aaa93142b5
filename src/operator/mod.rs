//! Everything that multiplies by a matrix, and does nothing else.
//!
//! | File | Holds |
//! |---|---|
//! | here | the public trait [`Operator`] |
//! | `implementations` | that trait for our matrix, for sprs and faer matrices, and for closures |
//! | `linear_map` | the trait that the solvers multiply through, and how a caller's operator becomes one |
//! | `rectangular` | the same for the matrix B of a least-squares term, and the adapter for BᵀB |
//! | `adapters` | a scaled, a shifted, a weighted operator, and one under a metric |
//! | `negated` | the negative of a caller's operator |
//! | `metric` | a norm ‖Rx‖, and the maps of its factor R |
//! | `stored_metric` | that factor for a stored matrix |
//!
//! The projection on a face is the adapter `constraints::null_space::Projection`.

mod adapters;
mod implementations;
mod linear_map;
pub(crate) mod metric;
mod negated;
mod rectangular;
mod stored_metric;

pub(crate) use self::adapters::{Identity, Scaled, Shifted, UnderMetric, Weighted};
pub(crate) use self::linear_map::{
    Callback, InSitu, LinearMap, MATRIX_PRODUCT, PRECONDITIONER_PRODUCT, unless_overflowed,
};
pub(crate) use self::metric::{Map, Maps, Metric};
pub(crate) use self::negated::Negated;
pub(crate) use self::rectangular::{CallbackPair, Gram, RectangularMap, check_least_squares};
pub(crate) use self::stored_metric::StoredMetric;

pub use implementations::{FnOperator, IntoOperator, from_fn, try_from_fn};
pub use rectangular::{FnPair, NoQuadratic, RectangularOperator, from_fn_pair};

use crate::error::{Error, Failure, Result, check_length};
use crate::sparse::{Matrix, check_dim};

/// A real symmetric linear map: a dimension, and y ← Ax.
///
/// The trait is implemented for [`Matrix`], for sprs and faer matrices and, through [`from_fn`], for closures. An
/// operator need not be `Send` or `Sync`: it is only ever called on the caller's thread. The last bits of a product may
/// vary from call to call. Larger errors, such as those of single precision, are measured, and the lower bound is
/// lowered to cover them.
///
/// ```
/// struct Diagonal(Vec<f64>);
///
/// impl ballqp::Operator for Diagonal {
///     fn dim(&self) -> usize {
///         self.0.len()
///     }
///
///     fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), ballqp::Failure> {
///         y.iter_mut().zip(x).zip(&self.0).for_each(|((y, x), d)| *y = d * x);
///         Ok(())
///     }
/// }
///
/// let lowest = ballqp::eig(Diagonal(vec![3.0, -2.0, 1.0]), &ballqp::Settings::default())?;
/// assert!((lowest.eigenvalue + 2.0).abs() < 1e-12);
/// # Ok::<(), ballqp::Error>(())
/// ```
pub trait Operator {
    /// The dimension n of A, which is the length of x and y. Across ranks, the number of rows on this rank.
    fn dim(&self) -> usize;

    /// Overwrites y with Ax.
    ///
    /// # Errors
    /// Any error ends the solve, and comes back as [`Error::Callback`](crate::Error::Callback).
    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure>;

    /// Overwrites Y with AX, for a block of `count` vectors. Vector k is `x[k*n..(k+1)*n]`, and its product goes to the
    /// same range of `y`.
    ///
    /// The default calls [`Self::apply`] on each vector. Override it if one pass over the data can serve several
    /// vectors.
    ///
    /// # Errors
    /// Any error ends the solve, and comes back as [`Error::Callback`](crate::Error::Callback).
    fn apply_block(&mut self, count: usize, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        check_length("y", y.len(), x.len())?;
        let n = x.len() / count.max(1);
        (0..count).try_for_each(|k| self.apply(&x[k * n..][..n], &mut y[k * n..][..n]))
    }

    /// The operator's stored entries, if it has any. The return type cannot be named outside the crate, so only this
    /// crate's implementations override the method.
    #[doc(hidden)]
    fn entries(&self) -> Entries<'_> {
        Entries::Hidden
    }
}

/// Whether an operator's matrix entries can be read, and in which format.
#[derive(Clone, Copy)]
pub enum Entries<'a> {
    /// The operator gives only products, as a closure does.
    Hidden,
    /// The operator is this crate's stored [`Matrix`].
    Ours(&'a Matrix),
    /// The operator is an sprs or faer matrix.
    Foreign(&'a dyn Foreign),
    /// The operator is [`NoQuadratic`].
    Zero,
}

/// A matrix stored in the format of another crate: sprs or faer.
pub trait Foreign {
    /// Returns an error unless the matrix is square, finite and symmetric. Allocates only if it is not exactly
    /// symmetric.
    fn check(&self) -> Result<()>;
    /// y ← Ax, without copying the matrix's entries.
    fn multiply(&self, x: &[f64], y: &mut [f64]) -> Result<()>;
    /// Copies the matrix into a [`Matrix`], checking that it is square, finite and symmetric.
    fn to_matrix(&self) -> Result<Matrix>;
}

/// Returns an error if the operator's dimension is invalid or differs from the preconditioner's, or if a distributed
/// solve (across MPI ranks) is given a stored matrix in place of a callback.
pub(crate) fn check_operator(
    operator: &dyn Operator,
    preconditioner_dim: Option<usize>,
    is_distributed: bool,
) -> Result<()> {
    if is_distributed && !matches!(operator.entries(), Entries::Hidden | Entries::Zero) {
        let reason = "is stored; across ranks, give a callback for the product on this rank's rows";
        return Err(Error::invalid("matrix", reason));
    }
    // One rank of a distributed solve may hold no rows.
    check_dim(operator.dim().max(is_distributed.into()))?;
    preconditioner_dim.map_or(Ok(()), |dim| check_length("preconditioner", dim, operator.dim()))
}
