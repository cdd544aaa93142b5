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
///
/// The GNU allocator returns each large block to the system until it has seen one of that size freed, up to 32 MiB.
pub fn keep_freed_memory() {
    let layout = Layout::new::<[u8; 31 << 20]>();
    // SAFETY: the layout is not empty, and a block is freed with the layout that it was made for.
    unsafe {
        let block = std::hint::black_box(System.alloc(layout));
        if !block.is_null() {
            System.dealloc(block, layout);
        }
    }
}
