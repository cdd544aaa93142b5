//! Storage for long vectors.
//!
//! The first touch of ordinary memory costs as much as the product that fills it, and scattered reads of it miss the
//! translation lookaside buffer. So a long buffer is made of huge pages, where the system has them. Even those take
//! time to clear, so the process keeps a few freed buffers for its next solve, as an allocator does.

use std::ops::{Deref, DerefMut};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::MmapMut;

/// The bytes in a huge page. A buffer of at least half this size is mapped, in a whole number of huge pages.
const HUGE_PAGE: usize = 2 << 20;
/// The most bytes of freed buffers that the process keeps.
const MOST_KEPT: usize = 64 << 20;

/// The maps of freed buffers, the oldest first. Nothing waits for the lock, which a forked child may find taken.
static KEPT: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());
/// The bytes of all the maps that the process has freed so far.
static FREED: AtomicU64 = AtomicU64::new(0);

/// An array of doubles, which is held in huge pages if it is long. It dereferences to a slice.
#[derive(Default)]
pub(crate) struct Buffer {
    /// The entries of a short buffer, or of one for which mapping has failed.
    heap: Vec<f64>,
    /// The memory map of a long buffer, and the number of its entries that are in use.
    mapped: Option<(MmapMut, usize)>,
}

impl Buffer {
    /// A buffer of `len` zeros.
    pub fn zeros(len: usize) -> Self {
        let Some(mut buffer) = Self::reuse(len) else { return Self::map(len).unwrap_or_else(|| Self::on_heap(len)) };
        buffer.fill(0.0);
        buffer
    }

    /// A buffer of `len` arbitrary entries, which the caller must write before it reads them.
    pub fn unset(len: usize) -> Self {
        Self::try_unset(len).unwrap_or_else(|| Self::on_heap(len))
    }

    /// A buffer of `len` arbitrary entries. `None` if it is long and the system refuses to map the memory.
    pub fn try_unset(len: usize) -> Option<Self> {
        Self::reuse(len).or_else(|| Self::map(len))
    }

    /// Gives the buffer the length `len`. If its length changes, its entries become arbitrary.
    pub fn fit(&mut self, len: usize) {
        if self.len() != len {
            *self = Self::default();
            *self = Self::unset(len);
        }
    }

    /// A buffer of `len` zeros from the allocator.
    fn on_heap(len: usize) -> Self {
        Self { heap: vec![0.0; len], mapped: None }
    }

    /// A buffer of `len` entries in the latest kept map of its size, if there is one.
    fn reuse(len: usize) -> Option<Self> {
        let bytes = mapped_bytes(len)?;
        let mut kept = KEPT.try_lock().ok()?;
        let place = kept.iter().rposition(|map| map.len() == bytes)?;
        Some(Self { heap: Vec::new(), mapped: Some((kept.remove(place), len)) })
    }

    /// A buffer of `len` zeros in fresh memory. `None` if it is long and the system refuses to map the memory.
    fn map(len: usize) -> Option<Self> {
        let Some(bytes) = mapped_bytes(len) else { return Some(Self::on_heap(len)) };
        // The kept maps make way for the new one, so that they do not add to the peak of memory.
        release_kept(|kept| kept.saturating_sub(bytes));
        let mut map = MmapMut::map_anon(bytes).ok()?;
        prefer_huge_pages(&mut map);
        Some(Self { heap: Vec::new(), mapped: Some((map, len)) })
    }
}

/// Asks the system to back `map` with huge pages, unless they have lately been slow to get. A refusal only costs time.
///
/// They are slow on a virtual machine that has handed its free huge pages back to the host, but only once. So a process
/// that frees much memory, as a loop of solves does, takes them all the same.
#[cfg(target_os = "linux")]
fn prefer_huge_pages(map: &mut MmapMut) {
    /// If the first touch of a huge page takes longer than this, ordinary pages are faster.
    const SLOW: std::time::Duration = std::time::Duration::from_millis(2);
    /// After a slow huge page, this many bytes go into ordinary pages before a huge page is tried again.
    const PAUSE: u64 = 64 << 20;
    /// A process that has freed this many bytes counts as a loop.
    const LOOP: u64 = 256 << 20;
    /// The bytes that must still go into ordinary pages before a huge page is tried again.
    static PAUSED: AtomicU64 = AtomicU64::new(0);

    let is_loop = FREED.load(Relaxed) >= LOOP;
    let count_down = |left: u64| (left > 0).then(|| left.saturating_sub(map.len() as u64));
    let is_paused = !is_loop && PAUSED.fetch_update(Relaxed, Relaxed, count_down).is_ok();
    if is_paused || map.advise(memmap2::Advice::HugePage).is_err() || is_loop {
        return;
    }
    // Time the first touch of the first huge page.
    let start = std::time::Instant::now();
    map[0] = 0;
    std::hint::black_box(&map[0]);
    if start.elapsed() > SLOW {
        PAUSED.store(PAUSE, Relaxed);
        let _ = map.advise(memmap2::Advice::NoHugePage);
    }
}

/// Does nothing: huge pages are only asked for on Linux.
#[cfg(not(target_os = "linux"))]
fn prefer_huge_pages(_: &mut MmapMut) {}

/// The bytes of the map that holds `len` doubles. `None` if they are too few to be mapped.
fn mapped_bytes(len: usize) -> Option<usize> {
    let bytes = len * size_of::<f64>();
    (bytes >= HUGE_PAGE / 2).then(|| bytes.next_multiple_of(HUGE_PAGE))
}

/// Returns the oldest kept maps to the system, until they have at most `limit(their bytes now)` bytes.
pub(super) fn release_kept(limit: impl FnOnce(usize) -> usize) {
    let Ok(mut kept) = KEPT.try_lock() else { return };
    let mut bytes = kept.iter().map(|map| map.len()).sum();
    let limit = limit(bytes);
    while bytes > limit {
        bytes -= kept.remove(0).len();
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some((map, _)) = self.mapped.take() else { return };
        FREED.fetch_add(map.len() as u64, Relaxed);
        if map.len() <= MOST_KEPT
            && let Ok(mut kept) = KEPT.try_lock()
        {
            kept.push(map);
        }
        release_kept(|_| MOST_KEPT);
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        let mut copy = Self::unset(self.len());
        copy.copy_from_slice(self);
        copy
    }
}

impl Deref for Buffer {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        match &self.mapped {
            Some((map, len)) => &bytemuck::cast_slice(map)[..*len],
            None => &self.heap,
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [f64] {
        match &mut self.mapped {
            Some((map, len)) => &mut bytemuck::cast_slice_mut(map)[..*len],
            None => &mut self.heap,
        }
    }
}

impl AsRef<[f64]> for Buffer {
    fn as_ref(&self) -> &[f64] {
        self
    }
}

impl AsMut<[f64]> for Buffer {
    fn as_mut(&mut self) -> &mut [f64] {
        self
    }
}
