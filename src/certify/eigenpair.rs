//! An approximate eigenpair (θ, v) of Av = λMv, measured with a fresh product.
//!
//! It is judged as a stationary point of ½vᵀAv on the sphere vᵀMv = 1, whose value is ½θ. So it meets the same
//! standard as any other point.

use super::accuracy::{Accuracy, Length};
use super::objective::{Objective, Sizes};
use super::rounding::noisy_bound_error;
use super::verdict::{Defect, judge};
use crate::error::Result;
use crate::hessian::Hessian;
use crate::linalg::vector;
use crate::operator::LinearMap;

/// A vector v with vᵀMv = 1, its Rayleigh quotient θ, and how much of their errors is put down to rounding.
pub(crate) struct MeasuredPair {
    pub vector: Vec<f64>,
    /// The product Mv. Empty if M is the identity.
    weighted: Vec<f64>,
    /// The Rayleigh quotient θ = vᵀAv.
    pub value: f64,
    /// The residual Av − θMv.
    pub residual_vector: Vec<f64>,
    /// The norm of the residual, with its scale |θ|‖Mv‖ and its rounding error.
    pub residual: Defect,
    /// The amount by which inexact products can move a lower bound on the eigenvalue.
    pub noise: f64,
    /// The size |v|ᵀ|A||v| of the terms in θ, with those of θ·vᵀMv. Where rounding is negligible, ‖A‖‖v‖² stands for
    /// it.
    pub terms: f64,
    /// The scale and the rounding error of a gap in ½θ.
    gap: Defect,
    sizes: Sizes,
    accuracy: Accuracy,
}

impl MeasuredPair {
    /// Measures a `vector` that has length 1 in M, up to rounding.
    pub fn new(hessian: &Hessian, accuracy: &Accuracy, vector: Vec<f64>) -> Result<Self> {
        let space = hessian.space();
        let length = if hessian.mass.is_some() { space.norm(&vector) } else { 1.0 };
        let accuracy = Accuracy { length: Length::Stated(length), ..*accuracy };
        let objective = Objective { hessian, linear: &vec![0.0; vector.len()], misfit: None, accuracy: &accuracy };
        let mut point = objective.at(vector)?;
        let (mut value, mut noise) = (2.0 * point.value, 2.0 * objective.noise_in_bound(length));
        let is_normwise = objective.is_rounding_negligible(point.value, length, space.norm(&point.gradient));
        let (mut weighted, mut slope) = (Vec::new(), value.abs());
        if let Some(mass) = hessian.mass {
            // The terms of θMv count beside those of Av.
            weighted.resize(point.x.len(), 0.0);
            space.zip(&mut weighted, &point.x, &mass.sizes, |entry, size| entry * size);
            point.terms.value += 0.5 * value.abs() * space.dot(&weighted, &point.x);
            point.terms.gradient += value.abs() * space.norm(&weighted);
            mass.apply_block(hessian.context, 1, &point.x, &mut weighted)?;
            value /= space.dot(&weighted, &point.x);
            slope = value.abs() * space.norm(&weighted);
            let of_mass = mass.operator.noise() * mass.operator.norm() * length * length;
            noise += 2.0 * value.abs() * noisy_bound_error(of_mass, hessian.global_dim());
        }
        let residual_vector =
            vector::add_scaled(&point.gradient, -value, if hessian.mass.is_some() { &weighted } else { &point.x });
        let sizes = Sizes {
            value: point.value,
            terms: point.terms,
            point_norm: length,
            length,
            reach: length,
            may_sample: true,
        };
        let terms = 2.0 * point.terms.value + if is_normwise { hessian.norm() * length * length } else { 0.0 };
        let gap = objective.final_gap(0.0, sizes)?;
        let residual = objective.residual(space.norm(&residual_vector), slope, sizes)?;
        Ok(Self { vector: point.x, weighted, value, residual_vector, residual, noise, terms, gap, sizes, accuracy })
    }

    /// The product Mv. On a rank with no rows it is empty, as v is.
    pub fn weighted(&self) -> &[f64] {
        if self.weighted.is_empty() { &self.vector } else { &self.weighted }
    }

    /// Whether the residual meets `tol`.
    pub fn is_converged(&self) -> bool {
        self.residual.is_within(self.accuracy.tol)
    }

    /// The largest distance from θ to a lower bound that closes the gap.
    pub fn allowed_gap(&self) -> f64 {
        2.0 * self.gap.allowed(self.accuracy.gap).max(self.accuracy.abs_gap)
    }

    /// Whether the residual and the gap θ − `lower_bound` both meet their relative tolerances, or else that gap is
    /// within a positive `abs_gap`.
    pub fn is_optimal(&self, lower_bound: f64) -> bool {
        judge(&self.accuracy, self.residual, Defect { size: 0.5 * (self.value - lower_bound), ..self.gap }).is_optimal
    }

    /// Whether rounding errors are harmless with this `lower_bound`, so that a method with smaller ones could not do
    /// better.
    pub fn is_accurate(&self, hessian: &Hessian, lower_bound: f64) -> Result<bool> {
        let linear = &vec![0.0; self.vector.len()];
        let objective = Objective { hessian, linear, misfit: None, accuracy: &self.accuracy };
        Ok(objective.is_rounding_negligible(self.sizes.value, self.sizes.length, self.residual.scale)
            || (self.is_optimal(lower_bound)
                && objective.closes_despite_rounding(0.5 * (self.value - lower_bound), self.sizes)?))
    }
}
