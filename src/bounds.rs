//! Bounds on the variables, and the projected search that changes many of them at once (Lin and Moré, 1999).

use crate::context::space::Space;
use crate::error::Result;
use crate::linalg::vector;

/// A search takes a point that gains this share of what the slope promises.
const SUFFICIENT: f64 = 0.01;
/// It shortens its step by this factor, at most this many times.
const SHORTER: f64 = 0.4;
const TRIALS: usize = 60;
/// A projection is on its sphere when the squared lengths agree to this share.
const ON_SPHERE: f64 = 1e-14;

/// The points of a box that lie in a ball. Some point does.
#[derive(Clone, Copy)]
pub(crate) struct BoxInBall<'b> {
    pub space: &'b Space,
    pub lower: &'b [f64],
    pub upper: &'b [f64],
    /// Empty for the origin.
    pub center: &'b [f64],
    pub radius: f64,
}

/// A point, with the value and the gradient of whatever is being lowered.
#[derive(Clone)]
pub(crate) struct Sample {
    pub x: Vec<f64>,
    pub value: f64,
    pub gradient: Vec<f64>,
}

/// The path P(x + α·direction), for α from `longest` down to `shortest`.
#[derive(Clone, Copy)]
pub(crate) struct Path<'p> {
    pub direction: &'p [f64],
    pub longest: f64,
    pub shortest: f64,
}

/// Whether a variable lies on a bound that a slope of more than `least` presses it against, or is fixed.
pub(crate) fn is_pressed(x: f64, slope: f64, [lower, upper]: [f64; 2], least: f64) -> bool {
    (x <= lower && slope > least) || (x >= upper && slope < -least) || lower == upper
}

impl BoxInBall<'_> {
    fn center(&self, i: usize) -> f64 {
        self.center.get(i).copied().unwrap_or(0.0)
    }

    fn clip(&self, i: usize, x: f64) -> f64 {
        x.max(self.lower[i]).min(self.upper[i])
    }

    /// Moves y to the nearest point of the set, which is the box's nearest to c + t(y − c) for some t ≤ 1. Returns t.
    pub fn project(&self, y: &mut [f64]) -> f64 {
        let mut bracket = [0.0, 1.0];
        let mut t = 1.0;
        for _ in 0..TRIALS {
            let [held, moving] = self.squares(y, t);
            let excess = held + t * t * moving - 1.0;
            if excess.abs() <= ON_SPHERE || (excess < 0.0 && t == 1.0) {
                bracket[0] = t;
                break;
            }
            bracket[usize::from(excess > 0.0)] = t;
            let root = ((1.0 - held) / moving).sqrt();
            t = if bracket[0] < root && root < bracket[1] {
                root
            } else {
                bracket[0] + 0.25 * (bracket[1] - bracket[0])
            };
        }
        let t = bracket[0];
        for (i, y) in y.iter_mut().enumerate() {
            *y = self.clip(i, if t == 1.0 { *y } else { self.center(i) + t * (*y - self.center(i)) });
        }
        t
    }

    /// In squared radii: the length of the entries that the box holds at this t, and that of the others at t = 1.
    fn squares(&self, y: &[f64], t: f64) -> [f64; 2] {
        let unit = self.radius.recip();
        self.space.fold_chunks(y.len(), 4, [], |at, []| {
            at.fold([0.0; 2], |[held, moving], i| {
                let away = y[i] - self.center(i);
                let moved = self.center(i) + t * away;
                let clipped = self.clip(i, moved);
                let is_held = clipped != moved;
                let square = (unit * if is_held { clipped - self.center(i) } else { away }).powi(2);
                [held + if is_held { square } else { 0.0 }, moving + if is_held { 0.0 } else { square }]
            })
        })
    }

    /// The least α at which x + α·direction has passed a bound that it is not on already.
    pub fn first_break(&self, x: &[f64], direction: &[f64]) -> f64 {
        let reach = |i: usize| (if direction[i] > 0.0 { self.upper[i] } else { self.lower[i] } - x[i]) / direction[i];
        let least = -self.space.max((0..x.len()).filter(|&i| direction[i] != 0.0 && reach(i) > 0.0).map(|i| -reach(i)));
        least * (1.0 + f64::EPSILON.sqrt())
    }

    /// The first point along the path that is enough of a gain on `from`, and its α.
    pub fn search(
        &self,
        from: &Sample,
        path: Path,
        mut evaluate: impl FnMut(Vec<f64>) -> Result<Sample>,
    ) -> Result<Option<(Sample, f64)>> {
        let mut length = path.longest;
        for _ in 0..TRIALS {
            let mut x = vector::add_scaled(&from.x, length, path.direction);
            self.project(&mut x);
            let change = vector::add_scaled(&x, -1.0, &from.x);
            if !self.space.any(&change, |entry| entry != 0.0) {
                break;
            }
            let promised = self.space.dot(&change, &from.gradient).min(0.0);
            let trial = evaluate(x)?;
            if trial.value - from.value < SUFFICIENT * promised {
                return Ok(Some((trial, length)));
            }
            if length <= path.shortest {
                break;
            }
            length = (SHORTER * length).max(path.shortest);
        }
        Ok(None)
    }
}
