//! The convex relaxation over a box in the eigenbasis of A.
//!
//! With sᵢ standing for zᵢ², the objective and *every* constraint are linear in (z, s). Relaxing sᵢ = zᵢ² to
//! zᵢ² ≤ sᵢ gives the bound of the semidefinite relaxation with no matrix variable. The chord over an interval of zᵢ
//! caps sᵢ, and the relaxation becomes exact as the intervals of the nonconvex directions shrink.

use super::barrier::{Inequality, Program, Solved, Stopping, least_on};
use crate::certify::rounding::half_precision_error;
use crate::constraints::set::Constraint;
use crate::context::monitor::Monitor;
use crate::context::space::LOCAL;
use crate::linalg::eigenbasis::Eigenbasis;
use crate::linalg::vector;
use crate::search::scaled_problem::ScaledProblem;

/// A row joins the working set when it is broken by this many radii.
const BROKEN: f64 = 1e-9;
/// At least this many broken rows join at once, and as many again as are there.
const LEAST_JOINING: usize = 30;

pub(crate) struct Relaxation<'r> {
    pub curvatures: &'r [f64],
    pub linear: Vec<f64>,
    pub constraints: Vec<Constraint>,
    pub rows: Vec<Inequality>,
    /// No point of the enclosing ball has a higher value.
    pub ceiling: f64,
    pub monitor: &'r Monitor,
}

/// A box, and the rows that are thought to matter in it.
#[derive(Clone)]
pub(crate) struct Cell {
    pub ranges: Vec<[f64; 2]>,
    pub working: Vec<usize>,
}

impl<'r> Relaxation<'r> {
    /// The relaxation, and the box that the balls allow.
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
                    let away = LOCAL.norm(&center);
                    let reach = row.level + row.rounding() + BROKEN;
                    for (range, center) in ranges.iter_mut().zip(&center).filter(|_| row.sign() > 0.0) {
                        *range = [range[0].max(center - reach), range[1].min(center + reach)];
                    }
                    // Divided by its radius, the row measures distance.
                    let weight = row.sign() / row.level.max(problem.radius());
                    (weight, vector::scaled(-weight, &center), 0.5 * weight * (row.level - away) * (row.level + away))
                }
                Constraint::Row(j) => (0.0, basis.coordinates(&problem.rows[j].dense_normal()), problem.rows[j].level),
            };
            let error = match constraint {
                Constraint::Row(j) => problem.rows[j].rounding(),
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

    /// Minimises an objective over the cell, adding broken rows to it for up to `rounds` solves.
    ///
    /// The result belongs to the first rows of the working set. Those that the last solve broke come after.
    pub fn minimise(
        &self,
        [curvatures, linear]: [&[f64]; 2],
        rows: &[Inequality],
        cell: &mut Cell,
        stopping: Stopping,
        rounds: usize,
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
            let mut broken: Vec<_> = others.map(|j| (j, rows[j].excess(&solved.z, square))).collect();
            broken.sort_by(|a, b| b.1.total_cmp(&a.1));
            let count = broken.partition_point(|row| row.1 > BROKEN);
            // Rows that are nearly broken come along, since the next solution is likely to break them.
            let joining =
                if count == 0 { 0 } else { (count + count / 2 + 2).min(LEAST_JOINING.max(cell.working.len())) };
            cell.working.extend(broken.iter().take(joining).map(|row| row.0));
            round += 1;
            if count == 0 || round == rounds || self.monitor.halted() {
                return solved;
            }
        }
    }

    /// Drops the rows that are far from binding, keeping half as many again as do bind.
    pub fn prune_rows(&self, cell: &mut Cell, solved: &Solved) {
        let looseness = |k: usize| {
            solved.slacks.get(k).map_or(0.0, |slack| slack / solved.multipliers[k].abs().max(f64::MIN_POSITIVE))
        };
        let mut ranked: Vec<_> = cell.working.iter().enumerate().map(|(k, &j)| (looseness(k), j)).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        let binding = ranked.partition_point(|row| row.0 < 1.0);
        cell.working = ranked.iter().take(binding + binding / 4 + 8).map(|row| row.1).collect();
    }

    /// Shrinks each interval to where the Lagrangian can still be below `cutoff`. Returns its μ.
    pub fn tighten(&self, cell: &mut Cell, solved: &Solved, cutoff: f64) -> f64 {
        let working: Vec<_> = cell.working[..solved.multipliers.len()].iter().map(|&j| &self.rows[j]).collect();
        let program = Program { curvatures: self.curvatures, linear: &self.linear, rows: &working, ranges: &[] };
        let (shift, slopes, _) = program.lagrangian(&solved.multipliers);
        for ((range, curvature), slope) in cell.ranges.iter_mut().zip(self.curvatures).zip(slopes) {
            let curvature = curvature + shift;
            let limit = least_on(curvature, slope, *range) + (cutoff - solved.bound);
            let width = range[1] - range[0];
            for (end, inward) in range.iter_mut().zip([1.0, -1.0]) {
                let above = (0.5 * curvature * *end + slope) * *end - limit;
                let falling = -inward * (curvature * *end + slope);
                let distance = 2.0 * above / (falling + (falling * falling - 2.0 * curvature * above).sqrt());
                if above > 0.0 && distance > 0.0 && distance < width {
                    *end += inward * (distance - half_precision_error(distance));
                }
            }
        }
        shift
    }

    /// The least value that `sign`·zᵢ can take in the cell, or a little less.
    pub fn extent(&self, cell: &Cell, i: usize, sign: f64) -> f64 {
        let zeros = vec![0.0; self.linear.len()];
        let mut unit = vec![0.0; self.linear.len()];
        unit[i] = sign;
        let [low, high] = cell.ranges[i];
        let stopping =
            Stopping { cutoff: (sign * low).max(sign * high) + (high - low), gap: 1e-3 * (high - low), share: 1e-3 };
        self.minimise([&zeros, &unit], &self.rows, &mut cell.clone(), stopping, 4).bound
    }

    pub fn value(&self, z: &[f64]) -> f64 {
        (0..z.len()).map(|i| (0.5 * self.curvatures[i] * z[i] + self.linear[i]) * z[i]).sum()
    }
}
