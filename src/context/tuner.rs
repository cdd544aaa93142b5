//! Whether sharing a pass among threads pays on this machine, just now.
//!
//! On a busy host a hand-off can wait milliseconds for a core, and two threads are then slower than one. The results
//! are the same in both *modes*, parallel and serial. So the sweeps (products with the matrix) are timed in windows,
//! the faster mode is kept, and the other is tried again now and then, for one window: a *trial*.

use std::time::Instant;

/// A timing window holds at least this many sweeps, because a change of mode moves the vectors between caches.
const WINDOW_SWEEPS: usize = 8;
/// A timing window lasts at least this many seconds.
const WINDOW_SECONDS: f64 = 0.01;
/// The number of timing windows before serial mode is first tried. A short solve cannot win back what a trial costs.
const FIRST_WAIT: f64 = 8.0;
/// Serial mode is kept only if its time for a sweep is below this times the parallel time. The margin is there because
/// the sweeps of two windows may differ in cost.
const SERIAL_RATIO: f64 = 0.8;
/// The weight of the newest window in the running mean of a sweep's time. A trial window has twice this weight.
const NEWEST_WEIGHT: f64 = 0.25;
/// Two trials of the slower mode are WAIT·min(r, WAIT)² windows apart, where r ≥ 1 is the ratio of the modes' times.
const WAIT: f64 = 6.0;
/// A trial ends early, from half a window's sweeps on, if its time for a sweep exceeds this times the other mode's.
const TRIAL_LIMIT: f64 = 1.5;

/// Chooses between parallel and serial passes, by timing the sweeps (products with the matrix) in each mode.
pub(super) struct Tuner {
    /// The start of the current timing window, and the sweeps begun since. `None` before the first sweep.
    window: Option<(Instant, usize)>,
    /// The running mean of the seconds for a sweep, in parallel and in serial mode. Infinite until measured.
    costs: [f64; 2],
    /// Whether the current window runs on one thread.
    is_serial: bool,
    /// Whether the current window tries the mode that is not the preferred one.
    is_trial: bool,
    /// The number of windows until the mode that is not preferred is tried again.
    wait: f64,
}

impl Tuner {
    pub fn new() -> Self {
        Self { window: None, costs: [f64::INFINITY; 2], is_serial: false, is_trial: false, wait: FIRST_WAIT }
    }

    /// Notes that a sweep (a product with the matrix) begins. Returns true if one thread alone should make it.
    pub fn tick(&mut self) -> bool {
        let now = Instant::now();
        let (start, made) = self.window.unwrap_or((now, 0));
        let is_closed = self.try_close_window((now - start).as_secs_f64(), made);
        self.window = Some(if is_closed { (now, 1) } else { (start, made + 1) });
        self.is_serial
    }

    /// Closes the timing window, of `made` sweeps in `seconds`, if it is long enough, and then chooses the mode of the
    /// next window. Returns whether the window was closed.
    fn try_close_window(&mut self, seconds: f64, made: usize) -> bool {
        let cost = seconds / made as f64;
        let mode = usize::from(self.is_serial);
        let is_failed_trial = self.is_trial && made >= WINDOW_SWEEPS / 2 && cost > TRIAL_LIMIT * self.costs[1 - mode];
        if (made < WINDOW_SWEEPS || seconds < WINDOW_SECONDS) && !is_failed_trial {
            return false;
        }
        let weight = if self.is_trial { 2.0 * NEWEST_WEIGHT } else { NEWEST_WEIGHT };
        let mean = &mut self.costs[mode];
        // mean ← mean + weight·(cost − mean)
        *mean = if mean.is_finite() { *mean + weight * (cost - *mean) } else { cost };
        let ratio = self.costs[1] / self.costs[0];
        self.wait = if self.is_trial { WAIT * ratio.max(1.0 / ratio).min(WAIT).powi(2) } else { self.wait - 1.0 };
        self.is_trial = self.wait <= 0.0;
        // The next window runs in the preferred mode, or in the other one if it is a trial.
        self.is_serial = (ratio < SERIAL_RATIO) != self.is_trial;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_faster_mode_is_found_and_followed_when_it_changes() {
        let mut tuner = Tuner::new();
        for costs in [[1.0, 2.0], [3.0, 2.0], [1.0, 2.0]] {
            let mut total = 0.0;
            for _ in 0..1000 {
                let cost = costs[usize::from(tuner.is_serial)];
                assert!(tuner.try_close_window(cost * WINDOW_SWEEPS as f64, WINDOW_SWEEPS));
                total += cost;
            }
            assert!(total < 1.1 * 1000.0 * f64::min(costs[0], costs[1]), "{costs:?}: {total}");
        }
    }
}
