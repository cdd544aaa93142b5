//! The objective at a point, and how much of its residual and gap rounding accounts for.

use super::accuracy::{Accuracy, Length};
use super::misfit::Misfit;
use super::rounding::{noisy_bound_error, normwise_error, residual_rounding, value_rounding};
use super::verdict::Defect;
use crate::context::Space;
use crate::error::Result;
use crate::hessian::{DataMatrix, Hessian, RowSummary, Terms};

/// A rounding error is ignored if it is at most NEGLIGIBLE times the error that `tol` or `gap` allows. The estimates of
/// rounding error are generous.
const NEGLIGIBLE: f64 = 0.25;
/// The objective's value is computed to a relative error of at most VALUE_ACCURACY, however loose `gap` is.
const VALUE_ACCURACY: f64 = 1e-8;
/// A counts as uniformly scaled if ‖A‖ ≤ UNIFORM_ROW_RATIO·(size of its smallest row). A norm-wise error is then also
/// an entry-wise one.
const UNIFORM_ROW_RATIO: f64 = 64.0;
/// An objective value f counts as zero if |f| ≤ its rounding error + ZERO_SHARE·t, where t is the smallest term that
/// the data can form. No relative gap can be reached at such a value.
const ZERO_SHARE: f64 = 1e-13;
/// Where the objective's value counts as zero, a gap ≤ min(ZERO_GAP_SHARE·t, norm-wise error) is accepted, where t is
/// the smallest term that the data can form. The same fraction of the smallest gradient term is conceded to a residual.
const ZERO_GAP_SHARE: f64 = 1e-8;

/// The objective ½xᵀAx + aᵀx, and the accuracy to which its minimum is wanted.
#[derive(Clone, Copy)]
pub(crate) struct Objective<'a> {
    pub hessian: &'a Hessian<'a>,
    /// The linear term a of the objective ½xᵀAx + aᵀx.
    pub linear: &'a [f64],
    /// The objective's least-squares term, if it has one. `hessian` and `linear` include its expansion, and its
    /// constant is a part of every value.
    pub misfit: Option<&'a Misfit>,
    pub accuracy: &'a Accuracy,
}

/// A point x, with the objective's gradient Ax + a and value there.
#[derive(Clone)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    pub gradient: Vec<f64>,
    pub value: f64,
    /// The magnitudes of the terms in the value and the gradient. Zero if they were not computed, as when rounding
    /// error is negligible.
    pub terms: Terms,
    /// A bound on the rounding error in the gradient of a least-squares term, which no bound may concede. Else zero.
    pub gradient_error: f64,
}

impl Point {
    /// The point x on the objective aᵀx, where a is `linear`.
    pub fn of_linear(space: &Space, linear: &[f64], x: Vec<f64>) -> Self {
        let terms = Terms { value: space.dot_magnitudes(linear, &x), gradient: space.norm(linear) };
        Self { value: space.dot(linear, &x), x, gradient: linear.to_vec(), terms, gradient_error: 0.0 }
    }
}

/// The magnitudes at a point x that determine the rounding errors of its residual and gap.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    /// The objective's value at the point.
    pub value: f64,
    /// The magnitudes of the terms in the value and the gradient, including the constraints' terms times their
    /// multipliers.
    pub terms: Terms,
    /// The norm ‖x‖ of the point.
    pub point_norm: f64,
    /// The norm of the point, increased by the size of the centre and radius that it was computed from.
    pub length: f64,
    /// An upper bound on the norm of every point that could be better than this one.
    pub reach: f64,
    /// Whether products may be spent to estimate the row sizes of an operator with no stored entries.
    pub may_sample: bool,
}

/// The part of an optimality gap (value − lower bound) that is put down to rounding error.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GapRounding {
    /// The rounding error in summing the terms of the objective's value.
    pub of_terms: f64,
    /// The absolute gap that is accepted because the value counts as zero, where no relative gap can be reached.
    /// Otherwise 0.
    pub at_zero: f64,
}

impl<'a> Objective<'a> {
    /// The least-squares term's vectors and matrix, if there is one.
    fn least_squares(&self) -> Option<(&'a Misfit, DataMatrix<'a>)> {
        self.misfit.zip(self.hessian.data_matrix())
    }

    /// The vectors and the matrix of an objective that is ½‖Bx − d‖² alone.
    pub fn plain_least_squares(&self) -> Option<(&'a Misfit, DataMatrix<'a>)> {
        self.least_squares().filter(|(misfit, _)| misfit.is_plain)
    }

    /// The objective's value at the origin: ½‖d‖² with a least-squares term, and otherwise zero.
    pub fn constant(&self) -> f64 {
        self.misfit.map_or(0.0, |misfit| misfit.constant)
    }

    /// A lower bound on the objective that holds everywhere: zero for ½‖Bx − d‖² alone, and otherwise −∞.
    pub fn least_value(&self) -> f64 {
        if self.plain_least_squares().is_some() { 0.0 } else { f64::NEG_INFINITY }
    }

    /// Evaluates the objective and its gradient at x with one product. Where rounding error is not negligible, a second
    /// product finds the magnitudes of the terms and, for a stored matrix, a more accurate gradient.
    pub fn at(&self, x: Vec<f64>) -> Result<Point> {
        if let Some((misfit, matrix)) = self.least_squares() {
            return misfit.at(*self, matrix, x);
        }
        let space = self.hessian.space();
        let rough = self.at_one_product(x)?;
        let length = space.norm(&rough.x);
        if length == 0.0 || self.is_rounding_negligible(rough.value, length, space.norm(&rough.gradient)) {
            return Ok(rough);
        }
        self.with_terms(rough)
    }

    /// Completes a `rough` point with the magnitudes of its terms, for one product. The objective must have no
    /// least-squares term.
    pub(super) fn with_terms(&self, rough: Point) -> Result<Point> {
        let (gradient, terms) = self.hessian.gradient_with_terms(&rough.x, self.linear, rough.gradient)?;
        Ok(Point { terms, ..self.with_gradient(rough.x, gradient) })
    }

    /// Evaluates the objective and its gradient at x with one ordinary product, and no estimate of rounding error.
    pub fn at_one_product(&self, x: Vec<f64>) -> Result<Point> {
        if let Some((misfit, matrix)) = self.least_squares() {
            return misfit.at_one_product(*self, matrix, x);
        }
        let mut gradient = self.hessian.product(&x)?;
        self.hessian.space().axpy(&mut gradient, 1.0, self.linear);
        Ok(self.with_gradient(x, gradient))
    }

    /// Evaluates the objective at x from its known `gradient` Ax + a, with no product.
    pub fn with_gradient(&self, x: Vec<f64>, gradient: Vec<f64>) -> Point {
        let space = self.hessian.space();
        // ½xᵀAx + aᵀx = ½(xᵀ(Ax + a) + aᵀx)
        let value = 0.5 * (space.dot(&x, &gradient) + space.dot(&x, self.linear)) + self.constant();
        Point { x, gradient, value, terms: Terms::default(), gradient_error: 0.0 }
    }

    /// Whether the objective is known to be constant: A = 0 and a = 0.
    pub fn is_constant(&self) -> bool {
        self.accuracy.linear_length == 0.0 && self.hessian.is_zero()
    }

    /// Whether norm-wise rounding errors are negligible at a point x of norm `length`. With s = ‖A‖‖x‖ + ‖a‖, both must
    /// hold:
    ///
    /// ```text
    /// normwise_error(s‖x‖ + constant) ≤ min(NEGLIGIBLE·gap, VALUE_ACCURACY)·size(value),
    /// residual_rounding(s) ≤ NEGLIGIBLE·tol·max(gradient_scale, gradient_length).
    /// ```
    pub fn is_rounding_negligible(&self, value: f64, length: f64, gradient_length: f64) -> bool {
        let Accuracy { tol, gap, gradient_scale, .. } = *self.accuracy;
        let slope = self.hessian.norm() * length + self.accuracy.linear_length;
        normwise_error(slope * length + self.constant())
            <= (NEGLIGIBLE * gap).min(VALUE_ACCURACY) * self.accuracy.size(value)
            && residual_rounding(slope) <= NEGLIGIBLE * tol * gradient_scale.max(gradient_length)
    }

    /// Whether an error of norm `drift` in the gradient is negligible at a point x of norm `length`: drift·‖x‖ ≤
    /// NEGLIGIBLE·VALUE_ACCURACY·size(value), and drift ≤ NEGLIGIBLE²·tol·gradient_scale.
    pub fn is_drift_negligible(&self, drift: f64, value: f64, length: f64) -> bool {
        let Accuracy { tol, gradient_scale, .. } = *self.accuracy;
        drift * length <= NEGLIGIBLE * VALUE_ACCURACY * self.accuracy.size(value)
            && drift <= NEGLIGIBLE * NEGLIGIBLE * tol * gradient_scale
    }

    /// The optimality gap that norm-wise rounding errors leave among points of norm at most r = `reach`: a multiple of
    /// ε(‖A‖r² + ‖a‖r).
    pub fn normwise_gap(&self, reach: f64) -> f64 {
        normwise_error((self.hessian.norm() * reach + self.accuracy.linear_length) * reach)
    }

    /// The amount to subtract from a lower bound over points of norm at most r = `reach`, because products have the
    /// relative error η: a multiple of η‖A‖r². If η > 0, the monitor is told of the rounding error.
    pub fn noise_in_bound(&self, reach: f64) -> f64 {
        let noise = self.hessian.noise();
        if noise == 0.0 {
            return 0.0;
        }
        self.hessian.context.monitor.note_rounding();
        // A least-squares term adds the error η‖B‖‖d‖ of its gradient.
        let slope = self.hessian.norm() * reach + (2.0 * self.constant() * self.hessian.norm()).sqrt();
        noisy_bound_error(noise * slope * reach, self.hessian.global_dim())
    }

    /// The norm beyond which inexact products cannot hide a point better than x. Here ‖x‖ is `length`, the norm ‖ρ‖ of
    /// x's residual is `residual`, and `curvature` is a lower bound κ on λ₁ + μ. Infinite if κ is too small.
    ///
    /// A point z with ‖z‖ ≥ 2‖x‖ + 4‖ρ‖/κ is worse than x by κ‖z‖²/8. That outweighs the error in its value if κ >
    /// 8·noisy_bound_error(η‖A‖), for the products' relative error η.
    pub fn noise_radius(&self, length: f64, residual: f64, curvature: f64) -> f64 {
        let error = noisy_bound_error(self.hessian.noise() * self.hessian.norm(), self.hessian.global_dim());
        let is_convex = curvature > 8.0 * error && self.misfit.is_none();
        if is_convex { 2.0 * length + 4.0 * residual / curvature } else { f64::INFINITY }
    }

    /// Pairs a stationarity residual of norm `size` with its scale, max(gradient_scale, `gradient_length`), and with
    /// the rounding error that is conceded to it.
    pub fn residual(&self, size: f64, gradient_length: f64, at: Sizes) -> Result<Defect> {
        let scale = self.accuracy.gradient_scale.max(gradient_length);
        let mut rounding = residual_rounding(at.terms.gradient);
        // x is only known to ε‖x‖, so entries that should be zero leave a residual that the terms do not account for.
        // Where the value counts as zero, ‖x‖ may be zero too, and the problem's own length `reach` takes its place.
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

    /// Pairs an optimality gap (value − lower bound) of `size` with its scale, and with the rounding error that is
    /// conceded to it.
    pub fn gap(&self, size: f64, at: Sizes) -> Result<Defect> {
        let scale = self.accuracy.size(at.value);
        let GapRounding { of_terms, at_zero } = self.gap_rounding(at)?;
        let mut rounding = of_terms.max(at_zero);
        let norm = self.hessian.norm();
        // For a uniformly scaled A, a norm-wise error is an entry-wise one, and is conceded too. An error in BᵀB is not
        // one in B.
        if self.misfit.is_none()
            && self.normwise_gap(at.point_norm) > self.accuracy.gap * scale
            && let Some(rows) = self.rows(at)?.filter(|rows| !rows.has_zero && norm <= UNIFORM_ROW_RATIO * rows.least)
        {
            let length = at.point_norm.min(self.stated_length(rows));
            rounding = rounding.max(normwise_error(norm * length * length));
        }
        Ok(Defect { size, scale, rounding })
    }

    /// Pairs an optimality gap of `size` with its scale and rounding error, for the final verdict. Unlike
    /// [`Self::gap`], it concedes only the rounding of the value's terms where [`Self::is_zero_beside_a_penalty`]
    /// holds, and under a mass matrix nothing that depends on the units of the variables.
    pub fn final_gap(&self, size: f64, at: Sizes) -> Result<Defect> {
        let mut gap = self.gap(size, at)?;
        if self.is_zero_beside_a_penalty(at)? {
            gap.rounding = self.gap_rounding(at)?.of_terms;
        }
        // Norm-wise errors depend on the units of the variables, and the eigenvalues of a pencil do not. So they are
        // conceded only as far as they would be in the variables in which M has a unit diagonal, where ‖x‖ ≈ 1.
        let of_terms = value_rounding(at.terms.value);
        if let Some(mass) = self.hessian.mass.filter(|_| gap.rounding > of_terms.max(self.accuracy.gap * gap.scale)) {
            let [least, largest] = mass.row_ratios(self.hessian)?;
            let normwise = normwise_error(largest).min(ZERO_GAP_SHARE * least * (least / largest));
            gap.rounding = gap.rounding.min(normwise).max(of_terms);
        }
        Ok(gap)
    }

    /// Whether the objective's value is positive, and counts as zero only in comparison with huge entries of A, such as
    /// a penalty's.
    ///
    /// A value usually counts as zero when it is tiny beside the smallest term that the data can form. That fails where
    /// a = 0 and A has a row of zeros. For A = diag(0, 1e30) the only term is 1e30, so a value of 1e14 would pass for
    /// the optimum 0.
    pub fn is_zero_beside_a_penalty(&self, at: Sizes) -> Result<bool> {
        if self.accuracy.linear_length > 0.0 {
            return Ok(false);
        }
        let GapRounding { of_terms, at_zero } = self.gap_rounding(at)?;
        // `zero` is the value at which the objective equals its constant.
        let [_, zero, _] = self.accuracy.references;
        let is_above_zero = at.value > zero && self.accuracy.size(at.value) > of_terms;
        Ok(at_zero > 0.0 && is_above_zero && self.hessian.rows()?.has_zero)
    }

    /// Whether an optimality gap of `size` meets the tolerance: size ≤ max(gap·size(value), abs_gap, conceded rounding
    /// error).
    pub fn closes(&self, size: f64, at: Sizes) -> Result<bool> {
        Ok(size <= self.accuracy.allowed_gap(at.value) || self.gap(size, at)?.is_within(self.accuracy.gap))
    }

    /// Whether an optimality gap of `size` meets the tolerance even after the rounding error of the value's terms is
    /// added to it. If so, no other method could do better by finding a point with smaller terms.
    pub fn closes_despite_rounding(&self, size: f64, at: Sizes) -> Result<bool> {
        // Every method for least squares looks for the point of small norm, whose terms are small too.
        if self.misfit.is_some() {
            return self.closes(size, at);
        }
        let GapRounding { of_terms, at_zero } = self.gap_rounding(at)?;
        // The concession to a zero value is withheld if A has a zero row, which has no scale and which a factorisation
        // treats exactly.
        let at_zero = if at_zero > 0.0 && !self.hessian.rows()?.has_zero { at_zero } else { 0.0 };
        Ok(size + of_terms <= self.accuracy.allowed_gap(at.value).max(at_zero))
    }

    /// The rounding error that is conceded to the optimality gap at a point with the magnitudes `at`.
    pub fn gap_rounding(&self, at: Sizes) -> Result<GapRounding> {
        let scale = self.accuracy.size(at.value);
        let of_terms = value_rounding(at.terms.value);
        let normwise = self.normwise_gap(at.reach);
        let mut at_zero = 0.0;
        if self.misfit.is_none()
            && scale <= of_terms + normwise
            && let Some(rows) = self.rows(at)?
        {
            let least_term = self.least_term(rows);
            if scale <= of_terms + ZERO_SHARE * least_term {
                at_zero = normwise.min(ZERO_GAP_SHARE * least_term);
            }
        }
        Ok(GapRounding { of_terms, at_zero })
    }

    /// The smallest term that the data can form in the objective, from the smallest nonzero row of A, entry of a and
    /// length in the constraints. A loose bound, a constant or a large entry cannot raise it.
    fn least_term(&self, rows: RowSummary) -> f64 {
        let slope = self.hessian.space().least_nonzero(self.linear);
        let length = self.stated_length(rows);
        let norm = self.hessian.norm();
        // Eliminating a variable of curvature ‖A‖ can leave the others a Schur complement as small as least²/‖A‖.
        let curvature = rows.least * (rows.least / norm).min(1.0);
        (curvature * length * length).min(slope * length).min(slope * (slope / norm))
    }

    /// The problem's shortest length scale: that of its constraints, or (least row)²/(‖A‖σ) for a cubic term of weight
    /// σ.
    fn stated_length(&self, rows: RowSummary) -> f64 {
        match self.accuracy.length {
            Length::Stated(length) => length,
            Length::Cubic(weight) => rows.least.min(self.hessian.norm()).powi(2) / self.hessian.norm() / weight,
        }
    }

    /// The summary of A's smallest rows. `None` if it would cost products and `at.may_sample` forbids them.
    fn rows(&self, at: Sizes) -> Result<Option<RowSummary>> {
        (at.may_sample || !self.hessian.rows_cost_products()).then(|| self.hessian.rows()).transpose()
    }
}
