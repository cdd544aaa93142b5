//! The model for many variables: products alone, and steps that are solved only as far as they deserve.

use std::cell::RefCell;

use super::curvature::{self, Curvature};
use super::dense_model;
use super::function::{Function, Hessian};
use super::interface::NewtonSettings;
use super::model::{self, FaceStep, Model, Proposal};
use crate::certify::verdict::SecondOrderTest;
use crate::error::Result;
use crate::operator::{Operator, try_from_fn};
use crate::setup::Operands;
use crate::sphere::subproblem::Region;
use crate::step::workspace::Workspace;
use crate::step::{StepSettings, forcing};

/// A loose step zigzags along a curved valley. So each interior step that brings no record gradient tightens the next by this factor,
/// down to the tightest.
const TIGHTER: f64 = 0.3;
const TIGHTEST: f64 = 1e-6;
/// The most faces that one step visits.
const FACES: usize = 3;
/// After a step of this many products, or of n if that is less, the Hessian's rows are sampled to see whether they differ in size.
const COSTLY: u64 = 100;
/// Cheap steps that gain little add up, so the rows are also sampled after this many products in all.
const COSTLY_RUN: u64 = 1000;
/// The rows are sampled again only when the cost has grown by this factor.
const BACKOFF: u64 = 4;
/// Where the dense model can take over, a step stops after this many products a variable. Without rounding, one would do.
const MOST_PRODUCTS_PER_VARIABLE: u64 = 3;
/// With products by differences, the stored Krylov vectors are limited to this many, or to this many mebibytes.
const DIFFERENCE_VECTORS: usize = 40;
const DIFFERENCE_MIB: usize = 32;

pub(super) struct Krylov {
    workspace: Workspace,
    settings: StepSettings,
    gtol: f64,
    /// The loosest tolerance of a step.
    loosest: f64,
    least_gradient: f64,
    is_thorough: bool,
    was_inside: bool,
    /// The products of the last step on a face, and those of one that has the rows sampled again.
    products: u64,
    costly: u64,
    /// The products of the whole run after which the rows are sampled again.
    costly_run: u64,
    dim: usize,
    /// Sizes dᵢ near the Hessian's diagonal, where its rows are uneven. The steps then take 1/(dᵢ + μ) as their preconditioner.
    diagonal: Option<Vec<f64>>,
    /// The multiplier μ of the last step.
    multiplier: f64,
}

impl Krylov {
    pub fn new(function: &Function, settings: &NewtonSettings) -> Self {
        let NewtonSettings { memory_mib, seed, gtol, .. } = *settings;
        let dim = function.space.largest_share(function.dim());
        let max_products = dense_model::is_affordable(function).then_some(MOST_PRODUCTS_PER_VARIABLE * dim as u64);
        Self {
            workspace: Workspace::in_space(function.space.clone()),
            settings: StepSettings { memory_mib, seed, max_products, probe: false, ..StepSettings::default() },
            gtol,
            loosest: 1.0,
            least_gradient: f64::INFINITY,
            is_thorough: false,
            was_inside: false,
            products: 0,
            costly: COSTLY.min(function.space.whole(function.dim()) as u64),
            dim,
            costly_run: COSTLY_RUN,
            diagonal: None,
            multiplier: 0.0,
        }
    }

    /// After a costly step or run, starts to precondition by the diagonal if the rows are uneven, or stops if that has not helped.
    fn review_scaling(&mut self, function: &mut Function) -> Result<()> {
        let was_scaled = self.diagonal.is_some();
        let is_costly_step = self.products > self.costly;
        let is_costly_run = !was_scaled && function.at.products > self.costly_run;
        if !(is_costly_step || is_costly_run) || function.has_preconditioner() {
            return Ok(());
        }
        self.costly = self.costly.max(BACKOFF * self.products);
        self.costly_run = self.costly_run.max(BACKOFF * function.at.products);
        self.diagonal =
            if was_scaled { None } else { curvature::equilibrating_diagonal(function, self.settings.seed)? };
        if was_scaled || self.diagonal.is_some() {
            self.products = 0;
            self.forget();
        }
        Ok(())
    }

    /// Runs `work` on the Hessian and its preconditioner, which is the caller's or else the diagonal.
    fn run<T>(
        &mut self,
        function: &mut Function,
        held: &[usize],
        work: impl FnOnce(&mut Workspace, Operands, &StepSettings) -> Result<T>,
    ) -> Result<T> {
        let n = function.dim();
        if function.has_bounds {
            self.workspace.fix(held);
        }
        if function.hessian == Hessian::ByDifferences {
            let most = ((DIFFERENCE_VECTORS * self.dim * size_of::<f64>()) >> 20).max(DIFFERENCE_MIB);
            self.settings.memory_mib = self.settings.memory_mib.min(most);
        }
        let has_preconditioner = function.has_preconditioner() || self.diagonal.is_some();
        let (diagonal, multiplier) = (&self.diagonal, self.multiplier);
        let shared = RefCell::new(function);
        let mut hessian = try_from_fn(n, |v, product| Ok(shared.borrow_mut().apply(v, product)?));
        let mut inverse = try_from_fn(n, |v, product| {
            let Some(diagonal) = diagonal else { return shared.borrow_mut().precondition(v, product) };
            (0..n).for_each(|i| product[i] = v[i] / (diagonal[i] + multiplier));
            Ok(())
        });
        let custom = has_preconditioner.then_some(&mut inverse as &mut dyn Operator);
        work(&mut self.workspace, Operands::new(&mut hessian, custom), &self.settings)
    }
}

impl Model for Krylov {
    fn step(&mut self, function: &mut Function, radius: f64) -> Result<Proposal> {
        let size = function.space.norm(&function.free_gradient());
        let loosest = if self.is_thorough { TIGHTEST } else { self.loosest };
        let of_valley = loosest.max(self.gtol / size);
        self.settings.tol = forcing(size, self.gtol).min(of_valley).max(function.product_error().min(0.1));
        model::solve(self, function, radius, FACES)
    }

    fn product(&mut self, function: &mut Function, v: &[f64]) -> Result<Vec<f64>> {
        function.product(v)
    }

    fn on_face(&mut self, function: &mut Function, held: &[usize], gradient: &[f64], radius: f64) -> Result<FaceStep> {
        let step = self.run(function, held, |workspace, operands, settings| {
            workspace.step(operands, gradient, Region::ball(radius), settings)
        })?;
        self.products = step.products;
        self.multiplier = step.multiplier.max(0.0);
        self.was_inside = !step.on_boundary;
        Ok(FaceStep {
            proposal: Proposal { step: step.x, decrease: step.predicted_decrease },
            multiplier: step.multiplier,
        })
    }

    fn test(&mut self, function: &mut Function, held: &[usize], test: SecondOrderTest) -> Result<Curvature> {
        self.forget();
        let has_margins = function.space.any(&function.product_errors.margins, |margin| margin > 0.0);
        if function.has_preconditioner() && !has_margins {
            let found = self.run(function, held, |workspace, operands, settings| {
                workspace.test_preconditioned(operands, settings, test)
            })?;
            if let Some(direction) = found {
                return Ok(direction.map_or(Curvature::Passes, Curvature::Fails));
            }
        }
        // After n products the dense test is cheaper, and it always decides.
        let budget = if dense_model::is_affordable(function) { self.dim } else { usize::MAX };
        curvature::by_probe(function, held, test, self.settings.seed, budget)
    }

    fn learn(&mut self, function: &Function, _: &[f64], _: &[f64], has_moved: bool) {
        if has_moved || function.hessian == Hessian::QuasiNewton {
            self.forget();
        }
        if has_moved {
            let size = function.space.norm(&function.free_gradient());
            let is_record = size < self.least_gradient;

            self.loosest = (self.loosest
                * if is_record {
                    1.0 / TIGHTER
                } else if self.was_inside {
                    TIGHTER
                } else {
                    1.0
                })
            .clamp(TIGHTEST, 1.0);
            self.least_gradient = self.least_gradient.min(size);
        }
    }

    fn forget(&mut self) {
        self.workspace.forget_hessian();
    }

    fn sharpen(&mut self) -> bool {
        !std::mem::replace(&mut self.is_thorough, true)
    }

    fn is_dense(&self) -> bool {
        false
    }

    fn review_cost(&mut self, function: &mut Function) -> Result<bool> {
        if !(self.is_thorough && dense_model::is_affordable(function)) {
            self.review_scaling(function)?;
        }
        Ok(self.products > self.dim as u64 || self.is_thorough)
    }
}
