//! Planes that conflict everywhere, and not only within a ball.
//!
//! That takes multipliers y with Σ yⱼcⱼ = 0 *exactly* for the normals cⱼ, and Σ yⱼβⱼ < 0 for the offsets βⱼ. Rows that
//! conflict in a model, such as repeats or a conservation law, mostly have such multipliers with only a few bits. So
//! computed multipliers are rounded to those, and the sums are then tested with no rounding error.

use super::scaling::Scaling;
use crate::constraints::{Constraint, Side};
use crate::linalg::{two_product, two_sum};
use crate::search::ScaledProblem;

/// The multipliers are tried with the largest of them as each whole number up to this one, which covers the fractions
/// among them that have small denominators.
const LARGEST_NUMERATOR: u32 = 12;
/// A multiplier is rounded to this many significant bits.
const BITS: i32 = 11;

/// A sum of products that is held exactly in two doubles, for as long as that is possible.
#[derive(Clone, Copy, Default)]
struct ExactSum {
    head: f64,
    tail: f64,
    /// Whether some digits have been lost.
    is_rounded: bool,
}

impl ExactSum {
    fn add_product(&mut self, a: f64, b: f64) {
        let [product, product_error] = two_product(a, b);
        let [head, sum_error] = two_sum(self.head, product);
        let [partial, first_loss] = two_sum(self.tail, product_error);
        let [tail, second_loss] = two_sum(partial, sum_error);
        // The error of a product is exact unless it underflows.
        let is_in_range = b == 0.0 || (f64::MIN_POSITIVE / f64::EPSILON.powi(2)..f64::MAX).contains(&product.abs());
        *self =
            Self { head, tail, is_rounded: self.is_rounded || !is_in_range || first_loss != 0.0 || second_loss != 0.0 };
    }
}

/// Whether the planes and bounds with these `multipliers` cannot hold together at any point. `problem` is the whole
/// problem that `scaling` made.
pub(crate) fn holds_everywhere(scaling: &Scaling, problem: &ScaledProblem, multipliers: &[(Constraint, f64)]) -> bool {
    // The stated form of a constraint is normalᵀx ≤ offset, or an equation. Rounding keeps each multiplier's sign.
    let stated = |&(constraint, multiplier): &(Constraint, f64)| {
        // Two sides that round to one count as an equation, so the sign must choose between them.
        let (constraint, multiplier) = match constraint {
            Constraint::Sparse(k, Side::Upper) if multiplier < 0.0 => (Constraint::Sparse(k, Side::Lower), -multiplier),
            _ => (constraint, multiplier),
        };
        Some((scaling.stated_plane(constraint)?, scaling.multiplier(problem, constraint, multiplier)))
    };
    let Some(planes) = multipliers.iter().map(stated).collect::<Option<Vec<_>>>() else { return false };
    let largest = multipliers.iter().zip(&planes).max_by(|a, b| a.0.1.abs().total_cmp(&b.0.1.abs()));
    let Some(unit) = largest.map(|(_, (_, multiplier))| multiplier.abs()) else { return false };
    (1..=LARGEST_NUMERATOR).any(|numerator| {
        let mut normal = vec![ExactSum::default(); problem.dim()];
        let (mut offset, mut terms) = (0.0, 0.0);
        for ((entries, level), multiplier) in &planes {
            let multiplier = rounded(f64::from(numerator) * (multiplier / unit));
            entries.iter().for_each(|&(j, value)| normal[j].add_product(multiplier, value));
            (offset, terms) = (offset + multiplier * level, terms + (multiplier * level).abs());
        }
        let is_negative = offset < -((planes.len() + 1) as f64) * f64::EPSILON * terms;
        is_negative && normal.iter().all(|sum| !sum.is_rounded && sum.head == -sum.tail)
    })
}

/// `value` rounded to `BITS` significant bits, by Veltkamp's splitting.
fn rounded(value: f64) -> f64 {
    let scaled = value * (2f64.powi(53 - BITS) + 1.0);
    scaled - (scaled - value)
}
