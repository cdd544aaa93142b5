//! Proofs that no point is feasible, by Farkas's lemma.
//!
//! With multipliers ν of the right signs, Σ νⱼcⱼ(z) ≤ 0 at every feasible z. So no point is feasible if that sum is
//! positive throughout the enclosing ball. The constraints with a multiplier are then at fault, with that ball.

use super::{Multipliers, ScaledProblem};
use crate::certify::error_bound;
use crate::constraints::{Constraint, distance_rounding};

/// The constraints whose multipliers are below each of these shares of the largest are left out in turn, until a proof
/// holds. The first that does names the fewest constraints.
const SIGNIFICANT: [f64; 4] = [1e-2, 1e-5, 1e-8, 0.0];

/// Whether a list of multipliers includes those of the sparse equations.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Equations {
    Included,
    /// The sparse equations get the multipliers that cancel the most of the others' gradients.
    ToBeFitted,
}

/// The constraints that `multipliers` prove cannot hold together within the enclosing ball, each with its multiplier in
/// that proof. `None` if they prove nothing.
pub(super) fn conflict(
    problem: &ScaledProblem,
    multipliers: &[(Constraint, f64)],
    equations: Equations,
) -> Option<Vec<(Constraint, f64)>> {
    let (center, zeros) = (problem.center(), vec![0.0; problem.dim()]);
    // A hole's term is concave, and the enclosing ball needs no term.
    let is_useful = |&(constraint, multiplier): &(Constraint, f64)| match constraint {
        Constraint::Row(j) if problem.is_round(constraint) => {
            j != problem.enclosing && problem.rows[j].sign() * multiplier > 0.0
        }
        _ => true,
    };
    let largest =
        |multipliers: &[(Constraint, f64)]| multipliers.iter().fold(0.0, |most, named| named.1.abs().max(most));
    let unit = Some(largest(multipliers)).filter(|unit| unit.is_normal())?;
    let mut multipliers: Vec<_> =
        multipliers.iter().map(|&(constraint, nu)| (constraint, nu / unit)).filter(is_useful).collect();
    if equations == Equations::ToBeFitted {
        multipliers = Multipliers::given(problem, &multipliers, center, &zeros).multipliers;
    }
    SIGNIFICANT.into_iter().find_map(|share| {
        let least = share * largest(&multipliers);
        let significant: Vec<_> = multipliers.iter().copied().filter(|named| named.1.abs() > least).collect();
        let sum = Multipliers::exactly(problem, &significant, center, &zeros);
        // The sum's gradient is rounded relative to its terms, of which a column of C may have many.
        let slope = problem.space.norm(&sum.kkt_residual) + sum.worst_rounding(problem);
        let reach = problem.radius() + problem.rows[problem.enclosing].rounding();
        let fall = error_bound(slope, sum.curvature(problem), reach);
        let is_positive = sum.penalty(problem, center) > fall + distance_rounding(fall);
        is_positive.then(|| sum.multipliers.into_iter().filter(|named| named.1 != 0.0).collect())
    })
}
