//! The floors (lower bounds on λ₁) that take no work to know: Gershgorin's, and one that the caller vouches for.

use crate::error::{Error, Result};
use crate::hessian::Hessian;

/// The caller's lower bound on λ₁ is refused if a Rayleigh quotient lies more than FALSE_FLOOR·‖A‖ below it. That is
/// far more than the errors of a product.
const FALSE_FLOOR: f64 = 1e-6;
/// To refute the caller's lower bound on λ₁, a Rayleigh quotient must lie a further FALSE_FLOOR_ROUNDINGS times the
/// error of a product below it. This allows for inexact products.
const FALSE_FLOOR_ROUNDINGS: f64 = 16.0;

/// Two lower bounds on the lowest eigenvalue λ₁ of a scaled Hessian, which cost no work. Each is −∞ if absent.
#[derive(Clone, Copy)]
pub(crate) struct KnownFloor {
    /// The lower bound on λ₁ from Gershgorin's discs, if the matrix is stored. It is 0 for BᵀB.
    gershgorin: f64,
    /// The lower bound on λ₁ that the caller vouches for, in the units of the scaled Hessian.
    assumed: f64,
}

impl KnownFloor {
    /// The lower bounds on λ₁ of `hessian` at its present scale. `assumed` is the caller's bound. Under a metric or
    /// with a mass matrix only its sign can be used: a bound ≥ 0 becomes 0, and a negative one is dropped.
    pub fn new(hessian: &Hessian, assumed: Option<f64>) -> Self {
        let assumed = match assumed {
            Some(floor) if hessian.maps.is_euclidean() && hessian.mass.is_none() => hessian.scale() * floor,
            Some(0.0..) => 0.0,
            _ => f64::NEG_INFINITY,
        };
        // A least-squares term only raises the eigenvalues. Alone, it has the floor 0.
        let of_discs = |part: &Hessian| part.multiplied_matrix().map(|matrix| part.scale() * matrix.floor());
        let gershgorin = hessian.quadratic_part().map_or(Some(0.0), of_discs);
        let gershgorin =
            if hessian.mass.is_some() { gershgorin.filter(|&floor| floor >= 0.0).map(|_| 0.0) } else { gershgorin };
        Self { gershgorin: gershgorin.unwrap_or(f64::NEG_INFINITY), assumed }
    }

    /// The higher of Gershgorin's and the caller's lower bounds on λ₁.
    pub fn value(self) -> f64 {
        self.gershgorin.max(self.assumed)
    }

    /// Whether the caller's lower bound on λ₁ exceeds both Gershgorin's and `proved`, so that a result would rest on
    /// the caller's word.
    pub fn is_assumption_above(self, proved: f64) -> bool {
        self.assumed > proved.max(self.gershgorin)
    }

    /// Returns an error if `curvature`, the Rayleigh quotient of some direction, lies plainly below the lower bound on
    /// λ₁ that the caller gave.
    pub fn check_assumption(self, hessian: &Hessian, curvature: f64) -> Result<()> {
        if curvature + FALSE_FLOOR * hessian.norm() + FALSE_FLOOR_ROUNDINGS * hessian.rounding() < self.assumed {
            let seen = curvature / hessian.scale();
            return Err(Error::invalid("floor", format!("is not one: some direction has the curvature {seen:e}")));
        }
        Ok(())
    }
}
