//! The sparse product kernel: the only `unsafe` in the crate.
//!
//! Rows are cut into blocks of equal work. Within a block they are sorted by length and taken in slices of `SLICE`.
//! A slice stores the entries that all its rows have, first entries first, so that `SLICE` sums advance together with
//! no branch between them. What each row has beyond the shortest follows. There is no padding: an entry takes 12
//! bytes, and a row 6.
#![allow(unsafe_code)]

use std::array::from_fn;

use super::csr::{Band, Csr, map_bands};
use super::vector::{fold_pieces, inlined, worth_sharing};

const SLICE: usize = 8;
/// The most rows in a block, whose sums wait in the first-level cache to be put back in order.
const BLOCK_ROWS: usize = 1024;
/// Work at which a block is closed, a row counting as `ROW_WORK` entries.
const BLOCK_WORK: usize = 8192;
const ROW_WORK: usize = 4;

/// Invariant: every column is below the dimension.
#[derive(Clone)]
pub(crate) struct Sparse {
    /// The first row and the first entry of each block, and of the end.
    blocks: Vec<(usize, usize)>,
    /// For each block, its rows from the shortest to the longest, counted from its first.
    order: Vec<u16>,
    /// The lengths of the rows, in that order.
    lengths: Vec<u32>,
    columns: Vec<u32>,
    values: Vec<f64>,
}

impl Sparse {
    /// Lays the entries out where they are. Panics on a column out of range, which callers have ruled out.
    pub fn new(mut csr: Csr) -> Self {
        let n = csr.dim();
        assert!((csr.columns.iter().fold(0, |last, &j| last.max(j)) as usize) < n);
        let mut cuts = vec![0];
        let mut first = 0;
        for end in 1..=n {
            let rows = end - first;
            let full = csr.starts[end] - csr.starts[first] + ROW_WORK * rows >= BLOCK_WORK && rows % SLICE == 0;
            if full || rows == BLOCK_ROWS || end == n {
                cuts.push(end);
                first = end;
            }
        }
        let sorted = map_bands(&mut csr, &cuts, interleave);
        Self {
            blocks: cuts.iter().map(|&row| (row, csr.starts[row])).collect(),
            order: sorted.iter().flat_map(|rows| rows.iter().map(|row| row.1)).collect(),
            lengths: sorted.iter().flat_map(|rows| rows.iter().map(|row| row.0)).collect(),
            columns: csr.columns,
            values: csr.values,
        }
    }

    pub fn dim(&self) -> usize {
        self.order.len()
    }

    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// Visits every entry as row, column and value. The entries of one row come by increasing column.
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        for block in self.blocks.windows(2) {
            let (rows, mut at) = (block[0].0..block[1].0, block[0].1);
            walk(&self.lengths[rows.clone()], |place, _| {
                visit(
                    rows.start + usize::from(self.order[rows.start + place]),
                    self.columns[at] as usize,
                    self.values[at],
                );
                at += 1;
            });
        }
    }

    /// Forms A·x for `L` vectors in one pass. `finish` gets each block's first row, its sums and its part of `outputs`.
    pub fn sweep<const L: usize>(
        &self,
        x: [&[f64]; L],
        outputs: [&mut [f64]; L],
        finish: impl Fn(usize, [&[f64]; L], [&mut [f64]; L]) -> [f64; L] + Sync,
    ) -> [f64; L] {
        assert!(x.iter().all(|x| x.len() == self.dim()));
        fold_pieces(
            0..self.blocks.len() - 1,
            &|block| self.blocks[block].0,
            outputs,
            worth_sharing((self.values.len() + ROW_WORK * self.dim()) * L / 4),
            &inlined(
                #[inline(always)]
                |block, outputs| {
                    let (first, end) = (self.blocks[block].0, self.blocks[block + 1].0);
                    let mut sums = [[0.0; BLOCK_ROWS]; L];
                    // SAFETY: `multiply` passes only entries of `self.columns`, which are below the length of each x.
                    self.multiply(block, |lane, column| unsafe { *x[lane].get_unchecked(column as usize) }, &mut sums);
                    finish(first, sums.each_ref().map(|sums| &sums[..end - first]), outputs)
                },
            ),
        )
    }

    #[inline(always)]
    fn multiply<const L: usize>(&self, block: usize, x: impl Fn(usize, u32) -> f64, sums: &mut [[f64; BLOCK_ROWS]; L]) {
        let [(first, from), (end, to)] = [self.blocks[block], self.blocks[block + 1]];
        let (mut columns, mut values) = (&self.columns[from..to], &self.values[from..to]);
        let mut take = |count: usize| {
            let taken = (&columns[..count], &values[..count]);
            (columns, values) = (&columns[count..], &values[count..]);
            taken
        };
        let (slices, odd_lengths) = self.lengths[first..end].as_chunks::<SLICE>();
        let (places, odd_places) = self.order[first..end].as_chunks::<SLICE>();
        for (lengths, places) in slices.iter().zip(places) {
            let shortest = lengths[0];
            let slice: [_; L] = slice_sums(take(shortest as usize * SLICE), &x);
            for lane in 0..L {
                (0..SLICE).for_each(|k| sums[lane][usize::from(places[k]) % BLOCK_ROWS] = slice[lane][k]);
            }
            if lengths[SLICE - 1] > shortest {
                for (length, &place) in lengths.iter().zip(places) {
                    add_row(take((length - shortest) as usize), &x, sums, place);
                }
            }
        }
        for (&length, &place) in odd_lengths.iter().zip(odd_places) {
            add_row(take(length as usize), &x, sums, place);
        }
    }
}

/// For each lane, `SLICE` sums of every `SLICE`-th product.
#[inline(always)]
fn slice_sums<const L: usize>(
    (columns, values): (&[u32], &[f64]),
    x: &impl Fn(usize, u32) -> f64,
) -> [[f64; SLICE]; L] {
    let mut sums = [[0.0; SLICE]; L];
    for (columns, values) in columns.as_chunks::<SLICE>().0.iter().zip(values.as_chunks::<SLICE>().0) {
        for (lane, sums) in sums.iter_mut().enumerate() {
            *sums = from_fn(|k| sums[k] + values[k] * x(lane, columns[k]));
        }
    }
    sums
}

/// Adds consecutive entries of one row to its sums. A dense row runs as fast as a slice.
#[inline(always)]
fn add_row<const L: usize>(
    (columns, values): (&[u32], &[f64]),
    x: &impl Fn(usize, u32) -> f64,
    sums: &mut [[f64; BLOCK_ROWS]; L],
    place: u16,
) {
    let (place, whole) = (usize::from(place) % BLOCK_ROWS, columns.len() - columns.len() % SLICE);
    if whole > 0 {
        let parts: [_; L] = slice_sums((columns, values), x);
        (0..L).for_each(|lane| sums[lane][place] += parts[lane].iter().sum::<f64>());
    }
    for (&column, value) in columns[whole..].iter().zip(&values[whole..]) {
        (0..L).for_each(|lane| sums[lane][place] += value * x(lane, column));
    }
}

/// Visits the entries of a block in storage order, as the row's place in `lengths` and the entry's place in its row.
fn walk(lengths: &[u32], mut visit: impl FnMut(usize, usize)) {
    for (slice, lengths) in lengths.chunks(SLICE).enumerate() {
        let shared = if lengths.len() == SLICE { lengths[0] as usize } else { 0 };
        for entry in 0..shared {
            (0..SLICE).for_each(|k| visit(slice * SLICE + k, entry));
        }
        for (k, &length) in lengths.iter().enumerate() {
            (shared..length as usize).for_each(|entry| visit(slice * SLICE + k, entry));
        }
    }
}

/// Puts one block into storage order, and returns the length and the number of each row, sorted.
fn interleave(starts: &[usize], band: Band) -> Vec<(u32, u16)> {
    let starts = &starts[band.rows.start..=band.rows.end];
    let mut rows: Vec<_> = starts.windows(2).zip(0..).map(|(ends, row)| ((ends[1] - ends[0]) as u32, row)).collect();
    rows.sort_by_key(|row| row.0);
    let lengths: Vec<u32> = rows.iter().map(|row| row.0).collect();
    let (columns, values, mut to) = (band.columns.to_vec(), band.values.to_vec(), 0);
    walk(&lengths, |place, entry| {
        let from = starts[usize::from(rows[place].1)] - starts[0] + entry;
        (band.columns[to], band.values[to]) = (columns[from], values[from]);
        to += 1;
    });
    rows
}
