//! Least squares in a ball by the Golub-Kahan recurrence, as in LSTR (Cartis, Gould and Toint, 2009).
//!
//! The recurrence starts at the residual of the centre, and x = Vy for the minimiser y of the small bidiagonal problem.
//! BᵀB + μI is semidefinite for every μ ≥ 0, so the proof needs no probe. The steps serve any radius.

use super::BallMethod;
use super::refinement::Refinement;
use crate::certify::{Accuracy, Criterion, value_rounding};
use crate::error::Result;
use crate::hessian::DataMatrix;
use crate::krylov::step_cost::steps_between_checks;
use crate::krylov::{Bidiagonalisation, Cgls, Trend};
use crate::spectrum::{Attempt, Budget, Task};
use crate::sphere::secular::{Root, Secular};
use crate::sphere::subproblem::{Iterate, Minimiser, Region, Subproblem};

/// Correcting the length of x may add this share of the residual tolerance to the residual.
const LENGTH_SHARE: f64 = 0.5;
/// The small problem is solved again at most this many times for the length of x.
const LENGTH_CORRECTIONS: usize = 2;

/// The Golub-Kahan method on one face.
#[derive(Default)]
pub(in crate::sphere) struct ByBidiagonal {
    recurrence: Bidiagonalisation,
    /// The gradient and the value at the centre that the recurrence started from. `None` if it is stale.
    start: Option<(Vec<f64>, f64)>,
    /// The solver of the small problem, which holds its last solution y.
    secular: Secular,
    /// The rate at which the residual falls.
    trend: Trend,
}

impl BallMethod for ByBidiagonal {
    fn matrix<'a>(task: Task<'a>, subproblem: &'a Subproblem) -> Option<DataMatrix<'a>> {
        subproblem.objective(task.op.hessian).plain_least_squares().map(|(_, matrix)| matrix)
    }

    fn minimise(&mut self, task: Task, subproblem: &Subproblem, matrix: DataMatrix) -> Attempt<Minimiser> {
        self.begin(task, subproblem, matrix)?;
        let (root, criterion, converged) = self.converge(task, subproblem, matrix)?;
        if !converged {
            task.fall_short()?;
        }
        self.trend = Trend::default();
        let iterate = match self.second_pass(task, subproblem, matrix, root, criterion)? {
            Some(x) => Iterate { x, multiplier: root.estimate.multiplier, converged },
            None => {
                let is_whole = self.recurrence.stored_steps() == self.recurrence.steps();
                Iterate { converged: converged && is_whole, ..self.combine_stored(task, subproblem, criterion) }
            }
        };
        let found = task.measure(subproblem, iterate)?;
        if !(found.converged && task.is_thorough()) {
            return Ok(found);
        }
        Ok(Refinement { task, subproblem, matrix, preconditioner: None }.run(found)?.0)
    }

    fn products_to_go(&self) -> f64 {
        self.trend.steps_to_go()
    }

    fn forget_operator(&mut self) {
        self.start = None;
    }
}

impl ByBidiagonal {
    /// Starts the recurrence from the residual at the subproblem's centre, unless it has started there already.
    fn begin(&mut self, task: Task, subproblem: &Subproblem, matrix: DataMatrix) -> Result<()> {
        let Subproblem { gradient, offset, center, misfit, .. } = *subproblem;
        let is_same = self.start.as_ref().is_some_and(|start| start.0 == gradient && start.1 == offset);
        if !task.op.space().on_all_ranks(is_same) {
            let target = misfit.map_or(&[][..], |misfit| &misfit.target);
            self.recurrence.start(task.op, matrix.residual(center, target)?, gradient);
            (self.start, self.trend) = (Some((gradient.to_vec(), offset)), Trend::default());
        }
        Ok(())
    }

    /// Steps until the small problem's minimiser is accurate, or the budget runs out. Returns that minimiser's root,
    /// its criterion, and whether it meets that.
    fn converge(&mut self, task: Task, subproblem: &Subproblem, matrix: DataMatrix) -> Result<(Root, Criterion, bool)> {
        let op = task.op;
        loop {
            let steps = self.recurrence.steps();
            let root = self.secular.least_squares(self.recurrence.bidiagonal(steps), subproblem.region);
            let criterion = criterion(subproblem, matrix, root);
            // A residual Bx − d at the level of its own rounding error leaves nothing to gain.
            let terms = (2.0 * subproblem.offset).sqrt().max(matrix.norm() * root.estimate.length);
            let is_exact = (2.0 * root.estimate.value).sqrt() <= f64::EPSILON * terms;
            let is_solved = match steps {
                0 => !self.recurrence.can_advance(op),
                _ => root.residual <= criterion.residual || is_exact,
            };
            op.monitor().show_iteration("golub-kahan", root.residual, criterion.residual);
            if steps > 0 {
                self.trend.note(steps, root.residual / criterion.residual);
            }
            if is_solved || !self.advance(task, matrix)? {
                return Ok((root, criterion, is_solved));
            }
        }
    }

    /// Takes the steps up to the next test of convergence, as far as the budget allows. Returns whether it took any.
    fn advance(&mut self, task: Task, matrix: DataMatrix) -> Result<bool> {
        let (op, recurrence) = (task.op, &mut self.recurrence);
        let first = recurrence.steps();
        for _ in 0..steps_between_checks(op, first) {
            let is_stored = recurrence.stored_steps() == recurrence.steps();
            let second_pass = if is_stored || task.budget.is_cap() { 0 } else { recurrence.steps() };
            let is_spent =
                op.context().products() >= task.budget.for_iterating() || (task.budget.is_cap() && !is_stored);
            if is_spent || !recurrence.can_advance(op) || op.monitor().halted_before(second_pass) {
                break;
            }
            recurrence.step(op, matrix)?;
        }
        Ok(recurrence.steps() > first)
    }

    /// The minimiser on the stored vectors V. They are not quite orthogonal, so ‖Vy‖ differs from ‖y‖. Scaling x by 1 +
    /// δ would add δg to the residual. Where that is too much, the small problem is solved again for a radius that
    /// makes up the difference.
    fn combine_stored(&mut self, task: Task, subproblem: &Subproblem, criterion: Criterion) -> Iterate {
        let l = self.recurrence.bidiagonal(self.recurrence.stored_steps());
        let mut x = task.op.context().zeros(subproblem.gradient.len());
        let (mut region, mut multiplier) = (subproblem.region, 0.0);
        for _ in 0..=LENGTH_CORRECTIONS {
            let root = self.secular.least_squares(l, region);
            self.recurrence.combine(task.op, &self.secular.y, &mut x);
            multiplier = root.estimate.multiplier;
            let ratio = subproblem.region.radius(multiplier) / task.op.space().norm(&x);
            if !(root.on_boundary || ratio < 1.0)
                || (ratio - 1.0).abs() * l.slope() <= LENGTH_SHARE * criterion.residual
            {
                break;
            }
            region = match region {
                Region::Round { .. } => Region::ball(root.estimate.length * ratio),
                Region::Cubic(weight) => Region::Cubic(weight / ratio),
            };
        }
        Iterate { x, multiplier, converged: true }
    }

    /// The minimiser at the multiplier of `root`, if some vectors were not stored and there is time to do without them.
    /// A stored B makes them again. Otherwise conjugate gradients at that multiplier pass through the same Krylov
    /// spaces, and need no product to repeat.
    fn second_pass(
        &self,
        task: Task,
        subproblem: &Subproblem,
        matrix: DataMatrix,
        root: Root,
        criterion: Criterion,
    ) -> Result<Option<Vec<f64>>> {
        let (op, steps) = (task.op, self.recurrence.steps());
        let is_affordable =
            op.context().products() + steps <= task.budget.for_forming() && task.budget != Budget::Spent;
        if self.recurrence.stored_steps() == steps || !is_affordable {
            return Ok(None);
        }
        if let Some(x) = self.recurrence.combine_all(op, matrix, &self.secular.y)? {
            return Ok(Some(x));
        }
        let mut solver = Cgls::new(op, matrix, None, subproblem.gradient, root.estimate.multiplier);
        while solver.steps < steps && op.space().norm(&solver.residual) > criterion.residual {
            if op.monitor().is_cancelled() {
                return Ok(None);
            }
            if solver.advance()?.is_none() {
                break;
            }
        }
        Ok(Some(solver.step))
    }
}

/// The stopping criterion for the small problem's minimiser. It asks for no gap below the rounding error of the value,
/// and for no residual below that of one product with Bᵀ.
fn criterion(subproblem: &Subproblem, matrix: DataMatrix, Root { estimate, .. }: Root) -> Criterion {
    let abs_gap = subproblem.accuracy.abs_gap.max(value_rounding(estimate.value));
    let radius = subproblem.region.radius(estimate.multiplier);
    let criterion = Accuracy { abs_gap, ..subproblem.accuracy }.convex_criterion(estimate, radius);
    criterion.no_finer_than(f64::EPSILON * matrix.norm() * (2.0 * estimate.value).sqrt())
}
