//! The Jacobian by finite differences. Columns that share no row are found from one evaluation (Curtis, Powell and
//! Reid, 1974). No point lies outside the bounds.

use crate::context::check_available;
use crate::error::Result;
use crate::minimize::Differences;
use crate::sparse::{Csr, RectangularMatrix};

/// The columns of a Jacobian, in groups that are differenced together.
pub(super) struct Groups {
    /// The variables of each group.
    members: Vec<Vec<usize>>,
    /// The rows that each column may have entries in, as the rows of the transpose. `None` for a dense Jacobian.
    pattern: Option<Csr>,
}

/// Where the differences are taken.
pub(super) struct Stencil<'s> {
    pub x: &'s [f64],
    /// The residuals at x.
    pub residuals: &'s [f64],
    /// The increment of each variable, which is positive.
    pub increments: &'s [f64],
    pub bounds: &'s [Vec<f64>; 2],
    pub differences: Differences,
}

impl Stencil<'_> {
    /// The values that variable j takes beside its own. Forward differences use only the first. Near a bound both lie
    /// on the side with more room.
    fn points(&self, j: usize) -> [f64; 2] {
        let (x, increment) = (self.x[j], self.increments[j]);
        let [lower, upper] = [self.bounds[0][j], self.bounds[1][j]];
        let is_central = self.differences == Differences::Central;
        let steps = if upper - x >= increment && (!is_central || x - lower >= increment) {
            [increment, -increment]
        } else {
            let room = if upper - x >= x - lower { upper - x } else { lower - x };
            let step = increment.min(room.abs() * if is_central { 0.5 } else { 1.0 }).copysign(room);
            [step, 2.0 * step]
        };
        steps.map(|step| (x + step).clamp(lower, upper))
    }

    /// The weights of r(first) − r(x) and r(second) − r(x) in the derivative by variable j. For central differences it
    /// is the slope of the parabola through the three points. They are zero if the bounds leave no room.
    fn weights(&self, j: usize) -> [f64; 2] {
        let [a, b] = self.points(j).map(|point| point - self.x[j]);
        let weights = if self.differences == Differences::Central {
            [b / a / (b - a), -a / b / (b - a)]
        } else {
            [a.recip(), 0.0]
        };
        if weights.iter().all(|weight| weight.is_finite()) { weights } else { [0.0; 2] }
    }
}

impl Groups {
    /// Groups the n columns of a Jacobian with this `sparsity`. Each column joins the first group that has none of its
    /// rows.
    pub fn new(n: usize, sparsity: Option<&RectangularMatrix>) -> Self {
        let Some(sparsity) = sparsity else {
            return Self { members: (0..n).map(|j| vec![j]).collect(), pattern: None };
        };
        let mut rows = Csr::with_capacity(sparsity.rows(), sparsity.nonzeros());
        (0..sparsity.rows()).for_each(|i| {
            rows.push_row(sparsity.row(i).map(|(j, value)| (j, f64::from(value != 0.0 || !sparsity.is_dense()))))
        });
        let pattern = rows.transposed(n);
        // `barred[g]` is the last column that was found to share a row with group g.
        let (mut members, mut group_of, mut barred) =
            (Vec::<Vec<usize>>::new(), Vec::<usize>::new(), vec![usize::MAX; n]);
        for j in 0..n {
            let neighbours = pattern.row(j).flat_map(|(i, _)| rows.row(i).map(|entry| entry.0).take_while(|&k| k < j));
            neighbours.for_each(|k| barred[group_of[k]] = j);
            let group = (0..members.len()).find(|&group| barred[group] != j).unwrap_or(members.len());
            members.resize(members.len().max(group + 1), Vec::new());
            members[group].push(j);
            group_of.push(group);
        }
        Self { members, pattern: Some(pattern) }
    }

    /// The Jacobian at the `stencil`'s point, where `evaluate` gives the residuals. The inner error says that an entry
    /// is not finite, or is out of range.
    pub fn jacobian(
        &self,
        stencil: &Stencil,
        mut evaluate: impl FnMut(&[f64]) -> Result<Vec<f64>>,
    ) -> Result<Result<RectangularMatrix>> {
        let (m, n) = (stencil.residuals.len(), stencil.x.len());
        let mut pattern = self.pattern.clone();
        let count = pattern.as_ref().map_or(m as f64 * n as f64, |pattern| pattern.values.len() as f64);
        check_available("a Jacobian by differences", 24.0 * count)?;
        let mut values = vec![0.0; count as usize];
        let mut x = stencil.x.to_vec();
        for group in &self.members {
            for side in 0..if stencil.differences == Differences::Central { 2 } else { 1 } {
                group.iter().for_each(|&j| x[j] = stencil.points(j)[side]);
                let moved = evaluate(&x)?;
                for &j in group {
                    x[j] = stencil.x[j];
                    let weight = stencil.weights(j)[side];
                    let slope = |i: usize| weight * (moved[i] - stencil.residuals[i]);
                    match &pattern {
                        Some(pattern) => {
                            (pattern.starts[j]..).zip(pattern.row(j)).for_each(|(at, (i, _))| values[at] += slope(i))
                        }
                        None => (0..m).for_each(|i| values[i * n + j] += slope(i)),
                    }
                }
            }
        }
        Ok(match pattern.take() {
            Some(pattern) => RectangularMatrix::from_csr(Csr { values, ..pattern }.transposed(m), n),
            None => RectangularMatrix::from_dense(m, n, values),
        })
    }
}
