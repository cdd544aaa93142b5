//! A primal-dual interior-point method for the one convex program that spatial branching needs:
//!
//! ```text
//! minimise  Σ ½λᵢsᵢ + aᵢzᵢ     over     ½κⱼ Σsᵢ + cⱼᵀz ≤ hⱼ,      zᵢ² ≤ sᵢ ≤ (lᵢ + uᵢ)zᵢ − lᵢuᵢ.
//! ```
//!
//! Each coordinate is scaled to ζ² ≤ σ ≤ 1 and eliminated as a 2 × 2 block, so a step costs one m × m Cholesky factor
//! (Mehrotra's predictor and corrector share it). The Lagrangian is separable, so *any* multipliers give a bound in
//! closed form: no bound depends on the method's having converged.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, MatMut, Par};

use crate::certify::rounding;
use crate::context::monitor::Monitor;
use crate::context::space::LOCAL;
use crate::linalg::vector::{axpy_piece, dot_piece};

const ITERATIONS: usize = 60;
/// A step goes this share of the way to the boundary.
const STEP_SHARE: f64 = 0.99;
/// Added to the normal matrix's diagonal, relatively, so that dependent rows can be factored.
const REGULARISATION: f64 = 1e-13;
/// Rows are met when they are broken by less than this, in radii.
const ROW_TOLERANCE: f64 = 1e-10;

/// ½·`curvature`·‖z‖² + normalᵀz ≤ level, or = level.
#[derive(Clone)]
pub(crate) struct Inequality {
    pub curvature: f64,
    pub normal: Vec<f64>,
    pub level: f64,
    /// How far the level may be from that of the constraint as it was stated. Bounds are lowered by its effect.
    pub error: f64,
    pub is_equality: bool,
}

impl Inequality {
    /// The left side less the right, with `square` standing for ‖z‖².
    pub fn excess(&self, z: &[f64], square: f64) -> f64 {
        0.5 * self.curvature * square + LOCAL.dot(&self.normal, z) - self.level
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Program<'p> {
    pub curvatures: &'p [f64],
    pub linear: &'p [f64],
    pub rows: &'p [&'p Inequality],
    /// The interval of each zᵢ.
    pub ranges: &'p [[f64; 2]],
}

/// When to stop.
#[derive(Clone, Copy)]
pub(crate) struct Stopping {
    /// At a bound this high.
    pub cutoff: f64,
    /// At a duality gap this small,
    pub gap: f64,
    /// or one that is this share of the way from the bound to the cutoff.
    pub share: f64,
}

pub(crate) struct Solved {
    pub bound: f64,
    /// The multipliers that gave the bound.
    pub multipliers: Vec<f64>,
    pub z: Vec<f64>,
    /// sᵢ − zᵢ².
    pub excess: Vec<f64>,
    pub slacks: Vec<f64>,
}

/// The least of ½·curvature·z² + slope·z on an interval.
pub(crate) fn least_on(curvature: f64, slope: f64, [low, high]: [f64; 2]) -> f64 {
    let at = |z: f64| (0.5 * curvature * z + slope) * z;
    if curvature > 0.0 { at((-slope / curvature).max(low).min(high)) } else { at(low).min(at(high)) }
}

impl Program<'_> {
    /// The Lagrangian as μ = Σνκ, the slopes a + Σνc, and the constant −Σνh.
    pub fn lagrangian(&self, multipliers: &[f64]) -> (f64, Vec<f64>, f64) {
        let mut shift = 0.0;
        let mut slopes = self.linear.to_vec();
        let mut constant = 0.0;
        LOCAL.add_terms(&mut slopes, self.rows.len(), |j| (multipliers[j], &self.rows[j].normal));
        for (row, multiplier) in self.rows.iter().zip(multipliers) {
            shift += multiplier * row.curvature;
            constant -= multiplier * row.level;
        }
        (shift, slopes, constant)
    }

    fn bound(&self, multipliers: &[f64], (shift, slopes, constant): &(f64, Vec<f64>, f64)) -> f64 {
        let least: f64 =
            (0..slopes.len()).map(|i| least_on(self.curvatures[i] + shift, slopes[i], self.ranges[i])).sum();
        let weight: f64 = self
            .rows
            .iter()
            .zip(multipliers)
            .map(|(row, nu)| nu.abs() * (1.0 + row.curvature.abs() + row.level.abs()))
            .sum();
        let of_levels: f64 = self.rows.iter().zip(multipliers).map(|(row, nu)| nu.abs() * row.error).sum();
        least + constant - rounding::relaxation_rounding(weight + least.abs()) - of_levels
    }

    pub fn solve(&self, stopping: Stopping, monitor: &Monitor) -> Solved {
        let mut method = InteriorPoint::new(*self);
        let mut solved = Solved {
            bound: f64::NEG_INFINITY,
            multipliers: method.at.dual[ROWS].clone(),
            z: Vec::new(),
            excess: Vec::new(),
            slacks: Vec::new(),
        };
        for _ in 0..ITERATIONS {
            let lagrangian = self.lagrangian(&method.at.dual[ROWS]);
            let bound = self.bound(&method.at.dual[ROWS], &lagrangian);
            if bound > solved.bound {
                solved.bound = bound;
                solved.multipliers.clone_from(&method.at.dual[ROWS]);
            }
            let (value, broken) = method.measure(lagrangian.0, &lagrangian.1);
            let room = stopping.share * (stopping.cutoff - solved.bound);
            let is_rough_enough = (value - solved.bound).abs() + broken * LOCAL.norm(&method.at.dual[ROWS]) <= room
                && method.mean_product() * method.pairs <= room;
            let is_solved = value - solved.bound <= stopping.gap && broken <= ROW_TOLERANCE;
            if solved.bound >= stopping.cutoff
                || is_rough_enough
                || is_solved
                || !method.step()
                || (self.rows.len() > 100 && monitor.halted())
            {
                break;
            }
        }
        solved.z = method.z();
        solved.excess = method.at.primal[PARABOLA].iter().zip(&method.half).map(|(p, half)| p * half * half).collect();
        solved.slacks = std::mem::take(&mut method.at.primal[ROWS]);
        solved
    }
}

/// The three kinds of positive variable: σ − ζ², 1 − σ, and the slacks of the rows.
const PARABOLA: usize = 0;
const CHORD: usize = 1;
const ROWS: usize = 2;

/// A point or a direction. Each kind of positive variable has its duals.
#[derive(Clone)]
struct Point {
    zeta: Vec<f64>,
    primal: [Vec<f64>; 3],
    dual: [Vec<f64>; 3],
}

struct InteriorPoint<'p> {
    program: Program<'p>,
    middle: Vec<f64>,
    half: Vec<f64>,
    at: Point,
    pairs: f64,
    /// The residuals of stationarity in ζ and σ, of the definition of σ − ζ², and of the rows.
    residuals: [Vec<f64>; 4],
    /// The inverse of each block, as LDLᵀ: the ζ entry, the multiple by which σ follows ζ, and what is left for σ.
    blocks: Vec<[f64; 3]>,
    scaled: Mat<f64>,
    normal: Mat<f64>,
    buffer: MemBuffer,
}

impl<'p> InteriorPoint<'p> {
    fn new(program: Program<'p>) -> Self {
        let n = program.linear.len();
        let m = program.rows.len();
        let middle: Vec<f64> = program.ranges.iter().map(|[low, high]| low.midpoint(*high)).collect();
        let half: Vec<f64> = program.ranges.iter().map(|[low, high]| (0.5 * (high - low)).max(f64::EPSILON)).collect();
        let reach = LOCAL.norm(&half).min(1.0);
        let sigma = (reach / LOCAL.norm(&half)).powi(2).min(0.5);
        let product = 0.1 * reach / (n as f64).sqrt();
        let square = LOCAL.dot(&middle, &middle) + sigma * LOCAL.dot(&half, &half);
        let slack =
            |row: &&Inequality| if row.is_equality { 0.0 } else { row.excess(&middle, square).abs().max(0.1 * reach) };
        let primal = [vec![sigma; n], vec![1.0 - sigma; n], program.rows.iter().map(slack).collect()];
        let dual = primal
            .each_ref()
            .map(|values| values.iter().map(|&value| if value > 0.0 { product / value } else { 0.0 }).collect());
        Self {
            program,
            middle,
            half,
            pairs: (2 * n + program.rows.iter().filter(|row| !row.is_equality).count()) as f64,
            at: Point { zeta: vec![0.0; n], primal, dual },
            residuals: [n, n, n, m].map(|len| vec![0.0; len]),
            blocks: vec![[0.0; 3]; n],
            scaled: Mat::zeros(n + 1, m),
            normal: Mat::zeros(m, m),
            buffer: MemBuffer::new(llt::factor::cholesky_in_place_scratch::<f64>(m, Par::Seq, Default::default())),
        }
    }

    fn z(&self) -> Vec<f64> {
        (0..self.half.len()).map(|i| self.middle[i] + self.half[i] * self.at.zeta[i]).collect()
    }

    fn mean_product(&self) -> f64 {
        (0..3).map(|k| dot_piece(&self.at.primal[k], &self.at.dual[k])).sum::<f64>() / self.pairs
    }

    /// Renews the residuals, and returns the objective and the most by which anything is broken.
    fn measure(&mut self, shift: f64, slopes: &[f64]) -> (f64, f64) {
        let z = self.z();
        let Point { zeta, primal: [p, q, slacks], dual: [alpha, beta, _] } = &self.at;
        let mut value = 0.0;
        let mut square = 0.0;
        let mut broken = 0.0;
        for i in 0..z.len() {
            let middle = self.middle[i];
            let half = self.half[i];
            let curvature = self.program.curvatures[i];
            let s = middle * (2.0 * z[i] - middle) + half * half * (1.0 - q[i]);
            value = value + 0.5 * curvature * s + self.program.linear[i] * z[i];
            square += s;
            self.residuals[0][i] = half * (slopes[i] + (curvature + shift) * middle) + 2.0 * alpha[i] * zeta[i];
            self.residuals[1][i] = 0.5 * half * half * (curvature + shift) - alpha[i] + beta[i];
            self.residuals[2][i] = 1.0 - q[i] - zeta[i] * zeta[i] - p[i];
            broken += (z[i] * z[i] - s).max(0.0);
        }
        for (j, row) in self.program.rows.iter().enumerate() {
            let excess = row.excess(&z, square);
            self.residuals[3][j] = excess + slacks[j];
            broken = f64::max(broken, if row.is_equality { excess.abs() } else { excess });
        }
        (value, broken)
    }

    /// Factors the normal matrix JᵀJ + diag(slack/ν).
    fn factor(&mut self) -> bool {
        let Point { zeta, primal: [p, q, slacks], dual: [alpha, beta, nu] } = &self.at;
        let n = self.half.len();
        let mut weights = vec![0.0; n];
        let mut leans = vec![0.0; n];
        let mut rest = 0.0;
        for i in 0..n {
            let a = alpha[i] / p[i];
            let b = beta[i] / q[i];
            let half = self.half[i];
            let block = [
                1.0 / (2.0 * alpha[i] + 4.0 * zeta[i] * zeta[i] * a * b / (a + b)),
                2.0 * a * zeta[i] / (a + b),
                1.0 / (a + b),
            ];
            weights[i] = half * block[0].sqrt();
            leans[i] = self.middle[i] + 0.5 * half * block[1];
            self.blocks[i] = block;
            rest += 0.25 * half.powi(4) * block[2];
        }
        for (j, row) in self.program.rows.iter().enumerate() {
            let column = self.scaled.col_as_slice_mut(j);
            for (((entry, normal), weight), lean) in column.iter_mut().zip(&row.normal).zip(&weights).zip(&leans) {
                *entry = weight * (normal + row.curvature * lean);
            }
            column[n] = row.curvature * rest.sqrt();
        }
        let lower = BlockStructure::TriangularLower;
        let whole = BlockStructure::Rectangular;
        triangular::matmul(
            &mut self.normal,
            lower,
            Accum::Replace,
            self.scaled.transpose(),
            whole,
            &self.scaled,
            whole,
            1.0,
            Par::Seq,
        );
        for (j, row) in self.program.rows.iter().enumerate() {
            self.normal[(j, j)] =
                (1.0 + REGULARISATION) * self.normal[(j, j)] + if row.is_equality { 0.0 } else { slacks[j] / nu[j] };
        }
        let stack = MemStack::new(&mut self.buffer);
        llt::factor::cholesky_in_place(self.normal.as_mut(), Default::default(), Par::Seq, stack, Default::default())
            .is_ok()
    }

    /// Newton's direction towards products of `target`, with the second-order terms of the direction `guess`.
    fn direction(&mut self, target: f64, guess: Option<&Point>) -> Point {
        let at = &self.at;
        let rows = self.program.rows;
        let n = self.half.len();
        let Point { zeta, primal: [p, q, slacks], dual: [alpha, beta, nu] } = at;
        let [r_zeta, r_sigma, r_curve, r_rows] = &self.residuals;
        let want = |k: usize, i: usize| {
            target - at.primal[k][i] * at.dual[k][i] - guess.map_or(0.0, |guess| guess.primal[k][i] * guess.dual[k][i])
        };
        let curve = |i: usize| r_curve[i] - guess.map_or(0.0, |guess| guess.zeta[i] * guess.zeta[i]);
        let right: Vec<[f64; 2]> = (0..n)
            .map(|i| {
                let dual_change = (want(PARABOLA, i) - alpha[i] * curve(i)) / p[i];
                let bend = guess.map_or(0.0, |guess| 2.0 * guess.dual[PARABOLA][i] * guess.zeta[i]);
                [-r_zeta[i] - bend - 2.0 * zeta[i] * dual_change, -r_sigma[i] + dual_change - want(CHORD, i) / q[i]]
            })
            .collect();
        let invert = |i: usize, [first, second]: [f64; 2]| {
            let [inverse, follow, rest] = self.blocks[i];
            let along = inverse * (first + follow * second);
            [along, follow * along + rest * second]
        };

        let mut moved = vec![0.0; n];
        let mut square = 0.0;
        for i in 0..n {
            let [along, up] = invert(i, right[i]);
            moved[i] = self.half[i] * along;
            square += 2.0 * self.middle[i] * moved[i] + self.half[i] * self.half[i] * up;
        }
        let row_side = |(j, row): (usize, &&Inequality)| {
            0.5 * row.curvature * square
                + dot_piece(&row.normal, &moved)
                + r_rows[j]
                + if row.is_equality { 0.0 } else { want(ROWS, j) / nu[j] }
        };
        let mut change: Vec<f64> = rows.iter().enumerate().map(row_side).collect();
        let column = MatMut::from_column_major_slice_mut(&mut change, rows.len(), 1);
        llt::solve::solve_in_place(self.normal.as_ref(), column, Par::Seq, MemStack::new(&mut self.buffer));

        let mut slopes = moved;
        let mut shift = 0.0;
        slopes.fill(0.0);
        for (row, &change) in rows.iter().zip(&change) {
            axpy_piece(&mut slopes, change, &row.normal);
            shift += change * row.curvature;
        }
        let mut step = at.clone();
        for i in 0..n {
            let half = self.half[i];
            let [along, up] = invert(
                i,
                [right[i][0] - half * (slopes[i] + shift * self.middle[i]), right[i][1] - 0.5 * half * half * shift],
            );
            step.zeta[i] = along;
            step.primal[PARABOLA][i] = up - 2.0 * zeta[i] * along + curve(i);
            step.primal[CHORD][i] = -up;
            step.dual[PARABOLA][i] = (want(PARABOLA, i) - alpha[i] * step.primal[PARABOLA][i]) / p[i];
            step.dual[CHORD][i] = (want(CHORD, i) + beta[i] * up) / q[i];
        }
        for (j, row) in rows.iter().enumerate() {
            step.primal[ROWS][j] = if row.is_equality { 0.0 } else { (want(ROWS, j) - slacks[j] * change[j]) / nu[j] };
        }
        step.dual[ROWS] = change;
        step
    }

    /// How far one can go along `step` before a positive variable vanishes.
    fn reach(&self, step: &Point) -> f64 {
        let mut fastest: f64 = 0.0;
        for k in 0..3 {
            for i in (0..step.primal[k].len()).filter(|&i| self.at.primal[k][i] > 0.0) {
                fastest =
                    fastest.max(-step.primal[k][i] / self.at.primal[k][i]).max(-step.dual[k][i] / self.at.dual[k][i]);
            }
        }
        1.0 / fastest
    }

    /// One step of predictor and corrector. False if none can be taken.
    fn step(&mut self) -> bool {
        if !self.factor() {
            return false;
        }
        let mean = self.mean_product();
        let mut predictor = self.direction(0.0, None);
        let reach = self.reach(&predictor).min(1.0);
        // The second-order terms are those of the step that can be taken.
        predictor.for_each_part(|part| part.iter_mut().for_each(|entry| *entry *= reach.sqrt()));
        let mut step = self.direction(mean * (1.0 - reach).powi(2).max(1e-4), Some(&predictor));
        let length = (STEP_SHARE * self.reach(&step)).min(1.0);
        let mut is_finite = true;
        step.for_each_part(|part| is_finite &= part.iter().sum::<f64>().is_finite());
        if is_finite {
            axpy_piece(&mut self.at.zeta, length, &step.zeta);
            for k in 0..3 {
                axpy_piece(&mut self.at.primal[k], length, &step.primal[k]);
                axpy_piece(&mut self.at.dual[k], length, &step.dual[k]);
            }
        }
        is_finite
    }
}

impl Point {
    fn for_each_part(&mut self, visit: impl FnMut(&mut Vec<f64>)) {
        std::iter::once(&mut self.zeta).chain(&mut self.primal).chain(&mut self.dual).for_each(visit);
    }
}
