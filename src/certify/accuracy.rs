//! The accuracy that the caller wants, and what an iteration must reach to deliver it.

/// A method iterates until its relative residual ≤ TOL_SHARE·tol. The rest of `tol` is left for correcting the point's
/// norm, and for rounding.
const TOL_SHARE: f64 = 0.5;
/// The solve on one face (a set of active constraints) may leave an error ≤ GAP_SHARE·(allowed gap) in the value.
const GAP_SHARE: f64 = 0.5;

/// The caller's tolerances, and the scales of the whole problem that they are relative to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Accuracy {
    /// The relative tolerance on the stationarity residual: ‖ρ‖ ≤ tol·max(gradient_scale, ‖gradient at the point‖).
    pub tol: f64,
    /// The relative tolerance on the optimality gap: value − lower bound ≤ gap·size(value).
    pub gap: f64,
    /// The absolute tolerance on the optimality gap: value − lower bound ≤ abs_gap is enough too.
    pub abs_gap: f64,
    /// The gradient norm that a residual is relative to, unless the gradient at the point is longer.
    pub gradient_scale: f64,
    /// The norm ‖a‖ of the objective's linear term.
    pub linear_length: f64,
    /// Three values of the scaled objective: where the caller's objective is zero, where it equals its constant, and at
    /// the enclosing ball's centre. A gap is relative to the distance from the point's value to the nearest of them.
    pub references: [f64; 3],
    pub length: Length,
}

/// The source of a problem's shortest length scale, apart from its quadratic objective.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Length {
    /// The shortest nonzero length that the constraints state, such as a radius.
    Stated(f64),
    /// The weight σ of a cubic term (σ/3)‖x‖³, which turns a curvature λ into the length λ/σ.
    Cubic(f64),
}

impl Accuracy {
    /// The accuracy for an objective with no constant, in one region centred at the origin. `linear_length` is ‖a‖.
    pub fn centred(tol: f64, gap: f64, linear_length: f64, length: Length) -> Self {
        Self { tol, gap, abs_gap: 0.0, gradient_scale: linear_length, linear_length, references: [0.0; 3], length }
    }

    /// The scale that a gap is relative to at a point of objective `value`: the least |value − reference| over the
    /// three `references`. Neither a constant nor a moved origin can inflate it.
    pub fn size(&self, value: f64) -> f64 {
        self.references.iter().fold(f64::INFINITY, |least, reference| least.min((value - reference).abs()))
    }

    /// The largest acceptable gap at a point of objective `value`, rounding apart: max(gap·size(value), abs_gap).
    pub fn allowed_gap(&self, value: f64) -> f64 {
        (self.gap * self.size(value)).max(self.abs_gap)
    }

    /// The stopping criterion for the iterate `at` in a ball or on a sphere of `radius`. `rounding` is ε‖A‖, and no
    /// residual below ε‖A‖‖x‖ is asked for.
    pub fn criterion(&self, at: Estimate, radius: f64, rounding: f64) -> Criterion {
        let diameter = 2.0 * radius.max(at.length);
        let error = GAP_SHARE * self.allowed_gap(at.value);
        // `error_bound` then uses only part of the error: ‖ρ‖·diameter ≤ error/4, or ‖ρ‖²/(2·shift) ≤ error/20.
        let for_gap = (0.25 * error / diameter).max((0.1 * error).sqrt() * at.shift.max(0.0).sqrt());
        let residual = self.residual_for_tol(at).min(for_gap).max(rounding * at.length);
        Criterion { residual, error, diameter, multiplier: at.multiplier }
    }

    /// As [`Self::criterion`], where A is known to be semidefinite. No part of the error is then kept for a floor, and
    /// the residual may have ‖ρ‖²/(2μ) ≤ error/2.
    pub fn convex_criterion(&self, at: Estimate, radius: f64) -> Criterion {
        let general = self.criterion(at, radius, 0.0);
        let for_gap = general.error.sqrt() * at.multiplier.max(0.0).sqrt();
        general.no_finer_than(self.residual_for_tol(at).min(for_gap))
    }

    /// The residual that `tol` asks of the iterate `at`.
    fn residual_for_tol(&self, at: Estimate) -> f64 {
        TOL_SHARE * self.tol * self.gradient_scale.max(at.multiplier.abs() * at.length)
    }
}

/// The scalars of an iterate x that its stopping criterion depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    /// The iterate's multiplier μ in (A + μI)x = −g.
    pub multiplier: f64,
    /// An estimate μ + θ of the lowest eigenvalue of A + μI, where θ is the best upper bound on λ₁.
    pub shift: f64,
    /// The norm ‖x‖ of the iterate.
    pub length: f64,
    /// The objective's value ½xᵀAx + gᵀx at the iterate.
    pub value: f64,
}

/// The stopping criterion of an iteration on one ball or sphere: the residual and the error in the value that are
/// acceptable.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Criterion {
    /// The largest acceptable norm of the residual (A + μI)x + g.
    pub residual: f64,
    /// The largest acceptable gap between the iterate's value and the lower bound.
    pub error: f64,
    /// An upper bound on the distance from the iterate to the minimiser: 2·max(radius, ‖x‖).
    diameter: f64,
    /// The iterate's multiplier μ in (A + μI)x = −g.
    multiplier: f64,
}

/// The stopping criterion of an iteration for the lowest eigenpair (θ, v).
#[derive(Clone, Copy, Debug)]
pub(crate) struct EigenCriterion {
    /// The largest acceptable residual ‖Av − θv‖ of the unit eigenvector v.
    pub residual: f64,
    /// The largest acceptable distance from the Ritz value θ down to the proved lower bound on λ₁.
    pub slack: f64,
}

impl Criterion {
    /// This criterion, with any residual up to `rounding` accepted.
    pub fn no_finer_than(self, rounding: f64) -> Self {
        Self { residual: self.residual.max(rounding), ..self }
    }

    /// The lower bound on λ₁ that must be proved so that `error_bound` ≤ `self.error`, at a point whose residual has
    /// the norm `residual`.
    pub fn floor(&self, residual: f64) -> f64 {
        // Solve error_bound = error for the curvature κ = λ₁ + μ. With the diameter δ, the bound is ‖ρ‖δ − ½κδ² if ‖ρ‖δ
        // ≤ 2·error, and ‖ρ‖²/(2κ) otherwise.
        let linear = residual * self.diameter;
        let curvature = if linear <= 2.0 * self.error {
            2.0 * (linear - self.error) / self.diameter / self.diameter
        } else {
            0.5 * residual * (residual / self.error)
        };
        if self.diameter > 0.0 { curvature - self.multiplier } else { -self.multiplier }
    }

    /// The lower bound on λ₁ that an iteration should try to prove: [`Self::floor`], lowered to lie at least
    /// max(min(shift/2, slack), `closest`) below `ritz_value`. A bound below `least` is of no use, so the result is at
    /// least min(`least`, ritz_value − closest).
    pub fn provable_floor(&self, residual: f64, ritz_value: f64, shift: f64, closest: f64, least: f64) -> f64 {
        let margin = (0.5 * shift).min(self.slack()).max(closest);
        self.floor(residual).min(ritz_value - margin).max(least.min(ritz_value - closest))
    }

    /// The criterion for the lowest eigenpair (θ, v) in the hard case, where v may make up the whole radius r: r·‖Av −
    /// θv‖ ≤ ¼·`self.residual`.
    pub fn for_eigenpair(&self) -> EigenCriterion {
        EigenCriterion { residual: 0.25 * self.residual / (0.5 * self.diameter), slack: self.slack() }
    }

    /// How far below λ₁ its proved lower bound may lie when A + μI is singular: error/diameter².
    pub fn slack(&self) -> f64 {
        self.error / self.diameter / self.diameter
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::certify::bound::error_bound;

    #[test]
    fn the_floor_that_is_aimed_at_gives_the_error_that_is_allowed() {
        let criterion = Criterion { residual: 0.0, error: 1e-6, diameter: 2.0, multiplier: 3.0 };
        for residual in [0.0, 1e-7, 9e-7, 1e-3] {
            let error = error_bound(residual, criterion.floor(residual) + criterion.multiplier, criterion.diameter);
            assert!((error / criterion.error - 1.0).abs() < 1e-6, "{residual}: {error}");
        }
    }
}
