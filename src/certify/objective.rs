//! The objective at a point, and how much of its residual and gap rounding accounts for.

use super::accuracy::{Accuracy, Length};
use super::rounding::{noisy_bound_error, normwise_error, residual_rounding, value_rounding};
use super::verdict::Defect;
use crate::error::Result;
use crate::hessian::Hessian;
use crate::hessian::terms::{Rows, Terms};

/// Rounding is negligible below this share of what `tol` and `gap` allow. The estimates of it are generous.
const NEGLIGIBLE: f64 = 0.25;
/// A value is reported to this relative accuracy at least, whatever the gap.
const VALUE_ACCURACY: f64 = 1e-8;
/// Rows are alike when ‖A‖ is within this factor of the smallest. Norm-wise errors are then entry-wise ones.
const ALIKE: f64 = 64.0;
/// A value is zero by accident when it is below this share of the smallest term that the data can form,
const ZERO_SHARE: f64 = 1e-13;
/// and its gap is then closed at this share of that term, or at the norm-wise error if that is less.
const ZERO_GAP_SHARE: f64 = 1e-8;

/// ½xᵀAx + aᵀx, and the accuracy that is wanted of its minimum.
#[derive(Clone, Copy)]
pub(crate) struct Objective<'a> {
    pub hessian: &'a Hessian<'a>,
    pub linear: &'a [f64],
    pub accuracy: &'a Accuracy,
}

/// A point, measured with a fresh product.
#[derive(Clone)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    pub gradient: Vec<f64>,
    pub value: f64,
    /// Zero where rounding is negligible, and they were not worth finding.
    pub terms: Terms,
}

/// All that the rounding errors at a point depend on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    pub value: f64,
    /// With those of the constraints, times their multipliers.
    pub terms: Terms,
    /// That of the point.
    pub own_length: f64,
    /// That of the point, and of the centre and radius that it was made from.
    pub length: f64,
    /// No point that it competes with is longer.
    pub reach: f64,
    /// Whether products may be made to learn the sizes of an opaque operator's rows.
    pub may_sample: bool,
}

/// The part of a gap that is rounding error.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GapRounding {
    /// From the terms of the value.
    pub of_terms: f64,
    /// What is conceded where the value is zero by accident, so that no gap could be small beside it.
    pub at_zero: f64,
}

impl Objective<'_> {
    /// Measures x with one product, and with a second, more careful one where rounding is not negligible.
    pub fn at(&self, x: Vec<f64>) -> Result<Point> {
        let space = self.hessian.space();
        let rough = self.roughly_at(x)?;
        let length = space.norm(&rough.x);
        if length == 0.0 || self.is_rounding_negligible(rough.value, length, space.norm(&rough.gradient)) {
            return Ok(rough);
        }
        let (gradient, terms) = self.hessian.gradient_with_terms(&rough.x, self.linear, rough.gradient)?;
        Ok(self.point(rough.x, gradient, terms))
    }

    /// Measures x with one product.
    pub fn roughly_at(&self, x: Vec<f64>) -> Result<Point> {
        let mut gradient = self.hessian.product(&x)?;
        self.hessian.space().axpy(&mut gradient, 1.0, self.linear);
        Ok(self.with_gradient(x, gradient))
    }

    /// The point x, whose gradient is known.
    pub fn with_gradient(&self, x: Vec<f64>, gradient: Vec<f64>) -> Point {
        self.point(x, gradient, Terms::default())
    }

    fn point(&self, x: Vec<f64>, gradient: Vec<f64>, terms: Terms) -> Point {
        let space = self.hessian.space();
        let value = 0.5 * (space.dot(&x, &gradient) + space.dot(&x, self.linear));
        Point { x, gradient, value, terms }
    }

    /// Whether all points are equally good.
    pub fn is_constant(&self) -> bool {
        self.accuracy.linear_length == 0.0 && self.hessian.is_zero()
    }

    /// Whether even norm-wise errors leave the value and the residual of a point of this length accurate.
    pub fn is_rounding_negligible(&self, value: f64, length: f64, gradient_length: f64) -> bool {
        let Accuracy { tol, gap, gradient_scale, .. } = *self.accuracy;
        let slope = self.hessian.norm() * length + self.accuracy.linear_length;
        normwise_error(slope * length) <= (NEGLIGIBLE * gap).min(VALUE_ACCURACY) * self.accuracy.size(value)
            && residual_rounding(slope) <= NEGLIGIBLE * tol * gradient_scale.max(gradient_length)
    }

    /// Whether an error of this size in the gradient leaves the value and the residual of a point of this length accurate.
    pub fn is_drift_negligible(&self, drift: f64, value: f64, length: f64) -> bool {
        let Accuracy { tol, gradient_scale, .. } = *self.accuracy;
        drift * length <= NEGLIGIBLE * VALUE_ACCURACY * self.accuracy.size(value)
            && drift <= NEGLIGIBLE * NEGLIGIBLE * tol * gradient_scale
    }

    /// The gap that norm-wise errors leave among points up to this length.
    pub fn normwise_gap(&self, reach: f64) -> f64 {
        normwise_error((self.hessian.norm() * reach + self.accuracy.linear_length) * reach)
    }

    /// What must be taken off a lower bound over points up to this length, because the products are inexact.
    pub fn noise_in_bound(&self, reach: f64) -> f64 {
        let noise = self.hessian.noise();
        if noise == 0.0 {
            return 0.0;
        }
        self.hessian.context.monitor.note_rounding();
        noisy_bound_error(noise * self.hessian.norm() * reach * reach)
    }

    /// The length beyond which inexact products cannot hide a better point than one of this length and residual ρ, given a floor
    /// κ under λ₁ + μ.
    ///
    /// A point z with ‖z‖ ≥ 2‖x‖ + 4‖ρ‖/κ is worse than x by κ‖z‖²/8, which outweighs the noise in its value if κ is large enough.
    pub fn noisy_reach(&self, length: f64, residual: f64, curvature: f64) -> f64 {
        let is_convex = curvature > 8.0 * noisy_bound_error(self.hessian.noise() * self.hessian.norm());
        if is_convex { 2.0 * length + 4.0 * residual / curvature } else { f64::INFINITY }
    }

    /// A residual of this size, beside a gradient of this length.
    pub fn residual(&self, size: f64, gradient_length: f64, at: Sizes) -> Result<Defect> {
        let scale = self.accuracy.gradient_scale.max(gradient_length);
        let mut rounding = residual_rounding(at.terms.gradient);
        // A point is only known to ε of its length, so entries that should vanish leave a residual with no terms. Where
        // the whole value vanishes, the point may have no length either, and the problem's own takes its place.
        let is_zero = size > self.accuracy.tol * scale && self.gap_rounding(at)?.at_zero > 0.0;
        let length = if is_zero { at.reach } else { at.length };
        let normwise = residual_rounding(self.hessian.norm() * length);
        if normwise > self.accuracy.tol * scale
            && let Some(rows) = self.rows(at)?
        {
            let least_slope = rows.least * length.min(self.stated_length(rows));
            rounding = rounding.max(normwise.min(ZERO_GAP_SHARE * least_slope));
        }
        Ok(Defect { size, scale, rounding })
    }

    /// A gap of this size.
    pub fn gap(&self, size: f64, at: Sizes) -> Result<Defect> {
        let scale = self.accuracy.size(at.value);
        let GapRounding { of_terms, at_zero } = self.gap_rounding(at)?;
        let mut rounding = of_terms.max(at_zero);
        let norm = self.hessian.norm();
        if self.normwise_gap(at.own_length) > self.accuracy.gap * scale
            && let Some(rows) = self.rows(at)?.filter(|rows| !rows.has_zero && norm <= ALIKE * rows.least)
        {
            let length = at.own_length.min(self.stated_length(rows));
            rounding = rounding.max(normwise_error(norm * length * length));
        }
        Ok(Defect { size, scale, rounding })
    }

    /// As [`Self::gap`], for a verdict. Nothing is conceded to a value that is zero only beside a penalty.
    pub fn final_gap(&self, size: f64, at: Sizes) -> Result<Defect> {
        let mut gap = self.gap(size, at)?;
        if self.is_zero_beside_a_penalty(at)? {
            gap.rounding = self.gap_rounding(at)?.of_terms;
        }
        Ok(gap)
    }

    /// Whether the value is positive, and counts as zero only beside terms that may be a penalty's.
    ///
    /// A value usually counts as zero when it is tiny beside the smallest term that the data can form. That fails where a = 0
    /// and A has a row of zeros. For A = diag(0, 1e30) the only term is 1e30, so a value of 1e14 would pass for the optimum 0.
    pub fn is_zero_beside_a_penalty(&self, at: Sizes) -> Result<bool> {
        if self.accuracy.linear_length > 0.0 {
            return Ok(false);
        }
        let GapRounding { of_terms, at_zero } = self.gap_rounding(at)?;
        let [_, zero, _] = self.accuracy.references;
        let is_above_zero = at.value > zero && self.accuracy.size(at.value) > of_terms;
        Ok(at_zero > 0.0 && is_above_zero && self.hessian.rows()?.has_zero)
    }

    /// Whether a gap of this size is small enough.
    pub fn closes(&self, size: f64, at: Sizes) -> Result<bool> {
        Ok(size <= self.accuracy.allowed_gap(at.value) || self.gap(size, at)?.is_within(self.accuracy.gap))
    }

    /// Whether it is small enough with nothing conceded to rounding in the point's own terms, so that no other method
    /// could do better by finding a point with smaller terms.
    pub fn closes_despite_rounding(&self, size: f64, at: Sizes) -> Result<bool> {
        let GapRounding { of_terms, at_zero } = self.gap_rounding(at)?;
        // A row of zeros has no scale to be small against, and a factorisation gets it exactly.
        let at_zero = if at_zero > 0.0 && !self.hessian.rows()?.has_zero { at_zero } else { 0.0 };
        Ok(size + of_terms <= self.accuracy.allowed_gap(at.value).max(at_zero))
    }

    pub fn gap_rounding(&self, at: Sizes) -> Result<GapRounding> {
        let scale = self.accuracy.size(at.value);
        let of_terms = value_rounding(at.terms.value);
        let normwise = self.normwise_gap(at.reach);
        let mut at_zero = 0.0;
        if scale <= of_terms + normwise
            && let Some(rows) = self.rows(at)?
        {
            let least_term = self.least_term(rows);
            if scale <= of_terms + ZERO_SHARE * least_term {
                at_zero = normwise.min(ZERO_GAP_SHARE * least_term);
            }
        }
        Ok(GapRounding { of_terms, at_zero })
    }

    /// The smallest term that the data can form, from the smallest row, slope and length that are not zero. A loose
    /// bound, a constant or a large entry cannot raise it.
    fn least_term(&self, rows: Rows) -> f64 {
        let slope = self.hessian.space().least_nonzero(self.linear);
        let length = self.stated_length(rows);
        let norm = self.hessian.norm();
        // Eliminating a stiff variable leaves the others this much curvature.
        let curvature = rows.least * (rows.least / norm).min(1.0);
        (curvature * length * length).min(slope * length).min(slope * (slope / norm))
    }

    fn stated_length(&self, rows: Rows) -> f64 {
        match self.accuracy.length {
            Length::Stated(length) => length,
            Length::Cubic(weight) => rows.least.min(self.hessian.norm()).powi(2) / self.hessian.norm() / weight,
        }
    }

    fn rows(&self, at: Sizes) -> Result<Option<Rows>> {
        (at.may_sample || !self.hessian.rows_cost_products()).then(|| self.hessian.rows()).transpose()
    }
}
