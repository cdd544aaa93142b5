//! A few consecutive rows on their way into tiles, with a row index for each entry.
//!
//! A loop over one row ends at a place that the processor cannot predict, and is too short for vector registers. So all
//! that can be done entry by entry is done in loops over a whole batch.

use std::ops::Range;

use super::borrowed::CompressedRows;
use super::grid::Grid;
use super::symmetry::entry_hash;
use crate::context::Unit;

/// A batch ends with the row that brings it to this many entries or rows. Its arrays then stay in the first-level
/// cache.
pub(super) const BATCH: usize = 512;
/// A loop over a row takes this many entries at a time, and may reach that far past the row's end.
const STRIDE: usize = 16;

/// The entries of some consecutive rows. The arrays are reused from batch to batch, and may be longer than the batch.
#[derive(Default)]
pub(super) struct Batch {
    /// The number of entries.
    len: usize,
    /// Each entry's row.
    rows: Vec<u32>,
    /// Each entry's column, or n if that is out of range.
    columns: Vec<u32>,
    /// For each entry below the diagonal its panel, and for any other the number of panels in the strip.
    panels: Vec<u32>,
    /// For each entry off the diagonal its magnitude, and for any other 0.
    magnitudes: Vec<f64>,
}

/// Cuts some `rows` of a matrix into batches.
pub(super) fn batches(matrix: &impl CompressedRows, mut rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let first = rows.start;
        let limit = matrix.start(first) + BATCH;
        let latest_end = rows.end.min(first + BATCH);
        rows.start = (first + 1..latest_end).find(|&end| matrix.start(end) >= limit).unwrap_or(latest_end);
        (first < rows.start).then_some(first..rows.start)
    })
}

impl Batch {
    /// Takes in these `rows` of a matrix, whose strip has `panel_count` panels.
    #[inline(always)]
    pub fn load<R: CompressedRows>(&mut self, matrix: &R, rows: Range<usize>, grid: Grid, panel_count: usize) {
        let stated = matrix.slices(rows.clone()).0;
        self.len = stated.len();
        if self.rows.len() < self.len + STRIDE {
            let len = 2 * self.len + STRIDE;
            [&mut self.rows, &mut self.columns, &mut self.panels].into_iter().for_each(|array| array.resize(len, 0));
            self.magnitudes.resize(len, 0.0);
        }
        let first = matrix.start(rows.start);
        let mut at = 0;
        for i in rows {
            let end = matrix.start(i + 1) - first;
            // What this writes past the row's end, the next rows overwrite.
            loop {
                self.rows[at..][..STRIDE].fill(i as u32);
                at += STRIDE;
                if at >= end {
                    break;
                }
            }
            at = end;
        }
        let dim = grid.blocks.dim;
        self.columns.iter_mut().zip(stated).for_each(|(j, &stated)| *j = R::index(stated).min(dim) as u32);
        for ((panel, &i), &j) in self.panels[..self.len].iter_mut().zip(&self.rows).zip(&self.columns) {
            *panel = if j < i { grid.panel_of(j) } else { panel_count as u32 };
        }
    }

    /// Each entry's column.
    pub fn columns(&self) -> &[u32] {
        &self.columns[..self.len]
    }

    /// For each entry below the diagonal its panel, and for any other the number of panels in the strip.
    pub fn panels(&self) -> &[u32] {
        &self.panels[..self.len]
    }

    /// Whether the columns of each row rise, and lie below `dim`.
    #[inline(always)]
    pub fn is_ordered(&self, dim: usize) -> bool {
        let (rows, columns) = (&self.rows[..self.len], self.columns());
        let pairs = rows.iter().zip(&self.rows[1..]).zip(columns.iter().zip(&self.columns[1..]));
        let falls = pairs
            .take(self.len.saturating_sub(1))
            .map(|((i, next_i), (j, next_j))| u32::from((i == next_i) & (j >= next_j)));
        falls.fold(0, |any, falls| any | falls) == 0 && (columns.iter().fold(0, |most, &j| most.max(j)) as usize) < dim
    }

    /// Takes in the entries' `values` for [`Self::radius`]. Returns the sums of their hashes below the diagonal and
    /// above.
    #[inline(always)]
    pub fn hashes(&mut self, values: &[f64], unit: Unit) -> [u64; 2] {
        let (mut below, mut all) = (0u64, 0u64);
        for (((magnitude, &i), &j), &value) in self.magnitudes.iter_mut().zip(&self.rows).zip(&self.columns).zip(values)
        {
            // Signed comparisons of 64 bits make the cheapest masks.
            let (wide_i, wide_j) = (i64::from(i), i64::from(j));
            let value = if wide_i == wide_j { 0.0 } else { value };
            let hash = entry_hash(i, j, value, unit);
            *magnitude = value.abs();
            all = all.wrapping_add(hash);
            below = below.wrapping_add(hash & ((wide_j - wide_i) >> 63) as u64);
        }
        [below, all.wrapping_sub(below)]
    }

    /// The Gershgorin radius Σⱼ≠ᵢ|aᵢⱼ| of one row i, whose entries lie at the positions `entries` in the batch.
    #[inline(always)]
    pub fn radius(&self, entries: Range<usize>) -> f64 {
        /// From position `STRIDE` − k on, these are k masks that keep a number and then masks that clear one.
        static MASKS: [[u64; STRIDE]; 2] = [[u64::MAX; STRIDE], [0; STRIDE]];
        let mut sums = [0.0; STRIDE];
        let mut at = entries.start;
        loop {
            let masks = &MASKS.as_flattened()[STRIDE - (entries.end - at).min(STRIDE)..][..STRIDE];
            let magnitudes = &self.magnitudes[at..][..STRIDE];
            for k in 0..STRIDE {
                sums[k] += f64::from_bits(magnitudes[k].to_bits() & masks[k]);
            }
            at += STRIDE;
            if at >= entries.end {
                break;
            }
        }
        for half in [8, 4, 2, 1] {
            for k in 0..half {
                sums[k] += sums[k + half];
            }
        }
        sums[0]
    }
}
