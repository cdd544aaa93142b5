//! The transformation of shift and invert: T = (A + σM)⁻¹M, with the eigenvalues ν = 1/(λ + σ) (Ericsson and Ruhe,
//! 1980).
//!
//! At first −σ lies below λ₁. It then follows the pairs upwards as they are locked, so a cluster far above λ₁ is
//! resolved too. The factor's inertia shows that it has passed no other eigenvalue.

use super::Pairs;
use super::block_lanczos::{Estimate, Progress, Transformation};
use super::orthonormal::copy_of;
use crate::context::{Buffer, LOCAL, check_available};
use crate::error::{Error, Result};
use crate::factor::{FREE_GROWTH, trial_shifts};
use crate::sparse::Substitution;
use crate::spectrum::Task;

/// A Ritz value errs by ε of the largest, so one below this share of that is resolved only once the larger are locked.
const RESOLVED: f64 = 1e-4;
/// The shift is placed below the first pending eigenvalue by this share of the spread of those that are needed.
const BELOW_SPREAD: f64 = 0.25;
/// The shift moves only if its distance from that eigenvalue shrinks to this share, since that takes a factorisation.
const CLOSER: f64 = 0.1;
/// After a shift has passed an eigenvalue, the next lies this many times as far from the first pending one.
const RETREAT: f64 = 4.0;
/// A singular A is shifted by this share of its least |aᵢᵢ|/mᵢᵢ. No shift comes nearer than this share of its size to
/// an eigenvalue either.
const SINGULAR_SHIFT: f64 = 1e-10;
/// A factor is rejected if a pivot is below this share of its diagonal entry, since A + σM is then singular to
/// rounding.
const LEAST_PIVOT: f64 = 1e-13;

/// A factor of A + σM.
pub(crate) struct Inverted {
    shift: f64,
    /// The factor. Empty if a factorisation was halted.
    factor: Substitution,
    /// The largest σ at which the factor had too many negative pivots since pairs were last locked, and their number.
    failed: (f64, usize),
}

/// A shift σ = `distance` − `eigenvalue`.
pub(crate) struct Placement {
    eigenvalue: f64,
    distance: f64,
}

impl Inverted {
    /// Factors A + σM at a σ that makes it positive definite, and that suits the `pairs` if there are any.
    pub fn new(task: Task, pairs: &Pairs) -> Result<Self> {
        let analysis = task.cache.analysis(task.op.hessian)?;
        let ratios = analysis.diagonal().into_iter().zip(analysis.mass_diagonal()).map(|(entry, mass)| entry / mass);
        let least_ratio = LOCAL.least_nonzero(&Vec::from_iter(ratios.filter(|ratio| ratio.is_finite())));
        let small = SINGULAR_SHIFT * if least_ratio.is_finite() { least_ratio } else { 1.0 };
        let (lowest, distance) = match (pairs.all.first(), pairs.wanted().last()) {
            (Some(first), Some(last)) => {
                let uncertainty = pairs.residual_squares(task)[0].sqrt().min(first.value.abs());
                let distance = uncertainty.max(BELOW_SPREAD * (last.value - first.value));
                (first.value, distance.max(SINGULAR_SHIFT * first.value.abs()).max(small))
            }
            _ => (0.0, small / SINGULAR_SHIFT),
        };
        // Most stiffness matrices are definite or semidefinite, so the shifts near zero go first where they may fit.
        let near_zero = [0.0, small].into_iter().filter(|_| (-small..=2.0 * distance).contains(&lowest));
        let origin = if lowest > 2.0 * distance { -lowest } else { (-lowest).max(0.0) };
        let safe = small - task.known_floor.value();
        let mut inverted = Self { shift: 0.0, factor: Substitution::default(), failed: (f64::NEG_INFINITY, 0) };
        for shift in near_zero.chain(trial_shifts(origin, distance, safe, FREE_GROWTH)) {
            if inverted.try_shift(task, shift, 0)? {
                return Ok(inverted);
            }
        }
        Err(match task.op.hessian.mass {
            Some(mass) if mass.massless > 0 => mass.indefinite_on_massless(),
            _ => Error::overflow(),
        })
    }

    /// Factors A + σM at σ = `shift`, and returns whether the factor is sound and has at most `passed` negative pivots.
    fn try_shift(&mut self, task: Task, shift: f64, passed: usize) -> Result<bool> {
        let monitor = task.op.monitor();
        monitor.check_not_halted()?;
        monitor.factorizations.add(1);
        self.factor = Substitution::default();
        let (analysis, mut factor) = (task.cache.analysis(task.op.hessian)?, Vec::new());
        let inertia = analysis.factor_pencil([1.0, shift], |_| 0.0, &mut factor, monitor)?;
        let is_sound =
            inertia.is_some_and(|inertia| inertia.negative <= passed && inertia.least_pivot_ratio > LEAST_PIVOT);
        if is_sound {
            check_available("the factor", analysis.factor_bytes() as f64)?;
            (self.shift, self.factor) = (shift, Substitution::new(analysis, &factor));
        } else {
            self.failed = (shift, passed);
        }
        Ok(is_sound)
    }

    /// (A + σM)⁻¹X for a `block` X.
    pub fn solve(&self, task: Task, block: &[Buffer]) -> Result<Vec<Buffer>> {
        let mut solved: Vec<Buffer> = block.iter().map(|vector| copy_of(vector)).collect();
        let work = block.len() * self.factor.work() as usize;
        // Two vectors share each pass over the factor.
        task.op.space().map_owned(solved.chunks_mut(2).collect(), work, |group| match group {
            [first, second] => self.factor.solve([first, second]),
            rest => rest.iter_mut().for_each(|only| self.factor.solve([only])),
        });
        if solved.iter().all(|vector| LOCAL.all_finite(vector)) { Ok(solved) } else { Err(Error::overflow()) }
    }
}

impl Transformation for Inverted {
    type Plan = Placement;

    fn apply(&mut self, task: Task, vectors: &[Buffer], weighted: &[Buffer]) -> Result<Vec<Buffer>> {
        task.op.context().count_products(vectors.len());
        self.solve(task, weighted)
    }

    fn estimate(&self, _: Task, value: f64, residual: f64, largest: f64) -> Estimate {
        // One more solve turns the Ritz vector u into v, with (A − λM)v = M(u − v)/ν.
        let distance = value.max(f64::EPSILON * largest).recip();
        let residual = if value > RESOLVED * largest { residual * distance * distance } else { f64::INFINITY };
        Estimate { value: distance - self.shift, residual, rounding: f64::EPSILON * (distance + self.shift.abs()) }
    }

    fn plan(&self, _: Task, progress: &Progress) -> Option<Placement> {
        let Progress { converged, pending, needed, .. } = *progress;
        let first = pending[0];
        let spread = pending[needed.min(pending.len() - 1)].value - first.value;
        let mut distance = (BELOW_SPREAD * spread).max(first.residual).max(SINGULAR_SHIFT * first.value.abs());
        if converged.len() <= self.failed.1 {
            distance = distance.max(RETREAT * (self.failed.0 + first.value));
        }
        (distance < CLOSER * (first.value + self.shift)).then_some(Placement { eigenvalue: first.value, distance })
    }

    fn adopt(&mut self, task: Task, plan: Placement, locked: &[f64]) -> Result<()> {
        let (Placement { eigenvalue, mut distance }, present) = (plan, self.shift);
        while distance - eigenvalue < present {
            let shift = distance - eigenvalue;
            if self.try_shift(task, shift, locked.iter().filter(|&&value| value < -shift).count())? {
                return Ok(());
            }
            self.failed.1 = locked.len();
            distance *= RETREAT;
        }
        if self.try_shift(task, present, usize::MAX)? { Ok(()) } else { Err(Error::overflow()) }
    }

    /// One more solve makes each entry accurate in its own units, and removes what has grown on massless nodes.
    fn purified(&mut self, task: Task, vectors: Vec<Buffer>, weighted: &[Buffer]) -> Result<Vec<Buffer>> {
        let mut solved = self.apply(task, &vectors, if weighted.is_empty() { &vectors } else { weighted })?;
        for (solved, weighted) in solved.iter_mut().zip(if weighted.is_empty() { &vectors } else { weighted }) {
            let value = LOCAL.dot(solved, weighted);
            LOCAL.scale(solved, if value.is_normal() { value.recip() } else { 1.0 });
        }
        Ok(solved)
    }
}
