//! Our step as the subproblem solver of argmin's `TrustRegion`.

use argmin::core::{Error, IterState, KV, Problem, Solver, State, TerminationReason, TrustRegionRadius};
use argmin_math::{ArgminDot, ArgminL2Norm};

use super::workspace::Workspace;
use super::{StepSettings, forcing};
use crate::context::{LOCAL, random};
use crate::error::{check_nonnegative, check_vector};
use crate::operator::try_from_fn;
use crate::setup::Operands;
use crate::sparse::check_dim;
use crate::sphere::Region;

/// argmin grows its trust-region radius only after a step with |‖x‖ − radius| ≤ ON_BOUNDARY, an absolute tolerance.
const ON_BOUNDARY: f64 = 10.0 * f64::EPSILON;
/// Each correction of a step's length removes this fraction of radius − ‖x‖. It is below 1 so that two neighbouring
/// roundings cannot alternate for ever.
const CORRECTION_DAMPING: f64 = 0.6;
/// The most corrections that are made to bring a step's length within [`ON_BOUNDARY`] of the radius.
const MAX_CORRECTIONS: usize = 40;

/// A subproblem solver for argmin's `TrustRegion`, in place of its `Steihaug`. Needs the feature `argmin`.
///
/// The parameter is any vector type that iterates over `&mut f64`. The Hessian is anything that implements
/// `ArgminDot`, so it may be matrix-free. argmin clones its subproblem solver at each iteration, so no Krylov space
/// is reused. `examples/argmin.rs` is a whole program.
///
/// ```
/// let solver = argmin::solver::trustregion::TrustRegion::<_, f64>::new(ballqp::ArgminStep::new());
/// ```
#[derive(Clone, Debug)]
pub struct ArgminStep {
    /// The settings of every step. `None` for the defaults, with a tolerance that falls with the gradient.
    settings: Option<StepSettings>,
    /// The probe (Lanczos from a random start) runs only when ‖∇f‖ ≤ `probe_below`.
    probe_below: f64,
    /// The trust-region radius, which argmin sets before each step. NaN until then.
    radius: f64,
}

impl ArgminStep {
    /// Creates a subproblem solver whose steps run the probe (Lanczos from a random start, which finds negative
    /// curvature), with `tol` = √‖∇f‖ clamped to [1e-8, ½].
    pub fn new() -> Self {
        Self { settings: None, probe_below: f64::INFINITY, radius: f64::NAN }
    }

    /// Uses `settings` for every step, in place of the defaults and their tolerance that falls with the gradient.
    #[must_use]
    pub fn settings(self, settings: StepSettings) -> Self {
        Self { settings: Some(settings), ..self }
    }

    /// Skips the probe (Lanczos from a random start) while ‖∇f‖ > `gradient_norm`. Steps without it are as cheap as
    /// Steihaug's, and saddle points are still escaped, since the gradient is small near them.
    #[must_use]
    pub fn probe_below(self, gradient_norm: f64) -> Self {
        Self { probe_below: gradient_norm, ..self }
    }
}

impl Default for ArgminStep {
    fn default() -> Self {
        Self::new()
    }
}

impl TrustRegionRadius<f64> for ArgminStep {
    fn set_radius(&mut self, radius: f64) {
        self.radius = radius;
    }
}

/// The state that argmin gives a subproblem solver, for parameters and gradients of type P and a Hessian of type H.
type StepState<P, H> = IterState<P, P, (), H, (), f64>;

impl<O, P, H> Solver<O, StepState<P, H>> for ArgminStep
where
    P: Clone + ArgminL2Norm<f64>,
    for<'p> &'p mut P: IntoIterator<Item = &'p mut f64>,
    H: ArgminDot<P, P>,
{
    fn name(&self) -> &str {
        "ballqp"
    }

    fn next_iter(
        &mut self,
        _: &mut Problem<O>,
        mut state: StepState<P, H>,
    ) -> Result<(StepState<P, H>, Option<KV>), Error> {
        let (Some(mut point), Some(hessian)) = (state.take_gradient(), state.take_hessian()) else {
            return Err(crate::Error::invalid("state", "needs a gradient and a Hessian").into());
        };
        let gradient: Vec<f64> = (&mut point).into_iter().map(|entry| *entry).collect();
        let n = gradient.len();
        let size = LOCAL.norm(&gradient);
        check_dim(n)?;
        check_vector("gradient", &gradient, n)?;
        check_nonnegative("radius", self.radius)?;
        let tight = StepSettings::default();
        let forced = || StepSettings { tol: forcing(size, 0.0).max(tight.tol), ..tight };
        let mut settings = self.settings.clone().unwrap_or_else(forced);
        settings.validate()?;
        settings.probe &= size <= self.probe_below;
        // argmin clones this solver for each step, seed included. Mixing in ‖∇f‖ gives each step its own random start.
        settings.seed = random::mix(settings.seed, size.to_bits());

        let mut operator = try_from_fn(n, |x, y| {
            fill(&mut point, x);
            let mut count = 0;
            for (i, entry) in (&mut hessian.dot(&point)).into_iter().enumerate() {
                y[i.min(n - 1)] = *entry;
                count += 1;
            }
            Ok(crate::error::check_length("the Hessian's product", count, n)?)
        });
        let region = Region::ball(self.radius);
        let mut step = Workspace::default().step(Operands::new(&mut operator, None), &gradient, region, &settings)?;
        fill(&mut point, &step.x);
        if step.on_boundary && self.radius > 0.0 {
            move_to_boundary(&mut point, &mut step.x, self.radius);
        }
        Ok((state.param(point).terminate_with(TerminationReason::SolverConverged), None))
    }
}

/// Copies `values` into argmin's parameter vector `point`.
fn fill<P>(point: &mut P, values: &[f64])
where
    for<'p> &'p mut P: IntoIterator<Item = &'p mut f64>,
{
    point.into_iter().zip(values).for_each(|(entry, value)| *entry = *value);
}

/// Adjusts the largest entry of the step x, and of its copy `point`, until |‖x‖ − radius| ≤ [`ON_BOUNDARY`] in argmin's
/// own norm. A difference above √ε·radius is not rounding error, and is left alone.
fn move_to_boundary<P: ArgminL2Norm<f64>>(point: &mut P, x: &mut [f64], radius: f64)
where
    for<'p> &'p mut P: IntoIterator<Item = &'p mut f64>,
{
    let Some(largest) = (0..x.len()).max_by(|&i, &j| x[i].abs().total_cmp(&x[j].abs())) else { return };
    for _ in 0..MAX_CORRECTIONS {
        let deficit = radius - point.l2_norm();
        if deficit.abs() <= ON_BOUNDARY || deficit.abs() > f64::EPSILON.sqrt() * radius {
            break;
        }
        // A damped Newton step on ‖x‖ = radius, with ∂‖x‖/∂xᵢ ≈ xᵢ/radius.
        x[largest] += CORRECTION_DAMPING * deficit * (radius / x[largest]);
        fill(point, x);
    }
}
