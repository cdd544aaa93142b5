//! The point of a convex set that is nearest to z, which minimises ½‖x − z‖². Its multipliers ν satisfy x = z − Σ
//! νⱼ∇cⱼ.
//!
//! If the set is the cone of the constraints that are active at some point, and z is the gradient there with its sign
//! changed, then ν are the multipliers that leave the least KKT residual, and that residual is −x.

use std::sync::Arc;

use super::{Augmented, Ending, Goal, Program};
use crate::Kind;
use crate::constraints::{Constraint, ConstraintSet, Row, Side};
use crate::context::Context;
use crate::error::Result;
use crate::hessian::Hessian;
use crate::linalg::vector;
use crate::operator::Identity;

/// A nearest point x is found to a distance of ACCURACY·‖z‖, and so are the constraints met, unless their own tolerance
/// is wider.
const ACCURACY: [f64; 2] = [1e-12, 1e-15];

/// The nearest point of a set, with the multipliers of the constraints that hold it.
pub(crate) struct Nearest {
    pub x: Vec<f64>,
    pub multipliers: Vec<(Constraint, f64)>,
    /// Whether the iteration converged. If not, the set may be empty.
    pub converged: bool,
}

/// The point of `set` that is nearest to z. The set must have no hole and no sphere.
pub(crate) fn point(set: &ConstraintSet, z: &[f64], context: &Context) -> Result<Nearest> {
    let length = set.misses(z).iter().fold(set.space.norm(z), |length, miss| length.max(miss.1));
    if length == 0.0 {
        return Ok(Nearest { x: z.to_vec(), multipliers: Vec::new(), converged: true });
    }
    let (identity, auxiliary) = (Identity(z.len()), context.auxiliary());
    let hessian = &Hessian::new(&identity, &auxiliary);
    hessian.estimates.observe_norm(1.0);
    let linear = &vector::scaled(-1.0, z);
    let program = Program { hessian, linear, set, null_space: None, length, monitor: &context.monitor };
    let mut method = Augmented::new(program, z.to_vec())?;
    let ending = method.run(Goal { tol: ACCURACY[0], gradient_scale: length, distance: ACCURACY[1] * length })?;
    Ok(Nearest { x: method.point(), multipliers: method.multipliers(), converged: ending == Ending::Converged })
}

/// The direction nearest to z among those that leave none of `constraints` at x, to first order, and none of the sparse
/// equations. Each equality among the constraints holds the direction on both sides.
pub(crate) fn direction(
    set: &ConstraintSet,
    constraints: &[Constraint],
    x: &[f64],
    z: &[f64],
    context: &Context,
) -> Result<Nearest> {
    let (space, n) = (&set.space, set.dim());
    let mut cone = ConstraintSet::of_rows(space.clone(), n, Vec::new(), 0.0);
    cone.tolerance.radius = f64::INFINITY;
    (cone.lower, cone.upper) = (vec![f64::NEG_INFINITY; n], vec![f64::INFINITY; n]);
    let sparse = set.sparse.iter().flat_map(|rows| (0..rows.len()).map(|k| rows.is_equation(k)));
    let (mut lower, mut upper): (Vec<f64>, Vec<f64>) =
        sparse.map(|is_equation| if is_equation { (0.0, 0.0) } else { (f64::NEG_INFINITY, f64::INFINITY) }).unzip();
    // Each dense row of the cone comes from a row of the set, whose gradient has this length.
    let mut sources = Vec::new();
    for &constraint in constraints {
        match constraint {
            Constraint::Lower(i) => cone.lower[i] = 0.0,
            Constraint::Upper(i) => cone.upper[i] = 0.0,
            Constraint::Sparse(k, Side::Lower) => lower[k] = 0.0,
            Constraint::Sparse(k, Side::Upper) => upper[k] = 0.0,
            Constraint::Row(j) => {
                let normal = set.gradient(constraint, x);
                sources.push((j, space.norm(&normal)));
                let kind = if set.is_equality(constraint) { Kind::Hyperplane } else { Kind::Halfspace };
                cone.rows.push(Row::new(space, None, kind, normal, 0.0));
            }
        }
    }
    cone.sparse = set.sparse.as_ref().map(|rows| Arc::new(rows.with_sides(lower, upper)));

    let mut nearest = point(&cone, z, context)?;
    for (constraint, multiplier) in &mut nearest.multipliers {
        match *constraint {
            Constraint::Row(j) => {
                (*constraint, *multiplier) = (Constraint::Row(sources[j].0), *multiplier / sources[j].1)
            }
            // A row that is active at both sides is an equation of the cone, but not of the set.
            Constraint::Sparse(k, _) if *multiplier < 0.0 && !set.is_equality(*constraint) => {
                (*constraint, *multiplier) = (Constraint::Sparse(k, Side::Lower), -*multiplier);
            }
            _ => {}
        }
    }
    Ok(nearest)
}
