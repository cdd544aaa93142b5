//! What one solve owns, and hands down to everything that works for it.
//!
//! | Part | Owns |
//! |---|---|
//! | [`Space`] | the threads and the ranks, and every reduction over a vector of length n |
//! | [`Streams`] | random vectors, and the budget of risk for the proofs that rest on them |
//! | [`Monitor`] | the clock, the observer, the counters and the reason to stop |
//! | [`Allowance`] | the memory that may be used for stored vectors and factors |

pub(crate) mod buffer;
mod collective;
mod detach;
pub(crate) mod fingerprint;
mod machine;
pub(crate) mod memory;
pub(crate) mod meter;
pub(crate) mod monitor;
pub(crate) mod random;
pub(crate) mod ranks;
pub(crate) mod space;
mod team;
mod tuner;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use self::fingerprint::Fingerprint;
use self::memory::Allowance;
use self::monitor::Monitor;
use self::random::{Seed, Streams};
use self::space::Space;
use self::tuner::Tuner;
use crate::settings::Settings;
use crate::solution::MethodRun;

/// The seconds that a cancelled solve may still spend on forming its best point.
const GRACE_SECONDS: f64 = 0.25;

/// The context of one thread of work. Work that is done side by side gets its own from a [`Fork`].
pub(crate) struct Context {
    pub space: Space,
    pub random: Streams,
    pub monitor: Arc<Monitor>,
    pub memory: Allowance,
    /// Vectors of length n that are free to be used again.
    pub spare: RefCell<Vec<Vec<f64>>>,
    /// Whether the solver's buffers outlive this solve, so that storing a vector seldom touches fresh memory.
    pub keeps_buffers: bool,
    /// The methods that have run in this context, in the order in which they first did.
    pub methods: RefCell<Vec<MethodRun>>,
    products: Cell<usize>,
    tuner: RefCell<Tuner>,
}

/// What other threads need to make contexts of their own, with shares of the risk and the memory.
pub(crate) struct Fork {
    seed: Seed,
    monitor: Arc<Monitor>,
    memory: usize,
}

impl Context {
    /// The most spare vectors that are kept: a step, its gradient found in two ways, its residual, a direction, and the
    /// argument of a product under a metric.
    pub const SPARE_VECTORS: usize = 6;

    /// Starts the clock.
    pub fn new(space: Space, settings: &Settings) -> Self {
        Self::seeded(space, settings, Seed::new(settings.seed))
    }

    /// As [`Self::new`], with this seed in place of the one in the settings.
    pub fn seeded(space: Space, settings: &Settings, seed: Seed) -> Self {
        let monitor = Monitor::new(settings.time_limit, settings.observer.clone()).within(&space);
        Self::from_parts(space, seed, Arc::new(monitor), Allowance::mebibytes(settings.memory_mib))
    }

    pub fn from_parts(space: Space, seed: Seed, monitor: Arc<Monitor>, memory: Allowance) -> Self {
        space.set_serial(false);
        Self {
            space,
            random: Streams::new(seed),
            monitor,
            memory,
            spare: RefCell::default(),
            keeps_buffers: false,
            methods: RefCell::default(),
            products: Cell::new(0),
            tuner: RefCell::new(Tuner::new()),
        }
    }

    /// A context for work on another operator, with the same space and memory, and no clock. Its random vectors are fresh.
    pub fn auxiliary(&self) -> Self {
        let monitor = Arc::new(Monitor::new(None, None));
        Self::from_parts(self.space.clone(), self.random.auxiliary(), monitor, self.memory.clone())
    }

    /// A vector of n zeros, in spare memory if there is any.
    pub fn zeros(&self, n: usize) -> Vec<f64> {
        let Some(mut vector) = self.spare.borrow_mut().pop() else { return vec![0.0; n] };
        vector.clear();
        vector.resize(n, 0.0);
        vector
    }

    /// A copy of x, in spare memory if there is any.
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

    /// Makes all later random vectors depend on these data, of which each rank gives its own part.
    pub fn seed_from(&self, data: Fingerprint) {
        self.random.absorb(self.space.whole_fingerprint(data));
    }

    /// The products that a cancelled solve may still make, at the rate so far.
    pub fn products_in_grace(&self) -> usize {
        (self.monitor.products.get() as f64 * GRACE_SECONDS / self.seconds()) as usize
    }

    /// The seconds so far, on the slowest rank.
    pub fn seconds(&self) -> f64 {
        self.space.max(std::iter::once(self.monitor.seconds()))
    }

    /// The products made in this context. The monitor counts those of the whole solve.
    pub fn products(&self) -> usize {
        self.products.get()
    }

    /// Notes that some products begin.
    pub fn count_products(&self, count: usize) {
        self.products.set(self.products() + count);
        self.monitor.products.add(count);
        self.space.set_serial(self.tuner.borrow_mut().tick());
    }

    /// Adds a run's products to the entry for its method and preconditioner in [`Self::methods`].
    pub fn record(&self, run: MethodRun) {
        let mut methods = self.methods.borrow_mut();
        match methods.iter_mut().find(|known| (known.method, known.preconditioner) == (run.method, run.preconditioner))
        {
            Some(known) => known.products += run.products,
            None => methods.push(run),
        }
    }

    /// A fork for `pieces` contexts, of which `at_once` share the memory that is left.
    pub fn fork(&self, pieces: usize, at_once: usize) -> Fork {
        Fork {
            seed: self.random.share(pieces),
            monitor: Arc::clone(&self.monitor),
            memory: self.memory.left() / at_once,
        }
    }
}

impl Fork {
    pub fn context(&self, piece: usize) -> Context {
        Context::from_parts(
            Space::default(),
            self.seed.piece(piece),
            Arc::clone(&self.monitor),
            Allowance::new(self.memory),
        )
    }
}
