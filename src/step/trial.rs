//! A point on its way to becoming a [`Step`].

use super::Step;
use crate::certify::accuracy::Accuracy;
use crate::certify::bound::error_bound;
use crate::certify::objective::{Objective, Sizes};
use crate::certify::rounding::in_value;
use crate::certify::verdict::judge;
use crate::error::{Result, check_finite};
use crate::linalg::tridiagonal::Tridiagonal;
use crate::operator::entrywise::{ROW_SAMPLES, Terms};
use crate::operator::projected::Projected;
use crate::sphere::lanczos::Limits;
use crate::sphere::question::{Minimiser, Question, Region};
use crate::sphere::secular::Secular;

/// The relative gap of a proven step.
pub(super) const PROVEN_GAP: f64 = 1e-6;

pub(super) struct Trial {
    pub x: Vec<f64>,
    pub multiplier: f64,
    /// gᵀx.
    pub slope: f64,
    /// xᵀAx.
    pub curvature: f64,
    pub residual: f64,
    /// How much lower the model can get. Infinite where nothing is proved.
    pub error: f64,
    /// How far off the value may be, if it comes from the recurrences and not from a product.
    pub blur: f64,
    /// Whether that is negligible. If not, there was no product left to measure it.
    pub is_trusted: bool,
    pub terms: Terms,
}

impl Trial {
    /// `zeros` is the point itself.
    pub fn origin(zeros: Vec<f64>, question: &Question) -> Self {
        let residual = question.accuracy.gradient_scale;
        Self {
            x: zeros,
            multiplier: 0.0,
            slope: 0.0,
            curvature: 0.0,
            residual,
            error: f64::INFINITY,
            blur: 0.0,
            is_trusted: true,
            terms: Terms::default(),
        }
    }

    pub fn from_minimiser(op: Projected, question: &Question, found: Minimiser) -> Self {
        let Minimiser { point, multiplier, residual, error, .. } = found;
        let terms = question.sizes(op.operator, &point, multiplier).terms;
        let slope = op.space().dot(&point.x, question.gradient);
        Self {
            x: point.x,
            multiplier,
            slope,
            curvature: 2.0 * (point.value - slope),
            residual,
            error,
            blur: 0.0,
            is_trusted: true,
            terms,
        }
    }

    fn value(&self, op: Projected, region: Region) -> f64 {
        self.slope + 0.5 * self.curvature + region.cost(op.space().norm(&self.x))
    }

    /// Moves to the Cauchy point unless this one is surely as good. `recurrence` is that of the gradient.
    pub fn or_cauchy(mut self, op: Projected, question: &Question, recurrence: Tridiagonal) -> Self {
        if recurrence.len() == 0 {
            return self;
        }
        let size = question.accuracy.gradient_scale;
        let rayleigh = recurrence.diagonal[0];
        let mut line = Secular::default();
        let rounding = f64::EPSILON * rayleigh.abs();
        let root = line.global(recurrence.prefix(1), &[size], [rayleigh, f64::INFINITY], question.region, rounding);
        let along = line.y[0];
        let slope = along * size;
        let curvature = rayleigh * along * along;
        let cauchy = slope + 0.5 * curvature + question.region.cost(along.abs());
        let value = self.value(op, question.region);
        if self.is_trusted && value <= cauchy + in_value(self.terms.value + slope.abs() + curvature.abs()) {
            return self;
        }
        self.x.iter_mut().zip(question.gradient).for_each(|(x, entry)| *x = along * (entry / size));
        let error = (cauchy - value + self.error).max(0.0);
        let multiplier = root.estimate.multiplier;
        Self { multiplier, slope, curvature, residual: root.residual, error, ..Self::origin(self.x, question) }
    }

    pub fn bound_by_floor(&mut self, op: Projected, question: &Question, floor: f64) {
        if let Region::Cubic(weight) = question.region {
            let length = op.space().norm(&self.x);
            self.residual += (self.multiplier - weight * length).abs() * length;
            self.multiplier = weight * length;
        }
        let diameter = question.diameter(self.multiplier, self.residual, floor);
        self.error = self.error.min(error_bound(self.residual, floor + self.multiplier, diameter) + self.blur);
    }

    pub fn report(self, op: Projected, question: &Question, limits: Limits) -> Result<Step> {
        let region = question.region;
        let value = self.value(op, region);
        check_finite("the model's value", value)?;
        let Self { x, multiplier, residual, mut error, terms, .. } = self;
        let length = op.space().norm(&x);

        let accuracy = Accuracy { gap: PROVEN_GAP, ..question.accuracy };
        let objective = Objective { accuracy: &accuracy, ..question.objective(op.operator) };
        let reach = region.reach(multiplier, op.operator.norm()).max(length);
        error += objective.noise_in_bound(reach);
        let may_sample = limits.probe && op.context().products() + 2 * ROW_SAMPLES <= limits.budget;
        let sizes = Sizes { value, terms, own_length: length, length, reach, may_sample };
        let residual = objective.residual(residual, multiplier.abs() * length, sizes)?;
        let verdict = judge(&accuracy, residual, objective.gap(error, sizes)?);
        Ok(Step {
            x,
            predicted_decrease: 0.0 - value,
            multiplier,
            on_boundary: matches!(region, Region::Round { radius, least } if multiplier != least || length >= radius),
            proven: verdict.is_optimal,
            lower_bound: error.is_finite().then_some(value - error),
            residual: verdict.residual,
            negative_curvature: None,
            products: 0,
        })
    }
}
