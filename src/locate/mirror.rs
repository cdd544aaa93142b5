//! Whether the distances can tell the source from its mirror image in the sensors' line or plane.
//!
//! Both points are fitted to the distances by least squares, without the outliers. If they stay apart, their sums of squares
//! are compared in units of the noise, which is stated or else estimated from the better fit.

use super::Sensor;
use crate::context::space::LOCAL;
use crate::linalg::eigenbasis::Eigenbasis;
use crate::linalg::vector;

/// A misfit of this many times the typical one marks an outlier.
const OUTLIER: f64 = 10.0;
/// The image fits within the noise unless it is worse by this many standard deviations. It is another point if it lies as many
/// from the source.
const DEVIATIONS: f64 = 3.0;
/// An estimate of the noise from k spare distances may be too low, so its square is raised by 1 + this over k.
const FEW: f64 = 8.0;
const STEPS: usize = 30;
/// The fits use at most this many sensors, evenly spaced in the list.
const MOST_SENSORS: usize = 10_000;

pub(super) fn reflection(x: &[f64], normal: &[f64]) -> Vec<f64> {
    vector::add_scaled(x, -2.0 * LOCAL.dot(x, normal), normal)
}

/// What a misfit is measured in.
fn unit(sensor: &Sensor) -> f64 {
    sensor.deviation.unwrap_or(sensor.weight.sqrt().recip())
}

fn misfit(sensor: &Sensor, x: &[f64]) -> f64 {
    (sensor.square_distance(x).sqrt() - sensor.distance) / unit(sensor)
}

/// A point on the other side of the plane through the origin with this `normal`, if it fits as well as x.
pub(super) fn rival(sensors: &[Sensor], x: &[f64], normal: &[f64]) -> Option<Vec<f64>> {
    let mut used: Vec<&Sensor> = sensors.iter().step_by(sensors.len().div_ceil(MOST_SENSORS)).collect();
    let mut sizes: Vec<f64> = used.iter().map(|sensor| misfit(sensor, x).abs()).collect();
    sizes.sort_by(f64::total_cmp);
    // A fit can make as many misfits vanish as it has coordinates.
    let typical = sizes[(sizes.len() + x.len()).min(2 * sizes.len() - 1) / 2];
    used.retain(|sensor| misfit(sensor, x).abs() <= OUTLIER * typical);
    let (near, least) = fit(&used, x.to_vec());
    let (far, other) = fit(&used, reflection(x, normal));
    let spare = used.len().saturating_sub(x.len()).max(1) as f64;
    let estimate = least.min(other) / spare;
    let variance = if sensors[0].deviation.is_some() { estimate.max(1.0) } else { estimate * (1.0 + FEW / spare) };
    let noise = variance.sqrt() * used.iter().map(|sensor| unit(sensor)).fold(f64::INFINITY, f64::min);
    let is_apart = LOCAL.distance(&near, &far) > DEVIATIONS * noise + f64::EPSILON.sqrt()
        && LOCAL.dot(&far, normal) * LOCAL.dot(x, normal) < 0.0;
    (is_apart && other - least <= DEVIATIONS * DEVIATIONS * variance).then_some(far)
}

/// The nearest least-squares fit and its sum of squares, by Gauss-Newton steps with Levenberg's damping.
fn fit(sensors: &[&Sensor], mut x: Vec<f64>) -> (Vec<f64>, f64) {
    let cost = |x: &[f64]| sensors.iter().map(|sensor| misfit(sensor, x).powi(2)).sum::<f64>();
    let mut least = cost(&x);
    let mut damping = 1e-3;
    for _ in 0..STEPS {
        let mut gradient = vec![0.0; x.len()];
        let mut hessian = vec![gradient.clone(); x.len()];
        for sensor in sensors {
            let mut slope = vector::add_scaled(&x, -1.0, &sensor.position);
            LOCAL.normalize(&mut slope);
            LOCAL.scale(&mut slope, unit(sensor).recip());
            vector::axpy_piece(&mut gradient, misfit(sensor, &x), &slope);
            hessian.iter_mut().zip(&slope).for_each(|(row, entry)| vector::axpy_piece(row, *entry, &slope));
        }
        let basis = Eigenbasis::by_rotations(hessian);
        let mut step = basis.coordinates(&gradient);
        step.iter_mut().zip(&basis.values).for_each(|(part, value)| *part /= value + damping * basis.norm());
        let trial = vector::add_scaled(&x, -1.0, &basis.expand(&step));
        let value = cost(&trial);
        damping *= if value < least { 0.1 } else { 10.0 };
        if value < least {
            x = trial;
            least = value;
        }
    }
    (x, least)
}
