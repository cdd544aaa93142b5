//! All constraints of one scaled problem: its rows, its bounds, and a ball that encloses the feasible set.

use std::borrow::Cow;
use std::sync::Arc;

use super::equations::SparseEquations;
use super::extent::Extent;
use super::feasibility::{Strictness, Tolerance, distance_rounding};
use super::row::{Row, Tail};
use super::sparse_rows::{Side, SparseRows};
use crate::context::{Context, Space};
use crate::error::Result;
use crate::linalg::Computed;
use crate::{ConstraintId, Kind};

/// At most this many sparse rows are made dense at a time, for a face or for a fit of multipliers.
pub(crate) const FEW_DENSE: usize = 64;
/// The null space of sparse equations is in doubt if it may be off by more than this angle.
const DOUBTFUL_ANGLE: f64 = 1e-9;

/// Identifies one constraint of a [`ConstraintSet`]: a dense row, a bound, or one side of a sparse row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Constraint {
    /// The ball, hole, sphere or plane with this index in [`ConstraintSet::rows`].
    Row(usize),
    /// The lower bound of the variable with this index.
    Lower(usize),
    /// The upper bound of the variable with this index.
    Upper(usize),
    /// One side of the row with this index in [`ConstraintSet::sparse`].
    Sparse(usize, Side),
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

/// All constraints of one scaled problem: its dense rows (balls, holes, spheres and planes), the bounds on its
/// variables, and its sparse rows.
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
    /// The sparse rows lower ≤ Cx ≤ upper, if there are any.
    pub sparse: Option<Arc<SparseRows>>,
    /// The equations among the sparse rows, with the variables that equal bounds fix. Every face lies within them.
    pub equations: Option<Arc<SparseEquations>>,
    pub tolerance: Tolerance,
}

impl Constraint {
    /// The constraint's index in [`ConstraintSet::rows`], or `None` if it is a bound or a sparse row.
    pub fn row(self) -> Option<usize> {
        if let Self::Row(j) = self { Some(j) } else { None }
    }

    pub fn is_bound(self) -> bool {
        matches!(self, Self::Lower(_) | Self::Upper(_))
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
            sparse: None,
            equations: None,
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

    /// The dense rows, then the finite lower bounds, then the finite upper bounds. The sparse rows are not listed,
    /// since they are measured all at once.
    pub fn constraints(&self) -> impl Iterator<Item = Constraint> {
        let rows = (0..self.rows.len()).map(Constraint::Row);
        let lower = (0..self.lower.len()).filter(|&i| self.lower[i].is_finite()).map(Constraint::Lower);
        let upper = (0..self.upper.len()).filter(|&i| self.upper[i].is_finite()).map(Constraint::Upper);
        rows.chain(lower).chain(upper)
    }

    /// The finite sides of the sparse rows that are not equations.
    pub fn sparse_inequalities(&self) -> impl Iterator<Item = Constraint> {
        self.sparse.iter().flat_map(|rows| rows.inequalities()).map(|(k, side)| Constraint::Sparse(k, side))
    }

    /// The sparse rows, for a constraint that is one of them.
    pub fn sparse_rows(&self) -> &SparseRows {
        self.sparse.as_deref().expect("only a set with sparse rows names one")
    }

    /// The indices of the variables whose two bounds are equal.
    pub fn fixed_variables(&self) -> Vec<usize> {
        (0..self.lower.len()).filter(|&i| self.is_equality(Constraint::Lower(i))).collect()
    }

    /// Whether a face or a fit of multipliers must make a dense row of this constraint. That is so for a sparse row,
    /// and among sparse equations for the bound of a variable that is not fixed.
    pub fn must_be_made_dense(&self, constraint: Constraint) -> bool {
        match constraint {
            Constraint::Row(_) => false,
            Constraint::Lower(i) | Constraint::Upper(i) => {
                self.equations.as_ref().is_some_and(|equations| equations.fixed.binary_search(&i).is_err())
            }
            Constraint::Sparse(..) => true,
        }
    }

    /// Whether so many of `constraints` would have to be made dense that no face or dense fit should take them.
    pub fn are_too_many(&self, constraints: impl IntoIterator<Item = Constraint>) -> bool {
        constraints.into_iter().filter(|&constraint| self.must_be_made_dense(constraint)).nth(FEW_DENSE).is_some()
    }

    /// Any constraint as a dense row. A bound or one side of a sparse row gives a half-space.
    pub fn dense_row(&self, constraint: Constraint) -> Cow<'_, Row> {
        let (i, level) = match constraint {
            Constraint::Row(j) => return Cow::Borrowed(&self.rows[j]),
            Constraint::Sparse(k, side) => return Cow::Owned(self.sparse_rows().plane(&self.space, k, side)),
            Constraint::Lower(i) => (i, -self.lower[i]),
            Constraint::Upper(i) => (i, self.upper[i]),
        };
        let tail = Tail { error: self.bound_error(i), ..Tail::default() };
        let normal = self.gradient(constraint, &[]);
        let row = Row::with_tail(&self.space, self.id(constraint), Kind::Halfspace, normal, level, tail);
        Cow::Owned(row.with_size(level.abs() + self.moved.get(i).map_or(0.0, |moved| moved.abs())))
    }

    /// The nonzero entries of the gradient of a plane or a bound. Those of a sparse row are as it is stored.
    pub fn plane_entries(&self, constraint: Constraint) -> Vec<(usize, f64)> {
        match constraint {
            Constraint::Row(j) => self.rows[j].support().map(|i| (i, self.rows[j].entry(i)[0])).collect(),
            Constraint::Lower(i) => vec![(i, -1.0)],
            Constraint::Upper(i) => vec![(i, 1.0)],
            Constraint::Sparse(k, side) => {
                self.sparse_rows().entries().row(k).map(|(j, value)| (j, side.sign() * value)).collect()
            }
        }
    }

    /// Factors the equations among the sparse rows, if there are any, so that every face lies within them.
    pub fn factor_equations(&mut self, context: &Context) -> Result<()> {
        let Some(rows) = &self.sparse else { return Ok(()) };
        let held: Vec<_> = rows.equations().into_iter().map(|k| (k, Side::Upper)).collect();
        let fixed: Vec<_> = self.fixed_variables().into_iter().map(|i| (i, self.lower[i])).collect();
        if !held.is_empty() {
            self.equations = Some(Arc::new(SparseEquations::new(rows, held, &fixed, context)?));
        }
        Ok(())
    }

    /// Whether there are sparse equations that are too ill-conditioned for a proof to rest on their null space.
    pub fn are_equations_in_doubt(&self) -> bool {
        self.equations.as_ref().is_some_and(|equations| equations.angle() > DOUBTFUL_ANGLE)
    }

    /// Whether there are inequalities that a search should take in only once they are violated, since each would have
    /// to be made dense.
    pub fn has_lazy_inequalities(&self) -> bool {
        self.constraints().chain(self.sparse_inequalities()).any(|constraint| self.must_be_made_dense(constraint))
    }

    /// This set without the inequalities that would have to be made dense.
    pub fn without_lazy_inequalities(&self) -> Self {
        let mut relaxed = self.clone();
        relaxed.sparse = self.equations.as_ref().and(self.sparse.as_ref()).map(|rows| Arc::new(rows.only_equations()));
        for constraint in self.constraints().filter(|&constraint| self.must_be_made_dense(constraint)) {
            match constraint {
                Constraint::Lower(i) => relaxed.lower[i] = f64::NEG_INFINITY,
                Constraint::Upper(i) => relaxed.upper[i] = f64::INFINITY,
                _ => {}
            }
        }
        relaxed
    }

    /// This set with each sparse equation, and each finite side of the other sparse rows, as a dense row.
    pub fn with_dense_rows(&self) -> Self {
        let equations =
            self.sparse.iter().flat_map(|rows| rows.equations()).map(|k| Constraint::Sparse(k, Side::Upper));
        let made_dense =
            equations.chain(self.sparse_inequalities()).map(|constraint| self.dense_row(constraint).into_owned());
        let rows = self.rows.iter().cloned().chain(made_dense.filter(|row| row.norm(&self.space) > 0.0)).collect();
        Self { rows, sparse: None, equations: None, ..self.clone() }
    }

    /// The gradient at x of a constraint's function: ±½‖x − c‖² if it is round, and otherwise its distance.
    pub fn gradient(&self, constraint: Constraint, x: &[f64]) -> Vec<f64> {
        let axis = |i: usize, sign: f64| (0..self.dim).map(|j| if j == i { sign } else { 0.0 }).collect();
        match constraint {
            Constraint::Row(j) => self.rows[j].gradient(x),
            Constraint::Lower(i) => axis(i, -1.0),
            Constraint::Upper(i) => axis(i, 1.0),
            Constraint::Sparse(k, side) => self.sparse_rows().gradient(k, side),
        }
    }

    /// The vector that the entries of the sparse rows multiply, for the point x. It is x, except under a metric that
    /// couples the variables.
    pub fn unmapped<'x>(&self, x: &'x [f64]) -> Cow<'x, [f64]> {
        self.sparse.as_ref().map_or(Cow::Borrowed(x), |rows| rows.map.unmapped(x))
    }

    /// The caller's name for a constraint. `None` for a row that the solver added.
    pub fn id(&self, constraint: Constraint) -> Option<ConstraintId> {
        match constraint {
            Constraint::Row(j) => self.rows[j].id,
            Constraint::Lower(index) => Some(ConstraintId { kind: Kind::Lower, index }),
            Constraint::Upper(index) => Some(ConstraintId { kind: Kind::Upper, index }),
            Constraint::Sparse(k, _) => Some(self.sparse_rows().ids[k]),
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
            Constraint::Sparse(k, _) => self.sparse_rows().is_equation(k),
        }
    }

    /// The equalities among the dense rows and the bounds. The sparse equations go without saying.
    pub fn equalities(&self) -> Vec<Constraint> {
        self.constraints().filter(|&constraint| self.is_equality(constraint)).collect()
    }

    /// The number of inequality constraints, finite bounds and sides of sparse rows included.
    pub fn inequalities(&self) -> usize {
        self.constraints().filter(|&constraint| !self.is_equality(constraint)).count()
            + self.sparse_inequalities().count()
    }

    /// The signed distance from x to the constraint's boundary: positive on the side that an inequality excludes.
    pub fn distance(&self, constraint: Constraint, x: &[f64]) -> f64 {
        match constraint {
            Constraint::Row(j) => self.rows[j].distance(&self.space, x),
            Constraint::Lower(i) => self.lower[i] - x[i],
            Constraint::Upper(i) => x[i] - self.upper[i],
            Constraint::Sparse(..) => self.accurate_distance(constraint, x, &self.unmapped(x)).value,
        }
    }

    /// The signed distance from x to the boundary of the constraint as the caller stated it, with an error bound. For a
    /// row it is computed in twice the working precision. `unmapped` is [`Self::unmapped`] of x.
    pub fn accurate_distance(&self, constraint: Constraint, x: &[f64], unmapped: &[f64]) -> Computed {
        match constraint {
            Constraint::Sparse(k, side) => self.sparse_rows().accurate_distance(k, side, unmapped),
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
    /// tolerance is returned if the violation `distance` exceeds even the bound. For a sparse row, x must be unmapped.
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
            Constraint::Sparse(k, side) => {
                return self.sparse_rows().tolerance(&self.tolerance, strictness, (k, side), x, length);
            }
            Constraint::Lower(i) | Constraint::Upper(i) => return self.bound_tolerance(strictness, i, x[i], length),
        };
        let with_terms = |terms: f64| self.tolerance.at(strictness, length, terms, row.rounding());
        if row.kind.is_round() {
            return with_terms(length.min(row.level));
        }
        let upper_bound = with_terms(length);
        if distance > upper_bound { upper_bound } else { with_terms(row.normal_terms(&self.space, x)) }
    }

    /// Every constraint with the distance by which x violates it, which is negative where it holds strictly, and with
    /// the form of x that its entries multiply. Of a sparse row, only the side that matters more is given.
    fn excesses<'x>(&self, x: &'x [f64], unmapped: &'x [f64]) -> impl Iterator<Item = (Constraint, f64, &'x [f64])> {
        let dense = self.constraints().map(move |constraint| (constraint, self.excess(constraint, x), x));
        let sparse = self.sparse.iter().flat_map(move |rows| rows.excesses(unmapped));
        dense.chain(sparse.map(move |(k, side, excess)| (Constraint::Sparse(k, side), excess, unmapped)))
    }

    /// The constraints that x violates at all, each with the distance by which it does.
    pub fn misses(&self, x: &[f64]) -> Vec<(Constraint, f64)> {
        let unmapped = self.unmapped(x);
        self.excesses(x, &unmapped)
            .filter(|miss| miss.1 > 0.0)
            .map(|(constraint, excess, _)| (constraint, excess))
            .collect()
    }

    /// The constraints that x violates by more than their tolerance. A distance of NaN counts as a violation.
    pub fn violations(&self, x: &[f64], strictness: Strictness) -> Vec<Violation> {
        let length = self.space.norm(x);
        let check = |(constraint, distance, x): (Constraint, f64, &[f64])| {
            let tolerance = (distance > 0.0 || distance.is_nan())
                .then(|| self.tolerance_at(strictness, constraint, x, length, distance))?;
            (distance > tolerance || distance.is_nan()).then_some(Violation { constraint, distance, tolerance })
        };
        self.excesses(x, &self.unmapped(x)).filter_map(check).collect()
    }

    /// The constraints that are active at x: the distance to their boundary is at most max(their tolerance, `near`).
    /// The sparse equations go without saying.
    pub fn active(&self, x: &[f64], near: f64) -> Vec<Constraint> {
        let length = self.space.norm(x);
        let is_active = |&(constraint, excess, x): &(Constraint, f64, &[f64])| {
            if let Constraint::Sparse(k, _) = constraint
                && (self.is_equality(constraint) || self.sparse_rows().lengths[k] == 0.0 || !excess.is_finite())
            {
                return false;
            }
            let distance = excess.abs();
            // Even a row whose terms are zero at x can be missed by the rounding error of x.
            let is_exact = constraint.is_bound() && !self.must_be_made_dense(constraint);
            let near = if is_exact { near } else { near.max(distance_rounding(length)) };
            distance <= near || distance <= self.tolerance_at(Strictness::Verdict, constraint, x, length, distance)
        };
        self.excesses(x, &self.unmapped(x)).filter(is_active).map(|(constraint, ..)| constraint).collect()
    }
}
