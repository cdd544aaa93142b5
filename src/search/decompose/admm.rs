//! The ADMM of Almaadeed et al. (2022) for one ball and a polyhedron: x keeps to the ball, z to the polyhedron, and a
//! multiplier draws them together. It reaches a stationary point at best, and proves nothing.

use super::polyhedron::project;
use crate::certify::accuracy::{Accuracy, EigenCriterion, Length};
use crate::constraints::qr_null_space::QrNullSpace;
use crate::context::meter::Meter;
use crate::error::Result;
use crate::linalg::vector;
use crate::search::scaled_problem::ScaledProblem;
use crate::sphere::solver::SphereSolver;
use crate::sphere::solver_setup::SolverSetup;
use crate::sphere::subproblem::{Region, Subproblem};

const ITERATIONS: usize = 1000;
/// Their γ, the length of the multiplier's step.
const DAMPING: f64 = 0.9;
/// The iteration ends when x and z agree, and stay put, to this many radii. The active-set polish does the rest.
const AGREEMENT: f64 = 1e-6;
/// The relative residual of the estimate of λ₁ that sets the penalty.
const ROUGH: f64 = 1e-2;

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
    // A penalty above −λ₁ makes the x step convex.
    let lowest = solver
        .lowest(|_| EigenCriterion { residual: ROUGH * hessian.norm(), slack: hessian.norm() })?
        .map_or(0.0, |lowest| lowest.value);
    let penalty =
        (2.0 * (-lowest).max(0.0) + space.norm(&at_center) / ball.level).max(0.1 * hessian.norm()).max(f64::EPSILON);
    let mut scaled_multiplier = vec![0.0; z.len()];
    for _ in 0..ITERATIONS {
        let linear: Vec<f64> =
            (0..z.len()).map(|i| at_center[i] + penalty * (scaled_multiplier[i] + center[i] - z[i])).collect();
        let accuracy = Accuracy::centred(
            problem.accuracy.tol,
            problem.accuracy.gap,
            space.norm(&linear),
            Length::Stated(ball.level),
        );
        let subproblem = Subproblem::centred(&linear, Region::Round { radius: ball.level, least: penalty }, accuracy);
        let Some(step) = solver.global(&subproblem)? else { break };
        let x = vector::add_scaled(center, 1.0, &step.point.x);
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
