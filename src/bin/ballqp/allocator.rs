//! The system's allocator, with an error message and exit code 2 in place of an abort when it fails, and with huge
//! pages under large blocks.
//!
//! The library checks the available memory before large allocations. This catches the failures that it misses.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::Write;

/// The system's allocator, except that a failed allocation ends the program with a message and exit code 2.
struct ExitOnFailure;

#[global_allocator]
static ALLOCATOR: ExitOnFailure = ExitOnFailure;

/// Returns a newly allocated `block` of `size` bytes. If it is null, reports that the memory ran out and exits with
/// code 2.
fn checked(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        let message = b"error: the memory ran out; allow the process more, or try another --method, less --memory or \
                        fewer --threads\n";
        let _ = std::io::stderr().write_all(message);
        std::process::exit(2);
    }
    prefer_huge_pages(block, size);
    block
}

/// Asks the system for huge pages under a large block. Their first touch takes a tenth of the time.
#[cfg(target_os = "linux")]
fn prefer_huge_pages(block: *mut u8, size: usize) {
    /// The fewest bytes that are sure to hold a whole huge page.
    const LARGE: usize = 4 << 20;
    if size >= LARGE {
        // SAFETY: the advice changes no contents. It covers the whole pages under the block, which keeps a mapped block
        // in one piece for `realloc`.
        unsafe {
            let before = block.addr() % libc::sysconf(libc::_SC_PAGESIZE) as usize;
            libc::madvise(block.wrapping_sub(before).cast(), before + size, libc::MADV_HUGEPAGE);
        }
    }
}

/// Does nothing: huge pages are only asked for on Linux.
#[cfg(not(target_os = "linux"))]
fn prefer_huge_pages(_block: *mut u8, _size: usize) {}

// SAFETY: every call goes to the system's allocator with the caller's own arguments.
unsafe impl GlobalAlloc for ExitOnFailure {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        checked(unsafe { System.realloc(block, layout, size) }, size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}

/// Tunes glibc's allocator to keep freed vectors for reuse, because touching fresh pages costs as much as the
/// matrix-vector product that fills them. `threads` is the number of threads, or `None` for one a core.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub fn keep_freed_memory(threads: Option<usize>) {
    /// Blocks of fewer bytes than this come from the heap, not from `mmap`. The heap is trimmed only once twice this
    /// much lies free at its top.
    const HEAP_BLOCK_LIMIT: i32 = 32 << 20;
    let threads = threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    // SAFETY: these only set numbers in the GNU allocator, before any other thread runs.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, HEAP_BLOCK_LIMIT);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * HEAP_BLOCK_LIMIT);
        // Freed memory is reused only within its arena, so arenas are few. Two threads to an arena seldom contend.
        libc::mallopt(libc::M_ARENA_MAX, threads.div_ceil(2) as i32);
    }
}

/// Does nothing: only glibc's allocator is tuned to keep freed memory.
#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn keep_freed_memory(_threads: Option<usize>) {}
