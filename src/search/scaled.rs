//! The problem as the searches see it: Euclidean, with its smallest ball near the unit ball and its objective of order 1.

use std::sync::Arc;

use crate::certify::accuracy::Accuracy;
use crate::certify::feasibility;
use crate::context::space::Space;
use crate::linalg::vector;
use crate::solution::{ConstraintId, Kind};

/// A constraint other than a bound.
#[derive(Clone)]
pub(crate) struct Row {
    /// `None` if it is ours: the ball around a box, or a constraint between the pieces of a split.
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
pub(crate) enum Constraint {
    Row(usize),
    Lower(usize),
    Upper(usize),
}

#[derive(Clone)]
pub(crate) struct ScaledProblem {
    pub space: Space,
    /// The objective's gradient at the origin. Values are counted from the origin's.
    pub gradient: Arc<Vec<f64>>,
    pub rows: Vec<Row>,
    /// The row of a ball or sphere that holds every feasible point.
    pub enclosing: usize,
    /// Empty, or of length n.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// The feasibility tolerance.
    pub slack: f64,
    pub accuracy: Accuracy,
}

impl Row {
    pub fn new(space: &Space, id: Option<ConstraintId>, kind: Kind, mut vector: Vec<f64>, mut level: f64) -> Self {
        let length = if kind.is_round() { space.norm(&vector) } else { space.normalize(&mut vector) };
        if !kind.is_round() && length > 0.0 {
            level /= length;
        }
        let rounding = if kind.is_round() { feasibility::sphere_rounding(level, length) } else { 0.0 };
        Self { id, kind, vector: Arc::new(vector), level, rounding }
    }

    /// −1 for a reverse ball, which keeps the side that the others exclude.
    pub fn sign(&self) -> f64 {
        if self.kind == Kind::Outside { -1.0 } else { 1.0 }
    }

    /// The signed distance to the boundary: positive on the side that an inequality excludes.
    pub fn distance(&self, space: &Space, x: &[f64]) -> f64 {
        let measure = if self.kind.is_round() { space.distance(x, &self.vector) } else { space.dot(x, &self.vector) };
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
    pub fn radical_plane(&self, space: &Space, other: &Self) -> (Vec<f64>, f64) {
        let normal = vector::sum(&other.vector, -1.0, &self.vector);
        let apart = space.norm(&normal);
        (normal, 0.5 * ((apart - other.level) * (apart + other.level) + self.level * self.level))
    }
}

impl ScaledProblem {
    pub fn dim(&self) -> usize {
        self.gradient.len()
    }

    pub fn radius(&self) -> f64 {
        self.rows[self.enclosing].level
    }

    /// The tolerance within which a search takes a point to be feasible, or a constraint to be met.
    pub fn search_slack(&self) -> f64 {
        feasibility::search_tolerance(self.slack, self.radius())
    }

    /// Every constraint that can bind.
    pub fn constraints(&self) -> impl Iterator<Item = Constraint> {
        let finite = |bounds: &'_ [f64], constraint: fn(usize) -> Constraint| -> Vec<Constraint> {
            (0..bounds.len()).filter(|&i| bounds[i].is_finite()).map(constraint).collect()
        };
        (0..self.rows.len())
            .map(Constraint::Row)
            .chain(finite(&self.lower, Constraint::Lower))
            .chain(finite(&self.upper, Constraint::Upper))
    }

    pub fn id(&self, constraint: Constraint) -> Option<ConstraintId> {
        match constraint {
            Constraint::Row(j) => self.rows[j].id,
            Constraint::Lower(index) => Some(ConstraintId { kind: Kind::Lower, index }),
            Constraint::Upper(index) => Some(ConstraintId { kind: Kind::Upper, index }),
        }
    }

    pub fn is_round(&self, constraint: Constraint) -> bool {
        matches!(constraint, Constraint::Row(j) if self.rows[j].kind.is_round())
    }

    /// A variable between equal bounds counts as held by its lower one.
    pub fn is_equality(&self, constraint: Constraint) -> bool {
        match constraint {
            Constraint::Row(j) => self.rows[j].kind.is_equality(),
            Constraint::Lower(i) => self.upper.get(i) == Some(&self.lower[i]),
            Constraint::Upper(_) => false,
        }
    }

    pub fn equalities(&self) -> Vec<Constraint> {
        self.constraints().filter(|&constraint| self.is_equality(constraint)).collect()
    }

    /// As [`Row::distance`].
    pub fn distance(&self, constraint: Constraint, x: &[f64]) -> f64 {
        match constraint {
            Constraint::Row(j) => self.rows[j].distance(&self.space, x),
            Constraint::Lower(i) => self.lower[i] - x[i],
            Constraint::Upper(i) => x[i] - self.upper[i],
        }
    }

    fn rounding(&self, constraint: Constraint) -> f64 {
        if let Constraint::Row(j) = constraint { self.rows[j].rounding } else { 0.0 }
    }

    /// The distance by which x violates a constraint, if that is more than `slack`.
    pub fn violation(&self, constraint: Constraint, x: &[f64], slack: f64) -> Option<f64> {
        let distance = self.distance(constraint, x);
        let excess = if self.is_equality(constraint) { distance.abs() } else { distance };
        (excess > slack + self.rounding(constraint) || excess.is_nan()).then_some(excess)
    }

    pub fn violations(&self, x: &[f64], slack: f64) -> impl Iterator<Item = (Constraint, f64)> {
        self.constraints().filter_map(move |constraint| Some((constraint, self.violation(constraint, x, slack)?)))
    }

    /// The constraints that x lies on, within `slack`.
    pub fn active(&self, x: &[f64], slack: f64) -> Vec<Constraint> {
        self.constraints()
            .filter(|&constraint| self.distance(constraint, x).abs() <= slack + self.rounding(constraint))
            .collect()
    }
}
