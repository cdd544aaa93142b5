//! One correction of a point x towards a minimiser, with the factor of K = A + σI at hand. The centre is c.
//!
//! Let w be the displacement from the centre that is stationary at the multiplier σ, and t = μ − σ. The displacement y
//! at μ solves (I + tK⁻¹)y = w, which a Krylov space of K⁻¹ turns into a small secular equation. The new point is
//!
//! ```text
//! x − K⁻¹(∇f(x) + σ(x − c) + ty).
//! ```
//!
//! That is a step of iterative refinement. It ends with a solve, so each entry of x becomes accurate in its own units,
//! however far the centre lies. Near the hard case v₁ is deflated, and all this happens orthogonally to it.

use crate::certify::Point;
use crate::context::LOCAL;
use crate::error::Result;
use crate::factor::Inverse;
use crate::linalg::Tridiagonal;
use crate::linalg::vector::{self, half_chord};
use crate::spectrum::{InverseKrylov, RefinedPair, Ritz, Task};
use crate::sphere::secular::{Secular, distance_to_sphere};
use crate::sphere::subproblem::{Second, Subproblem};

/// The most Lanczos steps on K⁻¹ in one correction of the global minimiser. Few are needed, since a better shift can
/// speed them up.
const GLOBAL_STEPS: usize = 12;
/// The most Lanczos steps on K⁻¹ in one correction of the second (local, non-global) minimiser, which no better shift
/// can speed up.
const SECOND_STEPS: usize = 40;
/// The Krylov solution y of (I + tK⁻¹)y = w has converged when its residual is at most SOLVED·‖y‖.
const SOLVED: f64 = 1e-13;
/// The solution y of (I + tK⁻¹)y = w has lost too many digits if w, or any component of w, is more than CANCELLATION
/// times as large as in y.
const CANCELLATION: f64 = 100.0;
/// A point is moved back to the sphere along the eigenvector v₁ only if its component along v₁ exceeds LEVERAGE·radius,
/// or there is no other direction.
const LEVERAGE: f64 = 1e-3;

/// The shares by which v₁ᵀg is lowered, in turn, in the search for a second minimiser. One exists if |v₁ᵀg| is small
/// enough, and errors in the Ritz values make that limit uncertain. The change shows in the point's residual, and so
/// enters its error bound.
const BORDERLINE: [f64; 4] = [0.0, 1e-12, 1e-9, 1e-6];

/// Which minimiser on the sphere a correction moves towards.
#[derive(Clone, Copy)]
pub(super) enum Sought {
    Global,
    /// The second (local, non-global) minimiser. Its component along the eigenvector v₁ has the sign of `side`.
    Second {
        side: f64,
    },
}

/// The result of one correction: a new multiplier and, if it could be formed, a new point.
pub(super) struct Correction {
    /// The multiplier μ of the corrected point.
    pub multiplier: f64,
    /// μ + θ for the lowest Ritz value θ of A: an estimate of the lowest eigenvalue of A + μI.
    pub margin: f64,
    /// Whether the small problem on the Krylov space solves the full one accurately.
    pub is_solved: bool,
    /// The corrected point. `None` if it overflowed, or if cancellation would spoil it because the shift σ is much
    /// nearer −λ₁ than μ is.
    pub x: Option<Vec<f64>>,
}

/// The solution of the secular equation on the Ritz pairs of K⁻¹, and on the eigenvector v₁ if that is deflated.
struct Model {
    /// The multiplier μ that solves the secular equation.
    multiplier: f64,
    /// μ + θ for the lowest Ritz value θ of A: an estimate of the lowest eigenvalue of A + μI.
    margin: f64,
    /// The solution's component along the eigenvector v₁, or 0 if v₁ is not deflated.
    along: f64,
    /// The solution's components along the Ritz vectors.
    weights: Vec<f64>,
}

/// Corrects a point towards a minimiser, with one factor of K = A + σI.
pub(super) struct Corrector<'a> {
    pub task: Task<'a>,
    pub subproblem: &'a Subproblem<'a>,
    /// The factor of K = A + σI.
    pub inverse: &'a Inverse,
    /// The shift σ of the factored matrix A + σI.
    pub shift: f64,
    /// The lowest eigenpair (λ₁, v₁), if the solves are to be deflated of it.
    pub lowest: Option<&'a RefinedPair>,
}

impl Corrector<'_> {
    /// Corrects the point `from` towards the `sought` minimiser. Returns `Absent` if there is no second minimiser, and
    /// `Unknown` if K⁻¹ overflows or the Krylov space is empty.
    pub fn correct(&self, from: &Point, sought: Sought) -> Result<Second<Correction>> {
        let Self { task, subproblem, inverse, shift, .. } = *self;
        let displacement = subproblem.displacement(&from.x);
        let kkt_residual = inverse.reduced(task.matrix(), task.lagrangian_gradient(subproblem, from, shift));
        // w = (x − c) − K⁻¹(∇f(x) + σ(x − c)).
        let step = self.solve(kkt_residual.clone())?;
        let mut stationary = vector::add_scaled(&displacement, -1.0, &step);
        self.deflate(&mut stationary);
        let length = LOCAL.norm(&stationary);
        if !length.is_finite() {
            return Ok(Second::Unknown);
        }
        let least = subproblem.region.least_multiplier();
        // If σ is the least multiplier and w lies inside the region, w is the interior minimiser.
        if self.lowest.is_none() && shift == least && length <= subproblem.region.radius(least) {
            let mut x = vector::add_scaled(&from.x, -1.0, &step);
            inverse.echelon.complete_point(&mut x);
            let x = Some(x);
            return Ok(Second::Found(Correction { multiplier: least, margin: f64::INFINITY, is_solved: true, x }));
        }

        let deflated = self.lowest.map(|pair| task.op.null_space.deflated(&pair.vector));
        let mut krylov = InverseKrylov::new(deflated.as_deref().unwrap_or(task.op.null_space), stationary);
        // γ = v₁ᵀg = v₁ᵀ∇f(x) − λ₁v₁ᵀ(x − c).
        let slope = self
            .lowest
            .map(|pair| LOCAL.dot(&pair.vector, &from.gradient) - pair.value * LOCAL.dot(&pair.vector, &displacement));
        let steps = if matches!(sought, Sought::Global) { GLOBAL_STEPS } else { SECOND_STEPS };
        let (ritz, model, is_solved) = loop {
            let ritz = krylov.step(task.matrix(), inverse)?.filter(|ritz| slope.is_some() || !ritz.values.is_empty());
            let Some(ritz) = ritz else { return Ok(Second::Unknown) };
            // The model's ‖y‖ is a Gauss quadrature that falls short of the true one. So if the model has no root, the
            // full problem has none.
            let Some(model) = self.model(&ritz, slope, sought) else { return Ok(Second::Absent) };
            let offset = (model.multiplier - shift).abs();
            let is_solved = offset * ritz.residual(&model.weights) <= SOLVED * LOCAL.norm(&model.weights);
            if is_solved || krylov.steps() == steps || task.op.monitor().halted() {
                break (ritz, model, is_solved);
            }
        };
        let Model { multiplier, margin, along, weights } = model;
        let offset = multiplier - shift;
        // The Ritz values are known to ε of the largest, and t = μ − σ multiplies that error.
        let is_solved = is_solved && offset * ritz.values.first().unwrap_or(&0.0) <= CANCELLATION;
        let mut correction = Correction { multiplier, margin, is_solved, x: None };
        if length > CANCELLATION * LOCAL.norm(&weights).hypot(along) && offset > 0.0 {
            return Ok(Second::Found(correction));
        }
        // x ← x − K⁻¹(∇f(x) + σ(x − c) + ty). Its component along v₁ then comes from the model.
        let mut x = vector::add_scaled(&kkt_residual, offset, &krylov.expand(&ritz, &weights, kkt_residual.len()));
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

    /// Removes from x its component along the eigenvector v₁, if the solves are deflated of v₁.
    fn deflate(&self, x: &mut [f64]) {
        if let Some(pair) = self.lowest {
            LOCAL.axpy(x, -LOCAL.dot(&pair.vector, x), &pair.vector);
        }
    }

    /// K⁻¹x for K = A + σI, orthogonally to the eigenvector v₁ if the solves are deflated of it.
    fn solve(&self, mut x: Vec<f64>) -> Result<Vec<f64>> {
        self.deflate(&mut x);
        x = self.inverse.solve(self.task.matrix(), x)?;
        self.deflate(&mut x);
        Ok(x)
    }

    /// Solves the secular equation on the Ritz values of A, λ = 1/θ − σ, where the gradient's components are −w/θ.
    /// `slope` is v₁ᵀg, if v₁ is deflated. `None` if a second minimiser is sought and there is none.
    fn model(&self, ritz: &Ritz, slope: Option<f64>, sought: Sought) -> Option<Model> {
        let lowest = self.lowest.map(|pair| pair.value);
        let eigenvalue = |theta: &f64| (theta.recip() - self.shift).max(lowest.unwrap_or(f64::NEG_INFINITY));
        let values: Vec<f64> = lowest.into_iter().chain(ritz.values.iter().map(eigenvalue)).collect();
        let slopes = ritz.start.iter().zip(&ritz.values).map(|(part, theta)| -part / theta);
        let gradient: Vec<f64> = slope.into_iter().chain(slopes).collect();
        let zeros = vec![0.0; values.len()];
        let diagonal = |from: usize| Tridiagonal { diagonal: &values[from..], off_diagonal: &zeros[from..] };
        let region = self.subproblem.region;
        let mut secular = Secular::default();
        if let Sought::Second { side } = sought {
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

    /// Moves x onto the sphere, along the eigenvector v₁ or along the `tangent` to the path of stationary points.
    /// `along` is x's component along v₁. Scaling about the centre is the last resort, since it spoils x's small
    /// entries.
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
