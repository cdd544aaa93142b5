//! What a method is asked, how accurately, and what it answers.

use crate::certify::accuracy::{Accuracy, Criterion, Estimate, Length};
use crate::certify::bound::{CUBIC_FLOOR, cubic_diameter, error_bound};
use crate::certify::objective::{Objective, Point, Sizes};
use crate::certify::rounding::{least_residual, normwise_error};
use crate::hessian::Hessian;
use crate::linalg::vector;

/// Where x may lie. Each region ties the length of x to the multiplier μ.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Region {
    /// ‖x‖ = radius, or else ‖x‖ < radius and μ = `least`. That is 0 for a ball, and −∞ for a sphere.
    Round { radius: f64, least: f64 },
    /// Anywhere, at the further cost (σ/3)‖x‖³, so that ‖x‖ = μ/σ.
    Cubic(f64),
}

impl Region {
    pub fn ball(radius: f64) -> Self {
        Self::Round { radius, least: 0.0 }
    }

    pub fn sphere(radius: f64) -> Self {
        Self::Round { radius, least: f64::NEG_INFINITY }
    }

    pub fn radius(self, multiplier: f64) -> f64 {
        match self {
            Self::Round { radius, .. } => radius,
            Self::Cubic(weight) => multiplier / weight,
        }
    }

    /// The length of the points that compete with one of this multiplier, given ‖A‖. A cubic step of length 0 has no
    /// scale but ‖A‖/σ, and rounding errors in λ₁ move it by ε of that.
    pub fn reach(self, multiplier: f64, norm: f64) -> f64 {
        self.radius(multiplier.max(f64::EPSILON.sqrt() * norm))
    }

    /// What the region adds to the objective at a point of this length.
    pub fn cost(self, length: f64) -> f64 {
        if let Self::Cubic(weight) = self { weight * length * length * length / 3.0 } else { 0.0 }
    }

    pub fn length(self) -> Length {
        match self {
            Self::Round { radius, .. } => Length::Stated(radius),
            Self::Cubic(weight) => Length::Cubic(weight),
        }
    }

    /// A lower floor under λ₁ than this leaves the region's diameter unbounded, and so bounds nothing.
    pub fn least_floor(self, multiplier: f64) -> f64 {
        if matches!(self, Self::Cubic(_)) { -CUBIC_FLOOR.midpoint(1.0) * multiplier } else { f64::NEG_INFINITY }
    }

    pub fn least_multiplier(self) -> f64 {
        match self {
            Self::Round { least, .. } => least,
            Self::Cubic(_) => 0.0,
        }
    }
}

/// Minimise ½xᵀAx + aᵀx over x in `center` + subspace, with x − `center` in the region.
///
/// Most methods solve for x − `center`, from the gradient there. That loses the entries of x that are far smaller than
/// the centre's, so the data are here in their own form too.
#[derive(Clone, Copy)]
pub(crate) struct Subproblem<'q> {
    /// a.
    pub linear: &'q [f64],
    /// Empty for the origin.
    pub center: &'q [f64],
    /// The point of `center` + subspace that is nearest the origin, found without the centre. Empty for the origin.
    pub base: &'q [f64],
    /// g, the gradient at the centre, in the subspace.
    pub gradient: &'q [f64],
    /// The value at the centre.
    pub offset: f64,
    pub region: Region,
    pub accuracy: Accuracy,
    /// The answer is of no interest once its value is proved to be at least this.
    pub cutoff: f64,
}

impl<'q> Subproblem<'q> {
    /// The question for a region around the origin.
    pub fn centred(gradient: &'q [f64], region: Region, accuracy: Accuracy) -> Self {
        Self {
            linear: gradient,
            center: &[],
            base: &[],
            gradient,
            offset: 0.0,
            region,
            accuracy,
            cutoff: f64::INFINITY,
        }
    }

    pub fn objective(&'q self, hessian: &'q Hessian) -> Objective<'q> {
        Objective { hessian, linear: self.linear, accuracy: &self.accuracy }
    }

    /// `base`, with its zeros written out.
    pub fn base(&self, dim: usize) -> Vec<f64> {
        if self.base.is_empty() { vec![0.0; dim] } else { self.base.to_vec() }
    }

    /// x − `center`.
    pub fn displacement(&self, x: &[f64]) -> Vec<f64> {
        if self.center.is_empty() { x.to_vec() } else { vector::add_scaled(x, -1.0, self.center) }
    }

    /// The aim for an iterate whose value is counted from the centre's. No residual of a unit vector is asked for
    /// below `rounding`.
    pub fn criterion(&self, at: Estimate, rounding: f64) -> Criterion {
        self.accuracy.criterion(
            Estimate { value: self.offset + at.value, ..at },
            self.region.radius(at.multiplier),
            rounding,
        )
    }

    /// The aim for a minimiser on the sphere, of this whole value, at which A + μI may be singular.
    pub fn singular_criterion(&self, multiplier: f64, value: f64, rounding: f64) -> Criterion {
        let radius = self.region.radius(multiplier);
        self.accuracy.criterion(Estimate { multiplier, shift: 0.0, length: radius, value }, radius, rounding)
    }

    /// Whether an iterate with this residual shows that nothing is better than the cutoff, given a floor under λ₁.
    pub fn is_cut_off(&self, hessian: &Hessian, at: Estimate, residual: f64, floor: f64) -> bool {
        let Estimate { multiplier, length, value, .. } = at;
        let diameter = 2.0 * self.region.radius(multiplier).max(length);
        let error = error_bound(residual + least_residual(hessian.rounding(), length), floor + multiplier, diameter);
        let rounding = normwise_error(self.offset.abs() + value.abs() + hessian.norm() * length * length);
        self.offset + value - (error + rounding) >= self.cutoff
    }

    /// How far the global minimiser can lie from a point with this multiplier and residual, given a floor under λ₁.
    pub fn diameter(&self, multiplier: f64, residual: f64, floor: f64) -> f64 {
        match self.region {
            Region::Round { radius, .. } => 2.0 * radius,
            Region::Cubic(weight) => {
                cubic_diameter(weight, self.accuracy.linear_length, multiplier / weight, residual, floor)
            }
        }
    }

    /// What the rounding errors at a minimiser depend on. Changing the centre or the radius by ε of itself changes the
    /// value by ε|μ|r(‖c‖ + r).
    pub fn sizes(&self, hessian: &Hessian, point: &Point, multiplier: f64) -> Sizes {
        let space = hessian.space();
        let radius = self.region.radius(multiplier);
        let center_length = space.norm(self.center);
        let own_length = space.norm(&point.x);
        let mut sizes = Sizes {
            own_length,
            value: point.value,
            terms: point.terms,
            length: own_length + center_length,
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

/// A point as a method finds it, counted from the centre.
pub(crate) struct Iterate {
    pub x: Vec<f64>,
    pub multiplier: f64,
    /// The method met its aim.
    pub converged: bool,
}

/// What a method finds when it looks for the second minimiser.
pub(crate) enum Second<T> {
    Found(T),
    Absent,
    /// The search was cut short.
    Unknown,
}

/// A minimiser, with its value and residual.
pub(crate) struct Minimiser {
    pub point: Point,
    pub multiplier: f64,
    /// ‖ρ‖.
    pub residual: f64,
    /// The true minimiser's value is at most this much lower. Infinite where nothing is proved.
    pub error: f64,
    /// How far off its own value may be, if that comes from a recurrence and not from a product. `error` includes it.
    pub value_error: f64,
    /// Whether the method met its aim.
    pub converged: bool,
    /// Whether rounding errors leave `error` larger than the gap allows.
    pub is_rounding_limited: bool,
    /// Whether it comes from the method's fall-back, and not from the algorithm that the method is named for.
    pub is_fallback: bool,
}

impl Minimiser {
    /// A point of which nothing is proved yet.
    pub fn new(point: Point, multiplier: f64, residual: f64, converged: bool) -> Self {
        let (error, value_error) = (f64::INFINITY, 0.0);
        Self {
            point,
            multiplier,
            residual,
            error,
            value_error,
            converged,
            is_rounding_limited: false,
            is_fallback: false,
        }
    }

    /// The minimiser of a face that is this one point.
    pub fn only_point(point: Point) -> Self {
        Self { error: 0.0, ..Self::new(point, 0.0, 0.0, true) }
    }
}
