//! Squared least squares. With the sensors centred, kᵢ = ‖aᵢ‖² − dᵢ², and k their mean,
//!
//! ```text
//! Σ (‖x − aᵢ‖² − dᵢ²)²  =  m(‖x‖² + k)²  +  4xᵀ(Σ aᵢaᵢᵀ)x − 4(Σ (kᵢ − k)aᵢ)ᵀx  +  constant.
//! ```
//!
//! The least of the quadratic part on a sphere is convex in r², so bisection on the radius finds the global minimum.
//! Weights enter every sum and mean, and m is their total.

use super::Sensor;
use crate::context::space::LOCAL;
use crate::linalg::eigenbasis::Eigenbasis;
use crate::sphere::secular;
use crate::sphere::subproblem::Region;

/// No minimiser is farther out than this: beyond all the spheres, which reach √8 at most, every term grows.
const FARTHEST: f64 = 3.0;

/// `spread` is the eigenbasis of Σ aᵢaᵢᵀ.
pub(super) fn minimise(sensors: &[Sensor], spread: &Eigenbasis) -> Vec<f64> {
    let origin = vec![0.0; spread.values.len()];
    let count = sensors.iter().map(|sensor| sensor.weight).sum::<f64>();
    let mean = sensors.iter().map(|sensor| sensor.weight * sensor.misfit(&origin)).sum::<f64>() / count;
    let mut gradient = origin.clone();
    sensors.iter().for_each(|sensor| {
        LOCAL.axpy(&mut gradient, -0.5 * sensor.weight * (sensor.misfit(&origin) - mean), &sensor.position)
    });
    let on_sphere =
        |radius: f64| secular::in_eigenbasis(spread, &gradient, Region::sphere(radius), f64::EPSILON * spread.norm());
    let mut low = 0.0;
    let mut high = FARTHEST;
    while high - low > f64::EPSILON * high.max(f64::EPSILON) {
        let radius = low.midpoint(high);
        let is_falling = on_sphere(radius).1.estimate.multiplier > 0.5 * count * (radius * radius + mean);
        if is_falling {
            low = radius;
        } else {
            high = radius;
        }
    }
    on_sphere(high).0
}
