//! When a constraint holds. Each is judged relative to its own terms at the point, so no other constraint loosens it.
//!
//! Let t be the size of those terms: min(‖x‖, r) for a sphere of radius r, |b|ᵀ|x| for a plane with unit normal b, and
//! |xᵢ| for a bound. Let R be the radius of the smallest enclosing ball. The verdict accepts x if
//!
//! ```text
//! distance of violation ≤ min(1e-9·t + rounding error of x, 1e-9·R) + 8ε·t + rounding error of the data.
//! ```
//!
//! A [`Tolerance`] only ever *accepts* a point. To *discard* a point, a face or a problem takes a violation beyond all
//! the errors that went into it, and the other items here give the sizes of those.

/// A constraint holds if it is violated by a distance ≤ FEASIBILITY·min(t, R), rounding apart. Here t is the size of
/// its terms at the point, and R is the radius of the smallest enclosing ball.
const FEASIBILITY: f64 = 1e-9;
/// A computed distance to a constraint has an error ≤ DATA_ROUNDING·(size of the data that it is computed from).
const DATA_ROUNDING: f64 = 8.0 * f64::EPSILON;
/// A point x that was computed on a face (a set of active constraints) has an error ≤ POINT_ROUNDING·‖x‖. This covers
/// normals with a condition number of some thousands.
const POINT_ROUNDING: f64 = 1e-12;
/// The feasibility tolerance allows for the rounding error of a point x only up to ‖x‖ = LENGTH_RATIO·(the shortest
/// length in the constraints).
const LENGTH_RATIO: f64 = 1e3;
/// The relative error of a number that is held as the sum of two doubles, after a few operations on it.
pub(crate) const COMPENSATED: f64 = 2.0 * f64::EPSILON * f64::EPSILON;
/// The relative error that mapping by a metric brings to a constraint's data: that of a square root and of a product,
/// times a margin of 2.
pub(crate) const MAPPING: f64 = 2.0 * f64::EPSILON;
/// A sum of k vectors vⱼ suffers from cancellation if Σ‖vⱼ‖ > CANCELLING·√k·‖Σvⱼ‖.
const CANCELLING: f64 = 16.0;
/// A point is projected back on its active planes if it misses one by more than DRIFT·(size of that plane's terms).
/// This exceeds the error of measuring the distance.
pub(crate) const DRIFT: f64 = 1e-14;
/// A problem is not claimed infeasible if some point has violation ≤ NEAR_MISS·tolerance in every constraint.
pub(crate) const NEAR_MISS: f64 = 1e3;
/// Planes count as tangent to a sphere of radius r, up to rounding in the data, if they cut it in a radius ρ with ρ² ≤
/// TANGENT·r².
pub(crate) const TANGENT: f64 = 16.0 * f64::EPSILON;
/// A normal counts as linearly dependent on others if its part orthogonal to them is below DEPENDENCE·(size of its
/// terms).
pub(crate) const DEPENDENCE: f64 = 32.0 * f64::EPSILON;
/// Unit normals a and b count as parallel if |aᵢ − s·bᵢ| ≤ PARALLEL·|aᵢ| for all i, with s = ±1.
pub(crate) const PARALLEL: f64 = 4.0 * f64::EPSILON;

/// The rounding error of a distance to a constraint. `data` is the size of the centre, radius, offset or point that the
/// distance is computed from.
pub(crate) fn distance_rounding(data: f64) -> f64 {
    DATA_ROUNDING * data
}

/// A bound on the distance from a computed point of norm `length` to the exact point.
pub(crate) fn point_rounding(length: f64) -> f64 {
    POINT_ROUNDING * length
}

/// The error that cancellation leaves in a sum Σνⱼnⱼ of `count` normals that balances a gradient of norm
/// `gradient_length`. `terms` is Σ‖νⱼnⱼ‖. Without cancellation the error is that of the gradient itself, and the result
/// is zero.
pub(crate) fn cancellation_error(terms: f64, count: usize, gradient_length: f64) -> f64 {
    2.0 * f64::EPSILON * (terms - CANCELLING * (count as f64).sqrt() * gradient_length).max(0.0)
}

/// The length scales of one problem that determine its feasibility tolerance.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tolerance {
    /// The radius of the smallest ball constraint that contains every feasible point.
    pub radius: f64,
    /// The shortest nonzero length that the constraints state.
    pub stated_length: f64,
    /// The shorter of `stated_length` and the objective's own length scale, (least nonzero |aᵢ|)/‖A‖.
    pub least_length: f64,
}

/// Which feasibility tolerance applies: the full one of the final verdict, or the tighter one of a search.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Strictness {
    /// The full feasibility tolerance, by which the final point is judged.
    Verdict,
    /// A fraction of the feasibility tolerance, so that a point that a search accepts still passes the verdict after
    /// rounding.
    Search,
}

impl Tolerance {
    /// The distance by which a variable of size `value` may violate its bound, at a point of norm `length`. `rounding`
    /// is the error of the bound. A search allows little but rounding error, since the point will be moved onto the
    /// bound, and its objective value must survive that.
    pub fn for_bound(&self, strictness: Strictness, length: f64, value: f64, rounding: f64) -> f64 {
        match strictness {
            Strictness::Verdict => self.at(strictness, length, value.abs(), rounding),
            Strictness::Search => self.at(strictness, length, 0.0, rounding + point_rounding(value.abs())),
        }
    }

    /// The distance by which a constraint may be violated at a point of norm `length`. `terms` is the size of the
    /// constraint's terms there, and `rounding` is the error that comes from the constraint's data.
    ///
    /// A constraint such as x₁ ≥ x₂ has no terms where both are zero. There the point's own error is all that counts.
    pub fn at(&self, strictness: Strictness, length: f64, terms: f64, rounding: f64) -> f64 {
        // A search takes 5% of the relative tolerance, and half of the allowance for rounding.
        let (share, rounding_share) = match strictness {
            Strictness::Verdict => (1.0, 1.0),
            Strictness::Search => (0.05, 0.5),
        };
        let point = point_rounding(length.min(LENGTH_RATIO * self.stated_length) + self.least_length);
        let relative = (FEASIBILITY * terms + point).min(FEASIBILITY * self.radius);
        share * relative + rounding_share * (rounding + distance_rounding(terms))
    }
}
