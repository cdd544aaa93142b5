//! Keeps the pool's threads awake between the passes of one solve.
//!
//! An idle thread of the pool sleeps after some microseconds, and takes as long as a whole pass to wake. So while passes
//! follow each other closely, each thread runs a job that only looks for other jobs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rayon::Yield;

/// A thread stops looking when no pass has begun for this long.
const PATIENCE: Duration = Duration::from_micros(500);

#[derive(Default)]
pub(super) struct Team {
    /// Set while one thread is measured to be faster than several.
    pub is_serial: AtomicBool,
    passes: AtomicUsize,
    /// Threads that are looking, or have been asked to.
    awake: AtomicUsize,
}

impl Team {
    /// Notes that a shared pass begins.
    pub fn rouse(self: &Arc<Self>) {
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

    fn look_for_jobs(&self) {
        let mut seen = self.passes.load(Relaxed);
        let mut since = Instant::now();
        loop {
            if rayon::yield_now() != Some(Yield::Executed) {
                // If the cores are too few, this one may be wanted by the thread that makes the jobs.
                std::thread::yield_now();
            }
            let passes = self.passes.load(Relaxed);
            if std::mem::replace(&mut seen, passes) != passes {
                since = Instant::now();
            } else if since.elapsed() > PATIENCE {
                return;
            }
        }
    }
}
