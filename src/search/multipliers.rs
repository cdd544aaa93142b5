//! Multipliers: how the active constraints balance the objective's gradient.

use crate::linalg::qr::{Span, nonnegative_fit};
use crate::linalg::vector;
use crate::search::scaled::{Frame, Wall};

/// ∇f + Σ νⱼ∇cⱼ = misfit, where cⱼ is ±½‖x − c‖², a unit normal's product with x, or ±xᵢ.
pub(crate) struct Balance {
    pub multipliers: Vec<(Wall, f64)>,
    pub misfit: Vec<f64>,
}

impl Balance {
    /// The least misfit. With `signed`, the multipliers of inequalities are kept from being negative.
    pub fn new(frame: &Frame, walls: &[Wall], x: &[f64], gradient: &[f64], signed: bool) -> Self {
        let rows: Vec<usize> =
            walls.iter().filter_map(|wall| if let Wall::Row(j) = wall { Some(*j) } else { None }).collect();
        let bounds = || {
            walls.iter().filter_map(|&wall| match wall {
                Wall::Row(_) => None,
                Wall::Lower(i) => Some((wall, i, -1.0)),
                Wall::Upper(i) => Some((wall, i, 1.0)),
            })
        };
        // An active bound balances its own coordinate, so the rows are fitted to the others.
        let masked = |mut vector: Vec<f64>| {
            bounds().for_each(|(_, i, _)| vector[i] = 0.0);
            vector
        };
        let (mut columns, mut lengths) = (Vec::new(), Vec::new());
        for &j in &rows {
            let mut column = frame.rows[j].gradient(x);
            lengths.push(vector::normalize(&mut column));
            columns.push(masked(column));
        }
        let target = masked(vector::scaled(-1.0, gradient));
        let mut weights = free_fit(&columns, &target);
        let is_free = |k: usize| frame.rows[rows[k]].kind.is_equality();
        if signed && (0..rows.len()).any(|k| weights[k] < 0.0 && !is_free(k)) {
            weights = nonnegative_fit(&columns, is_free, &target);
        }
        let (mut misfit, mut multipliers) = (gradient.to_vec(), Vec::new());
        for ((&j, weight), length) in rows.iter().zip(weights).zip(lengths) {
            let multiplier = if weight == 0.0 { 0.0 } else { weight / length };
            vector::add(&mut misfit, multiplier, &frame.rows[j].gradient(x));
            multipliers.push((Wall::Row(j), multiplier));
        }
        for (wall, i, sign) in bounds() {
            let multiplier = if signed { (-sign * misfit[i]).max(0.0) } else { -sign * misfit[i] };
            misfit[i] += sign * multiplier;
            multipliers.push((wall, multiplier));
        }
        Self { multipliers, misfit }
    }

    /// The signed sum μ of the spheres' multipliers: the Lagrangian's Hessian is A + μI.
    pub fn curvature(&self, frame: &Frame) -> f64 {
        let round = |&(wall, multiplier): &(Wall, f64)| match wall {
            Wall::Row(j) if frame.is_round(wall) => frame.rows[j].sign() * multiplier,
            _ => 0.0,
        };
        self.multipliers.iter().map(round).sum()
    }

    /// Σ νⱼcⱼ(x), with each cⱼ zero on its wall: the Lagrangian less the objective.
    pub fn penalty(&self, frame: &Frame, x: &[f64]) -> f64 {
        let term = |&(wall, multiplier): &(Wall, f64)| match (wall, frame.distance(wall, x)) {
            (Wall::Row(j), distance) if frame.is_round(wall) => {
                multiplier * distance * (frame.rows[j].level + 0.5 * frame.rows[j].sign() * distance)
            }
            (_, distance) => multiplier * distance,
        };
        self.multipliers.iter().map(term).sum()
    }
}

/// Least squares, with weight zero on each column that depends on those before it.
fn free_fit(columns: &[Vec<f64>], target: &[f64]) -> Vec<f64> {
    let mut span = Span::default();
    let independent: Vec<bool> = columns.iter().map(|column| span.push(column.clone(), 1.0).0).collect();
    let mut fit = span.fit(target).into_iter();
    independent.into_iter().map(|independent| if independent { fit.next().unwrap_or(0.0) } else { 0.0 }).collect()
}
