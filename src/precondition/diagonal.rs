//! The inverse of the diagonal of A + σI. It undoes variables in different units, and penalties.

use super::{ApproximateInverse, ShiftTarget, System, TOLERATED};
use crate::context::space::LOCAL;
use crate::error::Result;

pub(super) struct Diagonal {
    /// Over the mass.
    entries: Vec<f64>,
    /// The least of them, which is an upper bound on λ₁. Infinite if they are only the rows' sizes.
    lowest: f64,
    shift: Option<f64>,
    reciprocals: Vec<f64>,
}

impl Diagonal {
    pub fn of_stored(system: System) -> Result<Self> {
        let matrix = system.stored()?;
        let mut entries = vec![0.0; matrix.dim()];
        matrix.for_each_entry(|i, j, value| {
            if i == j {
                entries[i] = system.scale * value / system.mass(i)
            }
        });
        Ok(Self { lowest: -LOCAL.max(entries.iter().map(|entry| -entry)), ..Self::of_sizes(entries) })
    }

    /// For a callable, whose rows' sizes are all that is known.
    pub fn of_sizes(entries: Vec<f64>) -> Self {
        Self { reciprocals: vec![0.0; entries.len()], entries, lowest: f64::INFINITY, shift: None }
    }
}

impl ApproximateInverse for Diagonal {
    fn update_shift(&mut self, system: System, target: ShiftTarget) -> Result<bool> {
        let lowest = Some(target.lowest.min(self.lowest)).filter(|lowest| lowest.is_finite()).unwrap_or(0.0);
        let Some(shift) = ShiftTarget { lowest, ..target }.new_shift(self.shift, TOLERATED) else { return Ok(false) };
        self.shift = Some(shift);
        let shift = if self.lowest.is_finite() { shift } else { shift.abs() };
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
