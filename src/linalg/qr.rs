//! Least squares on a few columns, by a QR factorisation that grows a column at a time.

use super::vector;
use crate::context::space::Space;

/// A column is dependent when less than this share of it lies outside the span. A system that is any closer to
/// singular cannot be solved to the feasibility tolerance's accuracy anyway.
const DEPENDENT: f64 = 1e-11;

/// Independent columns C = QR.
pub(crate) struct Qr<'s> {
    space: &'s Space,
    /// The columns of Q.
    pub basis: Vec<Vec<f64>>,
    /// The columns of R, down to the diagonal.
    triangle: Vec<Vec<f64>>,
}

impl<'s> Qr<'s> {
    pub fn new(space: &'s Space) -> Self {
        Self { space, basis: Vec::new(), triangle: Vec::new() }
    }

    /// Adds a column unless it is dependent, judged against the length `size`. Returns its coordinates in Q.
    pub fn push(&mut self, mut column: Vec<f64>, size: f64) -> (bool, Vec<f64>) {
        let space = self.space;
        let mut parts = space.orthogonalize(&mut column, &self.basis);
        let outside = space.normalize(&mut column);
        let independent = outside > DEPENDENT * size;
        if independent {
            parts.push(outside);
            self.basis.push(column);
            self.triangle.push(parts.clone());
        }
        (independent, parts)
    }

    /// The w that minimises ‖Cw − target‖.
    pub fn fit(&self, target: &[f64]) -> Vec<f64> {
        let space = self.space;
        let mut weights = space.dots(&self.basis, target);
        for (j, column) in self.triangle.iter().enumerate().rev() {
            weights[j] /= column[j];
            let weight = weights[j];
            vector::add_piece(&mut weights[..j], -weight, column);
        }
        weights
    }

    /// Takes column `j` out, and restores the triangle by plane rotations.
    pub fn remove(&mut self, j: usize) {
        self.triangle.remove(j);
        for i in j..self.triangle.len() {
            let a = self.triangle[i][i];
            let b = self.triangle[i][i + 1];
            let cos = a / a.hypot(b);
            let sin = b / a.hypot(b);
            let turn = |x: f64, y: f64| (cos * x + sin * y, cos * y - sin * x);
            self.triangle[i..]
                .iter_mut()
                .for_each(|column| (column[i], column[i + 1]) = turn(column[i], column[i + 1]));
            self.triangle[i].pop();
            let (head, tail) = self.basis.split_at_mut(i + 1);
            head[i].iter_mut().zip(&mut tail[0]).for_each(|(x, y)| (*x, *y) = turn(*x, *y));
        }
        self.basis.pop();
    }
}

/// Minimises ‖Σ wⱼ·columnⱼ − target‖ over wⱼ ≥ 0, or any wⱼ where `is_free` (Lawson and Hanson, 1974).
///
/// The columns have length at most 1.
pub(crate) fn nonnegative_fit(
    space: &Space,
    columns: &[Vec<f64>],
    is_free: impl Fn(usize) -> bool,
    target: &[f64],
) -> Vec<f64> {
    let mut weights = vec![0.0; columns.len()];
    let mut chosen = Vec::<usize>::new();
    let mut qr = Qr::new(space);
    let mut barred = vec![false; columns.len()];
    let negligible = 4.0 * f64::EPSILON * space.norm(target);
    for _ in 0..10 * columns.len() {
        let mut misfit = target.to_vec();
        space.orthogonalize(&mut misfit, &qr.basis);
        let pulls = space.dots(columns, &misfit);
        let pull = |j: usize| if is_free(j) { pulls[j].abs() } else { pulls[j] };
        let open = (0..columns.len()).filter(|&j| !barred[j] && pull(j) > negligible);
        let Some(best) = open.max_by(|&i, &j| pull(i).total_cmp(&pull(j))) else { break };
        barred[best] = true;
        if !qr.push(columns[best].clone(), 1.0).0 {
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
            let weights = nonnegative_fit(space, &columns, |j| j == 0, &target);
            let pulls = space.dots(&columns, &vector::sum(&target, -1.0, &space.combine(5, &weights, &columns)));
            assert!(pulls[0].abs() < 1e-10);
            assert!((1..columns.len()).all(|j| weights[j] >= 0.0 && pulls[j] < 1e-10 && weights[j] * pulls[j] > -1e-9));
        }
    }
}
