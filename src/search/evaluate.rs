//! The final check. Every point gets its measures here, from the problem's own x and a fresh product.

use crate::certify::rounding;
use crate::certify::verdict::Defect;
use crate::error::{Error, Result};
use crate::operator::scaled::ScaledOperator;
use crate::search::face::Face;
use crate::search::multipliers::Multipliers;
use crate::search::prepare::scaling::Scaling;
use crate::search::scaled::{Constraint, ScaledProblem};
use crate::solution::Evaluation;

pub(crate) struct Measured {
    pub evaluation: Evaluation,
    /// The objective less the origin's, in the scaled problem's units.
    pub value: f64,
    pub residual: Defect,
    /// The rounding error of the value, in those units.
    pub value_rounding: f64,
}

/// Measures x against all the constraints of `problem`, whose first `stated` rows are the problem's own.
pub(crate) fn measure(
    scaling: &Scaling,
    problem: &ScaledProblem,
    operator: &ScaledOperator,
    stated: usize,
    x: &[f64],
) -> Result<Measured> {
    let space = operator.space();
    let y = scaling.to_scaled(x)?;
    let (objective, gradient) = scaling.evaluate(operator, x)?;
    let accuracy = problem.accuracy;
    if !scaling.value(objective).is_finite() {
        return Err(Error::invalid("problem", "the objective overflows; rescale the data"));
    }
    let value = 0.5 * (space.dot(&y, &gradient) + space.dot(&y, &problem.gradient));
    let named = |(constraint, distance): (Constraint, f64)| Some((problem.id(constraint)?, distance * scaling.length));
    let violated: Vec<_> = problem.violations(&y, problem.slack).filter_map(named).collect();
    let violation = problem
        .violations(&y, f64::NEG_INFINITY)
        .filter_map(named)
        .fold(0.0, |worst, (_, by)| if by > worst { by } else { worst });

    let active = problem.active(&y, problem.slack);
    let fit = Multipliers::new(problem, &active, &y, &gradient, true);
    let along_face = match Face::new(problem, &active) {
        Some(face) if face.radius == 0.0 => 0.0,
        _ => space.norm(&Multipliers::new(problem, &active, &y, &gradient, false).misfit),
    };
    // Rounding x to the problem's coordinates also turns the normal of a sphere.
    let turning = fit.curvature(problem).abs() * scaling.remoteness;
    // A point of a sphere is its centre plus a radius, and is rounded as they are.
    let radius = |constraint: &Constraint| match *constraint {
        Constraint::Row(j) if problem.is_round(*constraint) => problem.rows[j].level.min(problem.radius()),
        _ => 0.0,
    };
    let reach = active.iter().map(radius).fold(space.norm(&y), f64::max);
    let residual = Defect {
        size: along_face,
        scale: accuracy.gradient_scale.max(space.norm(&gradient)),
        rounding: rounding::in_residual(scaling.gradient_terms(operator, reach) + turning),
    };
    let imbalance = Defect { size: space.norm(&fit.misfit), ..residual };

    let unscaled = |(constraint, multiplier): (Constraint, f64)| match constraint {
        Constraint::Row(_) if problem.is_round(constraint) => multiplier * scaling.curvature,
        Constraint::Row(_) if multiplier == 0.0 => 0.0,
        Constraint::Row(j) => multiplier * scaling.curvature * scaling.length / scaling.normal_lengths[j],
        Constraint::Lower(i) | Constraint::Upper(i) => {
            multiplier * scaling.curvature * scaling.length * scaling.roots.map_or(1.0, |roots| roots[i])
        }
    };
    let mut multipliers = vec![0.0; stated];
    for &(constraint, multiplier) in &fit.multipliers {
        if let Constraint::Row(j) = constraint
            && j < stated
        {
            multipliers[j] = unscaled((constraint, multiplier));
        }
    }
    let evaluation = Evaluation {
        objective: scaling.value(objective),
        feasible: violated.is_empty(),
        violation,
        violated,
        residual: residual.relative(accuracy.tol),
        stationary: imbalance.relative(accuracy.tol) <= accuracy.tol,
        multipliers,
        active: fit.multipliers.iter().filter_map(|&pair| Some((problem.id(pair.0)?, unscaled(pair)))).collect(),
    };
    let terms = scaling.gradient_terms(operator, problem.radius()) * problem.radius()
        + space.norm(&gradient) * scaling.remoteness;
    Ok(Measured { evaluation, value, residual, value_rounding: rounding::in_value(terms) })
}
