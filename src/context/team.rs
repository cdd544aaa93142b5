//! Keeps the pool's threads awake between the passes of one solve.
//!
//! An idle thread of the pool sleeps after some microseconds, and takes as long as a whole pass to wake. So while
//! passes follow each other closely, each thread runs a job that only looks for other jobs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rayon::Yield;

/// A thread stops polling for jobs, and may go to sleep, when no pass has begun for this long.
const IDLE_TIMEOUT: Duration = Duration::from_micros(500);

/// The state with which one solve keeps the pool's threads awake between its passes over vectors.
#[derive(Default)]
pub(super) struct Team {
    /// Whether passes should stay on one thread, because that is at present measured to be faster than several.
    pub is_serial: AtomicBool,
    /// The number of parallel passes begun so far. The polling threads watch it for changes.
    passes: AtomicUsize,
    /// The number of threads that are polling for jobs, or have been asked to.
    awake: AtomicUsize,
}

impl Team {
    /// Counts the start of a parallel pass, and sets the pool's other threads polling for jobs if none still is.
    pub fn wake(self: &Arc<Self>) {
        self.passes.fetch_add(1, Relaxed);
        let Some(leader) = rayon::current_thread_index() else { return };
        if self.awake.compare_exchange(0, rayon::current_num_threads() - 1, Relaxed, Relaxed).is_ok() {
            let team = Arc::clone(self);
            rayon::spawn_broadcast(move |thread| {
                if thread.index() != leader {
                    team.look_for_jobs();
                    team.awake.fetch_sub(1, Relaxed);
                }
            });
        }
    }

    /// Polls for the pool's jobs and runs them, until no pass has begun for `IDLE_TIMEOUT`.
    fn look_for_jobs(&self) {
        let mut seen = self.passes.load(Relaxed);
        let mut since = Instant::now();
        loop {
            if rayon::yield_now() != Some(Yield::Executed) {
                // If there are fewer cores than threads, the thread that makes the jobs may need this core.
                std::thread::yield_now();
            }
            let passes = self.passes.load(Relaxed);
            if passes != seen {
                seen = passes;
                since = Instant::now();
            } else if since.elapsed() > IDLE_TIMEOUT {
                return;
            }
        }
    }
}
