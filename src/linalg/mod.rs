//! Vector kernels, and tridiagonal and small dense algebra.

pub(crate) mod compensated;
pub(crate) mod eigenbasis;
pub(crate) mod lanes;
pub(crate) mod qr;
pub(crate) mod tridiagonal;
pub(crate) mod vector;
