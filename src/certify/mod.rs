//! The only place that decides optimality. Methods and searches propose points and evidence, and this module says what
//! they prove.
//!
//! Every claim holds for data within a few ε of the given ones, *entry by entry*. An error of that kind is *conceded*:
//! it does not count against a tolerance. An error that is only known to be small beside ‖A‖ is never conceded: it is
//! subtracted from the lower bound.
//!
//! | File | Says |
//! |---|---|
//! | `rounding` | how large each kind of rounding error is |
//! | `bound` | how far below a point's value the optimum can lie |
//! | `cg_proof` | when conjugate gradients prove a matrix positive definite |
//! | `objective` | a point's value and gradient, and how much of its gap and residual is rounding error |
//! | `misfit` | the value and gradient of an objective with a least-squares term, from its residual |
//! | `eigenpair` | an eigenpair's value and residual, and whether a bound makes it optimal |
//! | `enclosure` | how far below their Ritz values several eigenvalues can lie |
//! | `verdict` | the relative residual and gap, and whether they make a point optimal |
//! | `accuracy` | what the gap is relative to, and what an iteration must reach |

mod accuracy;
mod bound;
mod cg_proof;
mod eigenpair;
mod enclosure;
mod misfit;
mod objective;
pub(crate) mod rounding;
mod verdict;

pub(crate) use self::accuracy::{Accuracy, Criterion, EigenCriterion, Estimate, Length};
pub(crate) use self::bound::{
    CUBIC_FLOOR, Stationarity, cubic_diameter, error_bound, factor_bound, least_squares_bound, off_plane_error,
    with_slope_error,
};
pub(crate) use self::cg_proof::Definiteness;
pub(crate) use self::eigenpair::MeasuredPair;
pub(crate) use self::enclosure::{Deflated, enclose};
pub(crate) use self::misfit::Misfit;
pub(crate) use self::objective::{GapRounding, Objective, Point, Sizes};
pub(crate) use self::rounding::{
    CLOSEST_FLOOR, LEAST_SHIFT, MULTIPLIER_DEPENDENCE, RITZ_VALUE, cholesky_floor_error, dense_eigenvalue_error,
    function_rounding, half_precision_error, least_residual, normwise_error, residual_rounding, singular_value_error,
    value_rounding,
};
pub(crate) use self::verdict::{Defect, SecondOrderTest, judge};
