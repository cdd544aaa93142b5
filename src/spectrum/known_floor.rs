//! The floors under λ₁ that take no work to know: Gershgorin's, and one that the caller vouches for.

use crate::error::{Error, Result};
use crate::hessian::Hessian;

/// A curvature refutes the caller's floor when it lies this share of ‖A‖ below it, which is far more than a product's errors.
const FALSE_FLOOR: f64 = 1e-6;
/// Where products are inexact, a curvature must lie this many times their error further below the floor to refute it.
const FALSE_FLOOR_ROUNDINGS: f64 = 16.0;

/// Two floors under the lowest eigenvalue of a scaled Hessian. Each is −∞ where there is none.
#[derive(Clone, Copy)]
pub(crate) struct KnownFloor {
    gershgorin: f64,
    assumed: f64,
}

impl KnownFloor {
    /// The floors of `hessian` at its present scale. `assumed` is the caller's floor, of which a metric keeps only the sign.
    pub fn new(hessian: &Hessian, assumed: Option<f64>) -> Self {
        let assumed = match assumed {
            Some(floor) if hessian.maps.is_euclidean() => hessian.scale() * floor,
            Some(0.0..) => 0.0,
            _ => f64::NEG_INFINITY,
        };
        let gershgorin = hessian.multiplied_matrix().map(|matrix| hessian.scale() * matrix.floor());
        Self { gershgorin: gershgorin.unwrap_or(f64::NEG_INFINITY), assumed }
    }

    /// The higher of the two floors.
    pub fn value(self) -> f64 {
        self.gershgorin.max(self.assumed)
    }

    /// Whether the caller's floor is higher than both Gershgorin's and `proved`, so that a bound would rest on the caller's word.
    pub fn is_assumption_above(self, proved: f64) -> bool {
        self.assumed > proved.max(self.gershgorin)
    }

    /// Refuses the caller's floor if `curvature`, the Rayleigh quotient of some direction, lies plainly below it.
    pub fn check_assumption(self, hessian: &Hessian, curvature: f64) -> Result<()> {
        if curvature + FALSE_FLOOR * hessian.norm() + FALSE_FLOOR_ROUNDINGS * hessian.rounding() < self.assumed {
            let seen = curvature / hessian.scale();
            return Err(Error::invalid("floor", format!("is not one: some direction has the curvature {seen:e}")));
        }
        Ok(())
    }
}
