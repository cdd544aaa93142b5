//! Which search runs.

use super::decompose::split;
use super::face::Face;
use super::faces::{pair, tree};
use super::local::active_set;
use super::scaled::{Constraint, ScaledProblem};
use super::spatial;
use super::state::SearchState;
use crate::error::{Error, Result};
use crate::settings::{Search, Settings};
use crate::solution::{Kind, Stop};
use crate::sphere::cache::fits_dense;

/// Up to this many constraints, the tree has at most a few hundred faces, and `auto` takes it.
const FEW_INEQUALITIES: usize = 9;
/// Up to this dimension a face costs so little that no attempt is made to end at the root.
const CHEAP_FACES: usize = 64;
/// Up to this dimension ADMM's root bound is that of the relaxation.
const CHEAP_RELAXATION: usize = 1500;

pub(super) fn check_coverage(problem: &ScaledProblem, search: Search) -> Result<()> {
    let is_covered = |kind: &Kind| matches!(kind, Kind::Ball | Kind::Halfspace | Kind::Hyperplane);
    match problem
        .constraints()
        .filter_map(|constraint| Some(problem.id(constraint)?.kind))
        .find(|kind| search == Search::Admm && !is_covered(kind))
    {
        Some(kind) => Err(Error::invalid(
            "search",
            format!("admm does not cover `{kind}` constraints; use auto, faces, spatial or split"),
        )),
        None => Ok(()),
    }
}

/// Returns the search that ran.
pub(super) fn run_search(state: &mut SearchState, root: &Face, settings: &Settings, is_retry: bool) -> Result<Search> {
    let problem = state.problem;
    let operator = state.operator;
    let inequalities = problem.constraints().filter(|&constraint| !problem.is_equality(constraint)).count();
    let rows_fit = inequalities.saturating_mul(problem.dim() * size_of::<f64>()) <= state.tree_bytes();
    // The relaxation may have stalled in a flat valley. The tree has no such trouble, and is worth more faces then.
    let few = if is_retry { 2 * FEW_INEQUALITIES } else { FEW_INEQUALITIES };
    let search = match settings.search {
        Search::Auto if inequalities > few && fits_dense(operator) && rows_fit => Search::Spatial,
        Search::Auto => Search::Faces,
        named => named,
    };
    let mut solver = state.solver(root, f64::NEG_INFINITY);
    let hole = (0..problem.rows.len()).find(|&j| problem.rows[j].kind == Kind::Outside);
    match (search, hole) {
        _ if root.radius == 0.0 => tree::search(state, root, &mut solver)?,
        (Search::Faces, Some(hole)) if inequalities == 2 && root.constraints.is_empty() && problem.rows.len() == 2 => {
            pair::search(state, root, Constraint::Row(hole))?
        }
        (Search::Split, _) => split::search(state, root, &mut solver, false)?,
        (Search::Admm, _) => {
            split::search(state, root, &mut solver, true)?;
            if !state.is_closed() && problem.dim() <= CHEAP_RELAXATION && !operator.context.monitor.halted() {
                spatial::search(state, root, &mut solver, false)?;
            }
            operator.context.monitor.note(Stop::LocalSearch);
        }
        _ => {
            // A face is cheap beside an eigendecomposition of a sparse matrix, or beside a tree.
            let is_sparse = operator.stored().is_none_or(|(matrix, _)| !matrix.is_dense());
            if problem.dim() > CHEAP_FACES
                && inequalities > 1
                && (search == Search::Faces
                    || (settings.search == Search::Auto && is_sparse && problem.dim() > CHEAP_RELAXATION))
            {
                active_set::descend(state, root, &mut solver, Vec::new(), None)?;
                if state.certify(&mut solver)? {
                    return Ok(Search::Faces);
                }
            }
            if search == Search::Spatial && !operator.context.monitor.halted() {
                spatial::search(state, root, &mut solver, true)?;
                // With no interior, the relaxation cannot close the gap. The tree needs none.
                if state.is_closed()
                    || settings.search == Search::Spatial
                    || operator.context.monitor.reason() != Stop::Stalled
                {
                    return Ok(search);
                }
                state.closed = f64::INFINITY;
            }
            tree::search(state, root, &mut solver)?;
            return Ok(Search::Faces);
        }
    }
    Ok(search)
}
