//! All constraints of one scaled problem: its rows, its bounds, and a ball that encloses the feasible set.

use std::sync::Arc;

use super::extent::Extent;
use super::feasibility::{Strictness, Tolerance, distance_rounding};
use super::row::Row;
use crate::context::Space;
use crate::linalg::Computed;
use crate::{ConstraintId, Kind};

/// Identifies one constraint of a [`ConstraintSet`]: a row or a bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Constraint {
    /// The ball, hole, sphere or plane with this index in [`ConstraintSet::rows`].
    Row(usize),
    /// The lower bound of the variable with this index.
    Lower(usize),
    /// The upper bound of the variable with this index.
    Upper(usize),
}

/// A constraint that a point violates by more than its tolerance.
#[derive(Clone, Copy)]
pub(crate) struct Violation {
    pub constraint: Constraint,
    /// The distance by which the point violates the constraint.
    pub distance: f64,
    /// The largest distance of violation that would have been accepted.
    pub tolerance: f64,
}

/// All constraints of one scaled problem: its rows (balls, holes, spheres and planes), and the bounds on its variables.
#[derive(Clone)]
pub(crate) struct ConstraintSet {
    pub space: Space,
    /// The number of variables on this MPI rank.
    dim: usize,
    /// The constraints other than bounds: balls, holes, spheres, half-spaces and hyperplanes.
    pub rows: Vec<Row>,
    /// The index in `rows` of the enclosing ball: a ball or sphere that contains every candidate for the minimiser.
    pub enclosing: usize,
    /// A box that contains every candidate for the minimiser, where one is known.
    pub extent: Option<Arc<Extent>>,
    /// The lower bound of each variable, −∞ where it has none. Empty if there are no lower bounds.
    pub lower: Vec<f64>,
    /// The upper bound of each variable, +∞ where it has none. Empty if there are no upper bounds.
    pub upper: Vec<f64>,
    /// The shift of the origin in each variable that has bounds, which adds to their rounding error. Empty means all
    /// zero.
    pub moved: Vec<f64>,
    /// For each variable, a bound on the distance from its stored bounds to the exact ones. Empty means all zero.
    pub bound_errors: Vec<f64>,
    pub tolerance: Tolerance,
}

impl Constraint {
    /// The constraint's index in [`ConstraintSet::rows`], or `None` if it is a bound.
    pub fn row(self) -> Option<usize> {
        if let Self::Row(j) = self { Some(j) } else { None }
    }
}

impl ConstraintSet {
    /// The constraint set of `rows`, with no bounds. `length` is the shortest length that the rows state. The first row
    /// is taken as the enclosing ball.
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

    /// The number of variables on this MPI rank.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The number of variables on all MPI ranks together.
    pub fn global_dim(&self) -> usize {
        self.space.whole(self.dim())
    }

    /// The centre of the enclosing ball.
    pub fn center(&self) -> &[f64] {
        self.rows[self.enclosing].center()
    }

    /// The radius of the enclosing ball.
    pub fn radius(&self) -> f64 {
        self.rows[self.enclosing].level
    }

    /// The index of the row with the least radius among `rows`, which must be balls, holes or spheres. `None` if there
    /// are none.
    pub fn smallest(&self, rows: impl Iterator<Item = usize>) -> Option<usize> {
        rows.min_by(|&i, &j| self.rows[i].level.total_cmp(&self.rows[j].level))
    }

    /// The greatest distance from x to a point of the enclosing ball: ‖x − c‖ + r.
    pub fn diameter(&self, x: &[f64]) -> f64 {
        self.space.distance(x, self.center()) + self.radius()
    }

    /// Every constraint that can be active: the rows, then the finite lower bounds, then the finite upper bounds.
    pub fn constraints(&self) -> impl Iterator<Item = Constraint> {
        let rows = (0..self.rows.len()).map(Constraint::Row);
        let lower = (0..self.lower.len()).filter(|&i| self.lower[i].is_finite()).map(Constraint::Lower);
        let upper = (0..self.upper.len()).filter(|&i| self.upper[i].is_finite()).map(Constraint::Upper);
        rows.chain(lower).chain(upper)
    }

    /// The caller's name for a constraint. `None` for a row that the solver added.
    pub fn id(&self, constraint: Constraint) -> Option<ConstraintId> {
        match constraint {
            Constraint::Row(j) => self.rows[j].id,
            Constraint::Lower(index) => Some(ConstraintId { kind: Kind::Lower, index }),
            Constraint::Upper(index) => Some(ConstraintId { kind: Kind::Upper, index }),
        }
    }

    /// Whether the constraint is a ball, a hole or a sphere.
    pub fn is_round(&self, constraint: Constraint) -> bool {
        constraint.row().is_some_and(|j| self.rows[j].kind.is_round())
    }

    /// Whether the constraint is an equality. For a variable with equal bounds, the lower bound counts as one and the
    /// upper does not.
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

    /// The number of inequality constraints, finite bounds included.
    pub fn inequalities(&self) -> usize {
        self.constraints().filter(|&constraint| !self.is_equality(constraint)).count()
    }

    /// The signed distance from x to the constraint's boundary: positive on the side that an inequality excludes.
    pub fn distance(&self, constraint: Constraint, x: &[f64]) -> f64 {
        match constraint {
            Constraint::Row(j) => self.rows[j].distance(&self.space, x),
            Constraint::Lower(i) => self.lower[i] - x[i],
            Constraint::Upper(i) => x[i] - self.upper[i],
        }
    }

    /// The signed distance from x to the boundary of the constraint as the caller stated it, with an error bound. For a
    /// row it is computed in twice the working precision.
    pub fn accurate_distance(&self, constraint: Constraint, x: &[f64]) -> Computed {
        match constraint {
            Constraint::Row(j) => self.rows[j].accurate_distance(&self.space, x),
            Constraint::Lower(i) | Constraint::Upper(i) => {
                let value = self.distance(constraint, x);
                Computed { value, error: self.bound_error(i) + distance_rounding(value.abs()) }
            }
        }
    }

    /// A bound on the distance from the stored bounds of variable i to the exact ones.
    pub fn bound_error(&self, i: usize) -> f64 {
        self.bound_errors.get(i).copied().unwrap_or(0.0)
    }

    /// The distance by which x violates a constraint. Negative if x satisfies an inequality strictly.
    pub fn excess(&self, constraint: Constraint, x: &[f64]) -> f64 {
        let distance = self.distance(constraint, x);
        if self.is_equality(constraint) { distance.abs() } else { distance }
    }

    /// The distance by which variable i may violate a bound, where xᵢ = `value` and ‖x‖ = `length`.
    pub fn bound_tolerance(&self, strictness: Strictness, i: usize, value: f64, length: f64) -> f64 {
        let rounding = self.moved.get(i).map_or(0.0, |moved| distance_rounding(moved.abs()));
        self.tolerance.for_bound(strictness, length, value, rounding)
    }

    /// The distance by which x, of norm `length`, may violate a constraint. For a plane, a cheap upper bound on that
    /// tolerance is returned if the violation `distance` exceeds even the bound.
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
            return with_terms(length.min(row.level));
        }
        let upper_bound = with_terms(length);
        if distance > upper_bound { upper_bound } else { with_terms(row.normal_terms(&self.space, x)) }
    }

    /// The constraints that x violates by more than their tolerance. A distance of NaN counts as a violation.
    pub fn violations(&self, x: &[f64], strictness: Strictness) -> Vec<Violation> {
        let length = self.space.norm(x);
        let check = |constraint: Constraint| {
            let distance = Some(self.excess(constraint, x)).filter(|distance| *distance > 0.0 || distance.is_nan())?;
            let tolerance = self.tolerance_at(strictness, constraint, x, length, distance);
            (distance > tolerance || distance.is_nan()).then_some(Violation { constraint, distance, tolerance })
        };
        self.constraints().filter_map(check).collect()
    }

    /// The constraints that are active at x: the distance to their boundary is at most max(their tolerance, `near`).
    pub fn active(&self, x: &[f64], near: f64) -> Vec<Constraint> {
        let length = self.space.norm(x);
        let is_active = |&constraint: &Constraint| {
            let distance = self.distance(constraint, x).abs();
            // Even a row whose terms are zero at x can be missed by the rounding error of x.
            let near = if constraint.row().is_some() { near.max(distance_rounding(length)) } else { near };
            distance <= near || distance <= self.tolerance_at(Strictness::Verdict, constraint, x, length, distance)
        };
        self.constraints().filter(is_active).collect()
    }
}
