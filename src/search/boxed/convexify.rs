//! A lower bound from a convex function that lies under f on the feasible set:
//!
//! ```text
//! q(x) = f(x) + ½Σ dᵢ(xᵢ − lᵢ)(xᵢ − uᵢ) + ½μ(‖x − c‖² − r²) + Σ νⱼ(bⱼᵀx − βⱼ),
//! d ≥ 0,    μ ≥ 0,    A + diag(d) + μI ⪰ 0.
//! ```
//!
//! The probe (Lanczos from a random start) finds how much must be added to d or to μ to make q convex. q lies above its
//! tangent at any point, and the minimum of the tangent over the box and the ball is bounded by duality, variable by
//! variable. So the bound holds however roughly q is minimised.

use super::anneal::Descent;
use crate::bounds::{BoxInBall, Sample};
use crate::certify::{Point, normwise_error};
use crate::constraints::{Constraint, QrNullSpace};
use crate::context::{Context, Meter, Monitor};
use crate::error::Result;
use crate::hessian::{Hessian, Projected};
use crate::krylov::Probe;
use crate::linalg::vector;
use crate::operator::Shifted;
use crate::search::{Multipliers, ScaledProblem, SearchState, Signs};
use crate::spectrum::KnownFloor;

/// The ball's multiplier for minimising a linear function is found by projecting the point this many radii downhill.
const FAR: f64 = 1e9;
/// The cap on each diagonal weight dᵢ, beside a scaled A of order 1. A larger one would only make the Lanczos estimate
/// of the lowest eigenvalue less accurate.
const LARGEST_WEIGHT: f64 = 100.0;

/// The diagonal weights d for which the underestimator q equals f at the point and is stationary there: dᵢ = 2νᵢ/(uᵢ −
/// lᵢ) for an active bound with multiplier νᵢ, and otherwise zero.
pub(super) fn weights(problem: &ScaledProblem, set: BoxInBall, at: &Point, meter: &mut Meter) -> Vec<f64> {
    let mut weights = vec![0.0; at.x.len()];
    let fit = Multipliers::new(problem, &problem.active(&at.x, 0.0), at, Signs::Enforced, meter);
    for (constraint, multiplier) in fit.multipliers {
        if let Constraint::Lower(i) | Constraint::Upper(i) = constraint {
            weights[i] += (2.0 * multiplier / (set.upper[i] - set.lower[i])).min(LARGEST_WEIGHT);
        }
    }
    weights
}

/// Diagonal weights d, and what is known of the lowest eigenvalue of A + diag(d).
pub(super) struct Convexifier<'a> {
    hessian: &'a Hessian<'a>,
    /// The diagonal d that is added to A. Empty for d = 0.
    weights: Vec<f64>,
    /// An auxiliary context for the operator A + diag(d).
    context: Context,
    /// The Lanczos recurrence on A + diag(d), from a random start.
    probe: Probe,
    /// An estimate of ‖A + diag(d)‖.
    norm: f64,
    /// The probe's proved lower bound on the lowest eigenvalue of A + diag(d).
    floor: f64,
}

impl<'a> Convexifier<'a> {
    pub fn new(hessian: &'a Hessian<'a>, weights: Vec<f64>) -> Self {
        let context = hessian.context.auxiliary();
        Self { hessian, weights, context, probe: Probe::default(), norm: 0.0, floor: f64::NEG_INFINITY }
    }

    /// Continues the Lanczos probe to `steps` steps in all, or until `stop_by` halts. Returns its estimate of the
    /// lowest eigenvalue of A + diag(d).
    pub fn probe(&mut self, steps: usize, stop_by: Option<&Monitor>) -> Result<f64> {
        let Self { hessian, weights, context, probe, .. } = self;
        let shifted = Shifted { inner: *hessian, shift: 0.0, diagonal: weights };
        let weighted = &Hessian::new(&shifted, context);
        weighted.estimates.observe_norm(self.norm.max(hessian.norm()));
        let op = Projected { hessian: weighted, null_space: &QrNullSpace::whole(&context.space) };
        while probe.steps() < steps && !stop_by.is_some_and(Monitor::halted) {
            let has_advanced = probe.recurrence(op).advance(op, 1)?;
            if !has_advanced {
                break;
            }
        }
        self.norm = weighted.norm();
        self.floor = probe.highest_floor(op, f64::NEG_INFINITY);
        if weights.is_empty() {
            hessian.estimates.observe_norm(self.norm);
        }
        Ok(probe.ritz_value())
    }

    /// The better lower bound on the lowest eigenvalue, the probe's or `known_floor`. Tells the monitor if the proof
    /// now rests on the caller's assumption or on a random start.
    fn floor(&self, known_floor: KnownFloor) -> f64 {
        let monitor = &self.hessian.context.monitor;
        let known = known_floor.value();
        if known_floor.is_assumption_above(self.floor) {
            monitor.note_assumption();
        } else if self.floor > known {
            monitor.note_random_proof();
        }
        self.floor.max(known)
    }

    /// A lower bound on the problem's minimum, from the tangent of the convex underestimator q after `steps` projected
    /// gradient steps from `start`. `rows` has the multiplier ν of each row's signed distance.
    pub fn bound(
        &self,
        state: &SearchState,
        set: BoxInBall,
        start: &[f64],
        rows: &[f64],
        steps: usize,
        stop_by: Option<&Monitor>,
    ) -> Result<f64> {
        let problem = state.problem;
        let space = set.space;
        let n = start.len();
        let shift = (-self.floor(state.setup.options.known_floor)).max(0.0);
        if !shift.is_finite() {
            return Ok(f64::NEG_INFINITY);
        }
        // The shift that makes q convex is added to every dᵢ or to the ball's μ, whichever lowers q less at `start`.
        let of_box = |x: &[f64], i: usize| 0.5 * (x[i] - set.lower[i]) * (x[i] - set.upper[i]);
        let of_ball = |x: &[f64]| 0.5 * (space.distance(x, set.center).powi(2) - set.radius * set.radius);
        let [by_box] = space.fold_chunks(n, 3, [], |at, []| [at.map(|i| of_box(start, i)).sum()]);
        let multiplier = if of_ball(start) >= by_box { shift } else { 0.0 };
        let weights: Vec<f64> = (0..n).map(|i| self.weights.get(i).unwrap_or(&0.0) + (shift - multiplier)).collect();
        let flats = || problem.rows.iter().zip(rows).filter(|(row, nu)| !row.kind.is_round() && **nu != 0.0);

        let evaluate = |x: Vec<f64>| {
            let Point { x, mut value, mut gradient, .. } = problem.objective(self.hessian).at_one_product(x)?;
            let [added] = space.fold_chunks(n, 6, [&mut gradient], |at, [gradient]| {
                let term = |(slope, i): (&mut f64, usize)| {
                    *slope +=
                        weights[i] * (x[i] - set.lower[i].midpoint(set.upper[i])) + multiplier * (x[i] - set.center[i]);
                    weights[i] * of_box(&x, i)
                };
                [gradient.iter_mut().zip(at).map(term).sum()]
            });
            value += added + multiplier * of_ball(&x);
            for (row, nu) in flats() {
                value += nu * row.distance(space, &x);
                row.add_normal(space, &mut gradient, *nu);
            }
            Ok(Sample { x, value, gradient })
        };
        let at = Descent::new(state, set, stop_by).run(start.to_vec(), steps, evaluate)?;

        let longest_x = space.norm(set.center) + set.radius;
        let of_rows: f64 = flats().map(|(row, nu)| nu.abs() * (longest_x + row.size)).sum();
        let [sides] = space.fold_chunks(n, 3, [], |at, []| {
            [at.map(|i| weights[i] * (set.upper[i].abs() + set.lower[i].abs()).powi(2)).sum()]
        });
        let terms = ((self.norm + shift) * longest_x + problem.accuracy.linear_length) * longest_x + of_rows + sides;
        let of_squares = self.hessian.gram_error() * 4.0 * set.radius * set.radius
            + normwise_error(at.value.abs()) * f64::from(problem.misfit.is_some());
        Ok(at.value + tangent_lower_bound(set, &at) - normwise_error(terms) - of_squares)
    }
}

/// A lower bound on ∇q(x)ᵀ(y − x) over all y in the set, where `at` holds x and ∇q(x). The ball is dualised by adding
/// ½ν(‖y − c‖² − r²), and the sum is minimised over the box.
fn tangent_lower_bound(set: BoxInBall, at: &Sample) -> f64 {
    let BoxInBall { space, lower, upper, center, radius } = set;
    let Sample { x, gradient, .. } = at;
    let slope = space.norm(gradient);
    if slope == 0.0 {
        return 0.0;
    }
    let stretch = FAR * radius / slope;
    let multiplier = (set.project(&mut vector::add_scaled(center, -stretch, gradient)) * stretch).recip();
    let [least] = space.fold_chunks(x.len(), 5, [], |at, []| {
        let term = |i: usize| {
            let y = (center[i] - gradient[i] / multiplier).max(lower[i]).min(upper[i]);
            gradient[i] * (y - x[i]) + 0.5 * multiplier * (y - center[i]).powi(2)
        };
        [at.map(term).sum()]
    });
    let rounding = normwise_error((slope + multiplier * radius) * (radius + space.norm(center)));
    (least - 0.5 * multiplier * radius * radius - rounding).max(-2.0 * radius * slope - normwise_error(radius * slope))
}
