//! What one pass over the entries tells of the spectrum. By Gershgorin's theorem, λ₁ ≥ minᵢ (aᵢᵢ − Σⱼ≠ᵢ|aᵢⱼ|).

use super::csr::Csr;
use crate::context::space::{CHUNK, LOCAL};

/// A sum of this many terms errs by no more than a claim concedes to each entry.
const CONCEDED_TERMS: usize = 14;

#[derive(Clone, Copy)]
pub(super) struct Discs {
    pub largest_entry: f64,
    /// Under λ₁.
    pub floor: f64,
}

impl Discs {
    const NONE: Self = Self { largest_entry: 0.0, floor: f64::INFINITY };

    pub fn of_sparse(csr: &Csr) -> Self {
        let n = csr.dim();
        let with_row = |discs: Self, i: usize| {
            let at = csr.starts[i]..csr.starts[i + 1];
            discs.with_row(i, csr.columns[at.clone()].iter().map(|&j| j as usize).zip(&csr.values[at]))
        };
        let firsts: Vec<usize> = (0..n).step_by(CHUNK).collect();
        let parts =
            LOCAL.map(&firsts, csr.values.len(), |&first| (first..n.min(first + CHUNK)).fold(Self::NONE, with_row));
        parts.into_iter().fold(Self::NONE, Self::join)
    }

    fn join(self, other: Self) -> Self {
        Self { largest_entry: self.largest_entry.max(other.largest_entry), floor: self.floor.min(other.floor) }
    }

    pub fn of_dense(dim: usize, entries: &[f64]) -> Self {
        entries.chunks(dim).enumerate().fold(Self::NONE, |discs, (i, row)| discs.with_row(i, row.iter().enumerate()))
    }

    #[inline(always)]
    fn with_row<'r>(self, i: usize, row: impl ExactSizeIterator<Item = (usize, &'r f64)>) -> Self {
        let unconceded = row.len().saturating_sub(CONCEDED_TERMS) as f64 * f64::EPSILON;
        let mut largest = 0;
        let mut center = 0;
        let mut radius = 0.0;
        // On the bits, so that there is no branch. Magnitudes are ordered as their bits are.
        for (j, value) in row {
            let on_diagonal = u64::from(i == j).wrapping_neg();
            center |= value.to_bits() & on_diagonal;
            radius += f64::from_bits(value.abs().to_bits() & !on_diagonal);
            largest = value.abs().to_bits().max(largest);
        }
        let floor = f64::from_bits(center) - radius * (1.0 + unconceded);
        self.join(Self { largest_entry: f64::from_bits(largest), floor })
    }
}
