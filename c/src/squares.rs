//! The least-squares term |Bx - d|^2 / 2 as it is given from C: B by two callbacks, or in compressed sparse rows.

use std::ffi::{c_int, c_void};

use ballqp::{Failure, RectangularMatrix, RectangularOperator, Result};

use crate::boundary::{array, null};
use crate::compressed::{Compressed, check_rows};
use crate::operator::{Apply, Context, outcome};

/// A least-squares term: its matrix B and its target d.
#[derive(Clone)]
pub(crate) struct Squares {
    matrix: Rectangular,
    pub target: Vec<f64>,
}

/// An m × n matrix as it was given from C.
#[derive(Clone)]
enum Rectangular {
    Callbacks(Callbacks),
    Stored(RectangularMatrix),
}

/// The C functions for y = Bx and v = Bᵀu, with the shape of B and their context pointer.
#[derive(Clone, Copy)]
struct Callbacks {
    shape: [usize; 2],
    products: [unsafe extern "C" fn(*mut c_void, *const f64, *mut f64) -> c_int; 2],
    context: Context,
}

impl RectangularOperator for Callbacks {
    fn rows(&self) -> usize {
        self.shape[0]
    }

    fn columns(&self) -> usize {
        self.shape[1]
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        // SAFETY: x has n entries and y has m, and the caller keeps the context valid.
        outcome(unsafe { (self.products[0])(self.context.get(), x.as_ptr(), y.as_mut_ptr()) })
    }

    fn apply_transpose(&mut self, u: &[f64], v: &mut [f64]) -> Result<(), Failure> {
        // SAFETY: u has m entries and v has n, and the caller keeps the context valid.
        outcome(unsafe { (self.products[1])(self.context.get(), u.as_ptr(), v.as_mut_ptr()) })
    }
}

impl Squares {
    /// The term whose matrix of this `shape` is applied by the C functions `products`, for B and for its transpose.
    pub unsafe fn callbacks(
        shape: [usize; 2],
        products: [Apply; 2],
        context: *mut c_void,
        d: *const f64,
    ) -> Result<Self> {
        check_rows("m", shape[0])?;
        let products = [products[0].ok_or_else(|| null("apply"))?, products[1].ok_or_else(|| null("apply_transpose"))?];
        let matrix = Rectangular::Callbacks(Callbacks { shape, products, context: Context(context) });
        Ok(Self { matrix, target: unsafe { array("d", d, shape[0]) }?.to_vec() })
    }

    /// The term whose matrix of this `shape` is copied from compressed sparse rows.
    pub unsafe fn csr(
        shape: [usize; 2],
        starts: *const i64,
        columns: *const i64,
        values: *const f64,
        d: *const f64,
    ) -> Result<Self> {
        let matrix =
            Rectangular::Stored(unsafe { Compressed::new("m", shape, starts, columns, values) }?.rectangular()?);
        Ok(Self { matrix, target: unsafe { array("d", d, shape[0]) }?.to_vec() })
    }

    /// The matrix as an operator that the library takes. Stored entries are shared, not copied.
    pub fn operator(&self) -> Box<dyn RectangularOperator + Send> {
        match &self.matrix {
            Rectangular::Callbacks(callbacks) => Box::new(*callbacks),
            Rectangular::Stored(matrix) => Box::new(matrix.clone()),
        }
    }
}
