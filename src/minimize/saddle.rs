//! What to do where the gradient vanishes: test the Hessian, and step along any negative curvature within the bounds.
//!
//! A point is a minimum only if the second-order test *passes*. It is a saddle only if a product confirms the direction
//! of negative curvature that the test gives, which is then the *escape*. Any other outcome calls for the next of these
//! remedies, after which the test runs again:
//!
//! 1. the dense test in place of the probe (Lanczos from a random start), where n allows it;
//! 2. finite differences in place of the caller's Hessian, which has contradicted itself or the gradient;
//! 3. central differences in place of forward ones;
//! 4. tolerances that cover the measured error of those.
//!
//! When none is left, the point is undecided. A variable *rests* on a bound if it is on it or negligibly far from it.

use super::curvature::Curvature;
use super::dense_model::{self, DenseModel};
use super::function::{Function, ProductSource};
use super::interface::{Differences, Minimum};
use super::model::{self, Model, Proposal, StepSet};
use super::slopes::Resolution;
use crate::bounds::{Path, is_pressed};
use crate::certify::{SecondOrderTest, half_precision_error};
use crate::error::Result;
use crate::linalg::vector;

/// Variables that rest on a bound with zero gradient make the second-order test NP-hard. The test is tried with this
/// many subsets of them free to move, and then with all of them held.
const SUBSETS: usize = 4;
/// Up to this many of the variables that rest on a bound are also tested one by one for negative curvature.
const SINGLES: usize = 300;
/// A variable rests on a bound if its distance from it is at most this fraction of its `Increments::bound_scales`.
const RESTING: f64 = 1e-5;
/// A product confirms negative curvature along a unit direction d if dᵀHd < −CONFIRMED·τ, where τ is the second-order
/// test's tolerance.
const CONFIRMED: f64 = 0.25;
/// The number of increments at which differences of the gradient check a direction of negative curvature.
const LEVELS: i32 = 5;
/// In the check of a direction of negative curvature, each finite-difference increment is this fraction of the last.
const FINER: f64 = 1.0 / 16.0;
/// A curvature by finite differences is believed if the next finer increment reproduces it within this fraction.
const AGREEMENT: f64 = 0.25;
/// Differences of the gradient support a claimed negative curvature if they show at least this fraction of it.
const SUPPORTING_SHARE: f64 = 0.05;

/// What a stationary point has been shown to be.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Point {
    /// The Hessian passed the second-order test, so the point is a local minimum.
    Minimum,
    /// The point has a confirmed direction of negative curvature, along which the run can leave it.
    Saddle,
    /// The second-order test neither passed nor gave a confirmed direction, and no remedy is left.
    Undecided,
}

/// A direction of negative curvature, or a candidate for one, along which to leave a saddle point.
struct Escape {
    /// The direction d off the saddle point, of length 1.
    direction: Vec<f64>,
    /// The curvature dᵀHd of f along the direction d.
    curvature: f64,
    /// Whether a step along this direction has been proposed.
    is_tried: bool,
    /// Whether this direction's curvature has been compared with finite differences of the gradient.
    is_checked: bool,
}

/// The outcome of one search for a direction of negative curvature.
enum Search {
    /// The Hessian passed the second-order test, so there is no direction to find.
    Passes,
    /// A product has confirmed this direction of negative curvature.
    Found(Escape),
    /// The second-order test ran out of Hessian products or Lanczos steps.
    Unfinished,
    /// The Hessian products cannot be trusted: they showed a negative curvature that another product or the gradient
    /// failed to confirm, or some were not finite.
    Contradictory,
}

/// The remedies for an inconclusive second-order test that last for one examination of a point. The other remedies
/// change how products are made for the rest of the run.
#[derive(Clone, Copy)]
struct Remedies {
    /// Whether the test forms and diagonalises the whole Hessian, although the model is a Krylov one.
    uses_dense_test: bool,
    /// Whether the test's tolerances are raised to cover the measured error of the products by differences.
    covers_measured_error: bool,
}

/// The second-order test, and the state for leaving the saddle points that it finds.
pub(super) struct Saddles {
    /// The tolerances on the gradient and on the curvature at a minimum.
    pub test: SecondOrderTest,
    /// The direction of negative curvature at the current point, if that is known to be a saddle.
    escape: Option<Escape>,
    /// Whether a step off any saddle point has been proposed in this run.
    has_stepped: bool,
    /// The value of f at the last stall that was put down to noise. Infinite before the first.
    stalled_at: f64,
}

/// Runs `work` with products by the true Hessian: finite differences replace a quasi-Newton matrix for that time.
fn with_true_hessian<T>(function: &mut Function, work: impl FnOnce(&mut Function) -> Result<T>) -> Result<T> {
    if function.product_source != ProductSource::QuasiNewton {
        return work(function);
    }
    function.product_source = ProductSource::ByDifferences;
    let outcome = work(function);
    function.product_source = ProductSource::QuasiNewton;
    outcome
}

/// Whether variable i is fixed, or rests on (is negligibly far from) a bound that the partial derivative `slope`
/// presses it against by more than `least`.
fn is_held(function: &Function, i: usize, slope: f64, least: f64) -> bool {
    let [lower, upper] = function.bounds(i);
    let harmless = function.increments.harmless_distance.min(RESTING * (upper - lower).min(1.0));
    let near = harmless.max(RESTING * function.increments.bound_scales[i]);
    function.is_fixed(i) || is_pressed(function.at.x[i], slope, [lower + near, upper - near], least)
}

/// The constraints that the second-order test holds. They are the active rows and the resting bounds that the gradient
/// presses on by more than `least`, fixed variables, and variables whose curvature the values of f cannot resolve. With
/// `least` = −∞, every active row and resting bound is held.
fn left_out(function: &Function, least: f64) -> Vec<usize> {
    let Minimum { x, gradient, .. } = &function.at;
    let reduced = function.rows.as_ref().map(|rows| rows.tangent(x, gradient).reduced.clone());
    let slopes = reduced.as_ref().unwrap_or(gradient);
    let is_unresolved = |i: usize| function.resolution[i] != Resolution::Curvature;
    let variables = (0..function.dim()).filter(|&i| is_unresolved(i) || is_held(function, i, slopes[i], least));
    variables.chain(function.rows.iter().flat_map(|rows| rows.pressed_rows(x, gradient, least))).collect()
}

/// A lower estimate of the Hessian's norm: ‖Hd‖ for one fixed unit vector d.
fn typical_curvature(function: &mut Function) -> Result<f64> {
    let mut direction = function.inward_direction(|_| 1.0);
    function.space.normalize(&mut direction);
    let image = function.product(&direction)?;
    Ok(function.space.norm(&image))
}

impl Remedies {
    /// Applies the next remedy for an inconclusive second-order test. Returns false if none is left that could help.
    fn apply_next(&mut self, search: &Search, model: &dyn Model, function: &mut Function) -> bool {
        if !self.uses_dense_test && !model.is_dense() && dense_model::is_affordable(function) {
            self.uses_dense_test = true;
        } else if matches!(search, Search::Unfinished) {
            return false;
        } else if function.product_source == ProductSource::Given {
            function.product_source = ProductSource::ByDifferences;
        } else if function.increments.differences == Differences::Forward {
            function.increments.differences = Differences::Central;
        } else if !self.covers_measured_error {
            self.covers_measured_error = true;
        } else {
            return false;
        }
        true
    }

    /// Returns `test` with its tolerances raised to cover the errors of the Hessian products now in use.
    fn adapt(self, mut test: SecondOrderTest, function: &Function) -> SecondOrderTest {
        test.product_error = function.product_error();
        if self.covers_measured_error {
            let errors = &function.product_errors;
            test.product_error = test.product_error.max(function.space.norm_inf(&errors.relative));
            // Where H is no larger than its errors, a relative tolerance does not cover them. So the absolute tolerance
            // τ is raised, by at most `curvature_tol`.
            test.cover_error(function.space.norm_inf(&errors.rows));
        }
        test
    }
}

impl Saddles {
    pub fn new(test: SecondOrderTest) -> Self {
        Self { test, escape: None, has_stepped: false, stalled_at: f64::INFINITY }
    }

    /// Whether a direction of negative curvature is known at the current point.
    pub fn has_escape(&self) -> bool {
        self.escape.is_some()
    }

    /// Whether a direction of negative curvature is known along which no step has been proposed yet.
    pub fn has_untried_escape(&self) -> bool {
        self.escape.as_ref().is_some_and(|escape| !escape.is_tried)
    }

    /// Discards the direction of negative curvature, after the point or the derivatives have changed.
    pub fn forget_escape(&mut self) {
        self.escape = None;
    }

    /// Records a stall at f = `value`. Returns whether the point is worth a second-order test: no direction of negative
    /// curvature is known there, and f is plainly lower than at the last stall.
    pub fn note_stall(&mut self, value: f64) -> bool {
        let is_lower = self.stalled_at > value + half_precision_error(value.abs());
        self.stalled_at = value;
        is_lower && !self.has_escape()
    }

    /// Classifies the current stationary point, and keeps the direction of negative curvature if it is a saddle. It
    /// makes at most five searches, since each remedy is applied once.
    pub fn examine(&mut self, model: &mut dyn Model, function: &mut Function) -> Result<Point> {
        with_true_hessian(function, |function| {
            let mut remedies = Remedies { uses_dense_test: false, covers_measured_error: false };
            loop {
                let mut search = match self.escape.take() {
                    Some(escape) => Search::Found(escape),
                    None => self.search(model, function, remedies)?,
                };
                // Check each escape once against differences of the gradient. The run's first escape needs no such
                // check, since the step along it tests it.
                if let Search::Found(escape) = &mut search
                    && self.has_stepped
                    && !escape.is_checked
                {
                    escape.is_checked = true;
                    let is_refuted = escape.is_refuted(function)?;
                    if is_refuted {
                        search = Search::Contradictory;
                    }
                }
                match search {
                    Search::Passes => return Ok(Point::Minimum),
                    Search::Found(escape) => {
                        self.escape = Some(escape);
                        return Ok(Point::Saddle);
                    }
                    Search::Unfinished | Search::Contradictory => {}
                }
                let has_remedy = remedies.apply_next(&search, model, function);
                if !has_remedy {
                    return Ok(Point::Undecided);
                }
            }
        })
    }

    /// Measures the errors of the Hessian products, and then searches once for a direction of negative curvature, with
    /// the tolerances and the kind of test that `remedies` calls for.
    fn search(&self, model: &mut dyn Model, function: &mut Function, remedies: Remedies) -> Result<Search> {
        function.calibrate_products(self.test)?;
        if !function.space.all_finite(&function.product_errors.margins) {
            return Ok(Search::Contradictory);
        }
        let test = remedies.adapt(self.test, function);
        if function.has_bounds {
            function.increments.harmless_distance = test.gtol / typical_curvature(function)?;
        }
        let replaced_before = function.replaced_products;
        let model = if remedies.uses_dense_test { &mut DenseModel::default() } else { model };
        let search = find_escape(model, function, test)?;
        // A pass is void if differences replaced any of the caller's products: the test did not allow for their errors.
        let is_unsound = matches!(search, Search::Passes) && function.replaced_products > replaced_before;
        Ok(if is_unsound { Search::Contradictory } else { search })
    }

    /// The step off a saddle point: the better of two projected searches, forwards and backwards along the direction of
    /// negative curvature. `None` if no such direction is known.
    pub fn step(&mut self, function: &mut Function, radius: f64) -> Result<Option<Proposal>> {
        let Some(escape) = &mut self.escape else { return Ok(None) };
        escape.is_tried = true;
        self.has_stepped = true;
        let set = StepSet::new(function, radius);
        let start = model::origin(function);
        let mut best = Proposal { step: start.x.clone(), decrease: 0.0 };
        with_true_hessian(function, |function| {
            for side in [1.0, -1.0] {
                let direction = &vector::scaled(side, &escape.direction);
                // Backtrack down to the first bound on the path, or to a millionth of the radius if that is shorter.
                let shortest = set.first_breakpoint(&start.x, direction).min(1e-6 * radius);
                let evaluate = |s: Vec<f64>| function.product(&s).map(|image| model::sample(function, s, image));
                let found = set.search(&start, Path { direction, longest: radius, shortest }, evaluate)?;
                if let Some((found, _)) = found.filter(|(found, _)| -found.value > best.decrease) {
                    best = Proposal { step: found.x, decrease: -found.value };
                }
            }
            Ok(Some(best))
        })
    }
}

/// Applies the second-order test, and looks for a confirmed direction of negative curvature into the box. While the
/// direction found leads out of the box, the variables that block it are held and the test is repeated.
fn find_escape(model: &mut dyn Model, function: &mut Function, test: SecondOrderTest) -> Result<Search> {
    let mut held = left_out(function, test.gtol);
    for subset in 0..=SUBSETS {
        let direction = match model.test(function, &held, test)? {
            Curvature::Passes => return Ok(Search::Passes),
            Curvature::Undecided => return Ok(Search::Unfinished),
            Curvature::Fails(direction) => direction,
        };
        let allowance = test.allowance(typical_curvature(function)?);
        let [ahead, behind] =
            [1.0, -1.0].map(|side| Escape::inwards(function, &held, vector::scaled(side, &direction)));
        let (best, blocked) = std::cmp::min_by(ahead?, behind?, |a, b| a.0.curvature.total_cmp(&b.0.curvature));
        if best.is_confirmed(function, allowance) {
            return Ok(Search::Found(best));
        }
        let single = if subset == 0 { Escape::by_one_constraint(function, &held, test)? } else { None };
        if let Some(single) = single {
            return Ok(Search::Found(single));
        }
        // Holding more variables helps only if bounds blocked the direction, and unblocked it does have negative
        // curvature.
        if function.space.on_all_ranks(blocked.is_empty()) {
            break;
        }
        let whole = Escape::along(function, direction)?;
        if !whole.is_confirmed(function, allowance) {
            break;
        }
        if subset + 1 < SUBSETS {
            held.extend(blocked);
            held.sort_unstable();
            held.dedup();
        } else {
            held = left_out(function, f64::NEG_INFINITY);
        }
    }
    Ok(Search::Contradictory)
}

impl Escape {
    /// A direction with the given curvature, which has been neither tried nor checked.
    fn new(direction: Vec<f64>, curvature: f64) -> Self {
        Self { direction, curvature, is_tried: false, is_checked: false }
    }

    /// Normalises `direction`, and measures the curvature along it by one product. The curvature is +∞ if the direction
    /// is zero or not finite.
    fn along(function: &mut Function, mut direction: Vec<f64>) -> Result<Self> {
        let length = function.space.normalize(&mut direction);
        if length == 0.0 || !length.is_finite() {
            return Ok(Self::new(direction, f64::INFINITY));
        }
        let image = function.product(&direction)?;
        let curvature = function.space.dot(&direction, &image);
        Ok(Self::new(direction, curvature))
    }

    /// Whether the curvature is negative beyond both a fraction of the test's tolerance τ = `allowance` and the
    /// measured error of the product that gave it.
    fn is_confirmed(&self, function: &Function, allowance: f64) -> bool {
        self.curvature < -(CONFIRMED * allowance).max(function.curvature_error(&self.direction))
    }

    /// Zeroes the entries of `direction` that would leave the box at once. Returns the remaining direction with its
    /// curvature, and the indices of the zeroed entries. Under linear constraints the direction is projected instead,
    /// along those that are `held`.
    fn inwards(function: &mut Function, held: &[usize], mut direction: Vec<f64>) -> Result<(Self, Vec<usize>)> {
        if let Some(rows) = &function.rows {
            let (direction, blocked) = rows.inwards(&function.at.x, held, &direction)?;
            return Ok((Self::along(function, direction)?, blocked));
        }
        let is_blocked = |&i: &usize| direction[i] != 0.0 && is_held(function, i, -direction[i], 0.0);
        let blocked: Vec<usize> = (0..direction.len()).filter(is_blocked).collect();
        blocked.iter().for_each(|&i| direction[i] = 0.0);
        Ok((Self::along(function, direction)?, blocked))
    }

    /// The first direction of negative curvature that leaves just one constraint for the inside, among those that x
    /// rests on and that are not `held`. `None` if there is none. A distributed run tries none.
    fn by_one_constraint(function: &mut Function, held: &[usize], test: SecondOrderTest) -> Result<Option<Self>> {
        let most = if function.space.is_distributed() { 0 } else { SINGLES };
        let resting = left_out(function, f64::NEG_INFINITY);
        for &i in resting.iter().filter(|i| held.binary_search(i).is_err()).take(most) {
            let mut direction = vec![0.0; function.dim()];
            match &function.rows {
                Some(rows) => direction = rows.leaving(&function.at.x, &resting, i)?,
                None => direction[i] = function.to_farther_bound(&function.at.x, i).signum(),
            }
            if function.space.normalize(&mut direction) == 0.0 {
                continue;
            }
            let image = function.product(&direction)?;
            let curvature = function.space.dot(&direction, &image);
            let size = function.space.norm(&image);
            if curvature
                < -test.allowance(size) - test.relative_allowance() * size - function.curvature_error(&direction)
            {
                return Ok(Some(Self::new(direction, curvature)));
            }
        }
        Ok(None)
    }

    /// Whether central differences of the gradient refute this direction's negative curvature at every increment tried,
    /// so that even a narrow dip in f is ruled out.
    fn is_refuted(&self, function: &mut Function) -> Result<bool> {
        let mut measured = Vec::new();
        for level in 0..LEVELS {
            let image = function.product_by_differences(&self.direction, Differences::Central, FINER.powi(level))?;
            measured.push(function.space.dot(&self.direction, &image));
        }
        let negative = SUPPORTING_SHARE * self.curvature;
        let is_support = |pair: &[f64]| pair[0] < negative && (pair[0] - pair[1]).abs() < -AGREEMENT * pair[0];
        // The two widest increments must agree to within half of their distance above the claimed curvature.
        let lowest = measured[0].min(measured[1]);
        let is_sure = (measured[0] - measured[1]).abs() < 0.5 * (lowest - self.curvature);
        Ok(is_sure && lowest >= negative && !measured.windows(2).any(is_support))
    }
}
