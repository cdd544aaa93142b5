//! Compressed rows that are read where they lie, whatever their type of index.

use std::ops::Range;

use super::csr::Csr;

/// Read access to a square matrix in compressed rows. The columns of a row are not known to be in range or in order.
pub(crate) trait CompressedRows: Sync {
    /// The type of a stored column index.
    type Column: Copy;

    /// The number of rows.
    fn dim(&self) -> usize;

    /// The column index and the value of each stored entry, row after row.
    fn arrays(&self) -> (&[Self::Column], &[f64]);

    /// The position in the arrays of the first entry of row i. It rises with i, up to the number of entries at i = n.
    fn start(&self, i: usize) -> usize;

    /// A stored column index as a `usize`. One that is negative becomes too large for any matrix.
    fn index(column: Self::Column) -> usize;

    /// The number of stored entries.
    fn len(&self) -> usize {
        self.start(self.dim())
    }

    /// The columns and the values of some consecutive `rows`.
    #[inline(always)]
    fn slices(&self, rows: Range<usize>) -> (&[Self::Column], &[f64]) {
        let (columns, values) = self.arrays();
        let at = self.start(rows.start)..self.start(rows.end);
        (&columns[at.clone()], &values[at])
    }

    /// The column indices of row i.
    #[inline(always)]
    fn columns(&self, i: usize) -> impl ExactSizeIterator<Item = usize> {
        self.slices(i..i + 1).0.iter().map(|&column| Self::index(column))
    }

    /// All stored entries, row after row, as (row, column, value).
    fn triplets(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        (0..self.dim()).flat_map(|i| self.columns(i).zip(self.slices(i..i + 1).1).map(move |(j, &value)| (i, j, value)))
    }

    /// A copy of the rows. `None` unless the columns of each row rise, and lie within the matrix.
    fn to_csr(&self) -> Option<Csr> {
        let mut csr = Csr::with_capacity(self.dim(), self.len());
        for i in 0..self.dim() {
            let (columns, values) = self.slices(i..i + 1);
            let is_inside = columns.last().is_none_or(|&last| Self::index(last) < self.dim());
            if !is_inside || !columns.is_sorted_by(|&j, &k| Self::index(j) < Self::index(k)) {
                return None;
            }
            csr.columns.extend(self.columns(i).map(|j| j as u32));
            csr.values.extend_from_slice(values);
            csr.starts.push(csr.values.len());
        }
        Some(csr)
    }
}

/// A caller's three arrays of compressed rows.
pub(super) struct BorrowedRows<'a, I> {
    /// The row pointers, which rise from 0 to the number of entries.
    starts: &'a [I],
    columns: &'a [I],
    values: &'a [f64],
}

impl<'a, I: Copy + TryInto<usize> + Sync> BorrowedRows<'a, I> {
    /// `None` unless `starts` rises from 0 to the common length of `columns` and `values`.
    pub fn new(starts: &'a [I], columns: &'a [I], values: &'a [f64]) -> Option<Self> {
        let ends = [*starts.first()?, *starts.last()?].map(Self::index);
        let is_valid = ends == [0, values.len()]
            && columns.len() == values.len()
            && starts.iter().map(|&start| Self::index(start)).is_sorted();
        is_valid.then_some(Self { starts, columns, values })
    }
}

impl<I: Copy + TryInto<usize> + Sync> CompressedRows for BorrowedRows<'_, I> {
    type Column = I;

    fn dim(&self) -> usize {
        self.starts.len() - 1
    }

    fn arrays(&self) -> (&[I], &[f64]) {
        (self.columns, self.values)
    }

    #[inline(always)]
    fn start(&self, i: usize) -> usize {
        Self::index(self.starts[i])
    }

    #[inline(always)]
    fn index(column: I) -> usize {
        column.try_into().unwrap_or(usize::MAX)
    }
}

impl CompressedRows for Csr {
    type Column = u32;

    fn dim(&self) -> usize {
        self.dim()
    }

    fn arrays(&self) -> (&[u32], &[f64]) {
        (&self.columns, &self.values)
    }

    #[inline(always)]
    fn start(&self, i: usize) -> usize {
        self.starts[i]
    }

    #[inline(always)]
    fn index(column: u32) -> usize {
        column as usize
    }
}

impl<I: sprs::SpIndex, P: sprs::SpIndex> CompressedRows for sprs::CsMatViewI<'_, f64, I, P> {
    type Column = I;

    fn dim(&self) -> usize {
        self.outer_dims()
    }

    fn arrays(&self) -> (&[I], &[f64]) {
        (self.indices(), self.data())
    }

    #[inline(always)]
    fn start(&self, i: usize) -> usize {
        self.indptr().index(i).index()
    }

    #[inline(always)]
    fn index(column: I) -> usize {
        column.try_index().unwrap_or(usize::MAX)
    }
}
