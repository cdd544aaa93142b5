//! The factor method, for stored matrices that are too ill-conditioned for polynomials.
//!
//! The problem is solved on a small orthonormal basis V, which grows by (A + σI)⁻¹ times the residuals. For one σ that
//! is the Krylov space of the inverse; held in this form (Davidson's), it survives a change of σ. The shift moves to
//! μ, where a factorisation that succeeds is the proof, or else closes in on −λ₁ from above.

mod shifted;

use faer::Mat;

use self::shifted::Shifted;
use super::method::{Attempt, Spectrum, SphereMethod, Task};
use super::question::{Iterate, Lowest, Minimiser, Question, Second};
use super::{SolverSetup, deflated, secular};
use crate::certify::accuracy::EigenAim;
use crate::certify::rounding::{CLOSEST_FLOOR, LEAST_RESIDUAL};
use crate::context::space::LOCAL;
use crate::error::Result;
use crate::linalg::eigenbasis::Eigenbasis;
use crate::operator::projected::Projected;
use crate::operator::scaled::ScaledOperator;
use crate::sparse::cholesky::Analysis;

/// Vectors in V. Their images take as many again.
const CAPACITY: usize = 14;
/// Ritz vectors that a restart keeps.
const KEPT: usize = 4;
/// Steps after which a shift that has not finished the job is moved.
const STEPS_PER_SHIFT: usize = 6;
/// The factor by which a new shift tries to cut its distance from −λ₁.
const APPROACH: f64 = 16.0;
/// Enough for the shift to cross every scale of a double, with room to spare.
const STEPS: usize = 60 * STEPS_PER_SHIFT;
/// Badly scaled matrices have rounding errors far below ε‖A‖. Aims go down to this share of it, or until they stall.
pub(super) const SUB_ROUNDING: f64 = 1e-4;

#[derive(Default)]
pub(super) struct Factor(Option<Davidson>);

impl Factor {
    fn started(&mut self, task: Task) -> Result<&mut Davidson> {
        let state = self.0.take().map_or_else(|| Davidson::new(task.op, task.floor), Ok)?;
        Ok(self.0.insert(state))
    }
}

impl SphereMethod for Factor {
    fn spectrum(&mut self) -> &mut dyn Spectrum {
        self
    }

    fn global(&mut self, task: Task, question: &Question) -> Attempt<Option<Minimiser>> {
        let iterate = self.started(task)?.global(task.op, task.setup.cache.analysis(task.op.operator)?, question)?;
        Ok(Some(task.measure(question, iterate)?))
    }

    fn second(
        &mut self,
        task: Task,
        question: &Question,
        global: &Minimiser,
        lowest: &Lowest,
        target: f64,
    ) -> Attempt<Second<Minimiser>> {
        let analysis = task.setup.cache.analysis(task.op.operator)?;
        let state = &*self.started(task)?;
        deflated::second(task, question, global, lowest, target, Some(&|x| state.precondition(task.op, analysis, x)))
    }

    fn check(&self, operator: &ScaledOperator, setup: &SolverSetup) -> Result<()> {
        setup.cache.analysis(operator).map(drop)
    }
}

impl Spectrum for Factor {
    fn floor(&mut self, _: Projected) -> f64 {
        self.0.as_ref().map_or(f64::NEG_INFINITY, |state| state.floor)
    }

    fn raise_floor(&mut self, task: Task, level: f64) -> Attempt<()> {
        let level = level - CLOSEST_FLOOR * task.op.operator.rounding();
        Ok(self.started(task)?.prove(task.op, task.setup.cache.analysis(task.op.operator)?, level)?)
    }

    fn lowest(&mut self, task: Task, aim: &dyn Fn(f64) -> EigenAim) -> Attempt<Option<Lowest>> {
        Ok(Some(self.started(task)?.lowest(task.op, task.setup.cache.analysis(task.op.operator)?, aim)?))
    }
}

struct Davidson {
    basis: Vec<Vec<f64>>,
    images: Vec<Vec<f64>>,
    /// The lower triangle of VᵀAV, by rows.
    projection: Vec<Vec<f64>>,
    shifted: Shifted,
    /// The shift of the present factor, if that is positive definite.
    shift: Option<f64>,
    /// The largest shift that failed.
    failed: f64,
    pub floor: f64,
}

/// What a look at the small problem asks for.
struct Review {
    /// The point in terms of V, its residual, and the length that this should have.
    weights: Vec<f64>,
    residual: Vec<f64>,
    target: f64,
    /// The floor that is needed.
    level: f64,
}

impl Davidson {
    pub fn new(op: Projected, floor: f64) -> Result<Self> {
        let basis = Vec::new();
        let images = Vec::new();
        let projection = Vec::new();
        let mut factor = Self {
            basis,
            images,
            projection,
            shifted: Shifted::default(),
            shift: None,
            failed: f64::NEG_INFINITY,
            floor,
        };
        let mut start = Vec::new();
        op.draw(&mut start);
        factor.extend(op, start)?;
        Ok(factor)
    }

    pub fn global(&mut self, op: Projected, analysis: &Analysis, question: &Question) -> Result<Iterate> {
        let rounding = SUB_ROUNDING * op.operator.rounding();
        self.extend(op, question.gradient.to_vec())?;
        let mut multiplier = 0.0;
        let (x, converged) = self.refine(op, analysis, |this, ritz| {
            let (weights, root) =
                secular::in_eigenbasis(ritz, &LOCAL.dots(&this.basis, question.gradient), question.region, rounding);
            multiplier = root.estimate.multiplier;
            let aim = question.aim(root.estimate, rounding);
            let mut residual = this.residual(&weights, multiplier);
            LOCAL.add(&mut residual, 1.0, question.gradient);
            let level = aim.floor(aim.residual).min(ritz.values[0] - aim.slack().max(rounding));
            Review { weights, residual, target: aim.residual, level }
        })?;
        Ok(Iterate { x, multiplier, converged })
    }

    /// The lowest eigenpair, to the residual and with the slack in its floor that `aim` gives for its value.
    pub fn lowest(&mut self, op: Projected, analysis: &Analysis, aim: impl Fn(f64) -> EigenAim) -> Result<Lowest> {
        let rounding = SUB_ROUNDING * op.operator.rounding();
        let mut value = 0.0;
        let (vector, converged) = self.refine(op, analysis, |this, ritz| {
            value = ritz.values[0];
            let EigenAim { residual: target, slack } = aim(value);
            let weights = ritz.vectors[0].clone();
            Review {
                residual: this.residual(&weights, -value),
                weights,
                target: target.max(rounding),
                level: value - slack.max(rounding),
            }
        })?;
        Ok(Lowest { value, vector, converged })
    }

    /// Tries to raise the floor to `level` by one factorisation.
    pub fn prove(&mut self, op: Projected, analysis: &Analysis, level: f64) -> Result<()> {
        if self.floor < level && -level > self.failed {
            self.try_shift(op, analysis, -level)?;
        }
        Ok(())
    }

    pub fn precondition(&self, op: Projected, analysis: &Analysis, x: &mut [f64]) {
        self.shifted.solve(op, analysis, x);
    }

    /// (A + μI)Vw.
    fn residual(&self, weights: &[f64], multiplier: f64) -> Vec<f64> {
        let mut residual = LOCAL.combine(self.basis[0].len(), weights, &self.images);
        LOCAL.add_terms(&mut residual, weights.len(), |j| (multiplier * weights[j], &self.basis[j]));
        residual
    }

    fn refine(
        &mut self,
        op: Projected,
        analysis: &Analysis,
        mut review: impl FnMut(&Self, &Eigenbasis) -> Review,
    ) -> Result<(Vec<f64>, bool)> {
        let mut age = 0;
        let mut earlier_lowest = f64::NAN;
        let mut best = f64::INFINITY;
        let mut stalled = 0;
        let mut has_retreated = false;
        for step in 0.. {
            let k = self.basis.len();
            let ritz = Eigenbasis::new(Mat::from_fn(k, k, |i, j| self.projection[i.max(j)][i.min(j)]).as_ref())?;
            op.operator.observe_norm(ritz.norm());
            let Review { weights, residual, target, level } = review(self, &ritz);
            let lowest = ritz.values[0];
            let size = LOCAL.norm(&residual);
            op.monitor().show_iteration("factor", size, target);
            (best, stalled) = if size < 0.5 * best { (size, 0) } else { (best, stalled + 1) };

            let is_at_rounding = -level <= self.failed
                && self.floor >= lowest.min(-self.failed) - CLOSEST_FLOOR * op.operator.rounding();
            let proved = self.floor >= level || is_at_rounding;
            let is_stuck = proved && stalled >= STEPS_PER_SHIFT;
            let is_noise = size <= LEAST_RESIDUAL * op.operator.rounding() * LOCAL.norm(&weights);
            let solved = size <= target || (is_stuck && is_noise);
            let finished = solved && proved && self.shift.is_some();
            if finished || step >= STEPS || op.monitor().halted() {
                return Ok((LOCAL.combine(op.operator.dim(), &weights, &self.basis), finished));
            }
            let is_near = |shift: f64| (shift + level).abs() <= 0.5 * (lowest - level) || is_at_rounding;
            let is_placed = proved && (has_retreated || self.shift.is_some_and(is_near));
            if let Some(shift) = self.shift.filter(|_| is_placed && is_stuck) {
                // Next to a repeated λ₁, the inverse returns little but its eigenvectors. The proof is in hand, so back off.
                let distance = (shift + lowest).max(op.operator.rounding()) * APPROACH * APPROACH;
                self.try_shift(op, analysis, distance.min(op.operator.norm()) - lowest)?;
                stalled = 0;
                has_retreated = true;
            } else if self.shift.is_none()
                || (!is_placed && (age >= STEPS_PER_SHIFT || (solved && -level > self.failed)))
            {
                let drop = if solved { 0.0 } else { (earlier_lowest - lowest).max(0.0) };
                self.move_shift(op, analysis, level, lowest, drop)?;
                age = 0;
                stalled = 0;
                best = f64::INFINITY;
                if solved && self.floor >= level {
                    continue;
                }
            }
            age += 1;
            earlier_lowest = lowest;

            let mut directions = Vec::from_iter((!solved).then_some(residual));
            if self.floor < level && (solved || weights != ritz.vectors[0]) {
                directions.push(self.residual(&ritz.vectors[0], -lowest));
            }
            if k + directions.len() > CAPACITY {
                self.restart(ritz.vectors.into_iter().take(KEPT).chain([weights]));
            }
            for mut direction in directions.into_iter().filter(|_| self.shift.is_some()).collect::<Vec<_>>() {
                LOCAL.normalize(&mut direction);
                self.precondition(op, analysis, &mut direction);
                self.extend(op, direction)?;
            }
        }
        unreachable!("the loop returns at its last step")
    }

    /// Factors at −`level` if that may succeed, the lowest Ritz value having last fallen by `drop`. Otherwise it takes
    /// a shift closer to −λ₁ than any before, and backs off until one succeeds.
    fn move_shift(&mut self, op: Projected, analysis: &Analysis, level: f64, lowest: f64, drop: f64) -> Result<()> {
        // Aiming a little past the level leaves room for the error that negative pivots bring.
        let wanted =
            -level - if op.subspace.normals.is_empty() { 0.0 } else { (lowest - level) / (APPROACH * APPROACH) };
        if wanted > self.failed && lowest - level > 4.0 * drop && self.try_shift(op, analysis, wanted)? {
            return Ok(());
        }
        self.failed = self.failed.max(if lowest - level > 4.0 * drop { -level } else { f64::NEG_INFINITY });
        let edge = self.failed.max(-lowest);
        let known = if self.floor.is_finite() { -self.floor - edge } else { op.operator.norm() };
        let mut distance = (known / APPROACH).max(SUB_ROUNDING * op.operator.rounding());
        while distance.is_finite()
            && !op.monitor().halted()
            && !self.try_shift(op, analysis, (edge + distance).max(wanted))?
        {
            distance *= APPROACH.sqrt();
        }
        Ok(())
    }

    fn try_shift(&mut self, op: Projected, analysis: &Analysis, shift: f64) -> Result<bool> {
        let floor = self.shifted.factor(op, analysis, shift)?;
        self.shift = floor.map(|_| shift);
        match floor {
            Some(floor) => self.floor = self.floor.max(floor),
            None => self.failed = self.failed.max(shift),
        }
        Ok(floor.is_some())
    }

    fn extend(&mut self, op: Projected, mut direction: Vec<f64>) -> Result<()> {
        for _ in 0..1 + usize::from(op.subspace.codimension() > 0) {
            op.subspace.project(&mut direction);
            LOCAL.orthogonalize(&mut direction, &self.basis);
        }
        if self.basis.len() < op.freedom() && LOCAL.normalize(&mut direction) > 0.0 {
            let image = op.product(&direction)?;
            self.append(direction, image);
        }
        Ok(())
    }

    fn append(&mut self, direction: Vec<f64>, image: Vec<f64>) {
        self.basis.push(direction);
        self.projection.push(LOCAL.dots(&self.basis, &image));
        self.images.push(image);
    }

    /// Shrinks V to the span of these combinations of it.
    fn restart(&mut self, combinations: impl Iterator<Item = Vec<f64>>) {
        let basis = std::mem::take(&mut self.basis);
        let images = std::mem::take(&mut self.images);
        let n = basis[0].len();
        let mut kept = Vec::new();
        self.projection.clear();
        for mut weights in combinations {
            LOCAL.orthogonalize(&mut weights, &kept);
            if LOCAL.normalize(&mut weights) > 0.0 {
                self.append(LOCAL.combine(n, &weights, &basis), LOCAL.combine(n, &weights, &images));
                kept.push(weights);
            }
        }
    }
}
