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
    let normals = null_space.range_basis();
    let normals = Mat::from_fn(free.len(), normals.len(), |i, k| normals[k][free[i]]);
    // ‖A‖₂ ≤ min(‖A‖₁, Frobenius norm), and c is twice this bound.
    let bound = part.col_iter().map(|column| column.norm_l1()).fold(0.0, f64::max).min(part.norm_l2());
    let normal_eigenvalue = if bound > 0.0 { 2.0 * bound } else { 1.0 };
    // With N the normals and P = I − NNᵀ: A ← PA, and then A ← AP + cNNᵀ.
    part -= &normals * (normals.transpose() * &part);
    part -= (&part * &normals - &normals * faer::Scale(normal_eigenvalue)) * normals.transpose();
    let mut basis = Eigenbasis::interruptible(part, op.monitor())?;
    basis.values.truncate(n - null_space.codimension());
    basis.vectors.truncate(n - null_space.codimension());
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
