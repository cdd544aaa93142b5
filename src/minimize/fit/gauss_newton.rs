//! The Gauss-Newton model m(s) = ½‖r + Js‖² − ½‖r‖², its step, and the stopping tests of a fit.
//!
//! In a curved valley a straight step soon leaves the floor. So where a step s gains less than it should, its own
//! evaluation gives the curvature q = r(z + s) − r − Js, and the step is solved again for the residuals r + q. That is
//! geodesic acceleration (Transtrum and Sethna, 2012), with no evaluation spent on a step that needs none.

use std::cell::RefCell;
use std::sync::Arc;

use super::cost::Cost;
use super::jacobian::weigh;
use super::statement::{FitSettings, FitTest};
use crate::bounds::Sample;
use crate::certify::SecondOrderTest;
use crate::constraints::NullSpace;
use crate::context::LOCAL;
use crate::error::Result;
use crate::linalg::vector;
use crate::minimize::curvature::Curvature;
use crate::minimize::function::Function;
use crate::minimize::model::{self, FaceStep, Model, Proposal};
use crate::minimize::{Differences, Ending};
use crate::operator::{NoQuadratic, RectangularOperator};
use crate::setup::Operands;
use crate::sphere::Region;
use crate::step::StepSettings;
use crate::step::workspace::Workspace;

/// Up to this many variables, every step is solved exactly.
const FEW_VARIABLES: usize = 64;
/// The relative residual of an inexact step.
const INEXACT_TOL: f64 = 1e-4;
/// The relative residual of a step that is meant to be exact.
const EXACT_TOL: f64 = 1e-10;
/// An inexact step on a stored Jacobian takes at most this many products. One that needs more makes all later steps
/// exact, so that they may use a QR factor.
const MOST_INEXACT_PRODUCTS: u64 = 300;
/// The most faces (choices of active bounds) that one step solves on: with few variables, and with many.
const FACES: [usize; 2] = [20, 3];
/// A step is the full Gauss-Newton step if it is shorter than this share of the radius.
const INTERIOR: f64 = 0.99;
/// A step is corrected for curvature unless it gains this share of what the model predicts.
const GOOD_RATIO: f64 = 0.75;
/// A correction is trusted up to this share of the step's length.
const LONGEST_CORRECTION: f64 = 0.5;
/// A predicted decrease counts as visible above this many times the cost's rounding error.
const VISIBLE: f64 = 100.0;
/// Forward differences give way to central ones once the full step would gain less than this share of the cost. Their
/// own error would soon decide the step.
const CENTRAL_BELOW: f64 = 1e-8;
/// They give way too if a step has failed, and the next would gain less than this share of the cost.
const CENTRAL_AFTER_FAILURE: f64 = 1e-4;
/// A run that no step can improve counts as converged if no one variable could lower the cost by this share of itself.
const STALLED_GAIN: f64 = 1e-10;

/// The Gauss-Newton model of a fit.
pub(super) struct GaussNewton<'g, 'c> {
    cost: &'g RefCell<Cost<'c>>,
    settings: &'g FitSettings,
    /// The step solver's workspace, which keeps its decomposition while the Jacobian is unchanged.
    workspace: Workspace,
    /// The bounds that the last step held, with their null space.
    face: Option<(Vec<usize>, Arc<dyn NullSpace>)>,
    /// Whether steps are solved exactly, and not only to [`INEXACT_TOL`].
    is_exact: bool,
    /// Whether the model at the current point is newer than the scales.
    is_rescaling_due: bool,
    /// The largest norm that each column of the Jacobian has had, in the caller's variables.
    largest_norms: Vec<f64>,
    /// The curvature q that the residuals are corrected by. Empty for none.
    curvature: Vec<f64>,
    /// The step that the stopping tests were applied to, and its radius.
    proposal: Option<(Proposal, f64)>,
    /// The stopping test that has been passed.
    pub passed: Option<FitTest>,
}

impl<'g, 'c> GaussNewton<'g, 'c> {
    /// The model at the start, which `function` has evaluated. Scales the variables of `function`.
    pub fn new(cost: &'g RefCell<Cost<'c>>, function: &mut Function, settings: &'g FitSettings) -> Result<Self> {
        let mut model = Self {
            cost,
            settings,
            workspace: Workspace::default(),
            face: None,
            is_exact: function.dim() <= FEW_VARIABLES,
            is_rescaling_due: true,
            largest_norms: vec![0.0; function.dim()],
            curvature: Vec::new(),
            proposal: None,
            passed: None,
        };
        model.accept_trial();
        model.rescale(function).map(|()| model)
    }

    /// The first radius: ‖Dx‖, or at x = 0 the move that could change the residuals by their own size.
    pub fn first_radius(&self, function: &Function) -> f64 {
        let from_cost = if self.settings.scales.is_some() { 1.0 } else { (2.0 * function.at.objective).sqrt() };
        let length = LOCAL.norm(&function.at.x);
        [length, from_cost].into_iter().find(|length| *length > f64::EPSILON.sqrt() * from_cost).unwrap_or(1.0)
    }

    /// Makes the last point whose gradient was asked for the current one.
    fn accept_trial(&mut self) {
        let cost = &mut *self.cost.borrow_mut();
        if let Some(trial) = cost.trial.take() {
            (cost.current, self.is_rescaling_due) = (Some(trial), true);
        }
        self.forget();
    }

    /// Brings the scales D up to date with a new Jacobian, and changes the variables of `function` to match.
    fn rescale(&mut self, function: &mut Function) -> Result<()> {
        if !std::mem::take(&mut self.is_rescaling_due) {
            return Ok(());
        }
        let cost = &mut *self.cost.borrow_mut();
        let norms = &cost.current()?.column_norms;
        self.largest_norms.iter_mut().zip(norms).for_each(|(largest, norm)| *largest = largest.max(*norm));
        let wanted = |j: usize| self.settings.scales.as_ref().map_or(self.largest_norms[j], |sizes| sizes[j].recip());
        let scales: Vec<f64> = (0..function.dim()).map(|j| vector::power_of_two(wanted(j))).collect();
        function.rescale(&scales.iter().zip(&cost.scales).map(|(new, old)| new / old).collect::<Vec<_>>());
        cost.current()?.jacobian.set_scales(&scales);
        cost.scales = scales;
        Ok(())
    }

    /// The most that any one free variable could lower the cost by, with its column at the largest norm that it has
    /// had.
    fn gain_of_one_variable(&self, function: &Function) -> f64 {
        let cost = self.cost.borrow();
        let slopes = function.free_gradient().into_iter().zip(&cost.scales).zip(&self.largest_norms);
        slopes.map(|((slope, scale), norm)| 0.5 * (slope * scale / norm).powi(2)).fold(0.0, f64::max)
    }

    /// Whether a run that has stalled is at a minimum as far as rounding or noise can show. If so, that test is passed.
    pub fn is_at_noise(&mut self, function: &Function) -> bool {
        let hidden = (STALLED_GAIN * function.at.objective).max(VISIBLE * self.value_rounding(function));
        self.passed = (self.gain_of_one_variable(function) <= hidden).then_some(FitTest::Noise);
        self.passed.is_some()
    }

    /// Minimises the model within the bounds and this radius.
    fn solve(&mut self, function: &mut Function, radius: f64) -> Result<Proposal> {
        model::solve(self, function, radius, FACES[usize::from(function.dim() > FEW_VARIABLES)])
    }

    /// The first stopping test that the current point passes, given the model's `proposal` for this `radius`.
    fn test_passed(&self, function: &Function, proposal: &Proposal, radius: f64) -> Option<FitTest> {
        let FitSettings { ftol, xtol, .. } = *self.settings;
        let (length, least_gain) = (LOCAL.norm(&proposal.step), ftol * function.at.objective);
        let is_full = length < INTERIOR * radius;
        // Where the Jacobian is singular at the minimum, no full step exists, and the gradient stands in for it.
        if proposal.decrease <= least_gain
            && ftol > 0.0
            && (is_full || self.gain_of_one_variable(function) <= least_gain)
        {
            return Some(FitTest::Cost);
        }
        // Each variable is judged by itself, since one with a large offset would hide the others. One whose part in the
        // residuals is rounding error counts as zero.
        let (cost, hidden) = (self.cost.borrow(), VISIBLE * self.residual_rounding(function));
        let norms = &cost.current.as_ref()?.column_norms;
        let is_settled = |j: usize| {
            let (size, step) = (function.at.x[j].abs(), proposal.step[j].abs());
            step <= xtol * size || (size + step) / cost.scales[j] * norms[j] <= hidden
        };
        (is_full && xtol > 0.0 && (0..function.dim()).all(is_settled)).then_some(FitTest::Step)
    }

    /// The rounding error of the residuals: about ε times the variables' parts in them.
    fn residual_rounding(&self, function: &Function) -> f64 {
        let cost = self.cost.borrow();
        let norms = cost.current.iter().flat_map(|model| &model.column_norms);
        let parts = function.at.x.iter().zip(&cost.scales).zip(norms).map(|((z, scale), norm)| z / scale * norm);
        f64::EPSILON * LOCAL.norm(&parts.collect::<Vec<_>>())
    }

    /// Changes from forward to central differences, and makes the Jacobian again. Returns whether there was that change
    /// to make.
    fn use_central_differences(&mut self, function: &mut Function) -> Result<bool> {
        let gradient = {
            let cost = &mut *self.cost.borrow_mut();
            if !cost.is_differenced() || cost.differences == Differences::Central {
                return Ok(false);
            }
            cost.differences = Differences::Central;
            cost.gradient(&function.at.x)?
        };
        if LOCAL.all_finite(&gradient) {
            function.at.gradient = gradient;
            self.accept_trial();
            self.rescale(function)?;
        }
        Ok(true)
    }

    /// The step `proposal`, or its correction for curvature if that reaches a lower cost. The prediction stays.
    fn corrected(&mut self, function: &mut Function, proposal: Proposal, radius: f64) -> Result<Proposal> {
        let limit = self.evaluation_limit(function);
        let is_visible = proposal.decrease > VISIBLE * self.value_rounding(function);
        if !is_visible || self.cost.borrow().evaluations + 2 > limit {
            return Ok(proposal);
        }
        let reached = self.cost.borrow_mut().evaluate(&function.moved(1.0, &proposal.step))?;
        if !reached.cost.is_finite() || function.at.objective - reached.cost >= GOOD_RATIO * proposal.decrease {
            return Ok(proposal);
        }
        // q = W(r(z + s) − r) − J̃s, and the corrected model has the gradient g + J̃ᵀq.
        let gradient = {
            let cost = &mut *self.cost.borrow_mut();
            let model = cost.current()?;
            self.curvature = vector::add_scaled(&reached.residuals, -1.0, &model.at.residuals);
            weigh(&mut self.curvature, &model.jacobian.row_weights);
            LOCAL.axpy(&mut self.curvature, -1.0, &model.jacobian.product(&proposal.step)?);
            vector::add_scaled(&function.at.gradient, 1.0, &model.jacobian.transposed_product(&self.curvature)?)
        };
        let true_gradient = std::mem::replace(&mut function.at.gradient, gradient);
        // A step that has gone far astray may give a curvature that overflows. Its correction is then left out.
        let is_usable = LOCAL.norm(&self.curvature) < (2.0 * function.at.objective).sqrt() / f64::EPSILON.sqrt();
        let correction = is_usable.then(|| self.solve(function, radius));
        (function.at.gradient, self.curvature) = (true_gradient, Vec::new());

        let Some(Proposal { step, .. }) = correction.transpose()? else { return Ok(proposal) };
        if LOCAL.distance(&step, &proposal.step) > LONGEST_CORRECTION * LOCAL.norm(&proposal.step) {
            return Ok(proposal);
        }
        let is_lower = self.cost.borrow_mut().evaluate(&function.moved(1.0, &step))?.cost < reached.cost;
        Ok(if is_lower { Proposal { step, ..proposal } } else { proposal })
    }

    /// The setting `max_evaluations`, or its default max(200n, 1000).
    fn evaluation_limit(&self, function: &Function) -> u64 {
        self.settings.max_evaluations.unwrap_or((200 * function.dim() as u64).max(1000))
    }
}

impl Model for GaussNewton<'_, '_> {
    fn own_ending(&mut self, function: &mut Function, radius: f64) -> Result<Option<Ending>> {
        // Only a step that is accepted brings a new Jacobian.
        let has_failed = !self.is_rescaling_due && function.at.iterations > 0;
        self.rescale(function)?;
        loop {
            let mut slopes = function.free_gradient();
            weigh(&mut slopes, &self.cost.borrow().scales);
            self.passed = (LOCAL.norm_inf(&slopes) <= self.settings.gtol).then_some(FitTest::Gradient);
            let mut is_near = self.passed.is_some();
            if self.passed.is_none() {
                let proposal = self.solve(function, radius)?;
                self.passed = self.test_passed(function, &proposal, radius);
                let share = if has_failed { CENTRAL_AFTER_FAILURE } else { CENTRAL_BELOW };
                is_near = self.passed.is_some() || proposal.decrease <= share * function.at.objective;
                self.proposal = Some((proposal, radius));
            }
            // No test is passed on forward differences, or on an inexact step.
            let has_new_jacobian = is_near && function.at.objective > 0.0 && self.use_central_differences(function)?;
            let has_finer_steps =
                matches!(self.passed, Some(FitTest::Cost | FitTest::Step)) && self.increase_accuracy();
            if !(has_new_jacobian || has_finer_steps) {
                break;
            }
        }
        let is_spent = self.cost.borrow().evaluations >= self.evaluation_limit(function);
        Ok(self.passed.map(|_| Ending::Converged).or(is_spent.then_some(Ending::IterationLimit)))
    }

    fn step(&mut self, function: &mut Function, radius: f64) -> Result<Proposal> {
        let proposal = match self.proposal.take() {
            Some((proposal, tested)) if tested == radius => proposal,
            _ => self.solve(function, radius)?,
        };
        self.corrected(function, proposal, radius)
    }

    fn product(&mut self, _: &mut Function, v: &[f64]) -> Result<Vec<f64>> {
        let cost = &mut *self.cost.borrow_mut();
        let jacobian = &mut cost.current()?.jacobian;
        let image = jacobian.product(v)?;
        jacobian.transposed_product(&image)
    }

    fn on_face(&mut self, function: &mut Function, held: &[usize], base: &Sample, radius: f64) -> Result<FaceStep> {
        if function.has_bounds && self.face.as_ref().is_none_or(|(last, _)| last != held) {
            self.face = Some((held.to_vec(), function.null_space(held)?));
        }
        self.face.clone().into_iter().for_each(|(_, null_space)| self.workspace.restrict(null_space));
        let cost = &mut *self.cost.borrow_mut();
        let model = cost.current()?;
        // From the step `base`, the model is ½‖J̃d − target‖² for the target −(r̃ + q + J̃·base).
        let mut target = vector::scaled(-1.0, &model.weighted);
        if !self.curvature.is_empty() {
            LOCAL.axpy(&mut target, -1.0, &self.curvature);
        }
        if LOCAL.any(&base.x, |entry| entry != 0.0) {
            LOCAL.axpy(&mut target, -1.0, &model.jacobian.product(&base.x)?);
        }

        let (n, is_stored) = (function.dim(), model.jacobian.as_stored().is_some());
        let FitSettings { memory_mib, seed, .. } = *self.settings;
        let settings = &StepSettings {
            tol: if self.is_exact { EXACT_TOL } else { INEXACT_TOL },
            probe: self.is_exact && (is_stored || n <= FEW_VARIABLES),
            max_products: (is_stored && !self.is_exact).then_some(MOST_INEXACT_PRODUCTS),
            memory_mib,
            seed,
            ..StepSettings::default()
        };
        let quadratic = &mut NoQuadratic(n);
        let operands = Operands::new(quadratic, None).with_squares(Some((&mut model.jacobian, &target)));
        self.workspace.forget_gradient();
        let step = self.workspace.step(operands, &vec![0.0; n], Region::ball(radius), settings)?;
        self.is_exact |= settings.max_products.is_some_and(|most| step.products + 1 >= most);
        Ok(FaceStep {
            proposal: Proposal { step: step.x, decrease: step.predicted_decrease },
            multiplier: step.multiplier,
        })
    }

    fn test(&mut self, _: &mut Function, _: &[usize], _: SecondOrderTest) -> Result<Curvature> {
        Ok(Curvature::Passes)
    }

    fn update(&mut self, _: &Function, _: &[f64], _: &[f64], has_moved: bool) {
        if has_moved {
            self.accept_trial();
        }
    }

    fn forget(&mut self) {
        self.workspace.forget_hessian();
        self.proposal = None;
    }

    fn increase_accuracy(&mut self) -> bool {
        !std::mem::replace(&mut self.is_exact, true)
    }

    fn is_dense(&self) -> bool {
        false
    }

    fn value_rounding(&self, function: &Function) -> f64 {
        let of_residuals = self.residual_rounding(function);
        of_residuals * ((2.0 * function.at.objective.abs()).sqrt() + of_residuals)
    }
}
