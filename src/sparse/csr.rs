//! Compressed rows: the form in which a sparse matrix is assembled and checked, before it is laid out for products.

use std::ops::Range;

use super::matrix::check_entries;
use super::symmetry::{Asymmetry, check_symmetry, entry_hash};
use crate::context::{CHUNK, Fingerprint, LOCAL, Unit};

/// A matrix in compressed sparse rows. After assembly, each row's entries are in order of increasing column.
#[derive(Clone)]
pub(crate) struct Csr {
    /// The row pointers: row i holds positions `starts[i]..starts[i + 1]` of `columns` and `values`.
    pub starts: Vec<usize>,
    /// The column index of each stored entry.
    pub columns: Vec<u32>,
    /// The value of each stored entry.
    pub values: Vec<f64>,
}

/// Some consecutive rows of a [`Csr`] matrix, with mutable access to their entries.
pub(super) struct Band<'a> {
    /// The indices of the band's rows in the whole matrix.
    pub rows: Range<usize>,
    /// The positions of the band's entries in the whole matrix's arrays.
    pub entries: Range<usize>,
    /// The column indices of the band's entries.
    pub columns: &'a mut [u32],
    /// The values of the band's entries.
    pub values: &'a mut [f64],
}

/// Calls `work` on the band of rows between each two neighbouring `cuts`, in parallel where that pays, and returns the
/// results in order. `work` also gets the row pointers of the whole matrix.
pub(super) fn map_bands<T: Send>(csr: &mut Csr, cuts: &[usize], work: impl Fn(&[usize], Band) -> T + Sync) -> Vec<T> {
    let starts = &csr.starts;
    let mut columns = &mut csr.columns[..];
    let mut values = &mut csr.values[..];
    let total = values.len();
    let mut bands = Vec::with_capacity(cuts.len());
    for cut in cuts.windows(2) {
        let entries = starts[cut[0]]..starts[cut[1]];
        let mut band = Band { rows: cut[0]..cut[1], entries, columns: &mut [], values: &mut [] };
        (band.columns, columns) = columns.split_at_mut(band.entries.len());
        (band.values, values) = values.split_at_mut(band.entries.len());
        bands.push(band);
    }
    LOCAL.map_owned(bands, total, |band| work(starts, band))
}

impl Csr {
    /// A matrix with no rows yet, and room for so many rows and entries.
    pub fn with_capacity(rows: usize, entries: usize) -> Self {
        let mut starts = Vec::with_capacity(rows + 1);
        starts.push(0);
        Self { starts, columns: Vec::with_capacity(entries), values: Vec::with_capacity(entries) }
    }

    /// Stores the next entry of row i in a matrix that is being filled, where `starts[i + 1]` is row i's next free
    /// position. Once the row is full, that position is the start of row i + 1, as it should be.
    #[inline(always)]
    pub(super) fn fill_next(&mut self, i: usize, j: usize, value: f64) {
        let position = &mut self.starts[i + 1];
        self.columns[*position] = j as u32;
        self.values[*position] = value;
        *position += 1;
    }

    /// Merges the entries that have the same row and column, by adding their values. Each row must be sorted by column.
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

    /// This matrix with a stored zero wherever only `other` has an entry, and the values of `other` in that pattern.
    /// The rows of both must be sorted by column.
    pub(super) fn merged(&self, other: &Self) -> (Self, Vec<f64>) {
        let mut merged = Self::with_capacity(self.dim(), self.values.len().max(other.values.len()));
        let mut others = Vec::with_capacity(merged.values.capacity());
        for i in 0..self.dim() {
            let mut rows = [self.row(i).peekable(), other.row(i).peekable()];
            while let Some(column) = rows.iter_mut().filter_map(|row| Some(row.peek()?.0)).min() {
                let [own, other] =
                    rows.each_mut().map(|row| row.next_if(|entry| entry.0 == column).unwrap_or_default().1);
                merged.columns.push(column as u32);
                merged.values.push(own);
                others.push(other);
            }
            merged.starts.push(others.len());
        }
        (merged, others)
    }

    /// The number of rows.
    pub fn dim(&self) -> usize {
        self.starts.len() - 1
    }

    /// A hash of the matrix's values and sparsity pattern.
    pub fn fingerprint(&self) -> Fingerprint {
        let (pairs, last) = self.columns.as_chunks();
        Fingerprint::default()
            .with_numbers(&self.values)
            .with_each(pairs, |[j, k]| u64::from(j) << 32 | u64::from(k))
            .with_each(last, u64::from)
            .with_each(&self.starts, |start| start as u64)
    }

    /// The column indices of the entries of row i.
    pub fn columns_of(&self, i: usize) -> &[u32] {
        &self.columns[self.starts[i]..self.starts[i + 1]]
    }

    /// Permutes the rows, so that new row k is old row `order[k]`. Column indices are not renumbered. The workspace is
    /// 4 bytes for each entry.
    pub fn reorder_rows(&mut self, order: &[u32]) {
        let ranges: Vec<[usize; 2]> =
            order.iter().map(|&i| [self.starts[i as usize], self.starts[i as usize + 1]]).collect();
        let mut columns = Vec::with_capacity(self.columns.len());
        for (start, &[from, to]) in self.starts[1..].iter_mut().zip(&ranges) {
            columns.extend_from_slice(&self.columns[from..to]);
            *start = columns.len();
        }
        // The old column array is the workspace through which the values move, one 32-bit half of each at a time.
        let mut scratch = std::mem::replace(&mut self.columns, columns);
        let halves: &mut [[u32; 2]] = bytemuck::cast_slice_mut(&mut self.values);
        for half in 0..2 {
            scratch.iter_mut().zip(&*halves).for_each(|(scratch, value)| *scratch = value[half]);
            for (start, &[from, to]) in self.starts.iter().zip(&ranges) {
                halves[*start..].iter_mut().zip(&scratch[from..to]).for_each(|(value, scratch)| value[half] = *scratch);
            }
        }
    }

    /// The stored entries of row i, as (column, value).
    #[inline(always)]
    pub fn row(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let at = self.starts[i]..self.starts[i + 1];
        self.columns[at.clone()].iter().zip(&self.values[at]).map(|(&j, &value)| (j as usize, value))
    }

    /// All stored entries, row after row, as (row, column, value).
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        (0..self.dim()).flat_map(move |i| self.row(i).map(move |(j, value)| (i, j, value)))
    }

    /// The index of entry (i, j) in `columns` and `values`, or `None` if it is not stored. The row must be sorted.
    pub fn position(&self, i: usize, j: usize) -> Option<usize> {
        self.columns_of(i).binary_search(&(j as u32)).ok().map(|offset| self.starts[i] + offset)
    }

    /// The value of entry (i, j), or `None` if it is not stored.
    pub fn get(&self, i: usize, j: usize) -> Option<f64> {
        self.position(i, j).map(|at| self.values[at])
    }

    /// Fails unless the matrix is finite, and symmetric up to rounding. It is then made exactly symmetric.
    pub fn check(&mut self) -> crate::error::Result<()> {
        if !LOCAL.all_finite(&self.values) {
            check_entries(self.entries())?;
        }
        Ok(self.settle_symmetry()?)
    }

    /// Makes the matrix exactly symmetric if it differs from its transpose only by rounding: mirror entries get their
    /// mean, and an entry with no mirror image becomes zero. Otherwise fails with the pair that differs most.
    pub fn settle_symmetry(&mut self) -> Result<(), Asymmetry> {
        if self.is_symmetric() {
            return Ok(());
        }
        check_symmetry(self.dim(), || self.entries(), |i, j| self.get(i, j).unwrap_or(0.0))?;
        for i in 0..self.dim() {
            for at in self.starts[i]..self.starts[i + 1] {
                match self.position(self.columns[at] as usize, i) {
                    Some(mirror) => {
                        let mean = self.values[at].midpoint(self.values[mirror]);
                        self.values[at] = mean;
                        self.values[mirror] = mean;
                    }
                    None => self.values[at] = 0.0,
                }
            }
        }
        Ok(())
    }

    /// Whether the matrix equals its transpose, by one sequential pass in place of a search for every entry.
    fn is_symmetric(&self) -> bool {
        // The sum of the hashes below the diagonal, less that of those above, over one chunk of rows.
        let skew = |&first: &usize| {
            let entries = (first..self.dim().min(first + CHUNK)).flat_map(|i| self.row(i).map(move |entry| (i, entry)));
            let hash = |(i, (j, value)): (usize, (usize, f64))| {
                entry_hash(i as u32, j as u32, value, Unit::default()).wrapping_mul(i.cmp(&j) as u64)
            };
            entries.map(hash).fold(0, u64::wrapping_add)
        };
        let firsts: Vec<usize> = (0..self.dim()).step_by(CHUNK).collect();
        LOCAL.map(&firsts, self.values.len(), skew).into_iter().fold(0, u64::wrapping_add) == 0
    }
}
