//! The inverse of the diagonal of A + σI. It corrects for variables in different units, and for large penalty terms.

use super::{ApproximateInverse, SHIFT_TOLERANCE, ShiftTarget, System};
use crate::context::LOCAL;
use crate::error::Result;

/// The Jacobi preconditioner: the inverse of the diagonal of A + σI.
pub(super) struct Diagonal {
    /// The diagonal entries of A, each divided by its lumped mass. For a callable A, the sizes of the rows instead.
    entries: Vec<f64>,
    /// The least diagonal entry, which is an upper bound on λ₁. Infinite if only the sizes of the rows are known.
    lowest: f64,
    /// The current shift σ of the preconditioned matrix A + σI. `None` until one is set.
    shift: Option<f64>,
    /// The preconditioner's diagonal: the reciprocals of the shifted diagonal entries, kept positive.
    reciprocals: Vec<f64>,
}

impl Diagonal {
    /// The Jacobi preconditioner of a stored matrix, from its diagonal entries.
    pub fn of_stored(system: System) -> Result<Self> {
        let matrix = system.stored()?;
        let mut entries = vec![0.0; matrix.dim()];
        matrix.for_each_entry(|i, j, value| {
            if i == j {
                entries[i] = system.scale * value
            }
        });
        let diagonal = Self::of_sizes(system, entries);
        Ok(Self { lowest: -LOCAL.max(diagonal.entries.iter().map(|entry| -entry)), ..diagonal })
    }

    /// A diagonal preconditioner for a callable (matrix-free) A. The sizes of its rows stand in for its diagonal.
    pub fn of_sizes(system: System, mut entries: Vec<f64>) -> Self {
        entries.iter_mut().zip(system.mass).for_each(|(entry, mass)| *entry /= mass);
        Self { reciprocals: vec![0.0; entries.len()], entries, lowest: f64::INFINITY, shift: None }
    }
}

impl ApproximateInverse for Diagonal {
    fn update_shift(&mut self, system: System, target: ShiftTarget) -> Result<bool> {
        let lowest = Some(target.lowest.min(self.lowest)).filter(|lowest| lowest.is_finite()).unwrap_or(0.0);
        let Some(shift) = ShiftTarget { lowest, ..target }.new_shift(self.shift, SHIFT_TOLERANCE) else {
            return Ok(false);
        };
        self.shift = Some(shift);
        // Row sizes have no sign, so the size of the shift σ is added to them.
        let shift = if self.lowest.is_finite() { shift } else { shift.abs() };
        // A shifted entry that is not positive is replaced by the least positive one, so P is positive definite.
        let pivots: Vec<f64> = self.entries.iter().map(|entry| (entry + shift).max(0.0)).collect();
        let least = Some(system.context.space.least_nonzero(&pivots)).filter(|least| least.is_normal()).unwrap_or(1.0);
        for (i, (reciprocal, pivot)) in self.reciprocals.iter_mut().zip(pivots).enumerate() {
            *reciprocal = (pivot.max(least) * system.mass(i)).recip();
        }
        Ok(true)
    }

    fn apply(&mut self, system: System, x: &[f64], y: &mut [f64]) {
        system.context.space.zip(y, x, &self.reciprocals, |entry, reciprocal| entry * reciprocal);
    }
}
