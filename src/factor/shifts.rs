//! The search for a shift σ at which A + σI is positive definite.
//!
//! Each trial costs a factorisation, and −λ₁ may lie at any of some thirty decades from the first guess. So the
//! distance from the guess grows faster than geometrically, or, once some shift is known to succeed, is bisected in its
//! exponent.

/// After the first shift fails to give a positive definite matrix, its distance from the search's origin is multiplied
/// by this factor. The factor itself then grows fourfold with each failure, up to 1/√ε.
pub(super) const FIRST_GROWTH: f64 = 16.0;

/// The shifts σ at which to try factoring A + σI, in rising order: `origin` + `distance`, and then ever farther from
/// `origin`. `safe` is a shift that is known to succeed, or infinity. The sequence ends when it overflows.
pub(crate) fn trial_shifts(origin: f64, distance: f64, safe: f64) -> impl Iterator<Item = f64> {
    let to_safe = safe - origin;
    let next = move |&(distance, growth): &(f64, f64)| {
        // Below a safe shift, the distance becomes its geometric mean with the safe distance, and at least doubles.
        let farther = if to_safe.is_finite() && to_safe > distance {
            (distance.sqrt() * to_safe.sqrt()).max(2.0 * distance)
        } else {
            distance * growth
        };
        Some((farther.max(f64::MIN_POSITIVE), (4.0 * growth).min(f64::EPSILON.recip().sqrt())))
    };
    std::iter::successors(Some((distance, FIRST_GROWTH)), next)
        .map(move |(distance, _)| origin + distance)
        .take_while(|shift| shift.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trials_to_pass(distance: f64, safe: f64, needed: f64) -> Option<usize> {
        trial_shifts(0.0, distance, safe).position(|shift| shift > needed)
    }

    /// Growth by 2⁴, 2⁶, … 2²⁰ makes 2¹⁰⁸ in nine steps, and 2⁸⁸ in eight.
    #[test]
    fn thirty_decades_take_nine_more_trials() {
        assert_eq!(trials_to_pass(1.0, f64::INFINITY, 1e30), Some(9));
    }

    /// The decimal exponent of the trial shift goes 0, 16, 24, 28.
    #[test]
    fn a_safe_shift_is_approached_by_bisecting_the_exponent() {
        assert_eq!(trials_to_pass(1.0, 1e32, 1e27), Some(3));
    }

    #[test]
    fn the_search_ends_even_from_a_distance_of_zero() {
        assert_eq!([f64::INFINITY, 1.0].map(|safe| trials_to_pass(0.0, safe, f64::MAX)), [None; 2]);
    }
}
