//! Stores that go straight to memory. A vector that will not be read for a long time then neither has to be fetched
//! before it is overwritten, nor pushes the matrix out of the cache.
#![allow(unsafe_code)]

/// Overwrites the first entries of `copy` with `entries`. On x86-64 the caches are bypassed.
#[inline(always)]
pub(crate) fn store_past_cache(copy: &mut [f64], entries: impl Iterator<Item = f64>) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has both instructions. Each store is to an entry of `copy`, which nothing else can
    // touch before the fence has ordered the stores.
    unsafe {
        use std::arch::x86_64::{_mm_sfence, _mm_stream_si64};
        for (copy, entry) in copy.iter_mut().zip(entries) {
            _mm_stream_si64(std::ptr::from_mut(copy).cast(), entry.to_bits().cast_signed());
        }
        _mm_sfence();
    }
    #[cfg(not(target_arch = "x86_64"))]
    copy.iter_mut().zip(entries).for_each(|(copy, entry)| *copy = entry);
}
