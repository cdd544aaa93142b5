//! What the solver is asked, how accurately, and what it answers.

/// The share of `tol` that an solver aims at, leaving room for its norm correction and for rounding.
const TOL_SHARE: f64 = 0.5;
/// The share of `gap` that one face may use up.
const GAP_SHARE: f64 = 0.5;

/// Where x may lie. Each region ties the length of x to the multiplier μ.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Region {
    /// ‖x‖ = radius, or else ‖x‖ < radius and μ = `least`. That is 0 for a ball, and −∞ for a sphere.
    Round { radius: f64, least: f64 },
    /// Anywhere, at the further cost (σ/3)‖x‖³, so that ‖x‖ = μ/σ.
    Cubic(f64),
}

impl Region {
    pub fn ball(radius: f64) -> Self {
        Self::Round { radius, least: 0.0 }
    }

    pub fn sphere(radius: f64) -> Self {
        Self::Round { radius, least: f64::NEG_INFINITY }
    }

    pub fn radius(self, multiplier: f64) -> f64 {
        match self {
            Self::Round { radius, .. } => radius,
            Self::Cubic(weight) => multiplier / weight,
        }
    }

    pub fn least_multiplier(self) -> f64 {
        match self {
            Self::Round { least, .. } => least,
            Self::Cubic(_) => 0.0,
        }
    }
}

/// The accuracy that is wanted, in terms of the whole problem's scales.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Accuracy {
    pub tol: f64,
    pub gap: f64,
    /// The length of the gradient at the problem's centre.
    pub gradient_scale: f64,
    /// The objective at the problem's centre.
    pub base: f64,
    /// The objective at this sphere's centre, less `base`.
    pub offset: f64,
    /// The answer is of no interest once its value, less `base`, is proved to be at least this.
    pub cutoff: f64,
}

impl Accuracy {
    /// The accuracy for a sphere around the problem's centre, with no cutoff.
    pub fn new(tol: f64, gap: f64, gradient_scale: f64, base: f64) -> Self {
        Self { tol, gap, gradient_scale, base, offset: 0.0, cutoff: f64::INFINITY }
    }

    /// What the gap is relative to, at a point whose objective is `base + change`.
    pub fn size(&self, change: f64) -> f64 {
        change.abs().max((self.base + change).abs())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Question<'q> {
    /// g, in the subspace.
    pub gradient: &'q [f64],
    pub region: Region,
    pub accuracy: Accuracy,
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
pub(crate) struct Aim {
    pub residual: f64,
    /// The error allowed in the value.
    error: f64,
    diameter: f64,
    multiplier: f64,
}

impl Question<'_> {
    /// `rounding` is ε‖A‖, below which no residual of a unit vector is asked for.
    pub fn aim(&self, at: Estimate, rounding: f64) -> Aim {
        let Accuracy { tol, gap, gradient_scale, offset, .. } = self.accuracy;
        let diameter = 2.0 * self.region.radius(at.multiplier).max(at.length);
        let error = GAP_SHARE * gap * self.accuracy.size(offset + at.value);
        let for_tol = TOL_SHARE * tol * gradient_scale.max(at.multiplier.abs() * at.length);
        // Either of the two bounds in `error_bound` then takes only a part of the error.
        let for_gap = (0.25 * error / diameter).max((0.1 * error).sqrt() * at.shift.max(0.0).sqrt());
        Aim { residual: for_tol.min(for_gap).max(rounding * at.length), error, diameter, multiplier: at.multiplier }
    }
}

impl Aim {
    /// The floor under λ₁ that keeps [`error_bound`] within the aim, for a point with this residual.
    pub fn floor(&self, residual: f64) -> f64 {
        let linear = residual * self.diameter;
        let curvature = if linear <= 2.0 * self.error {
            2.0 * (linear - self.error) / self.diameter / self.diameter
        } else {
            0.5 * residual * (residual / self.error)
        };
        if self.diameter > 0.0 { curvature - self.multiplier } else { -self.multiplier }
    }

    /// How far under λ₁ the floor may lie, when the shift is zero.
    pub fn slack(&self) -> f64 {
        self.error / self.diameter / self.diameter
    }
}

/// How much better than x any point within `diameter` can be.
///
/// With ρ = (A + μI)x + g, moving by δ on the sphere gains at most ‖ρ‖δ − ½(λ₁ + μ)δ². `curvature` is a lower bound
/// on λ₁ + μ.
pub(crate) fn error_bound(residual: f64, curvature: f64, diameter: f64) -> f64 {
    let reach = if curvature * diameter > residual { residual / curvature } else { diameter };
    if reach == 0.0 { 0.0 } else { (residual - 0.5 * curvature * reach) * reach }
}

/// A point as a method returns it.
pub(crate) struct Iterate {
    pub x: Vec<f64>,
    pub multiplier: f64,
    /// The method met its aim.
    pub converged: bool,
}

/// What a method finds when it looks for the second minimiser.
pub(crate) enum Second<T> {
    Found(T),
    Absent,
    /// The search was cut short.
    Unknown,
}

/// The lowest eigenpair as far as it is known.
pub(crate) struct Lowest {
    pub value: f64,
    pub vector: Vec<f64>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_floor_that_is_aimed_at_gives_the_error_that_is_allowed() {
        let aim = Aim { residual: 0.0, error: 1e-6, diameter: 2.0, multiplier: 3.0 };
        for residual in [0.0, 1e-7, 9e-7, 1e-3] {
            let error = error_bound(residual, aim.floor(residual) + aim.multiplier, aim.diameter);
            assert!((error / aim.error - 1.0).abs() < 1e-6, "{residual}: {error}");
        }
    }
}
