//! Spatial branch and bound in the eigenbasis of A.
//!
//! Only the few directions in which the Lagrangian is concave need branching, however many constraints are active.
//! Boxes are taken lowest bound first, in batches of a fixed size, so the result does not depend on the threads.

mod barrier;
mod convex_concave;
mod convex_program;
mod coordinates;
mod relaxation;

use std::ops::ControlFlow;

use self::convex_concave::LocalMinimiser;
use self::convex_program::Stopping;
use self::coordinates::Coordinates;
use self::relaxation::{Cell, Relaxation};
use crate::constraints::{Constraint, Face};
use crate::context::LOCAL;
use crate::error::{Result, unless_halted};
use crate::search::local::active_set;
use crate::search::{Branching, Queue, SearchState, explore};
use crate::sphere::SphereSolver;

/// A batch of boxes takes about this many multiplications: it has BATCH_WORK/(dimension·(working rows)²) boxes.
const BATCH_WORK: usize = 1 << 24;
/// The most boxes in one batch.
const LARGEST_BATCH: usize = 64;
/// A box's relaxation is solved to a duality gap of GAP_SHARE·(cutoff − the box's bound).
const GAP_SHARE: f64 = 0.01;
/// Branching cuts an interval at the relaxation's solution, but leaves at least this share of it on each side.
const LEAST_SIDE: f64 = 0.25;
/// Intervals are not split below this width, in radii: the chord is then exact to rounding.
const LEAST_WIDTH: f64 = 1e-8;
/// At the root, the intervals of the concave directions are tightened, and those of this many more eigenvectors.
const SPARE_DIRECTIONS: usize = 4;
/// Each of the first 2·LOCAL_INTERVAL boxes starts a local search. Then the number of boxes between two local searches
/// grows by LOCAL_INTERVAL each time.
const LOCAL_INTERVAL: usize = 8;
/// A constraint within this many enclosing radii of a local minimiser is taken to be active there.
const ACTIVE_DISTANCE: f64 = 1e-7;

/// If the gap stays open and the allowed gap is below this many times the relaxation's rounding error, rounding is
/// reported as the reason.
const LEAST_GAP_IN_ROUNDINGS: f64 = 4.0;

/// The outcome of solving the relaxation over one box.
struct Examined {
    /// A lower bound on the objective in the box, in the relaxation's units.
    bound: f64,
    /// The two halves of the box. `None` if it is pruned, or too small to split.
    children: Option<[Cell; 2]>,
    /// The point that a local search from this box found, if one ran and beat the upper bound.
    local: Option<LocalMinimiser>,
}

/// The read-only data with which the boxes of one batch are examined in parallel.
#[derive(Clone, Copy)]
struct Batch<'r> {
    relaxation: &'r Relaxation<'r>,
    /// The intervals of the root's box, over which local searches run.
    root_ranges: &'r [[f64; 2]],
    stopping: Stopping,
    /// The value that a local search must beat, in the relaxation's units.
    upper_bound: f64,
}

/// The state of one spatial branch and bound.
struct Spatial<'s, 'a, 'p> {
    state: &'s mut SearchState<'a>,
    /// The face of the equalities, which holds every feasible point.
    root: &'s Face,
    /// The sphere solver on the subspace of `root`.
    solver: &'s mut SphereSolver<'p>,
    coordinates: &'s Coordinates,
    relaxation: &'s Relaxation<'s>,
    /// The box that holds every point of interest, with its working set of rows.
    root_cell: Cell,
    /// The open boxes, with their bounds in the relaxation's units.
    queue: Queue<Cell>,
    schedule: LocalSchedule,
    /// The search ends once it has examined this many boxes. `None` for no limit.
    max_boxes: Option<usize>,
}

/// Runs the spatial branch and bound on at most about `max_boxes` boxes, if a limit is given. With `Some(0)` it only
/// raises the lower bound to that of the root's relaxation.
pub(crate) fn search(
    state: &mut SearchState,
    root: &Face,
    solver: &mut SphereSolver,
    max_boxes: Option<usize>,
) -> Result<()> {
    let monitor = &*state.hessian.context.monitor;
    monitor.show(|now| (now.phase, now.residual_ratio) = ("relaxation", None));
    let Some(coordinates) = &unless_halted(Coordinates::new(state))? else { return Ok(()) };
    solver.inherit(coordinates.floor);
    let (relaxation, mut cell) = Relaxation::new(&coordinates.problem, &coordinates.basis, monitor);
    let relaxation = &relaxation;
    let root_cell = cell.clone();
    let queue = Queue::default();
    let schedule = LocalSchedule { examined: 0, next: 0, wait: 1 };
    let mut spatial = Spatial { state, root, solver, coordinates, relaxation, root_cell, queue, schedule, max_boxes };

    let solved = relaxation.solve(&mut cell, spatial.stopping(0.0), None);
    let root_bound = solved.bound;
    spatial.state.raise_bound(spatial.bound_on_objective(root_bound));
    if spatial.state.is_gap_closed() || max_boxes == Some(0) {
        return Ok(());
    }
    let shift = relaxation.tighten(&mut cell, &solved, spatial.stopping(0.0).cutoff);
    relaxation.prune_rows(&mut cell, &solved);
    let upper_bound = coordinates.relaxed_value(spatial.state.upper_bound);
    spatial.polish(convex_concave::descend(relaxation, cell.clone(), solved.z, shift, upper_bound))?;
    if !spatial.state.is_gap_closed() {
        tighten_root(relaxation, &mut cell, shift);
        spatial.root_cell = cell.clone();
        spatial.push(root_bound, cell);
        explore(&mut spatial)?;
    }
    if spatial.state.allowed_gap < LEAST_GAP_IN_ROUNDINGS * coordinates.rounding && !spatial.state.is_gap_closed() {
        monitor.note_rounding();
    }
    Ok(())
}

impl Spatial<'_, '_, '_> {
    /// The stopping tests for a box's relaxation. The cutoff is a bound that closes the gap, or comes as near as
    /// rounding allows. Once there is an incumbent, a duality gap of `share`·(cutoff − bound) is enough.
    fn stopping(&self, share: f64) -> Stopping {
        let Self { state, coordinates, relaxation, .. } = self;
        let enough = (state.closing_bound() + 2.0 * coordinates.rounding).min(state.upper_bound - coordinates.rounding);
        let pruning_gap =
            if state.upper_bound.is_finite() { state.upper_bound - state.cutoff() } else { f64::INFINITY };
        Stopping {
            cutoff: coordinates.relaxed_value(enough).min(relaxation.ceiling),
            gap: 0.1 * coordinates.relaxed_gap(pruning_gap).min(state.problem.accuracy.gap * relaxation.ceiling * 1e-4),
            share: if state.upper_bound.is_finite() { share } else { 0.0 },
        }
    }

    /// Refines an approximate local minimiser by the active-set search over the faces near it, offers the results as
    /// incumbents, and tries the Lagrangian bound. Does nothing unless `local` is below the cutoff.
    fn polish(&mut self, local: Option<LocalMinimiser>) -> Result<()> {
        let Self { state, root, solver, coordinates, .. } = self;
        let Some(local) = local.filter(|local| local.value < coordinates.relaxed_value(state.cutoff())) else {
            return Ok(());
        };
        let point = state.evaluate(coordinates.point(&local.z))?;
        let upper_bound = state.upper_bound;
        // Where a constraint coincides with a side of the box, the box may have taken its multiplier.
        let rotated = coordinates.basis.expand(&local.z);
        let is_touched =
            |&constraint: &Constraint| coordinates.problem.distance(constraint, &rotated).abs() <= ACTIVE_DISTANCE;
        let mut touched: Vec<_> = state.problem.constraints().filter(is_touched).collect();
        touched.retain(|constraint| !state.problem.is_equality(*constraint) && !local.constraints.contains(constraint));
        active_set::descend(state, root, solver, [local.constraints, touched].concat(), Some(&point.x))?;
        // The approximate point itself is offered only if the polish found nothing better, or it is too low to ignore.
        if state.upper_bound == upper_bound || point.value < state.closing_bound() {
            state.offer(&point, false)?;
        }
        state.bound_by_lagrangian(solver).map(drop)
    }

    /// Queues a box with its lower bound. Its memory is counted as that of the root's box, with twice the working rows.
    fn push(&mut self, bound: f64, cell: Cell) {
        let bytes = size_of_val(&self.root_cell.ranges[..]) + 2 * size_of_val(&self.root_cell.working[..]);
        self.queue.push(bound, bytes, cell);
    }
}

impl<'a> Branching<'a> for Spatial<'_, 'a, '_> {
    type Node = Cell;
    const PHASE: &'static str = "spatial";

    fn state_and_queue(&mut self) -> (&mut SearchState<'a>, &mut Queue<Cell>) {
        (self.state, &mut self.queue)
    }

    /// Converts a bound of the relaxation to the search's units. One above every value of the objective shows that the
    /// box holds no feasible point, and becomes +∞.
    fn bound_on_objective(&self, bound: f64) -> f64 {
        if bound >= self.relaxation.ceiling { f64::INFINITY } else { self.coordinates.bound(bound) }
    }

    fn cutoff(&self) -> f64 {
        self.stopping(GAP_SHARE).cutoff
    }

    fn is_finished(&self) -> bool {
        self.state.is_gap_closed() || self.max_boxes.is_some_and(|max| self.schedule.examined >= max)
    }

    fn batch_size(&self) -> usize {
        let work = self.root_cell.ranges.len() * self.root_cell.working.len().pow(2);
        (BATCH_WORK / work.max(1)).clamp(2, LARGEST_BATCH)
    }

    fn expand(&mut self, nodes: Vec<(f64, Cell)>) -> Result<ControlFlow<()>> {
        let stopping = self.stopping(GAP_SHARE);
        let upper_bound = self.coordinates.relaxed_value(self.state.cutoff());
        let root_ranges = &self.root_cell.ranges;
        let batch = Batch { relaxation: self.relaxation, root_ranges, stopping, upper_bound };
        self.relaxation.monitor.nodes.add(nodes.len());
        let jobs = nodes.into_iter().map(|(bound, cell)| (bound, cell, self.schedule.is_due())).collect();
        let examine = |(bound, cell, descend)| batch.examine(cell, bound, descend);
        for Examined { bound, children, local } in self.state.problem.space.map_jobs(jobs, examine) {
            // The part that tightening has cut from a box has values above the cutoff, and is closed with that bound.
            let closed = if children.is_some() { stopping.cutoff } else { bound.min(stopping.cutoff) };
            self.state.close_part(self.bound_on_objective(closed));
            children.into_iter().flatten().for_each(|child| self.push(bound, child));
            self.polish(local)?;
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// Decides which boxes start a local search: every box at first, and then ever fewer.
struct LocalSchedule {
    /// The number of boxes examined so far.
    examined: usize,
    /// The value of `examined` at which the next local search is due.
    next: usize,
    /// The number of boxes from the next local search to the one after it.
    wait: usize,
}

impl LocalSchedule {
    /// Counts one more box, and tells whether it should start a local search.
    fn is_due(&mut self) -> bool {
        let is_due = self.examined >= self.next;
        if is_due {
            self.next = self.examined + self.wait;
            self.wait += if self.examined < 2 * LOCAL_INTERVAL { 0 } else { LOCAL_INTERVAL };
        }
        self.examined += 1;
        is_due
    }
}

/// Shrinks the intervals of the lowest eigenvectors to the extent of the relaxed feasible set: those with λᵢ +
/// 0.8·`shift` ≤ 0, and [`SPARE_DIRECTIONS`] more.
fn tighten_root(relaxation: &Relaxation, cell: &mut Cell, shift: f64) {
    let concave = relaxation.curvatures.partition_point(|curvature| curvature + 0.8 * shift <= 0.0);
    let count = (concave + SPARE_DIRECTIONS).min(cell.ranges.len());
    let extent = |k: usize| match relaxation.monitor.halted() {
        true => f64::NEG_INFINITY,
        false => relaxation.least_coordinate(cell, k / 2, [1.0, -1.0][k % 2]),
    };
    let extents: Vec<f64> = LOCAL.map_jobs((0..2 * count).collect(), extent);
    for ([low, high], ends) in cell.ranges.iter_mut().zip(extents.chunks(2)) {
        *low = low.max(ends[0]).min(*high);
        *high = high.min(-ends[1]).max(*low);
    }
}

impl Batch<'_> {
    /// Solves the relaxation over one box, whose parent had the bound `inherited`, and splits the box unless it is
    /// pruned. A local search runs if `descend` is set, or if the relaxed solution is nearly exact and below the
    /// cutoff.
    fn examine(&self, mut cell: Cell, inherited: f64, descend: bool) -> Examined {
        let relaxation = self.relaxation;
        let solved = relaxation.solve(&mut cell, self.stopping, Some(2));
        let bound = solved.bound.max(inherited);
        if bound >= self.stopping.cutoff {
            return Examined { bound, children: None, local: None };
        }
        let shift = relaxation.tighten(&mut cell, &solved, self.stopping.cutoff);
        relaxation.prune_rows(&mut cell, &solved);

        // Branch on the direction with the largest (sᵢ − zᵢ²)·(reference − λᵢ), an estimate of its share of the gap.
        // The reference curvature is that of the third direction in which the Lagrangian is convex.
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
        let is_tight = solved.excess.iter().sum::<f64>() <= GAP_SHARE * (self.stopping.cutoff - bound).min(GAP_SHARE);
        let children = chosen.map(|i| {
            let [low, high] = cell.ranges[i];
            let mut children = [cell.clone(), cell.clone()];
            let cut = solved.z[i].max(low + LEAST_SIDE * (high - low)).min(high - LEAST_SIDE * (high - low));
            children[0].ranges[i][1] = cut;
            children[1].ranges[i][0] = cut;
            children
        });
        let start = Cell { ranges: self.root_ranges.to_vec(), working: cell.working };
        let is_promising = is_tight && relaxation.value(&solved.z) < self.stopping.cutoff;
        let local = (descend || is_promising)
            .then(|| convex_concave::descend(relaxation, start, solved.z, shift, self.upper_bound))
            .flatten();
        Examined { bound, children, local }
    }
}
