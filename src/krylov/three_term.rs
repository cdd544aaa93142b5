//! One Lanczos step, on one lane or on two. A *lane* is one of several recurrences whose vectors are interleaved, so
//! that they share each sweep over the matrix.
//!
//! Vectors are held unscaled, as βⱼ₋₁qⱼ, so a step is one sweep over the matrix and one fused pass.

use std::array::from_fn;

use crate::context::{Buffer, Space};
use crate::error::Result;
use crate::hessian::Projected;
use crate::sparse::Update;

/// The last two Lanczos vectors of each of `L` interleaved recurrences, unscaled, and their lengths.
pub(super) struct Pair<const L: usize> {
    /// Both Lanczos vectors, one in each half of the buffer. A step overwrites the older with the next.
    vectors: Buffer,
    /// Whether the first half of `vectors` holds the newer vector.
    is_swapped: bool,
    /// For each lane, the lengths of the older and the newer vector. The older's is infinite before the first step.
    lengths: [[f64; 2]; L],
    /// Workspace for the product with A.
    pub scratch: Vec<f64>,
}

impl<const L: usize> Default for Pair<L> {
    fn default() -> Self {
        Self { vectors: Buffer::default(), is_swapped: false, lengths: [[0.0; 2]; L], scratch: Vec::new() }
    }
}

impl<const L: usize> Pair<L> {
    /// The last two Lanczos vectors, unscaled: the older, then the newer.
    pub fn vectors(&self) -> [&[f64]; 2] {
        let (first, second) = self.vectors.split_at(self.vectors.len() / 2);
        if self.is_swapped { [second, first] } else { [first, second] }
    }

    /// Resizes the two Lanczos vectors to n entries a lane, and returns them (older, newer) to be overwritten.
    fn vectors_mut(&mut self, n: usize) -> [&mut [f64]; 2] {
        self.vectors.fit(2 * L * n);
        halves(&mut self.vectors, self.is_swapped)
    }

    /// Takes one Lanczos step on every lane, and returns each lane's coefficients (αⱼ, βⱼ).
    pub fn step(&mut self, op: Projected) -> Result<[(f64, f64); L]> {
        let [next, current] = halves(&mut self.vectors, self.is_swapped);
        // w = Aqⱼ − βⱼ₋₁qⱼ₋₁ overwrites the older vector, and αⱼ = qⱼᵀw.
        let gain = self.lengths.map(|[_, length]| 1.0 / length);
        let keep = self.lengths.map(|[before, length]| -length / before);
        let inner = op.hessian.sweep(Update { x: current, y: next, gain, keep }, &mut self.scratch)?;
        let alpha: [f64; L] = from_fn(|lane| inner[lane] / self.lengths[lane][1]);

        // βⱼqⱼ₊₁ = P(w − αⱼqⱼ). The projection P onto the face comes last, or rounding errors along the face's normals
        // would grow from step to step.
        let weights: [f64; L] = from_fn(|lane| -alpha[lane] / self.lengths[lane][1]);
        let mut beta = [0.0; L];
        op.null_space.axpy_and_project(next, &weights, current, &mut beta);
        self.is_swapped = !self.is_swapped;
        self.lengths = from_fn(|lane| [self.lengths[lane][1], beta[lane]]);
        Ok(from_fn(|lane| (alpha[lane], beta[lane])))
    }
}

impl Pair<1> {
    /// Sets the state from which the next Lanczos step goes on: the unscaled `current` vector of this `length`, and the
    /// `previous` vector with its length, which is `None` at the start of a recurrence.
    pub fn load(&mut self, previous: Option<(&[f64], f64)>, current: &[f64], length: f64) {
        let [older, newer] = self.vectors_mut(current.len());
        newer.copy_from_slice(current);
        match previous {
            Some((previous, _)) => older.copy_from_slice(previous),
            None => older.fill(0.0),
        }
        self.lengths = [[previous.map_or(f64::INFINITY, |(_, length)| length), length]];
    }
}

impl Pair<2> {
    /// Interleaves the vectors of two single recurrences into the two lanes of this pair.
    pub fn join(&mut self, space: &Space, [first, second]: [&Pair<1>; 2]) {
        for (k, both) in self.vectors_mut(first.vectors()[0].len()).into_iter().enumerate() {
            space.interleave(first.vectors()[k], second.vectors()[k], both);
        }
        self.lengths = [first.lengths[0], second.lengths[0]];
    }

    /// Copies the vectors and lengths of one lane out into the single recurrence's `pair`.
    pub fn copy_lane(&self, space: &Space, lane: usize, pair: &mut Pair<1>) {
        for (both, copy) in self.vectors().into_iter().zip(pair.vectors_mut(self.vectors.len() / 4)) {
            space.copy_lane::<2>(both, lane, copy);
        }
        pair.lengths = [self.lengths[lane]];
    }
}

/// Splits the buffer of a [`Pair`] into its older and its newer vector.
fn halves(vectors: &mut [f64], is_swapped: bool) -> [&mut [f64]; 2] {
    let (first, second) = vectors.split_at_mut(vectors.len() / 2);
    if is_swapped { [second, first] } else { [first, second] }
}
