//! A good local minimiser, by projected searches on f + ½σ‖x − m‖², where m is the middle of the set.
//!
//! σ falls by stages from where that is convex to zero (Blake and Zisserman, 1987). Each variable then settles on its bound
//! only once the others have had their say. Constraints other than the bounds and the ball are met by the method of multipliers.

use crate::bounds::{BoxInBall, Path, Sample};
use crate::context::monitor::Monitor;
use crate::error::Result;
use crate::linalg::vector;
use crate::search::scaled_problem::ScaledProblem;
use crate::search::state::SearchState;

/// A step is tried this many times as long as the last, and at most this many times 1/‖A‖.
const LONGER: f64 = 1.5;
const LONGEST: f64 = 1e3;
/// The weight of a constraint's squared distance, in units of ‖A‖.
const PENALTY: f64 = 2.0;

#[derive(Clone, Copy)]
pub(super) struct Schedule {
    pub stages: usize,
    /// Searches in each stage, and after the last.
    pub steps: usize,
    pub last_steps: usize,
}

pub(super) struct Annealed {
    pub x: Vec<f64>,
    /// For each row's distance.
    pub multipliers: Vec<f64>,
}

/// Searches down the gradient, each from a little beyond the length of the last.
pub(super) struct Descent<'d> {
    set: BoxInBall<'d>,
    /// That of a solve which may be stopped.
    monitor: Option<&'d Monitor>,
    length: f64,
    longest: f64,
}

impl<'d> Descent<'d> {
    pub fn new(state: &'d SearchState, set: BoxInBall<'d>, may_stop: bool) -> Self {
        let length = state.hessian.norm().recip();
        Self { set, monitor: may_stop.then_some(&*state.hessian.context.monitor), length, longest: LONGEST * length }
    }

    pub fn run(
        &mut self,
        x: Vec<f64>,
        steps: usize,
        mut evaluate: impl FnMut(Vec<f64>) -> Result<Sample>,
    ) -> Result<Sample> {
        let mut at = evaluate(x)?;
        for _ in (0..steps).take_while(|_| !self.monitor.is_some_and(Monitor::halted)) {
            let direction = &vector::scaled(-1.0, &at.gradient);
            let path = Path { direction, longest: self.length, shortest: self.longest / (LONGEST * LONGEST) };
            let Some((next, length)) = self.set.search(&at, path, &mut evaluate)? else { break };
            at = next;
            self.length = (LONGER * length).min(self.longest);
        }
        Ok(at)
    }
}

/// `convexifying` is about the least σ that makes the objective convex.
pub(super) fn anneal(
    state: &SearchState,
    set: BoxInBall,
    convexifying: f64,
    schedule: Schedule,
    may_stop: bool,
) -> Result<Annealed> {
    let problem = state.problem;
    let space = set.space;
    let mut middle = set.center.to_vec();
    set.project(&mut middle);
    let mut rows =
        Penalties { problem, weight: PENALTY * state.hessian.norm(), multipliers: vec![0.0; problem.rows.len()] };
    let mut descent = Descent::new(state, set, may_stop);
    let mut x = middle.clone();
    let Schedule { stages, steps, last_steps } = schedule;
    let falling = (0..stages).map(|stage| (convexifying.max(0.0) * (stages - stage) as f64 / stages as f64, steps));
    let rounds = if rows.places().next().is_some() { stages } else { 1 };
    for (shift, steps) in falling.chain((0..rounds).map(|_| (0.0, last_steps / rounds))) {
        if descent.monitor.is_some_and(Monitor::halted) {
            break;
        }
        let evaluate = |x: Vec<f64>| {
            let point = problem.objective(state.hessian).roughly_at(x)?;
            let mut at = Sample { x: point.x, value: point.value, gradient: point.gradient };
            at.value += 0.5 * shift * space.distance(&at.x, &middle).powi(2);
            space.add_terms(&mut at.gradient, 2, |k| [(shift, &at.x[..]), (-shift, &middle[..])][k]);
            rows.add_to(&mut at);
            Ok(at)
        };
        x = descent.run(x, steps, evaluate)?.x;
        rows.multipliers = (0..problem.rows.len()).map(|j| rows.pull(j, &x)).collect();
    }
    Ok(Annealed { x, multipliers: rows.multipliers })
}

/// The augmented Lagrangian's terms for the rows that the set leaves out.
struct Penalties<'p> {
    problem: &'p ScaledProblem,
    weight: f64,
    multipliers: Vec<f64>,
}

impl Penalties<'_> {
    fn is_left_out(&self, j: usize) -> bool {
        j != self.problem.enclosing || self.problem.rows[j].kind.is_equality()
    }

    fn places(&self) -> impl Iterator<Item = usize> {
        (0..self.multipliers.len()).filter(|&j| self.is_left_out(j))
    }

    /// The multiplier of row j that x calls for.
    fn pull(&self, j: usize, x: &[f64]) -> f64 {
        let row = &self.problem.rows[j];
        let pull = || self.multipliers[j] + self.weight * row.distance(&self.problem.space, x);
        match (self.is_left_out(j), row.kind.is_equality()) {
            (false, _) => 0.0,
            (true, true) => pull(),
            (true, false) => pull().max(0.0),
        }
    }

    fn add_to(&self, at: &mut Sample) {
        let space = &self.problem.space;
        for j in self.places() {
            let pull = self.pull(j, &at.x);
            if pull != 0.0 {
                let mut normal = self.problem.rows[j].gradient(&at.x);
                space.normalize(&mut normal);
                at.value += 0.5 * pull * pull / self.weight;
                space.axpy(&mut at.gradient, pull, &normal);
            }
        }
    }
}
