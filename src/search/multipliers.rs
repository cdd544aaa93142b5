//! Multipliers: how the active constraints balance the objective's gradient.

use crate::context::space::Space;
use crate::linalg::qr::{Qr, nonnegative_fit};
use crate::linalg::vector;
use crate::search::scaled::{Constraint, ScaledProblem};

/// ∇f + Σ νⱼ∇cⱼ = misfit, where cⱼ is ±½‖x − c‖², a unit normal's product with x, or ±xᵢ.
pub(crate) struct Multipliers {
    pub multipliers: Vec<(Constraint, f64)>,
    pub misfit: Vec<f64>,
}

impl Multipliers {
    /// The least misfit. With `signed`, the multipliers of inequalities are kept from being negative.
    pub fn new(problem: &ScaledProblem, constraints: &[Constraint], x: &[f64], gradient: &[f64], signed: bool) -> Self {
        let space = &problem.space;
        let rows: Vec<usize> = constraints
            .iter()
            .filter_map(|constraint| if let Constraint::Row(j) = constraint { Some(*j) } else { None })
            .collect();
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
        let mut weights = free_fit(space, &columns, &target);
        let is_free = |k: usize| problem.rows[rows[k]].kind.is_equality();
        if signed && (0..rows.len()).any(|k| weights[k] < 0.0 && !is_free(k)) {
            weights = nonnegative_fit(space, &columns, is_free, &target);
        }
        let mut misfit = gradient.to_vec();
        let mut multipliers = Vec::new();
        for ((&j, weight), length) in rows.iter().zip(weights).zip(lengths) {
            let multiplier = if weight == 0.0 { 0.0 } else { weight / length };
            space.add(&mut misfit, multiplier, &problem.rows[j].gradient(x));
            multipliers.push((Constraint::Row(j), multiplier));
        }
        for (constraint, i, sign) in bounds() {
            let multiplier = if signed { (-sign * misfit[i]).max(0.0) } else { -sign * misfit[i] };
            misfit[i] += sign * multiplier;
            multipliers.push((constraint, multiplier));
        }
        Self { multipliers, misfit }
    }

    /// The signed sum μ of the spheres' multipliers: the Lagrangian's Hessian is A + μI.
    pub fn curvature(&self, problem: &ScaledProblem) -> f64 {
        let round = |&(constraint, multiplier): &(Constraint, f64)| match constraint {
            Constraint::Row(j) if problem.is_round(constraint) => problem.rows[j].sign() * multiplier,
            _ => 0.0,
        };
        self.multipliers.iter().map(round).sum()
    }

    /// Σ νⱼcⱼ(x), with each cⱼ zero on its constraint: the Lagrangian less the objective.
    pub fn penalty(&self, problem: &ScaledProblem, x: &[f64]) -> f64 {
        let term = |&(constraint, multiplier): &(Constraint, f64)| match (constraint, problem.distance(constraint, x)) {
            (Constraint::Row(j), distance) if problem.is_round(constraint) => {
                multiplier * distance * (problem.rows[j].level + 0.5 * problem.rows[j].sign() * distance)
            }
            (_, distance) => multiplier * distance,
        };
        self.multipliers.iter().map(term).sum()
    }
}

/// Least squares, with weight zero on each column that depends on those before it.
fn free_fit(space: &Space, columns: &[Vec<f64>], target: &[f64]) -> Vec<f64> {
    let mut qr = Qr::new(space);
    let independent: Vec<bool> = columns.iter().map(|column| qr.push(column.clone(), 1.0).0).collect();
    let mut fit = qr.fit(target).into_iter();
    independent.into_iter().map(|independent| if independent { fit.next().unwrap_or(0.0) } else { 0.0 }).collect()
}
