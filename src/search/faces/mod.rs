//! Searches that list faces. They need only products with A.

pub(crate) mod pair;
pub(crate) mod tree;
