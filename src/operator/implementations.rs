//! [`Operator`] for our own matrix, for sprs and faer matrices, and for closures.

use std::ops::Deref;

use faer::{Mat, MatRef};
use sprs::{CsMatBase, SpIndex};

use super::{Entries, Foreign, Operator};
use crate::context::LOCAL;
use crate::error::{Error, Failure, Result, check_length};
use crate::sparse::{Matrix, check_dim, check_entries, check_symmetry, lower_pairs};

/// Returns an error unless a matrix of this shape is square and of a valid dimension.
fn check_square(rows: usize, columns: usize) -> Result<()> {
    if rows != columns {
        return Err(Error::invalid("matrix", format!("is {rows} × {columns}; it must be square")));
    }
    check_dim(rows)
}

/// Implements [`Operator`] for a stored type and for references to it, given its dimension, product and entries.
macro_rules! stored_operator {
    ([$($generics:tt)*] $type:ty, |$matrix:ident| $dim:expr, $multiply:expr, $entries:expr) => {
        stored_operator!(@one [$($generics)*] $type, $type, |$matrix| $dim, $multiply, $entries);
        stored_operator!(@one [$($generics)*] &$type, $type, |$matrix| $dim, $multiply, $entries);
    };
    (@one [$($generics:tt)*] $holder:ty, $type:ty, |$matrix:ident| $dim:expr, $multiply:expr, $entries:expr) => {
        impl<$($generics)*> Operator for $holder {
            fn dim(&self) -> usize {
                let $matrix: &$type = self;
                $dim
            }

            fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
                let $matrix: &$type = self;
                check_length("x", x.len(), $dim)?;
                check_length("y", y.len(), $dim)?;
                Ok($multiply($matrix, x, y)?)
            }

            fn entries(&self) -> Entries<'_> {
                let $matrix: &$type = self;
                $entries
            }
        }
    };
}

stored_operator!([] Matrix, |matrix| matrix.dim(), multiply_ours, Entries::Ours(matrix));
stored_operator!(@one [] std::sync::Arc<Matrix>, Matrix, |matrix| matrix.dim(), multiply_ours, Entries::Ours(matrix));
stored_operator!([] Mat<f64>, |matrix| matrix.nrows(), Foreign::multiply, Entries::Foreign(matrix));
stored_operator!([] MatRef<'_, f64>, |matrix| matrix.nrows(), Foreign::multiply, Entries::Foreign(matrix));
stored_operator!(
    [I: SpIndex, P: SpIndex, S: Deref<Target = [P]>, C: Deref<Target = [I]>, V: Deref<Target = [f64]>]
    CsMatBase<f64, I, S, C, V, P>,
    |matrix| matrix.rows(),
    Foreign::multiply,
    Entries::Foreign(matrix)
);

/// y ← Ax for a [`Matrix`], with the fallible signature that `stored_operator!` expects.
fn multiply_ours(matrix: &Matrix, x: &[f64], y: &mut [f64]) -> Result<()> {
    matrix.multiply(x, y);
    Ok(())
}

impl<I: SpIndex, P: SpIndex, S, C, V> Foreign for CsMatBase<f64, I, S, C, V, P>
where
    S: Deref<Target = [P]>,
    C: Deref<Target = [I]>,
    V: Deref<Target = [f64]>,
{
    fn check(&self) -> Result<()> {
        check_square(self.rows(), self.cols())?;
        let entries = || self.iter().map(|(&value, (i, j))| (i.index(), j.index(), value));
        check_entries(entries())?;
        Ok(check_symmetry(self.rows(), entries, |i, j| self.get(i, j).copied().unwrap_or(0.0))?)
    }

    fn multiply(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        check_square(self.rows(), self.cols())?;
        // By symmetry, compressed columns can be read as rows: yᵢ = Σⱼ aᵢⱼxⱼ.
        let starts = self.indptr();
        let columns = self.indices();
        let values = self.data();
        LOCAL.fold_chunks(x.len(), 1 + values.len() / x.len().max(1), [y], |rows, [y]| {
            for (y, i) in y.iter_mut().zip(rows) {
                let at = starts.outer_inds_sz(i);
                *y = columns[at.clone()].iter().zip(&values[at]).map(|(j, value)| value * x[j.index()]).sum();
            }
            []
        });
        Ok(())
    }

    fn to_matrix(&self) -> Result<Matrix> {
        check_square(self.rows(), self.cols())?;
        // Compressed columns are read as the transpose, so an error's row and column are taken from the original
        // matrix.
        Matrix::from_rows(&self.view()).map_err(|transposed| self.check().err().unwrap_or(transposed))
    }
}

impl Foreign for MatRef<'_, f64> {
    fn check(&self) -> Result<()> {
        let n = self.nrows();
        check_square(n, self.ncols())?;
        check_entries((0..n).flat_map(|j| (0..n).map(move |i| (i, j, self[(i, j)]))))?;
        let lower = || lower_pairs(n).map(|(i, j)| (i, j, self[(i, j)]));
        Ok(check_symmetry(n, lower, |i, j| self[(i, j)])?)
    }

    fn multiply(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        check_square(self.nrows(), self.ncols())?;
        let x = faer::ColRef::from_slice(x);
        let y = faer::ColMut::from_slice_mut(y);
        faer::linalg::matmul::matmul(y.as_mat_mut(), faer::Accum::Replace, self, x.as_mat(), 1.0, faer::Par::Seq);
        Ok(())
    }

    fn to_matrix(&self) -> Result<Matrix> {
        check_square(self.nrows(), self.ncols())?;
        let columns = self.col_iter().flat_map(|column| column.iter().copied()).collect();
        Matrix::from_dense(self.nrows(), columns).map_err(|transposed| self.check().err().unwrap_or(transposed))
    }
}

impl Foreign for Mat<f64> {
    fn check(&self) -> Result<()> {
        self.as_ref().check()
    }

    fn multiply(&self, x: &[f64], y: &mut [f64]) -> Result<()> {
        self.as_ref().multiply(x, y)
    }

    fn to_matrix(&self) -> Result<Matrix> {
        self.as_ref().to_matrix()
    }
}

/// Implements [`Operator`] for a pointer to an operator, by forwarding every method.
macro_rules! forward_operator {
    ($pointer:ty) => {
        impl<T: Operator + ?Sized> Operator for $pointer {
            fn dim(&self) -> usize {
                T::dim(self)
            }

            fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
                T::apply(self, x, y)
            }

            fn apply_block(&mut self, count: usize, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
                T::apply_block(self, count, x, y)
            }

            fn entries(&self) -> Entries<'_> {
                T::entries(self)
            }
        }
    };
}

forward_operator!(&mut T);
forward_operator!(Box<T>);

/// An [`Operator`] made of a closure for y ← Ax and a dimension. See [`from_fn`] and [`try_from_fn`].
#[derive(Clone, Copy, Debug)]
pub struct FnOperator<F, const FALLIBLE: bool> {
    dim: usize,
    apply: F,
}

/// Makes an [`Operator`] of dimension `dim` from a closure: `apply(x, y)` must overwrite y with Ax.
///
/// ```
/// let swap = ballqp::from_fn(2, |x, y| y.copy_from_slice(&[x[1], x[0]]));
/// assert!((ballqp::eig(swap, &Default::default())?.eigenvalue + 1.0).abs() < 1e-12);
/// # Ok::<(), ballqp::Error>(())
/// ```
pub fn from_fn<F: FnMut(&[f64], &mut [f64])>(dim: usize, apply: F) -> FnOperator<F, false> {
    FnOperator { dim, apply }
}

/// Makes an [`Operator`] of dimension `dim` from a closure that can fail: `apply(x, y)` must overwrite y with Ax, or
/// return an error, which ends the solve.
///
/// ```
/// let broken = ballqp::try_from_fn(2, |_, _| Err("the simulation diverged".into()));
/// assert!(matches!(ballqp::eig(broken, &Default::default()), Err(ballqp::Error::Callback(_))));
/// ```
pub fn try_from_fn<F: FnMut(&[f64], &mut [f64]) -> Result<(), Failure>>(dim: usize, apply: F) -> FnOperator<F, true> {
    FnOperator { dim, apply }
}

impl<F: FnMut(&[f64], &mut [f64])> Operator for FnOperator<F, false> {
    fn dim(&self) -> usize {
        self.dim
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        (self.apply)(x, y);
        Ok(())
    }
}

impl<F: FnMut(&[f64], &mut [f64]) -> Result<(), Failure>> Operator for FnOperator<F, true> {
    fn dim(&self) -> usize {
        self.dim
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        (self.apply)(x, y)
    }
}

/// An argument that can serve as a matrix: any [`Operator`], or a bare closure `|x: &[f64], y: &mut [f64]|` for y ← Ax,
/// which takes its dimension from the linear term.
///
/// `Marker` only keeps those two cases apart, and is always inferred.
pub trait IntoOperator<Marker> {
    /// The [`Operator`] type that the argument is converted to.
    type Operator: Operator;

    /// Converts the argument to an operator. A closure takes the dimension `dim`, and an operator keeps its own.
    fn into_operator(self, dim: usize) -> Self::Operator;
}

impl<T: Operator> IntoOperator<()> for T {
    type Operator = T;

    fn into_operator(self, _: usize) -> T {
        self
    }
}

impl<F: FnMut(&[f64], &mut [f64])> IntoOperator<fn()> for F {
    type Operator = FnOperator<F, false>;

    fn into_operator(self, dim: usize) -> Self::Operator {
        from_fn(dim, self)
    }
}
