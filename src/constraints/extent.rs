//! A box that holds every point worth finding, and the ball around it.

use super::feasibility::point_rounding;

/// A length is *loose* when it is this many times another that the problem has.
pub(crate) const LOOSE: f64 = 1e3;
/// The ball around a box is this much too large, so that it never binds.
pub(crate) const MARGIN: f64 = 1.0625;

/// For each variable, the least and the greatest value. Either may be infinite.
#[derive(Clone)]
pub(crate) struct Extent(pub Vec<[f64; 2]>);

impl Extent {
    pub fn unbounded(n: usize) -> Self {
        Self(vec![[f64::NEG_INFINITY, f64::INFINITY]; n])
    }

    /// Cuts variable i down to `low..high`. Where nothing would be left, presolve or the search will say so.
    pub fn meet(&mut self, i: usize, low: f64, high: f64) {
        let [old_low, old_high] = self.0[i];
        self.0[i] = [old_low.max(low).min(old_high), old_high.min(high).max(old_low)];
        self.0[i][1] = self.0[i][1].max(self.0[i][0]);
    }

    /// Cuts each variable down to what normalᵀx ≤ offset leaves it, where the others are at their most helpful.
    pub fn meet_halfspace(&mut self, normal: impl Fn(usize) -> f64, offset: f64) {
        let n = self.0.len();
        let least = |i: usize| if normal(i) == 0.0 { 0.0 } else { normal(i) * self.0[i][usize::from(normal(i) < 0.0)] };
        let terms: Vec<f64> = (0..n).map(least).collect();
        // Sums before and after each variable are kept apart, since taking a loose term out again would leave noise.
        let add = |[sum, size]: [f64; 2], term: f64| [sum + term, size + term.abs()];
        let mut after = vec![[0.0; 2]; n + 1];
        (0..n).rev().for_each(|i| after[i] = add(after[i + 1], terms[i]));
        let mut before = [0.0; 2];
        for i in 0..n {
            let size = offset.abs() + before[1] + after[i + 1][1];
            let room = offset - before[0] - after[i + 1][0] + point_rounding(size).max(n as f64 * f64::EPSILON * size);
            if normal(i) > 0.0 {
                self.meet(i, f64::NEG_INFINITY, room / normal(i));
            } else if normal(i) < 0.0 {
                self.meet(i, room / normal(i), f64::INFINITY);
            }
            before = add(before, terms[i]);
        }
    }

    pub fn is_finite(&self) -> bool {
        self.0.iter().flatten().all(|end| end.is_finite())
    }

    pub fn half_widths(&self) -> Vec<f64> {
        self.0.iter().map(|[low, high]| 0.5 * high - 0.5 * low).collect()
    }

    /// A point with no entry over twice as large as that of any point in the box. Moving the origin there removes a
    /// common offset, and adds to no term of the objective.
    pub fn origin(&self) -> Vec<f64> {
        let entry = |&[low, high]: &[f64; 2]| {
            let middle = low.midpoint(high);
            if middle.abs() >= high - low && middle.is_finite() { middle } else { 0.0f64.clamp(low, high) }
        };
        self.0.iter().map(entry).collect()
    }

    /// The centre of a ball around the box, and its farthest corner from there. A variable that is loose beside
    /// `length`, or beside the others, is centred near zero: its midpoint is far from any minimiser.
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
