//! The construction of each family of test problems, with the objective f(x) = ½xᵀAx + aᵀx.
//!
//! Below, c₁ is the ball's centre, u = x − c₁, (λ₁, v) is A's lowest eigenpair, λ₂ the next eigenvalue, and z = vᵀu.

use super::sampling::{MatrixBuilder, Random};
use super::{Family, Recipe};
use crate::Settings;
use crate::context::{LOCAL, Seed};
use crate::eig::{self, Eigenpair};
use crate::error::Result;
use crate::linalg::vector;
use crate::operator::{Operator, from_fn};
use crate::problem::Problem;
use crate::setup::Operands;
use crate::sparse::Matrix;

/// The relative residual to which A's lowest eigenpair is computed. A generated hard case is exact to this accuracy.
const EIGEN_TOL: f64 = 1e-13;
/// The parameter τ of Hamdi et al., which places the hole (the excluded ball): its centre is 2τ − 1 radii from the
/// ball's.
const TAU: f64 = 1.25;

/// A generated problem, and its optimal value if the construction determines it.
type Built = (Problem<'static>, Option<f64>);

/// Draws a random matrix, and builds around it a problem of the recipe's family.
pub(super) fn build(recipe: &Recipe, random: &mut Random) -> Result<Built> {
    let is_integer = matches!(recipe.family, Family::Trs | Family::TrsHard);
    // Chen and Gao's Q and f are integers, and A = 2Q, a = −2f.
    let entry: fn(&mut Random) -> f64 = if is_integer { |random| 2.0 * random.integer() } else { Random::normal };
    let mut builder = random.symmetric_matrix(recipe.n, recipe.density, entry);
    // One negative entry on the diagonal makes λ₁ negative.
    builder.diagonal[0] = -builder.diagonal[0].abs().max(2.0);
    match recipe.family {
        Family::Lngm => lngm(builder.finish(), random),
        Family::Twin => twin(builder.finish(), random),
        Family::Shell => Ok(shell(builder, random)),
        Family::Trs => {
            let linear: Vec<f64> = (0..recipe.n).map(|_| entry(random)).collect();
            Ok((Problem::new(builder.finish(), linear).ball([], random.integer().abs().max(1.0)), None))
        }
        Family::TrsHard => hard(builder.finish(), random),
        Family::Balls => Ok(balls(recipe, builder, random)),
        Family::Box => Ok(boxed(builder.finish(), random)),
    }
}

/// The matrix-vector product Ax, as a new vector.
fn product(matrix: &Matrix, x: &[f64]) -> Vec<f64> {
    let mut y = vec![0.0; x.len()];
    matrix.multiply(x, &mut y);
    y
}

/// The objective ½xᵀAx + aᵀx, where a is `linear`.
fn objective(matrix: &Matrix, linear: &[f64], x: &[f64]) -> f64 {
    0.5 * LOCAL.dot(x, &product(matrix, x)) + LOCAL.dot(linear, x)
}

/// The operator's lowest eigenpair, from a fixed start vector. The start decides the eigenvector's sign, and so the
/// instance.
fn lowest_eigenpair(mut operator: impl Operator, tol: f64) -> Result<Eigenpair> {
    eig::lowest(Operands::new(&mut operator, None), &Settings { tol, ..Settings::default() }, Seed::fixed(0))
}

/// Builds a problem on a unit ball at a random centre c₁, with a hole (an excluded ball) that removes the half axisᵀ(x
/// − c₁) < 0 of its sphere. The objective has this `gradient` at c₁, and its known minimiser is c₁ + `best`.
fn ball_with_hole(matrix: Matrix, gradient: &[f64], axis: &[f64], best: &[f64], random: &mut Random) -> Built {
    let center = random.direction(axis.len());
    let hole_distance = 2.0 * TAU - 1.0;
    // a = gradient − Ac₁.
    let linear = vector::add_scaled(gradient, -1.0, &product(&matrix, &center));
    let optimum = objective(&matrix, &linear, &vector::add_scaled(&center, 1.0, best));
    // The hole has centre c₁ − (2τ − 1)v and radius √((2τ − 1)² + 1), so the two spheres meet in the plane z = 0.
    let hole = vector::add_scaled(&center, -hole_distance, axis);
    (Problem::new(matrix, linear).ball(center, 1.0).outside(hole, hole_distance.hypot(1.0)), Some(optimum))
}

/// Builds a problem whose optimum is the ball's local, non-global minimiser, with the global one in the hole.
///
/// With gradient γv at the centre c₁, the half z = vᵀ(x − c₁) ≥ 0 has f ≥ ½λ₁z² + γz + ½min(λ₂, 0)(1 − z²). That bound
/// is concave in z, and for γ = ¼(min(λ₂, 0) − λ₁) it is least at z = 1, which is the local, non-global minimiser.
fn lngm(matrix: Matrix, random: &mut Random) -> Result<Built> {
    let Eigenpair { eigenvalue, vector: axis, .. } = lowest_eigenpair(&matrix, EIGEN_TOL)?;
    // A − λ₁vvᵀ has the lowest eigenvalue min(λ₂, 0).
    let deflated = from_fn(axis.len(), |x, y| {
        matrix.multiply(x, y);
        LOCAL.axpy(y, -eigenvalue * LOCAL.dot(&axis, x), &axis);
    });
    let gradient = vector::scaled(0.25 * (lowest_eigenpair(deflated, 1e-6)?.eigenvalue - eigenvalue), &axis);
    Ok(ball_with_hole(matrix, &gradient, &axis, &axis, random))
}

/// Constructs a hard case of the trust-region problem. With A's lowest eigenpair (λ₁, v) and a random w ⊥ v of norm
/// `inside`, the gradient g = (λ₁I − A)w has the minimisers w ± tv, where t² = radius² − ‖w‖². Returns [g, v, w + tv].
fn hard_case(matrix: &Matrix, radius: f64, inside: f64, random: &mut Random) -> Result<[Vec<f64>; 3]> {
    let Eigenpair { eigenvalue, vector: axis, .. } = lowest_eigenpair(matrix, EIGEN_TOL)?;
    let mut w = random.vector(axis.len());
    LOCAL.orthogonalize(&mut w, std::slice::from_ref(&axis));
    LOCAL.normalize(&mut w);
    LOCAL.scale(&mut w, inside);
    let gradient = vector::add_scaled(&vector::scaled(eigenvalue, &w), -1.0, &product(matrix, &w));
    let best = vector::add_scaled(&w, (radius * radius - inside * inside).sqrt(), &axis);
    Ok([gradient, axis, best])
}

/// Builds a hard case on the unit ball, with one of its two minimisers in a hole (an excluded ball).
fn twin(matrix: Matrix, random: &mut Random) -> Result<Built> {
    let [gradient, axis, best] = hard_case(&matrix, 1.0, 0.5, random)?;
    Ok(ball_with_hole(matrix, &gradient, &axis, &best, random))
}

/// Builds a trust-region problem in the hard case, on a ball of random integer radius.
fn hard(matrix: Matrix, random: &mut Random) -> Result<Built> {
    let radius = random.integer().abs().max(1.0);
    let [linear, _, best] = hard_case(&matrix, radius, (0.1 + 0.8 * random.uniform()) * radius, random)?;
    let optimum = objective(&matrix, &linear, &best);
    Ok((Problem::new(matrix, linear).ball([], radius), Some(optimum)))
}

/// Builds a convex problem on the shell 1 ≤ ‖x‖ ≤ 2. A is made diagonally dominant, and the unconstrained minimiser is
/// infeasible, at ‖x‖ = ½.
fn shell(mut builder: MatrixBuilder, random: &mut Random) -> Built {
    builder.diagonal = builder.row_sums().into_iter().map(|sum| sum + 0.1 + random.uniform()).collect();
    let matrix = builder.finish();
    let linear = vector::scaled(-0.5, &product(&matrix, &random.direction(matrix.dim())));
    (Problem::new(matrix, linear).ball([], 2.0).outside([], 1.0), None)
}

/// Builds a problem with many balls and half-spaces, which all hold strictly at a random convex combination of the
/// balls' centres.
fn balls(recipe: &Recipe, mut builder: MatrixBuilder, random: &mut Random) -> Built {
    let [balls, halfspaces] = recipe.counts();
    let n = recipe.n;
    if recipe.class == 1 {
        // To repeat λ₁, the first variables are decoupled, each with an eigenvalue below Gershgorin's bound for the
        // rest.
        let repeats = balls + halfspaces + 1;
        builder.below.retain(|entry| entry.1 as usize >= repeats);
        let least =
            builder.row_sums().iter().zip(&builder.diagonal).map(|(sum, diagonal)| diagonal - sum).fold(0.0, f64::min);
        builder.diagonal[..repeats].fill(least - 1.0);
    }
    let centers: Vec<_> = (0..balls).map(|_| random.vector(n)).collect();
    let weights: Vec<f64> = (0..balls).map(|_| 1.0 - random.uniform()).collect();
    let inside = LOCAL.combine(n, &vector::scaled(1.0 / weights.iter().sum::<f64>(), &weights), &centers);
    let mut problem = Problem::new(builder.finish(), random.vector(n));
    for center in centers {
        problem = problem.ball(&center, LOCAL.distance(&center, &inside) + random.uniform());
    }
    for _ in 0..halfspaces {
        let normal = random.vector(n);
        problem = problem.halfspace(&normal, LOCAL.dot(&normal, &inside) + random.uniform());
    }
    (problem, None)
}

/// Builds a problem on the unit ball with the bounds |xᵢ| ≤ min(2/√n, 0.8), twice a typical entry of a unit vector. The
/// linear term's norm is three times the matrix's typical curvature.
fn boxed(matrix: Matrix, random: &mut Random) -> Built {
    let n = matrix.dim();
    let curvature = LOCAL.norm(&product(&matrix, &random.direction(n))).max(matrix.largest_entry());
    let linear = vector::scaled(3.0 * curvature, &random.direction(n));
    let bound = (2.0 / (n as f64).sqrt()).min(0.8);
    (Problem::new(matrix, linear).ball([], 1.0).lower(vec![-bound; n]).upper(vec![bound; n]), None)
}
