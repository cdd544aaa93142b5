//! The final check. Every point gets its measures here, from the problem's own x and a fresh product.

use crate::error::{Error, Result};
use crate::linalg::vector;
use crate::operator::scaled::{Engine, GAP_ROUNDING, RESIDUAL_ROUNDING};
use crate::search::face::Face;
use crate::search::multipliers::Balance;
use crate::search::prepare::scaling::Placement;
use crate::search::scaled::{Frame, Wall};
use crate::solution::Evaluation;

pub(crate) struct Verdict {
    pub evaluation: Evaluation,
    /// The objective less the origin's, in the frame's units.
    pub value: f64,
    /// What the gap is relative to, in those units.
    pub size: f64,
}

/// Measures x against all the constraints of `frame`, whose first `constraints` rows are the problem's own.
pub(crate) fn judge(
    placement: &Placement,
    frame: &Frame,
    engine: &Engine,
    constraints: usize,
    x: &[f64],
) -> Result<Verdict> {
    let (y, (objective, gradient), goal) = (placement.to_frame(x)?, placement.evaluate(engine, x)?, frame.goal);
    if !placement.value(objective).is_finite() {
        return Err(Error::invalid("problem", "the objective overflows; rescale the data"));
    }
    let value = 0.5 * (vector::dot(&y, &gradient) + vector::dot(&y, &frame.gradient));
    let named = |(wall, distance): (Wall, f64)| Some((frame.id(wall)?, distance * placement.length));
    let violated: Vec<_> = frame.violations(&y, frame.slack).filter_map(named).collect();
    let violation = frame
        .violations(&y, f64::NEG_INFINITY)
        .filter_map(named)
        .fold(0.0, |worst, (_, by)| if by > worst { by } else { worst });

    let active = frame.active(&y, frame.slack);
    let balance = Balance::new(frame, &active, &y, &gradient, true);
    let along_face = match Face::new(frame, &active) {
        Some(face) if face.radius == 0.0 => 0.0,
        _ => vector::norm(&Balance::new(frame, &active, &y, &gradient, false).misfit),
    };
    // Rounding x to the problem's coordinates also turns the normal of a sphere.
    let turning = balance.curvature(frame).abs() * placement.remoteness;
    // A point of a sphere is its centre plus a radius, and is rounded as they are.
    let radius = |wall: &Wall| match *wall {
        Wall::Row(j) if frame.is_round(*wall) => frame.rows[j].level.min(frame.radius()),
        _ => 0.0,
    };
    let reach = active.iter().map(radius).fold(vector::norm(&y), f64::max);
    let noise = RESIDUAL_ROUNDING * f64::EPSILON * (placement.gradient_terms(engine, reach) + turning);
    let scale = goal.gradient_scale.max(vector::norm(&gradient)).max(noise / goal.tol).max(f64::MIN_POSITIVE);

    let unscaled = |(wall, multiplier): (Wall, f64)| match wall {
        Wall::Row(_) if frame.is_round(wall) => multiplier * placement.curvature,
        Wall::Row(_) if multiplier == 0.0 => 0.0,
        Wall::Row(j) => multiplier * placement.curvature * placement.length / placement.normal_lengths[j],
        Wall::Lower(i) | Wall::Upper(i) => {
            multiplier * placement.curvature * placement.length * placement.roots.map_or(1.0, |roots| roots[i])
        }
    };
    let mut multipliers = vec![0.0; constraints];
    for &(wall, multiplier) in &balance.multipliers {
        if let Wall::Row(j) = wall
            && j < constraints
        {
            multipliers[j] = unscaled((wall, multiplier));
        }
    }
    let evaluation = Evaluation {
        objective: placement.value(objective),
        feasible: violated.is_empty(),
        violation,
        violated,
        residual: along_face / scale,
        stationary: vector::norm(&balance.misfit) <= goal.tol * scale,
        multipliers,
        active: balance.multipliers.iter().filter_map(|&pair| Some((frame.id(pair.0)?, unscaled(pair)))).collect(),
    };
    let terms = placement.gradient_terms(engine, frame.radius()) * frame.radius()
        + vector::norm(&gradient) * placement.remoteness;
    Ok(Verdict {
        evaluation,
        value,
        size: goal.size(value).max(GAP_ROUNDING * terms / goal.gap).max(f64::MIN_POSITIVE),
    })
}
