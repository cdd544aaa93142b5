//! The smallest eigenpair (λ, v) of A, found as the minimiser v of ½vᵀAv on the unit sphere, whose value is ½λ.

use super::run::Bounded;
use crate::certify::{Accuracy, EigenCriterion, MeasuredPair};
use crate::error::Result;
use crate::hessian::Projected;
use crate::sphere::{SolverSetup, SphereSolver};

/// Finds the smallest eigenpair of `op`, and a lower bound on its eigenvalue.
pub(super) fn lowest(solvers: &SolverSetup, op: Projected, accuracy: &Accuracy) -> Result<Bounded> {
    let mut solver = SphereSolver::new(solvers, op.null_space, f64::NEG_INFINITY);
    let mut found = Candidate::new(op, &mut solver, accuracy)?;
    // If norm-wise rounding errors spoil the eigenpair, a method with entry-wise errors gets a turn.
    let has_switched = !found.is_accurate && !op.monitor().halted() && solver.switch_to_entrywise()?;
    if has_switched {
        let entrywise = Candidate::new(op, &mut solver, accuracy)?;
        // The second eigenpair is taken, unless a limit cut its method short at an unproved, higher value.
        let is_optimal = entrywise.pair.is_optimal(entrywise.floor);
        if is_optimal || entrywise.pair.value <= found.pair.value || !op.monitor().has_met_limit() {
            found = entrywise;
        }
    }
    Ok(Bounded { pairs: vec![found.pair], lower_bounds: vec![found.floor] })
}

/// An approximate smallest eigenpair of the scaled matrix.
struct Candidate {
    pair: MeasuredPair,
    /// A proved lower bound on the smallest eigenvalue, or −∞.
    floor: f64,
    /// Whether rounding errors are harmless here, so that a method with smaller ones could not do better.
    is_accurate: bool,
}

impl Candidate {
    /// Runs `solver` for the smallest eigenpair, and measures that pair against `accuracy` with a fresh product.
    fn new(op: Projected, solver: &mut SphereSolver, accuracy: &Accuracy) -> Result<Self> {
        // The iteration ends once ‖Av − λv‖ ≤ ½·tol·|λ|, and λ − floor is within the gap allowed at the value ½λ.
        let criterion = |value: f64| EigenCriterion {
            residual: 0.5 * accuracy.tol * value.abs(),
            slack: accuracy.allowed_gap(0.5 * value),
        };
        let mut vector = Vec::new();
        // If the solver stopped before it had a vector, a random one still gives an upper bound on λ₁.
        match solver.lowest(criterion)? {
            Some(lowest) => vector = lowest.vector,
            None => op.draw(&mut vector),
        }
        op.space().normalize(&mut vector);
        let pair = MeasuredPair::new(op.hessian, accuracy, vector)?;
        let floor = solver.floor().min(pair.value) - pair.noise;
        let is_accurate = pair.is_accurate(op.hessian, floor)?;
        if !is_accurate {
            op.monitor().note_rounding();
        }
        Ok(Self { pair, floor, is_accurate })
    }
}
