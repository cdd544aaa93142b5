//! Least squares on a few columns, by a QR factorisation that grows a column at a time.

use super::vector;
use crate::context::Space;

/// The thresholds of column pivoting. In round k, a column enters if its part outside the span so far is longer than
/// threshold k. So a nearly dependent column waits, and better conditioned columns enter first.
const PIVOT_SHARES: [f64; 4] = [1e-3, 1e-6, 1e-9, 0.0];

/// The thin QR factorisation C = QR of linearly independent columns, which can be added and removed one at a time.
pub(crate) struct Qr<'s> {
    /// The space that the columns live in, which computes their dot products.
    space: &'s Space,
    /// The relative tolerance below which a new column counts as dependent. See [`Self::new`].
    rounding: f64,
    /// The orthonormal columns of Q.
    pub basis: Vec<Vec<f64>>,
    /// The upper triangular factor R.
    pub triangle: Triangle,
}

/// The upper triangular factor R of C = QR, stored by columns, each from the top down to the diagonal.
#[derive(Default)]
pub(crate) struct Triangle(Vec<Vec<f64>>);

impl Triangle {
    /// R⁻¹·`weights`, by back substitution. If `weights` is shorter than R, the leading block of R is used.
    pub fn solve(&self, mut weights: Vec<f64>) -> Vec<f64> {
        for (j, column) in self.0[..weights.len()].iter().enumerate().rev() {
            weights[j] /= column[j];
            let weight = weights[j];
            vector::axpy_piece(&mut weights[..j], -weight, column);
        }
        weights
    }

    /// Adds to x the shortest d with Cᵀd = `levels`, which is d = QR⁻ᵀ·`levels` for C = QR. `basis` holds the columns
    /// of Q.
    pub fn add_solution(&self, space: &Space, basis: &[Vec<f64>], levels: &[f64], x: &mut [f64]) {
        // Forward substitution in Rᵀz = levels: zⱼ = (levelⱼ − Σᵢ Rᵢⱼzᵢ)/Rⱼⱼ, summed over i < j.
        let mut coordinates: Vec<f64> = Vec::new();
        for (column, level) in self.0.iter().zip(levels) {
            let j = coordinates.len();
            coordinates.push((level - vector::dot_piece(&column[..j], &coordinates)) / column[j]);
        }
        space.add_terms(x, coordinates.len(), |j| (coordinates[j], &basis[j]));
    }

    /// The Euclidean norm of each row of R⁻¹.
    pub fn inverse_row_norms(&self) -> Vec<f64> {
        let mut squares = vec![0.0; self.0.len()];
        for j in 0..self.0.len() {
            let column = self.solve((0..=j).map(|i| f64::from(i == j)).collect());
            squares.iter_mut().zip(column).for_each(|(square, entry)| *square += entry * entry);
        }
        squares.into_iter().map(f64::sqrt).collect()
    }
}

impl<'s> Qr<'s> {
    /// A factorisation with no columns yet. A column will count as dependent if its part outside the span is no longer
    /// than `rounding`·(1 + ‖w‖₁), where Cw is its part inside the span.
    pub fn new(space: &'s Space, rounding: f64) -> Self {
        Self { space, rounding, basis: Vec::new(), triangle: Triangle::default() }
    }

    /// Adds a column of length at most 1, unless it is dependent or its part outside the span is no longer than
    /// `least`. Returns whether the column was added.
    fn push(&mut self, column: &[f64], least: f64) -> bool {
        // column = Q·parts + outside·rest, where `rest` is a unit vector orthogonal to Q.
        let mut rest = column.to_vec();
        let mut parts = self.space.orthogonalize(&mut rest, &self.basis);
        let outside = self.space.normalize(&mut rest);
        let cancelled: f64 = self.triangle.solve(parts.clone()).iter().map(|weight| weight.abs()).sum();
        let is_taken = outside > least.max(self.rounding * (1.0 + cancelled));
        if is_taken {
            parts.push(outside);
            self.basis.push(rest);
            self.triangle.0.push(parts);
        }
        is_taken
    }

    /// Adds a well-conditioned choice of `columns`, each of length at most 1, that spans them all. Returns the indices
    /// of the chosen columns, in the order in which they were added.
    ///
    /// `halts_after` is told the multiplications of each step. Once it returns true, no more columns are added.
    pub fn extend(&mut self, columns: &[Vec<f64>], halts_after: &mut dyn FnMut(usize) -> bool) -> Vec<usize> {
        let mut taken = Vec::new();
        let mut waiting: Vec<usize> = (0..columns.len()).collect();
        for least in PIVOT_SHARES {
            waiting.retain(|&j| {
                let work = 2 * self.basis.len() * self.space.whole(columns[j].len());
                let is_taken = !halts_after(work) && self.push(&columns[j], least);
                taken.extend(is_taken.then_some(j));
                !is_taken
            });
        }
        taken
    }

    /// The least-squares weights w = R⁻¹Qᵀ·target, which minimise ‖Cw − target‖.
    pub fn fit(&self, target: &[f64]) -> Vec<f64> {
        self.triangle.solve(self.space.dots(&self.basis, target))
    }

    /// Removes column `j` of C, and makes R triangular again by Givens rotations.
    pub fn remove(&mut self, j: usize) {
        let triangle = &mut self.triangle.0;
        triangle.remove(j);
        for i in j..triangle.len() {
            // Rotate rows i and i + 1 of R so that (a, b) becomes (√(a² + b²), 0), and columns i and i + 1 of Q alike.
            let a = triangle[i][i];
            let b = triangle[i][i + 1];
            let cos = a / a.hypot(b);
            let sin = b / a.hypot(b);
            let rotate = |x: f64, y: f64| (cos * x + sin * y, cos * y - sin * x);
            triangle[i..].iter_mut().for_each(|column| (column[i], column[i + 1]) = rotate(column[i], column[i + 1]));
            triangle[i].pop();
            let (head, tail) = self.basis.split_at_mut(i + 1);
            head[i].iter_mut().zip(&mut tail[0]).for_each(|(x, y)| (*x, *y) = rotate(*x, *y));
        }
        self.basis.pop();
    }
}

/// The weights that minimise ‖Σ wⱼ·columnⱼ − target‖ subject to wⱼ ≥ 0, except where `is_free(j)` (Lawson and Hanson,
/// 1974).
///
/// The columns must have length at most 1, and `qr` must be empty. `halts_after` is told the multiplications of each
/// step, and returns true to stop. After such a stop the weights have the right signs, but are not optimal.
pub(crate) fn nonnegative_fit(
    mut qr: Qr,
    columns: &[Vec<f64>],
    is_free: impl Fn(usize) -> bool,
    target: &[f64],
    halts_after: &mut dyn FnMut(usize) -> bool,
) -> Vec<f64> {
    let mut weights = vec![0.0; columns.len()];
    let mut chosen = Vec::<usize>::new();
    let space = qr.space;
    // The columns that may not enter: the chosen ones, and those tried since a column last left.
    let mut excluded = vec![false; columns.len()];
    // A column enters only if its dot product with the residual exceeds the rounding error 4ε‖target‖.
    let negligible = 4.0 * f64::EPSILON * space.norm(target);
    // The limit of ten steps for each column ends any cycling.
    for _ in 0..10 * columns.len() {
        if halts_after((4 * chosen.len() + columns.len()) * space.whole(target.len())) {
            break;
        }
        // residual = (I − QQᵀ)·target. The column that is most correlated with it enters.
        let mut residual = target.to_vec();
        space.orthogonalize(&mut residual, &qr.basis);
        let correlations = space.dots(columns, &residual);
        let correlation = |j: usize| if is_free(j) { correlations[j].abs() } else { correlations[j] };
        let open = (0..columns.len()).filter(|&j| !excluded[j] && correlation(j) > negligible);
        let Some(best) = open.max_by(|&i, &j| correlation(i).total_cmp(&correlation(j))) else { break };
        excluded[best] = true;
        if !qr.push(&columns[best], 0.0) {
            continue;
        }
        chosen.push(best);
        loop {
            // w ← w + step·(fit − w), with the largest step ≤ 1 that keeps the signs. A column that blocks it leaves.
            let fit = qr.fit(target);
            let step_to_zero = |k: usize| weights[chosen[k]] / (weights[chosen[k]] - fit[k]);
            let blocking = (0..chosen.len()).filter(|&k| fit[k] < 0.0 && !is_free(chosen[k]));
            let block = blocking.map(|k| (k, step_to_zero(k))).min_by(|a, b| a.1.total_cmp(&b.1));
            let step = block.map_or(1.0, |block| block.1);
            chosen.iter().zip(&fit).for_each(|(&j, fit)| weights[j] += step * (fit - weights[j]));
            let Some((k, _)) = block else { break };
            let dropped = chosen.remove(k);
            weights[dropped] = 0.0;
            qr.remove(k);
            excluded.iter_mut().enumerate().for_each(|(j, excluded)| *excluded = j == best || chosen.contains(&j));
        }
    }
    weights
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nonnegative_fit_meets_its_optimality_conditions() {
        let space = &crate::context::space::LOCAL;
        for seed in 0..200 {
            let draw = |k: u64| {
                let mut column = vec![0.0; 5];
                crate::context::random::fill_normal(space, &mut column, 100 * seed + k);
                space.normalize(&mut column);
                column
            };
            let (columns, target): (Vec<_>, _) = ((0..1 + seed % 9).map(draw).collect(), draw(99));
            let weights = nonnegative_fit(Qr::new(space, 1e-14), &columns, |j| j == 0, &target, &mut |_| false);
            let correlations =
                space.dots(&columns, &vector::add_scaled(&target, -1.0, &space.combine(5, &weights, &columns)));
            assert!(correlations[0].abs() < 1e-10);
            assert!(
                (1..columns.len())
                    .all(|j| weights[j] >= 0.0 && correlations[j] < 1e-10 && weights[j] * correlations[j] > -1e-9)
            );
        }
    }
}
