//! K⁻¹ on one subspace, where K = A + σI, and what the shifts that were tried say about λ₁.

use super::FaceMatrix;
use super::cache::fits_dense;
use super::dense_inverse::DenseInverse;
use super::shifts::{FIRST_GROWTH, trial_shifts};
use super::sparse_inverse::SparseInverse;
use crate::certify::bound::{Stationarity, factor_bound};
use crate::certify::rounding;
use crate::constraints::echelon::Echelon;
use crate::context::space::LOCAL;
use crate::error::{Error, Halt, Result, unless_halted};
use crate::hessian::Hessian;
use crate::linalg::vector;

/// Up to this dimension a dense factor takes well under a millisecond.
pub(crate) const SMALL: usize = 200;
/// The search for a first shift starts at a distance of this share of the smallest row.
const FIRST_STEP: f64 = 1.0 / FIRST_GROWTH;
/// A shift at which the whole of K is singular is lowered by this share of the smallest row.
const DETOUR: f64 = 1e-6;

/// A step of elimination among the planes looks at the clock if it takes more multiplications than this.
const LONG_ELIMINATION: usize = 1 << 16;

pub(crate) fn is_factored_densely(hessian: &Hessian) -> bool {
    let is_sparse = hessian.stored().is_some_and(|(stored, _)| !stored.is_dense());
    hessian.dim() <= SMALL || (!is_sparse && fits_dense(hessian))
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Shift {
    /// σ.
    pub value: f64,
    /// Whether the diagonal is also raised by a few ε of itself, so that a semidefinite K passes.
    pub concedes: bool,
}

impl Shift {
    pub fn exact(value: f64) -> Self {
        Self { value, concedes: false }
    }

    pub fn conceding(value: f64) -> Self {
        Self { value, concedes: true }
    }

    /// What is added to a diagonal entry whose terms, σ apart, have this size.
    pub fn concession(self, terms: f64) -> f64 {
        if self.concedes { rounding::diagonal_concession(terms + self.value.abs()) } else { 0.0 }
    }
}

pub(crate) struct Inverse {
    /// The face's planes. The basic variables are those that K resists least, so no large entry is mixed into small ones.
    pub echelon: Echelon,
    dense: Option<DenseInverse>,
    sparse: SparseInverse,
    /// That of the factor at hand, if it is positive definite.
    shift: Option<Shift>,
    /// The curvature that its negative pivots leave in doubt.
    doubt: f64,
    /// The largest shift that failed.
    pub failed: f64,
    /// The highest floor under λ₁ that any factor has proved.
    pub floor: f64,
}

impl Default for Inverse {
    fn default() -> Self {
        let (failed, floor) = (f64::NEG_INFINITY, f64::NEG_INFINITY);
        Self {
            echelon: Echelon::default(),
            dense: None,
            sparse: SparseInverse::default(),
            shift: None,
            doubt: 0.0,
            failed,
            floor,
        }
    }
}

/// The size of A's smallest row, or its norm if all are zero.
pub(crate) fn least_row(matrix: FaceMatrix) -> Result<f64> {
    Ok(matrix.op.hessian.rows()?.least.min(matrix.op.hessian.norm()))
}

fn diagonal(FaceMatrix { op, cache }: FaceMatrix) -> Result<Vec<f64>> {
    Ok(if is_factored_densely(op.hessian) {
        cache.entries(op.hessian)?.diagonal().column_vector().iter().copied().collect()
    } else {
        cache.analysis(op.hessian)?.diagonal()
    })
}

impl Inverse {
    /// σ, if there is a factor.
    pub fn shift(&self) -> Option<f64> {
        self.shift.map(|shift| shift.value)
    }

    /// Factors at `shift`, and tells whether that is positive definite. If not, there may be no factor left.
    pub fn try_shift(&mut self, matrix: FaceMatrix, shift: Shift) -> Result<bool> {
        if self.shift == Some(shift) {
            return Ok(true);
        }
        if !shift.value.is_finite() || (shift.value <= self.failed && !shift.concedes) {
            return Ok(false);
        }
        if unless_halted(self.factor(matrix, shift))?.is_none() {
            return Ok(false);
        }
        if self.sparse.is_nearly_singular && matrix.op.null_space.has_rows() {
            // K may be singular only off the subspace. A lower shift then proves as much, and solves far better.
            self.factor(matrix, Shift::exact(shift.value - DETOUR * least_row(matrix)?))?;
            if self.shift.is_none() {
                self.factor(matrix, shift)?;
            }
        }
        match self.shift {
            Some(shift) => self.floor = self.floor.max(-shift.value - self.doubt),
            None => self.failed = self.failed.max(shift.value),
        }
        Ok(self.shift.is_some())
    }

    fn factor(&mut self, matrix: FaceMatrix, shift: Shift) -> Result<()> {
        let FaceMatrix { op, cache } = matrix;
        op.monitor().factorizations.add(1);
        self.shift = None;
        let fixed = op.null_space.fixed();
        let least_row = least_row(matrix)?;
        let diagonal = if !op.null_space.has_rows() { Vec::new() } else { diagonal(matrix)? };
        let stiffness = |i: usize| (diagonal[i].abs() + shift.value.abs()).max(least_row).sqrt();
        let halts_after = &mut |work: usize| work > LONG_ELIMINATION && op.monitor().halted();
        let doubt = match op.null_space.echelon(&|i| stiffness(i).recip(), halts_after) {
            None if op.monitor().halted() => return Err(Error::Halted(Halt)),
            None => None,
            Some(echelon) if is_factored_densely(op.hessian) => {
                self.dense = DenseInverse::new(cache.entries(op.hessian)?, fixed, &echelon, shift, op.monitor())?;
                self.echelon = echelon;
                self.dense.is_some().then_some(0.0)
            }
            Some(echelon) => {
                let rows = echelon.basic.iter().zip(&echelon.rows);
                let normals = rows.map(|(&i, row)| vector::scaled(stiffness(i), &row.normal)).collect();
                self.echelon = echelon;
                self.sparse.factor(matrix, normals, shift)?
            }
        };
        self.shift = doubt.map(|_| shift);
        self.doubt = doubt.unwrap_or(0.0);
        Ok(())
    }

    /// Factors at `edge` + `distance`, or failing that farther out. Returns σ, or `None` if it had to stop.
    pub fn approach(&mut self, matrix: FaceMatrix, edge: f64, distance: f64) -> Result<Option<f64>> {
        for shift in trial_shifts(edge, distance, -self.floor) {
            if self.try_shift(matrix, Shift::exact(shift))? {
                return Ok(self.shift());
            }
            if matrix.op.monitor().halted() {
                break;
            }
        }
        Ok(None)
    }

    /// The σ of some factor: the one at hand, one at `guess`, or one beyond. `None` if it had to stop.
    pub fn any_shift(&mut self, matrix: FaceMatrix, guess: f64) -> Result<Option<f64>> {
        if self.shift.is_some() || self.try_shift(matrix, Shift::exact(guess))? {
            return Ok(self.shift());
        }
        let distance = if self.floor.is_finite() { -self.floor - self.failed } else { 0.0 };
        let distance = if distance > 0.0 { distance } else { FIRST_STEP * least_row(matrix)?.max(self.failed.abs()) };
        self.approach(matrix, self.failed, distance)
    }

    /// A gradient with the same slopes along the subspace, and zeros in the fixed and basic variables.
    pub fn reduced(&self, matrix: FaceMatrix, mut gradient: Vec<f64>) -> Vec<f64> {
        matrix.op.null_space.fixed().iter().for_each(|&i| gradient[i] = 0.0);
        self.echelon.reduce(&mut gradient);
        gradient
    }

    /// K⁻¹x on the subspace.
    pub fn solve(&self, matrix: FaceMatrix, x: Vec<f64>) -> Result<Vec<f64>> {
        let mut x = self.reduced(matrix, x);
        match &self.dense {
            Some(dense) => dense.solve(&mut x),
            None => self.sparse.solve(matrix, &mut x)?,
        }
        self.echelon.complete_direction(&mut x);
        Ok(x)
    }

    /// ρᵀK⁻¹ρ. Where that comes out negative, the size of its terms is all that is known.
    pub fn energy(&self, matrix: FaceMatrix, kkt_residual: &[f64]) -> Result<f64> {
        let kkt_residual = self.reduced(matrix, kkt_residual.to_vec());
        let solved = self.solve(matrix, kkt_residual.clone())?;
        let energy = LOCAL.dot(&kkt_residual, &solved);
        Ok(if energy < 0.0 { LOCAL.dot_magnitudes(&kkt_residual, &solved) } else { energy })
    }

    /// How much better than a point any other can be, by the factor at hand.
    pub fn error(&self, matrix: FaceMatrix, at: Stationarity) -> Result<f64> {
        let Some(shift) = self.shift() else { return Ok(f64::INFINITY) };
        Ok(factor_bound(self.energy(matrix, at.kkt_residual)?, shift + self.doubt - at.multiplier, at.diameter))
    }

    /// As [`Self::error`], by factors that are placed for the purpose, until it is within `wanted`.
    pub fn least_error(&mut self, matrix: FaceMatrix, at: Stationarity, wanted: f64) -> Result<f64> {
        let exact = at.multiplier;
        let raised = exact + wanted / at.diameter / at.diameter;
        let mut error = self.error(matrix, at)?;
        for shift in [Shift::exact(raised), Shift::exact(exact), Shift::conceding(raised), Shift::conceding(exact)] {
            if error <= wanted || matrix.op.monitor().halted() {
                break;
            }
            if self.try_shift(matrix, shift)? {
                error = error.min(self.error(matrix, at)?);
            } else if shift.concedes {
                break;
            }
        }
        Ok(error)
    }

    /// Σ|aᵢᵢ|vᵢ² + |σ|, the size of the terms in vᵀKv that a Cholesky factorisation rounds, for a unit v.
    pub fn terms(&self, matrix: FaceMatrix, v: &[f64]) -> Result<f64> {
        let diagonal = diagonal(matrix)?;
        Ok(diagonal.iter().zip(v).map(|(entry, v)| entry.abs() * v * v).sum::<f64>()
            + self.shift().unwrap_or(0.0).abs())
    }
}
