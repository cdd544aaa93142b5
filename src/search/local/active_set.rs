//! A local search over faces: solve one, add the constraints that its minimiser breaks, and drop those that pull.
//!
//! From the empty set, it is the attempt to end at the root. From a good point, it is the exact finish.

use std::collections::HashSet;

use crate::error::Result;
use crate::linalg::vector;
use crate::search::face::Face;
use crate::search::multipliers::Balance;
use crate::search::scaled::{Frame, Wall};
use crate::search::state::{Finding, Ledger};
use crate::sphere::question::Second;
use crate::sphere::solver::Oracle;

/// Corrections of the active set. Where the method converges at all, it takes far fewer.
const CORRECTIONS: usize = 30;
/// A global minimiser this many radii from the given point is not the one that the point was heading for.
const ELSEWHERE: f64 = 0.1;

/// Starts from the face of `walls` and the equalities of `root`. With `near`, it follows the nearer minimiser of each
/// face, and otherwise the global one. Every point goes to the ledger.
pub(crate) fn descend(
    ledger: &mut Ledger,
    root: &Face,
    root_oracle: &mut Oracle,
    mut walls: Vec<Wall>,
    near: Option<&[f64]>,
) -> Result<()> {
    let (frame, mut seen) = (ledger.frame, HashSet::new());
    for _ in 0..CORRECTIONS {
        // The walls come in falling order of trust, and the last ones go if they do not all meet.
        let meeting = |count: usize| Face::new(frame, &[&root.walls[..], &walls[..count]].concat());
        let shortened =
            std::iter::successors(Some(0), |&cut| (cut < walls.len()).then(|| (2 * cut).clamp(1, walls.len())));
        let Some(face) = shortened.into_iter().find_map(|cut| meeting(walls.len() - cut)) else { break };
        let mut key = face.walls.clone();
        key.sort();
        if !seen.insert(key) || (seen.len() > 1 && ledger.engine.monitor.halted()) {
            break;
        }
        let found = match face.freedom() == root.freedom() {
            true => minimiser(ledger, &face, root_oracle, near)?,
            false => minimiser(ledger, &face, &mut ledger.oracle(&face, root_oracle.floor()), near)?,
        };
        let Some(found) = found else { break };
        if face.walls.len() == root.walls.len() && near.is_none() {
            ledger.raise(found.bound);
        }
        walls = corrected(frame, &face, &found.point.x, &found.point.gradient);
    }
    Ok(())
}

fn minimiser(ledger: &mut Ledger, face: &Face, oracle: &mut Oracle, near: Option<&[f64]>) -> Result<Option<Finding>> {
    let on = ledger.restrict(face)?;
    let Some(mut found) = ledger.global(&on, oracle, f64::INFINITY)? else { return Ok(None) };
    if let Some(near) =
        near.filter(|near| !found.feasible && vector::distance(near, &found.point.x) > ELSEWHERE * face.radius)
        && let Second::Found(second) = ledger.second(&on, oracle, &found)?
        && vector::distance(near, &second.point.x) < vector::distance(near, &found.point.x)
    {
        found = second;
    }
    oracle.rest();
    Ok(Some(found))
}

/// The inequalities that push at x, hardest first, and then those that it breaks, worst first.
fn corrected(frame: &Frame, face: &Face, x: &[f64], gradient: &[f64]) -> Vec<Wall> {
    let (mut walls, anchor) = (face.walls.clone(), Wall::Row(frame.anchor));
    if !face.is_round && frame.distance(anchor, x) >= -frame.slack {
        walls.push(anchor);
    }
    let mut pushing = Balance::new(frame, &walls, x, gradient, false).multipliers;
    pushing.retain(|&(wall, multiplier)| multiplier >= 0.0 && !frame.is_equality(wall));
    let mut broken: Vec<_> = frame.violations(x, frame.search_slack()).collect();
    for list in [&mut pushing, &mut broken] {
        list.sort_by(|a, b| b.1.total_cmp(&a.1));
    }
    pushing.into_iter().chain(broken).map(|(wall, _)| wall).collect()
}
