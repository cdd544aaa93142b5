//! The geometry of a face. Two spheres meet in a hyperplane, so any active set leaves one sphere in a subspace.

use crate::linalg::qr::Span;
use crate::linalg::vector;
use crate::operator::projected::Flat;
use crate::search::scaled::{Frame, Wall};
use crate::sphere::question::Region;

/// A face whose radius squared is below this share of its sphere's is a point: a tangency, up to rounding.
const TANGENT: f64 = 16.0 * f64::EPSILON;

pub(crate) struct Face {
    /// The walls that shape it. Those that added nothing are left out.
    pub walls: Vec<Wall>,
    pub flat: Flat,
    pub center: Vec<f64>,
    /// Zero if the face is a point.
    pub radius: f64,
    /// Whether a sphere is active. If not, the face is a section of the anchor ball, boundary included.
    pub is_round: bool,
}

impl Face {
    /// The face on which all of `walls` are active, or `None` if they do not meet.
    pub fn new(frame: &Frame, walls: &[Wall]) -> Option<Self> {
        let rows = || walls.iter().filter_map(|wall| if let Wall::Row(j) = wall { Some(*j) } else { None });
        let rounds = || rows().filter(|&j| frame.rows[j].kind.is_round());
        let is_round = rounds().any(|j| j != frame.anchor || frame.rows[j].kind.is_equality());
        let smallest =
            rounds().min_by(|&i, &j| frame.rows[i].level.total_cmp(&frame.rows[j].level)).unwrap_or(frame.anchor);
        let (sphere, slack) = (&frame.rows[smallest], frame.search_slack());

        // `foot` runs from the sphere's centre to the nearest point of the subspace.
        let (mut foot, mut fixed, mut shaping) =
            (vec![0.0; frame.dim()], Vec::new(), Vec::from_iter(is_round.then_some(Wall::Row(smallest))));
        let mut is_fixed = vec![false; if rows().count() < walls.len() { frame.dim() } else { 0 }];
        for &wall in walls {
            let (i, bound) = match wall {
                Wall::Row(_) => continue,
                Wall::Lower(i) => (i, frame.lower[i]),
                Wall::Upper(i) => (i, frame.upper[i]),
            };
            if !std::mem::replace(&mut is_fixed[i], true) {
                foot[i] = bound - sphere.vector[i];
                fixed.push(i);
                shaping.push(wall);
            } else if (bound - sphere.vector[i] - foot[i]).abs() > slack {
                return None;
            }
        }
        let (mut span, mut heights) = (Span::default(), Vec::new());
        for j in rows().filter(|&j| j != smallest) {
            let row = &frame.rows[j];
            let (mut normal, mut offset) = match row.kind.is_round() {
                true => sphere.radical_plane(row),
                false => (row.vector.to_vec(), row.level - vector::dot(&row.vector, &sphere.vector)),
            };
            // Missing the plane by δ/‖normal‖ is missing the wall by δ/reach.
            let reach = if row.kind.is_round() { row.level } else { 1.0 };
            let size = vector::norm(&normal).max(if row.kind.is_round() { sphere.level } else { 0.0 });
            fixed.iter().for_each(|&i| offset -= std::mem::take(&mut normal[i]) * foot[i]);
            let (independent, parts) = span.push(normal, size);
            let miss = offset - vector::dot(&parts[..heights.len()], &heights);
            if independent {
                heights.push(miss / parts[heights.len()]);
                shaping.push(Wall::Row(j));
            } else if miss.abs() > (slack + row.rounding) * reach {
                return None;
            }
        }
        vector::add_terms(&mut foot, heights.len(), |k| (heights[k], &span.basis[k]));

        let (flat, depth) = (Flat { fixed, normals: span.basis }, vector::norm(&foot));
        let (is_point, slack) = (flat.codimension() == frame.dim(), slack + sphere.rounding);
        if depth > sphere.level + slack || depth.is_nan() || (is_point && is_round && depth < sphere.level - slack) {
            return None;
        }
        let square = (sphere.level - depth) * (sphere.level + depth);
        let radius = match depth {
            _ if is_point || square <= TANGENT * sphere.level * sphere.level => 0.0,
            0.0 => sphere.level,
            _ => square.sqrt(),
        };
        vector::add(&mut foot, 1.0, &sphere.vector);
        Some(Self { walls: shaping, flat, center: foot, radius, is_round })
    }

    pub fn freedom(&self) -> usize {
        self.center.len() - self.flat.codimension()
    }

    pub fn region(&self) -> Region {
        if self.is_round { Region::sphere(self.radius) } else { Region::ball(self.radius) }
    }
}
