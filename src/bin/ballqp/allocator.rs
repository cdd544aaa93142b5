//! The system's allocator, with an error message and exit code 2 in place of an abort when it fails.
//!
//! The library checks the available memory before large allocations. This catches the failures that it misses.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::Write;

/// The system's allocator, except that a failed allocation ends the program with a message and exit code 2.
struct ExitOnFailure;

#[global_allocator]
static ALLOCATOR: ExitOnFailure = ExitOnFailure;

/// Returns a newly allocated `block`. If it is null, reports that the memory ran out and exits with code 2.
fn checked(block: *mut u8) -> *mut u8 {
    if block.is_null() {
        let message = b"error: the memory ran out; allow the process more, or try another --method, less --memory or \
                        fewer --threads\n";
        let _ = std::io::stderr().write_all(message);
        std::process::exit(2);
    }
    block
}

// SAFETY: every call goes to the system's allocator with the caller's own arguments.
unsafe impl GlobalAlloc for ExitOnFailure {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        checked(unsafe { System.realloc(block, layout, size) })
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
