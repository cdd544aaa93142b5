//! The state that all threads of one solve share: the clock, the counts, the observer and the reason to stop.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use super::ranks::Partition;
use super::space::Space;
use crate::settings::{Observer, Progress};
use crate::solution::{Proof, Stop};

pub(crate) struct Monitor {
    start: Instant,
    time_limit: Option<Duration>,
    observer: Option<Observer>,
    partition: Option<Arc<Partition>>,
    shown: Mutex<Progress>,
    halt: OnceLock<Stop>,
    shortfall: OnceLock<Stop>,
    /// Nanoseconds of the time limit that are kept back for forming points.
    reserved: AtomicU64,
    has_random_proof: AtomicBool,
    has_assumption: AtomicBool,
    has_met_rounding: AtomicBool,
    pub products: Counter,
    pub factorizations: Counter,
    pub nodes: Counter,
}

/// Time that is kept back from the limit, until this is dropped.
pub(crate) struct Reservation<'m> {
    monitor: &'m Monitor,
    nanoseconds: u64,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.monitor.reserved.fetch_sub(self.nanoseconds, Relaxed);
    }
}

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

    /// This monitor, stopping only together with the space's other ranks.
    pub fn within(self, space: &Space) -> Self {
        Self { partition: space.partition.clone(), ..self }
    }

    pub fn seconds(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    pub(super) fn can_halt(&self) -> bool {
        self.time_limit.is_some() || self.observer.is_some()
    }

    /// Whether to stop. Once true, it stays true.
    pub fn halted(&self) -> bool {
        self.halted_before(0)
    }

    /// As [`Self::halted`], keeping back the time for `pending` more products.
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

    /// Whether the observer has asked to stop. Unlike a time limit, that comes with no time kept back.
    pub fn is_cancelled(&self) -> bool {
        self.halted() && self.halt.get() == Some(&Stop::Cancelled)
    }

    /// Keeps back the time for this many products, so that all other work stops that much before the time limit.
    pub fn reserve(&self, products: usize) -> Reservation<'_> {
        let nanoseconds = (1e9 * self.seconds_for(products)) as u64;
        self.reserved.fetch_add(nanoseconds, Relaxed);
        Reservation { monitor: self, nanoseconds }
    }

    /// The time that this many products take, at the rate so far.
    fn seconds_for(&self, products: usize) -> f64 {
        self.seconds() * products as f64 / self.products.get().max(1) as f64
    }

    /// This process's own reason to stop.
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

    /// Records that one part of the work gave up. The rest goes on.
    pub fn note(&self, shortfall: Stop) {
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

    /// The reason to give for a result that is short of a proof.
    pub fn reason(&self) -> Stop {
        let arithmetic = if self.has_met_rounding.load(Relaxed) { Stop::Rounding } else { Stop::Stalled };
        self.halt.get().or(self.shortfall.get()).copied().unwrap_or(arithmetic)
    }

    /// Records that a bound from a random start was used.
    pub fn note_random_proof(&self) {
        self.has_random_proof.store(true, Relaxed);
    }

    /// Records that the caller's floor was used.
    pub fn note_assumption(&self) {
        self.has_assumption.store(true, Relaxed);
    }

    pub fn proof(&self) -> Proof {
        if self.has_assumption.load(Relaxed) {
            return Proof::Assumed;
        }
        if self.has_random_proof.load(Relaxed) { Proof::Probabilistic } else { Proof::Exact }
    }

    /// Changes what the observer is told next.
    pub fn show(&self, change: impl FnOnce(&mut Progress)) {
        if self.observer.is_some() {
            change(&mut self.shown.lock().unwrap_or_else(PoisonError::into_inner));
        }
    }

    pub fn show_iteration(&self, phase: &'static str, residual: f64, target: f64) {
        self.show(|shown| {
            (shown.phase, shown.residual_ratio) = (phase, Some(residual / target).filter(|r| r.is_finite()))
        });
    }
}
