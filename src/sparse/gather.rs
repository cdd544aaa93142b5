//! The inner loops of the sparse product. With `sparse`, which checks the columns, this is the crate's only `unsafe`.
//!
//! Scattered entries of x are loaded two at a time. That is spelt out because the compiler's own choices, gather
//! instructions or wide shuffles, measure up to twice as slow. Every form adds the same products in the same order.
#![allow(unsafe_code)]

use std::array::from_fn;

/// Rows whose sums advance together.
pub(super) const SLICE: usize = 8;

/// Columns and values. Entry e belongs to sum number e mod `SLICE`, and an incomplete last step is left out.
type Steps<'s> = (&'s [u32], &'s [f64]);

#[inline(always)]
fn steps((columns, values): Steps<'_>) -> impl Iterator<Item = (&[u32; SLICE], &[f64; SLICE])> {
    columns.as_chunks().0.iter().zip(values.as_chunks().0)
}

/// The sums of a slice whose steps each read consecutive columns.
#[inline(always)]
pub(super) fn run_sums<const L: usize>(entries: Steps, x: [&[f64]; L]) -> [[f64; SLICE]; L] {
    let mut sums = [[0.0; SLICE]; L];
    for (columns, values) in steps(entries) {
        for (sums, x) in sums.iter_mut().zip(x) {
            let x = &x[columns[0] as usize..][..SLICE];
            *sums = from_fn(|k| sums[k] + values[k] * x[k]);
        }
    }
    sums
}

/// `L` vectors, read at scattered columns.
pub(super) trait Gather<const L: usize>: Copy + Sync {
    /// # Safety
    /// The column is below the vectors' length.
    unsafe fn entry(self, lane: usize, column: u32) -> f64;

    /// # Safety
    /// Every column is below the vectors' length.
    unsafe fn slice_sums(self, entries: Steps) -> [[f64; SLICE]; L];
}

#[derive(Clone, Copy)]
pub(super) struct Separate<'x, const L: usize>(pub [&'x [f64]; L]);

impl<const L: usize> Gather<L> for Separate<'_, L> {
    #[inline(always)]
    unsafe fn entry(self, lane: usize, column: u32) -> f64 {
        unsafe { *self.0[lane].get_unchecked(column as usize) }
    }

    #[inline(always)]
    unsafe fn slice_sums(self, entries: Steps) -> [[f64; SLICE]; L] {
        let mut sums = [[Two::new([0.0; 2]); SLICE / 2]; L];
        for (columns, values) in steps(entries) {
            for k in 0..SLICE / 2 {
                for (lane, sums) in sums.iter_mut().enumerate() {
                    let x = unsafe { [self.entry(lane, columns[2 * k]), self.entry(lane, columns[2 * k + 1])] };
                    sums[k] = sums[k].add_product([values[2 * k], values[2 * k + 1]], x);
                }
            }
        }
        from_fn(|lane| from_fn(|k| sums[lane][k / 2].get()[k % 2]))
    }
}

/// Two vectors side by side, so that one load, and one cache miss, serves both.
#[derive(Clone, Copy)]
pub(super) struct Interleaved<'x>(pub &'x [[f64; 2]]);

impl<const L: usize> Gather<L> for Interleaved<'_> {
    #[inline(always)]
    unsafe fn entry(self, lane: usize, column: u32) -> f64 {
        unsafe { self.0.get_unchecked(column as usize)[lane] }
    }

    #[inline(always)]
    unsafe fn slice_sums(self, entries: Steps) -> [[f64; SLICE]; L] {
        let mut sums = [Two::new([0.0; 2]); SLICE];
        for (columns, values) in steps(entries) {
            for k in 0..SLICE {
                sums[k] = sums[k].add_product([values[k]; 2], unsafe { *self.0.get_unchecked(columns[k] as usize) });
            }
        }
        from_fn(|lane| from_fn(|k| sums[k].get()[lane]))
    }
}

/// Two sums in one register.
#[derive(Clone, Copy)]
struct Two(#[cfg(target_arch = "x86_64")] std::arch::x86_64::__m128d, #[cfg(not(target_arch = "x86_64"))] [f64; 2]);

impl Two {
    #[inline(always)]
    fn new(pair: [f64; 2]) -> Self {
        Self(bytemuck::cast(pair))
    }

    #[inline(always)]
    fn get(self) -> [f64; 2] {
        bytemuck::cast(self.0)
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn add_product(self, a: [f64; 2], b: [f64; 2]) -> Self {
        use std::arch::x86_64::{_mm_add_pd, _mm_mul_pd, _mm_set_pd};
        // SAFETY: every x86-64 processor has SSE2.
        Self(unsafe { _mm_add_pd(self.0, _mm_mul_pd(_mm_set_pd(a[1], a[0]), _mm_set_pd(b[1], b[0]))) })
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline(always)]
    fn add_product(self, a: [f64; 2], b: [f64; 2]) -> Self {
        Self([self.0[0] + a[0] * b[0], self.0[1] + a[1] * b[1]])
    }
}
