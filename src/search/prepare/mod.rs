//! From a problem as it was stated to the one that is searched.

mod enclosure;
pub(crate) mod equilibrate;
pub(crate) mod forcing;
pub(crate) mod presolve;
pub(crate) mod renumber;
pub(crate) mod scaling;
pub(crate) mod tighten;
