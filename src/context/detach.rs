//! Long calls into dense and sparse factorisations, which cannot look at the clock.
//!
//! Such a call runs on a thread of its own, with data of its own. If the solve is told to stop, it does not wait: the
//! thread runs to its end, its result is discarded, and its memory is then freed.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::monitor::Monitor;
use crate::error::{Error, Halt, Result};

/// A job of fewer multiplications than this runs on the calling thread, since it takes some tens of milliseconds at
/// most.
const LONG_WORK: f64 = 2e8;
/// While a job runs on its own thread, the time limit and the observer are checked at this interval.
const POLL: Duration = Duration::from_millis(20);

impl Monitor {
    /// Runs `job`, which costs about `work` multiplications, and returns its result. If the solve is told to stop
    /// during a long job, returns [`Error::Halted`] without waiting for the job's end.
    pub fn wait_for<T: Send + 'static>(
        &self,
        work: f64,
        job: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if work < LONG_WORK || !self.can_halt() {
            return job();
        }
        if self.halted() {
            return Err(Error::Halted(Halt));
        }
        // The job is kept in a shared slot, so that it can still run here if no thread can be spawned.
        let slot = Arc::new(Mutex::new(Some(job)));
        let run = move || slot.lock().ok().and_then(|mut job| job.take()).map_or(Err(Error::Halted(Halt)), |job| job());
        let (sender, receiver) = channel();
        let on_thread = run.clone();
        let Ok(thread) = std::thread::Builder::new().spawn(move || drop(sender.send(on_thread()))) else {
            return run();
        };
        loop {
            match receiver.recv_timeout(POLL) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) if self.halted() => return Err(Error::Halted(Halt)),
                Err(RecvTimeoutError::Timeout) => {}
                // The job has panicked. Pass its panic on.
                Err(RecvTimeoutError::Disconnected) => {
                    std::panic::resume_unwind(thread.join().err().unwrap_or(Box::new(())))
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The job cannot end before the wait has.
    #[test]
    fn a_job_is_left_behind_at_the_time_limit() {
        let (release, released) = channel::<()>();
        let job = move || Ok(released.recv().is_ok());
        assert!(matches!(Monitor::new(Some(POLL), None).wait_for(LONG_WORK, job), Err(Error::Halted(Halt))));
        drop(release);
        assert_eq!(Monitor::new(Some(Duration::MAX), None).wait_for(LONG_WORK, || Ok(7)).unwrap(), 7);
    }
}
