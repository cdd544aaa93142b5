//! Spatial branch and bound in the eigenbasis of A.
//!
//! Only the few directions in which the Lagrangian is concave need branching, however many constraints are active.
//! Boxes are taken lowest bound first, in batches of a fixed size, so the result does not depend on the threads.

mod barrier;
mod convex_concave;
mod relaxation;

use self::barrier::Stopping;
use self::convex_concave::Local;
use self::relaxation::{Cell, Relaxation};
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::linalg::eigenbasis::Eigenbasis;
use crate::search::face::Face;
use crate::search::local::active_set;
use crate::search::queue::Queue;
use crate::search::state::SearchState;
use crate::solution::Stop;
use crate::sphere::solver::SphereSolver;

/// A batch takes about this many multiplications, and has at most this many boxes.
const BATCH_WORK: usize = 1 << 24;
const LARGEST_BATCH: usize = 64;
/// A box's relaxation is solved to this share of the distance from its bound to the cutoff.
const ROUGHNESS: f64 = 0.01;
/// A split leaves at least this share of the interval on each side.
const LEAST_SIDE: f64 = 0.25;
/// Intervals are not split below this width, in radii: the chord is then exact to rounding.
const LEAST_WIDTH: f64 = 1e-8;
/// Directions beyond the concave ones whose intervals are tightened at the root.
const SPARE_DIRECTIONS: usize = 4;
/// A local search starts from one box in this many, and the wait grows by as much after each that finds nothing.
const LOCAL_INTERVAL: usize = 8;
/// An interior point this close to a constraint, in radii, is taken to lie on it.
const TOUCHING: f64 = 1e-7;

/// What came of one box.
struct Examined {
    bound: f64,
    children: Option<[Cell; 2]>,
    local: Option<Local>,
}

/// What all boxes of a batch are examined with.
#[derive(Clone, Copy)]
struct Batch<'r> {
    relaxation: &'r Relaxation<'r>,
    /// The root's box, for local searches.
    whole: &'r [[f64; 2]],
    stopping: Stopping,
    upper_bound: f64,
}

/// With `branch` off, this only raises the bound to the root's.
pub(crate) fn search(state: &mut SearchState, root: &Face, solver: &mut SphereSolver, branch: bool) -> Result<()> {
    let problem = state.problem;
    let monitor = &*state.operator.context.monitor;
    monitor.show(|now| (now.phase, now.residual_ratio) = ("relaxation", None));
    let basis = Eigenbasis::new(state.setup.cache.entries(state.operator)?)?;
    state.operator.observe_norm(basis.norm());
    solver.inherit(basis.values[0]);
    let (relaxation, mut whole) = Relaxation::new(problem, &basis, monitor);
    let stopping = |state: &SearchState, share: f64| Stopping {
        cutoff: state.sufficient().min(relaxation.ceiling),
        gap: 0.1 * (state.upper_bound - state.cutoff()).min(problem.accuracy.gap * relaxation.ceiling * 1e-4),
        share: if state.upper_bound.is_finite() { share } else { 0.0 },
    };
    let promote = |bound: f64| if bound >= relaxation.ceiling { f64::INFINITY } else { bound };

    let objective = [relaxation.curvatures, &relaxation.linear];
    let solved = relaxation.minimise(objective, &relaxation.rows, &mut whole, stopping(state, 0.0), usize::MAX);
    state.raise(promote(solved.bound));
    if state.is_closed() || !branch {
        return Ok(());
    }
    let shift = relaxation.tighten(&mut whole, &solved, stopping(state, 0.0).cutoff);
    relaxation.prune_rows(&mut whole, &solved);
    let mut finish = |state: &mut SearchState, local: Option<Local>| -> Result<()> {
        let Some(local) = local.filter(|local| local.value < state.cutoff()) else { return Ok(()) };
        let point = state.candidate(basis.expand(&local.z))?;
        let upper_bound = state.upper_bound;
        // Where a constraint coincides with a side of the box, the box may have taken its multiplier.
        let mut touched = problem.active(&point.x, TOUCHING);
        touched.retain(|constraint| !problem.is_equality(*constraint) && !local.constraints.contains(constraint));
        active_set::descend(state, root, solver, [local.constraints, touched].concat(), Some(&point.x))?;
        // The interior point stands in only where the exact finish has failed.
        if state.upper_bound == upper_bound || point.value < state.sufficient() {
            state.offer(&point);
        }
        state.certify(solver).map(drop)
    };
    finish(state, convex_concave::descend(&relaxation, whole.clone(), solved.z, shift, state.upper_bound))?;
    if state.is_closed() {
        return Ok(());
    }
    tighten_root(&relaxation, &mut whole, shift);

    let mut queue = Queue::default();
    let bytes = size_of_val(&whole.ranges[..]) + 2 * size_of_val(&whole.working[..]);
    let batch_size = (BATCH_WORK / (problem.dim() * whole.working.len().pow(2)).max(1)).clamp(2, LARGEST_BATCH);
    let mut examined = 0;
    let mut next_local = 0;
    let mut wait = 1;
    queue.push(state.lower_bound, bytes, whole.clone());
    while queue.least() < state.sufficient() && !state.is_closed() && !monitor.halted() {
        if queue.bytes() > state.tree_bytes() {
            monitor.note(Stop::MemoryLimit);
            break;
        }
        let batch = Batch {
            relaxation: &relaxation,
            whole: &whole.ranges,
            stopping: stopping(state, ROUGHNESS),
            upper_bound: state.cutoff(),
        };
        let mut boxes = Vec::new();
        while let Some((bound, cell)) =
            (boxes.len() < batch_size && queue.least() < batch.stopping.cutoff).then(|| queue.pop()).flatten()
        {
            boxes.push((bound, cell, examined >= next_local));
            if examined >= next_local {
                next_local = examined + wait;
                wait += if examined < 2 * LOCAL_INTERVAL { 0 } else { LOCAL_INTERVAL };
            }
            examined += 1;
        }
        monitor.nodes.add(boxes.len());
        let results: Vec<_> =
            problem.space.map_jobs(boxes, |(bound, cell, descend)| batch.examine(cell, bound, descend));
        for Examined { bound, children, local } in results {
            match children {
                Some(children) => {
                    state.close(promote(batch.stopping.cutoff));
                    children.into_iter().for_each(|child| queue.push(bound, bytes, child));
                }
                None => state.close(promote(bound.min(batch.stopping.cutoff))),
            }
            finish(state, local)?;
        }
        state.settle(queue.least());
        monitor.show(|now| (now.phase, now.residual_ratio) = ("spatial", None));
    }
    Ok(())
}

/// Replaces the intervals of the lowest directions by the extent of the relaxed feasible set.
fn tighten_root(relaxation: &Relaxation, cell: &mut Cell, shift: f64) {
    let concave = relaxation.curvatures.partition_point(|curvature| curvature + 0.8 * shift <= 0.0);
    let count = (concave + SPARE_DIRECTIONS).min(cell.ranges.len());
    let extent = |k: usize| match relaxation.monitor.halted() {
        true => f64::NEG_INFINITY,
        false => relaxation.extent(cell, k / 2, [1.0, -1.0][k % 2]),
    };
    let extents: Vec<f64> = LOCAL.map_jobs((0..2 * count).collect(), extent);
    for ([low, high], ends) in cell.ranges.iter_mut().zip(extents.chunks(2)) {
        *low = low.max(ends[0]).min(*high);
        *high = high.min(-ends[1]).max(*low);
    }
}

impl Batch<'_> {
    fn examine(&self, mut cell: Cell, inherited: f64, descend: bool) -> Examined {
        let relaxation = self.relaxation;
        let solved = relaxation.minimise(
            [relaxation.curvatures, &relaxation.linear],
            &relaxation.rows,
            &mut cell,
            self.stopping,
            2,
        );
        let bound = solved.bound.max(inherited);
        if bound >= self.stopping.cutoff {
            return Examined { bound, children: None, local: None };
        }
        let shift = relaxation.tighten(&mut cell, &solved, self.stopping.cutoff);
        relaxation.prune_rows(&mut cell, &solved);

        // A direction's share of the gap is its excess, weighed by how far its curvature is below the convex ones'.
        let lowest_convex = relaxation.curvatures.partition_point(|curvature| curvature + shift <= 0.0);
        let reference = relaxation.curvatures.get(lowest_convex + 2).map_or(f64::INFINITY, |&curvature| curvature);
        let reference = reference.min(relaxation.curvatures[cell.ranges.len() - 1].max(-shift) + 1.0);
        let score = |i: usize| {
            let [low, high] = cell.ranges[i];
            solved.excess[i].min(0.25 * (high - low).powi(2))
                * (reference - relaxation.curvatures[i]).max(f64::EPSILON.sqrt())
        };
        let wide = (0..cell.ranges.len()).filter(|&i| cell.ranges[i][1] - cell.ranges[i][0] > LEAST_WIDTH);
        let chosen = wide.max_by(|&i, &j| score(i).total_cmp(&score(j)));
        let is_tight = solved.excess.iter().sum::<f64>() <= ROUGHNESS * (self.stopping.cutoff - bound).min(ROUGHNESS);
        let children = chosen.map(|i| {
            let [low, high] = cell.ranges[i];
            let mut children = [cell.clone(), cell.clone()];
            let cut = solved.z[i].max(low + LEAST_SIDE * (high - low)).min(high - LEAST_SIDE * (high - low));
            children[0].ranges[i][1] = cut;
            children[1].ranges[i][0] = cut;
            children
        });
        let start = Cell { ranges: self.whole.to_vec(), working: cell.working };
        let is_promising = is_tight && relaxation.value(&solved.z) < self.stopping.cutoff;
        let local = (descend || is_promising)
            .then(|| convex_concave::descend(relaxation, start, solved.z, shift, self.upper_bound))
            .flatten();
        Examined { bound, children, local }
    }
}
