//! A sparse Cholesky factor of A + σI as a preconditioner. The matrix is factored again only when σ is far from the
//! wanted shift, and the solves with the old factor have cost as much as a factorisation.
//!
//! Within sparse equations Cx = b, the matrix is bordered by C, which gives (A + σI + ρCᵀC)⁻¹ for a large penalty ρ.
//! That is nearly the inverse on their null space, where alone A + σI then has to be positive definite.

use super::{ApproximateInverse, ShiftTarget, System};
use crate::context::{Context, Lease};
use crate::error::{Error, Result};
use crate::factor::trial_shifts;
use crate::sparse::{Analysis, Csr, Ordered};

/// After a shift fails, the next lies this many times as far from the estimate of −λ₁. A faster search could overshoot,
/// and leave a poor preconditioner.
const GROWTH: f64 = 9.0;
/// The Cholesky preconditioner keeps its shift σ while σ + λ₁ is within this factor of the wanted value.
const SHIFT_TOLERANCE: f64 = 8.0;
/// A Cholesky factor is used for at least this many solves before the matrix is factored at another shift.
const LEAST_SOLVES: f64 = 4.0;
/// A triangular solve costs as much, for each entry of the factor, as this many multiplications of a factorisation. So
/// flops/(SOLVE_COST·fill) solves cost as much as one factorisation.
const SOLVE_COST: f64 = 20.0;
/// A factor is rejected unless every pivot exceeds this share of its diagonal entry. Otherwise its solves have too few
/// correct digits to count as a linear map.
const LEAST_PIVOT: f64 = 1e-10;
/// The penalty ρ on the sparse equations is this many times the largest entry of A + σI. A larger one would leave the
/// solves too few digits, and a smaller one would make them follow the equations less well.
const BORDER_PENALTY: f64 = 1e5;

/// The preconditioner P = (A + σI)⁻¹, applied by a sparse Cholesky factor.
pub(super) struct Cholesky {
    /// The ordering and the symbolic factorisation of A, which all shifts share.
    analysis: Analysis,
    /// Holds the factor's share of the memory allowance for as long as the preconditioner lives.
    _memory: Lease,
    /// The numerical entries of the Cholesky factor of A + σI.
    factor: Vec<f64>,
    /// The shift σ of the factored matrix A + σI. `None` if there is no valid factor.
    shift: Option<f64>,
    /// An upper bound on λ₁, from the diagonal of A and from the shifts at which the factorisation failed.
    lowest: f64,
    /// The least magnitude of a nonzero diagonal entry of A over its mass. It sets the scale of the smallest shifts.
    least_row: f64,
    /// The number of solves that cost as much as one factorisation. A factor is kept for at least that many.
    break_even: f64,
    /// The number of solves made with the current factor.
    solves: f64,
    /// The number of rows in the border.
    border: usize,
}

impl Cholesky {
    /// Orders and analyses the stored matrix, bordered by the rows of `equations` if that fits in memory. The numerical
    /// factorisation waits for the first shift.
    pub fn new(system: System, equations: Option<&Csr>) -> Result<Self> {
        let matrix = system.stored()?;
        let Context { space, monitor, memory, .. } = system.context;
        let bordered = equations.map(|rows| {
            let mut lower = matrix.lower_triangle(|_, _, value| system.scale * value);
            (0..rows.dim()).for_each(|k| lower.push_lower_row(rows.row(k), 0.0));
            Ordered::of_triangle(lower, monitor)
        });
        let bordered = bordered.transpose()?.filter(|ordered| 2.0 * ordered.factor_bytes() <= memory.left() as f64);
        let ordered = bordered.map_or_else(|| Ordered::new(matrix, system.scale, monitor), Ok)?;
        let break_even = (ordered.flops / (SOLVE_COST * ordered.fill)).max(LEAST_SOLVES);
        let (analysis, _memory) = ordered.analyse_within(system.context)?;
        let border = analysis.steps().len() - matrix.dim();
        let diagonal: Vec<f64> =
            analysis.diagonal()[..matrix.dim()].iter().enumerate().map(|(i, entry)| entry / system.mass(i)).collect();
        // Within equations, λ₁ may lie above the least diagonal entry.
        let lowest = if border > 0 { f64::INFINITY } else { -space.max(diagonal.iter().map(|entry| -entry)) };
        let least_row = space.least_nonzero(&diagonal).min(system.scale * matrix.largest_entry() / system.mass(0));
        let least_row = if least_row > 0.0 { least_row } else { 1.0 };
        Ok(Self {
            analysis,
            _memory,
            factor: Vec::new(),
            shift: None,
            lowest,
            least_row,
            break_even,
            solves: 0.0,
            border,
        })
    }

    /// Factors A + `shift`·diag(mass), and returns whether that is positive definite with no pivot too small to use.
    fn try_shift(&mut self, system: System, shift: f64) -> Result<bool> {
        let monitor = &system.context.monitor;
        monitor.factorizations.add(1);
        let matrix = system.stored()?;
        let size = system.scale * matrix.largest_entry() / system.mass(0) + shift.abs();
        let corner = -(BORDER_PENALTY * size.max(f64::EPSILON)).recip();
        let shifted = |i: usize, entry: f64| if i < matrix.dim() { entry + shift * system.mass(i) } else { corner };
        let inertia = self.analysis.factor(shifted, &[], &mut self.factor, monitor)?;
        Ok(inertia.is_some_and(|inertia| inertia.negative == self.border && inertia.least_pivot_ratio > LEAST_PIVOT))
    }
}

impl ApproximateInverse for Cholesky {
    fn update_shift(&mut self, system: System, target: ShiftTarget) -> Result<bool> {
        let lowest = Some(target.lowest.min(self.lowest)).filter(|lowest| lowest.is_finite()).unwrap_or(self.least_row);
        let target = ShiftTarget { lowest, ..target };
        let is_due = self.shift.is_none() || self.solves >= self.break_even;
        let Some(mut shift) = target.new_shift(self.shift, SHIFT_TOLERANCE).filter(|_| is_due) else {
            return Ok(false);
        };
        // Gershgorin's lower bound on λ₁ gives a shift at which the factorisation cannot fail, but for rounding error.
        let gershgorin = if system.mass.is_empty() { -system.scale * system.stored()?.floor() } else { f64::INFINITY };
        let safe = self.shift.unwrap_or(gershgorin + LEAST_PIVOT.sqrt() * self.least_row);
        // Given no margin, the first σ lies at least `least_row` above −λ₁, or at the safe shift if that is nearer.
        if self.shift.is_none() && target.margin == 0.0 {
            shift = shift.max(self.least_row.min(safe + lowest) - lowest);
        }
        self.shift = None;
        let distance = (shift + lowest).max(f64::EPSILON * self.least_row);
        for trial in trial_shifts(shift - distance, distance, safe, [GROWTH; 2]) {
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
        if self.border == 0 {
            y.copy_from_slice(x);
            return self.analysis.solve(&self.factor, y);
        }
        let mut padded = [x, &vec![0.0; self.border]].concat();
        self.analysis.solve(&self.factor, &mut padded);
        y.copy_from_slice(&padded[..x.len()]);
    }
}
