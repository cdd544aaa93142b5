//! Stored matrices: assembly, the layout for products, the product kernels, and Cholesky factors.

pub(crate) mod cholesky;
pub(crate) mod csr;
mod entrywise;
mod gather;
pub(crate) mod matrix;
mod sliced;
pub(crate) mod symmetry;
