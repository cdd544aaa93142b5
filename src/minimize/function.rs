//! The caller's function at the present point: counted, kept within its bounds, and completed by differences.

use std::ops::ControlFlow;

use super::calibration::ProductErrors;
use super::increments::Increments;
use super::interface::{Differences, Ending, Minimum, Missing, NewtonSettings, Objective};
use super::roughness::Roughness;
use super::slopes::Resolution;
use crate::bounds::is_pressed;
use crate::context::ranks::needs_one_process;
use crate::context::space::Space;
use crate::error::{Error, Failure, Result, check_bounds, check_finite, check_vector};
use crate::sparse::matrix::check_dim;

pub(super) struct Function<'f> {
    objective: &'f mut dyn Objective,
    pub space: Space,
    /// The present point, and the counts.
    pub at: Minimum,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub has_bounds: bool,
    pub has_gradient: bool,
    pub hessian: Hessian,
    pub increments: Increments,
    pub roughness: Roughness,
    pub product_errors: ProductErrors,
    /// The iteration and the kind of difference for which `product_errors` were measured.
    pub calibrated_at: Option<(u64, Differences)>,
    /// With f alone, what the values can show of each variable between its bounds.
    pub resolution: Vec<Resolution>,
    /// The caller's products that were not finite, and were replaced by differences.
    pub replaced_products: u64,
    pub gtol: f64,
}

/// Where products come from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Hessian {
    Given,
    QuasiNewton,
    ByDifferences,
}

fn check(start: &[f64], settings: &NewtonSettings) -> Result<()> {
    let n = start.len();
    settings.validate()?;
    check_dim(n.max(settings.ranks.is_some().into()))
        .map_err(|_| Error::invalid("start", format!("has {n} entries")))?;
    check_vector("start", start, n)?;
    check_bounds(settings.lower.as_deref(), settings.upper.as_deref(), n)?;
    let pairs = settings.lower.iter().flatten().zip(settings.upper.iter().flatten());
    (1..).zip(pairs).find(|(_, (lower, upper))| lower > upper).map_or(Ok(()), |(variable, (lower, upper))| {
        Err(Error::invalid(
            "bounds",
            format!("cross at variable {variable}: the lower is {lower}, and the upper {upper}"),
        ))
    })
}

impl<'f> Function<'f> {
    /// At the point of the box that is nearest `start`. It has no value yet.
    pub fn new(objective: &'f mut dyn Objective, start: &[f64], settings: &NewtonSettings) -> Result<Self> {
        let n = start.len();
        let common = (settings.common(), objective.is_quasi_newton(), objective.has_preconditioner());
        let space = Space::across(settings.ranks.as_ref(), n, check(start, settings), common)?;
        let lower = settings.lower.clone().unwrap_or_else(|| vec![f64::NEG_INFINITY; n]);
        let upper = settings.upper.clone().unwrap_or_else(|| vec![f64::INFINITY; n]);
        let x: Vec<f64> = (0..n).map(|i| start[i].clamp(lower[i], upper[i])).collect();
        Ok(Self {
            hessian: if objective.is_quasi_newton() { Hessian::QuasiNewton } else { Hessian::Given },
            objective,
            has_bounds: [&lower, &upper].iter().any(|bounds| space.any(bounds, f64::is_finite)),
            has_gradient: true,
            increments: Increments::new(&x, &lower, &upper, settings.differences),
            roughness: Roughness::default(),
            product_errors: ProductErrors::default(),
            calibrated_at: None,
            resolution: vec![Resolution::Curvature; n],
            replaced_products: 0,
            gtol: settings.gtol,
            at: Minimum {
                ending: Ending::IterationLimit,
                stall: None,
                x,
                objective: f64::NAN,
                gradient: Vec::new(),
                iterations: 0,
                values: 0,
                gradients: 0,
                products: 0,
            },
            space,
            lower,
            upper,
        })
    }

    pub fn evaluate_start(&mut self) -> Result<()> {
        let x = self.at.x.clone();
        self.at.objective = self.value(&x)?;
        check_finite("the value at the start", self.at.objective)?;
        self.at.gradient = self.gradient(&x)?;
        if !self.has_gradient {
            self.measure_roughness()?;
        }
        self.space.agree(check_vector("the gradient at the start", &self.at.gradient, x.len()))
    }

    pub fn dim(&self) -> usize {
        self.at.x.len()
    }

    /// Whether a variable on any rank is so small that its first increment may be far too wide.
    pub fn has_tiny_variable(&self) -> bool {
        !self.space.on_all_ranks((0..self.dim()).all(|i| !self.increments.is_tiny(i)))
    }

    pub fn bounds(&self, i: usize) -> [f64; 2] {
        [self.lower[i], self.upper[i]]
    }

    /// The way from x to the farther bound of variable i.
    pub fn room(&self, x: &[f64], i: usize) -> f64 {
        let [down, up] = self.bounds(i).map(|bound| bound - x[i]);
        if up >= -down { up } else { down }
    }

    /// The variables that a slope of more than `least` presses on a bound.
    pub fn pressed(&self, least: f64) -> Vec<usize> {
        let Minimum { x, gradient, .. } = &self.at;
        (0..x.len()).filter(|&i| is_pressed(x[i], gradient[i], self.bounds(i), least)).collect()
    }

    /// The gradient without those variables.
    pub fn free_gradient(&self) -> Vec<f64> {
        let mut gradient = self.at.gradient.clone();
        self.pressed(0.0).into_iter().for_each(|i| gradient[i] = 0.0);
        gradient
    }

    /// The present point plus `length`·`step`. Where that is meant to reach a bound, it does so exactly.
    pub fn moved(&self, length: f64, step: &[f64]) -> Vec<f64> {
        let entry = |(i, x): (usize, &f64)| match length * step[i] {
            step if step <= self.lower[i] - x => self.lower[i],
            step if step >= self.upper[i] - x => self.upper[i],
            step => (x + step).clamp(self.lower[i], self.upper[i]),
        };
        self.at.x.iter().enumerate().map(entry).collect()
    }

    pub fn value(&mut self, x: &[f64]) -> Result<f64> {
        self.at.values += 1;
        let value = self.space.agree(self.objective.value(x).map_err(Error::from_failure))?;
        // The ranks may have added it up in different orders.
        let agreed = self.space.max(std::iter::once(if value.is_nan() { f64::INFINITY } else { value }));
        Ok(if value.is_nan() { value } else { agreed })
    }

    /// Whether every rank's callback gave an answer. An error on one rank is an error on all.
    fn is_answered(&self, outcome: Result<(), Failure>) -> Result<bool> {
        let own = match outcome {
            Err(failure) if failure.is::<Missing>() => Ok(false),
            other => other.map(|()| true).map_err(Error::from_failure),
        };
        Ok(self.space.on_all_ranks(self.space.agree(own)?))
    }

    /// ∇f(x), which need not be finite.
    pub fn gradient(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let mut gradient = vec![0.0; x.len()];
        if self.has_gradient {
            let outcome = self.objective.gradient(x, &mut gradient);
            self.has_gradient = self.is_answered(outcome)?;
        }
        if !self.has_gradient && self.space.is_distributed() {
            return Err(needs_one_process("gradient", "one by differences"));
        }
        if !self.has_gradient {
            return self.gradient_from_values(x);
        }
        self.at.gradients += 1;
        Ok(gradient)
    }

    /// The Hessian at the present point, times v.
    pub fn product(&mut self, v: &[f64]) -> Result<Vec<f64>> {
        let mut product = vec![0.0; v.len()];
        self.apply(v, &mut product).map(|()| product)
    }

    /// As [`Self::product`], in place.
    pub fn apply(&mut self, v: &[f64], product: &mut [f64]) -> Result<()> {
        self.at.products += 1;
        if self.hessian != Hessian::ByDifferences {
            let outcome = self.objective.hessian_product(&self.at.x, v, product);
            if !self.is_answered(outcome)? {
                self.hessian = Hessian::ByDifferences;
            }
        }
        let is_given = self.hessian != Hessian::ByDifferences;
        if is_given && self.space.all_finite(product) {
            return Ok(());
        }
        self.replaced_products += u64::from(is_given);
        // A formula may overflow on the way, where the gradient does not. At the start that is more likely a mistake.
        if !is_given || self.at.iterations > 0 {
            product.copy_from_slice(&self.product_by_differences(v, self.increments.differences, 1.0)?);
        }
        self.space.agree(check_vector("the Hessian's product", product, v.len()))
    }

    /// Finds out whether the caller has a Hessian, which only a first product tells.
    pub fn detect_hessian(&mut self) -> Result<()> {
        if self.at.products == 0 {
            self.product(&vec![0.0; self.dim()])?;
        }
        Ok(())
    }

    /// Makes the products more accurate, and tells whether it could.
    pub fn sharpen(&mut self) -> bool {
        match self.hessian {
            Hessian::Given => false,
            Hessian::QuasiNewton => {
                self.hessian = Hessian::ByDifferences;
                true
            }
            Hessian::ByDifferences => {
                std::mem::replace(&mut self.increments.differences, Differences::Central) == Differences::Forward
            }
        }
    }

    pub fn update_hessian(&mut self, step: &[f64], change: &[f64]) -> Result<()> {
        self.space.agree(self.objective.update_hessian(step, change).map_err(Error::from_failure))
    }

    pub fn has_preconditioner(&self) -> bool {
        self.objective.has_preconditioner()
    }

    pub fn precondition(&mut self, v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        self.objective.precondition(&self.at.x, v, product)
    }

    /// Shows the caller the present point, and returns `Break` if any rank asks to stop.
    pub fn report_iteration(&mut self) -> Result<ControlFlow<()>> {
        let flow = self.space.agree(self.objective.observe(&self.at).map_err(Error::from_failure))?;
        Ok(if self.space.on_all_ranks(flow.is_continue()) { flow } else { ControlFlow::Break(()) })
    }
}

/// Gives any objective a size, so that it can stand behind `dyn`.
pub(super) struct Borrowed<'o, T: ?Sized>(pub &'o mut T);

impl<T: Objective + ?Sized> Objective for Borrowed<'_, T> {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        self.0.value(x)
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        self.0.gradient(x, gradient)
    }

    fn hessian_product(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        self.0.hessian_product(x, v, product)
    }

    fn update_hessian(&mut self, step: &[f64], change: &[f64]) -> Result<(), Failure> {
        self.0.update_hessian(step, change)
    }

    fn is_quasi_newton(&self) -> bool {
        self.0.is_quasi_newton()
    }

    fn has_preconditioner(&self) -> bool {
        self.0.has_preconditioner()
    }

    fn precondition(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        self.0.precondition(x, v, product)
    }

    fn observe(&mut self, so_far: &Minimum) -> Result<ControlFlow<()>, Failure> {
        self.0.observe(so_far)
    }
}
