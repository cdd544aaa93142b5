//! Minimises Σ wᵢ|‖x − aᵢ‖² − dᵢ²| over ℝⁿ, by visiting each cell of the arrangement of the m spheres ‖x − aᵢ‖ = dᵢ.
//!
//! In each cell the signs sᵢ of the residuals are fixed, and the objective is κ‖x‖² − 2bᵀx + constant, with κ = Σ sᵢwᵢ
//! and b = Σ sᵢwᵢaᵢ. On a face (an intersection of spheres) that is linear. So each cell of each face has one
//! candidate, in closed form, and the optimum is among them. Every cell touches a vertex, or a sphere or circle that
//! nothing cuts. Visiting one point of each intersection of at most n spheres, and trying the 3ⁿ cells around it,
//! therefore covers all O(mⁿ) cells.
//!
//! Signs are read from an arrangement whose radii are slightly perturbed, in which no n + 1 spheres meet.

use super::Sensor;
use crate::Kind;
use crate::constraints::{Constraint, ConstraintSet, Face, Row};
use crate::context::{LOCAL, Monitor, random};
use crate::error::{Error, Result};
use crate::linalg::vector;

/// The most sensors that the model `Ssl` accepts, in the plane and in space. The work for m sensors in n dimensions
/// grows as mⁿ⁺¹, and takes some seconds at these limits.
const MOST_SENSORS: [usize; 2] = [1000, 200];
/// To put the spheres in general position, each radius d grows by PERTURBATION·(d + max‖aᵢ‖)·|a normal deviate|. That
/// is far above rounding error, and far below the error of any measurement.
const PERTURBATION: f64 = 1e-10;

/// The sensors' spheres ‖x − aᵢ‖ = dᵢ, which cut space into cells in which every residual has a fixed sign.
struct Arrangement<'s> {
    sensors: &'s [Sensor],
    /// Tells when the time limit or the observer stops the search.
    monitor: &'s Monitor,
    /// The sensors' spheres with their measured radii, on which the candidate points are computed.
    exact: ConstraintSet,
    /// The sensors' spheres with slightly perturbed radii, from which the signs of the residuals are read.
    perturbed: ConstraintSet,
}

/// The lowest objective value so far (up to a constant), and the point that attains it.
type Best = (f64, Vec<f64>);

/// Minimises the weighted sum of absolute residuals. Returns the best point, and whether every cell was visited, which
/// makes it a global minimiser. If the search was stopped early, the point is no worse than `start`.
pub(super) fn minimise(sensors: &[Sensor], start: Vec<f64>, monitor: &Monitor) -> Result<(Vec<f64>, bool)> {
    let dim = sensors[0].position.len();
    let count = sensors.len();
    let most = MOST_SENSORS[dim - 2];
    if count > most {
        let reason = format!("there are {count}, and ssl takes at most {most}; use sls, or fewer");
        return Err(Error::invalid("sensors", reason));
    }
    let extent = sensors.iter().map(|sensor| LOCAL.norm(&sensor.position)).fold(0.0, f64::max);
    let mut noise = vec![0.0; count];
    random::fill_normal(&LOCAL, &mut noise, 0);
    let spheres = |perturbation: f64| {
        let row = |(sensor, noise): (&Sensor, &f64)| {
            let radius = sensor.distance + perturbation * (sensor.distance + extent) * noise.abs();
            Row::new(&LOCAL, None, Kind::Sphere, sensor.position.clone(), radius)
        };
        let rows = sensors.iter().zip(&noise).map(row).collect();
        ConstraintSet::of_rows(LOCAL.clone(), dim, rows, extent)
    };
    let arrangement = Arrangement { sensors, monitor, exact: spheres(0.0), perturbed: spheres(PERTURBATION) };
    let from_first = |first: usize| {
        let mut best = (f64::INFINITY, Vec::new());
        let is_complete = arrangement.visit(&mut vec![first], &mut best);
        // For the progress display: the sets of spheres with no index below `first` are about ((m − first)/m)ⁿ of all.
        let share = |first: usize| ((count - first) as f64 / count as f64).powi(dim as i32);
        monitor.show(|now| now.done = Some(now.done.unwrap_or(0.0) + share(first) - share(first + 1)));
        (best, is_complete)
    };
    monitor.show(|now| (now.phase, now.done) = ("arrangement", Some(0.0)));
    let walks = LOCAL.map_jobs((0..count).collect(), from_first);
    let is_complete = walks.iter().all(|walk| walk.1);
    let mut best = walks.into_iter().map(|walk| walk.0).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
    if !is_complete || best.1.is_empty() {
        arrangement.consider(start, &mut best);
    }
    Ok((best.1, is_complete))
}

/// The face (intersection) of the spheres with these indices in `set`, or `None` if they do not meet.
fn face(set: &ConstraintSet, spheres: impl Iterator<Item = usize>) -> Option<Face> {
    Face::new(set, &spheres.map(Constraint::Row).collect::<Vec<_>>())
}

/// Two antipodal points of a face, which is an intersection of spheres. If n spheres meet, the two are the whole face.
fn poles(face: &Face) -> [Vec<f64>; 2] {
    let axis = |i: usize| {
        let mut axis: Vec<f64> = (0..face.center.len()).map(|j| f64::from(i == j)).collect();
        face.null_space().project(&mut axis);
        (LOCAL.normalize(&mut axis), axis)
    };
    let direction = (0..face.center.len()).map(axis).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default().1;
    [1.0, -1.0].map(|side| vector::add_scaled(&face.center, side * face.radius, &direction))
}

impl Arrangement<'_> {
    /// Evaluates the objective at `x`, and makes `x` the `best` point if it is lower there.
    fn consider(&self, x: Vec<f64>, best: &mut Best) {
        // With s = ‖x − a‖², the term is |s − d²| − d² = max(−s, s − 2d²). Dropping the constant d² keeps an enormous
        // distance from swamping the other terms.
        let term = |sensor: &Sensor| {
            let square = sensor.square_distance(&x);
            sensor.weight * (-square).max(square - 2.0 * sensor.distance * sensor.distance)
        };
        let cost = self.sensors.iter().map(term).sum();
        if cost < best.0 {
            *best = (cost, x);
        }
    }

    /// Updates `best` with the candidates of the cells around the intersection of the `chosen` spheres, and recursively
    /// for every set that extends `chosen` by higher indices. Returns false if the search was stopped before the end.
    fn visit(&self, chosen: &mut Vec<usize>, best: &mut Best) -> bool {
        if chosen.len() < self.sensors[0].position.len() && self.monitor.halted() {
            return false;
        }
        if let Some(exact) = face(&self.exact, chosen.iter().copied()) {
            poles(&exact).into_iter().for_each(|x| self.consider(x, best));
        }
        let Some(intersection) = face(&self.perturbed, chosen.iter().copied()) else { return true };
        // A subset of the chosen spheres is a bit mask, and `faces[mask]` is its intersection.
        let members = |mask: usize| (0..chosen.len()).filter(move |k| mask >> k & 1 == 1);
        let faces: Vec<_> = (0..1 << chosen.len())
            .map(|mask| face(&self.exact, members(mask).map(|k| chosen[k])).filter(|_| mask > 0))
            .collect();
        for point in poles(&intersection) {
            // The cell's objective κ‖x‖² − 2bᵀx has κ = Σ sᵢwᵢ and b = Σ sᵢwᵢaᵢ. First sum over the spheres not chosen.
            let mut curvature = 0.0;
            let mut weighted_sum = vec![0.0; point.len()];
            for (i, row) in self.perturbed.rows.iter().enumerate().filter(|(i, _)| !chosen.contains(i)) {
                let square = point.iter().zip(row.center()).map(|(x, a)| (x - a) * (x - a)).sum::<f64>();
                let sign = (square - row.level * row.level).signum() * self.sensors[i].weight;
                curvature += sign;
                vector::axpy_piece(&mut weighted_sum, sign, row.center());
            }
            // A cell at the point lies on the chosen spheres in the mask `active`, outside those in `outside`, and
            // inside the rest.
            let cells = (0..faces.len()).flat_map(|active| {
                (0..faces.len()).filter(move |outside| outside & active == 0).map(move |outside| (active, outside))
            });
            for (active, outside) in cells {
                let mut curvature = curvature;
                let mut weighted_sum = weighted_sum.clone();
                for k in members(!active) {
                    let sign = self.sensors[chosen[k]].weight * if outside >> k & 1 == 1 { 1.0 } else { -1.0 };
                    curvature += sign;
                    vector::axpy_piece(&mut weighted_sum, sign, &self.sensors[chosen[k]].position);
                }
                match &faces[active] {
                    // In a cell that lies on no sphere, κ‖x‖² − 2bᵀx is least at b/κ.
                    None if active == 0 && curvature > 0.0 => {
                        self.consider(vector::scaled(1.0 / curvature, &weighted_sum), best)
                    }
                    // On a face with centre c, κ‖x‖² − 2bᵀx is least in the direction of b − κc, projected onto the
                    // face.
                    Some(face) if face.nullity() > 1 => {
                        vector::axpy_piece(&mut weighted_sum, -curvature, &face.center);
                        face.null_space().project(&mut weighted_sum);
                        LOCAL.normalize(&mut weighted_sum);
                        self.consider(vector::add_scaled(&face.center, face.radius, &weighted_sum), best);
                    }
                    _ => {}
                }
            }
        }
        // A further sphere is added only while the chosen ones are independent, and meet in more than two points.
        if intersection.nullity() <= 1 || intersection.constraints.len() != chosen.len() {
            return true;
        }
        for next in chosen[chosen.len() - 1] + 1..self.sensors.len() {
            chosen.push(next);
            if !self.visit(chosen, best) {
                return false;
            }
            chosen.pop();
        }
        true
    }
}
