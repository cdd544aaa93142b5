//! The sum of absolute misfits, by a walk over the arrangement of the sensors' spheres.
//!
//! In each cell of the arrangement the signs are fixed, and the objective is κ‖x‖² − 2bᵀx + constant. On a sphere that
//! is linear. So each cell of each face has one candidate, in closed form, and the optimum is among them. Every cell
//! touches a vertex, or a sphere or circle that nothing cuts. Visiting one point of each intersection of at most n
//! spheres, and trying the 3ⁿ ways to leave it, therefore reaches all O(mⁿ) cells.
//!
//! Signs are read from an arrangement whose radii are slightly perturbed, in which no n + 1 spheres meet.

use super::Sensor;
use crate::constraints::face::Face;
use crate::constraints::row::Row;
use crate::constraints::set::{Constraint, ConstraintSet};
use crate::context::monitor::Monitor;
use crate::context::random;
use crate::context::space::LOCAL;
use crate::error::{Error, Result};
use crate::linalg::vector;
use crate::solution::Kind;

/// The most sensors in the plane and in space. The work grows as mⁿ⁺¹, and takes some seconds at these.
const MOST_SENSORS: [usize; 2] = [1000, 200];
/// The perturbation of a radius, relative to it and the spread of the sensors: far above rounding, and far below any measurement.
const PERTURBATION: f64 = 1e-10;

struct Arrangement<'s> {
    sensors: &'s [Sensor],
    monitor: &'s Monitor,
    exact: ConstraintSet,
    perturbed: ConstraintSet,
}

/// The best cost, and its point.
type Best = (f64, Vec<f64>);

/// The best point, and whether the walk was completed. If it was not, the point is no worse than `start`.
pub(super) fn minimise(sensors: &[Sensor], start: Vec<f64>, monitor: &Monitor) -> Result<(Vec<f64>, bool)> {
    let dim = sensors[0].position.len();
    let count = sensors.len();
    if count > MOST_SENSORS[dim - 2] {
        return Err(Error::invalid(
            "sensors",
            format!("there are {count}, and ssl takes at most {}; use sls, or fewer", MOST_SENSORS[dim - 2]),
        ));
    }
    let spread = sensors.iter().map(|sensor| LOCAL.norm(&sensor.position)).fold(0.0, f64::max);
    let mut noise = vec![0.0; count];
    random::fill_normal(&LOCAL, &mut noise, 0);
    let problem = |perturbation: f64| {
        let row = |(sensor, noise): (&Sensor, &f64)| {
            Row::new(
                &LOCAL,
                None,
                Kind::Sphere,
                sensor.position.clone(),
                sensor.distance + perturbation * (sensor.distance + spread) * noise.abs(),
            )
        };
        let rows = sensors.iter().zip(&noise).map(row).collect();
        ConstraintSet::of_rows(LOCAL.clone(), dim, rows, spread)
    };
    let arrangement = Arrangement { sensors, monitor, exact: problem(0.0), perturbed: problem(PERTURBATION) };
    let from_first = |first: usize| {
        let mut best = (f64::INFINITY, Vec::new());
        let is_complete = arrangement.visit(&mut vec![first], &mut best);
        // The sets that begin with a sphere number the later ones to the power n − 1.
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

fn face(problem: &ConstraintSet, spheres: impl Iterator<Item = usize>) -> Option<Face> {
    Face::new(problem, &spheres.map(Constraint::Row).collect::<Vec<_>>())
}

/// Two opposite points of a face. They are all of it if it is a vertex.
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
    fn consider(&self, x: Vec<f64>, best: &mut Best) {
        // Each |s − d²| is counted from d², so that an enormous distance does not swamp the others.
        let term = |sensor: &Sensor| {
            let square = sensor.square_distance(&x);
            sensor.weight * (-square).max(square - 2.0 * sensor.distance * sensor.distance)
        };
        let cost = self.sensors.iter().map(term).sum();
        if cost < best.0 {
            *best = (cost, x);
        }
    }

    /// Tries the cells around the intersection of the `chosen` spheres, and of every set that continues them. Tells whether there
    /// was time for all.
    fn visit(&self, chosen: &mut Vec<usize>, best: &mut Best) -> bool {
        if chosen.len() < self.sensors[0].position.len() && self.monitor.halted() {
            return false;
        }
        if let Some(exact) = face(&self.exact, chosen.iter().copied()) {
            poles(&exact).into_iter().for_each(|x| self.consider(x, best));
        }
        let Some(meeting) = face(&self.perturbed, chosen.iter().copied()) else { return true };
        let members = |mask: usize| (0..chosen.len()).filter(move |k| mask >> k & 1 == 1);
        let faces: Vec<_> = (0..1 << chosen.len())
            .map(|mask| face(&self.exact, members(mask).map(|k| chosen[k])).filter(|_| mask > 0))
            .collect();
        for point in poles(&meeting) {
            let mut curvature = 0.0;
            let mut weighted_sum = vec![0.0; point.len()];
            for (i, row) in self.perturbed.rows.iter().enumerate().filter(|(i, _)| !chosen.contains(i)) {
                let sign = (point.iter().zip(row.center()).map(|(x, a)| (x - a) * (x - a)).sum::<f64>()
                    - row.level * row.level)
                    .signum()
                    * self.sensors[i].weight;
                curvature += sign;
                vector::axpy_piece(&mut weighted_sum, sign, row.center());
            }
            // `kept` spheres stay active. Of the others, the cell is outside those in `beyond`.
            let ways = (0..faces.len()).flat_map(|kept| {
                (0..faces.len()).filter(move |beyond| beyond & kept == 0).map(move |beyond| (kept, beyond))
            });
            for (kept, beyond) in ways {
                let mut curvature = curvature;
                let mut weighted_sum = weighted_sum.clone();
                for k in members(!kept) {
                    let sign = self.sensors[chosen[k]].weight * if beyond >> k & 1 == 1 { 1.0 } else { -1.0 };
                    curvature += sign;
                    vector::axpy_piece(&mut weighted_sum, sign, &self.sensors[chosen[k]].position);
                }
                match &faces[kept] {
                    None if kept == 0 && curvature > 0.0 => {
                        self.consider(vector::scaled(1.0 / curvature, &weighted_sum), best)
                    }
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
        for next in (chosen[chosen.len() - 1] + 1..self.sensors.len())
            .filter(|_| meeting.nullity() > 1 && meeting.constraints.len() == chosen.len())
            .collect::<Vec<_>>()
        {
            chosen.push(next);
            if !self.visit(chosen, best) {
                return false;
            }
            chosen.pop();
        }
        true
    }
}
