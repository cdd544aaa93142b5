//! One Lanczos step, on one lane or on two. A *lane* is one of several recurrences whose vectors are interleaved, so
//! that they share each sweep over the matrix.
//!
//! Vectors are held unscaled, as βⱼ₋₁qⱼ, so a step is one sweep over the matrix and one fused pass.

use std::array::from_fn;

use super::woven;
use crate::context::{Buffer, Space};
use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::lanes::Lane;
use crate::sparse::{Matrix, Update};

/// How a [`Pair`] holds its older and its newer vector in one buffer.
#[derive(Clone, Copy, PartialEq)]
enum Arrangement {
    /// The older vector is the first half of the buffer.
    OlderFirst,
    /// The newer vector is the first half of the buffer.
    NewerFirst,
    /// Each variable's entries of the older vector are followed by those of the newer. See [`woven`].
    Woven,
}

/// The last two Lanczos vectors of each of `L` interleaved recurrences, unscaled, and their lengths.
pub(super) struct Pair<const L: usize> {
    /// Both Lanczos vectors. A step replaces the older with the next.
    vectors: Buffer,
    arrangement: Arrangement,
    /// For each lane, the lengths of the older and the newer vector. The older's is infinite before the first step.
    lengths: [[f64; 2]; L],
    /// Workspace for the product with A.
    pub scratch: Vec<f64>,
}

impl<const L: usize> Default for Pair<L> {
    fn default() -> Self {
        let (vectors, scratch) = Default::default();
        Self { vectors, arrangement: Arrangement::OlderFirst, lengths: [[0.0; 2]; L], scratch }
    }
}

impl<const L: usize> Pair<L> {
    /// The last two Lanczos vectors of one lane, unscaled: the older, then the newer.
    pub fn vectors(&self, lane: usize) -> [Lane<'_>; 2] {
        match self.arrangement {
            Arrangement::Woven => [lane, L + lane].map(|index| Lane::new(&self.vectors, 2 * L, index)),
            _ => self.halves().map(|half| Lane::new(half, L, lane)),
        }
    }

    /// The two halves of the buffer. Unless the vectors are woven, these are the older and the newer.
    fn halves(&self) -> [&[f64]; 2] {
        let (first, second) = self.vectors.split_at(self.vectors.len() / 2);
        if self.arrangement == Arrangement::NewerFirst { [second, first] } else { [first, second] }
    }

    /// Resizes the pair to n entries a lane, and returns the [`Self::halves`] of its buffer to be overwritten.
    fn reset(&mut self, n: usize, arrangement: Arrangement) -> [&mut [f64]; 2] {
        self.vectors.fit(2 * L * n);
        self.arrangement = arrangement;
        halves_mut(&mut self.vectors, arrangement)
    }

    /// Takes one Lanczos step on every lane, and returns each lane's coefficients (αⱼ, βⱼ). A lane's new vector is also
    /// written to its entry of `copies`, unless that is empty.
    pub fn step(&mut self, op: Projected, copies: [&mut [f64]; 2]) -> Result<[(f64, f64); L]> {
        let coefficients = match op.hessian.multiplied_matrix().and_then(Matrix::tiles) {
            Some(tiled) if self.arrangement == Arrangement::Woven => {
                woven::step(op, tiled, &mut self.vectors, self.lengths, copies)?
            }
            _ => self.step_apart(op, copies)?,
        };
        self.lengths = from_fn(|lane| [self.lengths[lane][1], coefficients[lane].1]);
        Ok(coefficients)
    }

    /// The step of [`Self::step`] on vectors that are not woven. It leaves the lengths as they were.
    fn step_apart(&mut self, op: Projected, copies: [&mut [f64]; 2]) -> Result<[(f64, f64); L]> {
        let [next, current] = halves_mut(&mut self.vectors, self.arrangement);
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
        for (lane, copy) in copies.into_iter().enumerate().filter(|(_, copy)| !copy.is_empty()) {
            op.space().copy_lane(Lane::new(next, L, lane), copy);
        }
        self.arrangement = match self.arrangement {
            Arrangement::OlderFirst => Arrangement::NewerFirst,
            _ => Arrangement::OlderFirst,
        };
        Ok(from_fn(|lane| (alpha[lane], beta[lane])))
    }
}

impl Pair<1> {
    /// Sets the state from which the next Lanczos step on `op` goes on: the unscaled `current` vector of this `length`,
    /// and the `previous` vector with its length, which is `None` at the start of a recurrence.
    pub fn load(&mut self, op: Projected, previous: Option<(&[f64], f64)>, current: &[f64], length: f64) {
        self.lengths = [[previous.map_or(f64::INFINITY, |(_, length)| length), length]];
        let previous = previous.map(|(vector, _)| vector);
        if woven::is_suited(op) {
            self.reset(current.len(), Arrangement::Woven);
            return op.space().interleave(previous, current, &mut self.vectors);
        }
        let [older, newer] = self.reset(current.len(), Arrangement::OlderFirst);
        newer.copy_from_slice(current);
        match previous {
            Some(previous) => older.copy_from_slice(previous),
            None => older.fill(0.0),
        }
    }
}

impl Pair<2> {
    /// Interleaves the vectors of two single recurrences on one operator into the two lanes of this pair.
    pub fn join(&mut self, space: &Space, [first, second]: [&Pair<1>; 2]) {
        for (k, both) in self.reset(first.vectors.len() / 2, first.arrangement).into_iter().enumerate() {
            space.interleave(Some(first.halves()[k]), second.halves()[k], both);
        }
        self.lengths = [first.lengths[0], second.lengths[0]];
    }

    /// Copies the vectors and lengths of one lane out into the single recurrence's `pair`.
    pub fn copy_lane(&self, space: &Space, lane: usize, pair: &mut Pair<1>) {
        for (both, copy) in self.halves().into_iter().zip(pair.reset(self.vectors.len() / 4, self.arrangement)) {
            space.copy_lane(Lane::new(both, 2, lane), copy);
        }
        pair.lengths = [self.lengths[lane]];
    }
}

/// Splits the buffer of a [`Pair`] as [`Pair::halves`] does.
fn halves_mut(vectors: &mut [f64], arrangement: Arrangement) -> [&mut [f64]; 2] {
    let (first, second) = vectors.split_at_mut(vectors.len() / 2);
    if arrangement == Arrangement::NewerFirst { [second, first] } else { [first, second] }
}
