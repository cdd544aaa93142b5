//! The crate's [`Error`], and the checks of input. Running out of time is a [`Status`](crate::Status), not an error.

use std::path::PathBuf;

/// The error of a user's callback, handed back unchanged in [`Error::Callback`].
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The result of any call into this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call was refused or could not finish.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Input data or a setting that cannot be used.
    #[error("{item}: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// The item at fault, such as `ball 2 radius`.
        item: String,
        /// What is wrong with the item and, where known, how to correct it.
        reason: String,
        /// Whether the fault is a matrix-vector product that overflowed.
        #[doc(hidden)]
        is_overflow: bool,
    },
    /// An input file that is missing, malformed or ambiguous.
    #[error("{}{}: {reason}", path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
    #[non_exhaustive]
    Read {
        /// The file that could not be read.
        path: PathBuf,
        /// The number of the faulty line, counted from 1. `None` if no single line is at fault.
        line: Option<u64>,
        /// What is wrong with the file and, where known, how to correct it.
        reason: String,
    },
    /// An output file that could not be written. Its earlier contents are untouched.
    #[error("cannot write {}: {source}", path.display())]
    #[non_exhaustive]
    Write {
        /// The file that could not be written.
        path: PathBuf,
        /// The operating system's error.
        source: std::io::Error,
    },
    /// A callback of the caller's (an operator, a metric or an objective function) returned this error.
    #[error("a callback failed: {0}")]
    Callback(#[source] Failure),
    /// A dense eigendecomposition did not converge.
    #[error("a dense eigendecomposition did not converge; try another method")]
    NoConvergence,
    /// Internal: unwinds work after the time limit has passed or the observer has cancelled. The caller never sees this
    /// error, and gets a result with a [`Stop`](crate::Stop) instead.
    #[doc(hidden)]
    #[error("the work was told to stop")]
    Halted(Halt),
}

/// Marks work that was abandoned because the time limit passed or the observer cancelled. The type cannot be named
/// outside the crate.
#[derive(Debug)]
pub struct Halt;

/// Turns [`Error::Halted`] (a time limit or a cancellation) into `Ok(None)` and a value into `Ok(Some(value))`, and
/// passes other errors on. Each entry point catches a halt with this, and returns its best result so far.
pub(crate) fn unless_halted<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Halted(Halt)) => Ok(None),
        other => other.map(Some),
    }
}

impl Error {
    /// The error for a matrix-vector product that overflowed. The solver may catch it and try another method.
    pub(crate) fn overflow() -> Self {
        Self::Invalid {
            item: "matrix".into(),
            reason: "a product overflowed; rescale the data".into(),
            is_overflow: true,
        }
    }

    /// Makes an [`Error::Invalid`] that names the faulty `item` and the `reason`, for a wrapper that checks its own
    /// input.
    pub fn invalid(item: impl Into<String>, reason: impl Into<String>) -> Self {
        Self::Invalid { item: item.into(), reason: reason.into(), is_overflow: false }
    }

    /// Converts a callback's error to [`Error::Callback`]. If the box holds one of this crate's own errors, that error
    /// is returned as it was.
    pub(crate) fn from_failure(failure: Failure) -> Self {
        failure.downcast().map_or_else(Self::Callback, |ours| *ours)
    }
}

/// Refuses a vector that does not have `dim` entries, or has one that is not finite. The error names it as `item`.
pub(crate) fn check_vector(item: &str, vector: &[f64], dim: usize) -> Result<()> {
    check_length(item, vector.len(), dim)?;
    match vector.iter().position(|value| !value.is_finite()) {
        Some(i) => Err(Error::invalid(item, format!("entry {} is {}; every entry must be finite", i + 1, vector[i]))),
        None => Ok(()),
    }
}

/// Refuses a vector whose length `len` is not the number of variables `dim`. The error names it as `item`.
pub(crate) fn check_length(item: &str, len: usize, dim: usize) -> Result<()> {
    let reason = || format!("has {len} entries, but there are {dim} variables");
    if len == dim { Ok(()) } else { Err(Error::invalid(item, reason())) }
}

/// Refuses a number that is NaN or infinite. The error names it as `item`.
pub(crate) fn check_finite(item: &str, value: f64) -> Result<()> {
    if value.is_finite() { Ok(()) } else { Err(Error::invalid(item, format!("is {value}; it must be finite"))) }
}

/// Refuses a number outside [0, ∞). The error names it as `item`.
pub(crate) fn check_nonnegative(item: &str, value: f64) -> Result<()> {
    check_finite(item, value)?;
    if value >= 0.0 { Ok(()) } else { Err(Error::invalid(item, format!("is {value}; it must not be negative"))) }
}

/// Refuses a number outside (0, ∞). The error names it as `item`.
pub(crate) fn check_positive(item: &str, value: f64) -> Result<()> {
    check_finite(item, value)?;
    if value > 0.0 { Ok(()) } else { Err(Error::invalid(item, format!("is {value}; it must be positive"))) }
}

/// Refuses a relative tolerance outside (0, 1).
pub(crate) fn check_fraction(item: &str, value: f64) -> Result<()> {
    check_positive(item, value)?;
    if value < 1.0 { Ok(()) } else { Err(Error::invalid(item, format!("is {value}; it is relative, so below 1"))) }
}

/// Refuses bounds on the variables that do not have `dim` entries, or hold NaN, a lower bound of +∞ or an upper bound
/// of −∞.
pub(crate) fn check_bounds(lower: Option<&[f64]>, upper: Option<&[f64]>, dim: usize) -> Result<()> {
    for (item, bounds, no_bound) in [("lower", lower, f64::NEG_INFINITY), ("upper", upper, f64::INFINITY)] {
        let Some(bounds) = bounds else { continue };
        check_length(item, bounds.len(), dim)?;
        if let Some(i) = bounds.iter().position(|&bound| !bound.is_finite() && bound != no_bound) {
            let reason = format!("entry {} is {}; it must be finite or {no_bound}", i + 1, bounds[i]);
            return Err(Error::invalid(item, reason));
        }
    }
    Ok(())
}
