//! The storage of a sparse matrix for products.
//!
//! Rows are cut into blocks of equal work, and taken in slices of `SLICE`. A slice stores the entries that all its rows
//! have, first entries first, so that `SLICE` sums advance together with no branch between them. What each row has
//! beyond the shortest follows. There is no padding: an entry takes at most 12 bytes, or 10 in a narrow band.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::Range;

use super::gather::{Column, FETCHED_AHEAD, SLICE, Sums, add_row, fetch, run_sums, scattered_sums};
use crate::context::space::{Space, inlined};
use crate::linalg::lanes;

/// The most rows in a block, whose sums wait in the first-level cache.
pub(super) const BLOCK_ROWS: usize = 1024;
/// What a row costs a product beside its entries, counted in entries.
pub(super) const ROW_WORK: usize = 4;
/// An entry costs this many times as much where x is read from a far cache.
const SCATTERED_WORK: f64 = 2.5;
/// And this many times as much where it is read in a run.
const RUN_WORK: f64 = 0.5;

#[derive(Clone)]
pub(super) struct Block {
    pub rows: Range<usize>,
    /// The places of its columns and values, which need not fill them.
    pub entries: Range<usize>,
    /// Its stored columns count from the start of this range.
    pub columns: Range<usize>,
    pub groups: Vec<Group>,
}

/// Consecutive slices of one shape.
#[derive(Clone, Copy)]
pub(super) struct Group {
    pub slices: u32,
    /// The entries that all its rows have.
    pub steps: u32,
    /// Whether every step reads consecutive columns, as on a grid or a band. Only the first row's are then stored.
    pub is_run: bool,
    /// Whether all rows have the same values, as in a stencil or a graph. Only the first row's are then stored.
    pub is_uniform: bool,
    /// Whether some row has more entries. It is then a single slice.
    pub is_ragged: bool,
}

impl Group {
    /// The columns, and the values, that are stored for its steps.
    #[inline(always)]
    fn stored(self) -> [usize; 2] {
        let rows = SLICE * self.slices as usize;
        [self.is_run, self.is_uniform].map(|is_once| self.steps as usize * if is_once { 1 } else { rows })
    }
}

/// Invariant: every stored column is below the length of its block's range of columns.
#[derive(Clone)]
pub(crate) struct Sliced {
    blocks: Vec<Block>,
    lengths: Vec<u32>,
    /// Two to a word if `is_narrow`.
    columns: Vec<u32>,
    is_narrow: bool,
    values: Vec<f64>,
    work: f64,
    /// Whether some order is known to make it a thin band.
    pub is_thin: bool,
}

impl Sliced {
    /// Panics on a column out of range, which callers have ruled out.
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

    pub fn map_values(&self, map: impl Fn(f64) -> f64) -> Self {
        let mut mapped = self.clone();
        mapped.values.iter_mut().for_each(|value| *value = map(*value));
        mapped
    }

    pub fn nonzeros(&self) -> usize {
        self.values.len()
    }

    /// The cost of a product, in entries that are read from a near cache.
    pub fn work(&self) -> f64 {
        self.work
    }

    /// Visits every entry as row, column and value.
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        let narrow: &[u16] = bytemuck::cast_slice(&self.columns);
        for block in &self.blocks {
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

    /// Forms A·x for `L` lanes in one pass. `finish` gets each block's first row, its sums and its part of y.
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

    /// The sums of one block, in `room`.
    #[inline(always)]
    fn multiply<'r, const L: usize, C: Column>(
        &self,
        block: &Block,
        columns: &[C],
        x: &[[f64; L]],
        y: &[f64],
        room: &'r mut [MaybeUninit<Sums<L>>],
    ) -> &'r [Sums<L>] {
        let x = &x[block.columns.clone()];
        let mut columns = &columns[block.entries.clone()];
        let mut values = &self.values[block.entries.clone()];
        let mut take = |[column_count, value_count]: [usize; 2]| {
            let taken = (&columns[..column_count], &values[..value_count]);
            columns = &columns[column_count..];
            values = &values[value_count..];
            taken
        };
        let mut done = 0;
        // SAFETY: by the invariant, every column is below the length of x. Each group writes the sums of all its slices.
        for &group in &block.groups {
            let sums = &mut room[done..][..group.slices as usize];
            let (columns, values) = take(group.stored());
            let ahead = Ahead { x: x.as_flattened(), y, done };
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
                    unsafe { add_row(columns, values, x, sum) };
                }
            }
            done += sums.len();
        }
        unsafe { std::slice::from_raw_parts(room.as_ptr().cast(), done) }
    }
}

/// What is fetched while a group's sums are formed: its part of y, and as much of x beyond the block's last column.
#[derive(Clone, Copy)]
struct Ahead<'a> {
    x: &'a [f64],
    y: &'a [f64],
    /// The block's slices before the group.
    done: usize,
}

impl Ahead<'_> {
    #[inline(always)]
    fn fetch<const L: usize>(self, slice: usize) {
        for line in 0..L {
            let place = SLICE * (L * (self.done + slice) + line);
            fetch(self.y, place);
            fetch(self.x, self.x.len() + place);
        }
    }
}

#[inline(always)]
fn multiply_run<const L: usize, const V: usize>(
    columns: &[impl Column],
    values: &[f64],
    x: &[[f64; L]],
    ahead: Ahead,
    sums: &mut [MaybeUninit<Sums<L>>],
) {
    /// Slices that share the work of one step.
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

/// # Safety
/// Every column is below the length of x. The columns and values are all those of `group`, which has a slice for each of
/// `sums`.
#[inline(always)]
unsafe fn multiply_scattered<const L: usize, const V: usize>(
    group: Group,
    columns: &[impl Column],
    values: &[f64],
    x: &[[f64; L]],
    ahead: Ahead,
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
