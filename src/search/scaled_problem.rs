//! The problem as the searches see it: Euclidean, with the origin among the feasible points, and of order 1.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crate::certify::{Accuracy, Misfit, Objective, Point, Sizes};
use crate::constraints::ConstraintSet;
use crate::hessian::Hessian;

/// A [`ConstraintSet`], which it dereferences to, with the linear term of an objective and the accuracy that is wanted.
#[derive(Clone)]
pub(crate) struct ScaledProblem {
    pub set: ConstraintSet,
    /// The objective's gradient at the origin, which is its linear term. The objective is zero at the origin, but for
    /// a least-squares term.
    pub gradient: Arc<Vec<f64>>,
    /// The objective's least-squares term, if it has one.
    pub misfit: Option<Arc<Misfit>>,
    /// The tolerances on the residual and the gap, and the scales that they are relative to.
    pub accuracy: Accuracy,
}

impl ScaledProblem {
    /// The objective ½xᵀAx + gradientᵀx of this problem, where `hessian` is A.
    pub fn objective<'a>(&'a self, hessian: &'a Hessian<'a>) -> Objective<'a> {
        Objective { hessian, linear: &self.gradient, misfit: self.misfit.as_deref(), accuracy: &self.accuracy }
    }

    /// The magnitudes that the rounding errors at `point` are relative to, leaving out its active constraints.
    pub fn sizes(&self, point: &Point) -> Sizes {
        let center_length = self.space.norm(self.center());
        let point_norm = self.space.norm(&point.x);
        let length = point_norm + center_length;
        let reach = center_length + self.radius();
        Sizes { value: point.value, terms: point.terms, point_norm, length, reach, may_sample: true }
    }
}

impl Deref for ScaledProblem {
    type Target = ConstraintSet;

    fn deref(&self) -> &ConstraintSet {
        &self.set
    }
}

impl DerefMut for ScaledProblem {
    fn deref_mut(&mut self) -> &mut ConstraintSet {
        &mut self.set
    }
}
