//! Compressed rows of any width: made row by row from sums, transposed, and applied to a vector.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::csr::Csr;
use crate::context::space::{CHUNK, Space};

/// Rows are made in this many bands, side by side.
const BANDS: usize = 4;
const ABSENT: u32 = u32::MAX;

/// A sparse row under construction. Its columns are in the order in which they first came.
pub(crate) struct Accumulator {
    /// Where each column is in `entries`.
    places: Vec<u32>,
    entries: Vec<(u32, f64)>,
}

impl Accumulator {
    pub fn new(width: usize) -> Self {
        Self { places: vec![ABSENT; width], entries: Vec::new() }
    }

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

    /// Ends the sums. The entries may be changed, and must be cleared before the next row begins.
    pub fn finish(&mut self) -> &mut Vec<(u32, f64)> {
        self.entries.iter().for_each(|&(column, _)| self.places[column as usize] = ABSENT);
        &mut self.entries
    }
}

impl Csr {
    /// The matrix whose row i is what `maker()` leaves in its second argument, or `None` past `limit` entries in all.
    pub fn from_rows<F: FnMut(usize, &mut Vec<(u32, f64)>)>(
        space: &Space,
        count: usize,
        limit: usize,
        maker: impl Fn() -> F + Sync,
    ) -> Option<Self> {
        let total = AtomicUsize::new(0);
        let band = |&band: &usize| {
            let mut make = maker();
            let mut part = Self { starts: vec![0], columns: Vec::new(), values: Vec::new() };
            let mut row = Vec::new();
            let end = count * (band + 1) / BANDS;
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
        let parts: Option<Vec<Self>> =
            space.map(&std::array::from_fn::<_, BANDS, _>(|band| band), 16 * count, band).into_iter().collect();
        parts?.into_iter().reduce(|mut whole, part| {
            whole.starts.extend(part.starts[1..].iter().map(|start| whole.values.len() + start));
            whole.columns.extend(part.columns);
            whole.values.extend(part.values);
            whole
        })
    }

    /// The transpose of this matrix, which has `width` columns.
    pub fn transposed(&self, width: usize) -> Self {
        let mut starts = vec![0; width + 2];
        self.columns.iter().for_each(|&j| starts[j as usize + 2] += 1);
        (2..starts.len()).for_each(|j| starts[j] += starts[j - 1]);
        let mut columns = vec![0; self.columns.len()];
        let mut values = vec![0.0; self.values.len()];
        self.entries().for_each(|(i, j, value)| {
            let place = &mut starts[j + 1];
            columns[*place] = i as u32;
            values[*place] = value;
            *place += 1;
        });
        starts.pop();
        Self { starts, columns, values }
    }

    /// Calls `store` on each entry of y, with that of the product with x.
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
