//! The dense method for several pairs: the Ritz pairs on the whole space.

use faer::Mat;

use super::orthonormal::{Orthonormal, copy_of, images, symmetrised};
use crate::certify::dense_eigenvalue_error;
use crate::context::Buffer;
use crate::error::Result;
use crate::factor::check_dense;
use crate::linalg::Eigenbasis;
use crate::spectrum::{Diagonalised, Task};

/// The coordinate vectors are made orthonormal in blocks of this many, between which the clock is read.
const BLOCK: usize = 64;

/// The `kept` lowest eigenvectors, and lower bounds on their eigenvalues. There are no bounds with a mass matrix, whose
/// condition the errors then grow with.
pub(crate) fn lowest(task: Task, kept: usize) -> Result<(Vec<Buffer>, Vec<f64>)> {
    let (hessian, n) = (task.op.hessian, task.op.hessian.dim());
    if hessian.mass.is_none() {
        let mut diagonalised = Diagonalised::default();
        let Eigenbasis { values, vectors, .. } = diagonalised.basis(task)?;
        let error = dense_eigenvalue_error(n, hessian.norm());
        let vectors = vectors[..kept].iter().map(|vector| copy_of(vector)).collect();
        return Ok((vectors, values.iter().map(|value| value - error).collect()));
    }
    check_dense(hessian)?;
    let (mut basis, mut projected) = (Orthonormal::default(), Mat::zeros(n, n));
    for first in (0..n).step_by(BLOCK) {
        task.op.monitor().check_not_halted()?;
        let axis = |i: usize| {
            let mut axis = Buffer::zeros(n);
            axis[i] = 1.0;
            axis
        };
        basis.extend(hessian, (first..n.min(first + BLOCK)).map(axis).collect())?;
        let columns = task.op.space().inner_products(&basis.vectors, &images(hessian, &basis.vectors[first..])?);
        projected.get_mut(..basis.len(), first..basis.len()).copy_from(&columns);
        projected.get_mut(first..basis.len(), ..first).copy_from(columns.get(..first, ..).transpose());
    }
    let ritz = Eigenbasis::of_graded(symmetrised(&projected).as_ref(), Some(task.op.monitor()))?;
    basis.rotate(task.op.space(), 0, ritz.first_vectors(kept).as_ref());
    Ok((basis.vectors, Vec::new()))
}
