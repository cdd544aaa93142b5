//! Compressed rows: the form in which a sparse matrix is assembled and checked, before it is laid out for products.

use std::ops::Range;

use rayon::prelude::*;

use super::symmetry::{Asymmetry, check_symmetry};
use crate::context::space::LOCAL;

/// Row, column and value.
pub(crate) type Triplet = (u32, u32, f64);

/// A square matrix whose row i holds entries `starts[i]..starts[i + 1]`, by increasing column.
#[derive(Clone)]
pub(crate) struct Csr {
    pub starts: Vec<usize>,
    pub columns: Vec<u32>,
    pub values: Vec<f64>,
}

/// Some consecutive rows, with the entries that they own.
pub(super) struct Band<'a> {
    pub rows: Range<usize>,
    pub columns: &'a mut [u32],
    pub values: &'a mut [f64],
}

/// Calls `work` on the rows between each two neighbouring `cuts`, in parallel where that pays.
pub(super) fn map_bands<T: Send>(csr: &mut Csr, cuts: &[usize], work: impl Fn(&[usize], Band) -> T + Sync) -> Vec<T> {
    let shared = LOCAL.worth_sharing(csr.values.len());
    let starts = &csr.starts;
    let mut columns = &mut csr.columns[..];
    let mut values = &mut csr.values[..];
    let mut bands = Vec::with_capacity(cuts.len());
    for cut in cuts.windows(2) {
        let len = starts[cut[1]] - starts[cut[0]];
        let mut band = Band { rows: cut[0]..cut[1], columns: &mut [], values: &mut [] };
        (band.columns, columns) = columns.split_at_mut(len);
        (band.values, values) = values.split_at_mut(len);
        bands.push(band);
    }
    if shared {
        bands.into_par_iter().map(|band| work(starts, band)).collect()
    } else {
        bands.into_iter().map(|band| work(starts, band)).collect()
    }
}

impl Csr {
    /// Adds up triplets, whose indices must be below n. With `mirror`, each one off the diagonal counts twice.
    pub fn assemble(n: usize, batches: Vec<Vec<Triplet>>, mirror: bool) -> Self {
        let mut starts = vec![0; n + 1];
        for &(i, j, _) in batches.iter().flatten() {
            starts[i as usize + 1] += 1;
            if mirror && i != j {
                starts[j as usize + 1] += 1;
            }
        }
        (0..n).for_each(|i| starts[i + 1] += starts[i]);
        let len = starts[n];
        let mut csr = Self { starts, columns: vec![0; len], values: vec![0.0; len] };

        // Every band reads all the triplets and keeps its own, so that no two threads write to one place.
        let bands = if LOCAL.worth_sharing(len) { rayon::current_num_threads().min(8) } else { 1 };
        let cuts: Vec<_> =
            (0..bands).map(|b| csr.starts.partition_point(|&s| s < len / bands * b)).chain([n]).collect();
        let repeats = map_bands(&mut csr, &cuts, |starts, mut band| {
            scatter(&batches, mirror, starts, &mut band);
            sort_rows(starts, &mut band)
        });
        drop(batches);
        if repeats.contains(&true) {
            csr.add_repeats();
        }
        csr
    }

    fn add_repeats(&mut self) {
        let mut kept = 0;
        let mut from = 0;
        for i in 0..self.dim() {
            for at in from..self.starts[i + 1] {
                if at > from && self.columns[at] == self.columns[kept - 1] {
                    self.values[kept - 1] += self.values[at];
                } else {
                    self.columns[kept] = self.columns[at];
                    self.values[kept] = self.values[at];
                    kept += 1;
                }
            }
            from = std::mem::replace(&mut self.starts[i + 1], kept);
        }
        self.columns.truncate(kept);
        self.values.truncate(kept);
    }

    pub fn dim(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn row(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        (self.starts[i]..self.starts[i + 1]).map(|at| (self.columns[at] as usize, self.values[at]))
    }

    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        (0..self.dim()).flat_map(move |i| self.row(i).map(move |(j, value)| (i, j, value)))
    }

    fn position(&self, i: usize, j: usize) -> Option<usize> {
        let found = self.columns[self.starts[i]..self.starts[i + 1]].binary_search(&(j as u32));
        found.ok().map(|offset| self.starts[i] + offset)
    }

    pub fn get(&self, i: usize, j: usize) -> Option<f64> {
        self.position(i, j).map(|at| self.values[at])
    }

    /// Makes the matrix symmetric where it differs from its transpose by rounding, or names the worst pair.
    pub fn settle_symmetry(&mut self) -> Result<(), Asymmetry> {
        if self.is_symmetric() {
            return Ok(());
        }
        check_symmetry(self.dim(), || self.entries(), |i, j| self.get(i, j).unwrap_or(0.0))?;
        for i in 0..self.dim() {
            for at in self.starts[i]..self.starts[i + 1] {
                match self.position(self.columns[at] as usize, i) {
                    Some(twin) => {
                        let mean = self.values[at].midpoint(self.values[twin]);
                        self.values[at] = mean;
                        self.values[twin] = mean;
                    }
                    None => self.values[at] = 0.0,
                }
            }
        }
        Ok(())
    }

    /// Whether the matrix equals its transpose, by one sequential pass in place of a search for every entry.
    ///
    /// Each entry is hashed with its unordered pair of indices; those below the diagonal are added, and those above
    /// subtracted. The 128-bit sum of a matrix that is not symmetric vanishes only by a collision.
    fn is_symmetric(&self) -> bool {
        let scramble = |word: u64, odd: u64| {
            let wide = u128::from(word ^ odd) * u128::from(odd);
            (wide as u64) ^ (wide >> 64) as u64
        };
        let row_sum = |i: usize| {
            self.row(i).filter(|&(j, value)| j != i && value != 0.0).fold(0u128, |sum, (j, value)| {
                let pair = (i.min(j) as u64) << 32 | i.max(j) as u64;
                let half = |odd| u128::from(scramble(scramble(scramble(pair, odd) ^ value.to_bits(), odd), odd));
                let hash = half(0x9e37_79b9_7f4a_7c15) << 64 | half(0xd6e8_feb8_6659_fd93);
                if j < i { sum.wrapping_add(hash) } else { sum.wrapping_sub(hash) }
            })
        };
        if LOCAL.worth_sharing(self.values.len()) {
            (0..self.dim()).into_par_iter().map(row_sum).reduce(|| 0, u128::wrapping_add) == 0
        } else {
            (0..self.dim()).map(row_sum).fold(0, u128::wrapping_add) == 0
        }
    }
}

fn scatter(batches: &[Vec<Triplet>], mirror: bool, starts: &[usize], band: &mut Band) {
    let first = band.rows.start;
    let base = starts[band.rows.start];
    let mut next: Vec<usize> = starts[band.rows.clone()].iter().map(|start| start - base).collect();
    let mut place = |i: u32, j: u32, value: f64| {
        if let Some(at) = next.get_mut((i as usize).wrapping_sub(first)) {
            band.columns[*at] = j;
            band.values[*at] = value;
            *at += 1;
        }
    };
    for &(i, j, value) in batches.iter().flatten() {
        place(i, j, value);
        if mirror && i != j {
            place(j, i, value);
        }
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
        // Stable, so that the repeats of an entry and of its mirror image are added in the same order.
        row.sort_by_key(|entry| entry.0);
        repeats |= row.windows(2).any(|pair| pair[0].0 == pair[1].0);
        for (k, &entry) in row.iter().enumerate() {
            (columns[k], values[k]) = entry;
        }
    }
    repeats
}
