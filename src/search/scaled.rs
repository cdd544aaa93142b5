//! The problem as the searches see it: Euclidean, with its smallest ball near the unit ball and its objective of order 1.

use std::sync::Arc;

use crate::linalg::vector;
use crate::solution::{ConstraintId, Kind};
use crate::sphere::question::Goal;

/// A point is feasible within this share of the smallest ball's radius, plus rounding in the centres.
pub(crate) const FEASIBILITY: f64 = 1e-9;
/// A search takes only this share of that tolerance, so that the final check agrees after rounding.
const SEARCH_SHARE: f64 = 0.05;

/// A constraint other than a bound.
#[derive(Clone)]
pub(crate) struct Row {
    /// `None` if it is ours: the ball around a box, or a wall between the pieces of a split.
    pub id: Option<ConstraintId>,
    pub kind: Kind,
    /// The centre, or the unit normal.
    pub vector: Arc<Vec<f64>>,
    pub level: f64,
    /// The error with which a distance to it can be computed.
    pub rounding: f64,
}

/// Any one constraint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Wall {
    Row(usize),
    Lower(usize),
    Upper(usize),
}

#[derive(Clone)]
pub(crate) struct Frame {
    /// The objective's gradient at the origin. Values are counted from the origin's.
    pub gradient: Arc<Vec<f64>>,
    pub rows: Vec<Row>,
    /// The row of a ball or sphere that holds every feasible point.
    pub anchor: usize,
    /// Empty, or of length n.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// The feasibility tolerance.
    pub slack: f64,
    pub goal: Goal,
}

impl Row {
    pub fn new(id: Option<ConstraintId>, kind: Kind, mut vector: Vec<f64>, mut level: f64) -> Self {
        let length = if kind.is_round() { vector::norm(&vector) } else { vector::normalize(&mut vector) };
        if !kind.is_round() && length > 0.0 {
            level /= length;
        }
        let rounding = if kind.is_round() { f64::EPSILON * (length + level) } else { 0.0 };
        Self { id, kind, vector: Arc::new(vector), level, rounding }
    }

    /// −1 for a reverse ball, which keeps the side that the others exclude.
    pub fn sign(&self) -> f64 {
        if self.kind == Kind::Outside { -1.0 } else { 1.0 }
    }

    /// The signed distance to the boundary: positive on the side that an inequality excludes.
    pub fn distance(&self, x: &[f64]) -> f64 {
        let measure =
            if self.kind.is_round() { vector::distance(x, &self.vector) } else { vector::dot(x, &self.vector) };
        self.sign() * (measure - self.level)
    }

    /// The gradient of ±½‖x − c‖², or the normal.
    pub fn gradient(&self, x: &[f64]) -> Vec<f64> {
        if !self.kind.is_round() {
            return self.vector.to_vec();
        }
        x.iter().zip(self.vector.iter()).map(|(x, center)| self.sign() * (x - center)).collect()
    }

    /// The plane on which ‖x − c‖² − r² is the same for the two, as a normal and an offset in x − `self`'s centre.
    /// The normal points to where `self`'s is the greater.
    pub fn radical_plane(&self, other: &Self) -> (Vec<f64>, f64) {
        let normal = vector::sum(&other.vector, -1.0, &self.vector);
        let apart = vector::norm(&normal);
        (normal, 0.5 * ((apart - other.level) * (apart + other.level) + self.level * self.level))
    }
}

impl Frame {
    pub fn dim(&self) -> usize {
        self.gradient.len()
    }

    pub fn radius(&self) -> f64 {
        self.rows[self.anchor].level
    }

    /// The tolerance within which a search takes a point to be feasible, or a constraint to be met.
    pub fn search_slack(&self) -> f64 {
        self.slack - (1.0 - SEARCH_SHARE) * FEASIBILITY * self.radius().min(self.slack / FEASIBILITY)
    }

    /// Every constraint that can bind.
    pub fn walls(&self) -> impl Iterator<Item = Wall> {
        let finite = |bounds: &'_ [f64], wall: fn(usize) -> Wall| -> Vec<Wall> {
            (0..bounds.len()).filter(|&i| bounds[i].is_finite()).map(wall).collect()
        };
        (0..self.rows.len())
            .map(Wall::Row)
            .chain(finite(&self.lower, Wall::Lower))
            .chain(finite(&self.upper, Wall::Upper))
    }

    pub fn id(&self, wall: Wall) -> Option<ConstraintId> {
        match wall {
            Wall::Row(j) => self.rows[j].id,
            Wall::Lower(index) => Some(ConstraintId { kind: Kind::Lower, index }),
            Wall::Upper(index) => Some(ConstraintId { kind: Kind::Upper, index }),
        }
    }

    pub fn is_round(&self, wall: Wall) -> bool {
        matches!(wall, Wall::Row(j) if self.rows[j].kind.is_round())
    }

    /// A variable between equal bounds counts as held by its lower one.
    pub fn is_equality(&self, wall: Wall) -> bool {
        match wall {
            Wall::Row(j) => self.rows[j].kind.is_equality(),
            Wall::Lower(i) => self.upper.get(i) == Some(&self.lower[i]),
            Wall::Upper(_) => false,
        }
    }

    pub fn equalities(&self) -> Vec<Wall> {
        self.walls().filter(|&wall| self.is_equality(wall)).collect()
    }

    /// As [`Row::distance`].
    pub fn distance(&self, wall: Wall, x: &[f64]) -> f64 {
        match wall {
            Wall::Row(j) => self.rows[j].distance(x),
            Wall::Lower(i) => self.lower[i] - x[i],
            Wall::Upper(i) => x[i] - self.upper[i],
        }
    }

    fn rounding(&self, wall: Wall) -> f64 {
        if let Wall::Row(j) = wall { self.rows[j].rounding } else { 0.0 }
    }

    /// The distance by which x violates a wall, if that is more than `slack`.
    pub fn violation(&self, wall: Wall, x: &[f64], slack: f64) -> Option<f64> {
        let distance = self.distance(wall, x);
        let excess = if self.is_equality(wall) { distance.abs() } else { distance };
        (excess > slack + self.rounding(wall) || excess.is_nan()).then_some(excess)
    }

    pub fn violations(&self, x: &[f64], slack: f64) -> impl Iterator<Item = (Wall, f64)> {
        self.walls().filter_map(move |wall| Some((wall, self.violation(wall, x, slack)?)))
    }

    /// The walls that x lies on, within `slack`.
    pub fn active(&self, x: &[f64], slack: f64) -> Vec<Wall> {
        self.walls().filter(|&wall| self.distance(wall, x).abs() <= slack + self.rounding(wall)).collect()
    }
}
