//! Localisation by squared least squares. With the m sensors aᵢ centred, kᵢ = ‖aᵢ‖² − dᵢ², and k the mean of the kᵢ,
//!
//! ```text
//! Σ (‖x − aᵢ‖² − dᵢ²)²  =  m(‖x‖² + k)²  +  4xᵀ(Σ aᵢaᵢᵀ)x − 4(Σ (kᵢ − k)aᵢ)ᵀx  +  constant.
//! ```
//!
//! The minimum of the quadratic part on the sphere ‖x‖ = r is convex in r², so bisection on r finds the global minimum.
//! Weights enter every sum and mean, and m is their total.

use super::Sensor;
use crate::context::LOCAL;
use crate::linalg::Eigenbasis;
use crate::sphere::{Region, secular};

/// The upper end of the bisection on ‖x‖. In normalised coordinates the sensors' spheres lie within ‖x‖ ≤ √8, and
/// beyond all of them every term grows, so no minimiser is farther out.
const FARTHEST: f64 = 3.0;

/// The global minimiser of Σ wᵢ(‖x − aᵢ‖² − dᵢ²)², for centred and normalised sensors. `scatter` is the eigenbasis of Σ
/// wᵢaᵢaᵢᵀ.
pub(super) fn minimise(sensors: &[Sensor], scatter: &Eigenbasis) -> Vec<f64> {
    let origin = vec![0.0; scatter.values.len()];
    let total_weight = sensors.iter().map(|sensor| sensor.weight).sum::<f64>();
    let mean = sensors.iter().map(|sensor| sensor.weight * sensor.residual(&origin)).sum::<f64>() / total_weight;
    // The quadratic part over 8 is ½xᵀ(Σ aᵢaᵢᵀ)x + gᵀx, with g = −½Σ (kᵢ − k)aᵢ.
    let mut gradient = origin.clone();
    sensors.iter().for_each(|sensor| {
        LOCAL.axpy(&mut gradient, -0.5 * sensor.weight * (sensor.residual(&origin) - mean), &sensor.position)
    });
    let on_sphere =
        |radius: f64| secular::in_eigenbasis(scatter, &gradient, Region::sphere(radius), f64::EPSILON * scatter.norm());
    let mut low = 0.0;
    let mut high = FARTHEST;
    while high - low > f64::EPSILON * high.max(f64::EPSILON) {
        let radius = low.midpoint(high);
        // With the sphere's multiplier μ, the objective's derivative in r² is 2m(r² + k) − 4μ.
        let is_falling = on_sphere(radius).1.estimate.multiplier > 0.5 * total_weight * (radius * radius + mean);
        if is_falling {
            low = radius;
        } else {
            high = radius;
        }
    }
    on_sphere(high).0
}
