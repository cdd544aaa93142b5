//! The later terms of x = Σ yⱼqⱼ, summed while their vectors are at hand, so that a second pass can stop short of them.
//!
//! Let (T + μI)y = −γe₁, and let S be T from row m on. From there on, y is a multiple of z = (S + μI)⁻¹e₁. For a
//! fixed μ, the sum Σ zⱼqⱼ follows from S + μI = LDLᵀ one term at a time, as in conjugate gradients:
//!
//! ```text
//! pⱼ₊₁ = qⱼ₊₁ − lⱼpⱼ,    uⱼ₊₁ = −lⱼuⱼ,    Σ zⱼqⱼ = Σ (uⱼ/dⱼ)pⱼ.
//! ```
//!
//! μ is not known in advance. But its error falls as the square of the residual, and the later terms as the residual
//! itself. So after about a third of the steps, the μ at hand is good enough for all the terms to come.

use crate::context::{Buffer, CHUNK, LOCAL, Space};
use crate::linalg::Tridiagonal;
use crate::linalg::lanes::Lane;

/// A tail that was summed at an outdated multiplier μ is used only if it adds at most this share of the target
/// residual. The addition is orthogonal to the rest of the residual, so the total grows by half a percent.
const STALE_SHARE: f64 = 0.1;

/// A solution y of the Lanczos system (T + μI)y = −γe₁, and the residual that is wanted of x = Σ yⱼqⱼ in the end.
#[derive(Clone, Copy)]
pub(crate) struct ShiftedSolution<'y> {
    /// The coefficients of the solution x in the Lanczos basis.
    pub y: &'y [f64],
    /// The shift μ in the Lanczos system (T + μI)y = −γe₁.
    pub multiplier: f64,
    /// The tolerance on the residual ‖(A + μI)x + g‖ of the final solution x.
    pub target: f64,
}

impl ShiftedSolution<'_> {
    /// Guesses whether the multiplier μ has converged enough to start a tail: whether its change from `earlier`, times
    /// the estimated length of the terms still to come, is within [`STALE_SHARE`] of the target residual.
    pub(super) fn has_settled(&self, t: Tridiagonal, gamma: f64, earlier: f64) -> bool {
        let to_come = LOCAL.norm(self.y) * (t.outside_residual(self.y) / gamma);
        (self.multiplier - earlier).abs() * to_come <= STALE_SHARE * self.target
    }
}

/// The running sum Σ zⱼqⱼ over the Lanczos vectors from number m on, at one fixed multiplier μ. A multiple of it stands
/// for the later terms of the solution x = Σ yⱼqⱼ.
pub(super) struct Tail {
    /// The index m of the first Lanczos vector in the sum. The start vector has index 0.
    pub first: usize,
    /// The fixed shift μ at which the tail is summed.
    multiplier: f64,
    /// The running sum Σ (uⱼ/dⱼ)pⱼ in the first half, and the direction p in the second.
    vectors: Buffer,
    /// What the LDLᵀ recurrence carries to its next row: the entry uⱼ of the forward substitution, and the amount
    /// βⱼ₋₁lⱼ₋₁ to subtract from the next pivot. `None` until the first Lanczos vector has come.
    carried: Option<(f64, f64)>,
    /// An update of the sum that is not yet applied. Two Lanczos vectors are in memory at a time, so every other update
    /// is deferred to share one pass over memory with the next.
    deferred: Option<Update>,
}

/// The coefficients of one step of the tail: sum ← sum + weight·p, and then p ← gain·vector − ratio·p.
#[derive(Clone, Copy)]
struct Update {
    /// The coefficient uⱼ/dⱼ with which the direction p enters the sum.
    weight: f64,
    /// The factor 1/βⱼ that normalises the unscaled Lanczos vector.
    gain: f64,
    /// The subdiagonal entry lⱼ = βⱼ/dⱼ of L in S + μI = LDLᵀ.
    ratio: f64,
}

impl Tail {
    /// An empty tail that starts at Lanczos vector number `first`. It reuses the memory of a `stale` tail, if given.
    pub fn new(stale: Option<Self>, dim: usize, first: usize, multiplier: f64) -> Self {
        let cleared = |Self { mut vectors, .. }| {
            vectors.fill(0.0);
            vectors
        };
        let vectors = stale.map_or_else(|| Buffer::zeros(2 * dim), cleared);
        Self { first, multiplier, vectors, carried: None, deferred: None }
    }

    /// Adds a multiple of the tail's sum to x, the deferred term included: x += weight·Σ zⱼqⱼ.
    pub fn add_to(&self, space: &Space, weight: f64, x: &mut [f64]) {
        let (sum, direction) = self.vectors.split_at(x.len());
        let terms = [(weight, sum), (self.deferred.map_or(0.0, |update| weight * update.weight), direction)];
        space.add_terms(x, terms.len(), |k| terms[k]);
    }

    /// Extends the tail by one Lanczos step, with coefficients αⱼ and βⱼ, and with the vectors βⱼ₋₁qⱼ and βⱼqⱼ₊₁ as
    /// `pair`. `None` if the shifted tridiagonal matrix S + μI is no longer positive definite.
    pub fn extended(mut self, space: &Space, (alpha, beta): (f64, f64), pair: [Lane; 2]) -> Option<Self> {
        // dⱼ = αⱼ + μ − βⱼ₋₁lⱼ₋₁,  lⱼ = βⱼ/dⱼ,  weight = uⱼ/dⱼ,  uⱼ₊₁ = −lⱼuⱼ.
        let (weight, ratio, forward) = match self.carried {
            None => (0.0, 0.0, 1.0),
            Some((forward, eliminated)) => {
                let pivot = Some(alpha + self.multiplier - eliminated).filter(|&pivot| pivot >= f64::MIN_POSITIVE)?;
                (forward / pivot, beta / pivot, -forward * (beta / pivot))
            }
        };
        self.carried = Some((forward, beta * ratio));
        // The Lanczos vector that ends a recurrence has no weight in the sum, and its length β may be zero.
        let update = Update { weight, ratio, gain: if beta > 0.0 { 1.0 / beta } else { 0.0 } };
        match self.deferred.take() {
            None => self.deferred = Some(update),
            Some(earlier) => self.apply(space, [earlier, update], pair),
        }
        Some(self)
    }

    /// Applies two consecutive updates to the sum and the direction p in one pass, with the two vectors of `pair`.
    fn apply(&mut self, space: &Space, updates: [Update; 2], [older, newer]: [Lane; 2]) {
        let n = self.vectors.len() / 2;
        space.fold_chunks(
            n,
            8,
            self.vectors.split_at_mut(n).into(),
            #[inline(always)]
            |at, [sum, direction]| {
                let [first, second] = &mut [[0.0; CHUNK]; 2];
                apply_piece(sum, direction, updates, [older.chunk(at.clone(), first), newer.chunk(at, second)]);
                []
            },
        );
    }

    /// The multiple of the tail's sum that stands for the later terms of `solution`. `None` if using the sum would add
    /// more than [`STALE_SHARE`] of the target to the residual, as when μ has moved since the tail began.
    pub fn weight(&self, t: Tridiagonal, gamma: f64, solution: ShiftedSolution) -> Option<f64> {
        let (&before, later) = solution.y.get(self.first - 1..)?.split_first()?;
        let coupling = t.off_diagonal[self.first - 1];
        // At the tail's own μ, the later entries of y are weight·z, where weight = −βₘ₋₁yₘ₋₁ and z = (S + μI)⁻¹e₁.
        let weight = -coupling * before;
        let s = t.suffix(self.first);
        let mut reciprocals = Vec::new();
        // error = weight·z − (the later entries of y).
        let mut error: Vec<f64> = (0..s.len()).map(|j| if j == 0 { weight } else { 0.0 }).collect();
        s.factor(0.0, self.multiplier, &mut reciprocals).then(|| s.solve(&reciprocals, &mut error))?;
        LOCAL.axpy(&mut error, -1.0, later);

        // The error adds (S + μI)·error to the residual, and one entry each in the rows just before and just after S.
        let inside = s.shifted_product_norm(solution.multiplier, &error);
        let at_ends = (coupling * error.first().unwrap_or(&0.0)).hypot(s.outside_residual(&error));
        // The solution x is later scaled back to its length, and scaling by 1 + δ adds δg to the residual.
        let length = LOCAL.norm(solution.y);
        let by_scaling = (LOCAL.dot(later, &error) / length / length).abs() * gamma;
        (inside.hypot(at_ends) + by_scaling <= STALE_SHARE * solution.target).then_some(weight)
    }
}

/// Applies two consecutive [`Update`]s to one chunk of the tail's sum and direction, given that chunk of the two
/// Lanczos vectors.
#[inline(always)]
fn apply_piece(sum: &mut [f64], direction: &mut [f64], updates: [Update; 2], [older, newer]: [&[f64]; 2]) {
    for (((sum, direction), older), newer) in sum.iter_mut().zip(direction).zip(older).zip(newer) {
        for (Update { weight, gain, ratio }, entry) in updates.into_iter().zip([older, newer]) {
            *sum += weight * *direction;
            *direction = gain * entry - ratio * *direction;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const K: usize = 61;
    const FIRST: usize = 9;
    const T: Tridiagonal = Tridiagonal { diagonal: &[2.0; K], off_diagonal: &[1.0; K] };

    /// The tail of Lanczos on A = T from e₁, whose vectors are the unit vectors. They are put in the second of two
    /// lanes.
    fn summed(multiplier: f64) -> Option<Tail> {
        let unit = |j: usize| -> Vec<f64> { (0..=K).flat_map(|i| [7.0, f64::from(i == j)]).collect() };
        let start = Tail::new(None, K + 1, FIRST, multiplier);
        (FIRST..=K).try_fold(start, |tail, j| {
            tail.extended(&LOCAL, (2.0, 1.0), [Lane::new(&unit(j - 1), 2, 1), Lane::new(&unit(j), 2, 1)])
        })
    }

    #[test]
    fn the_sum_is_the_later_terms_and_a_stale_one_is_refused() {
        // (T + ½I)y = −e₁ has yⱼ = (−½)ʲ, but for 2⁻ᴷ.
        let y: Vec<f64> = (1..=K).map(|j| (-0.5f64).powi(j as i32)).collect();
        let solution = ShiftedSolution { y: &y, multiplier: 0.5, target: 1e-8 };
        let tail = summed(0.5).unwrap();
        let mut x = vec![0.0; K + 1];
        tail.add_to(&LOCAL, tail.weight(T, 1.0, solution).unwrap(), &mut x);
        assert!((0..K).all(|j| (x[j] - if j < FIRST { 0.0 } else { y[j] }).abs() < 1e-17));

        // The later terms have a length of 1.1e-3, and a stale μ adds about its error times that.
        assert!(summed(0.5 + 1e-7).unwrap().weight(T, 1.0, solution).is_some());
        assert!(summed(0.5 + 1e-5).unwrap().weight(T, 1.0, solution).is_none());
        assert!(summed(-0.5).is_none());
    }
}
