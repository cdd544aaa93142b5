//! Lets the algebra on the constraints, which makes no products, honour the time limit and cancellation.

use crate::context::monitor::Monitor;
use crate::error::{Error, Halt, Result};

/// A meter asks the monitor whether to stop once in this many multiplications, which take some hundredths of a second.
const INTERVAL: usize = 1 << 25;
/// The multiplications before the first check of [`Meter::with_grace`]: some tenths of a second. Finding a first
/// feasible point, or measuring the answer, may take this many even after the solve is told to stop.
const GRACE: usize = 1 << 28;

/// Counts the multiplications of one task, and checks at intervals whether the solve must stop. A task shorter than the
/// first interval is always finished.
pub(crate) struct Meter<'m> {
    /// The monitor that is asked whether to stop. `None` for a meter that never halts.
    monitor: Option<&'m Monitor>,
    /// The multiplications that are left before the monitor is asked again.
    until_next_check: usize,
    /// Whether the task has been told to stop.
    is_halted: bool,
}

impl<'m> Meter<'m> {
    /// A meter that asks `monitor` whether to stop after every `INTERVAL` multiplications.
    pub fn new(monitor: &'m Monitor) -> Self {
        Self { monitor: Some(monitor), until_next_check: INTERVAL, is_halted: false }
    }

    /// A meter whose first check comes only after `GRACE` multiplications. It is for a task whose result even a halted
    /// solve should return.
    pub fn with_grace(monitor: &'m Monitor) -> Self {
        Self { until_next_check: GRACE, ..Self::new(monitor) }
    }

    /// A meter that never tells its task to stop.
    pub fn unlimited() -> Self {
        Self { monitor: None, until_next_check: INTERVAL, is_halted: false }
    }

    /// Counts `work` more multiplications, and returns true if the task must stop. All ranks must count the same work.
    pub fn halts_after(&mut self, work: usize) -> bool {
        self.until_next_check = self.until_next_check.saturating_sub(work);
        if self.until_next_check == 0 && !self.is_halted {
            self.is_halted = self.monitor.is_some_and(Monitor::halted);
            self.until_next_check = INTERVAL;
        }
        self.is_halted
    }

    /// Fails with [`Error::Halted`] if this meter has told its task to stop.
    pub fn check_not_halted(&self) -> Result<()> {
        if self.is_halted { Err(Error::Halted(Halt)) } else { Ok(()) }
    }
}
