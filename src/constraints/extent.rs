//! A box that contains every candidate for the minimiser, and a ball around that box.

use super::feasibility::point_rounding;

/// A length, such as a radius or the width between two bounds, is *loose* if it exceeds LOOSE times another length of
/// the problem.
pub(crate) const LOOSE: f64 = 1e3;
/// The radius of an enclosing ball is multiplied by MARGIN, so that the ball is never active.
pub(crate) const MARGIN: f64 = 1.0625;

/// A box: the interval [low, high] of each variable. Either end may be infinite.
#[derive(Clone)]
pub(crate) struct Extent(pub Vec<[f64; 2]>);

impl Extent {
    pub fn unbounded(n: usize) -> Self {
        Self(vec![[f64::NEG_INFINITY, f64::INFINITY]; n])
    }

    /// Intersects the interval of variable i with [low, high]. If they are disjoint, the interval shrinks to its nearer
    /// end, and presolve or the search will report the infeasibility.
    pub fn meet(&mut self, i: usize, low: f64, high: f64) {
        let [old_low, old_high] = self.0[i];
        self.0[i] = [old_low.max(low).min(old_high), old_high.min(high).max(old_low)];
        self.0[i][1] = self.0[i][1].max(self.0[i][0]);
    }

    /// Tightens each variable's interval by the half-space bᵀx ≤ offset, whose nonzero entries are `normal`: bᵢxᵢ ≤
    /// offset − Σⱼ min bⱼxⱼ, summed over j ≠ i, with a margin for rounding.
    pub fn meet_halfspace(&mut self, normal: &[(usize, f64)], offset: f64) {
        let n = normal.len();
        let terms: Vec<f64> = normal.iter().map(|&(i, entry)| entry * self.0[i][usize::from(entry < 0.0)]).collect();
        // The sums over j < i and j > i are kept apart, each with the sum of its magnitudes. Subtracting a huge term i
        // from the total would leave only rounding error.
        let add = |[sum, size]: [f64; 2], term: f64| [sum + term, size + term.abs()];
        let mut after = vec![[0.0; 2]; n + 1];
        (0..n).rev().for_each(|i| after[i] = add(after[i + 1], terms[i]));
        let mut before = [0.0; 2];
        for (k, &(i, entry)) in normal.iter().enumerate() {
            let size = offset.abs() + before[1] + after[k + 1][1];
            let rest = offset - before[0] - after[k + 1][0] + point_rounding(size).max(n as f64 * f64::EPSILON * size);
            match rest.is_finite() {
                true if entry > 0.0 => self.meet(i, f64::NEG_INFINITY, rest / entry),
                true => self.meet(i, rest / entry, f64::INFINITY),
                false => {}
            }
            before = add(before, terms[k]);
        }
    }

    pub fn is_finite(&self) -> bool {
        self.0.iter().flatten().all(|end| end.is_finite())
    }

    pub fn half_widths(&self) -> Vec<f64> {
        self.0.iter().map(|[low, high]| 0.5 * high - 0.5 * low).collect()
    }

    /// A new origin for the variables: the midpoint of each interval that is far from zero, and the point nearest zero
    /// of any other. No entry is over twice as large as that of any point in the box, so moving the origin there
    /// removes a common offset, and enlarges no term of the objective.
    pub fn origin(&self) -> Vec<f64> {
        let entry = |&[low, high]: &[f64; 2]| {
            let middle = low.midpoint(high);
            if middle.abs() >= high - low && middle.is_finite() { middle } else { 0.0f64.clamp(low, high) }
        };
        self.0.iter().map(entry).collect()
    }

    /// The centre of a ball around the box, and the vector of distances from it to the farthest corner. A variable
    /// whose half-width exceeds LOOSE·min(`length`, least positive half-width) is centred as in [`Self::origin`],
    /// usually near zero, since its midpoint is far from any minimiser.
    pub fn center_and_corner(&self, length: f64) -> (Vec<f64>, Vec<f64>) {
        let half_widths = self.half_widths();
        let least = half_widths.iter().copied().filter(|half| *half > 0.0).fold(length, f64::min);
        let mut center = self.origin();
        for ((center, [low, high]), half) in center.iter_mut().zip(&self.0).zip(half_widths) {
            if half <= LOOSE * least {
                *center = low.midpoint(*high);
            }
        }
        let corner =
            center.iter().zip(&self.0).map(|(center, [low, high])| (high - center).max(center - low)).collect();
        (center, corner)
    }
}
