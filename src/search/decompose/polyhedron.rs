//! Projection onto the polyhedron of a problem's half-spaces and hyperplanes.

use crate::certify::feasibility::Strictness;
use crate::certify::rounding::MULTIPLIER_DEPENDENCE;
use crate::linalg::qr::{Qr, nonnegative_fit};
use crate::linalg::vector;
use crate::search::scaled::{Row, ScaledProblem};

/// The nearest point of the polyhedron of a problem's flat rows, and a lower bound on its distance.
///
/// This is Lawson and Hanson's least-distance program. Its weights combine the rows into one that proves the bound.
pub(crate) fn project(problem: &ScaledProblem, x: &[f64]) -> (Vec<f64>, f64) {
    let space = &problem.space;
    let rows = problem.rows.iter().filter(|row| !row.kind.is_round()).collect::<Vec<_>>();
    let n = x.len();
    let unit = vector::power_of_two(problem.radius());
    let column = |row: &&Row| {
        let mut column = [&row.vector[..], &[row.distance(space, x) / unit]].concat();
        space.normalize(&mut column);
        column
    };
    let (columns, mut target): (Vec<_>, _) = (rows.iter().map(column).collect(), vec![0.0; n + 1]);
    target[n] = 1.0;
    let weights =
        nonnegative_fit(Qr::new(space, MULTIPLIER_DEPENDENCE), &columns, |j| rows[j].kind.is_equality(), &target);
    let combined = space.combine(n + 1, &weights, &columns);
    let total = weights.iter().map(|weight| weight.abs()).sum::<f64>();
    let normal = &combined[..n];
    let excess = combined[n];
    let step = if excess > 0.0 { excess / space.dot(normal, normal).max(f64::EPSILON) } else { 0.0 };
    let ball = &problem.rows[problem.enclosing];
    let proved =
        unit * excess - total * problem.tolerance.at(Strictness::Verdict, ball.size, ball.size, ball.rounding());
    (vector::sum(x, -step * unit, normal), if proved > 0.0 { proved / space.norm(normal) } else { 0.0 })
}
