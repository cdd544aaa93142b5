//! Memory: the allowance of one solve, and what the machine has left.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::machine::available_bytes;
use crate::error::{Error, Result};

/// Vectors of length n that a solve keeps beside the matrix and its allowance.
pub(crate) const WORK_VECTORS: usize = 40;

/// Those that even the simplest solve needs. With less room it is refused at once.
pub(crate) const LEAST_VECTORS: usize = 16;
/// Requests below this many bytes are not worth asking the system about.
const NEGLIGIBLE_BYTES: f64 = 8e6;

/// An allowance, and the bytes that are left of it. Clones share it.
#[derive(Clone)]
pub(crate) struct Allowance {
    left: Arc<AtomicUsize>,
    total: usize,
    /// The size up to which [`Self::admits`] need not ask the system again.
    granted: Arc<AtomicUsize>,
}

/// Bytes taken from an [`Allowance`], and returned when dropped.
pub(crate) struct Lease {
    from: Allowance,
    bytes: usize,
}

impl Allowance {
    pub fn new(bytes: usize) -> Self {
        Self { left: Arc::new(AtomicUsize::new(bytes)), total: bytes, granted: Arc::default() }
    }

    pub fn mebibytes(count: usize) -> Self {
        Self::new(count.saturating_mul(1 << 20))
    }

    pub fn total(&self) -> usize {
        self.total
    }

    /// Whether something of this size, which is not leased, may go on growing. It may reach `least` bytes whatever the allowance.
    pub fn admits(&self, bytes: usize, least: usize) -> bool {
        let ask = || {
            let is_granted = is_available(bytes as f64);
            self.granted.store(if is_granted { bytes + bytes / 4 } else { 0 }, Relaxed);
            is_granted
        };
        bytes <= self.total.max(least) && (bytes <= self.granted.load(Relaxed) || ask())
    }

    pub fn left(&self) -> usize {
        self.left.load(Relaxed)
    }

    pub fn take(&self, bytes: usize) -> Option<Lease> {
        self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).ok()?;
        Some(Lease { from: self.clone(), bytes })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.from.left.fetch_add(self.bytes, Relaxed);
    }
}

pub(crate) fn mebibytes(bytes: f64) -> String {
    format!("{:.0} MiB", (bytes / f64::from(1 << 20)).ceil())
}

/// Whether the system can give this many more bytes.
pub(crate) fn is_available(bytes: f64) -> bool {
    bytes < NEGLIGIBLE_BYTES || bytes <= available_bytes()
}

/// Refuses `item` if it needs more bytes than the system can give.
pub(crate) fn check_available(item: &str, bytes: f64) -> Result<()> {
    if is_available(bytes) {
        return Ok(());
    }
    let available = (available_bytes() / f64::from(1 << 20)).floor();
    Err(Error::invalid(item, format!("needs about {} of memory, and {available} MiB are available", mebibytes(bytes))))
}

/// The bytes of this many vectors of length n.
pub(crate) fn vector_bytes(count: usize, n: usize) -> f64 {
    count as f64 * n as f64 * size_of::<f64>() as f64
}
