//! The normal equations CCᵀν = r of sparse rows C, which give the shortest d = Cᵀν with Cd = r.
//!
//! They are solved by conjugate gradients. Where a factor fits and pays, (CCᵀ + δI)⁻¹ is the preconditioner, and its
//! first step is mostly the last. The small δ lets dependent rows pass with no decision on their rank.
//!
//! A dense column would fill CCᵀ in, so such columns D stay out of the product of the others, S, and border it:
//!
//! ```text
//! ⎡ SSᵀ + δI   D ⎤                                           ⎡ B   Cᵀ ⎤
//! ⎣ Dᵀ        −I ⎦,     or under a coupling metric B:        ⎣ C  −δI ⎦.
//! ```

use super::sparse_rows::RowMap;
use crate::context::random::fill_normal;
use crate::context::{Context, Lease, Space, is_available};
use crate::error::Result;
use crate::sparse::{Accumulator, Csr, Ordered, Rectangular, Substitution};

/// If forming CCᵀ takes more than this many products for each entry of C, then the columns with more entries than this
/// count as dense.
const GRAM_GROWTH: usize = 64;
/// The values of δ that are tried in turn, until the pivots have the right signs. The first is the rounding error of a
/// diagonal entry of CCᵀ.
const REGULARISATIONS: [f64; 4] = [16.0 * f64::EPSILON, 1e-12, 1e-10, 1e-7];
/// The least δ for a matrix with a border. A pivot δ there adds terms of size 1/δ to others, which must keep some
/// digits.
const LEAST_BORDERED: f64 = 1e-10;
/// A factor whose solve takes the work of at most this many steps of plain conjugate gradients is made with no trial of
/// those.
const CHEAP_FACTOR_STEPS: f64 = 32.0;
/// One factorisation is expected to serve this many solves, in which a multiplication costs ten times its own.
const AMORTISED_SOLVES: f64 = 2000.0;
/// Conjugate gradients stop after this many steps that do not lower the residual: with a factor, and without one.
/// Without one they also wait for as many steps as the best residual took.
const PATIENCE: [usize; 2] = [12, 300];
/// Iterative refinement goes on while each step leaves less than this share of the residual.
const REFINEMENT_GAIN: f64 = 0.1;
/// The most steps of conjugate gradients in one solve: with a factor, and without one.
const MOST_STEPS: [usize; 2] = [100, 20_000];
/// In the trial of plain conjugate gradients, the residual must fall by this factor.
const TRIAL_REDUCTION: f64 = 1e-14;

/// The matrix CCᵀ of some sparse rows, with a factor if one pays.
pub(super) struct Gram {
    space: Space,
    pub rows: RowMap,
    /// The factor of the bordered matrix, with its share of the memory allowance.
    factor: Option<(Substitution, Option<Lease>)>,
    /// The multiplications of one solve to full accuracy, as measured or predicted.
    pub work: f64,
}

/// The outcome of conjugate gradients on CCᵀν = r.
pub(super) struct Solved {
    /// The iterate ν with the least residual.
    pub best: Vec<f64>,
    /// The last iterate, if the iteration ended because its d = Cᵀν was too long. As rᵀν = ‖d‖², every solution of Cd =
    /// r is then at least as long.
    pub too_long: Option<Vec<f64>>,
    /// The number of steps that it took to reach the goal. `None` if it was not reached.
    steps: Option<usize>,
}

/// When conjugate gradients stop.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    /// The norm of the residual r − CCᵀν that is small enough.
    pub residual: f64,
    /// The norm of Cᵀν at which to give up.
    pub longest: f64,
}

impl Gram {
    /// Prepares solves with these rows, none of which may be empty. It factors if that fits in the memory allowance,
    /// unless plain conjugate gradients turn out to be faster.
    pub fn new(rows: RowMap, context: &Context) -> Result<Self> {
        let step_work = (2 * rows.matrix.nonzeros() + 5 * rows.matrix.height()) as f64
            + rows.metric.as_ref().map_or(0.0, |metric| metric.work());
        let mut gram = Self { space: context.space.clone(), rows, factor: None, work: 0.0 };
        if gram.rows.matrix.height() == 0 {
            return Ok(gram);
        }
        let (lower, top) = gram.bordered();
        let ordered = Ordered::of_triangle(lower, &context.monitor)?;
        let fits = ordered.factor_bytes() <= context.memory.left() as f64 && is_available(ordered.factor_bytes());
        let factor_steps = (2.0 * ordered.fill + ordered.flops / AMORTISED_SOLVES) / step_work;
        if !fits || factor_steps > CHEAP_FACTOR_STEPS {
            let most = if fits { factor_steps as usize } else { MOST_STEPS[1] };
            let steps = gram.trial(most, context)?;
            gram.work = step_work * steps.unwrap_or(most) as f64;
            if steps.is_some() || !fits {
                return Ok(gram);
            }
        }
        gram.factor(ordered, top, context)?;
        gram.factor.iter().for_each(|(factor, _)| gram.work = factor.work() + 2.0 * step_work);
        Ok(gram)
    }

    /// The lower triangle of the bordered matrix without δ, and the dimension of its leading block.
    fn bordered(&self) -> (Csr, usize) {
        let Rectangular { rows, columns } = &self.rows.matrix;
        if let Some(metric) = &self.rows.metric {
            let mut lower = metric.matrix.lower_triangle(|_, _, value| value);
            (0..rows.dim()).for_each(|k| lower.push_lower_row(rows.row(k), 0.0));
            return (lower, columns.dim());
        }
        let is_dense = dense_columns(columns);
        let mut lower = Csr::with_capacity(rows.dim(), 2 * rows.values.len());
        let mut sum = Accumulator::new(rows.dim());
        for k in 0..rows.dim() {
            // (SSᵀ)ₖᵢ = Σⱼ sₖⱼsᵢⱼ for i ≤ k
            sum.add(k, 0.0);
            for (j, value) in rows.row(k).filter(|&(j, _)| !is_dense[j]) {
                columns.row(j).take_while(|&(i, _)| i <= k).for_each(|(i, other)| sum.add(i, value * other));
            }
            let entries = sum.finish();
            entries.sort_unstable_by_key(|entry| entry.0);
            let diagonal = entries.pop().map_or(0.0, |entry| entry.1);
            lower.push_lower_row(entries.drain(..).map(|(i, value)| (i as usize, value)), diagonal);
        }
        (0..columns.dim()).filter(|&j| is_dense[j]).for_each(|j| lower.push_lower_row(columns.row(j), -1.0));
        (lower, rows.dim())
    }

    /// The steps that plain conjugate gradients take on a random right side, or `None` if `most` are not enough.
    fn trial(&self, most: usize, context: &Context) -> Result<Option<usize>> {
        let mut x = vec![0.0; self.rows.matrix.width()];
        fill_normal(&self.space, &mut x, 0);
        let right_side = self.rows.product(&self.space, &x);
        let goal = Goal { residual: TRIAL_REDUCTION * self.space.norm(&right_side), longest: f64::INFINITY };
        let solved = self.iterate(right_side, goal, |step| step >= most || context.monitor.halted());
        context.monitor.check_not_halted().map(|()| solved.steps)
    }

    /// Factors the `ordered` bordered matrix, whose leading block has `top` rows, with the least δ that works.
    fn factor(&mut self, ordered: Ordered, top: usize, context: &Context) -> Result<()> {
        let Some((analysis, lease)) = ordered.analyse_if_it_fits(context)? else { return Ok(()) };
        let is_coupled = self.rows.metric.is_some();
        let has_border = analysis.steps().len() > top;
        let size = if is_coupled { self.typical_diagonal().max(1.0) } else { 1.0 };
        let usable = REGULARISATIONS.into_iter().filter(|&delta| !has_border || delta >= LEAST_BORDERED);
        for delta in usable.map(|delta| size * delta) {
            let diagonal = |i: usize, entry: f64| match (is_coupled, i < top) {
                (false, true) => entry + delta,
                (true, false) => -delta,
                _ => entry,
            };
            if let Some(factor) = analysis.factor_bordered(top, diagonal, &[], &context.monitor)? {
                drop(lease);
                let lease = context.memory.take(factor.bytes());
                self.factor = Some((factor, lease));
                break;
            }
        }
        Ok(())
    }

    /// An estimate of the mean diagonal entry of CCᵀ. An ill-conditioned metric makes it far larger than 1.
    fn typical_diagonal(&self) -> f64 {
        let (mut y, mut image) = (vec![0.0; self.rows.matrix.height()], vec![0.0; self.rows.matrix.width()]);
        fill_normal(&self.space, &mut y, 0);
        self.rows.add_transposed(&self.space, &mut image, 1.0, &y);
        (self.space.norm(&image) / self.space.norm(&y)).powi(2)
    }

    pub fn has_factor(&self) -> bool {
        self.factor.is_some()
    }

    /// r ← (CCᵀ + δI)⁻¹r for each of the `vectors`. With no factor they stay as they are.
    pub fn precondition<const L: usize>(&self, mut vectors: [&mut Vec<f64>; L]) {
        let Some((factor, _)) = &self.factor else { return };
        let m = self.rows.matrix.height();
        // Under a coupling metric the rows of C come last, and their block of the inverse is negative.
        let is_last = self.rows.metric.is_some();
        let border = factor.dim() - m;
        for r in &mut vectors {
            r.resize(factor.dim(), 0.0);
            r.rotate_right(if is_last { border } else { 0 });
        }
        factor.solve(vectors.each_mut().map(|r| &mut r[..]));
        for r in vectors {
            if is_last {
                r.drain(..border);
                self.space.scale(r, -1.0);
            }
            r.truncate(m);
        }
    }

    /// Solves CCᵀν = `right_side` by conjugate gradients.
    pub fn solve(&self, right_side: Vec<f64>, goal: Goal) -> Solved {
        self.iterate(right_side, goal, |step| step >= MOST_STEPS[usize::from(!self.has_factor())])
    }

    /// Conjugate gradients on CCᵀν = r, from ν = 0 and the `residual` r, until the `goal` is met or `is_last(step)`.
    ///
    /// If dependent rows disagree, if only by rounding, the residual falls to that level and then grows again. So the
    /// best iterate is kept. A factor magnifies that disagreement by 1/δ, which spoils the step length α. So with a
    /// factor the steps are those of iterative refinement, ν ← ν + z, for as long as they gain much.
    fn iterate(&self, mut residual: Vec<f64>, goal: Goal, is_last: impl Fn(usize) -> bool) -> Solved {
        let Self { space, rows, .. } = self;
        let [mut iterate, mut direction, best] = [(); 3].map(|()| vec![0.0; residual.len()]);
        let mut solved = Solved { best, too_long: None, steps: None };
        let (mut least, mut best_step) = (space.norm(&residual), 0);
        let (mut last_energy, mut length_square) = (f64::INFINITY, 0.0);
        let (mut preconditioned, mut image) = (Vec::new(), vec![0.0; rows.matrix.width()]);
        let mut is_refining = self.has_factor();
        for step in 0.. {
            let patience = if self.has_factor() { PATIENCE[0] } else { PATIENCE[1] + best_step };
            solved.steps = (least <= goal.residual).then_some(step);
            if solved.steps.is_some() || step - best_step >= patience || is_last(step) {
                break;
            }
            // p ← z + (rᵀz/r₋ᵀz₋)p, for the preconditioned residual z.
            preconditioned.clone_from(&residual);
            self.precondition([&mut preconditioned]);
            let energy = space.dot(&residual, &preconditioned);
            space.axpby(&mut direction, energy / last_energy, 1.0, &preconditioned);
            last_energy = if is_refining { f64::INFINITY } else { energy };

            // α = rᵀz/‖Cᵀp‖²,  ν ← ν + αp,  r ← r − αCCᵀp,  and ‖Cᵀν‖² grows by α·rᵀz.
            image.fill(0.0);
            rows.add_transposed(space, &mut image, 1.0, &direction);
            let alpha = if is_refining { 1.0 } else { energy / space.dot(&image, &image) };
            if !(alpha > 0.0 && alpha.is_finite()) {
                solved.too_long = (energy > 0.0).then_some(direction);
                break;
            }
            space.axpy(&mut iterate, alpha, &direction);
            length_square += if is_refining { 0.0 } else { alpha * energy };
            if length_square.sqrt() > goal.longest {
                solved.too_long = Some(iterate);
                break;
            }
            rows.matrix.add_product(space, &mut residual, -alpha, &rows.unmapped(&image));
            let norm = space.norm(&residual);
            is_refining &= norm < REFINEMENT_GAIN * least;
            if norm < least {
                (least, best_step) = (norm, step + 1);
                solved.best.copy_from_slice(&iterate);
            }
        }
        solved
    }
}

/// Which of the `columns` of C count as dense: the long ones, if together they would fill CCᵀ in.
fn dense_columns(columns: &Csr) -> Vec<bool> {
    let counts = (0..columns.dim()).map(|j| columns.columns_of(j).len());
    let products = counts.clone().fold(0usize, |sum, count| sum.saturating_add(count.pow(2)));
    counts.map(|count| count > GRAM_GROWTH && products > GRAM_GROWTH * columns.values.len()).collect()
}
