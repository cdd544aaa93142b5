//! The geometry of a face. Two spheres meet in a hyperplane, so any active set leaves one sphere in a subspace.

use super::scaled::{Constraint, Row, ScaledProblem};
use crate::certify::feasibility::{Strictness, TANGENT, in_distance};
use crate::certify::rounding::DEPENDENCE;
use crate::linalg::echelon::{Echelon, Equation};
use crate::linalg::qr::Qr;
use crate::linalg::vector;
use crate::operator::projected::Subspace;
use crate::sphere::question::Region;
use crate::sphere::secular::leg;

pub(crate) struct Face {
    /// The constraints that shape it. Those that added nothing are left out.
    pub constraints: Vec<Constraint>,
    pub subspace: Subspace,
    pub center: Vec<f64>,
    /// As [`Self::nearest_to_origin`], but empty where the hull is the whole space.
    pub base: Vec<f64>,
    /// Zero if the face is a point.
    pub radius: f64,
    /// Whether a sphere is active. If not, the face is a section of the enclosing ball, boundary included.
    pub has_sphere: bool,
}

/// What one row says of the variables that no bound fixes. Its normal, of length at most 1, is kept apart.
struct Plane {
    row: usize,
    /// normalᵀx, and normalᵀ(x − c) for the centre c of the face's sphere.
    level: f64,
    centred_level: f64,
    /// The error in those.
    rounding: f64,
}

impl Face {
    /// The face on which all of `constraints` are active, or `None` if they do not meet.
    pub fn new(problem: &ScaledProblem, constraints: &[Constraint]) -> Option<Self> {
        let space = &problem.space;
        let rows = || constraints.iter().filter_map(|constraint| constraint.row());
        let rounds = || rows().filter(|&j| problem.rows[j].kind.is_round());
        let has_sphere = rounds().any(|j| j != problem.enclosing || problem.rows[j].kind.is_equality());
        let smallest = rounds()
            .min_by(|&i, &j| problem.rows[i].level.total_cmp(&problem.rows[j].level))
            .unwrap_or(problem.enclosing);
        let sphere = &problem.rows[smallest];
        let mut shaping = Vec::from_iter(has_sphere.then_some(Constraint::Row(smallest)));

        let mut base = vec![0.0; problem.dim()];
        let fixed = fix_variables(problem, constraints, &mut base, &mut shaping)?;
        // `foot` runs from the sphere's centre to the face's.
        let mut foot = vec![0.0; problem.dim()];
        fixed.iter().for_each(|&i| foot[i] = base[i] - sphere.vector[i]);

        let others = rows().filter(|&j| j != smallest);
        let (mut normals, planes): (Vec<_>, Vec<_>) =
            others.map(|j| Plane::new(problem, j, sphere, &fixed, &base)).unzip();
        let mut qr = Qr::new(space, DEPENDENCE);
        let taken = qr.extend(&normals);
        let levels = |level: fn(&Plane) -> f64| taken.iter().map(|&k| level(&planes[k])).collect::<Vec<_>>();
        qr.add_solution(&levels(|plane| plane.level), &mut base);
        qr.add_solution(&levels(|plane| plane.centred_level), &mut foot);
        shaping.extend(taken.iter().map(|&k| Constraint::Row(planes[k].row)));

        // A dependent plane must pass through the base, to within the errors of those that it depends on.
        let length = space.norm(&base);
        for k in (0..planes.len()).filter(|k| !taken.contains(k)) {
            let weights = qr.fit(&normals[k]);
            let inherited: f64 = taken
                .iter()
                .zip(weights)
                .map(|(&j, weight)| weight.abs() * (planes[j].rounding + in_distance(length)))
                .sum();
            let row = &problem.rows[planes[k].row];
            let terms = if row.kind.is_round() { row.level } else { length };
            let miss = planes[k].level - space.dot(&normals[k], &base);
            if miss.abs()
                > problem.tolerance.at(Strictness::Search, length, terms, 2.0 * (planes[k].rounding + inherited))
            {
                return None;
            }
        }

        let equation = |&k: &usize| Equation {
            normal: std::mem::take(&mut normals[k]),
            level: planes[k].level,
            size: planes[k].level.abs().max(planes[k].rounding / in_distance(1.0)),
        };
        let planes = taken.iter().map(equation).collect();
        let subspace = Subspace { space: space.clone(), fixed_count: fixed.len(), fixed, normals: qr.basis, planes };
        let is_point = subspace.codimension() == problem.whole_dim();
        let depth = space.norm(&foot);
        let slack = problem.tolerance.at(Strictness::Search, sphere.level, sphere.level, 2.0 * sphere.rounding());
        if depth > sphere.level + slack || depth.is_nan() || (is_point && has_sphere && depth < sphere.level - slack) {
            return None;
        }
        let is_tangent = sphere.level - depth <= 0.5 * TANGENT * sphere.level;
        let radius = match depth {
            _ if is_point || is_tangent => 0.0,
            0.0 => sphere.level,
            _ => leg(sphere.level, depth),
        };
        if is_point
            && !space.is_spread()
            && let Some(echelon) = Echelon::new(&subspace.planes, |_| 1.0)
        {
            echelon.complete_point(&mut base);
        }
        let mut center = if is_point { base.clone() } else { vector::sum(&foot, 1.0, &sphere.vector) };
        subspace.fixed.iter().for_each(|&i| center[i] = base[i]);
        let base = if subspace.codimension() == 0 { Vec::new() } else { base };
        Some(Self { constraints: shaping, subspace, center, base, radius, has_sphere })
    }

    pub fn freedom(&self) -> usize {
        self.subspace.space.whole(self.center.len()) - self.subspace.codimension()
    }

    /// The point of its affine hull that is nearest the origin.
    pub fn nearest_to_origin(&self) -> Vec<f64> {
        if self.base.is_empty() { vec![0.0; self.center.len()] } else { self.base.clone() }
    }

    pub fn region(&self) -> Region {
        if self.has_sphere { Region::sphere(self.radius) } else { Region::ball(self.radius) }
    }
}

/// Writes the active bounds into x, and returns their variables. `None` if two of them disagree.
fn fix_variables(
    problem: &ScaledProblem,
    constraints: &[Constraint],
    x: &mut [f64],
    shaping: &mut Vec<Constraint>,
) -> Option<Vec<usize>> {
    let mut fixed = Vec::new();
    let mut is_fixed = Vec::new();
    for &constraint in constraints {
        let (i, bound) = match constraint {
            Constraint::Row(_) => continue,
            Constraint::Lower(i) => (i, problem.lower[i]),
            Constraint::Upper(i) => (i, problem.upper[i]),
        };
        is_fixed.resize(x.len(), false);
        if !std::mem::replace(&mut is_fixed[i], true) {
            x[i] = bound;
            fixed.push(i);
            shaping.push(constraint);
        } else if (bound - x[i]).abs() > problem.bound_tolerance(Strictness::Search, i, bound, 0.0) {
            return None;
        }
    }
    Some(fixed)
}

impl Plane {
    /// The plane of row j, or the one in which it meets `sphere`, and its normal. `x` holds the `fixed` variables.
    fn new(problem: &ScaledProblem, j: usize, sphere: &Row, fixed: &[usize], x: &[f64]) -> (Vec<f64>, Self) {
        let space = &problem.space;
        let row = &problem.rows[j];
        let (mut normal, mut level, mut centred_level, mut rounding) = if row.kind.is_round() {
            let (normal, offset) = sphere.radical_plane(space, row);
            let level = offset + space.dot(&normal, &sphere.vector);
            (normal, level, offset, (row.rounding() + sphere.rounding()) * row.level)
        } else {
            (row.vector.to_vec(), row.level, row.level - space.dot(&row.vector, &sphere.vector), row.rounding())
        };
        for &i in fixed {
            let entry = std::mem::take(&mut normal[i]);
            level -= entry * x[i];
            centred_level -= entry * (x[i] - sphere.vector[i]);
            rounding += in_distance((entry * x[i]).abs());
        }
        // Two centres differ by rounding errors as large as their spheres, however close they are.
        let size = space.norm(&normal).max(if row.kind.is_round() { sphere.level } else { 0.0 });
        let weight = if size.is_normal() { size.recip() } else { 1.0 };
        space.scale(&mut normal, weight);
        (
            normal,
            Self { row: j, level: weight * level, centred_level: weight * centred_level, rounding: weight * rounding },
        )
    }
}
