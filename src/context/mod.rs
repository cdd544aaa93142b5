//! What one solve owns, and hands down to everything that works for it.
//!
//! | Part | Owns |
//! |---|---|
//! | [`Space`] | the threads and the ranks, and every reduction over a vector of length n |
//! | [`Streams`] | random vectors, and the budget of risk for the proofs that rest on them |
//! | [`Monitor`] | the clock, the observer, the counters and the reason to stop |
//! | [`Allowance`] | the memory that may be used for stored vectors and factors |

mod buffer;
mod collective;
mod detach;
mod fingerprint;
mod machine;
pub(crate) mod memory;
mod meter;
mod monitor;
pub(crate) mod random;
pub(crate) mod ranks;
pub(crate) mod space;
mod streaming;
mod team;
mod tuner;

pub(crate) use self::buffer::Buffer;
pub(crate) use self::fingerprint::{Fingerprint, Unit};
pub(crate) use self::memory::{
    Allowance, LEAST_VECTORS, Lease, WORK_VECTORS, check_available, is_available, mebibytes, vector_bytes,
};
pub(crate) use self::meter::Meter;
pub(crate) use self::monitor::Monitor;
pub(crate) use self::random::{Seed, mix};
pub(crate) use self::ranks::{Ranks, needs_one_process};
pub(crate) use self::space::{CHUNK, LOCAL, Space, has_fused_multiply_add, has_threads, in_widest_registers, inlined};
pub(crate) use self::streaming::store_past_cache;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use self::random::Streams;
use self::tuner::Tuner;
use crate::{MethodRun, Settings};

/// The seconds that a cancelled solve may still spend on forming its best point. See [`Context::products_in_grace`].
const GRACE_SECONDS: f64 = 0.25;

/// The resources of one thread of work in a solve. Work that runs in parallel gets contexts of its own from a [`Fork`].
pub(crate) struct Context {
    /// The threads and ranks (processes) that share the work on vectors of length n.
    pub space: Space,
    /// The source of random vectors, and of the failure probability that each proof from one may use.
    pub random: Streams,
    /// The clock, the counters and the reason to stop, which all contexts of the solve share.
    pub monitor: Arc<Monitor>,
    /// The memory budget for stored vectors and factors.
    pub memory: Allowance,
    /// Vectors of length n whose allocations are free to be used again.
    pub spare: RefCell<Vec<Vec<f64>>>,
    /// Whether the solver's buffers outlive this solve, so that storing a vector seldom touches fresh memory.
    pub keeps_buffers: bool,
    /// The methods that have run in this context, with their product counts, in order of first use.
    pub methods: RefCell<Vec<MethodRun>>,
    /// The workspace of a product with a stored matrix, which only some layouts need.
    pub scratch: RefCell<Vec<f64>>,
    /// The number of matrix-vector products made in this context.
    products: Cell<usize>,
    /// Times the products, to decide whether passes over vectors run on one thread or on several.
    tuner: RefCell<Tuner>,
}

/// What other threads need to make contexts of their own, with shares of the risk and the memory.
pub(crate) struct Fork {
    /// The seed from which each new context derives its own, with the failure probability that each may use.
    seed: Seed,
    /// The solve's clock, counters and reason to stop, which the new contexts share.
    monitor: Arc<Monitor>,
    /// The memory allowance of each new context, in bytes.
    memory: usize,
}

impl Context {
    /// The most spare vectors that are kept: a step, its gradient found in two ways, its residual, a direction, and the
    /// argument of a product under a metric.
    pub const SPARE_VECTORS: usize = 6;

    /// The context of a solve with these settings, whose random vectors come from `seed`. It starts the clock.
    pub fn new(space: Space, settings: &Settings, seed: Seed) -> Self {
        let monitor = Monitor::new(settings.time_limit, settings.observer.clone()).within(&space);
        Self::from_parts(space, seed, Arc::new(monitor), Allowance::mebibytes(settings.memory_mib))
    }

    /// A context with the given monitor and memory allowance, which may be shared, and with no products counted yet.
    pub fn from_parts(space: Space, seed: Seed, monitor: Arc<Monitor>, memory: Allowance) -> Self {
        space.set_serial(false);
        Self {
            space,
            random: Streams::new(seed),
            monitor,
            memory,
            spare: RefCell::default(),
            scratch: RefCell::default(),
            keeps_buffers: false,
            methods: RefCell::default(),
            products: Cell::new(0),
            tuner: RefCell::new(Tuner::new()),
        }
    }

    /// A context for work on another operator. It shares this context's space and memory allowance, draws fresh random
    /// vectors, and has no time limit or observer.
    pub fn auxiliary(&self) -> Self {
        let monitor = Arc::new(Monitor::new(None, None));
        Self::from_parts(self.space.clone(), self.random.auxiliary(), monitor, self.memory.clone())
    }

    /// As [`Self::auxiliary`], with what is left of the time limit, and with the observer.
    pub fn auxiliary_within_limits(&self) -> Self {
        Self { monitor: Arc::new(self.monitor.with_own_counts()), ..self.auxiliary() }
    }

    /// A vector of n zeros, in a recycled allocation if there is one.
    pub fn zeros(&self, n: usize) -> Vec<f64> {
        let Some(mut vector) = self.spare.borrow_mut().pop() else { return vec![0.0; n] };
        vector.clear();
        vector.resize(n, 0.0);
        vector
    }

    /// A copy of x, in a recycled allocation if there is one.
    pub fn copy(&self, x: &[f64]) -> Vec<f64> {
        let mut vector = self.spare.borrow_mut().pop().unwrap_or_default();
        x.clone_into(&mut vector);
        vector
    }

    /// Keeps a vector's memory for [`Self::zeros`] and [`Self::copy`].
    pub fn recycle(&self, vector: Vec<f64>) {
        let mut spare = self.spare.borrow_mut();
        if spare.len() < Self::SPARE_VECTORS {
            spare.push(vector);
        }
    }

    /// Makes all later random vectors depend on a hash of the problem's data. Each rank passes the hash of its own
    /// rows.
    pub fn seed_from(&self, data: Fingerprint) {
        self.random.absorb(self.space.whole_fingerprint(data));
    }

    /// The number of products that a cancelled solve may still make: as many as fit in `GRACE_SECONDS` at the rate so
    /// far.
    pub fn products_in_grace(&self) -> usize {
        (self.monitor.products.get() as f64 * GRACE_SECONDS / self.seconds()) as usize
    }

    /// The seconds since the solve began, on the slowest rank.
    pub fn seconds(&self) -> f64 {
        self.space.max(std::iter::once(self.monitor.seconds()))
    }

    /// The number of matrix-vector products made in this context. The monitor counts the products of the whole solve.
    pub fn products(&self) -> usize {
        self.products.get()
    }

    /// Counts `count` matrix-vector products that are about to be made in one sweep, and lets the tuner choose whether
    /// that sweep uses one thread or several.
    pub fn count_products(&self, count: usize) {
        self.products.set(self.products() + count);
        self.monitor.products.add(count);
        self.space.set_serial(self.tuner.borrow_mut().tick());
    }

    /// Adds a run's products to the entry for its method and preconditioner in [`Self::methods`].
    pub fn record(&self, run: MethodRun) {
        let mut methods = self.methods.borrow_mut();
        let key = |run: &MethodRun| (run.method, run.preconditioner);
        match methods.iter_mut().find(|known| key(known) == key(&run)) {
            Some(known) => known.products += run.products,
            None => methods.push(run),
        }
    }

    /// Prepares contexts for `pieces` parallel jobs. The jobs divide one share of the failure probability among them,
    /// and the `at_once` that run at the same time divide the memory that is left.
    pub fn fork(&self, pieces: usize, at_once: usize) -> Fork {
        let memory = self.memory.left() / at_once;
        Fork { seed: self.random.share(pieces), monitor: Arc::clone(&self.monitor), memory }
    }
}

impl Fork {
    /// The context for job number `piece`, with random vectors and a memory allowance of its own.
    pub fn context(&self, piece: usize) -> Context {
        let memory = Allowance::new(self.memory);
        Context::from_parts(Space::default(), self.seed.piece(piece), Arc::clone(&self.monitor), memory)
    }
}
