//! Factors of a symmetric matrix K that is bordered by some sparse rows B:
//!
//! ```text
//! M = ⎡ K   Bᵀ ⎤
//!     ⎣ B  −E  ⎦        for a positive diagonal E.
//! ```
//!
//! The leading block of M⁻¹ is (K + BᵀE⁻¹B)⁻¹, and the trailing one is −(E + BK⁻¹Bᵀ)⁻¹. Neither product is formed, so a
//! dense row or column of B does no harm. If K is positive definite then M is *quasi-definite*, and has a factor LDLᵀ
//! in any order (Vanderbei, 1995). For any K, K + BᵀE⁻¹B is positive definite just when M has as many negative pivots
//! as B has rows.

use super::csr::Csr;
use super::ldlt::Analysis;
use super::substitution::Substitution;
use crate::context::Monitor;
use crate::error::Result;

impl Csr {
    /// The lower triangle of the diagonal matrix with these entries, in the form that an ordering takes.
    pub fn of_diagonal(values: Vec<f64>) -> Self {
        Self { starts: (0..=values.len()).collect(), columns: (0..values.len() as u32).collect(), values }
    }

    /// Appends a row to a lower triangle: these entries left of the diagonal, and then the `diagonal` entry, which is
    /// stored even if it is zero.
    pub fn push_lower_row(&mut self, entries: impl IntoIterator<Item = (usize, f64)>, diagonal: f64) {
        let i = self.dim();
        self.push_row(entries);
        self.columns.push(i as u32);
        self.values.push(diagonal);
        self.starts[i + 1] += 1;
    }
}

impl Analysis {
    /// Factors the bordered matrix M, whose first `top` rows are those of K. `diagonal(i, mᵢᵢ)` gives each diagonal
    /// entry, and the rows `left_out` of the border are removed. `None` unless K + BᵀE⁻¹B is positive definite.
    pub fn factor_bordered(
        &self,
        top: usize,
        diagonal: impl Fn(usize, f64) -> f64,
        left_out: &[usize],
        monitor: &Monitor,
    ) -> Result<Option<Substitution>> {
        monitor.factorizations.add(1);
        let mut factor = Vec::new();
        let border = self.steps().len() - top - left_out.len();
        let inertia = self.factor(diagonal, left_out, &mut factor, monitor)?;
        Ok(inertia.filter(|inertia| inertia.negative == border).map(|_| Substitution::new(self, &factor)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sparse::Ordered;

    /// K is the Laplacian of a grid less 1/8, with every second variable in the border. Without the border it is
    /// indefinite. The grid is large enough for supernodes.
    #[test]
    fn the_leading_block_inverts_the_penalised_matrix() {
        let (side, n, monitor) = (40, 1600, Monitor::new(None, None));
        let neighbours =
            |i: usize| [i.checked_sub(side), (!i.is_multiple_of(side)).then(|| i - 1)].into_iter().flatten();
        let mut lower = Csr::with_capacity(0, 0);
        (0..n).for_each(|i| lower.push_lower_row(neighbours(i).map(|j| (j, -1.0)), 3.875));
        (0..n).step_by(2).for_each(|i| lower.push_lower_row([(i, 1.0)], -0.25));
        let analysis = Ordered::of_triangle(lower, &monitor).unwrap().analyse().unwrap();
        let whole_border: Vec<usize> = (n..n + n / 2).collect();
        assert!(analysis.factor_bordered(n, |_, entry| entry, &whole_border, &monitor).unwrap().is_none());
        let factor = analysis.factor_bordered(n, |_, entry| entry, &[], &monitor).unwrap().unwrap();

        let x: Vec<f64> = (0..n).map(|i| (i % 7) as f64).collect();
        let mut image = vec![0.0; n + n / 2];
        for i in 0..n {
            image[i] += (3.875 + if i % 2 == 0 { 4.0 } else { 0.0 }) * x[i];
            neighbours(i).for_each(|j| (image[i], image[j]) = (image[i] - x[j], image[j] - x[i]));
        }
        let (mut first, mut second) = (image.clone(), image.clone());
        factor.solve([&mut image]);
        factor.solve([&mut first, &mut second]);
        assert!(image == first && image == second && (0..n).all(|i| (image[i] - x[i]).abs() < 1e-13));
    }
}
