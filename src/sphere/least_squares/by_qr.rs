//! Least squares in a ball by QR factors of [B; √μI], for a B that is ill-conditioned or has columns in mixed units.
//!
//! It follows the path y(μ) of stationary points, by Newton's method on 1/‖y(μ)‖ (Moré, 1978):
//!
//! ```text
//! y ← y − (BᵀB + μI)⁻¹ρ,        t = (BᵀB + μI)⁻¹y = −dy/dμ,        μ ← μ + (‖y‖/r − 1)·‖y‖²/yᵀt.
//! ```
//!
//! Each solve is a correction of the point before, with the factor as the preconditioner of conjugate gradients. Where
//! Newton's step finds no root, μ falls by a fixed factor, until the point is proved as it is. So where B has low
//! rank, the result is near the shortest minimiser.

use super::BallMethod;
use super::refinement::Refinement;
use crate::certify::Point;
use crate::error::{Error, Result, unless_halted};
use crate::factor::QrInverse;
use crate::hessian::DataMatrix;
use crate::krylov::{Cgls, GramInverse};
use crate::linalg::vector;
use crate::sparse::Transpose;
use crate::spectrum::{Attempt, Task};
use crate::sphere::method::BoxedInverse;
use crate::sphere::secular::{distance_to_sphere, natural_shift, newton_step};
use crate::sphere::solver_setup::SolverSetup;
use crate::sphere::subproblem::{Iterate, Minimiser, Subproblem};

/// The path starts at a μ of at most FIRST_SHIFT·‖B‖². The first solve then leaves an error of about ε/FIRST_SHIFT
/// along the null vectors of B.
const FIRST_SHIFT: f64 = 1e-6;
/// Where Newton's step finds no root, μ is multiplied by this.
const DESCENT: f64 = 1e-4;
/// A factor at the shift σ serves every μ between σ/STALE and STALE·σ.
const STALE: f64 = 2.0;
/// Once Newton's step changes μ by at most this share, the point is moved onto the sphere and tested.
const NEAR_ROOT: f64 = 0.01;
/// The most points of the path: enough to descend through columns whose units differ by 1e100.
const ROUNDS: usize = 80;
/// The path ends after this many points in a row that were tested and gained nothing, at the root or at the least
/// shift.
const STALLS: usize = 3;
/// A solve ends once a step of conjugate gradients gains this share of all that the steps have gained.
const SOLVED: f64 = 1e-16;
/// The most steps of conjugate gradients in one solve.
const SOLVE_STEPS: usize = 100;

/// The QR method on one face.
#[derive(Default)]
pub(in crate::sphere) struct ByQr {
    /// The last factor.
    inverse: Option<QrInverse>,
}

/// What Newton's step says of a point y(μ) of the path.
enum Place {
    /// The root is near, and the point has been moved onto the sphere. It has this multiplier.
    Root(f64),
    /// The point is inside the region, and Newton's step finds no root.
    Inside,
    /// The root is near this multiplier, and not near the point.
    Far(f64),
}

impl BallMethod for ByQr {
    fn check(setup: &SolverSetup) -> Result<()> {
        let hessian = setup.hessian;
        if hessian.gram_root().is_none_or(|root| root.stated().is_none()) || hessian.is_coupled() {
            let reason =
                "factor needs a stored least-squares matrix, no quadratic term, and no metric but a diagonal one";
            return Err(Error::invalid("method", reason));
        }
        match unless_halted(setup.shared.cache.stacked(hessian))? {
            Some(None) => {
                Err(Error::invalid("memory", "the QR factor does not fit; allow more, or leave method at auto"))
            }
            _ => Ok(()),
        }
    }

    fn matrix<'a>(task: Task<'a>, subproblem: &'a Subproblem) -> Option<DataMatrix<'a>> {
        subproblem.misfit.and(task.op.hessian.gram_root())
    }

    fn minimise(&mut self, task: Task, subproblem: &Subproblem, matrix: DataMatrix) -> Attempt<Minimiser> {
        let objective = subproblem.objective(task.op.hessian);
        let (n, slope) = (subproblem.gradient.len(), task.op.space().norm(subproblem.gradient));
        // The gradient leans towards the largest singular vectors, so it shows ‖B‖ better than any one entry does.
        if slope > 0.0 {
            matrix.observe_norm(task.op.space().norm(&matrix.product(Transpose::No, subproblem.gradient)?) / slope);
        }
        let mut multiplier = natural_shift(slope, subproblem.region).min(FIRST_SHIFT * task.op.hessian.norm());
        let mut point =
            objective.at(if subproblem.center.is_empty() { vec![0.0; n] } else { subproblem.center.to_vec() })?;
        let (mut best, mut stalls): (Option<Minimiser>, _) = (None, 0);
        for _ in 0..ROUNDS {
            let Some(inverse) = unless_halted(self.factor_near(task, multiplier))?.flatten() else { break };
            let preconditioner: GramInverse = &|x| inverse.solve(x);
            let refinement = Refinement { task, subproblem, matrix, preconditioner: Some(preconditioner) };
            let (y, place) = follow_path(refinement, &point, multiplier)?;
            let (tested_at, next) = match place {
                Place::Root(root) => (root, root),
                Place::Inside => (0.0, DESCENT * multiplier),
                Place::Far(estimate) => {
                    let x =
                        if subproblem.center.is_empty() { y } else { vector::add_scaled(&y, 1.0, subproblem.center) };
                    (point, multiplier) = (objective.at(x)?, estimate);
                    continue;
                }
            };
            let found = task.measure(subproblem, Iterate { x: y, multiplier: tested_at, converged: true })?;
            (point, multiplier) = (found.point.clone(), next);

            let (found, is_proved) = refinement.run(found)?;
            task.op.monitor().show_iteration("qr", found.error, subproblem.accuracy.allowed_gap(found.point.value));
            let has_gained = best.as_ref().is_none_or(|best| refinement.improves_on(&found, best));
            let may_gain = matches!(place, Place::Inside) && !inverse.is_lowest;
            stalls = if has_gained || may_gain { stalls } else { stalls + 1 };
            if has_gained {
                best = Some(found);
            }
            if (has_gained && is_proved) || stalls >= STALLS || task.op.monitor().halted() {
                break;
            }
        }
        match best {
            Some(best) => Ok(best),
            // The path was cut short, so its last point is scaled into the region.
            None => {
                task.fall_short()?;
                Ok(task.measure(
                    subproblem,
                    Iterate { x: subproblem.displacement(&point.x), multiplier: 0.0, converged: false },
                )?)
            }
        }
    }

    fn gram_inverse(&mut self, task: Task, shift: f64) -> Result<Option<BoxedInverse<'_>>> {
        Ok(self.factor_near(task, shift)?.map(|inverse| Box::new(|x: &[f64]| inverse.solve(x)) as BoxedInverse))
    }

    fn forget_operator(&mut self) {
        self.inverse = None;
    }
}

impl ByQr {
    /// A factor that serves this `shift`: the last one, or a new one. `None` if none fits in memory.
    fn factor_near(&mut self, task: Task, shift: f64) -> Result<Option<&QrInverse>> {
        let serves = |last: &QrInverse| shift <= STALE * last.shift && (last.is_lowest || last.shift <= STALE * shift);
        if !self.inverse.as_ref().is_some_and(serves) {
            self.inverse = None;
            self.inverse = QrInverse::new(task.matrix(), shift)?;
        }
        Ok(self.inverse.as_ref())
    }
}

/// Corrects the point `from` to the path's point y(μ) at the `multiplier` μ, and takes Newton's step from there.
fn follow_path(on: Refinement, from: &Point, multiplier: f64) -> Result<(Vec<f64>, Place)> {
    let Refinement { task, subproblem, .. } = on;
    let (space, region) = (task.op.space(), subproblem.region);
    let mut y = subproblem.displacement(&from.x);
    space.axpy(&mut y, 1.0, &solve(on, &task.kkt_residual(subproblem, from, multiplier), multiplier)?);
    task.op.null_space.project(&mut y);
    let mut unit = y.clone();
    let length = space.normalize(&mut unit);

    // The tangent dy/dμ = −t, divided by ‖y‖.
    let mut tangent = solve(on, &unit, multiplier)?;
    let change = newton_step(region, multiplier, length, -space.dot(&unit, &tangent));
    let estimate = multiplier + change;
    if change.abs() <= NEAR_ROOT * multiplier && multiplier > 0.0 {
        let speed = length * space.normalize(&mut tangent);
        if let Some(distance) = distance_to_sphere(space, &y, &tangent, region.radius(estimate)) {
            space.axpy(&mut y, distance, &tangent);
            let root = if region.cost(1.0) > 0.0 { estimate } else { multiplier + distance / speed };
            return Ok((y, Place::Root(root.max(DESCENT * multiplier))));
        }
    }
    let has_root = estimate > 0.0 && estimate.is_finite();
    let place = match (has_root, length > region.radius(multiplier)) {
        (true, _) => Place::Far(estimate.max(DESCENT * multiplier)),
        (false, true) => Place::Far(multiplier / DESCENT),
        (false, false) => Place::Inside,
    };
    Ok((y, place))
}

/// −(BᵀB + μI)⁻¹ρ on the face, for ρ = `linear` and μ = `shift`.
fn solve(on: Refinement, linear: &[f64], shift: f64) -> Result<Vec<f64>> {
    let mut solver = Cgls::new(on.task.op, on.matrix, on.preconditioner, linear, shift);
    while let Some(gain) = solver.advance()? {
        if gain <= SOLVED * solver.decrease || solver.steps >= SOLVE_STEPS {
            break;
        }
    }
    Ok(solver.step)
}
