//! The later terms of x = Σ yⱼqⱼ, summed while their vectors are at hand, so that a second pass can stop short of them.
//!
//! Let (T + μI)y = −γe₁, and let S be T from row m on. From there on, y is a multiple of z = (S + μI)⁻¹e₁. For a fixed μ,
//! the sum Σ zⱼqⱼ follows from S + μI = LDLᵀ one term at a time, as in conjugate gradients:
//!
//! ```text
//! pⱼ₊₁ = qⱼ₊₁ − lⱼpⱼ,    uⱼ₊₁ = −lⱼuⱼ,    Σ zⱼqⱼ = Σ (uⱼ/dⱼ)pⱼ.
//! ```
//!
//! μ is not known in advance. But its error falls as the square of the residual, and the later terms as the residual
//! itself. So after about a third of the steps, the μ at hand is good enough for all the terms to come.

use crate::context::buffer::Buffer;
use crate::context::space::{LOCAL, Space};
use crate::linalg::lanes;
use crate::linalg::tridiagonal::Tridiagonal;

/// The share of the residual that a stale μ may add. It is orthogonal to the rest, so the total grows by half a percent.
const STALE_SHARE: f64 = 0.1;

/// A solution of (T + μI)y = −γe₁, and the residual that is wanted of x in the end.
#[derive(Clone, Copy)]
pub(crate) struct Shifted<'y> {
    pub y: &'y [f64],
    pub multiplier: f64,
    pub target: f64,
}

impl Shifted<'_> {
    /// Whether the terms to come would bear a change of μ as large as that from `earlier`. This is only a guess.
    pub(super) fn has_settled(&self, t: Tridiagonal, gamma: f64, earlier: f64) -> bool {
        let to_come = LOCAL.norm(self.y) * (t.outside_residual(self.y) / gamma);
        (self.multiplier - earlier).abs() * to_come <= STALE_SHARE * self.target
    }
}

pub(super) struct Tail {
    /// m, the number of its first vector.
    pub first: usize,
    multiplier: f64,
    /// The sum, and then p.
    vectors: Buffer,
    /// uⱼ, and βⱼ₋₁lⱼ₋₁. `None` until the first vector has come.
    carried: Option<(f64, f64)>,
    /// Two vectors are at hand at a time, so every other update waits to share a pass with the next.
    waiting: Option<Update>,
}

/// sum ← sum + weight·p, and then p ← gain·vector − ratio·p.
#[derive(Clone, Copy)]
struct Update {
    weight: f64,
    gain: f64,
    ratio: f64,
}

impl Tail {
    /// In the memory of a `stale` one, if there is one.
    pub fn new(stale: Option<Self>, dim: usize, first: usize, multiplier: f64) -> Self {
        let cleared = |Self { mut vectors, .. }| {
            vectors.fill(0.0);
            vectors
        };
        let vectors = stale.map_or_else(|| Buffer::zeros(2 * dim), cleared);
        Self { first, multiplier, vectors, carried: None, waiting: None }
    }

    /// x += weight·Σ zⱼqⱼ.
    pub fn add_to(&self, space: &Space, weight: f64, x: &mut [f64]) {
        let (sum, direction) = self.vectors.split_at(x.len());
        let terms = [(weight, sum), (self.waiting.map_or(0.0, |update| weight * update.weight), direction)];
        space.add_terms(x, terms.len(), |k| terms[k]);
    }

    /// Takes in αⱼ and βⱼ, with βⱼ₋₁qⱼ and βⱼqⱼ₊₁ as one lane of `pair`. `None` if S + μI is no longer positive definite.
    pub fn extended<const L: usize>(
        mut self,
        space: &Space,
        (alpha, beta): (f64, f64),
        pair: [&[f64]; 2],
        lane: usize,
    ) -> Option<Self> {
        let (weight, ratio, forward) = match self.carried {
            None => (0.0, 0.0, 1.0),
            Some((forward, eliminated)) => {
                let pivot = Some(alpha + self.multiplier - eliminated).filter(|&pivot| pivot >= f64::MIN_POSITIVE)?;
                (forward / pivot, beta / pivot, -forward * (beta / pivot))
            }
        };
        self.carried = Some((forward, beta * ratio));
        // The vector that ends a recurrence has no weight, and may have no length.
        let update = Update { weight, ratio, gain: if beta > 0.0 { 1.0 / beta } else { 0.0 } };
        match self.waiting.take() {
            None => self.waiting = Some(update),
            Some(earlier) => self.apply::<L>(space, [earlier, update], pair, lane),
        }
        Some(self)
    }

    fn apply<const L: usize>(&mut self, space: &Space, updates: [Update; 2], pair: [&[f64]; 2], lane: usize) {
        let n = self.vectors.len() / 2;
        space.fold_chunks(
            n,
            2 * L + 4,
            self.vectors.split_at_mut(n).into(),
            #[inline(always)]
            |at, [sum, direction]| {
                let pair = pair.map(|vector| &lanes::rows::<L>(vector)[at.clone()]);
                // A constant lane lets the compiler use vector registers.
                match lane {
                    0 => apply_piece(sum, direction, updates, pair, 0),
                    _ => apply_piece(sum, direction, updates, pair, L - 1),
                }
                []
            },
        );
    }

    /// The multiple of the sum that stands for the later terms of `solution`, unless it is too far from them.
    pub fn weight(&self, t: Tridiagonal, gamma: f64, solution: Shifted) -> Option<f64> {
        let (&before, later) = solution.y.get(self.first - 1..)?.split_first()?;
        let link = t.off_diagonal[self.first - 1];
        let weight = -link * before;
        let s = t.suffix(self.first);
        let mut reciprocals = Vec::new();
        let mut error: Vec<f64> = (0..s.len()).map(|j| if j == 0 { weight } else { 0.0 }).collect();
        s.factor(0.0, self.multiplier, &mut reciprocals).then(|| s.solve(&reciprocals, &mut error))?;
        LOCAL.axpy(&mut error, -1.0, later);

        let inside = s.shifted_product_norm(solution.multiplier, &error);
        let at_ends = (link * error.first().unwrap_or(&0.0)).hypot(s.outside_residual(&error));
        // x is scaled back to its length, and scaling by 1 + δ adds δg to the residual.
        let length = LOCAL.norm(solution.y);
        let by_scaling = (LOCAL.dot(later, &error) / length / length).abs() * gamma;
        (inside.hypot(at_ends) + by_scaling <= STALE_SHARE * solution.target).then_some(weight)
    }
}

#[inline(always)]
fn apply_piece<const L: usize>(
    sum: &mut [f64],
    direction: &mut [f64],
    updates: [Update; 2],
    [older, newer]: [&[[f64; L]]; 2],
    lane: usize,
) {
    for (((sum, direction), older), newer) in sum.iter_mut().zip(direction).zip(older).zip(newer) {
        for (Update { weight, gain, ratio }, entry) in updates.into_iter().zip([older[lane], newer[lane]]) {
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

    /// On A = T from e₁, the Lanczos vectors are the unit vectors. They are in the second of two lanes.
    fn summed(multiplier: f64) -> Option<Tail> {
        let unit = |j: usize| -> Vec<f64> { (0..=K).flat_map(|i| [7.0, f64::from(i == j)]).collect() };
        let start = Tail::new(None, K + 1, FIRST, multiplier);
        (FIRST..=K).try_fold(start, |tail, j| tail.extended::<2>(&LOCAL, (2.0, 1.0), [&unit(j - 1), &unit(j)], 1))
    }

    #[test]
    fn the_sum_is_the_later_terms_and_a_stale_one_is_refused() {
        // (T + ½I)y = −e₁ has yⱼ = (−½)ʲ, but for 2⁻ᴷ.
        let y: Vec<f64> = (1..=K).map(|j| (-0.5f64).powi(j as i32)).collect();
        let solution = Shifted { y: &y, multiplier: 0.5, target: 1e-8 };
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
