//! The three-term Lanczos recurrence, with no reorthogonalisation:
//!
//! ```text
//! βⱼ qⱼ₊₁ = P(A qⱼ − αⱼ qⱼ − βⱼ₋₁ qⱼ₋₁),        PA Qₖ = Qₖ Tₖ + βₖ qₖ₊₁ eₖᵀ.
//! ```
//!
//! P projects onto the face. A [`Recurrence`] holds three vectors, and stores an unbroken run of the others while
//! memory lasts. The rest are recomputed on demand, in a *second pass*, except those that a [`Tail`] has summed. The
//! second pass must find the same α and β as the first. Where it does not, [`one_pass`] takes its place.

use super::one_pass::{self, ProductBudget};
use super::step_cost::{is_worth_storing, steps_between_checks};
use super::stored_vectors::Basis;
use super::tail::{ShiftedSolution, Tail};
use super::three_term::Pair;
use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::lanes::Lane;
use crate::linalg::{Tridiagonal, vector};

/// The Krylov space counts as exhausted, and the recurrence ends, once β ≤ EXHAUSTED·‖A‖. Above that, even pure
/// rounding error is a sound next Lanczos vector.
const EXHAUSTED: f64 = 1e-22;

/// A start vector that is longer or shorter than 1 by more than this factor is normalised, lest its products overflow.
const EXTREME_LENGTH: f64 = 1e30;

/// How an attempt to form a linear combination Σ yⱼqⱼ of Lanczos vectors ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Summed {
    /// The combination was formed from exactly the Lanczos vectors of the first pass.
    Exactly,
    /// The second Lanczos pass gave other coefficients than the first, since products with A are not reproducible.
    NotReproduced,
    /// The solve was cancelled, and the second Lanczos pass would have taken too long to finish.
    Cancelled,
}

/// One Lanczos recurrence: its tridiagonal matrix T, and the vectors that it has kept. A new start reuses every buffer.
#[derive(Default)]
pub(crate) struct Recurrence {
    /// The start vector of the recurrence. It is normalised only if its length was extreme.
    start: Vec<f64>,
    /// The norm of the start vector as it is held in `start`.
    start_length: f64,
    /// The norm γ of the start vector as the caller gave it, before any normalisation.
    given_length: f64,
    /// The last two Lanczos vectors of the first pass.
    pair: Pair<1>,
    /// The last two Lanczos vectors of a second pass, which recomputes the vectors that were not stored.
    replay: Pair<1>,
    /// The diagonal entries αⱼ of the tridiagonal matrix T, one for each step.
    diagonal: Vec<f64>,
    /// The off-diagonal entries βⱼ of T, one for each step. The last couples T to the next Lanczos vector.
    off_diagonal: Vec<f64>,
    /// The stored run of consecutive Lanczos vectors, unscaled, from number `stored_from` on.
    basis: Basis,
    /// The index of the first stored Lanczos vector, the start being number 0. `None` until storing is asked for.
    stored_from: Option<usize>,
    /// The running sum of the solution's later terms, which lets a second pass stop early. `None` if none is kept.
    tail: Option<Tail>,
    /// The multiplier μ at the last call of [`Self::update_tail`], which shows whether μ has settled since.
    multiplier: Option<f64>,
    /// Whether the Krylov space is exhausted, so that no further step is possible.
    ended: bool,
}

impl Recurrence {
    /// Starts the recurrence afresh from the vector that `fill` writes, which must lie in the face's null space.
    pub fn start(&mut self, op: Projected, fill: impl FnOnce(&mut Vec<f64>)) {
        let space = op.space();
        fill(&mut self.start);
        self.given_length = space.norm(&self.start);
        self.start_length = self.given_length;
        if !(1.0 / EXTREME_LENGTH..EXTREME_LENGTH).contains(&self.given_length) {
            space.normalize(&mut self.start);
            self.start_length = space.norm(&self.start);
        }
        self.pair.load(op, None, &self.start, self.start_length);
        self.diagonal.clear();
        self.off_diagonal.clear();
        self.basis.clear(self.start.len());
        (self.stored_from, self.tail, self.multiplier) = (None, None, None);
        self.ended = self.given_length < f64::MIN_POSITIVE || op.nullity() == 0;
    }

    /// Asks that the Lanczos vectors from the next step on be stored, as far as that pays and memory lasts.
    pub fn store_vectors(&mut self) {
        self.stored_from.get_or_insert(self.steps() + 1);
    }

    /// Shortens the second pass of a later [`Self::form_solution`], given the `solution` so far. Where vectors are not
    /// worth storing, it starts a [`Tail`] once the multiplier μ has settled, and a new one if μ moves on after all.
    pub fn update_tail(&mut self, op: Projected, solution: ShiftedSolution) {
        if is_worth_storing(op) {
            return;
        }
        let earlier = self.multiplier.replace(solution.multiplier);
        if self.tail_weight(solution).is_none() {
            let stale = self.tail.take();
            if earlier.is_some_and(|earlier| solution.has_settled(self.tridiagonal(), self.given_length, earlier)) {
                self.tail = Some(Tail::new(stale, self.start.len(), self.steps() + 1, solution.multiplier));
            }
        }
    }

    /// The multiple of the tail's sum that stands for the later terms of `solution`. `None` if there is no tail, or it
    /// is too inaccurate.
    fn tail_weight(&self, solution: ShiftedSolution) -> Option<f64> {
        self.tail.as_ref()?.weight(self.tridiagonal(), self.given_length, solution)
    }

    /// Frees the workspace of the products and of the second pass. It is allocated again on demand.
    pub fn free_scratch(&mut self) {
        (self.replay, self.pair.scratch) = Default::default();
    }

    /// Frees the stored Lanczos vectors and the tail. A second pass can still recompute the vectors.
    pub fn release(&mut self) {
        (self.basis, self.stored_from, self.tail) = Default::default();
        self.basis.clear(self.start.len());
    }

    /// Whether the recurrence was started from exactly the vector `start`, on all ranks, without normalising it.
    pub fn starts_at(&self, op: Projected, start: &[f64]) -> bool {
        op.space().on_all_ranks(self.start == start) && self.start_length == self.given_length
    }

    /// The norm γ of the start vector as the caller gave it.
    pub fn given_length(&self) -> f64 {
        self.given_length
    }

    /// βₖqₖ₊₁, the part of Aqₖ that lies outside the Krylov space.
    pub fn residual_vector(&self) -> Lane<'_> {
        self.pair.vectors(0)[1]
    }

    /// The number of Lanczos steps taken, which is the order of the tridiagonal matrix T.
    pub fn steps(&self) -> usize {
        self.diagonal.len()
    }

    /// Whether another Lanczos step is possible: the Krylov space is not exhausted, and the step limit is not reached.
    pub fn can_advance(&self, op: Projected) -> bool {
        !self.ended && self.steps() < op.step_limit()
    }

    /// The tridiagonal matrix T of the Lanczos steps so far.
    pub fn tridiagonal(&self) -> Tridiagonal<'_> {
        Tridiagonal { diagonal: &self.diagonal, off_diagonal: &self.off_diagonal }
    }

    /// The most products with A that a second pass would make to recompute the Lanczos vectors that are not stored.
    pub fn second_pass_products(&self) -> usize {
        self.steps().saturating_sub(self.basis.len() + 1)
    }

    /// Whether every Lanczos vector so far is stored, so that even after one more step no second pass is needed.
    pub fn is_stored(&self) -> bool {
        self.basis.len() == self.steps()
    }

    /// The Lanczos steps to take before the next convergence check.
    pub fn steps_between_checks(&self, op: Projected) -> usize {
        steps_between_checks(op, self.steps())
    }

    /// Takes up to `steps` Lanczos steps, and returns whether it took any. Under a time limit it stops early enough to
    /// leave time for a second pass.
    pub fn advance(&mut self, op: Projected, steps: usize) -> Result<bool> {
        for taken in 0..steps {
            if !self.can_advance(op) || op.monitor().halted_before(self.second_pass_products()) {
                return Ok(taken > 0);
            }
            let mut pair = std::mem::take(&mut self.pair);
            let outcome = step_and_record(op, &mut pair, [&mut *self]);
            self.pair = pair;
            outcome?;
        }
        Ok(steps > 0)
    }

    /// The storage for the next Lanczos vector. `None` unless it is to be stored.
    fn next_slot(&mut self, op: Projected) -> Option<&mut [f64]> {
        // The stored vectors must be consecutive, so none is stored after one has been skipped.
        let is_next_in_run = self.stored_from.is_some_and(|first| first + self.basis.len() == self.steps() + 1);
        if is_worth_storing(op) && is_next_in_run { self.basis.next_slot(op.context()) } else { None }
    }

    /// Records a Lanczos step that has left these last two `vectors`: appends α and β to T, and extends the tail.
    fn record(&mut self, op: Projected, (alpha, beta): (f64, f64), vectors: [Lane; 2]) {
        // ‖A‖ ≥ ‖PAqⱼ‖ = √(αⱼ² + βⱼ² + βⱼ₋₁²)
        op.hessian.estimates.observe_norm(alpha.hypot(beta).hypot(self.off_diagonal.last().copied().unwrap_or(0.0)));
        self.ended = beta <= (EXHAUSTED * op.hessian.norm()).max(f64::MIN_POSITIVE);
        let beta = if self.ended { 0.0 } else { beta };
        self.diagonal.push(alpha);
        self.off_diagonal.push(beta);
        self.tail = self.tail.take().and_then(|tail| tail.extended(op.space(), (alpha, beta), vectors));
    }

    /// Whether any Lanczos vector is stored.
    pub fn holds_vectors(&self) -> bool {
        self.basis.len() > 0
    }

    /// The leading block of T whose Lanczos vectors a cancelled solve can still sum in its short grace period.
    pub fn part_within_grace(&self, op: Projected) -> Tridiagonal<'_> {
        let at_hand = 1 + if self.stored_from == Some(1) { self.basis.len() } else { 0 };
        self.tridiagonal().prefix(self.steps().min(at_hand + op.context().products_in_grace() / 2))
    }

    /// Forms x ← Σ yⱼqⱼ from the Lanczos vectors, to within a small share of the target residual. If the second pass
    /// does not reproduce the first, conjugate gradients solve the same shifted system for x, and stop when the
    /// context's count of products reaches `budget`. After [`Summed::Cancelled`], x holds only some of the terms.
    pub fn form_solution(
        &mut self,
        op: Projected,
        solution: ShiftedSolution,
        budget: usize,
        x: &mut [f64],
    ) -> Result<Summed> {
        x.fill(0.0);
        let mut head = solution.y;
        if let Some((weight, tail)) = self.tail_weight(solution).zip(self.tail.take()) {
            tail.add_to(op.space(), weight, x);
            head = &head[..tail.first];
        }
        let summed = self.add_combination(op, head, x)?;
        if summed == Summed::NotReproduced {
            // If the first pass did not converge, conjugate gradients get no residual target, only as many steps as it
            // took.
            let has_converged = self.tridiagonal().outside_residual(solution.y) <= solution.target;
            let target = if has_converged { solution.target / self.given_length } else { f64::INFINITY };
            let products = ProductBudget::new(op, self.steps(), budget);
            let unit = self.unit_start();
            match one_pass::solve(op, &unit, solution.multiplier, (solution.y.len(), target), products)? {
                Some(for_unit) => op.space().axpby(x, 0.0, self.given_length, &for_unit),
                None => op.space().axpby(x, 0.0, solution.y[0], &unit),
            }
        }
        Ok(summed)
    }

    /// Forms in x the unit Ritz vector Σ weightⱼ·qⱼ of the lowest Ritz value, given that value, the weights and the
    /// residual. If the second pass does not reproduce the first, inverse iteration finds x, and stops when the
    /// context's count of products reaches `budget`. A cancelled solve gets the Ritz vector of the steps it has time
    /// for.
    pub fn form_ritz_vector(
        &mut self,
        op: Projected,
        (value, weights, residual): (f64, &[f64], f64),
        budget: usize,
        x: &mut [f64],
    ) -> Result<Summed> {
        x.fill(0.0);
        let summed = self.add_combination(op, weights, x)?;
        match summed {
            Summed::Exactly => {}
            Summed::NotReproduced => {
                let products = ProductBudget::new(op, self.steps(), budget);
                x.copy_from_slice(&one_pass::ritz_vector(op, &self.unit_start(), value, residual, products)?);
            }
            Summed::Cancelled => {
                let early = self.part_within_grace(op);
                let mut weights = Vec::new();
                early.lowest_vector(early.eigenvalue(0), &mut weights, &mut Vec::new());
                x.fill(0.0);
                self.add_combination(op, &weights, x)?;
            }
        }
        op.null_space.project(x);
        op.space().normalize(x);
        Ok(summed)
    }

    /// The normalised start vector, which is the first Lanczos vector.
    fn unit_start(&self) -> Vec<f64> {
        vector::scaled(self.start_length.recip(), &self.start)
    }

    /// Adds Σ weightⱼ·qⱼ to x, recomputing in a second pass the Lanczos vectors qⱼ that are not stored. Unless the
    /// result is [`Summed::Exactly`], only some of the terms have been added.
    fn add_combination(&mut self, op: Projected, weights: &[f64], x: &mut [f64]) -> Result<Summed> {
        let space = op.space();
        let length = |j: usize| if j == 0 { self.start_length } else { self.off_diagonal[j - 1] };
        let first = self.stored_from.unwrap_or(1);
        // The recurrence resumes from two consecutive vectors, so a single stored one helps only next to the start.
        let stored = if self.basis.len() >= 2 || first == 1 { first..first + self.basis.len() } else { 1..1 };
        let held = |j: usize| if j == 0 { &self.start[..] } else { self.basis.get(j - first) };
        let mut has_checked_grace = false;
        let mut next = 0;
        // Each round adds a run of vectors that are held, up to `end`, and then recomputes those up to the new `next`.
        while next < weights.len() {
            let end = if next > 0 || stored.start == 1 { stored.end.min(weights.len()) } else { 1 };
            space.add_terms(x, end - next, |k| (weights[next + k] / length(next + k), held(next + k)));
            next = if end < stored.start { stored.start.min(weights.len()) } else { weights.len() };
            if end < next {
                self.replay.load(op, end.checked_sub(2).map(|j| (held(j), length(j))), held(end - 1), length(end - 1));
            }
            // Two recomputed Lanczos vectors are in memory at a time, and are added to x in one pass.
            for j in (end..next).step_by(2) {
                if !has_checked_grace && op.monitor().is_cancelled() {
                    has_checked_grace = true;
                    if weights.len() - j - stored.len().min(weights.len() - next) > op.context().products_in_grace() {
                        return Ok(Summed::Cancelled);
                    }
                }
                let count = (next - j).min(2);
                for k in j - 1..j - 1 + count {
                    if self.replay.step(op, Default::default())? != [(self.diagonal[k], self.off_diagonal[k])] {
                        return Ok(Summed::NotReproduced);
                    }
                }
                let [older, newer] = self.replay.vectors(0);
                let terms = [(j, older), (j + count - 1, newer)].map(|(j, made)| (weights[j] / length(j), made));
                space.add_lanes(x, &terms[2 - count..]);
            }
        }
        Ok(Summed::Exactly)
    }
}

/// Takes one Lanczos step on the lanes of `pair`, and records it in their `recurrences`, which store the new vector if
/// they want it.
fn step_and_record<const L: usize>(
    op: Projected,
    pair: &mut Pair<L>,
    mut recurrences: [&mut Recurrence; L],
) -> Result<()> {
    let mut slots = recurrences.each_mut().map(|recurrence| recurrence.next_slot(op));
    let is_stored = slots.each_ref().map(Option::is_some);
    let copies = [0, 1].map(|lane| slots.get_mut(lane).and_then(Option::take).unwrap_or_default());
    let coefficients = pair.step(op, copies)?;
    for (lane, recurrence) in recurrences.into_iter().enumerate() {
        if is_stored[lane] {
            recurrence.basis.push();
        }
        recurrence.record(op, coefficients[lane], pair.vectors(lane));
    }
    Ok(())
}

/// Runs two Lanczos recurrences with interleaved vectors (two lanes), so that they share each sweep over the matrix.
/// While they are joined, only their tridiagonal matrices may be read.
#[derive(Default)]
pub(crate) struct Tandem {
    /// The last two Lanczos vectors of both recurrences, interleaved.
    pair: Pair<2>,
    /// Whether the current vectors are in this tandem's `pair`, so that the recurrences' own are out of date.
    is_joined: bool,
}

impl Tandem {
    /// Takes up to `steps` Lanczos steps on each recurrence that is `wanted`, and returns whether it took any.
    pub fn advance(
        &mut self,
        op: Projected,
        mut both: [&mut Recurrence; 2],
        wanted: [bool; 2],
        steps: usize,
    ) -> Result<bool> {
        for taken in 0..steps {
            if let Some(idle) = (0..2).find(|&lane| !wanted[lane] || !both[lane].can_advance(op)) {
                self.separate(op, &mut both);
                return Ok((wanted[1 - idle] && both[1 - idle].advance(op, steps - taken)?) || taken > 0);
            }
            if op.monitor().halted_before(both[0].second_pass_products().max(both[1].second_pass_products())) {
                return Ok(taken > 0);
            }
            if !self.is_joined {
                self.is_joined = true;
                self.pair.join(op.space(), [&both[0].pair, &both[1].pair]);
            }
            step_and_record(op, &mut self.pair, both.each_mut().map(|recurrence| &mut **recurrence))?;
        }
        Ok(steps > 0)
    }

    /// Separates the two recurrences, if they are joined: copies each one's last two vectors back to it.
    pub fn separate(&mut self, op: Projected, both: &mut [&mut Recurrence; 2]) {
        if self.is_joined {
            (0..2).for_each(|lane| self.pair.copy_lane(op.space(), lane, &mut both[lane].pair));
            self.is_joined = false;
        }
    }
}
