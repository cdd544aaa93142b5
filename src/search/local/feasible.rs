//! A feasible point by alternating projections, for when a search has found none.

use crate::constraints::{Constraint, Strictness, Violation};
use crate::context::Meter;
use crate::error::Result;
use crate::search::SearchState;

/// The most rounds of projections onto the violated constraints.
const PROJECTIONS: usize = 200;
/// A step towards an inequality is this many times the distance to it. The rounds then end inside after finitely many,
/// if the set has an interior.
const OVERSHOOT: f64 = 1.5;

/// Looks for any feasible point by projecting x onto each violated constraint in turn, and offers it as incumbent. It
/// takes one product in all.
pub(crate) fn find(state: &mut SearchState, mut x: Vec<f64>) -> Result<()> {
    let space = state.hessian.space();
    let problem = state.problem;
    let is_coupled = state.hessian.is_coupled();
    let mut meter = Meter::with_grace(&state.hessian.context.monitor);
    for _ in 0..PROJECTIONS {
        let violated = problem.violations(&x, Strictness::Search);
        if violated.is_empty() {
            let point = state.evaluate(x)?;
            state.offer(&point, false)?;
            break;
        }
        let projections = violated.iter().filter(|miss| miss.constraint.row().is_some()).count();
        let of_sparse = problem.sparse.as_ref().map_or(0, |rows| 8 * rows.map.matrix.nonzeros());
        let of_equations = problem.equations.as_ref().map_or(0, |equations| 4 * equations.work() as usize);
        if meter
            .halts_after((2 + problem.rows.len() + 6 * projections) * problem.global_dim() + of_sparse + of_equations)
        {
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
                    let distance = row.distance(space, &x) * if row.kind.is_equality() { 1.0 } else { OVERSHOOT };
                    space.axpy(&mut x, -distance, &normal);
                }
                Constraint::Sparse(..) if !problem.is_equality(constraint) && !is_coupled => {
                    let entries = problem.plane_entries(constraint);
                    let square: f64 = entries.iter().map(|entry| entry.1 * entry.1).sum();
                    let weight = OVERSHOOT * problem.distance(constraint, &x).max(0.0) / square;
                    entries.into_iter().for_each(|(j, value)| x[j] -= weight * value);
                }
                Constraint::Row(_) | Constraint::Sparse(..) => {}
            }
        }
        if let Some(equations) = &problem.equations {
            equations.fixed.iter().for_each(|&i| x[i] = equations.base[i]);
            let step = equations.approach(&x, 0.0).correction.step;
            space.axpy(&mut x, 1.0, &step);
        }
    }
    Ok(())
}
