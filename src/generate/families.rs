//! The constructions. Below, u = x − c₁, (λ₁, v) is A's lowest eigenpair, and z = vᵀu.

use super::sampling::{Draft, Random};
use super::{Family, Recipe};
use crate::context::random::Seed;
use crate::context::space::LOCAL;
use crate::eig::{self, Eigenpair};
use crate::error::Result;
use crate::linalg::vector;
use crate::operator::{Operator, from_fn};
use crate::problem::Problem;
use crate::settings::Settings;
use crate::setup::Operands;
use crate::sparse::matrix::Matrix;

/// The relative residual of the eigenpairs, which is how nearly a hard case is hard.
const EIGEN_TOL: f64 = 1e-13;
/// Hamdi et al.'s τ. The hole's centre is 2τ − 1 radii out.
const TAU: f64 = 1.25;

/// A problem, and its optimum if that is known.
type Built = (Problem<'static>, Option<f64>);

pub(super) fn build(recipe: &Recipe, random: &mut Random) -> Result<Built> {
    let is_integer = matches!(recipe.family, Family::Trs | Family::TrsHard);
    // Chen and Gao's Q and f are integers, and A = 2Q, a = −2f.
    let entry: fn(&mut Random) -> f64 = if is_integer { |random| 2.0 * random.integer() } else { Random::normal };
    let mut draft = random.draft(recipe.n, recipe.density, entry);
    // One negative entry on the diagonal makes λ₁ negative.
    draft.diagonal[0] = -draft.diagonal[0].abs().max(2.0);
    match recipe.family {
        Family::Lngm => lngm(draft.finish(), random),
        Family::Twin => twin(draft.finish(), random),
        Family::Shell => Ok(shell(draft, random)),
        Family::Trs => {
            let linear: Vec<f64> = (0..recipe.n).map(|_| entry(random)).collect();
            Ok((Problem::new(draft.finish(), linear).ball([], random.integer().abs().max(1.0)), None))
        }
        Family::TrsHard => hard(draft.finish(), random),
        Family::Balls => Ok(balls(recipe, draft, random)),
        Family::Box => Ok(boxed(draft.finish(), random)),
    }
}

fn product(matrix: &Matrix, x: &[f64]) -> Vec<f64> {
    let mut y = vec![0.0; x.len()];
    matrix.multiply(x, &mut y);
    y
}

fn objective(matrix: &Matrix, linear: &[f64], x: &[f64]) -> f64 {
    0.5 * LOCAL.dot(x, &product(matrix, x)) + LOCAL.dot(linear, x)
}

/// The lowest eigenpair, from a fixed start. The start decides the eigenvector's sign, and so the instance.
fn lowest(mut operator: impl Operator, tol: f64) -> Result<Eigenpair> {
    eig::lowest(Operands::new(&mut operator, None), &Settings { tol, ..Settings::default() }, Seed::fixed(0))
}

/// A unit ball at a random c₁, with a hole that takes exactly its half z < 0. The optimum is at u = `best`.
fn halved(matrix: Matrix, gradient: &[f64], axis: &[f64], best: &[f64], random: &mut Random) -> Built {
    let center = random.direction(axis.len());
    let away = 2.0 * TAU - 1.0;
    let linear = vector::add_scaled(gradient, -1.0, &product(&matrix, &center));
    let optimum = objective(&matrix, &linear, &vector::add_scaled(&center, 1.0, best));
    let hole = vector::add_scaled(&center, -away, axis);
    (Problem::new(matrix, linear).ball(center, 1.0).outside(hole, away.hypot(1.0)), Some(optimum))
}

/// With gradient γv at c₁, the half z ≥ 0 has f ≥ ½λ₁z² + γz + ½min(λ₂, 0)(1 − z²). That is concave, and for
/// γ = ¼(min(λ₂, 0) − λ₁) it is least at z = 1: at the ball's local-nonglobal minimiser.
fn lngm(matrix: Matrix, random: &mut Random) -> Result<Built> {
    let Eigenpair { eigenvalue, vector: axis, .. } = lowest(&matrix, EIGEN_TOL)?;
    let deflated = from_fn(axis.len(), |x, y| {
        matrix.multiply(x, y);
        LOCAL.axpy(y, -eigenvalue * LOCAL.dot(&axis, x), &axis);
    });
    let gradient = vector::scaled(0.25 * (lowest(deflated, 1e-6)?.eigenvalue - eigenvalue), &axis);
    Ok(halved(matrix, &gradient, &axis, &axis, random))
}

/// For w ⊥ v inside the ball, the gradient (λ₁I − A)w has the minimisers w ± τv. Returns it, v, and the one with +.
fn hard_case(matrix: &Matrix, radius: f64, inside: f64, random: &mut Random) -> Result<[Vec<f64>; 3]> {
    let Eigenpair { eigenvalue, vector: axis, .. } = lowest(matrix, EIGEN_TOL)?;
    let mut rest = random.vector(axis.len());
    LOCAL.orthogonalize(&mut rest, std::slice::from_ref(&axis));
    LOCAL.normalize(&mut rest);
    LOCAL.scale(&mut rest, inside);
    let gradient = vector::add_scaled(&vector::scaled(eigenvalue, &rest), -1.0, &product(matrix, &rest));
    let best = vector::add_scaled(&rest, (radius * radius - inside * inside).sqrt(), &axis);
    Ok([gradient, axis, best])
}

fn twin(matrix: Matrix, random: &mut Random) -> Result<Built> {
    let [gradient, axis, best] = hard_case(&matrix, 1.0, 0.5, random)?;
    Ok(halved(matrix, &gradient, &axis, &best, random))
}

fn hard(matrix: Matrix, random: &mut Random) -> Result<Built> {
    let radius = random.integer().abs().max(1.0);
    let [linear, _, best] = hard_case(&matrix, radius, (0.1 + 0.8 * random.uniform()) * radius, random)?;
    let optimum = objective(&matrix, &linear, &best);
    Ok((Problem::new(matrix, linear).ball([], radius), Some(optimum)))
}

/// A is diagonally dominant, and its minimiser is halfway to the inner sphere.
fn shell(mut draft: Draft, random: &mut Random) -> Built {
    draft.diagonal = draft.row_sums().into_iter().map(|sum| sum + 0.1 + random.uniform()).collect();
    let matrix = draft.finish();
    let linear = vector::scaled(-0.5, &product(&matrix, &random.direction(matrix.dim())));
    (Problem::new(matrix, linear).ball([], 2.0).outside([], 1.0), None)
}

/// Every constraint holds strictly at a random convex combination of the centres.
fn balls(recipe: &Recipe, mut draft: Draft, random: &mut Random) -> Built {
    let [balls, halfspaces] = recipe.counts();
    let n = recipe.n;
    if recipe.class == 1 {
        // The first variables are cut loose, each with an eigenvalue below Gershgorin's bound for the rest.
        let repeats = balls + halfspaces + 1;
        draft.below.retain(|entry| entry.1 as usize >= repeats);
        let least =
            draft.row_sums().iter().zip(&draft.diagonal).map(|(sum, diagonal)| diagonal - sum).fold(0.0, f64::min);
        draft.diagonal[..repeats].fill(least - 1.0);
    }
    let centers: Vec<_> = (0..balls).map(|_| random.vector(n)).collect();
    let weights: Vec<f64> = (0..balls).map(|_| 1.0 - random.uniform()).collect();
    let inside = LOCAL.combine(n, &vector::scaled(1.0 / weights.iter().sum::<f64>(), &weights), &centers);
    let mut problem = Problem::new(draft.finish(), random.vector(n));
    for center in centers {
        problem = problem.ball(&center, LOCAL.distance(&center, &inside) + random.uniform());
    }
    for _ in 0..halfspaces {
        let normal = random.vector(n);
        problem = problem.halfspace(&normal, LOCAL.dot(&normal, &inside) + random.uniform());
    }
    (problem, None)
}

/// The unit ball, with bounds at twice the size of a typical entry, and a gradient as strong as the curvature.
fn boxed(matrix: Matrix, random: &mut Random) -> Built {
    let n = matrix.dim();
    let curvature = LOCAL.norm(&product(&matrix, &random.direction(n))).max(matrix.largest_entry());
    let linear = vector::scaled(3.0 * curvature, &random.direction(n));
    let bound = (2.0 / (n as f64).sqrt()).min(0.8);
    (Problem::new(matrix, linear).ball([], 1.0).lower(vec![-bound; n]).upper(vec![bound; n]), None)
}
