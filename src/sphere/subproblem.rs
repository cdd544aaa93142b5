//! The subproblem that a method for the sphere is given, the accuracy that it must reach, and the forms of its answer.

use crate::certify::{
    Accuracy, CUBIC_FLOOR, Criterion, Estimate, Length, Misfit, Objective, Point, Sizes, Stationarity, cubic_diameter,
    error_bound, least_residual, normwise_error,
};
use crate::context::Space;
use crate::hessian::Hessian;
use crate::linalg::vector;
use crate::spectrum::Lowest;

/// The constraint or penalty on the length of x. Each kind ties ‖x‖ to the multiplier μ.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Region {
    /// A ball or a sphere: ‖x‖ = `radius`, or else ‖x‖ < `radius` and the multiplier μ equals `least`. The least
    /// multiplier is 0 for a ball, and −∞ for a sphere.
    Round { radius: f64, least: f64 },
    /// Cubic regularisation of weight σ: x is free, at the further cost (σ/3)‖x‖³, so that ‖x‖ = μ/σ.
    Cubic(f64),
}

impl Region {
    pub fn ball(radius: f64) -> Self {
        Self::Round { radius, least: 0.0 }
    }

    pub fn sphere(radius: f64) -> Self {
        Self::Round { radius, least: f64::NEG_INFINITY }
    }

    /// The norm of a boundary solution with this multiplier μ: the radius, or μ/σ under cubic regularisation.
    pub fn radius(self, multiplier: f64) -> f64 {
        match self {
            Self::Round { radius, .. } => radius,
            Self::Cubic(weight) => multiplier / weight,
        }
    }

    /// The norm of the points that compete with one of this multiplier, given `norm` = ‖A‖. For a ball it is the
    /// radius. A cubic step of length 0 has no scale but ‖A‖/σ, and rounding errors in λ₁ move it by ε of that.
    pub fn reach(self, multiplier: f64, norm: f64) -> f64 {
        self.radius(multiplier.max(f64::EPSILON.sqrt() * norm))
    }

    /// The penalty that the region adds to the objective at a point of this norm: (σ/3)‖x‖³ if cubic, and else 0.
    pub fn cost(self, length: f64) -> f64 {
        if let Self::Cubic(weight) = self { weight * length * length * length / 3.0 } else { 0.0 }
    }

    /// The region's length scale, in the form that [`Accuracy`] takes.
    pub fn length(self) -> Length {
        match self {
            Self::Round { radius, .. } => Length::Stated(radius),
            Self::Cubic(weight) => Length::Cubic(weight),
        }
    }

    /// The least useful lower bound on λ₁ at this multiplier, or −∞. Under cubic regularisation a lower one leaves the
    /// distance to the minimiser too large to bound the error.
    pub fn least_floor(self, multiplier: f64) -> f64 {
        if matches!(self, Self::Cubic(_)) { -CUBIC_FLOOR.midpoint(1.0) * multiplier } else { f64::NEG_INFINITY }
    }

    /// The least multiplier μ that the region allows: −∞ for a sphere, and 0 for a ball or a cubic term.
    pub fn least_multiplier(self) -> f64 {
        match self {
            Self::Round { least, .. } => least,
            Self::Cubic(_) => 0.0,
        }
    }
}

/// Minimise ½xᵀAx + aᵀx over x in `center` + the face's null space, with x − `center` in the region.
///
/// Most methods solve for x − `center`, from the gradient there. That loses the entries of x that are far smaller than
/// the centre's, so the unshifted data `linear` and `base` are here too.
#[derive(Clone, Copy)]
pub(crate) struct Subproblem<'q> {
    /// The linear term a of the objective ½xᵀAx + aᵀx.
    pub linear: &'q [f64],
    /// The objective's least-squares term, if it has one, as in [`Objective::misfit`].
    pub misfit: Option<&'q Misfit>,
    /// The centre of the ball or sphere. An empty slice stands for the origin.
    pub center: &'q [f64],
    /// The point of the face's affine subspace that is nearest the origin, computed without the centre. An empty slice
    /// stands for the origin.
    pub base: &'q [f64],
    /// The objective's gradient g at the centre, projected onto the face's null space.
    pub gradient: &'q [f64],
    /// The objective's value at the centre.
    pub offset: f64,
    pub region: Region,
    pub accuracy: Accuracy,
    /// The solve may be abandoned once the minimum is proved to be at least this value.
    pub cutoff: f64,
}

impl<'q> Subproblem<'q> {
    /// The subproblem for a region around the origin, with no cutoff.
    pub fn centred(gradient: &'q [f64], region: Region, accuracy: Accuracy) -> Self {
        Self {
            linear: gradient,
            misfit: None,
            center: &[],
            base: &[],
            gradient,
            offset: 0.0,
            region,
            accuracy,
            cutoff: f64::INFINITY,
        }
    }

    /// This subproblem around the origin, with the least-squares term `misfit` if that is given. A gap is then relative
    /// to the decrease from the origin too.
    pub fn with_misfit(mut self, misfit: Option<&'q Misfit>) -> Self {
        if let Some(Misfit { constant, .. }) = misfit {
            (self.misfit, self.offset, self.accuracy.references[2]) = (misfit, *constant, *constant);
        }
        self
    }

    /// The objective ½xᵀAx + aᵀx of this subproblem, with A = `hessian`.
    pub fn objective(&'q self, hessian: &'q Hessian) -> Objective<'q> {
        Objective { hessian, linear: self.linear, misfit: self.misfit, accuracy: &self.accuracy }
    }

    /// The point of the face's affine subspace that is nearest the origin, as a vector of length `dim`.
    pub fn base(&self, dim: usize) -> Vec<f64> {
        if self.base.is_empty() { vec![0.0; dim] } else { self.base.to_vec() }
    }

    /// The displacement x − `center` of a point from the centre.
    pub fn displacement(&self, x: &[f64]) -> Vec<f64> {
        if self.center.is_empty() { x.to_vec() } else { vector::add_scaled(x, -1.0, self.center) }
    }

    /// The stopping criterion for an iterate whose value is counted from the value at the centre. No residual below
    /// `rounding`·‖x‖ is asked for.
    pub fn criterion(&self, at: Estimate, rounding: f64) -> Criterion {
        let radius = self.region.radius(at.multiplier);
        self.accuracy.criterion(Estimate { value: self.offset + at.value, ..at }, radius, rounding)
    }

    /// The stopping criterion for a minimiser on the sphere at which A + μI may be singular. `value` is the objective's
    /// own value, not counted from the centre.
    pub fn singular_criterion(&self, multiplier: f64, value: f64, rounding: f64) -> Criterion {
        let radius = self.region.radius(multiplier);
        self.accuracy.criterion(Estimate { multiplier, shift: 0.0, length: radius, value }, radius, rounding)
    }

    /// Whether an iterate with this residual norm proves that the minimum is at least the cutoff, given the lower bound
    /// `floor` on λ₁.
    pub fn is_cut_off(&self, hessian: &Hessian, at: Estimate, residual: f64, floor: f64) -> bool {
        let Estimate { multiplier, length, value, .. } = at;
        let diameter = 2.0 * self.region.radius(multiplier).max(length);
        let error = error_bound(residual + least_residual(hessian.rounding(), length), floor + multiplier, diameter);
        let rounding = normwise_error(self.offset.abs() + value.abs() + hessian.norm() * length * length);
        self.offset + value - (error + rounding) >= self.cutoff
    }

    /// How far the global minimiser can lie from a point with this multiplier and residual norm, given the lower bound
    /// `floor` on λ₁.
    pub fn diameter(&self, multiplier: f64, residual: f64, floor: f64) -> f64 {
        match self.region {
            Region::Round { radius, .. } => 2.0 * radius,
            Region::Cubic(weight) => {
                cubic_diameter(weight, self.accuracy.linear_length, multiplier / weight, residual, floor)
            }
        }
    }

    /// The magnitudes that the rounding errors at a minimiser depend on. They include the constraint's terms: changing
    /// the centre c or the radius r by ε of itself changes the value by ε|μ|r(‖c‖ + r).
    pub fn sizes(&self, hessian: &Hessian, point: &Point, multiplier: f64) -> Sizes {
        let space = hessian.space();
        let radius = self.region.radius(multiplier);
        let center_length = space.norm(self.center);
        let point_norm = space.norm(&point.x);
        let mut sizes = Sizes {
            point_norm,
            value: point.value,
            terms: point.terms,
            length: point_norm + center_length,
            reach: center_length + self.region.reach(multiplier, hessian.norm()),
            may_sample: true,
        };
        if multiplier != self.region.least_multiplier() {
            let normal_term = multiplier.abs() * (center_length + radius);
            sizes.terms.gradient += normal_term;
            sizes.terms.value += normal_term * radius;
        }
        sizes
    }
}

/// A method's approximate minimiser, before its value and residual are computed.
pub(super) struct Iterate {
    /// The point, as a displacement from the centre.
    pub x: Vec<f64>,
    /// The multiplier μ of the norm constraint, in (A + μI)x = −g.
    pub multiplier: f64,
    /// Whether the method met its stopping criterion.
    pub converged: bool,
}

/// The search for a sphere's second (local, non-global) minimiser, and what is known when it starts.
#[derive(Clone, Copy)]
pub(super) struct SecondSearch<'s> {
    pub subproblem: &'s Subproblem<'s>,
    /// The global minimiser on the same sphere.
    pub global: &'s Minimiser,
    /// The converged lowest eigenpair (λ₁, v₁) of A.
    pub lowest: &'s Lowest,
    /// The residual norm that the second minimiser should reach.
    pub tolerance: f64,
}

impl SecondSearch<'_> {
    /// A number with the sign of the second minimiser's component along v₁, which is opposite to the global one's.
    pub fn side(&self, space: &Space) -> f64 {
        -space.dot(&self.lowest.vector, &self.subproblem.displacement(&self.global.point.x))
    }
}

/// The outcome of a search for the second (local, non-global) minimiser on a sphere.
pub(crate) enum Second<T> {
    Found(T),
    /// There is no second minimiser.
    Absent,
    /// The search was cut short, so a second minimiser may or may not exist.
    Unknown,
}

/// A computed minimiser of a subproblem, with its value, its residual and a bound on its error.
pub(crate) struct Minimiser {
    /// The point x itself, not counted from the centre, with its value and gradient.
    pub point: Point,
    /// The multiplier μ of the norm constraint.
    pub multiplier: f64,
    /// The norm of the KKT residual ρ = ∇f(x) + μ(x − centre), projected onto the face's null space.
    pub residual: f64,
    /// A bound on how far the true minimiser's value lies below this point's. Infinite where nothing is proved.
    pub error: f64,
    /// A bound on the error in the point's own value, if that comes from a recurrence and not from a product. `error`
    /// includes it.
    pub value_error: f64,
    /// Whether the method met its stopping criterion.
    pub converged: bool,
    /// Whether rounding errors leave `error` larger than the gap allows.
    pub is_rounding_limited: bool,
    /// Whether the point comes from the method's fall-back, and not from the algorithm that the method is named for.
    pub is_fallback: bool,
}

impl Minimiser {
    /// A minimiser of which nothing is proved yet: its error bound is infinite.
    pub fn new(point: Point, multiplier: f64, residual: f64, converged: bool) -> Self {
        Self {
            point,
            multiplier,
            residual,
            error: f64::INFINITY,
            value_error: 0.0,
            converged,
            is_rounding_limited: false,
            is_fallback: false,
        }
    }

    /// What an error bound needs to know of this point, given its KKT `residual` and a lower bound `floor` on λ₁.
    pub(super) fn stationarity<'s>(&self, on: &Subproblem, residual: &'s [f64], floor: f64) -> Stationarity<'s> {
        let diameter = on.diameter(self.multiplier, self.residual, floor);
        Stationarity { kkt_residual: residual, multiplier: self.multiplier, diameter }
    }

    /// The exact minimiser of a face that consists of this one point.
    pub fn only_point(point: Point) -> Self {
        Self { error: 0.0, ..Self::new(point, 0.0, 0.0, true) }
    }
}
