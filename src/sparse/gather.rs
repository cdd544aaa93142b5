//! The inner loops of a product in slices. They rely on `sliced` to have checked the columns.
//!
//! Scattered entries of x are loaded two at a time. That is spelt out because the compiler's own choices, gather
//! instructions or wide shuffles, measure up to twice as slow. Every form adds the same products in the same order.
#![allow(unsafe_code)]

use std::array::from_fn;
use std::mem::MaybeUninit;

/// The number of rows in a slice: consecutive rows whose sums advance together in a product, by one entry each in a
/// *step*.
pub(super) const SLICE: usize = 8;

/// A stored column index of 16 or 32 bits, counted from the first column that its block of rows uses.
pub(super) trait Column: Copy + Into<u32> + Sync {
    #[inline(always)]
    fn index(self) -> usize {
        self.into() as usize
    }
}

impl Column for u16 {}
impl Column for u32 {}

/// The distance, in entries, at which matrix values are prefetched ahead of their use. The processor's own prefetcher
/// stops at each page boundary.
pub(super) const FETCHED_AHEAD: usize = 192;

/// Prefetches the cache line of `entries[place]`, where `place` may lie past the end.
#[inline(always)]
pub(super) fn fetch<T>(entries: &[T], place: usize) {
    fetch_at(entries.as_ptr().wrapping_add(place));
}

/// Prefetches the cache line at any address. Does nothing except on x86-64.
#[inline(always)]
pub(super) fn fetch_at<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it cannot fault.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// The entries of A·x for the `SLICE` rows of one slice, in each of `L` lanes (interleaved vectors).
pub(super) type Sums<const L: usize> = [[f64; L]; SLICE];

/// Writes to `out` the entries of A·x for `S` slices that form a run: in each step, consecutive rows read consecutive
/// columns, starting from the step's entry of `columns`. A slice has `V` values for each step: `SLICE`, stored slice
/// after slice, or 1 that all rows share.
#[inline(always)]
pub(super) fn run_sums<const L: usize, const V: usize, const S: usize>(
    columns: &[impl Column],
    values: &[f64],
    x: &[[f64; L]],
    out: &mut [MaybeUninit<Sums<L>>; S],
) {
    let steps = columns.len();
    let values: [&[[f64; V]]; S] =
        from_fn(|slice| &values.as_chunks().0[if V > 1 { slice * steps } else { 0 }..][..steps]);
    let mut sums = [[[0.0; SLICE]; L]; S];
    for (step, column) in columns.iter().enumerate() {
        let x = x[column.index()..][..S * SLICE].as_flattened().as_chunks::<SLICE>().0;
        for (slice, sums) in sums.iter_mut().enumerate() {
            let values = &values[slice][step];
            if V > 1 {
                fetch(values, FETCHED_AHEAD + S * SLICE * steps);
            }
            for (piece, sums) in sums.iter_mut().enumerate() {
                *sums = from_fn(|k| sums[k] + values[(piece * SLICE + k) / L % V] * x[L * slice + piece][k]);
            }
        }
    }
    // SAFETY: `sums` and `out` both consist of S·L·SLICE contiguous doubles, in the same order.
    unsafe { out.as_mut_ptr().cast::<[[[f64; SLICE]; L]; S]>().write(sums) };
}

/// The entries of A·x for one slice with arbitrary columns, in `L` = 1 or 2 lanes (interleaved vectors). Each step has
/// a column for each row, and `V` values: `SLICE`, or 1 that all rows share.
///
/// # Safety
/// Every column is below the length of x, and there are values for every step.
#[inline(always)]
pub(super) unsafe fn scattered_sums<const L: usize, const V: usize>(
    columns: &[[impl Column; SLICE]],
    values: &[[f64; V]],
    x: &[[f64; L]],
) -> Sums<L> {
    let mut sums = [Two::new([0.0; 2]); SLICE];
    for (step, columns) in columns.iter().enumerate() {
        // SAFETY: the caller promises values for every step, and columns below the length of x.
        let values = unsafe { values.get_unchecked(step) };
        let row = |k: usize| unsafe { x.get_unchecked(columns[k].index()) };
        let value = |k: usize| values[k % V];
        if V > 1 {
            fetch(values, FETCHED_AHEAD);
        }
        for (k, sum) in sums.iter_mut().enumerate().take(SLICE * L / 2) {
            *sum = match L {
                1 => sum.add_product([value(2 * k), value(2 * k + 1)], [row(2 * k)[0], row(2 * k + 1)[0]]),
                _ => sum.add_product([value(k); 2], [row(k)[0], row(k)[L - 1]]),
            };
        }
    }
    from_fn(|k| from_fn(|lane| sums[(k * L + lane) / 2].get()[(k * L + lane) % 2]))
}

/// `sum` += Σ value·x\[column\] over consecutive entries of one row, in each lane. It takes `SLICE` entries at a time,
/// so that a dense row runs as fast as a slice.
///
/// # Safety
/// Every column is below the length of x, and has a value.
#[inline(always)]
pub(super) unsafe fn add_row<const L: usize>(
    columns: &[impl Column],
    values: &[f64],
    x: &[[f64; L]],
    sum: &mut [f64; L],
) {
    let whole = columns.len() - columns.len() % SLICE;
    let mut total = *sum;
    if whole > 0 {
        let parts = unsafe { scattered_sums::<L, SLICE>(columns.as_chunks().0, values.as_chunks().0, x) };
        total = from_fn(|lane| total[lane] + parts.iter().map(|part| part[lane]).sum::<f64>());
    }
    for (column, value) in columns[whole..].iter().zip(&values[whole..]) {
        let row = unsafe { x.get_unchecked(column.index()) };
        total = from_fn(|lane| total[lane] + value * row[lane]);
    }
    *sum = total;
}

/// Two running sums, held in one SSE2 register on x86-64.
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

    /// The two sums with a product added to each: sumₖ + aₖ·bₖ.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn add_product(self, a: [f64; 2], b: [f64; 2]) -> Self {
        use std::arch::x86_64::{_mm_add_pd, _mm_mul_pd, _mm_set_pd};
        // SAFETY: every x86-64 processor has SSE2.
        Self(unsafe { _mm_add_pd(self.0, _mm_mul_pd(_mm_set_pd(a[1], a[0]), _mm_set_pd(b[1], b[0]))) })
    }

    /// The two sums with a product added to each: sumₖ + aₖ·bₖ.
    #[cfg(not(target_arch = "x86_64"))]
    #[inline(always)]
    fn add_product(self, a: [f64; 2], b: [f64; 2]) -> Self {
        Self([self.0[0] + a[0] * b[0], self.0[1] + a[1] * b[1]])
    }
}
