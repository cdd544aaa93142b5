//! Source localisation from distances to sensors, to global optimality (Beck and Pan, 2017, section 6).

mod absolute;
mod mirror;
mod squared;

use faer::Mat;

use crate::context::memory::check_available;
use crate::context::monitor::Monitor;
use crate::context::space::LOCAL;
use crate::error::{Error, Result, check_nonnegative, check_positive, check_vector};
use crate::linalg::eigenbasis::Eigenbasis;
use crate::linalg::vector;
use crate::names::named_enum;
use crate::settings::Settings;
use crate::solution::Stop;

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
    /// What its term in the model is multiplied by. With 0 it is left out. Default 1.
    pub weight: f64,
    /// The standard deviation σ of `distance`, for all sensors or none. The term is then also multiplied by the least σ over this
    /// one under `Ssl`, and by the square of that under `Sls`. Default none.
    pub deviation: Option<f64>,
}

impl Sensor {
    /// A sensor at `position` that measured `distance`.
    pub fn new(position: impl AsRef<[f64]>, distance: f64) -> Self {
        Self { position: position.as_ref().to_vec(), distance, weight: 1.0, deviation: None }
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
    /// A global minimiser of the model, unless there is a `stop`.
    pub position: Vec<f64>,
    /// The model's value there.
    pub objective: f64,
    /// For each sensor, its distance from `position` less the measured one.
    pub misfits: Vec<f64>,
    /// If the sensors lie near a line, or in space near a plane: a point on its other side that fits as well, within the noise.
    pub mirror: Option<Vec<f64>>,
    /// Why the search was cut short. `position` is then the best point so far.
    pub stop: Option<Stop>,
}

/// Returns the dimension.
pub(crate) fn check_sensors(sensors: &[Sensor]) -> Result<usize> {
    let dim = sensors.first().map_or(0, |first| first.position.len());
    if !(2..=3).contains(&dim) {
        return Err(Error::invalid("sensors", "there must be at least one, with two or three coordinates"));
    }
    let has_deviations = sensors[0].deviation.is_some();
    let check = |sensor: &Sensor| {
        check_vector("position", &sensor.position, dim)?;
        check_nonnegative("distance", sensor.distance)?;
        check_nonnegative("weight", sensor.weight)?;
        if sensor.deviation.is_some() != has_deviations {
            return Err(Error::invalid("deviation", "must be given for all sensors or for none"));
        }
        sensor.deviation.map_or(Ok(()), |deviation| check_positive("deviation", deviation))
    };
    for (number, sensor) in (1..).zip(sensors) {
        if let Err(Error::Invalid { item, reason, .. }) = check(sensor) {
            return Err(Error::invalid(format!("sensor {number} {item}"), reason));
        }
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
    locate_with(sensors, model, &Settings::default())
}

/// As [`locate`], under the settings' time limit and observer. The other settings have no effect.
///
/// ```
/// let mut settings = ballqp::Settings::default();
/// settings.time_limit = Some(std::time::Duration::ZERO);
/// let found = ballqp::locate_with(&ballqp::generate::sensors(2, 30, 1.0, 0)?, ballqp::Model::Ssl, &settings)?;
/// assert_eq!(found.stop, Some(ballqp::Stop::TimeLimit));
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// As [`locate`].
pub fn locate_with(sensors: &[Sensor], model: Model, settings: &Settings) -> Result<Location> {
    let monitor = Monitor::new(settings.time_limit, settings.observer.clone());
    let dim = check_sensors(sensors)?;
    let power = if model == Model::Ssl { 1 } else { 2 };
    let frame = Frame::new(sensors, dim, power)?;
    let centered = &frame.sensors;
    let moment = |i: usize, j: usize| {
        centered.iter().map(|sensor| sensor.weight * sensor.position[i] * sensor.position[j]).sum()
    };
    let spread = Eigenbasis::new(Mat::from_fn(dim, dim, moment).as_ref())?;
    let by_squares = squared::minimise(centered, &spread);
    let (x, is_complete) = match model {
        Model::Ssl => absolute::minimise(centered, by_squares, &monitor)?,
        Model::Sls => (by_squares, true),
    };
    let unit = frame.unit;
    let loss = |sensor: &Sensor| frame.weight * sensor.weight * (sensor.misfit(&x) * unit * unit).abs().powi(power);
    let objective: f64 = centered.iter().map(loss).sum();
    if !objective.is_finite() {
        return Err(Error::invalid("sensors", "the objective overflows; use a larger unit of length"));
    }
    let is_flat = spread.values[0] <= FLATNESS * FLATNESS * spread.norm();
    let normal = &spread.vectors[0];
    let mirror = if is_flat { Some(mirror::reflection(&x, normal)) } else { mirror::rival(centered, &x, normal) };
    Ok(Location {
        position: frame.restore(&x),
        objective,
        misfits: sensors
            .iter()
            .map(|sensor| unit * LOCAL.distance(&x, &frame.reduce(&sensor.position)) - sensor.distance)
            .collect(),
        mirror: mirror.map(|mirror| frame.restore(&mirror)),
        stop: (!is_complete).then(|| monitor.reason()),
    })
}

/// The sensors that count, around their weighted centroid, with lengths and weights of order 1.
struct Frame {
    sensors: Vec<Sensor>,
    centroid: Vec<f64>,
    /// The units of length and of weight.
    unit: f64,
    weight: f64,
}

impl Frame {
    /// The model raises each misfit to this `power`.
    fn new(sensors: &[Sensor], dim: usize, power: i32) -> Result<Self> {
        let weighed = || sensors.iter().filter(|sensor| sensor.weight > 0.0);
        let least = weighed().filter_map(|sensor| sensor.deviation).fold(f64::INFINITY, f64::min);
        let whole =
            |sensor: &Sensor| sensor.weight * sensor.deviation.map_or(1.0, |deviation| (least / deviation).powi(power));
        let weight = vector::power_of_two(weighed().map(whole).fold(0.0, f64::max));
        let total: f64 = weighed().map(|sensor| whole(sensor) / weight).sum();
        if total == 0.0 {
            return Err(Error::invalid("sensors", "every weight is 0"));
        }
        let mean = |i: usize| weighed().map(|sensor| sensor.position[i] * (whole(sensor) / weight) / total).sum();
        let centroid: Vec<f64> = (0..dim).map(mean).collect();
        let size = weighed().map(|sensor| LOCAL.distance(&sensor.position, &centroid).max(sensor.distance));
        let unit = vector::power_of_two(size.fold(0.0, f64::max));
        check_available("locating the source", 128.0 * sensors.len() as f64)?;
        let mut frame = Self { sensors: Vec::new(), centroid, unit, weight };
        let reduce = |sensor: &Sensor| Sensor {
            position: frame.reduce(&sensor.position),
            distance: sensor.distance / unit,
            weight: whole(sensor) / weight,
            deviation: sensor.deviation.map(|deviation| deviation / unit),
        };
        frame.sensors = weighed().map(reduce).collect();
        Ok(frame)
    }

    fn reduce(&self, position: &[f64]) -> Vec<f64> {
        position.iter().zip(&self.centroid).map(|(entry, centroid)| (entry - centroid) / self.unit).collect()
    }

    fn restore(&self, x: &[f64]) -> Vec<f64> {
        vector::add_scaled(&self.centroid, self.unit, x)
    }
}
