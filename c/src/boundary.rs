//! What every call from C does: check pointers, catch panics, and keep the message of an error.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use ballqp::{Error, Result};

/// Error code: a null pointer, or data or a setting that cannot be used.
pub const BALLQP_ERROR_INPUT: c_int = 1;
/// Error code: one of the caller's callbacks returned nonzero.
pub const BALLQP_ERROR_CALLBACK: c_int = 2;
/// Error code: any failure that is due neither to bad input nor to a callback.
pub const BALLQP_ERROR_OTHER: c_int = 3;

thread_local! {
    /// The message of the last error on this thread, which `ballqp_last_error` returns.
    static MESSAGE: RefCell<CString> = RefCell::default();
}

/// The message of this thread's last error. It is never NULL, and is valid until the next error.
#[unsafe(no_mangle)]
pub extern "C" fn ballqp_last_error() -> *const c_char {
    MESSAGE.try_with(|message| message.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// The library's version, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn ballqp_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Runs `work`, and returns its result. An error or a panic becomes a `BALLQP_ERROR` code, and its message is kept for
/// `ballqp_last_error`.
fn catch<T>(work: impl FnOnce() -> Result<T>) -> Result<T, c_int> {
    let (code, text) = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error @ Error::Invalid { .. })) => (BALLQP_ERROR_INPUT, error.to_string()),
        Ok(Err(error @ Error::Callback(_))) => (BALLQP_ERROR_CALLBACK, error.to_string()),
        Ok(Err(error)) => (BALLQP_ERROR_OTHER, error.to_string()),
        Err(_) => (BALLQP_ERROR_OTHER, "an internal error, which is a bug in ballqp".into()),
    };
    let _ = MESSAGE.try_with(|message| message.replace(CString::new(text).unwrap_or_default()));
    Err(code)
}

/// Runs `work`, and returns 0, or the `BALLQP_ERROR` code of its error or panic.
pub(crate) fn code(work: impl FnOnce() -> Result<()>) -> c_int {
    catch(work).err().unwrap_or(0)
}

/// Runs `work`, and returns its result, or `failed` after an error or a panic.
pub(crate) fn value_or<T>(failed: T, work: impl FnOnce() -> Result<T>) -> T {
    catch(work).unwrap_or(failed)
}

/// Runs `work`, and returns its result as a new handle on the heap, or null after an error or a panic.
pub(crate) fn handle<T>(work: impl FnOnce() -> Result<T>) -> *mut T {
    value_or(std::ptr::null_mut(), || Ok(Box::into_raw(Box::new(work()?))))
}

/// Stores the result of `work` at `place` as a new handle, or null if it fails, and returns 0 or the error code. If
/// `place` is null, `work` receives that error, so that it can tell all ranks.
pub(crate) unsafe fn deliver<T>(place: *mut *mut T, work: impl FnOnce(Result<()>) -> Result<T>) -> c_int {
    code(|| {
        let mut place = unsafe { place.as_mut() };
        let cleared = place.as_mut().map(|place| **place = std::ptr::null_mut());
        let value = work(cleared.ok_or_else(|| null("the place for the result")))?;
        if let Some(place) = place {
            *place = Box::into_raw(Box::new(value));
        }
        Ok(())
    })
}

/// The parts of a handle whose last change was refused, each with its error message. The handle cannot be used until
/// they are set successfully, in case the caller ignored the error code.
#[derive(Clone, Default)]
pub(crate) struct Refusals(BTreeMap<String, String>);

impl Refusals {
    /// Notes whether the latest change to `part` was refused or accepted, and returns its `outcome`.
    pub fn record(&mut self, part: &str, outcome: Result<()>) -> Result<()> {
        match &outcome {
            Ok(()) => self.0.remove(part),
            Err(error) => self.0.insert(part.into(), error.to_string()),
        };
        outcome
    }

    /// Returns an error that names `handle` if the latest change to any of its parts was refused.
    pub fn check(&self, handle: &str) -> Result<()> {
        let refusal = |message| Err(Error::invalid(handle, format!("a part was refused ({message})")));
        self.0.values().next().map_or(Ok(()), refusal)
    }
}

/// Frees a handle that this library made. Null is ignored.
pub(crate) unsafe fn free<T>(handle: *mut T) {
    if !handle.is_null() {
        drop(unsafe { Box::from_raw(handle) });
    }
}

/// The error for an argument, named `item`, that is a null pointer.
pub(crate) fn null(item: &str) -> Error {
    Error::invalid(item, "is a null pointer")
}

/// Converts a C pointer to a shared reference. Null is an error that names `item`.
pub(crate) unsafe fn shared<'p, T>(item: &str, pointer: *const T) -> Result<&'p T> {
    unsafe { pointer.as_ref() }.ok_or_else(|| null(item))
}

/// Converts a C pointer to a mutable reference. Null is an error that names `item`.
pub(crate) unsafe fn exclusive<'p, T>(item: &str, pointer: *mut T) -> Result<&'p mut T> {
    unsafe { pointer.as_mut() }.ok_or_else(|| null(item))
}

/// Converts a C array of `len` entries to a slice. Null is an error that names `item`, unless `len` is 0.
pub(crate) unsafe fn array<'p, T>(item: &str, pointer: *const T, len: usize) -> Result<&'p [T]> {
    match len {
        0 => Ok(&[]),
        _ if pointer.is_null() => Err(null(item)),
        _ if len > isize::MAX as usize / size_of::<T>() => {
            Err(Error::invalid(item, format!("cannot have {len} entries")))
        }
        _ => Ok(unsafe { std::slice::from_raw_parts(pointer, len) }),
    }
}

/// Converts a C string to text, replacing invalid UTF-8. Null is an error that names `item`.
pub(crate) unsafe fn text<'p>(item: &str, pointer: *const c_char) -> Result<std::borrow::Cow<'p, str>> {
    if pointer.is_null() { Err(null(item)) } else { Ok(unsafe { CStr::from_ptr(pointer) }.to_string_lossy()) }
}
