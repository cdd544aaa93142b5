//! Memory that NumPy and the library share, with no copy.
#![allow(unsafe_code)]

use std::panic::AssertUnwindSafe;

use numpy::ndarray::ArrayView1;
use numpy::{PyArray1, PyReadonlyArray1, PyUntypedArrayMethods};
use pyo3::prelude::*;

/// The entries of a contiguous NumPy array, which may be read without the GIL, as NumPy's own products do.
pub struct SharedArray {
    /// The reference that keeps the array alive, and makes NumPy refuse to resize it.
    _array: AssertUnwindSafe<Py<PyAny>>,
    first: *const f64,
    len: usize,
}

// SAFETY: the entries are only read, and the reference to the array may itself be sent and shared.
unsafe impl Send for SharedArray {}
unsafe impl Sync for SharedArray {}

impl SharedArray {
    /// Fails unless the array is contiguous and aligned.
    pub fn new(array: &PyReadonlyArray1<f64>) -> PyResult<Self> {
        let first = array.as_slice()?.as_ptr();
        Ok(Self { _array: AssertUnwindSafe(array.as_any().clone().unbind()), first, len: array.len() })
    }
}

impl AsRef<[f64]> for SharedArray {
    fn as_ref(&self) -> &[f64] {
        // SAFETY: the pointer and the length are those of a slice of the array, which is still alive.
        unsafe { std::slice::from_raw_parts(self.first, self.len) }
    }
}

/// Calls `function(x, y)` on NumPy views of the two vectors. It must write only to y, and keep no pointer into either.
pub fn call_on_views(function: &Bound<PyAny>, x: &[f64], y: &mut [f64]) -> PyResult<()> {
    // SAFETY: the pointers are those of the slices, which outlive the call.
    let views = [(x.as_ptr(), x.len()), (y.as_mut_ptr().cast_const(), y.len())].map(|(first, len)| unsafe {
        PyArray1::borrow_from_array(&ArrayView1::from_shape_ptr(len, first), function.clone())
    });
    let outcome = function.call1((&views[0], &views[1])).map(drop);
    // A traceback may keep the views, so they are emptied.
    for view in views {
        // SAFETY: a view has one dimension, and no other thread can use it while this one is attached to Python.
        unsafe { *(*view.as_array_ptr()).fields.dimensions = 0 };
    }
    outcome
}
