//! A metric B that is a stored matrix, with its sparse Cholesky factor R = √D·Lᵀ, where B = LDLᵀ.

use std::ops::Range;

use super::metric::{Map, indefinite};
use crate::context::{LOCAL, Monitor, check_available};
use crate::error::Result;
use crate::linalg::vector;
use crate::sparse::{Matrix, Ordered};

/// The metric B is refused as numerically singular if a pivot of its LDLᵀ factorisation has dᵢ ≤ LEAST_PIVOT·bᵢᵢ.
const LEAST_PIVOT: f64 = 64.0 * f64::EPSILON;

/// A stored metric B = RᵀR, with its factor R in the original numbering of the variables.
pub(crate) struct StoredMetric {
    pub matrix: Matrix,
    /// The square roots of the diagonal entries of B.
    roots: Vec<f64>,
    /// The rows of R in order of elimination: the variable i, the root √dᵢ of its pivot, and the row's range in
    /// `entries`.
    rows: Vec<(usize, f64, Range<usize>)>,
    /// The off-diagonal entries of Lᵀ as (column, value), row after row.
    entries: Vec<(usize, f64)>,
}

impl StoredMetric {
    /// Factors B = `matrix`, whose positive `diagonal` is given. Fails unless B is positive definite.
    pub fn new(matrix: &Matrix, diagonal: &[f64]) -> Result<Self> {
        let monitor = Monitor::new(None, None);
        let ordered = Ordered::new(matrix, 1.0, &monitor)?;
        check_available("metric", 2.0 * ordered.factor_bytes())?;
        let analysis = ordered.analyse()?;
        let mut values = Vec::new();
        analysis.factor(|_, entry| entry, &[], &mut values, &monitor)?.ok_or_else(|| indefinite("it is singular"))?;
        let (mut rows, mut entries) = (Vec::new(), Vec::new());
        let mut breakdown_row = None;
        analysis.for_each_column(&values, |variable, pivot, below| {
            if pivot <= LEAST_PIVOT * diagonal[variable] {
                breakdown_row.get_or_insert(variable + 1);
            }
            let from = entries.len();
            entries.extend(below.filter(|entry| entry.1 != 0.0));
            rows.push((variable, pivot.sqrt(), from..entries.len()));
        });
        if let Some(row) = breakdown_row {
            return Err(indefinite(&format!("its Cholesky factor breaks down at row {row}")));
        }
        Ok(Self { matrix: matrix.clone(), roots: diagonal.iter().map(|entry| entry.sqrt()).collect(), rows, entries })
    }

    /// √bᵢᵢ: the length of the i-th coordinate vector in the metric.
    pub fn root(&self, i: usize) -> f64 {
        self.roots[i]
    }

    /// The multiplications of a solve with R and one with Rᵀ.
    pub fn work(&self) -> f64 {
        2.0 * (self.entries.len() + self.rows.len()) as f64
    }

    /// Overwrites x with its image under `map`: Rx, R⁻¹x, R⁻ᵀx or Rᵀx.
    pub fn apply(&self, map: Map, x: &mut [f64]) {
        let entries = |at: &Range<usize>| self.entries[at.clone()].iter();
        let off_diagonal = |at: &Range<usize>, x: &[f64]| entries(at).map(|&(j, value)| value * x[j]).sum::<f64>();
        match map {
            // xᵢ ← √dᵢ·(xᵢ + Σⱼ (Lᵀ)ᵢⱼxⱼ)
            Map::R => self.rows.iter().for_each(|(i, root, at)| x[*i] = root * (x[*i] + off_diagonal(at, x))),
            // Back substitution: xᵢ ← xᵢ/√dᵢ − Σⱼ (Lᵀ)ᵢⱼxⱼ.
            Map::RInverse => {
                self.rows.iter().rev().for_each(|(i, root, at)| x[*i] = x[*i] / root - off_diagonal(at, x));
            }
            // x ← D^−½·L⁻¹x, by forward substitution on the columns of L.
            Map::RInverseTranspose => {
                for (i, root, at) in &self.rows {
                    let pivot = x[*i];
                    entries(at).for_each(|&(j, value)| x[j] -= value * pivot);
                    x[*i] = pivot / root;
                }
            }
            // x ← L·√D·x, from the last column of L to the first.
            Map::RTranspose => {
                for (i, root, at) in self.rows.iter().rev() {
                    let pivot = root * x[*i];
                    entries(at).for_each(|&(j, value)| x[j] += value * pivot);
                    x[*i] = pivot;
                }
            }
        }
    }

    /// √(xᵀBx), correct to rounding, whereas ‖Rx‖ has a relative error of up to ε·cond(B).
    pub fn exact_length(&self, x: &[f64]) -> f64 {
        // ‖x‖ = s·√((x/s)ᵀB(x/s)), where the power of two s keeps the square in range.
        let size = vector::power_of_two(LOCAL.norm_inf(x));
        let x = vector::scaled(1.0 / size, x);
        let image = self.matrix.accurate_product(1.0, &x, &vec![0.0; x.len()]).sum;
        size * LOCAL.dot(&x, &image).max(0.0).sqrt()
    }
}
