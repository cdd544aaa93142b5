//! Vector kernels, and tridiagonal, bidiagonal and small dense algebra.

mod bidiagonal;
mod block;
mod compensated;
mod eigenbasis;
mod householder;
pub(crate) mod lanes;
mod qr;
mod tridiagonal;
pub(crate) mod vector;

pub(crate) use self::bidiagonal::Bidiagonal;
pub(crate) use self::compensated::{Computed, Sum, quotient, square, two_product, two_sum};
pub(crate) use self::eigenbasis::Eigenbasis;
pub(crate) use self::householder::triangular_factor;
pub(crate) use self::qr::{Qr, Triangle, nonnegative_fit};
pub(crate) use self::tridiagonal::Tridiagonal;
