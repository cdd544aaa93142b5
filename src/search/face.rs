//! The geometry of a face. Two spheres meet in a hyperplane, so any active set leaves one sphere in a subspace.

use crate::certify::feasibility::TANGENT;
use crate::context::space::LOCAL;
use crate::linalg::qr::Qr;
use crate::operator::projected::Subspace;
use crate::search::scaled::{Constraint, ScaledProblem};
use crate::sphere::question::Region;

pub(crate) struct Face {
    /// The constraints that shape it. Those that added nothing are left out.
    pub constraints: Vec<Constraint>,
    pub subspace: Subspace,
    pub center: Vec<f64>,
    /// Zero if the face is a point.
    pub radius: f64,
    /// Whether a sphere is active. If not, the face is a section of the enclosing ball, boundary included.
    pub is_round: bool,
}

impl Face {
    /// The face on which all of `constraints` are active, or `None` if they do not meet.
    pub fn new(problem: &ScaledProblem, constraints: &[Constraint]) -> Option<Self> {
        let space = &problem.space;
        let rows = || {
            constraints
                .iter()
                .filter_map(|constraint| if let Constraint::Row(j) = constraint { Some(*j) } else { None })
        };
        let rounds = || rows().filter(|&j| problem.rows[j].kind.is_round());
        let is_round = rounds().any(|j| j != problem.enclosing || problem.rows[j].kind.is_equality());
        let smallest = rounds()
            .min_by(|&i, &j| problem.rows[i].level.total_cmp(&problem.rows[j].level))
            .unwrap_or(problem.enclosing);
        let sphere = &problem.rows[smallest];
        let slack = problem.search_slack();

        // `foot` runs from the sphere's centre to the nearest point of the subspace.
        let mut foot = vec![0.0; problem.dim()];
        let mut fixed = Vec::new();
        let mut shaping = Vec::from_iter(is_round.then_some(Constraint::Row(smallest)));
        let mut is_fixed = vec![false; if rows().count() < constraints.len() { problem.dim() } else { 0 }];
        for &constraint in constraints {
            let (i, bound) = match constraint {
                Constraint::Row(_) => continue,
                Constraint::Lower(i) => (i, problem.lower[i]),
                Constraint::Upper(i) => (i, problem.upper[i]),
            };
            if !std::mem::replace(&mut is_fixed[i], true) {
                foot[i] = bound - sphere.vector[i];
                fixed.push(i);
                shaping.push(constraint);
            } else if (bound - sphere.vector[i] - foot[i]).abs() > slack {
                return None;
            }
        }
        let mut qr = Qr::new(space);
        let mut heights = Vec::new();
        for j in rows().filter(|&j| j != smallest) {
            let row = &problem.rows[j];
            let (mut normal, mut offset) = match row.kind.is_round() {
                true => sphere.radical_plane(space, row),
                false => (row.vector.to_vec(), row.level - space.dot(&row.vector, &sphere.vector)),
            };
            // Missing the plane by δ/‖normal‖ is missing the constraint by δ/reach.
            let reach = if row.kind.is_round() { row.level } else { 1.0 };
            let size = space.norm(&normal).max(if row.kind.is_round() { sphere.level } else { 0.0 });
            fixed.iter().for_each(|&i| offset -= std::mem::take(&mut normal[i]) * foot[i]);
            let (independent, parts) = qr.push(normal, size);
            let miss = offset - LOCAL.dot(&parts[..heights.len()], &heights);
            if independent {
                heights.push(miss / parts[heights.len()]);
                shaping.push(Constraint::Row(j));
            } else if miss.abs() > (slack + row.rounding) * reach {
                return None;
            }
        }
        space.add_terms(&mut foot, heights.len(), |k| (heights[k], &qr.basis[k]));

        let subspace = Subspace { space: space.clone(), fixed, normals: qr.basis };
        let depth = space.norm(&foot);
        let is_point = subspace.codimension() == problem.dim();
        let slack = slack + sphere.rounding;
        if depth > sphere.level + slack || depth.is_nan() || (is_point && is_round && depth < sphere.level - slack) {
            return None;
        }
        let square = (sphere.level - depth) * (sphere.level + depth);
        let radius = match depth {
            _ if is_point || square <= TANGENT * sphere.level * sphere.level => 0.0,
            0.0 => sphere.level,
            _ => square.sqrt(),
        };
        space.add(&mut foot, 1.0, &sphere.vector);
        Some(Self { constraints: shaping, subspace, center: foot, radius, is_round })
    }

    pub fn freedom(&self) -> usize {
        self.center.len() - self.subspace.codimension()
    }

    pub fn region(&self) -> Region {
        if self.is_round { Region::sphere(self.radius) } else { Region::ball(self.radius) }
    }
}
