//! The storage of a sparse matrix for products.
//!
//! Rows are cut into blocks of equal work, and taken in slices of `SLICE`. A slice stores the entries that all its rows
//! have, first entries first, so that `SLICE` sums advance together with no branch between them. What each row has
//! beyond the shortest follows. There is no padding: an entry takes at most 12 bytes, or 10 in a narrow band.
#![allow(unsafe_code)]

use std::ops::Range;

use super::gather::{Column, SLICE, add_row, fetch, run_sums, scattered_sums};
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
}

#[derive(Clone, Copy)]
pub(super) struct Slice {
    /// The entries that all its rows have.
    pub steps: u32,
    /// Whether every step reads `SLICE` consecutive columns, as on a grid or a band. Only the first is then stored.
    pub is_run: bool,
    /// Whether the rows have the same values in every step, as in a stencil or a graph. Each is then stored once.
    pub is_uniform: bool,
    /// Whether some row has more entries.
    pub is_ragged: bool,
}

impl Slice {
    /// The columns, and the values, that are stored for each step.
    #[inline(always)]
    pub fn widths(self) -> [usize; 2] {
        [if self.is_run { 1 } else { SLICE }, if self.is_uniform { 1 } else { SLICE }]
    }
}

/// Invariant: every stored column is below the length of its block's range of columns.
#[derive(Clone)]
pub(crate) struct Sliced {
    blocks: Vec<Block>,
    slices: Vec<Slice>,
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
        slices: Vec<Slice>,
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
        let in_runs: usize = slices.iter().filter(|slice| slice.is_run).map(|slice| SLICE * slice.steps as usize).sum();
        let gathered = (values.len() - in_runs) as f64 * if is_scattered { SCATTERED_WORK } else { 1.0 };
        Self {
            blocks,
            slices,
            lengths,
            columns,
            is_narrow,
            values,
            is_thin: false,
            work: gathered + RUN_WORK * in_runs as f64,
        }
    }

    pub fn dim(&self) -> usize {
        self.lengths.len()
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
            for first in block.rows.clone().step_by(SLICE) {
                let slice = self.slices[first / SLICE];
                let [columns, values] = slice.widths();
                for _ in 0..slice.steps {
                    for k in 0..SLICE {
                        let j = if slice.is_run { column(column_at) + k } else { column(column_at + k) };
                        visit(first + k, j, self.values[value_at + if slice.is_uniform { 0 } else { k }]);
                    }
                    column_at += columns;
                    value_at += values;
                }
                for row in first..block.rows.end.min(first + SLICE) {
                    for _ in slice.steps..self.lengths[row] {
                        visit(row, column(column_at), self.values[value_at]);
                        column_at += 1;
                        value_at += 1;
                    }
                }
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
                    let mut sums = [[[0.0; L]; SLICE]; BLOCK_ROWS / SLICE];
                    if self.is_narrow {
                        self.multiply::<L, u16>(block, bytemuck::cast_slice(&self.columns), x, y, &mut sums);
                    } else {
                        self.multiply(block, &self.columns, x, y, &mut sums);
                    }
                    finish(block.rows.start, &sums.as_flattened().as_flattened()[..y.len()], y)
                },
            ),
        )
    }

    #[inline(always)]
    fn multiply<const L: usize, C: Column>(
        &self,
        block: &Block,
        columns: &[C],
        x: &[[f64; L]],
        y: &[f64],
        sums: &mut [[[f64; L]; SLICE]],
    ) {
        let x = &x[block.columns.clone()];
        // While the sums are formed, this block's y and the next block's new part of x are fetched.
        let mut ahead = 0;
        let mut columns = &columns[block.entries.clone()];
        let mut values = &self.values[block.entries.clone()];
        let mut take = |[column_count, value_count]: [usize; 2]| {
            let taken = (&columns[..column_count], &values[..value_count]);
            columns = &columns[column_count..];
            values = &values[value_count..];
            taken
        };
        let slices = &self.slices[block.rows.start / SLICE..];
        let lengths = self.lengths[block.rows.clone()].chunks(SLICE);
        // SAFETY: by the invariant, every column is below the length of x.
        for ((slice, lengths), sums) in slices.iter().zip(lengths).zip(sums) {
            for _ in 0..L {
                fetch(y, ahead);
                fetch(x.as_flattened(), L * x.len() + ahead);
                ahead += SLICE;
            }
            let (columns, values) = take(slice.widths().map(|width| width * slice.steps as usize));
            match (slice.is_run, slice.is_uniform) {
                (true, true) => *sums = run_sums::<L, 1>(columns, values, x),
                (true, false) => *sums = run_sums::<L, SLICE>(columns, values, x),
                (false, true) => *sums = unsafe { scattered_sums::<L, 1>(columns, values, x) },
                (false, false) => *sums = unsafe { scattered_sums::<L, SLICE>(columns, values, x) },
            }
            if slice.is_ragged {
                for (length, sum) in lengths.iter().zip(sums).filter(|(length, _)| **length > slice.steps) {
                    let (columns, values) = take([(length - slice.steps) as usize; 2]);
                    unsafe { add_row(columns, values, x, sum) };
                }
            }
        }
    }
}
