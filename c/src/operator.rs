//! Callbacks and compressed rows as operators.

use std::ffi::{c_int, c_void};
use std::sync::Arc;

use ballqp::{Error, Failure, Matrix, Operator, Result};

use crate::boundary::{array, null};

const MOST_ROWS: usize = 2_000_000_000;

/// Overwrites y with the product with x. Nonzero ends the solve. The last bits of y may vary between calls.
pub type Apply = Option<unsafe extern "C" fn(context: *mut c_void, x: *const f64, y: *mut f64) -> c_int>;

/// The caller's pointer, which is only ever handed back, on the caller's thread.
#[derive(Clone, Copy)]
pub(crate) struct Context(*mut c_void);

// SAFETY: it is never read here.
unsafe impl Send for Context {}
unsafe impl Sync for Context {}

impl Context {
    pub fn new(pointer: *mut c_void) -> Self {
        Self(pointer)
    }

    pub fn get(self) -> *mut c_void {
        self.0
    }
}

pub(crate) fn outcome(code: c_int) -> Result<(), Failure> {
    if code == 0 { Ok(()) } else { Err(format!("it returned {code}").into()) }
}

#[derive(Clone)]
pub(crate) enum Source {
    Callback(usize, unsafe extern "C" fn(*mut c_void, *const f64, *mut f64) -> c_int, Context),
    Stored(Arc<Matrix>),
}

fn check_rows(n: usize) -> Result<()> {
    if n <= MOST_ROWS { Ok(()) } else { Err(Error::invalid("n", format!("is {n}; the limit is {MOST_ROWS}"))) }
}

impl Source {
    pub fn callback(n: usize, apply: Apply, context: *mut c_void) -> Result<Self> {
        check_rows(n)?;
        Ok(Self::Callback(n, apply.ok_or_else(|| null("apply"))?, Context(context)))
    }

    pub unsafe fn csr(n: usize, starts: *const i64, columns: *const i64, values: *const f64) -> Result<Self> {
        check_rows(n)?;
        let starts = unsafe { array("starts", starts, n + 1) }?;
        let base = starts[0];
        if !(0..=1).contains(&base) || !starts.is_sorted() {
            return Err(Error::invalid("starts", "must begin with 0 or 1, and never fall"));
        }
        let place = |i: usize| (starts[i] - base) as usize;
        let columns = unsafe { array("columns", columns, place(n)) }?;
        let values = unsafe { array("values", values, place(n)) }?;
        if let Some(column) = columns.iter().find(|column| !(base..base + n as i64).contains(column)) {
            return Err(Error::invalid(
                "columns",
                format!("has {column}, but the {n} columns count from {base}, as starts does"),
            ));
        }
        let row = |i: usize| (place(i)..place(i + 1)).map(move |at| (i, (columns[at] - base) as usize, values[at]));
        Ok(Self::Stored(Arc::new(Matrix::from_triplets(n, (0..n).flat_map(row))?)))
    }

    pub fn operator(&self) -> Box<dyn Operator + Send> {
        match *self {
            Self::Stored(ref matrix) => Box::new(Arc::clone(matrix)),
            // SAFETY: both arrays have n entries, and the caller keeps the context valid.
            Self::Callback(n, apply, context) => Box::new(ballqp::try_from_fn(n, move |x, y| {
                outcome(unsafe { apply(context.get(), x.as_ptr(), y.as_mut_ptr()) })
            })),
        }
    }
}
