//! The trust region's radius. The model's relative error grows with the length of a step, so the next radius is where that
//! should be tolerable.

use super::interface::{NewtonSettings, POOR};
use super::trial::Outcome;

/// The radius grows after a step that gains more than this share of its predicted decrease.
const GOOD: f64 = 0.75;
/// The least and the greatest factors by which it grows, and by which it shrinks, beside the step's length.
const GROWTH: [f64; 2] = [2.0, 3.0];
const SHRINKING: [f64; 2] = [0.25, 0.5];
/// A length that failed is approached with care. Each good step moves it out by this factor.
const FORGIVING: f64 = 1.5;

pub(super) struct Radius {
    pub length: f64,
    first: f64,
    largest: f64,
    last_good: f64,
    failed: f64,
}

impl Radius {
    pub fn new(settings: &NewtonSettings) -> Self {
        let first = settings.initial_radius.min(settings.max_radius);
        Self { length: first, first, largest: settings.max_radius, last_good: first, failed: f64::INFINITY }
    }

    pub fn restore_first(&mut self) {
        self.length = self.length.max(self.first);
    }

    pub fn restore_last_good(&mut self) {
        self.length = self.length.max(self.last_good);
    }

    /// Takes in the outcome of a step of this length.
    pub fn update(&mut self, length: f64, outcome: &Outcome) {
        let error = (1.0 - outcome.ratio).abs().min(f64::MAX);
        if outcome.ratio > GOOD {
            let grown = length * ((1.0 - GOOD) / error).clamp(GROWTH[0], GROWTH[1]);
            self.length = self.length.max(grown.min((length * self.failed).sqrt())).min(self.largest);
            self.failed = FORGIVING * self.failed.max(length);
        } else if outcome.ratio < POOR || outcome.ratio.is_nan() {
            self.length = length * (0.5 / error).sqrt().clamp(SHRINKING[0], SHRINKING[1]);
            self.failed = length;
        }
        if outcome.has_moved {
            self.last_good = length;
        }
    }
}
