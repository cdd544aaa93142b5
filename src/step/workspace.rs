//! One step in the Euclidean norm, and what is kept for the next: both recurrences, and every buffer.
//!
//! A new radius only asks the tridiagonal matrices a new question. The model's value comes from the Lanczos relation
//! (A + μI)Qy + g = yₖβₖqₖ₊₁, which holds without orthogonality, so only a hard-case point costs a product to measure.

use std::sync::Arc;

use super::{Step, StepSettings};
use crate::certify::accuracy::Accuracy;
use crate::certify::bound::{cubic_diameter, error_bound};
use crate::certify::rounding::{self, LEAST_RESIDUAL};
use crate::certify::verdict::{Defect, SecondOrderTest, judge};
use crate::context::Context;
use crate::context::memory::Allowance;
use crate::context::monitor::Monitor;
use crate::context::random::{Seed, mix};
use crate::context::space::Space;
use crate::error::Result;
use crate::krylov::probe::Probe;
use crate::operator::projected::{Projected, Subspace};
use crate::operator::scaled::{ScaledOperator, Source};
use crate::settings::Method;
use crate::sphere::SolverSetup;
use crate::sphere::auto::FIRST_LOOK;
use crate::sphere::lanczos::{Assembly, Convergence, Lanczos, Limits};
use crate::sphere::question::{Question, Region};
use crate::sphere::secular::Secular;
use crate::sphere::solver::SphereSolver;

/// The relative gap of a proven step.
const PROVEN_GAP: f64 = 1e-6;
/// A loose `tol` loosens the probe's aim too, to this multiple of it. The defaults of the two differ by as much.
const GAP_OVER_TOL: f64 = 100.0;
/// A cubic step's value is a third of its quadratic part or more, and its diameter twice the sphere's.
const CUBIC_GAP_SHARE: f64 = 1.0 / 16.0;
/// A smaller ‖A‖ counts as this large: its products with its own products would underflow.
const LEAST_NORM: f64 = 1e-140;
/// The least cap that pays for a step of each recurrence and for the measuring.
const LEAST_CAP_WITH_PROBE: usize = 4;

#[derive(Default)]
pub(crate) struct Workspace {
    pub space: Space,
    lanczos: Lanczos,
    /// Whether the gradient recurrence is that of the present A and g.
    is_started: bool,
    norm: f64,
    /// Counts the Hessians, so that each has a random start of its own.
    generation: u64,
    /// The allowance, and its size in mebibytes.
    memory: Option<(Allowance, usize)>,
    spare: Vec<Vec<f64>>,
    /// Whether the next proof must first test the operator for symmetry.
    pub needs_symmetry_test: bool,
    /// Whether to look for a direction of negative curvature.
    pub wants_direction: bool,
}

/// What is known of the point in hand.
#[derive(Clone, Copy)]
struct Point {
    multiplier: f64,
    /// xᵀAx.
    curvature: f64,
    residual: f64,
    /// A bound on the error in the value, if it does not rest on the probe in hand.
    error: Option<f64>,
}

impl Workspace {
    pub fn forget_gradient(&mut self) {
        self.is_started = false;
    }

    pub fn forget_hessian(&mut self) {
        self.lanczos.probe.reset();
        self.is_started = false;
        self.norm = 0.0;
        self.generation += 1;
    }

    pub fn recycle(&mut self, step: Step) {
        self.spare.extend([step.x].into_iter().chain(step.negative_curvature));
        // The step, its direction and its product are all that are ever needed at once.
        self.spare.truncate(3);
    }

    fn zeros(&mut self, dim: usize) -> Vec<f64> {
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.clear();
        buffer.resize(dim, 0.0);
        buffer
    }

    /// Runs `work` on an operator that knows what the earlier ones learnt. After an error nothing is trusted.
    fn run<T>(
        &mut self,
        source: Source,
        settings: &StepSettings,
        work: impl FnOnce(&mut Self, Projected) -> Result<T>,
    ) -> Result<T> {
        let memory = match &self.memory {
            Some((memory, size)) if *size == settings.memory_mib => memory.clone(),
            _ => {
                self.lanczos = Lanczos::default();
                self.is_started = false;
                self.memory.insert((Allowance::mebibytes(settings.memory_mib), settings.memory_mib)).0.clone()
            }
        };
        let monitor = Monitor::new(None, settings.observer.clone());
        let seed = Seed::new(mix(settings.seed, self.generation));
        let context = Context::from_parts(self.space.clone(), seed, Arc::new(monitor), memory);
        let mut operator = ScaledOperator::new(source, &context);
        // The same memory serves step after step.
        operator.stores_vectors = true;
        operator.observe_norm(self.norm.max(LEAST_NORM));
        let outcome = work(self, Projected { operator: &operator, subspace: &Subspace::whole(operator.space()) });
        self.norm = operator.norm();
        outcome.inspect_err(|_| self.forget_hessian())
    }

    pub fn step(&mut self, source: Source, gradient: &[f64], region: Region, settings: &StepSettings) -> Result<Step> {
        let space = &self.space.clone();
        self.run(source, settings, |this, op| {
            let cap = settings.max_products.map(|cap| usize::try_from(cap).unwrap_or(usize::MAX));
            let probe = settings.probe && cap.is_none_or(|cap| cap >= LEAST_CAP_WITH_PROBE);
            let limits =
                Limits { floor: f64::NEG_INFINITY, probe, budget: cap.unwrap_or(usize::MAX), strict: cap.is_some() };
            let share = if matches!(region, Region::Cubic(_)) { CUBIC_GAP_SHARE } else { 1.0 };
            let gap = if probe { share * (GAP_OVER_TOL * settings.tol).clamp(PROVEN_GAP, 0.5) } else { f64::INFINITY };
            let question =
                Question { gradient, region, accuracy: Accuracy::new(settings.tol, gap, space.norm(gradient), 0.0) };
            let mut x = this.zeros(gradient.len());
            let point = this.find(op, &question, limits, &mut x)?;
            this.report(op, &question, limits, point, x)
        })
    }

    fn find(&mut self, op: Projected, question: &Question, limits: Limits, x: &mut Vec<f64>) -> Result<Point> {
        let space = op.space();
        let operator = op.operator;
        let region = question.region;
        let origin = Point { multiplier: 0.0, curvature: 0.0, residual: question.accuracy.gradient_scale, error: None };
        if matches!(region, Region::Round { radius: 0.0, .. }) {
            return Ok(Point { residual: 0.0, error: Some(0.0), ..origin });
        }
        let is_thorough = limits.probe && !limits.strict;
        if is_thorough && self.needs_symmetry_test {
            operator.estimate_norm()?;
            self.needs_symmetry_test = false;
        }
        if self.is_started && self.lanczos.reserve(limits) > limits.budget {
            self.is_started = false;
        }
        if !std::mem::replace(&mut self.is_started, true) {
            self.lanczos.set_gradient(op, question.gradient);
        }
        if limits.probe && self.lanczos.reserve(limits) + LEAST_CAP_WITH_PROBE > limits.budget {
            self.lanczos.probe.reset();
        }

        let may_change_over = is_thorough && matches!(region, Region::Round { .. });
        let budget = if may_change_over { FIRST_LOOK } else { limits.budget };
        let convergence = self.lanczos.iterate(op, question, Limits { budget, ..limits })?;
        if may_change_over && convergence.is_some_and(|at| !at.is_finished()) && !operator.context.monitor.halted() {
            let setup = SolverSetup::new(operator, Method::Auto, None)?;
            self.lanczos.is_resuming = true;
            let found = SphereSolver::resuming(op, &setup, Method::Lanczos, &mut self.lanczos).global(question)?;
            if let Some(found) = found {
                *x = found.x;
                let curvature = space.dot(x, &found.image);
                let multiplier = found.multiplier;
                let residual = found.residual;
                let error = Some(found.error);
                return Ok(self.or_cauchy(op, question, Point { multiplier, curvature, residual, error }, x));
            }
        }
        match convergence {
            Some(at) => self.form(op, question, &at, limits, x).map(|point| self.or_cauchy(op, question, point, x)),
            None if region.least_multiplier() == 0.0 => Ok(origin),
            None => {
                op.draw(x);
                space.normalize(x);
                space.scale(x, region.radius(0.0));
                self.measure(op, question, 0.0, x)
            }
        }
    }

    fn form(
        &mut self,
        op: Projected,
        question: &Question,
        at: &Convergence,
        limits: Limits,
        x: &mut [f64],
    ) -> Result<Point> {
        let space = op.space();
        let multiplier = at.root.estimate.multiplier;
        let Assembly::Krylov { mut stretch, last } = self.lanczos.form(op, at, limits, x)? else {
            return self.measure(op, question, multiplier, x);
        };
        let mut length = space.norm(x);
        if let Region::Round { radius, .. } = question.region
            && length > radius
        {
            space.scale(x, radius / length);
            stretch = stretch * radius / length;
            length = radius;
        }
        let outside = last * space.dot(x, self.lanczos.recurrence.residual_vector());
        let curvature = stretch * (outside - space.dot(x, question.gradient)) - multiplier * length * length;
        let residual = stretch * at.root.residual + (1.0 - stretch).abs() * question.accuracy.gradient_scale;
        Ok(Point { multiplier, curvature, residual, error: None })
    }

    fn measure(&mut self, op: Projected, question: &Question, multiplier: f64, x: &[f64]) -> Result<Point> {
        let space = op.space();
        let mut image = self.zeros(x.len());
        op.operator.apply(x, &mut image)?;
        let curvature = space.dot(x, &image);
        space.add_terms(&mut image, 2, |k| [(multiplier, x), (1.0, question.gradient)][k]);
        let residual = space.norm(&image);
        self.spare.push(image);
        Ok(Point { multiplier, curvature, residual, error: None })
    }

    /// Moves x to the Cauchy point if that is better, as it can be when the probe was cut short.
    fn or_cauchy(&self, op: Projected, question: &Question, point: Point, x: &mut [f64]) -> Point {
        let space = op.space();
        let size = question.accuracy.gradient_scale;
        let t = self.lanczos.recurrence.tridiagonal();
        if t.len() == 0 {
            return point;
        }
        let t = t.prefix(1);
        let mut line = Secular::default();
        let root = line.global(t, &[size], [t.diagonal[0], f64::INFINITY], question.region, op.operator.rounding());
        let along = line.y[0];
        let curvature = t.diagonal[0] * line.y[0] * line.y[0];
        let cauchy = model_value(question.region, along * size, curvature, along.abs());
        let ours = model_value(question.region, space.dot(x, question.gradient), point.curvature, space.norm(x));
        if ours <= cauchy + rounding::in_value(cauchy.abs()) {
            return point;
        }
        x.iter_mut().zip(question.gradient).for_each(|(x, slope)| *x = along * (slope / size));
        Point { multiplier: root.estimate.multiplier, curvature, residual: root.residual, error: None }
    }

    fn report(
        &mut self,
        op: Projected,
        question: &Question,
        limits: Limits,
        point: Point,
        x: Vec<f64>,
    ) -> Result<Step> {
        let space = op.space();
        let region = question.region;
        let Accuracy { gradient_scale, .. } = question.accuracy;
        let length = space.norm(&x);
        let value = model_value(region, space.dot(&x, question.gradient), point.curvature, length);
        crate::error::check_finite("the model's value", value)?;
        let mut residual = point.residual;
        let mut multiplier = point.multiplier;
        if let Region::Cubic(weight) = region {
            residual += (multiplier - weight * length).abs() * length;
            multiplier = weight * length;
        }
        let error = point.error.unwrap_or_else(|| {
            let floor = if limits.probe { self.lanczos.probe.highest_floor(op) } else { f64::NEG_INFINITY };
            let diameter = match region {
                Region::Round { radius, .. } => 2.0 * radius,
                Region::Cubic(weight) => cubic_diameter(weight, gradient_scale, length, residual, floor),
            };
            error_bound(residual, floor + multiplier, diameter)
        });
        let norm = op.operator.norm();
        let residual = Defect {
            size: residual,
            scale: gradient_scale.max(multiplier.abs() * length),
            rounding: rounding::in_residual(norm * length),
        };
        // A cubic step of length 0 has no scale but ‖A‖/σ, and rounding errors in λ₁ move it by ε of that.
        let reach = region.radius(multiplier.max(f64::EPSILON.sqrt() * op.operator.norm())).max(length);
        let gap = Defect { size: error, scale: value.abs(), rounding: rounding::in_value(norm * reach * reach) };
        let verdict = judge(&Accuracy { gap: PROVEN_GAP, ..question.accuracy }, residual, gap);
        let negative_curvature = if self.wants_direction {
            self.negative_curvature(op, question, limits, &x, point.curvature)?
        } else {
            None
        };
        Ok(Step {
            predicted_decrease: 0.0 - value,
            multiplier,
            on_boundary: matches!(region, Region::Round { radius, least } if multiplier != least || length >= radius),
            proven: verdict.is_optimal,
            lower_bound: error.is_finite().then_some(value - error),
            residual: verdict.residual,
            negative_curvature,
            products: op.context().products() as u64,
            x,
        })
    }

    /// The most negative direction that costs no product, or else the probe's.
    fn negative_curvature(
        &mut self,
        op: Projected,
        question: &Question,
        limits: Limits,
        x: &[f64],
        curvature: f64,
    ) -> Result<Option<Vec<f64>>> {
        let space = op.space();
        let level = -LEAST_RESIDUAL * op.operator.rounding();
        let length = space.norm(x);
        let mut direction = self.zeros(x.len());
        let Lanczos { recurrence, probe, .. } = &mut self.lanczos;
        let free = recurrence.tridiagonal().prefix(if self.is_started {
            recurrence.steps() - recurrence.second_pass_products()
        } else {
            0
        });
        let lowest = free.eigenvalue(0);
        let probed = if limits.probe { probe.ritz_value() } else { f64::INFINITY };
        // xᵀAx may have come as a difference of terms as large as gᵀx.
        let cancelled = rounding::in_residual(question.accuracy.gradient_scale * length);
        let is_seen = lowest < level || curvature < level * length * length - cancelled;
        let is_affordable = op.context().products() + probe.recurrence.second_pass_products() <= limits.budget;
        if probed < level.min(lowest) && (probe.has_vector_below(level) || (!is_seen && is_affordable)) {
            let residual = if probe.has_vector_below(level) { f64::MAX } else { 0.0 };
            direction.copy_from_slice(probe.vector(op, residual)?);
        } else if lowest < level {
            let mut weights = Vec::new();
            free.lowest_vector(lowest, &mut weights, &mut Vec::new());
            recurrence.add_combination(op, &weights, &mut direction)?;
        } else if is_seen {
            direction.copy_from_slice(x);
        } else {
            self.spare.push(direction);
            return Ok(None);
        }
        space.normalize(&mut direction);
        if space.dot(&direction, question.gradient) > 0.0 {
            space.scale(&mut direction, -1.0);
        }
        Ok(Some(direction))
    }

    /// Whether the Hessian passes `test`, or `None` if the probe could not tell.
    /// Also returns the products made.
    pub fn is_nearly_convex(
        &mut self,
        source: Source,
        settings: &StepSettings,
        test: SecondOrderTest,
    ) -> Result<(Option<bool>, u64)> {
        self.run(source, settings, |this, op| {
            let probe = &mut this.lanczos.probe;
            let mut verdict = None;
            probe.recurrence(op).store_vectors();
            probe.run(op, usize::MAX, |probe: &mut Probe| {
                let lowest = probe.ritz_value();
                verdict = test.passes(op.operator.norm(), lowest, |level| probe.proves(op, level));
                verdict.is_some()
            })?;
            Ok((verdict, op.context().products() as u64))
        })
    }
}

/// The model's value at a point with gᵀx = `slope` and xᵀAx = `curvature`.
fn model_value(region: Region, slope: f64, curvature: f64, length: f64) -> f64 {
    let cubic = if let Region::Cubic(weight) = region { weight * length * length * length / 3.0 } else { 0.0 };
    slope + 0.5 * curvature + cubic
}
