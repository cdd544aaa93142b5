//! Sparse equations Cx = b, with some variables fixed: the projection on their null space, the step to their solutions,
//! and the errors of both.
//!
//! A projection x ← x − Cᵀν is refined until ‖Cx‖ ≤ τ‖x‖, with τ near rounding level. That leaves x within τ‖C⁺‖ of the
//! null space, which is the *angle* that every proof on it must allow for. ‖C⁺‖ is estimated: for a standard normal x,
//! the expected ‖ν‖² is the sum of 1/σ² over the nonzero singular values σ of C. Later projections can only raise the
//! estimate.
//!
//! A singular value too small for any projection to act on leaves the computed null space larger than the exact one,
//! which makes no lower bound false. A smaller one would, so its dimension is overstated wherever it is in doubt.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use super::feasibility::distance_rounding;
use super::gram::{Goal, Gram};
use super::hull::Correction;
use super::sparse_rows::{RowMap, Side, SparseRows};
use crate::context::random::fill_normal;
use crate::context::{Context, Space, mix};
use crate::error::Result;
use crate::linalg::vector::{self, power_of_two};
use crate::sparse::{Csr, Rectangular};

/// The τ in ‖Cx‖ ≤ τ‖x‖, at which the refinement of a projection ends. One solve with a factor mostly reaches it.
const REFINED: f64 = 128.0 * f64::EPSILON;
/// Conjugate gradients aim at this share of the residual that is wanted, since x may yet become shorter.
const INNER_SHARE: f64 = 0.25;
/// The most rounds of refinement. Each one after the first serves a result that cancellation has made far shorter.
const ROUNDS: usize = 4;
/// A projection that leaves less than this share of a vector has left only its rounding error, and gives zero.
const CANCELLED: f64 = 4.0 * f64::EPSILON;
/// ‖C⁺‖ is taken to be SAFETY times the largest ‖ν‖ that SAMPLE_PAIRS pairs of standard normal vectors give. That is
/// too small only if each has a component below 1/SAFETY along one singular vector, with probability 0.08⁶ < 3e-7.
const SAFETY: f64 = 10.0;
const SAMPLE_PAIRS: usize = 3;
/// The largest probability that random vectors are taken to span the null space, and do not.
const UNSPANNED: f64 = 1e-8;
/// If the projection of a standard normal vector may be off by more than this, no such vectors can be shown to span the
/// null space.
const SPANNING_ERROR: f64 = 0.25;
/// A point x is not corrected if it is known to lie within NEGLIGIBLE·‖x‖ of the solutions. That distance then counts
/// as its error, which is far below what any gap can show.
const NEGLIGIBLE: f64 = 1e-11;
/// A solution is sought no farther away than this many times the residual's norm. Conjugate gradients get there only
/// along rows that are dependent, or as good as that, and disagree.
const FARTHEST: f64 = 1e12;

/// The largest of the nonnegative numbers that it has been shown. The order of those makes no difference.
#[derive(Default)]
struct Largest(AtomicU64);

impl Largest {
    fn observe(&self, value: f64) {
        // The bits of a nonnegative double rise with its value.
        self.0.fetch_max(if value.is_nan() { f64::MAX } else { value.min(f64::MAX) }.to_bits(), Relaxed);
    }

    fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }
}

/// Some of a problem's sparse rows as equations Cx = b, on the variables that are not fixed.
pub(crate) struct SparseEquations {
    space: Space,
    source: Arc<SparseRows>,
    /// The rows of `source` that make up C, each with the side that it is held at.
    held: Vec<(usize, Side)>,
    /// For each row of C, the power of two that it was divided by after losing its fixed variables.
    units: Vec<f64>,
    gram: Gram,
    /// The indices of the fixed variables, in increasing order.
    pub fixed: Vec<usize>,
    /// The solution that is nearest the origin, with the values of the fixed variables.
    pub base: Vec<f64>,
    /// The estimate of ‖C⁺‖: the distance that the solutions move for a unit change in b.
    sensitivity: Largest,
    /// The largest ‖Cx‖/‖x‖ that a projection has left.
    drift: Largest,
    /// The seed of the random vectors that span the null space.
    seed: u64,
    /// The orthonormal vectors of the null space that have been found, and whether they span it.
    spanning: Mutex<(Vec<Vec<f64>>, bool)>,
}

/// The shortest step from a point to the solutions of sparse equations, or the reason to believe that there is none.
pub(crate) struct Approach {
    pub correction: Correction,
    /// Multipliers y of the rows, by their indices in the problem, each set of which puts every solution at least
    /// yᵀ(Cx − b)/‖Cᵀy‖ away. If rows disagree, the first set has a Cᵀy next to zero. The last has step = −Cᵀy.
    pub certificates: Vec<Vec<(usize, f64)>>,
}

impl SparseEquations {
    /// The rows `held` of `source` as equations, with each of the variables `fixed` at its value. A row with no free
    /// variable is left out.
    pub fn new(
        source: &Arc<SparseRows>,
        held: Vec<(usize, Side)>,
        fixed: &[(usize, f64)],
        context: &Context,
    ) -> Result<Self> {
        let n = source.map.matrix.width();
        let mut is_free = vec![true; n];
        let mut base = vec![0.0; n];
        fixed.iter().for_each(|&(i, value)| (is_free[i], base[i]) = (false, value));
        let (mut matrix, mut kept, mut units) = (Csr::with_capacity(held.len(), 0), Vec::new(), Vec::new());
        for (k, side) in held {
            let entries = || source.entries().row(k).filter(|&(j, _)| is_free[j]);
            let length = match fixed.is_empty() {
                true => source.lengths[k],
                false => vector::short_norm(&entries().map(|entry| entry.1).collect::<Vec<_>>()),
            };
            if length > 0.0 {
                let unit = if fixed.is_empty() { 1.0 } else { power_of_two(length) };
                matrix.push_row(entries().map(|(j, value)| (j, value / unit)));
                kept.push((k, side));
                units.push(unit);
            }
        }
        let rows = RowMap { matrix: Rectangular::new(matrix, n), metric: source.map.metric.clone() };
        let mut this = Self {
            space: context.space.clone(),
            source: Arc::clone(source),
            held: kept,
            units,
            gram: Gram::new(rows, context)?,
            fixed: fixed.iter().map(|&(i, _)| i).collect(),
            base,
            sensitivity: Largest::default(),
            drift: Largest::default(),
            seed: 0,
            spanning: Mutex::default(),
        };
        let mut samples = [vec![0.0; n], vec![0.0; n]];
        for _ in 0..SAMPLE_PAIRS {
            samples.iter_mut().for_each(|sample| context.random.draw(&context.space, sample));
            this.seed = samples[0].first().map_or(0, |entry| entry.to_bits());
            let multipliers = this.project(samples.each_mut().map(|sample| &mut sample[..]));
            multipliers.iter().for_each(|multipliers| this.sensitivity.observe(SAFETY * this.space.norm(multipliers)));
            // An iteration may take far longer than the factorisation that it stands in for.
            if !this.gram.has_factor() && !this.held.is_empty() {
                context.monitor.check_not_halted()?;
            }
        }
        this.sensitivity.observe(1.0);
        let step = this.approach(&this.base, 0.0).correction.step;
        this.space.axpy(&mut this.base, 1.0, &step);
        Ok(this)
    }

    /// The rows of C, without the fixed variables.
    pub fn rows(&self) -> &RowMap {
        &self.gram.rows
    }

    /// The multiplications of one projection.
    pub fn work(&self) -> f64 {
        self.gram.work
    }

    /// A bound on the angle between the computed null space and the exact one, rounding in a projection included.
    pub fn angle(&self) -> f64 {
        (self.drift.get().max(REFINED) * self.sensitivity.get()).min(1.0)
    }

    /// Projects each of the `vectors` on the null space, x ← x − Cᵀν, and returns each ν. A vector's result does not
    /// depend on the others.
    pub fn project<const L: usize>(&self, mut vectors: [&mut [f64]; L]) -> [Vec<f64>; L] {
        let (space, rows) = (&self.space, &self.gram.rows);
        vectors.iter_mut().for_each(|x| self.fixed.iter().for_each(|&i| x[i] = 0.0));
        let lengths = vectors.each_ref().map(|x| space.norm(x));
        let mut multipliers = [(); L].map(|()| vec![0.0; self.held.len()]);
        if self.gram.has_factor() {
            // The first step, ν = (CCᵀ + δI)⁻¹Cx, takes one pass over the factor for all the vectors.
            multipliers = vectors.each_ref().map(|x| rows.product(space, x));
            self.gram.precondition(multipliers.each_mut());
            vectors.iter_mut().zip(&multipliers).for_each(|(x, first)| rows.add_transposed(space, x, -1.0, first));
        }
        for ((x, multipliers), given) in vectors.into_iter().zip(&mut multipliers).zip(lengths) {
            self.refine(x, multipliers, given);
        }
        multipliers
    }

    /// Refines a projection x until ‖Cx‖ ≤ τ‖x‖ or it gains no more, and records its errors. `multipliers` holds the ν
    /// that has been taken off so far, and `given` is the norm of the vector before that.
    fn refine(&self, x: &mut [f64], multipliers: &mut [f64], given: f64) {
        let (space, rows) = (&self.space, &self.gram.rows);
        let mut earlier = f64::INFINITY;
        for round in 0..=ROUNDS {
            let residual = rows.product(space, x);
            let (norm, length) = (space.norm(&residual), space.norm(x));
            let is_refined = norm <= REFINED * length;
            if !is_refined && length <= CANCELLED * given {
                x.fill(0.0);
                break;
            }
            if is_refined || round == ROUNDS || norm > 0.5 * earlier || !norm.is_finite() {
                self.drift.observe(if is_refined || !norm.is_finite() { 0.0 } else { norm / length });
                break;
            }
            earlier = norm;
            let change = self.solve_scaled(residual, INNER_SHARE * REFINED * length, 2.0 * length).0;
            rows.add_transposed(space, x, -1.0, &change);
            space.axpy(multipliers, 1.0, &change);
        }
        if given.is_normal() {
            self.sensitivity.observe(space.norm(multipliers) / given);
        }
    }

    /// Solves CCᵀν = r to this `residual`, in units in which ‖r‖ is near 1. Returns the best ν, and the direction of
    /// the last iterate if its Cᵀν grew longer than `longest`.
    fn solve_scaled(&self, mut r: Vec<f64>, residual: f64, longest: f64) -> (Vec<f64>, Option<Vec<f64>>) {
        let unit = power_of_two(self.space.norm(&r));
        self.space.scale(&mut r, unit.recip());
        let mut solved = self.gram.solve(r, Goal { residual: residual / unit, longest: longest / unit });
        self.space.scale(&mut solved.best, unit);
        (solved.best, solved.too_long)
    }

    /// The multipliers of the rows as `source` has them, for the multipliers ν of C. Each comes with the row's index.
    pub fn in_source(&self, multipliers: &[f64]) -> Vec<(usize, f64)> {
        self.held.iter().zip(multipliers).zip(&self.units).map(|((held, nu), unit)| (held.0, nu / unit)).collect()
    }

    /// The residual Cx − b as the caller stated it, in twice the working precision, and the norm of its errors. The
    /// fixed variables of x must have their values, whose errors have the norm `fixed_error`.
    fn residual(&self, x: &[f64], fixed_error: f64) -> (Vec<f64>, f64) {
        let unmapped = self.source.map.unmapped(x);
        let entry = |(&(k, side), unit): (&(usize, Side), &f64)| {
            let distance = self.source.accurate_distance(k, side, &unmapped);
            (side.sign() * distance.value / unit, (distance.error + self.source.lengths[k] * fixed_error) / unit)
        };
        let (values, errors): (Vec<f64>, Vec<f64>) = self.held.iter().zip(&self.units).map(entry).unzip();
        (values, self.space.norm(&errors))
    }

    /// A bound on the distance from x to the exact solutions, with no solve: ‖C⁺‖‖Cx − b‖. `fixed_error` is the norm of
    /// the errors in the values of the fixed variables.
    pub fn distance(&self, x: &[f64], fixed_error: f64) -> f64 {
        let (residual, error) = self.residual(x, fixed_error);
        self.sensitivity.get() * (self.space.norm(&residual) + error)
    }

    /// The shortest step from x to the exact solutions, with an error bound. The fixed variables of x must have their
    /// values, whose errors have the norm `fixed_error`. A step that would be negligible is not computed, and counts as
    /// error.
    pub fn correction(&self, x: &[f64], fixed_error: f64) -> Correction {
        let distance = self.distance(x, fixed_error);
        let negligible = NEGLIGIBLE * self.space.norm(x);
        if distance <= negligible {
            return Correction { step: vec![0.0; x.len()], error: distance };
        }
        self.approach_within(x, fixed_error, INNER_SHARE * negligible).correction
    }

    /// The shortest step from x to the exact solutions, however short, with its multipliers. The fixed variables of x
    /// must have their values, whose errors have the norm `fixed_error`.
    pub fn approach(&self, x: &[f64], fixed_error: f64) -> Approach {
        self.approach_within(x, fixed_error, 0.0)
    }

    /// As [`Self::approach`], but the step may miss the solutions by the distance `allowed`.
    fn approach_within(&self, x: &[f64], fixed_error: f64, allowed: f64) -> Approach {
        let (space, rows) = (&self.space, &self.gram.rows);
        let (given, given_error) = self.residual(x, fixed_error);
        let size = space.norm(&given);
        let longest = FARTHEST * size;
        let (mut step, mut multipliers) = (vec![0.0; x.len()], vec![0.0; given.len()]);
        let (mut residual, mut norm) = (given.clone(), size);
        let mut certificate = None;
        for _ in 0..ROUNDS {
            let goal = (INNER_SHARE * REFINED * size.max(space.norm(&step))).max(allowed / self.sensitivity.get());
            if norm <= goal || certificate.is_some() {
                break;
            }
            let change;
            (change, certificate) = self.solve_scaled(residual, INNER_SHARE * goal, longest);
            rows.add_transposed(space, &mut step, -1.0, &change);
            space.axpy(&mut multipliers, 1.0, &change);
            residual = vector::add_scaled(&given, 1.0, &rows.product(space, &step));
            let earlier = std::mem::replace(&mut norm, space.norm(&residual));
            if norm > 0.5 * earlier {
                break;
            }
        }
        // The step misses the solutions by ‖C⁺‖ times its residual, and the shortest step by its own rounding error.
        let of_residual = self.sensitivity.get() * (norm + given_error + distance_rounding(space.norm(&step)));
        let error = of_residual + distance_rounding(rows.transposed_terms(space, &multipliers));
        let certificates = certificate.into_iter().chain([multipliers]).map(|y| self.in_source(&y)).collect();
        Approach { correction: Correction { step, error }, certificates }
    }

    /// Whether x lies in the null space as nearly as a projection would leave a vector of norm `length`.
    pub fn is_null(&self, x: &[f64], length: f64) -> bool {
        self.space.norm(&self.gram.rows.product(&self.space, x)) <= REFINED * length
    }

    /// An orthonormal basis of the null space, if its dimension is shown to be below `count`.
    ///
    /// The projection of a standard normal vector has a standard normal component along any direction that the basis
    /// lacks. An error e hides that with probability below 2e. So the basis is complete once the errors of some
    /// projections in a row that add nothing have a small enough product.
    pub fn basis_below(&self, count: usize) -> Option<Vec<Vec<f64>>> {
        let n = self.gram.rows.matrix.width();
        if n >= self.fixed.len() + self.held.len() + count {
            return None;
        }
        let (basis, is_complete) = &mut *self.spanning.lock().unwrap_or_else(PoisonError::into_inner);
        let (mut hidden, mut attempt) = (1.0, 0);
        while !*is_complete && basis.len() < count {
            let mut x = vec![0.0; n];
            fill_normal(&self.space, &mut x, mix(mix(self.seed, basis.len() as u64), attempt));
            self.project([&mut x]);
            let error = self.angle() * (1.0 + self.space.norm(&x));
            if error > SPANNING_ERROR || error.is_nan() {
                return None;
            }
            self.space.orthogonalize(&mut x, basis);
            if self.space.normalize(&mut x) > error {
                basis.push(x);
                (hidden, attempt) = (1.0, 0);
            } else {
                (hidden, attempt) = (hidden * 2.0 * error, attempt + 1);
                *is_complete = hidden <= UNSPANNED;
            }
        }
        (*is_complete && basis.len() < count).then(|| basis.clone())
    }
}
