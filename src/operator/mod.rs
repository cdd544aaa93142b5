//! Everything that applies a matrix to a vector.

pub(crate) mod entrywise;
mod implementations;
pub(crate) mod inspect;
pub(crate) mod metric;
pub(crate) mod projected;
pub(crate) mod scaled;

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

    /// Access to stored entries. Its type cannot be named outside the crate, so only our own types override it.
    #[doc(hidden)]
    fn entries(&self) -> Entries<'_> {
        Entries::Hidden
    }
}

/// How much of an operator can be seen.
pub enum Entries<'a> {
    Hidden,
    Ours(&'a Matrix),
    Foreign(&'a dyn Foreign),
}

/// A matrix of another crate.
pub trait Foreign {
    /// Refuses it unless square, finite and symmetric. Allocates only if it is not exactly symmetric.
    fn check(&self) -> Result<()>;
    /// A checked copy in our layout.
    fn to_matrix(&self) -> Result<Matrix>;
}

/// Refuses an operator that has no rows or a preconditioner of another size, or across ranks a stored one.
pub(crate) fn check_operator(
    operator: &dyn Operator,
    preconditioner_dim: Option<usize>,
    is_spread: bool,
) -> Result<()> {
    if is_spread && !matches!(operator.entries(), Entries::Hidden) {
        return Err(Error::invalid(
            "matrix",
            "is stored; across ranks, give a callback for the product on this rank's rows",
        ));
    }
    check_dim(operator.dim().max(is_spread.into()))?;
    preconditioner_dim.map_or(Ok(()), |dim| check_length("preconditioner", dim, operator.dim()))
}
