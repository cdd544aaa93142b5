//! Planes in reduced echelon form. Each gives one *basic* variable in terms of those that are not basic.
//!
//! An orthonormal basis of the normals spreads errors of ε over all variables. Elimination keeps zeros, so a plane that
//! speaks only of tiny variables is still met in their own units.

use crate::context::space::{LOCAL, Space};
use crate::linalg::vector::axpy_piece;

/// A difference below this share of its terms is zero, for entries that are as near to the given ones.
const CANCELLED: f64 = 4.0 * f64::EPSILON;

/// normalᵀx = level.
#[derive(Clone)]
pub(crate) struct Equation {
    pub normal: Vec<f64>,
    pub level: f64,
    /// The size of the data that the level was computed from.
    pub size: f64,
}

#[derive(Default)]
pub(crate) struct Echelon {
    pub basic: Vec<usize>,
    /// Row k is 1 at its own basic variable, and 0 at the others.
    pub rows: Vec<Equation>,
}

impl Equation {
    fn map(&self, map: impl Fn(f64) -> f64) -> Self {
        Self {
            normal: self.normal.iter().map(|&entry| map(entry)).collect(),
            level: map(self.level),
            size: map(self.size).abs(),
        }
    }

    fn combine(&mut self, other: &Self, combine: impl Fn(f64, f64) -> f64) {
        self.normal.iter_mut().zip(&other.normal).for_each(|(entry, &other)| *entry = combine(*entry, other));
        self.level = combine(self.level, other.level);
    }

    /// How far x is from the plane, beyond the rounding in its terms.
    pub fn miss(&self, space: &Space, x: &[f64]) -> f64 {
        let terms = space.dot_magnitudes(&self.normal, x) + self.size;
        ((space.dot(&self.normal, x) - self.level).abs() - CANCELLED * terms).max(0.0)
    }
}

impl Echelon {
    /// Gauss-Jordan elimination, with complete pivoting on the entries times their variables' `weight`. `None` if the
    /// planes turn out to be dependent.
    ///
    /// `halts_after` is told the multiplications of each step, and if it returns true the result is `None` too.
    pub fn new(
        planes: &[Equation],
        weight: impl Fn(usize) -> f64,
        halts_after: &mut dyn FnMut(usize) -> bool,
    ) -> Option<Self> {
        let mut rows = planes.to_vec();
        let mut terms: Vec<Equation> =
            rows.iter().map(|row| Equation { level: row.size, ..row.map(f64::abs) }).collect();
        let mut basic = Vec::new();
        let n = rows.first().map_or(0, |row| row.normal.len());
        let weights: Vec<f64> = (0..n).map(weight).collect();
        for k in 0..rows.len() {
            if halts_after(4 * rows.len() * n) {
                return None;
            }
            let size = |&(row, i): &(usize, usize)| rows[row].normal[i].abs() * weights[i];
            let places = (k..rows.len()).flat_map(|row| (0..n).map(move |i| (row, i)));
            let (row, variable) = places.max_by(|a, b| size(a).total_cmp(&size(b))).filter(|at| size(at) > 0.0)?;
            rows.swap(k, row);
            terms.swap(k, row);
            let entry = rows[k].normal[variable];
            let pivot = rows[k].map(|other| other / entry);
            let pivot_terms = terms[k].map(|size| size / entry.abs());
            for (row, terms) in rows.iter_mut().zip(&mut terms).filter(|(row, _)| row.normal[variable] != 0.0) {
                let multiple = row.normal[variable];
                terms.combine(&pivot_terms, |size, added| size + multiple.abs() * added);
                row.combine(&pivot, |entry, taken| entry - multiple * taken);
                row.combine(terms, |entry, size| if entry.abs() <= CANCELLED * size { 0.0 } else { entry });
            }
            rows[k] = pivot;
            terms[k] = pivot_terms;
            basic.push(variable);
        }
        Some(Self { basic, rows })
    }

    /// Takes normals off a gradient until its basic entries vanish. Along the planes it stays the same.
    pub fn reduce(&self, gradient: &mut [f64]) {
        for (&i, row) in self.basic.iter().zip(&self.rows) {
            axpy_piece(gradient, -gradient[i], &row.normal);
        }
    }

    /// Sets the basic variables so that x lies on the planes.
    pub fn complete_point(&self, x: &mut [f64]) {
        for (&i, row) in self.basic.iter().zip(&self.rows) {
            x[i] = 0.0;
            x[i] = row.level - LOCAL.dot(&row.normal, x);
        }
    }

    /// Sets the basic variables so that d runs along the planes.
    pub fn complete_direction(&self, d: &mut [f64]) {
        for (&i, row) in self.basic.iter().zip(&self.rows) {
            d[i] = 0.0;
            d[i] = -LOCAL.dot(&row.normal, d);
        }
    }
}
