//! Krylov methods: Lanczos, Arnoldi and conjugate gradients.
//!
//! | File | Holds |
//! |---|---|
//! | `lanczos` | the Lanczos recurrence, and the second pass that forms a combination of its vectors |
//! | `three_term`, `woven` | one Lanczos step, and its form for a matrix in tiles |
//! | `stored_vectors`, `tail` | two ways to shorten the second pass: storing vectors, and summing them early |
//! | `one_pass` | the substitute for the second pass, where products with A are not reproducible |
//! | `probe` | Lanczos from a random start, which finds λ₁ and proves a lower bound on it |
//! | `conjugate_gradients`, `definiteness` | conjugate gradients, as a solver and as a test of definiteness |
//! | `golub_kahan`, `cgls` | Lanczos and conjugate gradients for least squares, which never form BᵀB |
//! | `arnoldi` | restarted Arnoldi, for a nonsymmetric operator |
//! | `step_cost`, `trend` | the cost of a step, and a forecast of the steps that remain |

mod arnoldi;
mod cgls;
mod conjugate_gradients;
mod definiteness;
mod golub_kahan;
mod lanczos;
mod one_pass;
mod probe;
pub(crate) mod step_cost;
mod stored_vectors;
mod tail;
mod three_term;
mod trend;
mod woven;

pub(crate) use self::arnoldi::Arnoldi;
pub(crate) use self::cgls::{Cgls, GramInverse};
pub(crate) use self::conjugate_gradients::{ConjugateGradients, Outcome};
pub(crate) use self::definiteness::{DefinitenessTest, Finding, Hypothesis};
pub(crate) use self::golub_kahan::Bidiagonalisation;
pub(crate) use self::lanczos::{Recurrence, Summed, Tandem};
pub(crate) use self::probe::Probe;
pub(crate) use self::tail::ShiftedSolution;
pub(crate) use self::trend::Trend;
