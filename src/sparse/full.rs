//! The storage of a dense symmetric matrix: all n² entries, where the caller put them. A product reads only the lower
//! triangle.

use std::array::from_fn;
use std::ops::Range;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use super::discs::{Discs, magnitudes};
use super::gather::fetch;
use super::triangle::{Blocks, multiply_add};
use crate::context::{Fingerprint, LOCAL, Space, has_fused_multiply_add, in_widest_registers};
use crate::linalg::lanes;

/// The number of rows that a product takes together, so that they share the loads of x and y.
const ROWS: usize = 4;
/// The number of columns that a product takes together: the entries of a cache line.
const LINE: usize = 8;
/// A matrix of at most this dimension is one block: threads would gain nothing on it.
const ONE_BLOCK: usize = 256;
/// A larger matrix has four blocks, or more if a block would have more variables than this.
const LARGEST_BLOCK: usize = 1024;

/// The owner of a dense matrix's entries.
pub(super) type Owner = dyn AsRef<[f64]> + Send + Sync + RefUnwindSafe;

/// A dense symmetric matrix.
#[derive(Clone)]
pub(super) struct Full {
    blocks: Blocks,
    /// The owner of the n² entries, which lie row after row.
    owner: Arc<Owner>,
}

impl Full {
    pub fn new(dim: usize, owner: Arc<Owner>) -> Self {
        let count = if dim <= ONE_BLOCK { 1 } else { dim.div_ceil(LARGEST_BLOCK).next_multiple_of(4) };
        Self { blocks: Blocks { dim, size: dim.div_ceil(count).next_multiple_of(LINE) }, owner }
    }

    /// The n² entries, row after row.
    pub fn entries(&self) -> &[f64] {
        (*self.owner).as_ref()
    }

    /// The matrix's Gershgorin discs, a hash of its lower triangle, and whether each row's sum of magnitudes is finite.
    pub fn survey(&self) -> (Discs, Fingerprint, bool) {
        let n = self.blocks.dim;
        let rows: Vec<(usize, &[f64])> = self.entries().chunks(n).enumerate().collect();
        let survey_row = |&(i, row): &(usize, &[f64])| {
            let (left, right) = in_widest_registers(
                #[inline(always)]
                || (magnitudes(&row[..i]), magnitudes(&row[i + 1..])),
            );
            let discs = Discs::of_row(row[i], left.0 + right.0, row[i].abs().max(left.1).max(right.1), n as u32);
            (discs, Fingerprint::default().with_numbers(&row[..=i]).0)
        };
        let (discs, hashes): (Vec<Discs>, Vec<u64>) = LOCAL.map(&rows, n * n / 4, survey_row).into_iter().unzip();
        // A row's hash leaves its units open, so the rows' largest entries are hashed too.
        let sizes: Vec<f64> = discs.iter().map(|row| row.largest_entry).collect();
        let fingerprint = Fingerprint::default().with_numbers(&sizes).with_words(hashes);
        let is_finite = discs.iter().all(|row| row.floor.is_finite());
        (discs.into_iter().fold(Discs::NONE, Discs::join), fingerprint, is_finite)
    }

    /// Forms A·x for `L` lanes (interleaved vectors) in `scratch`, and returns it.
    pub fn product<'s, const L: usize>(&self, space: &Space, x: &[f64], scratch: &'s mut Vec<f64>) -> &'s [f64] {
        let Blocks { dim: n, size } = self.blocks;
        // A row multiplies contiguous vectors, so each block holds its lanes one after another. The last is padded.
        let padded = Blocks { dim: n.next_multiple_of(size), size };
        scratch.resize(2 * L * padded.dim + LINE, 0.0);
        let aligned = scratch.as_ptr().align_offset(LINE * size_of::<f64>()).min(LINE);
        let (apart, sums) = scratch[aligned..][..2 * L * padded.dim].split_at_mut(L * padded.dim);
        sums.fill(0.0);
        for (apart, x) in apart.chunks_mut(L * size).zip(x.chunks(L * size)) {
            apart.chunks_mut(size).enumerate().for_each(|(lane, copy)| lanes::extract::<L>(x, lane, copy));
        }
        padded.for_each_tile(space, L * n * n / 16, sums, &|blocks, y| {
            let [rows, columns] = blocks.map(|block| self.blocks.range(block));
            let tile = Tile { entries: &self.entries()[rows.start * n + columns.start..], n, size, rows, columns };
            let x = blocks.map(|block| &apart[L * size * block..][..L * size]);
            in_widest_registers(
                #[inline(always)]
                || if has_fused_multiply_add() { tile.add::<L, true>(x, y) } else { tile.add::<L, false>(x, y) },
            );
        });
        for (product, sums) in apart[..L * n].chunks_mut(L * size).zip(sums.chunks(L * size)) {
            let rows = product.as_chunks_mut::<L>().0.iter_mut().enumerate();
            rows.for_each(|(i, row)| *row = from_fn(|lane| sums[lane * size + i]));
        }
        &apart[..L * n]
    }
}

/// One tile of a dense matrix's lower triangle.
struct Tile<'e> {
    /// The matrix's entries from the tile's corner on.
    entries: &'e [f64],
    /// The dimension of the matrix, which is the distance between its rows.
    n: usize,
    /// The size of a block, which is the distance between the lanes of x and y.
    size: usize,
    rows: Range<usize>,
    columns: Range<usize>,
}

impl Tile<'_> {
    /// Adds the tile's terms, the diagonal's included, to y. x and y are given for the tile's rows and for its columns.
    /// On the diagonal the columns' y is empty, and the rows' serves for both.
    #[inline(always)]
    fn add<const L: usize, const IS_FUSED: bool>(
        &self,
        [row_x, column_x]: [&[f64]; 2],
        [row_y, column_y]: [&mut [f64]; 2],
    ) {
        let Self { size, n, .. } = *self;
        let (height, width) = (self.rows.len(), self.columns.len());
        let is_diagonal = self.rows == self.columns;
        let row = |i: usize| &self.entries[i * n..][..width];
        for first in (0..height).step_by(ROWS) {
            let group = first..height.min(first + ROWS);
            let y = if is_diagonal { &mut *row_y } else { &mut *column_y };
            // The columns that all rows of a whole group have, in whole cache lines.
            let shared = if is_diagonal { first } else { width };
            let shared = if group.len() == ROWS { shared - shared % LINE } else { 0 };
            let mut sums = [[0.0; ROWS]; L];
            if shared > 0 {
                let rows = [&row(first)[..shared], row(first + 1), row(first + 2), row(first + 3)];
                sums = add_rectangle::<L, IS_FUSED>(rows, ROWS * n, size, &row_x[first..], column_x, y);
            }
            for (sums, lane) in sums.iter_mut().zip((0..).step_by(size)) {
                let (x, y) = (&column_x[lane..], &mut y[lane..]);
                for (i, sum) in group.clone().zip(sums).filter(|_| is_diagonal || shared < width) {
                    let rest = shared..if is_diagonal { i } else { width };
                    let x_i = row_x[lane + i];
                    for ((entry, x_j), y_j) in row(i)[rest.clone()].iter().zip(&x[rest.clone()]).zip(&mut y[rest]) {
                        *sum += entry * x_j;
                        *y_j += entry * x_i;
                    }
                    if is_diagonal {
                        *sum += row(i)[i] * x_i;
                    }
                }
            }
            for (sums, lane) in sums.iter().zip((0..).step_by(size)) {
                row_y[lane..][group.clone()].iter_mut().zip(sums).for_each(|(y_i, sum)| *y_i += sum);
            }
        }
    }
}

/// For some `rows`, whose entries of x begin `row_x`: adds aᵢⱼxᵢ to each yⱼ, and returns each lane's Σ aᵢⱼxⱼ for each
/// row. It takes as many whole cache lines as the shortest row has. The next rows begin `ahead` entries after these,
/// and the lanes of a vector lie `size` apart.
#[inline(always)]
fn add_rectangle<const L: usize, const IS_FUSED: bool>(
    rows: [&[f64]; ROWS],
    ahead: usize,
    size: usize,
    row_x: &[f64],
    x: &[f64],
    y: &mut [f64],
) -> [[f64; ROWS]; L] {
    /// The number of doubles that one SIMD register holds.
    const WIDTH: usize = LINE / 2;
    type Line = [[f64; WIDTH]; 2];
    let count = rows[0].len() / LINE;
    let lines = |entries| -> &[Line] { &<[f64]>::as_chunks(entries).0.as_chunks().0[..count] };
    let rows = [lines(rows[0]), lines(rows[1]), lines(rows[2]), lines(rows[3])];
    // With one lane, the second of each pair below is never used.
    let x = [lines(x), lines(&x[(L - 1) * size..])];
    let y: &mut [Line] = y.as_chunks_mut().0.as_chunks_mut().0;
    let (head, tail) = y.split_at_mut((L - 1) * size / LINE);
    let y = if L == 1 { [&mut tail[..count], head] } else { [&mut head[..count], &mut tail[..count]] };
    let mut x_rows = [[0.0; ROWS]; L];
    (0..L).for_each(|lane| x_rows[lane].copy_from_slice(&row_x[lane * size..][..ROWS]));

    let mut sums = [[[0.0; WIDTH]; ROWS]; L];
    for line in 0..count {
        rows.iter().for_each(|row| fetch(row[line].as_flattened(), ahead));
        for half in 0..2 {
            let entries = [rows[0][line][half], rows[1][line][half], rows[2][line][half], rows[3][line][half]];
            for lane in 0..L {
                let (x_j, mut y_j) = (x[lane][line][half], y[lane][line][half]);
                for k in 0..ROWS {
                    for c in 0..WIDTH {
                        sums[lane][k][c] = multiply_add::<IS_FUSED>(entries[k][c], x_j[c], sums[lane][k][c]);
                        y_j[c] = multiply_add::<IS_FUSED>(entries[k][c], x_rows[lane][k], y_j[c]);
                    }
                }
                y[lane][line][half] = y_j;
            }
        }
    }
    // Without this barrier the compiler vectorises the loop above to suit the sums below.
    let sums = std::hint::black_box(sums);
    let mut totals = [[0.0; ROWS]; L];
    for (total, s) in totals.as_flattened_mut().iter_mut().zip(sums.as_flattened()) {
        *total = (s[0] + s[2]) + (s[1] + s[3]);
    }
    totals
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A proof takes for granted that other data get another random start, even if every magnitude is the same.
    #[test]
    fn the_sign_of_each_entry_bears_on_the_fingerprint() {
        let n = 6;
        let fingerprint = |entries: Vec<f64>| Full::new(n, Arc::new(entries)).survey().1;
        for (i, j) in crate::sparse::lower_pairs(n) {
            let mut entries = vec![1.0; n * n];
            (entries[i * n + j], entries[j * n + i]) = (-1.0, -1.0);
            assert_ne!(fingerprint(entries), fingerprint(vec![1.0; n * n]), "({i}, {j})");
        }
    }
}
