//! The convex relaxation over a box in the eigenbasis of A.
//!
//! With sᵢ standing for zᵢ², the objective and *every* constraint are linear in (z, s). Relaxing sᵢ = zᵢ² to
//! zᵢ² ≤ sᵢ gives the bound of the semidefinite relaxation with no matrix variable. The chord over an interval of zᵢ
//! caps sᵢ, and the relaxation becomes exact as the intervals of the nonconvex directions shrink.

use super::convex_program::{Inequality, Program, Solved, Stopping, minimum_on_interval};
use crate::certify::half_precision_error;
use crate::constraints::Constraint;
use crate::context::{LOCAL, Monitor};
use crate::linalg::{Eigenbasis, vector};
use crate::search::ScaledProblem;

/// A row joins the working set when it is violated by more than this many enclosing radii.
const VIOLATION_TOLERANCE: f64 = 1e-9;
/// At most max(LEAST_JOINING, the size of the working set) rows join the working set after one solve.
const LEAST_JOINING: usize = 30;

/// The problem in the eigenbasis of A: the objective Σ ½λᵢzᵢ² + aᵢzᵢ, and each constraint as a row.
pub(crate) struct Relaxation<'r> {
    /// The eigenvalues λ of the scaled A, in ascending order.
    pub curvatures: &'r [f64],
    /// The objective's linear term a in the eigenbasis.
    pub linear: Vec<f64>,
    /// The constraint of the problem that each of `rows` stands for.
    pub constraints: Vec<Constraint>,
    /// Every constraint of the problem, bounds included, in the eigenbasis.
    pub rows: Vec<Inequality>,
    /// An upper bound on the objective over the enclosing ball.
    pub ceiling: f64,
    pub monitor: &'r Monitor,
}

/// A node of the spatial search: a box, and the rows that are thought to matter in it.
#[derive(Clone)]
pub(crate) struct Cell {
    /// The interval of each coordinate zᵢ in the eigenbasis.
    pub ranges: Vec<[f64; 2]>,
    /// The working set: the indices of the rows that the convex program over this box includes.
    pub working: Vec<usize>,
}

impl<'r> Relaxation<'r> {
    /// The relaxation of `problem`, and the root cell: the box that the balls allow, with the equalities and the
    /// enclosing ball as its working set.
    pub fn new(problem: &ScaledProblem, basis: &'r Eigenbasis, monitor: &'r Monitor) -> (Self, Cell) {
        let mut ranges = vec![[f64::NEG_INFINITY, f64::INFINITY]; problem.dim()];
        let along = |i: usize, sign: f64| basis.vectors.iter().map(|vector| sign * vector[i]).collect();
        let constraints: Vec<Constraint> = problem.constraints().collect();
        let mut row_of = |constraint: Constraint| {
            let (curvature, normal, level) = match constraint {
                Constraint::Lower(i) => (0.0, along(i, -1.0), -problem.lower[i]),
                Constraint::Upper(i) => (0.0, along(i, 1.0), problem.upper[i]),
                Constraint::Row(j) if problem.is_round(constraint) => {
                    let row = &problem.rows[j];
                    let center = basis.coordinates(row.center());
                    let center_length = LOCAL.norm(&center);
                    let half_width = row.level + row.rounding() + VIOLATION_TOLERANCE;
                    for (range, center) in ranges.iter_mut().zip(&center).filter(|_| row.sign() > 0.0) {
                        *range = [range[0].max(center - half_width), range[1].min(center + half_width)];
                    }
                    // ±(½‖z − c‖² − ½r²) ≤ 0 is divided by the radius r, so that the row's value measures distance.
                    let weight = row.sign() / row.level.max(problem.radius());
                    (
                        weight,
                        vector::scaled(-weight, &center),
                        0.5 * weight * (row.level - center_length) * (row.level + center_length),
                    )
                }
                Constraint::Row(_) | Constraint::Sparse(..) => {
                    let row = problem.dense_row(constraint);
                    (0.0, basis.coordinates(&row.dense_normal()), row.level)
                }
            };
            let error = match constraint {
                Constraint::Row(_) | Constraint::Sparse(..) => problem.dense_row(constraint).rounding(),
                Constraint::Lower(i) | Constraint::Upper(i) => problem.bound_error(i),
            };
            Inequality { curvature, normal, level, error, is_equality: problem.is_equality(constraint) }
        };
        let rows: Vec<_> = constraints.iter().map(|&constraint| row_of(constraint)).collect();
        let working = (0..rows.len())
            .filter(|&j| rows[j].is_equality || constraints[j] == Constraint::Row(problem.enclosing))
            .collect();
        let linear = basis.coordinates(&problem.gradient);
        let radius = 2.0 * problem.radius();
        let ceiling = (basis.norm() * radius + LOCAL.norm(&linear) + 1.0) * radius;
        (Self { curvatures: &basis.values, linear, constraints, rows, ceiling, monitor }, Cell { ranges, working })
    }

    /// Minimises the relaxation of the problem's own objective and rows over the cell, by [`Self::minimise`].
    pub fn solve(&self, cell: &mut Cell, stopping: Stopping, max_rounds: Option<usize>) -> Solved {
        self.minimise([self.curvatures, &self.linear], &self.rows, cell, stopping, max_rounds)
    }

    /// Minimises Σ ½·curvaturesᵢ·sᵢ + linearᵢ·zᵢ over the cell. After each solve, violated `rows` join the cell's
    /// working set, until none is violated or `max_rounds` solves have been made.
    ///
    /// The result's multipliers and slacks belong to the first rows of the working set. Rows that joined after the last
    /// solve come behind them.
    pub fn minimise(
        &self,
        [curvatures, linear]: [&[f64]; 2],
        rows: &[Inequality],
        cell: &mut Cell,
        stopping: Stopping,
        max_rounds: Option<usize>,
    ) -> Solved {
        let mut round = 0;
        loop {
            let working: Vec<_> = cell.working.iter().map(|&j| &rows[j]).collect();
            let solved =
                Program { curvatures, linear, rows: &working, ranges: &cell.ranges }.solve(stopping, self.monitor);
            if solved.bound >= stopping.cutoff {
                return solved;
            }
            let square = LOCAL.dot(&solved.z, &solved.z) + solved.excess.iter().sum::<f64>();
            let mut is_working = vec![false; rows.len()];
            cell.working.iter().for_each(|&j| is_working[j] = true);
            let others = (0..rows.len()).filter(|&j| !is_working[j]);
            let mut violated: Vec<_> = others.map(|j| (j, rows[j].excess(&solved.z, square))).collect();
            violated.sort_by(|a, b| b.1.total_cmp(&a.1));
            let count = violated.partition_point(|row| row.1 > VIOLATION_TOLERANCE);
            // Half as many rows again, and two more, join too: they are nearly violated, and the next solution is
            // likely to violate them.
            let joining =
                if count == 0 { 0 } else { (count + count / 2 + 2).min(LEAST_JOINING.max(cell.working.len())) };
            cell.working.extend(violated.iter().take(joining).map(|row| row.0));
            round += 1;
            if count == 0 || Some(round) == max_rounds || self.monitor.halted() {
                return solved;
            }
        }
    }

    /// Drops from the working set the rows with the largest slack/|multiplier|. It keeps those that bind (ratio below
    /// 1), a quarter as many again, and 8 more.
    pub fn prune_rows(&self, cell: &mut Cell, solved: &Solved) {
        let looseness = |k: usize| {
            solved.slacks.get(k).map_or(0.0, |slack| slack / solved.multipliers[k].abs().max(f64::MIN_POSITIVE))
        };
        let mut ranked: Vec<_> = cell.working.iter().enumerate().map(|(k, &j)| (looseness(k), j)).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        let binding = ranked.partition_point(|row| row.0 < 1.0);
        cell.working = ranked.iter().take(binding + binding / 4 + 8).map(|row| row.1).collect();
    }

    /// Shrinks each interval of the cell to where the Lagrangian of `solved` can still be below `cutoff`. Returns the
    /// shift μ = Σνκ that the multipliers add to every curvature.
    pub fn tighten(&self, cell: &mut Cell, solved: &Solved, cutoff: f64) -> f64 {
        let working: Vec<_> = cell.working[..solved.multipliers.len()].iter().map(|&j| &self.rows[j]).collect();
        let program = Program { curvatures: self.curvatures, linear: &self.linear, rows: &working, ranges: &[] };
        let (shift, slopes, _) = program.lagrangian(&solved.multipliers);
        for ((range, curvature), slope) in cell.ranges.iter_mut().zip(self.curvatures).zip(slopes) {
            let curvature = curvature + shift;
            let limit = minimum_on_interval(curvature, slope, *range) + (cutoff - solved.bound);
            let width = range[1] - range[0];
            for (end, inward) in range.iter_mut().zip([1.0, -1.0]) {
                let above = (0.5 * curvature * *end + slope) * *end - limit;
                let descent_rate = -inward * (curvature * *end + slope);
                // The first root d of above − descent_rate·d + ½·curvature·d² = 0, where the term falls to its limit.
                let distance =
                    2.0 * above / (descent_rate + (descent_rate * descent_rate - 2.0 * curvature * above).sqrt());
                if above > 0.0 && distance > 0.0 && distance < width {
                    *end += inward * (distance - half_precision_error(distance));
                }
            }
        }
        shift
    }

    /// A lower bound on `sign`·zᵢ over the relaxed feasible set in the cell, accurate to about 1e-3 of zᵢ's interval.
    pub fn least_coordinate(&self, cell: &Cell, i: usize, sign: f64) -> f64 {
        let zeros = vec![0.0; self.linear.len()];
        let mut unit = vec![0.0; self.linear.len()];
        unit[i] = sign;
        let [low, high] = cell.ranges[i];
        let stopping =
            Stopping { cutoff: (sign * low).max(sign * high) + (high - low), gap: 1e-3 * (high - low), share: 1e-3 };
        self.minimise([&zeros, &unit], &self.rows, &mut cell.clone(), stopping, Some(4)).bound
    }

    /// The unrelaxed objective Σ ½λᵢzᵢ² + aᵢzᵢ.
    pub fn value(&self, z: &[f64]) -> f64 {
        (0..z.len()).map(|i| (0.5 * self.curvatures[i] * z[i] + self.linear[i]) * z[i]).sum()
    }
}
