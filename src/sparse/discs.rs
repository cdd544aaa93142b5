//! What one pass over the entries tells of the spectrum. By Gershgorin's theorem, λ₁ ≥ minᵢ (aᵢᵢ − Σⱼ≠ᵢ|aᵢⱼ|).

use std::array::from_fn;
use std::cell::Cell;

use super::csr::Csr;
use super::tiled::Tiled;
use crate::context::{Buffer, CHUNK, LOCAL};
use crate::linalg::two_sum;

/// A row's Gershgorin radius is multiplied by 1 + (entries − CONCEDED_TERMS)·ε, if that exceeds 1, to cover the
/// rounding of its sum. A shorter sum errs by no more than the relative change of each entry that the solver's claims
/// allow.
const CONCEDED_TERMS: u32 = 14;

/// A summary of the Gershgorin discs of some rows of a matrix.
#[derive(Clone, Copy)]
pub(super) struct Discs {
    /// The largest magnitude of an entry in these rows.
    pub largest_entry: f64,
    /// The leftmost point of these rows' discs. Over all rows, it is a lower bound on the lowest eigenvalue λ₁.
    pub floor: f64,
}

impl Discs {
    /// The summary of no rows, which is the neutral element of [`Self::join`].
    pub const NONE: Self = Self { largest_entry: 0.0, floor: f64::INFINITY };

    /// The Gershgorin bound and the largest entry of a sparse matrix.
    pub fn of_sparse(csr: &Csr) -> Self {
        let n = csr.dim();
        let with_row = |discs: Self, i: usize| discs.with_row(i, csr.row(i), csr.starts[i + 1] - csr.starts[i]);
        let firsts: Vec<usize> = (0..n).step_by(CHUNK).collect();
        let parts =
            LOCAL.map(&firsts, csr.values.len(), |&first| (first..n.min(first + CHUNK)).fold(Self::NONE, with_row));
        parts.into_iter().fold(Self::NONE, Self::join)
    }

    /// The Gershgorin bound and the `largest_entry` of a tiled matrix, from one pass over its tiles.
    pub fn of_tiled(tiled: &Tiled, largest_entry: f64) -> Self {
        let mut radii = Buffer::zeros(tiled.grid.blocks.dim);
        tiled.grid.blocks.for_each_tile(&LOCAL, tiled.nonzeros, &mut radii, &|tile, sides| {
            let [rows, columns] = sides.map(|side| Cell::from_mut(side).as_slice_of_cells());
            let columns = if tile[0] == tile[1] { rows } else { columns };
            tiled.for_each_in_tile(tile, |[i, j], value| {
                rows[i].update(|radius| sum_rounded_up(radius, value.abs()));
                columns[j].update(|radius| sum_rounded_up(radius, value.abs()));
            });
        });
        // The radii are rounded up already, as if each were a single term.
        let disc = |(&center, &radius): (&f64, &f64)| Self::of_row(center, radius, largest_entry, 1);
        tiled.diagonal().iter().zip(radii.iter()).map(disc).fold(Self::NONE, Self::join)
    }

    /// The summary of one row of `length` entries, whose disc has this centre and radius.
    #[inline(always)]
    pub fn of_row(center: f64, radius: f64, largest_entry: f64, length: u32) -> Self {
        // floor = centre − radius·(1 + the rounding error of the terms beyond `CONCEDED_TERMS`)
        let unconceded = f64::from(length.saturating_sub(CONCEDED_TERMS)) * f64::EPSILON;
        Self { largest_entry, floor: center - radius * (1.0 + unconceded) }
    }

    /// The summary of the discs of two sets of rows together: the larger entry, and the lower bound that is lower.
    #[inline(always)]
    pub fn join(self, other: Self) -> Self {
        Self {
            largest_entry: if other.largest_entry > self.largest_entry { other } else { self }.largest_entry,
            floor: if other.floor < self.floor { other } else { self }.floor,
        }
    }

    /// The summary with the disc of row i included. `row` gives its `length` entries as (column, value).
    #[inline(always)]
    fn with_row(self, i: usize, row: impl Iterator<Item = (usize, f64)>, length: usize) -> Self {
        let mut sums = RowSums::<1>::EMPTY;
        row.for_each(|(j, value)| sums.add(0, i == j, value));
        self.join(sums.discs(&[length as u32]))
    }
}

/// a + b rounded upwards, for a, b ≥ 0. A Gershgorin radius that is summed in this way is never too small.
#[inline(always)]
fn sum_rounded_up(a: f64, b: f64) -> f64 {
    let [sum, error] = two_sum(a, b);
    f64::from_bits(sum.to_bits() + u64::from(error > 0.0))
}

/// The largest magnitude of some entries. It is not finite if one of them is not.
#[inline(always)]
pub(super) fn largest_magnitude(entries: &[f64]) -> f64 {
    // Magnitudes have the order of their bits, in which ∞ and NaN come last.
    f64::from_bits(entries.iter().fold(0, |most, entry| most.max(entry.abs().to_bits() as i64)) as u64)
}

/// The sum and the largest of the magnitudes of some entries.
#[inline(always)]
pub(super) fn magnitudes(entries: &[f64]) -> (f64, f64) {
    /// The number of sums that advance together, in vector registers.
    const TOGETHER: usize = 16;
    let (groups, rest) = entries.as_chunks::<TOGETHER>();
    let larger = |most: f64, entry: f64| if entry.abs() > most { entry.abs() } else { most };
    let (mut sums, mut largest) = ([0.0; TOGETHER], [0.0; TOGETHER]);
    for group in groups {
        sums = from_fn(|k| sums[k] + group[k].abs());
        largest = from_fn(|k| larger(largest[k], group[k]));
    }
    // Without this barrier the compiler vectorises the loop above to suit the sums below.
    let (sums, largest) = std::hint::black_box((sums, largest));
    (sums.iter().chain(rest).map(|entry| entry.abs()).sum(), largest.iter().chain(rest).copied().fold(0.0, larger))
}

/// The running sums for the Gershgorin discs of `N` rows, which advance together.
pub(super) struct RowSums<const N: usize> {
    /// For each row, the largest magnitude of an entry so far.
    largest: [f64; N],
    /// For each row, the centre of its disc: the diagonal entry.
    center: [f64; N],
    /// For each row, the radius of its disc: the sum of the magnitudes off the diagonal so far.
    radius: [f64; N],
}

impl<const N: usize> RowSums<N> {
    /// The sums before any entry is added.
    pub const EMPTY: Self = Self { largest: [0.0; N], center: [0.0; N], radius: [0.0; N] };

    /// Adds an entry of row k to its disc's centre if `is_diagonal`, and else to its radius. Bit masks avoid a branch.
    #[inline(always)]
    pub fn add(&mut self, k: usize, is_diagonal: bool, value: f64) {
        let on_diagonal = u64::from(is_diagonal).wrapping_neg();
        self.center[k] += f64::from_bits(value.to_bits() & on_diagonal);
        self.radius[k] += f64::from_bits(value.abs().to_bits() & !on_diagonal);
        self.largest[k] = if value.abs() > self.largest[k] { value.abs() } else { self.largest[k] };
    }

    /// The summary of the discs of the first `lengths.len()` rows, where row k has `lengths[k]` entries.
    #[inline(always)]
    pub fn discs(&self, lengths: &[u32]) -> Discs {
        (0..N).zip(lengths).fold(Discs::NONE, |discs, (k, length)| {
            discs.join(Discs::of_row(self.center[k], self.radius[k], self.largest[k], *length))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_is_rounded_up_only_if_it_is_inexact() {
        assert_eq!(sum_rounded_up(1.0, 1e-30), 1f64.next_up());
        assert_eq!(sum_rounded_up(0.75 * f64::EPSILON, 1.0), 1f64.next_up());
        assert_eq!(sum_rounded_up(3.0, 0.5), 3.5);
    }
}
