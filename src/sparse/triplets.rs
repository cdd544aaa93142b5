//! Entries in any order, and their assembly into compressed rows within the memory that they already have.

use super::csr::{Band, Csr, map_bands};
use crate::context::in_widest_registers;

/// One entry of a sparse matrix, as (row, column, value).
pub(crate) type Triplet = (u32, u32, f64);

/// Assembly first distributes the entries into at most about this many bands of rows, so that the position to write at
/// in each band stays in the cache.
const BANDS: usize = 256;
/// The base-2 logarithm of the least number of rows in a band of the assembly.
const LEAST_BAND_BITS: u32 = 10;

/// The entries of a sparse matrix in coordinate form, in any order and possibly with repeats.
#[derive(Clone, Default)]
pub(crate) struct Triplets {
    rows: Vec<u32>,
    columns: Vec<u32>,
    values: Vec<f64>,
}

impl FromIterator<Triplet> for Triplets {
    fn from_iter<I: IntoIterator<Item = Triplet>>(entries: I) -> Self {
        let (rows, columns, values) = entries.into_iter().collect();
        Self { rows, columns, values }
    }
}

impl Triplets {
    /// Reserves address space for `count` more entries, if the system agrees. No memory is used until they are added.
    pub fn expect(&mut self, count: usize) {
        let _ = self.values.try_reserve_exact(count);
        let _ = self.rows.try_reserve_exact(count);
        let _ = self.columns.try_reserve_exact(count);
    }

    /// Transposes the matrix if its entries come column after column, which spares sorting them by row. Returns whether
    /// it was transposed.
    pub fn transpose_into_row_order(&mut self) -> bool {
        let is_by_columns = self.columns.is_sorted();
        if is_by_columns {
            std::mem::swap(&mut self.rows, &mut self.columns);
        }
        is_by_columns
    }

    pub fn push(&mut self, (i, j, value): Triplet) {
        self.rows.push(i);
        self.columns.push(j);
        self.values.push(value);
    }

    pub fn append(&mut self, more: &[Triplet]) {
        self.rows.extend(more.iter().map(|entry| entry.0));
        self.columns.extend(more.iter().map(|entry| entry.1));
        self.values.extend(more.iter().map(|entry| entry.2));
    }

    pub fn iter(&self) -> impl Iterator<Item = Triplet> {
        (0..self.rows.len()).map(|at| (self.rows[at], self.columns[at], self.values[at]))
    }

    /// Moves each entry above the diagonal to its mirror image's place, and multiplies every entry off the diagonal by
    /// `share`.
    pub fn fold_into_lower(&mut self, share: f64) {
        for ((i, j), value) in self.rows.iter_mut().zip(&mut self.columns).zip(&mut self.values) {
            (*i, *j) = ((*i).max(*j), (*i).min(*j));
            *value *= if i == j { 1.0 } else { share };
        }
    }

    /// Assembles the n × n matrix in compressed rows, adding up repeated entries. All indices must be below n.
    pub fn assemble(mut self, n: usize) -> Csr {
        // A band has 2^bits rows. The entries are sorted into bands, then into rows, and then by column.
        let bits = (n / BANDS).next_power_of_two().ilog2().max(LEAST_BAND_BITS);
        let cuts: Vec<usize> = (0..n).step_by(1 << bits).chain([n]).collect();
        let starts = running_counts(n, self.rows.iter().copied());
        if !self.rows.is_sorted_by_key(|i| i >> bits) {
            self.distribute(bits, &cuts.iter().map(|&row| starts[row]).collect::<Vec<_>>());
        }
        let Self { rows, columns, values } = self;
        let mut csr = Csr { starts, columns, values };
        let repeats = map_bands(&mut csr, &cuts, |starts, mut band| {
            group_by_row(&rows[band.entries.clone()], starts, &mut band);
            sort_rows(starts, &mut band)
        });
        drop(rows);
        if repeats.contains(&true) {
            csr.add_repeats();
        }
        csr.columns.shrink_to_fit();
        csr.values.shrink_to_fit();
        csr
    }

    /// Moves each entry to its band of 2^`bits` rows, in place. Band b has the positions from `ends[b]` to `ends[b +
    /// 1]`.
    ///
    /// Every swap puts one entry into its band for good. The entry that is swapped out waits for the next round, so no
    /// swap depends on the one before.
    fn distribute(&mut self, bits: u32, ends: &[usize]) {
        let mut next = ends.to_vec();
        let bands = ends.len() - 1;
        while (0..bands).any(|band| next[band] < ends[band + 1]) {
            for band in 0..bands {
                for at in next[band]..ends[band + 1] {
                    let to = &mut next[(self.rows[at] >> bits) as usize];
                    self.rows.swap(at, *to);
                    self.columns.swap(at, *to);
                    self.values.swap(at, *to);
                    *to += 1;
                }
            }
        }
    }
}

/// For each number from 0 to n, how many of `indices` are below it.
pub(super) fn running_counts(n: usize, indices: impl Iterator<Item = u32>) -> Vec<usize> {
    let mut counts = vec![0; n + 1];
    indices.for_each(|i| counts[i as usize + 1] += 1);
    (0..n).for_each(|i| counts[i + 1] += counts[i]);
    counts
}

/// Sorts a band's entries by row, where `rows` gives each entry's row and `starts` are the matrix's row pointers.
fn group_by_row(rows: &[u32], starts: &[usize], band: &mut Band) {
    if rows.is_sorted() {
        return;
    }
    let first = band.rows.start;
    let mut next: Vec<usize> = starts[band.rows.clone()].iter().map(|start| start - starts[first]).collect();
    for ((&i, j), value) in rows.iter().zip(band.columns.to_vec()).zip(band.values.to_vec()) {
        let at = &mut next[i as usize - first];
        band.columns[*at] = j;
        band.values[*at] = value;
        *at += 1;
    }
}

/// Sorts a row by column without branches, by counting for each entry the columns below its own. Returns false, and
/// leaves the row as it is, if the row is long or has a repeated column.
fn try_sort_short_row(columns: &mut [u32], values: &mut [f64]) -> bool {
    /// The length of the longest row that is sorted by counting.
    const SHORT: usize = 32;
    let len = columns.len();
    if len > SHORT {
        return false;
    }
    let mut row = ([0; SHORT], [0.0; SHORT]);
    row.0[..len].copy_from_slice(columns);
    row.1[..len].copy_from_slice(values);
    let mut ranks = [0; SHORT];
    in_widest_registers(
        #[inline(always)]
        || {
            for &column in &*columns {
                for (rank, &other) in ranks.iter_mut().zip(&row.0) {
                    *rank += u32::from(column < other);
                }
                // Without this barrier the compiler vectorises across the columns, and not within `ranks`.
                std::hint::black_box(());
            }
        },
    );
    // With distinct columns the counts are 0, 1, …, len − 1. A repeated column makes their sum smaller.
    if ranks.iter().sum::<u32>() as usize != len * (len - 1) / 2 {
        return false;
    }
    for (k, &rank) in ranks[..len].iter().enumerate() {
        columns[rank as usize] = row.0[k];
        values[rank as usize] = row.1[k];
    }
    true
}

/// Sorts each row of a band by column. Returns whether any row has a repeated column.
fn sort_rows(starts: &[usize], band: &mut Band) -> bool {
    let base = band.entries.start;
    let mut row = Vec::new();
    let mut repeats = false;
    for i in band.rows.clone() {
        let at = starts[i] - base..starts[i + 1] - base;
        let columns = &mut band.columns[at.clone()];
        let values = &mut band.values[at];
        if columns.is_sorted_by(|a, b| a < b) || try_sort_short_row(columns, values) {
            continue;
        }
        row.clear();
        row.extend(columns.iter().copied().zip(values.iter().copied()));
        row.sort_unstable_by_key(|entry| entry.0);
        if row.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            // Sort repeats by decreasing magnitude, so that an entry and its mirror image are summed in the same order,
            // and the largest terms, which may cancel, come first.
            row.sort_unstable_by(|(j, a), (k, b)| j.cmp(k).then(b.abs().total_cmp(&a.abs())).then(a.total_cmp(b)));
            repeats = true;
        }
        for (k, &entry) in row.iter().enumerate() {
            (columns[k], values[k]) = entry;
        }
    }
    repeats
}
