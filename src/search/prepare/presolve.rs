//! Removes constraints that others imply, and finds those that cannot hold together.

use std::collections::HashSet;

use crate::constraints::{Constraint, MARGIN, PARALLEL, Row, Side, Strictness, Violation};
use crate::context::{Meter, Space};
use crate::search::ScaledProblem;
use crate::{ConstraintId, Kind};

/// All pairs of rows are compared if that takes at most this many multiplications. Otherwise each row is compared only
/// with the enclosing ball.
const PAIR_WORK: usize = 1 << 30;

/// Two rows count as touching only if their radii, and the distance between their centres, exceed DISTINCT·(the
/// tolerance of the comparison).
const DISTINCT: f64 = 1e3;

/// Constraints that cannot all hold.
#[derive(Clone)]
pub(crate) struct Conflict(pub Vec<ConstraintId>);

/// A problem without the constraints that others imply.
pub(crate) struct Presolved {
    pub problem: ScaledProblem,
    /// Two rows that leave only a small cap around a point of tangency. If their face is a point, it holds the whole
    /// feasible set.
    pub touching: Option<[Constraint; 2]>,
}

/// What one constraint says about another.
enum Relation {
    /// Every point that meets the first constraint meets the second.
    Implies,
    /// No point meets both constraints.
    Excludes,
    /// The two constraints leave at most a small cap around a point at which they touch.
    Touches,
    /// No relation between the two constraints was found.
    Neither,
}

/// The caller's names for `constraints`, each once, without those that the solver added.
pub(crate) fn named(problem: &ScaledProblem, constraints: impl IntoIterator<Item = Constraint>) -> Vec<ConstraintId> {
    let mut seen = HashSet::new();
    constraints.into_iter().filter_map(|constraint| problem.id(constraint)).filter(|id| seen.insert(*id)).collect()
}

/// The caller's names for `constraints`. A ball that the solver added stands for whichever constraints it was derived
/// from, so if it is among them, all stated constraints are named.
pub(crate) fn conflict(problem: &ScaledProblem, constraints: impl IntoIterator<Item = Constraint>) -> Conflict {
    let constraints: Vec<Constraint> = constraints.into_iter().collect();
    let are_stated = constraints.iter().all(|&constraint| problem.id(constraint).is_some());
    if are_stated { Conflict(named(problem, constraints)) } else { everything(problem) }
}

/// All the stated constraints, as the conflict of a problem that is infeasible for no narrower known reason.
pub(crate) fn everything(problem: &ScaledProblem) -> Conflict {
    let sparse = problem.sparse.iter().flat_map(|rows| 0..rows.len()).map(|k| Constraint::Sparse(k, Side::Upper));
    Conflict(named(problem, problem.constraints().chain(sparse)))
}

/// Removes the constraints that another one implies, or returns some that cannot hold together. After a halt, the
/// constraints that were not yet compared are all kept.
pub(crate) fn presolve(problem: &ScaledProblem, meter: &mut Meter) -> Result<Presolved, Conflict> {
    let space = &problem.space;
    let mut reduced = problem.clone();
    reduce_bounds(&mut reduced)?;
    check_sparse_rows(problem)?;
    let rows = &problem.rows;
    let mut kept = vec![true; rows.len()];
    for (j, row) in rows.iter().enumerate().filter(|(_, row)| !row.kind.is_round() && row.norm(space) == 0.0) {
        if row.level < 0.0 || (row.level > 0.0 && row.kind.is_equality()) {
            return Err(conflict(problem, [Constraint::Row(j)]));
        }
        kept[j] = false;
    }
    let mut touching = None;
    let longest_x = space.norm(problem.center()) + problem.radius();
    let others = if rows.len().pow(2).saturating_mul(problem.global_dim() + 64) <= PAIR_WORK { rows.len() } else { 0 };
    for i in std::iter::once(problem.enclosing).chain((0..others).filter(|&i| i != problem.enclosing)) {
        if i != problem.enclosing && meter.halts_after(2 * rows.len() * (problem.global_dim() + 64)) {
            break;
        }
        for j in 0..rows.len() {
            if i == j || !kept[i] || !kept[j] {
                continue;
            }
            let length = rows[i].level.abs().min(rows[j].level.abs());
            let margin =
                problem.tolerance.at(Strictness::Verdict, length, length, rows[i].rounding() + rows[j].rounding());
            // Planes that only count as parallel may still meet far out.
            let are_flat = !rows[i].kind.is_round() && !rows[j].kind.is_round();
            let by_slant = if are_flat { PARALLEL * longest_x } else { 0.0 };
            match relation(space, &rows[i], &rows[j], 2.0 * (margin + by_slant)) {
                Relation::Excludes => {
                    return Err(conflict(problem, [Constraint::Row(i.min(j)), Constraint::Row(i.max(j))]));
                }
                Relation::Implies if j != problem.enclosing => kept[j] = false,
                Relation::Touches => touching = Some([i, j]),
                _ => {}
            }
        }
    }
    let place = |j: usize| kept[..j].iter().filter(|&&kept| kept).count();
    reduced.enclosing = place(problem.enclosing);
    let touching = touching.filter(|pair| pair.iter().all(|&j| kept[j]));
    let touching = touching.map(|pair| pair.map(|j| Constraint::Row(place(j))));
    reduced.rows = rows.iter().zip(kept).filter(|(_, kept)| *kept).map(|(row, _)| row.clone()).collect();
    Ok(Presolved { problem: reduced, touching })
}

/// Whether `given` implies, excludes or touches `other`, to within `margin`. It is decided from the range of the signed
/// distance to `other`'s boundary over the set that `given` allows.
fn relation(space: &Space, given: &Row, other: &Row, margin: f64) -> Relation {
    let (low, high) = match (given.kind, other.kind.is_round()) {
        (Kind::Ball | Kind::Sphere, true) => {
            let apart = space.distance(given.center(), other.center());
            let nearest =
                if given.kind == Kind::Ball { (apart - given.level).max(0.0) } else { (apart - given.level).abs() };
            (nearest, apart + given.level)
        }
        (Kind::Ball | Kind::Sphere, false) => {
            let middle = other.normal_dot(space, given.center());
            (middle - given.level, middle + given.level)
        }
        (Kind::Outside, true) => (given.level - space.distance(given.center(), other.center()), f64::INFINITY),
        (Kind::Outside, false) | (_, true) => return Relation::Neither,
        (_, false) => {
            let Some(sign) = given.parallel_sign(space, other) else { return Relation::Neither };
            let ends = [given.level, if given.kind.is_equality() { given.level } else { f64::NEG_INFINITY }]
                .map(|end| sign * end);
            (ends[0].min(ends[1]), ends[0].max(ends[1]))
        }
    };
    let low = low - other.level;
    let high = high - other.level;
    let (least, most) = if other.kind == Kind::Outside { (-high, -low) } else { (low, high) };
    // A constraint is not dropped for one whose data are too coarse to stand in for it.
    let coarseness = (given.rounding() - 4.0 * other.rounding()).max(0.0);

    if least > margin || (other.kind.is_equality() && most < -margin) {
        Relation::Excludes
    } else if most + coarseness <= 0.0 && (!other.kind.is_equality() || least >= 0.0) {
        Relation::Implies
    } else if (least >= -margin || (other.kind.is_equality() && most <= margin))
        && are_distinct(space, given, other, margin)
    {
        Relation::Touches
    } else {
        Relation::Neither
    }
}

/// Whether `given` is a ball or a sphere, and `margin` is far too small to turn one kind of tangency into another.
fn are_distinct(space: &Space, given: &Row, other: &Row, margin: f64) -> bool {
    let is_large = |length: f64| length > DISTINCT * margin;
    matches!(given.kind, Kind::Ball | Kind::Sphere)
        && is_large(given.level)
        && (!other.kind.is_round()
            || (is_large(other.level) && is_large(space.distance(given.center(), other.center()))))
}

/// Makes infinite the bounds that the enclosing ball implies. Fails if two bounds cross, or if the box misses that
/// ball.
fn reduce_bounds(problem: &mut ScaledProblem) -> Result<(), Conflict> {
    let is_crossed = |&i: &usize| {
        problem.lower[i] - problem.upper[i]
            > 2.0 * problem.bound_tolerance(Strictness::Verdict, i, problem.lower[i], 0.0)
    };
    if let Some(i) = (0..problem.lower.len().min(problem.upper.len())).find(is_crossed) {
        return Err(conflict(problem, [Constraint::Lower(i), Constraint::Upper(i)]));
    }
    let ball = problem.rows[problem.enclosing].clone();
    let bounds = problem.constraints().filter(|constraint| constraint.is_bound());
    let excluding =
        bounds.map(|constraint| (constraint, problem.distance(constraint, ball.center()))).filter(|pair| pair.1 > 0.0);
    let (constraints, distances): (Vec<_>, Vec<_>) = excluding.unzip();
    let margin = 2.0 * problem.tolerance.at(Strictness::Verdict, ball.level, ball.level, ball.rounding());
    if problem.space.norm(&distances) > ball.level + margin {
        return Err(conflict(problem, std::iter::once(Constraint::Row(problem.enclosing)).chain(constraints)));
    }
    let radius = ball.level + ball.rounding();
    for (lower, _) in problem.lower.iter_mut().zip(ball.center()).filter(|(lower, center)| **lower < *center - radius) {
        *lower = f64::NEG_INFINITY;
    }
    for (upper, _) in problem.upper.iter_mut().zip(ball.center()).filter(|(upper, center)| **upper > *center + radius) {
        *upper = f64::INFINITY;
    }
    Ok(())
}

/// Fails if some sparse row cannot hold whatever the other rows say: it has no entry in a free variable and misses its
/// sides, or they lie beyond the enclosing ball.
fn check_sparse_rows(problem: &ScaledProblem) -> Result<(), Conflict> {
    let Some(rows) = &problem.sparse else { return Ok(()) };
    let is_fixed = |i: usize| i < problem.lower.len() && problem.is_equality(Constraint::Lower(i));
    let mut x = problem.center().to_vec();
    (0..x.len()).filter(|&i| is_fixed(i)).for_each(|i| x[i] = problem.lower[i]);
    let reach = problem.radius() + problem.rows[problem.enclosing].rounding();
    for Violation { constraint, distance, tolerance } in problem.violations(&x, Strictness::Verdict) {
        let Constraint::Sparse(k, _) = constraint else { continue };
        let (fixed, free): (Vec<_>, Vec<_>) = rows.entries().row(k).partition(|&(i, _)| is_fixed(i));
        let of_bounds: f64 = fixed.iter().map(|&(i, value)| value.abs() * problem.bound_error(i)).sum();
        // Within the ball the row's value changes by at most its length times the radius, which is known only where no
        // metric couples the variables.
        let may_change = if rows.map.metric.is_none() { MARGIN * rows.lengths[k] * reach } else { f64::INFINITY };
        let change = if free.is_empty() { 0.0 } else { may_change };
        if distance > 2.0 * tolerance + of_bounds + change {
            let bounds = fixed.iter().flat_map(|&(i, _)| [Constraint::Lower(i), Constraint::Upper(i)]);
            let ball = (!free.is_empty()).then_some(Constraint::Row(problem.enclosing));
            return Err(conflict(problem, ball.into_iter().chain(bounds).chain([constraint])));
        }
    }
    Ok(())
}
