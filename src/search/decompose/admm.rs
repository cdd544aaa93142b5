//! The ADMM of Almaadeed et al. (2022) for one ball and a polyhedron: x keeps to the ball, z to the polyhedron, and a
//! multiplier draws them together. It reaches a stationary point at best, and proves nothing.

use super::polyhedron::project;
use crate::error::Result;
use crate::linalg::vector;
use crate::operator::projected::{Flat, Projected};
use crate::operator::scaled::Engine;
use crate::search::scaled::Frame;
use crate::sphere::cache::Toolbox;
use crate::sphere::question::{Question, Region};
use crate::sphere::solver::Oracle;

const ITERATIONS: usize = 1000;
/// Their γ, the length of the multiplier's step.
const DAMPING: f64 = 0.9;
/// The iteration ends when x and z agree, and stay put, to this many radii. The exact finish does the rest.
const AGREEMENT: f64 = 1e-6;
/// The relative residual of the estimate of λ₁ that sets the penalty.
const ROUGH: f64 = 1e-2;

pub(crate) fn solve(frame: &Frame, engine: &Engine, toolbox: &Toolbox) -> Result<Vec<f64>> {
    let (ball, flat) = (&frame.rows[frame.anchor], Flat::default());
    let (center, mut z) = (&ball.vector[..], project(frame, &ball.vector).0);
    if ball.level == 0.0 {
        return Ok(z);
    }
    let mut oracle = Oracle::new(Projected { engine, flat: &flat }, toolbox, f64::NEG_INFINITY);
    let at_center = vector::sum(&engine.product(center)?, 1.0, &frame.gradient);
    // A penalty above −λ₁ makes the x step convex.
    let lowest = oracle.lowest(|_| (ROUGH * engine.norm(), engine.norm()))?.map_or(0.0, |(lowest, _)| lowest.value);
    let penalty =
        (2.0 * (-lowest).max(0.0) + vector::norm(&at_center) / ball.level).max(0.1 * engine.norm()).max(f64::EPSILON);
    let mut scaled_multiplier = vec![0.0; z.len()];
    for _ in 0..ITERATIONS {
        let pull: Vec<f64> =
            (0..z.len()).map(|i| at_center[i] + penalty * (scaled_multiplier[i] + center[i] - z[i])).collect();
        let question = Question {
            gradient: &pull,
            region: Region::Round { radius: ball.level, least: penalty },
            goal: frame.goal,
        };
        let Some(step) = oracle.global(&question)? else { break };
        let x = vector::sum(center, 1.0, &step.x);
        let next = project(frame, &vector::sum(&x, 1.0, &scaled_multiplier)).0;
        vector::add(&mut scaled_multiplier, DAMPING, &vector::sum(&x, -1.0, &next));
        let unrest = vector::distance(&x, &next) + vector::distance(&z, &next);
        z = next;
        engine.monitor.show_iteration("admm", unrest, AGREEMENT * ball.level);
        if unrest <= AGREEMENT * ball.level || engine.monitor.halted() {
            break;
        }
    }
    Ok(z)
}
