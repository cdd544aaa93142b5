//! The whole spectrum of A on a face, from one dense eigendecomposition. Where A = BᵀB, it comes from the singular
//! value decomposition of B, whose errors are of size ε‖B‖ in the singular values and not ε‖B‖² in their squares.

use faer::{Mat, MatRef};

use super::task::{Attempt, Task};
use super::{Lowest, Spectrum};
use crate::certify::{EigenCriterion, dense_eigenvalue_error, singular_value_error};
use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::Eigenbasis;

/// The dense eigensolver: all eigenpairs of A on one face, computed when they are first needed.
#[derive(Default)]
pub(crate) struct Diagonalised {
    basis: Option<Eigenbasis>,
    /// The rest of B's decomposition, once the eigenpairs of A = BᵀB have been computed.
    pub singular: Option<Singular>,
}

/// What the singular value decomposition of B gives beside the eigenpairs of BᵀB.
pub(crate) struct Singular {
    /// Bv for each eigenvector v. It is zero, as the eigenvalue is, where the singular value is within its `error`.
    pub images: Vec<Vec<f64>>,
    /// A bound on the error of each singular value.
    pub error: f64,
}

impl Diagonalised {
    /// All eigenpairs of A on the face. They are computed at the first call, and kept.
    pub fn basis(&mut self, task: Task) -> Result<&Eigenbasis> {
        let hessian = task.op.hessian;
        let basis = match (self.basis.take(), hessian.gram_root()) {
            (Some(basis), _) => basis,
            (None, None) => diagonalise(task.cache.entries(hessian)?, task.op)?,
            (None, Some(root)) => {
                let (basis, singular) = decompose(task.cache.root_entries(hessian, root)?, task.op)?;
                self.singular = Some(singular);
                basis
            }
        };
        hessian.estimates.observe_norm(basis.norm());
        Ok(self.basis.insert(basis))
    }
}

impl Spectrum for Diagonalised {
    fn floor(&mut self, Task { op, .. }: Task) -> f64 {
        let Some(lowest) = self.lowest_estimate() else { return f64::NEG_INFINITY };
        match &self.singular {
            Some(singular) => (lowest.sqrt() - singular.error).max(0.0).powi(2),
            None => lowest - dense_eigenvalue_error(op.hessian.dim(), op.hessian.norm()),
        }
    }

    fn rounding(&self, op: Projected) -> f64 {
        match self.singular.as_ref().zip(self.basis.as_ref()) {
            Some((Singular { error, .. }, basis)) => error * (2.0 * basis.values[0].sqrt() + error),
            None => op.hessian.rounding(),
        }
    }

    fn gram_error(&self, op: Projected) -> f64 {
        if self.singular.is_some() { 0.0 } else { op.hessian.gram_error() }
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
    if op.null_space.codimension() == 0 {
        return Eigenbasis::interruptible(matrix.to_owned(), op.monitor());
    }
    let FreeVariables { free, normals } = FreeVariables::new(op)?;
    let mut part = Mat::from_fn(free.len(), free.len(), |i, j| matrix[(free[i], free[j])]);
    // ‖A‖₂ ≤ min(‖A‖₁, Frobenius norm), and c is twice this bound.
    let bound = part.col_iter().map(|column| column.norm_l1()).fold(0.0, f64::max).min(part.norm_l2());
    let normal_eigenvalue = if bound > 0.0 { 2.0 * bound } else { 1.0 };
    // A ← PA, and then A ← AP + cNNᵀ.
    part -= &normals * (normals.transpose() * &part);
    part -= (&part * &normals - &normals * faer::Scale(normal_eigenvalue)) * normals.transpose();
    let mut basis = Eigenbasis::interruptible(part, op.monitor())?;
    keep_null_space(&mut basis, op, &free, normal_eigenvalue);
    if bound == 0.0 {
        basis.values.fill(0.0);
    }
    Ok(basis)
}

/// The eigenpairs of BᵀB on the face's null space, for the `matrix` B. They come from the singular value decomposition
/// of BP stacked on cNᵀ, where c > ‖B‖ puts the constraints' normals N last.
fn decompose(matrix: MatRef<f64>, op: Projected) -> Result<(Eigenbasis, Singular)> {
    let FreeVariables { free, normals } = FreeVariables::new(op)?;
    let m = matrix.nrows();
    let mut part = Mat::from_fn(m, free.len(), |i, j| matrix[(i, free[j])]);
    // ‖B‖₂ is at most the Frobenius norm, and c is twice that.
    let bound = part.norm_l2();
    let normal_value = if bound > 0.0 { 2.0 * bound } else { 1.0 };
    part -= (&part * &normals) * normals.transpose();
    part.resize_with(m + normals.ncols(), free.len(), |i, j| normal_value * normals[(j, i - m)]);
    let longer = part.nrows().max(part.ncols());
    let (mut basis, mut images) = Eigenbasis::of_gram(part, op.monitor())?;
    let error = singular_value_error(longer, basis.norm().sqrt());
    keep_null_space(&mut basis, op, &free, normal_value * normal_value);
    op.hessian.gram_root().inspect(|root| root.observe_norm(basis.values.last().map_or(0.0, |largest| largest.sqrt())));
    images.truncate(basis.values.len());
    for (value, image) in basis.values.iter_mut().zip(&mut images) {
        image.truncate(m);
        if value.sqrt() <= error {
            *value = 0.0;
            image.fill(0.0);
        }
    }
    Ok((basis, Singular { images, error }))
}

/// The variables that a face does not fix, and its planes among them.
struct FreeVariables {
    free: Vec<usize>,
    /// The matrix N for which the projection on the face's null space is P = I − NNᵀ. It holds the normals, or for
    /// sparse equations is I − P itself.
    normals: Mat<f64>,
}

impl FreeVariables {
    fn new(op: Projected) -> Result<Self> {
        let (null_space, n) = (op.null_space, op.hessian.dim());
        let mut is_free = vec![true; n];
        null_space.fixed().iter().for_each(|&i| is_free[i] = false);
        let free: Vec<usize> = (0..n).filter(|&i| is_free[i]).collect();
        let normals = match null_space.sparse_equations() {
            Some(_) => complement(op, &free)?,
            None => {
                Mat::from_fn(free.len(), null_space.range_basis().len(), |i, k| null_space.range_basis()[k][free[i]])
            }
        };
        Ok(Self { free, normals })
    }
}

/// Drops from a `basis` on the `free` variables the normals, which have the eigenvalue `normal_eigenvalue`. Pads the
/// other eigenvectors with zeros in the fixed variables.
fn keep_null_space(basis: &mut Eigenbasis, op: Projected, free: &[usize], normal_eigenvalue: f64) {
    let n = op.hessian.dim();
    // The rank of sparse equations shows only here, in the number of eigenvalues near that of the normals.
    let below_normals = basis.values.partition_point(|&value| value < 0.75 * normal_eigenvalue).max(1);
    let nullity = if op.null_space.sparse_equations().is_some() { below_normals } else { op.nullity() };
    basis.values.truncate(nullity);
    basis.vectors.truncate(nullity);
    for vector in &mut basis.vectors {
        let short = std::mem::replace(vector, vec![0.0; n]);
        free.iter().zip(short).for_each(|(&i, entry)| vector[i] = entry);
    }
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
