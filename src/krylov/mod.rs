//! Krylov spaces: the Lanczos recurrence, the probe, Arnoldi and conjugate gradients.

pub(crate) mod arnoldi;
pub(crate) mod conjugate_gradients;
pub(crate) mod definiteness;
pub(crate) mod lanczos;
mod one_pass;
pub(crate) mod probe;
pub(crate) mod step_cost;
mod stored_vectors;
pub(crate) mod tail;
mod three_term;
pub(crate) mod trend;
