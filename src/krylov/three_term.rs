//! One Lanczos step, on one lane or on two.
//!
//! Vectors are held unscaled, as βⱼ₋₁qⱼ, so a step is one sweep over the matrix and one fused pass.

use std::array::from_fn;

use crate::context::buffer::Buffer;
use crate::context::space::Space;
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::sparse::matrix::Update;

/// Two consecutive vectors of `L` recurrences, unscaled, and their lengths.
pub(super) struct Pair<const L: usize> {
    /// Its halves take turns to be the newer.
    vectors: Buffer,
    is_swapped: bool,
    lengths: [[f64; 2]; L],
    pub scratch: Vec<f64>,
}

impl<const L: usize> Default for Pair<L> {
    fn default() -> Self {
        Self { vectors: Buffer::default(), is_swapped: false, lengths: [[0.0; 2]; L], scratch: Vec::new() }
    }
}

impl<const L: usize> Pair<L> {
    /// The older vector, and the newer.
    pub fn vectors(&self) -> [&[f64]; 2] {
        let (first, second) = self.vectors.split_at(self.vectors.len() / 2);
        if self.is_swapped { [second, first] } else { [first, second] }
    }

    /// The same, to be overwritten by vectors of length n.
    fn room(&mut self, n: usize) -> [&mut [f64]; 2] {
        self.vectors.fit(2 * L * n);
        halves(&mut self.vectors, self.is_swapped)
    }

    /// Returns (αⱼ, βⱼ) for each lane.
    pub fn step(&mut self, op: Projected) -> Result<[(f64, f64); L]> {
        let [next, current] = halves(&mut self.vectors, self.is_swapped);
        let gain = self.lengths.map(|[_, length]| 1.0 / length);
        let keep = self.lengths.map(|[before, length]| -length / before);
        let inner = op.hessian.sweep(Update { x: current, y: next, gain, keep }, &mut self.scratch)?;
        let alpha: [f64; L] = from_fn(|lane| inner[lane] / self.lengths[lane][1]);

        // The projection comes last, or rounding errors along the normals would grow from step to step.
        let weights: [f64; L] = from_fn(|lane| -alpha[lane] / self.lengths[lane][1]);
        let mut beta = [0.0; L];
        op.null_space.axpy_and_project(next, &weights, current, &mut beta);
        self.is_swapped = !self.is_swapped;
        self.lengths = from_fn(|lane| [self.lengths[lane][1], beta[lane]]);
        Ok(from_fn(|lane| (alpha[lane], beta[lane])))
    }
}

impl Pair<1> {
    pub fn load(&mut self, previous: Option<(&[f64], f64)>, current: &[f64], length: f64) {
        let [older, newer] = self.room(current.len());
        newer.copy_from_slice(current);
        match previous {
            Some((previous, _)) => older.copy_from_slice(previous),
            None => older.fill(0.0),
        }
        self.lengths = [[previous.map_or(f64::INFINITY, |(_, length)| length), length]];
    }
}

impl Pair<2> {
    pub fn join(&mut self, space: &Space, [first, second]: [&Pair<1>; 2]) {
        for (k, both) in self.room(first.vectors()[0].len()).into_iter().enumerate() {
            space.interleave(first.vectors()[k], second.vectors()[k], both);
        }
        self.lengths = [first.lengths[0], second.lengths[0]];
    }

    pub fn copy_lane(&self, space: &Space, lane: usize, pair: &mut Pair<1>) {
        for (both, copy) in self.vectors().into_iter().zip(pair.room(self.vectors.len() / 4)) {
            space.copy_lane::<2>(both, lane, copy);
        }
        pair.lengths = [self.lengths[lane]];
    }
}

fn halves(vectors: &mut [f64], is_swapped: bool) -> [&mut [f64]; 2] {
    let (first, second) = vectors.split_at_mut(vectors.len() / 2);
    if is_swapped { [second, first] } else { [first, second] }
}
