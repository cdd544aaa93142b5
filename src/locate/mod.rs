//! Source localisation from distances to sensors, to global optimality (Beck and Pan, 2017, section 6).

mod absolute;
mod squared;

use faer::Mat;

use crate::context::space::LOCAL;
use crate::error::{Error, Result, check_nonnegative, check_vector};
use crate::linalg::eigenbasis::Eigenbasis;
use crate::linalg::vector;
use crate::names::named_enum;

/// Sensors are collinear, or coplanar, when they stand off a line or plane by less than this share of their spread.
const FLATNESS: f64 = 1e-6;

named_enum! {
    /// How the misfits ‖x − aᵢ‖² − dᵢ² are added up.
    Model, "model" {
        /// Their absolute values. A few wild distances do little harm.
        Ssl = "ssl",
        /// Their squares.
        Sls = "sls",
    }
}

/// A sensor in the plane or in space, and its measured distance from the source.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sensor {
    /// Two or three coordinates.
    pub position: Vec<f64>,
    /// The measured distance.
    pub distance: f64,
}

impl Sensor {
    /// A sensor at `position` that measured `distance`.
    pub fn new(position: impl AsRef<[f64]>, distance: f64) -> Self {
        Self { position: position.as_ref().to_vec(), distance }
    }

    fn square_distance(&self, x: &[f64]) -> f64 {
        self.position.iter().zip(x).map(|(a, x)| (x - a) * (x - a)).sum()
    }

    fn misfit(&self, x: &[f64]) -> f64 {
        self.square_distance(x) - self.distance * self.distance
    }
}

/// The outcome of [`locate`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Location {
    /// A global minimiser of the model.
    pub position: Vec<f64>,
    /// The model's value there.
    pub objective: f64,
    /// For each sensor, its distance from `position` less the measured one.
    pub misfits: Vec<f64>,
    /// If the sensors lie on a line, or in space on a plane: the mirror image of `position`, which fits as well.
    pub mirror: Option<Vec<f64>>,
}

/// Returns the dimension.
pub(crate) fn check_sensors(sensors: &[Sensor]) -> Result<usize> {
    let dim = sensors.first().map_or(0, |first| first.position.len());
    if !(2..=3).contains(&dim) {
        return Err(Error::invalid("sensors", "there must be at least one, with two or three coordinates"));
    }
    for (number, sensor) in (1..).zip(sensors) {
        check_vector(&format!("sensor {number} position"), &sensor.position, dim)?;
        check_nonnegative(&format!("sensor {number} distance"), sensor.distance)?;
    }
    Ok(dim)
}

/// The position that best explains the distances.
///
/// ```
/// use ballqp::{Model, Sensor, locate};
///
/// let corners = [([0.0, 0.0], 5.0), ([6.0, 0.0], 5.0), ([0.0, 8.0], 5.0), ([6.0, 8.0], 5.0), ([3.0, 0.0], 40.0)];
/// let found = locate(&corners.map(|(at, distance)| Sensor::new(at, distance)), Model::Ssl)?;
/// assert!((found.position[0] - 3.0).abs() < 1e-9 && (found.position[1] - 4.0).abs() < 1e-9);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If a number is not finite or a distance is negative, or `Ssl` is given over 1000 sensors (200 in space).
pub fn locate(sensors: &[Sensor], model: Model) -> Result<Location> {
    let dim = check_sensors(sensors)?;
    let count = sensors.len() as f64;
    let centroid: Vec<f64> = (0..dim).map(|i| sensors.iter().map(|sensor| sensor.position[i] / count).sum()).collect();
    let size = sensors.iter().map(|sensor| LOCAL.distance(&sensor.position, &centroid).max(sensor.distance));
    let unit = vector::power_of_two(size.fold(0.0, f64::max));
    let center = |sensor: &Sensor| {
        Sensor::new(vector::scaled(1.0 / unit, &vector::sum(&sensor.position, -1.0, &centroid)), sensor.distance / unit)
    };
    let centered: Vec<Sensor> = sensors.iter().map(center).collect();
    let spread =
        Mat::from_fn(dim, dim, |i, j| centered.iter().map(|sensor| sensor.position[i] * sensor.position[j]).sum());
    let spread = Eigenbasis::new(spread.as_ref())?;

    let x = match model {
        Model::Ssl => absolute::minimise(&centered)?,
        Model::Sls => squared::minimise(&centered, &spread),
    };
    let loss = |sensor: &Sensor| (sensor.misfit(&x) * unit * unit).abs().powi(if model == Model::Ssl { 1 } else { 2 });
    let objective: f64 = centered.iter().map(loss).sum();
    if !objective.is_finite() {
        return Err(Error::invalid("sensors", "the objective overflows; use a larger unit of length"));
    }
    let is_flat = spread.values[0] <= FLATNESS * FLATNESS * spread.norm();
    let mirror = vector::sum(&x, -2.0 * LOCAL.dot(&x, &spread.vectors[0]), &spread.vectors[0]);
    Ok(Location {
        position: vector::sum(&centroid, unit, &x),
        objective,
        misfits: centered
            .iter()
            .map(|sensor| unit * (LOCAL.distance(&x, &sensor.position) - sensor.distance))
            .collect(),
        mirror: is_flat.then(|| vector::sum(&centroid, unit, &mirror)),
    })
}
