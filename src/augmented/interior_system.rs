//! The Newton system of the interior-point method, for the step d in x and the steps e in the terms' multipliers:
//!
//! ```text
//! (A + sI)d + Σ eⱼ∇vⱼ = b,        ∇vⱼᵀd − eⱼ/wⱼ = cⱼ   for each term j, whose weight is wⱼ > 0.
//! ```
//!
//! A bound's eⱼ is eliminated, which adds wⱼ to the diagonal. The planes border the matrix, which is then factored.
//! Each other term is a change of rank one, by the formula of Sherman and Morrison. The factor has no pivoting, so a
//! solution is refined.

use super::Program;
use super::penalties::Penalties;
use crate::error::Result;
use crate::linalg::vector;
use crate::sparse::{Analysis, Substitution};

/// A solution is refined until its residual is this share of the right side.
const REFINED: f64 = 1e-9;
/// The most steps of refinement.
const MOST_REFINEMENTS: usize = 3;

/// A vector with a part for the variables and a part for the terms: the unknowns (d, e), or a right side (b, c).
#[derive(Clone)]
pub(super) struct PrimalDual {
    pub primal: Vec<f64>,
    pub dual: Vec<f64>,
}

impl PrimalDual {
    /// self ← self + a·other
    fn add(&mut self, a: f64, other: &Self) {
        vector::axpy_piece(&mut self.primal, a, &other.primal);
        vector::axpy_piece(&mut self.dual, a, &other.dual);
    }
}

/// The Newton system at one point, factored.
pub(super) struct InteriorSystem<'s> {
    program: Program<'s>,
    penalties: &'s Penalties<'s>,
    x: &'s [f64],
    /// The multiple s of the identity.
    shift: f64,
    weights: &'s [f64],
    factor: Substitution,
    /// For each term j that is no bound or plane: ∇vⱼ, and the solution for b = ∇vⱼ without it and the later terms.
    others: Vec<(Vec<f64>, PrimalDual)>,
}

impl<'s> InteriorSystem<'s> {
    /// Factors the system at x, by the `analysis` of A bordered by all the planes. `None` if its pivots do not show
    /// A + sI + Σ wⱼ∇vⱼ∇vⱼᵀ positive definite.
    pub fn new(
        program: Program<'s>,
        penalties: &'s Penalties<'s>,
        analysis: &Analysis,
        x: &'s [f64],
        shift: f64,
        weights: &'s [f64],
    ) -> Result<Option<Self>> {
        let (n, bounds) = (x.len(), penalties.bounds);
        let diagonal = |i: usize, entry: f64| match i.checked_sub(n) {
            Some(plane) if bounds + plane < penalties.linear_terms() => -weights[bounds + plane].recip(),
            // The rows of a least-squares term follow the planes.
            Some(_) => entry,
            None => entry + shift + if i < bounds { weights[i] } else { 0.0 },
        };
        let Some(factor) = analysis.factor_bordered(n, diagonal, &[], program.monitor)? else { return Ok(None) };
        let mut this = Self { program, penalties, x, shift, weights, factor, others: Vec::new() };
        for (_, normal, _) in penalties.other_derivatives(x) {
            let solution = this.solve_once(&PrimalDual { primal: normal.clone(), dual: vec![0.0; weights.len()] });
            this.others.push((normal, solution));
        }
        Ok(Some(this))
    }

    /// The solution for this `right` side, from the factor alone.
    fn solve_once(&self, right: &PrimalDual) -> PrimalDual {
        let Self { penalties, weights, .. } = *self;
        let (space, bounds, linear) = (&self.program.set.space, penalties.bounds, penalties.linear_terms());
        // A bound has eᵢ = wᵢ(dᵢ − cᵢ).
        let mut primal = [&right.primal[..], &right.dual[bounds..linear]].concat();
        (0..bounds).for_each(|i| primal[i] += weights[i] * right.dual[i]);
        primal.resize(self.factor.dim(), 0.0);
        self.factor.solve([&mut primal]);
        primal.truncate(right.primal.len() + linear - bounds);
        let of_planes = primal.split_off(right.primal.len());
        let mut dual: Vec<f64> = (0..bounds).map(|i| weights[i] * (primal[i] - right.dual[i])).collect();
        dual.extend(of_planes);
        dual.resize(weights.len(), 0.0);

        // With the solution u for b = ∇vⱼ:  eⱼ = (∇vⱼᵀd − cⱼ)/(∇vⱼᵀu + 1/wⱼ),  and  d ← d − eⱼu.
        let mut solution = PrimalDual { primal, dual };
        for (j, (normal, response)) in (linear..).zip(&self.others) {
            let pivot = space.dot(normal, &response.primal) + weights[j].recip();
            let step = (space.dot(normal, &solution.primal) - right.dual[j]) / pivot;
            solution.add(-step, response);
            solution.dual[j] = step;
        }
        solution
    }

    /// The `right` side less the matrix times `solution`.
    fn residual(&self, right: &PrimalDual, solution: &PrimalDual) -> Result<PrimalDual> {
        let Self { program, penalties, x, weights, .. } = *self;
        let mut primal = program.hessian.product(&solution.primal)?;
        program.set.space.axpy(&mut primal, self.shift, &solution.primal);
        penalties.add_gradient(x, &solution.dual, &mut primal);
        let mut dual = penalties.rates(x, &solution.primal).first;
        dual.iter_mut().zip(&solution.dual).zip(weights).for_each(|((rate, step), weight)| *rate -= step / weight);
        let mut residual = right.clone();
        residual.add(-1.0, &PrimalDual { primal, dual });
        Ok(residual)
    }

    /// The refined solution for this `right` side, and its residual as a share of that side. A term's row counts with
    /// its weight, but with no more than `curvature`, which turns a distance into a slope.
    pub fn solve(&self, right: &PrimalDual, curvature: f64) -> Result<(PrimalDual, f64)> {
        let space = &self.program.set.space;
        let size = |side: &PrimalDual| {
            let rows = side.dual.iter().zip(self.weights).map(|(entry, weight)| entry * weight.min(curvature));
            space.norm(&side.primal).hypot(space.norm(&rows.collect::<Vec<_>>()))
        };
        let (given, mut solution) = (size(right), self.solve_once(right));
        let mut residual = self.residual(right, &solution)?;
        let mut error = size(&residual);
        for _ in 0..MOST_REFINEMENTS {
            if error <= REFINED * given {
                break;
            }
            let mut refined = self.solve_once(&residual);
            refined.add(1.0, &solution);
            residual = self.residual(right, &refined)?;
            let refined_error = size(&residual);
            if refined_error.is_nan() || refined_error >= error {
                break;
            }
            (solution, error) = (refined, refined_error);
        }
        Ok((solution, error / given))
    }
}
