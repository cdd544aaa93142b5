//! What a method is asked, how accurately, and what it answers.

use crate::certify::accuracy::{Accuracy, Aim, Estimate};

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

#[derive(Clone, Copy)]
pub(crate) struct Question<'q> {
    /// g, in the subspace.
    pub gradient: &'q [f64],
    pub region: Region,
    pub accuracy: Accuracy,
}

impl Question<'_> {
    /// `rounding` is ε‖A‖, below which no residual of a unit vector is asked for.
    pub fn aim(&self, at: Estimate, rounding: f64) -> Aim {
        self.accuracy.aim(at, self.region.radius(at.multiplier), rounding)
    }

    /// The aim for a minimiser on the sphere, at which A + μI may be singular.
    pub fn singular_aim(&self, multiplier: f64, value: f64, rounding: f64) -> Aim {
        self.aim(Estimate { multiplier, shift: 0.0, length: self.region.radius(0.0), value }, rounding)
    }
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
    /// The method met its aim.
    pub converged: bool,
}

/// A minimiser, measured with a fresh product.
pub(crate) struct Minimiser {
    pub x: Vec<f64>,
    /// Ax, not projected.
    pub image: Vec<f64>,
    pub multiplier: f64,
    pub value: f64,
    pub residual: f64,
    /// The true minimiser's value is at most this much lower. Infinite where nothing is proved.
    pub error: f64,
    /// Whether x can stand for the true minimiser.
    pub converged: bool,
    /// Whether it comes from the method's fall-back, and not from the algorithm that the method is named for.
    pub is_fallback: bool,
}
