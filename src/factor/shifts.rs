//! The search for a shift σ at which A + σI is positive definite.
//!
//! Each trial costs a factorisation, and −λ₁ may lie at any of some thirty decades from the first guess. So the
//! distance from the guess grows faster than geometrically, or, once some shift is known to succeed, is bisected in its
//! exponent.

/// After the first shift fails to give a positive definite matrix, its distance from the search's origin is multiplied
/// by this factor. The factor itself then grows fourfold with each failure, up to 1/√ε.
pub(super) const FIRST_GROWTH: f64 = 16.0;

/// The least and the greatest factor between the distances of two trials, for a search that may cross many decades.
pub(crate) const FREE_GROWTH: [f64; 2] = [2.0, f64::INFINITY];

/// The shifts σ at which to try factoring A + σI, in rising order: `origin` + `distance`, and then ever farther from
/// `origin`, each time by a factor between `least` and `most`. `safe` is a shift that is known to succeed, or infinity,
/// and is not passed over. The sequence ends when it overflows.
pub(crate) fn trial_shifts(
    origin: f64,
    distance: f64,
    safe: f64,
    [least, most]: [f64; 2],
) -> impl Iterator<Item = f64> {
    let to_safe = safe - origin;
    let next = move |&(distance, growth): &(f64, f64)| {
        // Below a safe shift, the distance d becomes the geometric mean √(d·(safe − origin)).
        let farther = if to_safe.is_finite() && to_safe > distance {
            (distance.sqrt() * to_safe.sqrt()).min(most * distance).max(least * distance).min(to_safe)
        } else {
            distance * growth.min(most)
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
        trial_shifts(0.0, distance, safe, FREE_GROWTH).position(|shift| shift > needed)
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
    fn a_fixed_growth_stops_at_the_safe_shift_and_then_goes_on() {
        let shifts: Vec<f64> = trial_shifts(-1.0, 1.0, 99.0, [8.0; 2]).take(5).collect();
        assert_eq!(shifts, [0.0, 7.0, 63.0, 99.0, 799.0]);
    }

    #[test]
    fn the_search_ends_even_from_a_distance_of_zero() {
        assert_eq!([f64::INFINITY, 1.0].map(|safe| trials_to_pass(0.0, safe, f64::MAX)), [None; 2]);
    }
}
