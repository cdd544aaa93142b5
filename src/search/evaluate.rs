//! The final check. Every point gets its measures here, from the problem's own x and a fresh product.

use super::face::Face;
use super::multipliers::Multipliers;
use super::prepare::scaling::Scaling;
use super::scaled::{ScaledProblem, Violation};
use crate::certify::feasibility::Strictness;
use crate::certify::objective::Sizes;
use crate::certify::verdict::Defect;
use crate::error::{Error, Result};
use crate::operator::scaled::ScaledOperator;
use crate::solution::Evaluation;

pub(super) struct Measured {
    pub evaluation: Evaluation,
    pub residual: Defect,
    /// With the value, in the scaled units.
    pub sizes: Sizes,
}

/// Measures x against all the constraints of `problem`.
pub(super) fn measure(
    scaling: &Scaling,
    problem: &ScaledProblem,
    operator: &ScaledOperator,
    x: &[f64],
) -> Result<Measured> {
    let space = operator.space();
    let objective = problem.objective(operator);
    let mut point = objective.at(scaling.to_scaled(x)?)?;
    let mut reported = scaling.objective(point.value);
    if !scaling.keeps_terms() {
        (reported, point.terms) = scaling.objective_at(operator, x)?;
    }
    if !reported.is_finite() {
        return Err(Error::invalid("problem", "the objective overflows; rescale the data"));
    }
    let y = &point.x;

    let named = |Violation { constraint, distance, .. }| {
        Some((problem.id(constraint)?, scaling.distance(constraint, distance)))
    };
    let violated: Vec<_> = problem.violations(y, Strictness::Verdict).into_iter().filter_map(named).collect();
    let stated = problem.constraints().filter(|&constraint| problem.id(constraint).is_some());
    let violation = stated
        .map(|constraint| scaling.distance(constraint, problem.excess(constraint, y)))
        .fold(scaling.exact_violation(x), f64::max);

    let mut active = problem.active(y, 0.0);
    active.retain(|&constraint| problem.id(constraint).is_some());
    let signed = Multipliers::new(problem, &active, y, &point.gradient, true);
    let along_face = match Face::new(problem, &active) {
        Some(face) if face.radius == 0.0 => 0.0,
        _ if signed.is_unconstrained_fit => space.norm(&signed.misfit),
        _ => space.norm(&Multipliers::new(problem, &active, y, &point.gradient, false).misfit),
    };
    let sizes = signed.sizes(problem, &point);
    let residual = objective.residual(along_face, space.norm(&point.gradient), sizes)?;
    let imbalance = Defect { size: space.norm(&signed.misfit), ..residual };

    let mut multipliers = vec![0.0; scaling.stated_rows()];
    let mut active = Vec::new();
    for &(constraint, multiplier) in &signed.multipliers {
        let multiplier = scaling.multiplier(problem, constraint, multiplier);
        active.extend(problem.id(constraint).map(|id| (id, multiplier)));
        if let Some(entry) = constraint.row().and_then(|j| multipliers.get_mut(j)) {
            *entry = multiplier;
        }
    }
    let evaluation = Evaluation {
        objective: reported,
        feasible: violated.is_empty(),
        violation,
        violated,
        residual: residual.relative(problem.accuracy.tol),
        stationary: imbalance.is_within(problem.accuracy.tol),
        multipliers,
        active,
    };
    Ok(Measured { evaluation, residual, sizes })
}
