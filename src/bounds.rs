//! Bounds on the variables, and the projected search that changes many of them at once (Lin and Moré, 1999).

use crate::context::Space;
use crate::error::Result;
use crate::linalg::vector;

/// The Armijo constant: a projected search accepts a move s if f(x + s) − f(x) < ARMIJO·min(∇fᵀs, 0).
const ARMIJO: f64 = 0.01;
/// A projected search multiplies its step length by this after each point that it rejects.
const BACKTRACKING: f64 = 0.4;
/// The limit on the trial points of a projected search, and on the root-finding iterations of a projection.
const MOST_TRIALS: usize = 60;
/// A projected point p counts as on the sphere when |‖p − center‖²/radius² − 1| is at most this.
const ON_SPHERE: f64 = 1e-14;

/// The set of x with `lower` ≤ x ≤ `upper` and ‖x − `center`‖ ≤ `radius`. It must not be empty.
#[derive(Clone, Copy)]
pub(crate) struct BoxInBall<'b> {
    pub space: &'b Space,
    pub lower: &'b [f64],
    pub upper: &'b [f64],
    /// The centre of the ball. An empty slice stands for the origin.
    pub center: &'b [f64],
    pub radius: f64,
}

/// A point x, with the value and the gradient there of the function that a projected search minimises.
#[derive(Clone)]
pub(crate) struct Sample {
    pub x: Vec<f64>,
    pub value: f64,
    pub gradient: Vec<f64>,
}

/// The path P(x + α·`direction`) of a projected search from x, where P projects on the feasible set.
#[derive(Clone, Copy)]
pub(crate) struct Path<'p> {
    pub direction: &'p [f64],
    /// The step length α that the search tries first.
    pub longest: f64,
    /// The least step length α that the search tries.
    pub shortest: f64,
}

/// Whether the bound of a variable is active: the variable is at x on a bound, and its partial derivative `slope`
/// exceeds `least` in size and has the sign that pushes descent out of the box. Also true if `lower` = `upper`.
pub(crate) fn is_pressed(x: f64, slope: f64, [lower, upper]: [f64; 2], least: f64) -> bool {
    (x <= lower && slope > least) || (x >= upper && slope < -least) || lower == upper
}

impl BoxInBall<'_> {
    /// Entry i of the ball's centre.
    fn center(&self, i: usize) -> f64 {
        self.center.get(i).copied().unwrap_or(0.0)
    }

    /// The value x, clipped to the bounds of variable i.
    fn clip(&self, i: usize, x: f64) -> f64 {
        x.max(self.lower[i]).min(self.upper[i])
    }

    /// Overwrites y with its Euclidean projection on the intersection of the box and the ball. That is clip(c + t(y −
    /// c)) for the centre c and some t in [0, 1]. Returns t, which is 1 if the ball is not active.
    pub fn project(&self, y: &mut [f64]) -> f64 {
        let mut bracket = [0.0, 1.0];
        let mut t = 1.0;
        for _ in 0..MOST_TRIALS {
            let [held, moving] = self.squares(y, t);
            // Solve ‖clip(c + t(y − c)) − c‖²/radius² = held + t²·moving = 1 for t.
            let excess = held + t * t * moving - 1.0;
            if excess.abs() <= ON_SPHERE || (excess < 0.0 && t == 1.0) {
                bracket[0] = t;
                break;
            }
            bracket[usize::from(excess > 0.0)] = t;
            // Take the root for the entries now clipped, or if that is outside the bracket, the bracket's quarter
            // point.
            let root = ((1.0 - held) / moving).sqrt();
            let [low, high] = bracket;
            t = if low < root && root < high { root } else { low + 0.25 * (high - low) };
        }
        let t = bracket[0];
        for (i, y) in y.iter_mut().enumerate() {
            *y = self.clip(i, if t == 1.0 { *y } else { self.center(i) + t * (*y - self.center(i)) });
        }
        t
    }

    /// The two sums [held, moving] in ‖clip(c + t(y − c)) − c‖²/radius² = held + t²·moving, for the centre c. `held`
    /// comes from the entries that the box clips at this t, and `moving` from the others.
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

    /// The first breakpoint of the path x + α·`direction`: the least α > 0 at which a variable meets a bound, enlarged
    /// by a factor 1 + √ε so that the bound is passed despite rounding. Infinite if there is none.
    pub fn first_breakpoint(&self, x: &[f64], direction: &[f64]) -> f64 {
        let bound = |i: usize| if direction[i] > 0.0 { self.upper[i] } else { self.lower[i] };
        let breakpoints = (0..x.len()).filter(|&i| direction[i] != 0.0).map(|i| (bound(i) - x[i]) / direction[i]);
        let least = -self.space.max(breakpoints.filter(|&length| length > 0.0).map(|length| -length));
        least * (1.0 + f64::EPSILON.sqrt())
    }

    /// A backtracking projected search from `from`. Returns the first point on the path that meets the Armijo
    /// condition, with its step length α, or `None` if none does. `evaluate` gives the value and gradient at a point.
    pub fn search(
        &self,
        from: &Sample,
        path: Path,
        evaluate: impl FnMut(Vec<f64>) -> Result<Sample>,
    ) -> Result<Option<(Sample, f64)>> {
        let project = |mut x: Vec<f64>| {
            self.project(&mut x);
            Ok(x)
        };
        path.search(self.space, from, project, evaluate)
    }
}

impl Path<'_> {
    /// A backtracking search from `from` along this path, where `project` is the projection P on any convex set. The
    /// result and `evaluate` are as in [`BoxInBall::search`].
    pub fn search(
        self,
        space: &Space,
        from: &Sample,
        project: impl Fn(Vec<f64>) -> Result<Vec<f64>>,
        mut evaluate: impl FnMut(Vec<f64>) -> Result<Sample>,
    ) -> Result<Option<(Sample, f64)>> {
        let mut length = self.longest;
        for _ in 0..MOST_TRIALS {
            let x = project(vector::add_scaled(&from.x, length, self.direction))?;
            let change = vector::add_scaled(&x, -1.0, &from.x);
            if !space.any(&change, |entry| entry != 0.0) {
                break;
            }
            let linear_change = space.dot(&change, &from.gradient).min(0.0);
            let trial = evaluate(x)?;
            if trial.value - from.value < ARMIJO * linear_change {
                return Ok(Some((trial, length)));
            }
            if length <= self.shortest {
                break;
            }
            length = (BACKTRACKING * length).max(self.shortest);
        }
        Ok(None)
    }
}
