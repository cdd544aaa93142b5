//! Krylov spaces, and the small problems that they leave.

pub(crate) mod arnoldi;
pub(crate) mod conjugate;
pub(crate) mod lanczos;
pub(crate) mod probe;
mod shelf;
pub(crate) mod tridiagonal;
