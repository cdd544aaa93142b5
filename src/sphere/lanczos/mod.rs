//! The Lanczos method: two recurrences that share their sweeps over A.
//!
//! The *gradient* recurrence starts at g and gives x, as in GLTR (Gould, Lucidi, Roma and Toint, 1999). It cannot see an
//! eigenvector that g misses. The *probe* starts at random. It proves A + μI ⪰ 0, or else its Ritz value enters the
//! secular equation as a pole of weight zero, and its Ritz vector carries x out to the sphere.
//!
//! | File | Job |
//! |---|---|
//! | `converge` | steps both recurrences until the small problem's answer is accurate and proved |
//! | `assemble` | turns that answer into a vector of length n |
//! | `relation` | finds that vector's value and residual, with no product where that is safe |
//! | `nonglobal` | finds the second minimiser |

mod assemble;
mod converge;
mod relation;
mod second_minimiser;

use self::relation::Confirmation;
use super::deflated::complete_second;
use super::method::SphereMethod;
use super::secular::Secular;
use super::subproblem::{Minimiser, Second, Subproblem};
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::krylov::lanczos::{Recurrence, Tandem};
use crate::krylov::probe::Probe;
use crate::krylov::trend::Trend;
use crate::linalg::tridiagonal::Tridiagonal;
use crate::linalg::vector;
use crate::spectrum::effort::Evidence;
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// The probe starts afresh unless a cap leaves this many products beside the second passes: a step of each recurrence, made twice.
const LEAST_FOR_PROBE: usize = 4;

#[derive(Default)]
pub(super) struct Lanczos {
    /// The gradient recurrence.
    recurrence: Recurrence,
    probe: Probe,
    tandem: Tandem,
    /// How fast the gradient recurrence converges, and how fast the probe's Ritz vector does while x waits for it.
    trend: Trend,
    probe_trend: Trend,
    /// Whether `recurrence` belongs to the present A on the whole subspace, and so serves any sphere with the same gradient.
    is_reusable: bool,
    confirmation: Option<Confirmation>,
    secular: Secular,
    /// Whether the last call for the global minimiser ran out of budget, so that the next one goes on with the same question.
    is_resuming: bool,
}

impl SphereMethod for Lanczos {
    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.probe
    }

    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>> {
        if !std::mem::replace(&mut self.is_resuming, true) {
            self.begin(task, subproblem.gradient);
        }
        let convergence = self.converge(task, subproblem)?;
        if !convergence.is_some_and(|at| at.is_cut_off || at.is_finished(task)) {
            task.fall_short()?;
        }
        self.is_resuming = false;
        Ok(match convergence {
            None => Some(task.measure(subproblem, task.any_point(subproblem))?),
            Some(at) if at.is_cut_off => None,
            Some(at) => Some(self.minimiser(task, subproblem, &at)?),
        })
    }

    fn second(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        global: &Minimiser,
        lowest: &Lowest,
        target: f64,
    ) -> Attempt<Second<Minimiser>> {
        let rest = self.second_off_lowest(task.op, subproblem, lowest, 0.5 * target, task.budget.for_iterating())?;
        if matches!(rest, Second::Unknown) {
            task.fall_short()?;
        }
        Ok(complete_second(task, subproblem, global, lowest, rest)?)
    }

    fn products_to_go(&self) -> f64 {
        let steps = self.recurrence.steps().max(1);
        let lanes = (steps + self.probe.steps().min(steps)) as f64 / steps as f64;
        (lanes * self.trend.steps_to_go()).max(self.probe_trend.steps_to_go())
    }

    fn deferred_products(&self) -> Option<usize> {
        let holds_vectors = self.recurrence.holds_vectors() || self.probe.recurrence.holds_vectors();
        (!holds_vectors).then(|| self.recurrence.steps().max(self.probe.steps()))
    }

    fn expect_second(&mut self, op: Projected) {
        self.probe.recurrence(op).store_vectors();
    }

    fn gradient_steps(&self) -> Option<Tridiagonal<'_>> {
        self.is_reusable.then(|| self.recurrence.tridiagonal())
    }

    /// Lanczos takes the Ritz vector of most negative curvature that costs no product, or else that of the probe.
    fn direction_below(&mut self, task: Task, level: f64, may_pay: bool, direction: &mut [f64]) -> Result<bool> {
        let Task { op, budget, .. } = task;
        let Self { recurrence, probe, .. } = self;
        // Errors of inexact products pose as curvature.
        let level = level - self.confirmation.map_or(0.0, Confirmation::curvature_error);
        let stored_steps = if self.is_reusable { recurrence.steps() - recurrence.second_pass_products() } else { 0 };
        let stored = recurrence.tridiagonal().prefix(stored_steps);
        let by_gradient = stored.eigenvalue(0);
        let by_probe = if task.evidence == Evidence::Proof { probe.ritz_value() } else { f64::INFINITY };
        let is_probe_lower = by_probe < level.min(by_gradient);
        if is_probe_lower && probe.has_vector_below(level) {
            direction.copy_from_slice(probe.vector(op, f64::MAX)?);
            return Ok(true);
        }
        if by_gradient < level {
            let mut weights = Vec::new();
            let residual = stored.lowest_vector(by_gradient, &mut weights, &mut Vec::new());
            recurrence.form_ritz_vector(op, (by_gradient, &weights, residual), budget.for_forming(), direction)?;
            return Ok(true);
        }
        let pass = probe.recurrence.second_pass_products();
        let is_affordable = pass == 0 || op.context().products() + pass <= budget.for_forming();
        if !(is_probe_lower && may_pay && is_affordable) {
            return Ok(false);
        }
        direction.copy_from_slice(probe.vector_within(op, 0.0, budget.for_forming())?);
        if probe.has_vector_below(level) {
            return Ok(true);
        }
        // The second pass parted from the first, so only a product can tell the curvature.
        let has_product = op.context().products() <= budget.for_forming();
        Ok(has_product && op.space().dot(direction, &op.hessian.product(direction)?) < level)
    }

    fn forget_operator(&mut self) -> bool {
        self.is_reusable = false;
        self.is_resuming = false;
        self.probe.reset();
        true
    }

    fn forget_evidence(&mut self) {
        self.probe.reset();
    }

    fn free_scratch(&mut self) {
        self.recurrence = Recurrence::default();
        self.is_reusable = false;
        self.tandem = Tandem::default();
        self.probe.recurrence.free_scratch();
    }

    fn release(&mut self) {
        self.recurrence.release();
        self.probe.recurrence.release();
    }
}

impl Lanczos {
    /// Readies the recurrences for a new question. Each goes on, unless it is stale or its second pass would not fit a cap.
    fn begin(&mut self, task: Task, gradient: &[f64]) {
        let op = task.op;
        let left = task.budget.for_forming().saturating_sub(op.context().products());
        self.trend = Trend::default();
        self.probe_trend = Trend::default();
        if !self.is_reusable || self.second_pass_products(task) > left || !self.recurrence.starts_at(op, gradient) {
            self.recurrence.start(op, |start| vector::assign(start, gradient));
            self.recurrence.store_vectors();
            self.is_reusable = true;
            self.confirmation = None;
        }
        if task.evidence == Evidence::Proof && self.second_pass_products(task) + LEAST_FOR_PROBE > left {
            self.probe.reset();
        }
    }

    /// The products that forming x may take.
    fn second_pass_products(&self, task: Task) -> usize {
        let has_probe = task.evidence == Evidence::Proof && self.probe.steps() > 0;
        self.recurrence.second_pass_products()
            + if has_probe { self.probe.recurrence.second_pass_products() } else { 0 }
    }
}
