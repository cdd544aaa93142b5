//! The decomposition of Almaadeed, Ansary Karbasy, Salahi and Hamdi (2022).
//!
//! Where ‖x − cᵢ‖² − rᵢ² is the largest among the balls, ball i implies all the others, and that region is a
//! polyhedron. So the problem is the best of one extended trust-region subproblem for each ball. Presolve has removed
//! the larger of two nested balls, as their lemma 2.2 requires.

use super::admm;
use super::polyhedron::project;
use crate::constraints::extent::LOOSE;
use crate::constraints::face::Face;
use crate::constraints::feasibility::{Strictness, distance_rounding};
use crate::constraints::row::Row;
use crate::constraints::set::Constraint;
use crate::context::meter::Meter;
use crate::error::{Result, unless_halted};
use crate::hessian::Hessian;
use crate::search::faces::tree;
use crate::search::local::{active_set, feasible};
use crate::search::scaled_problem::ScaledProblem;
use crate::search::state::SearchState;
use crate::settings::Search;
use crate::solution::{Kind, MethodRun};
use crate::sphere::solver::SphereSolver;
use crate::sphere::solver_setup::SolverSetup;

/// Pieces in a batch. The upper bound passes from batch to batch, so the result does not depend on the threads.
const BATCH: usize = 4;
/// A point that ADMM returns is taken to lie on the constraints within this many radii.
const NEARLY_ACTIVE: f64 = 1e-4;

/// The best value of the earlier batches.
#[derive(Clone, Copy)]
struct ToBeat {
    value: f64,
    allowed_gap: f64,
}

/// What one piece gave.
struct Piece {
    x: Option<Vec<f64>>,
    is_fallback: bool,
    bound: f64,
    near_miss: bool,
    /// The methods that ran, if the piece had a context of its own.
    methods: Vec<MethodRun>,
}

/// Whether a row takes part in the split. A ball far larger than the enclosing one stays an ordinary constraint in every
/// piece, since a piece of its own would be solved only to ε of its size. ADMM can take no such constraint.
fn is_split(problem: &ScaledProblem, row: &Row, by_admm: bool) -> bool {
    row.kind == Kind::Ball && (by_admm || row.level <= LOOSE * problem.radius())
}

/// The piece of `ball`, in which each other ball gives way to a half-space. `None` if those half-spaces miss `ball`
/// (Almaadeed et al., 2022, lemma 2.5).
fn piece_problem(problem: &ScaledProblem, ball: usize, by_admm: bool, meter: &mut Meter) -> Option<ScaledProblem> {
    let space = &problem.space;
    let mut piece = problem.clone();
    piece.enclosing = ball;
    let own = &problem.rows[ball];
    for (_, row) in piece.rows.iter_mut().enumerate().filter(|(j, row)| *j != ball && is_split(problem, row, by_admm)) {
        let plane = row.radical_plane(space, own).with_unit_normal(space);
        // The tail makes the plane as accurate as one that was stated, so its size is not that of the spheres' squares.
        let size = plane.level.abs() + own.size + plane.tail.error / distance_rounding(1.0);
        *row = plane.with_size(size);
    }
    (project(&piece, own.center(), meter).1
        <= own.level + problem.tolerance.at(Strictness::Verdict, own.level, own.level, own.rounding()))
    .then_some(piece)
}

fn solve_piece(
    problem: &ScaledProblem,
    ball: usize,
    setup: &SolverSetup,
    to_beat: ToBeat,
    by_admm: bool,
) -> Result<Piece> {
    let empty = Piece { x: None, is_fallback: false, bound: f64::INFINITY, near_miss: false, methods: Vec::new() };
    let monitor = &setup.hessian.context.monitor;
    if monitor.halted() {
        return Ok(Piece { bound: f64::NEG_INFINITY, ..empty });
    }
    let meter = &mut Meter::new(monitor);
    let Some(problem) = piece_problem(problem, ball, by_admm, meter) else { return Ok(empty) };
    let root = match unless_halted(Face::interruptible(&problem, &problem.equalities(), meter))? {
        Some(Some(root)) => root,
        Some(None) => return Ok(empty),
        None => return Ok(Piece { bound: f64::NEG_INFINITY, ..empty }),
    };
    if by_admm {
        return Ok(Piece { x: Some(admm::solve(&problem, setup)?), bound: f64::NEG_INFINITY, ..empty });
    }
    let mut state = SearchState::new(&problem, setup);
    state.upper_bound = to_beat.value;
    state.allowed_gap = to_beat.allowed_gap;
    let mut solver = state.solver(&root, f64::NEG_INFINITY);
    unless_halted(tree::search(&mut state, &root, &mut solver))?;
    let is_fallback = state.is_fallback;
    Ok(Piece {
        x: state.incumbent.map(|point| point.x),
        is_fallback,
        bound: state.lower_bound,
        near_miss: state.near_miss,
        ..empty
    })
}

pub(crate) fn search(state: &mut SearchState, root: &Face, solver: &mut SphereSolver, by_admm: bool) -> Result<()> {
    let problem = state.problem;
    let hessian = state.hessian;
    let setup = state.setup;
    state.begin(if by_admm { Search::Admm } else { Search::Split });
    let on_root = state.restrict(root)?;
    if let Some(global) = state.global(&on_root, solver, f64::INFINITY)? {
        state.raise(global.bound);
    }
    solver.free_scratch();
    let mut balls: Vec<usize> =
        (0..problem.rows.len()).filter(|&j| is_split(problem, &problem.rows[j], by_admm)).collect();
    if balls.is_empty() {
        balls.push(problem.enclosing);
    }
    // Pieces run side by side only on a stored matrix, since a callback is bound to the caller's thread.
    let stored = hessian.multiplied_matrix().filter(|_| setup.custom.is_none());
    let shared = stored.map(|matrix| (matrix, hessian.context.fork(problem.rows.len(), BATCH)));
    let (scale, norm, options) = (hessian.scale(), hessian.norm(), setup.options);
    for batch in balls.chunks(BATCH) {
        if state.is_closed() {
            return Ok(());
        }
        let to_beat = ToBeat { value: state.upper_bound, allowed_gap: state.allowed_gap };
        let pieces: Result<Vec<Piece>> = match &shared {
            Some((matrix, fork)) => {
                let solve = |ball: usize| {
                    let context = fork.context(ball);
                    let mut hessian = Hessian::new(*matrix, &context);
                    hessian.rescale(scale);
                    hessian.estimates.observe_norm(norm);
                    let piece =
                        solve_piece(problem, ball, &SolverSetup::new(&hessian, None, options)?, to_beat, by_admm)?;
                    Ok(Piece { methods: context.methods.take(), ..piece })
                };
                hessian.space().map_jobs(batch.to_vec(), solve).into_iter().collect()
            }
            None => batch.iter().map(|&ball| solve_piece(problem, ball, setup, to_beat, by_admm)).collect(),
        };
        for piece in pieces? {
            piece.methods.into_iter().for_each(|run| hessian.context.record(run));
            state.close(piece.bound);
            state.near_miss |= piece.near_miss;
            let Some(x) = piece.x else { continue };
            let point = state.evaluate(x)?;
            if by_admm || !state.offer(&point, piece.is_fallback)?.is_empty() {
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
    state.settle(f64::INFINITY);
    Ok(())
}
