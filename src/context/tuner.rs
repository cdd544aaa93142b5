//! Whether sharing a pass among threads pays on this machine, just now.
//!
//! On a busy host a hand-off can wait milliseconds for a core, and two threads are then slower than one. The results
//! are the same either way. So the sweeps are timed in windows, the faster way is kept, and the other is tried again
//! now and then.

use std::time::Instant;

/// A window has at least this many sweeps and seconds. Changing the way moves the vectors between caches.
const WINDOW: usize = 8;
const WINDOW_SECONDS: f64 = 0.01;
/// Windows before the first trial. A short solve cannot win back what a trial costs.
const FIRST_WAIT: f64 = 8.0;
/// One thread is kept only if it takes less than this share of the time. The sweeps of two windows may differ in cost.
const CLEAR_GAIN: f64 = 0.8;
/// The weight of the newest window in a running mean.
const NEWEST: f64 = 0.25;
/// Windows between two trials, if both ways are equally fast. The wait grows with the ratio of their costs.
const WAIT: f64 = 6.0;
/// A trial ends early once it has taken this many times as long as the other way would.
const TRIAL_LIMIT: f64 = 1.5;

pub(super) struct Tuner {
    /// The start of the window, and the sweeps begun since.
    window: Option<(Instant, usize)>,
    /// Seconds for a sweep: shared, and alone.
    costs: [f64; 2],
    is_serial: bool,
    is_trial: bool,
    /// Windows until the next trial.
    wait: f64,
}

impl Tuner {
    pub fn new() -> Self {
        Self { window: None, costs: [f64::INFINITY; 2], is_serial: false, is_trial: false, wait: FIRST_WAIT }
    }

    /// Notes that a sweep begins, and tells whether one thread should make it.
    pub fn tick(&mut self) -> bool {
        let now = Instant::now();
        let window = self.window;
        let (start, made) = match window {
            Some((start, made)) if !self.judge((now - start).as_secs_f64(), made) => (start, made),
            _ => (now, 0),
        };
        self.window = Some((start, made + 1));
        self.is_serial
    }

    /// Closes the window if it is time to, and then chooses the way of the next.
    fn judge(&mut self, seconds: f64, made: usize) -> bool {
        let cost = seconds / made as f64;
        let way = usize::from(self.is_serial);
        let is_lost = self.is_trial && made >= WINDOW / 2 && cost > TRIAL_LIMIT * self.costs[1 - way];
        if (made < WINDOW || seconds < WINDOW_SECONDS) && !is_lost {
            return false;
        }
        let weight = if self.is_trial { 2.0 * NEWEST } else { NEWEST };
        let mean = &mut self.costs[way];
        *mean = if mean.is_finite() { *mean + weight * (cost - *mean) } else { cost };
        let ratio = self.costs[1] / self.costs[0];
        self.wait = if self.is_trial { WAIT * ratio.max(1.0 / ratio).min(WAIT).powi(2) } else { self.wait - 1.0 };
        self.is_trial = self.wait <= 0.0;
        self.is_serial = (ratio < CLEAR_GAIN) != self.is_trial;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_faster_way_is_found_and_followed_when_it_changes() {
        let mut tuner = Tuner::new();
        for costs in [[1.0, 2.0], [3.0, 2.0], [1.0, 2.0]] {
            let mut total = 0.0;
            for _ in 0..1000 {
                let cost = costs[usize::from(tuner.is_serial)];
                assert!(tuner.judge(cost * WINDOW as f64, WINDOW));
                total += cost;
            }
            assert!(total < 1.1 * 1000.0 * f64::min(costs[0], costs[1]), "{costs:?}: {total}");
        }
    }
}
