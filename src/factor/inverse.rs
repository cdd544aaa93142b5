//! K⁻¹ on one face, where K = A + σI, and the bounds on the lowest eigenvalue λ₁ from the shifts σ that were tried.

use super::FaceMatrix;
use super::cache::fits_dense;
use super::dense_inverse::DenseInverse;
use super::shifts::{FIRST_GROWTH, FREE_GROWTH, trial_shifts};
use super::sparse_inverse::SparseInverse;
use crate::certify::{Stationarity, factor_bound, rounding};
use crate::constraints::Echelon;
use crate::context::LOCAL;
use crate::error::{Error, Halt, Result, unless_halted};
use crate::hessian::Hessian;
use crate::linalg::vector;
use crate::operator::Map;

/// A matrix of at most this dimension is always factored densely, which takes well under a millisecond.
pub(crate) const ALWAYS_DENSE_DIM: usize = 200;
/// With no shift known to succeed, the search for a positive definite A + σI starts above the largest failed shift by
/// this share of the size of A's smallest row (or of that shift, if larger).
const FIRST_STEP: f64 = 1.0 / FIRST_GROWTH;
/// If A + σI is nearly singular on the whole space, a face with planes first tries a σ that is lower by this share of
/// the size of A's smallest row.
const SINGULAR_OFFSET: f64 = 1e-6;

/// A step of Gaussian elimination on the face's planes checks the time limit if it takes more multiplications than
/// this.
const LONG_ELIMINATION: usize = 1 << 16;

/// Whether A + σI gets a dense Cholesky factor, not a sparse one: A is small, or it is not stored sparsely and fits in
/// memory as a dense matrix. A pencil A + σM always gets a sparse one.
pub(crate) fn is_factored_densely(hessian: &Hessian) -> bool {
    let is_sparse = hessian.stored().is_some_and(|(stored, _)| !stored.is_dense());
    !hessian.is_pencil() && (hessian.dim() <= ALWAYS_DENSE_DIM || (!is_sparse && fits_dense(hessian)))
}

/// A shift σ at which to factor K = A + σI, with or without a rounding-level increase of the diagonal.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Shift {
    /// The shift σ of the factored matrix A + σI.
    pub value: f64,
    /// Whether each diagonal entry is also raised by a few ε of itself, so that a semidefinite A + σI can be factored.
    pub is_regularised: bool,
}

impl Shift {
    /// The shift that factors exactly A + `value`·I.
    pub fn exact(value: f64) -> Self {
        Self { value, is_regularised: false }
    }

    /// The shift that factors A + `value`·I with its diagonal raised by a few ε, so that a semidefinite matrix passes.
    pub fn regularised(value: f64) -> Self {
        Self { value, is_regularised: true }
    }

    /// The rounding-level amount to add to a diagonal entry whose terms, apart from σ, have this size. Zero for an
    /// exact shift.
    pub fn concession(self, terms: f64) -> f64 {
        if self.is_regularised { rounding::diagonal_concession(terms + self.value.abs()) } else { 0.0 }
    }
}

/// The inverse of K = A + σI on one face, by a dense or a sparse factor, with the bounds on the lowest eigenvalue λ₁
/// that the factorisations so far have given.
pub(crate) struct Inverse {
    /// The face's planes in echelon form. The eliminated (basic) variables are those with the smallest diagonal entries
    /// in K = A + σI, so that no large entry is mixed into small ones.
    pub echelon: Echelon,
    /// The dense factor on the face. `None` if the matrix is factored sparsely, or the last factorisation failed.
    dense: Option<DenseInverse>,
    /// The sparse factor with the face's Schur complement. It is unused if the matrix is factored densely.
    sparse: SparseInverse,
    /// The shift of the current factor, and the backward error in its eigenvalues that negative pivots add. `None`
    /// unless the last factorisation showed A + σI positive definite on the face.
    factor: Option<(Shift, f64)>,
    /// The largest shift σ at which A + σI was not found positive definite on the face. −∞ if none has failed.
    pub failed: f64,
    /// The highest lower bound on the face's lowest eigenvalue λ₁ that any factor has proved. −∞ at first.
    pub floor: f64,
}

impl Default for Inverse {
    fn default() -> Self {
        let (failed, floor) = (f64::NEG_INFINITY, f64::NEG_INFINITY);
        Self { echelon: Echelon::default(), dense: None, sparse: Default::default(), factor: None, failed, floor }
    }
}

/// The size of A's smallest row, or the norm of A if all rows are zero.
pub(crate) fn least_row(matrix: FaceMatrix) -> Result<f64> {
    Ok(matrix.op.hessian.rows()?.least.min(matrix.op.hessian.norm()))
}

/// The diagonal of A, from the dense copy or the sparse analysis, whichever the factorisation uses. Under a metric B
/// that is not diagonal, aᵢᵢ/bᵢᵢ stands for it.
fn diagonal(FaceMatrix { op, cache }: FaceMatrix) -> Result<Vec<f64>> {
    Ok(if is_factored_densely(op.hessian) {
        cache.entries(op.hessian)?.diagonal().column_vector().iter().copied().collect()
    } else {
        let analysis = cache.analysis(op.hessian)?;
        analysis.diagonal().iter().zip(analysis.mass_diagonal()).map(|(entry, mass)| entry / mass).collect()
    })
}

impl Inverse {
    /// The shift σ of the current factor of A + σI. `None` if there is no positive definite factor.
    pub fn shift(&self) -> Option<f64> {
        self.factor.map(|(shift, _)| shift.value)
    }

    /// Factors A + σI at `shift`, and returns whether it is positive definite on the face. If so, the factor that is
    /// kept may be at a slightly lower σ. If not, or if the solve was halted, the previous factor may be lost.
    pub fn try_shift(&mut self, matrix: FaceMatrix, shift: Shift) -> Result<bool> {
        if self.factor.is_some_and(|(current, _)| current == shift) {
            return Ok(true);
        }
        if !shift.value.is_finite() || (shift.value <= self.failed && !shift.is_regularised) {
            return Ok(false);
        }
        if unless_halted(self.factor_at(matrix, shift))?.is_none() {
            return Ok(false);
        }
        if self.sparse.is_nearly_singular && matrix.op.null_space.has_rows() {
            // K may be singular only off the face. A lower shift then proves as much, and its solves are far more
            // accurate.
            self.factor_at(matrix, Shift::exact(shift.value - SINGULAR_OFFSET * least_row(matrix)?))?;
            if self.factor.is_none() {
                self.factor_at(matrix, shift)?;
            }
        }
        match self.factor {
            // A + σI ≻ 0 proves λ₁ > −σ, less the factor's backward error.
            Some((shift, backward_error)) => self.floor = self.floor.max(-shift.value - backward_error),
            None => self.failed = self.failed.max(shift.value),
        }
        Ok(self.factor.is_some())
    }

    /// Eliminates the face's planes and factors A + σI, densely or sparsely. `self.factor` records whether it was
    /// positive definite on the face.
    fn factor_at(&mut self, matrix: FaceMatrix, shift: Shift) -> Result<()> {
        let FaceMatrix { op, cache } = matrix;
        op.monitor().factorizations.add(1);
        self.factor = None;
        let fixed = op.null_space.fixed();
        let least_row = least_row(matrix)?;
        let diagonal = if op.null_space.has_rows() { diagonal(matrix)? } else { Vec::new() };
        // The elimination pivots in the variables that equilibrate K, whose scales are √(|aᵢᵢ| + |σ|).
        let root_diagonal = |i: usize| (diagonal[i].abs() + shift.value.abs()).max(least_row).sqrt();
        let halts_after = &mut |work: usize| work > LONG_ELIMINATION && op.monitor().halted();
        let backward_error = match op.null_space.echelon(&|i| root_diagonal(i).recip(), halts_after) {
            None if op.monitor().halted() => return Err(Error::Halted(Halt)),
            None => None,
            Some(echelon) if is_factored_densely(op.hessian) => {
                self.dense = DenseInverse::new(cache.entries(op.hessian)?, fixed, &echelon, shift, op.monitor())?;
                self.echelon = echelon;
                self.dense.is_some().then_some(0.0)
            }
            Some(echelon) => {
                let rows = echelon.basic.iter().zip(&echelon.rows);
                let normals = rows.map(|(&i, row)| vector::scaled(root_diagonal(i), &row.normal)).collect();
                self.echelon = echelon;
                self.sparse.factor(matrix, normals, shift)?
            }
        };
        self.factor = backward_error.map(|error| (shift, error));
        Ok(())
    }

    /// Factors A + σI at σ = `origin` + `distance`, or at ever larger σ until it is positive definite on the face.
    /// Returns that σ, or `None` if the solve was halted or the shifts overflowed.
    pub fn factor_from(&mut self, matrix: FaceMatrix, origin: f64, distance: f64) -> Result<Option<f64>> {
        for shift in trial_shifts(origin, distance, -self.floor, FREE_GROWTH) {
            if self.try_shift(matrix, Shift::exact(shift))? {
                return Ok(self.shift());
            }
            if matrix.op.monitor().halted() {
                break;
            }
        }
        Ok(None)
    }

    /// Makes sure that there is some positive definite factor of A + σI: the current one, one at σ = `guess`, or one at
    /// a larger σ. Returns its σ, or `None` if the solve was halted or the shifts overflowed.
    pub fn any_shift(&mut self, matrix: FaceMatrix, guess: f64) -> Result<Option<f64>> {
        if self.factor.is_some() || self.try_shift(matrix, Shift::exact(guess))? {
            return Ok(self.shift());
        }
        let distance = if self.floor.is_finite() { -self.floor - self.failed } else { 0.0 };
        let distance = if distance > 0.0 { distance } else { FIRST_STEP * least_row(matrix)?.max(self.failed.abs()) };
        self.factor_from(matrix, self.failed, distance)
    }

    /// The reduced gradient: a vector with the same slopes along the face as `gradient`, and with zeros in the fixed
    /// and the eliminated (basic) variables.
    pub fn reduced(&self, matrix: FaceMatrix, mut gradient: Vec<f64>) -> Vec<f64> {
        matrix.op.null_space.fixed().iter().for_each(|&i| gradient[i] = 0.0);
        self.echelon.reduce(&mut gradient);
        gradient
    }

    /// Solves with the current factor of K = A + σI on the face: returns Z(ZᵀKZ)⁻¹Zᵀx, where Z spans the face's null
    /// space.
    pub fn solve(&self, matrix: FaceMatrix, x: Vec<f64>) -> Result<Vec<f64>> {
        let mut x = self.reduced(matrix, x);
        match &self.dense {
            Some(dense) => dense.solve(&mut x),
            None => self.sparse.solve(matrix, &mut x)?,
        }
        self.echelon.complete_direction(&mut x);
        Ok(x)
    }

    /// The quadratic form ρᵀK⁻¹ρ of the KKT residual ρ on the face, for the factored K = A + σI. If rounding makes it
    /// negative, the sum of its terms' magnitudes is returned instead.
    pub fn energy(&self, matrix: FaceMatrix, kkt_residual: &[f64]) -> Result<f64> {
        let kkt_residual = self.reduced(matrix, kkt_residual.to_vec());
        let solved = self.solve(matrix, kkt_residual.clone())?;
        let energy = LOCAL.dot(&kkt_residual, &solved);
        Ok(if energy < 0.0 { LOCAL.dot_magnitudes(&kkt_residual, &solved) } else { energy })
    }

    /// A bound on how far the objective at the point `at` lies above the minimum, from the current factor. Infinite if
    /// there is no factor.
    pub fn error(&self, matrix: FaceMatrix, at: Stationarity) -> Result<f64> {
        let Some((shift, backward_error)) = self.factor else { return Ok(f64::INFINITY) };
        let excess = shift.value + backward_error - at.multiplier;
        Ok(factor_bound(self.energy(matrix, at.kkt_residual)?, excess, at.diameter))
    }

    /// Bounds how far the objective at the point `at` lies above the minimum. It factors at shifts at or just above the
    /// point's multiplier μ until the bound is within `wanted`, and returns the least bound found.
    pub fn least_gap_bound(&mut self, matrix: FaceMatrix, at: Stationarity, wanted: f64) -> Result<f64> {
        let exact = at.multiplier;
        // A shift σ above μ adds ½(σ − μ)·diameter² to the bound, so the raised shift uses up half of `wanted`.
        let raised = exact + wanted / at.diameter / at.diameter;
        let mut error = self.error(matrix, at)?;
        for shift in [Shift::exact(raised), Shift::exact(exact), Shift::regularised(raised), Shift::regularised(exact)]
        {
            if error <= wanted || matrix.op.monitor().halted() {
                break;
            }
            if self.try_shift(matrix, shift)? {
                error = error.min(self.error(matrix, at)?);
            } else if shift.is_regularised {
                break;
            }
        }
        Ok(error)
    }

    /// The size Σ|aᵢᵢ|vᵢ² + |σ| of the terms in vᵀ(A + σI)v that a Cholesky factorisation rounds, for a unit vector v.
    pub fn terms(&self, matrix: FaceMatrix, v: &[f64]) -> Result<f64> {
        if let Some(metric) = matrix.op.hessian.stored_metric() {
            // The factor is one of A + σB, in the caller's variables x = R⁻¹v.
            let mut x = v.to_vec();
            metric.apply(Map::RInverse, &mut x);
            let terms = matrix.cache.analysis(matrix.op.hessian)?.diagonal_terms(self.shift().unwrap_or(0.0));
            return Ok(terms.iter().zip(x).map(|(terms, x)| terms * x * x).sum());
        }
        let from_diagonal: f64 = diagonal(matrix)?.iter().zip(v).map(|(entry, v)| entry.abs() * v * v).sum();
        Ok(from_diagonal + self.shift().unwrap_or(0.0).abs())
    }
}
