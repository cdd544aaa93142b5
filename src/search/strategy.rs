//! Chooses the search for a problem, and the search that takes over if the first one stalls.

use super::convex::{self, Local};
use super::decompose::split;
use super::faces::{ball_and_hole, tree};
use super::local::active_set;
use super::{ScaledProblem, SearchState, boxed, spatial};
use crate::constraints::{Constraint, ConstraintSet, Face};
use crate::error::{Error, Result, unless_halted};
use crate::factor::has_memory_for_dense;
use crate::sphere::SphereSolver;
use crate::{Kind, Search, Stop};

/// `auto` takes the tree of faces when the problem has at most this many faces. The tree solves few of them.
const FEW_FACES: f64 = 1000.0;
/// A tree of at most this many faces is sure to end soon. Under `auto`, the spatial search then gets only as many boxes
/// as there are faces, and a retry goes straight to the tree.
const LISTABLE_FACES: f64 = 3e5;
/// Up to this dimension a face costs so little that the active-set shortcut, [`ends_at_root`], is not tried.
const CHEAP_FACES: usize = 64;
/// Up to this dimension the spatial relaxation, which needs a dense eigendecomposition, counts as cheap.
const CHEAP_RELAXATION: usize = 1500;

/// Returns an error if the chosen `search` cannot handle some kind of constraint in the problem. Only ADMM is limited.
pub(super) fn check_coverage(problem: &ScaledProblem, search: Search) -> Result<()> {
    let is_covered =
        |kind: &Kind| search != Search::Admm || matches!(kind, Kind::Ball | Kind::Halfspace | Kind::Hyperplane);
    let mut kinds = problem.constraints().filter_map(|constraint| Some(problem.id(constraint)?.kind));
    let Some(kind) = kinds.find(|kind| !is_covered(kind)) else { return Ok(()) };
    let message = format!("admm does not cover `{kind}` constraints; use auto, faces, spatial or split");
    Err(Error::invalid("search", message))
}

/// The number of active sets of at most `nullity` among this many inequalities. Infinite above [`LISTABLE_FACES`].
fn count_faces(inequalities: usize, nullity: usize) -> f64 {
    let mut of_size = 1.0;
    let mut total = 1.0;
    for size in 1..=inequalities.min(nullity) {
        of_size *= (inequalities + 1 - size) as f64 / size as f64;
        total += of_size;
        if total > LISTABLE_FACES {
            return f64::INFINITY;
        }
    }
    total
}

/// Runs the search that `choice` names, or picks one for `auto`. On a retry, `auto` prefers the tree of faces: the
/// relaxation may have stalled in a flat valley, where the tree has no trouble.
pub(super) fn run_search(state: &mut SearchState, root: &Face, choice: Search, is_retry: bool) -> Result<()> {
    let problem = state.problem;
    let inequalities = problem.inequalities();
    let faces = count_faces(inequalities, root.nullity());
    let dense_rows = inequalities + problem.sparse.as_ref().map_or(0, |rows| rows.len());
    let rows_fit = || state.has_memory(dense_rows.saturating_mul(problem.dim() * size_of::<f64>()));
    let is_few = faces <= if is_retry { LISTABLE_FACES } else { FEW_FACES };
    let search = match choice {
        Search::Auto if !is_few && rows_fit() && has_memory_for_dense(state.hessian) => Search::Spatial,
        Search::Auto | Search::Boxed | Search::Convex => Search::Faces,
        Search::Spatial | Search::Split | Search::Admm if problem.sparse.is_some() && !rows_fit() => {
            let reason = format!("{choice} takes each row as a dense vector; allow more memory, or leave it at auto");
            return Err(Error::invalid("search", reason));
        }
        named => named,
    };
    if problem.are_equations_in_doubt() && is_retry && choice == Search::Auto && convex::search_whole_space(state)? {
        return Ok(());
    }
    let solver = &mut state.solver(root, f64::NEG_INFINITY);
    if root.radius == 0.0 {
        return tree::search(state, root, solver);
    }
    let has_no_tree = choice == Search::Auto && !is_few;
    if ends_without_branching(state, root, solver, choice, search)?
        || (has_no_tree && is_left_to_rounding(state, solver)?)
    {
        return Ok(());
    }
    if problem.sparse.is_some() && search != Search::Faces {
        return search_other_form(state, problem.with_dense_rows(), search, is_retry);
    }
    match (search, only_hole(problem, root)) {
        (Search::Faces, Some(hole)) => ball_and_hole::search(state, root, hole),
        (Search::Split, _) => split::search(state, root, solver, Search::Split),
        (Search::Admm, _) => run_admm(state, root, solver),
        _ if ends_at_root(state, root, solver, choice, search)? => Ok(()),
        _ if choice == Search::Auto && !is_few && ends_as_convex(state, root, solver)? => Ok(()),
        _ if has_no_tree && is_left_to_rounding(state, solver)? => Ok(()),
        (Search::Spatial, _) => run_spatial(state, root, solver, choice, faces),
        _ => tree::search(state, root, solver),
    }
}

/// Runs the searches for problems with too many inequalities for any tree, where they apply. Returns whether they end
/// the solve: the gap is closed, or so many constraints are active that the tree of faces could not close it. `choice`
/// is the search that was asked for, and `search` the one that would follow.
fn ends_without_branching(
    state: &mut SearchState,
    root: &Face,
    solver: &mut SphereSolver,
    choice: Search,
    search: Search,
) -> Result<bool> {
    let problem = state.problem;
    let is_automatic = matches!(choice, Search::Auto | Search::Boxed);
    let has_many_bounds = is_automatic && boxed::has_many_bounds(problem);
    let is_lazy = is_automatic && problem.has_lazy_inequalities();
    let is_closed = if choice == Search::Convex
        || (has_many_bounds && choice == Search::Auto && convex::is_convex(state, solver)?)
    {
        convex::search(state, root, solver, Local::Sought)?
    } else if is_lazy {
        ends_with_few_rows(state, root, solver, choice)? || convex::search(state, root, solver, Local::Sought)?
    } else if has_many_bounds {
        boxed::search(state, root, solver)? || (choice == Search::Auto && ends_after_boxed(state, root, solver)?)
    } else {
        return Ok(false);
    };
    let is_beyond_a_tree = !is_closed && (search == Search::Faces || is_lazy) && boxed::is_beyond_a_tree(state);
    if is_beyond_a_tree {
        state.hessian.context.monitor.note_shortfall(Stop::LocalSearch);
    }
    Ok(is_closed || is_beyond_a_tree)
}

/// Runs the convex search where it can add to the box search, and returns whether that closes the gap.
fn ends_after_boxed(state: &mut SearchState, root: &Face, solver: &mut SphereSolver) -> Result<bool> {
    let problem = state.problem;
    // Annealing knows only the box and the ball. A ball that the solver has added is never active, so it cannot make
    // the convexified problem tight.
    match (problem.rows.len(), problem.rows[problem.enclosing].id) {
        (1, None) => Ok(false),
        (1, Some(_)) => convex::search(state, root, solver, Local::Known),
        _ => convex::search(state, root, solver, Local::Sought),
    }
}

/// Solves the problem without its sparse inequalities, and takes in those that are violated for as long as they are
/// few. Returns whether that closes the gap.
fn ends_with_few_rows(state: &mut SearchState, root: &Face, solver: &mut SphereSolver, choice: Search) -> Result<bool> {
    let relaxed = state.problem.without_lazy_inequalities();
    if relaxed.inequalities() > 1 {
        search_other_form(state, relaxed, choice, false)?;
    }
    if !state.is_gap_closed() {
        state.begin(Search::Faces);
        active_set::descend(state, root, solver, Vec::new(), None)?;
    }
    state.bound_by_lagrangian(solver)
}

/// Searches the same objective over another `set`, which holds every feasible point. Its bound is then a bound here
/// too, and its best point is offered as incumbent.
fn search_other_form(state: &mut SearchState, set: ConstraintSet, choice: Search, is_retry: bool) -> Result<()> {
    let ScaledProblem { gradient, misfit, accuracy, .. } = state.problem;
    let problem = &ScaledProblem { set, gradient: gradient.clone(), misfit: misfit.clone(), accuracy: *accuracy };
    let mut other = SearchState::new(problem, state.setup);
    (other.upper_bound, other.allowed_gap) = (state.upper_bound, state.allowed_gap);
    match other.face(&problem.equalities())? {
        Some(root) => drop(unless_halted(run_search(&mut other, &root, choice, is_retry))?),
        None => other.raise_bound(f64::INFINITY),
    }
    other.searches.into_iter().for_each(|search| state.begin(search));
    state.has_near_miss |= other.has_near_miss;
    if let Some(point) = &other.incumbent {
        state.offer(point, other.is_fallback)?;
    }
    state.raise_bound(other.lower_bound);
    Ok(())
}

/// Runs the convex search if the problem looks convex and has not had it, and returns whether that closes the gap.
fn ends_as_convex(state: &mut SearchState, root: &Face, solver: &mut SphereSolver) -> Result<bool> {
    let is_due = !state.searches.contains(&Search::Convex) && convex::is_convex(state, solver)?;
    Ok(is_due && convex::search(state, root, solver, Local::Sought)?)
}

/// Whether the problem is convex, and the convex search has found its point. Rounding is then what keeps the gap open,
/// and branching would go on without end. A trial ball with no point is left too, for a larger one.
fn is_left_to_rounding(state: &mut SearchState, solver: &mut SphereSolver) -> Result<bool> {
    let has_point = (state.incumbent.is_some() || state.is_trial) && state.searches.contains(&Search::Convex);
    let has_ended = has_point && convex::is_convex(state, solver)?;
    if has_ended && !state.is_gap_closed() {
        state.hessian.context.monitor.note_rounding();
    }
    Ok(has_ended)
}

/// The hole (a ball to stay out of), if the problem's only constraints are one hole and one ball.
fn only_hole(problem: &ScaledProblem, root: &Face) -> Option<Constraint> {
    let is_pair = problem.rows.len() == 2 && problem.inequalities() == 2 && root.constraints.is_empty();
    problem.rows.iter().position(|row| is_pair && row.kind == Kind::Outside).map(Constraint::Row)
}

/// Runs the active-set search before any branching, and tells whether the Lagrangian proves its point global. It is
/// tried only where a few faces cost little beside a tree, or beside the eigendecomposition of a large sparse matrix.
/// `choice` is the search that was asked for, and `search` the one that would follow.
fn ends_at_root(
    state: &mut SearchState,
    root: &Face,
    solver: &mut SphereSolver,
    choice: Search,
    search: Search,
) -> Result<bool> {
    let dim = state.problem.global_dim();
    let is_sparse = state.hessian.stored().is_none_or(|(matrix, _)| !matrix.is_dense());
    let is_worthwhile = search == Search::Faces || (choice == Search::Auto && is_sparse && dim > CHEAP_RELAXATION);
    if dim <= CHEAP_FACES || state.problem.inequalities() <= 1 || !is_worthwhile {
        return Ok(false);
    }
    state.begin(Search::Faces);
    active_set::descend(state, root, solver, Vec::new(), None)?;
    state.bound_by_lagrangian(solver)
}

/// Runs the spatial search. Under `auto` it gets as many boxes as there are `faces`, and the tree of faces takes over
/// if it stalls, as it does on a set with no interior.
fn run_spatial(
    state: &mut SearchState,
    root: &Face,
    solver: &mut SphereSolver,
    choice: Search,
    faces: f64,
) -> Result<()> {
    let monitor = &state.hessian.context.monitor;
    if !monitor.halted() {
        state.begin(Search::Spatial);
        spatial::search(state, root, solver, (choice == Search::Auto).then_some(faces as usize))?;
        if state.is_gap_closed() || choice != Search::Auto || monitor.has_met_limit() {
            return Ok(());
        }
        state.closed_bound = f64::INFINITY;
    }
    tree::search(state, root, solver)
}

/// Finds a point by ADMM, which proves nothing. In low dimensions the root of the spatial relaxation adds a lower
/// bound.
fn run_admm(state: &mut SearchState, root: &Face, solver: &mut SphereSolver) -> Result<()> {
    let monitor = &state.hessian.context.monitor;
    split::search(state, root, solver, Search::Admm)?;
    if !state.is_gap_closed() && state.problem.dim() <= CHEAP_RELAXATION && !monitor.halted() {
        spatial::search(state, root, solver, Some(0))?;
    }
    monitor.note_shortfall(Stop::LocalSearch);
    Ok(())
}
