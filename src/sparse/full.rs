//! The storage of a dense symmetric matrix: all n² entries, where the caller put them.
//!
//! A product reads only the lower triangle, whose entry aᵢⱼ adds aᵢⱼxⱼ to yᵢ and aᵢⱼxᵢ to yⱼ. The triangle is cut into
//! *bands* of whole rows, of equal area. Each band sums into a y of its own, and these are added up in order, so the
//! bits are the same on any number of threads.

use std::array::from_fn;
use std::ops::Range;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use super::discs::{Discs, magnitudes};
use super::gather::fetch;
use super::triangle::multiply_add;
use crate::context::{Fingerprint, LOCAL, Space, has_fused_multiply_add, in_widest_registers};
use crate::linalg::lanes;

/// The number of rows that a product takes together, so that they share the loads of x and y.
const ROWS: usize = 4;
/// The number of columns that a product takes together: the entries of a cache line.
const LINE: usize = 8;
/// The distance, in entries, at which a row is prefetched.
const FETCHED_AHEAD: usize = 64;
/// The number of bands is n over this, rounded up to a power of two. Adding up their sums then costs little.
const ROWS_FOR_BAND: usize = 400;
/// The most bands.
const MOST_BANDS: usize = 64;

/// The owner of a dense matrix's entries.
pub(super) type Owner = dyn AsRef<[f64]> + Send + Sync + RefUnwindSafe;

/// A dense symmetric matrix.
#[derive(Clone)]
pub(super) struct Full {
    dim: usize,
    /// The owner of the n² entries, which lie row after row.
    owner: Arc<Owner>,
}

impl Full {
    pub fn new(dim: usize, owner: Arc<Owner>) -> Self {
        Self { dim, owner }
    }

    /// The n² entries, row after row.
    pub fn entries(&self) -> &[f64] {
        (*self.owner).as_ref()
    }

    /// The matrix's Gershgorin discs, a hash of its lower triangle, and whether each row's sum of magnitudes is finite.
    pub fn survey(&self) -> (Discs, Fingerprint, bool) {
        let n = self.dim;
        let rows: Vec<(usize, &[f64])> = self.entries().chunks(n).enumerate().collect();
        let survey_row = |&(i, row): &(usize, &[f64])| {
            let (left, right) = in_widest_registers(
                #[inline(always)]
                || (magnitudes(&row[..i]), magnitudes(&row[i + 1..])),
            );
            let largest_in_triangle = row[i].abs().max(left.1);
            let discs = Discs::of_row(row[i], left.0 + right.0, largest_in_triangle.max(right.1), n as u32);
            (discs, Fingerprint::default().with_numbers(&row[..=i]).0, largest_in_triangle)
        };
        let (discs, hashes, sizes): (Vec<Discs>, Vec<u64>, Vec<f64>) =
            LOCAL.map(&rows, n * n / 4, survey_row).into_iter().collect();
        // A row's hash leaves its units open, so the largest of the entries that went into it is hashed too.
        let fingerprint = Fingerprint::default().with_numbers(&sizes).with_words(&hashes);
        let is_finite = discs.iter().all(|row| row.floor.is_finite());
        (discs.into_iter().fold(Discs::NONE, Discs::join), fingerprint, is_finite)
    }

    /// Forms A·x for `L` lanes (interleaved vectors) in `scratch`, and returns it.
    pub fn product<'s, const L: usize>(&self, space: &Space, x: &[f64], scratch: &'s mut Vec<f64>) -> &'s [f64] {
        let n = self.dim;
        let bands = n.div_ceil(ROWS_FOR_BAND).next_power_of_two().min(MOST_BANDS);
        // The first b bands have the area b·n²/(2·bands).
        let first_row = |band: usize| n.min(((band as f64 / bands as f64).sqrt() * n as f64).ceil() as usize);
        let first_row = |band: usize| n.min(first_row(band).next_multiple_of(LINE));

        // A row multiplies contiguous vectors, so the lanes of x and of each band's y lie one after another.
        let stride = n.next_multiple_of(LINE);
        scratch.resize((bands + 1) * L * stride + LINE, 0.0);
        let aligned = scratch.as_ptr().align_offset(LINE * size_of::<f64>()).min(LINE);
        let (apart, sums) = scratch[aligned..][..(bands + 1) * L * stride].split_at_mut(L * stride);
        apart.chunks_mut(stride).enumerate().for_each(|(lane, copy)| lanes::extract::<L>(x, lane, copy));
        space.fold_pieces(bands, &|band| band * L * stride, [&mut *sums], L * n * n / 16, &|band, [y]| {
            y.fill(0.0);
            let rows = first_row(band)..first_row(band + 1);
            for first in rows.clone().step_by(ROWS) {
                self.add_rows::<L>(first..rows.end.min(first + ROWS), apart, y);
            }
            []
        });
        let (total, others) = sums.split_at_mut(L * stride);
        for other in others.chunks(L * stride) {
            total.iter_mut().zip(other).for_each(|(total, other)| *total += other);
        }
        for (i, row) in apart[..L * n].as_chunks_mut::<L>().0.iter_mut().enumerate() {
            *row = from_fn(|lane| total[lane * stride + i]);
        }
        &apart[..L * n]
    }

    /// Adds to y the terms of at most `ROWS` rows of the lower triangle, the diagonal's included. The `L` lanes of x
    /// and of y lie one after another.
    fn add_rows<const L: usize>(&self, rows: Range<usize>, x: &[f64], y: &mut [f64]) {
        let (n, stride) = (self.dim, x.len() / L);
        let entries = &self.entries()[rows.start * n..];
        // The columns that all rows of a whole group have, in whole cache lines.
        let shared = if rows.len() == ROWS { rows.start - rows.start % LINE } else { 0 };
        let mut sums = [[0.0; ROWS]; L];
        if shared > 0 {
            let group = from_fn(|k| &entries[k * n..][..shared]);
            let x_rows = from_fn(|lane| from_fn(|k| x[lane * stride + rows.start + k]));
            sums = in_widest_registers(
                #[inline(always)]
                || match has_fused_multiply_add() {
                    true => add_rectangle::<L, true>(group, x_rows, x, y),
                    false => add_rectangle::<L, false>(group, x_rows, x, y),
                },
            );
        }
        for ((sums, x), y) in sums.into_iter().zip(x.chunks(stride)).zip(y.chunks_mut(stride)) {
            for ((i, mut sum), row) in rows.clone().zip(sums).zip(entries.chunks(n)) {
                for j in shared..i {
                    sum += row[j] * x[j];
                    y[j] += row[j] * x[i];
                }
                y[i] += sum + row[i] * x[i];
            }
        }
    }
}

/// For some `rows` of whole cache lines, whose own entries of x are `x_rows`: adds aᵢⱼxᵢ to each yⱼ, and returns each
/// lane's Σ aᵢⱼxⱼ for each row. The `L` lanes of x and of y lie one after another.
#[inline(always)]
fn add_rectangle<const L: usize, const IS_FUSED: bool>(
    rows: [&[f64]; ROWS],
    x_rows: [[f64; ROWS]; L],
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
    let last_lane = (L - 1) * x.len() / L;
    let x = [lines(x), lines(&x[last_lane..])];
    let y: &mut [Line] = y.as_chunks_mut().0.as_chunks_mut().0;
    let (head, tail) = y.split_at_mut(last_lane / LINE);
    let y = if L == 1 { [&mut tail[..count], head] } else { [&mut head[..count], &mut tail[..count]] };

    let mut sums = [[[0.0; WIDTH]; ROWS]; L];
    for line in 0..count {
        rows.iter().for_each(|row| fetch(row[line].as_flattened(), FETCHED_AHEAD));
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

    #[test]
    fn a_power_of_two_in_one_row_bears_on_the_fingerprint() {
        let fingerprint = |corner: f64| Full::new(2, Arc::new(vec![corner, 5.0, 5.0, 20.0])).survey().1;
        assert_ne!(fingerprint(1.0), fingerprint(2.0));
    }
}
