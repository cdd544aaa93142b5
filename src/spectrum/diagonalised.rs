//! The whole spectrum of A on a face, from one dense eigendecomposition.

use faer::{Mat, MatRef};

use super::task::{Attempt, Task};
use super::{Lowest, Spectrum};
use crate::certify::{EigenCriterion, dense_eigenvalue_error};
use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::Eigenbasis;

/// The dense eigensolver: all eigenpairs of A on one face, computed when they are first needed.
#[derive(Default)]
pub(crate) struct Diagonalised {
    basis: Option<Eigenbasis>,
}

impl Diagonalised {
    /// All eigenpairs of A on the face. They are computed at the first call, and kept.
    pub fn basis(&mut self, task: Task) -> Result<&Eigenbasis> {
        let hessian = task.op.hessian;
        let basis = match self.basis.take() {
            Some(basis) => basis,
            None => diagonalise(task.cache.entries(hessian)?, task.op)?,
        };
        hessian.estimates.observe_norm(basis.norm());
        Ok(self.basis.insert(basis))
    }
}

impl Spectrum for Diagonalised {
    fn floor(&mut self, Task { op, .. }: Task) -> f64 {
        let error = dense_eigenvalue_error(op.hessian.dim(), op.hessian.norm());
        self.lowest_estimate().map_or(f64::NEG_INFINITY, |lowest| lowest - error)
    }

    fn lowest_estimate(&mut self) -> Option<f64> {
        self.basis.as_ref().map(|basis| basis.values[0])
    }

    fn raise_floor(&mut self, task: Task, _: f64) -> Attempt<()> {
        Ok(self.basis(task).map(drop)?)
    }

    fn lowest(&mut self, task: Task, _: &dyn Fn(f64) -> EigenCriterion) -> Attempt<Option<Lowest>> {
        let basis = self.basis(task)?;
        Ok(Some(Lowest { value: basis.values[0], vector: basis.vectors[0].clone(), converged: true }))
    }

    fn second_ceiling(&mut self, _: Projected) -> f64 {
        self.basis.as_ref().and_then(|basis| basis.values.get(1).copied()).unwrap_or(f64::INFINITY)
    }
}

/// The eigenpairs of `matrix` A on the face's null space. They are the lowest eigenpairs of PAP + c(I − P), where P
/// projects onto the null space, and c > ‖A‖ puts the constraints' normals last.
fn diagonalise(matrix: MatRef<f64>, op: Projected) -> Result<Eigenbasis> {
    let null_space = op.null_space;
    if null_space.codimension() == 0 {
        return Eigenbasis::interruptible(matrix.to_owned(), op.monitor());
    }
    let n = matrix.nrows();
    let mut is_free = vec![true; n];
    null_space.fixed().iter().for_each(|&i| is_free[i] = false);
    let free: Vec<usize> = (0..n).filter(|&i| is_free[i]).collect();
    let mut part = Mat::from_fn(free.len(), free.len(), |i, j| matrix[(free[i], free[j])]);
    // ‖A‖₂ ≤ min(‖A‖₁, Frobenius norm), and c is twice this bound.
    let bound = part.col_iter().map(|column| column.norm_l1()).fold(0.0, f64::max).min(part.norm_l2());
    let normal_eigenvalue = if bound > 0.0 { 2.0 * bound } else { 1.0 };
    // With P = I − NNᵀ: A ← PA, and then A ← AP + cNNᵀ. N holds the normals, or for sparse equations is I − P itself.
    let normals = match null_space.sparse_equations() {
        Some(_) => complement(op, &free)?,
        None => Mat::from_fn(free.len(), null_space.range_basis().len(), |i, k| null_space.range_basis()[k][free[i]]),
    };
    part -= &normals * (normals.transpose() * &part);
    part -= (&part * &normals - &normals * faer::Scale(normal_eigenvalue)) * normals.transpose();
    let mut basis = Eigenbasis::interruptible(part, op.monitor())?;
    // The rank of sparse equations shows only here, in the number of eigenvalues near c.
    let below_normals = basis.values.partition_point(|&value| value < 0.75 * normal_eigenvalue).max(1);
    let nullity = if null_space.sparse_equations().is_some() { below_normals } else { n - null_space.codimension() };
    basis.values.truncate(nullity);
    basis.vectors.truncate(nullity);
    if bound == 0.0 {
        basis.values.fill(0.0);
    }
    // Pad each eigenvector with zeros in the fixed variables.
    for vector in &mut basis.vectors {
        let short = std::mem::replace(vector, vec![0.0; n]);
        free.iter().zip(short).for_each(|(&i, entry)| vector[i] = entry);
    }
    Ok(basis)
}

/// I − P on the `free` variables, for the projection P on the face's null space.
fn complement(op: Projected, free: &[usize]) -> Result<Mat<f64>> {
    let mut complement = Mat::zeros(free.len(), free.len());
    for (j, &variable) in free.iter().enumerate() {
        op.monitor().check_not_halted()?;
        let mut axis = vec![0.0; op.hessian.dim()];
        axis[variable] = 1.0;
        op.null_space.project(&mut axis);
        free.iter().enumerate().for_each(|(i, &other)| complement[(i, j)] = f64::from(i == j) - axis[other]);
    }
    Ok(complement)
}
