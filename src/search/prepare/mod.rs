//! From a problem as it was stated to the one that is searched.

pub(crate) mod presolve;
pub(crate) mod scaling;
