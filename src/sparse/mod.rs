//! Stored matrices: assembly, the layout for products, the product kernels, and Cholesky factors.

mod accurate_product;
pub(crate) mod csr;
mod discs;
mod gather;
mod layout;
pub(crate) mod ldlt;
pub(crate) mod matrix;
pub(crate) mod numbering;
pub(crate) mod pattern;
mod product;
pub(crate) mod rows;
mod sliced;
pub(crate) mod symmetry;
pub(crate) mod triplets;
