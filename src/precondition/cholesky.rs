//! A sparse Cholesky factor of A + σI. It is made again only when σ is far off, and its solves have cost as much as that.

use super::{ApproximateInverse, ShiftTarget, System};
use crate::context::memory::Lease;
use crate::error::{Error, Result};
use crate::factor::shifts::trial_shifts;
use crate::sparse::ldlt::{Analysis, Ordered};

/// σ is kept until its distance from −λ₁ is off by this factor, and for at least this many solves.
const TOLERATED: f64 = 8.0;
const LEAST_SOLVES: f64 = 4.0;
/// An entry of the factor costs a solve as much as this many multiplications cost a factorisation.
const SOLVE_COST: f64 = 20.0;
/// A factor with a pivot below this share of its diagonal entry solves with too few digits to count as linear.
const LEAST_PIVOT: f64 = 1e-10;

pub(super) struct Cholesky {
    analysis: Analysis,
    _memory: Lease,
    factor: Vec<f64>,
    shift: Option<f64>,
    /// An upper bound on λ₁, from the diagonal and the shifts that failed.
    lowest: f64,
    /// The least diagonal entry that is not zero, in size.
    least_row: f64,
    /// The solves that cost as much as a factorisation, and those made with this factor.
    price: f64,
    solves: f64,
}

impl Cholesky {
    pub fn new(system: System) -> Result<Self> {
        let matrix = system.stored()?;
        let space = &system.context.space;
        let ordered = Ordered::new(matrix, system.scale, &system.context.monitor)?;
        let price = (ordered.flops / (SOLVE_COST * ordered.fill)).max(LEAST_SOLVES);
        let (analysis, _memory) = ordered.analyse_within(system.context)?;
        let diagonal: Vec<f64> =
            analysis.diagonal().iter().enumerate().map(|(i, entry)| entry / system.mass(i)).collect();
        let lowest = -space.max(diagonal.iter().map(|entry| -entry));
        let least_row = space.least_nonzero(&diagonal).min(system.scale * matrix.largest_entry() / system.mass(0));
        let least_row = if least_row > 0.0 { least_row } else { 1.0 };
        Ok(Self { analysis, _memory, factor: Vec::new(), shift: None, lowest, least_row, price, solves: 0.0 })
    }

    fn try_shift(&mut self, system: System, shift: f64) -> Result<bool> {
        system.context.monitor.factorizations.add(1);
        let inertia = self.analysis.factor(
            |i, entry| entry + shift * system.mass(i),
            &[],
            &mut self.factor,
            &system.context.monitor,
        )?;
        Ok(inertia.is_some_and(|inertia| inertia.negative == 0 && inertia.least_share > LEAST_PIVOT))
    }
}

impl ApproximateInverse for Cholesky {
    fn update_shift(&mut self, system: System, target: ShiftTarget) -> Result<bool> {
        let lowest = target.lowest.min(self.lowest);
        let target = ShiftTarget { lowest, ..target };
        let is_due = self.shift.is_none() || self.solves >= self.price;
        let Some(mut shift) = target.new_shift(self.shift, TOLERATED).filter(|_| is_due) else { return Ok(false) };
        // Gershgorin's floor gives a shift that cannot fail, but for rounding.
        let discs = if system.mass.is_empty() { -system.scale * system.stored()?.floor() } else { f64::INFINITY };
        let safe = self.shift.unwrap_or(discs + LEAST_PIVOT.sqrt() * self.least_row);
        if self.shift.is_none() && target.margin == 0.0 {
            shift = shift.max(self.least_row.min(safe + lowest) - lowest);
        }
        self.shift = None;
        let distance = (shift + lowest).max(f64::EPSILON * self.least_row);
        for trial in trial_shifts(shift - distance, distance, safe) {
            if self.try_shift(system, trial)? {
                self.shift = Some(trial);
                self.solves = 0.0;
                return Ok(true);
            }
            self.lowest = self.lowest.min(-trial);
        }
        Err(Error::overflow())
    }

    fn apply(&mut self, _: System, x: &[f64], y: &mut [f64]) {
        self.solves += 1.0;
        y.copy_from_slice(x);
        self.analysis.solve(&self.factor, y);
    }
}
