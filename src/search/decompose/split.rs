//! The decomposition of Almaadeed, Ansary Karbasy, Salahi and Hamdi (2022).
//!
//! Where ‖x − cᵢ‖² − rᵢ² is the largest among the balls, ball i implies all the others, and that region is a
//! polyhedron. So the problem is the best of one extended trust-region subproblem for each ball. Presolve has removed
//! the larger of two nested balls, as their lemma 2.2 requires.

use rayon::prelude::*;

use super::admm;
use super::polyhedron::project;
use crate::error::Result;
use crate::operator::scaled::Engine;
use crate::search::face::Face;
use crate::search::faces::tree;
use crate::search::local::{active_set, feasible};
use crate::search::scaled::{Frame, Row, Wall};
use crate::search::state::{Candidate, Ledger};

use crate::linalg::vector;
use crate::solution::Kind;
use crate::sphere::cache::Toolbox;
use crate::sphere::solver::Oracle;

/// Pieces in a batch. The record passes from batch to batch, so the result does not depend on the threads.
const BATCH: usize = 4;
/// A point that ADMM returns is taken to lie on the walls within this many radii.
const NEARLY_ACTIVE: f64 = 1e-4;

/// What one piece gave.
struct Piece {
    x: Option<Vec<f64>>,
    bound: f64,
    near_miss: bool,
}

/// The frame in which `ball` is the only ball, or `None` if the feasibility test of their lemma 2.5 finds it empty.
fn piece_frame(frame: &Frame, ball: usize) -> Option<Frame> {
    let (mut piece, own) = (Frame { anchor: ball, ..frame.clone() }, &frame.rows[ball]);
    for (_, row) in piece.rows.iter_mut().enumerate().filter(|(j, row)| *j != ball && row.kind == Kind::Ball) {
        let (normal, offset) = own.radical_plane(row);
        *row =
            Row::new(None, Kind::Halfspace, vector::scaled(-1.0, &normal), -offset - vector::dot(&normal, &own.vector));
    }
    (project(&piece, &own.vector).1 <= own.level + frame.slack).then_some(piece)
}

fn solve_piece(
    frame: &Frame,
    ball: usize,
    engine: &Engine,
    toolbox: &Toolbox,
    record: f64,
    by_admm: bool,
) -> Result<Piece> {
    let empty = Piece { x: None, bound: f64::INFINITY, near_miss: false };
    if engine.monitor.halted() {
        return Ok(Piece { bound: f64::NEG_INFINITY, ..empty });
    }
    let Some(frame) = piece_frame(frame, ball) else { return Ok(empty) };
    let Some(root) = Face::new(&frame, &frame.equalities()) else { return Ok(empty) };
    if by_admm {
        return Ok(Piece { x: Some(admm::solve(&frame, engine, toolbox)?), bound: f64::NEG_INFINITY, ..empty });
    }
    let mut ledger = Ledger { record, ..Ledger::new(&frame, engine, toolbox) };
    let mut oracle = ledger.oracle(&root, f64::NEG_INFINITY);
    tree::search(&mut ledger, &root, &mut oracle)?;
    Ok(Piece { x: ledger.best.map(|Candidate { x, .. }| x), bound: ledger.bound, near_miss: ledger.near_miss })
}

pub(crate) fn search(ledger: &mut Ledger, root: &Face, oracle: &mut Oracle, by_admm: bool) -> Result<()> {
    let (frame, engine, toolbox) = (ledger.frame, ledger.engine, ledger.toolbox);
    let on_root = ledger.restrict(root)?;
    if let Some(global) = ledger.global(&on_root, oracle, f64::INFINITY)? {
        ledger.raise(global.bound);
    }
    oracle.rest();
    let mut balls: Vec<usize> = (0..frame.rows.len()).filter(|&j| frame.rows[j].kind == Kind::Ball).collect();
    if balls.is_empty() {
        balls.push(frame.anchor);
    }
    let (blueprint, (method, alpha)) = (engine.blueprint(frame.rows.len(), BATCH), toolbox.choice());
    for batch in balls.chunks(BATCH) {
        if ledger.is_closed() {
            return Ok(());
        }
        let record = ledger.record;
        let pieces: Result<Vec<Piece>> = match blueprint {
            Some(blueprint) => {
                let solve = |&ball: &usize| {
                    let engine = blueprint.build(ball);
                    solve_piece(frame, ball, &engine, &Toolbox::new(&engine, method, alpha)?, record, by_admm)
                };
                batch.par_iter().with_max_len(1).map(solve).collect()
            }
            None => batch.iter().map(|&ball| solve_piece(frame, ball, engine, toolbox, record, by_admm)).collect(),
        };
        for piece in pieces? {
            ledger.close(piece.bound);
            ledger.near_miss |= piece.near_miss;
            let Some(x) = piece.x else { continue };
            let point = ledger.candidate(x)?;
            if by_admm || !ledger.offer(&point) {
                let mut walls: Vec<Wall> = frame.active(&point.x, NEARLY_ACTIVE * frame.radius());
                walls.sort_by(|&a, &b| frame.distance(b, &point.x).total_cmp(&frame.distance(a, &point.x)));
                active_set::descend(ledger, root, oracle, walls, Some(&point.x))?;
                if ledger.best.is_none() {
                    feasible::find(ledger, point.x)?;
                }
            }
        }
        ledger.certify(oracle)?;
    }
    ledger.settle(f64::INFINITY);
    Ok(())
}
