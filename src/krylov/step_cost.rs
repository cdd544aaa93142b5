//! What a Lanczos step costs, in units of one entry of a sparse matrix, how often to test for convergence, and
//! whether a vector is worth storing.

use crate::hessian::{Hessian, Projected};

/// The vector operations of one Lanczos step cost as much as a sparse product with this many entries in each row.
const VECTOR_WORK: f64 = 6.0;
/// A Lanczos step on a callable (matrix-free) A is taken to cost this many times the step's vector operations, plus
/// [`CALL_OVERHEAD`].
const CALLABLE_WORK: f64 = 20.0;
/// The fixed cost of one product with a callable (matrix-free) A, in units of one entry of a sparse product.
const CALL_OVERHEAD: f64 = 1e6;
/// Touching a vector's memory for the first time costs as much as a sparse product with this many entries in each row.
/// With a sparser matrix, recomputing a Lanczos vector is cheaper than storing it.
const FRESH_MEMORY_WORK: f64 = 7.0;
/// Lanczos vectors with fewer entries than this are always worth storing, since the allocator mostly has their memory
/// at hand.
const ALWAYS_STORED_BELOW: usize = 1 << 13;

/// The cost of one convergence check for each row of the tridiagonal matrix T, in units of one entry of a sparse
/// product.
const CHECK_COST: f64 = 400.0;

/// The steps to take before the next convergence check, after this many `steps`. It balances the cost of the checks
/// against the steps taken after convergence, and adds at most a quarter to the steps so far.
pub(crate) fn steps_between_checks(op: Projected, steps: usize) -> usize {
    let projection = op.null_space.sparse_equations().map_or(0.0, |equations| equations.work());
    let share = (CHECK_COST / (step_cost(op.hessian) + projection)).sqrt().min(0.25);
    1 + (share * steps as f64) as usize
}

/// The estimated cost of one Lanczos step, in units of one entry of a sparse product.
pub(crate) fn step_cost(hessian: &Hessian) -> f64 {
    let vectors = VECTOR_WORK * hessian.global_dim() as f64;
    if let Some(matrix) = hessian.gram_root().and_then(|root| root.stated()) {
        return 2.0 * matrix.work() + vectors + VECTOR_WORK * matrix.rows() as f64;
    }
    hessian.stored().map_or(CALLABLE_WORK * vectors + CALL_OVERHEAD, |(matrix, _)| matrix.work() + vectors)
}

/// Whether storing a Lanczos vector is cheaper than making it again in a second pass.
pub(super) fn is_worth_storing(Projected { hessian, null_space }: Projected) -> bool {
    let n = hessian.dim();
    let is_product_costly =
        hessian.multiplied_matrix().is_none_or(|matrix| matrix.work() > FRESH_MEMORY_WORK * n as f64);
    hessian.context.keeps_buffers
        || n < ALWAYS_STORED_BELOW
        || is_product_costly
        || null_space.sparse_equations().is_some()
}
