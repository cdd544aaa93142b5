//! The Newton direction of the augmented Lagrangian, by preconditioned conjugate gradients on its Hessian
//!
//! ```text
//! H = A + sI + Σ ρ·∇v∇vᵀ,
//! ```
//!
//! where the sum is over the *active* terms, those with ŷ ≠ 0, and s gathers the shift, the proximal weight and the
//! spheres' multipliers. If the program has a null space, the residuals and the directions are projected on it.

use super::Program;
use super::newton_factor::NewtonFactor;
use super::penalties::Penalties;
use crate::error::{Result, unless_halted};
use crate::linalg::vector;

/// The residual of conjugate gradients is lowered by a factor in this range, whatever the inner iteration asks for. A
/// more accurate step would be wasted if the active terms change.
const REDUCTIONS: [f64; 2] = [1e-2, 1e-1];
/// A search for negative curvature ends once the residual of a random right side has fallen by this factor. A direction
/// of negative curvature would have kept its part of the residual from falling.
const DEFINITE_REDUCTION: f64 = 1e-8;
/// Conjugate gradients take at most MOST_STEPS[0] + n steps, and at most MOST_STEPS[1].
const MOST_STEPS: [usize; 2] = [200, 5000];

/// The Hessian H of the augmented Lagrangian at one point.
pub(super) struct NewtonSystem<'s> {
    pub program: Program<'s>,
    pub penalties: &'s Penalties<'s>,
    /// The multiple s of the identity in H.
    pub shift: f64,
    /// For each bound and plane, its penalty ρ if it is active, and otherwise zero.
    pub weights: Vec<f64>,
    /// The penalty and the gradient ∇v of each other active term.
    others: Vec<(f64, Vec<f64>)>,
}

/// The outcome of conjugate gradients on Hd = −g.
pub(super) struct Direction {
    /// A direction of descent: the last iterate, with the direction of negative curvature added if one was met.
    pub vector: Vec<f64>,
    /// The search direction along which H was found not to be positive, if there was one.
    negative: Option<Vec<f64>>,
}

impl<'s> NewtonSystem<'s> {
    /// The Hessian at x, where the multipliers ŷ are `trial`. `shift` is the multiple of I that the objective adds to
    /// A.
    pub fn new(program: Program<'s>, penalties: &'s Penalties<'s>, x: &[f64], trial: &[f64], mut shift: f64) -> Self {
        let is_active = |j: usize| trial[j] != 0.0 || penalties.distances[j][0] == penalties.distances[j][1];
        let weights = (0..penalties.linear_terms()).map(|j| if is_active(j) { penalties.weights[0] } else { 0.0 });
        let mut others = Vec::new();
        for (j, normal, curvature) in penalties.other_derivatives(x).filter(|(j, ..)| is_active(*j)) {
            shift += trial[j] * curvature;
            others.push((penalties.weight(j), normal));
        }
        Self { program, penalties, shift, weights: weights.collect(), others }
    }

    /// Hp, as a new vector.
    fn product(&self, p: &[f64]) -> Result<Vec<f64>> {
        let (space, planes) = (&self.program.set.space, &self.penalties.planes);
        let (of_bounds, of_planes) = self.weights.split_at(self.penalties.bounds);
        let mut image = self.program.hessian.product(p)?;
        space.axpy(&mut image, self.shift, p);
        image.iter_mut().zip(of_bounds).zip(p).for_each(|((image, weight), p)| *image += weight * p);
        let mut values = planes.product(space, p);
        values.iter_mut().zip(of_planes).for_each(|(value, weight)| *value *= weight);
        planes.add_transposed(space, &mut image, 1.0, &values);
        self.others.iter().for_each(|(weight, normal)| space.axpy(&mut image, weight * space.dot(normal, p), normal));
        Ok(image)
    }

    /// The Newton direction for the `gradient` g, which the inner iteration wants lowered by the factor `reduction`.
    /// `None` if the solve was told to stop.
    pub fn direction(&self, factor: &mut NewtonFactor, gradient: &[f64], reduction: f64) -> Result<Option<Direction>> {
        let reduction = (0.5 * reduction).clamp(REDUCTIONS[0], REDUCTIONS[1]);
        unless_halted(self.solve(factor, vector::scaled(-1.0, gradient), reduction))
    }

    /// A direction d with dᵀHd ≤ 0, if conjugate gradients meet one on the `random` right side.
    pub fn negative_curvature(&self, factor: &mut NewtonFactor, mut random: Vec<f64>) -> Result<Option<Vec<f64>>> {
        self.project(&mut random);
        Ok(unless_halted(self.solve(factor, random, DEFINITE_REDUCTION))?.and_then(|direction| direction.negative))
    }

    fn project(&self, x: &mut [f64]) {
        self.program.null_space.inspect(|null_space| null_space.project(x));
    }

    /// Conjugate gradients on Hd = `residual` from d = 0, until the residual has fallen by the factor `reduction` both
    /// in the Euclidean norm and in the preconditioner's.
    fn solve(&self, factor: &mut NewtonFactor, mut residual: Vec<f64>, reduction: f64) -> Result<Direction> {
        let space = &self.program.set.space;
        factor.update(self)?;
        let mut found = Direction { vector: vec![0.0; residual.len()], negative: None };
        let mut direction = vec![0.0; residual.len()];
        let (first_norm, mut first_energy, mut last_energy) = (space.norm(&residual), 0.0, f64::INFINITY);
        for step in 0..(MOST_STEPS[0] + residual.len()).min(MOST_STEPS[1]) {
            self.program.monitor.check_not_halted()?;
            let mut preconditioned = factor.apply(self, &residual);
            self.project(&mut preconditioned);
            let energy = space.dot(&residual, &preconditioned);
            first_energy = if step == 0 { energy } else { first_energy };
            let is_reduced =
                energy <= reduction * reduction * first_energy && space.norm(&residual) <= reduction * first_norm;
            if is_reduced || !(energy > 0.0 && energy.is_finite()) {
                break;
            }
            // p ← z + (rᵀz/r₋ᵀz₋)p, for the preconditioned residual z.
            space.axpby(&mut direction, energy / last_energy, 1.0, &preconditioned);
            last_energy = energy;

            // α = rᵀz/pᵀHp,  d ← d + αp,  r ← r − αHp
            let image = self.product(&direction)?;
            let alpha = energy / space.dot(&direction, &image);
            if !(alpha > 0.0 && alpha.is_finite()) {
                let weight = if step == 0 { 1.0 } else { space.norm(&found.vector) / space.norm(&direction) };
                space.axpy(&mut found.vector, weight, &direction);
                found.negative = Some(direction);
                break;
            }
            space.axpy(&mut found.vector, alpha, &direction);
            space.axpy(&mut residual, -alpha, &image);
            self.project(&mut residual);
        }
        Ok(found)
    }
}
