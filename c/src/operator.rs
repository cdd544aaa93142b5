//! A matrix that is given from C, as a callback or in compressed sparse rows, as one of the library's operators.

use std::ffi::{c_int, c_void};
use std::sync::Arc;

use ballqp::{Error, Failure, Matrix, Operator, Result};

use crate::boundary::null;
use crate::compressed::{Compressed, check_rows};

/// A callback that overwrites y with the product of a matrix and x, and returns 0. A nonzero return ends the solve. The
/// last bits of y may vary between calls.
pub type Apply = Option<unsafe extern "C" fn(context: *mut c_void, x: *const f64, y: *mut f64) -> c_int>;

/// A callback that overwrites y with the products of a matrix and `count` vectors x, and returns 0. Vector k starts at
/// x + k n, and its product at y + k n. A nonzero return ends the solve.
pub type ApplyBlock =
    Option<unsafe extern "C" fn(context: *mut c_void, count: usize, x: *const f64, y: *mut f64) -> c_int>;

/// The `context` pointer of a C callback. It is only ever handed back to that callback, on the caller's thread.
#[derive(Clone, Copy)]
pub(crate) struct Context(pub *mut c_void);

// SAFETY: the library never dereferences the caller's pointer.
unsafe impl Send for Context {}
unsafe impl Sync for Context {}

impl Context {
    /// The raw context pointer. A closure that calls this captures the whole wrapper, which is `Send`, not its field.
    pub fn get(self) -> *mut c_void {
        self.0
    }
}

/// Converts the return code of a C callback to a result: 0 is success, and anything else a failure.
pub(crate) fn outcome(code: c_int) -> Result<(), Failure> {
    if code == 0 { Ok(()) } else { Err(format!("it returned {code}").into()) }
}

/// A square matrix as it was given from C: a callback or stored entries.
#[derive(Clone)]
pub(crate) enum Source {
    /// A matrix-free operator: its dimension, the C function for y = Ax, and that function's context pointer.
    Callback(usize, unsafe extern "C" fn(*mut c_void, *const f64, *mut f64) -> c_int, Context),
    /// A matrix-free operator that multiplies several vectors in one call.
    Blocks(BlockCallback),
    /// A matrix that was copied from compressed sparse rows.
    Stored(Arc<Matrix>),
    /// The zero matrix of this dimension.
    Zero(usize),
}

/// A C function for Y = AX, with the dimension of A and the function's context pointer.
#[derive(Clone, Copy)]
pub(crate) struct BlockCallback {
    dim: usize,
    apply: unsafe extern "C" fn(*mut c_void, usize, *const f64, *mut f64) -> c_int,
    context: Context,
}

impl Operator for BlockCallback {
    fn dim(&self) -> usize {
        self.dim
    }

    fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        self.apply_block(1, x, y)
    }

    fn apply_block(&mut self, count: usize, x: &[f64], y: &mut [f64]) -> Result<(), Failure> {
        // SAFETY: both arrays have count·n entries, and the caller keeps the context valid.
        outcome(unsafe { (self.apply)(self.context.get(), count, x.as_ptr(), y.as_mut_ptr()) })
    }
}

impl Source {
    /// The n × n matrix that the C function `apply` multiplies by. A null function is an error.
    pub fn callback(n: usize, apply: Apply, context: *mut c_void) -> Result<Self> {
        check_rows("n", n)?;
        Ok(Self::Callback(n, apply.ok_or_else(|| null("apply"))?, Context(context)))
    }

    /// The n × n matrix that the C function `apply` multiplies blocks of vectors by. A null function is an error.
    pub fn blocks(n: usize, apply: ApplyBlock, context: *mut c_void) -> Result<Self> {
        check_rows("n", n)?;
        Ok(Self::Blocks(BlockCallback {
            dim: n,
            apply: apply.ok_or_else(|| null("apply"))?,
            context: Context(context),
        }))
    }

    /// Copies an n × n symmetric matrix from compressed sparse rows. Indices count from `starts[0]`, which is 0 or 1.
    pub unsafe fn csr(n: usize, starts: *const i64, columns: *const i64, values: *const f64) -> Result<Self> {
        let rows = unsafe { Compressed::new("n", [n, n], starts, columns, values) }?;
        Ok(Self::Stored(Arc::new(rows.matrix()?)))
    }

    /// Gives a stored matrix its near-null `vectors`. A callback cannot take any.
    pub fn set_near_null(&mut self, vectors: &[f64]) -> Result<()> {
        match self {
            Self::Stored(matrix) => Arc::make_mut(matrix).set_near_null(vectors),
            _ => Err(Error::invalid("near_null", "is for multigrid, which needs a stored matrix")),
        }
    }

    /// The matrix as an operator that the library takes. Stored entries are shared, not copied.
    pub fn operator(&self) -> Box<dyn Operator + Send> {
        match *self {
            Self::Stored(ref matrix) => Box::new(Arc::clone(matrix)),
            Self::Zero(n) => Box::new(ballqp::NoQuadratic(n)),
            Self::Blocks(callback) => Box::new(callback),
            // SAFETY: both arrays have n entries, and the caller keeps the context valid.
            Self::Callback(n, apply, context) => Box::new(ballqp::try_from_fn(n, move |x, y| {
                outcome(unsafe { apply(context.get(), x.as_ptr(), y.as_mut_ptr()) })
            })),
        }
    }
}
