//! The minimiser's linear constraints, together with its bounds: the projections on the feasible set, on the cone of
//! directions that stay in it, and on a face.
//!
//! A *held* constraint has a number: i for a bound of variable i, and n + k for sparse row k. The equations are held on
//! every face, and go without saying.

use std::cell::{Ref, RefCell};
use std::sync::Arc;

use super::interface::NewtonSettings;
use crate::Settings;
use crate::augmented::nearest;
use crate::certify::half_precision_error;
use crate::constraints::{
    Constraint, ConstraintSet, NullSpace, Side, SparseEquations, SparseNullSpace, SparseRows, Strictness, Tolerance,
    Variables, point_rounding,
};
use crate::context::{Context, Seed, Space};
use crate::error::{Error, Result};
use crate::linalg::vector;
use crate::linear_constraint::{LinearConstraint, Planes};
use crate::operator::Maps;

/// The set that the linear constraints and the bounds allow.
pub(super) struct Polyhedron {
    set: ConstraintSet,
    /// The sparse rows with both sides zero, from which the null spaces are made.
    homogeneous: Arc<SparseRows>,
    /// The number of stated rows, those with no side included.
    stated_rows: usize,
    context: Context,
    /// The projection of the gradient that was last asked for.
    tangent: RefCell<Tangent>,
    /// The held constraints whose face was last asked for, with its equations and its null space.
    face: RefCell<Option<HeldFace>>,
}

/// The null space of some held constraints.
#[derive(Clone)]
struct HeldFace {
    held: Vec<usize>,
    equations: Arc<SparseEquations>,
    null_space: Arc<dyn NullSpace>,
}

/// The gradient g at a point x, split into the part that the active constraints balance and the rest.
#[derive(Default)]
pub(super) struct Tangent {
    x: Vec<f64>,
    gradient: Vec<f64>,
    /// The rest of the gradient, with which −`free` is the projection of −g on the cone of feasible directions.
    pub free: Vec<f64>,
    /// The multiplier ν of each sparse row: positive at its upper side, and negative at its lower.
    multipliers: Vec<f64>,
    /// g + Cᵀν, which only the bounds are left to balance.
    pub reduced: Vec<f64>,
}

impl Polyhedron {
    /// The polyhedron of the linear constraints in `settings`, and of these bounds. `None` if there are no such
    /// constraints.
    pub fn new(settings: &NewtonSettings, [lower, upper]: [&[f64]; 2]) -> Result<Option<Self>> {
        let tables = &settings.linear_constraints;
        if tables.is_empty() {
            return Ok(None);
        }
        let origin = &vec![0.0; lower.len()];
        let rows = SparseRows::new(&Planes::stacked(tables), Variables { maps: Maps::EUCLIDEAN, origin, length: 1.0 })?;
        let homogeneous = Arc::new(rows.with_sides(vec![0.0; rows.len()], vec![0.0; rows.len()]));
        let mut set = ConstraintSet::of_rows(Space::default(), lower.len(), Vec::new(), 0.0);
        (set.lower, set.upper, set.sparse) = (lower.to_vec(), upper.to_vec(), Some(Arc::new(rows)));
        set.tolerance = Tolerance { radius: f64::INFINITY, stated_length: f64::INFINITY, least_length: 0.0 };
        let memory = Settings { memory_mib: settings.memory_mib, ..Settings::default() };
        let context = Context::new(Space::default(), &memory, Seed::new(settings.seed));
        let stated_rows = tables.iter().map(LinearConstraint::rows).sum();
        Ok(Some(Self { set, homogeneous, stated_rows, context, tangent: RefCell::default(), face: RefCell::default() }))
    }

    /// Whether there is any constraint but the equations, so that the held constraints can change.
    pub fn has_inequalities(&self) -> bool {
        self.set.constraints().chain(self.set.sparse_inequalities()).next().is_some()
    }

    /// Whether x meets every constraint within its tolerance.
    pub fn contains(&self, x: &[f64]) -> bool {
        self.set.violations(x, Strictness::Search).is_empty()
    }

    /// The feasible point nearest x. `None` if none was found.
    pub fn project(&self, x: Vec<f64>) -> Result<Option<Vec<f64>>> {
        if self.contains(&x) {
            return Ok(Some(x));
        }
        // A projection is accurate beside the point that it starts from. So a far one is projected twice, and entries
        // that are only its rounding error become zero, since a row through the origin has no other tolerance there.
        let mut nearest = x;
        for _ in 0..2 {
            let noise = point_rounding(self.set.space.norm(&nearest));
            nearest = nearest::point(&self.set, &nearest, &self.context)?.x;
            let cleaned = nearest.iter().map(|&entry| if entry.abs() <= noise { 0.0 } else { entry }).collect();
            if let Some(feasible) = [&nearest, &cleaned].into_iter().find(|point| self.contains(point)) {
                return Ok(Some(feasible.clone()));
            }
        }
        Ok(self.set.violations(&nearest, Strictness::Verdict).is_empty().then_some(nearest))
    }

    /// The feasible point nearest the `start`. It is an error if none is found.
    pub fn feasible_start(&self, start: Vec<f64>) -> Result<Vec<f64>> {
        let reason = "no point was found that meets them and the bounds; `solve` names the constraints that conflict";
        self.project(start)?.ok_or_else(|| Error::invalid("linear_constraints", reason))
    }

    /// The number of a bound or a sparse row.
    fn number(&self, constraint: Constraint) -> usize {
        match constraint {
            Constraint::Sparse(k, _) => self.set.dim() + k,
            Constraint::Lower(i) | Constraint::Upper(i) | Constraint::Row(i) => i,
        }
    }

    /// The numbers of the constraints that are active at x, in increasing order.
    pub fn active(&self, x: &[f64]) -> Vec<usize> {
        let mut numbers: Vec<usize> = self.set.active(x, 0.0).into_iter().map(|active| self.number(active)).collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    /// The least α > 0 at which x + α·`direction` meets the side of a row that is not active at x. Infinite if there is
    /// none.
    pub fn first_breakpoint(&self, x: &[f64], direction: &[f64]) -> f64 {
        let (rows, active) = (self.set.sparse_rows(), self.active(x));
        let [values, rates] = [x, direction].map(|vector| rows.map.product(&self.set.space, vector));
        let is_free = |&k: &usize| !rows.is_equation(k) && active.binary_search(&(x.len() + k)).is_err();
        let to_side = |k: usize| (if rates[k] > 0.0 { rows.upper[k] } else { rows.lower[k] } - values[k]) / rates[k];
        (0..rows.len()).filter(is_free).map(to_side).filter(|&length| length > 0.0).fold(f64::INFINITY, f64::min)
    }

    /// The face on which the constraints `held` stay as they are. Its factor is kept until other constraints are held.
    fn face(&self, held: &[usize]) -> Result<HeldFace> {
        if let Some(face) = self.face.borrow().as_ref().filter(|face| face.held == held) {
            return Ok(face.clone());
        }
        self.face.take();
        let n = self.set.dim();
        let (variables, rows) = held.split_at(held.partition_point(|&number| number < n));
        let rows = self.set.sparse_rows().equations().into_iter().chain(rows.iter().map(|number| number - n));
        let fixed: Vec<(usize, f64)> = variables.iter().map(|&i| (i, 0.0)).collect();
        let equations =
            SparseEquations::new(&self.homogeneous, rows.map(|k| (k, Side::Upper)).collect(), &fixed, &self.context)?;
        let equations = Arc::new(equations);
        let null_space = Arc::new(SparseNullSpace::of_equations(&self.set.space, &equations));
        Ok(self.face.borrow_mut().insert(HeldFace { held: held.to_vec(), equations, null_space }).clone())
    }

    /// The null space of the equations and the constraints `held`.
    pub fn null_space(&self, held: &[usize]) -> Result<Arc<dyn NullSpace>> {
        self.face(held).map(|face| face.null_space)
    }

    /// The `gradient` at x, split by the constraints that are active there. If there is no memory for that, none of it
    /// counts as balanced.
    pub fn tangent(&self, x: &[f64], gradient: &[f64]) -> Ref<'_, Tangent> {
        let is_known = |known: Ref<Tangent>| known.x == x && known.gradient == gradient;
        if !is_known(self.tangent.borrow()) {
            let rows = self.set.sparse_rows();
            let (free, multipliers) =
                self.split(x, gradient).unwrap_or_else(|_| (gradient.to_vec(), vec![0.0; rows.len()]));
            let mut reduced = gradient.to_vec();
            rows.map.add_transposed(&self.set.space, &mut reduced, 1.0, &multipliers);
            self.tangent.replace(Tangent { x: x.to_vec(), gradient: gradient.to_vec(), free, multipliers, reduced });
        }
        self.tangent.borrow()
    }

    /// The part of the `gradient` at x that the active constraints do not balance, and the rows' multipliers.
    fn split(&self, x: &[f64], gradient: &[f64]) -> Result<(Vec<f64>, Vec<f64>)> {
        let rows = self.set.sparse_rows();
        let (mut free, mut multipliers) = (gradient.to_vec(), vec![0.0; rows.len()]);
        let active = self.set.active(x, 0.0);
        if active.is_empty() {
            let equations = self.face(&[])?.equations;
            let [taken_off] = equations.project([&mut free]);
            equations.in_source(&taken_off).into_iter().for_each(|(k, multiplier)| multipliers[k] = -multiplier);
            return Ok((free, multipliers));
        }
        let nearest = nearest::direction(&self.set, &active, x, &vector::scaled(-1.0, gradient), &self.context)?;
        for (constraint, multiplier) in nearest.multipliers {
            if let Constraint::Sparse(k, side) = constraint {
                multipliers[k] += side.sign() * multiplier;
            }
        }
        // The rest is computed from the multipliers, so that it is no shorter than the true one, however the iteration
        // ended.
        rows.map.add_transposed(&self.set.space, &mut free, 1.0, &multipliers);
        for bound in active {
            match bound {
                Constraint::Lower(i) => free[i] = free[i].min(0.0),
                Constraint::Upper(i) => free[i] = free[i].max(0.0),
                _ => {}
            }
        }
        Ok((free, multipliers))
    }

    /// The numbers of the inequalities among the rows that are active at x, and that the `gradient` presses on by more
    /// than `least`.
    pub fn pressed_rows(&self, x: &[f64], gradient: &[f64], least: f64) -> Vec<usize> {
        let (n, tangent) = (x.len(), self.tangent(x, gradient));
        let is_pressed = |k: usize| tangent.multipliers[k].abs() * self.set.sparse_rows().lengths[k] > least;
        self.active(x).into_iter().filter(|&number| number >= n && is_pressed(number - n)).collect()
    }

    /// The feasible direction at x that is nearest `direction` and keeps the constraints `held`, with the numbers of
    /// the other constraints that have turned it.
    pub fn inwards(&self, x: &[f64], held: &[usize], direction: &[f64]) -> Result<(Vec<f64>, Vec<usize>)> {
        let both_sides = |&number: &usize| match number.checked_sub(x.len()) {
            Some(k) => [Constraint::Sparse(k, Side::Lower), Constraint::Sparse(k, Side::Upper)],
            None => [Constraint::Lower(number), Constraint::Upper(number)],
        };
        let mut constraints = self.set.active(x, 0.0);
        constraints.retain(|&active| held.binary_search(&self.number(active)).is_err());
        if constraints.is_empty() {
            return Ok((direction.to_vec(), Vec::new()));
        }
        let others: Vec<usize> = constraints.iter().map(|&active| self.number(active)).collect();
        constraints.extend(held.iter().flat_map(both_sides));
        let nearest = nearest::direction(&self.set, &constraints, x, direction, &self.context)?;
        let mut turning: Vec<usize> = nearest.multipliers.iter().map(|named| self.number(named.0)).collect();
        turning.sort_unstable();
        let is_left = self.set.space.norm(&nearest.x) > half_precision_error(self.set.space.norm(direction));
        let direction = if is_left && nearest.converged { nearest.x } else { vec![0.0; x.len()] };
        Ok((direction, others.into_iter().filter(|number| turning.binary_search(number).is_ok()).collect()))
    }

    /// The direction from x that leaves the active constraint with this `number` for the inside, and keeps the other
    /// constraints `held`. It is zero if they allow no such move.
    pub fn leaving(&self, x: &[f64], held: &[usize], number: usize) -> Result<Vec<f64>> {
        let constraint = self.set.active(x, 0.0).into_iter().find(|&active| self.number(active) == number);
        let mut direction = constraint.map_or_else(|| vec![0.0; x.len()], |active| self.set.gradient(active, x));
        let others: Vec<usize> = held.iter().copied().filter(|&other| other != number).collect();
        self.null_space(&others)?.project(&mut direction);
        let is_left = self.set.space.norm(&direction) > half_precision_error(1.0);
        Ok(vector::scaled(-f64::from(is_left), &direction))
    }

    /// The multipliers of the rows as they were stated, for the `gradient` at x.
    pub fn row_multipliers(&self, x: &[f64], gradient: &[f64]) -> Vec<f64> {
        let (rows, mut stated) = (self.set.sparse_rows(), vec![0.0; self.stated_rows]);
        for (k, multiplier) in self.tangent(x, gradient).multipliers.iter().enumerate() {
            stated[rows.ids[k].index] = multiplier / rows.units[k] + 0.0;
        }
        stated
    }
}
