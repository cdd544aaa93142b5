//! Everything that multiplies by a matrix, and does nothing else.
//!
//! | File | Holds |
//! |---|---|
//! | here | the public trait [`Operator`] |
//! | `implementations` | that trait for our matrix, for sprs and faer matrices, and for closures |
//! | `linear_map` | the trait that the solvers multiply through, and how a caller's operator becomes one |
//! | `adapters` | a scaled, a shifted, a weighted operator, and one under a metric |
//! | `metric` | a norm ‖Rx‖, and the maps of its factor R |
//!
//! The projection on a face is the adapter `constraints::null_space::Projection`.

pub(crate) mod adapters;
mod implementations;
pub(crate) mod linear_map;
pub(crate) mod metric;

pub use implementations::{FnOperator, IntoOperator, from_fn, try_from_fn};

use crate::error::{Error, Failure, Result, check_length};
use crate::sparse::matrix::{Matrix, check_dim};

/// A real symmetric linear map: a dimension, and y ← Ax.
///
/// It is implemented for [`Matrix`], for sprs and faer matrices and, through [`from_fn`], for closures. An operator
/// need not be `Send` or `Sync`: it is only ever called on the caller's thread. Its last bits may vary from call to
/// call. Larger errors, such as those of single precision, are measured and charged to the lower bound.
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
    /// The length of x and y.
    fn dim(&self) -> usize;

    /// Overwrites y with Ax.
    ///
    /// # Errors
    /// Any error ends the solve, and comes back as [`Error::Callback`](crate::Error::Callback).
    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure>;

    /// Overwrites Y with AX, for a block of `count` vectors. They lie one after another in x, and their products likewise in y.
    ///
    /// By default this calls [`Self::apply`] on each. Override it if one pass over the data can serve several vectors.
    ///
    /// # Errors
    /// As [`Self::apply`].
    fn apply_block(&mut self, count: usize, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        check_length("y", y.len(), x.len())?;
        let n = x.len() / count.max(1);
        (0..count).try_for_each(|k| self.apply(&x[k * n..][..n], &mut y[k * n..][..n]))
    }

    /// Access to stored entries. Its type cannot be named outside the crate, so only our own types override it.
    #[doc(hidden)]
    fn entries(&self) -> Entries<'_> {
        Entries::Hidden
    }
}

/// How much of an operator can be seen.
#[derive(Clone, Copy)]
pub enum Entries<'a> {
    Hidden,
    Ours(&'a Matrix),
    Foreign(&'a dyn Foreign),
}

/// A matrix of another crate.
pub trait Foreign {
    /// Refuses it unless square, finite and symmetric. Allocates only if it is not exactly symmetric.
    fn check(&self) -> Result<()>;
    /// y ← Ax, on the entries where they lie.
    fn multiply(&self, x: &[f64], y: &mut [f64]) -> Result<()>;
    /// A checked copy in our layout.
    fn to_matrix(&self) -> Result<Matrix>;
}

/// Refuses an operator that has no rows or a preconditioner of another size, or across ranks a stored one.
pub(crate) fn check_operator(
    operator: &dyn Operator,
    preconditioner_dim: Option<usize>,
    is_distributed: bool,
) -> Result<()> {
    if is_distributed && !matches!(operator.entries(), Entries::Hidden) {
        return Err(Error::invalid(
            "matrix",
            "is stored; across ranks, give a callback for the product on this rank's rows",
        ));
    }
    check_dim(operator.dim().max(is_distributed.into()))?;
    preconditioner_dim.map_or(Ok(()), |dim| check_length("preconditioner", dim, operator.dim()))
}
