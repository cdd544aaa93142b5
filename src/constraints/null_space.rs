//! The null space of the active constraints: the directions in which a point may move without leaving its face.
//!
//! Active bounds fix some variables. On the others, the active rows are independent equations Cx = b. P is the
//! orthogonal projection on the directions d with Cd = 0 that vanish in the fixed variables. Vectors keep their full
//! length n.
//!
//! Sparse equations, of which there may be a million, enter only P. The methods that give or take one number for each
//! row are about the few *dense* rows.

use super::echelon::Echelon;
use super::equations::SparseEquations;
use crate::context::Context;
use crate::error::Result;
use crate::operator::LinearMap;

/// The null space of the active constraints: the equations Cx = b, and the bounds that fix variables. P is the
/// orthogonal projection on it. Each way of storing and factoring C implements the trait.
pub(crate) trait NullSpace: Send + Sync {
    /// The number of independent active constraints, fixed variables included, over all MPI ranks. With sparse
    /// equations it may be too small, but only if at least two dimensions are left.
    fn codimension(&self) -> usize;

    /// The indices of the variables that active bounds fix, on this MPI rank.
    fn fixed(&self) -> &[usize];

    /// Whether any constraint other than a bound is active. The projection then mixes the variables, and carries the
    /// rounding errors of large entries into small ones.
    fn has_rows(&self) -> bool;

    /// The sparse equations among the active constraints, if there are any.
    fn sparse_equations(&self) -> Option<&SparseEquations> {
        None
    }

    /// Projects x orthogonally on the null space: x ← Px.
    fn project(&self, x: &mut [f64]);

    /// y ← P(y + weight·x) for one or two interleaved vectors, each with its own weight, where P projects on the null
    /// space. `norms` gets the norm of each result. This is the vector work of a Lanczos step, so it should take few
    /// passes over y.
    fn axpy_and_project(&self, y: &mut [f64], weights: &[f64], x: &[f64], norms: &mut [f64]);

    /// Adds to x the minimum-norm solution d of Cd = `right_side`, where C holds the active dense rows.
    fn add_particular_solution(&self, right_side: &[f64], x: &mut [f64]);

    /// The least-squares multipliers of the active dense rows C: the ν that minimises ‖g − Cᵀν‖ for the `gradient` g.
    fn multipliers(&self, gradient: &[f64]) -> Vec<f64>;

    /// The total violation Σⱼ|Cx − b|ⱼ of the active dense rows at x, less the rounding error in their terms.
    fn infeasibility(&self, x: &[f64]) -> f64;

    /// Projects x back on the active rows Cx = b, if it misses them by more than rounding error. `member` is a solution
    /// of Cx = b.
    fn undo_drift(&self, x: &mut [f64], member: &[f64]);

    /// The part of this null space that is orthogonal to `direction`, a unit vector in it.
    fn deflated(&self, direction: &[f64]) -> Box<dyn NullSpace>;

    /// An orthonormal basis of the span of the active dense rows' normals, for algebra that is dense anyway: a Schur
    /// complement, or a full eigendecomposition.
    fn range_basis(&self) -> &[Vec<f64>];

    /// The unit vector, of length n, that spans a null space of dimension 1.
    fn only_direction(&self, n: usize) -> Vec<f64>;

    /// The active rows Cx = b in reduced echelon form, with pivots chosen by |cⱼᵢ|·`weight(i)`. `None` if the rows
    /// prove dependent, if some are sparse equations, or if `halts_after` stops the work. See [`Echelon::new`].
    fn echelon(&self, weight: &dyn Fn(usize) -> f64, halts_after: &mut dyn FnMut(usize) -> bool) -> Option<Echelon>;
}

/// The operator PAP, where A is `inner` and P is the orthogonal projection on `null_space`.
pub(crate) struct Projection<'a> {
    pub inner: &'a dyn LinearMap,
    pub null_space: &'a dyn NullSpace,
}

impl LinearMap for Projection<'_> {
    fn dim(&self) -> usize {
        self.inner.dim()
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        let project = |vector: &mut [f64]| {
            self.null_space.project(vector);
            Ok(())
        };
        self.inner.apply_between(context, count, x, y, [&project, &project])
    }
}
