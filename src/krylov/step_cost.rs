//! What a Lanczos step costs, in units of one entry of a sparse matrix, and whether its vector is worth storing.

use crate::hessian::Hessian;

/// The passes over vectors in one step cost as much as this many entries in each row.
const VECTOR_WORK: f64 = 6.0;
/// A callable's product is taken to cost this many times those passes, plus a fixed overhead for the call.
const CALLABLE_WORK: f64 = 20.0;
/// The fixed overhead of calling a callable.
const CALL_OVERHEAD: f64 = 1e6;
/// Touching a vector's memory for the first time costs as much as a product with this many entries in each row.
const FRESH_MEMORY_WORK: f64 = 7.0;
/// Vectors shorter than this are always stored, since the allocator mostly has their memory at hand.
const LONG: usize = 1 << 13;

/// The cost of one Lanczos step.
pub(crate) fn step_cost(hessian: &Hessian) -> f64 {
    let vectors = VECTOR_WORK * hessian.global_dim() as f64;
    hessian.stored().map_or(CALLABLE_WORK * vectors + CALL_OVERHEAD, |(matrix, _)| matrix.work() + vectors)
}

/// Whether storing a Lanczos vector is cheaper than making it again in a second pass.
pub(super) fn is_worth_storing(hessian: &Hessian) -> bool {
    let n = hessian.dim();
    let is_product_dear = hessian.multiplied_matrix().is_none_or(|matrix| matrix.work() > FRESH_MEMORY_WORK * n as f64);
    hessian.context.keeps_buffers || n < LONG || is_product_dear
}
