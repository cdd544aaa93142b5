//! Memory: the allowance of one solve, and what the machine has left.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::buffer::release_kept;
use super::machine::available_bytes;
use crate::error::{Error, Result};

/// The number of vectors of length n that memory estimates assume a solve to keep, beside the matrix and the allowance.
pub(crate) const WORK_VECTORS: usize = 40;

/// The number of vectors of length n that even the simplest solve needs. A solve is refused at once if the system has
/// no memory for them.
pub(crate) const LEAST_VECTORS: usize = 16;
/// A request for fewer bytes than this counts as available, without asking the system.
const NEGLIGIBLE_BYTES: f64 = 8e6;

/// The memory budget of one solve, for stored vectors and factors. Clones share one budget.
#[derive(Clone)]
pub(crate) struct Allowance {
    /// The bytes of the budget that are not leased.
    left: Arc<AtomicUsize>,
    /// The bytes of the whole budget.
    total: usize,
    /// The size in bytes up to which [`Self::admits`] need not ask the system again.
    granted: Arc<AtomicUsize>,
}

/// Bytes taken from an [`Allowance`]. They return to the allowance when the lease is dropped.
pub(crate) struct Lease {
    from: Allowance,
    bytes: usize,
}

impl Allowance {
    pub fn new(bytes: usize) -> Self {
        Self { left: Arc::new(AtomicUsize::new(bytes)), total: bytes, granted: Arc::default() }
    }

    /// An allowance of `count` MiB.
    pub fn mebibytes(count: usize) -> Self {
        Self::new(count.saturating_mul(1 << 20))
    }

    /// The bytes of the whole allowance, leased or not.
    pub fn total(&self) -> usize {
        self.total
    }

    /// Whether a growing structure, which holds no lease, may have the size `bytes`: that must be at most max(total
    /// allowance, `least`), and the system must have the memory.
    pub fn admits(&self, bytes: usize, least: usize) -> bool {
        // After a yes, the system is not asked again until the structure has grown by a quarter.
        let ask = || {
            let is_granted = is_available(bytes as f64);
            self.granted.store(if is_granted { bytes + bytes / 4 } else { 0 }, Relaxed);
            is_granted
        };
        bytes <= self.total.max(least) && (bytes <= self.granted.load(Relaxed) || ask())
    }

    /// The bytes of the allowance that are not leased.
    pub fn left(&self) -> usize {
        self.left.load(Relaxed)
    }

    /// Leases `bytes` from the allowance. `None` if fewer are left.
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

/// A number of bytes as text for a message, rounded up to whole MiB.
pub(crate) fn mebibytes(bytes: f64) -> String {
    format!("{:.0} MiB", (bytes / f64::from(1 << 20)).ceil())
}

/// Whether the system can give this process `bytes` more bytes of memory, if need be once it has the kept buffers back.
pub(crate) fn is_available(bytes: f64) -> bool {
    if bytes < NEGLIGIBLE_BYTES || bytes <= available_bytes() {
        return true;
    }
    release_kept(|_| 0);
    bytes <= available_bytes()
}

/// Refuses `item` if it needs more bytes than the system can give.
pub(crate) fn check_available(item: &str, bytes: f64) -> Result<()> {
    if is_available(bytes) {
        return Ok(());
    }
    let available = (available_bytes() / f64::from(1 << 20)).floor();
    Err(Error::invalid(item, format!("needs about {} of memory, and {available} MiB are available", mebibytes(bytes))))
}

/// The bytes that `count` vectors of n doubles take.
pub(crate) fn vector_bytes(count: usize, n: usize) -> f64 {
    count as f64 * n as f64 * size_of::<f64>() as f64
}
