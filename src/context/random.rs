//! Seeded random vectors, and the *risk* of the proofs that rest on them: the probability that such a proof is wrong.

use std::cell::Cell;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::fingerprint::Fingerprint;
use super::space::{CHUNK, Space};

/// The bound on the probability that any probabilistic claim of one solve is wrong. All its proofs divide this among
/// them.
const TOTAL_RISK: f64 = 1e-6;
/// The share of the risk that a context's first proof takes.
const FIRST_SHARE: f64 = 0.75;
/// Mixed into the caller's seed, so that the solver's random starts differ from data drawn with the same seed.
const PROBE_STREAM: u64 = 0x0070_726f_6265;

/// The seed of a context's random vectors, with the failure probability that all proofs from them may use together.
#[derive(Clone, Copy)]
pub(crate) struct Seed {
    value: u64,
    /// The bound on the probability that any proof from this seed's random vectors is wrong.
    risk: f64,
    /// Whether hashes of the problem's data are mixed into `value`.
    follows_data: bool,
}

/// A context's source of random vectors. It also hands out the failure probability that each proof may use.
pub(crate) struct Streams {
    seed: Cell<Seed>,
    /// The number of random streams used so far, one for each vector or auxiliary seed.
    draws: Cell<u64>,
    /// The number of shares of the failure probability handed out so far.
    proofs: Cell<u64>,
}

impl Seed {
    /// The seed of a whole solve, with all of `TOTAL_RISK`. Hashes of the problem's data will be mixed into it.
    pub fn new(seed: u64) -> Self {
        Self { value: mix(seed, PROBE_STREAM), risk: TOTAL_RISK, follows_data: true }
    }

    /// A seed whose random vectors are the same for all problem data. It is only for data that cannot depend on those
    /// vectors.
    pub fn fixed(seed: u64) -> Self {
        Self { follows_data: false, ..Self::new(seed) }
    }

    /// A seed derived from this one, independent for each number `stream`, with the same failure probability.
    pub fn mixed(self, stream: u64) -> Self {
        Self { value: mix(self.value, stream), ..self }
    }

    /// The seed of parallel job number `piece`, independent of the other jobs' seeds, with this seed's failure
    /// probability.
    pub(super) fn piece(self, piece: usize) -> Self {
        Self { risk: self.risk, ..Self::new(mix(self.value, piece as u64)) }
    }
}

impl Streams {
    pub(super) fn new(seed: Seed) -> Self {
        Self { seed: Cell::new(seed), draws: Cell::new(0), proofs: Cell::new(0) }
    }

    /// The current seed, with all hashes of the data that have been mixed in so far.
    pub fn seed(&self) -> Seed {
        self.seed.get()
    }

    /// Mixes a hash of the problem's data into the seed, unless the seed is a fixed one.
    pub(super) fn absorb(&self, Fingerprint(data): Fingerprint) {
        self.seed.update(|seed| if seed.follows_data { seed.mixed(data) } else { seed });
    }

    /// Fills x with fresh standard normal numbers.
    pub fn draw(&self, space: &Space, x: &mut [f64]) {
        fill_normal(space, x, self.next_stream());
    }

    /// The seed of the next unused random stream, which is then counted as used.
    fn next_stream(&self) -> u64 {
        mix(self.seed().value, self.draws.replace(self.draws.get() + 1))
    }

    /// An independent seed for an auxiliary context, which takes one share of the failure probability.
    pub(super) fn auxiliary(&self) -> Seed {
        Seed { risk: self.take_risk(), ..Seed::new(self.next_stream()) }
    }

    /// Hands out the probability with which one more proof may be wrong. The first, which is mostly the only one, gets
    /// `FIRST_SHARE` of the seed's risk. Proof j > 1 gets 1/(j(j − 1)) of the rest, and these shares add up to one.
    pub fn take_risk(&self) -> f64 {
        self.proofs.set(self.proofs.get() + 1);
        let j = self.proofs.get() as f64;
        self.seed.get().risk * if j == 1.0 { FIRST_SHARE } else { (1.0 - FIRST_SHARE) / (j * (j - 1.0)) }
    }

    /// The parent seed of `pieces` parallel jobs, which divide one share of the failure probability equally.
    pub(super) fn share(&self, pieces: usize) -> Seed {
        Seed { risk: self.take_risk() / pieces as f64, ..self.seed.get() }
    }
}

/// Fills x with independent standard normal numbers, which depend on `seed` alone.
pub(crate) fn fill_normal(space: &Space, x: &mut [f64], seed: u64) {
    space.fold_chunks(x.len(), 8, [x], |at, [x]| {
        // Each chunk of the whole vector has its own random stream, however the rows are divided among ranks. A chunk
        // of this rank's rows may overlap two chunks of the whole vector.
        let row = space.first_row() + at.start;
        let (head, tail) = x.split_at_mut(x.len().min(CHUNK - row % CHUNK));
        let pieces = [(row, head), (row.next_multiple_of(CHUNK), tail)];
        for (row, piece) in pieces.into_iter().filter(|(_, piece)| !piece.is_empty()) {
            let rng = Xoshiro256PlusPlus::seed_from_u64(mix(seed, (row - row % CHUNK) as u64));
            piece.iter_mut().zip(rng.sample_iter(StandardNormal).skip(row % CHUNK)).for_each(|(x, normal)| *x = normal);
        }
        []
    });
}

/// Derives from `seed` the seed of its random stream number `stream`.
pub(crate) fn mix(seed: u64, stream: u64) -> u64 {
    let first: u64 = Xoshiro256PlusPlus::seed_from_u64(seed).random();
    Xoshiro256PlusPlus::seed_from_u64(first ^ stream).random()
}
