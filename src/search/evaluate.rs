//! The final check. Measures a point's value, feasibility and residual from the caller's x and a fresh product.

use super::prepare::scaling::Scaling;
use super::{Multipliers, ScaledProblem, Signs};
use crate::Evaluation;
use crate::certify::{Defect, Sizes};
use crate::constraints::{Face, Strictness, Violation};
use crate::context::Meter;
use crate::error::{Error, Result, unless_halted};
use crate::hessian::Hessian;

/// The final check's measurements of one point.
pub(super) struct Measured {
    /// The measurements as they are reported, in the caller's units.
    pub evaluation: Evaluation,
    /// The norm of the gradient along the face of the active constraints, with its scale and its rounding error.
    pub residual: Defect,
    /// The point's value and the magnitudes that its rounding errors are relative to, in the scaled units.
    pub sizes: Sizes,
}

/// Measures x, in the caller's variables, against all the constraints of `problem`. After a halt, the residual is that
/// of the multipliers which there was time to fit.
pub(super) fn measure(scaling: &Scaling, problem: &ScaledProblem, hessian: &Hessian, x: &[f64]) -> Result<Measured> {
    let space = hessian.space();
    let objective = problem.objective(hessian);
    let mut point = objective.at(scaling.to_scaled(x)?)?;
    let mut reported = scaling.objective(point.value);
    if !scaling.keeps_terms() {
        (reported, point.terms) = scaling.objective_at(hessian, x)?;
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
    let meter = &mut Meter::with_grace(&hessian.context.monitor);
    let signed = Multipliers::new(problem, &active, &point, Signs::Enforced, meter);
    let along_face = match unless_halted(Face::interruptible(problem, &active, meter))? {
        Some(Some(face)) if face.is_nearly_a_point(problem) => 0.0,
        Some(_) if !signed.is_unconstrained_fit => {
            let free = Multipliers::new(problem, &active, &point, Signs::Free, meter);
            space.norm(if meter.check_not_halted().is_ok() { &free.kkt_residual } else { &signed.kkt_residual })
        }
        _ => space.norm(&signed.kkt_residual),
    };
    let sizes = signed.sizes(problem, &point);
    let residual = objective.residual(along_face, space.norm(&point.gradient), sizes)?;
    let imbalance = Defect { size: space.norm(&signed.kkt_residual), ..residual };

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
