//! The cost of a fit as a function of the scaled variables z = Dx, with the residuals and the Jacobian that its value
//! and its gradient came from.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::rc::Rc;

use super::columns::{Groups, Stencil};
use super::jacobian::{Jacobian, weigh};
use super::loss::{self, Loss};
use super::statement::{Fit, FitSettings, FitTest, Residuals};
use crate::context::LOCAL;
use crate::error::{Error, Failure, Result, check_vector};
use crate::minimize::{Differences, Ending, Minimum, Missing, Objective};
use crate::operator::RectangularOperator;

/// A variable near zero takes its size, for a finite difference, from the move that changes the residuals by this share
/// of their terms. A smaller increment would be lost in their rounding.
const LEAST_SIZE: f64 = 1e-2;
/// A Jacobian by differences is made again if its own columns call for an increment this many times as large or as
/// small.
const MISJUDGED: f64 = 1e3;
/// A variable is taken for a position far from the origin, such as a date, if its part in the residuals is this many
/// times the median part.
const FAR_OFFSET: f64 = 1e3;

/// The residuals at one point.
pub(super) struct Evaluation {
    /// The point, in the caller's variables.
    x: Vec<f64>,
    pub residuals: Vec<f64>,
    pub cost: f64,
    /// For each residual under a robust loss, the weights of its row of the Jacobian and of itself. Otherwise empty.
    weights: Vec<[f64; 2]>,
}

/// The Gauss-Newton model ½‖r̃ + J̃s‖² at one point.
pub(super) struct Linearisation {
    pub at: Rc<Evaluation>,
    /// The weighted residuals r̃.
    pub weighted: Vec<f64>,
    /// The weighted Jacobian J̃.
    pub jacobian: Jacobian,
    /// The norms of the weighted Jacobian's columns, in the caller's variables.
    pub column_norms: Vec<f64>,
}

/// The caller's residuals, with the scales of the variables and the latest evaluations.
pub(super) struct Cost<'c> {
    residuals: &'c mut dyn Residuals,
    settings: &'c FitSettings,
    /// The diagonal of D, in powers of two.
    pub scales: Vec<f64>,
    /// The lower and the upper bounds, in the caller's variables.
    bounds: [Vec<f64>; 2],
    /// For each variable, the cap on the size that a finite difference gives it near zero: max(1, its size at the
    /// start), unless rounding has hidden its column.
    typical: Vec<f64>,
    /// The finite differences in use.
    pub differences: Differences,
    /// The groups of columns for finite differences, once the caller's Jacobian has proved missing.
    groups: Option<Groups>,
    /// The last two evaluations: a step and its correction.
    recent: Vec<Rc<Evaluation>>,
    /// The model at the last point whose gradient was asked for, until the run moves there.
    pub trial: Option<Linearisation>,
    /// The model at the current point. `None` only before the start has been evaluated.
    pub current: Option<Linearisation>,
    pub evaluations: u64,
    jacobians: u64,
}

impl<'c> Cost<'c> {
    pub fn new(residuals: &'c mut dyn Residuals, start: &[f64], settings: &'c FitSettings) -> Self {
        let n = start.len();
        let bound = |given: &Option<Vec<f64>>, absent: f64| given.clone().unwrap_or_else(|| vec![absent; n]);
        Self {
            residuals,
            settings,
            scales: vec![1.0; n],
            bounds: [bound(&settings.lower, f64::NEG_INFINITY), bound(&settings.upper, f64::INFINITY)],
            typical: start.iter().map(|entry| entry.abs().max(1.0)).collect(),
            differences: settings.differences,
            groups: None,
            recent: Vec::new(),
            trial: None,
            current: None,
            evaluations: 0,
            jacobians: 0,
        }
    }

    /// The model at the current point.
    pub fn current(&mut self) -> Result<&mut Linearisation> {
        self.current.as_mut().ok_or_else(|| Error::invalid("start", "has not been evaluated"))
    }

    /// Whether the Jacobian comes from finite differences.
    pub fn is_differenced(&self) -> bool {
        self.groups.is_some()
    }

    /// The caller's x = D⁻¹z.
    fn unscaled(&self, z: &[f64]) -> Vec<f64> {
        z.iter().zip(&self.scales).map(|(z, scale)| z / scale).collect()
    }

    /// Calls the caller's residuals at x. It is an error if there are none, or not as many as before.
    fn call(&mut self, x: &[f64]) -> Result<Vec<f64>> {
        let residuals = self.residuals.residuals(x).map_err(Error::from_failure)?;
        match (residuals.len(), self.recent.first().map(|known| known.residuals.len())) {
            (0, _) => Err(Error::invalid("residuals", "there are none")),
            (m, Some(before)) if m != before => {
                Err(Error::invalid("residuals", format!("there are {m}, but were {before}")))
            }
            _ => Ok(residuals),
        }
    }

    /// The residuals and the cost at the scaled point z. One of the last two points costs no call.
    pub fn evaluate(&mut self, z: &[f64]) -> Result<Rc<Evaluation>> {
        let x = self.unscaled(z);
        let current = self.current.as_ref().map(|model| &model.at);
        if let Some(known) = self.recent.iter().chain(current).find(|known| known.x == x) {
            return Ok(Rc::clone(known));
        }
        self.evaluations += 1;
        let residuals = self.call(&x)?;
        if self.recent.is_empty() {
            check_vector("the residuals at the start", &residuals, residuals.len())?;
        }
        let (cost, weights) =
            if LOCAL.all_finite(&residuals) { self.apply_loss(&residuals)? } else { (f64::NAN, Vec::new()) };
        let evaluation = Rc::new(Evaluation { x, residuals, cost, weights });
        self.recent.insert(0, Rc::clone(&evaluation));
        self.recent.truncate(2);
        Ok(evaluation)
    }

    /// The cost of these `residuals`, and their weights under a robust loss.
    fn apply_loss(&mut self, residuals: &[f64]) -> Result<(f64, Vec<[f64; 2]>)> {
        let FitSettings { loss, loss_scale, .. } = *self.settings;
        let squares: Vec<f64> = residuals.iter().map(|residual| (residual / loss_scale).powi(2)).collect();
        let losses = match self.residuals.loss(&squares) {
            Err(failure) if !failure.is::<Missing>() => return Err(Error::from_failure(failure)),
            Err(_) if loss == Loss::Linear => return Ok((0.5 * LOCAL.dot(residuals, residuals), Vec::new())),
            Err(_) => squares.iter().map(|&z| loss.at(z)).collect(),
            Ok(losses) if losses.len() != squares.len() => {
                return Err(Error::invalid(
                    "loss",
                    format!("gave {} values for {} residuals", losses.len(), squares.len()),
                ));
            }
            Ok(losses) => losses,
        };
        let [sum] = LOCAL.fold_chunks(losses.len(), 3, [], |at, []| [losses[at].iter().map(|loss| loss[0]).sum()]);
        Ok((
            0.5 * loss_scale * loss_scale * sum,
            squares.into_iter().zip(losses).map(|(z, loss)| loss::weights(z, loss)).collect(),
        ))
    }

    /// The gradient at the scaled point z, which is NaN if the Jacobian is not finite. The model there becomes `trial`.
    pub fn gradient(&mut self, z: &[f64]) -> Result<Vec<f64>> {
        let at = self.evaluate(z)?;
        self.jacobians += 1;
        let stated = match self.stated_jacobian(&at) {
            Err(Error::Invalid { item, .. }) if item == "least_squares matrix" && self.current.is_some() => {
                return Ok(vec![f64::NAN; z.len()]);
            }
            Err(Error::Invalid { item, reason, .. }) if item == "least_squares matrix" => {
                return Err(Error::invalid("the Jacobian at the start", reason));
            }
            other => other?,
        };
        let ([m, n], [rows, columns]) = ([at.residuals.len(), z.len()], [stated.rows(), stated.columns()]);
        if [rows, columns] != [m, n] {
            return Err(Error::invalid(
                "jacobian",
                format!("is {rows} × {columns}, for {m} residuals and {n} variables"),
            ));
        }
        let [row_weights, residual_weights] = [0, 1].map(|k| at.weights.iter().map(|pair| pair[k]).collect::<Vec<_>>());
        let mut weighted = at.residuals.clone();
        weigh(&mut weighted, &residual_weights);
        let mut jacobian = Jacobian::new(stated, row_weights);
        let column_norms = jacobian.column_norms(self.settings.seed)?;
        let gradient = self.unscaled(&jacobian.transposed_product(&weighted)?);
        self.trial = Some(Linearisation { at, weighted, jacobian, column_norms });
        Ok(gradient)
    }

    /// The caller's Jacobian, or one by differences if there is none.
    fn stated_jacobian(&mut self, at: &Evaluation) -> Result<Box<dyn RectangularOperator>> {
        let groups = match self.groups.take() {
            Some(groups) => groups,
            None => match self.residuals.jacobian(&at.x) {
                Err(failure) if failure.is::<Missing>() => self.first_groups(at)?,
                given => return given.map_err(Error::from_failure),
            },
        };
        let jacobian = self.by_differences(&groups, at);
        self.groups = Some(groups);
        Ok(Box::new(jacobian?))
    }

    /// The groups of columns for finite differences. It is an error if the sparsity has not a row for each residual.
    fn first_groups(&self, at: &Evaluation) -> Result<Groups> {
        let (sparsity, m) = (self.settings.sparsity.as_ref(), at.residuals.len());
        match sparsity.map(|matrix| matrix.rows()).filter(|&rows| rows != m) {
            Some(rows) => Err(Error::invalid("sparsity", format!("has {rows} rows, but there are {m} residuals"))),
            None => Ok(Groups::new(at.x.len(), sparsity)),
        }
    }

    /// The Jacobian by finite differences. It is made twice if its own columns show its increments to be far off, which
    /// is tested for the first, and for one with a column of zeros.
    fn by_differences(&mut self, groups: &Groups, at: &Evaluation) -> Result<crate::RectangularMatrix> {
        let (bounds, differences) = (&self.bounds.clone(), self.differences);
        let at_increments = |this: &mut Self, increments: &[f64]| {
            let stencil = Stencil { x: &at.x, residuals: &at.residuals, increments, bounds, differences };
            groups.jacobian(&stencil, |x| this.call(x))?
        };
        let increments = self.increments(at, self.current.as_ref().map(|model| &model.column_norms[..]));
        let jacobian = at_increments(self, &increments)?;
        let norms = jacobian.column_norms();
        if self.current.is_some() && !norms.contains(&0.0) {
            return Ok(jacobian);
        }
        // Large residuals may have rounded a column away. Its next increment would show a slope of 1.
        let shown = LEAST_SIZE * LOCAL.norm_inf(&at.residuals);
        for (typical, _) in self.typical.iter_mut().zip(&norms).filter(|(_, norm)| **norm == 0.0) {
            *typical = if shown > MISJUDGED * *typical { shown } else { *typical };
        }
        let better = self.increments(at, Some(&norms));
        let is_misjudged =
            better.iter().zip(&increments).any(|(better, used)| (better / used).ln().abs() > MISJUDGED.ln());
        // The other increments may lead out of the residuals' domain.
        match is_misjudged.then(|| at_increments(self, &better)) {
            None | Some(Err(Error::Invalid { .. })) => Ok(jacobian),
            Some(remade) => remade,
        }
    }

    /// The increment of each variable: a share of its size. That size is its own, so that it shrinks with a small
    /// parameter. Near zero it comes from the `norms` of the Jacobian's columns, if some are known.
    fn increments(&self, at: &Evaluation, norms: Option<&[f64]>) -> Vec<f64> {
        let root = if self.differences == Differences::Central { f64::cbrt } else { f64::sqrt };
        // The residuals' terms are about as large as the residuals, or as any one variable's part in them.
        let mut parts: Vec<f64> =
            at.x.iter().zip(norms.unwrap_or_default()).map(|(x, norm)| (x * norm).abs()).collect();
        parts.sort_unstable_by(f64::total_cmp);
        let part = |rank: usize| parts.get(rank).unwrap_or(&0.0).max(LOCAL.norm_inf(&at.residuals));
        let [median, terms] = [(at.x.len() - 1) / 2, at.x.len() - 1].map(part);
        let increment = |j: usize| {
            let least = norms.map_or(0.0, |norms| (LEAST_SIZE * terms / norms[j]).min(self.typical[j]));
            let mut size = at.x[j].abs().max(least);
            // The residuals vary with a far position over a length L, and carry its rounding error ε|x|. The increment
            // that balances both is L·root(ε|x|/L).
            let length = norms.map_or(f64::INFINITY, |norms| median / norms[j]);
            if at.x[j].abs() > FAR_OFFSET * length && length > f64::EPSILON * FAR_OFFSET * size {
                size = length * root(size / length);
            }
            self.settings.increments.as_ref().map_or(root(f64::EPSILON), |shares| shares[j])
                * if size.is_normal() { size } else { 1.0 }
        };
        (0..at.x.len()).map(increment).collect()
    }

    /// The fit at the loop's current point `at`, which is in the scaled variables.
    pub fn describe(&self, at: &Minimum, ending: Ending, test: Option<FitTest>) -> Result<Fit> {
        let model = self.current.as_ref().ok_or_else(|| Error::invalid("start", "has not been evaluated"))?;
        let mut gradient = at.gradient.clone();
        weigh(&mut gradient, &self.scales);
        Ok(Fit {
            ending,
            test,
            stall: at.stall,
            x: model.at.x.clone(),
            cost: model.at.cost,
            residuals: model.at.residuals.clone(),
            gradient,
            jacobian: model.jacobian.stated.as_stored().cloned(),
            weights: model.jacobian.row_weights.clone(),
            iterations: at.iterations,
            evaluations: self.evaluations,
            jacobians: self.jacobians,
        })
    }
}

/// A [`Cost`] as the loop's objective, while the model shares it.
pub(super) struct SharedCost<'s, 'c>(pub &'s RefCell<Cost<'c>>);

impl Objective for SharedCost<'_, '_> {
    fn value(&mut self, z: &[f64]) -> Result<f64, Failure> {
        Ok(self.0.borrow_mut().evaluate(z)?.cost)
    }

    fn gradient(&mut self, z: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        gradient.copy_from_slice(&self.0.borrow_mut().gradient(z)?);
        Ok(())
    }

    fn observe(&mut self, so_far: &Minimum) -> Result<ControlFlow<()>, Failure> {
        let cost = &mut *self.0.borrow_mut();
        if !cost.residuals.has_observer() {
            return Ok(ControlFlow::Continue(()));
        }
        let fit = cost.describe(so_far, so_far.ending, None)?;
        cost.residuals.observe(&fit)
    }
}
