//! From a problem as it was stated to the one that is searched.

mod enclosure;
mod equilibrate;
pub(crate) mod euclidean;
pub(crate) mod forcing;
pub(crate) mod presolve;
pub(crate) mod renumber;
pub(crate) mod scaling;
pub(crate) mod tighten;
