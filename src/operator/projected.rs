//! The operator on a face: PAP, where P projects onto the directions that the face leaves free.

use std::sync::Arc;

use super::scaled::ScaledOperator;
use crate::context::Context;
use crate::context::monitor::Monitor;
use crate::context::space::Space;
use crate::linalg::echelon::Equation;

/// The subspace in which some coordinates vanish, and which is orthogonal to some normals.
#[derive(Clone)]
pub(crate) struct Subspace {
    pub space: Space,
    pub fixed: Vec<usize>,
    /// Their number, over all ranks.
    pub fixed_count: usize,
    /// Orthonormal, and zero in the fixed coordinates.
    pub normals: Vec<Vec<f64>>,
    /// The face's planes, as they were stated. They lie in the span of `normals`, and have length at most 1.
    pub planes: Arc<[Equation]>,
}

impl Subspace {
    pub fn whole(space: &Space) -> Self {
        Self { space: space.clone(), fixed: Vec::new(), fixed_count: 0, normals: Vec::new(), planes: Arc::default() }
    }

    pub fn fixing(space: &Space, fixed: Vec<usize>) -> Self {
        Self { fixed_count: space.count(fixed.len()), fixed, ..Self::whole(space) }
    }

    pub fn codimension(&self) -> usize {
        self.fixed_count + self.normals.len()
    }

    /// The part of this subspace that is orthogonal to the unit vector `normal`, which lies in it.
    pub fn deflated(&self, normal: &[f64]) -> Self {
        let mut subspace = self.clone();
        subspace.normals.push(normal.to_vec());
        subspace
    }

    /// How far x lies from the planes, beyond the rounding in their terms.
    pub fn miss(&self, x: &[f64]) -> f64 {
        self.planes.iter().map(|plane| plane.miss(&self.space, x)).sum()
    }

    pub fn project(&self, x: &mut [f64]) {
        self.fixed.iter().for_each(|&i| x[i] = 0.0);
        if !self.normals.is_empty() {
            self.space.orthogonalize(x, &self.normals);
        }
    }
}

/// A on a [`Subspace`].
#[derive(Clone, Copy)]
pub(crate) struct Projected<'p, 'a> {
    pub operator: &'p ScaledOperator<'a>,
    pub subspace: &'p Subspace,
}

impl<'a> Projected<'_, 'a> {
    pub fn context(&self) -> &'a Context {
        self.operator.context
    }

    pub fn space(&self) -> &'a Space {
        &self.context().space
    }

    pub fn monitor(&self) -> &'a Monitor {
        &self.context().monitor
    }

    /// The dimension of the subspace. Vectors keep the full length n.
    pub fn freedom(&self) -> usize {
        self.operator.whole_dim() - self.subspace.codimension()
    }

    /// A standard normal vector of the subspace.
    pub fn draw(&self, x: &mut Vec<f64>) {
        x.resize(self.operator.dim(), 0.0);
        self.context().random.draw(self.space(), x);
        self.subspace.project(x);
    }

    /// Steps after which an iteration gives up. Rounding can delay Lanczos far past n steps, but not without end.
    pub fn step_limit(&self) -> usize {
        (20_000 + 10 * self.freedom()).min(100_000)
    }
}
