//! Seeded random vectors, and the chance of being wrong that proofs from them may take.

use std::cell::Cell;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::fingerprint::Fingerprint;
use super::space::{CHUNK, Space};

/// The chance that any probabilistic claim of one solve is wrong.
const TOTAL_RISK: f64 = 1e-6;
/// Keeps our random starts apart from data that was drawn with the same seed.
const PROBE_STREAM: u64 = 0x0070_726f_6265;

/// A seed, and the risk that all proofs from it may take together.
#[derive(Clone, Copy)]
pub(crate) struct Seed {
    value: u64,
    risk: f64,
    /// Whether the data's fingerprints are mixed into `value`.
    follows_data: bool,
}

pub(crate) struct Streams {
    seed: Cell<Seed>,
    draws: Cell<u64>,
    proofs: Cell<u64>,
}

impl Seed {
    pub fn new(seed: u64) -> Self {
        Self { value: mix(seed, PROBE_STREAM), risk: TOTAL_RISK, follows_data: true }
    }

    /// A seed whose random vectors are the same for all data. It is only for data that cannot depend on them.
    pub fn fixed(seed: u64) -> Self {
        Self { follows_data: false, ..Self::new(seed) }
    }

    /// An independent seed with the same risk, for each `stream`.
    pub fn mixed(self, stream: u64) -> Self {
        Self { value: mix(self.value, stream), ..self }
    }

    /// An independent seed with the same risk.
    pub(super) fn piece(self, piece: usize) -> Self {
        Self { risk: self.risk, ..Self::new(mix(self.value, piece as u64)) }
    }
}

impl Streams {
    pub(super) fn new(seed: Seed) -> Self {
        Self { seed: Cell::new(seed), draws: Cell::new(0), proofs: Cell::new(0) }
    }

    /// The seed, with all the fingerprints so far.
    pub fn seed(&self) -> Seed {
        self.seed.get()
    }

    /// Mixes a fingerprint of the data into the seed.
    pub(super) fn absorb(&self, Fingerprint(data): Fingerprint) {
        self.seed.update(|seed| if seed.follows_data { seed.mixed(data) } else { seed });
    }

    /// Fills x with fresh standard normal numbers.
    pub fn draw(&self, space: &Space, x: &mut [f64]) {
        let stream = self.draws.replace(self.draws.get() + 1);
        fill_normal(space, x, mix(self.seed.get().value, stream));
    }

    /// An independent seed, with one share of the risk.
    pub(super) fn auxiliary(&self) -> Seed {
        Seed {
            risk: self.take_risk(),
            ..Seed::new(mix(self.seed.get().value, self.draws.replace(self.draws.get() + 1)))
        }
    }

    /// The chance of being wrong that one more proof may take. The shares 1/(j(j + 1)) add up to one.
    pub fn take_risk(&self) -> f64 {
        self.proofs.set(self.proofs.get() + 1);
        let j = self.proofs.get() as f64;
        self.seed.get().risk / (j * (j + 1.0))
    }

    /// The seed for `pieces` pieces of work, which divide one share of the risk among them.
    pub(super) fn share(&self, pieces: usize) -> Seed {
        Seed { risk: self.take_risk() / pieces as f64, ..self.seed.get() }
    }
}

/// Fills x with independent standard normal numbers, which depend on `seed` alone.
pub(crate) fn fill_normal(space: &Space, x: &mut [f64], seed: u64) {
    space.fold_chunks(x.len(), 8, [x], |at, [x]| {
        // Each chunk of the whole vector has a stream, however the rows are shared.
        let row = space.first_row() + at.start;
        let (head, tail) = x.split_at_mut(x.len().min(CHUNK - row % CHUNK));
        for (row, piece) in
            [(row, head), (row.next_multiple_of(CHUNK), tail)].into_iter().filter(|part| !part.1.is_empty())
        {
            let rng = Xoshiro256PlusPlus::seed_from_u64(mix(seed, (row - row % CHUNK) as u64));
            piece.iter_mut().zip(rng.sample_iter(StandardNormal).skip(row % CHUNK)).for_each(|(x, normal)| *x = normal);
        }
        []
    });
}

/// A seed for stream number `stream` of `seed`.
pub(crate) fn mix(seed: u64, stream: u64) -> u64 {
    let first: u64 = Xoshiro256PlusPlus::seed_from_u64(seed).random();
    Xoshiro256PlusPlus::seed_from_u64(first ^ stream).random()
}
