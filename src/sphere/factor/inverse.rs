//! K⁻¹ on one subspace, where K = A + σI, and what the shifts that were tried say about λ₁.

use super::dense_inverse::DenseInverse;
use super::sparse_inverse::SparseInverse;
use crate::certify::bound::{Stationarity, factor_bound};
use crate::certify::rounding;
use crate::context::space::LOCAL;
use crate::error::{Error, Result, unless_halted};
use crate::linalg::echelon::Echelon;
use crate::linalg::vector;
use crate::operator::scaled::ScaledOperator;
use crate::sphere::cache::fits_dense;
use crate::sphere::method::Task;

/// Up to this dimension a dense factor takes well under a millisecond.
pub(in crate::sphere) const SMALL: usize = 200;
/// The search for a first shift starts at this share of the smallest row, and multiplies its steps by as much.
const FIRST_STEP: f64 = 1.0 / 16.0;
/// A shift at which the whole of K is singular is lowered by this share of the smallest row.
const DETOUR: f64 = 1e-6;

/// A step of elimination among the planes looks at the clock if it takes more multiplications than this.
const LONG_ELIMINATION: usize = 1 << 16;

pub(in crate::sphere) fn is_factored_densely(operator: &ScaledOperator) -> bool {
    let is_sparse = operator.stored().is_some_and(|(matrix, _)| !matrix.is_dense());
    operator.dim() <= SMALL || (!is_sparse && fits_dense(operator))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Shift {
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

pub(super) struct Inverse {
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
pub(super) fn least_row(task: Task) -> Result<f64> {
    Ok(task.op.operator.rows()?.least.min(task.op.operator.norm()))
}

fn diagonal(Task { op, setup, .. }: Task) -> Result<Vec<f64>> {
    Ok(if is_factored_densely(op.operator) {
        setup.cache.entries(op.operator)?.diagonal().column_vector().iter().copied().collect()
    } else {
        setup.cache.analysis(op.operator)?.diagonal()
    })
}

impl Inverse {
    /// σ, if there is a factor.
    pub fn shift(&self) -> Option<f64> {
        self.shift.map(|shift| shift.value)
    }

    /// Factors at `shift`, and tells whether that is positive definite. If not, there may be no factor left.
    pub fn try_shift(&mut self, task: Task, shift: Shift) -> Result<bool> {
        if self.shift == Some(shift) {
            return Ok(true);
        }
        if !shift.value.is_finite() || (shift.value <= self.failed && !shift.concedes) {
            return Ok(false);
        }
        if unless_halted(self.factor(task, shift))?.is_none() {
            return Ok(false);
        }
        if self.sparse.is_nearly_singular && !task.op.subspace.normals.is_empty() {
            // K may be singular only off the subspace. A lower shift then proves as much, and solves far better.
            self.factor(task, Shift::exact(shift.value - DETOUR * least_row(task)?))?;
            if self.shift.is_none() {
                self.factor(task, shift)?;
            }
        }
        match self.shift {
            Some(shift) => self.floor = self.floor.max(-shift.value - self.doubt),
            None => self.failed = self.failed.max(shift.value),
        }
        Ok(self.shift.is_some())
    }

    fn factor(&mut self, task: Task, shift: Shift) -> Result<()> {
        let Task { op, setup, .. } = task;
        op.monitor().factorizations.add(1);
        self.shift = None;
        let fixed = &op.subspace.fixed;
        let least_row = least_row(task)?;
        let diagonal = if op.subspace.planes.is_empty() { Vec::new() } else { diagonal(task)? };
        let stiffness = |i: usize| (diagonal[i].abs() + shift.value.abs()).max(least_row).sqrt();
        let halts_after = &mut |work: usize| work > LONG_ELIMINATION && op.monitor().halted();
        let doubt = match Echelon::new(&op.subspace.planes, |i| stiffness(i).recip(), halts_after) {
            None if op.monitor().halted() => return Err(Error::halt()),
            None => None,
            Some(echelon) if is_factored_densely(op.operator) => {
                self.dense =
                    DenseInverse::new(setup.cache.entries(op.operator)?, fixed, &echelon, shift, op.monitor())?;
                self.echelon = echelon;
                self.dense.is_some().then_some(0.0)
            }
            Some(echelon) => {
                let rows = echelon.basic.iter().zip(&echelon.rows);
                let normals = rows.map(|(&i, row)| vector::scaled(stiffness(i), &row.normal)).collect();
                self.echelon = echelon;
                self.sparse.factor(task, normals, shift)?
            }
        };
        self.shift = doubt.map(|_| shift);
        self.doubt = doubt.unwrap_or(0.0);
        Ok(())
    }

    /// Factors at `edge` + `distance`, or failing that farther out. Returns σ, or `None` if it had to stop.
    pub fn approach(&mut self, task: Task, edge: f64, mut distance: f64) -> Result<Option<f64>> {
        let mut growth = FIRST_STEP.recip();
        while !self.try_shift(task, Shift::exact(edge + distance))? {
            if task.op.monitor().halted() || !(edge + distance).is_finite() {
                return Ok(None);
            }
            // Where some shift is known to succeed, the distance to it is bisected by its exponent.
            let known = -self.floor - edge;
            distance = if known.is_finite() && known > distance {
                (distance.sqrt() * known.sqrt()).max(2.0 * distance)
            } else {
                (distance * growth).max(f64::MIN_POSITIVE)
            };
            growth = (4.0 * growth).min(f64::EPSILON.recip().sqrt());
        }
        Ok(self.shift())
    }

    /// The σ of some factor: the one at hand, one at `guess`, or one beyond. `None` if it had to stop.
    pub fn any_shift(&mut self, task: Task, guess: f64) -> Result<Option<f64>> {
        if self.shift.is_some() || self.try_shift(task, Shift::exact(guess))? {
            return Ok(self.shift());
        }
        let distance = if self.floor.is_finite() { -self.floor - self.failed } else { 0.0 };
        let distance = if distance > 0.0 { distance } else { FIRST_STEP * least_row(task)?.max(self.failed.abs()) };
        self.approach(task, self.failed, distance)
    }

    /// A gradient with the same slopes along the subspace, and zeros in the fixed and basic variables.
    pub fn reduced(&self, task: Task, mut gradient: Vec<f64>) -> Vec<f64> {
        task.op.subspace.fixed.iter().for_each(|&i| gradient[i] = 0.0);
        self.echelon.reduce(&mut gradient);
        gradient
    }

    /// K⁻¹x on the subspace.
    pub fn solve(&self, task: Task, x: Vec<f64>) -> Result<Vec<f64>> {
        let mut x = self.reduced(task, x);
        match &self.dense {
            Some(dense) => dense.solve(&mut x),
            None => self.sparse.solve(task, &mut x)?,
        }
        self.echelon.complete_direction(&mut x);
        Ok(x)
    }

    /// ρᵀK⁻¹ρ. Where that comes out negative, the size of its terms is all that is known.
    pub fn energy(&self, task: Task, misfit: &[f64]) -> Result<f64> {
        let misfit = self.reduced(task, misfit.to_vec());
        let solved = self.solve(task, misfit.clone())?;
        let energy = LOCAL.dot(&misfit, &solved);
        Ok(if energy < 0.0 { LOCAL.dot_magnitudes(&misfit, &solved) } else { energy })
    }

    /// How much better than a point any other can be, by the factor at hand.
    pub fn error(&self, task: Task, at: Stationarity) -> Result<f64> {
        let Some(shift) = self.shift() else { return Ok(f64::INFINITY) };
        Ok(factor_bound(self.energy(task, at.misfit)?, shift + self.doubt - at.multiplier, at.diameter))
    }

    /// As [`Self::error`], by factors that are placed for the purpose, until it is within `wanted`.
    pub fn least_error(&mut self, task: Task, at: Stationarity, wanted: f64) -> Result<f64> {
        let exact = at.multiplier;
        let raised = exact + wanted / at.diameter / at.diameter;
        let mut error = self.error(task, at)?;
        for shift in [Shift::exact(raised), Shift::exact(exact), Shift::conceding(raised), Shift::conceding(exact)] {
            if error <= wanted || task.op.monitor().halted() {
                break;
            }
            if self.try_shift(task, shift)? {
                error = error.min(self.error(task, at)?);
            } else if shift.concedes {
                break;
            }
        }
        Ok(error)
    }

    /// Σ|aᵢᵢ|vᵢ² + |σ|, the size of the terms in vᵀKv that a Cholesky factorisation rounds, for a unit v.
    pub fn terms(&self, task: Task, v: &[f64]) -> Result<f64> {
        let diagonal = diagonal(task)?;
        Ok(diagonal.iter().zip(v).map(|(entry, v)| entry.abs() * v * v).sum::<f64>()
            + self.shift().unwrap_or(0.0).abs())
    }
}
