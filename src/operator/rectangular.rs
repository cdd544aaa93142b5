//! The matrix B of a least-squares term as an operator: the public trait, and the form that the solvers multiply by.

use std::cell::RefCell;

use super::linear_map::LinearMap;
use super::{Entries, Operator};
use crate::context::{Context, LOCAL};
use crate::error::{Error, Failure, Result, check_length, check_vector};
use crate::sparse::{RectangularMatrix, RectangularUpdate, Transpose, check_shape};

/// A real m × n linear map B with its transpose, for the objective ½‖Bx − d‖².
///
/// The trait is implemented for [`RectangularMatrix`] and, through [`from_fn_pair`], for closures. The two products are
/// tested against each other, and a transpose that does not match is refused. Otherwise all holds that is said of
/// [`Operator`].
///
/// Across ranks, each holds some entries of x and some of Bx. The two splits need not be alike.
pub trait RectangularOperator {
    /// The number of rows m, which is the length of Bx. Across ranks, the number of its entries on this rank.
    fn rows(&self) -> usize;

    /// The number of columns n, which is the length of x. Across ranks, the number of its entries on this rank.
    fn columns(&self) -> usize;

    /// Overwrites y with Bx.
    ///
    /// # Errors
    /// Any error ends the solve, and comes back as [`Error::Callback`].
    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure>;

    /// Overwrites v with Bᵀu.
    ///
    /// # Errors
    /// Any error ends the solve, and comes back as [`Error::Callback`].
    fn apply_transpose(&mut self, u: &[f64], v: &mut [f64]) -> Result<(), Failure>;

    /// The stored matrix, if the operator is one.
    #[doc(hidden)]
    fn as_stored(&self) -> Option<&RectangularMatrix> {
        None
    }
}

/// y ← Bx or y ← Bᵀx for a stored matrix, after a check of both lengths.
fn multiply(matrix: &RectangularMatrix, transpose: Transpose, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
    let [m, n] = [matrix.rows(), matrix.columns()];
    check_length("x", x.len(), if transpose == Transpose::No { n } else { m })?;
    check_length("y", y.len(), if transpose == Transpose::No { m } else { n })?;
    matrix.update(&LOCAL, RectangularUpdate { transpose, gain: 1.0, x, keep: 0.0, y });
    Ok(())
}

/// Implements [`RectangularOperator`] for a [`RectangularMatrix`] or a shared reference to one.
macro_rules! stored_rectangular {
    ($type:ty) => {
        impl RectangularOperator for $type {
            fn rows(&self) -> usize {
                RectangularMatrix::rows(self)
            }

            fn columns(&self) -> usize {
                RectangularMatrix::columns(self)
            }

            fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
                multiply(self, Transpose::No, x, y)
            }

            fn apply_transpose(&mut self, u: &[f64], v: &mut [f64]) -> Result<(), Failure> {
                multiply(self, Transpose::Yes, u, v)
            }

            fn as_stored(&self) -> Option<&RectangularMatrix> {
                Some(self)
            }
        }
    };
}

stored_rectangular!(RectangularMatrix);
stored_rectangular!(&RectangularMatrix);

/// Implements [`RectangularOperator`] for a pointer to one.
macro_rules! forward_rectangular {
    ($pointer:ty) => {
        impl<T: RectangularOperator + ?Sized> RectangularOperator for $pointer {
            fn rows(&self) -> usize {
                T::rows(self)
            }

            fn columns(&self) -> usize {
                T::columns(self)
            }

            fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
                T::apply(self, x, y)
            }

            fn apply_transpose(&mut self, u: &[f64], v: &mut [f64]) -> Result<(), Failure> {
                T::apply_transpose(self, u, v)
            }

            fn as_stored(&self) -> Option<&RectangularMatrix> {
                T::as_stored(self)
            }
        }
    };
}

forward_rectangular!(&mut T);
forward_rectangular!(Box<T>);

/// A [`RectangularOperator`] made of two closures and a shape. See [`from_fn_pair`].
#[derive(Clone, Copy, Debug)]
pub struct FnPair<F, G> {
    shape: [usize; 2],
    apply: F,
    apply_transpose: G,
}

/// Makes a `rows` × `columns` [`RectangularOperator`] from two closures: `apply(x, y)` must overwrite y with Bx, and
/// `apply_transpose(u, v)` must overwrite v with Bᵀu. For products that can fail, implement the trait.
///
/// ```
/// // B takes the differences of three numbers.
/// let differences = ballqp::from_fn_pair(
///     [2, 3],
///     |x, y| y.copy_from_slice(&[x[1] - x[0], x[2] - x[1]]),
///     |u, v| v.copy_from_slice(&[-u[0], u[0] - u[1], u[1]]),
/// );
/// let problem = ballqp::Problem::least_squares(differences, [3.0, 3.0]).ball([], 2f64.sqrt());
/// assert!((problem.solve(&Default::default())?.objective - 4.0).abs() < 1e-12);
/// # Ok::<(), ballqp::Error>(())
/// ```
pub fn from_fn_pair<F, G>([rows, columns]: [usize; 2], apply: F, apply_transpose: G) -> FnPair<F, G>
where
    F: FnMut(&[f64], &mut [f64]),
    G: FnMut(&[f64], &mut [f64]),
{
    FnPair { shape: [rows, columns], apply, apply_transpose }
}

impl<F: FnMut(&[f64], &mut [f64]), G: FnMut(&[f64], &mut [f64])> RectangularOperator for FnPair<F, G> {
    fn rows(&self) -> usize {
        self.shape[0]
    }

    fn columns(&self) -> usize {
        self.shape[1]
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        (self.apply)(x, y);
        Ok(())
    }

    fn apply_transpose(&mut self, u: &[f64], v: &mut [f64]) -> Result<(), Failure> {
        (self.apply_transpose)(u, v);
        Ok(())
    }
}

/// The matrix A = 0 of an objective that has a least-squares term and no other quadratic one. It holds the
/// dimension.
#[derive(Clone, Copy, Debug)]
pub struct NoQuadratic(pub usize);

impl Operator for NoQuadratic {
    fn dim(&self) -> usize {
        self.0
    }

    fn apply(&mut self, _: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        y.fill(0.0);
        Ok(())
    }

    fn entries(&self) -> Entries<'_> {
        Entries::Zero
    }
}

/// Returns an error unless `matrix` has `dim` columns, and `target` is finite with an entry for each row. Across ranks
/// the matrix must be a callback, and may have no rows on some of them.
pub(crate) fn check_least_squares(
    matrix: &dyn RectangularOperator,
    target: &[f64],
    dim: usize,
    is_distributed: bool,
) -> Result<()> {
    let [m, n] = [matrix.rows(), matrix.columns()];
    let refuse = |item: &str, reason: String| Err(Error::invalid(format!("least_squares {item}"), reason));
    if is_distributed && matrix.as_stored().is_some() {
        return refuse("matrix", "is stored; across ranks, give callbacks for the products on this rank's rows".into());
    }
    check_shape(m.max(is_distributed.into()), n.max(is_distributed.into()))?;
    if n != dim {
        return refuse("matrix", format!("is {m} × {n}, but there are {dim} variables"));
    }
    if target.len() != m {
        return refuse("target", format!("has {} entries, but the matrix has {m} rows", target.len()));
    }
    check_vector("least_squares target", target, m)
}

/// The matrix B as the solvers multiply by it. Unlike the public trait, it takes `&self`.
pub(crate) trait RectangularMap {
    /// The numbers [m, n] of rows and columns on this rank.
    fn shape(&self) -> [usize; 2];

    /// Carries out y ← gain·Bx + keep·y, or the same with Bᵀ.
    fn update(&self, context: &Context, update: RectangularUpdate) -> Result<()>;

    /// The stored matrix, if B is one.
    fn stored(&self) -> Option<&RectangularMatrix> {
        None
    }
}

impl RectangularMap for RectangularMatrix {
    fn shape(&self) -> [usize; 2] {
        [self.rows(), self.columns()]
    }

    fn update(&self, context: &Context, update: RectangularUpdate) -> Result<()> {
        self.update(&context.space, update);
        Ok(())
    }

    fn stored(&self) -> Option<&RectangularMatrix> {
        Some(self)
    }
}

/// A caller's [`RectangularOperator`] as a [`RectangularMap`], with the workspace for one of its products. A failed or
/// non-finite product becomes an error on every rank.
pub(crate) struct CallbackPair<'a>(RefCell<(&'a mut dyn RectangularOperator, Vec<f64>)>);

impl<'a> CallbackPair<'a> {
    pub fn new(operator: &'a mut dyn RectangularOperator) -> Self {
        Self(RefCell::new((operator, Vec::new())))
    }
}

impl RectangularMap for CallbackPair<'_> {
    fn shape(&self) -> [usize; 2] {
        let operator = &self.0.borrow().0;
        [operator.rows(), operator.columns()]
    }

    fn update(&self, context: &Context, update: RectangularUpdate) -> Result<()> {
        let (space, (operator, image)) = (&context.space, &mut *self.0.borrow_mut());
        let RectangularUpdate { transpose, gain, x, keep, y } = update;
        if image.len() < y.len() {
            image.resize(y.len(), 0.0);
        }
        let image = &mut image[..y.len()];
        let failed = Error::from_failure;
        match transpose {
            Transpose::No => space.call("the least-squares product", image, |y| operator.apply(x, y).map_err(failed)),
            Transpose::Yes => {
                space.call("the transposed product", image, |y| operator.apply_transpose(x, y).map_err(failed))
            }
        }?;
        if keep == 0.0 {
            space.zip(y, image, image, |entry, _| gain * entry);
        } else {
            space.axpby(y, keep, gain, image);
        }
        Ok(())
    }
}

/// The Hessian A + BᵀB of an objective with a least-squares term, by one product with each of A, B and Bᵀ.
pub(crate) struct Gram<'a> {
    /// The matrix A, unless it is zero.
    pub quadratic: Option<&'a dyn LinearMap>,
    pub map: &'a dyn RectangularMap,
    /// The workspace for Bx.
    pub image: RefCell<Vec<f64>>,
}

impl LinearMap for Gram<'_> {
    fn dim(&self) -> usize {
        self.map.shape()[1]
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        let [m, n] = self.map.shape();
        let image = &mut *self.image.borrow_mut();
        image.resize(m, 0.0);
        self.quadratic.map_or(Ok(()), |quadratic| quadratic.apply_block(context, count, x, y))?;
        let keep = f64::from(self.quadratic.is_some());
        for k in 0..count {
            let (x, y) = (&x[k * n..][..n], &mut y[k * n..][..n]);
            self.map
                .update(context, RectangularUpdate { transpose: Transpose::No, gain: 1.0, x, keep: 0.0, y: image })?;
            self.map.update(context, RectangularUpdate { transpose: Transpose::Yes, gain: 1.0, x: image, keep, y })?;
        }
        if context.space.all_finite(y) { Ok(()) } else { Err(Error::overflow()) }
    }
}
