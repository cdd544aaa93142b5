//! The only place that decides optimality. Methods and searches propose points and evidence, and this module says what
//! they prove.
//!
//! Every claim holds for data within a few ε of the given ones, *entry by entry*. An error of that kind is *conceded*:
//! it does not count against a tolerance. An error that is only known to be small beside ‖A‖ is never conceded: it is
//! subtracted from the lower bound.
//!
//! | File | Says |
//! |---|---|
//! | `rounding` | how large each kind of rounding error is |
//! | `bound` | how far below a point's value the optimum can lie |
//! | `cg_proof` | when conjugate gradients prove a matrix positive definite |
//! | `objective` | a point's value and gradient, and how much of its gap and residual is rounding error |
//! | `verdict` | the relative residual and gap, and whether they make a point optimal |
//! | `accuracy` | what the gap is relative to, and what an iteration must reach |

pub(crate) mod accuracy;
pub(crate) mod bound;
pub(crate) mod cg_proof;
pub(crate) mod objective;
pub(crate) mod rounding;
pub(crate) mod verdict;
