//! What one pass over the entries tells of the spectrum. By Gershgorin's theorem, λ₁ ≥ minᵢ (aᵢᵢ − Σⱼ≠ᵢ|aᵢⱼ|).

use super::csr::Csr;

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
        (0..csr.dim()).fold(Self::NONE, |discs, i| {
            let at = csr.starts[i]..csr.starts[i + 1];
            discs.with_row(i, csr.columns[at.clone()].iter().map(|&j| j as usize).zip(&csr.values[at]))
        })
    }

    pub fn of_dense(dim: usize, entries: &[f64]) -> Self {
        entries.chunks(dim).enumerate().fold(Self::NONE, |discs, (i, row)| discs.with_row(i, row.iter().enumerate()))
    }

    #[inline(always)]
    fn with_row<'r>(self, i: usize, row: impl ExactSizeIterator<Item = (usize, &'r f64)>) -> Self {
        let unconceded = row.len().saturating_sub(CONCEDED_TERMS) as f64 * f64::EPSILON;
        let mut largest = 0.0;
        let mut center = 0.0;
        let mut radius = 0.0;
        for (j, &value) in row {
            let on_diagonal = value * f64::from(u8::from(i == j));
            center += on_diagonal;
            radius += (value - on_diagonal).abs();
            largest = if value.abs() > largest { value.abs() } else { largest };
        }
        Self {
            largest_entry: self.largest_entry.max(largest),
            floor: self.floor.min(center - radius * (1.0 + unconceded)),
        }
    }
}
