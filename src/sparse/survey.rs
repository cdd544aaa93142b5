//! What one pass over a matrix's rows learns of it.

use super::discs::Discs;
use crate::context::Fingerprint;

/// The Gershgorin discs of some rows, and the hashes of their entries.
#[derive(Clone, Copy)]
pub(super) struct Survey {
    pub discs: Discs,
    /// The sums of [`entry_hash`](super::symmetry::entry_hash) over the entries below the diagonal, and over those
    /// above.
    pub hashes: [u64; 2],
}

impl Survey {
    /// The survey of no rows, which is the neutral element of [`Self::join`].
    pub const NONE: Self = Self { discs: Discs::NONE, hashes: [0; 2] };

    /// The survey of two sets of rows together.
    #[inline(always)]
    pub fn join(self, other: Self) -> Self {
        let [below, above] = self.hashes;
        let hashes = [below.wrapping_add(other.hashes[0]), above.wrapping_add(other.hashes[1])];
        Self { discs: self.discs.join(other.discs), hashes }
    }

    /// Whether the whole matrix, whose survey this is, equals its transpose, unless the hashes collide.
    pub fn is_symmetric(self) -> bool {
        self.hashes[0] == self.hashes[1]
    }

    /// A hash of the whole matrix, whose survey this is, given its `diagonal`.
    pub fn fingerprint(self, diagonal: &[f64]) -> Fingerprint {
        // The diagonal is hashed in units of its own, which the discs tie to those of the other entries.
        let Discs { largest_entry, floor } = self.discs;
        Fingerprint::default()
            .with_words(&[self.hashes[0]])
            .with_numbers(diagonal)
            .with_numbers(&[largest_entry, floor])
    }
}
