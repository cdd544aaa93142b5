//! Block Lanczos with thick restarts (Wu and Simon, 2000), on a *transformation* T of the pencil. T is symmetric in the
//! inner product of M, and its largest eigenvalues ν belong to the lowest eigenvalues λ.
//!
//! The basis holds the *locked* vectors, which have converged, then the *active* ones Q, and then the next block N:
//!
//! ```text
//! TQ = QH + NB,        H = QᵀMTQ.
//! ```
//!
//! A Ritz pair (ν, Qy) has the residual ‖By‖. A block of width b finds up to b copies of a repeated eigenvalue.

use faer::Mat;

use super::orthonormal::{Orthonormal, copy_of, random_vector};
use super::{BlockMethod, Goal, Start};
use crate::certify::least_residual;
use crate::context::Buffer;
use crate::error::Result;
use crate::linalg::Eigenbasis;
use crate::spectrum::{Attempt, Task};

/// The active basis has room for at least this many vectors beyond those that are returned.
const SPARE_VECTORS: usize = 24;
/// It also has room for this many blocks beyond those vectors.
const SPARE_BLOCKS: usize = 6;
/// A recurrence takes at least this many steps. Before them a small residual may only mean that nothing is resolved
/// yet.
const LEAST_STEPS: usize = 6;
/// A forecast is at most this many times the products so far. The residuals fall slowly until the pairs are resolved,
/// and fast from then on.
const FARTHEST_FORECAST: f64 = 5.0;
/// The Ritz pairs of m active vectors take as long as RITZ_COST·m³ multiplications in the passes over the basis.
const RITZ_COST: usize = 50;

/// An estimate of an eigenvalue λ of the pencil from a Ritz pair of T.
#[derive(Clone, Copy)]
pub(crate) struct Estimate {
    pub value: f64,
    /// The estimated norm of the residual Av − λMv. Infinite if T does not resolve the pair.
    pub residual: f64,
    /// The part of that residual which no further step can remove.
    pub rounding: f64,
}

/// What a transformation is told of the pairs, so that it can adapt to them.
pub(crate) struct Progress<'p> {
    /// The eigenvalues that are locked, or have converged.
    pub converged: &'p [f64],
    /// The estimates from the first that has not converged on, in increasing order.
    pub pending: &'p [Estimate],
    /// The number of those estimates that are still needed, guards included. It is at least 1.
    pub needed: usize,
    /// The number of active vectors.
    pub active: usize,
}

/// An operator T that is symmetric in the inner product of M, and whose largest eigenvalues are the wanted ones.
pub(crate) trait Transformation {
    /// The parameters of another transformation of the same kind.
    type Plan;

    /// The products TV, given the block V and its products MV. Each counts as one product with A or more.
    fn apply(&mut self, task: Task, vectors: &[Buffer], weighted: &[Buffer]) -> Result<Vec<Buffer>>;

    /// The estimate from a Ritz pair with the value ν and this `residual`, where `largest` is the largest ν.
    fn estimate(&self, task: Task, value: f64, residual: f64, largest: f64) -> Estimate;

    /// A better transformation, if there is one that is worth a new start.
    fn plan(&self, task: Task, progress: &Progress) -> Option<Self::Plan>;

    /// Becomes the transformation of the `plan`. `locked` are the eigenvalues that it need not find.
    fn adopt(&mut self, task: Task, plan: Self::Plan, locked: &[f64]) -> Result<()>;

    /// The Ritz vectors of T, made fit to be measured against A.
    fn purified(&mut self, task: Task, vectors: Vec<Buffer>, weighted: &[Buffer]) -> Result<Vec<Buffer>>;
}

/// The state of block Lanczos.
pub(crate) struct BlockLanczos<T> {
    transformation: T,
    /// The locked vectors, the active ones, and the next block.
    basis: Orthonormal,
    /// The eigenvalues of the locked vectors.
    locked: Vec<f64>,
    /// The matrix H. Its order is the number of active vectors.
    projected: Mat<f64>,
    /// The matrix B, with a row for each vector of the next block.
    coupling: Mat<f64>,
    width: usize,
    /// The steps since the recurrence was last started.
    steps: usize,
    /// The context's count of products when the method began.
    first_product: usize,
    /// The products that the method has made.
    products: usize,
    /// The products that the method had made when its recurrence was last started.
    started_at: usize,
    /// The products and the largest shortfall at each review since then.
    history: Vec<(usize, f64)>,
}

/// The Ritz pairs of T on the active vectors, from the largest ν down.
struct Ritz {
    /// The eigenpairs of −H.
    negated: Eigenbasis,
    estimates: Vec<Estimate>,
}

impl<T: Transformation> BlockLanczos<T> {
    /// Locks the wanted pairs of `start` that have converged, and starts from the others.
    pub fn new(task: Task, transformation: T, start: Start) -> Result<Self> {
        let Start { pairs, missed, width } = start;
        let mut lanczos = Self {
            transformation,
            basis: Orthonormal::default(),
            locked: Vec::new(),
            projected: Mat::new(),
            coupling: Mat::new(),
            width,
            steps: 0,
            first_product: task.op.context().products(),
            products: 0,
            started_at: 0,
            history: Vec::new(),
        };
        let converged = pairs.wanted().iter().take_while(|pair| pair.is_converged()).count();
        let mut vectors = pairs.vectors();
        // Once all have converged, what is sought is missing from them, so the guards would be a poor start.
        let others = if converged < pairs.count { vectors.split_off(converged) } else { Vec::new() };
        vectors.truncate(converged);
        lanczos.locked.extend(pairs.all[..converged].iter().map(|pair| pair.value));
        lanczos.start(task, vectors, missed.iter().map(|direction| copy_of(direction)).chain(others))?;
        Ok(lanczos)
    }

    /// Locks the `converged` vectors, and starts a recurrence from sums of the `others`.
    fn start(&mut self, task: Task, converged: Vec<Buffer>, others: impl Iterator<Item = Buffer>) -> Result<()> {
        let hessian = task.op.hessian;
        self.basis.extend(hessian, converged)?;
        let mut block: Vec<Buffer> = Vec::new();
        for (j, other) in others.enumerate() {
            match block.get_mut(j % self.width) {
                Some(sum) => task.op.space().axpy(sum, 1.0, &other),
                None => block.push(other),
            }
        }
        block.resize_with(self.width, || random_vector(hessian));
        self.basis.extend(hessian, block)?;
        self.projected = Mat::new();
        self.coupling = Mat::zeros(self.basis.len() - self.locked.len(), 0);
        (self.steps, self.started_at) = (0, self.products);
        self.history.clear();
        Ok(())
    }

    /// The number of active vectors.
    fn active(&self) -> usize {
        self.projected.nrows()
    }

    /// The number of active pairs that are to be returned. It includes a guard even when enough are locked.
    fn returned(&self, goal: Goal) -> usize {
        goal.kept.saturating_sub(self.locked.len()).max(self.width)
    }

    /// The most active vectors.
    fn capacity(&self, goal: Goal) -> usize {
        let returned = self.returned(goal);
        returned + returned.max(SPARE_VECTORS).max(SPARE_BLOCKS * self.width)
    }

    /// Makes the next block active, and forms a new one from its product with T.
    fn step(&mut self, task: Task) -> Result<()> {
        let (space, locked, active) = (task.op.space(), self.locked.len(), self.active());
        let (next, end) = (locked + active, self.basis.len());
        let mut block = self.transformation.apply(task, &self.basis.vectors[next..], &self.basis.weighted()[next..])?;
        // The three-term recurrence comes first. The pass over the whole basis then cancels little, so one is enough.
        let recent = next.saturating_sub(self.width).max(locked);
        let parts = space.inner_products(&self.basis.weighted()[recent..], &block);
        space.subtract_combinations(&mut block, &self.basis.vectors[recent..], parts.as_ref());
        let mut coordinates = self.basis.extend(task.op.hessian, block)?;
        let mut of_recent = coordinates.get_mut(recent..end, ..);
        of_recent += &parts;

        // H gains the columns of the new coordinates, and their transpose as rows.
        let size = end - locked;
        self.projected.resize_with(size, size, |i, j| coordinates[(locked + i.min(j), i.max(j) - active)]);
        let entry = |i: usize, j: usize| j.checked_sub(active).map_or(0.0, |j| coordinates[(end + i, j)]);
        self.coupling = Mat::from_fn(self.basis.len() - end, size, entry);
        self.steps += 1;
        self.products = task.op.context().products() - self.first_product;
        Ok(())
    }

    fn ritz_pairs(&self, task: Task) -> Result<Ritz> {
        let negated = Eigenbasis::new((-&self.projected).as_ref())?;
        let residuals = &self.coupling * negated.first_vectors(self.active());
        let estimate = |(value, residual): (&f64, faer::ColRef<f64>)| {
            self.transformation.estimate(task, -value, residual.norm_l2(), -negated.values[0])
        };
        let estimates = negated.values.iter().zip(residuals.col_iter()).map(estimate).collect();
        Ok(Ritz { negated, estimates })
    }

    /// The residual of each needed active pair divided by its tolerance. A pair is needed if, among the active and the
    /// locked ones, it is wanted or is the first guard.
    fn shortfalls(&self, goal: Goal, estimates: &[Estimate]) -> Vec<f64> {
        let mut values: Vec<f64> = estimates.iter().map(|estimate| estimate.value).collect();
        values.extend(&self.locked);
        values.sort_by(f64::total_cmp);
        let mut shortfalls = Vec::new();
        for (j, estimate) in estimates.iter().enumerate() {
            // A copy of a locked eigenvalue ranks after it.
            let as_high = estimate.value + (goal.residual)(estimate.value).max(least_residual(estimate.rounding, 1.0));
            let rank = j + self.locked.iter().filter(|&&value| value <= as_high).count();
            if rank >= goal.kept.min(goal.count + 1) {
                break;
            }
            let tolerance = goal.tolerance(&values, rank, estimate.rounding);
            shortfalls.push(if estimate.residual.is_finite() { estimate.residual / tolerance } else { f64::INFINITY });
        }
        shortfalls
    }

    /// The products to go, if the shortfall falls as it has in the last quarter of this recurrence. Infinite if it has
    /// not.
    fn forecast(&self) -> f64 {
        let quarter = (self.products - self.started_at) / 4;
        let earlier = self.history.iter().rev().find(|(products, _)| products + quarter < self.products);
        let Some((&(then, before), &(now, shortfall))) = earlier.zip(self.history.last()) else { return f64::INFINITY };
        if before > shortfall {
            shortfall.ln() / (before / shortfall).ln() * (now - then) as f64
        } else {
            f64::INFINITY
        }
    }

    /// Shrinks the active basis to its first `count` Ritz vectors.
    fn thick_restart(&mut self, task: Task, ritz: &Ritz, count: usize) {
        let rotation = ritz.negated.first_vectors(count);
        let next = self.basis.split_off(self.locked.len() + self.active());
        self.basis.rotate(task.op.space(), self.locked.len(), rotation.as_ref());
        self.basis.append(next);
        self.projected = Mat::from_fn(count, count, |i, j| if i == j { -ritz.negated.values[i] } else { 0.0 });
        self.coupling = &self.coupling * &rotation;
    }

    /// Removes all but the locked vectors from the basis, and returns the first `count` Ritz vectors.
    fn take_ritz_vectors(&mut self, task: Task, ritz: &Ritz, count: usize) -> Result<Vec<Buffer>> {
        self.thick_restart(task, ritz, count.min(self.active()));
        drop(self.basis.split_off(self.locked.len() + self.active()));
        self.projected = Mat::new();
        let (vectors, weighted) = self.basis.split_off(self.locked.len()).into_parts();
        self.transformation.purified(task, vectors, &weighted)
    }

    /// Locks the first `converged` Ritz pairs and starts again, with the transformation of the `plan` if there is one.
    fn lock(&mut self, task: Task, goal: Goal, ritz: &Ritz, converged: usize, plan: Option<T::Plan>) -> Result<()> {
        let mut vectors = self.take_ritz_vectors(task, ritz, self.returned(goal).max(converged))?;
        let others = vectors.split_off(converged);
        self.locked.extend(ritz.estimates[..converged].iter().map(|estimate| estimate.value));
        self.start(task, vectors, others.into_iter())?;
        plan.map_or(Ok(()), |plan| self.transformation.adopt(task, plan, &self.locked))
    }

    /// Looks at the Ritz pairs, and returns whether the goal is met. If not, it restarts a full basis, and starts anew
    /// where the transformation calls for that.
    fn review(&mut self, task: Task, goal: Goal, is_full: bool) -> Result<bool> {
        let ritz = self.ritz_pairs(task)?;
        let shortfalls = self.shortfalls(goal, &ritz.estimates);
        let is_exhausted = self.coupling.nrows() == 0;
        let has_enough = self.locked.len() + self.active() >= goal.kept && self.steps >= LEAST_STEPS;
        let worst = shortfalls.iter().fold(0.0, |worst: f64, &shortfall| worst.max(shortfall));
        if has_enough && worst.is_finite() {
            self.history.push((self.products, worst));
            task.op.monitor().show_iteration("block Lanczos", worst, 1.0);
        }
        let Some(converged) = shortfalls.iter().position(|&shortfall| shortfall > 1.0) else {
            if is_full && !has_enough {
                self.thick_restart(task, &ritz, self.returned(goal));
            }
            return Ok(has_enough || is_exhausted);
        };

        let mut values = self.locked.clone();
        values.extend(ritz.estimates[..converged].iter().map(|estimate| estimate.value));
        let needed = self.returned(goal).saturating_sub(converged).clamp(1, self.active() - converged);
        let progress =
            Progress { converged: &values, pending: &ritz.estimates[converged..], needed, active: self.active() };
        let is_nearly_done = self.forecast() <= (self.products - self.started_at) as f64;
        let plan = if is_full && !is_nearly_done { self.transformation.plan(task, &progress) } else { None };
        let is_hidden = converged > 0 && shortfalls[converged].is_infinite() && (is_full || is_exhausted);
        if plan.is_some() || is_hidden {
            self.lock(task, goal, &ritz, converged, plan)?;
        } else if is_exhausted {
            return Ok(true);
        } else if is_full {
            let returned = self.returned(goal);
            self.thick_restart(task, &ritz, returned + (self.active() - returned) / 3);
        }
        Ok(false)
    }
}

impl<T: Transformation> BlockMethod for BlockLanczos<T> {
    fn iterate(&mut self, task: Task, goal: Goal) -> Attempt<bool> {
        let op = task.op;
        let limit = task.budget.for_iterating().min(self.first_product + op.step_limit() * goal.kept);
        // The multiplications in the passes over the basis since the last review.
        let mut work = 0;
        while self.coupling.nrows() > 0 {
            if op.context().products() >= limit || op.monitor().halted_before(4 * goal.kept) {
                return task.fall_short().map(|()| false);
            }
            self.step(task)?;
            work += 2 * self.width * self.basis.len() * op.hessian.global_dim();
            let is_full = self.active() + self.width > self.capacity(goal);
            if is_full || self.coupling.nrows() == 0 || work >= RITZ_COST * self.active().pow(3) {
                work = 0;
                if self.review(task, goal, is_full)? {
                    break;
                }
            }
        }
        Ok(true)
    }

    fn finish(mut self: Box<Self>, task: Task, goal: Goal) -> Result<Vec<Buffer>> {
        if self.active() > 0 {
            let ritz = self.ritz_pairs(task)?;
            let vectors = self.take_ritz_vectors(task, &ritz, self.returned(goal).max(goal.kept))?;
            self.basis.vectors.extend(vectors);
        }
        Ok(self.basis.vectors)
    }

    fn products_to_go(&self) -> f64 {
        self.forecast().min(FARTHEST_FORECAST * self.products as f64)
    }
}
