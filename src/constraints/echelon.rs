//! Planes in reduced echelon form. Each gives one *basic* variable in terms of those that are not basic.
//!
//! An orthonormal basis of the normals carries errors of ε into all variables. Elimination keeps zeros, so a plane that
//! involves only tiny variables is still met to their own relative accuracy.

use crate::context::{LOCAL, Space};
use crate::linalg::vector::axpy_piece;

/// A difference d counts as zero if |d| ≤ CANCELLED·(size of its terms). That amounts to changing the given entries by
/// as small a fraction.
const CANCELLED: f64 = 4.0 * f64::EPSILON;

/// The linear equation normalᵀx = level.
#[derive(Clone)]
pub(crate) struct Equation {
    pub normal: Vec<f64>,
    /// The right side of the equation normalᵀx = level.
    pub level: f64,
    /// The magnitude of the data that `level` was computed from, which its rounding error is relative to.
    pub size: f64,
}

/// Linear equations in reduced row echelon form. Each gives one basic (pivot) variable in terms of the nonbasic ones.
#[derive(Default)]
pub(crate) struct Echelon {
    /// The index of the basic (pivot) variable of each row.
    pub basic: Vec<usize>,
    /// The reduced equations. Row k has the coefficient 1 at variable `basic[k]`, and 0 at the other basic variables.
    pub rows: Vec<Equation>,
}

impl Equation {
    /// A copy of the equation with `map` applied to each coefficient, to the level and to the size.
    fn map(&self, map: impl Fn(f64) -> f64) -> Self {
        let normal = self.normal.iter().map(|&entry| map(entry)).collect();
        Self { normal, level: map(self.level), size: map(self.size).abs() }
    }

    /// Replaces each coefficient, and the level, by `combine`(its value, the matching value in `other`).
    fn combine(&mut self, other: &Self, combine: impl Fn(f64, f64) -> f64) {
        self.normal.iter_mut().zip(&other.normal).for_each(|(entry, &other)| *entry = combine(*entry, other));
        self.level = combine(self.level, other.level);
    }

    /// normalᵀx − level|, less the rounding error in its terms, and at least 0.
    pub fn violation(&self, space: &Space, x: &[f64]) -> f64 {
        let terms = space.dot_magnitudes(&self.normal, x) + self.size;
        ((space.dot(&self.normal, x) - self.level).abs() - CANCELLED * terms).max(0.0)
    }
}

impl Echelon {
    /// Reduces `planes` by Gauss-Jordan elimination, with complete pivoting on |entry|·`weight`(variable). `None` if
    /// the planes turn out to be dependent.
    ///
    /// `halts_after` is told the number of multiplications in each step. If it returns true, the result is `None` too.
    pub fn new(
        planes: &[Equation],
        weight: impl Fn(usize) -> f64,
        halts_after: &mut dyn FnMut(usize) -> bool,
    ) -> Option<Self> {
        let mut rows = planes.to_vec();
        // `terms` mirrors `rows`, and holds the sum of the magnitudes that went into each entry.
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
                // row ← row − multiple·pivot. Entries that cancel to rounding error become zero.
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

    /// Subtracts multiples of the rows from `gradient` until its basic entries are zero, which gives the reduced
    /// gradient. Its inner product with any direction along the planes is unchanged.
    pub fn reduce(&self, gradient: &mut [f64]) {
        for (&i, row) in self.basic.iter().zip(&self.rows) {
            axpy_piece(gradient, -gradient[i], &row.normal);
        }
    }

    /// Sets the basic variables of x from the nonbasic ones, so that x satisfies the equations.
    pub fn complete_point(&self, x: &mut [f64]) {
        for (&i, row) in self.basic.iter().zip(&self.rows) {
            x[i] = 0.0;
            x[i] = row.level - LOCAL.dot(&row.normal, x);
        }
    }

    /// Sets the basic variables of d from the nonbasic ones, so that d lies in the null space of the equations.
    pub fn complete_direction(&self, d: &mut [f64]) {
        for (&i, row) in self.basic.iter().zip(&self.rows) {
            d[i] = 0.0;
            d[i] = -LOCAL.dot(&row.normal, d);
        }
    }
}
