//! Stored matrices: assembly, the layout for products, the product kernels, and Cholesky factors.

mod accurate_product;
mod csr;
mod discs;
mod gather;
mod layout;
mod ldlt;
pub(crate) mod matrix;
mod numbering;
pub(crate) mod pattern;
mod product;
mod rows;
mod sliced;
mod symmetry;
mod tiled;
mod tiling;
mod triplets;

pub(crate) use self::csr::Csr;
pub(crate) use self::ldlt::{Analysis, Inertia, Ordered};
pub(crate) use self::matrix::{
    MAX_DIM, Matrix, Update, check_dim, check_entries, finish_piece, lower_pairs, merge_triangles,
    settle_dense_symmetry, transpose,
};
pub(crate) use self::numbering::Numbering;
pub(crate) use self::rows::Accumulator;
pub(crate) use self::symmetry::{Asymmetry, check_symmetry};
pub(crate) use self::triplets::{Triplet, Triplets};
