//! The ADMM of Almaadeed et al. (2022) for one ball and a polyhedron: x keeps to the ball, z to the polyhedron, and a
//! multiplier draws them together. It reaches a stationary point at best, and proves nothing.

use super::polyhedron::project;
use crate::certify::{Accuracy, EigenCriterion, Length};
use crate::constraints::QrNullSpace;
use crate::context::Meter;
use crate::error::Result;
use crate::linalg::vector;
use crate::search::ScaledProblem;
use crate::sphere::{Region, SolverSetup, SphereSolver, Subproblem};

/// The most ADMM iterations.
const ITERATIONS: usize = 1000;
/// The step length γ in the update u ← u + γ(x − z) of ADMM's scaled multiplier (Almaadeed et al., 2022).
const DAMPING: f64 = 0.9;
/// ADMM ends when ‖x − z‖ + ‖z − the previous z‖ ≤ AGREEMENT·radius. The active-set polish does the rest.
const AGREEMENT: f64 = 1e-6;
/// The estimate of λ₁ that sets ADMM's penalty is computed to a residual of EIGENVALUE_TOLERANCE·‖A‖.
const EIGENVALUE_TOLERANCE: f64 = 1e-2;

/// Runs ADMM on the enclosing ball and the polyhedron of the problem's planes. Returns the last iterate in the
/// polyhedron.
pub(crate) fn solve(problem: &ScaledProblem, setup: &SolverSetup) -> Result<Vec<f64>> {
    let hessian = setup.hessian;
    let space = hessian.space();
    let ball = &problem.rows[problem.enclosing];
    let null_space = QrNullSpace::whole(hessian.space());
    let center = ball.center();
    let meter = &mut Meter::new(&hessian.context.monitor);
    let mut z = project(problem, center, meter).0;
    if ball.level == 0.0 {
        return Ok(z);
    }
    let mut solver = SphereSolver::new(setup, &null_space, f64::NEG_INFINITY);
    let at_center = vector::add_scaled(&hessian.product(center)?, 1.0, &problem.gradient);
    // A penalty ρ above −λ₁ makes the subproblem for x convex.
    let criterion = |_| EigenCriterion { residual: EIGENVALUE_TOLERANCE * hessian.norm(), slack: hessian.norm() };
    let lowest = solver.lowest(criterion)?.map_or(0.0, |lowest| lowest.value);
    let penalty =
        (2.0 * (-lowest).max(0.0) + space.norm(&at_center) / ball.level).max(0.1 * hessian.norm()).max(f64::EPSILON);
    let mut scaled_multiplier = vec![0.0; z.len()];
    for _ in 0..ITERATIONS {
        // x ← the minimiser of f(x) + ½ρ‖x − z + u‖² over the ball, where u is the scaled multiplier.
        let linear: Vec<f64> =
            (0..z.len()).map(|i| at_center[i] + penalty * (scaled_multiplier[i] + center[i] - z[i])).collect();
        let Accuracy { tol, gap, .. } = problem.accuracy;
        let accuracy = Accuracy::centred(tol, gap, space.norm(&linear), Length::Stated(ball.level));
        let subproblem = Subproblem::centred(&linear, Region::Round { radius: ball.level, least: penalty }, accuracy);
        let Some(step) = solver.global(&subproblem)? else { break };
        let x = vector::add_scaled(center, 1.0, &step.point.x);
        // z ← the projection of x + u on the polyhedron, and u ← u + γ(x − z).
        let next = project(problem, &vector::add_scaled(&x, 1.0, &scaled_multiplier), meter).0;
        space.axpy(&mut scaled_multiplier, DAMPING, &vector::add_scaled(&x, -1.0, &next));
        let disagreement = space.distance(&x, &next) + space.distance(&z, &next);
        z = next;
        hessian.context.monitor.show_iteration("admm", disagreement, AGREEMENT * ball.level);
        if disagreement <= AGREEMENT * ball.level || hessian.context.monitor.halted() {
            break;
        }
    }
    Ok(z)
}
