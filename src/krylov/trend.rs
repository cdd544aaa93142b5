//! How many more steps an iteration will take, if it goes on as it has over the last half or so of its steps.

/// Before this many steps an extrapolation is erratic, so a forecast is no higher than the one at about half the steps.
const YOUNG_STEPS: usize = 100;

/// A forecast of the steps that an iteration still needs. It records the least ln(residual/tolerance) in windows of
/// steps that double in length, and extrapolates that linearly.
pub(crate) struct Trend {
    /// For each of the last two completed windows, older first: its last step, and its least ln(residual/tolerance).
    closed: [(usize, f64); 2],
    /// The least ln(residual/tolerance) in the window of steps that is still open.
    least: f64,
    /// The iteration's step count when a residual was last recorded.
    steps: usize,
    /// The extrapolations that were made as those two windows closed.
    extrapolated: [f64; 2],
}

impl Default for Trend {
    fn default() -> Self {
        Self { closed: [(0, f64::INFINITY); 2], least: f64::INFINITY, steps: 0, extrapolated: [0.0; 2] }
    }
}

impl Trend {
    /// Records the ratio of the residual to its tolerance after `steps` steps in all.
    pub fn note(&mut self, steps: usize, residual_over_tolerance: f64) {
        self.steps = steps;
        self.least = self.least.min(residual_over_tolerance.ln());
        if steps >= 2 * self.closed[1].0 {
            self.closed = [self.closed[1], (steps, self.least)];
            self.least = f64::INFINITY;
            self.extrapolated = [self.extrapolated[1], self.extrapolate()];
        }
    }

    /// The forecast number of steps until the residual meets its tolerance. Zero if it already has, or if there is too
    /// little history, and infinite if the residual is not falling.
    pub fn steps_to_go(&self) -> f64 {
        let latest = self.extrapolate();
        if self.steps >= YOUNG_STEPS {
            return latest;
        }
        // Of the two, this is the extrapolation from nearest to half the steps.
        latest.min(self.extrapolated[usize::from(2 * self.steps > 3 * self.closed[1].0)])
    }

    /// The steps to go, if ln(residual/tolerance) goes on falling as it has since the older window.
    fn extrapolate(&self) -> f64 {
        let [(earlier_step, earlier), (_, later)] = self.closed;
        let now = self.least.min(later);
        if now <= 0.0 || !earlier.is_finite() || !now.is_finite() {
            return 0.0;
        }
        // The steps to go are ln(residual/tolerance), divided by its decrease per step since the older window.
        now * (self.steps - earlier_step) as f64 / (earlier - now).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn linear_convergence_is_extrapolated() {
        let mut trend = Trend::default();
        (1..=100).for_each(|step| trend.note(step, 0.9f64.powi(step as i32 - 500)));
        assert!((trend.steps_to_go() - 400.0).abs() < 1e-9);
    }
}
