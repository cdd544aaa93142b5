//! From the solver's minimiser to a [`Step`]: the comparison with the Cauchy point, and the verdict.

use super::Step;
use crate::certify::{Accuracy, Objective, Sizes, judge, value_rounding};
use crate::error::{Result, check_finite};
use crate::hessian::{Projected, ROW_SAMPLES, Terms};
use crate::linalg::Tridiagonal;
use crate::spectrum::{Effort, Evidence};
use crate::sphere::{Minimiser, Region, Secular, Subproblem};

/// A step x is `proven` only if m(x) − lower_bound ≤ PROVEN_GAP·|m(x)| for the model m, rounding error apart.
pub(super) const PROVEN_GAP: f64 = 1e-6;

/// The first Lanczos step from the unit gradient q, which is all that the Cauchy point needs: Aq = αq + βq′.
#[derive(Clone, Copy)]
pub(super) struct AlongGradient {
    /// The curvature α = qᵀAq along the unit gradient q.
    alpha: f64,
    /// β = ‖Aq − αq‖, the part of Aq that is orthogonal to the unit gradient q.
    beta: f64,
}

impl AlongGradient {
    /// Reads α and β from the tridiagonal matrix of a Lanczos run that started at the gradient. `None` if it took no
    /// step.
    pub fn from_steps(t: Tridiagonal) -> Option<Self> {
        Some(Self { alpha: *t.diagonal.first()?, beta: t.off_diagonal[0] })
    }

    /// Computes the first Lanczos step from the gradient, with one product. `None` if the gradient is zero.
    pub fn by_product(op: Projected, gradient: &[f64]) -> Result<Option<Self>> {
        let space = op.space();
        let mut unit = op.context().copy(gradient);
        if space.normalize(&mut unit) == 0.0 {
            return Ok(None);
        }
        let mut image = op.hessian.product(&unit)?;
        op.null_space.project(&mut image);
        // α = qᵀAq, β = ‖Aq − αq‖
        let alpha = space.dot(&unit, &image);
        space.axpy(&mut image, -alpha, &unit);
        let beta = space.norm(&image);
        [unit, image].into_iter().for_each(|vector| op.context().recycle(vector));
        Ok(Some(Self { alpha, beta }))
    }
}

/// A proposed step, with its value, residual and error bound, before it is judged and reported as a [`Step`].
pub(super) struct Candidate {
    x: Vec<f64>,
    /// The Lagrange multiplier μ in (A + μI)x = −g.
    multiplier: f64,
    /// The model's value at `x`, a cubic term included.
    value: f64,
    /// The model's value at the origin, less that at `x`.
    decrease: f64,
    /// The norm ‖(A + μI)x + g‖ of the stationarity residual.
    residual: f64,
    /// A bound on `value` − (the model's global minimum). Infinite where nothing is proved.
    pub error: f64,
    terms: Terms,
}

impl Candidate {
    /// The step x = 0, which is the only point of a region of radius zero. `zeros` is the zero vector, and `value`
    /// the model's there.
    pub fn origin(zeros: Vec<f64>, value: f64) -> Self {
        Self { x: zeros, multiplier: 0.0, value, decrease: 0.0, residual: 0.0, error: 0.0, terms: Terms::default() }
    }

    /// The candidate step for the minimiser that the solver `found`, with the cubic term added to its value.
    pub fn new(op: Projected, subproblem: &Subproblem, found: Minimiser, effort: Effort) -> Self {
        let Minimiser { point, multiplier, residual, error, .. } = found;
        // The multiplier's terms widen the allowance for rounding error. So they count only after a solve with a proof
        // and no cap on products, whose multiplier is reliable.
        let terms =
            if effort.is_thorough() { subproblem.sizes(op.hessian, &point, multiplier).terms } else { point.terms };
        let space = op.space();
        let cost = subproblem.region.cost(space.norm(&point.x));
        let value = point.value + cost;
        // Beside a large least-squares residual, m(0) − m(x) = −½xᵀ(∇m(0) + ∇m(x)) keeps the digits of a small
        // decrease.
        let is_small = subproblem.misfit.is_some() && value > 0.5 * subproblem.offset;
        let by_slopes =
            || -0.5 * (space.dot(&point.x, subproblem.linear) + space.dot(&point.x, &point.gradient)) - cost;
        let decrease = if is_small { by_slopes() } else { subproblem.offset - value };
        op.context().recycle(point.gradient);
        Self { x: point.x, multiplier, value, decrease, residual, error, terms }
    }

    /// Returns this candidate, or the Cauchy point (the model's minimiser along the gradient) if that has a lower value
    /// by more than rounding error.
    pub fn or_cauchy(mut self, subproblem: &Subproblem, AlongGradient { alpha, beta }: AlongGradient) -> Self {
        let size = subproblem.accuracy.gradient_scale;
        let mut line = Secular::default();
        let t = Tridiagonal { diagonal: &[alpha], off_diagonal: &[beta] };
        let root = line.global(t, &[size], [alpha, f64::INFINITY], subproblem.region, f64::EPSILON * alpha.abs());
        // m(τq) = τ‖g‖ + ½ατ² + cost(|τ|), where q = g/‖g‖ and τ is `along`.
        let along = line.y[0];
        let slope = along * size;
        let curvature = alpha * along * along;
        let decrease = 0.0 - (slope + 0.5 * curvature + subproblem.region.cost(along.abs()));
        let value = subproblem.offset - decrease;
        if self.value <= value + value_rounding(self.terms.value + subproblem.offset + slope.abs() + curvature.abs()) {
            return self;
        }
        self.x.iter_mut().zip(subproblem.gradient).for_each(|(x, entry)| *x = along * (entry / size));
        // The lower bound, value − error, stays where it was.
        let error = (value - self.value + self.error).max(0.0);
        Self {
            multiplier: root.estimate.multiplier,
            decrease,
            residual: root.residual,
            error,
            ..Self::origin(self.x, value)
        }
    }

    /// Turns the candidate into a [`Step`], and decides whether it is proven. `floor` is a proved lower bound on the
    /// lowest eigenvalue λ₁, or −∞.
    pub fn report(self, op: Projected, subproblem: &Subproblem, effort: Effort, floor: f64) -> Result<Step> {
        let region = subproblem.region;
        let Self { x, mut multiplier, value, decrease, mut residual, mut error, terms } = self;
        check_finite("the model's value", value)?;
        let length = op.space().norm(&x);
        if let Region::Cubic(weight) = region {
            // Reporting μ = σ‖x‖ changes the residual by at most |μ − σ‖x‖|·‖x‖.
            residual += (multiplier - weight * length).abs() * length;
            multiplier = weight * length;
        }

        let accuracy = Accuracy { gap: PROVEN_GAP, ..subproblem.accuracy };
        let objective = Objective { accuracy: &accuracy, ..subproblem.objective(op.hessian) };
        let reach = region.reach(multiplier, op.hessian.norm()).max(length);
        // Lower the bound by the error that inexact products can cause.
        error += objective.noise_in_bound(objective.noise_radius(length, residual, floor + multiplier).min(reach));
        // Estimating the row sizes takes up to 2·ROW_SAMPLES products.
        let has_products = effort.cap.is_none_or(|cap| op.context().products() + 2 * ROW_SAMPLES <= cap);
        let may_sample = effort.evidence == Evidence::Proof && has_products;
        let sizes = Sizes { value, terms, point_norm: length, length, reach, may_sample };
        let residual = objective.residual(residual, multiplier.abs() * length, sizes)?;
        let verdict = judge(&accuracy, residual, objective.final_gap(error, sizes)?);
        Ok(Step {
            x,
            objective: value,
            predicted_decrease: decrease,
            multiplier,
            row_multipliers: Vec::new(),
            on_boundary: matches!(region, Region::Round { radius, least } if multiplier != least || length >= radius),
            proven: verdict.is_optimal,
            lower_bound: error.is_finite().then_some(value - error),
            residual: verdict.residual,
            negative_curvature: None,
            products: 0,
            methods: Vec::new(),
        })
    }
}
