//! Projection onto the polyhedron of a problem's half-spaces and hyperplanes.

use crate::certify::MULTIPLIER_DEPENDENCE;
use crate::constraints::{ConstraintSet, Row, Strictness, distance_rounding};
use crate::context::Meter;
use crate::linalg::{Qr, nonnegative_fit, vector};

/// The point nearest to x in the polyhedron of the set's half-spaces and hyperplanes, and a lower bound on its
/// distance.
///
/// This is Lawson and Hanson's least-distance program. Its weights combine the rows into one that proves the bound.
/// After a halt the point is not the nearest, and the bound still holds.
pub(crate) fn project(set: &ConstraintSet, x: &[f64], meter: &mut Meter) -> (Vec<f64>, f64) {
    let space = &set.space;
    let rows = set.rows.iter().filter(|row| !row.kind.is_round()).collect::<Vec<_>>();
    let n = x.len();
    let unit = vector::power_of_two(set.radius());
    let column = |row: &&Row| {
        let mut column = [&row.dense_normal()[..], &[row.distance(space, x) / unit]].concat();
        space.normalize(&mut column);
        column
    };
    let (columns, mut target): (Vec<_>, _) = (rows.iter().map(column).collect(), vec![0.0; n + 1]);
    target[n] = 1.0;
    let qr = Qr::new(space, MULTIPLIER_DEPENDENCE);
    let is_free = |j: usize| rows[j].kind.is_equality();
    let weights = nonnegative_fit(qr, &columns, is_free, &target, &mut |work| meter.halts_after(work));
    let combined = space.combine(n + 1, &weights, &columns);
    let total = weights.iter().map(|weight| weight.abs()).sum::<f64>();
    let normal = &combined[..n];
    let excess = combined[n];
    let step = if excess > 0.0 { excess / space.dot(normal, normal).max(f64::EPSILON) } else { 0.0 };
    let ball = &set.rows[set.enclosing];
    let tolerance = set.tolerance.at(Strictness::Verdict, ball.size, ball.size, ball.rounding());
    let of_rows: f64 = rows.iter().zip(&weights).map(|(row, weight)| weight.abs() * row.rounding()).sum();
    let proved = unit * excess - total * tolerance - of_rows;
    let distance = if proved > 0.0 { proved / (space.norm(normal) + distance_rounding(total)) } else { 0.0 };
    (vector::add_scaled(x, -step * unit, normal), distance)
}
