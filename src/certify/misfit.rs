//! An objective with a least-squares term, in the form that keeps its digits:
//!
//! ```text
//! f(x) = ½xᵀAx + aᵀx + ½‖Bx − d‖².
//! ```
//!
//! Expanded, that is the quadratic with the Hessian A + BᵀB and the linear term a − Bᵀd, plus the constant ½‖d‖². Every
//! search runs on the expanded form, but each point is measured in this one.

use super::objective::{Objective, Point};
use crate::error::Result;
use crate::hessian::{DataMatrix, Hessian, TermAtPoint, Terms};
use crate::linalg::vector;

/// The vectors d and a of an objective with a least-squares term.
pub(crate) struct Misfit {
    /// The target d.
    pub target: Vec<f64>,
    /// The objective's value ½‖d‖² at the origin.
    pub constant: f64,
    /// The linear term a, without the part −Bᵀd.
    linear: Vec<f64>,
    /// Whether A and a are zero, so that the objective is ½‖Bx − d‖² alone and is never negative.
    pub is_plain: bool,
}

impl Misfit {
    /// The misfit with this `target` d and `linear` term a, for a `hessian` that has a least-squares term.
    pub fn new(hessian: &Hessian, target: Vec<f64>, linear: Vec<f64>) -> Self {
        let space = hessian.space();
        let is_plain = hessian.quadratic_part().is_none() && !space.any(&linear, |entry| entry != 0.0);
        Self { constant: 0.5 * space.norm(&target).powi(2), target, linear, is_plain }
    }

    /// The linear term a, without the part −Bᵀd.
    pub fn own_linear(&self) -> &[f64] {
        &self.linear
    }

    /// The linear term a − Bᵀd of the expanded objective, where `matrix` is B.
    pub fn expanded_linear(&self, hessian: &Hessian, matrix: DataMatrix) -> Result<Vec<f64>> {
        let mut linear = matrix.at(&vec![0.0; hessian.dim()], &self.target)?.gradient;
        hessian.space().axpy(&mut linear, 1.0, &self.linear);
        Ok(linear)
    }

    /// The misfit of the `objective` as a function of the step from x, and the objective's other terms at x. The target
    /// becomes d − Bx, and the linear term Ax + a.
    pub fn around(&self, objective: Objective, matrix: DataMatrix, x: Vec<f64>) -> Result<(Self, Point)> {
        let target = vector::scaled(-1.0, &matrix.accurate_residual(&x, &self.target)?);
        let rest = self.rest_at(objective, x, |rest, x| rest.with_terms(rest.at_one_product(x)?))?;
        Ok((Self::new(objective.hessian, target, rest.gradient.clone()), rest))
    }

    /// The terms ½xᵀAx + aᵀx of the `objective` at x. `evaluate` measures them where A is not zero.
    fn rest_at(
        &self,
        objective: Objective,
        x: Vec<f64>,
        evaluate: impl FnOnce(Objective, Vec<f64>) -> Result<Point>,
    ) -> Result<Point> {
        match objective.hessian.quadratic_part() {
            Some(hessian) => evaluate(Objective { hessian, linear: &self.linear, misfit: None, ..objective }, x),
            None => Ok(Point::of_linear(objective.hessian.space(), &self.linear, x)),
        }
    }

    /// Evaluates the `objective` at x with one plain product by each of A, B and Bᵀ.
    pub(super) fn at_one_product(&self, objective: Objective, matrix: DataMatrix, x: Vec<f64>) -> Result<Point> {
        let space = objective.hessian.space();
        if !space.any(&x, |entry| entry != 0.0) {
            let gradient_error = matrix.product_error((2.0 * self.constant).sqrt());
            let gradient = objective.hessian.context.copy(objective.linear);
            return Ok(Point { x, gradient, value: self.constant, terms: Terms::default(), gradient_error });
        }
        let term = matrix.at(&x, &self.target)?;
        self.with_rest(objective, term, x, |rest, x| rest.at_one_product(x))
    }

    /// Evaluates the `objective` at x with its terms. A stored B is multiplied in compensated arithmetic. The terms of
    /// any other cost a product, so they are left out where rounding is negligible.
    pub(super) fn at(&self, objective: Objective, matrix: DataMatrix, x: Vec<f64>) -> Result<Point> {
        if let Some(term) = matrix.accurately_at(&x, &self.target)? {
            return self.with_rest(objective, term, x, |rest, x| rest.with_terms(rest.at_one_product(x)?));
        }
        let space = objective.hessian.space();
        let term = matrix.at(&x, &self.target)?;
        let of_squares = term.value;
        let mut point = self.with_rest(objective, term, x, |rest, x| rest.with_terms(rest.at_one_product(x)?))?;
        if !objective.is_rounding_negligible(point.value, space.norm(&point.x), space.norm(&point.gradient)) {
            point.terms = point.terms + matrix.sample_terms(&point.x, &self.target, of_squares)?;
        }
        Ok(point)
    }

    /// Adds ½xᵀAx + aᵀx to the least-squares `term` at x. `evaluate` measures that part where A is not zero.
    fn with_rest(
        &self,
        objective: Objective,
        term: TermAtPoint,
        x: Vec<f64>,
        evaluate: impl FnOnce(Objective, Vec<f64>) -> Result<Point>,
    ) -> Result<Point> {
        let TermAtPoint { value, mut gradient, gradient_error, terms } = term;
        if self.is_plain {
            return Ok(Point { x, gradient, value, terms, gradient_error });
        }
        let rest = self.rest_at(objective, x, evaluate)?;
        objective.hessian.space().axpy(&mut gradient, 1.0, &rest.gradient);
        Ok(Point { x: rest.x, gradient, value: value + rest.value, terms: terms + rest.terms, gradient_error })
    }
}
