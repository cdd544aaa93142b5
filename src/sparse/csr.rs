//! Compressed rows: the form in which a sparse matrix is assembled and checked, before it is laid out for products.

use std::ops::Range;

use rayon::prelude::*;

use super::matrix::check_entries;
use super::symmetry::{Asymmetry, check_symmetry};
use crate::context::fingerprint::{Fingerprint, scramble};
use crate::context::space::LOCAL;

/// A matrix whose row i holds entries `starts[i]..starts[i + 1]`. One that is assembled has them by increasing column.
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
    pub(super) fn add_repeats(&mut self) {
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

    /// A hash of the entries and their places.
    pub fn fingerprint(&self) -> Fingerprint {
        let (pairs, last) = self.columns.as_chunks();
        Fingerprint::default()
            .with_numbers(&self.values)
            .with_words(pairs.iter().map(|&[j, k]| u64::from(j) << 32 | u64::from(k)))
            .with_words(last.iter().map(|&j| u64::from(j)))
            .with_words(self.starts.iter().map(|&start| start as u64))
    }

    pub fn columns_of(&self, i: usize) -> &[u32] {
        &self.columns[self.starts[i]..self.starts[i + 1]]
    }

    /// Puts the rows in this order, and leaves their columns as they are. It takes 4 more bytes for each entry.
    pub fn reorder_rows(&mut self, order: &[u32]) {
        let ranges: Vec<[usize; 2]> =
            order.iter().map(|&i| [self.starts[i as usize], self.starts[i as usize + 1]]).collect();
        let mut columns = Vec::with_capacity(self.columns.len());
        for (start, &[from, to]) in self.starts[1..].iter_mut().zip(&ranges) {
            columns.extend_from_slice(&self.columns[from..to]);
            *start = columns.len();
        }
        // The old columns make room for half of every value at a time.
        let mut room = std::mem::replace(&mut self.columns, columns);
        let halves: &mut [[u32; 2]] = bytemuck::cast_slice_mut(&mut self.values);
        for half in 0..2 {
            room.iter_mut().zip(&*halves).for_each(|(room, value)| *room = value[half]);
            for (start, &[from, to]) in self.starts.iter().zip(&ranges) {
                halves[*start..].iter_mut().zip(&room[from..to]).for_each(|(value, room)| value[half] = *room);
            }
        }
    }

    #[inline(always)]
    pub fn row(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let at = self.starts[i]..self.starts[i + 1];
        self.columns[at.clone()].iter().zip(&self.values[at]).map(|(&j, &value)| (j as usize, value))
    }

    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        (0..self.dim()).flat_map(move |i| self.row(i).map(move |(j, value)| (i, j, value)))
    }

    pub fn position(&self, i: usize, j: usize) -> Option<usize> {
        let found = self.columns[self.starts[i]..self.starts[i + 1]].binary_search(&(j as u32));
        found.ok().map(|offset| self.starts[i] + offset)
    }

    pub fn get(&self, i: usize, j: usize) -> Option<f64> {
        self.position(i, j).map(|at| self.values[at])
    }

    /// Refuses it unless it is finite and, up to rounding, symmetric. That rounding is removed.
    pub fn check(&mut self) -> crate::error::Result<()> {
        if !LOCAL.all_finite(&self.values) {
            check_entries(self.entries())?;
        }
        Ok(self.settle_symmetry()?)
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
        let scramble = |word: u64, odd: u64| scramble(word ^ odd, odd);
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
