//! The step within equations Cx = b.
//!
//! Their solution nearest the origin, the *base* x₀, is orthogonal to their null space. So x = x₀ + d has
//! ‖x‖² = ‖x₀‖² + ‖d‖², and d is an ordinary step in that null space, for the gradient P(g + Ax₀) and a smaller radius.

use std::sync::Arc;

use crate::certify::{Misfit, Objective, Point, value_rounding, with_slope_error};
use crate::constraints::{
    Correction, NullSpace, Side, SparseEquations, SparseNullSpace, SparseRows, Strictness, Tolerance, Variables,
    distance_rounding,
};
use crate::error::{Error, Result, unless_halted};
use crate::hessian::Hessian;
use crate::linalg::vector::half_chord;
use crate::linear_constraint::{LinearConstraint, Planes};
use crate::sphere::Region;

/// The equations of a trust-region model, and their factor once a step has needed it.
pub(crate) struct StepEquations {
    planes: Planes,
    /// The number of stated rows, those with no side included.
    rows: usize,
    factored: Option<Arc<Factored>>,
}

/// Equations in the solver's variables, with their null space and their base.
pub(super) struct Factored {
    rows: Arc<SparseRows>,
    equations: Arc<SparseEquations>,
    pub null_space: Arc<dyn NullSpace>,
    /// The number of stated rows.
    stated_rows: usize,
    /// The norm of the base x₀.
    distance: f64,
    /// A bound on the distance from the computed base to the exact one.
    base_error: f64,
}

/// The model m around the base x₀ of some equations.
pub(super) struct AtBase {
    /// m(x₀), less any least-squares term.
    pub value: f64,
    /// The least-squares term around x₀, if there is one.
    pub misfit: Option<Misfit>,
    /// The rounding error of `value`.
    value_error: f64,
    /// The projected gradient P(g + Ax₀).
    pub gradient: Vec<f64>,
    /// ‖g + Ax₀‖, before the projection.
    slope: f64,
}

impl StepEquations {
    /// Checks that these `tables` hold only equations, on `dim` variables. `None` if there are no tables.
    pub fn new(tables: &[LinearConstraint], dim: usize, is_distributed: bool) -> Result<Option<Self>> {
        LinearConstraint::check_all(tables, dim, is_distributed)?;
        for (table, number) in tables.iter().zip(1..) {
            if let Some(row) = table.first_inequality() {
                let reason = format!("row {} is an inequality; a step takes equations, and `solve` any rows", row + 1);
                return Err(Error::invalid(format!("linear_constraints {number}"), reason));
            }
        }
        let rows = tables.iter().map(LinearConstraint::rows).sum();
        Ok((!tables.is_empty()).then(|| Self { planes: Planes::stacked(tables), rows, factored: None }))
    }

    /// Discards the factor. Call it when the metric changes.
    pub fn forget_factor(&mut self) {
        self.factored = None;
    }

    /// The equations in the variables of `hessian`. They are factored on the first call, and it is an error if they
    /// have no solution, or if the step is told to stop first.
    pub(super) fn factored(&mut self, hessian: &Hessian) -> Result<Arc<Factored>> {
        if let Some(factored) = &self.factored {
            return Ok(Arc::clone(factored));
        }
        let (context, origin) = (hessian.context, &vec![0.0; hessian.dim()]);
        let rows = Arc::new(SparseRows::new(&self.planes, Variables { maps: hessian.maps, origin, length: 1.0 })?);
        let held = rows.equations().into_iter().map(|k| (k, Side::Upper)).collect();
        let stopped =
            || Error::invalid("linear_constraints", "the step was stopped before they were factored; allow more time");
        let equations = Arc::new(unless_halted(SparseEquations::new(&rows, held, &[], context))?.ok_or_else(stopped)?);
        let distance = context.space.norm(&equations.base);
        check_solved(&rows, &equations.base, distance)?;
        let Correction { step, error } = equations.correction(&equations.base, 0.0);
        let base_error = context.space.norm(&step) + error + equations.angle() * distance;
        let null_space = Arc::new(SparseNullSpace::of_equations(&context.space, &equations));
        let factored = Factored { rows, equations, null_space, stated_rows: self.rows, distance, base_error };
        Ok(Arc::clone(self.factored.insert(Arc::new(factored))))
    }
}

/// Fails, naming the row that is missed by most, unless the point `base` of this `length` meets all the equations.
fn check_solved(rows: &SparseRows, base: &[f64], length: f64) -> Result<()> {
    let tolerance = Tolerance { radius: f64::INFINITY, stated_length: length, least_length: 0.0 };
    let unmapped = rows.map.unmapped(base);
    let is_missed = |&(k, side, excess): &(usize, Side, f64)| {
        excess.is_nan() || excess > rows.tolerance(&tolerance, Strictness::Verdict, (k, side), &unmapped, length)
    };
    let Some((k, ..)) = rows.excesses(&unmapped).filter(is_missed).max_by(|a, b| a.2.total_cmp(&b.2)) else {
        return Ok(());
    };
    let reason =
        format!("no solution was found, and {} is missed by most; `solve` names the rows that conflict", rows.ids[k]);
    Err(Error::invalid("linear_constraints", reason))
}

impl Factored {
    /// The solution x₀ of the equations that is nearest the origin.
    pub fn base(&self) -> &[f64] {
        &self.equations.base
    }

    /// Evaluates the model at the base, with one product, or with two if it `may_refine` and rounding calls for that.
    pub fn at_base(&self, model: Objective, may_refine: bool) -> Result<AtBase> {
        let base = self.base().to_vec();
        let mut point = if may_refine { model.at(base) } else { model.at_one_product(base) }?;
        let has_terms = point.terms.value > 0.0;
        let value_error = if has_terms { value_rounding(point.terms.value) } else { model.normwise_gap(self.distance) };
        let slope = model.hessian.space().norm(&point.gradient);
        self.null_space.project(&mut point.gradient);
        let Some((misfit, matrix)) = model.misfit.zip(model.hessian.data_matrix()) else {
            return Ok(AtBase { value: point.value, misfit: None, value_error, gradient: point.gradient, slope });
        };
        let (misfit, Point { value, terms, .. }) = misfit.around(model, matrix, point.x)?;
        let misfit = Some(misfit);
        Ok(AtBase { value, misfit, value_error: value_rounding(terms.value), gradient: point.gradient, slope })
    }

    /// The region for d = x − x₀, where x lies in `region` and the null space has this dimension. It is an error if no
    /// solution of the equations lies in the region.
    pub fn section(&self, region: Region, nullity: usize) -> Result<Region> {
        let distance = self.distance;
        let Region::Round { radius, least } = region else {
            let reason = "a cubic step needs a right side of zero; take the step from a point that meets them";
            return if distance == 0.0 { Ok(region) } else { Err(Error::invalid("linear_constraints", reason)) };
        };
        let miss = if nullity == 0 && least < 0.0 { (distance - radius).abs() } else { distance - radius };
        if miss > distance_rounding(radius) {
            let which = if nullity == 0 { "only" } else { "shortest" };
            return Err(Error::invalid(
                "radius",
                format!("is {radius}, but the {which} solution of the equations has length {distance}"),
            ));
        }
        Ok(Region::Round { radius: if nullity == 0 { 0.0 } else { half_chord(radius, distance) }, least })
    }

    /// Enlarges the `error` of a minimiser d of the computed model in `section`, so that it covers the exact model on
    /// the exact equations. `length` is ‖d‖, `multiplier` its μ, `curvature` a floor under λ₁ + μ, and `diameter` that
    /// of the region.
    pub fn total_error(
        &self,
        hessian: &Hessian,
        at_base: &AtBase,
        section: Region,
        error: f64,
        [length, multiplier, curvature, diameter]: [f64; 4],
    ) -> f64 {
        let radius = section.radius(multiplier);
        let has_directions = self.null_space.codimension() < self.base().len();
        // The residual P(g + Ax₀ + (A + μI)d) is off by the null space's angle θ times its terms, and by A times the
        // base's error e. The error of d itself, θ‖d‖, counts in the same way.
        let of_step = (hessian.norm() + multiplier.abs()) * length;
        let slope_error = self.equations.angle() * (at_base.slope + 2.0 * of_step) + hessian.norm() * self.base_error;
        let error = if has_directions { with_slope_error(error, slope_error, curvature, diameter) } else { error };
        // The squared radius of the section is off by up to 2‖x₀‖e, which moves a step on its boundary.
        let square_error = 2.0 * self.distance * (self.base_error + distance_rounding(self.distance));
        let is_on_boundary = has_directions && square_error > 0.0 && (multiplier != 0.0 || radius == 0.0);
        let radius_error = if is_on_boundary { square_error.sqrt().min(square_error / radius) } else { 0.0 };
        // Moving the step by those distances changes its value by at most ‖g + Ax₀‖ + ‖(A + μI)d‖ times as much.
        let slope = at_base.slope + of_step + (hessian.norm() + multiplier.abs()) * radius_error;
        error + at_base.value_error + slope * (self.base_error + self.equations.angle() * length + radius_error)
    }

    /// Projects the gradient of the Lagrangian on the null space, and returns the multipliers ν of the stated rows,
    /// with which gradient + Cᵀν is that projection.
    pub fn balance(&self, gradient: &mut [f64]) -> Vec<f64> {
        let [taken_off] = self.equations.project([gradient]);
        let mut multipliers = vec![0.0; self.stated_rows];
        for (k, multiplier) in self.equations.in_source(&taken_off) {
            multipliers[self.rows.ids[k].index] = 0.0 - multiplier / self.rows.units[k];
        }
        multipliers
    }
}
