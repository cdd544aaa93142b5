//! The three-term Lanczos recurrence, with no reorthogonalisation:
//!
//! ```text
//! βⱼ qⱼ₊₁ = P(A qⱼ − αⱼ qⱼ − βⱼ₋₁ qⱼ₋₁),        PA Qₖ = Qₖ Tₖ + βₖ qₖ₊₁ eₖᵀ.
//! ```
//!
//! A [`Recurrence`] holds three vectors, and stores an unbroken run of the others while memory lasts. The rest are made
//! again on demand, in a *second pass*, but for those that a [`Tail`] has summed. That pass must find the same α and β as the
//! first. Where it does not, [`one_pass`] takes its place.

use super::one_pass::{self, Products};
use super::step_cost::{is_worth_storing, step_cost};
use super::stored_vectors::Basis;
use super::tail::{Shifted, Tail};
use super::three_term::Pair;
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::linalg::tridiagonal::Tridiagonal;
use crate::linalg::vector;

/// The space is exhausted at a β below this share of ‖A‖. Above it, even pure rounding error is a sound next vector.
const EXHAUSTED: f64 = 1e-22;
/// The cost of one check of convergence, for each row of T, in units of one sparse entry.
const CHECK_COST: f64 = 400.0;

/// A start that is longer or shorter than 1 by more than this factor is scaled, lest its products overflow.
const EXTREME: f64 = 1e30;

/// Conjugate gradients, in place of a second pass, may take this many times the steps of the first, and this many more.
const ONE_PASS_STEPS: [usize; 2] = [5, 20];

/// How a sum of Lanczos vectors ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Summed {
    /// It is that of the vectors of the first pass.
    Exactly,
    /// The second pass parted from the first, since the products do not repeat.
    Parted,
    /// The solve was cancelled, and the second pass would have taken too long.
    Cancelled,
}

/// One recurrence and its history. Starting it again reuses every buffer.
#[derive(Default)]
pub(crate) struct Recurrence {
    start: Vec<f64>,
    start_length: f64,
    /// The length that the start had before any scaling.
    given_length: f64,
    pair: Pair<1>,
    replay: Pair<1>,
    diagonal: Vec<f64>,
    off_diagonal: Vec<f64>,
    basis: Basis,
    /// The number of the first stored vector, the start being number 0.
    stored_from: Option<usize>,
    tail: Option<Tail>,
    /// That of the solution which was last foreseen.
    multiplier: Option<f64>,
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
        self.off_diagonal.clear();
        self.basis.clear(self.start.len());
        (self.stored_from, self.tail, self.multiplier) = (None, None, None);
        self.ended = self.given_length < f64::MIN_POSITIVE || op.nullity() == 0;
    }

    /// Stores the vectors that are still to come.
    pub fn store_vectors(&mut self) {
        self.stored_from.get_or_insert(self.steps() + 1);
    }

    /// Prepares for [`Self::add_solution`], given the solution so far. Where no vectors are stored, it starts a tail once μ
    /// has settled, and a new one if μ moves on after all.
    pub fn update_tail(&mut self, op: Projected, solution: Shifted) {
        if is_worth_storing(op.hessian) {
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

    fn tail_weight(&self, solution: Shifted) -> Option<f64> {
        self.tail.as_ref()?.weight(self.tridiagonal(), self.given_length, solution)
    }

    /// Frees what is made again on demand.
    pub fn free_scratch(&mut self) {
        (self.replay, self.pair.scratch) = Default::default();
    }

    /// Gives the basis's memory back.
    pub fn release(&mut self) {
        (self.basis, self.stored_from, self.tail) = Default::default();
        self.basis.clear(self.start.len());
    }

    pub fn starts_at(&self, op: Projected, start: &[f64]) -> bool {
        op.space().on_all_ranks(self.start == start) && self.start_length == self.given_length
    }

    pub fn given_length(&self) -> f64 {
        self.given_length
    }

    /// βₖqₖ₊₁, the part of Aqₖ that lies outside the Krylov space.
    pub fn residual_vector(&self) -> &[f64] {
        self.pair.vectors()[1]
    }

    pub fn steps(&self) -> usize {
        self.diagonal.len()
    }

    pub fn can_advance(&self, op: Projected) -> bool {
        !self.ended && self.steps() < op.step_limit()
    }

    pub fn tridiagonal(&self) -> Tridiagonal<'_> {
        Tridiagonal { diagonal: &self.diagonal, off_diagonal: &self.off_diagonal }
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
        let share = (CHECK_COST / step_cost(op.hessian)).sqrt().min(0.25);
        1 + (share * self.steps() as f64) as usize
    }

    /// Takes up to `steps` steps, and tells whether it took any.
    pub fn advance(&mut self, op: Projected, steps: usize) -> Result<bool> {
        for taken in 0..steps {
            if !self.can_advance(op) || op.monitor().halted_before(self.second_pass_products()) {
                return Ok(taken > 0);
            }
            let [coefficients] = self.pair.step(op)?;
            let pair = std::mem::take(&mut self.pair);
            self.record(op, coefficients, &pair, 0);
            self.pair = pair;
        }
        Ok(steps > 0)
    }

    fn stores_next(&self, op: Projected) -> bool {
        is_worth_storing(op.hessian)
            && self.stored_from.is_some_and(|first| first + self.basis.len() == self.steps() + 1)
    }

    /// Takes in a step, whose vector is one lane of `pair`.
    fn record<const L: usize>(&mut self, op: Projected, (alpha, beta): (f64, f64), pair: &Pair<L>, lane: usize) {
        if self.stores_next(op)
            && let Some(copy) = self.basis.push(op.context())
        {
            op.space().copy_lane::<L>(pair.vectors()[1], lane, copy);
        }
        op.hessian.estimates.observe_norm(alpha.hypot(beta).hypot(self.off_diagonal.last().copied().unwrap_or(0.0)));
        self.ended = beta <= (EXHAUSTED * op.hessian.norm()).max(f64::MIN_POSITIVE);
        let beta = if self.ended { 0.0 } else { beta };
        self.diagonal.push(alpha);
        self.off_diagonal.push(beta);
        self.tail =
            self.tail.take().and_then(|tail| tail.extended::<L>(op.space(), (alpha, beta), pair.vectors(), lane));
    }

    /// Whether any vector is stored.
    pub fn holds_vectors(&self) -> bool {
        self.basis.len() > 0
    }

    /// The leading part of T whose vectors a cancelled solve has the time to sum.
    pub fn part_within_grace(&self, op: Projected) -> Tridiagonal<'_> {
        let at_hand = 1 + if self.stored_from == Some(1) { self.basis.len() } else { 0 };
        self.tridiagonal().prefix(self.steps().min(at_hand + op.context().products_in_grace() / 2))
    }

    /// x ← Σ yⱼqⱼ, to within a small share of the residual that is wanted. If the second pass parts from the first, x solves
    /// the same shifted system, as far as `budget`, the context's count of products at which to stop, allows.
    pub fn form_solution(&mut self, op: Projected, solution: Shifted, budget: usize, x: &mut [f64]) -> Result<Summed> {
        x.fill(0.0);
        let mut head = solution.y;
        if let Some((weight, tail)) = self.tail_weight(solution).zip(self.tail.take()) {
            tail.add_to(op.space(), weight, x);
            head = &head[..tail.first];
        }
        let summed = self.add_combination(op, head, x)?;
        if summed == Summed::Parted {
            // A first pass that did not converge sets no target but its number of steps.
            let has_converged = self.tridiagonal().outside_residual(solution.y) <= solution.target;
            let target = if has_converged { solution.target / self.given_length } else { f64::INFINITY };
            let products = self.one_pass_products(op, budget);
            let unit = self.unit_start();
            match one_pass::solve(op, &unit, solution.multiplier, (solution.y.len(), target), products)? {
                Some(for_unit) => op.space().axpby(x, 0.0, self.given_length, &for_unit),
                None => op.space().axpby(x, 0.0, solution.y[0], &unit),
            }
        }
        Ok(summed)
    }

    /// x ← the Ritz vector Σ weightⱼ·qⱼ of the lowest Ritz value, which has this residual. `budget` is as for
    /// [`Self::form_solution`]. A cancelled solve gets the Ritz vector of the steps that it has the time for.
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
            Summed::Parted => {
                let products = self.one_pass_products(op, budget);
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

    fn unit_start(&self) -> Vec<f64> {
        vector::scaled(self.start_length.recip(), &self.start)
    }

    fn one_pass_products(&self, op: Projected, budget: usize) -> Products {
        // A time limit has kept back the time of one pass only.
        let most =
            if op.monitor().halted() { self.steps() } else { ONE_PASS_STEPS[0] * self.steps() + ONE_PASS_STEPS[1] };
        Products::at_most(most.min(budget.saturating_sub(op.context().products())))
    }

    /// x += Σ weightⱼ·qⱼ. Unless that is summed exactly, x is left with only some of the terms.
    fn add_combination(&mut self, op: Projected, weights: &[f64], x: &mut [f64]) -> Result<Summed> {
        let space = op.space();
        let Self { start, start_length, diagonal, off_diagonal, basis, replay, .. } = self;
        let start = &start[..];
        let basis = &*basis;
        let length = |j: usize| if j == 0 { *start_length } else { off_diagonal[j - 1] };
        let first = self.stored_from.unwrap_or(1);
        let stored = if basis.len() >= 2 || first == 1 { first..first + basis.len() } else { 1..1 };
        let held = |j: usize| if j == 0 { start } else { basis.get(j - first) };
        let mut has_grace = false;
        let mut next = 0;
        while next < weights.len() {
            let end = if next > 0 || stored.start == 1 { stored.end.min(weights.len()) } else { 1 };
            space.add_terms(x, end - next, |k| (weights[next + k] / length(next + k), held(next + k)));
            next = if end < stored.start { stored.start.min(weights.len()) } else { weights.len() };
            if end < next {
                replay.load(end.checked_sub(2).map(|j| (held(j), length(j))), held(end - 1), length(end - 1));
            }
            // Two vectors are at hand at a time, and are added in one pass.
            for j in (end..next).step_by(2) {
                if !has_grace && op.monitor().is_cancelled() {
                    has_grace = true;
                    if weights.len() - j - stored.len().min(weights.len() - next) > op.context().products_in_grace() {
                        return Ok(Summed::Cancelled);
                    }
                }
                let count = (next - j).min(2);
                for k in j - 1..j - 1 + count {
                    if replay.step(op)? != [(diagonal[k], off_diagonal[k])] {
                        return Ok(Summed::Parted);
                    }
                }
                let made = &replay.vectors()[2 - count..];
                space.add_terms(x, count, |k| (weights[j + k] / length(j + k), made[k]));
            }
        }
        Ok(Summed::Exactly)
    }
}

/// Runs two recurrences as the lanes of one. While they are joined, only their tridiagonal matrices may be looked at.
#[derive(Default)]
pub(crate) struct Tandem {
    pair: Pair<2>,
    is_joined: bool,
}

impl Tandem {
    /// Takes up to `steps` steps on each recurrence that is `wanted`, and tells whether it took any.
    pub fn advance(
        &mut self,
        op: Projected,
        mut both: [&mut Recurrence; 2],
        wanted: [bool; 2],
        steps: usize,
    ) -> Result<bool> {
        for taken in 0..steps {
            if let Some(idle) = (0..2).find(|&lane| !wanted[lane] || !both[lane].can_advance(op)) {
                self.part(op, &mut both);
                return Ok((wanted[1 - idle] && both[1 - idle].advance(op, steps - taken)?) || taken > 0);
            }
            if op.monitor().halted_before(both[0].second_pass_products().max(both[1].second_pass_products())) {
                return Ok(taken > 0);
            }
            if !std::mem::replace(&mut self.is_joined, true) {
                self.pair.join(op.space(), [&both[0].pair, &both[1].pair]);
            }
            let coefficients = self.pair.step(op)?;
            for (lane, recurrence) in both.iter_mut().enumerate() {
                recurrence.record(op, coefficients[lane], &self.pair, lane);
            }
        }
        Ok(steps > 0)
    }

    /// Gives each recurrence its vectors back.
    pub fn part(&mut self, op: Projected, both: &mut [&mut Recurrence; 2]) {
        if std::mem::take(&mut self.is_joined) {
            both.iter_mut()
                .enumerate()
                .for_each(|(lane, recurrence)| self.pair.copy_lane(op.space(), lane, &mut recurrence.pair));
        }
    }
}
