//! A few consecutive rows on their way into tiles, with a row index for each entry.
//!
//! A loop over one row ends at a place that the processor cannot predict, and is too short for vector registers. So all
//! that can be done entry by entry is done in loops over a whole batch, with no branch that depends on the pattern.

use std::ops::Range;

use super::borrowed::CompressedRows;
use super::grid::Grid;
use super::scatter::QUAD;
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
    /// For each entry, how far the search for quads moves on from it: by a quad, by one, or by 0 unless it lies below
    /// the diagonal.
    moves: Vec<u32>,
    /// For each entry off the diagonal its magnitude, and for any other 0.
    magnitudes: Vec<f64>,
    /// The positions of the diagonal entries, of the single entries below the diagonal, and of each quad's first entry.
    lists: [Vec<u32>; 3],
}

/// The entries of a batch that are stored, sorted by the way they are stored. Each is given by its position.
pub(super) struct Sorted<'b> {
    pub diagonal: &'b [u32],
    pub singles: &'b [u32],
    /// The first entry of each quad.
    pub quads: &'b [u32],
    /// Each entry's row, column and panel.
    pub places: [&'b [u32]; 3],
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
            let arrays = [&mut self.rows, &mut self.columns, &mut self.panels, &mut self.moves];
            arrays.into_iter().chain(&mut self.lists).for_each(|array| array.resize(2 * self.len + STRIDE, 0));
            self.magnitudes.resize(self.rows.len(), 0.0);
        }
        let first = matrix.start(rows.start);
        let entry_rows = &mut self.rows[..];
        let mut at = 0;
        for i in rows {
            let end = matrix.start(i + 1) - first;
            // What this writes past the row's end, the next rows overwrite.
            loop {
                entry_rows[at..][..STRIDE].fill(i as u32);
                at += STRIDE;
                if at >= end {
                    break;
                }
            }
            at = end;
        }
        // No quad reaches past the batch's end.
        entry_rows[self.len..][..QUAD].fill(u32::MAX);
        let dim = grid.blocks.dim;
        self.columns.iter_mut().zip(stated).for_each(|(j, &stated)| *j = R::index(stated).min(dim) as u32);
        for ((panel, &i), &j) in self.panels[..self.len].iter_mut().zip(&self.rows).zip(&self.columns) {
            *panel = if j < i { grid.panel_of(j) } else { panel_count as u32 };
        }
    }

    /// For each entry below the diagonal its panel, and for any other the number of panels in the strip.
    pub fn panels(&self) -> &[u32] {
        &self.panels[..self.len]
    }

    /// Whether the columns of each row rise, and lie below `dim`.
    #[inline(always)]
    pub fn is_ordered(&self, dim: usize) -> bool {
        let (rows, columns) = (&self.rows[..self.len], &self.columns[..self.len]);
        let pairs = rows.iter().zip(&self.rows[1..]).zip(columns.iter().zip(&self.columns[1..]));
        let is_bad = |((i, next_i), (&j, &next_j))| u32::from(((i == next_i) & (j >= next_j)) | (j >= dim as u32));
        pairs.map(is_bad).fold(0, |any, is_bad| any | is_bad) == 0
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

    /// Lists the entries on and below the diagonal, the latter all as single entries.
    ///
    /// Each position is written at the end of every list, and a list grows only if the entry belongs to it.
    #[inline(always)]
    pub fn sort_into_singles(&mut self) -> Sorted<'_> {
        let [diagonal, singles, _] = self.lists.each_mut().map(|list| &mut list[..]);
        let (mut on_diagonal, mut below) = (0, 0);
        for ((&i, &j), position) in self.rows[..self.len].iter().zip(&self.columns).zip(0..) {
            (diagonal[on_diagonal], singles[below]) = (position, position);
            on_diagonal += usize::from(j == i);
            below += usize::from(j < i);
        }
        self.sorted([on_diagonal, below, 0])
    }

    /// Lists the entries on and below the diagonal, with as many quads as there are. `starts` gives the position at
    /// which each row of the batch begins, and `panel_count` is that of the strip.
    #[inline(always)]
    pub fn sort_into_quads(&mut self, starts: impl Iterator<Item = usize>, panel_count: usize) -> Sorted<'_> {
        let Self { len, rows, columns, panels, moves, lists, .. } = self;
        let (rows, columns, moves) = (&rows[..], &columns[..], &mut moves[..=*len]);
        let firsts = rows.iter().zip(&*panels);
        let lasts = rows[QUAD - 1..].iter().zip(&panels[QUAD - 1..]);
        for (step, (first, last)) in moves[..*len].iter_mut().zip(firsts.zip(lasts)) {
            let length = if (first.0 == last.0) & (first.1 == last.1) { QUAD as u32 } else { 1 };
            *step = if *first.1 == panel_count as u32 { 0 } else { length };
        }
        let [diagonal, singles, quads] = lists.each_mut().map(|list| &mut list[..]);
        let mut counts = [0; 3];
        let mut at = 0;
        for end in starts.skip(1).chain([*len]) {
            while let Some(&step @ 1..) = moves[..end].get(at) {
                (singles[counts[1]], quads[counts[2]]) = (at as u32, at as u32);
                counts[1] += step as usize % QUAD;
                counts[2] += step as usize / QUAD;
                at += step as usize;
            }
            diagonal[counts[0]] = at as u32;
            counts[0] += usize::from(at < end && rows[at] == columns[at]);
            at = end;
        }
        self.sorted(counts)
    }

    /// The batch's three lists, which have these lengths.
    #[inline(always)]
    fn sorted(&self, counts: [usize; 3]) -> Sorted<'_> {
        let [diagonal, singles, quads] = [0, 1, 2].map(|k| &self.lists[k][..counts[k]]);
        let places = [&self.rows, &self.columns, &self.panels].map(|array| &array[..self.len]);
        Sorted { diagonal, singles, quads, places }
    }
}
