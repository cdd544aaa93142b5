//! Kernels on `L` interleaved vectors, or *lanes*: entry i of lane l is at i·L + l. One load, and one cache miss, then
//! serves them all.
//!
//! A lane's arithmetic does not depend on `L`, so a recurrence that is run again alone repeats its bits. A kernel named
//! `_piece` works on one piece of a pass: on the calling thread, and with no reduction over ranks.

use std::array::from_fn;
use std::ops::Range;

use super::vector::axpy_piece;
use crate::context::{CHUNK, Space};

/// The number of rows whose partial sums advance together in a dot product, enough to hide the latency of an addition.
const ROWS: usize = 16;

/// Views `L` interleaved vectors as rows, each with one entry of every vector.
#[inline(always)]
pub(crate) fn rows<const L: usize>(x: &[f64]) -> &[[f64; L]] {
    x.as_chunks().0
}

/// `ROWS` consecutive rows of `L` interleaved vectors, cut into `L` arrays that the compiler keeps in vector registers.
type Group<const L: usize> = [[f64; ROWS]; L];

/// Splits `L` interleaved vectors into whole groups of `ROWS` rows, and the rows that are left over.
#[inline(always)]
fn groups<const L: usize>(x: &[f64]) -> (&[Group<L>], &[[f64; L]]) {
    let (whole, rest) = x.split_at(x.len() - x.len() % (L * ROWS));
    (whole.as_chunks().0.as_chunks().0, rows(rest))
}

/// Array number `piece` of a group of `L` lanes (interleaved vectors). `group` has `M` lanes: either `L`, or one whose
/// entries are repeated for all `L`.
#[inline(always)]
fn broadcast<const L: usize, const M: usize>(group: &Group<M>, piece: usize) -> [f64; ROWS] {
    if L == M { group[piece] } else { from_fn(|k| group[0][(piece * ROWS + k) / L]) }
}

/// The dot product of each of the `L` lanes (interleaved vectors) of x with the same lane of `other`, or with its only
/// lane if `M` is 1. It runs on one thread, with no reduction over ranks.
#[inline(always)]
pub(crate) fn dot_piece<const L: usize, const M: usize>(x: &[f64], other: &[f64]) -> [f64; L] {
    let (x, x_rest) = groups::<L>(x);
    let (other, other_rest) = groups::<M>(other);
    let mut sums = [[0.0; ROWS]; L];
    for (x, other) in x.iter().zip(other) {
        for piece in 0..L {
            let other = broadcast::<L, M>(other, piece);
            sums[piece] = from_fn(|k| sums[piece][k] + x[piece][k] * other[k]);
        }
    }
    let rest = |lane: usize| x_rest.iter().zip(other_rest).map(|(x, other)| x[lane] * other[lane % M]).sum::<f64>();
    let whole = if x.is_empty() { [0.0; L] } else { add_rows(&std::hint::black_box(sums)) };
    from_fn(|lane| whole[lane] + rest(lane))
}

/// Adds up each lane's `ROWS` partial sums, in a fixed order. It is kept out of line, or the compiler vectorises the
/// loop of [`dot_piece`] to suit this sum, and not the loop itself.
#[inline(never)]
fn add_rows<const L: usize>(sums: &Group<L>) -> [f64; L] {
    from_fn(|lane| {
        let at = |k: usize| sums.as_flattened()[k * L + lane];
        let quarter: [f64; 4] = from_fn(|k| (at(k) + at(k + 4)) + (at(k + 8) + at(k + 12)));
        (quarter[0] + quarter[1]) + (quarter[2] + quarter[3])
    })
}

/// y ← keep·y + gain·x on one thread, with factors for each of the `L` lanes (interleaved vectors) of y. x has `M`
/// lanes: `L`, or one for all. If `keep` is zero in every lane, the old y is not read.
#[inline(always)]
pub(crate) fn axpby_piece<const L: usize, const M: usize>(y: &mut [f64], keep: [f64; L], gain: [f64; L], x: &[f64]) {
    if keep == [0.0; L] {
        y.fill(0.0);
    }
    let (x, x_rest) = groups::<M>(x);
    let (y, y_rest) = y.split_at_mut(x.len() * L * ROWS);
    let keeps: [f64; ROWS] = from_fn(|k| keep[k % L]);
    let gains: [f64; ROWS] = from_fn(|k| gain[k % L]);
    for (y, x) in y.as_chunks_mut::<ROWS>().0.as_chunks_mut::<L>().0.iter_mut().zip(x) {
        for (piece, y) in y.iter_mut().enumerate() {
            let x = broadcast::<L, M>(x, piece);
            *y = from_fn(|k| keeps[k] * y[k] + gains[k] * x[k]);
        }
        // Without this barrier the compiler vectorises across the groups, with gathers, and not within each group.
        std::hint::black_box(());
    }
    for (y, x) in y_rest.as_chunks_mut::<L>().0.iter_mut().zip(x_rest) {
        *y = from_fn(|lane| keep[lane] * y[lane] + gain[lane] * x[lane % M]);
    }
}

/// y ← keep·y + gain·Dx on one thread, for the `diagonal` of D, with factors for each of the `L` lanes (interleaved
/// vectors) of x and y. If `keep` is zero in every lane, the old y is not read.
#[inline(always)]
pub(crate) fn add_diagonal_piece<const L: usize>(
    y: &mut [f64],
    keep: [f64; L],
    gain: [f64; L],
    diagonal: &[f64],
    x: &[f64],
) {
    if keep == [0.0; L] {
        y.fill(0.0);
    }
    let ((x, x_rest), (diagonal, diagonal_rest)) = (groups::<L>(x), groups::<1>(diagonal));
    let (y, y_rest) = y.split_at_mut(x.len() * L * ROWS);
    let (keeps, gains): ([f64; ROWS], [f64; ROWS]) = (from_fn(|k| keep[k % L]), from_fn(|k| gain[k % L]));
    for ((y, x), diagonal) in y.as_chunks_mut::<ROWS>().0.as_chunks_mut::<L>().0.iter_mut().zip(x).zip(diagonal) {
        for (piece, y) in y.iter_mut().enumerate() {
            let (entries, x) = (broadcast::<L, 1>(diagonal, piece), x[piece]);
            *y = from_fn(|k| keeps[k] * y[k] + gains[k] * entries[k] * x[k]);
        }
        // Without this barrier the compiler vectorises across the groups, with gathers, and not within each group.
        std::hint::black_box(());
    }
    for ((y, x), [entry]) in y_rest.as_chunks_mut::<L>().0.iter_mut().zip(x_rest).zip(diagonal_rest) {
        *y = from_fn(|lane| keep[lane] * y[lane] + gain[lane] * entry * x[lane]);
    }
}

/// One of several interleaved vectors.
#[derive(Clone, Copy)]
pub(crate) struct Lane<'v> {
    /// The entries of all the vectors, row after row.
    rows: &'v [f64],
    /// The number of vectors: 1, 2 or 4.
    count: usize,
    /// The number of this vector among them.
    index: usize,
}

impl<'v> Lane<'v> {
    /// Vector number `index` of the `count` that are interleaved in `rows`.
    #[inline(always)]
    pub fn new(rows: &'v [f64], count: usize, index: usize) -> Self {
        Self { rows, count, index }
    }

    /// A vector that is interleaved with no other.
    pub fn alone(vector: &'v [f64]) -> Self {
        Self::new(vector, 1, 0)
    }

    /// The entries from number `first` on.
    #[inline(always)]
    fn from(self, first: usize) -> Self {
        Self { rows: &self.rows[self.count * first..], ..self }
    }

    /// Fills `copy` with the first entries, on the calling thread.
    #[inline(always)]
    pub fn store(self, copy: &mut [f64]) {
        match self.count {
            1 => extract::<1>(self.rows, 0, copy),
            2 => extract::<2>(self.rows, self.index, copy),
            _ => extract::<4>(self.rows, self.index, copy),
        }
    }

    /// The entries in one chunk `at` as a slice, for which they may be copied to `buffer`.
    #[inline(always)]
    pub fn chunk(self, at: Range<usize>, buffer: &'v mut [f64; CHUNK]) -> &'v [f64] {
        if self.count == 1 {
            return &self.rows[at];
        }
        self.from(at.start).store(&mut buffer[..at.len()]);
        &buffer[..at.len()]
    }

    pub fn to_vec(self) -> Vec<f64> {
        let mut copy = vec![0.0; self.rows.len() / self.count];
        self.store(&mut copy);
        copy
    }
}

/// Copies vector number `lane`, of the `L` that are interleaved in x, into `lane_copy`.
#[inline(always)]
pub(crate) fn extract<const L: usize>(x: &[f64], lane: usize, lane_copy: &mut [f64]) {
    lane_copy.iter_mut().zip(rows::<L>(x)).for_each(|(copy, row)| *copy = row[lane]);
}

/// Runs `work` on vector number `lane`, of the `L` that are interleaved in x, as a contiguous slice. Its changes are
/// written back to x.
pub(crate) fn with_lane<const L: usize, T>(x: &mut [f64], lane: usize, work: impl FnOnce(&mut [f64]) -> T) -> T {
    if L == 1 {
        return work(x);
    }
    let mut copy = vec![0.0; x.len() / L];
    extract::<L>(x, lane, &mut copy);
    let outcome = work(&mut copy);
    x.as_chunks_mut::<L>().0.iter_mut().zip(copy).for_each(|(row, entry)| row[lane] = entry);
    outcome
}

impl Space {
    /// Overwrites `both` with the two vectors interleaved: first₀, second₀, first₁, second₁, and so on. `None` stands
    /// for a vector of zeros.
    pub fn interleave(&self, first: Option<&[f64]>, second: &[f64], both: &mut [f64]) {
        self.fold_rows(
            second.len(),
            2,
            4,
            [both],
            #[inline(always)]
            |at, [both]| {
                let rows = both.as_chunks_mut().0.iter_mut();
                let first = first.map_or(&[0.0; CHUNK][..], |first| &first[at.clone()]);
                rows.zip(first).zip(&second[at]).for_each(|((row, a), b)| *row = [*a, *b]);
                []
            },
        );
    }

    /// Fills `copy` from one of several interleaved vectors, in parallel. The threads then also share the cost of the
    /// first touch of `copy`.
    pub fn copy_lane(&self, lane: Lane, copy: &mut [f64]) {
        self.fold_chunks(
            copy.len(),
            lane.count + 1,
            [copy],
            #[inline(always)]
            |at, [copy]| {
                lane.from(at.start).store(copy);
                []
            },
        );
    }

    /// y += Σ weight·lane over `terms`, which are added in order, in one pass.
    pub fn add_lanes(&self, y: &mut [f64], terms: &[(f64, Lane)]) {
        self.fold_chunks(
            y.len(),
            2 * terms.len() + 1,
            [y],
            #[inline(always)]
            |at, [y]| {
                let mut buffer = [0.0; CHUNK];
                for &(weight, lane) in terms {
                    axpy_piece(y, weight, lane.chunk(at.clone(), &mut buffer));
                }
                []
            },
        );
    }

    /// y += gain·x on `L` lanes (interleaved vectors). Returns, from the same pass, each new lane's dot product with
    /// the single vector `other`, or else with itself. x has `M` lanes: `L`, or one for all.
    pub fn axpy_then_dot<const L: usize, const M: usize>(
        &self,
        y: &mut [f64],
        gain: [f64; L],
        x: &[f64],
        other: Option<&[f64]>,
    ) -> [f64; L] {
        self.fold_rows(
            y.len() / L,
            L,
            2 * L,
            [y],
            #[inline(always)]
            |at, [y]| {
                axpby_piece::<L, M>(y, [1.0; L], gain, &x[M * at.start..M * at.end]);
                match other {
                    Some(other) => dot_piece::<L, 1>(y, &other[at]),
                    None => dot_piece::<L, L>(y, y),
                }
            },
        )
    }
}
