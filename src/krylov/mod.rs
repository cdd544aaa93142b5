//! Krylov spaces: the Lanczos recurrence, the probe, Arnoldi and conjugate gradients.

pub(crate) mod arnoldi;
mod basis;
pub(crate) mod conjugate_gradients;
pub(crate) mod definite;
pub(crate) mod lanczos;
mod one_pass;
mod pair;
pub(crate) mod probe;
pub(crate) mod tail;
pub(crate) mod trend;
