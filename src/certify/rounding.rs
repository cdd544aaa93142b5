//! How large rounding errors are. Here ε is the spacing of doubles at 1.
//!
//! An error that is relative to the terms that were summed is the effect of changing each entry by a few ε, and is
//! *conceded*: it does not count against a tolerance. An error that is relative to a norm is not conceded. It lowers a
//! bound, or calls for another method.

const EPSILON: f64 = f64::EPSILON;

/// Rounding moves a Ritz value by at most RITZ_VALUE·ε‖A‖ (Greenbaum, 1989). A proved lower bound on λ₁ is lowered by
/// as much.
pub(crate) const RITZ_VALUE: f64 = 2.0;
/// A floor (a proved lower bound on λ₁) is sought no higher than θ − CLOSEST_FLOOR·ε‖A‖, for the lowest Ritz value θ.
/// Both numbers have rounding errors, and the proof needs a distance between them.
pub(crate) const CLOSEST_FLOOR: f64 = 6.0;

/// The secular equation is solved with μ + λ₁ ≥ LEAST_SHIFT·ε‖A‖. Raising a smaller shift to that bound changes the
/// objective's value only by rounding error.
pub(crate) const LEAST_SHIFT: f64 = 2.0;

/// In a least-squares fit of multipliers, a constraint's normal counts as dependent if its part orthogonal to the
/// others is below this fraction of its terms. A smaller threshold would make the multipliers too large to use.
pub(crate) const MULTIPLIER_DEPENDENCE: f64 = 1e-11;
/// The entry-wise backward error of every claim: it holds for data with |δaᵢⱼ| ≤ CONCEDED·|aᵢⱼ|.
const CONCEDED: f64 = 16.0 * EPSILON;

/// The smallest residual that can be relied on, 16ε‖A‖‖x‖: the rounding error of a few products. `rounding` is ε‖A‖,
/// and `length` is ‖x‖.
pub(crate) fn least_residual(rounding: f64, length: f64) -> f64 {
    16.0 * rounding * length
}

/// √ε·`size`: the error of a root, or of a Ritz value from a short recurrence, where only half the digits can be
/// trusted.
pub(crate) fn half_precision_error(size: f64) -> f64 {
    EPSILON.sqrt() * size
}

/// The rounding error of a residual whose terms have the magnitude `terms`. The factor 256 covers a sum of some
/// thousand Krylov vectors.
pub(crate) fn residual_rounding(terms: f64) -> f64 {
    256.0 * EPSILON * terms
}

/// The rounding error of an objective value whose terms have magnitudes that sum to `terms`.
pub(crate) fn value_rounding(terms: f64) -> f64 {
    CONCEDED * terms
}

/// The optimality gap that a method with norm-wise errors leaves in a ball of radius r, where `size` is ‖A‖r² + ‖a‖r.
/// It covers the distance from λ₁ to its proved lower bound, and the least residual, each over a diameter.
pub(crate) fn normwise_error(size: f64) -> f64 {
    128.0 * EPSILON * size
}

/// How far inexact products can move a lower bound over a ball of radius r. `size` is η‖A‖r², for the products'
/// measured relative error η.
///
/// η is one sample, and cannot show a systematic error, such as that of entries rounded to single precision. The factor
/// 16 covers both shortcomings, in the value and in the residual's contribution over a diameter. In n
/// dimensions the sample is t times too small with probability about t⁻ⁿ, so below seven the factor is 4·10^(4/n).
pub(crate) fn noisy_bound_error(size: f64, n: usize) -> f64 {
    (4.0 * 1e4f64.powf((n as f64).recip())).max(16.0) * size
}

/// The error (2 + √n)·ε‖A‖ of an eigenvalue from a dense decomposition of dimension n, where `norm` is ‖A‖. It grows
/// like a sum of n random errors.
pub(crate) fn dense_eigenvalue_error(n: usize, norm: f64) -> f64 {
    (RITZ_VALUE + (n as f64).sqrt()) * EPSILON * norm
}

/// The error (2 + √k)·ε‖B‖ of a singular value from a dense decomposition, where k is B's larger dimension and `norm`
/// is ‖B‖.
pub(crate) fn singular_value_error(k: usize, norm: f64) -> f64 {
    dense_eigenvalue_error(k, norm)
}

/// The amount that may be added to a diagonal entry whose terms have the magnitude `terms`, so that a semidefinite
/// matrix has a Cholesky factor. A zero row gets a pivot so small that any slope along it leads out of every ball.
pub(crate) fn diagonal_concession(terms: f64) -> f64 {
    CONCEDED * terms + 1e-290
}

/// The least distance below an eigenvalue at which a Cholesky factorisation can prove a lower bound on it. `terms` is
/// the magnitude of the terms in the eigenvalue's Rayleigh quotient.
pub(crate) fn cholesky_floor_error(terms: f64) -> f64 {
    2.0 * EPSILON * terms
}

/// The rounding error of a Lagrangian lower bound whose terms have the magnitude `terms`, the change to the eigenbasis
/// included.
pub(crate) fn relaxation_rounding(terms: f64) -> f64 {
    64.0 * EPSILON * terms
}

/// The backward error of LDLᵀ without pivoting, where negative pivots add `growth` to |L||D||Lᵀ|.
fn ldlt_backward_error(growth: f64) -> f64 {
    4.0 * EPSILON * growth
}

/// The part of the backward error of LDLᵀ in one row that is not conceded. The row's diagonal entry has the magnitude
/// `terms`, and negative pivots add `growth` to it.
pub(crate) fn unconceded_growth(growth: f64, terms: f64) -> f64 {
    ldlt_backward_error(growth) - value_rounding(terms)
}

/// The threshold below which an eigenvalue of the Schur complement NᵀK⁻¹N has no reliable sign. `size` is the magnitude
/// of the complement's terms.
pub(crate) fn schur_rounding(size: f64) -> f64 {
    64.0 * EPSILON * size
}

/// The rounding error in the value of a caller's function: a few operations on terms as large as the value.
pub(crate) fn function_rounding(value: f64) -> f64 {
    10.0 * EPSILON * value.abs()
}
