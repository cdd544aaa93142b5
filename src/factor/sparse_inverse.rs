//! The inverse of K = A + σI on a face, by a sparse LDLᵀ factor of the whole of K.
//!
//! K is positive definite on the face exactly when K and the Schur complement NᵀK⁻¹N of the face's normals N have
//! equally many negative eigenvalues.
//!
//! Under a metric B = RᵀR that is not diagonal, the solvers see K = R⁻ᵀ(A + σB)R⁻¹. The pencil A + σB is factored as
//! the caller stated it, and K⁻¹ = R(A + σB)⁻¹Rᵀ. So the errors are entry-wise in A and B.

use super::FaceMatrix;
use super::inverse::Shift;
use super::schur::SchurComplement;
use crate::certify::rounding;
use crate::context::LOCAL;
use crate::error::Result;
use crate::operator::Map;
use crate::sparse::Inertia;

/// K = A + σI counts as nearly singular if some pivot of its factor is below this share of its diagonal entry.
const NEARLY_SINGULAR: f64 = 1e-10;

/// The inverse of K = A + σI on one face, from a sparse factor of all of K and the Schur complement of the face's
/// normals.
#[derive(Default)]
pub(super) struct SparseInverse {
    /// This face's number in the shared store of factors, and the shift of its last factorisation. `None` before the
    /// first.
    owner: Option<(usize, Shift)>,
    /// The normals N of the face's planes, scaled to suit K.
    normals: Vec<Vec<f64>>,
    /// The Schur complement NᵀK⁻¹N of the face's normals, which restricts K⁻¹ to the face.
    schur: SchurComplement,
    /// Whether the last K = A + σI was singular or nearly so on the whole space. It may still be well-conditioned on
    /// the face.
    pub is_nearly_singular: bool,
}

impl SparseInverse {
    /// Factors K = A + σI. `None` unless K is positive definite on the face. Otherwise returns the backward error that
    /// negative pivots add, by which a lower bound on λ₁ from this factor must be lowered.
    ///
    /// The face's `normals` must be well-conditioned, and of order 1, in the variables that equilibrate K.
    pub fn factor(&mut self, matrix: FaceMatrix, normals: Vec<Vec<f64>>, shift: Shift) -> Result<Option<f64>> {
        self.normals = normals;
        let owner = self.owner.map_or_else(|| matrix.cache.factors.borrow_mut().new_owner(), |(owner, _)| owner);
        self.owner = Some((owner, shift));
        let normals = &self.normals;
        let inertia = store_factor(matrix, owner, shift)?;
        self.is_nearly_singular = inertia.as_ref().is_none_or(|inertia| inertia.least_pivot_ratio < NEARLY_SINGULAR);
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
        // An eigenvalue of the Schur complement counts as negative only beyond its rounding error.
        let tolerance = rounding::schur_rounding(terms.fold(0.0, f64::max));
        let negative = self.schur.eigenbasis.values.iter().filter(|&&value| value < -tolerance).count();
        // Under a metric the factor has a margin for the backward error of element growth.
        let growth = if matrix.op.hessian.is_coupled() { &[][..] } else { &inertia.growth };
        let terms = matrix.cache.analysis(matrix.op.hessian)?.diagonal_terms(shift.value);
        let excess = |(&growth, terms): (&f64, f64)| rounding::unconceded_growth(growth, terms);
        let backward_error = growth.iter().zip(terms).map(excess).fold(0.0, f64::max);
        Ok((negative >= inertia.negative).then_some(backward_error))
    }

    /// Solves with K = A + σI on the face, in place: x ← (K⁻¹ − K⁻¹N S⁻¹ NᵀK⁻¹)x for the normals N and Schur complement
    /// S.
    pub fn solve(&self, matrix: FaceMatrix, x: &mut [f64]) -> Result<()> {
        self.owner.map_or(Ok(()), |(owner, shift)| solve_whole(matrix, owner, shift, x))?;
        self.schur.restrict(&LOCAL, &self.normals, x);
        Ok(())
    }
}

/// Factors K = A + σI, without the face's fixed variables, into the slot of `owner` in the shared store. Returns the
/// pivots' inertia, or `None` if the factorisation broke down.
fn store_factor(FaceMatrix { op, cache }: FaceMatrix, owner: usize, shift: Shift) -> Result<Option<Inertia>> {
    let analysis = cache.analysis(op.hessian)?;
    let mut store = cache.factors.borrow_mut();
    let slot = store.take(owner, analysis.factor_bytes(), &op.context().memory);
    if op.hessian.is_coupled() {
        let margin = |(entry, mass): (f64, f64)| -mass * shift.concession(entry.abs() / mass);
        let margins = analysis.diagonal().into_iter().zip(analysis.mass_diagonal()).map(margin).collect();
        let (planes, error) = (op.null_space.codimension(), rounding::unconceded_growth);
        return analysis.factor_with_margin((shift.value, margins), planes, error, slot, op.monitor());
    }
    let shifted = |_, entry: f64| entry + shift.value + shift.concession(entry.abs());
    analysis.factor(shifted, op.null_space.fixed(), slot, op.monitor())
}

/// Solves x ← K⁻¹x, ignoring the face's planes. K is factored again first if another face has taken the factor's slot.
fn solve_whole(matrix: FaceMatrix, owner: usize, shift: Shift, x: &mut [f64]) -> Result<()> {
    let cache = matrix.cache;
    if cache.factors.borrow().get(owner).is_none() {
        matrix.op.monitor().factorizations.add(1);
        store_factor(matrix, owner, shift)?;
    }
    let analysis = cache.analysis(matrix.op.hessian)?;
    let metric = matrix.op.hessian.stored_metric();
    metric.inspect(|metric| metric.apply(Map::RTranspose, x));
    cache.factors.borrow().get(owner).inspect(|factor| analysis.solve(factor, x));
    metric.inspect(|metric| metric.apply(Map::R, x));
    Ok(())
}
