//! Storage for long vectors.
//!
//! The first touch of ordinary memory costs as much as the product that fills it, and scattered reads of it miss the
//! translation lookaside buffer. So a long buffer is made of huge pages, where the system has them.

use std::ops::{Deref, DerefMut};

use memmap2::MmapMut;

/// The bytes in a huge page. A buffer of at least half this size is mapped, in a whole number of huge pages.
const HUGE_PAGE: usize = 2 << 20;

/// An array of doubles, which is held in huge pages if it is long. It dereferences to a slice.
pub(crate) enum Buffer {
    /// An ordinary allocation, for a short buffer or where mapping has failed.
    Heap(Vec<f64>),
    /// An anonymous memory map, and the number of its entries that are in use.
    Mapped(MmapMut, usize),
}

impl Default for Buffer {
    fn default() -> Self {
        Self::Heap(Vec::new())
    }
}

impl Buffer {
    /// A buffer of `len` zeros. `None` if it is long and the system refuses to map the memory.
    pub fn try_zeros(len: usize) -> Option<Self> {
        let bytes = len * size_of::<f64>();
        if bytes < HUGE_PAGE / 2 {
            return Some(Self::Heap(vec![0.0; len]));
        }
        let mut map = MmapMut::map_anon(bytes.next_multiple_of(HUGE_PAGE)).ok()?;
        prefer_huge_pages(&mut map);
        Some(Self::Mapped(map, len))
    }

    /// A buffer of `len` zeros, on the heap if the system refuses to map the memory.
    pub fn zeros(len: usize) -> Self {
        Self::try_zeros(len).unwrap_or_else(|| Self::Heap(vec![0.0; len]))
    }

    /// Gives the buffer the length `len`. If its length changes, all its entries become zero.
    pub fn fit(&mut self, len: usize) {
        if self.len() != len {
            *self = Self::zeros(len);
        }
    }
}

/// Asks the system to back `map` with huge pages, unless they have lately been slow to get. A refusal only costs time.
#[cfg(target_os = "linux")]
fn prefer_huge_pages(map: &mut MmapMut) {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    /// If the first touch of a huge page takes longer than this, ordinary pages are faster and are used instead. That
    /// happens on a virtual machine that has handed its free huge pages back to the host.
    const SLOW: std::time::Duration = std::time::Duration::from_millis(2);
    /// After a slow huge page, this many bytes go into ordinary pages before a huge page is tried again.
    const PAUSE: usize = 64 << 20;
    /// The bytes that must still go into ordinary pages before a huge page is tried again.
    static PAUSED: AtomicUsize = AtomicUsize::new(0);

    let is_paused =
        PAUSED.fetch_update(Relaxed, Relaxed, |left| (left > 0).then(|| left.saturating_sub(map.len()))).is_ok();
    if is_paused || map.advise(memmap2::Advice::HugePage).is_err() {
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

impl Deref for Buffer {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        match self {
            Self::Heap(entries) => entries,
            Self::Mapped(map, len) => &bytemuck::cast_slice(map)[..*len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [f64] {
        match self {
            Self::Heap(entries) => entries,
            Self::Mapped(map, len) => &mut bytemuck::cast_slice_mut(map)[..*len],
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
