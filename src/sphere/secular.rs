//! The secular equation ‖(T + μI)⁻¹g‖ = r, for a tridiagonal or diagonal T.
//!
//! The unknown is the shift s = μ + λ₁, never μ, which would lose a small s to cancellation.

use super::subproblem::Region;
use crate::certify::{Estimate, LEAST_SHIFT, half_precision_error};
use crate::context::{LOCAL, Space};
use crate::linalg::vector::half_chord;
use crate::linalg::{Bidiagonal, Eigenbasis, Tridiagonal};

/// No shift is below LEAST_SHARE times [`natural_shift`], so that the solution y at that shift is finite.
const LEAST_SHARE: f64 = 1e-100;
/// The most iterations of either root finder for the secular equation. Both converge from one side, and at worst
/// linearly, at a double root.
const ITERATIONS: usize = 200;
/// The root finders stop once the step, or the error in the length, is within this relative tolerance.
const EXACT: f64 = 4.0 * f64::EPSILON;

/// A root of the secular equation, which describes the global minimiser of the small (projected) problem.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Root {
    /// The minimiser's multiplier μ, shift μ + λ₁, length and value.
    pub estimate: Estimate,
    /// Whether the norm constraint is active, so that the minimiser lies on the sphere.
    pub on_boundary: bool,
    /// In the hard case, how far the minimiser lies along an eigenvector outside the small problem's subspace. Else 0.
    pub eigenvector_step: f64,
    /// The minimiser's residual norm in the full problem, without the error of an eigenvector that the hard case adds.
    pub residual: f64,
}

/// The solver of the secular equation ‖(T + μI)⁻¹g‖ = r, with its workspace.
#[derive(Default)]
pub(crate) struct Secular {
    /// The last solution y = −(T + μI)⁻¹g of the small problem.
    pub y: Vec<f64>,
    work: Vec<f64>,
    /// The pivots of the LDLᵀ factorisation of T + μI.
    pivots: Vec<f64>,
}

/// The shift s = μ + λ₁ at which a gradient of this norm, if it lay along the lowest eigenvector, would put x on the
/// boundary. No root has a larger shift.
pub(super) fn natural_shift(gradient_length: f64, region: Region) -> f64 {
    match region {
        Region::Round { radius, .. } => gradient_length / radius,
        Region::Cubic(weight) => gradient_length.sqrt() * weight.sqrt(),
    }
}

/// The least shift s = μ + λ₁ that is ever tried: above the `rounding` error of λ₁, and large enough to keep x finite.
pub(super) fn least_shift(rounding: f64, gradient_length: f64, region: Region) -> f64 {
    let natural = natural_shift(gradient_length, region);
    (LEAST_SHIFT * rounding).max(LEAST_SHARE * natural).max(f64::MIN_POSITIVE / f64::EPSILON)
}

impl Secular {
    /// Sets y ← −(T + μI)⁻¹g, where g is padded with zeros and `factor` writes the pivots of that matrix. Returns ‖y‖,
    /// or `None` if it is not positive definite.
    fn evaluate(
        &mut self,
        t: Tridiagonal,
        gradient: &[f64],
        factor: impl FnOnce(&mut Vec<f64>) -> bool,
    ) -> Option<f64> {
        self.y.clear();
        self.y.extend((0..t.len()).map(|j| gradient.get(j).map_or(0.0, |entry| -entry)));
        factor(&mut self.pivots).then(|| {
            t.solve(&self.pivots, &mut self.y);
            LOCAL.norm(&self.y)
        })
    }

    /// Newton's method on 1/‖y‖, which is concave in the shift s: from the left it climbs to the root and never passes
    /// it. It starts from the [shift, multiplier, ‖y‖] of the last evaluation, and returns those of the root. `factor`
    /// writes the pivots at a shift.
    fn climb(
        &mut self,
        t: Tridiagonal,
        gradient: &[f64],
        region: Region,
        factor: impl Fn(f64, &mut Vec<f64>) -> bool,
        [mut shift, mut multiplier, mut length]: [f64; 3],
    ) -> [f64; 3] {
        for _ in 0..ITERATIONS {
            self.work.clear();
            self.work.extend(self.y.iter().map(|y| y / length));
            let step = newton_step(region, multiplier, length, t.forward(&self.pivots, &mut self.work));
            if step <= 0.0 || step.is_nan() {
                break;
            }
            shift += step;
            multiplier += step;
            length = self.evaluate(t, gradient, |pivots| factor(shift, pivots)).unwrap_or(length);
            if step <= EXACT * shift || length <= (1.0 + EXACT) * region.radius(multiplier) {
                break;
            }
        }
        [shift, multiplier, length]
    }

    /// Minimises ½‖Ly + β₁e₁‖² for the bidiagonal L, in a ball or under a cubic term, and leaves the minimiser in
    /// `self.y`. The root's value is that whole square, and its shift is μ.
    pub fn least_squares(&mut self, l: Bidiagonal, region: Region) -> Root {
        let (t, gradient) = (l.for_solving(), &[l.slope()]);
        let factor = |shift: f64, pivots: &mut Vec<f64>| l.factor(shift, pivots);
        let mut shift = least_shift(0.0, l.slope(), region);
        let mut length = self.evaluate(t, gradient, |pivots| factor(shift, pivots)).unwrap_or(0.0);
        let on_boundary = length > region.radius(shift);
        if on_boundary {
            [shift, _, length] = self.climb(t, gradient, region, factor, [shift, shift, length]);
        }
        let multiplier = if on_boundary { shift } else { 0.0 };
        let estimate = Estimate { multiplier, shift: multiplier, length, value: l.value(shift, &self.y) };
        Root { estimate, on_boundary, eigenvector_step: 0.0, residual: t.outside_residual(&self.y) }
    }

    /// Minimises ½yᵀTy + gᵀy over the region, and leaves the minimiser in `self.y`. `own` is T's lowest eigenvalue, and
    /// `outside` the eigenvalue of a direction that g misses, or ∞. `rounding` is the error of those eigenvalues.
    pub fn global(
        &mut self,
        t: Tridiagonal,
        gradient: &[f64],
        [own, outside]: [f64; 2],
        region: Region,
        rounding: f64,
    ) -> Root {
        let origin = own.min(outside);
        let size = LOCAL.norm(gradient);
        let closest = least_shift(rounding, size, region);
        let allowed = region.least_multiplier() + origin;
        let mut shift = closest.max(allowed);
        let factor = |shift: f64, pivots: &mut Vec<f64>| t.factor(origin, shift, pivots);
        let mut length = loop {
            match self.evaluate(t, gradient, |pivots| factor(shift, pivots)) {
                None if shift.is_finite() => shift *= 2.0,
                length => break length.unwrap_or(0.0),
            }
        };
        let is_short = length <= region.radius(shift - origin);
        let on_boundary = !(is_short && allowed >= -closest);
        let mut multiplier = if on_boundary { shift - origin } else { region.least_multiplier() };
        if !is_short {
            [shift, multiplier, length] = self.climb(t, gradient, region, factor, [shift, multiplier, length]);
        }
        let mut eigenvector_step = 0.0;
        let mut residual = 0.0;
        if on_boundary {
            let radius = region.radius(multiplier);
            if is_short && outside <= own + closest {
                eigenvector_step = half_chord(radius, length);
            } else if is_short || (length / radius - 1.0).abs() * size > shift * radius {
                // Next to a pole only the part of y along T's lowest eigenvector is ill-determined, so that part is set
                // to reach the sphere.
                let vector_residual = t.lowest_vector(own, &mut self.work, &mut self.pivots);
                self.work.resize(t.len(), 0.0);
                if let Some(distance) = distance_to_sphere(&LOCAL, &self.y, &self.work, radius) {
                    LOCAL.axpy(&mut self.y, distance, &self.work);
                    residual = distance.abs() * vector_residual;
                }
            }
            length = radius;
        }
        // A stationary point has the value ½(gᵀy − μ‖y‖²).
        let slope: f64 = gradient.iter().zip(&self.y).map(|(g, y)| g * y).sum();
        let value = 0.5 * (slope - multiplier * length * length);
        let estimate = Estimate { multiplier, shift, length, value };
        Root { estimate, on_boundary, eigenvector_step, residual: residual + t.outside_residual(&self.y) }
    }

    /// Solves for the second (local, non-global) minimiser, where T is A deflated of (λ₁, v₁), `lowest` = λ₁ and
    /// `along` = v₁ᵀg. Returns −(μ + λ₁), or `None` if there is none. The part of x orthogonal to v₁ is left in
    /// `self.y`.
    pub(super) fn second(
        &mut self,
        t: Tridiagonal,
        gradient: &[f64],
        lowest: f64,
        along: f64,
        radius: f64,
    ) -> Option<f64> {
        let length = |depth: f64| {
            Ok::<_, std::convert::Infallible>(self.evaluate(t, gradient, |pivots| t.factor(lowest, -depth, pivots)))
        };
        let Ok(depth) = second_depth(along, radius, 0.0, length);
        depth
    }
}

/// The global minimiser and its root of the secular equation, where all eigenpairs of A are known. `rounding` is ε‖A‖.
pub(crate) fn in_eigenbasis(basis: &Eigenbasis, gradient: &[f64], region: Region, rounding: f64) -> (Vec<f64>, Root) {
    let mut secular = Secular::default();
    let lowest = [basis.values[0], f64::INFINITY];
    let root = secular.global(basis.diagonal(0), &basis.coordinates(gradient), lowest, region, rounding);
    (basis.expand(&secular.y), root)
}

/// The Newton step for the secular equation: the change in μ at which the tangent of 1/‖y‖ meets 1/r(μ). `energy` is
/// ŷᵀ(T + μI)⁻¹ŷ for the unit vector ŷ = y/‖y‖.
pub(super) fn newton_step(region: Region, multiplier: f64, length: f64, energy: f64) -> f64 {
    match region {
        Region::Round { radius, .. } => (length / radius - 1.0) / energy,
        Region::Cubic(weight) => {
            // With r(μ) = μ/σ, the step δ is the larger root of energy·δ² + (1 + energy·μ)δ = σ‖y‖ − μ.
            let excess = weight * length - multiplier;
            let middle = 1.0 + energy * multiplier;
            2.0 * excess / (middle + (middle * middle + 4.0 * energy * excess).sqrt())
        }
    }
}

/// The depth t = −(μ + λ₁) of the second (local, non-global) minimiser, or `None` if there is none. It is the smallest
/// t ≥ 0 with along²/t² + ‖x⊥(t)‖² = r², to within a residual of `tolerance`, where `along` = v₁ᵀg.
///
/// `length(t)` is ‖x⊥‖ at the shift −t, or `None` beyond λ₂. The root is a fixed point of |along|/√(r² − ‖x⊥(t)‖²),
/// which is convex and rising. So secants from the left never pass the root, and an excess that stops falling proves
/// that there is none. The last call of `length` is at the root.
pub(super) fn second_depth<E>(
    along: f64,
    radius: f64,
    tolerance: f64,
    mut length: impl FnMut(f64) -> Result<Option<f64>, E>,
) -> Result<Option<f64>, E> {
    let mut depth = 0.0;
    let mut last = None;
    for _ in 0..ITERATIONS {
        let Some(length) = length(depth)?.filter(|&length| length < radius) else { return Ok(None) };
        let rest = half_chord(radius, length);
        let excess = along.abs() / rest - depth;
        if excess <= (EXACT * depth).max(tolerance / rest) {
            break;
        }
        let step = match last.replace((depth, excess)) {
            None => excess,
            Some((before, earlier)) if earlier > excess => excess * (depth - before) / (earlier - excess),
            Some(_) => return Ok(Some(depth).filter(|_| excess <= half_precision_error(depth))),
        };
        depth += step;
    }
    Ok(Some(depth))
}

/// The step τ of least size with ‖x + τ·direction‖ = radius, for a unit direction. `None` if the line misses the
/// sphere.
pub(super) fn distance_to_sphere(space: &Space, x: &[f64], direction: &[f64], radius: f64) -> Option<f64> {
    let along = space.dot(x, direction) / radius;
    let length = space.norm(x) / radius;
    // In units of the radius, τ² + 2·along·τ = 1 − ‖x‖². The smaller root is taken in the form that does not cancel.
    let deficit = (1.0 - length) * (1.0 + length);
    let root = (along * along + deficit).sqrt().copysign(along);
    if deficit == 0.0 {
        Some(0.0)
    } else {
        Some(radius * deficit / (along + root)).filter(|distance| distance.is_finite())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SADDLE: Tridiagonal = Tridiagonal { diagonal: &[-2.0, 2.0], off_diagonal: &[0.0; 2] };

    fn global(gradient: [f64; 2], region: Region) -> (Root, Vec<f64>) {
        let mut secular = Secular::default();
        (secular.global(SADDLE, &gradient, [-2.0, f64::INFINITY], region, f64::EPSILON), secular.y)
    }

    #[test]
    fn the_easy_case_meets_the_sphere() {
        let (root, y) = global([0.6, 4.0], Region::ball(1.0));
        assert!((root.estimate.multiplier - 3.0).abs() < 1e-14 && LOCAL.distance(&y, &[-0.6, -0.8]) < 1e-14);
    }

    #[test]
    fn the_near_hard_case_tends_to_the_hard_case() {
        for along in [1e-6, 1e-12, 1e-18, 1e-200, 0.0] {
            let (root, y) = global([along, 2.4], Region::ball(1.0));
            assert!((root.estimate.shift - along / 0.8).abs() < 1e-15 + 1e-5 * along);
            assert!((y[0].abs() - 0.8).abs() < 1e-15 + along && y[0] * along <= 0.0, "{along}: {y:?}");
        }
    }

    #[test]
    fn a_cubic_step_has_length_multiplier_over_weight() {
        for gradient in [[0.6, 4.0], [0.0, 2.4], [0.0, 0.0]] {
            let (root, y) = global(gradient, Region::Cubic(3.0));
            let multiplier = root.estimate.multiplier;
            assert!(multiplier >= 2.0 && (LOCAL.norm(&y) - multiplier / 3.0).abs() < 1e-14);
            assert!((0..2).all(|j| ((SADDLE.diagonal[j] + multiplier) * y[j] + gradient[j]).abs() < 1e-14));
        }
    }

    #[test]
    fn the_second_root_is_found_where_it_exists() {
        let rest = Tridiagonal { diagonal: &[2.0], off_diagonal: &[0.0] };
        let second = |along: f64| Secular::default().second(rest, &[1.8], -2.0, along, 1.0);
        assert!((second(0.8).unwrap() - 1.0).abs() < 1e-13);
        assert_eq!((second(0.0), second(2.0)), (Some(0.0), None));
    }
}
