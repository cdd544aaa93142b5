//! Cholesky factors of K = A + σI on a face, and what they prove about the lowest eigenvalue.
//!
//! | File | Holds |
//! |---|---|
//! | `inverse` | K⁻¹ on one face, and the shifts σ that were tried there |
//! | `dense_inverse`, `sparse_inverse` | that inverse from a dense factor, and from a sparse one |
//! | `qr_inverse` | K⁻¹ for A = BᵀB, from a QR factor that never forms that product |
//! | `shifts` | the search for a shift at which K is positive definite |
//! | `schur` | the Schur complement that restricts an inverse to a face |
//! | `cache`, `store` | the analysis of A, and the memory for factors, which all faces share |

mod cache;
mod dense_inverse;
mod inverse;
mod qr_inverse;
mod schur;
mod shifts;
mod sparse_inverse;
mod store;

pub(crate) use self::cache::{MatrixCache, check_dense, has_memory_for_dense};
pub(crate) use self::inverse::{ALWAYS_DENSE_DIM, Inverse, Shift, is_factored_densely, least_row};
pub(crate) use self::qr_inverse::QrInverse;
pub(crate) use self::schur::SchurComplement;
pub(crate) use self::shifts::{FREE_GROWTH, trial_shifts};

use crate::hessian::Projected;

/// The matrix that is to be factored: A on one face, with the work on A that all faces share.
#[derive(Clone, Copy)]
pub(crate) struct FaceMatrix<'a> {
    /// The Hessian A, with the null space of the face that it is restricted to.
    pub op: Projected<'a>,
    /// The dense copy, the symbolic analysis and the storage for factors of A, which all faces share.
    pub cache: &'a MatrixCache,
}
