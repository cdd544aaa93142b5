//! The null space of the active constraints: the directions in which a point may move without leaving its face.
//!
//! Active bounds fix some variables. On the others, the active rows are independent equations Cx = b. P is the orthogonal
//! projection on the directions d with Cd = 0 that vanish in the fixed variables. Vectors keep their full length n.

use super::echelon::Echelon;
use crate::context::Context;
use crate::error::Result;
use crate::operator::linear_map::LinearMap;

/// The linear algebra that methods and searches need of the active constraints. Each way of storing and factoring C implements it.
pub(crate) trait NullSpace: Send + Sync {
    /// The number of independent constraints, fixed variables included, over all ranks.
    fn codimension(&self) -> usize;

    /// The variables that active bounds fix, on this rank.
    fn fixed(&self) -> &[usize];

    /// Whether C has any row. P then mixes the variables, and spreads the rounding errors of large entries over small ones.
    fn has_rows(&self) -> bool;

    /// x ← Px.
    fn project(&self, x: &mut [f64]);

    /// y ← P(y + weight·x) for one or two interleaved vectors, each with its own weight. `norms` gets the norm of each result.
    /// This is the vector work of a Lanczos step, so it should take few passes over y.
    fn axpy_and_project(&self, y: &mut [f64], weights: &[f64], x: &[f64], norms: &mut [f64]);

    /// Adds to x the shortest d with Cd = `right_side`.
    fn add_particular_solution(&self, right_side: &[f64], x: &mut [f64]);

    /// The least-squares multipliers: the ν that minimises ‖g − Cᵀν‖ for the `gradient` g.
    fn multipliers(&self, gradient: &[f64]) -> Vec<f64>;

    /// Σ|Cx − b| over the rows, less the rounding error in their terms.
    fn infeasibility(&self, x: &[f64]) -> f64;

    /// Moves x back to Cx = b, if it has drifted from there by more than rounding error. `member` is a solution of Cx = b.
    fn undo_drift(&self, x: &mut [f64], member: &[f64]);

    /// The part of this null space that is orthogonal to `direction`, a unit vector in it.
    fn deflated(&self, direction: &[f64]) -> Box<dyn NullSpace>;

    /// An orthonormal basis of the range of Cᵀ, for algebra that is dense anyway: a Schur complement, or a full eigendecomposition.
    fn range_basis(&self) -> &[Vec<f64>];

    /// Cx = b in reduced echelon form, for a factorisation. The arguments and the result are those of [`Echelon::new`].
    fn echelon(&self, weight: &dyn Fn(usize) -> f64, halts_after: &mut dyn FnMut(usize) -> bool) -> Option<Echelon>;
}

/// The operator PAP, where A is `inner`.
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
