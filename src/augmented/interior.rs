//! A primal-dual interior-point method with the predictor and corrector of Mehrotra (1992), for a convex program whose
//! Newton system has a factor. On degenerate problems, such as linear programs, it takes some 20 factorisations where
//! semismooth Newton steps take hundreds. It ends near the minimiser, and the method of multipliers finishes from
//! there.
//!
//! Each finite side of an inequality is g(x) = ±(v(x) − side) ≤ 0, with a slack s > 0 and a multiplier z > 0. A step
//! solves, to first order,
//!
//! ```text
//! ∇q + Σ y∇v + γd = 0,        g + s − δ·Δz = 0,        sz = the target,
//! ```
//!
//! where y is the sum of ±z over a term's sides. An equality has g − δ·Δy = 0 alone. The small γ and δ are proximal
//! terms around the current point, so they change the step but not the solution.

use super::Program;
use super::interior_system::{InteriorSystem, PrimalDual};
use super::penalties::Penalties;
use crate::error::Result;
use crate::linalg::vector;
use crate::sparse::Analysis;

/// The most iterations.
const MOST_ITERATIONS: usize = 150;
/// The iteration ends once the mean of sz, and the residuals of the linear equations, have fallen by this factor.
const REDUCTION: f64 = 1e-18;
/// An iteration that ends early is of use if they have fallen by this factor.
const USEFUL_REDUCTION: f64 = 1e-8;
/// A step is short if it goes less than this share of the Newton direction.
const SHORT_STEP: f64 = 0.05;
/// The iteration ends early after this many short steps in a row.
const MOST_SHORT_STEPS: usize = 4;
/// The first slacks and multipliers are raised by this many times their estimated size. A start that is too far out
/// costs a step or two, and one that is too near in costs dozens.
const OVERSTATED: f64 = 30.0;
/// A step goes at most this share of the way to where a slack or a multiplier vanishes.
const TO_BOUNDARY: f64 = 0.99;
/// The first and the largest value of γ/κ = δκ, where κ is a typical multiplier over a typical slack.
const REGULARISATIONS: [f64; 2] = [1e-13, 1e-5];
/// The regularisation is multiplied by this when a factor fails.
const GROWTH: f64 = 30.0;
/// A factor has failed if the refined solution leaves more than this share of the right side.
const ACCURATE: f64 = 1e-4;
/// A side is left out if it is this many typical slacks away. Its weight, which is then zero, counts as κ/FAR².
const FAR: f64 = 1e15;

/// One finite side of an inequality.
struct Inequality {
    term: usize,
    /// 0 for the lower side, and 1 for the upper.
    side: usize,
    slack: f64,
    multiplier: f64,
    /// The target for sz, as a multiple of the mean. A sphere's is n, since it stands against as many planes.
    share: f64,
}

impl Inequality {
    /// The sign in g = ±(v − side).
    fn sign(&self) -> f64 {
        if self.side == 0 { -1.0 } else { 1.0 }
    }
}

/// A step of the iteration.
struct Direction {
    /// The steps in x and in each term's multiplier y.
    solution: PrimalDual,
    /// The steps [Δs, Δz] of each inequality.
    of_sides: Vec<[f64; 2]>,
}

/// The state of the interior-point method on one program.
pub(super) struct Interior<'i> {
    program: Program<'i>,
    /// The terms, equalities included, with their multipliers y.
    pub penalties: Penalties<'i>,
    pub x: Vec<f64>,
    /// The weight σ of the term ½σ‖x − c‖² that is added to q, where c is the centre of the enclosing ball.
    shift: f64,
    inequalities: Vec<Inequality>,
    /// The terms that are equalities.
    equalities: Vec<usize>,
    /// The ratio κ of a typical multiplier to a typical slack at the start.
    curvature: f64,
    /// The ratio γ/κ = δκ.
    regularisation: f64,
}

impl<'i> Interior<'i> {
    /// Starts near x and the terms' `multipliers`. `distance` and `slope` estimate the norms of all the slacks and of
    /// all the multipliers.
    pub fn new(program: Program<'i>, shift: f64, x: &[f64], multipliers: &[f64], [distance, slope]: [f64; 2]) -> Self {
        let mut penalties = Penalties::new(program.set, false, x, 0.0);
        penalties.set_convex(true, x);
        let (mut inequalities, mut equalities) = (Vec::new(), Vec::new());
        for (term, &[from_lower, from_upper]) in penalties.distances.iter().enumerate() {
            if from_lower == from_upper {
                equalities.push(term);
                continue;
            }
            let share = if term < penalties.linear_terms() { 1.0 } else { x.len() as f64 };
            let [distance, slope] = [distance, slope].map(|size| OVERSTATED * size * (share / x.len() as f64).sqrt());
            let sides = [(from_lower, -multipliers[term]), (-from_upper, multipliers[term])].into_iter().enumerate();
            for (side, (room, multiplier)) in sides.filter(|(_, (room, _))| *room < FAR * distance) {
                // Raising both slacks beyond the width between two sides would only give the steps more to undo.
                let slack = room.abs() + distance.min(from_lower - from_upper);
                let multiplier = (multiplier.max(0.0) + slope) * (distance / slack);
                inequalities.push(Inequality { term, side, slack, multiplier, share });
            }
        }
        let (x, curvature, regularisation) = (x.to_vec(), slope / distance, REGULARISATIONS[0]);
        let mut this = Self { program, penalties, x, shift, inequalities, equalities, curvature, regularisation };
        this.sum_multipliers();
        this
    }

    /// Sets the multiplier y of each term that is an inequality from those of its sides.
    fn sum_multipliers(&mut self) {
        let multipliers = &mut self.penalties.multipliers;
        self.inequalities.iter().for_each(|side| multipliers[side.term] = 0.0);
        self.inequalities.iter().for_each(|side| multipliers[side.term] += side.sign() * side.multiplier);
    }

    /// The mean of sz, where each inequality's [s, z] has changed by `change(its index)`.
    fn complementarity(&self, change: impl Fn(usize) -> [f64; 2]) -> f64 {
        let product = |(k, side): (usize, &Inequality)| (side.slack + change(k)[0]) * (side.multiplier + change(k)[1]);
        let shares: f64 = self.inequalities.iter().map(|side| side.share).sum();
        self.inequalities.iter().enumerate().map(product).sum::<f64>() / shares
    }

    /// Iterates, with the `analysis` of A bordered by all the planes. Returns whether it has come near a minimiser.
    pub fn run(&mut self, analysis: &Analysis) -> Result<bool> {
        let first = self.complementarity(|_| [0.0; 2]);
        let (mut infeasibility, mut remaining, mut short_steps) = (1.0, 1.0, 0);
        for _ in 0..MOST_ITERATIONS {
            if remaining <= REDUCTION || short_steps == MOST_SHORT_STEPS || self.regularisation > REGULARISATIONS[1] {
                break;
            }
            let Some(direction) = self.predict_and_correct(analysis)? else {
                self.regularisation *= GROWTH;
                continue;
            };
            let length = (TO_BOUNDARY * self.longest_step(&direction)).min(1.0);
            self.advance(&direction, length);
            infeasibility *= 1.0 - length;
            remaining = (self.complementarity(|_| [0.0; 2]) / first).max(infeasibility);
            short_steps = if length < SHORT_STEP { short_steps + 1 } else { 0 };
            self.program.monitor.show_iteration("interior point", remaining, REDUCTION);
        }
        Ok(remaining <= USEFUL_REDUCTION)
    }

    /// The δ in g + s − δ·Δz = 0.
    fn softness(&self) -> f64 {
        self.regularisation / self.curvature
    }

    /// The weight w of each term: the sum of z/(s + δz) over its sides, or 1/δ for an equality.
    fn weights(&self) -> Vec<f64> {
        let mut weights = vec![self.curvature / (FAR * FAR); self.penalties.multipliers.len()];
        for Inequality { term, slack, multiplier, .. } in &self.inequalities {
            weights[*term] += multiplier / (slack + self.softness() * multiplier);
        }
        self.equalities.iter().for_each(|&term| weights[term] = self.softness().recip());
        weights
    }

    /// Mehrotra's direction. `None` if the factor fails.
    fn predict_and_correct(&self, analysis: &Analysis) -> Result<Option<Direction>> {
        let Self { program, penalties, x, .. } = self;
        let (space, center) = (&program.set.space, program.set.center());
        program.monitor.check_not_halted()?;
        let mut downhill = program.hessian.product(x)?;
        let terms = [(1.0, program.linear), (self.shift, &x[..]), (-self.shift, center)];
        space.add_terms(&mut downhill, if self.shift == 0.0 { 1 } else { 3 }, |k| terms[k]);
        penalties.add_gradient(x, &penalties.multipliers, &mut downhill);
        space.scale(&mut downhill, -1.0);

        let of_spheres = penalties.other_derivatives(x).map(|(j, _, curvature)| penalties.multipliers[j] * curvature);
        let shift = self.shift + of_spheres.sum::<f64>() + self.regularisation * self.curvature;
        let weights = &self.weights();
        let Some(system) = InteriorSystem::new(*program, penalties, analysis, x, shift, weights)? else {
            return Ok(None);
        };

        // The predictor aims at sz = 0. The corrector aims at the mean times the cube of the share that the predictor
        // would leave, less the predictor's error Δs·Δz.
        let Some(predictor) = self.direction(&system, weights, &downhill, |_| 0.0)? else { return Ok(None) };
        let (mean, length) = (self.complementarity(|_| [0.0; 2]), self.longest_step(&predictor).min(1.0));
        let left = self.complementarity(|k| predictor.of_sides[k].map(|step| length * step)) / mean;
        let target = |k: usize| {
            let [slack, multiplier] = predictor.of_sides[k];
            self.inequalities[k].share * mean * left.min(1.0).powi(3) - slack * multiplier
        };
        self.direction(&system, weights, &downhill, target)
    }

    /// The Newton direction towards sz = `target(the inequality's index)`. `downhill` is the Lagrangian's gradient with
    /// its sign changed. `None` if the `system` was not solved accurately.
    fn direction(
        &self,
        system: &InteriorSystem,
        weights: &[f64],
        downhill: &[f64],
        target: impl Fn(usize) -> f64,
    ) -> Result<Option<Direction>> {
        let distances = &self.penalties.distances;
        // Δz = (target + z·g(x + d))/(s + δz), where g(x + d) is g + (±∇vᵀd) to first order.
        let multiplier_step = |k: usize, rate: f64| {
            let side = &self.inequalities[k];
            let excess = side.sign() * (distances[side.term][side.side] + rate);
            (target(k) + side.multiplier * excess) / (side.slack + self.softness() * side.multiplier)
        };
        // So a term has Δy = w(∇vᵀd − c), where −wc is the sum of its ±Δz for d = 0.
        let mut dual = vec![0.0; weights.len()];
        for (k, side) in self.inequalities.iter().enumerate() {
            dual[side.term] -= side.sign() * multiplier_step(k, 0.0) / weights[side.term];
        }
        self.equalities.iter().for_each(|&term| dual[term] = -distances[term][0]);
        let right = PrimalDual { primal: downhill.to_vec(), dual };
        let (solution, error) = system.solve(&right, self.curvature)?;

        // z·Δs + s·Δz = target − sz
        let steps = |(k, &Inequality { term, slack, multiplier, .. }): (usize, &Inequality)| {
            let step = multiplier_step(k, right.dual[term] + solution.dual[term] / weights[term]);
            [(target(k) - slack * step) / multiplier - slack, step]
        };
        let of_sides = self.inequalities.iter().enumerate().map(steps).collect();
        Ok((error <= ACCURATE).then_some(Direction { solution, of_sides }))
    }

    /// The step length at which the first slack or multiplier vanishes. Infinite if none falls.
    fn longest_step(&self, direction: &Direction) -> f64 {
        let falls = |(side, [slack, multiplier]): (&Inequality, &[f64; 2])| {
            (-slack / side.slack).max(-multiplier / side.multiplier)
        };
        self.inequalities.iter().zip(&direction.of_sides).map(falls).fold(0.0, f64::max).recip()
    }

    /// Takes a step of this `length` along the `direction`.
    fn advance(&mut self, direction: &Direction, length: f64) {
        self.program.set.space.axpy(&mut self.x, length, &direction.solution.primal);
        self.penalties.measure(&self.x);
        vector::axpy_piece(&mut self.penalties.multipliers, length, &direction.solution.dual);
        for (side, [slack, multiplier]) in self.inequalities.iter_mut().zip(&direction.of_sides) {
            side.slack += length * slack;
            side.multiplier += length * multiplier;
        }
        self.sum_multipliers();
    }
}
