//! How many more steps an iteration will take, if it goes on as it has over the last half or so of its steps.

/// The least logarithm of the residual over its aim, in windows of steps that double in length.
pub(crate) struct Trend {
    /// The last step and the least value of the two windows that are closed, the older first.
    closed: [(usize, f64); 2],
    least: f64,
    steps: usize,
}

impl Default for Trend {
    fn default() -> Self {
        Self { closed: [(0, f64::INFINITY); 2], least: f64::INFINITY, steps: 0 }
    }
}

impl Trend {
    pub fn note(&mut self, steps: usize, residual_over_aim: f64) {
        self.steps = steps;
        self.least = self.least.min(residual_over_aim.ln());
        if steps >= 2 * self.closed[1].0 {
            self.closed = [self.closed[1], (steps, self.least)];
            self.least = f64::INFINITY;
        }
    }

    /// Zero where nothing is known, and infinite where nothing is gained.
    pub fn steps_to_go(&self) -> f64 {
        let [(then, earlier), (_, lately)] = self.closed;
        let now = self.least.min(lately);
        if now <= 0.0 || !earlier.is_finite() || !now.is_finite() {
            return 0.0;
        }
        now * (self.steps - then) as f64 / (earlier - now).max(0.0)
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
