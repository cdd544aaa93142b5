//! The system's allocator, with a refusal in place of an abort when it fails.
//!
//! The library asks before it takes much memory. This catches what it could not foresee.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::Write;

struct Refusing;

#[global_allocator]
static ALLOCATOR: Refusing = Refusing;

fn checked(block: *mut u8) -> *mut u8 {
    if block.is_null() {
        let _ = std::io::stderr()
            .write_all(b"error: the memory ran out; allow the process more, or try another --method, less --memory or fewer --threads\n");
        std::process::exit(2);
    }
    block
}

// SAFETY: every call goes to the system's allocator with the caller's own arguments.
unsafe impl GlobalAlloc for Refusing {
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

/// Has freed vectors kept for the next use: fresh memory costs as much as the product that fills it.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub fn keep_freed_memory(threads: Option<usize>) {
    /// Blocks below this size come from the heap, and twice as much may lie free at its top.
    const KEPT: i32 = 32 << 20;
    let threads = threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    // SAFETY: these only set numbers in the GNU allocator, before any other thread runs.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, KEPT);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * KEPT);
        // What a thread frees serves only those that share its heap. Two to a heap seldom wait for each other.
        libc::mallopt(libc::M_ARENA_MAX, threads.div_ceil(2) as i32);
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn keep_freed_memory(_threads: Option<usize>) {}
