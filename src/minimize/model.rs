//! The quadratic model of f, and its step within the ball and the bounds (Lin and Moré, 1999).
//!
//! A projected search down the gradient chooses which bounds hold. The model is minimised on the face that they leave, and a
//! second projected search leads towards that point.

use super::curvature::Curvature;
use super::function::Function;
use crate::bounds::{BoxInBall, Path, Sample, is_pressed};
use crate::certify::verdict::SecondOrderTest;
use crate::context::space::Space;
use crate::error::Result;
use crate::linalg::vector;
use crate::linalg::vector::half_chord;

/// One way of holding the Hessian.
pub(super) trait Model {
    /// The step to try within this radius.
    fn step(&mut self, function: &mut Function, radius: f64) -> Result<Proposal>;

    /// Hv, as the model has it.
    fn product(&mut self, function: &mut Function, v: &[f64]) -> Result<Vec<f64>>;

    /// The minimiser of gᵀs + ½sᵀHs in the ball, where s and g vanish in the `held` variables.
    fn on_face(&mut self, function: &mut Function, held: &[usize], gradient: &[f64], radius: f64) -> Result<FaceStep>;

    /// Tests the true Hessian, without the `held` variables.
    fn test(&mut self, function: &mut Function, held: &[usize], test: SecondOrderTest) -> Result<Curvature>;

    /// Takes in that the gradient changed by `change` over `step`, and whether the point then moved there.
    fn learn(&mut self, function: &Function, step: &[f64], change: &[f64], has_moved: bool);

    /// Drops all that it knows of the Hessian.
    fn forget(&mut self);

    /// Spends more on each step from now on, and tells whether it had not already.
    fn sharpen(&mut self) -> bool;

    /// Whether it holds the Hessian as a matrix, and so tests it without a probe.
    fn is_dense(&self) -> bool;

    /// Makes costly steps cheaper if it can, and tells whether the dense model would still take fewer products.
    fn review_cost(&mut self, _function: &mut Function) -> Result<bool> {
        Ok(false)
    }
}

pub(super) struct Proposal {
    pub step: Vec<f64>,
    /// The predicted decrease.
    pub decrease: f64,
}

pub(super) struct FaceStep {
    pub proposal: Proposal,
    pub multiplier: f64,
}

/// The bounds on a step from the present point.
pub(super) struct Room {
    space: Space,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl Room {
    pub fn new(function: &Function) -> Self {
        let [lower, upper] =
            [&function.lower, &function.upper].map(|bounds| vector::add_scaled(bounds, -1.0, &function.at.x));
        Self { space: function.space.clone(), lower, upper }
    }

    pub fn within(&self, radius: f64) -> BoxInBall<'_> {
        BoxInBall { space: &self.space, lower: &self.lower, upper: &self.upper, center: &[], radius }
    }

    /// The variables that this step takes to a bound.
    pub fn reached(&self, step: &[f64]) -> Vec<usize> {
        (0..step.len()).filter(|&i| step[i] <= self.lower[i] || step[i] >= self.upper[i]).collect()
    }

    fn holds(&self, step: &[f64]) -> bool {
        self.space.max((0..step.len()).map(|i| (self.lower[i] - step[i]).max(step[i] - self.upper[i]))) <= 0.0
    }
}

/// The step of no length.
pub(super) fn origin(function: &Function) -> Sample {
    Sample { x: vec![0.0; function.dim()], value: 0.0, gradient: function.at.gradient.clone() }
}

/// The model at a step, given its product with that.
pub(super) fn sample(function: &Function, step: Vec<f64>, mut image: Vec<f64>) -> Sample {
    let space = &function.space;
    let value = space.dot(&step, &function.at.gradient) + 0.5 * space.dot(&step, &image);
    space.axpy(&mut image, 1.0, &function.at.gradient);
    Sample { x: step, value, gradient: image }
}

fn evaluate(model: &mut dyn Model, function: &mut Function, step: Vec<f64>) -> Result<Sample> {
    let is_step = function.space.any(&step, |entry| entry != 0.0);
    let image = if is_step { model.product(function, &step)? } else { step.clone() };
    Ok(sample(function, step, image))
}

/// The model's step, from at most this many faces.
pub(super) fn solve(model: &mut dyn Model, function: &mut Function, radius: f64, faces: usize) -> Result<Proposal> {
    if !function.has_bounds {
        let gradient = function.at.gradient.clone();
        return Ok(model.on_face(function, &[], &gradient, radius)?.proposal);
    }
    let space = &function.space.clone();
    let room = Room::new(function);
    let set = room.within(radius);
    let mut best = cauchy_point(model, function, set)?;
    let mut held = room.reached(&best.x);
    for face in 1..=faces {
        let mut base = vec![0.0; best.x.len()];
        held.iter().for_each(|&i| base[i] = best.x[i]);
        let mut base = evaluate(model, function, base)?;
        held.iter().for_each(|&i| base.gradient[i] = 0.0);
        let left = half_chord(radius, space.norm(&base.x));
        if left == 0.0 || !space.any(&base.gradient, |entry| entry != 0.0) {
            break;
        }
        let FaceStep { proposal, multiplier } = model.on_face(function, &held, &base.gradient, left)?;
        let target = vector::add_scaled(&base.x, 1.0, &proposal.step);
        if !room.holds(&target) {
            let direction = &vector::add_scaled(&target, -1.0, &best.x);
            let path = Path { direction, longest: 1.0, shortest: set.first_break(&best.x, direction).min(1.0) };
            let Some((found, _)) = set.search(&best, path, |step| evaluate(model, function, step))? else { break };
            best = found;
            held = room.reached(&best.x);
            continue;
        }
        let decrease = proposal.decrease - base.value;
        if decrease < -best.value {
            break;
        }
        if face == faces {
            return Ok(Proposal { step: target, decrease });
        }
        best = evaluate(model, function, target)?;
        let count = held.len();
        let slope = |i: usize| best.gradient[i] + multiplier * best.x[i];
        held.retain(|&i| is_pressed(best.x[i], slope(i), [room.lower[i], room.upper[i]], 0.0));
        if space.on_all_ranks(held.len() == count) {
            break;
        }
    }
    Ok(Proposal { step: best.x, decrease: -best.value })
}

/// The search starts where the model is least along the free gradient.
fn cauchy_point(model: &mut dyn Model, function: &mut Function, set: BoxInBall) -> Result<Sample> {
    let mut direction = vector::scaled(-1.0, &function.free_gradient());
    let slope = set.space.normalize(&mut direction);
    let curvature = set.space.dot(&direction, &model.product(function, &direction)?);
    let longest = if curvature * set.radius > slope { slope / curvature } else { set.radius };
    let start = origin(function);
    let found = set.search(&start, Path { direction: &direction, longest, shortest: 0.0 }, |step| {
        evaluate(model, function, step)
    })?;
    Ok(found.map_or(start, |(found, _)| found))
}
