//! What rounding errors can hide. Here ε is the spacing of doubles at 1, and `unit` is ε‖A‖.

const EPSILON: f64 = f64::EPSILON;

/// The residual that a sum of some thousand Krylov vectors leaves, over ε times the size of its terms.
const RESIDUAL: f64 = 256.0;
/// The error of a value, over ε times the size of its terms.
const VALUE: f64 = 128.0;
/// The distance by which rounding moves a Ritz value, in units of ε‖A‖ (Greenbaum, 1989). Floors are lowered by it.
pub(crate) const RITZ_VALUE: f64 = 2.0;
/// No floor is sought closer to a Ritz value than this many ε‖A‖: both are uncertain, and the proof needs room.
pub(crate) const CLOSEST_FLOOR: f64 = 6.0;
/// No unit vector is asked for a residual below this many ε‖A‖, which a few products leave in any case.
pub(crate) const LEAST_RESIDUAL: f64 = 16.0;
/// The least shift μ + λ₁, in units of ε‖A‖. Taking a smaller one for this costs only rounding error in the value.
pub(crate) const LEAST_SHIFT: f64 = 2.0;

/// The rounding error of a residual whose terms have this size.
pub(crate) fn in_residual(terms: f64) -> f64 {
    RESIDUAL * EPSILON * terms
}

/// The rounding error of a value whose terms have this size.
pub(crate) fn in_value(terms: f64) -> f64 {
    VALUE * EPSILON * terms
}

/// The rounding error of a Lagrangian bound whose terms have this size. It covers the change to the eigenbasis too.
pub(crate) fn in_relaxation(terms: f64) -> f64 {
    64.0 * EPSILON * terms
}

/// The backward error of LDLᵀ without pivoting, where negative pivots add `growth` to |L||D||Lᵀ|.
pub(crate) fn in_factor(growth: f64) -> f64 {
    4.0 * EPSILON * growth
}

/// The size below which an eigenvalue of the Schur complement NᵀK⁻¹N has no reliable sign, given ‖K⁻¹N‖.
pub(crate) fn in_schur_complement(size: f64) -> f64 {
    64.0 * EPSILON * size
}

/// The rounding error in the value of a caller's function: a few operations on terms as large as the value.
pub(crate) fn in_function(value: f64) -> f64 {
    10.0 * EPSILON * value.abs()
}
