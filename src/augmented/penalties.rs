//! The constraints as terms of the augmented Lagrangian φ. Each is a value v(x) between a lower and an upper side:
//!
//! | Terms | v(x) |
//! |---|---|
//! | the bounds, if there are any | xᵢ |
//! | the *planes*: the sparse rows, and then the dense half-spaces and hyperplanes | cᵀx |
//! | the *others*: balls, holes and spheres, and dense planes that cannot join the sparse ones | (‖x − c‖² − r²)/2r, or bᵀx |
//!
//! A term is held as its distances v − upper and v − lower, which each step updates. Near a side such a distance keeps
//! its digits, so a large penalty does not magnify the rounding error of v.

use std::sync::Arc;

use crate::Kind;
use crate::constraints::{Constraint, ConstraintSet, Row, RowMap, Side};
use crate::linalg::vector;
use crate::sparse::{Csr, Rectangular};

/// The constraints of a program, with their multipliers and penalties, at the current point.
pub(super) struct Penalties<'p> {
    set: &'p ConstraintSet,
    /// The number of terms for bounds: one for each variable, or none.
    pub bounds: usize,
    /// The normals of the planes.
    pub planes: Arc<RowMap>,
    /// The indices in `set.rows` of the dense planes that follow the sparse rows in `planes`.
    dense_planes: Vec<usize>,
    /// The indices in `set.rows` of the other terms.
    others: Vec<usize>,
    /// Whether a null space keeps the linear equalities, so that their terms vanish.
    keeps_equalities: bool,
    /// Whether spheres count as balls, and holes are left out.
    pub is_convex: bool,
    /// For each term, [v − lower, v − upper].
    pub distances: Vec<[f64; 2]>,
    /// The multiplier y of each term: positive at its upper side, and negative at its lower.
    pub multipliers: Vec<f64>,
    /// The penalties ρ: one that all bounds and planes share, and then one for each other term.
    pub weights: Vec<f64>,
}

/// How the terms change along a line: v(x + td) = v(x) + t·first + t²·second.
pub(super) struct Rates {
    /// The first derivative of every term.
    pub first: Vec<f64>,
    /// Half the second derivative of each of the other terms. It is zero for a bound or a plane.
    pub second: Vec<f64>,
}

/// ŷ = max(y + ρ(v − upper), 0) + min(y + ρ(v − lower), 0), for the `multiplier` y, the penalty ρ = `weight`, and
/// `distances` [v − lower, v − upper] that have grown by `change`.
#[inline(always)]
pub(super) fn trial_multiplier(multiplier: f64, weight: f64, distances: [f64; 2], change: f64) -> f64 {
    let [from_lower, from_upper] = distances.map(|distance| multiplier + weight * (distance + change));
    (if from_upper > 0.0 { from_upper } else { 0.0 }) + if from_lower < 0.0 { from_lower } else { 0.0 }
}

impl<'p> Penalties<'p> {
    /// The terms of all constraints of `set` at x, with no multipliers and the penalty `weight`.
    pub fn new(set: &'p ConstraintSet, keeps_equalities: bool, x: &[f64], weight: f64) -> Self {
        let sparse = set.sparse.as_ref().map(|rows| &rows.map);
        let is_mapped = sparse.is_some_and(|map| map.metric.is_some());
        let (others, dense_planes): (Vec<usize>, Vec<usize>) =
            (0..set.rows.len()).partition(|&j| is_mapped || set.rows[j].kind.is_round());
        let planes = sparse.filter(|_| dense_planes.is_empty()).cloned().unwrap_or_else(|| {
            let mut rows = sparse.map_or_else(|| Csr::with_capacity(0, 0), |map| map.matrix.rows.clone());
            dense_planes.iter().for_each(|&j| rows.push_row(set.rows[j].dense_normal().into_iter().enumerate()));
            Arc::new(RowMap { matrix: Rectangular::new(rows, set.dim()), metric: None })
        });
        let bounds = if set.constraints().any(Constraint::is_bound) { set.dim() } else { 0 };
        let (multipliers, weights) =
            (vec![0.0; bounds + planes.matrix.height() + others.len()], vec![weight; 1 + others.len()]);
        let distances = Vec::new();
        let mut this = Self {
            set,
            bounds,
            planes,
            dense_planes,
            others,
            keeps_equalities,
            is_convex: false,
            distances,
            multipliers,
            weights,
        };
        this.measure(x);
        this
    }

    /// The number of terms for bounds and planes. They come before the others.
    pub fn linear_terms(&self) -> usize {
        self.bounds + self.planes.matrix.height()
    }

    /// The index in `weights` of the penalty of term j.
    fn group(&self, j: usize) -> usize {
        (j + 1).saturating_sub(self.linear_terms())
    }

    /// The penalty ρ of term j.
    pub fn weight(&self, j: usize) -> f64 {
        self.weights[self.group(j)]
    }

    /// Multiplies the penalty of one `group` of terms by `factor`, up to `largest`.
    pub fn raise(&mut self, group: usize, factor: f64, largest: f64) {
        self.weights[group] = (factor * self.weights[group]).min(largest);
    }

    /// The constraint that term j stands for at one of its sides.
    fn constraint(&self, j: usize, side: Side) -> Constraint {
        let first_dense = self.linear_terms() - self.dense_planes.len();
        match (j, side) {
            (_, Side::Lower) if j < self.bounds => Constraint::Lower(j),
            (_, Side::Upper) if j < self.bounds => Constraint::Upper(j),
            _ if j < first_dense => Constraint::Sparse(j - self.bounds, side),
            _ if j < self.linear_terms() => Constraint::Row(self.dense_planes[j - first_dense]),
            _ => Constraint::Row(self.others[j - self.linear_terms()]),
        }
    }

    /// Whether term j is an equality that the null space keeps.
    pub fn is_kept(&self, j: usize) -> bool {
        let constraint = self.constraint(j, Side::Lower);
        let exists = j >= self.bounds || j < self.set.lower.len();
        self.keeps_equalities && exists && self.set.is_equality(constraint) && !self.set.is_round(constraint)
    }

    /// Whether the terms leave this constraint out, or only keep x within it.
    pub fn is_relaxed(&self, constraint: Constraint) -> bool {
        self.is_convex
            && constraint.row().is_some_and(|j| matches!(self.set.rows[j].kind, Kind::Outside | Kind::Sphere))
    }

    /// Has spheres count as balls and leaves the holes out, or undoes that. x is the current point.
    pub fn set_convex(&mut self, is_convex: bool, x: &[f64]) {
        self.is_convex = is_convex;
        self.measure(x);
    }

    /// The divisor r of a round constraint's value ½(‖x − c‖² − r²). A radius of zero gives way to the enclosing one.
    fn divisor(&self, row: &Row) -> f64 {
        if row.level > 0.0 { row.level } else { self.set.radius() }
    }

    /// Measures every term at x afresh.
    pub fn measure(&mut self, x: &[f64]) {
        let set = self.set;
        let bound = |bounds: &[f64], i: usize, absent: f64| bounds.get(i).copied().unwrap_or(absent);
        let of_bounds = (0..self.bounds)
            .map(|i| [x[i] - bound(&set.lower, i, f64::NEG_INFINITY), x[i] - bound(&set.upper, i, f64::INFINITY)]);
        let values = &self.planes.product(&set.space, x);
        let of_sparse = set.sparse.iter().flat_map(|rows| {
            // An empty row that holds has no term, or it could gather a multiplier that balances nothing.
            let distances = move |k: usize| [values[k] - rows.lower[k], values[k] - rows.upper[k]];
            let is_void = move |k: usize| rows.lengths[k] == 0.0 && distances(k)[0] >= 0.0 && distances(k)[1] <= 0.0;
            (0..rows.len()).map(move |k| if is_void(k) { [f64::INFINITY, f64::NEG_INFINITY] } else { distances(k) })
        });
        let of_dense = self.dense_planes.iter().chain(&self.others).map(|&j| {
            let row = &set.rows[j];
            let beyond = row.sign() * row.accurate_distance(&set.space, x).value;
            // ½(‖x − c‖² − r²) = (‖x − c‖ − r)(r + ½(‖x − c‖ − r))
            let value =
                if row.kind.is_round() { beyond * (row.level + 0.5 * beyond) / self.divisor(row) } else { beyond };
            match (row.kind, self.is_convex) {
                (Kind::Outside, true) => [f64::INFINITY, f64::NEG_INFINITY],
                (Kind::Outside, false) => [value, f64::NEG_INFINITY],
                (Kind::Hyperplane, _) | (Kind::Sphere, false) => [value, value],
                _ => [f64::INFINITY, value],
            }
        });
        let all = of_bounds.chain(of_sparse).chain(of_dense).enumerate();
        self.distances = all
            .map(|(j, distances)| if self.is_kept(j) { [f64::INFINITY, f64::NEG_INFINITY] } else { distances })
            .collect();
    }

    /// The norm of the vector of all terms' violations.
    pub fn total_violation(&self) -> f64 {
        let violations = self.distances.iter().map(|[from_lower, from_upper]| from_upper.max(-from_lower).max(0.0));
        self.set.space.norm(&violations.collect::<Vec<_>>())
    }

    /// √n times the median distance from the current point to the nearer side of a bound or a plane, or the norm of the
    /// violations if that is larger. `None` if there is no such distance but zero.
    pub fn typical_distance(&self) -> Option<f64> {
        let nearer = self.distances[..self.linear_terms()].iter().map(|sides| sides[0].abs().min(sides[1].abs()));
        let mut distances: Vec<f64> = nearer.filter(|distance| distance.is_normal()).collect();
        let middle = distances.len().checked_sub(1)? / 2;
        let median = *distances.select_nth_unstable_by(middle, f64::total_cmp).1;
        Some((median * (self.set.dim() as f64).sqrt()).max(self.total_violation()))
    }

    /// The multipliers ŷ that the current point gives.
    pub fn trial_multipliers(&self) -> Vec<f64> {
        let trial = |j: usize| trial_multiplier(self.multipliers[j], self.weight(j), self.distances[j], 0.0);
        (0..self.multipliers.len()).map(trial).collect()
    }

    /// Σ(ŷ − y)²/ρ for the `trial` multipliers ŷ.
    pub fn step_square(&self, trial: &[f64]) -> f64 {
        (0..trial.len()).map(|j| (trial[j] - self.multipliers[j]).powi(2) / self.weight(j)).sum()
    }

    /// y ← ŷ. Returns, for each penalty, the largest |ŷ − y|/ρ among its terms. That is a term's violation, or its
    /// distance from the side that its multiplier belongs to.
    pub fn update_multipliers(&mut self) -> Vec<f64> {
        let trial = self.trial_multipliers();
        let mut violations = vec![0.0f64; self.weights.len()];
        for (j, new) in trial.iter().enumerate() {
            let violation = &mut violations[self.group(j)];
            *violation = violation.max((new - self.multipliers[j]).abs() / self.weight(j));
        }
        self.multipliers = trial;
        violations
    }

    /// Adds the multiplier σ of the enclosing ball, which the objective has carried so far, to that of its term if the
    /// term has one.
    pub fn transfer_shift(&mut self, shift: f64) {
        let Some(k) = self.others.iter().position(|&j| j == self.set.enclosing) else { return };
        let (j, divisor) = (self.linear_terms() + k, self.divisor(&self.set.rows[self.set.enclosing]));
        if self.multipliers[j] != 0.0 {
            self.multipliers[j] += shift * divisor;
        }
    }

    /// For each of the other terms: its index, its gradient at x, and the c in its Hessian cI.
    pub fn other_derivatives(&self, x: &[f64]) -> impl Iterator<Item = (usize, Vec<f64>, f64)> {
        self.others.iter().enumerate().map(move |(k, &j)| {
            let row = &self.set.rows[j];
            let curvature = if row.kind.is_round() { self.divisor(row).recip() } else { 0.0 };
            let factor = if row.kind.is_round() { row.sign() * curvature } else { 1.0 };
            (self.linear_terms() + k, vector::scaled(factor, &row.gradient(x)), curvature)
        })
    }

    /// Adds Σ ŷ∇v(x) to `gradient`, for the `trial` multipliers ŷ.
    pub fn add_gradient(&self, x: &[f64], trial: &[f64], gradient: &mut [f64]) {
        let space = &self.set.space;
        vector::axpy_piece(gradient, 1.0, &trial[..self.bounds]);
        self.planes.add_transposed(space, gradient, 1.0, &trial[self.bounds..self.linear_terms()]);
        self.other_derivatives(x).for_each(|(j, normal, _)| space.axpy(gradient, trial[j], &normal));
    }

    /// How the terms change along `direction` from x.
    pub fn rates(&self, x: &[f64], direction: &[f64]) -> Rates {
        let space = &self.set.space;
        let first = [&direction[..self.bounds], &self.planes.product(space, direction)].concat();
        let mut rates = Rates { first, second: Vec::new() };
        let square = space.dot(direction, direction);
        for (_, normal, curvature) in self.other_derivatives(x) {
            rates.first.push(space.dot(&normal, direction));
            rates.second.push(0.5 * curvature * square);
        }
        rates
    }

    /// Updates the terms for a step of this `length` along the line that `rates` belongs to.
    pub fn advance(&mut self, rates: &Rates, length: f64) {
        let seconds = std::iter::repeat_n(&0.0, self.linear_terms()).chain(&rates.second);
        for ((distances, first), second) in self.distances.iter_mut().zip(&rates.first).zip(seconds) {
            *distances = distances.map(|distance| distance + length * (first + length * second));
        }
    }

    /// The point x with each variable on the bound that has a multiplier, and all others within their bounds.
    pub fn on_bounds(&self, x: &[f64]) -> Vec<f64> {
        let mut x = x.to_vec();
        for (i, lower) in self.set.lower.iter().enumerate().take(self.bounds) {
            x[i] = if self.multipliers[i] < 0.0 { *lower } else { x[i].max(*lower) };
        }
        for (i, upper) in self.set.upper.iter().enumerate().take(self.bounds) {
            x[i] = if self.multipliers[i] > 0.0 { *upper } else { x[i].min(*upper) };
        }
        x
    }

    /// Each constraint that has a multiplier, with that multiplier. `shift` is added to the enclosing ball's.
    pub fn named_multipliers(&self, shift: f64) -> Vec<(Constraint, f64)> {
        let set = self.set;
        let named = |(j, &multiplier): (usize, &f64)| match self.constraint(j, Side::Upper) {
            Constraint::Row(row) if set.rows[row].kind.is_round() => {
                let own = set.rows[row].sign() * multiplier / self.divisor(&set.rows[row]);
                (Constraint::Row(row), own + if row == set.enclosing { shift } else { 0.0 })
            }
            upper if multiplier >= 0.0 || (!upper.is_bound() && set.is_equality(upper)) => (upper, multiplier),
            _ => (self.constraint(j, Side::Lower), -multiplier),
        };
        let may_bind = |&(j, multiplier): &(usize, &f64)| *multiplier != 0.0 || j >= self.linear_terms();
        self.multipliers.iter().enumerate().filter(may_bind).map(named).filter(|named| named.1 != 0.0).collect()
    }
}
