//! Least-squares estimates of the Lagrange multipliers of the active constraints at a point.

use super::ScaledProblem;
use crate::Kind;
use crate::certify::{MULTIPLIER_DEPENDENCE, Point, Sizes, half_precision_error};
use crate::constraints::{Constraint, cancellation_error, distance_rounding};
use crate::context::{Meter, Space};
use crate::linalg::{Computed, Qr, nonnegative_fit, vector};

/// Whether a fit keeps the multipliers of inequalities nonnegative.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Signs {
    /// The multipliers of inequalities are nonnegative, as the KKT conditions require.
    Enforced,
    /// Any multiplier may be negative, as if every active constraint were an equality.
    Free,
}

/// Multipliers νⱼ with ∇f + Σ νⱼ∇cⱼ = kkt_residual, where cⱼ is ±½‖x − c‖², a unit normal's product with x, or ±xᵢ.
pub(crate) struct Multipliers {
    /// Each active constraint with its multiplier νⱼ.
    pub multipliers: Vec<(Constraint, f64)>,
    /// The gradient of the Lagrangian, ∇f + Σ νⱼ∇cⱼ.
    pub kkt_residual: Vec<f64>,
    /// Σ |νⱼ|‖∇cⱼ‖ over the constraints other than bounds: the size of their terms in the KKT residual.
    terms: f64,
    /// Whether no sign condition binds, so that the multipliers also solve the plain least-squares problem.
    pub is_unconstrained_fit: bool,
}

impl Multipliers {
    /// The multipliers of the `active` constraints that minimise the KKT residual at a point.
    ///
    /// After a halt they have the right signs and the residual belongs to them, but it is not the least.
    pub fn new(problem: &ScaledProblem, active: &[Constraint], at: &Point, signs: Signs, meter: &mut Meter) -> Self {
        Self::for_gradient(problem, active, &at.x, &at.gradient, signs, meter)
    }

    /// The multipliers of `constraints` at x that minimise ‖gradient + Σ νⱼ∇cⱼ‖, for any vector `gradient`.
    fn for_gradient(
        problem: &ScaledProblem,
        constraints: &[Constraint],
        x: &[f64],
        gradient: &[f64],
        signs: Signs,
        meter: &mut Meter,
    ) -> Self {
        let halts_after = &mut |work| meter.halts_after(work);
        let space = &problem.space;
        let rows: Vec<usize> = constraints.iter().filter_map(|constraint| constraint.row()).collect();
        let bounds = || {
            constraints.iter().filter_map(|&constraint| match constraint {
                Constraint::Row(_) => None,
                Constraint::Lower(i) => Some((constraint, i, -1.0)),
                Constraint::Upper(i) => Some((constraint, i, 1.0)),
            })
        };
        // An active bound balances its own coordinate, so the rows are fitted to the others.
        let masked = |mut vector: Vec<f64>| {
            bounds().for_each(|(_, i, _)| vector[i] = 0.0);
            vector
        };
        let mut columns = Vec::new();
        let mut lengths = Vec::new();
        for &j in &rows {
            let mut column = problem.rows[j].gradient(x);
            lengths.push(space.normalize(&mut column));
            columns.push(masked(column));
        }
        let target = masked(vector::scaled(-1.0, gradient));
        let mut weights = free_fit(space, &columns, &target, halts_after);
        let is_free = |k: usize| problem.rows[rows[k]].kind.is_equality();
        let mut is_unconstrained_fit = signs == Signs::Free || (0..rows.len()).all(|k| weights[k] >= 0.0 || is_free(k));
        if !is_unconstrained_fit {
            weights = nonnegative_fit(Qr::new(space, MULTIPLIER_DEPENDENCE), &columns, is_free, &target, halts_after);
        }
        drop((columns, target));
        let mut kkt_residual = gradient.to_vec();
        let mut multipliers = Vec::new();
        let terms = weights.iter().map(|weight| weight.abs()).sum();
        for ((&j, weight), length) in rows.iter().zip(weights).zip(lengths) {
            let multiplier = if weight == 0.0 { 0.0 } else { weight / length };
            space.axpy(&mut kkt_residual, multiplier, &problem.rows[j].gradient(x));
            multipliers.push((Constraint::Row(j), multiplier));
        }
        for (constraint, i, sign) in bounds() {
            let balancing = -sign * kkt_residual[i];
            let multiplier = if signs == Signs::Enforced { balancing.max(0.0) } else { balancing };
            kkt_residual[i] += sign * multiplier;
            is_unconstrained_fit &= kkt_residual[i] == 0.0;
            multipliers.push((constraint, multiplier));
        }
        Self { multipliers, kkt_residual, terms, is_unconstrained_fit }
    }

    /// Multipliers of the right signs in which the smallest active ball or sphere is given `multiplier`, and the others
    /// are fitted. `None` if no ball or sphere is active, or if the KKT residual is not then negligible.
    pub fn with_curvature(
        problem: &ScaledProblem,
        constraints: &[Constraint],
        at: &Point,
        multiplier: f64,
        meter: &mut Meter,
    ) -> Option<Self> {
        let space = &problem.space;
        let rows = constraints.iter().filter_map(|constraint| constraint.row());
        let balls = rows.filter(|&j| matches!(problem.rows[j].kind, Kind::Ball | Kind::Sphere));
        let ball = problem.smallest(balls)?;
        let gradient = vector::add_scaled(&at.gradient, multiplier, &problem.rows[ball].gradient(&at.x));
        let term = multiplier * problem.rows[ball].level;
        let others: Vec<_> = constraints.iter().copied().filter(|&other| other != Constraint::Row(ball)).collect();
        let mut fit = Self::for_gradient(problem, &others, &at.x, &gradient, Signs::Enforced, meter);
        fit.multipliers.push((Constraint::Row(ball), multiplier));
        fit.terms += term;
        (space.norm(&fit.kkt_residual) <= half_precision_error(term)).then_some(fit)
    }

    /// The signed sum μ of the spheres' multipliers: the Lagrangian's Hessian is A + μI.
    pub fn curvature(&self, problem: &ScaledProblem) -> f64 {
        let round = |&(constraint, multiplier): &(Constraint, f64)| match constraint {
            Constraint::Row(j) if problem.is_round(constraint) => problem.rows[j].sign() * multiplier,
            _ => 0.0,
        };
        self.multipliers.iter().map(round).sum()
    }

    /// The magnitudes that the rounding errors at `point` are relative to, with those of its active constraints.
    /// Rounding a sphere's normal changes the gradient by ε|μ|(‖c‖ + r). Rounding x takes it off the sphere, and
    /// changes the value by ε|μ|r‖x‖.
    pub fn sizes(&self, problem: &ScaledProblem, point: &Point) -> Sizes {
        let rows = self.multipliers.iter().filter_map(|(constraint, _)| constraint.row());
        let smallest = problem.smallest(rows.filter(|&j| problem.rows[j].kind.is_round())).map(|j| &problem.rows[j]);
        let mut sizes = problem.sizes(point);
        sizes.terms.gradient += self.terms;
        if let Some(sphere) = smallest {
            let normal_term = self.curvature(problem).abs() * sphere.size;
            sizes.terms.gradient += normal_term;
            sizes.terms.value += self.curvature(problem).abs() * sphere.level * sizes.point_norm.min(sphere.size);
            sizes.length += sphere.level.min(problem.radius());
        }
        sizes
    }

    /// A lower bound on Σ νⱼcⱼ(x), with each cⱼ zero on its constraint: the Lagrangian less the objective.
    pub fn penalty(&self, problem: &ScaledProblem, x: &[f64]) -> f64 {
        let term = |&(constraint, multiplier): &(Constraint, f64)| {
            let Computed { value: distance, error } = problem.accurate_distance(constraint, x);
            // ±½(‖x − c‖² − r²) = distance·(r ± distance/2).
            let factor = match constraint {
                Constraint::Row(j) if problem.is_round(constraint) => {
                    problem.rows[j].level + 0.5 * problem.rows[j].sign() * distance
                }
                _ => 1.0,
            };
            multiplier * factor * distance - (multiplier * factor).abs() * (error + distance_rounding(distance.abs()))
        };
        self.multipliers.iter().filter(|(_, multiplier)| *multiplier != 0.0).map(term).sum()
    }

    /// The rounding errors [in the Lagrangian's gradient, in its curvature μ] that come from large multipliers
    /// cancelling.
    pub fn cancellation(&self, problem: &ScaledProblem, gradient_length: f64) -> [f64; 2] {
        let rows = || self.multipliers.iter().filter(|(constraint, _)| constraint.row().is_some());
        let rounds = || rows().filter(|(constraint, _)| problem.is_round(*constraint));
        let curvature_terms = rounds().map(|(_, multiplier)| multiplier.abs()).sum();
        let slope = cancellation_error(self.terms, rows().count(), gradient_length);
        let curvature = cancellation_error(curvature_terms, rounds().count(), self.curvature(problem).abs());
        [slope, curvature]
    }
}

/// The weights w that minimise ‖Σ wₖ·columnsₖ − target‖, with weight zero on each column that depends on the others.
fn free_fit(
    space: &Space,
    columns: &[Vec<f64>],
    target: &[f64],
    halts_after: &mut dyn FnMut(usize) -> bool,
) -> Vec<f64> {
    let mut qr = Qr::new(space, MULTIPLIER_DEPENDENCE);
    let taken = qr.extend(columns, halts_after);
    let mut weights = vec![0.0; columns.len()];
    taken.into_iter().zip(qr.fit(target)).for_each(|(k, weight)| weights[k] = weight);
    weights
}
