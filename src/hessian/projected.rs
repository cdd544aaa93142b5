//! The operator on a face: PAP, where P projects onto the directions that the face leaves free.

use super::Hessian;
use crate::constraints::NullSpace;
use crate::context::{Context, Monitor, Space};

/// The Hessian A restricted to the null space of the active constraints: PAP, for the orthogonal projection P.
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

    /// The dimension of the null space that A is restricted to. Vectors keep the full length n.
    pub fn nullity(&self) -> usize {
        self.hessian.global_dim() - self.null_space.codimension()
    }

    /// Overwrites x with a standard normal random vector in the null space.
    pub fn draw(&self, x: &mut Vec<f64>) {
        x.resize(self.hessian.dim(), 0.0);
        self.context().random.draw(self.space(), x);
        self.null_space.project(x);
    }

    /// The number of steps after which a Krylov iteration gives up: min(20 000 + 10·nullity, 100 000). Rounding can
    /// delay Lanczos far past n steps, but not without end.
    pub fn step_limit(&self) -> usize {
        (20_000 + 10 * self.nullity()).min(100_000)
    }
}
