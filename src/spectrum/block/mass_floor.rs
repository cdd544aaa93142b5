//! Proofs that the mass matrix is positive definite, in the form M ⪰ μD for its diagonal D, and solves with it.

use crate::Stop;
use crate::constraints::QrNullSpace;
use crate::context::Buffer;
use crate::error::Result;
use crate::hessian::{Hessian, Mass, MassFloor, Projected};
use crate::krylov::{ConjugateGradients, DefinitenessTest, Finding, Hypothesis};
use crate::operator::Weighted;
use crate::spectrum::Task;

/// Gershgorin's discs settle the matter if they give a share μ of at least this.
const LEAST_BY_DISCS: f64 = 0.01;
/// M counts as singular to rounding if no share μ of at least this can be proved.
const LEAST_SHARE: f64 = 1e-14;
/// The shares μ that a factor tries in turn, unless conjugate gradients have suggested one.
const TRIAL_SHARES: [f64; 5] = [1e-2, 1e-5, 1e-8, 1e-11, LEAST_SHARE];
/// A solve with M ends at this relative residual.
const SOLVED: f64 = 4.0 * f64::EPSILON;

/// Proves a floor under the `mass` matrix of this `hessian` if that can be done, by Gershgorin's discs or by conjugate
/// gradients. It is an error if the mass matrix turns out not to be positive definite.
pub(crate) fn prove(hessian: &Hessian, mass: &Mass) -> Result<()> {
    let by_discs = if mass.is_diagonal { 1.0 } else { by_discs(mass) };
    if by_discs >= LEAST_BY_DISCS {
        mass.floor.set(MassFloor { share: by_discs, is_exact: true });
        return Ok(());
    }
    let context = mass.operator.context;
    let op = Projected { hessian: &Hessian::new(mass, context), null_space: &QrNullSpace::whole(&context.space) };
    let hypothesis =
        Hypothesis { level: 0.0, sizes: &mass.sizes, risk: context.random.take_risk(), budget: usize::MAX };
    let divide = |x: &[f64], y: &mut [f64]| {
        context.space.zip(y, x, &mass.sizes, |entry, size| entry / size);
        Ok(())
    };
    match DefinitenessTest::new(|_| Buffer::zeros(mass.sizes.len())).run(op, hypothesis, divide)? {
        Finding::Definite(proof) if proof.energy(LEAST_SHARE) > 1.0 => {
            return Err(Mass::indefinite("it is singular to rounding"));
        }
        Finding::Definite(proof) => mass.floor.set(MassFloor { share: proof.energy(1.0).recip(), is_exact: false }),
        Finding::Indefinite => return Err(Mass::indefinite("vᵀMv ≤ 0 for some v")),
        Finding::Stopped if context.monitor.is_cancelled() => hessian.context.monitor.note_shortfall(Stop::Cancelled),
        Finding::Stopped => hessian.context.monitor.note_rounding(),
    }
    Ok(())
}

/// Gershgorin's lower bound on the eigenvalues of D^−½·M·D^−½, or 0 for a callback.
fn by_discs(mass: &Mass) -> f64 {
    let Some((matrix, scale)) = mass.operator.stored() else { return 0.0 };
    let roots: Vec<f64> = mass.sizes.iter().map(|size| size.sqrt()).collect();
    let mut radii = vec![0.0; roots.len()];
    matrix.for_each_entry(|i, j, value| radii[i] += f64::from(i != j) * scale * value.abs() / roots[i] / roots[j]);
    1.0 - mass.operator.space().norm_inf(&radii)
}

/// Makes the floor under the mass matrix exact, by a Cholesky factor of M − μD in the storage `factor`. It is an error
/// if there is none.
pub(super) fn prove_exactly(task: Task, factor: &mut Vec<f64>) -> Result<()> {
    let Some(mass) = task.op.hessian.mass.filter(|mass| !mass.floor.get().is_exact) else { return Ok(()) };
    let (analysis, suggested) = (task.cache.analysis(task.op.hessian)?, mass.floor.get().share);
    let diagonal = analysis.mass_diagonal();
    for share in [suggested].into_iter().chain(TRIAL_SHARES).filter(|&share| share >= LEAST_SHARE) {
        task.op.monitor().factorizations.add(1);
        // A massless node is coupled to no other, so any positive pivot will do for it.
        let added = |i: usize| if diagonal[i] == 0.0 { 1.0 } else { -share * mass.sizes[i] };
        if analysis
            .factor_pencil([0.0, 1.0], added, factor, task.op.monitor())?
            .is_some_and(|found| found.negative == 0)
        {
            // Half of the share is left for the factor's rounding errors.
            mass.floor.set(MassFloor { share: 0.5 * share, is_exact: true });
            return Ok(());
        }
    }
    Err(Mass::indefinite("its Cholesky factor breaks down"))
}

/// M⁻¹x, by conjugate gradients on D^−½·M·D^−½ unless M is diagonal.
pub(super) fn solve(mass: &Mass, mut x: Vec<f64>) -> Result<Vec<f64>> {
    if mass.is_diagonal {
        x.iter_mut().zip(&mass.sizes).for_each(|(entry, size)| *entry /= size);
        return Ok(x);
    }
    let context = mass.operator.context;
    let weights: Vec<f64> = mass.sizes.iter().map(|size| size.sqrt().recip()).collect();
    x.iter_mut().zip(&weights).for_each(|(entry, weight)| *entry *= -weight);
    let scaled = Weighted { inner: mass, weights: &weights };
    let op = Projected { hessian: &Hessian::new(&scaled, context), null_space: &QrNullSpace::whole(&context.space) };
    let (target, mut solver) = (SOLVED * context.space.norm(&x), ConjugateGradients::new(&x));
    solver.solve(op, 0.0, |residual, _| residual <= target)?;
    context.space.zip(&mut x, &solver.x, &weights, |entry, weight| entry * weight);
    Ok(x)
}
