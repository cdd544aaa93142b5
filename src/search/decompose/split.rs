//! The decomposition of Almaadeed, Ansary Karbasy, Salahi and Hamdi (2022).
//!
//! Where ‖x − cᵢ‖² − rᵢ² is the largest among the balls, ball i implies all the others, and that region is a
//! polyhedron. So the problem is the best of one extended trust-region subproblem for each ball. Presolve has removed
//! the larger of two nested balls, as their lemma 2.2 requires.

use super::admm;
use super::polyhedron::project;
use crate::constraints::{Constraint, Face, LOOSE, Row, Strictness, distance_rounding};
use crate::context::Meter;
use crate::error::{Result, unless_halted};
use crate::hessian::Hessian;
use crate::search::faces::tree;
use crate::search::local::{active_set, feasible};
use crate::search::{ScaledProblem, SearchState};
use crate::sphere::{SolverSetup, SphereSolver};
use crate::{Kind, MethodRun, Search};

/// The number of pieces that are solved side by side. The upper bound passes only from batch to batch, so the result
/// does not depend on the threads.
const BATCH: usize = 4;
/// When a piece's point is polished, the constraints within this many enclosing radii of it start as active.
const NEARLY_ACTIVE: f64 = 1e-4;

/// The best value that the earlier batches of pieces found, and the gap that is allowed at that value.
#[derive(Clone, Copy)]
struct UpperBound {
    value: f64,
    allowed_gap: f64,
}

/// The result of one piece, the subproblem on the region where one ball implies all the others.
struct Piece {
    /// The best point found in the piece, if any.
    x: Option<Vec<f64>>,
    /// Whether `x` came from the fall-back of the chosen method.
    is_fallback: bool,
    /// A lower bound on the objective in the piece: +∞ if the piece is empty, −∞ if nothing was proved.
    bound: f64,
    /// Whether some point was so nearly feasible that the piece must not be called empty.
    has_near_miss: bool,
    /// The methods that ran, if the piece had a context of its own.
    methods: Vec<MethodRun>,
}

/// Whether `row` is a ball that gets a piece of its own. A ball far larger than the enclosing one stays an ordinary
/// constraint in every piece, since its own would be solved only to ε of its size. ADMM can take no such constraint, so
/// under it every ball is split.
fn is_split(problem: &ScaledProblem, row: &Row, mode: Search) -> bool {
    row.kind == Kind::Ball && (mode == Search::Admm || row.level <= LOOSE * problem.radius())
}

/// The subproblem of row `ball`, in which each other split ball is replaced by a half-space. `None` if those
/// half-spaces miss `ball` (Almaadeed et al., 2022, lemma 2.5).
fn piece_problem(problem: &ScaledProblem, ball: usize, mode: Search, meter: &mut Meter) -> Option<ScaledProblem> {
    let space = &problem.space;
    let mut piece = problem.clone();
    piece.enclosing = ball;
    let own = &problem.rows[ball];
    for (_, row) in piece.rows.iter_mut().enumerate().filter(|(j, row)| *j != ball && is_split(problem, row, mode)) {
        let plane = row.radical_plane(space, own).with_unit_normal(space);
        // The plane keeps its low-order parts (its tail), which makes it as accurate as a stated one. So its rounding
        // is not relative to the spheres' squared radii.
        let size = plane.level.abs() + own.size + plane.tail.error / distance_rounding(1.0);
        *row = plane.with_size(size);
    }
    let distance = project(&piece, own.center(), meter).1;
    let tolerance = problem.tolerance.at(Strictness::Verdict, own.level, own.level, own.rounding());
    (distance <= own.level + tolerance).then_some(piece)
}

/// Solves the piece of row `ball`: by ADMM if `mode` is `Search::Admm`, and otherwise by the tree of faces, which
/// prunes against `best`.
fn solve_piece(
    problem: &ScaledProblem,
    ball: usize,
    setup: &SolverSetup,
    best: UpperBound,
    mode: Search,
) -> Result<Piece> {
    let empty = Piece { x: None, is_fallback: false, bound: f64::INFINITY, has_near_miss: false, methods: Vec::new() };
    let monitor = &setup.hessian.context.monitor;
    if monitor.halted() {
        return Ok(Piece { bound: f64::NEG_INFINITY, ..empty });
    }
    let meter = &mut Meter::new(monitor);
    let Some(problem) = piece_problem(problem, ball, mode, meter) else { return Ok(empty) };
    let root = match unless_halted(Face::interruptible(&problem, &problem.equalities(), meter))? {
        Some(Some(root)) => root,
        Some(None) => return Ok(empty),
        None => return Ok(Piece { bound: f64::NEG_INFINITY, ..empty }),
    };
    if mode == Search::Admm {
        return Ok(Piece { x: Some(admm::solve(&problem, setup)?), bound: f64::NEG_INFINITY, ..empty });
    }
    let mut state = SearchState::new(&problem, setup);
    state.upper_bound = best.value;
    state.allowed_gap = best.allowed_gap;
    let mut solver = state.solver(&root, f64::NEG_INFINITY);
    unless_halted(tree::search(&mut state, &root, &mut solver))?;
    let SearchState { incumbent, is_fallback, lower_bound: bound, has_near_miss, .. } = state;
    Ok(Piece { x: incumbent.map(|point| point.x), is_fallback, bound, has_near_miss, ..empty })
}

/// Solves one subproblem for each ball, and gathers their points and bounds in `state`. `mode` is `Search::Split` to
/// solve them by the tree of faces, or `Search::Admm`.
pub(crate) fn search(state: &mut SearchState, root: &Face, solver: &mut SphereSolver, mode: Search) -> Result<()> {
    let SearchState { problem, hessian, setup, .. } = *state;
    state.begin(mode);
    let on_root = state.restrict(root)?;
    if let Some(global) = state.global(&on_root, solver, f64::INFINITY)? {
        state.raise_bound(global.bound);
    }
    solver.free_scratch();
    let mut balls: Vec<usize> =
        (0..problem.rows.len()).filter(|&j| is_split(problem, &problem.rows[j], mode)).collect();
    if balls.is_empty() {
        balls.push(problem.enclosing);
    }
    // Pieces run side by side only on a stored matrix, since a callback is bound to the caller's thread.
    let stored = hessian.multiplied_matrix().filter(|_| setup.custom.is_none());
    let shared = stored.map(|matrix| (matrix, hessian.context.fork(problem.rows.len(), BATCH)));
    let (scale, norm, options) = (hessian.scale(), hessian.norm(), setup.options);
    for batch in balls.chunks(BATCH) {
        if state.is_gap_closed() {
            return Ok(());
        }
        let best = UpperBound { value: state.upper_bound, allowed_gap: state.allowed_gap };
        let pieces: Result<Vec<Piece>> = match &shared {
            Some((matrix, fork)) => {
                let solve = |ball: usize| {
                    let context = fork.context(ball);
                    let mut hessian = Hessian::new(*matrix, &context);
                    hessian.rescale(scale);
                    hessian.estimates.observe_norm(norm);
                    let piece = solve_piece(problem, ball, &SolverSetup::new(&hessian, None, options)?, best, mode)?;
                    Ok(Piece { methods: context.methods.take(), ..piece })
                };
                hessian.space().map_jobs(batch.to_vec(), solve).into_iter().collect()
            }
            None => batch.iter().map(|&ball| solve_piece(problem, ball, setup, best, mode)).collect(),
        };
        for piece in pieces? {
            piece.methods.into_iter().for_each(|run| hessian.context.record(run));
            state.close_part(piece.bound);
            state.has_near_miss |= piece.has_near_miss;
            let Some(x) = piece.x else { continue };
            let point = state.evaluate(x)?;
            if mode == Search::Admm || !state.offer(&point, piece.is_fallback)?.is_empty() {
                let mut constraints: Vec<Constraint> = problem.active(&point.x, NEARLY_ACTIVE * problem.radius());
                constraints.sort_by(|&a, &b| problem.distance(b, &point.x).total_cmp(&problem.distance(a, &point.x)));
                active_set::descend(state, root, solver, constraints, Some(&point.x))?;
                if state.incumbent.is_none() {
                    feasible::find(state, point.x)?;
                }
            }
        }
        state.bound_by_lagrangian(solver)?;
    }
    state.update_bound(f64::INFINITY);
    Ok(())
}
