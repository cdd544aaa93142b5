//! The Lanczos method: two recurrences that share their sweeps over A.
//!
//! The *gradient* recurrence starts at g and gives x, as in GLTR (Gould, Lucidi, Roma and Toint, 1999). It cannot see
//! an eigenvector that g misses. The *probe* starts at random. It proves A + μI ⪰ 0, or else its Ritz value enters the
//! secular equation as a pole of weight zero, and its Ritz vector carries x out to the sphere.
//!
//! | File | Job |
//! |---|---|
//! | `converge` | steps both recurrences until the small problem's answer is accurate and proved |
//! | `assemble` | turns that answer into a vector of length n |
//! | `relation` | finds that vector's value and residual, with no product where that is safe |
//! | `second_minimiser` | finds the second (local, non-global) minimiser |

mod assemble;
mod converge;
mod relation;
mod second_minimiser;

use self::relation::Confirmation;
use super::deflated::complete_second;
use super::method::SphereMethod;
use super::secular::Secular;
use super::subproblem::{Minimiser, Second, SecondSearch, Subproblem};
use crate::error::Result;
use crate::hessian::Projected;
use crate::krylov::{Probe, Recurrence, Tandem, Trend};
use crate::linalg::Tridiagonal;
use crate::spectrum::{Attempt, Evidence, Spectrum, Task};

/// Under a cap on the products, the probe starts afresh unless LEAST_FOR_PROBE products are left beside the second
/// passes. That is a step of each of the two recurrences, made twice.
const LEAST_FOR_PROBE: usize = 4;

/// The Lanczos method on one face: a recurrence from the gradient for the point, and one from a random start for the
/// proof.
#[derive(Default)]
pub(super) struct Lanczos {
    /// The Lanczos recurrence that starts at the gradient g, and whose Krylov space holds the point.
    recurrence: Recurrence,
    /// The Lanczos recurrence from a random start, which finds λ₁ and proves lower bounds on it.
    probe: Probe,
    /// The workspace in which both recurrences step together, with one sweep over A.
    tandem: Tandem,
    /// The rate at which the gradient recurrence's residual falls.
    trend: Trend,
    /// The rate at which the probe's Ritz vector converges, while the hard case waits for it.
    probe_trend: Trend,
    /// Whether the gradient recurrence belongs to the present A on the whole face, and so serves any sphere with the
    /// same gradient.
    is_reusable: bool,
    /// The last check of the Lanczos relation against a fresh product, for the present gradient recurrence.
    confirmation: Option<Confirmation>,
    /// The solver of the small tridiagonal problem, which holds its last solution y.
    secular: Secular,
    /// Whether the last call for the global minimiser ran out of budget, so that the next one goes on with the same
    /// subproblem.
    is_resuming: bool,
}

impl SphereMethod for Lanczos {
    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.probe
    }

    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>> {
        if !self.is_resuming {
            self.is_resuming = true;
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

    fn second(&mut self, task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>> {
        complete_second(task, search, self.second_off_lowest(task, search)?)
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

    /// Writes a Ritz vector whose value is below `level`, and returns whether there was one. It takes the lowest that
    /// costs no product, or else, if `may_pay`, the probe's by a second pass.
    fn direction_below(&mut self, task: Task, level: f64, may_pay: bool, direction: &mut [f64]) -> Result<bool> {
        let Task { op, budget, .. } = task;
        let Self { recurrence, probe, .. } = self;
        // The errors of inexact products can look like negative curvature, so the level is lowered by them.
        let level = level - self.confirmation.map_or(0.0, Confirmation::curvature_error);
        let stored_steps = if self.is_reusable { recurrence.steps() - recurrence.second_pass_products() } else { 0 };
        let stored = recurrence.tridiagonal().prefix(stored_steps);
        let by_gradient = stored.eigenvalue(0);
        let by_probe = if task.evidence == Evidence::Proof { probe.ritz_value() } else { f64::INFINITY };
        let is_probe_lower = by_probe < level.min(by_gradient);
        if is_probe_lower && probe.has_vector_below(level) {
            direction.copy_from_slice(probe.ritz_vector(op, f64::MAX, usize::MAX)?);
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
        direction.copy_from_slice(probe.ritz_vector(op, 0.0, budget.for_forming())?);
        if probe.has_vector_below(level) {
            return Ok(true);
        }
        // The second pass did not reproduce the first, so only a product can tell the direction's curvature.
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
    /// Readies both recurrences for a new subproblem. Each goes on from where it was, unless it is stale or its second
    /// pass would not fit under a cap on the products.
    fn begin(&mut self, task: Task, gradient: &[f64]) {
        let op = task.op;
        let left = task.budget.for_forming().saturating_sub(op.context().products());
        self.trend = Trend::default();
        self.probe_trend = Trend::default();
        if !self.is_reusable || self.second_pass_products(task) > left || !self.recurrence.starts_at(op, gradient) {
            self.recurrence.start(op, |start| gradient.clone_into(start));
            self.recurrence.store_vectors();
            self.is_reusable = true;
            self.confirmation = None;
        }
        if task.evidence == Evidence::Proof && self.second_pass_products(task) + LEAST_FOR_PROBE > left {
            self.probe.reset();
        }
    }

    /// The products that forming x may take, to regenerate the Lanczos vectors that were not stored.
    fn second_pass_products(&self, task: Task) -> usize {
        let has_probe = task.evidence == Evidence::Proof && self.probe.steps() > 0;
        self.recurrence.second_pass_products()
            + if has_probe { self.probe.recurrence.second_pass_products() } else { 0 }
    }
}
