//! The geometry of a face: the set on which given constraints are active. Two spheres meet in a hyperplane, so every
//! face is one sphere, or the enclosing ball, within an affine subspace.
//!
//! The *exact* face is the one on which the constraints hold as they were stated. The computed one is empty only if the
//! exact one is, and it can correct any of its points to the exact one with an error bound.

use super::feasibility::{Strictness, TANGENT, distance_rounding, point_rounding};
use super::hull::{Correction, Hull, Intersection};
use super::null_space::NullSpace;
use super::row::Row;
use super::set::{Constraint, ConstraintSet};
use crate::context::{Meter, Space};
use crate::error::Result;
use crate::linalg::vector::{self, half_chord};
use crate::linalg::{Computed, two_sum};

/// Where planes nearly touch a sphere, their intersection counts as one point unless its radius ρ has ρ² >
/// RESOLVED·(error bound of ρ²).
const RESOLVED: f64 = 4.0;
/// The number of steps of iterative refinement on the centre and radius of a nearly tangent face. The second step is
/// short, and so leaves a smaller error bound.
const REFINEMENTS: usize = 2;
/// Within sparse equations, refinement leaves the centre as far off as their angle allows. So it is skipped where the
/// error, relative to the hull's clearance from tangency, is below UNREFINED_ANGLES such angles and UNREFINED_ERROR.
const UNREFINED_ANGLES: f64 = 4.0;
const UNREFINED_ERROR: f64 = 1e-9;

/// A normal that counts as dependent on a face's planes makes an angle ≤ UNRESOLVED_ANGLES·[`Hull::angle`] with their
/// span.
const UNRESOLVED_ANGLES: f64 = 16.0;

/// The set on which given constraints are active: a sphere, or a section of the enclosing ball, in an affine subspace
/// (the hull).
pub(crate) struct Face {
    /// The independent active constraints that define the face. Redundant ones are left out.
    pub constraints: Vec<Constraint>,
    /// The centre of the face's sphere or ball, which lies in its affine hull.
    pub center: Vec<f64>,
    /// The point of the face's affine hull that is nearest the origin. Empty, for zero, if the hull is the whole space.
    pub base: Vec<f64>,
    /// The radius of the face's sphere or ball within its affine hull. Zero if the face is a point.
    pub radius: f64,
    /// Whether a sphere is active. If not, the face is a section of the enclosing ball, boundary included.
    pub has_sphere: bool,
    /// The row index of the sphere or ball that the face is a section of: the smallest active one, or else the
    /// enclosing ball.
    sphere: usize,
    hull: Hull,
    /// A bound on the distance from the computed centre to the exact one.
    center_error: f64,
    /// A bound on the difference between the computed radius and the exact one.
    radius_error: f64,
}

impl Face {
    /// The face on which all of `constraints` are active, or `None` if they do not meet.
    pub fn new(set: &ConstraintSet, constraints: &[Constraint]) -> Option<Self> {
        Self::interruptible(set, constraints, &mut Meter::unlimited()).ok().flatten()
    }

    /// The face on which all of `constraints` are active, or `None` if they do not meet. Returns an error if `meter`
    /// halts the work.
    pub fn interruptible(set: &ConstraintSet, constraints: &[Constraint], meter: &mut Meter) -> Result<Option<Self>> {
        let space = &set.space;
        let rows = || constraints.iter().filter_map(|constraint| constraint.row());
        let rounds = || rows().filter(|&j| set.rows[j].kind.is_round());
        let has_sphere = rounds().any(|j| j != set.enclosing || set.rows[j].kind.is_equality());
        let smallest = set.smallest(rounds()).unwrap_or(set.enclosing);
        let sphere = &set.rows[smallest];
        let Some(intersection) = Intersection::new(set, constraints, smallest, meter)? else { return Ok(None) };
        let Intersection { hull, constraints, mut base, foot, foot_error } = intersection;
        let null_space = &hull.null_space;

        let is_point = null_space.codimension() == set.global_dim();
        let mut center = vector::add_scaled(&foot, 1.0, sphere.center());
        null_space.fixed().iter().for_each(|&i| center[i] = base[i]);
        let of_sum = if null_space.has_rows() { distance_rounding(space.norm(&center)) } else { 0.0 };
        let of_tail = space.norm(&sphere.tail.vector) + sphere.tail.error;
        let center_error = foot_error + of_sum + of_tail + hull.bound_error;

        // `depth` is the distance from the sphere's centre to the hull. A hull that misses the sphere by no more than
        // the tolerance and its own error still gives a face.
        let depth = space.norm(&foot);
        let depth_error = center_error + distance_rounding(depth);
        let tolerance = set.tolerance.at(Strictness::Search, sphere.level, sphere.level, 2.0 * sphere.rounding());
        let violation = if is_point && has_sphere { (depth - sphere.level).abs() } else { depth - sphere.level };
        if violation > tolerance + depth_error || depth.is_nan() {
            return Ok(None);
        }
        if is_point {
            // Elimination computes the small entries of a vertex to their own relative accuracy. If it is halted, the
            // vertex from the QR factorisation is kept.
            if !space.is_distributed()
                && let Some(echelon) = null_space.echelon(&|_| 1.0, &mut |work| meter.halts_after(work))
            {
                echelon.complete_point(&mut base);
            }
            center.clone_from(&base);
        }
        let mut face = Self {
            constraints: has_sphere.then_some(Constraint::Row(smallest)).into_iter().chain(constraints).collect(),
            base: if null_space.codimension() == 0 { Vec::new() } else { base },
            center,
            radius: 0.0,
            has_sphere,
            sphere: smallest,
            hull,
            center_error,
            radius_error: 0.0,
        };
        if is_point {
            return Ok(Some(face));
        }
        let clearance = sphere.level - depth;
        let left_by_refinement = (UNREFINED_ANGLES * face.hull.sparse_angle()).min(UNREFINED_ERROR) * clearance;
        if face.null_space().codimension() == 0 || (depth == 0.0 && depth_error == 0.0) {
            face.radius = sphere.level;
            face.radius_error = depth_error;
        } else if depth_error < point_rounding(clearance) + left_by_refinement {
            // ρ = √(r² − depth²), so an error δ in the depth changes ρ by at most 2δ(depth + δ)/ρ.
            face.radius = if depth == 0.0 { sphere.level } else { half_chord(sphere.level, depth) };
            face.radius_error = 2.0 * depth_error * ((depth + depth_error) / face.radius);
        } else {
            let unit = vector::power_of_two(sphere.level + depth + depth_error);
            (0..REFINEMENTS).for_each(|_| face.refine(space, sphere, unit));
        }
        Ok(Some(face))
    }

    /// Refines the face's centre and radius ρ where the hull is nearly tangent to the sphere (c, r), so that r² −
    /// depth² has cancelled. For a point z of the exact hull, at distance e from the exact centre,
    ///
    /// ```text
    /// ρ² = e² − (‖z − c‖² − r²).
    /// ```
    ///
    /// `unit` is a power of two about as large as the lengths in that formula.
    fn refine(&mut self, space: &Space, sphere: &Row, unit: f64) {
        let mut to_hull = self.hull.correction(&self.center, &self.center);
        let along = self.hull.step_to_center(sphere, &self.center);
        let offset = along.error + self.hull.angle() * space.norm(&to_hull.step);
        space.axpy(&mut to_hull.step, 1.0, &along.step);
        to_hull.error += self.hull.angle() * space.norm(&along.step);
        let power = self.power(sphere, &self.center, &to_hull, unit);
        let sums = self.center.iter().zip(&to_hull.step).map(|(&x, &step)| two_sum(x, step).into());
        let (center, sum_errors): (Vec<f64>, Vec<f64>) = sums.unzip();
        self.center = center;
        self.center_error = offset + to_hull.error + self.hull.bound_error + space.norm(&sum_errors);
        let square = -power.value;
        let error = power.error + (offset / unit).powi(2);
        // A sphere whose radius is a few ε·‖centre‖ has no points in floating point that differ from its centre.
        let is_resolved =
            square > RESOLVED * error && unit * square.sqrt() > distance_rounding(space.norm(&self.center));
        if is_resolved {
            self.radius = unit * square.sqrt();
            self.radius_error = unit * error / square.sqrt();
        } else {
            self.radius = 0.0;
            self.radius_error = unit * (square + error).max(0.0).sqrt();
        }
    }

    /// (‖z − c‖² − r²)/unit² with an error bound, for `sphere` (c, r) and the point z of the exact hull that
    /// `correction` takes x to.
    fn power(&self, sphere: &Row, x: &[f64], correction: &Correction, unit: f64) -> Computed {
        let space = &self.hull.space;
        let radius = sphere.level / unit;
        let at_x = sphere.accurate_distance(space, x);
        let beyond = sphere.sign() * at_x.value / unit;
        let mut outward = sphere.gradient(x);
        space.scale(&mut outward, sphere.sign() / unit);
        let step = space.norm(&correction.step) / unit;
        // ‖x + d − c‖² − r² = (‖x − c‖ − r)(‖x − c‖ + r) + 2(x − c)ᵀd + ‖d‖².
        let terms = [beyond * (beyond + 2.0 * radius), 2.0 * space.dot(&outward, &correction.step) / unit, step * step];
        let length_bound = radius + beyond.abs() + step;
        let shift = (at_x.error + correction.error + self.hull.bound_error) / unit;
        let rounding = distance_rounding(terms[0].abs() + 2.0 * length_bound * step);
        Computed { value: terms.iter().sum(), error: (2.0 * length_bound + shift) * shift + rounding }
    }

    /// The step from a computed point x of this face to the exact face, on which the constraints hold as they were
    /// stated. It ends on the face's sphere if `is_on_sphere`, and otherwise only on its affine hull. If the face
    /// counts as one point, the error bound covers every point of the exact face.
    pub fn correction(&self, set: &ConstraintSet, x: &[f64], is_on_sphere: bool) -> Correction {
        let space = &set.space;
        let mut correction = self.hull.correction(&self.center, x);
        if self.radius == 0.0 && self.nullity() > 0 {
            let along = space.distance(x, &self.center);
            correction.error += self.radius_error + self.center_error + along;
        }
        if self.radius == 0.0 || !is_on_sphere {
            return correction;
        }
        let sphere = &set.rows[self.sphere];
        let unit = vector::power_of_two(sphere.level);
        let power = self.power(sphere, x, &correction, unit);
        let (radial, length) = self.radial(x);
        let length = length / unit;
        // A move t along the radius ℓ = ‖x − centre‖ must give (ℓ + t)² = ℓ² − power.
        let sum = length + (length * length - power.value).max(0.0).sqrt();
        let radial_step = if sum > 0.0 { -unit * power.value / sum } else { 0.0 };
        space.axpy(&mut correction.step, radial_step, &radial);
        // An error e in the centre rotates the radial direction by e/ℓ, and so moves the stationary point too.
        let offset = self.center_error + distance_rounding(space.norm(x) + self.radius);
        let of_direction = radial_step.abs() * (2.0 * offset + self.hull.angle() * sphere.level) / unit;
        let of_center = self.center_error * (self.center_error / unit);
        let error = (unit * power.error + of_direction + of_center) / length;
        correction.error += error.min(2.0 * (self.radius + self.error()));
        correction
    }

    /// The projection of x − centre on the face's null space, as a unit vector and its length.
    pub fn radial(&self, x: &[f64]) -> (Vec<f64>, f64) {
        let mut radial = vector::add_scaled(x, -1.0, &self.center);
        self.null_space().project(&mut radial);
        let length = self.hull.space.normalize(&mut radial);
        (radial, length)
    }

    /// A bound on the distance from any point of the exact face to the computed one.
    pub fn error(&self) -> f64 {
        self.center_error + self.radius_error
    }

    /// The Euclidean norm of the errors in the bounds that fix the face's variables.
    pub fn bound_error(&self) -> f64 {
        self.hull.bound_error
    }

    /// A bound on how much longer the projection of `gradient` on the exact face's hull can be than on the computed
    /// one. It is zero unless the active planes are nearly dependent.
    pub fn projection_error(&self, gradient: &[f64]) -> f64 {
        self.hull.projection_error(gradient)
    }

    /// The most by which a constraint can vary over `distance` along the face, and still count as linearly dependent on
    /// the face's planes.
    pub fn unresolved_variation(&self, distance: f64) -> f64 {
        UNRESOLVED_ANGLES * self.hull.angle() * distance
    }

    /// Whether the face is a point, or a sphere in one dimension, which is two points. Such a face contains no smaller
    /// face.
    pub fn is_discrete(&self) -> bool {
        self.radius == 0.0 || (self.has_sphere && self.nullity() == 1)
    }

    /// Whether the face is a point, or becomes one when its data change by a few ε.
    pub fn is_nearly_a_point(&self, set: &ConstraintSet) -> bool {
        self.radius <= TANGENT.sqrt() * set.rows[self.sphere].level
    }

    /// The one or two points of a face for which [`Self::is_discrete`] holds.
    pub fn points(&self) -> Vec<Vec<f64>> {
        if self.radius == 0.0 {
            return vec![self.center.clone()];
        }
        let direction = self.null_space().only_direction(self.center.len());
        [-self.radius, self.radius].map(|along| vector::add_scaled(&self.center, along, &direction)).into()
    }

    /// The dimension of the face's affine hull: n less the number of independent linear constraints on it. With sparse
    /// equations, a dimension above 1 may be overstated.
    pub fn nullity(&self) -> usize {
        self.hull.space.whole(self.center.len()) - self.null_space().codimension()
    }

    /// The point of the face's affine hull that is nearest the origin.
    pub fn nearest_to_origin(&self) -> Vec<f64> {
        if self.base.is_empty() { vec![0.0; self.center.len()] } else { self.base.clone() }
    }

    /// The null space of the active constraints: the directions along the face's affine hull.
    pub fn null_space(&self) -> &dyn NullSpace {
        &*self.hull.null_space
    }
}
