//! The operator on a face: PAP, where P projects onto the directions that the face leaves free.

use super::Hessian;
use crate::constraints::null_space::NullSpace;
use crate::context::Context;
use crate::context::monitor::Monitor;
use crate::context::space::Space;

/// A on a [`NullSpace`].
#[derive(Clone, Copy)]
pub(crate) struct Projected<'a> {
    pub hessian: &'a Hessian<'a>,
    pub null_space: &'a dyn NullSpace,
}

impl<'a> Projected<'a> {
    pub fn context(&self) -> &'a Context {
        self.hessian.context
    }

    pub fn space(&self) -> &'a Space {
        &self.context().space
    }

    pub fn monitor(&self) -> &'a Monitor {
        &self.context().monitor
    }

    /// The dimension of the subspace. Vectors keep the full length n.
    pub fn nullity(&self) -> usize {
        self.hessian.global_dim() - self.null_space.codimension()
    }

    /// A standard normal vector of the subspace.
    pub fn draw(&self, x: &mut Vec<f64>) {
        x.resize(self.hessian.dim(), 0.0);
        self.context().random.draw(self.space(), x);
        self.null_space.project(x);
    }

    /// Steps after which an iteration gives up. Rounding can delay Lanczos far past n steps, but not without end.
    pub fn step_limit(&self) -> usize {
        (20_000 + 10 * self.nullity()).min(100_000)
    }
}
