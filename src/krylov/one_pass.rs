//! What a second Lanczos pass would have given, where the products do not repeat bit for bit.
//!
//! The recurrence magnifies any change in the last bits, so a second pass makes other vectors than the ones that the
//! first found weights for. The first pass has still found the multiplier μ, or the eigenvalue θ. With those known,
//! conjugate gradients sum the vector as they go, in about as many steps as the second pass would take.

use super::conjugate_gradients::{ConjugateGradients, Outcome};
use crate::error::Result;
use crate::hessian::Projected;
use crate::linalg::vector;

/// Inverse iteration shifts to at least this many times ε‖A‖, the rounding error of the Ritz value θ, below θ.
const LEAST_DISTANCE: f64 = 2.0;
/// Inverse iteration shifts to DISTANCE_SHARE·overlap·(wanted residual) below the Ritz value θ. The overlap is the
/// start's likely component along the eigenvector.
const DISTANCE_SHARE: f64 = 0.25;
/// A linear solve of inverse iteration stops once its residual is below this share of the start's likely component
/// along the eigenvector, since it has then resolved that component.
const RESOLVED: f64 = 1e-3;

/// A residual below this share of the right-hand side is rounding error, so conjugate gradients stop there even before
/// their least number of steps.
const SOLVED: f64 = f64::EPSILON;

/// Conjugate gradients that replace the second pass of k Lanczos steps may take `STEP_LIMIT[0]·k + STEP_LIMIT[1]`
/// steps.
const STEP_LIMIT: [usize; 2] = [5, 20];

/// The products with A that conjugate gradients may still make in place of a second Lanczos pass.
pub(super) struct ProductBudget {
    /// The number of products with A that remain.
    left: usize,
    /// Whether a cancellation has been seen, and `left` has been cut to what fits in the short grace period after it.
    is_cancelled: bool,
}

impl ProductBudget {
    /// The products allowed for replacing the second pass of `steps` Lanczos steps. `budget` is the context's count of
    /// products at which to stop in any case.
    pub fn new(op: Projected, steps: usize, budget: usize) -> Self {
        // A time limit has kept back the time of only one more pass, so a halted solve gets no more steps than that.
        let most = if op.monitor().halted() { steps } else { STEP_LIMIT[0] * steps + STEP_LIMIT[1] };
        Self { left: most.min(budget.saturating_sub(op.context().products())), is_cancelled: false }
    }

    /// Spends one product of the budget. Returns false if none was left.
    fn take(&mut self, op: Projected) -> bool {
        if !self.is_cancelled && op.monitor().is_cancelled() {
            self.is_cancelled = true;
            self.left = self.left.min(op.context().products_in_grace());
        }
        self.left.checked_sub(1).inspect(|&left| self.left = left).is_some()
    }
}

/// Solves (A + μI)x = −g for a unit vector g by conjugate gradients, in at least `least_steps` steps and to a residual
/// of `target`, as far as `products` allows. `None` if no step could be taken.
///
/// The residual is no guide before `least_steps`: it is not monotone, and a good point's may exceed that of x = 0.
pub(super) fn solve(
    op: Projected,
    g: &[f64],
    multiplier: f64,
    (least_steps, target): (usize, f64),
    mut products: ProductBudget,
) -> Result<Option<Vec<f64>>> {
    let mut solver = ConjugateGradients::new(g);
    solver.set_multiplier(op, multiplier);
    let mut steps = 0;
    while solver.residual_length > if steps < least_steps { SOLVED } else { target } && products.take(op) {
        if solver.step(op)? == Outcome::Indefinite {
            break;
        }
        steps += 1;
    }
    Ok((steps > 0).then_some(solver.x))
}

/// Finds a unit eigenvector for the lowest Ritz value θ = `value`, with a residual of about `target`, by inverse
/// iteration from the random unit vector u = `start`.
///
/// Solve (A − θI + sI)x = u, to a residual r. Then ‖(A − θI)x‖ ≤ ‖u‖ + ‖r‖ + s‖x‖, and ‖x‖ grows to |v₁ᵀu|/s. A random
/// u has the overlap |v₁ᵀu| ≈ 1/√n, so the first solve takes a distance s that is smaller by that factor. If the first
/// solve falls short, a second starts from its result.
pub(super) fn ritz_vector(
    op: Projected,
    start: &[f64],
    value: f64,
    target: f64,
    mut products: ProductBudget,
) -> Result<Vec<f64>> {
    let space = op.space();
    let mut u = start.to_vec();
    for overlap in [(op.nullity() as f64).sqrt().recip(), 1.0] {
        let distance = (DISTANCE_SHARE * overlap * target).max(LEAST_DISTANCE * op.hessian.rounding());
        let mut solver = ConjugateGradients::new(&vector::scaled(-1.0, &u));
        solver.set_multiplier(op, distance - value);
        let mut is_indefinite = false;
        let mut is_accurate = false;
        while !is_indefinite && !is_accurate && solver.residual_length > RESOLVED * overlap && products.take(op) {
            is_indefinite = solver.step(op)? == Outcome::Indefinite;
            // The eigenvector x/‖x‖ is accurate enough once (‖u‖ + ‖r‖)/‖x‖ ≤ target, where ‖u‖ = 1.
            is_accurate = 1.0 + solver.residual_length <= target * space.norm(&solver.x);
        }
        // A search direction that shows A − θI + sI indefinite has a Rayleigh quotient below θ, so it is the next
        // iterate.
        let mut next = if is_indefinite { solver.direction } else { solver.x };
        if space.normalize(&mut next).is_normal() {
            u = next;
        }
        if is_accurate {
            break;
        }
    }
    Ok(u)
}
