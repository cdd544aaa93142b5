//! Entries in any order, and their assembly into compressed rows within the memory that they already have.

use super::csr::{Band, Csr, map_bands};

/// Row, column and value.
pub(crate) type Triplet = (u32, u32, f64);

/// Entries are first dealt into at most this many bands of rows, so that the place to write in each stays cached.
const BANDS: usize = 256;
/// A band has at least 2 to this power rows.
const LEAST_BAND_BITS: u32 = 10;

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

    fn get(&self, at: usize) -> Triplet {
        (self.rows[at], self.columns[at], self.values[at])
    }

    pub fn iter(&self) -> impl Iterator<Item = Triplet> {
        (0..self.rows.len()).map(|at| self.get(at))
    }

    /// Multiplies the entries off the diagonal by `share`, and adds the mirror image of each.
    pub fn mirrored(mut self, share: f64) -> Self {
        let more = self.iter().filter(|(i, j, _)| i != j).count();
        self.rows.reserve_exact(more);
        self.columns.reserve_exact(more);
        self.values.reserve_exact(more);
        for at in 0..self.rows.len() {
            let (i, j, value) = self.get(at);
            if i != j {
                self.values[at] = share * value;
                self.push((j, i, share * value));
            }
        }
        self
    }

    /// Adds up the entries, whose indices must be below n.
    pub fn assemble(mut self, n: usize) -> Csr {
        let mut starts = vec![0; n + 1];
        self.rows.iter().for_each(|&i| starts[i as usize + 1] += 1);
        (0..n).for_each(|i| starts[i + 1] += starts[i]);
        let bits = (n / BANDS).next_power_of_two().ilog2().max(LEAST_BAND_BITS);
        let cuts: Vec<usize> = (0..n).step_by(1 << bits).chain([n]).collect();
        self.deal(bits, &cuts.iter().map(|&row| starts[row]).collect::<Vec<_>>());

        let Self { rows, columns, values } = self;
        let mut csr = Csr { starts, columns, values };
        let repeats = map_bands(&mut csr, &cuts, |starts, mut band| {
            group_by_row(&rows[starts[band.rows.start]..starts[band.rows.end]], starts, &mut band);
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

    /// Moves each entry to its band of 2^`bits` rows. Band b has the places from `ends[b]` to `ends[b + 1]`.
    ///
    /// Every swap puts one entry into its band for good. The entry that comes back waits for the next round, so no swap
    /// waits for the one before.
    fn deal(&mut self, bits: u32, ends: &[usize]) {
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

/// Orders a band's entries by their `rows`.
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

/// Sorts each row by column, and tells whether any column occurs twice in a row.
fn sort_rows(starts: &[usize], band: &mut Band) -> bool {
    let base = starts[band.rows.start];
    let mut row = Vec::new();
    let mut repeats = false;
    for i in band.rows.clone() {
        let at = starts[i] - base..starts[i + 1] - base;
        let columns = &mut band.columns[at.clone()];
        let values = &mut band.values[at];
        if columns.is_sorted_by(|a, b| a < b) {
            continue;
        }
        row.clear();
        row.extend(columns.iter().copied().zip(values.iter().copied()));
        row.sort_unstable_by_key(|entry| entry.0);
        if row.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            // The repeats of an entry and of its mirror image are added in one order: the largest, which may cancel, first.
            row.sort_unstable_by(|(j, a), (k, b)| j.cmp(k).then(b.abs().total_cmp(&a.abs())).then(a.total_cmp(b)));
            repeats = true;
        }
        for (k, &entry) in row.iter().enumerate() {
            (columns[k], values[k]) = entry;
        }
    }
    repeats
}
