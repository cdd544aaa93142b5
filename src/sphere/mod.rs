//! The solver: which are the minimisers of ½xᵀAx + gᵀx on one sphere?
//!
//! A stationary point solves (A + μI)x = −g. With eigenvalues λ₁ ≤ λ₂ ≤ … and the *shift* s = μ + λ₁, the *global*
//! minimiser has s ≥ 0. There is at most one other isolated local minimiser (Martínez, 1994), the *second*, with
//! λ₁ − λ₂ < s ≤ 0. In the hard case both have s = 0, and are twins.

pub(crate) mod cache;
mod deflated;
pub(crate) mod dense;
mod dual;
mod factor;
mod gep;
pub(crate) mod lanczos;
pub(crate) mod question;
pub(crate) mod secular;
pub(crate) mod solver;
