//! The seam between a method and everything else. To add a method, implement [`SphereMethod`] and name it in
//! [`build`](super::build).
//!
//! A method proposes points and floors. It leaves what they prove to `certify`, and never asks which method is running.

use super::SolverSetup;
use super::effort::{Budget, Evidence, Measure};
use super::question::{Iterate, Lowest, Minimiser, Question, Region, Second};
use crate::certify::accuracy::EigenAim;
use crate::certify::bound::Stationarity;
use crate::certify::feasibility::DRIFT;
use crate::certify::objective::Point;
use crate::certify::rounding::CLOSEST_FLOOR;
use crate::certify::verdict::SecondOrderTest;
use crate::error::{Error, Result};
use crate::linalg::tridiagonal::Tridiagonal;
use crate::linalg::vector;
use crate::operator::projected::Projected;
use crate::operator::scaled::ScaledOperator;
use crate::solution::Stop;

/// One method's work on one subspace. It keeps what it learns, from one sphere in that subspace to the next.
pub(crate) trait SphereMethod: Send {
    /// Refuses an operator that the method cannot run on.
    fn check(&self, _operator: &ScaledOperator, _setup: &SolverSetup) -> Result<()> {
        Ok(())
    }

    /// Whether it finds the lowest eigenpair in its own way, so that naming it for that task means something.
    fn is_eigensolver(&self) -> bool {
        true
    }

    /// What it knows of the lowest eigenvalues.
    fn spectrum(&mut self) -> &mut dyn Spectrum;

    /// The global minimiser, or `None` once that is proved to be no better than the cutoff.
    fn global(&mut self, task: Task, question: &Question) -> Attempt<Option<Minimiser>>;

    /// The second minimiser, to a residual of `target`.
    fn second(
        &mut self,
        task: Task,
        question: &Question,
        global: &Minimiser,
        lowest: &Lowest,
        target: f64,
    ) -> Attempt<Second<Minimiser>>;

    /// The products that the call which ran out of budget is expected to need still. Zero where it cannot tell.
    fn products_to_go(&self) -> f64 {
        0.0
    }

    /// The products that its best answer so far would take to form, if it holds so little memory that this can wait.
    fn deferred_products(&self) -> Option<usize> {
        None
    }

    /// Passes on the estimate of λ₁ that the method before it had reached.
    fn expect_lowest(&mut self, _estimate: f64) {}

    /// Says that the second minimiser will probably be asked for.
    fn expect_second(&mut self, _op: Projected) {}

    /// The tridiagonal matrix of the Lanczos steps from the last question's gradient, if the method takes such steps.
    fn gradient_steps(&self) -> Option<Tridiagonal<'_>> {
        None
    }

    /// Writes a direction with a curvature below `level`, if it has seen one, and tells whether it did. It spends products on
    /// that only if it `may_pay`.
    fn direction_below(&mut self, _task: Task, _level: f64, _may_pay: bool, _direction: &mut [f64]) -> Result<bool> {
        Ok(false)
    }

    /// Forgets all that it has learnt of A and keeps its buffers, if it can. Tells whether it did.
    fn forget_operator(&mut self) -> bool {
        false
    }

    /// Forgets what it has proved from random starts.
    fn forget_evidence(&mut self) {}

    /// Frees the memory that only the last question needed.
    fn free_scratch(&mut self) {}

    /// Gives back what it holds of the allowance.
    fn release(&mut self) {}
}

/// Evidence about the lowest eigenvalues λ₁ ≤ λ₂ of A on one subspace.
pub(crate) trait Spectrum {
    /// The highest floor under λ₁ that is proved so far, or −∞.
    fn floor(&mut self, op: Projected) -> f64;

    /// Tries to raise the floor to `level`, as far as rounding allows. Gives up once λ₁ is seen to lie below it.
    fn raise_floor(&mut self, task: Task, level: f64) -> Attempt<()>;

    /// The lowest eigenpair, as accurate as `aim` asks for its value. `None` if there was no time for any.
    fn lowest(&mut self, task: Task, aim: &dyn Fn(f64) -> EigenAim) -> Attempt<Option<Lowest>>;

    /// The error with which it knows λ₁.
    fn rounding(&self, op: Projected) -> f64 {
        op.operator.rounding()
    }

    /// How much better than a point any other can be, from evidence that is sharper than a floor. It may stop at `wanted`.
    fn sharp_error(&mut self, _task: Task, _at: Stationarity, _wanted: f64) -> Result<Option<f64>> {
        Ok(None)
    }

    /// Whether A passes the minimiser's `test` of its curvature, or `None` if that could not be told.
    fn passes(&mut self, _task: Task, _test: SecondOrderTest) -> Result<Option<bool>> {
        Ok(None)
    }

    /// An estimate of λ₁ that costs nothing, where there is a better one than the floor.
    fn lowest_estimate(&mut self) -> Option<f64> {
        None
    }

    /// An upper bound on λ₂ that costs nothing.
    fn second_ceiling(&mut self, _op: Projected) -> f64 {
        f64::INFINITY
    }

    /// Whether it can show, more cheaply than by looking, that there is no second minimiser. `multiplier` is the
    /// global one's, and `least` the least that the region allows.
    fn rules_out_second(&mut self, _task: Task, _multiplier: f64, _least: f64) -> Result<bool> {
        Ok(false)
    }
}

/// What a method is handed with each call.
#[derive(Clone, Copy)]
pub(crate) struct Task<'p, 'a> {
    pub op: Projected<'p, 'a>,
    pub setup: &'p SolverSetup,
    /// Already proved to lie under λ₁.
    pub floor: f64,
    pub budget: Budget,
    pub evidence: Evidence,
    pub measure: Measure,
}

/// Why a call ended with no answer.
pub(crate) enum Interruption {
    Failed(Error),
    /// The policy is to choose between a larger budget and another method. The call may then be made again.
    OutOfBudget,
}

pub(crate) type Attempt<T> = Result<T, Interruption>;

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Task<'_, '_> {
    /// To be called when an iteration has ended short of its aim. If it returns, the best answer at hand must do.
    pub fn fall_short(&self) -> Attempt<()> {
        match self.budget {
            Budget::Review(_) if !self.op.monitor().halted() => return Err(Interruption::OutOfBudget),
            Budget::Spent => {}
            _ => self.op.monitor().note(Stop::IterationLimit),
        }
        Ok(())
    }

    /// Whether a proof is wanted at any cost.
    pub fn is_thorough(&self) -> bool {
        self.evidence == Evidence::Proof && !self.budget.is_cap()
    }

    /// Whether λ₁ ≥ `level` can be proved, up to rounding.
    pub fn prove(self, spectrum: &mut dyn Spectrum, level: f64) -> Attempt<bool> {
        let rounding = CLOSEST_FLOOR * spectrum.rounding(self.op);
        if self.floor.max(spectrum.floor(self.op)) < level {
            spectrum.raise_floor(self, level)?;
        }
        Ok(self.floor.max(spectrum.floor(self.op)) >= level - 2.0 * rounding)
    }

    /// A point for when there was no time to find a better one: the centre, or on a sphere the way downhill from it.
    pub fn any_point(&self, question: &Question) -> Iterate {
        let space = self.op.space();
        let mut x = self.op.context().zeros(question.gradient.len());
        if question.region.least_multiplier() != 0.0 {
            space.axpy(&mut x, -1.0, question.gradient);
            if space.normalize(&mut x) == 0.0 {
                self.op.draw(&mut x);
                space.normalize(&mut x);
            }
            space.scale(&mut x, question.region.radius(0.0));
        }
        Iterate { x, multiplier: 0.0, converged: false }
    }

    /// Puts the point into the region, and measures it with a fresh product. Nothing is proved of it yet.
    pub fn measure(&self, question: &Question, iterate: Iterate) -> Result<Minimiser> {
        let space = self.op.space();
        let Iterate { mut x, mut multiplier, mut converged } = iterate;
        let length = space.norm(&x);
        let radius = question.region.radius(multiplier);
        let is_on_sphere = multiplier != question.region.least_multiplier();
        // A bound takes for granted that a point with a multiplier lies on the sphere, and the centre cannot be scaled onto it.
        if is_on_sphere && length == 0.0 && radius > 0.0 {
            Iterate { x, multiplier, converged } = self.any_point(question);
        } else if length > 0.0 && (is_on_sphere || length > radius) {
            space.scale(&mut x, radius / length);
        }
        if !question.center.is_empty() {
            space.axpy(&mut x, 1.0, question.center);
        }
        self.measure_at(question, x, multiplier, converged)
    }

    /// Measures x itself, which is not counted from the centre.
    pub fn measure_at(
        &self,
        question: &Question,
        mut x: Vec<f64>,
        multiplier: f64,
        converged: bool,
    ) -> Result<Minimiser> {
        self.undo_drift(question, &mut x);
        self.measure_in_place(question, x, multiplier, converged)
    }

    /// Measures an x that is known to lie on the face's planes.
    pub fn measure_in_place(
        &self,
        question: &Question,
        x: Vec<f64>,
        multiplier: f64,
        converged: bool,
    ) -> Result<Minimiser> {
        let objective = question.objective(self.op.operator);
        let point = if self.is_thorough() { objective.at(x) } else { objective.roughly_at(x) }?;
        let misfit = self.misfit(question, &point, multiplier);
        let residual = self.op.space().norm(&misfit);
        self.op.context().recycle(misfit);
        Ok(Minimiser::new(point, multiplier, residual, converged))
    }

    /// Replaces the multiplier of a point on a sphere by the one with the least residual, μ − (x − c)ᵀρ/r². That comes from the
    /// measured gradient, so it is accurate entry by entry even where the method's own is not.
    pub fn refit_multiplier(&self, question: &Question, found: &mut Minimiser) {
        let space = self.op.space();
        let Region::Round { radius, least } = question.region else { return };
        let misfit = self.misfit(question, &found.point, found.multiplier);
        let multiplier =
            found.multiplier - space.dot(&question.displacement(&found.point.x), &misfit) / radius / radius;
        if found.multiplier > least && multiplier > least && multiplier.is_finite() {
            found.multiplier = multiplier;
            found.residual = space.norm(&self.misfit(question, &found.point, multiplier));
        }
    }

    /// Puts x back on the face's planes, if it has drifted from them. That blurs its small entries, so it is done only then.
    fn undo_drift(&self, question: &Question, x: &mut [f64]) {
        let space = self.op.space();
        let normals = &self.op.subspace.normals;
        if normals.is_empty() {
            return;
        }
        let base = question.base(x.len());
        let drift = space.dots(normals, &vector::sum(x, -1.0, &base));
        let terms = |normal: &[f64]| space.dot_magnitudes(normal, x) + space.dot_magnitudes(normal, &base);
        if normals.iter().zip(&drift).any(|(normal, drift)| drift.abs() > DRIFT * terms(normal)) {
            space.add_terms(x, drift.len(), |k| (-drift[k], &normals[k]));
        }
    }

    /// ∇f(x) + μ(x − c).
    pub fn lagrangian_gradient(&self, question: &Question, point: &Point, multiplier: f64) -> Vec<f64> {
        let mut gradient = self.op.context().copy(&point.x);
        if !question.center.is_empty() {
            self.op.space().axpy(&mut gradient, -1.0, question.center);
        }
        self.op.space().axpby(&mut gradient, multiplier, 1.0, &point.gradient);
        gradient
    }

    /// ρ: that gradient in the subspace.
    pub fn misfit(&self, question: &Question, point: &Point, multiplier: f64) -> Vec<f64> {
        let mut misfit = self.lagrangian_gradient(question, point, multiplier);
        self.op.subspace.project(&mut misfit);
        misfit
    }
}
