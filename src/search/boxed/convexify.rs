//! A lower bound from a convex function that lies under f on the feasible set:
//!
//! ```text
//! q(x) = f(x) + ½Σ dᵢ(xᵢ − lᵢ)(xᵢ − uᵢ) + ½μ(‖x − c‖² − r²) + Σ νⱼ(bⱼᵀx − βⱼ),        d ≥ 0,  μ ≥ 0,  A + diag(d) + μI ⪰ 0.
//! ```
//!
//! The probe finds how much must be added to d or to μ for that. q lies above its tangent at any point, and the least of the
//! tangent over the box and the ball is bounded by duality, variable by variable. So the bound holds however roughly q is minimised.

use super::anneal::Descent;
use crate::bounds::{BoxInBall, Sample};
use crate::certify::objective::Point;
use crate::certify::rounding::normwise_error;
use crate::constraints::qr_null_space::QrNullSpace;
use crate::constraints::set::Constraint;
use crate::context::Context;
use crate::context::meter::Meter;
use crate::error::Result;
use crate::hessian::Hessian;
use crate::hessian::projected::Projected;
use crate::krylov::probe::Probe;
use crate::linalg::vector;
use crate::operator::adapters::Shifted;
use crate::search::multipliers::Multipliers;
use crate::search::scaled_problem::ScaledProblem;
use crate::search::state::SearchState;
use crate::spectrum::known_floor::KnownFloor;

/// The tangent is followed this many radii downhill, to find the ball's multiplier.
const FAR: f64 = 1e9;
/// The largest weight, beside a scaled A of order 1. A heavier one would only blur the probe.
const HEAVIEST: f64 = 100.0;

/// The d at which a point is stationary for q, and q equals f there.
pub(super) fn weights(problem: &ScaledProblem, set: BoxInBall, at: &Point, meter: &mut Meter) -> Vec<f64> {
    let mut weights = vec![0.0; at.x.len()];
    for (constraint, multiplier) in Multipliers::new(problem, &problem.active(&at.x, 0.0), at, true, meter).multipliers
    {
        if let Constraint::Lower(i) | Constraint::Upper(i) = constraint {
            weights[i] += (2.0 * multiplier / (set.upper[i] - set.lower[i])).min(HEAVIEST);
        }
    }
    weights
}

/// Some d, and what is known of the lowest eigenvalue of A + diag(d).
pub(super) struct Convexifier<'a> {
    hessian: &'a Hessian<'a>,
    /// Empty for zero.
    weights: Vec<f64>,
    context: Context,
    probe: Probe,
    norm: f64,
    floor: f64,
}

impl<'a> Convexifier<'a> {
    pub fn new(hessian: &'a Hessian<'a>, weights: Vec<f64>) -> Self {
        let context = hessian.context.auxiliary();
        Self { hessian, weights, context, probe: Probe::default(), norm: 0.0, floor: f64::NEG_INFINITY }
    }

    /// Takes the probe up to this many steps, and returns its estimate of the eigenvalue.
    pub fn probe(&mut self, steps: usize, may_stop: bool) -> Result<f64> {
        let Self { hessian, weights, context, probe, .. } = self;
        let shifted = Shifted { inner: *hessian, shift: 0.0, diagonal: weights };
        let weighted = &Hessian::new(&shifted, context);
        weighted.estimates.observe_norm(self.norm.max(hessian.norm()));
        let op = Projected { hessian: weighted, null_space: &QrNullSpace::whole(&context.space) };
        while probe.steps() < steps
            && !(may_stop && hessian.context.monitor.halted())
            && probe.recurrence(op).advance(op, 1)?
        {}
        self.norm = weighted.norm();
        self.floor = probe.highest_floor(op, f64::NEG_INFINITY);
        if weights.is_empty() {
            hessian.estimates.observe_norm(self.norm);
        }
        Ok(probe.ritz_value())
    }

    /// The best floor, with what it rests on noted.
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

    /// The bound after this many searches from `start`. `rows` has the multipliers of the rows' distances.
    pub fn bound(
        &self,
        state: &SearchState,
        set: BoxInBall,
        start: &[f64],
        rows: &[f64],
        steps: usize,
        may_stop: bool,
    ) -> Result<f64> {
        let problem = state.problem;
        let space = set.space;
        let n = start.len();
        let shift = (-self.floor(state.setup.options.known_floor)).max(0.0);
        if !shift.is_finite() {
            return Ok(f64::NEG_INFINITY);
        }
        // The shift goes to whichever of the box and the ball costs less at the start.
        let of_box = |x: &[f64], i: usize| 0.5 * (x[i] - set.lower[i]) * (x[i] - set.upper[i]);
        let of_ball = |x: &[f64]| 0.5 * (space.distance(x, set.center).powi(2) - set.radius * set.radius);
        let [by_box] = space.fold_chunks(n, 3, [], |at, []| [at.map(|i| of_box(start, i)).sum()]);
        let multiplier = if of_ball(start) >= by_box { shift } else { 0.0 };
        let weights: Vec<f64> = (0..n).map(|i| self.weights.get(i).unwrap_or(&0.0) + (shift - multiplier)).collect();
        let flats = || problem.rows.iter().zip(rows).filter(|(row, pull)| !row.kind.is_round() && **pull != 0.0);

        let evaluate = |x: Vec<f64>| {
            let Point { x, mut value, mut gradient, .. } = problem.objective(self.hessian).roughly_at(x)?;
            let [added] = space.fold_chunks(n, 6, [&mut gradient], |at, [gradient]| {
                let term = |(slope, i): (&mut f64, usize)| {
                    *slope +=
                        weights[i] * (x[i] - set.lower[i].midpoint(set.upper[i])) + multiplier * (x[i] - set.center[i]);
                    weights[i] * of_box(&x, i)
                };
                [gradient.iter_mut().zip(at).map(term).sum()]
            });
            value += added + multiplier * of_ball(&x);
            for (row, pull) in flats() {
                value += pull * row.distance(space, &x);
                row.add_normal(space, &mut gradient, *pull);
            }
            Ok(Sample { x, value, gradient })
        };
        let at = Descent::new(state, set, may_stop).run(start.to_vec(), steps, evaluate)?;

        let reach = space.norm(set.center) + set.radius;
        let pulls: f64 = flats().map(|(row, pull)| pull.abs() * (reach + row.size)).sum();
        let [sides] = space.fold_chunks(n, 3, [], |at, []| {
            [at.map(|i| weights[i] * (set.upper[i].abs() + set.lower[i].abs()).powi(2)).sum()]
        });
        let terms = ((self.norm + shift) * reach + problem.accuracy.linear_length) * reach + pulls + sides;
        Ok(at.value + least_of_tangent(set, &at) - normwise_error(terms))
    }
}

/// A lower bound on ∇q(x)ᵀ(y − x) over the set. It adds ½ν(‖y − c‖² − r²), and takes the least over the box.
fn least_of_tangent(set: BoxInBall, at: &Sample) -> f64 {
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
