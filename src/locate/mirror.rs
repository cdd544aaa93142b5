//! Whether the distances can tell the source from its mirror image in the sensors' line or plane.
//!
//! The source and its image are each fitted to the distances by least squares, without the outliers. If the fits stay
//! apart, their sums of squares are compared in units of the noise, which is stated or estimated from the better fit.

use super::Sensor;
use crate::context::LOCAL;
use crate::linalg::{Eigenbasis, vector};

/// A sensor is left out of the fits as an outlier if its residual exceeds OUTLIER times the typical (about the median)
/// residual.
const OUTLIER: f64 = 10.0;
/// The significance level, in standard deviations of the noise. The mirror image fits as well as the source if its sum
/// of squares is larger by at most DEVIATIONS²·variance, and is distinct if it is over DEVIATIONS deviations away.
const DEVIATIONS: f64 = 3.0;
/// A noise variance that is estimated with k degrees of freedom may be too low, so it is multiplied by 1 +
/// SMALL_SAMPLE_CORRECTION/k.
const SMALL_SAMPLE_CORRECTION: f64 = 8.0;
/// The number of Levenberg-Marquardt steps in a least-squares fit to the distances.
const STEPS: usize = 30;
/// The least-squares fits use at most this many sensors, evenly spaced in the list.
const MOST_SENSORS: usize = 10_000;

/// The mirror image x − 2(xᵀn)n of `x` in the plane through the origin with the unit normal n.
pub(super) fn reflection(x: &[f64], normal: &[f64]) -> Vec<f64> {
    vector::add_scaled(x, -2.0 * LOCAL.dot(x, normal), normal)
}

/// The scale of the noise in a sensor's distance: its standard deviation if that is given, or else 1/√weight.
fn noise_scale(sensor: &Sensor) -> f64 {
    sensor.deviation.unwrap_or(sensor.weight.sqrt().recip())
}

/// The residual ‖x − a‖ − d of a sensor's distance at `x`, divided by the scale of its noise.
fn scaled_residual(sensor: &Sensor, x: &[f64]) -> f64 {
    (sensor.square_distance(x).sqrt() - sensor.distance) / noise_scale(sensor)
}

/// Looks for a second position of the source near the mirror image of `x` in the plane through the origin with this
/// `normal`. `None` unless it lies across the plane, is distinct from `x`, and fits as well within the noise.
pub(super) fn second_solution(sensors: &[Sensor], x: &[f64], normal: &[f64]) -> Option<Vec<f64>> {
    let mut used: Vec<&Sensor> = sensors.iter().step_by(sensors.len().div_ceil(MOST_SENSORS)).collect();
    let mut sizes: Vec<f64> = used.iter().map(|sensor| scaled_residual(sensor, x).abs()).collect();
    sizes.sort_by(f64::total_cmp);
    // The typical residual is the median without the n smallest, since a fit of n coordinates can make n vanish.
    let typical = sizes[(sizes.len() + x.len()).min(2 * sizes.len() - 1) / 2];
    used.retain(|sensor| scaled_residual(sensor, x).abs() <= OUTLIER * typical);
    let (near, least) = fit(&used, x.to_vec());
    let (far, far_cost) = fit(&used, reflection(x, normal));
    // The noise variance is estimated as the smaller sum of squares over the degrees of freedom. Stated deviations make
    // it at least 1.
    let degrees_of_freedom = used.len().saturating_sub(x.len()).max(1) as f64;
    let estimate = least.min(far_cost) / degrees_of_freedom;
    let correction = 1.0 + SMALL_SAMPLE_CORRECTION / degrees_of_freedom;
    let variance = if sensors[0].deviation.is_some() { estimate.max(1.0) } else { estimate * correction };
    let noise = variance.sqrt() * used.iter().map(|sensor| noise_scale(sensor)).fold(f64::INFINITY, f64::min);
    let is_apart = LOCAL.distance(&near, &far) > DEVIATIONS * noise + f64::EPSILON.sqrt()
        && LOCAL.dot(&far, normal) * LOCAL.dot(x, normal) < 0.0;
    (is_apart && far_cost - least <= DEVIATIONS * DEVIATIONS * variance).then_some(far)
}

/// Fits a point to the distances by Levenberg-Marquardt steps from `x`. Returns the local least-squares solution, and
/// its sum of squared scaled residuals.
fn fit(sensors: &[&Sensor], mut x: Vec<f64>) -> (Vec<f64>, f64) {
    let cost = |x: &[f64]| sensors.iter().map(|sensor| scaled_residual(sensor, x).powi(2)).sum::<f64>();
    let mut least = cost(&x);
    let mut damping = 1e-3;
    for _ in 0..STEPS {
        // With the residuals r and their Jacobian J, the gradient is Jᵀr and the Gauss-Newton Hessian is H = JᵀJ.
        let mut gradient = vec![0.0; x.len()];
        let mut hessian = vec![gradient.clone(); x.len()];
        for sensor in sensors {
            let mut jacobian_row = vector::add_scaled(&x, -1.0, &sensor.position);
            LOCAL.normalize(&mut jacobian_row);
            LOCAL.scale(&mut jacobian_row, noise_scale(sensor).recip());
            vector::axpy_piece(&mut gradient, scaled_residual(sensor, &x), &jacobian_row);
            for (row, entry) in hessian.iter_mut().zip(&jacobian_row) {
                vector::axpy_piece(row, *entry, &jacobian_row);
            }
        }
        // The Levenberg-Marquardt step: trial = x − (H + damping·‖H‖·I)⁻¹Jᵀr, with H = JᵀJ.
        let basis = Eigenbasis::by_rotations(hessian);
        let mut step = basis.coordinates(&gradient);
        step.iter_mut().zip(&basis.values).for_each(|(part, value)| *part /= value + damping * basis.norm());
        let trial = vector::add_scaled(&x, -1.0, &basis.expand(&step));
        let value = cost(&trial);
        // The damping falls tenfold after a step that lowers the sum of squares, and rises tenfold otherwise.
        damping *= if value < least { 0.1 } else { 10.0 };
        if value < least {
            x = trial;
            least = value;
        }
    }
    (x, least)
}
