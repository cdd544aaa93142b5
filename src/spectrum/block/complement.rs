//! A floor ℓ under the pencil on the complement of the Ritz vectors V, from a random start. It needs only products.
//!
//! Adding a term of low rank moves the Ritz values out of the way (Hotelling, 1933):
//!
//! ```text
//! F = A − ℓM + (MV)·C·(MV)ᵀ,        C = diag(cⱼ),  cⱼ > ℓ − θⱼ.
//! ```
//!
//! On the complement of V, F equals A − ℓM. So if F is positive definite, ℓ is a floor there, however inexact V is.
//! The level ℓ lies just below θₖ, so further copies of λₖ do no harm. A test that fails has found what was missed.

use super::lobpcg::shift_target;
use super::pairs::MARGIN;
use super::{Findings, Pairs};
use crate::Preconditioner;
use crate::certify::{CLOSEST_FLOOR, Definiteness, RITZ_VALUE, enclose};
use crate::context::{Buffer, Context};
use crate::error::Result;
use crate::hessian::{Hessian, Projected};
use crate::krylov::{DefinitenessTest, Finding, Hypothesis, Probe};
use crate::operator::{LinearMap, Scaled};
use crate::precondition::custom::{NegativeCurvature, find_negative_curvature};
use crate::spectrum::{Attempt, Spectrum, Task};

/// The level ℓ lies below θₖ by this share of the gap that is allowed.
const LEVEL_SHARE: f64 = 0.375;
/// The pairs above ℓ may lower the bounds by this share of θₖ − ℓ. Any that would take more stay in the complement.
const RESIDUAL_SHARE: f64 = 0.3;
/// Conjugate gradients move a Ritz value above ℓ by at least this share of the terms in θₖ, far beyond rounding.
const LEAST_LIFT: f64 = 1e-6;

/// The operator A − `level`·M + Σ cⱼuⱼuⱼᵀ. It counts no products.
struct Lifted<'l> {
    matrix: Scaled<'l>,
    mass: Option<&'l dyn LinearMap>,
    level: f64,
    /// The vectors uⱼ = Mvⱼ.
    vectors: Vec<&'l [f64]>,
    /// The numbers cⱼ.
    lifts: Vec<f64>,
}

impl LinearMap for Lifted<'_> {
    fn dim(&self) -> usize {
        self.matrix.dim()
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        let (space, n) = (&context.space, self.dim());
        self.matrix.apply_block(context, count, x, y)?;
        match self.mass {
            Some(mass) => {
                let mut weighted = context.zeros(x.len());
                mass.apply_block(context, count, x, &mut weighted)?;
                space.axpy(y, -self.level, &weighted);
                context.recycle(weighted);
            }
            None if self.level != 0.0 => space.axpy(y, -self.level, x),
            None => {}
        }
        let Self { vectors, lifts, .. } = self;
        for at in (0..count).map(|k| k * n..(k + 1) * n) {
            let parts = space.dots(vectors, &x[at.clone()]);
            space.backward().add_terms(&mut y[at], parts.len(), |j| (lifts[j] * parts[j], vectors[j]));
        }
        Ok(())
    }
}

/// The level to be proved, and the pairs whose complement it is proved on.
struct Deflation<'d> {
    task: Task<'d>,
    pairs: &'d Pairs,
    level: f64,
    /// The numbers of the pairs in V.
    indices: Vec<usize>,
    /// For every pair, an upper bound on rᵀM⁻¹r.
    squares: Vec<f64>,
}

impl<'d> Deflation<'d> {
    /// Chooses the level, no nearer to θₖ than `closest`, and the pairs.
    fn new(task: Task<'d>, pairs: &'d Pairs, closest: f64) -> Self {
        let (squares, last) = (pairs.residual_squares(task), &pairs.all[pairs.count - 1]);
        let uncertainty = if last.is_converged() { 0.0 } else { squares[pairs.count - 1].sqrt().min(last.value.abs()) };
        let distance = (LEVEL_SHARE * last.allowed_gap()).max(closest).max(uncertainty);
        let level = last.value - distance;
        let (mut indices, mut allowance) = (Vec::new(), RESIDUAL_SHARE * distance);
        for (j, pair) in pairs.all.iter().enumerate() {
            let charge = if pair.value > level { squares[j] / (pair.value - level) } else { 0.0 };
            if charge <= allowance {
                indices.push(j);
                allowance -= charge;
            }
        }
        Self { task, pairs, level, indices, squares }
    }

    /// The operator A − `level`·M + (MV)C(MV)ᵀ, where C raises each Ritz value to `target` if it is lower.
    fn lifted(&self, level: f64, target: f64) -> Lifted<'d> {
        let hessian = self.task.op.hessian;
        let deflated = || self.indices.iter().map(|&j| &self.pairs.all[j]);
        Lifted {
            matrix: hessian.uncounted(),
            mass: hessian.mass.map(|mass| mass as &dyn LinearMap),
            level,
            vectors: deflated().map(|pair| pair.weighted()).collect(),
            lifts: deflated().map(|pair| (target - pair.value).max(0.0)).collect(),
        }
    }

    /// The bounds that follow from a `floor` on the complement. `energies` may bound rᵀF⁻¹r for each pair.
    fn bounds(&self, floor: f64, energies: &[f64]) -> Vec<f64> {
        let Some((deflated, _)) = self.pairs.deflated(self.task, &self.indices) else { return Vec::new() };
        let energy = |j: usize, distance: f64| (self.squares[j] / distance).min(*energies.get(j).unwrap_or(&f64::NAN));
        enclose(self.pairs.count, floor, &deflated, energy)
    }
}

/// Bounds the eigenvalues by the probe. There must be no mass matrix. `retreat` multiplies the least distance of ℓ from
/// θₖ.
pub(crate) fn by_probe(task: Task, pairs: &Pairs, retreat: f64) -> Attempt<Findings> {
    let hessian = task.op.hessian;
    let deflation = Deflation::new(task, pairs, retreat * CLOSEST_FLOOR * hessian.rounding());
    let lifted = deflation.lifted(0.0, hessian.norm().max(2.0 * pairs.all[pairs.all.len() - 1].value));
    let deflated = Hessian::new(&lifted, hessian.context);
    deflated.estimates.absorb(&hessian.estimates);
    let task = Task { op: Projected { hessian: &deflated, ..task.op }, floor: f64::NEG_INFINITY, ..task };

    task.op.monitor().show(|shown| (shown.phase, shown.residual_ratio) = ("proof", None));
    let mut probe = Probe::default();
    let is_proved = task.prove(&mut probe, deflation.level)?;
    let floor = probe.floor(task);
    let bounds = if floor.is_finite() { deflation.bounds(floor, &[]) } else { Vec::new() };
    let has_missed = !is_proved && probe.ritz_value() < deflation.level && !task.op.monitor().halted();
    let direction =
        if has_missed { Some(probe.ritz_vector(task.op, f64::INFINITY, usize::MAX)?.to_vec()) } else { None };
    Ok(Findings { bounds, has_missed, direction })
}

/// Bounds the eigenvalues by conjugate gradients on F, with the preconditioner P that the task names. `retreat`
/// multiplies the least distance of ℓ from θₖ.
pub(crate) fn by_conjugate_gradients(task: Task, pairs: &Pairs, retreat: f64) -> Attempt<Findings> {
    let (hessian, space, last) = (task.op.hessian, task.op.space(), pairs.count - 1);
    // With a zero row, a vector may have no terms at all.
    let least_terms = f64::EPSILON.powi(2) * hessian.rows()?.least.min(hessian.norm());
    let rounding = pairs.rounding(task, last) + least_terms;
    let deflation = Deflation::new(task, pairs, retreat * CLOSEST_FLOOR * rounding);
    let values: Vec<f64> = pairs.wanted().iter().map(|pair| pair.value).collect();
    let lift = (values[last] - deflation.level).max(LEAST_LIFT * pairs.all[last].terms);
    let target = values[last] + lift.max(values[last].abs().min(values[last] - values[0]));
    let level = deflation.level + RITZ_VALUE * rounding;
    let lifted = deflation.lifted(level, target);
    let deflated = Hessian::new(&lifted, hessian.context);
    deflated.estimates.absorb(&hessian.estimates);
    let op = Projected { hessian: &deflated, ..task.op };
    let mut sizes = task.positive_row_sizes()?;
    let masses = hessian.mass.iter().flat_map(|mass| &mass.sizes).chain(std::iter::repeat(&1.0));
    sizes.iter_mut().zip(masses).for_each(|(size, mass)| *size += level.abs() * mass);

    let built = &mut *task.preconditioning.borrow_mut();
    if task.preconditioner.kind == Preconditioner::Custom {
        built.check_linear_and_symmetric(task.preconditioner, &sizes)?;
        let Some(steps) = built.check_sign(task.preconditioner, &sizes, 0.0)? else { return Ok(Findings::default()) };
        match find_negative_curvature(op, &sizes, 0.0, steps, usize::MAX)? {
            NegativeCurvature::Nothing => {}
            NegativeCurvature::Unknown => return Ok(Findings::default()),
            NegativeCurvature::Direction(direction) => return Ok(missed(direction)),
        }
    }
    built.update_shift(task.preconditioner, shift_target(&values))?;
    // y = Px + Σ v(vᵀx)/(vᵀFv) over all the pairs, which P alone would leave as outliers.
    let vectors: Vec<&[f64]> = pairs.all.iter().map(|pair| &pair.vector[..]).collect();
    let mut curvatures: Vec<f64> = pairs.all.iter().map(|pair| pair.value - level).collect();
    deflation.indices.iter().zip(&lifted.lifts).for_each(|(&j, lift)| curvatures[j] += lift);
    let mut precondition = |x: &[f64], y: &mut [f64]| {
        built.apply(task.preconditioner, x, y)?;
        let parts = space.dots(&vectors, x);
        space.backward().add_terms(y, parts.len(), |j| (parts[j] / curvatures[j].max(rounding), vectors[j]));
        Ok(())
    };

    let hypothesis =
        Hypothesis { level: 0.0, sizes: &sizes, risk: op.context().random.take_risk(), budget: usize::MAX };
    let mut test = DefinitenessTest::new(|_| Buffer::zeros(hessian.dim()));
    let proof = match test.run(op, hypothesis, &mut precondition)? {
        Finding::Definite(proof) => proof,
        Finding::Indefinite => return Ok(missed(test.into_buffers().0.to_vec())),
        Finding::Stopped => return Ok(Findings::default()),
    };
    op.monitor().note_random_proof();
    // The term of low rank is rounded too.
    let floor = deflation.level - RITZ_VALUE * f64::EPSILON * (target - values[0]);
    let mut bounds = deflation.bounds(floor, &[]);
    if !pairs.are_closed_by(&bounds) {
        bounds = deflation.bounds(floor, &energies(task, pairs, &proof, precondition)?);
    }
    Ok(Findings { bounds, ..Findings::default() })
}

/// The findings of a test that has met this `direction` of negative curvature.
fn missed(direction: Vec<f64>) -> Findings {
    Findings { bounds: Vec::new(), has_missed: true, direction: Some(direction) }
}

/// For each pair's residual r, the bound on rᵀF⁻¹r that comes with the `proof` of F ≻ 0. Unlike rᵀM⁻¹r, it is small
/// where nodes have little or no mass.
fn energies(
    task: Task,
    pairs: &Pairs,
    proof: &Definiteness,
    mut precondition: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
) -> Result<Vec<f64>> {
    let mut image = vec![0.0; task.op.hessian.dim()];
    let mut energies = Vec::new();
    for pair in &pairs.all {
        precondition(&pair.residual_vector, &mut image)?;
        energies.push(MARGIN * proof.energy(task.op.space().dot_magnitudes(&pair.residual_vector, &image)));
    }
    Ok(energies)
}
