//! How large rounding errors are. Here ε is the spacing of doubles at 1.
//!
//! An error that is relative to the terms that were summed is the effect of changing each entry by a few ε, and is
//! conceded. An error that is relative to a norm is not. It lowers a bound, or calls for another method.

const EPSILON: f64 = f64::EPSILON;

/// The distance by which rounding moves a Ritz value, in units of ε‖A‖ (Greenbaum, 1989). Floors are lowered by it.
pub(crate) const RITZ_VALUE: f64 = 2.0;
/// No floor is sought closer to a Ritz value than this many ε‖A‖: both are uncertain, and the proof needs room.
pub(crate) const CLOSEST_FLOOR: f64 = 6.0;

/// The least shift μ + λ₁, in units of ε‖A‖. Taking a smaller one for this costs only rounding error in the value.
pub(crate) const LEAST_SHIFT: f64 = 2.0;

/// The same for a fit of multipliers, where a smaller share would make them too large to use.
pub(crate) const MULTIPLIER_DEPENDENCE: f64 = 1e-11;
/// The change in each entry that a claim concedes, relative to that entry.
const CONCEDED: f64 = 16.0 * EPSILON;

/// The residual that a few products leave in any case, for a vector of this length. `rounding` is ε‖A‖.
pub(crate) fn least_residual(rounding: f64, length: f64) -> f64 {
    16.0 * rounding * length
}

/// The error of a root, or of a Ritz value from a short recurrence, where only half its digits can be trusted.
pub(crate) fn half_precision_error(size: f64) -> f64 {
    EPSILON.sqrt() * size
}

/// The rounding error of a residual whose terms have this size: that of a sum of some thousand Krylov vectors.
pub(crate) fn residual_rounding(terms: f64) -> f64 {
    256.0 * EPSILON * terms
}

/// The rounding error of a value whose terms have this size.
pub(crate) fn value_rounding(terms: f64) -> f64 {
    CONCEDED * terms
}

/// The gap that a method leaves whose errors are relative to norms, where ‖A‖r² + ‖a‖r has this size. It is the
/// floor's distance from λ₁ and the least residual, both over a diameter.
pub(crate) fn normwise_error(size: f64) -> f64 {
    128.0 * EPSILON * size
}

/// How far inexact products can move a lower bound, where η‖A‖r² has this size for their measured relative error η.
///
/// η is one sample, and cannot show an error that repeats, such as that of entries rounded to single precision. The factor
/// covers both, in the value and in a residual's gain over a diameter.
pub(crate) fn noisy_bound_error(size: f64) -> f64 {
    16.0 * size
}

/// The error of an eigenvalue from a dense decomposition of dimension n. It grows like a sum of n errors.
pub(crate) fn dense_eigenvalue_error(n: usize, norm: f64) -> f64 {
    (RITZ_VALUE + (n as f64).sqrt()) * EPSILON * norm
}

/// What may be added to a diagonal entry, made of terms of this size, so that a semidefinite matrix has a Cholesky
/// factor. A row of zeros gets a pivot so small that any slope along it leads out of every ball.
pub(crate) fn diagonal_concession(terms: f64) -> f64 {
    CONCEDED * terms + 1e-290
}

/// How close a Cholesky factorisation can place a floor under an eigenvalue whose Rayleigh quotient has these terms.
pub(crate) fn cholesky_floor_error(terms: f64) -> f64 {
    2.0 * EPSILON * terms
}

/// The rounding error of a Lagrangian bound whose terms have this size. It covers the change to the eigenbasis too.
pub(crate) fn relaxation_rounding(terms: f64) -> f64 {
    64.0 * EPSILON * terms
}

/// The backward error of LDLᵀ without pivoting, where negative pivots add `growth` to |L||D||Lᵀ|.
pub(crate) fn ldlt_backward_error(growth: f64) -> f64 {
    4.0 * EPSILON * growth
}

/// The size below which an eigenvalue of the Schur complement NᵀK⁻¹N has no reliable sign, given its terms.
pub(crate) fn schur_rounding(size: f64) -> f64 {
    64.0 * EPSILON * size
}

/// The rounding error in the value of a caller's function: a few operations on terms as large as the value.
pub(crate) fn function_rounding(value: f64) -> f64 {
    10.0 * EPSILON * value.abs()
}
