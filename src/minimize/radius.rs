//! The update of the trust region's radius Δ, from the ratio ρ = (actual decrease)/(predicted decrease) of a step s.
//!
//! The model's relative error |1 − ρ| grows with ‖s‖, so the next radius is a length at which it should be tolerable.

use super::interface::{NewtonSettings, POOR_RATIO};
use super::trial::Outcome;

/// The trust region may grow after a step whose ratio ρ = (actual decrease)/(predicted decrease) exceeds this.
const GOOD_RATIO: f64 = 0.75;
/// The range [least, greatest] of the factor on a good step's length that gives the enlarged radius.
const GROWTH: [f64; 2] = [2.0, 3.0];
/// The range [least, greatest] of the factor on a poor step's length that gives the reduced radius.
const SHRINKING: [f64; 2] = [0.25, 0.5];
/// Each good step multiplies the remembered length of the last poor step by this, which relaxes the cap that this
/// length puts on the radius's growth.
const FAILED_LENGTH_GROWTH: f64 = 1.5;

/// The trust region's radius, with the earlier lengths that its updates need.
pub(super) struct Radius {
    /// The current radius Δ of the trust region.
    pub length: f64,
    /// The radius at the start of the run.
    first: f64,
    /// The upper limit on the radius: the setting `max_radius`.
    largest: f64,
    /// The length of the last accepted step, or the initial radius before there is one.
    last_good: f64,
    /// The length of the last poor step, enlarged by each good step since. Infinite before the first poor step.
    failed: f64,
}

impl Radius {
    pub fn new(settings: &NewtonSettings) -> Self {
        let first = settings.initial_radius.min(settings.max_radius);
        Self { length: first, first, largest: settings.max_radius, last_good: first, failed: f64::INFINITY }
    }

    /// Raises the radius to its initial value, if it is smaller.
    pub fn restore_first(&mut self) {
        self.length = self.length.max(self.first);
    }

    /// Raises the radius to the length of the last accepted step, if it is smaller.
    pub fn restore_last_good(&mut self) {
        self.length = self.length.max(self.last_good);
    }

    /// Enlarges the radius after a good step, and shrinks it after a poor one.
    pub fn update(&mut self, &Outcome { length, ratio, has_moved }: &Outcome) {
        let error = (1.0 - ratio).abs().min(f64::MAX);
        if ratio > GOOD_RATIO {
            // Δ ← max(Δ, min(‖s‖·clamp(¼/|1 − ρ|, 2, 3), √(‖s‖·failed))). The geometric mean keeps Δ from jumping
            // straight back to a length that has failed.
            let grown = length * ((1.0 - GOOD_RATIO) / error).clamp(GROWTH[0], GROWTH[1]);
            self.length = self.length.max(grown.min((length * self.failed).sqrt())).min(self.largest);
            self.failed = FAILED_LENGTH_GROWTH * self.failed.max(length);
        } else if ratio < POOR_RATIO || ratio.is_nan() {
            // Δ ← ‖s‖·clamp(√(½/|1 − ρ|), ¼, ½)
            self.length = length * (0.5 / error).sqrt().clamp(SHRINKING[0], SHRINKING[1]);
            self.failed = length;
        }
        if has_moved {
            self.last_good = length;
        }
    }
}
