//! What a second Lanczos pass would have given, where the products do not repeat bit for bit.
//!
//! The recurrence magnifies any change in the last bits, so a second pass makes other vectors than the ones that the first
//! found weights for. The first pass has still found the multiplier μ, or the eigenvalue θ. With those known, conjugate
//! gradients sum the vector as they go, in about as many steps as the second pass would take.

use super::conjugate_gradients::{ConjugateGradients, Outcome};
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::linalg::vector;

/// The shift of inverse iteration lies at least this many times the rounding error of θ below it.
const LEAST_DISTANCE: f64 = 2.0;
/// That shift lies this share of the wanted residual below the Ritz value θ, for a start that is nearly the eigenvector.
const DISTANCE_SHARE: f64 = 0.25;
/// A solve has found the eigenvector once its residual is below this share of the start's likely part along that.
const RESOLVED: f64 = 1e-3;

/// A residual this far below the right-hand side is rounding error.
const SOLVED: f64 = f64::EPSILON;

/// The products that a solve may still make. A cancelled one gets a short grace.
pub(super) struct Products {
    left: usize,
    is_cancelled: bool,
}

impl Products {
    pub fn at_most(left: usize) -> Self {
        Self { left, is_cancelled: false }
    }

    /// Takes one product, if one is left.
    fn take(&mut self, op: Projected) -> bool {
        if !self.is_cancelled && op.monitor().is_cancelled() {
            self.is_cancelled = true;
            self.left = self.left.min(op.context().products_in_grace());
        }
        self.left.checked_sub(1).inspect(|&left| self.left = left).is_some()
    }
}

/// The x with (A + μI)x = −g for a unit vector g, after at least `least_steps` and to a residual of `target`. `None` if no
/// step could be taken.
///
/// The residual is no guide before those steps. It is not monotone, and that of a good point may exceed that of x = 0.
pub(super) fn solve(
    op: Projected,
    g: &[f64],
    multiplier: f64,
    (least_steps, target): (usize, f64),
    mut products: Products,
) -> Result<Option<Vec<f64>>> {
    let mut solver = ConjugateGradients::new(g);
    solver.set_multiplier(op, multiplier);
    let mut steps = 0;
    while solver.residual_length() > if steps < least_steps { SOLVED } else { target } && products.take(op) {
        if solver.step(op)? == Outcome::Indefinite {
            break;
        }
        steps += 1;
    }
    Ok((steps > 0).then_some(solver.x))
}

/// A unit vector with a residual of about `target` for the lowest Ritz value θ, by inverse iteration from a random unit start.
///
/// Let (A − θI + sI)x = −u, to a residual r. Then ‖(A − θI)x‖ ≤ ‖u‖ + ‖r‖ + s‖x‖, and ‖x‖ grows to |v₁ᵀu|/s. A random u has
/// |v₁ᵀu| ≈ 1/√n, so the first solve takes a smaller s by that factor. If it falls short, a second starts from its result.
pub(super) fn ritz_vector(
    op: Projected,
    start: &[f64],
    value: f64,
    target: f64,
    mut products: Products,
) -> Result<Vec<f64>> {
    let space = op.space();
    let mut u = start.to_vec();
    for overlap in [(op.nullity() as f64).sqrt().recip(), 1.0] {
        let distance = (DISTANCE_SHARE * overlap * target).max(LEAST_DISTANCE * op.hessian.rounding());
        let mut solver = ConjugateGradients::new(&vector::scaled(-1.0, &u));
        solver.set_multiplier(op, distance - value);
        let mut outcome = Outcome::Done;
        let mut is_accurate = false;
        while outcome == Outcome::Done
            && !is_accurate
            && solver.residual_length() > RESOLVED * overlap
            && products.take(op)
        {
            outcome = solver.step(op)?;
            is_accurate = 1.0 + solver.residual_length() <= target * space.norm(&solver.x);
        }
        // A direction that shows A − θI + sI indefinite has a curvature below θ.
        let mut next = if outcome == Outcome::Indefinite { solver.direction } else { solver.x };
        if space.normalize(&mut next).is_normal() {
            u = next;
        }
        if is_accurate {
            break;
        }
    }
    Ok(u)
}
