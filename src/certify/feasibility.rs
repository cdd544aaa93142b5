//! When a constraint holds.

/// A point is feasible within this share of the smallest ball's radius, plus rounding in the centres.
const FEASIBILITY: f64 = 1e-9;
/// A search takes only this share of that tolerance, so that the final check agrees after rounding.
const SEARCH_SHARE: f64 = 0.05;
/// Rounding in a centre, as a share of its length.
const CENTER_ROUNDING: f64 = 4.0 * f64::EPSILON;
/// A point that misses by less than this many tolerances forbids a claim of infeasibility.
pub(crate) const NEAR_MISS: f64 = 1e3;
/// A face whose radius squared is below this share of its sphere's is a point: a tangency, up to rounding.
pub(crate) const TANGENT: f64 = 16.0 * f64::EPSILON;
/// Unit normals this close are parallel: across the enclosing ball they differ by rounding.
pub(crate) const PARALLEL: f64 = 4.0 * f64::EPSILON;

/// The tolerance, where the smallest ball has this radius and its centre this length.
pub(crate) fn tolerance(radius: f64, center_length: f64) -> f64 {
    FEASIBILITY * radius + CENTER_ROUNDING * center_length
}

/// The part of `tolerance` that a search may take.
pub(crate) fn search_tolerance(tolerance: f64, radius: f64) -> f64 {
    tolerance - (1.0 - SEARCH_SHARE) * FEASIBILITY * radius.min(tolerance / FEASIBILITY)
}

/// The error with which a distance to a sphere can be computed.
pub(crate) fn sphere_rounding(radius: f64, center_length: f64) -> f64 {
    f64::EPSILON * (center_length + radius)
}
