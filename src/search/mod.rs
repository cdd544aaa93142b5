//! Searches: they choose faces for the oracle, or boxes for the relaxation, and keep account of the bound.
//!
//! Making some constraints active leaves a *face*: an affine subspace, cut by at most one sphere. The optimum is a
//! local minimiser of its own face. Where those form a continuum that is partly cut off, the continuum reaches a
//! smaller face, so any one of its points will do.

mod active_set;
mod admm;
mod barrier;
pub(crate) mod face;
pub(crate) mod frame;
mod kkt;
mod ledger;
mod local;
mod pair;
mod placement;
mod presolve;
mod queue;
mod relaxation;
mod solve;
mod spatial;
mod split;
mod tree;
mod verdict;
