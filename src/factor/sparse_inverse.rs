//! The inverse of K = A + σI on a subspace, by a sparse factor of the whole of K.
//!
//! K is positive definite on the face exactly when K and the face's Schur complement have equally many negative eigenvalues.

use super::FaceMatrix;
use super::inverse::Shift;
use super::schur::SchurComplement;
use crate::certify::rounding;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::sparse::ldlt::Inertia;

/// A pivot that has kept less than this share of its diagonal entry makes K nearly singular.
const NEARLY_SINGULAR: f64 = 1e-10;

#[derive(Default)]
pub(crate) struct SparseInverse {
    /// Its number in the store of factors, and the shift of its factor.
    owner: Option<(usize, Shift)>,
    normals: Vec<Vec<f64>>,
    schur: SchurComplement,
    /// Whether K was singular or nearly so, which may say nothing about the subspace.
    pub is_nearly_singular: bool,
}

impl SparseInverse {
    /// Factors K. If that is positive definite on the subspace, returns the curvature that negative pivots leave in doubt.
    ///
    /// The `normals` are well-conditioned, and of order 1, in the variables that equilibrate K.
    pub fn factor(&mut self, matrix: FaceMatrix, normals: Vec<Vec<f64>>, shift: Shift) -> Result<Option<f64>> {
        self.normals = normals;
        let owner = self.owner.map_or_else(|| matrix.cache.factors.borrow_mut().new_owner(), |(owner, _)| owner);
        self.owner = Some((owner, shift));
        let normals = &self.normals;
        let inertia = store_factor(matrix, owner, shift)?;
        self.is_nearly_singular = inertia.as_ref().is_none_or(|inertia| inertia.least_share < NEARLY_SINGULAR);
        let Some(inertia) = inertia.filter(|inertia| inertia.negative <= normals.len()) else { return Ok(None) };
        if normals.is_empty() {
            return Ok(Some(0.0));
        }
        let solve = |normal: &Vec<f64>| {
            let mut image = normal.clone();
            solve_whole(matrix, owner, shift, &mut image).map(|()| image)
        };
        let Some(schur) = SchurComplement::new(&LOCAL, normals, solve)? else { return Ok(None) };
        self.schur = schur;
        let terms = normals.iter().zip(&self.schur.images).map(|(normal, solved)| LOCAL.dot_magnitudes(normal, solved));
        let size = terms.fold(0.0, f64::max);
        let negative =
            self.schur.eigenbasis.values.iter().filter(|&&value| value < -rounding::schur_rounding(size)).count();
        let excess = |(growth, entry): (&f64, f64)| {
            rounding::ldlt_backward_error(*growth) - rounding::value_rounding(entry.abs() + shift.value.abs())
        };
        let doubt = inertia
            .growth
            .iter()
            .zip(matrix.cache.analysis(matrix.op.hessian)?.diagonal())
            .map(excess)
            .fold(0.0, f64::max);
        Ok((negative >= inertia.negative).then_some(doubt))
    }

    pub fn solve(&self, matrix: FaceMatrix, x: &mut [f64]) -> Result<()> {
        self.owner.map_or(Ok(()), |(owner, shift)| solve_whole(matrix, owner, shift, x))?;
        self.schur.restrict(&LOCAL, &self.normals, x);
        Ok(())
    }
}

fn store_factor(FaceMatrix { op, cache }: FaceMatrix, owner: usize, shift: Shift) -> Result<Option<Inertia>> {
    let analysis = cache.analysis(op.hessian)?;
    let mut store = cache.factors.borrow_mut();
    let room = store.take(owner, analysis.factor_bytes(), &op.context().memory);
    analysis.factor(
        |_, entry| entry + shift.value + shift.concession(entry.abs()),
        op.null_space.fixed(),
        room,
        op.monitor(),
    )
}

/// x ← K⁻¹x on the whole space.
fn solve_whole(matrix: FaceMatrix, owner: usize, shift: Shift, x: &mut [f64]) -> Result<()> {
    let cache = matrix.cache;
    if cache.factors.borrow().get(owner).is_none() {
        matrix.op.monitor().factorizations.add(1);
        store_factor(matrix, owner, shift)?;
    }
    let analysis = cache.analysis(matrix.op.hessian)?;
    cache.factors.borrow().get(owner).inspect(|factor| analysis.solve(factor, x));
    Ok(())
}
