//! The problem as the searches see it: Euclidean, with the origin among the feasible points, and of order 1.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crate::certify::accuracy::Accuracy;
use crate::certify::objective::{Objective, Point, Sizes};
use crate::constraints::set::ConstraintSet;
use crate::hessian::Hessian;

/// A [`ConstraintSet`], which it dereferences to, with the linear term of an objective and the accuracy that is wanted.
#[derive(Clone)]
pub(crate) struct ScaledProblem {
    pub set: ConstraintSet,
    /// The objective's gradient at the origin. Values are counted from the origin's.
    pub gradient: Arc<Vec<f64>>,
    pub accuracy: Accuracy,
}

impl ScaledProblem {
    /// The objective of this problem, with this matrix A.
    pub fn objective<'a>(&'a self, hessian: &'a Hessian<'a>) -> Objective<'a> {
        Objective { hessian, linear: &self.gradient, accuracy: &self.accuracy }
    }

    /// What the rounding errors at a point depend on, its active constraints apart.
    pub fn sizes(&self, point: &Point) -> Sizes {
        let center_length = self.space.norm(self.center());
        let own_length = self.space.norm(&point.x);
        let length = own_length + center_length;
        Sizes {
            value: point.value,
            terms: point.terms,
            own_length,
            length,
            reach: center_length + self.radius(),
            may_sample: true,
        }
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
