//! The locally optimal block preconditioned conjugate gradient method (Knyazev, 2001).
//!
//! Each step takes the lowest Ritz pairs on the span of the Ritz vectors X, their last changes Δ, and the
//! preconditioned residuals P(AX − MXΘ). That basis is kept orthonormal in M (Hetmaniuk and Lehoucq, 2006). A pair that
//! has converged stays in X, and adds no other vector.

use faer::Mat;

use super::orthonormal::{Orthonormal, copy_of, images, random_vector, symmetrised};
use super::{BlockMethod, Goal, Inverted, Start};
use crate::Preconditioner;
use crate::certify::{least_residual, residual_rounding};
use crate::context::{Buffer, LOCAL};
use crate::error::Result;
use crate::krylov::Trend;
use crate::linalg::Eigenbasis;
use crate::linalg::vector::dot_piece;
use crate::precondition::ShiftTarget;
use crate::spectrum::{Attempt, Task};

/// The preconditioner's shift stays below the lowest Ritz value by this share of the spread of the wanted ones.
const BELOW_SPREAD: f64 = 0.25;
/// A correction may be as small as this share of the rounding errors that the preconditioner magnifies beside it.
const SWAMPED: f64 = 0.1;
/// The iteration has stalled after PATIENCE + 4j steps, where j is the last step that halved the largest shortfall.
const PATIENCE: usize = 200;
/// Where every residual may be rounding error, the iteration ends after this many steps that halve nothing.
const PATIENCE_AT_ROUNDING: usize = 5;
/// The products AX are updated with X, and so gather rounding errors. They are made again after this many steps.
const REFRESH_STEPS: usize = 40;
/// They are also made again once the Ritz values have shrunk to this share, since their errors have not.
const REFRESH_SHRINKAGE: f64 = 1e-3;

/// The state of the preconditioned block method.
pub(crate) struct Lobpcg {
    /// The factor that serves as the preconditioner. `None` for the one that the task names.
    factor: Option<Inverted>,
    /// The Ritz vectors X, and then the changes Δ.
    basis: Orthonormal,
    /// The products of A with the basis.
    images: Vec<Buffer>,
    /// The matrix of A in the basis. Its diagonal begins with the Ritz values.
    projected: Mat<f64>,
    /// The sizes of A's rows.
    sizes: Vec<f64>,
    steps: usize,
    /// The step at which the products were last made afresh, and the largest magnitude of a Ritz value then.
    refreshed: (usize, f64),
    /// The last step that halved the largest shortfall, and that shortfall.
    halved: (usize, f64),
    /// The context's count of products when the method began.
    first_product: usize,
    trend: Trend,
}

/// The residual of one Ritz pair, with its norm divided by its tolerance.
struct Residual {
    vector: Buffer,
    shortfall: f64,
    /// The norm of the residual, and the size of its terms, both divided by ‖Mx‖.
    norm: f64,
    terms: f64,
    /// Whether the residual is within its tolerance, or may be rounding error.
    is_near_rounding: bool,
}

impl Lobpcg {
    /// Starts from the vectors of `start` and from preconditioned random ones. The preconditioner is the `factor`, or
    /// else the one that the task names.
    pub fn new(task: Task, goal: Goal, start: Start, factor: Option<Inverted>) -> Result<Self> {
        let Start { pairs, missed, width } = start;
        let sizes = task.positive_row_sizes()?;
        if factor.is_none() && task.preconditioner.kind == Preconditioner::Custom {
            task.preconditioning.borrow_mut().check_linear_and_symmetric(task.preconditioner, &sizes)?;
        }
        let mut method = Self {
            factor,
            basis: Orthonormal::default(),
            images: Vec::new(),
            projected: Mat::new(),
            sizes,
            steps: 0,
            refreshed: (0, 0.0),
            halved: (0, f64::INFINITY),
            first_product: task.op.context().products(),
            trend: Trend::default(),
        };
        let mut vectors = pairs.vectors();
        let random = goal.kept.saturating_sub(vectors.len()).max(if missed.is_some() { width } else { 0 });
        vectors.extend(missed.iter().map(|direction| copy_of(direction)));
        let values: Vec<f64> = pairs.wanted().iter().map(|pair| pair.value).collect();
        let random: Vec<Buffer> = (0..random).map(|_| random_vector(task.op.hessian)).collect();
        vectors.extend(method.precondition(task, shift_target(&values), &random)?);
        method.load(task, goal, vectors)?;
        Ok(method)
    }

    /// Makes the basis from the Ritz vectors on the span of `vectors`, with fresh products.
    fn load(&mut self, task: Task, goal: Goal, vectors: Vec<Buffer>) -> Result<()> {
        (self.basis, self.images) = Default::default();
        self.basis.extend(task.op.hessian, vectors)?;
        self.images = images(task.op.hessian, &self.basis.vectors)?;
        self.projected = symmetrised(&task.op.space().inner_products(&self.basis.vectors, &self.images));
        let ritz = Eigenbasis::of_graded(self.projected.as_ref(), None)?;
        self.rotate(task, &ritz, ritz.first_vectors(self.basis.len().min(2 * goal.kept)), goal.kept);
        self.refreshed = (self.steps, LOCAL.norm_inf(&self.values(goal)));
        Ok(())
    }

    /// Changes the basis to its combinations with the columns of `rotation`, whose first `kept` are Ritz vectors.
    fn rotate(&mut self, task: Task, ritz: &Eigenbasis, rotation: Mat<f64>, kept: usize) {
        self.basis.rotate(task.op.space(), 0, rotation.as_ref());
        task.op.space().rotate(&mut self.images, rotation.as_ref());
        self.images.truncate(rotation.ncols());
        self.projected = symmetrised(&(rotation.transpose() * (&self.projected * &rotation)));
        (0..kept).for_each(|j| self.projected[(j, j)] = ritz.values[j]);
    }

    /// The Ritz values of X.
    fn values(&self, goal: Goal) -> Vec<f64> {
        (0..goal.kept).map(|j| self.projected[(j, j)]).collect()
    }

    /// The products of the preconditioner with a `block`, at a shift that suits the `target`.
    fn precondition(&mut self, task: Task, target: ShiftTarget, block: &[Buffer]) -> Result<Vec<Buffer>> {
        if let Some(factor) = &self.factor {
            return factor.solve(task, block);
        }
        let built = &mut *task.preconditioning.borrow_mut();
        built.update_shift(task.preconditioner, target)?;
        let apply = |vector: &Buffer| {
            let mut image = Buffer::unset(vector.len());
            built.apply(task.preconditioner, vector, &mut image).map(|()| image)
        };
        block.iter().map(apply).collect()
    }

    /// The residual Ax − θMx of Ritz pair j, given all the Ritz `values`.
    fn residual(&self, task: Task, goal: Goal, values: &[f64], j: usize) -> Residual {
        let (x, weighted, image) = (&self.basis.vectors[j], &self.basis.weighted()[j], &self.images[j]);
        let (value, sizes, mut vector) = (values[j], &self.sizes, Buffer::unset(x.len()));
        let [square, weighted_square, terms] = task.op.space().fold_chunks(
            x.len(),
            5,
            [&mut vector],
            #[inline(always)]
            |at, [residual]| {
                let weighted = &weighted[at.clone()];
                residual
                    .iter_mut()
                    .zip(&sizes[at.clone()])
                    .zip(&x[at.clone()])
                    .for_each(|((y, size), x)| *y = size * x);
                let terms = dot_piece(residual, residual);
                residual.iter_mut().zip(&image[at]).zip(weighted).for_each(|((r, ax), mx)| *r = ax - value * mx);
                [dot_piece(residual, residual), dot_piece(weighted, weighted), terms]
            },
        );
        let (norm, length) = (square.sqrt(), weighted_square.sqrt());
        let terms = terms.sqrt() + value.abs() * length;
        let rounding = least_residual(f64::EPSILON.max(task.op.hessian.noise()), terms);
        let tolerance = goal.tolerance(values, j, rounding / length) * length;
        Residual {
            vector,
            norm: norm / length,
            terms: terms / length,
            shortfall: norm / tolerance,
            is_near_rounding: norm <= tolerance.max(residual_rounding(terms)),
        }
    }

    /// Extends the basis by the preconditioned `residuals`, and takes the new Ritz pairs.
    fn step(&mut self, task: Task, goal: Goal, residuals: Vec<Residual>) -> Result<()> {
        let (hessian, known) = (task.op.hessian, self.basis.len());
        let target = shift_target_beside_copies(&self.values(goal), goal.count, &residuals);
        // The guards always go on, since the last wanted pairs converge as fast as their distance beyond them allows.
        let is_active = |(j, residual): &(usize, Residual)| residual.shortfall > 1.0 || *j >= goal.count;
        let (active, residuals): (Vec<usize>, Vec<Buffer>) =
            residuals.into_iter().enumerate().filter(is_active).map(|(j, residual)| (j, residual.vector)).unzip();
        let directions = self.precondition(task, target, &residuals)?;
        drop(residuals);
        self.basis.extend(hessian, directions)?;
        self.images.extend(images(hessian, &self.basis.vectors[known..])?);
        let columns = task.op.space().inner_products(&self.basis.vectors, &self.images[known..]);
        let size = self.basis.len();
        self.projected.resize_with(size, size, |i, j| columns[(i.min(j), i.max(j) - known)]);
        let ritz = Eigenbasis::of_graded(self.projected.as_ref(), None)?;

        // The change of a Ritz vector is its part outside the old X, made orthogonal to the new X.
        let mut kept = ritz.vectors[..goal.kept].to_vec();
        for j in active {
            let mut change = ritz.vectors[j].clone();
            change[..goal.kept].fill(0.0);
            (0..2).for_each(|_| drop(LOCAL.orthogonalize(&mut change, &kept)));
            if LOCAL.normalize(&mut change).is_normal() && kept.len() < size {
                kept.push(change);
            }
        }
        self.rotate(task, &ritz, Mat::from_fn(size, kept.len(), |i, j| kept[j][i]), goal.kept);
        self.steps += 1;
        Ok(())
    }

    /// Whether the products AX have gathered enough rounding error to be made again.
    fn is_stale(&self, goal: Goal) -> bool {
        let (step, size) = self.refreshed;
        self.steps >= step + REFRESH_STEPS || LOCAL.norm_inf(&self.values(goal)) < REFRESH_SHRINKAGE * size
    }
}

/// The target for the preconditioner's shift, given the wanted Ritz `values`, of which there may be none.
pub(super) fn shift_target(values: &[f64]) -> ShiftTarget {
    let (lowest, spread) = match values {
        [] => (f64::INFINITY, 0.0),
        [only] => (*only, only.abs()),
        [first, .., last] => (*first, last - first),
    };
    ShiftTarget { multiplier: f64::NEG_INFINITY, lowest, margin: BELOW_SPREAD * spread }
}

/// As [`shift_target`], given all the Ritz `values`, of which `count` are wanted, and their `residuals`.
///
/// Where they are all one eigenvalue, it may have further copies. A shift at the distance δ magnifies the rounding
/// errors along those by 1/δ. Unless δ is large enough, they would swamp the correction, and be taken for Ritz vectors.
fn shift_target_beside_copies(values: &[f64], count: usize, residuals: &[Residual]) -> ShiftTarget {
    let worst = residuals[..count].iter().max_by(|first, second| first.shortfall.total_cmp(&second.shortfall));
    let Some(worst) = worst.filter(|worst| values[values.len() - 1] - values[0] <= worst.norm) else {
        return shift_target(&values[..count]);
    };
    let distance = SWAMPED * f64::EPSILON * worst.terms * (worst.terms / worst.norm);
    ShiftTarget { multiplier: distance.min(worst.terms) - values[0], ..shift_target(&values[..count]) }
}

impl BlockMethod for Lobpcg {
    fn iterate(&mut self, task: Task, goal: Goal) -> Attempt<bool> {
        let op = task.op;
        loop {
            if self.is_stale(goal) {
                let vectors = std::mem::take(&mut self.basis).vectors;
                self.load(task, goal, vectors)?;
            }
            let values = self.values(goal);
            let residuals: Vec<Residual> = (0..goal.kept).map(|j| self.residual(task, goal, &values, j)).collect();
            let worst = residuals.iter().fold(0.0, |worst: f64, residual| worst.max(residual.shortfall));
            op.monitor().show_iteration("preconditioned block", worst, 1.0);
            self.trend.note(op.context().products() - self.first_product, worst);
            if worst <= 0.5 * self.halved.1 {
                self.halved = (self.steps, worst);
            }
            let idle_steps = self.steps - self.halved.0;
            let is_near_rounding = residuals.iter().all(|residual| residual.is_near_rounding);
            if worst <= 1.0 || (is_near_rounding && idle_steps >= PATIENCE_AT_ROUNDING + self.steps / 4) {
                return Ok(true);
            }
            let has_stalled = idle_steps > PATIENCE + 3 * self.halved.0 || self.steps > op.step_limit();
            let is_spent = op.context().products() >= task.budget.for_iterating();
            if has_stalled || is_spent || op.monitor().halted_before(3 * goal.kept) {
                return task.fall_short().map(|()| false);
            }
            if self.basis.len() == op.hessian.global_dim() {
                return Ok(true);
            }
            self.step(task, goal, residuals)?;
        }
    }

    fn finish(mut self: Box<Self>, _: Task, goal: Goal) -> Result<Vec<Buffer>> {
        self.basis.vectors.truncate(goal.kept);
        Ok(self.basis.vectors)
    }

    fn products_to_go(&self) -> f64 {
        if self.steps == 0 { f64::INFINITY } else { self.trend.steps_to_go() }
    }
}
