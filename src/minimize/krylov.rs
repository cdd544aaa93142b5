//! The model for many variables: products alone, and steps that are solved only as far as they deserve.

use std::cell::RefCell;

use super::curvature::{self, Curvature};
use super::function::{Function, Hessian};
use super::model::{self, FaceStep, Model, Proposal};
use super::objective::NewtonSettings;
use crate::certify::verdict::SecondOrderTest;
use crate::error::Result;
use crate::operator::scaled::{Custom, Source};
use crate::operator::{Operator, try_from_fn};
use crate::settings::Preconditioner;
use crate::sphere::question::Region;
use crate::step::workspace::Workspace;
use crate::step::{StepSettings, forcing};

/// A loose step zigzags along a curved valley. So each interior step that brings no record gradient tightens the next by this factor,
/// down to the tightest.
const TIGHTER: f64 = 0.3;
const TIGHTEST: f64 = 1e-6;
/// The most faces that one step visits.
const FACES: usize = 3;
/// After a step of this many products, the Hessian's rows are sampled to see whether they differ in size.
const COSTLY: u64 = 100;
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
    dim: usize,
}

impl Krylov {
    pub fn new(function: &Function, settings: &NewtonSettings) -> Self {
        let NewtonSettings { memory_mib, seed, gtol, .. } = *settings;
        Self {
            workspace: Workspace::in_space(function.space.clone()),
            settings: StepSettings { memory_mib, seed, probe: false, ..StepSettings::default() },
            gtol,
            loosest: 1.0,
            least_gradient: f64::INFINITY,
            is_thorough: false,
            was_inside: false,
            products: 0,
            costly: COSTLY,
            dim: function.space.largest_share(function.dim()),
        }
    }

    /// Runs `work` on the Hessian and the caller's preconditioner.
    fn run<T>(
        &mut self,
        function: &mut Function,
        held: &[usize],
        work: impl FnOnce(&mut Workspace, Source, Custom, &StepSettings) -> Result<T>,
    ) -> Result<T> {
        let n = function.dim();
        if function.has_bounds {
            self.workspace.fix(held);
        }
        if function.hessian == Hessian::ByDifferences {
            let most = ((DIFFERENCE_VECTORS * self.dim * size_of::<f64>()) >> 20).max(DIFFERENCE_MIB);
            self.settings.memory_mib = self.settings.memory_mib.min(most);
        }
        let has_preconditioner = function.has_preconditioner();
        let shared = RefCell::new(function);
        let mut hessian = try_from_fn(n, |v, product| Ok(shared.borrow_mut().apply(v, product)?));
        let mut inverse = try_from_fn(n, |v, product| shared.borrow_mut().precondition(v, product));
        let custom = has_preconditioner.then_some(&mut inverse as &mut dyn Operator);
        work(&mut self.workspace, Source::Opaque(&mut hessian), custom, &self.settings)
    }
}

impl Model for Krylov {
    fn step(&mut self, function: &mut Function, radius: f64) -> Result<Proposal> {
        if self.products > self.costly && !function.has_preconditioner() {
            self.costly = 4 * self.products;
            let is_uneven = curvature::has_uneven_rows(function, self.settings.seed)?;
            let was_plain = self.settings.preconditioner == Preconditioner::Auto;
            self.settings.preconditioner =
                if is_uneven && was_plain { Preconditioner::Diagonal } else { Preconditioner::Auto };
        }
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
        let step = self.run(function, held, |workspace, source, custom, settings| {
            workspace.step(source, custom, gradient, Region::ball(radius), settings)
        })?;
        self.products = step.products;
        self.was_inside = !step.on_boundary;
        Ok(FaceStep {
            proposal: Proposal { step: step.x, decrease: step.predicted_decrease },
            multiplier: step.multiplier,
        })
    }

    fn test(&mut self, function: &mut Function, held: &[usize], test: SecondOrderTest) -> Result<Curvature> {
        self.forget();
        if function.has_preconditioner() {
            let found = self.run(function, held, |workspace, source, custom, settings| {
                workspace.test_preconditioned(source, custom, settings, test)
            })?;
            if let Some(direction) = found {
                return Ok(direction.map_or(Curvature::Passes, Curvature::Negative));
            }
        }
        curvature::by_probe(function, held, test, self.settings.seed)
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

    fn is_wasteful(&self) -> bool {
        self.products > self.dim as u64 || self.is_thorough
    }
}
