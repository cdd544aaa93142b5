//! The affine hull of a face: some variables are fixed at their bounds, and the others meet the planes Nᵀx = b.
//!
//! With N = QR, errors δ in the levels b move the hull by QR⁻ᵀδ. So an error in level j moves it by at most ‖R⁻ᵀeⱼ‖
//! times as much. That factor is the plane's *sensitivity*, and the sum of them all serves as the hull's condition
//! number.

use std::sync::Arc;

use super::echelon::Equation;
use super::equations::SparseEquations;
use super::feasibility::{COMPENSATED, DEPENDENCE, Strictness, cancellation_error, distance_rounding};
use super::null_space::NullSpace;
use super::qr_null_space::QrNullSpace;
use super::row::Row;
use super::set::{Constraint, ConstraintSet};
use super::sparse_null_space::SparseNullSpace;
use crate::context::{Meter, Space};
use crate::error::Result;
use crate::linalg::{Computed, Qr, two_product, two_sum, vector};

/// The affine hull of a face (a set of active constraints), with the data that bound its distance from the exact hull,
/// on which the constraints hold as they were stated.
pub(super) struct Hull {
    pub space: Space,
    pub null_space: Box<dyn NullSpace>,
    /// The sparse equations that the hull lies within, if there are any.
    equations: Option<Arc<SparseEquations>>,
    /// The linearly independent planes, in the order of the columns of their QR factorisation N = QR.
    planes: Vec<Plane>,
    /// For each plane j, ‖R⁻ᵀeⱼ‖: the distance that the hull moves for a unit error in that plane's offset.
    sensitivities: Vec<f64>,
    /// The Euclidean norm of the errors in the bounds that fix variables.
    pub bound_error: f64,
}

/// The affine hull of a set of active constraints, with the points on it from which a face is built.
pub(super) struct Intersection {
    pub hull: Hull,
    /// The independent constraints that define the hull. Redundant ones are left out.
    pub constraints: Vec<Constraint>,
    /// The point of the hull that is nearest the origin.
    pub base: Vec<f64>,
    /// The vector from the centre of the face's sphere to the nearest point of the hull.
    pub foot: Vec<f64>,
    /// A bound on the error of `foot` in the variables that are not fixed.
    pub foot_error: f64,
}

/// A step from a computed point to the exact hull or face, on which the active constraints hold as they were stated.
pub(crate) struct Correction {
    pub step: Vec<f64>,
    /// A bound on the distance from the step's end to the exact hull or face, in the variables that are not fixed.
    pub error: f64,
}

/// One active row as a linear equation in the variables that no bound fixes. Its normal, of length at most 1, is stored
/// separately.
struct Plane {
    /// The constraint that the plane comes from.
    constraint: Constraint,
    /// The plane in all variables: the constraint itself or, for a ball, hole or sphere, its radical plane with the
    /// face's sphere.
    row: Row,
    /// The factor that scales `row`'s normal, without the fixed variables, to length at most 1.
    weight: f64,
    /// The length of the plane's normal after scaling by `weight`, without the fixed variables.
    length: f64,
    /// The magnitude of the data that the plane's offset is computed from, scaled by `weight`.
    size: f64,
    /// The error in the plane's offset that comes from the bounds of the fixed variables.
    bound_error: f64,
}

impl Intersection {
    /// Intersects the active `constraints`, with each ball, hole or sphere replaced by its radical plane with row
    /// `sphere`. `None` if the constraints are inconsistent by more than their errors.
    pub fn new(
        set: &ConstraintSet,
        constraints: &[Constraint],
        sphere: usize,
        meter: &mut Meter,
    ) -> Result<Option<Self>> {
        let space = &set.space;
        let center = set.rows[sphere].center();
        let mut independent = Vec::new();
        let mut base = vec![0.0; set.dim()];
        let Some(fixed) = fix_variables(set, constraints, &mut base, &mut independent) else { return Ok(None) };

        let equations = set.equations.as_ref();
        equations.inspect(|equations| base.clone_from(&equations.base));

        let is_plane = |&constraint: &Constraint| match constraint {
            Constraint::Row(j) => j != sphere,
            _ => set.must_be_made_dense(constraint),
        };
        let others = constraints.iter().copied().filter(is_plane);
        let (mut normals, planes): (Vec<_>, Vec<_>) =
            others.map(|constraint| Plane::new(set, constraint, sphere, &fixed, &base)).unzip();
        // Within sparse equations, only the part of a normal in their null space counts.
        equations.inspect(|equations| normals.iter_mut().for_each(|normal| drop(equations.project([normal]))));
        let mut qr = Qr::new(space, dependence(set));
        let taken = qr.extend(&normals, &mut |work| meter.halts_after(work));
        meter.check_not_halted()?;
        independent.extend(taken.iter().map(|&k| planes[k].constraint));
        let levels: Vec<f64> = taken.iter().map(|&k| planes[k].residual(space, &base).value).collect();
        qr.triangle.add_solution(space, &qr.basis, &levels, &mut base);

        // Each plane that the factorisation left out as dependent must agree with the others.
        for k in (0..planes.len()).filter(|k| !taken.contains(k)) {
            let spanning: Vec<_> = taken.iter().map(|&j| &planes[j]).zip(qr.fit(&normals[k])).collect();
            let span_gap = || planes[k].span_gap(set, &spanning, &qr.basis, &fixed);
            if !planes[k].is_consistent(set, &spanning, &base, span_gap) {
                return Ok(None);
            }
            meter.halts_after(taken.len() * set.global_dim());
            meter.check_not_halted()?;
        }

        let equation = |(&k, level): (&usize, f64)| Equation {
            normal: std::mem::take(&mut normals[k]),
            level,
            size: level.abs().max(planes[k].size),
        };
        let sensitivities = qr.triangle.inverse_row_norms();
        let bound_error = fixed.iter().fold(0.0, |length, &i| set.bound_error(i).hypot(length));
        let dense = QrNullSpace::new(space, fixed, taken.iter().zip(levels).map(equation).collect(), qr);
        let mut planes: Vec<_> = planes.into_iter().map(Some).collect();
        let hull = Hull {
            planes: taken.iter().filter_map(|&k| planes[k].take()).collect(),
            sensitivities,
            bound_error,
            space: space.clone(),
            equations: equations.cloned(),
            null_space: match equations {
                Some(equations) => Box::new(SparseNullSpace::new(space, equations, dense)),
                None => Box::new(dense),
            },
        };
        let Correction { step: foot, error: foot_error } = hull.correction(&base, center);
        Ok(Some(Self { hull, constraints: independent, base, foot, foot_error }))
    }
}

impl Hull {
    /// The shortest step from x to the exact hull, with an error bound. `member` is a point that holds the values of
    /// the fixed variables.
    pub fn correction(&self, member: &[f64], x: &[f64]) -> Correction {
        let Self { space, null_space, .. } = self;
        let mut step = vec![0.0; x.len()];
        let mut error = 0.0;
        if !self.planes.is_empty() || self.equations.is_some() {
            let mut on_bounds = x.to_vec();
            null_space.fixed().iter().for_each(|&i| on_bounds[i] = member[i]);
            let mut residuals: Vec<_> = self.planes.iter().map(|plane| plane.residual(space, &on_bounds)).collect();
            if let Some(equations) = &self.equations {
                // The step goes to the sparse equations first, which changes the residual of each plane.
                Correction { step, error } = equations.correction(&on_bounds, self.bound_error);
                for (residual, plane) in residuals.iter_mut().zip(&self.planes) {
                    residual.value -= plane.weight * plane.row.normal_dot(space, &step);
                    residual.error += plane.length * error;
                }
            }
            let values: Vec<f64> = residuals.iter().map(|residual| residual.value).collect();
            let before = step.clone();
            null_space.add_particular_solution(&values, &mut step);
            // The QR factors are exact for normals that are off by a few ε, and by the error of their projection. That
            // acts as an error in each level.
            let of_projection = self.sparse_angle() * space.distance(&step, &before);
            let of_solve = distance_rounding(space.norm(&step)) + of_projection;
            // error = Σⱼ sensitivityⱼ·(error in level j)
            let moved = |j: usize| self.sensitivities[j] * (residuals[j].error + self.planes[j].length * of_solve);
            error += of_projection + (0..self.planes.len()).map(moved).sum::<f64>();
        }
        null_space.fixed().iter().for_each(|&i| step[i] = member[i] - x[i]);
        Correction { step, error }
    }

    /// The step along the exact hull from x to the point that is nearest the centre c of `sphere`.
    ///
    /// The step is the projection of c − x + Nw for any w, where N holds the normals. With the least-squares w that
    /// vector is short, so if it is summed in twice the working precision, its projection on the computed null space is
    /// accurate to about ε².
    pub fn step_to_center(&self, sphere: &Row, x: &[f64]) -> Correction {
        let Self { space, null_space, .. } = self;
        let mut inward = vector::add_scaled(sphere.center(), -1.0, x);
        null_space.fixed().iter().for_each(|&i| inward[i] = 0.0);
        let fit = null_space.multipliers(&inward);
        let inward = |i: usize| {
            let [center, center_tail] = sphere.entry(i);
            let [head, tail] = two_sum(center, -x[i]);
            [head, tail + center_tail]
        };
        let spanning: Vec<_> = self.planes.iter().zip(fit).collect();
        let (mut step, of_planes) = subtract_normals(x.len(), inward, &spanning, null_space.fixed());
        let error = of_planes + sphere.tail.error + self.angle() * space.norm(&step);
        null_space.project(&mut step);
        Correction { step, error }
    }

    /// A bound on the angle between the computed null space and the exact one, rounding in a projection included.
    pub fn angle(&self) -> f64 {
        let condition: f64 =
            self.planes.iter().zip(&self.sensitivities).map(|(plane, factor)| plane.length * factor).sum();
        distance_rounding(1.0 + condition) + self.sparse_angle() * (1.0 + condition)
    }

    /// The angle between the computed null space of the sparse equations and the exact one. Zero if there are none.
    pub fn sparse_angle(&self) -> f64 {
        self.equations.as_ref().map_or(0.0, |equations| equations.angle())
    }

    /// A bound on how much longer the projection of `gradient` on the exact hull can be than its projection on the
    /// computed one. Without sparse equations it is zero unless the planes are nearly dependent, so that large
    /// multipliers cancel in balancing the gradient.
    pub fn projection_error(&self, gradient: &[f64]) -> f64 {
        if self.equations.is_some() {
            return self.angle() * self.space.norm(gradient);
        }
        if self.planes.len() < 2 {
            return 0.0;
        }
        let multipliers = self.null_space.multipliers(gradient);
        let terms =
            multipliers.iter().zip(&self.planes).map(|(multiplier, plane)| multiplier.abs() * plane.length).sum();
        cancellation_error(terms, self.planes.len(), self.space.norm(gradient))
    }
}

/// The share of its terms below which the part of a normal that is orthogonal to the others counts as zero.
fn dependence(set: &ConstraintSet) -> f64 {
    DEPENDENCE + set.equations.as_ref().map_or(0.0, |equations| equations.angle())
}

/// Returns v − Σwⱼnⱼ, summed in twice the working precision and zeroed in the `fixed` variables, and a bound on its
/// error. `vector` gives each of the n entries of v as two doubles, and `terms` pairs the plane of each normal nⱼ with
/// wⱼ.
fn subtract_normals(
    n: usize,
    vector: impl Fn(usize) -> [f64; 2],
    terms: &[(&Plane, f64)],
    fixed: &[usize],
) -> (Vec<f64>, f64) {
    let entry = |i: usize| {
        let [mut head, mut tail] = vector(i);
        for (plane, weight) in terms {
            let factor = -weight * plane.weight;
            let [normal, normal_tail] = plane.row.entry(i);
            let [product, product_tail] = two_product(factor, normal);
            let [sum, sum_tail] = two_sum(head, product);
            head = sum;
            tail += sum_tail + product_tail + factor * normal_tail;
        }
        head + tail
    };
    let mut rest: Vec<f64> = (0..n).map(entry).collect();
    fixed.iter().for_each(|&i| rest[i] = 0.0);
    let of_sums = (terms.len() + 1).pow(2) as f64 * COMPENSATED;
    let of_plane =
        |(plane, weight): &(&Plane, f64)| weight.abs() * plane.length * (plane.row.tail.normal_error + of_sums);
    (rest, terms.iter().map(of_plane).sum())
}

/// Writes the active bounds into x, appends them to `independent`, and returns the indices of the variables that they
/// fix. `None` if two bounds of one variable are active and differ by more than the tolerance.
fn fix_variables(
    set: &ConstraintSet,
    constraints: &[Constraint],
    x: &mut [f64],
    independent: &mut Vec<Constraint>,
) -> Option<Vec<usize>> {
    let mut fixed = Vec::new();
    let mut is_fixed = Vec::new();
    for &constraint in constraints {
        let (i, bound) = match constraint {
            Constraint::Row(_) | Constraint::Sparse(..) => continue,
            _ if set.must_be_made_dense(constraint) => continue,
            Constraint::Lower(i) => (i, set.lower[i]),
            Constraint::Upper(i) => (i, set.upper[i]),
        };
        is_fixed.resize(x.len(), false);
        if !is_fixed[i] {
            is_fixed[i] = true;
            x[i] = bound;
            fixed.push(i);
            independent.push(constraint);
        } else if (bound - x[i]).abs() > set.bound_tolerance(Strictness::Search, i, bound, 0.0) {
            return None;
        }
    }
    Some(set.equations.as_ref().map_or(fixed, |equations| equations.fixed.clone()))
}

impl Plane {
    /// Returns the scaled normal and the plane of a constraint. A ball, hole or sphere gives its radical plane with row
    /// `sphere`. `x` holds the values of the `fixed` variables.
    fn new(set: &ConstraintSet, constraint: Constraint, sphere: usize, fixed: &[usize], x: &[f64]) -> (Vec<f64>, Self) {
        let space = &set.space;
        let stated = &*set.dense_row(constraint);
        let sphere = &set.rows[sphere];
        let row = if stated.kind.is_round() { sphere.radical_plane(space, stated) } else { stated.clone() };
        let mut normal = row.dense_normal();
        let mut size = row.size;
        let mut bound_error = 0.0;
        for &i in fixed {
            let entry = std::mem::take(&mut normal[i]);
            size += (entry * x[i]).abs();
            bound_error += entry.abs() * set.bound_error(i);
        }
        // The normal of a radical plane is divided by at least the sphere's radius, so that centres a few ε apart count
        // as equal.
        let length = space.norm(&normal);
        let unit = length.max(if stated.kind.is_round() { sphere.level } else { 0.0 });
        let weight = if unit.is_normal() { unit.recip() } else { 1.0 };
        space.scale(&mut normal, weight);
        let [length, size, bound_error] = [length, size, bound_error].map(|value| weight * value);
        (normal, Self { constraint, row, weight, length, size, bound_error })
    }

    /// The plane's scaled residual level − normalᵀx, with an error bound. The fixed variables of x must be at their
    /// bounds.
    fn residual(&self, space: &Space, x: &[f64]) -> Computed {
        let Computed { value, error } = self.row.accurate_distance(space, x);
        Computed { value: -self.weight * value, error: self.weight * error + self.bound_error }
    }

    /// The distance ‖n − Σ wⱼnⱼ‖ of this plane's normal n from the span of other normals nⱼ. It is zero if twice the
    /// working precision cannot tell it from zero. Within sparse equations it is only known to be small.
    ///
    /// `spanning` pairs the other planes with the least-squares weights wⱼ, and `basis` is an orthonormal basis of the
    /// span.
    fn span_gap(&self, set: &ConstraintSet, spanning: &[(&Self, f64)], basis: &[Vec<f64>], fixed: &[usize]) -> f64 {
        let space = &set.space;
        if set.equations.is_some() {
            return dependence(set) * (1.0 + spanning.iter().map(|(_, weight)| weight.abs()).sum::<f64>());
        }
        let terms = [spanning, &[(self, -1.0)]].concat();
        let (mut rest, error) = subtract_normals(set.dim(), |_| [0.0; 2], &terms, fixed);
        let weights: f64 = spanning.iter().map(|(_, weight)| weight.abs()).sum();
        let of_projection = DEPENDENCE * (1.0 + weights) * space.norm(&rest);
        space.orthogonalize(&mut rest, basis);
        Some(space.norm(&rest)).filter(|&length| length > error + of_projection).unwrap_or(0.0)
    }

    /// Whether this linearly dependent plane may meet the other planes within the enclosing ball, given all their
    /// errors.
    ///
    /// `spanning` pairs the planes that it depends on with their weights in the combination. They pass through `base`,
    /// and at a distance d from there this plane can have come closer by d·`span_gap()`.
    fn is_consistent(
        &self,
        set: &ConstraintSet,
        spanning: &[(&Self, f64)],
        base: &[f64],
        span_gap: impl FnOnce() -> f64,
    ) -> bool {
        let length = set.space.norm(base);
        let of_base = set.equations.as_ref().map_or(0.0, |equations| equations.distance(base, 0.0));
        let rounding = |plane: &Self| distance_rounding(plane.size + length) + plane.bound_error + of_base;
        let inherited: f64 = spanning.iter().map(|(plane, weight)| weight.abs() * rounding(plane)).sum();
        let sphere = self.constraint.row().filter(|_| set.is_round(self.constraint));
        let terms = sphere.map_or(length, |j| set.rows[j].level);
        let tolerance = set.tolerance.at(Strictness::Search, length, terms, distance_rounding(self.size));
        let residual = self.residual(&set.space, base);
        let excess = residual.value.abs() - (residual.error + inherited + of_base + DEPENDENCE * length + tolerance);
        let is_violated = excess > 0.0 && excess > 2.0 * span_gap() * set.diameter(base);
        !is_violated
    }
}
