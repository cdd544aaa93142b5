//! Forcing constraints: those that can hold only at a corner of the box (Andersen and Andersen, 1995).
//!
//! Let v be the point of the box at which a convex constraint c(x) ≤ 0 is most nearly met, and n its gradient there.
//! Each term of nᵀ(x − v) is nonnegative in the box, and their sum is at most −c(v) at a feasible x. So
//!
//! ```text
//! |xᵢ − vᵢ| ≤ −c(v)/|nᵢ|.
//! ```
//!
//! Where that is within the rounding of a bound, the variable is fixed at vᵢ, and the distance becomes the bound's
//! error. A tree would take such bounds in one by one, and a relaxation has no interior there.

use crate::Kind;
use crate::constraints::{Row, Strictness, distance_rounding};
use crate::context::Meter;
use crate::search::ScaledProblem;

/// The most passes over the rows in search of forced variables. A pass follows only one that has fixed some variable.
const PASSES: usize = 8;
/// The multiplications that one entry of one row is worth, as the meter counts them.
const ENTRY_WORK: usize = 8;

/// The problem with each variable fixed that its rows force onto a bound. `None` if there is no such variable.
pub(crate) fn force(problem: &ScaledProblem, meter: &mut Meter) -> Option<ScaledProblem> {
    // Sparse equations have been factored with the fixed variables that there are now.
    if (problem.lower.is_empty() && problem.upper.is_empty()) || problem.equations.is_some() {
        return None;
    }
    let n = problem.dim();
    let mut forced = problem.clone();
    forced.lower.resize(n, f64::NEG_INFINITY);
    forced.upper.resize(n, f64::INFINITY);
    forced.bound_errors.resize(n, 0.0);
    let mut count = 0;
    for _ in 0..PASSES {
        let before = count;
        for row in problem.rows.iter().take_while(|_| !meter.halts_after(ENTRY_WORK * n)) {
            let signs: &[f64] = match row.kind {
                Kind::Outside => &[],
                Kind::Hyperplane => &[1.0, -1.0],
                _ => &[1.0],
            };
            count += signs.iter().map(|&sign| force_by(&mut forced, row, sign)).sum::<usize>();
        }
        if count == before {
            break;
        }
    }
    (count > 0).then_some(forced)
}

/// Fixes the variables that the constraint `sign`·(the row's signed distance) ≤ 0 forces onto a bound, and returns how
/// many.
fn force_by(problem: &mut ScaledProblem, row: &Row, sign: f64) -> usize {
    let space = &problem.space;
    let mut normal = if row.kind.is_round() { row.center().to_vec() } else { row.dense_normal() };
    let entry = |(i, &entry): (usize, &f64)| match sign * entry {
        _ if row.kind.is_round() => entry.max(problem.lower[i]).min(problem.upper[i]),
        slope if slope > 0.0 => problem.lower[i],
        slope if slope < 0.0 => problem.upper[i],
        _ => 0.0,
    };
    let corner: Vec<f64> = normal.iter().enumerate().map(entry).collect();
    if !space.all_finite(&corner) {
        return 0;
    }
    // The gradient of ‖x − c‖ is taken at the rounded centre. The centre's low-order part (its tail) changes that
    // distance by at most its own length.
    let mut of_tail = 0.0;
    if row.kind.is_round() {
        space.axpby(&mut normal, -1.0, 1.0, &corner);
        space.normalize(&mut normal);
        of_tail = 2.0 * space.norm(&row.tail.vector);
    }
    let distance = row.accurate_distance(space, &corner);
    let of_bounds = space.dot_magnitudes(&normal, &problem.bound_errors);
    let slack = (distance.error + of_tail + of_bounds - sign * distance.value).max(0.0);
    let mut count = 0;
    for (i, &value) in corner.iter().enumerate().filter(|(i, _)| normal[*i] != 0.0) {
        // |xᵢ − vᵢ| ≤ −c(v)/|nᵢ|, with v the corner and n the normal.
        let max_distance = slack / normal[i].abs();
        let tolerance =
            problem.bound_tolerance(Strictness::Search, i, value, 0.0).min(distance_rounding(value.abs() + row.size));
        if problem.lower[i] < problem.upper[i] && max_distance <= tolerance {
            problem.lower[i] = value;
            problem.upper[i] = value;
            problem.bound_errors[i] += max_distance;
            count += 1;
        }
    }
    count
}
