//! The three-term Lanczos recurrence, with no reorthogonalisation:
//!
//! ```text
//! βⱼ qⱼ₊₁ = P(A qⱼ − αⱼ qⱼ − βⱼ₋₁ qⱼ₋₁),        PA Qₖ = Qₖ Tₖ + βₖ qₖ₊₁ eₖᵀ.
//! ```
//!
//! Vectors are held unscaled, as βⱼ₋₁qⱼ, so a step is one sweep over the matrix and one fused pass. A [`Recurrence`] holds
//! three vectors, and stores an unbroken run of the others while memory lasts. The rest are made again on demand.

use super::basis::Basis;
use crate::context::space::Space;
use crate::error::Result;
use crate::linalg::tridiagonal::Tridiagonal;
use crate::linalg::vector::{self, add_piece, dot_piece};
use crate::operator::projected::Projected;
use crate::operator::scaled::Product;
use crate::sparse::matrix::Update;

/// The space is exhausted at a β below this share of ‖A‖. Above it, even pure rounding error is a sound next vector.
const EXHAUSTED: f64 = 1e-22;
/// A projection that removes this many times what it leaves is repeated, or its rounding errors would lie outside.
const CANCELLATION: f64 = 4.0;
/// The cost of one check of convergence, for each row of T, in units of one sparse entry.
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
    fn product(&mut self) -> Product<'_> {
        let gain = 1.0 / self.lengths[1];
        let keep = -self.lengths[1] / self.lengths[0];
        Product { update: Update { x: &self.current, y: &mut self.previous, gain, keep }, scratch: &mut self.scratch }
    }

    /// The second half, given the inner product from the first. Copies the new vector to `copy`, and returns (αⱼ, βⱼ).
    fn finish(&mut self, op: Projected, inner: f64, mut copy: Option<&mut [f64]>) -> (f64, f64) {
        let space = op.space();
        let alpha = inner / self.lengths[1];
        let next = &mut self.previous[..];
        let mut last = (-alpha / self.lengths[1], &self.current[..]);
        // The projection comes last, or rounding errors along the normals would grow from step to step.
        op.subspace.fixed.iter().for_each(|&i| next[i] = 0.0);
        let mut removed = 0.0f64;
        for normal in &op.subspace.normals {
            last = (-add_then_dot(space, next, last, Some(normal), None), normal);
            removed = removed.hypot(last.0);
        }
        let square = add_then_dot(space, next, last, None, copy.as_deref_mut());
        let mut beta = space.norm_from_square(next, square);
        if removed > CANCELLATION * beta {
            op.subspace.project(next);
            beta = space.norm(next);
            copy.into_iter().for_each(|copy| copy.copy_from_slice(next));
        }
        std::mem::swap(&mut self.previous, &mut self.current);
        self.lengths = [self.lengths[1], beta];
        (alpha, beta)
    }
}

/// y += a·x in one pass that also copies y, and returns its product with `other` or else with itself.
fn add_then_dot(
    space: &Space,
    y: &mut [f64],
    (a, x): (f64, &[f64]),
    other: Option<&[f64]>,
    copy: Option<&mut [f64]>,
) -> f64 {
    let [product] = match copy {
        Some(copy) => space.fold_chunks(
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
        None => space.fold_chunks(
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
pub(crate) struct Recurrence {
    start: Vec<f64>,
    start_length: f64,
    /// The length that the start had before any scaling.
    given_length: f64,
    pair: Pair,
    replay: Pair,
    diagonal: Vec<f64>,
    coupling: Vec<f64>,
    basis: Basis,
    /// The number of the first stored vector, the start being number 0.
    stored_from: Option<usize>,
    ended: bool,
}

impl Recurrence {
    /// Starts afresh from the vector that `fill` leaves in its argument, which must lie in the subspace.
    pub fn start(&mut self, op: Projected, fill: impl FnOnce(&mut Vec<f64>)) {
        let space = op.space();
        fill(&mut self.start);
        self.given_length = space.norm(&self.start);
        self.start_length = self.given_length;
        if !(1.0 / EXTREME..EXTREME).contains(&self.given_length) {
            space.normalize(&mut self.start);
            self.start_length = space.norm(&self.start);
        }
        self.pair.load(None, &self.start, self.start_length);
        self.diagonal.clear();
        self.coupling.clear();
        self.basis.clear(self.start.len());
        self.stored_from = None;
        self.ended = self.given_length < f64::MIN_POSITIVE || op.freedom() == 0;
    }

    /// Stores the vectors that are still to come.
    pub fn store_vectors(&mut self) {
        self.stored_from.get_or_insert(self.steps() + 1);
    }

    /// Frees what is made again on demand.
    pub fn free_scratch(&mut self) {
        (self.replay, self.pair.scratch) = Default::default();
    }

    /// Gives the basis's memory back.
    pub fn release(&mut self) {
        (self.basis, self.stored_from) = Default::default();
        self.basis.clear(self.start.len());
    }

    pub fn given_length(&self) -> f64 {
        self.given_length
    }

    /// βₖqₖ₊₁, the part of Aqₖ that lies outside the Krylov space.
    pub fn residual_vector(&self) -> &[f64] {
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
    pub fn second_pass_products(&self) -> usize {
        self.steps().saturating_sub(self.basis.len() + 1)
    }

    /// Whether one more step would leave nothing to a second pass.
    pub fn is_stored(&self) -> bool {
        self.basis.len() == self.steps()
    }

    /// The steps to take before the next check of convergence: it balances the checks against the steps taken in vain.
    pub fn interval(&self, op: Projected) -> usize {
        let share = (CHECK_COST / op.operator.step_cost()).sqrt().min(0.25);
        1 + (share * self.steps() as f64) as usize
    }

    fn finish(&mut self, op: Projected, inner: f64) {
        let is_next = self.stored_from.is_some_and(|first| first + self.basis.len() == self.steps() + 1);
        let copy = if is_next && op.operator.stores_vectors { self.basis.push(&op.context().memory) } else { None };
        let (alpha, beta) = self.pair.finish(op, inner, copy);
        op.operator.observe_norm(alpha.hypot(beta).hypot(self.coupling.last().copied().unwrap_or(0.0)));
        self.ended = beta <= (EXHAUSTED * op.operator.norm()).max(f64::MIN_POSITIVE);
        self.diagonal.push(alpha);
        self.coupling.push(if self.ended { 0.0 } else { beta });
    }

    /// x += Σ weightⱼ·qⱼ.
    pub fn add_combination(&mut self, op: Projected, weights: &[f64], x: &mut [f64]) -> Result<()> {
        let space = op.space();
        let Self { start, start_length, coupling, basis, replay, .. } = self;
        let start = &start[..];
        let basis = &*basis;
        let length = |j: usize| if j == 0 { *start_length } else { coupling[j - 1] };
        let first = self.stored_from.unwrap_or(1);
        let stored = if basis.len() >= 2 || first == 1 { first..first + basis.len() } else { 1..1 };
        let held = |j: usize| if j == 0 { start } else { basis.get(j - first) };
        let mut next = 0;
        while next < weights.len() {
            let end = if next > 0 || stored.start == 1 { stored.end.min(weights.len()) } else { 1 };
            space.add_terms(x, end - next, |k| (weights[next + k] / length(next + k), held(next + k)));
            next = if end < stored.start { stored.start.min(weights.len()) } else { weights.len() };
            if end < next {
                replay.load(end.checked_sub(2).map(|j| (held(j), length(j))), held(end - 1), length(end - 1));
            }
            for (j, weight) in weights.iter().enumerate().take(next).skip(end) {
                let [inner] = op.operator.sweep([replay.product()])?;
                replay.finish(op, inner, None);
                space.add(x, weight / length(j), &replay.current);
            }
        }
        Ok(())
    }
}

/// Takes up to `steps` steps on each recurrence that is given, two recurrences sharing their sweeps. Tells whether any was taken.
pub(crate) fn advance(op: Projected, mut recurrences: [Option<&mut Recurrence>; 2], steps: usize) -> Result<bool> {
    for taken in 0..steps {
        let second_pass_products =
            recurrences.iter().flatten().map(|recurrence| recurrence.second_pass_products()).max().unwrap_or(0);
        if op.monitor().halted_before(second_pass_products) {
            return Ok(taken > 0);
        }
        match recurrences
            .each_mut()
            .map(|recurrence| recurrence.as_mut().filter(|recurrence| recurrence.can_advance(op)))
        {
            [Some(first), Some(second)] => {
                let inner = op.operator.sweep([first.pair.product(), second.pair.product()])?;
                first.finish(op, inner[0]);
                second.finish(op, inner[1]);
            }
            [Some(recurrence), None] | [None, Some(recurrence)] => {
                let [inner] = op.operator.sweep([recurrence.pair.product()])?;
                recurrence.finish(op, inner);
            }
            [None, None] => return Ok(taken > 0),
        }
    }
    Ok(steps > 0)
}
