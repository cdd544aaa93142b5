//! The storage of a sparse matrix for products.
//!
//! Rows are cut into *blocks* of equal work, and taken in *slices* of `SLICE` rows. A slice stores as many entries of
//! each row as its shortest row has, in *steps*: all first entries, then all second entries, and so on. So `SLICE` sums
//! advance together with no branch between them. What each row has beyond the shortest follows. There is no padding: an
//! entry takes at most 12 bytes, or 10 in a narrow band.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::Range;

use super::gather::{Column, FETCHED_AHEAD, SLICE, Sums, add_row, fetch, run_sums, scattered_sums};
use crate::context::{Space, inlined};
use crate::linalg::lanes;

/// The most rows in a block, so that the block's entries of A·x stay in the first-level cache until they are used.
pub(super) const BLOCK_ROWS: usize = 1024;
/// The overhead of one row in a product, in units of one entry.
pub(super) const ROW_WORK: usize = 4;
/// The cost of an entry in a product where x is read from a far cache, as a multiple of the cost with a near cache.
const SCATTERED_WORK: f64 = 2.5;
/// The cost of an entry in a product where consecutive rows read consecutive columns, as a multiple of the usual cost.
const RUN_WORK: f64 = 0.5;

/// Consecutive rows of a [`Sliced`] matrix that make one piece of work in a product.
#[derive(Clone)]
pub(super) struct Block {
    /// The indices of the block's rows.
    pub rows: Range<usize>,
    /// The block's positions in the matrix's arrays of columns and values. Runs and uniform groups leave some unused.
    pub entries: Range<usize>,
    /// The range of columns that the block's entries lie in. Its stored column indices count from the start of this
    /// range.
    pub columns: Range<usize>,
    /// The block's slices of rows, in order, in groups of one shape.
    pub groups: Vec<Group>,
}

/// Consecutive slices, of `SLICE` rows each, that have one shape and so run through one kernel.
#[derive(Clone, Copy)]
pub(super) struct Group {
    /// The number of slices in the group.
    pub slices: u32,
    /// The number of entries in the group's shortest row, which are stored interleaved for every row. It is 0 in an
    /// incomplete last slice.
    pub steps: u32,
    /// Whether the group is a run: each row's columns are the previous row's plus one, as on a grid or a band. Only the
    /// first row's columns are then stored.
    pub is_run: bool,
    /// Whether all rows of the group have the same values, as in a stencil or a graph. Only the first row's values are
    /// then stored.
    pub is_uniform: bool,
    /// Whether some row has more than `steps` entries. The group is then a single slice.
    pub is_ragged: bool,
}

impl Group {
    /// The numbers of column indices and of values that the group stores, without the entries of rows beyond `steps`.
    #[inline(always)]
    fn stored(self) -> [usize; 2] {
        let rows = SLICE * self.slices as usize;
        [self.is_run, self.is_uniform].map(|is_once| self.steps as usize * if is_once { 1 } else { rows })
    }
}

/// A sparse matrix in the sliced layout that products run on.
///
/// Invariant, on which the unchecked reads of x rest: every stored column is below the length of its block's range of
/// columns.
#[derive(Clone)]
pub(crate) struct Sliced {
    /// The blocks of consecutive rows, in order.
    blocks: Vec<Block>,
    /// The number of entries in each row.
    lengths: Vec<u32>,
    /// The stored column indices, each counted from its block's first column. If `is_narrow`, each word holds two.
    columns: Vec<u32>,
    /// Whether the column indices take 16 bits, because no block spans more than 2¹⁶ columns.
    is_narrow: bool,
    /// The stored values, block after block.
    values: Vec<f64>,
    /// The estimated cost of a product, in units of one entry whose entry of x is in a near cache.
    pub work: f64,
    /// Whether some order of the variables is known to make the matrix a narrow band, which is cheap to factor.
    pub is_thin: bool,
}

impl Sliced {
    /// Takes over arrays that are already in storage order, and packs the column indices into 16 bits if they fit.
    /// `is_scattered` says that products will read x from a far cache. Panics on a column outside its block's range,
    /// which callers have ruled out.
    pub(super) fn new(
        blocks: Vec<Block>,
        lengths: Vec<u32>,
        (mut columns, values): (Vec<u32>, Vec<f64>),
        is_scattered: bool,
    ) -> Self {
        let is_narrow = blocks.iter().all(|block| block.columns.len() <= 1 << u16::BITS);
        let mut narrow = Vec::new();
        for block in &blocks {
            let stored = &columns[block.entries.clone()];
            assert!(stored.iter().fold(0, |end, &j| end.max(j + 1)) as usize <= block.columns.len());
            if is_narrow {
                narrow.clear();
                narrow.extend(stored.iter().map(|&j| j as u16));
                bytemuck::cast_slice_mut(&mut columns)[block.entries.clone()].copy_from_slice(&narrow);
            }
        }
        if is_narrow {
            columns.truncate(values.len().div_ceil(2));
            columns.shrink_to_fit();
        }
        let runs = blocks.iter().flat_map(|block| &block.groups).filter(|group| group.is_run);
        let in_runs: usize = runs.map(|group| SLICE * group.slices as usize * group.steps as usize).sum();
        let gathered = (values.len() - in_runs) as f64 * if is_scattered { SCATTERED_WORK } else { 1.0 };
        Self { blocks, lengths, columns, is_narrow, values, is_thin: false, work: gathered + RUN_WORK * in_runs as f64 }
    }

    pub fn dim(&self) -> usize {
        self.lengths.len()
    }

    /// The number of entries in each row.
    pub fn lengths(&self) -> &[u32] {
        &self.lengths
    }

    /// A copy of the matrix with the same layout, in which `map` is applied to each stored value.
    pub fn map_values(&self, map: impl Fn(f64) -> f64) -> Self {
        let mut mapped = self.clone();
        mapped.values.iter_mut().for_each(|value| *value = map(*value));
        mapped
    }

    pub fn nonzeros(&self) -> usize {
        self.values.len()
    }

    /// Visits every entry as row, column and value.
    pub fn for_each(&self, visit: impl FnMut(usize, usize, f64)) {
        self.for_each_in_blocks(1, visit);
    }

    /// The number of blocks of rows.
    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    /// Visits the entries of one block of rows in every `stride`, as row, column and value.
    pub fn for_each_in_blocks(&self, stride: usize, mut visit: impl FnMut(usize, usize, f64)) {
        let narrow: &[u16] = bytemuck::cast_slice(&self.columns);
        for block in self.blocks.iter().skip(stride / 2).step_by(stride) {
            let column = |at: usize| {
                block.columns.start + if self.is_narrow { narrow[at].index() } else { self.columns[at].index() }
            };
            let mut column_at = block.entries.start;
            let mut value_at = block.entries.start;
            let mut first = block.rows.start;
            for group in &block.groups {
                let steps = group.steps as usize;
                let rows = SLICE * group.slices as usize;
                for slice in (0..rows).step_by(SLICE) {
                    for (step, k) in (0..steps).flat_map(|step| (0..SLICE).map(move |k| (step, k))) {
                        let at = slice * steps + SLICE * step + k;
                        let j =
                            if group.is_run { column(column_at + step) + slice + k } else { column(column_at + at) };
                        visit(first + slice + k, j, self.values[value_at + if group.is_uniform { step } else { at }]);
                    }
                }
                column_at += group.stored()[0];
                value_at += group.stored()[1];
                for row in (first..block.rows.end.min(first + SLICE)).filter(|_| group.is_ragged) {
                    for _ in group.steps..self.lengths[row] {
                        visit(row, column(column_at), self.values[value_at]);
                        column_at += 1;
                        value_at += 1;
                    }
                }
                first += rows;
            }
        }
    }

    /// Forms A·x for `L` lanes (interleaved vectors) in one pass. `finish` gets each block's first row, its entries of
    /// A·x and its part of y. Returns the sum of the results of `finish`, for each lane.
    pub fn sweep<const L: usize>(
        &self,
        space: &Space,
        x: &[f64],
        y: &mut [f64],
        finish: impl Fn(usize, &[f64], &mut [f64]) -> [f64; L] + Sync,
    ) -> [f64; L] {
        let x = lanes::rows::<L>(x);
        space.fold_pieces(
            self.blocks.len(),
            &|block| L * self.blocks.get(block).map_or(self.dim(), |block| block.rows.start),
            [y],
            (self.values.len() + ROW_WORK * self.dim()) * L / 4,
            &inlined(
                #[inline(always)]
                |block, [y]| {
                    let block = &self.blocks[block];
                    let mut sums = [const { MaybeUninit::uninit() }; BLOCK_ROWS / SLICE];
                    let sums = if self.is_narrow {
                        self.multiply::<L, u16>(block, bytemuck::cast_slice(&self.columns), x, y, &mut sums)
                    } else {
                        self.multiply(block, &self.columns, x, y, &mut sums)
                    };
                    finish(block.rows.start, &sums.as_flattened().as_flattened()[..y.len()], y)
                },
            ),
        )
    }

    /// Writes one block's entries of A·x to `out`, slice by slice, and returns the part that was written. The block's
    /// part of y is only prefetched.
    #[inline(always)]
    fn multiply<'r, const L: usize, C: Column>(
        &self,
        block: &Block,
        columns: &[C],
        x: &[[f64; L]],
        y: &[f64],
        out: &'r mut [MaybeUninit<Sums<L>>],
    ) -> &'r [Sums<L>] {
        let x = &x[block.columns.clone()];
        let mut columns = &columns[block.entries.clone()];
        let mut values = &self.values[block.entries.clone()];
        // Splits the next so many columns and values off the block's arrays.
        let mut take = |[column_count, value_count]: [usize; 2]| {
            let taken = (&columns[..column_count], &values[..value_count]);
            columns = &columns[column_count..];
            values = &values[value_count..];
            taken
        };
        let mut done = 0;
        // SAFETY: by the invariant of `Sliced`, every column is below the length of x. Each group writes the sums of
        // all its slices, so the first `done` entries of `out` are initialised.
        for &group in &block.groups {
            let sums = &mut out[done..][..group.slices as usize];
            let (columns, values) = take(group.stored());
            let ahead = Prefetch { x: x.as_flattened(), y, done };
            match (group.is_run, group.is_uniform) {
                (true, true) => multiply_run::<L, 1>(columns, values, x, ahead, sums),
                (true, false) => multiply_run::<L, SLICE>(columns, values, x, ahead, sums),
                (false, true) => unsafe { multiply_scattered::<L, 1>(group, columns, values, x, ahead, sums) },
                (false, false) => unsafe { multiply_scattered::<L, SLICE>(group, columns, values, x, ahead, sums) },
            }
            if group.is_ragged {
                let lengths = &self.lengths[block.rows.start + SLICE * done..block.rows.end];
                let rows = lengths.iter().zip(unsafe { sums[0].assume_init_mut() });
                for (length, sum) in rows.filter(|(length, _)| **length > group.steps) {
                    let (columns, values) = take([(length - group.steps) as usize; 2]);
                    // SAFETY: the caller promises columns and values for every slice, and columns below the length of
                    // x.
                    unsafe { add_row(columns, values, x, sum) };
                }
            }
            done += sums.len();
        }
        unsafe { std::slice::from_raw_parts(out.as_ptr().cast(), done) }
    }
}

/// The memory to prefetch while a group of slices is multiplied: the group's part of y, and as much of x beyond the
/// block's last column.
#[derive(Clone, Copy)]
struct Prefetch<'a> {
    /// The part of x that the block reads. The entries after its end are prefetched.
    x: &'a [f64],
    /// The block's part of y.
    y: &'a [f64],
    /// The number of the block's slices that come before the group.
    done: usize,
}

impl Prefetch<'_> {
    /// Prefetches the `L` cache lines of y that belong to the group's slice number `slice`, and as many lines of x.
    #[inline(always)]
    fn fetch<const L: usize>(self, slice: usize) {
        for line in 0..L {
            let place = SLICE * (L * (self.done + slice) + line);
            fetch(self.y, place);
            fetch(self.x, self.x.len() + place);
        }
    }
}

/// Writes to `sums` the entries of A·x for a group that is a run, in which consecutive rows read consecutive columns. A
/// slice has `V` values for each step: `SLICE`, or 1 that all rows share.
#[inline(always)]
fn multiply_run<const L: usize, const V: usize>(
    columns: &[impl Column],
    values: &[f64],
    x: &[[f64; L]],
    ahead: Prefetch,
    sums: &mut [MaybeUninit<Sums<L>>],
) {
    /// The number of slices (groups of `SLICE` rows) that one loop multiplies by x, so that they share its overhead.
    const TOGETHER: usize = 4;
    let values_from = |slice: usize| &values[if V > 1 { slice * V * columns.len() } else { 0 }..];
    let (together, rest) = sums.as_chunks_mut::<TOGETHER>();
    let mut slice = 0;
    for sums in together {
        (slice..slice + TOGETHER).for_each(|slice| ahead.fetch::<L>(slice));
        run_sums::<L, V, TOGETHER>(columns, values_from(slice), &x[SLICE * slice..], sums);
        slice += TOGETHER;
    }
    for sums in rest {
        ahead.fetch::<L>(slice);
        run_sums::<L, V, 1>(columns, values_from(slice), &x[SLICE * slice..], std::array::from_mut(sums));
        slice += 1;
    }
}

/// Writes to `sums` the entries of A·x for a group with arbitrary columns. A slice has `V` values for each step:
/// `SLICE`, or 1 that all rows share.
///
/// # Safety
/// Every column is below the length of x. The columns and values are all those of `group`, which has a slice for each
/// of `sums`.
#[inline(always)]
unsafe fn multiply_scattered<const L: usize, const V: usize>(
    group: Group,
    columns: &[impl Column],
    values: &[f64],
    x: &[[f64; L]],
    ahead: Prefetch,
    sums: &mut [MaybeUninit<Sums<L>>],
) {
    let steps = group.steps as usize;
    for (slice, sums) in sums.iter_mut().enumerate() {
        ahead.fetch::<L>(slice);
        fetch(columns, SLICE * slice * steps + 2 * FETCHED_AHEAD);
        // SAFETY: the caller's promises.
        unsafe {
            let columns = columns.as_chunks().0.get_unchecked(slice * steps..(slice + 1) * steps);
            let values = values.as_chunks::<V>().0.get_unchecked(if V > 1 { slice * steps } else { 0 }..);
            sums.write(scattered_sums::<L, V>(columns, values, x));
        }
    }
}
