//! The state that all threads of one solve share: the clock, the counts, the observer and the reason to stop.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use super::ranks::Partition;
use super::space::Space;
use crate::error::{Error, Halt, Result};
use crate::{Observer, Progress, Proof, Stop};

/// The state that all threads of one solve share: the clock, the counts, the observer and the reason to stop.
pub(crate) struct Monitor {
    /// The time at which the solve began.
    start: Instant,
    time_limit: Option<Duration>,
    /// The caller's callback, which is told the progress and may cancel the solve.
    observer: Option<Observer>,
    /// The ranks (processes) that must agree before the solve stops. `None` in a single process.
    partition: Option<Arc<Partition>>,
    /// The progress that the observer is told next, apart from the time and the counts.
    shown: Mutex<Progress>,
    /// The reason to stop all work, once there is one: the time limit or a cancellation.
    halt: OnceLock<Stop>,
    /// The first reason for which one part of the work gave up while the rest went on.
    shortfall: OnceLock<Stop>,
    /// Nanoseconds of the time limit that are kept back for forming points.
    reserved: AtomicU64,
    /// Whether a bound from a random start was used, which makes the proof probabilistic.
    has_random_proof: AtomicBool,
    /// Whether the caller's unproved lower bound on the lowest eigenvalue was used.
    has_assumption: AtomicBool,
    /// Whether rounding errors kept some lower bound from being as high as was needed.
    has_met_rounding: AtomicBool,
    /// The number of matrix-vector products in the whole solve.
    pub products: Counter,
    /// The number of matrix factorisations in the whole solve.
    pub factorizations: Counter,
    /// The number of search nodes in the whole solve.
    pub nodes: Counter,
}

/// Time that is kept back from a solve's time limit, until the reservation is dropped.
pub(crate) struct Reservation<'m> {
    monitor: &'m Monitor,
    nanoseconds: u64,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.monitor.reserved.fetch_sub(self.nanoseconds, Relaxed);
    }
}

/// A count that several threads may add to.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Monitor {
    /// A monitor for a solve in a single process. Its clock starts now.
    pub fn new(time_limit: Option<Duration>, observer: Option<Observer>) -> Self {
        Self {
            start: Instant::now(),
            time_limit,
            observer,
            partition: None,
            shown: Mutex::default(),
            halt: OnceLock::new(),
            shortfall: OnceLock::new(),
            reserved: AtomicU64::new(0),
            has_random_proof: AtomicBool::new(false),
            has_assumption: AtomicBool::new(false),
            has_met_rounding: AtomicBool::new(false),
            products: Counter::default(),
            factorizations: Counter::default(),
            nodes: Counter::default(),
        }
    }

    /// Ties the monitor to the ranks (processes) of `space`, so that all of them stop at the same step.
    pub fn within(self, space: &Space) -> Self {
        Self { partition: space.partition.clone(), ..self }
    }

    /// A monitor with this one's clock, limits and ranks, and with counts of its own.
    pub(super) fn with_own_counts(&self) -> Self {
        Self {
            start: self.start,
            partition: self.partition.clone(),
            ..Self::new(self.time_limit, self.observer.clone())
        }
    }

    /// The seconds since the solve began, by this process's clock.
    pub fn seconds(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    /// Whether the solve has a time limit or an observer that could stop it.
    pub(super) fn can_halt(&self) -> bool {
        self.time_limit.is_some() || self.observer.is_some()
    }

    /// Whether the solve must stop, for the time limit or a cancellation. Once true, it stays true.
    pub fn halted(&self) -> bool {
        self.halted_before(0)
    }

    /// Fails with [`Error::Halted`] if the solve must stop.
    pub fn check_not_halted(&self) -> Result<()> {
        if self.halted() { Err(Error::Halted(Halt)) } else { Ok(()) }
    }

    /// Whether the solve must stop now, if `pending` more products are to fit within the time limit. A cancellation
    /// stops it too. Once true, it stays true.
    pub fn halted_before(&self, pending: usize) -> bool {
        if self.halt.get().is_some() {
            return true;
        }
        let own = self.own_stop(pending);
        if let Some(stop) = self.partition.as_ref().map_or(own, |partition| partition.stop(own)) {
            self.halt.get_or_init(|| stop);
        }
        self.halt.get().is_some()
    }

    /// Whether the solve was cancelled, by the observer or by a rank's failure. Unlike the time limit, a cancellation
    /// comes with no time kept back for forming the answer.
    pub fn is_cancelled(&self) -> bool {
        self.halted() && self.halt.get() == Some(&Stop::Cancelled)
    }

    /// Keeps back the time for `products` matrix-vector products, so that all other work stops that much before the
    /// time limit.
    pub fn reserve(&self, products: usize) -> Reservation<'_> {
        let nanoseconds = (1e9 * self.seconds_for(products)) as u64;
        self.reserved.fetch_add(nanoseconds, Relaxed);
        Reservation { monitor: self, nanoseconds }
    }

    /// The seconds that `products` matrix-vector products take, at the rate so far.
    fn seconds_for(&self, products: usize) -> f64 {
        self.seconds() * products as f64 / self.products.get().max(1) as f64
    }

    /// This process's own reason to stop, if any, before the ranks have agreed. The time limit counts as reached once
    /// elapsed time + time for `pending` products + reserved time ≥ limit. Otherwise the observer is asked.
    fn own_stop(&self, pending: usize) -> Option<Stop> {
        let committed = || self.seconds() + self.seconds_for(pending) + 1e-9 * self.reserved.load(Relaxed) as f64;
        if self.time_limit.is_some_and(|limit| committed() >= limit.as_secs_f64()) {
            return Some(Stop::TimeLimit);
        }
        let observer = self.observer.as_ref()?;
        let shown = self.shown.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let now = Progress { seconds: self.seconds(), products: self.products.get(), nodes: self.nodes.get(), ..shown };
        observer.0(&now).is_break().then_some(Stop::Cancelled)
    }

    /// Records that one part of the work gave up, for the reason `shortfall`. The rest of the solve goes on, and only
    /// the first reason is kept.
    pub fn note_shortfall(&self, shortfall: Stop) {
        self.shortfall.get_or_init(|| shortfall);
    }

    /// Records that rounding errors kept some bound from being as high as it should be.
    pub fn note_rounding(&self) {
        self.has_met_rounding.store(true, Relaxed);
    }

    /// Whether a limit, and not the arithmetic, has cut any work short.
    pub fn has_met_limit(&self) -> bool {
        self.halt.get().or(self.shortfall.get()).is_some()
    }

    /// The reason to report for a result that is not proved: the halt, else the first part that gave up, else rounding
    /// errors, else a stall.
    pub fn reason(&self) -> Stop {
        let arithmetic = if self.has_met_rounding.load(Relaxed) { Stop::Rounding } else { Stop::Stalled };
        self.halt.get().or(self.shortfall.get()).copied().unwrap_or(arithmetic)
    }

    /// Records that a bound from a random start was used, which makes the solve's proof probabilistic.
    pub fn note_random_proof(&self) {
        self.has_random_proof.store(true, Relaxed);
    }

    /// Records that the solve relied on the caller's floor, an unproved lower bound on the lowest eigenvalue.
    pub fn note_assumption(&self) {
        self.has_assumption.store(true, Relaxed);
    }

    /// The kind of proof that the solve has: the weakest kind among the bounds that it used.
    pub fn proof(&self) -> Proof {
        if self.has_assumption.load(Relaxed) {
            return Proof::Assumed;
        }
        if self.has_random_proof.load(Relaxed) { Proof::Probabilistic } else { Proof::Exact }
    }

    /// Applies `change` to the progress that the observer is told next. Does nothing if there is no observer.
    pub fn show(&self, change: impl FnOnce(&mut Progress)) {
        if self.observer.is_some() {
            change(&mut self.shown.lock().unwrap_or_else(PoisonError::into_inner));
        }
    }

    /// Sets the progress that the observer is told next: the name of the running iteration, and `residual`/`target`.
    pub fn show_iteration(&self, phase: &'static str, residual: f64, target: f64) {
        let ratio = Some(residual / target).filter(|ratio| ratio.is_finite());
        self.show(|shown| *shown = Progress { phase, residual_ratio: ratio, ..*shown });
    }
}
