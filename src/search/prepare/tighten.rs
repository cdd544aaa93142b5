//! Tightens loose bounds and radii in the directions in which the objective is convex.
//!
//! Split the variables into a set L on which A is positive definite, and the rest T, with |xⱼ| ≤ wⱼ. Where
//! s = √(x_LᵀA_LL x_L),
//!
//! ```text
//! f(x) ≥ ½s² − βs − q,      β² = bᵀ|A_LL⁻¹|b,      b = |a_L| + |A_LT|w,      q = |a_T|ᵀw + ½wᵀ|A_TT|w.
//! ```
//!
//! So a point that is no worse than a feasible one has a bounded s, and |xᵢ| ≤ s·√(A_LL⁻¹)ᵢᵢ.

use std::sync::Arc;

use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, MatRef, Side};

use super::enclosure::WORTH_REPLACING;
use crate::Kind;
use crate::constraints::{Extent, LOOSE, MARGIN, Row};
use crate::context::Meter;
use crate::search::ScaledProblem;

/// A block A_LL counts as positive definite only if it stays so with its diagonal lowered twice by this share. Its
/// inverse is then accurate enough to rely on.
const DEFINITENESS_MARGIN: f64 = 1e-9;
/// The variables are sorted by √Aᵢᵢ·max|xᵢ|. Wherever that falls by more than this factor, the leading variables are
/// tried as the set L on which A is positive definite.
const DROP: f64 = 30.0;
/// The most sets of variables on which A is tested for definiteness.
const TRIALS: usize = 6;

/// Whether the enclosing radius is far larger than the constraints' shortest length, or than ‖a‖/‖A‖. `norm` is ‖A‖.
pub(crate) fn is_loose(problem: &ScaledProblem, norm: f64) -> bool {
    let natural = problem.accuracy.linear_length / norm;
    problem.radius() > LOOSE * problem.tolerance.stated_length || (natural > 0.0 && problem.radius() > LOOSE * natural)
}

/// The problem with a smaller box and enclosing ball, which still hold every feasible point whose value is at most
/// |`ceiling`|.
pub(crate) fn tighten(problem: &ScaledProblem, matrix: MatRef<f64>, ceiling: f64, meter: &mut Meter) -> ScaledProblem {
    let radius = problem.radius();
    let around_ball = || Extent(problem.center().iter().map(|center| [center - radius, center + radius]).collect());
    let mut extent = problem.extent.as_deref().cloned().unwrap_or_else(around_ball);
    let magnitudes: Vec<f64> = extent.0.iter().map(|[low, high]| low.abs().max(high.abs())).collect();
    let range = |i: usize| matrix[(i, i)].max(0.0).sqrt() * magnitudes[i];
    let mut order: Vec<usize> = (0..magnitudes.len()).collect();
    order.sort_by(|&i, &j| range(j).total_cmp(&range(i)));
    let is_cut = |&count: &usize| range(order[count - 1]) > order.get(count).map_or(0.0, |&next| DROP * range(next));
    for count in
        (1..=order.len()).rev().filter(is_cut).take(TRIALS).take_while(|count| !meter.halts_after(count.pow(3)))
    {
        let (convex, rest) = order.split_at(count);
        let limits = limits(matrix, &problem.gradient, convex, rest, &magnitudes, ceiling);
        convex.iter().zip(limits.into_iter().flatten()).for_each(|(&i, limit)| extent.meet(i, -limit, limit));
    }

    let mut tightened = problem.clone();
    let (center, corner) = extent.center_and_corner(f64::INFINITY);
    let radius = MARGIN * problem.space.norm(&corner);
    if WORTH_REPLACING * radius < problem.radius() {
        tightened.enclosing = problem.rows.len();
        tightened.rows.push(Row::new(&problem.space, None, Kind::Ball, center, radius));
    }
    tightened.extent = Some(Arc::new(extent));
    tightened
}

/// An upper bound on |xᵢ| for each of the variables `convex`, at any point of value at most |`ceiling`| whose variables
/// `rest` have |xⱼ| ≤ `magnitudes[j]`. `None` unless A is safely positive definite on `convex`.
fn limits(
    matrix: MatRef<f64>,
    linear: &[f64],
    convex: &[usize],
    rest: &[usize],
    magnitudes: &[f64],
    ceiling: f64,
) -> Option<Vec<f64>> {
    let k = convex.len();
    let lowered = Mat::from_fn(k, k, |i, j| {
        matrix[(convex[i], convex[j])] * if i == j { 1.0 - DEFINITENESS_MARGIN } else { 1.0 }
    });
    let twice_lowered =
        Mat::from_fn(k, k, |i, j| lowered[(i, j)] * if i == j { 1.0 - DEFINITENESS_MARGIN } else { 1.0 });
    twice_lowered.llt(Side::Lower).ok()?;
    let inverse = lowered.llt(Side::Lower).ok()?.inverse();
    let coupling = |i: usize| rest.iter().map(|&j| matrix[(i, j)].abs() * magnitudes[j]).sum::<f64>();
    let slope: Vec<f64> = convex.iter().map(|&i| linear[i].abs() + coupling(i)).collect();
    let slope_square: f64 =
        (0..k).map(|i| slope[i] * (0..k).map(|j| inverse[(i, j)].abs() * slope[j]).sum::<f64>()).sum();
    let rest_range: f64 = rest.iter().map(|&j| (linear[j].abs() + 0.5 * coupling(j)) * magnitudes[j]).sum();
    // ½s² − βs − q ≤ |ceiling| gives s ≤ β + √(β² + 2(q + |ceiling|)).
    let size = slope_square.sqrt() + (slope_square + 2.0 * (rest_range + ceiling.abs())).sqrt();
    size.is_finite().then(|| (0..k).map(|i| MARGIN * size * inverse[(i, i)].sqrt()).collect())
}
