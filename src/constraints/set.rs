//! All constraints of one scaled problem: its rows, its bounds, and a ball that encloses the feasible set.

use std::sync::Arc;

use super::extent::Extent;
use super::feasibility::{Strictness, Tolerance, distance_rounding};
use super::row::Row;
use crate::context::space::Space;
use crate::linalg::compensated::Computed;
use crate::solution::{ConstraintId, Kind};

/// Any one constraint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Constraint {
    Row(usize),
    Lower(usize),
    Upper(usize),
}

/// A constraint that a point violates by more than its tolerance.
#[derive(Clone, Copy)]
pub(crate) struct Violation {
    pub constraint: Constraint,
    pub distance: f64,
    pub tolerance: f64,
}

#[derive(Clone)]
pub(crate) struct ConstraintSet {
    pub space: Space,
    /// The number of variables on this rank.
    dim: usize,
    pub rows: Vec<Row>,
    /// The row of a ball or sphere that holds every point worth finding.
    pub enclosing: usize,
    /// A box that does, where one is known.
    pub extent: Option<Arc<Extent>>,
    /// Empty, or of length n.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    /// How far the origin was moved in each variable that has bounds. Empty for zero.
    pub moved: Vec<f64>,
    /// How far the bounds of each variable may lie from the exact ones. Empty for zero.
    pub bound_errors: Vec<f64>,
    pub tolerance: Tolerance,
}

impl Constraint {
    pub fn row(self) -> Option<usize> {
        if let Self::Row(j) = self { Some(j) } else { None }
    }
}

impl ConstraintSet {
    /// The set of these rows, with no bounds. `length` is the shortest length that they state. The first row counts as enclosing.
    pub fn of_rows(space: Space, dim: usize, rows: Vec<Row>, length: f64) -> Self {
        Self {
            space,
            dim,
            rows,
            enclosing: 0,
            extent: None,
            lower: Vec::new(),
            upper: Vec::new(),
            moved: Vec::new(),
            bound_errors: Vec::new(),
            tolerance: Tolerance { radius: 0.0, stated_length: length, least_length: length },
        }
    }

    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The rows of all ranks together.
    pub fn global_dim(&self) -> usize {
        self.space.whole(self.dim())
    }

    /// That of the enclosing ball.
    pub fn center(&self) -> &[f64] {
        self.rows[self.enclosing].center()
    }

    /// That of the enclosing ball.
    pub fn radius(&self) -> f64 {
        self.rows[self.enclosing].level
    }

    /// The one of these round rows that has the least radius.
    pub fn smallest(&self, rows: impl Iterator<Item = usize>) -> Option<usize> {
        rows.min_by(|&i, &j| self.rows[i].level.total_cmp(&self.rows[j].level))
    }

    /// No point of the enclosing ball is farther from x than this.
    pub fn diameter(&self, x: &[f64]) -> f64 {
        self.space.distance(x, self.center()) + self.radius()
    }

    /// Every constraint that can bind, in their order.
    pub fn constraints(&self) -> impl Iterator<Item = Constraint> {
        let rows = (0..self.rows.len()).map(Constraint::Row);
        let lower = (0..self.lower.len()).filter(|&i| self.lower[i].is_finite()).map(Constraint::Lower);
        let upper = (0..self.upper.len()).filter(|&i| self.upper[i].is_finite()).map(Constraint::Upper);
        rows.chain(lower).chain(upper)
    }

    pub fn id(&self, constraint: Constraint) -> Option<ConstraintId> {
        match constraint {
            Constraint::Row(j) => self.rows[j].id,
            Constraint::Lower(index) => Some(ConstraintId { kind: Kind::Lower, index }),
            Constraint::Upper(index) => Some(ConstraintId { kind: Kind::Upper, index }),
        }
    }

    pub fn is_round(&self, constraint: Constraint) -> bool {
        constraint.row().is_some_and(|j| self.rows[j].kind.is_round())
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

    pub fn inequalities(&self) -> usize {
        self.constraints().filter(|&constraint| !self.is_equality(constraint)).count()
    }

    /// As [`Row::distance`].
    pub fn distance(&self, constraint: Constraint, x: &[f64]) -> f64 {
        match constraint {
            Constraint::Row(j) => self.rows[j].distance(&self.space, x),
            Constraint::Lower(i) => self.lower[i] - x[i],
            Constraint::Upper(i) => x[i] - self.upper[i],
        }
    }

    /// As [`Row::accurate_distance`].
    pub fn accurate_distance(&self, constraint: Constraint, x: &[f64]) -> Computed {
        match constraint {
            Constraint::Row(j) => self.rows[j].accurate_distance(&self.space, x),
            Constraint::Lower(i) | Constraint::Upper(i) => {
                let value = self.distance(constraint, x);
                Computed { value, error: self.bound_error(i) + distance_rounding(value.abs()) }
            }
        }
    }

    /// How far the bounds of variable i may lie from the exact ones.
    pub fn bound_error(&self, i: usize) -> f64 {
        self.bound_errors.get(i).copied().unwrap_or(0.0)
    }

    /// The distance by which x violates a constraint. Negative if it holds with room to spare.
    pub fn excess(&self, constraint: Constraint, x: &[f64]) -> f64 {
        let distance = self.distance(constraint, x);
        if self.is_equality(constraint) { distance.abs() } else { distance }
    }

    /// The tolerance of a bound on variable i, where that has this value and the point this length.
    pub fn bound_tolerance(&self, strictness: Strictness, i: usize, value: f64, length: f64) -> f64 {
        let rounding = self.moved.get(i).map_or(0.0, |moved| distance_rounding(moved.abs()));
        self.tolerance.for_bound(strictness, length, value, rounding)
    }

    /// The tolerance of a constraint at x, which has this length, unless `distance` is plainly beyond it.
    fn tolerance_at(
        &self,
        strictness: Strictness,
        constraint: Constraint,
        x: &[f64],
        length: f64,
        distance: f64,
    ) -> f64 {
        let row = match constraint {
            Constraint::Row(j) => &self.rows[j],
            Constraint::Lower(i) | Constraint::Upper(i) => return self.bound_tolerance(strictness, i, x[i], length),
        };
        let with_terms = |terms: f64| self.tolerance.at(strictness, length, terms, row.rounding());
        if row.kind.is_round() {
            with_terms(length.min(row.level))
        } else if distance > with_terms(length) {
            with_terms(length)
        } else {
            with_terms(row.normal_terms(&self.space, x))
        }
    }

    pub fn violations(&self, x: &[f64], strictness: Strictness) -> Vec<Violation> {
        let length = self.space.norm(x);
        let check = |constraint: Constraint| {
            let distance = Some(self.excess(constraint, x)).filter(|distance| *distance > 0.0 || distance.is_nan())?;
            let tolerance = self.tolerance_at(strictness, constraint, x, length, distance);
            (distance > tolerance || distance.is_nan()).then_some(Violation { constraint, distance, tolerance })
        };
        self.constraints().filter_map(check).collect()
    }

    /// The constraints that x lies on, within their tolerance or within `near`.
    pub fn active(&self, x: &[f64], near: f64) -> Vec<Constraint> {
        let length = self.space.norm(x);
        let is_active = |&constraint: &Constraint| {
            let distance = self.distance(constraint, x).abs();
            // A row with no terms at x is still missed by the rounding of x.
            let near = if constraint.row().is_some() { near.max(distance_rounding(length)) } else { near };
            distance <= near || distance <= self.tolerance_at(Strictness::Verdict, constraint, x, length, distance)
        };
        self.constraints().filter(is_active).collect()
    }
}
