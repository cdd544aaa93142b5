//! Least squares on a few columns, by a QR factorisation that grows a column at a time.

use super::vector;
use crate::context::space::Space;

/// Columns enter in rounds, each taking those with at least this share outside the span so far. So a column that is
/// nearly a combination of others waits for one that says the same thing more plainly.
const PIVOT_SHARES: [f64; 4] = [1e-3, 1e-6, 1e-9, 0.0];

/// Independent columns C = QR.
pub(crate) struct Qr<'s> {
    space: &'s Space,
    rounding: f64,
    /// The columns of Q.
    pub basis: Vec<Vec<f64>>,
    pub triangle: Triangle,
}

/// The factor R, as its columns down to the diagonal.
#[derive(Default)]
pub(crate) struct Triangle(Vec<Vec<f64>>);

impl Triangle {
    /// R⁻¹w, or the same with the leading block of R where w is shorter.
    pub fn solve(&self, mut weights: Vec<f64>) -> Vec<f64> {
        for (j, column) in self.0[..weights.len()].iter().enumerate().rev() {
            weights[j] /= column[j];
            let weight = weights[j];
            vector::axpy_piece(&mut weights[..j], -weight, column);
        }
        weights
    }

    /// x += QR⁻ᵀ·`levels`, the shortest d with Cᵀd = `levels`. `basis` holds the columns of Q.
    pub fn add_solution(&self, space: &Space, basis: &[Vec<f64>], levels: &[f64], x: &mut [f64]) {
        let mut heights: Vec<f64> = Vec::new();
        for (column, level) in self.0.iter().zip(levels) {
            let j = heights.len();
            heights.push((level - vector::dot_piece(&column[..j], &heights)) / column[j]);
        }
        space.add_terms(x, heights.len(), |j| (heights[j], &basis[j]));
    }

    /// The length of each row of R⁻¹.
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
    /// A column is dependent when what lies outside the span is below `rounding` times the terms that cancelled.
    pub fn new(space: &'s Space, rounding: f64) -> Self {
        Self { space, rounding, basis: Vec::new(), triangle: Triangle::default() }
    }

    /// Adds a column of length at most 1, unless it is dependent or has less than `least` outside the span.
    fn push(&mut self, column: &[f64], least: f64) -> bool {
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

    /// Adds a well-conditioned choice of `columns`, of length at most 1, that spans them all. Returns their places.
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

    /// The w that minimises ‖Cw − target‖.
    pub fn fit(&self, target: &[f64]) -> Vec<f64> {
        self.triangle.solve(self.space.dots(&self.basis, target))
    }

    /// Takes column `j` out, and restores the triangle by plane rotations.
    pub fn remove(&mut self, j: usize) {
        let triangle = &mut self.triangle.0;
        triangle.remove(j);
        for i in j..triangle.len() {
            let a = triangle[i][i];
            let b = triangle[i][i + 1];
            let cos = a / a.hypot(b);
            let sin = b / a.hypot(b);
            let turn = |x: f64, y: f64| (cos * x + sin * y, cos * y - sin * x);
            triangle[i..].iter_mut().for_each(|column| (column[i], column[i + 1]) = turn(column[i], column[i + 1]));
            triangle[i].pop();
            let (head, tail) = self.basis.split_at_mut(i + 1);
            head[i].iter_mut().zip(&mut tail[0]).for_each(|(x, y)| (*x, *y) = turn(*x, *y));
        }
        self.basis.pop();
    }
}

/// Minimises ‖Σ wⱼ·columnⱼ − target‖ over wⱼ ≥ 0, or any wⱼ where `is_free` (Lawson and Hanson, 1974).
///
/// The columns have length at most 1, and `qr` is empty. `halts_after` is as in [`Qr::extend`]. After a halt the weights
/// have the right signs, but are not the best.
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
    let mut barred = vec![false; columns.len()];
    let negligible = 4.0 * f64::EPSILON * space.norm(target);
    for _ in 0..10 * columns.len() {
        if halts_after((4 * chosen.len() + columns.len()) * space.whole(target.len())) {
            break;
        }
        let mut misfit = target.to_vec();
        space.orthogonalize(&mut misfit, &qr.basis);
        let correlations = space.dots(columns, &misfit);
        let correlation = |j: usize| if is_free(j) { correlations[j].abs() } else { correlations[j] };
        let open = (0..columns.len()).filter(|&j| !barred[j] && correlation(j) > negligible);
        let Some(best) = open.max_by(|&i, &j| correlation(i).total_cmp(&correlation(j))) else { break };
        barred[best] = true;
        if !qr.push(&columns[best], 0.0) {
            continue;
        }
        chosen.push(best);
        loop {
            let fit = qr.fit(target);
            let reach = |k: usize| weights[chosen[k]] / (weights[chosen[k]] - fit[k]);
            let blocking = (0..chosen.len()).filter(|&k| fit[k] < 0.0 && !is_free(chosen[k]));
            let block = blocking.map(|k| (k, reach(k))).min_by(|a, b| a.1.total_cmp(&b.1));
            let step = block.map_or(1.0, |block| block.1);
            chosen.iter().zip(&fit).for_each(|(&j, fit)| weights[j] += step * (fit - weights[j]));
            let Some((k, _)) = block else { break };
            let dropped = chosen.remove(k);
            weights[dropped] = 0.0;
            qr.remove(k);
            barred.iter_mut().enumerate().for_each(|(j, barred)| *barred = j == best || chosen.contains(&j));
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
