//! When a constraint holds. Each is judged in its own terms at the point, so no other constraint loosens it.
//!
//! A [`Tolerance`] only ever *accepts* a point. To *discard* a point, a face or a problem takes a violation beyond all the
//! errors that went into it, and the other items here give the sizes of those.

/// A constraint may be violated by this share of its own terms, or of the smallest ball's radius if that is less.
const FEASIBILITY: f64 = 1e-9;
/// The error of a distance to a constraint, as a share of the data that it is computed from.
const DATA_ROUNDING: f64 = 8.0 * f64::EPSILON;
/// The error of a point that was computed on a face, as a share of its length. It covers a face whose normals have a
/// condition number of some thousands.
const POINT_ROUNDING: f64 = 1e-12;
/// That error is excused only for points up to this many times as long as the shortest length in the constraints.
const LENGTH_RATIO: f64 = 1e3;
/// The relative error of a datum that is held in two doubles, after a few operations on it.
pub(crate) const COMPENSATED: f64 = 2.0 * f64::EPSILON * f64::EPSILON;
/// The relative error that a metric brings to a constraint: that of a square root and of a product, with a margin of 2.
pub(crate) const MAPPING: f64 = 2.0 * f64::EPSILON;
/// The terms of a sum of k vectors count as cancelling when their lengths add up to over this times √k times the sum's.
const CANCELLING: f64 = 16.0;
/// A point has drifted from its planes when it misses them by this share of their terms: more than measuring that errs.
pub(crate) const DRIFT: f64 = 1e-14;
/// A point that misses by less than this many tolerances forbids a claim of infeasibility.
pub(crate) const NEAR_MISS: f64 = 1e3;
/// A face whose radius squared is below this share of its sphere's is a tangency, up to rounding in its data.
pub(crate) const TANGENT: f64 = 16.0 * f64::EPSILON;
/// The share of its terms below which what is left of a normal, beside others, is rounding error.
pub(crate) const DEPENDENCE: f64 = 32.0 * f64::EPSILON;
/// Unit normals this close, entry by entry, are parallel.
pub(crate) const PARALLEL: f64 = 4.0 * f64::EPSILON;

/// The error of a distance to a constraint, where the centre, radius, offset or point that it sums have this size.
pub(crate) fn distance_rounding(data: f64) -> f64 {
    DATA_ROUNDING * data
}

/// How far a computed point of this length may lie from the true one.
pub(crate) fn point_rounding(length: f64) -> f64 {
    POINT_ROUNDING * length
}

/// The error that cancellation leaves in a sum of `count` multiples of normals, whose lengths add up to `terms`, and which
/// balances a gradient of this length. Without cancellation the error is that of the gradient itself, and counts as none.
pub(crate) fn cancellation_error(terms: f64, count: usize, gradient_length: f64) -> f64 {
    2.0 * f64::EPSILON * (terms - CANCELLING * (count as f64).sqrt() * gradient_length).max(0.0)
}

/// The feasibility tolerance of one problem.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tolerance {
    /// That of the smallest ball that holds every feasible point.
    pub radius: f64,
    /// The shortest length that the constraints state, zeros apart.
    pub stated_length: f64,
    /// The shortest length that they state or the objective implies.
    pub least_length: f64,
}

/// Who applies the tolerance.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Strictness {
    Verdict,
    /// A search takes only a part of it, so that the verdict agrees after rounding.
    Search,
}

impl Tolerance {
    /// As [`Self::at`], for a variable of this value. A search allows it little but rounding, since the point will be moved
    /// onto the bound, and its value must survive that.
    pub fn for_bound(&self, strictness: Strictness, length: f64, value: f64, rounding: f64) -> f64 {
        match strictness {
            Strictness::Verdict => self.at(strictness, length, value.abs(), rounding),
            Strictness::Search => self.at(strictness, length, 0.0, rounding + point_rounding(value.abs())),
        }
    }

    /// The distance by which a constraint may be violated at a point of this `length`. `terms` is the size of the
    /// constraint's terms there, and `rounding` the error that its own data bring.
    ///
    /// A constraint such as x₁ ≥ x₂ has no terms where both are zero. There the point's own error is all that counts.
    pub fn at(&self, strictness: Strictness, length: f64, terms: f64, rounding: f64) -> f64 {
        let (share, rounding_share) = match strictness {
            Strictness::Verdict => (1.0, 1.0),
            Strictness::Search => (0.05, 0.5),
        };
        let point = point_rounding(length.min(LENGTH_RATIO * self.stated_length) + self.least_length);
        let relative = (FEASIBILITY * terms + point).min(FEASIBILITY * self.radius);
        share * relative + rounding_share * (rounding + distance_rounding(terms))
    }
}
