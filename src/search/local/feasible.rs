//! A feasible point by alternating projections, for when a search has found none.

use crate::constraints::{Constraint, Strictness, Violation};
use crate::context::Meter;
use crate::error::Result;
use crate::search::SearchState;

/// The most rounds of projections onto the violated constraints.
const PROJECTIONS: usize = 200;

/// Looks for any feasible point by projecting x onto each violated constraint in turn, and offers it as incumbent. It
/// takes one product in all.
pub(crate) fn find(state: &mut SearchState, mut x: Vec<f64>) -> Result<()> {
    let space = state.hessian.space();
    let problem = state.problem;
    let mut meter = Meter::with_grace(&state.hessian.context.monitor);
    for _ in 0..PROJECTIONS {
        let violated = problem.violations(&x, Strictness::Search);
        if violated.is_empty() {
            let point = state.evaluate(x)?;
            state.offer(&point, false)?;
            break;
        }
        let projections = violated.iter().filter(|miss| miss.constraint.row().is_some()).count();
        if meter.halts_after((2 + problem.rows.len() + 6 * projections) * problem.global_dim()) {
            break;
        }
        for Violation { constraint, .. } in violated {
            match constraint {
                Constraint::Lower(i) => x[i] = problem.lower[i],
                Constraint::Upper(i) => x[i] = problem.upper[i],
                Constraint::Row(j) if problem.excess(constraint, &x) > 0.0 => {
                    let row = &problem.rows[j];
                    let mut normal = row.gradient(&x);
                    if space.normalize(&mut normal) == 0.0
                        && space.first_row() == 0
                        && let Some(first) = normal.first_mut()
                    {
                        *first = 1.0;
                    }
                    // Stepping 1.5 times the distance to an inequality ends inside after finitely many rounds, if the
                    // set has an interior.
                    let distance = row.distance(space, &x) * if row.kind.is_equality() { 1.0 } else { 1.5 };
                    space.axpy(&mut x, -distance, &normal);
                }
                Constraint::Row(_) => {}
            }
        }
    }
    Ok(())
}
