//! The three-term Lanczos recurrence, with no reorthogonalisation:
//!
//! ```text
//! βⱼ qⱼ₊₁ = P(A qⱼ − αⱼ qⱼ − βⱼ₋₁ qⱼ₋₁),        PA Qₖ = Qₖ Tₖ + βₖ qₖ₊₁ eₖᵀ.
//! ```
//!
//! Vectors are held unscaled, as βⱼ₋₁qⱼ, so a step is one sweep over the matrix and one fused pass. A [`Lane`] holds
//! three vectors, and shelves an unbroken run of the others while memory lasts. The rest are made again on demand.

use super::basis::Shelf;
use crate::error::Result;
use crate::linalg::tridiagonal::Tridiagonal;
use crate::linalg::vector::{self, add_piece, dot_piece, fold_chunks};
use crate::operator::projected::Projected;
use crate::operator::scaled::Stroke;
use crate::sparse::matrix::Update;

/// The space is exhausted at a β below this share of ‖A‖. Above it, even pure rounding error is a sound next vector.
const EXHAUSTED: f64 = 1e-22;
/// A projection that removes this many times what it leaves is repeated, or its rounding errors would lie outside.
const CANCELLATION: f64 = 4.0;
/// The cost of one look at convergence, for each row of T, in units of one sparse entry.
const CHECK_COST: f64 = 400.0;

/// A start that is longer or shorter than 1 by more than this factor is scaled, lest its products overflow.
const EXTREME: f64 = 1e30;

/// Two consecutive vectors of the recurrence, unscaled, and their lengths.
#[derive(Default)]
struct Pair {
    previous: Vec<f64>,
    current: Vec<f64>,
    lengths: [f64; 2],
    scratch: Vec<f64>,
}

impl Pair {
    fn load(&mut self, previous: Option<(&[f64], f64)>, current: &[f64], length: f64) {
        vector::assign(&mut self.current, current);
        match previous {
            Some((previous, _)) => vector::assign(&mut self.previous, previous),
            None => self.previous.resize(current.len(), 0.0),
        }
        self.lengths = [previous.map_or(f64::INFINITY, |previous| previous.1), length];
    }

    /// The first half of a step: previous ← Aqⱼ − βⱼ₋₁qⱼ₋₁.
    fn stroke(&mut self) -> Stroke<'_> {
        let (gain, keep) = (1.0 / self.lengths[1], -self.lengths[1] / self.lengths[0]);
        Stroke { update: Update { x: &self.current, y: &mut self.previous, gain, keep }, scratch: &mut self.scratch }
    }

    /// The second half, given the inner product from the first. Copies the new vector to `copy`, and returns (αⱼ, βⱼ).
    fn finish(&mut self, op: Projected, inner: f64, mut copy: Option<&mut [f64]>) -> (f64, f64) {
        let alpha = inner / self.lengths[1];
        let (next, mut last) = (&mut self.previous[..], (-alpha / self.lengths[1], &self.current[..]));
        // The projection comes last, or rounding errors along the normals would grow from step to step.
        op.flat.fixed.iter().for_each(|&i| next[i] = 0.0);
        let mut removed = 0.0f64;
        for normal in &op.flat.normals {
            last = (-add_then_dot(next, last, Some(normal), None), normal);
            removed = removed.hypot(last.0);
        }
        let square = add_then_dot(next, last, None, copy.as_deref_mut());
        let mut beta = vector::norm_from_square(next, square);
        if removed > CANCELLATION * beta {
            op.flat.project(next);
            beta = vector::norm(next);
            copy.into_iter().for_each(|copy| copy.copy_from_slice(next));
        }
        std::mem::swap(&mut self.previous, &mut self.current);
        self.lengths = [self.lengths[1], beta];
        (alpha, beta)
    }
}

/// y += a·x in one pass that also copies y, and returns its product with `other` or else with itself.
fn add_then_dot(y: &mut [f64], (a, x): (f64, &[f64]), other: Option<&[f64]>, copy: Option<&mut [f64]>) -> f64 {
    let [product] = match copy {
        Some(copy) => fold_chunks(
            y.len(),
            3,
            [y, copy],
            #[inline(always)]
            |at, [y, copy]| {
                add_piece(y, a, &x[at.clone()]);
                copy.copy_from_slice(y);
                [dot_piece(y, other.map_or(y, |other| &other[at]))]
            },
        ),
        None => fold_chunks(
            y.len(),
            2,
            [y],
            #[inline(always)]
            |at, [y]| {
                add_piece(y, a, &x[at.clone()]);
                [dot_piece(y, other.map_or(y, |other| &other[at]))]
            },
        ),
    };
    product
}

/// One recurrence and its history. Starting it again reuses every buffer.
#[derive(Default)]
pub(crate) struct Lane {
    start: Vec<f64>,
    start_length: f64,
    /// The length that the start had before any scaling.
    given_length: f64,
    pair: Pair,
    replay: Pair,
    diagonal: Vec<f64>,
    coupling: Vec<f64>,
    shelf: Shelf,
    /// The number of the first shelved vector, the start being number 0.
    shelved_from: Option<usize>,
    ended: bool,
}

impl Lane {
    /// Starts afresh from the vector that `fill` leaves in its argument, which must lie in the subspace.
    pub fn start(&mut self, op: Projected, fill: impl FnOnce(&mut Vec<f64>)) {
        fill(&mut self.start);
        self.given_length = vector::norm(&self.start);
        self.start_length = self.given_length;
        if !(1.0 / EXTREME..EXTREME).contains(&self.given_length) {
            vector::normalize(&mut self.start);
            self.start_length = vector::norm(&self.start);
        }
        self.pair.load(None, &self.start, self.start_length);
        self.diagonal.clear();
        self.coupling.clear();
        self.shelf.clear(self.start.len());
        self.shelved_from = None;
        self.ended = self.given_length < f64::MIN_POSITIVE || op.freedom() == 0;
    }

    /// Shelves the vectors that are still to come.
    pub fn keep(&mut self) {
        self.shelved_from.get_or_insert(self.steps() + 1);
    }

    /// Frees what is made again on demand.
    pub fn free_scratch(&mut self) {
        (self.replay, self.pair.scratch) = Default::default();
    }

    /// Gives the shelf's memory back.
    pub fn release(&mut self) {
        (self.shelf, self.shelved_from) = Default::default();
        self.shelf.clear(self.start.len());
    }

    pub fn given_length(&self) -> f64 {
        self.given_length
    }

    /// βₖqₖ₊₁, the direction in which the Krylov space leaks.
    pub fn leak(&self) -> &[f64] {
        &self.pair.current
    }

    pub fn steps(&self) -> usize {
        self.diagonal.len()
    }

    pub fn can_advance(&self, op: Projected) -> bool {
        !self.ended && self.steps() < op.step_limit()
    }

    pub fn tridiagonal(&self) -> Tridiagonal<'_> {
        Tridiagonal { diagonal: &self.diagonal, coupling: &self.coupling }
    }

    /// The products that [`Self::add_combination`] would make, at most.
    pub fn owed(&self) -> usize {
        self.steps().saturating_sub(self.shelf.len() + 1)
    }

    /// Whether one more step would leave nothing owed.
    pub fn is_shelved(&self) -> bool {
        self.shelf.len() == self.steps()
    }

    /// The steps to take before the next look at convergence: it balances the looks against the steps taken in vain.
    pub fn interval(&self, op: Projected) -> usize {
        let share = (CHECK_COST / op.engine.step_cost()).sqrt().min(0.25);
        1 + (share * self.steps() as f64) as usize
    }

    fn finish(&mut self, op: Projected, inner: f64) {
        let is_next = self.shelved_from.is_some_and(|first| first + self.shelf.len() == self.steps() + 1);
        let copy = if is_next && op.engine.stores_vectors { self.shelf.push(&op.engine.memory) } else { None };
        let (alpha, beta) = self.pair.finish(op, inner, copy);
        op.engine.observe_norm(alpha.hypot(beta).hypot(self.coupling.last().copied().unwrap_or(0.0)));
        self.ended = beta <= (EXHAUSTED * op.engine.norm()).max(f64::MIN_POSITIVE);
        self.diagonal.push(alpha);
        self.coupling.push(if self.ended { 0.0 } else { beta });
    }

    /// x += Σ weightⱼ·qⱼ.
    pub fn add_combination(&mut self, op: Projected, weights: &[f64], x: &mut [f64]) -> Result<()> {
        let Self { start, start_length, coupling, shelf, replay, .. } = self;
        let (start, shelf) = (&start[..], &*shelf);
        let length = |j: usize| if j == 0 { *start_length } else { coupling[j - 1] };
        let first = self.shelved_from.unwrap_or(1);
        let shelved = if shelf.len() >= 2 || first == 1 { first..first + shelf.len() } else { 1..1 };
        let held = |j: usize| if j == 0 { start } else { shelf.get(j - first) };
        let mut next = 0;
        while next < weights.len() {
            let end = if next > 0 || shelved.start == 1 { shelved.end.min(weights.len()) } else { 1 };
            vector::add_terms(x, end - next, |k| (weights[next + k] / length(next + k), held(next + k)));
            next = if end < shelved.start { shelved.start.min(weights.len()) } else { weights.len() };
            if end < next {
                replay.load(end.checked_sub(2).map(|j| (held(j), length(j))), held(end - 1), length(end - 1));
            }
            for (j, weight) in weights.iter().enumerate().take(next).skip(end) {
                let [inner] = op.engine.sweep([replay.stroke()])?;
                replay.finish(op, inner, None);
                vector::add(x, weight / length(j), &replay.current);
            }
        }
        Ok(())
    }
}

/// Takes up to `steps` steps on each lane that is given, two lanes sharing their sweeps. Tells whether any was taken.
pub(crate) fn advance(op: Projected, mut lanes: [Option<&mut Lane>; 2], steps: usize) -> Result<bool> {
    for taken in 0..steps {
        let owed = lanes.iter().flatten().map(|lane| lane.owed()).max().unwrap_or(0);
        if op.engine.monitor.halted_owing(owed) {
            return Ok(taken > 0);
        }
        match lanes.each_mut().map(|lane| lane.as_mut().filter(|lane| lane.can_advance(op))) {
            [Some(first), Some(second)] => {
                let inner = op.engine.sweep([first.pair.stroke(), second.pair.stroke()])?;
                first.finish(op, inner[0]);
                second.finish(op, inner[1]);
            }
            [Some(lane), None] | [None, Some(lane)] => {
                let [inner] = op.engine.sweep([lane.pair.stroke()])?;
                lane.finish(op, inner);
            }
            [None, None] => return Ok(taken > 0),
        }
    }
    Ok(steps > 0)
}
