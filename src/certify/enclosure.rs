//! Lower bounds on the eigenvalues λ₁ ≤ λ₂ ≤ … of Av = λMv, from Ritz pairs (θⱼ, vⱼ) and one proved level ℓ.
//!
//! Let the vⱼ be orthonormal in M, with the residuals rⱼ = Avⱼ − θⱼMvⱼ. For a t below ℓ and θᵢ,
//!
//! ```text
//! Σⱼ eⱼ/(θⱼ − t) ≤ 1,  over j ≥ i        ⇒        λᵢ ≥ t.
//! ```
//!
//! The *energies* eⱼ depend on what was proved of ℓ:
//!
//! | Proved | eⱼ | Because |
//! |---|---|---|
//! | A − ℓM ⪰ 0 on the complement of the vⱼ | rⱼᵀM⁻¹rⱼ/(ℓ − t) | A − tM ⪰ 0 orthogonally to v₁, …, vᵢ₋₁, by Schur's complement |
//! | no more eigenvalues lie below ℓ than there are vⱼ, and all θⱼ < ℓ | rⱼᵀM⁻¹rⱼ/(ℓ − θⱼ) | Lehmann (1949) |
//!
//! The first holds for any eⱼ with (zᵀrⱼ)² ≤ eⱼ·zᵀ(A − tM)z on the complement. Both bound the matrix of the residuals'
//! inner products by its diagonal, through Cauchy and Schwarz. If every pair from i on is missing, the bound is ℓ.

/// The steps of bisection for each bound. They halve the exponent of its distance from the Ritz value.
const BISECTIONS: usize = 24;

/// A Ritz pair as the bounds see it.
#[derive(Clone, Copy)]
pub(crate) struct Deflated {
    /// The pair's number among all pairs, from 0 for the lowest.
    pub index: usize,
    /// The Ritz value θ, lowered by its errors.
    pub value: f64,
}

/// Lower bounds on the `count` lowest eigenvalues, given the `pairs` and the proved `level` ℓ. `energy(j, ℓ − t)` is
/// the energy of the pair with the index j.
pub(crate) fn enclose(count: usize, level: f64, pairs: &[Deflated], energy: impl Fn(usize, f64) -> f64) -> Vec<f64> {
    let bound = |i: usize| {
        let later = &pairs[pairs.partition_point(|pair| pair.index < i)..];
        let ceiling = later.iter().fold(level, |least, pair| least.min(pair.value));
        // t = ceiling − distance. The differences are taken first, so that a tiny distance is not lost.
        let holds = |distance: f64| {
            let term =
                |pair: &Deflated| energy(pair.index, level - ceiling + distance) / (pair.value - ceiling + distance);
            later.iter().map(term).sum::<f64>() <= 1.0
        };
        let (mut near, mut far) = (f64::MIN_POSITIVE, f64::MAX.sqrt());
        if holds(near) {
            return ceiling;
        }
        if !holds(far) {
            return f64::NEG_INFINITY;
        }
        for _ in 0..BISECTIONS {
            let middle = near.sqrt() * far.sqrt();
            if holds(middle) { far = middle } else { near = middle }
        }
        ceiling - far
    };
    (0..count).map(bound).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For [[0, 2], [2, 3]] and v = e₁, the complement has the floor 3, and the eigenvalues are −1 and 4. Both bounds
    /// on λ₁ are then exact.
    #[test]
    fn both_bounds_are_sharp_in_two_dimensions() {
        let pairs = [Deflated { index: 0, value: 0.0 }];
        let by_floor = enclose(2, 3.0, &pairs, |_, distance| 4.0 / distance);
        let by_count = enclose(2, 4.0, &pairs, |_, _| 4.0 / 4.0);
        for (bounds, second) in [(by_floor, 3.0), (by_count, 4.0)] {
            assert!((-1.001..=-1.0).contains(&bounds[0]) && bounds[1] == second, "{bounds:?}");
        }
    }

    #[test]
    fn an_unknown_energy_gives_no_bound() {
        let pairs = [Deflated { index: 0, value: 0.0 }];
        for energy in [f64::INFINITY, f64::NAN] {
            assert_eq!(enclose(2, 1.0, &pairs, |_, _| energy), [f64::NEG_INFINITY, 1.0]);
        }
    }
}
