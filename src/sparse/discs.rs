//! What one pass over the entries tells of the spectrum. By Gershgorin's theorem, λ₁ ≥ minᵢ (aᵢᵢ − Σⱼ≠ᵢ|aᵢⱼ|).

use super::csr::Csr;
use crate::context::space::{CHUNK, LOCAL};

/// A sum of this many terms errs by no more than a claim concedes to each entry.
const CONCEDED_TERMS: u32 = 14;

#[derive(Clone, Copy)]
pub(super) struct Discs {
    pub largest_entry: f64,
    /// Under λ₁.
    pub floor: f64,
}

impl Discs {
    pub const NONE: Self = Self { largest_entry: 0.0, floor: f64::INFINITY };

    pub fn of_sparse(csr: &Csr) -> Self {
        let n = csr.dim();
        let with_row = |discs: Self, i: usize| discs.with_row(i, csr.row(i), csr.starts[i + 1] - csr.starts[i]);
        let firsts: Vec<usize> = (0..n).step_by(CHUNK).collect();
        let parts =
            LOCAL.map(&firsts, csr.values.len(), |&first| (first..n.min(first + CHUNK)).fold(Self::NONE, with_row));
        parts.into_iter().fold(Self::NONE, Self::join)
    }

    pub fn of_dense(dim: usize, entries: &[f64]) -> Self {
        let rows = entries.chunks(dim).enumerate();
        rows.fold(Self::NONE, |discs, (i, row)| discs.with_row(i, row.iter().copied().enumerate(), dim))
    }

    #[inline(always)]
    pub fn join(self, other: Self) -> Self {
        Self {
            largest_entry: if other.largest_entry > self.largest_entry { other } else { self }.largest_entry,
            floor: if other.floor < self.floor { other } else { self }.floor,
        }
    }

    #[inline(always)]
    fn with_row(self, i: usize, row: impl Iterator<Item = (usize, f64)>, length: usize) -> Self {
        let mut sums = RowSums::<1>::EMPTY;
        row.for_each(|(j, value)| sums.add(0, i == j, value));
        self.join(sums.discs(&[length as u32]))
    }
}

/// The sums of `N` rows, side by side.
pub(super) struct RowSums<const N: usize> {
    largest: [f64; N],
    center: [f64; N],
    radius: [f64; N],
}

impl<const N: usize> RowSums<N> {
    pub const EMPTY: Self = Self { largest: [0.0; N], center: [0.0; N], radius: [0.0; N] };

    /// Adds an entry to row k. On the bits, so that there is no branch.
    #[inline(always)]
    pub fn add(&mut self, k: usize, is_diagonal: bool, value: f64) {
        let on_diagonal = u64::from(is_diagonal).wrapping_neg();
        self.center[k] += f64::from_bits(value.to_bits() & on_diagonal);
        self.radius[k] += f64::from_bits(value.abs().to_bits() & !on_diagonal);
        self.largest[k] = if value.abs() > self.largest[k] { value.abs() } else { self.largest[k] };
    }

    /// The discs of the first rows, which have these numbers of entries.
    #[inline(always)]
    pub fn discs(&self, lengths: &[u32]) -> Discs {
        (0..N).zip(lengths).fold(Discs::NONE, |discs, (k, length)| {
            let unconceded = f64::from(length.saturating_sub(CONCEDED_TERMS)) * f64::EPSILON;
            let floor = self.center[k] - self.radius[k] * (1.0 + unconceded);
            discs.join(Discs { largest_entry: self.largest[k], floor })
        })
    }
}
