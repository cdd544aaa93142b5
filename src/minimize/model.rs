//! The quadratic model m(s) = gᵀs + ½sᵀHs of f, and its step within the ball and the bounds (Lin and Moré, 1999).
//!
//! A projected search down the gradient g gives the Cauchy point, whose active bounds are *held*. The model is
//! minimised on the *face* where those variables are fixed, and a second projected search leads towards that minimiser.

use super::curvature::Curvature;
use super::function::Function;
use crate::bounds::{BoxInBall, Path, Sample, is_pressed};
use crate::certify::SecondOrderTest;
use crate::context::Space;
use crate::error::Result;
use crate::linalg::vector::{self, half_chord};

/// A quadratic model m(s) = gᵀs + ½sᵀHs of f at the current point. The implementations differ in how they hold H.
pub(super) trait Model {
    /// Computes a step that approximately minimises the model within the bounds and a trust region of this radius.
    fn step(&mut self, function: &mut Function, radius: f64) -> Result<Proposal>;

    /// The product Hv with the model's Hessian, which may only approximate the true one.
    fn product(&mut self, function: &mut Function, v: &[f64]) -> Result<Vec<f64>>;

    /// Solves the trust-region subproblem on a face: minimises gᵀs + ½sᵀHs over ‖s‖ ≤ `radius`, with g = `gradient`,
    /// where s and g are zero in the `held` variables. The bounds on the other variables are ignored.
    fn on_face(&mut self, function: &mut Function, held: &[usize], gradient: &[f64], radius: f64) -> Result<FaceStep>;

    /// Applies the second-order test to the true Hessian, without the rows and columns of the `held` variables.
    fn test(&mut self, function: &mut Function, held: &[usize], test: SecondOrderTest) -> Result<Curvature>;

    /// Updates the model after a trial `step`, over which the gradient changed by `change`. `has_moved` says whether
    /// the step was accepted.
    fn update(&mut self, function: &Function, step: &[f64], change: &[f64], has_moved: bool);

    /// Discards all that the model has stored about the Hessian.
    fn forget(&mut self);

    /// Switches to more accurate and more costly steps for the rest of the run. Returns false if that was already done.
    fn increase_accuracy(&mut self) -> bool;

    /// Whether the model holds the Hessian as a matrix, and so tests it by its eigenvalues and not by Lanczos.
    fn is_dense(&self) -> bool;

    /// Lets the model change its preconditioner if steps have been costly. Returns whether the dense model would still
    /// take fewer Hessian products.
    fn review_cost(&mut self, _function: &mut Function) -> Result<bool> {
        Ok(false)
    }
}

/// A step from the current point, with the decrease of f that the model predicts for it.
pub(super) struct Proposal {
    /// The step s from the current point.
    pub step: Vec<f64>,
    /// The decrease −m(s) of f that the quadratic model m predicts for the step s.
    pub decrease: f64,
}

/// The solution of the trust-region subproblem on one face, where some variables are held on their bounds.
pub(super) struct FaceStep {
    pub proposal: Proposal,
    /// The Lagrange multiplier μ of the trust region: (H + μI)s = −g in the free variables.
    pub multiplier: f64,
}

/// The bounds on a step s from the current point x: `lower` ≤ s ≤ `upper`.
pub(super) struct StepBounds {
    space: Space,
    /// The lower bounds on the step: the variables' lower bounds minus x.
    pub lower: Vec<f64>,
    /// The upper bounds on the step: the variables' upper bounds minus x.
    pub upper: Vec<f64>,
}

impl StepBounds {
    pub fn new(function: &Function) -> Self {
        let [lower, upper] =
            [&function.lower, &function.upper].map(|bounds| vector::add_scaled(bounds, -1.0, &function.at.x));
        Self { space: function.space.clone(), lower, upper }
    }

    /// The set of feasible steps: those within these bounds and no longer than `radius`.
    pub fn within(&self, radius: f64) -> BoxInBall<'_> {
        BoxInBall { space: &self.space, lower: &self.lower, upper: &self.upper, center: &[], radius }
    }

    /// The indices, in increasing order, of the variables that `step` takes to a bound.
    pub fn reached(&self, step: &[f64]) -> Vec<usize> {
        (0..step.len()).filter(|&i| step[i] <= self.lower[i] || step[i] >= self.upper[i]).collect()
    }

    /// Whether `step` satisfies the bounds, on all ranks.
    fn contains(&self, step: &[f64]) -> bool {
        self.space.max((0..step.len()).map(|i| (self.lower[i] - step[i]).max(step[i] - self.upper[i]))) <= 0.0
    }
}

/// The quadratic model at the step s = 0: the value 0, and the gradient of f.
pub(super) fn origin(function: &Function) -> Sample {
    Sample { x: vec![0.0; function.dim()], value: 0.0, gradient: function.at.gradient.clone() }
}

/// The quadratic model's value gᵀs + ½sᵀHs and gradient g + Hs at s = `step`, given `image` = Hs.
pub(super) fn sample(function: &Function, step: Vec<f64>, mut image: Vec<f64>) -> Sample {
    let space = &function.space;
    let value = space.dot(&step, &function.at.gradient) + 0.5 * space.dot(&step, &image);
    space.axpy(&mut image, 1.0, &function.at.gradient);
    Sample { x: step, value, gradient: image }
}

/// The quadratic model's value and gradient at `step`. It costs one product, unless the step is zero.
fn evaluate(model: &mut dyn Model, function: &mut Function, step: Vec<f64>) -> Result<Sample> {
    let is_step = function.space.any(&step, |entry| entry != 0.0);
    let image = if is_step { model.product(function, &step)? } else { step.clone() };
    Ok(sample(function, step, image))
}

/// Approximately minimises the model within the bounds and the trust region, starting from the Cauchy point. It solves
/// the subproblem on at most `faces` faces, each being a choice of variables to hold on their bounds.
pub(super) fn solve(model: &mut dyn Model, function: &mut Function, radius: f64, faces: usize) -> Result<Proposal> {
    if !function.has_bounds {
        let gradient = function.at.gradient.clone();
        return Ok(model.on_face(function, &[], &gradient, radius)?.proposal);
    }
    let space = &function.space.clone();
    let bounds = StepBounds::new(function);
    let set = bounds.within(radius);
    let mut best = cauchy_point(model, function, set)?;
    let mut held = bounds.reached(&best.x);
    for face in 1..=faces {
        // Split the step as s = base + d: `base` has the held entries, and the free part has ‖d‖² ≤ radius² − ‖base‖².
        let mut base = vec![0.0; best.x.len()];
        held.iter().for_each(|&i| base[i] = best.x[i]);
        let mut base = evaluate(model, function, base)?;
        held.iter().for_each(|&i| base.gradient[i] = 0.0);
        let free_radius = half_chord(radius, space.norm(&base.x));
        if free_radius == 0.0 || !space.any(&base.gradient, |entry| entry != 0.0) {
            break;
        }
        let FaceStep { proposal, multiplier } = model.on_face(function, &held, &base.gradient, free_radius)?;
        let target = vector::add_scaled(&base.x, 1.0, &proposal.step);
        // If the face's minimiser violates a bound, search towards it, and hold the bounds that the search reaches.
        if !bounds.contains(&target) {
            let direction = &vector::add_scaled(&target, -1.0, &best.x);
            let path = Path { direction, longest: 1.0, shortest: set.first_breakpoint(&best.x, direction).min(1.0) };
            let Some((found, _)) = set.search(&best, path, |step| evaluate(model, function, step))? else { break };
            best = found;
            held = bounds.reached(&best.x);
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
        // Release each bound whose multiplier, entry i of g + Hs + μs, has the wrong sign. Stop if there is none.
        let count = held.len();
        let slope = |i: usize| best.gradient[i] + multiplier * best.x[i];
        held.retain(|&i| is_pressed(best.x[i], slope(i), [bounds.lower[i], bounds.upper[i]], 0.0));
        if space.on_all_ranks(held.len() == count) {
            break;
        }
    }
    Ok(Proposal { step: best.x, decrease: -best.value })
}

/// The generalised Cauchy point: the step from a projected search down the gradient, or zero if the search fails.
fn cauchy_point(model: &mut dyn Model, function: &mut Function, set: BoxInBall) -> Result<Sample> {
    let mut direction = vector::scaled(-1.0, &function.free_gradient());
    let slope = set.space.normalize(&mut direction);
    let curvature = set.space.dot(&direction, &model.product(function, &direction)?);
    // The search starts at the model's minimiser along the unit direction d: min(‖g‖/dᵀHd, radius) if dᵀHd > 0.
    let longest = if curvature * set.radius > slope { slope / curvature } else { set.radius };
    let start = origin(function);
    let path = Path { direction: &direction, longest, shortest: 0.0 };
    let found = set.search(&start, path, |step| evaluate(model, function, step))?;
    Ok(found.map_or(start, |(found, _)| found))
}
