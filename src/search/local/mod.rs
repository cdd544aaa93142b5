//! Local searches. They find points, and prove nothing.

pub(crate) mod active_set;
pub(crate) mod feasible;
