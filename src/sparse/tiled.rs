//! The storage of a sparse symmetric matrix that has no band: one triangle, in square tiles.
//!
//! The variables are cut into *blocks* of one size. Tile (I, J) holds the entries aᵢⱼ with j < i, i in block I and j in
//! block J. Each entry is two 16-bit offsets and a value, and makes two updates:
//!
//! ```text
//! yᵢ += aᵢⱼxⱼ,        yⱼ += aᵢⱼxᵢ.
//! ```
//!
//! So a tile touches only two blocks of x and y, which stay in the cache. With B blocks, *round* r takes the tiles with
//! I + J = r modulo B. They share no block, so they may run side by side, and the order of each sum is the same on any
//! number of threads.

use std::cell::Cell;

use crate::context::{CHUNK, Space};
use crate::linalg::lanes;

/// Where rows average at least this many entries in each tile, a row's sum is kept in a register. Shorter runs would
/// lose more to mispredicted ends than they gain.
const LONG_RUN: usize = 7;
/// The bytes of a cache line. The workspace starts on one, so that no variable's x and sum lie in two.
const LINE_BYTES: usize = 64;

/// The tiles (I, 0), …, (I, I) of one block of rows.
#[derive(Clone)]
pub(super) struct Strip {
    /// Tile J holds positions `starts[J]..starts[J + 1]` of `places` and `values`.
    pub starts: Vec<usize>,
    /// Each entry's row and column, counted from the corner of its tile. Within a tile they are in the order of rows.
    pub places: Vec<[u16; 2]>,
    pub values: Vec<f64>,
    /// The diagonal entries of these rows.
    pub diagonal: Vec<f64>,
}

/// A sparse symmetric matrix as the tiles of its lower triangle.
#[derive(Clone)]
pub(crate) struct Tiled {
    pub(super) dim: usize,
    /// The number of variables in a block, which is at most 2¹⁶.
    pub(super) block: usize,
    pub(super) strips: Vec<Strip>,
    /// The number of entries that the caller stored, in both triangles.
    pub(super) nonzeros: usize,
}

/// One variable during a product: its entry of x, and its entry of Ax so far, in `L` lanes. Side by side, the two cost
/// one cache miss.
type Record<const L: usize> = [Cell<[f64; L]>; 2];

impl Tiled {
    /// Visits every entry of both triangles as row, column and value. Zeros on the diagonal are left out.
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        for (strip, first_row) in self.strips.iter().zip((0..).step_by(self.block)) {
            let diagonal = strip.diagonal.iter().zip(first_row..);
            diagonal.filter(|(value, _)| **value != 0.0).for_each(|(&value, i)| visit(i, i, value));
            for (tile, first_column) in strip.starts.windows(2).zip((0..).step_by(self.block)) {
                for (&[i, j], &value) in strip.places[tile[0]..tile[1]].iter().zip(&strip.values[tile[0]..]) {
                    let [i, j] = [first_row + usize::from(i), first_column + usize::from(j)];
                    visit(i, j, value);
                    visit(j, i, value);
                }
            }
        }
    }

    /// Forms A·x for `L` lanes (interleaved vectors), in `scratch`. `finish` then gets each chunk's first row, its
    /// entries of A·x and its part of y. Returns the sum of the results of `finish`, for each lane.
    pub fn sweep<const L: usize>(
        &self,
        space: &Space,
        x: &[f64],
        y: &mut [f64],
        scratch: &mut Vec<f64>,
        finish: impl Fn(usize, &[f64], &mut [f64]) -> [f64; L] + Sync,
    ) -> [f64; L] {
        let padding = LINE_BYTES / size_of::<f64>();
        scratch.resize(2 * L * self.dim + padding, 0.0);
        let offset = scratch.as_ptr().align_offset(LINE_BYTES).min(padding);
        let records = &mut scratch[offset..][..2 * L * self.dim];
        self.start_sums::<L>(space, x, records);
        (0..self.strips.len()).for_each(|round| self.add_round::<L>(space, round, records));
        let records = lanes::rows::<L>(records).as_chunks::<2>().0;
        space.fold_rows(
            self.dim,
            L,
            4 * L,
            [y],
            #[inline(always)]
            |at, [y]| {
                let mut sums = [[0.0; L]; CHUNK];
                sums.iter_mut().zip(&records[at.clone()]).for_each(|(sum, record)| *sum = record[1]);
                finish(at.start, &sums.as_flattened()[..y.len()], y)
            },
        )
    }

    /// Writes each variable's record as xᵢ and aᵢᵢxᵢ.
    fn start_sums<const L: usize>(&self, space: &Space, x: &[f64], records: &mut [f64]) {
        let start = |strip: usize| 2 * L * (strip * self.block).min(self.dim);
        let fill = |strip: usize, [records]: [&mut [f64]; 1]| {
            let records = records.as_chunks_mut::<L>().0.as_chunks_mut::<2>().0;
            let terms = lanes::rows::<L>(x)[strip * self.block..].iter().zip(&self.strips[strip].diagonal);
            records.iter_mut().zip(terms).for_each(|(record, (&x, entry))| *record = [x, x.map(|x| entry * x)]);
            []
        };
        space.fold_pieces(self.strips.len(), &start, [records], 2 * L * self.dim, &fill);
    }

    /// Adds the terms of the tiles (I, J) with I + J = `round` modulo the number of blocks.
    fn add_round<const L: usize>(&self, space: &Space, round: usize, records: &mut [f64]) {
        let count = self.strips.len();
        let mut blocks: Vec<&mut [f64]> = records.chunks_mut(2 * L * self.block).collect();
        let tiles = (0..count).map(|row| (row, (count + round - row) % count)).filter(|(row, column)| column <= row);
        // A tile on the diagonal finds its second block already taken, and so empty.
        let jobs =
            tiles.map(|(i, j)| (i, j, [std::mem::take(&mut blocks[i]), std::mem::take(&mut blocks[j])])).collect();
        let has_long_runs = self.nonzeros >= LONG_RUN * self.dim * count;
        space.map_owned(jobs, self.nonzeros * L / 4, |(row, column, blocks): (usize, usize, [&mut [f64]; 2])| {
            let [rows, columns] = blocks.map(as_records::<L>);
            let columns = if row == column { rows } else { columns };
            let Strip { starts, places, values, .. } = &self.strips[row];
            let at = starts[column]..starts[column + 1];
            let add = if has_long_runs { add_by_rows } else { add_by_entries };
            add(&places[at.clone()], &values[at], rows, columns);
        });
    }
}

/// Views one block of the workspace as records that may be updated through two references.
fn as_records<const L: usize>(block: &mut [f64]) -> &[Record<L>] {
    Cell::from_mut(block.as_chunks_mut::<L>().0).as_slice_of_cells().as_chunks().0
}

/// sum + value·x, lane by lane.
#[inline(always)]
fn plus<const L: usize>(sum: [f64; L], value: f64, x: [f64; L]) -> [f64; L] {
    std::array::from_fn(|lane| sum[lane] + value * x[lane])
}

/// Adds one tile's terms to the sums of its `rows` and its `columns`, entry by entry.
fn add_by_entries<const L: usize>(places: &[[u16; 2]], values: &[f64], rows: &[Record<L>], columns: &[Record<L>]) {
    for (&[i, j], &value) in places.iter().zip(values) {
        let ([x_i, sum_i], [x_j, sum_j]) = (&rows[usize::from(i)], &columns[usize::from(j)]);
        sum_i.set(plus(sum_i.get(), value, x_j.get()));
        sum_j.set(plus(sum_j.get(), value, x_i.get()));
    }
}

/// Adds one tile's terms to the sums of its `rows` and its `columns`, with each row's terms summed apart first.
fn add_by_rows<const L: usize>(places: &[[u16; 2]], values: &[f64], rows: &[Record<L>], columns: &[Record<L>]) {
    let values = &values[..places.len()];
    let mut at = 0;
    while let Some(&[i, _]) = places.get(at) {
        let [x_i, sum_i] = &rows[usize::from(i)];
        let x_i = x_i.get();
        let mut of_row = [0.0; L];
        while at < places.len() && places[at][0] == i {
            let [x_j, sum_j] = &columns[usize::from(places[at][1])];
            of_row = plus(of_row, values[at], x_j.get());
            sum_j.set(plus(sum_j.get(), values[at], x_i));
            at += 1;
        }
        sum_i.set(plus(sum_i.get(), 1.0, of_row));
    }
}
