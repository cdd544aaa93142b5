//! The exact line search on the augmented Lagrangian. Along x + td its derivative is continuous:
//!
//! ```text
//! φ′(t) = slope + t·curvature + Σ ŷ(t)·v′(t).
//! ```
//!
//! A root is bracketed by doubling, and then found by the Illinois form of false position. On a convex problem φ′
//! rises, so there is only one.

use super::penalties::{Penalties, Rates, trial_multiplier};

/// The most trials that double the step length, or that halve it. The doubling ends sooner, since the proximal term or
/// the enclosing ball turns every line upwards.
const MOST_BRACKETING: usize = 200;
/// The most steps of false position.
const MOST_REFINEMENTS: usize = 60;
/// The search ends once |φ′(t)| is at most this share of the steepest descent that it has seen.
const FLAT: f64 = 1e-3;
/// The shortest step that is tried from a saddle point, where φ′(0) is not negative, as a share of the first.
const SHORTEST_ESCAPE: f64 = 1e-3;

/// The augmented Lagrangian along one line.
pub(super) struct Line<'l> {
    /// The derivative at t = 0 of the part of φ that is quadratic.
    pub slope: f64,
    /// The second derivative of that part.
    pub curvature: f64,
    pub penalties: &'l Penalties<'l>,
    pub rates: Rates,
}

impl Line<'_> {
    /// φ′(t)
    fn derivative(&self, t: f64) -> f64 {
        let Self { penalties, rates, .. } = self;
        let (linear, weight) = (penalties.linear_terms(), penalties.weights[0]);
        let terms = penalties.multipliers.iter().zip(&penalties.distances).zip(&rates.first[..linear]);
        let of_linear = terms.map(|((&y, &distances), rate)| rate * trial_multiplier(y, weight, distances, t * rate));
        let of_others = (linear..).zip(&rates.second).map(|(j, second)| {
            let change = t * (rates.first[j] + t * second);
            let multiplier =
                trial_multiplier(penalties.multipliers[j], penalties.weight(j), penalties.distances[j], change);
            multiplier * (rates.first[j] + 2.0 * t * second)
        });
        self.slope + t * self.curvature + of_linear.sum::<f64>() + of_others.sum::<f64>()
    }

    /// A local minimiser t ≥ 0 of φ, which is sought from t = `first` on. Zero if φ does not fall.
    pub fn minimiser(&self, first: f64) -> f64 {
        let mut low = (0.0, self.derivative(0.0));
        if low.1 >= 0.0 || first != 1.0 {
            // From a saddle point, φ falls only once its curvature has outweighed the error in its slope.
            let trials = std::iter::successors(Some(first), |t| Some(0.5 * t).filter(|&t| t > SHORTEST_ESCAPE * first));
            let falling = trials.map(|t| (t, self.derivative(t))).find(|trial| trial.1 < 0.0);
            let Some(falling) = falling.filter(|_| first != 1.0) else { return 0.0 };
            low = falling;
        }
        let mut steepest = low.1;
        let mut high = low;
        for _ in 0..MOST_BRACKETING {
            let t = if high.0 == 0.0 { first } else { 2.0 * high.0 };
            (low, high) = (high, (t, self.derivative(t)));
            steepest = steepest.min(high.1);
            if high.1.abs() <= FLAT * -steepest {
                return t;
            }
            if high.1 > 0.0 || high.1.is_nan() {
                break;
            }
        }
        if high.1 < 0.0 || high.1.is_nan() {
            return low.0;
        }
        // The Illinois rule halves the derivative at an end that has been kept twice in a row.
        let mut has_moved_low = None;
        for _ in 0..MOST_REFINEMENTS {
            let t = low.0 + (high.0 - low.0) * (low.1 / (low.1 - high.1));
            let derivative = self.derivative(t);
            if derivative.abs() <= FLAT * -steepest || !(low.0 < t && t < high.0) {
                return t;
            }
            let moves_low = derivative < 0.0;
            let (moved, kept) = if moves_low { (&mut low, &mut high) } else { (&mut high, &mut low) };
            *moved = (t, derivative);
            if has_moved_low.replace(moves_low) == Some(moves_low) {
                kept.1 *= 0.5;
            }
        }
        high.0
    }
}
