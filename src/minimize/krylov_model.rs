//! The model for many variables: it uses only products with the Hessian, and solves each step inexactly by Lanczos.

use std::cell::RefCell;

use super::curvature::{self, Curvature};
use super::dense_model;
use super::function::{Function, ProductSource};
use super::interface::NewtonSettings;
use super::model::{self, FaceStep, Model, Proposal};
use crate::bounds::Sample;
use crate::certify::SecondOrderTest;
use crate::error::Result;
use crate::operator::{Operator, try_from_fn};
use crate::setup::Operands;
use crate::sphere::Region;
use crate::step::workspace::Workspace;
use crate::step::{StepSettings, forcing};

/// Inexact steps zigzag along a curved valley. So each accepted interior step that does not give the least ‖∇f‖ so far
/// multiplies the cap on the step tolerance by this factor. Any other accepted step divides the cap by this: on the
/// boundary it is the radius that limits progress, and more accuracy would be wasted.
const TIGHTENING: f64 = 0.3;
/// The least value of the cap on a step's relative tolerance, and the cap's value after a stall.
const TIGHTEST: f64 = 1e-6;
/// The limit on the faces (choices of active bounds) on which one step solves the trust-region subproblem.
const FACES: usize = 3;
/// After a step of more than min(COSTLY, n) products, the sizes of the Hessian's rows are sampled, to see whether a
/// diagonal preconditioner would help.
const COSTLY: u64 = 100;
/// Cheap steps that gain little add up, so the Hessian's row sizes are also sampled after this many products in all.
const COSTLY_RUN: u64 = 1000;
/// The diagonal preconditioner is reconsidered only once the count of products has grown by this factor.
const BACKOFF: u64 = 4;
/// Where the dense model can take over, a step stops after this many Hessian products per variable. In exact
/// arithmetic, one per variable would do.
const MOST_PRODUCTS_PER_VARIABLE: u64 = 3;
/// With products by differences, the Krylov basis may take the memory of this many vectors, or [`DIFFERENCE_MIB`] if
/// that is more.
const DIFFERENCE_VECTORS: usize = 40;
/// With products by differences, the cap on the Krylov basis's memory is never set below this many mebibytes.
const DIFFERENCE_MIB: usize = 32;

/// The quadratic model that knows the Hessian only by its products, and solves for steps in a Krylov space.
pub(super) struct KrylovModel {
    /// The step solver's workspace, which keeps its Krylov basis while the Hessian is unchanged.
    workspace: Workspace,
    /// The step solver's settings. Their `tol` is set anew for each step.
    settings: StepSettings,
    /// The cap on a step's relative tolerance. It falls while interior steps fail to reduce ‖∇f‖.
    loosest: f64,
    /// The least norm of the free gradient after any accepted step so far.
    least_gradient: f64,
    /// Whether the cap on the steps' tolerance is fixed at [`TIGHTEST`], as it is after a stall.
    uses_tightest_tolerance: bool,
    /// Whether the last step ended strictly inside the trust region.
    was_inside: bool,
    /// The number of Hessian products that the last trust-region subproblem took.
    products: u64,
    /// A subproblem that takes more products than this has the diagonal preconditioner reconsidered.
    costly: u64,
    /// Once the whole run has taken more products than this, a diagonal preconditioner is considered again.
    costly_run: u64,
    /// The largest number of variables on any one rank.
    dim: usize,
    /// Estimates dᵢ of the Hessian's diagonal, if its rows differ widely in size. The steps are then preconditioned by
    /// diag(1/(dᵢ + μ)), where μ is `multiplier`.
    diagonal: Option<Vec<f64>>,
    /// The trust region's Lagrange multiplier μ ≥ 0 in the last step.
    multiplier: f64,
}

impl KrylovModel {
    pub fn new(function: &Function, settings: &NewtonSettings) -> Self {
        let NewtonSettings { memory_mib, seed, .. } = *settings;
        let dim = function.space.largest_share(function.dim());
        let max_products = dense_model::is_affordable(function).then_some(MOST_PRODUCTS_PER_VARIABLE * dim as u64);
        Self {
            workspace: Workspace::in_space(function.space.clone()),
            settings: StepSettings { memory_mib, seed, max_products, probe: false, ..StepSettings::default() },
            loosest: 1.0,
            least_gradient: f64::INFINITY,
            uses_tightest_tolerance: false,
            was_inside: false,
            products: 0,
            costly: COSTLY.min(function.space.whole(function.dim()) as u64),
            dim,
            costly_run: COSTLY_RUN,
            diagonal: None,
            multiplier: 0.0,
        }
    }

    /// After a costly step or run, switches the diagonal preconditioner on if the Hessian's rows differ widely in size,
    /// or off if it was on and has not helped. Does nothing if the caller has a preconditioner.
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

    /// Calls `work` with the step solver's workspace, whose steps keep the `held` constraints, and with the Hessian and
    /// the preconditioner as operators. The preconditioner is the caller's, the estimated diagonal, or none.
    fn run<T>(
        &mut self,
        function: &mut Function,
        held: &[usize],
        work: impl FnOnce(&mut Workspace, Operands, &StepSettings) -> Result<T>,
    ) -> Result<T> {
        let n = function.dim();
        if function.has_bounds || function.rows.is_some() {
            self.workspace.restrict(function.null_space(held)?);
        }
        if function.product_source == ProductSource::ByDifferences {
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

impl Model for KrylovModel {
    fn step(&mut self, function: &mut Function, radius: f64) -> Result<Proposal> {
        let size = function.space.norm(&function.free_gradient());
        let loosest = if self.uses_tightest_tolerance { TIGHTEST } else { self.loosest };
        // The relative tolerance is the inexact-Newton forcing term, capped by `loosest`. The cap asks for no gradient
        // below `gtol`, and the tolerance for no more accuracy than the products have (or than 0.1).
        let cap = loosest.max(function.gtol / size);
        self.settings.tol = forcing(size, function.gtol).min(cap).max(function.product_error().min(0.1));
        model::solve(self, function, radius, FACES)
    }

    fn product(&mut self, function: &mut Function, v: &[f64]) -> Result<Vec<f64>> {
        function.product(v)
    }

    fn on_face(&mut self, function: &mut Function, held: &[usize], base: &Sample, radius: f64) -> Result<FaceStep> {
        let step = self.run(function, held, |workspace, operands, settings| {
            workspace.step(operands, &base.gradient, Region::ball(radius), settings)
        })?;
        self.products = step.products;
        self.multiplier = step.multiplier.max(0.0);
        self.was_inside = !step.on_boundary;
        let proposal = Proposal { step: step.x, decrease: step.predicted_decrease };
        Ok(FaceStep { proposal, multiplier: step.multiplier })
    }

    fn test(&mut self, function: &mut Function, held: &[usize], test: SecondOrderTest) -> Result<Curvature> {
        self.forget();
        // The caller's preconditioner speeds up the test, unless margins for finite-difference errors must be
        // subtracted.
        let has_margins = function.space.any(&function.product_errors.margins, |margin| margin > 0.0);
        if function.has_preconditioner() && !has_margins {
            let found = self.run(function, held, |workspace, operands, settings| {
                workspace.test_preconditioned(operands, settings, test)
            })?;
            if let Some(direction) = found {
                return Ok(direction.map_or(Curvature::Passes, Curvature::Fails));
            }
        }
        curvature::by_probe(function, held, test, self.settings.seed)
    }

    fn update(&mut self, function: &Function, _: &[f64], _: &[f64], has_moved: bool) {
        if has_moved || function.product_source == ProductSource::QuasiNewton {
            self.forget();
        }
        if has_moved {
            let size = function.space.norm(&function.free_gradient());
            let is_zigzag = self.was_inside && size >= self.least_gradient;
            let factor = if is_zigzag { TIGHTENING } else { TIGHTENING.recip() };
            self.loosest = (self.loosest * factor).clamp(TIGHTEST, 1.0);
            self.least_gradient = self.least_gradient.min(size);
        }
    }

    fn forget(&mut self) {
        self.workspace.forget_hessian();
    }

    fn increase_accuracy(&mut self) -> bool {
        !std::mem::replace(&mut self.uses_tightest_tolerance, true)
    }

    fn is_dense(&self) -> bool {
        false
    }

    fn review_cost(&mut self, function: &mut Function) -> Result<bool> {
        if !(self.uses_tightest_tolerance && dense_model::is_affordable(function)) {
            self.review_scaling(function)?;
        }
        Ok(self.products > self.dim as u64 || self.uses_tightest_tolerance)
    }
}
