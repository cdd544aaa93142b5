//! A metric B that is a stored matrix, with its sparse Cholesky factor R = √D·Lᵀ, where B = LDLᵀ.
//!
//! In x = R⁻¹y, an entry of x takes rounding errors from those that are eliminated after it. A *stiff* variable, such
//! as one under a penalty, has an aᵢᵢ/bᵢᵢ far above the others, and so a tiny entry that such errors would swamp. It is
//! therefore eliminated last (Davies, Higham and Tisseur, 2001).

use std::ops::Range;

use super::metric::{Map, indefinite};
use crate::context::{LOCAL, Monitor, check_available, is_available};
use crate::error::Result;
use crate::linalg::vector;
use crate::sparse::{Analysis, Matrix, Ordered};

/// The metric B is refused as numerically singular if a pivot of its LDLᵀ factorisation has dᵢ ≤ LEAST_PIVOT·bᵢᵢ.
const LEAST_PIVOT: f64 = 64.0 * f64::EPSILON;
/// Each class of stiff variables has an aᵢᵢ/bᵢᵢ this many times that of the class before. Class 0 holds the median.
const CLASS_RATIO: f64 = 1e4;
/// Eliminating the stiff variables last may make the factor this many times as large.
const MOST_GROWTH: f64 = 16.0;
/// It may always make it this many entries large.
const NEGLIGIBLE_FILL: f64 = 1e6;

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
    /// The class of stiffness that each variable was ordered for. Empty if none was stiff.
    classes: Vec<u8>,
}

impl StoredMetric {
    /// Factors B = `matrix`, whose positive `diagonal` is given. Fails unless B is positive definite.
    pub fn new(matrix: &Matrix, diagonal: &[f64]) -> Result<Self> {
        let ordered = Ordered::new(matrix, 1.0, &Monitor::new(None, None))?;
        check_available("metric", 2.0 * ordered.factor_bytes())?;
        Self::factored(matrix, diagonal, ordered.analyse()?)
    }

    /// This metric with a factor that suits a matrix A with these `row_sizes`. `None` if this one does, or no other
    /// fits.
    pub fn suited_to(&self, row_sizes: &[f64]) -> Result<Option<Self>> {
        let ratios: Vec<f64> = row_sizes.iter().zip(&self.roots).map(|(size, root)| size / root / root).collect();
        let median = *ratios.clone().select_nth_unstable_by((ratios.len() - 1) / 2, f64::total_cmp).1;
        let unit = median.max(LOCAL.least_nonzero(&ratios));
        let classes: Vec<u8> = ratios.iter().map(|ratio| (ratio / unit).log(CLASS_RATIO) as u8).collect();
        let stiff = classes.iter().filter(|&&class| class > 0).count() as f64;
        if stiff == 0.0 || classes == self.classes {
            return Ok(None);
        }
        let ordered = Ordered::new(&self.matrix, 1.0, &Monitor::new(None, None))?;
        // The stiff variables may end as a dense block.
        let most_fill = (MOST_GROWTH * ordered.fill).max(NEGLIGIBLE_FILL);
        if 0.5 * stiff * stiff > most_fill {
            return Ok(None);
        }
        let analysis = ordered.sorted_by(&classes).analyse()?;
        let bytes = analysis.factor_bytes() as f64;
        if bytes > 2.0 * size_of::<f64>() as f64 * most_fill || !is_available(4.0 * bytes) {
            return Ok(None);
        }
        // The new order may meet a pivot that is too small where the old one did not.
        let suited = Self::factored(&self.matrix, &analysis.diagonal(), analysis).ok();
        Ok(suited.map(|suited| Self { classes, ..suited }))
    }

    /// Factors B = `matrix`, whose `diagonal` is given, in the order of its `analysis`.
    fn factored(matrix: &Matrix, diagonal: &[f64], analysis: Analysis) -> Result<Self> {
        let (monitor, mut values) = (Monitor::new(None, None), Vec::new());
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
        let roots = diagonal.iter().map(|entry| entry.sqrt()).collect();
        Ok(Self { matrix: matrix.clone(), roots, rows, entries, classes: Vec::new() })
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
