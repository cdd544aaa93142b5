//! Searches that list faces. They need only products with A.

pub(crate) mod ball_and_hole;
pub(crate) mod tree;
