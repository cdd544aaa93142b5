//! The constraints of a scaled problem, and the geometry of those that are active.
//!
//! | File | Holds |
//! |---|---|
//! | `row` | one ball, hole, sphere, half-space or hyperplane |
//! | `sparse_rows` | the rows of lower ≤ Cx ≤ upper, where there are too many to be dense |
//! | `set` | all rows and bounds of one problem |
//! | `feasibility` | the tolerance within which a constraint holds, and the rounding errors of distances |
//! | `extent` | a box around the feasible set |
//! | `null_space` | the trait through which every method sees the active rows |
//! | `qr_null_space` | that trait for dense rows, by a QR factorisation |
//! | `sparse_null_space`, `equations`, `gram` | that trait for sparse equations: the projection, and the solves for it |
//! | `echelon` | the active rows in reduced echelon form, which gives a basis of the null space |
//! | `hull` | the affine hull of an active set, with bounds on its errors |
//! | `face` | that hull, cut by one sphere or by the enclosing ball |
//!
//! Only this folder knows how a row is stored. Searches use the methods of [`row::Row`], and the methods for one sphere
//! use [`null_space::NullSpace`].

mod echelon;
mod equations;
mod extent;
mod face;
mod feasibility;
mod gram;
mod hull;
mod null_space;
mod qr_null_space;
mod row;
mod set;
mod sparse_null_space;
mod sparse_rows;

pub(crate) use self::echelon::Echelon;
pub(crate) use self::equations::{Approach, SparseEquations};
pub(crate) use self::extent::{Extent, LOOSE, MARGIN};
pub(crate) use self::face::Face;
pub(crate) use self::feasibility::{
    MAPPING, NEAR_MISS, PARALLEL, Strictness, Tolerance, cancellation_error, distance_rounding, point_rounding,
};
pub(crate) use self::hull::Correction;
pub(crate) use self::null_space::{NullSpace, Projection};
pub(crate) use self::qr_null_space::QrNullSpace;
pub(crate) use self::row::{Row, Tail};
pub(crate) use self::set::{Constraint, ConstraintSet, FEW_DENSE, Violation};
pub(crate) use self::sparse_null_space::SparseNullSpace;
pub(crate) use self::sparse_rows::{RowMap, Side, SparseRows, Variables};
