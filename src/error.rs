//! What can go wrong. Running out of time is not here: that is a [`Status`](crate::Status).

use std::path::PathBuf;

/// The error of a user's callback, handed back unchanged in [`Error::Callback`].
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The result of any call into this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call was refused or could not finish.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Data or a setting that cannot be used.
    #[error("{item}: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// The item at fault, such as `ball 2 radius`.
        item: String,
        /// The cause and, where there is one, the cure.
        reason: String,
        /// Whether the fault is a product that overflowed.
        #[doc(hidden)]
        is_overflow: bool,
    },
    /// A file that is missing, broken or ambiguous.
    #[error("{}{}: {reason}", path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
    #[non_exhaustive]
    Read {
        /// The file.
        path: PathBuf,
        /// The line, counted from 1, where one line is at fault.
        line: Option<u64>,
        /// The cause and, where there is one, the cure.
        reason: String,
    },
    /// A file that could not be written. What it held before is untouched.
    #[error("cannot write {}: {source}", path.display())]
    #[non_exhaustive]
    Write {
        /// The file.
        path: PathBuf,
        /// What the system said.
        source: std::io::Error,
    },
    /// The caller's operator, metric or function failed.
    #[error("a callback failed: {0}")]
    Callback(#[source] Failure),
    /// A dense eigendecomposition did not converge.
    #[error("a dense eigendecomposition did not converge; try another method")]
    NoConvergence,
    /// Unwinds work that was told to stop. It is never returned to the caller, who gets a [`Stop`](crate::Stop) instead.
    #[doc(hidden)]
    #[error("the work was told to stop")]
    Halted(Halt),
}

/// Marks work that was abandoned because the time limit passed or the observer cancelled. It cannot be named outside the crate.
#[derive(Debug)]
pub struct Halt;

/// Turns abandoned work into `None`, and passes every other outcome on. Each entry point ends a halt this way, with its best
/// result so far.
pub(crate) fn unless_halted<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Halted(Halt)) => Ok(None),
        other => other.map(Some),
    }
}

impl Error {
    /// The error of a product that overflowed. The driver may answer it with another method.
    pub(crate) fn overflow() -> Self {
        Self::Invalid {
            item: "matrix".into(),
            reason: "a product overflowed; rescale the data".into(),
            is_overflow: true,
        }
    }

    /// An [`Error::Invalid`], for a wrapper that checks input of its own.
    pub fn invalid(item: impl Into<String>, reason: impl Into<String>) -> Self {
        Self::Invalid { item: item.into(), reason: reason.into(), is_overflow: false }
    }

    /// Wraps a callback's error, or unwraps one of ours that travelled through a callback's signature.
    pub(crate) fn from_failure(failure: Failure) -> Self {
        failure.downcast().map_or_else(Self::Callback, |ours| *ours)
    }
}

/// Refuses a vector of the wrong length, or with an entry that is not finite.
pub(crate) fn check_vector(item: &str, vector: &[f64], dim: usize) -> Result<()> {
    check_length(item, vector.len(), dim)?;
    match vector.iter().position(|value| !value.is_finite()) {
        Some(i) => Err(Error::invalid(item, format!("entry {} is {}; every entry must be finite", i + 1, vector[i]))),
        None => Ok(()),
    }
}

pub(crate) fn check_length(item: &str, len: usize, dim: usize) -> Result<()> {
    if len == dim {
        Ok(())
    } else {
        Err(Error::invalid(item, format!("has {len} entries, but there are {dim} variables")))
    }
}

pub(crate) fn check_finite(item: &str, value: f64) -> Result<()> {
    if value.is_finite() { Ok(()) } else { Err(Error::invalid(item, format!("is {value}; it must be finite"))) }
}

pub(crate) fn check_nonnegative(item: &str, value: f64) -> Result<()> {
    check_finite(item, value)?;
    if value >= 0.0 { Ok(()) } else { Err(Error::invalid(item, format!("is {value}; it must not be negative"))) }
}

pub(crate) fn check_positive(item: &str, value: f64) -> Result<()> {
    check_finite(item, value)?;
    if value > 0.0 { Ok(()) } else { Err(Error::invalid(item, format!("is {value}; it must be positive"))) }
}

/// Refuses a relative tolerance outside (0, 1).
pub(crate) fn check_fraction(item: &str, value: f64) -> Result<()> {
    check_positive(item, value)?;
    if value < 1.0 { Ok(()) } else { Err(Error::invalid(item, format!("is {value}; it is relative, so below 1"))) }
}

/// Refuses bounds of the wrong length, or with an entry that is NaN or infinite on the wrong side.
pub(crate) fn check_bounds(lower: Option<&[f64]>, upper: Option<&[f64]>, dim: usize) -> Result<()> {
    for (item, bounds, open) in [("lower", lower, f64::NEG_INFINITY), ("upper", upper, f64::INFINITY)] {
        let Some(bounds) = bounds else { continue };
        check_length(item, bounds.len(), dim)?;
        if let Some(i) = bounds.iter().position(|&bound| !bound.is_finite() && bound != open) {
            return Err(Error::invalid(item, format!("entry {} is {}; it must be finite or {open}", i + 1, bounds[i])));
        }
    }
    Ok(())
}
