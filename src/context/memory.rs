//! Memory: the allowance of one solve, and what the machine has left.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::{Error, Result};

/// Vectors of length n that a solve keeps beside the matrix and its allowance.
pub(crate) const WORK_VECTORS: usize = 40;

/// Requests below this many bytes are not worth asking the system about.
const NEGLIGIBLE_BYTES: f64 = 64e6;

/// An allowance, and the bytes that are left of it. Clones share it.
#[derive(Clone)]
pub(crate) struct Allowance {
    left: Arc<AtomicUsize>,
    total: usize,
}

/// Bytes taken from an [`Allowance`], and returned when dropped.
pub(crate) struct Lease {
    from: Allowance,
    bytes: usize,
}

impl Allowance {
    pub fn new(bytes: usize) -> Self {
        Self { left: Arc::new(AtomicUsize::new(bytes)), total: bytes }
    }

    pub fn mebibytes(count: usize) -> Self {
        Self::new(count.saturating_mul(1 << 20))
    }

    pub fn total(&self) -> usize {
        self.total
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

/// Refuses `item` if it needs more bytes than the system can give. Only Linux is asked.
pub(crate) fn check_available(item: &str, bytes: f64) -> Result<()> {
    if bytes < NEGLIGIBLE_BYTES {
        return Ok(());
    }
    let figure = |path: &str, label: &str| -> Option<f64> {
        std::fs::read_to_string(path).ok()?.split_once(label)?.1.split_whitespace().next()?.parse().ok()
    };
    let limits = [
        figure("/proc/meminfo", "MemAvailable:").map(|kibibytes| 1024.0 * kibibytes),
        figure("/sys/fs/cgroup/memory.max", ""),
        figure("/proc/self/limits", "Max address space"),
    ];
    let available = limits.into_iter().flatten().fold(isize::MAX as f64, f64::min);
    if bytes <= available {
        return Ok(());
    }
    Err(Error::invalid(
        item,
        format!("needs about {} of memory, and {} are available", mebibytes(bytes), mebibytes(available)),
    ))
}
