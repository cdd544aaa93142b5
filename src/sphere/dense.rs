//! The dense method: one eigendecomposition, in which the problem is the secular equation itself.

use faer::{Mat, MatRef, Side};

use super::question::{Iterate, Region};
use super::secular::{Root, Secular};
use crate::context::space::LOCAL;
use crate::error::{Error, Result};
use crate::linalg::tridiagonal::Tridiagonal;
use crate::linalg::vector;
use crate::operator::projected::Subspace;
use crate::operator::scaled::ScaledOperator;

/// Eigenvalues in rising order, and their unit vectors.
pub(crate) struct Eigenbasis {
    pub values: Vec<f64>,
    pub vectors: Vec<Vec<f64>>,
    zeros: Vec<f64>,
}

/// All entries of A: copied if they are stored, and otherwise found by n products.
pub(super) fn entries(operator: &ScaledOperator) -> Result<Mat<f64>> {
    let n = operator.dim();
    let mut matrix = Mat::zeros(n, n);
    if let Some((stored, scale)) = operator.stored() {
        stored.for_each_entry(|i, j, value| matrix[(j, i)] = scale * value);
        return Ok(matrix);
    }
    let mut unit = vec![0.0; n];
    for j in 0..n {
        unit[j] = 1.0;
        operator.apply(&unit, matrix.col_as_slice_mut(j))?;
        unit[j] = 0.0;
    }
    Ok(Mat::from_fn(n, n, |i, j| matrix[(i, j)].midpoint(matrix[(j, i)])))
}

impl Eigenbasis {
    pub fn new(matrix: MatRef<f64>) -> Result<Self> {
        let scale = vector::power_of_two(matrix.norm_max());
        let eigen =
            (matrix * faer::Scale(1.0 / scale)).self_adjoint_eigen(Side::Lower).map_err(|_| Error::NoConvergence)?;
        Ok(Self {
            values: eigen.S().column_vector().iter().map(|value| scale * value).collect(),
            vectors: eigen.U().col_iter().map(|column| column.iter().copied().collect()).collect(),
            zeros: vec![0.0; matrix.nrows()],
        })
    }

    /// The eigenpairs of A on a subspace: those of PAP + c(I − P), with c so high that the normals come last.
    pub fn on_subspace(matrix: MatRef<f64>, subspace: &Subspace) -> Result<Self> {
        if subspace.codimension() == 0 {
            return Self::new(matrix);
        }
        let n = matrix.nrows();
        let mut is_free = vec![true; n];
        subspace.fixed.iter().for_each(|&i| is_free[i] = false);
        let free: Vec<usize> = (0..n).filter(|&i| is_free[i]).collect();
        let mut part = Mat::from_fn(free.len(), free.len(), |i, j| matrix[(free[i], free[j])]);
        let normals = Mat::from_fn(free.len(), subspace.normals.len(), |i, k| subspace.normals[k][free[i]]);
        let bound = part.col_iter().map(|column| column.norm_l1()).fold(0.0, f64::max).min(part.norm_l2());
        let high = if bound > 0.0 { 2.0 * bound } else { 1.0 };
        part -= &normals * (normals.transpose() * &part);
        part -= (&part * &normals - &normals * faer::Scale(high)) * normals.transpose();
        let mut basis = Self::new(part.as_ref())?;
        basis.values.truncate(n - subspace.codimension());
        basis.vectors.truncate(n - subspace.codimension());
        if bound == 0.0 {
            basis.values.fill(0.0);
        }
        for vector in &mut basis.vectors {
            let short = std::mem::replace(vector, vec![0.0; n]);
            free.iter().zip(short).for_each(|(&i, entry)| vector[i] = entry);
        }
        Ok(basis)
    }

    pub fn norm(&self) -> f64 {
        LOCAL.largest(&self.values)
    }

    pub fn coordinates(&self, x: &[f64]) -> Vec<f64> {
        LOCAL.dots(&self.vectors, x)
    }

    pub fn expand(&self, coordinates: &[f64]) -> Vec<f64> {
        LOCAL.combine(self.vectors[0].len(), coordinates, &self.vectors)
    }

    fn diagonal(&self, from: usize) -> Tridiagonal<'_> {
        Tridiagonal { diagonal: &self.values[from..], coupling: &self.zeros[from..self.values.len()] }
    }

    pub fn global(&self, gradient: &[f64], region: Region, rounding: f64) -> (Vec<f64>, Root) {
        let mut secular = Secular::default();
        let lowest = [self.values[0], f64::INFINITY];
        let root = secular.global(self.diagonal(0), &self.coordinates(gradient), lowest, region, rounding);
        (self.expand(&secular.y), root)
    }

    /// The second minimiser, less its part along v₁.
    pub(super) fn second(&self, gradient: &[f64], radius: f64) -> Option<Iterate> {
        let mut secular = Secular::default();
        let parts = self.coordinates(gradient);
        let depth = secular.second(self.diagonal(1), &parts[1..], self.values[0], parts[0], radius)?;
        let x = LOCAL.combine(gradient.len(), &secular.y, &self.vectors[1..]);
        Some(Iterate { x, multiplier: -depth - self.values[0], converged: true })
    }
}
