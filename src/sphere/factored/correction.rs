//! One correction of a point towards a minimiser, with the factor at hand.
//!
//! Let w be the displacement from the centre that is stationary at the multiplier σ, and t = μ − σ. The displacement y
//! at μ solves (I + tK⁻¹)y = w, which a Krylov space of K⁻¹ turns into a small secular equation. The new point is
//!
//! ```text
//! x − K⁻¹(∇f(x) + σ(x − c) + ty).
//! ```
//!
//! That is a step of iterative refinement. It ends with a solve, so each entry of x becomes accurate in its own units,
//! however far the centre lies. Near the hard case v₁ is split off, and all this happens orthogonally to it.

use crate::certify::objective::Point;
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::factor::inverse::Inverse;
use crate::linalg::tridiagonal::Tridiagonal;
use crate::linalg::vector;
use crate::linalg::vector::half_chord;
use crate::spectrum::inverse_lanczos::{InverseKrylov, Ritz};
use crate::spectrum::shift_invert::Eigenpair;
use crate::spectrum::task::Task;
use crate::sphere::secular::{Secular, distance_to_sphere};
use crate::sphere::subproblem::{Second, Subproblem};

/// Lanczos steps for the global minimiser, which a better shift can speed up, and for the second, which it cannot.
const GLOBAL_STEPS: usize = 12;
const SECOND_STEPS: usize = 40;
/// The small problem is solved when its residual is below this share of ‖ty‖.
const SOLVED: f64 = 1e-13;
/// Where w, or any part of it, is this many times as long as y, their difference has lost too many digits.
const CANCELLATION: f64 = 100.0;
/// A direction is used to restore the length only if the point has at least this share of its radius along it.
const LEVERAGE: f64 = 1e-3;

/// A second minimiser exists if |v₁ᵀg| is small enough, and errors in the Ritz values blur that limit. So it is also sought with
/// v₁ᵀg lowered by these shares. The difference shows in the point's residual, and is charged to its bound.
const BORDERLINE: [f64; 4] = [0.0, 1e-12, 1e-9, 1e-6];

/// Which minimiser is sought.
#[derive(Clone, Copy)]
pub(super) enum Root {
    Global,
    /// It lies on this side along v₁.
    Second {
        side: f64,
    },
}

pub(super) struct Correction {
    pub multiplier: f64,
    /// μ + θ, where θ is the lowest Ritz value of A.
    pub margin: f64,
    /// Whether the small problem stands for the large one.
    pub is_solved: bool,
    /// `None` if σ is too near −λ₁ for so long a way to μ.
    pub x: Option<Vec<f64>>,
}

/// The solution of the small problem: its part along v₁, if that is split off, and along each Ritz vector.
struct Model {
    multiplier: f64,
    margin: f64,
    along: f64,
    weights: Vec<f64>,
}

/// What stays fixed during one correction.
pub(super) struct Corrector<'a> {
    pub task: Task<'a>,
    pub subproblem: &'a Subproblem<'a>,
    pub inverse: &'a Inverse,
    pub shift: f64,
    pub lowest: Option<&'a Eigenpair>,
}

impl Corrector<'_> {
    /// `Absent` if there is no second minimiser. `Unknown` if K⁻¹ overflows, or there is nothing to build a model from.
    pub fn correct(&self, from: &Point, root: Root) -> Result<Second<Correction>> {
        let Self { task, subproblem, inverse, shift, .. } = *self;
        let displacement = subproblem.displacement(&from.x);
        let kkt_residual = inverse.reduced(task.matrix(), task.lagrangian_gradient(subproblem, from, shift));
        let step = self.solve(kkt_residual.clone())?;
        let mut stationary = vector::add_scaled(&displacement, -1.0, &step);
        self.deflate(&mut stationary);
        let length = LOCAL.norm(&stationary);
        if !length.is_finite() {
            return Ok(Second::Unknown);
        }
        let least = subproblem.region.least_multiplier();
        if self.lowest.is_none() && shift == least && length <= subproblem.region.radius(least) {
            let mut x = vector::add_scaled(&from.x, -1.0, &step);
            inverse.echelon.complete_point(&mut x);
            let x = Some(x);
            return Ok(Second::Found(Correction { multiplier: least, margin: f64::INFINITY, is_solved: true, x }));
        }

        let deflated = self.lowest.map(|pair| task.op.null_space.deflated(&pair.vector));
        let mut krylov = InverseKrylov::new(deflated.as_deref().unwrap_or(task.op.null_space), stationary);
        // γ = v₁ᵀg, from the gradient at x.
        let slope = self
            .lowest
            .map(|pair| LOCAL.dot(&pair.vector, &from.gradient) - pair.value * LOCAL.dot(&pair.vector, &displacement));
        let steps = if matches!(root, Root::Global) { GLOBAL_STEPS } else { SECOND_STEPS };
        let (ritz, model, is_solved) = loop {
            let Some(ritz) =
                krylov.step(task.matrix(), inverse)?.filter(|ritz| slope.is_some() || !ritz.values.is_empty())
            else {
                return Ok(Second::Unknown);
            };
            // The model's ‖y‖ is a Gauss quadrature that falls short of the true one, so one with no root settles it.
            let Some(model) = self.model(&ritz, slope, root) else { return Ok(Second::Absent) };
            let way = (model.multiplier - shift).abs();
            let is_solved = way * ritz.residual(&model.weights) <= SOLVED * LOCAL.norm(&model.weights);
            if is_solved || krylov.steps() == steps || task.op.monitor().halted() {
                break (ritz, model, is_solved);
            }
        };
        let Model { multiplier, margin, along, weights } = model;
        let way = multiplier - shift;
        // The Ritz values are known to ε of the largest, and t multiplies that error.
        let is_solved = is_solved && way * ritz.values.first().unwrap_or(&0.0) <= CANCELLATION;
        let mut correction = Correction { multiplier, margin, is_solved, x: None };
        if length > CANCELLATION * LOCAL.norm(&weights).hypot(along) && way > 0.0 {
            return Ok(Second::Found(correction));
        }
        let mut x = vector::add_scaled(&kkt_residual, way, &krylov.expand(&ritz, &weights, kkt_residual.len()));
        x = vector::add_scaled(&from.x, -1.0, &self.solve(x)?);
        if let Some(pair) = self.lowest {
            LOCAL.axpy(&mut x, along - LOCAL.dot(&pair.vector, &displacement), &pair.vector);
        }
        if multiplier != least {
            self.restore_length(&mut x, subproblem.region.radius(multiplier), along, krylov.first_image);
        }
        inverse.echelon.complete_point(&mut x);
        correction.x = LOCAL.all_finite(&x).then_some(x);
        Ok(Second::Found(correction))
    }

    fn deflate(&self, x: &mut [f64]) {
        if let Some(pair) = self.lowest {
            LOCAL.axpy(x, -LOCAL.dot(&pair.vector, x), &pair.vector);
        }
    }

    /// K⁻¹x, off v₁ if that is split off.
    fn solve(&self, mut x: Vec<f64>) -> Result<Vec<f64>> {
        self.deflate(&mut x);
        x = self.inverse.solve(self.task.matrix(), x)?;
        self.deflate(&mut x);
        Ok(x)
    }

    /// Solves the secular equation on the Ritz values of A, λ = 1/θ − σ, where the gradient is −w/θ.
    fn model(&self, ritz: &Ritz, slope: Option<f64>, root: Root) -> Option<Model> {
        let lowest = self.lowest.map(|pair| pair.value);
        let eigenvalue = |theta: &f64| (theta.recip() - self.shift).max(lowest.unwrap_or(f64::NEG_INFINITY));
        let values: Vec<f64> = lowest.into_iter().chain(ritz.values.iter().map(eigenvalue)).collect();
        let slopes = ritz.start.iter().zip(&ritz.values).map(|(part, theta)| -part / theta);
        let gradient: Vec<f64> = slope.into_iter().chain(slopes).collect();
        let zeros = vec![0.0; values.len()];
        let diagonal = |from: usize| Tridiagonal { diagonal: &values[from..], off_diagonal: &zeros[from..] };
        let region = self.subproblem.region;
        let mut secular = Secular::default();
        if let Root::Second { side } = root {
            let radius = region.radius(0.0);
            let mut with_less = |share: f64| {
                secular.second(diagonal(1), &gradient[1..], values[0], (1.0 - share) * gradient[0], radius)
            };
            let depth = BORDERLINE.into_iter().find_map(&mut with_less)?;
            let along = half_chord(radius, LOCAL.norm(&secular.y)).copysign(side);
            return Some(Model { multiplier: -depth - values[0], margin: -depth, along, weights: secular.y });
        }
        let rounding =
            self.lowest.map_or(f64::EPSILON * (values[0].abs() + self.shift.abs()), |pair| 0.25 * pair.rounding);
        let estimate = secular.global(diagonal(0), &gradient, [values[0], f64::INFINITY], region, rounding).estimate;
        let along = if lowest.is_some() { secular.y.remove(0) } else { 0.0 };
        Some(Model { multiplier: estimate.multiplier, margin: estimate.shift, along, weights: secular.y })
    }

    /// Puts x on the sphere, along v₁ or along the path of the stationary points. Scaling it about the centre would
    /// spoil its small entries.
    fn restore_length(&self, x: &mut [f64], radius: f64, along: f64, mut tangent: Vec<f64>) {
        let displacement = self.subproblem.displacement(x);
        if !tangent.is_empty() {
            self.deflate(&mut tangent);
        }
        LOCAL.normalize(&mut tangent);
        let direction = match self.lowest {
            Some(pair) if along.abs() > LEVERAGE * radius || tangent.is_empty() => &pair.vector,
            _ => &tangent,
        };
        match distance_to_sphere(&LOCAL, &displacement, direction, radius) {
            Some(distance) => LOCAL.axpy(x, distance, direction),
            None => LOCAL.axpy(x, radius / LOCAL.norm(&displacement) - 1.0, &displacement),
        }
    }
}
