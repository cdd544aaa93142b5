//! What to do where the gradient vanishes: test the Hessian, and step along any negative curvature that the bounds leave open.
//!
//! A point is a minimum only if a test *passes*, and a saddle only if a product confirms the direction that a test gives. Any
//! other outcome calls for the next of a few remedies, after which the test runs again:
//!
//! 1. the dense test in place of the probe, where n allows it;
//! 2. differences in place of the caller's Hessian, which has contradicted itself or the gradient;
//! 3. central differences in place of forward ones;
//! 4. tolerances that cover the measured error of those.
//!
//! When none is left, the point is undecided.

use super::curvature::Curvature;
use super::dense_model::{self, Dense};
use super::function::{Function, Hessian};
use super::interface::Differences;
use super::model::{self, Model, Proposal, Room};
use super::slopes::Resolution;
use crate::bounds::{Path, is_pressed};
use crate::certify::rounding::half_precision_error;
use crate::certify::verdict::SecondOrderTest;
use crate::error::Result;
use crate::linalg::vector;

/// Variables that rest on a bound with no slope make the test NP-hard. This many subsets of them are tried, and then none.
const SUBSETS: usize = 4;
/// Up to this many of them are also tried one by one.
const SINGLES: usize = 300;
/// A variable rests on a bound if its distance from it is below this share of the variable's `Increments::bound_scales`.
const RESTING: f64 = 1e-5;
/// A product along a direction confirms it by this share of the curvature that the test allows.
const CONFIRMED: f64 = 0.25;
/// Differences of the gradient are taken at so many increments, each this share of the last. They are believed when they agree
/// with the next within this share.
const LEVELS: i32 = 5;
const FINER: f64 = 1.0 / 16.0;
const AGREES: f64 = 0.25;
/// They bear a negative curvature out if they show this share of it.
const BORNE_OUT: f64 = 0.05;

/// What a stationary point has been shown to be.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Point {
    Minimum,
    /// There is an escape from it.
    Saddle,
    Undecided,
}

/// A unit direction that leads off a saddle point.
struct Escape {
    direction: Vec<f64>,
    curvature: f64,
    /// Whether a step along it has been proposed.
    is_tried: bool,
    /// Whether it has been compared with differences of the gradient.
    is_checked: bool,
}

/// The outcome of one search for an escape.
enum Search {
    Passes,
    Found(Escape),
    /// The test ran out of products or steps.
    Unfinished,
    /// The products showed a negative curvature that they, or the gradient, then failed to confirm.
    Contradictory,
}

/// The remedies that hold for one examination. The others change the products for the rest of the run.
#[derive(Clone, Copy)]
struct Remedies {
    uses_dense_test: bool,
    covers_measured_error: bool,
}

pub(super) struct Saddles {
    pub test: SecondOrderTest,
    /// The way off the present point, if it is a saddle.
    escape: Option<Escape>,
    /// Whether a step along any escape has been proposed in this run.
    has_stepped: bool,
    /// The value at which the run last stalled.
    stalled_at: f64,
}

/// Runs `work` on the true Hessian, where the steps use a quasi-Newton one.
fn with_true_hessian<T>(function: &mut Function, work: impl FnOnce(&mut Function) -> Result<T>) -> Result<T> {
    if function.hessian != Hessian::QuasiNewton {
        return work(function);
    }
    function.hessian = Hessian::ByDifferences;
    let outcome = work(function);
    function.hessian = Hessian::QuasiNewton;
    outcome
}

/// Whether a slope of more than `least` presses variable i on a bound that it rests on.
fn is_held(function: &Function, i: usize, slope: f64, least: f64) -> bool {
    let [lower, upper] = function.bounds(i);
    let harmless = function.increments.harmless_distance.min(RESTING * (upper - lower).min(1.0));
    let near = harmless.max(RESTING * function.increments.bound_scales[i]);
    function.is_fixed(i) || is_pressed(function.at.x[i], slope, [lower + near, upper - near], least)
}

/// The variables that the test leaves out: those that a gradient of more than `least` presses on a bound that they rest on, and
/// those whose curvature the values of f cannot show.
fn left_out(function: &Function, least: f64) -> Vec<usize> {
    let is_unresolved = |i: usize| function.resolution[i] != Resolution::Curvature;
    (0..function.dim()).filter(|&i| is_unresolved(i) || is_held(function, i, function.at.gradient[i], least)).collect()
}

/// At most ‖H‖, from one product.
fn typical_curvature(function: &mut Function) -> Result<f64> {
    let mut direction = function.line(|_| 1.0);
    function.space.normalize(&mut direction);
    let image = function.product(&direction)?;
    Ok(function.space.norm(&image))
}

impl Remedies {
    /// Applies the next remedy for an inconclusive search, and tells whether there was one.
    fn apply_next(&mut self, search: &Search, model: &dyn Model, function: &mut Function) -> bool {
        if !self.uses_dense_test && !model.is_dense() && dense_model::is_affordable(function) {
            self.uses_dense_test = true;
        } else if matches!(search, Search::Unfinished) {
            return false;
        } else if function.hessian == Hessian::Given {
            function.hessian = Hessian::ByDifferences;
        } else if function.increments.differences == Differences::Forward {
            function.increments.differences = Differences::Central;
        } else if !self.covers_measured_error {
            self.covers_measured_error = true;
        } else {
            return false;
        }
        true
    }

    /// The test, with the tolerances that the errors of the present products call for.
    fn adapt(self, mut test: SecondOrderTest, function: &Function) -> SecondOrderTest {
        test.product_error = function.product_error();
        if self.covers_measured_error {
            let errors = &function.product_errors;
            test.product_error = test.product_error.max(function.space.norm_inf(&errors.relative));
            // Where H is no more than its errors, a share of ‖H‖ does not cover them. So τ does, up to `curvature_tol`.
            test.cover_error(function.space.norm_inf(&errors.rows));
        }
        test
    }
}

impl Saddles {
    pub fn new(test: SecondOrderTest) -> Self {
        Self { test, escape: None, has_stepped: false, stalled_at: f64::INFINITY }
    }

    pub fn has_escape(&self) -> bool {
        self.escape.is_some()
    }

    pub fn has_untried_escape(&self) -> bool {
        self.escape.as_ref().is_some_and(|escape| !escape.is_tried)
    }

    pub fn forget_escape(&mut self) {
        self.escape = None;
    }

    /// Records a stall at this value, and tells whether its point is worth examining: it has no escape yet, and is plainly lower
    /// than that of the last stall.
    pub fn note_stall(&mut self, value: f64) -> bool {
        let is_lower = self.stalled_at > value + half_precision_error(value.abs());
        self.stalled_at = value;
        is_lower && !self.has_escape()
    }

    /// Finds out what the present point is. It makes at most five searches, since each remedy is applied once.
    pub fn examine(&mut self, model: &mut dyn Model, function: &mut Function) -> Result<Point> {
        with_true_hessian(function, |function| {
            let mut remedies = Remedies { uses_dense_test: false, covers_measured_error: false };
            loop {
                let mut search = match self.escape.take() {
                    Some(escape) => Search::Found(escape),
                    None => self.search(model, function, remedies)?,
                };
                // The run's first step off a saddle is its own check.
                if self.has_stepped {
                    search = search.checked_against_gradient(function)?;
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

    /// Measures the errors of the products, and searches with the tolerances and the test that the remedies call for.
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
        let search = if remedies.uses_dense_test {
            find_escape(&mut Dense::default(), function, test)?
        } else {
            find_escape(model, function, test)?
        };
        // Differences that stood in for the caller's products have errors that this test did not allow for.
        let is_unsound = matches!(search, Search::Passes) && function.replaced_products > replaced_before;
        Ok(if is_unsound { Search::Contradictory } else { search })
    }

    /// The step along the escape, to whichever side is lower.
    pub fn step(&mut self, function: &mut Function, radius: f64) -> Result<Option<Proposal>> {
        let Some(escape) = &mut self.escape else { return Ok(None) };
        escape.is_tried = true;
        self.has_stepped = true;
        let room = Room::new(function);
        let start = model::origin(function);
        let mut best = Proposal { step: start.x.clone(), decrease: 0.0 };
        with_true_hessian(function, |function| {
            for side in [1.0, -1.0] {
                let direction = &vector::scaled(side, &escape.direction);
                let shortest = room.within(radius).first_break(&start.x, direction).min(1e-6 * radius);
                let path = Path { direction, longest: radius, shortest };
                let evaluate =
                    |step: Vec<f64>| function.product(&step).map(|image| model::sample(function, step, image));
                if let Some((found, _)) =
                    room.within(radius).search(&start, path, evaluate)?.filter(|found| -found.0.value > best.decrease)
                {
                    best = Proposal { step: found.x, decrease: -found.value };
                }
            }
            Ok(())
        })?;
        Ok(Some(best))
    }
}

/// Tests the Hessian, and holds more of the resting variables while the direction that fails leads out of the box.
fn find_escape(model: &mut dyn Model, function: &mut Function, test: SecondOrderTest) -> Result<Search> {
    let mut held = left_out(function, test.gtol);
    for subset in 0..=SUBSETS {
        let direction = match model.test(function, &held, test)? {
            Curvature::Passes => return Ok(Search::Passes),
            Curvature::Undecided => return Ok(Search::Unfinished),
            Curvature::Fails(direction) => direction,
        };
        let allowance = test.allowance(typical_curvature(function)?);
        let [ahead, behind] = [1.0, -1.0].map(|side| Escape::inwards(function, vector::scaled(side, &direction)));
        let (best, blocked) = std::cmp::min_by(ahead?, behind?, |a, b| a.0.curvature.total_cmp(&b.0.curvature));
        if best.is_confirmed(function, allowance) {
            return Ok(Search::Found(best));
        }
        let single = if subset == 0 { Escape::by_one_variable(function, &held, test)? } else { None };
        if let Some(single) = single {
            return Ok(Search::Found(single));
        }
        // The bounds explain the failure only if the whole direction does have negative curvature.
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
        } else {
            held = left_out(function, f64::NEG_INFINITY);
        }
    }
    Ok(Search::Contradictory)
}

impl Search {
    /// The same outcome, unless it is an escape that differences of the gradient refute. Each escape is checked once.
    fn checked_against_gradient(self, function: &mut Function) -> Result<Self> {
        match self {
            Self::Found(escape) if !escape.is_checked => {
                let is_refuted = escape.is_refuted(function)?;
                Ok(if is_refuted { Self::Contradictory } else { Self::Found(Escape { is_checked: true, ..escape }) })
            }
            other => Ok(other),
        }
    }
}

impl Escape {
    fn new(direction: Vec<f64>, curvature: f64) -> Self {
        Self { direction, curvature, is_tried: false, is_checked: false }
    }

    /// The normalised direction, with its curvature from one product. That is infinite if the direction is zero or not finite.
    fn along(function: &mut Function, mut direction: Vec<f64>) -> Result<Self> {
        let length = function.space.normalize(&mut direction);
        if length == 0.0 || !length.is_finite() {
            return Ok(Self::new(direction, f64::INFINITY));
        }
        let image = function.product(&direction)?;
        let curvature = function.space.dot(&direction, &image);
        Ok(Self::new(direction, curvature))
    }

    /// Whether the curvature is negative beyond a share of the `allowance` τ, and beyond the measured error of its product.
    fn is_confirmed(&self, function: &Function, allowance: f64) -> bool {
        self.curvature < -(CONFIRMED * allowance).max(function.curvature_error(&self.direction))
    }

    /// The direction without the variables that it would take out of the box, and those variables.
    fn inwards(function: &mut Function, mut direction: Vec<f64>) -> Result<(Self, Vec<usize>)> {
        let is_blocked = |&i: &usize| direction[i] != 0.0 && is_held(function, i, -direction[i], 0.0);
        let blocked: Vec<usize> = (0..direction.len()).filter(is_blocked).collect();
        blocked.iter().for_each(|&i| direction[i] = 0.0);
        Ok((Self::along(function, direction)?, blocked))
    }

    /// The first way off that moves one resting variable alone. Across ranks none is tried.
    fn by_one_variable(function: &mut Function, held: &[usize], test: SecondOrderTest) -> Result<Option<Self>> {
        let most = if function.space.is_distributed() { 0 } else { SINGLES };
        for i in left_out(function, f64::NEG_INFINITY).into_iter().filter(|i| held.binary_search(i).is_err()).take(most)
        {
            let mut direction = vec![0.0; function.dim()];
            direction[i] = function.room(&function.at.x, i).signum();
            let image = function.product(&direction)?;
            let curvature = direction[i] * image[i];
            let size = function.space.norm(&image);
            if curvature < -test.allowance(size) - test.in_own_units() * size - function.curvature_error(&direction) {
                return Ok(Some(Self::new(direction, curvature)));
            }
        }
        Ok(None)
    }

    /// Whether the gradient shows that it is no way off, however narrow the dip.
    fn is_refuted(&self, function: &mut Function) -> Result<bool> {
        let mut measured = Vec::new();
        for level in 0..LEVELS {
            let image = function.product_by_differences(&self.direction, Differences::Central, FINER.powi(level))?;
            measured.push(function.space.dot(&self.direction, &image));
        }
        let negative = BORNE_OUT * self.curvature;
        let bears_out = |pair: &[f64]| pair[0] < negative && (pair[0] - pair[1]).abs() < -AGREES * pair[0];
        let lowest = measured[0].min(measured[1]);
        let is_sure = (measured[0] - measured[1]).abs() < 0.5 * (lowest - self.curvature);
        Ok(is_sure && lowest >= negative && !measured.windows(2).any(bears_out))
    }
}
