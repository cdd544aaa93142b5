//! What to do where the gradient vanishes: test the Hessian, and step along any negative curvature that the bounds leave open.

use super::curvature::Curvature;
use super::function::{Function, Hessian};
use super::model::{self, Model, Proposal, Room};
use super::objective::Differences;
use crate::bounds::{Path, is_pressed};
use crate::certify::rounding::in_half_precision;
use crate::certify::verdict::SecondOrderTest;
use crate::error::Result;
use crate::linalg::vector;

/// Variables that rest on a bound with no slope make the test NP-hard. This many subsets of them are tried, and then none.
const SUBSETS: usize = 4;
/// Up to this many of them are also tried one by one.
const SINGLES: usize = 300;
/// A variable rests on a bound if it is this near to it, or within this share of a width below 1.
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

/// A unit direction that leads off a saddle point.
pub(super) struct Escape {
    direction: Vec<f64>,
    curvature: f64,
    /// Whether differences of the gradient have been asked about it.
    is_checked: bool,
}

pub(super) struct Saddles {
    pub test: SecondOrderTest,
    /// The way off the present point, if it is a saddle.
    pub escape: Option<Escape>,
    /// The steps that were tried along such ways.
    steps: usize,
    /// Whether no step has been tried along the present one.
    is_news: bool,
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
    let near = RESTING * (upper - lower).min(1.0);
    function.is_fixed(i) || is_pressed(function.at.x[i], slope, [lower + near, upper - near], least)
}

/// The variables that the gradient holds so.
fn resting(function: &Function, least: f64) -> Vec<usize> {
    (0..function.dim()).filter(|&i| is_held(function, i, function.at.gradient[i], least)).collect()
}

/// At most ‖H‖, from one product.
fn typical_curvature(function: &mut Function) -> Result<f64> {
    let mut direction = function.line(|_| 1.0);
    function.space.normalize(&mut direction);
    let image = function.product(&direction)?;
    Ok(function.space.norm(&image))
}

impl Saddles {
    pub fn new(test: SecondOrderTest) -> Self {
        Self { test, escape: None, steps: 0, is_news: false, stalled_at: f64::INFINITY }
    }

    /// Whether the present point, which is stationary, is a minimum. If not, there is an escape.
    pub fn is_minimum(&mut self, model: &mut dyn Model, function: &mut Function) -> Result<bool> {
        with_true_hessian(function, |function| {
            loop {
                if self.escape.is_none() {
                    self.escape = self.find(model, function)?;
                    self.is_news = self.escape.is_some();
                }
                let Some(escape) = &mut self.escape else { return Ok(true) };
                // The first step is its own check.
                let is_due = self.steps > 0 && !std::mem::replace(&mut escape.is_checked, true);
                if !(is_due && escape.is_refuted(function)?) {
                    return Ok(false);
                }
                let error = -escape.curvature;
                self.distrust(function, error);
                self.escape = None;
            }
        })
    }

    /// Whether the point at which the run has stalled is a saddle, and plainly lower than the last such point.
    pub fn is_new_saddle(&mut self, model: &mut dyn Model, function: &mut Function) -> Result<bool> {
        let value = function.at.objective;
        let is_lower = std::mem::replace(&mut self.stalled_at, value) > value + in_half_precision(value.abs());
        Ok(is_lower && self.escape.is_none() && !self.is_minimum(model, function)?)
    }

    /// Whether an escape has been found since this was last asked.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.is_news)
    }

    /// Takes in that the products have shown a curvature which is not there. A wider tolerance for all variables is the last resort.
    fn distrust(&mut self, function: &mut Function, error: f64) {
        if function.hessian == Hessian::Given {
            function.hessian = Hessian::ByDifferences;
        } else if !function.sharpen() {
            self.test.note_error(error);
        }
    }

    fn find(&mut self, model: &mut dyn Model, function: &mut Function) -> Result<Option<Escape>> {
        let space = &function.space.clone();
        let mut held = resting(function, self.test.gtol);
        let mut subsets = 0;
        loop {
            self.test.product_error = function.product_error();
            let Curvature::Negative(direction) = model.test(function, &held, self.test)? else { return Ok(None) };
            let [ahead, behind] = [1.0, -1.0].map(|side| Escape::inwards(function, vector::scaled(side, &direction)));
            let (best, blocked) = std::cmp::min_by(ahead?, behind?, |a, b| a.0.curvature.total_cmp(&b.0.curvature));
            let allowance = self.test.allowance(typical_curvature(function)?);
            if best.curvature < -CONFIRMED * allowance {
                return Ok(Some(best));
            }
            if subsets == 0
                && let Some(single) = Escape::by_one_variable(function, &held, self.test)?
            {
                return Ok(Some(single));
            }
            subsets += 1;
            if space.everywhere(blocked.is_empty()) {
                self.distrust(function, best.curvature.max(CONFIRMED * allowance).max(f64::MIN_POSITIVE));
            } else if subsets < SUBSETS {
                held.extend(blocked);
                held.sort_unstable();
            } else {
                held = resting(function, f64::NEG_INFINITY);
            }
        }
    }

    /// The step along the escape, to whichever side is lower.
    pub fn step(&mut self, function: &mut Function, radius: f64) -> Result<Option<Proposal>> {
        let Some(escape) = &self.escape else { return Ok(None) };
        self.steps += 1;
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

impl Escape {
    /// The direction without the variables that it would take out of the box, and those variables.
    fn inwards(function: &mut Function, mut direction: Vec<f64>) -> Result<(Self, Vec<usize>)> {
        let is_blocked = |&i: &usize| direction[i] != 0.0 && is_held(function, i, -direction[i], 0.0);
        let blocked: Vec<usize> = (0..direction.len()).filter(is_blocked).collect();
        blocked.iter().for_each(|&i| direction[i] = 0.0);
        let curvature = if function.space.normalize(&mut direction) > 0.0 {
            let image = function.product(&direction)?;
            function.space.dot(&direction, &image)
        } else {
            f64::INFINITY
        };
        Ok((Self { direction, curvature, is_checked: false }, blocked))
    }

    /// The first way off that moves one resting variable alone. Across ranks none is tried.
    fn by_one_variable(function: &mut Function, held: &[usize], test: SecondOrderTest) -> Result<Option<Self>> {
        let most = if function.space.is_spread() { 0 } else { SINGLES };
        for i in resting(function, f64::NEG_INFINITY).into_iter().filter(|i| held.binary_search(i).is_err()).take(most)
        {
            let mut direction = vec![0.0; function.dim()];
            direction[i] = function.room(&function.at.x, i).signum();
            let image = function.product(&direction)?;
            let curvature = direction[i] * image[i];
            let size = function.space.norm(&image);
            if curvature < -test.allowance(size) - test.in_own_units() * size {
                return Ok(Some(Self { direction, curvature, is_checked: false }));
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
