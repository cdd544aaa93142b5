//! The storage of a sparse matrix for products.
//!
//! Rows are cut into blocks of equal work. Within a block they are sorted by length and taken in slices of `SLICE`.
//! A slice stores the entries that all its rows have, first entries first, so that `SLICE` sums advance together with
//! no branch between them. What each row has beyond the shortest follows. There is no padding: an entry takes 12
//! bytes, and a row 6.
#![allow(unsafe_code)]

use super::csr::{Band, Csr, map_bands};
use super::gather::{Gather, Interleaved, SLICE, Separate, run_sums};
use crate::context::space::{Space, inlined};

/// The most rows in a block, whose sums wait in the first-level cache to be put back in order.
const BLOCK_ROWS: usize = 1024;
/// Work at which a block is closed, a row counting as `ROW_WORK` entries.
const BLOCK_WORK: usize = 8192;
const ROW_WORK: usize = 4;
/// Interleaving two vectors costs as much as it saves on this many scattered entries in each row.
const INTERLEAVING_WORK: usize = 2;
/// Vectors up to this length stay in the first-level cache, interleaved or not.
const CACHED: usize = 2048;
/// From this length on, stored vectors outgrow the caches.
const LONG: usize = 1 << 15;
/// Entries in a row of a grid in two or three dimensions, with some to spare.
const FEW_ENTRIES: usize = 9;

/// Invariant: every column is below the dimension.
#[derive(Clone)]
pub(crate) struct Sliced {
    /// The first row and the first entry of each block, and of the end.
    blocks: Vec<(usize, usize)>,
    /// For each block, its rows from the shortest to the longest, counted from its first.
    order: Vec<u16>,
    /// The lengths of the rows, in that order.
    lengths: Vec<u32>,
    /// For each block, the slices in which every step reads `SLICE` consecutive columns, as on a grid or a band.
    runs: Vec<u128>,
    /// Whether so many entries lie outside such slices that two vectors are best interleaved.
    is_scattered: bool,
    columns: Vec<u32>,
    values: Vec<f64>,
}

impl Sliced {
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
        let sorted = map_bands(&mut csr, &cuts, arrange);
        let in_runs: usize = sorted.iter().map(|block| block.entries_in_runs).sum();
        Self {
            blocks: cuts.iter().map(|&row| (row, csr.starts[row])).collect(),
            order: sorted.iter().flat_map(|block| block.rows.iter().map(|row| row.1)).collect(),
            lengths: sorted.iter().flat_map(|block| block.rows.iter().map(|row| row.0)).collect(),
            runs: sorted.iter().map(|block| block.runs).collect(),
            is_scattered: n > CACHED && csr.values.len() - in_runs > INTERLEAVING_WORK * n,
            columns: csr.columns,
            values: csr.values,
        }
    }

    pub fn dim(&self) -> usize {
        self.order.len()
    }

    /// Whether a product costs less than the first touch of a vector's memory. That takes a long vector, and a few
    /// entries in each row that are read in runs.
    pub fn is_cheaper_than_memory(&self) -> bool {
        self.dim() >= LONG && !self.is_scattered && self.values.len() <= FEW_ENTRIES * self.dim()
    }

    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// Visits every entry as row, column and value. The entries of one row come by increasing column.
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        for block in self.blocks.windows(2) {
            let rows = block[0].0..block[1].0;
            let mut at = block[0].1;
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
        space: &Space,
        x: [&[f64]; L],
        outputs: [&mut [f64]; L],
        scratch: &mut Vec<f64>,
        finish: impl Fn(usize, [&[f64]; L], [&mut [f64]; L]) -> [f64; L] + Sync,
    ) -> [f64; L] {
        let n = self.dim();
        assert!(x.iter().all(|x| x.len() == n));
        if L != 2 || !self.is_scattered {
            return self.sweep_by(space, x, Separate(x), outputs, finish);
        }
        scratch.resize(2 * n, 0.0);
        space.fold_chunks(
            2 * n,
            2,
            [scratch],
            #[inline(always)]
            |at, [pairs]| {
                let [first, second] = [0, L - 1].map(|lane| &x[lane][at.start / 2..at.end / 2]);
                for ((pair, first), second) in pairs.as_chunks_mut().0.iter_mut().zip(first).zip(second) {
                    *pair = [*first, *second];
                }
                []
            },
        );
        self.sweep_by(space, x, Interleaved(scratch.as_chunks().0), outputs, finish)
    }

    /// Both `x` and `gather` have the matrix's dimension.
    fn sweep_by<const L: usize>(
        &self,
        space: &Space,
        x: [&[f64]; L],
        gather: impl Gather<L>,
        outputs: [&mut [f64]; L],
        finish: impl Fn(usize, [&[f64]; L], [&mut [f64]; L]) -> [f64; L] + Sync,
    ) -> [f64; L] {
        space.fold_pieces(
            self.blocks.len() - 1,
            &|block| self.blocks[block].0,
            outputs,
            (self.values.len() + ROW_WORK * self.dim()) * L / 4,
            &inlined(
                #[inline(always)]
                |block, outputs| {
                    let first = self.blocks[block].0;
                    let end = self.blocks[block + 1].0;
                    let mut sums = [[0.0; BLOCK_ROWS]; L];
                    self.multiply(block, x, gather, &mut sums);
                    finish(first, sums.each_ref().map(|sums| &sums[..end - first]), outputs)
                },
            ),
        )
    }

    #[inline(always)]
    fn multiply<const L: usize>(
        &self,
        block: usize,
        x: [&[f64]; L],
        gather: impl Gather<L>,
        sums: &mut [[f64; BLOCK_ROWS]; L],
    ) {
        let [(first, from), (end, to)] = [self.blocks[block], self.blocks[block + 1]];
        let mut columns = &self.columns[from..to];
        let mut values = &self.values[from..to];
        let mut take = |count: usize| {
            let taken = (&columns[..count], &values[..count]);
            columns = &columns[count..];
            values = &values[count..];
            taken
        };
        let (slices, odd_lengths) = self.lengths[first..end].as_chunks::<SLICE>();
        let (places, odd_places) = self.order[first..end].as_chunks::<SLICE>();
        let mut runs = self.runs[block];
        // SAFETY: every column is below the dimension, which is that of `gather`.
        for (lengths, places) in slices.iter().zip(places) {
            let shortest = lengths[0];
            let is_run = runs & 1 == 1;
            let entries = take(shortest as usize * SLICE);
            let slice = if is_run { run_sums(entries, x) } else { unsafe { gather.slice_sums(entries) } };
            for lane in 0..L {
                if is_run {
                    sums[lane][usize::from(places[0])..][..SLICE].copy_from_slice(&slice[lane]);
                } else {
                    (0..SLICE).for_each(|k| sums[lane][usize::from(places[k]) % BLOCK_ROWS] = slice[lane][k]);
                }
            }
            if lengths[SLICE - 1] > shortest {
                for (length, &place) in lengths.iter().zip(places) {
                    unsafe { add_row(take((length - shortest) as usize), gather, sums, place) };
                }
            }
            runs >>= 1;
        }
        for (&length, &place) in odd_lengths.iter().zip(odd_places) {
            unsafe { add_row(take(length as usize), gather, sums, place) };
        }
    }
}

/// Adds consecutive entries of one row to its sums. A dense row runs as fast as a slice.
///
/// # Safety
/// As for [`Gather`].
#[inline(always)]
unsafe fn add_row<const L: usize>(
    (columns, values): (&[u32], &[f64]),
    gather: impl Gather<L>,
    sums: &mut [[f64; BLOCK_ROWS]; L],
    place: u16,
) {
    let place = usize::from(place) % BLOCK_ROWS;
    let whole = columns.len() - columns.len() % SLICE;
    if whole > 0 {
        let parts = unsafe { gather.slice_sums((columns, values)) };
        (0..L).for_each(|lane| sums[lane][place] += parts[lane].iter().sum::<f64>());
    }
    for (&column, value) in columns[whole..].iter().zip(&values[whole..]) {
        (0..L).for_each(|lane| sums[lane][place] += value * unsafe { gather.entry(lane, column) });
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

/// One block, laid out.
struct Arranged {
    /// The length and the number of each row, sorted.
    rows: Vec<(u32, u16)>,
    runs: u128,
    entries_in_runs: usize,
}

/// Puts one block into storage order.
fn arrange(starts: &[usize], band: Band) -> Arranged {
    let starts = &starts[band.rows.start..=band.rows.end];
    let mut rows: Vec<_> = starts.windows(2).zip(0..).map(|(ends, row)| ((ends[1] - ends[0]) as u32, row)).collect();
    rows.sort_by_key(|row| row.0);
    let lengths: Vec<u32> = rows.iter().map(|row| row.0).collect();
    let columns = band.columns.to_vec();
    let values = band.values.to_vec();
    let mut to = 0;
    walk(&lengths, |place, entry| {
        let from = starts[usize::from(rows[place].1)] - starts[0] + entry;
        band.columns[to] = columns[from];
        band.values[to] = values[from];
        to += 1;
    });
    let mut runs = 0;
    let mut entries_in_runs = 0;
    let mut from = 0;
    for (slice, rows) in rows.as_chunks::<SLICE>().0.iter().enumerate() {
        let steps = band.columns[from..from + SLICE * rows[0].0 as usize].as_chunks::<SLICE>().0;
        if rows.windows(2).all(|pair| pair[0].1 + 1 == pair[1].1)
            && steps.iter().all(|step| step.windows(2).all(|pair| pair[0] + 1 == pair[1]))
        {
            runs |= 1 << slice;
            entries_in_runs += SLICE * steps.len();
        }
        from += rows.iter().map(|row| row.0 as usize).sum::<usize>();
    }
    Arranged { rows, runs, entries_in_runs }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A band gives runs. Scattered entries and a dense row give the other loops.
    #[test]
    fn every_loop_gives_the_plain_product() {
        let n = 2 * CACHED + 5;
        for scattered in [0, 7] {
            let band = (1..n).map(|i| (i, i - 1));
            let others = (0..n).flat_map(|i| (0..i % (scattered + 1)).map(move |k| (i, (i * i + 97 * k) % n)));
            let places = band.chain(others).chain((0..n / 9).map(|j| (3, j)));
            let triplets = places.map(|(i, j)| (i as u32, j as u32, ((i + j) % 5) as f64 - 1.0)).collect();
            let csr = Csr::assemble(n, vec![triplets], true);
            let sparse = Sliced::new(csr.clone());
            let x = [3, 11].map(|m| (0..n).map(|i| (i % m) as f64).collect::<Vec<_>>());
            assert!(if scattered > 0 { sparse.is_scattered } else { !sparse.is_scattered && sparse.runs[1] != 0 });
            let mut y = [(); 2].map(|()| vec![0.0; n]);
            sparse.sweep(
                &crate::context::space::LOCAL,
                x.each_ref().map(|x| &x[..]),
                y.each_mut().map(|y| &mut y[..]),
                &mut Vec::new(),
                |_, sums, outputs| {
                    outputs.into_iter().zip(sums).for_each(|(y, sums)| y.copy_from_slice(sums));
                    [0.0; 2]
                },
            );
            for (x, y) in x.iter().zip(&y) {
                assert!((0..n).all(|i| y[i] == csr.row(i).map(|(j, value)| value * x[j]).sum::<f64>()));
            }
        }
    }
}
