//! Lets the algebra on the constraints, which makes no products, honour the time limit and cancellation.

use crate::context::monitor::Monitor;
use crate::error::{Error, Halt, Result};

/// The monitor is asked once in this many multiplications, which take some hundredths of a second.
const INTERVAL: usize = 1 << 25;
/// Finding a first feasible point, or measuring the answer, may take this many even after a halt: some tenths of a second.
const GRACE: usize = 1 << 28;

/// Counts the multiplications of one task. A task shorter than the first interval is always finished.
pub(crate) struct Meter<'m> {
    monitor: Option<&'m Monitor>,
    until_next_check: usize,
    is_halted: bool,
}

impl<'m> Meter<'m> {
    pub fn new(monitor: &'m Monitor) -> Self {
        Self { monitor: Some(monitor), until_next_check: INTERVAL, is_halted: false }
    }

    /// A meter for a task without which a halted solve would have less to return.
    pub fn with_grace(monitor: &'m Monitor) -> Self {
        Self { until_next_check: GRACE, ..Self::new(monitor) }
    }

    /// A meter that never halts.
    pub fn unlimited() -> Self {
        Self { monitor: None, until_next_check: INTERVAL, is_halted: false }
    }

    /// Counts `work` more multiplications, and tells whether to stop. All ranks must count the same work.
    pub fn halts_after(&mut self, work: usize) -> bool {
        self.until_next_check = self.until_next_check.saturating_sub(work);
        if self.until_next_check == 0 && !self.is_halted {
            self.is_halted = self.monitor.is_some_and(Monitor::halted);
            self.until_next_check = INTERVAL;
        }
        self.is_halted
    }

    /// The error of a halt, if this meter has told its task to stop.
    pub fn finished(&self) -> Result<()> {
        if self.is_halted { Err(Error::Halted(Halt)) } else { Ok(()) }
    }
}
