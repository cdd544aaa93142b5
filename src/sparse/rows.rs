//! Compressed rows of any width: made row by row from sums, transposed, and applied to a vector.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::csr::Csr;
use super::triplets::running_counts;
use crate::context::{CHUNK, Space};

/// [`Csr::from_rows`] divides the rows into this many bands, which are built in parallel.
const BANDS: usize = 4;
/// The position that an [`Accumulator`] records for a column that its row does not have.
const ABSENT: u32 = u32::MAX;

/// A sparse accumulator: one sparse row under construction, in which values for the same column add up.
pub(crate) struct Accumulator {
    /// For each column, its position in `entries`, or `ABSENT`.
    places: Vec<u32>,
    /// The row so far as (column, sum), in the order in which the columns first came.
    entries: Vec<(u32, f64)>,
}

impl Accumulator {
    /// An empty accumulator for rows of `width` columns.
    pub fn new(width: usize) -> Self {
        Self { places: vec![ABSENT; width], entries: Vec::new() }
    }

    /// Adds `value` to the row's entry in `column`, which is created if the row does not have it yet.
    #[inline(always)]
    pub fn add(&mut self, column: usize, value: f64) {
        let place = &mut self.places[column];
        match self.entries.get_mut(*place as usize) {
            Some(entry) => entry.1 += value,
            None => {
                *place = self.entries.len() as u32;
                self.entries.push((column as u32, value));
            }
        }
    }

    /// Ends the row, and returns its entries as (column, sum). The caller may change them, and must clear them before
    /// the next row begins.
    pub fn finish(&mut self) -> &mut Vec<(u32, f64)> {
        self.entries.iter().for_each(|&(column, _)| self.places[column as usize] = ABSENT);
        &mut self.entries
    }
}

impl Csr {
    /// Builds a matrix of `count` rows, or returns `None` if it has more than `limit` entries. `maker()` is called once
    /// for each band of rows, and gives a function that writes row i's (column, value) pairs to its second argument.
    pub fn from_rows<F: FnMut(usize, &mut Vec<(u32, f64)>)>(
        space: &Space,
        count: usize,
        limit: usize,
        maker: impl Fn() -> F + Sync,
    ) -> Option<Self> {
        let total = AtomicUsize::new(0);
        let band = |band: usize| {
            let mut make = maker();
            let mut part = Self { starts: vec![0], columns: Vec::new(), values: Vec::new() };
            let mut row = Vec::new();
            let end = count * (band + 1) / BANDS;
            // The entries of all bands are counted against the limit once in every `CHUNK`/16 rows.
            for first in (count * band / BANDS..end).step_by(CHUNK / 16) {
                let before = part.values.len();
                for i in first..end.min(first + CHUNK / 16) {
                    row.clear();
                    make(i, &mut row);
                    part.columns.extend(row.iter().map(|entry| entry.0));
                    part.values.extend(row.iter().map(|entry| entry.1));
                    part.starts.push(part.values.len());
                }
                let added = part.values.len() - before;
                if total.fetch_add(added, Relaxed) + added > limit {
                    return None;
                }
            }
            Some(part)
        };
        let parts: Option<Vec<Self>> = space.map_owned((0..BANDS).collect(), 16 * count, band).into_iter().collect();
        parts?.into_iter().reduce(|mut whole, part| {
            whole.starts.extend(part.starts[1..].iter().map(|start| whole.values.len() + start));
            whole.columns.extend(part.columns);
            whole.values.extend(part.values);
            whole
        })
    }

    /// The transpose of this matrix, which has `width` columns.
    pub fn transposed(&self, width: usize) -> Self {
        // `fill_next` needs the start of row j in `starts[j + 1]`.
        let starts = running_counts(width + 1, self.columns.iter().map(|j| j + 1));
        let mut transpose = Self { starts, columns: vec![0; self.columns.len()], values: vec![0.0; self.values.len()] };
        self.entries().for_each(|(i, j, value)| transpose.fill_next(j, i, value));
        transpose.starts.pop();
        transpose
    }

    /// The symmetric matrix whose diagonal and lower triangle are these assembled rows. It takes over their memory.
    pub(super) fn mirrored(self) -> Self {
        let Self { starts: old_starts, mut columns, mut values } = self;
        let n = old_starts.len() - 1;
        let lower = |i: usize| old_starts[i]..old_starts[i + 1];
        // For each row, first the number of mirror images that it gains, and then the position for the next of them.
        let mut next = vec![0; n];
        columns.iter().for_each(|&j| next[j as usize] += 1);
        let mut starts = vec![0; n + 1];
        for i in 0..n {
            let has_diagonal = columns[lower(i)].last() == Some(&(i as u32));
            starts[i + 1] = starts[i] + lower(i).len() + next[i] - usize::from(has_diagonal);
            next[i] = starts[i] + lower(i).len();
        }
        columns.reserve_exact(starts[n] - columns.len());
        columns.resize(starts[n], 0);
        values.reserve_exact(starts[n] - values.len());
        values.resize(starts[n], 0.0);
        for i in (0..n).rev() {
            columns.copy_within(lower(i), starts[i]);
            values.copy_within(lower(i), starts[i]);
        }
        // The images arrive in the order of their columns.
        for (i, &start) in starts[..n].iter().enumerate() {
            for at in start..start + lower(i).len() {
                let j = columns[at] as usize;
                if j < i {
                    (columns[next[j]], values[next[j]]) = (i as u32, values[at]);
                    next[j] += 1;
                }
            }
        }
        Self { starts, columns, values }
    }

    /// Forms the product A·x, and calls `store(&mut yᵢ, (A·x)ᵢ)` for each row i.
    pub fn multiply(&self, space: &Space, x: &[f64], y: &mut [f64], store: impl Fn(&mut f64, f64) + Sync) {
        space.fold_chunks(y.len(), 2 + self.values.len() / y.len().max(1), [y], |rows, [y]| {
            for (y, ends) in y.iter_mut().zip(self.starts[rows.start..].windows(2)) {
                let entries = self.columns[ends[0]..ends[1]].iter().zip(&self.values[ends[0]..ends[1]]);
                store(y, entries.fold(0.0, |sum, (&j, value)| sum + value * x[j as usize]));
            }
            []
        });
    }
}
