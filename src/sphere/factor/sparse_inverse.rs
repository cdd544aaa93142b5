//! The inverse of K = A + σI on a subspace, by a sparse factor of the whole of K.
//!
//! With normals N and the Schur complement S = NᵀK⁻¹N, the inverse on the subspace is K⁻¹ − K⁻¹N S⁻¹ NᵀK⁻¹. K is
//! positive definite there exactly when K and S have equally many negative eigenvalues.

use faer::Mat;

use super::inverse::Shift;
use crate::certify::rounding;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::linalg::eigenbasis::Eigenbasis;

use crate::sparse::ldlt::Inertia;
use crate::sphere::method::Task;

/// A pivot that has kept less than this share of its diagonal entry makes K nearly singular.
const NEARLY_SINGULAR: f64 = 1e-10;

#[derive(Default)]
pub(super) struct SparseInverse {
    /// Its number in the store of factors, and the shift of its factor.
    owner: Option<(usize, Shift)>,
    normals: Vec<Vec<f64>>,
    /// K⁻¹N.
    solved: Vec<Vec<f64>>,
    schur: Option<Eigenbasis>,
    /// Whether K was singular or nearly so, which may say nothing about the subspace.
    pub is_nearly_singular: bool,
}

impl SparseInverse {
    /// Factors K. If that is positive definite on the subspace, returns the curvature that negative pivots leave in doubt.
    ///
    /// The `normals` are well-conditioned, and of order 1, in the variables that equilibrate K.
    pub fn factor(&mut self, task: Task, normals: Vec<Vec<f64>>, shift: Shift) -> Result<Option<f64>> {
        self.normals = normals;
        let owner = self.owner.map_or_else(|| task.setup.cache.factors.borrow_mut().new_owner(), |(owner, _)| owner);
        self.owner = Some((owner, shift));
        let normals = &self.normals;
        let inertia = store_factor(task, owner, shift)?;
        self.is_nearly_singular = inertia.as_ref().is_none_or(|inertia| inertia.least_share < NEARLY_SINGULAR);
        let Some(inertia) = inertia.filter(|inertia| inertia.negative <= normals.len()) else { return Ok(None) };
        if normals.is_empty() {
            return Ok(Some(0.0));
        }
        self.solved.clone_from(normals);
        self.solved.iter_mut().try_for_each(|column| solve_whole(task, owner, shift, column))?;
        let schur = Mat::from_fn(normals.len(), normals.len(), |i, j| LOCAL.dot(&normals[i], &self.solved[j]));
        if !schur.is_all_finite() {
            return Ok(None);
        }
        let schur = self.schur.insert(Eigenbasis::new(schur.as_ref())?);
        let terms = normals.iter().zip(&self.solved).map(|(normal, solved)| LOCAL.dot_magnitudes(normal, solved));
        let size = terms.fold(0.0, f64::max);
        let negative = schur.values.iter().filter(|&&value| value < -rounding::in_schur_complement(size)).count();
        let excess = |(growth, entry): (&f64, f64)| {
            rounding::in_factor(*growth) - rounding::in_value(entry.abs() + shift.value.abs())
        };
        let doubt = inertia
            .growth
            .iter()
            .zip(task.setup.cache.analysis(task.op.operator)?.diagonal())
            .map(excess)
            .fold(0.0, f64::max);
        Ok((negative >= inertia.negative).then_some(doubt))
    }

    pub fn solve(&self, task: Task, x: &mut [f64]) -> Result<()> {
        self.owner.map_or(Ok(()), |(owner, shift)| solve_whole(task, owner, shift, x))?;
        let Some(schur) = &self.schur else { return Ok(()) };
        let mut parts = schur.coordinates(&LOCAL.dots(&self.normals, x));
        for (part, value) in parts.iter_mut().zip(&schur.values) {
            *part = if *value == 0.0 { 0.0 } else { *part / value };
        }
        let weights = schur.expand(&parts);
        LOCAL.add_terms(x, weights.len(), |j| (-weights[j], &self.solved[j]));
        Ok(())
    }
}

fn store_factor(Task { op, setup, .. }: Task, owner: usize, shift: Shift) -> Result<Option<Inertia>> {
    let analysis = setup.cache.analysis(op.operator)?;
    let mut store = setup.cache.factors.borrow_mut();
    let room = store.take(owner, analysis.factor_bytes(), &op.context().memory);
    analysis.factor(
        |_, entry| entry + shift.value + shift.concession(entry.abs()),
        &op.subspace.fixed,
        room,
        op.monitor(),
    )
}

/// x ← K⁻¹x on the whole space.
fn solve_whole(task: Task, owner: usize, shift: Shift, x: &mut [f64]) -> Result<()> {
    let cache = &task.setup.cache;
    if cache.factors.borrow().get(owner).is_none() {
        task.op.monitor().factorizations.add(1);
        store_factor(task, owner, shift)?;
    }
    let analysis = cache.analysis(task.op.operator)?;
    cache.factors.borrow().get(owner).inspect(|factor| analysis.solve(factor, x));
    Ok(())
}
