//! The accuracy that the caller wants, and what an iteration must reach to deliver it.

/// The share of `tol` that a method aims at, leaving room for its norm correction and for rounding.
const TOL_SHARE: f64 = 0.5;
/// The share of `gap` that one face may use up.
const GAP_SHARE: f64 = 0.5;

/// The accuracy that is wanted, in terms of the whole problem's scales.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Accuracy {
    pub tol: f64,
    pub gap: f64,
    pub abs_gap: f64,
    /// What a residual is relative to, unless the gradient at the point is longer.
    pub gradient_scale: f64,
    /// ‖a‖.
    pub linear_length: f64,
    /// The values that a gap's scale is measured from: where the objective is zero, where it equals its constant, and
    /// at the centre.
    pub references: [f64; 3],
    pub length: Length,
}

/// The shortest length that a problem has, its objective apart.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Length {
    /// By its constraints, zeros apart.
    Stated(f64),
    /// A cubic term of this weight turns each curvature into a length.
    Cubic(f64),
}

impl Accuracy {
    /// The accuracy for one region around the origin, with no constant.
    pub fn centred(tol: f64, gap: f64, linear_length: f64, length: Length) -> Self {
        Self { tol, gap, abs_gap: 0.0, gradient_scale: linear_length, linear_length, references: [0.0; 3], length }
    }

    /// What the gap is relative to, at a point of this value. Neither a constant nor a moved origin can inflate it.
    pub fn size(&self, value: f64) -> f64 {
        self.references.iter().fold(f64::INFINITY, |least, reference| least.min((value - reference).abs()))
    }

    /// The gap that is enough at a point of this value, rounding apart.
    pub fn allowed_gap(&self, value: f64) -> f64 {
        (self.gap * self.size(value)).max(self.abs_gap)
    }
}

/// What is known of an iterate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    pub multiplier: f64,
    /// μ + θ, where θ is the best upper bound on λ₁.
    pub shift: f64,
    pub length: f64,
    /// ½xᵀAx + gᵀx.
    pub value: f64,
}

/// The accuracy at which work on an iterate may end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Criterion {
    pub residual: f64,
    /// The error allowed in the value.
    pub error: f64,
    diameter: f64,
    multiplier: f64,
}

impl Accuracy {
    /// `rounding` is ε‖A‖, below which no residual of a unit vector is asked for.
    pub fn criterion(&self, at: Estimate, radius: f64, rounding: f64) -> Criterion {
        let Accuracy { tol, gradient_scale, .. } = *self;
        let diameter = 2.0 * radius.max(at.length);
        let error = GAP_SHARE * self.allowed_gap(at.value);
        let for_tol = TOL_SHARE * tol * gradient_scale.max(at.multiplier.abs() * at.length);
        // Either of the two bounds in `error_bound` then takes only a part of the error.
        let for_gap = (0.25 * error / diameter).max((0.1 * error).sqrt() * at.shift.max(0.0).sqrt());
        Criterion {
            residual: for_tol.min(for_gap).max(rounding * at.length),
            error,
            diameter,
            multiplier: at.multiplier,
        }
    }
}

/// The accuracy at which work on the lowest eigenpair may end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EigenCriterion {
    /// Of the unit vector.
    pub residual: f64,
    /// How far under the value the floor may lie.
    pub slack: f64,
}

impl Criterion {
    /// The floor under λ₁ that keeps `error_bound` within the aim, for a point with this residual.
    pub fn floor(&self, residual: f64) -> f64 {
        let linear = residual * self.diameter;
        let curvature = if linear <= 2.0 * self.error {
            2.0 * (linear - self.error) / self.diameter / self.diameter
        } else {
            0.5 * residual * (residual / self.error)
        };
        if self.diameter > 0.0 { curvature - self.multiplier } else { -self.multiplier }
    }

    /// As [`Self::floor`], but no nearer the lowest Ritz value than half the shift, the slack, or `closest` allows. A floor
    /// below `least` is of no use.
    pub fn provable_floor(&self, residual: f64, ritz_value: f64, shift: f64, closest: f64, least: f64) -> f64 {
        let margin = (0.5 * shift).min(self.slack()).max(closest);
        self.floor(residual).min(ritz_value - margin).max(least.min(ritz_value - closest))
    }

    /// What the lowest eigenpair must reach, if its vector is to make up the whole radius.
    pub fn for_eigenpair(&self) -> EigenCriterion {
        EigenCriterion { residual: 0.25 * self.residual / (0.5 * self.diameter), slack: self.slack() }
    }

    /// How far under λ₁ the floor may lie, when the shift is zero.
    pub fn slack(&self) -> f64 {
        self.error / self.diameter / self.diameter
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::certify::bound::error_bound;

    #[test]
    fn the_floor_that_is_aimed_at_gives_the_error_that_is_allowed() {
        let criterion = Criterion { residual: 0.0, error: 1e-6, diameter: 2.0, multiplier: 3.0 };
        for residual in [0.0, 1e-7, 9e-7, 1e-3] {
            let error = error_bound(residual, criterion.floor(residual) + criterion.multiplier, criterion.diameter);
            assert!((error / criterion.error - 1.0).abs() < 1e-6, "{residual}: {error}");
        }
    }
}
