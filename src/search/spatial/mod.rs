//! Spatial branch and bound in the eigenbasis of A.
//!
//! Only the few directions in which the Lagrangian is concave need branching, however many constraints are active.
//! Boxes are taken lowest bound first, in batches of a fixed size, so the result does not depend on the threads.

mod barrier;
mod convex_concave;
mod coordinates;
mod relaxation;

use std::ops::ControlFlow;

use self::barrier::Stopping;
use self::convex_concave::Local;
use self::coordinates::Coordinates;
use self::relaxation::{Cell, Relaxation};
use crate::constraints::face::Face;
use crate::constraints::set::Constraint;
use crate::context::space::LOCAL;
use crate::error::{Result, unless_halted};
use crate::search::best_first::{Branching, Queue, explore};
use crate::search::local::active_set;
use crate::search::state::SearchState;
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

/// The gap must be this many times the rounding error of a bound, for the relaxation to close it.
const ROUNDINGS: f64 = 4.0;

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

/// One spatial search.
struct Spatial<'s, 'a, 'p> {
    state: &'s mut SearchState<'a>,
    root: &'s Face,
    solver: &'s mut SphereSolver<'p>,
    coordinates: &'s Coordinates,
    relaxation: &'s Relaxation<'s>,
    /// The root's box.
    whole: Cell,
    queue: Queue<Cell>,
    schedule: LocalSchedule,
    /// The search ends once it has examined this many boxes.
    most_boxes: usize,
}

/// Examines at most about `boxes` boxes. With none, this only raises the bound to the root's.
pub(crate) fn search(state: &mut SearchState, root: &Face, solver: &mut SphereSolver, boxes: usize) -> Result<()> {
    let monitor = &*state.hessian.context.monitor;
    monitor.show(|now| (now.phase, now.residual_ratio) = ("relaxation", None));
    let Some(coordinates) = &unless_halted(Coordinates::new(state))? else { return Ok(()) };
    solver.inherit(coordinates.floor);
    let (relaxation, mut whole) = Relaxation::new(&coordinates.problem, &coordinates.basis, monitor);
    let (relaxation, queue) = (&relaxation, Queue::default());
    let schedule = LocalSchedule { examined: 0, next: 0, wait: 1 };
    let mut spatial = Spatial {
        state,
        root,
        solver,
        coordinates,
        relaxation,
        whole: whole.clone(),
        queue,
        schedule,
        most_boxes: boxes,
    };

    let objective = [relaxation.curvatures, &relaxation.linear];
    let solved = relaxation.minimise(objective, &relaxation.rows, &mut whole, spatial.stopping(0.0), usize::MAX);
    let root_bound = solved.bound;
    spatial.state.raise(spatial.bound_on_objective(root_bound));
    if spatial.state.is_closed() || boxes == 0 {
        return Ok(());
    }
    let shift = relaxation.tighten(&mut whole, &solved, spatial.stopping(0.0).cutoff);
    relaxation.prune_rows(&mut whole, &solved);
    let upper_bound = coordinates.relaxed(spatial.state.upper_bound);
    spatial.finish(convex_concave::descend(relaxation, whole.clone(), solved.z, shift, upper_bound))?;
    if !spatial.state.is_closed() {
        tighten_root(relaxation, &mut whole, shift);
        spatial.whole = whole.clone();
        spatial.push(root_bound, whole);
        explore(&mut spatial)?;
    }
    if spatial.state.allowed_gap < ROUNDINGS * coordinates.rounding && !spatial.state.is_closed() {
        monitor.note_rounding();
    }
    Ok(())
}

impl Spatial<'_, '_, '_> {
    /// When a box is done with. Its bound must close the gap, or come as near as rounding lets it.
    fn stopping(&self, share: f64) -> Stopping {
        let Self { state, coordinates, relaxation, .. } = self;
        let enough = (state.sufficient() + 2.0 * coordinates.rounding).min(state.upper_bound - coordinates.rounding);
        let pruning_gap =
            if state.upper_bound.is_finite() { state.upper_bound - state.cutoff() } else { f64::INFINITY };
        Stopping {
            cutoff: coordinates.relaxed(enough).min(relaxation.ceiling),
            gap: 0.1 * coordinates.relaxed_gap(pruning_gap).min(state.problem.accuracy.gap * relaxation.ceiling * 1e-4),
            share: if state.upper_bound.is_finite() { share } else { 0.0 },
        }
    }

    /// Makes a local minimiser of the relaxation exact, on the faces near it.
    fn finish(&mut self, local: Option<Local>) -> Result<()> {
        let Self { state, root, solver, coordinates, .. } = self;
        let Some(local) = local.filter(|local| local.value < coordinates.relaxed(state.cutoff())) else {
            return Ok(());
        };
        let point = state.evaluate(coordinates.point(&local.z))?;
        let upper_bound = state.upper_bound;
        // Where a constraint coincides with a side of the box, the box may have taken its multiplier.
        let turned = coordinates.turned(&local.z);
        let is_touched = |&constraint: &Constraint| coordinates.problem.distance(constraint, &turned).abs() <= TOUCHING;
        let mut touched: Vec<_> = state.problem.constraints().filter(is_touched).collect();
        touched.retain(|constraint| !state.problem.is_equality(*constraint) && !local.constraints.contains(constraint));
        active_set::descend(state, root, solver, [local.constraints, touched].concat(), Some(&point.x))?;
        // The interior point stands in only where the active-set polish has failed.
        if state.upper_bound == upper_bound || point.value < state.sufficient() {
            state.offer(&point, false)?;
        }
        state.bound_by_lagrangian(solver).map(drop)
    }

    /// Queues a box. Its memory is counted as that of the root's box, with room for twice the rows.
    fn push(&mut self, bound: f64, cell: Cell) {
        let bytes = size_of_val(&self.whole.ranges[..]) + 2 * size_of_val(&self.whole.working[..]);
        self.queue.push(bound, bytes, cell);
    }
}

impl<'a> Branching<'a> for Spatial<'_, 'a, '_> {
    type Node = Cell;
    const PHASE: &'static str = "spatial";

    fn parts(&mut self) -> (&mut SearchState<'a>, &mut Queue<Cell>) {
        (self.state, &mut self.queue)
    }

    /// A bound of the relaxation above every value of the objective shows that the box holds no point.
    fn bound_on_objective(&self, bound: f64) -> f64 {
        if bound >= self.relaxation.ceiling { f64::INFINITY } else { self.coordinates.bound(bound) }
    }

    fn cutoff(&self) -> f64 {
        self.stopping(ROUGHNESS).cutoff
    }

    fn is_finished(&self) -> bool {
        self.state.is_closed() || self.schedule.examined >= self.most_boxes
    }

    fn batch_size(&self) -> usize {
        let work = self.whole.ranges.len() * self.whole.working.len().pow(2);
        (BATCH_WORK / work.max(1)).clamp(2, LARGEST_BATCH)
    }

    fn expand(&mut self, nodes: Vec<(f64, Cell)>) -> Result<ControlFlow<()>> {
        let stopping = self.stopping(ROUGHNESS);
        let upper_bound = self.coordinates.relaxed(self.state.cutoff());
        let batch = Batch { relaxation: self.relaxation, whole: &self.whole.ranges, stopping, upper_bound };
        self.relaxation.monitor.nodes.add(nodes.len());
        let jobs = nodes.into_iter().map(|(bound, cell)| (bound, cell, self.schedule.is_due())).collect();
        let examine = |(bound, cell, descend)| batch.examine(cell, bound, descend);
        for Examined { bound, children, local } in self.state.problem.space.map_jobs(jobs, examine) {
            // What tightening has cut from a box lies above the cutoff.
            let closed = if children.is_some() { stopping.cutoff } else { bound.min(stopping.cutoff) };
            self.state.close(self.bound_on_objective(closed));
            children.into_iter().flatten().for_each(|child| self.push(bound, child));
            self.finish(local)?;
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// Which boxes start a local search.
struct LocalSchedule {
    examined: usize,
    next: usize,
    wait: usize,
}

impl LocalSchedule {
    /// Counts one more box.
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
