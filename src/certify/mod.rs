//! The one judge. Methods and searches propose points and evidence, and this module says what they prove.
//!
//! | File | Says |
//! |---|---|
//! | `rounding` | what rounding errors can hide |
//! | `feasibility` | when a constraint holds |
//! | `bound` | how far below a point's value the optimum can lie |
//! | `verdict` | the relative residual and gap, and whether they make a point optimal |
//! | `accuracy` | what an iteration must reach, for that verdict to come out well |

pub(crate) mod accuracy;
pub(crate) mod bound;
pub(crate) mod feasibility;
pub(crate) mod rounding;
pub(crate) mod verdict;
