//! Our step as the subproblem solver of argmin's `TrustRegion`.

use argmin::core::{Error, IterState, KV, Problem, Solver, State, TerminationReason, TrustRegionRadius};
use argmin_math::{ArgminDot, ArgminL2Norm};

use super::workspace::Workspace;
use super::{StepSettings, forcing};
use crate::context::random;
use crate::context::space::LOCAL;
use crate::error::{check_nonnegative, check_vector};
use crate::operator::try_from_fn;
use crate::setup::Operands;
use crate::sparse::matrix::check_dim;
use crate::sphere::subproblem::Region;

/// argmin grows its radius only after a step whose length is this close to it, in absolute terms.
const ON_BOUNDARY: f64 = 10.0 * f64::EPSILON;
/// Each nudge removes this share of the miss, so that two neighbouring roundings cannot alternate for ever.
const NUDGE_SHARE: f64 = 0.6;
const NUDGES: usize = 40;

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
    settings: Option<StepSettings>,
    probe_below: f64,
    radius: f64,
}

impl ArgminStep {
    /// Steps with the probe, to a tolerance that falls with the gradient.
    pub fn new() -> Self {
        Self { settings: None, probe_below: f64::INFINITY, radius: f64::NAN }
    }

    /// Uses these settings for every step.
    #[must_use]
    pub fn settings(self, settings: StepSettings) -> Self {
        Self { settings: Some(settings), ..self }
    }

    /// Leaves the probe out while ‖∇f‖ exceeds `gradient_norm`. Those steps are as cheap as Steihaug's, and saddle
    /// points are still escaped.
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

type Inner<P, H> = IterState<P, P, (), H, (), f64>;

impl<O, P, H> Solver<O, Inner<P, H>> for ArgminStep
where
    P: Clone + ArgminL2Norm<f64>,
    for<'p> &'p mut P: IntoIterator<Item = &'p mut f64>,
    H: ArgminDot<P, P>,
{
    fn name(&self) -> &str {
        "ballqp"
    }

    fn next_iter(&mut self, _: &mut Problem<O>, mut state: Inner<P, H>) -> Result<(Inner<P, H>, Option<KV>), Error> {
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
        // Every clone starts alike, so the gradient varies the seed.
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
            nudge(&mut point, &mut step.x, self.radius);
        }
        Ok((state.param(point).terminate_with(TerminationReason::SolverConverged), None))
    }
}

fn fill<P>(point: &mut P, values: &[f64])
where
    for<'p> &'p mut P: IntoIterator<Item = &'p mut f64>,
{
    point.into_iter().zip(values).for_each(|(entry, value)| *entry = *value);
}

/// Changes the largest entry by rounding errors, until argmin's own norm finds the step on the boundary.
fn nudge<P: ArgminL2Norm<f64>>(point: &mut P, x: &mut [f64], radius: f64)
where
    for<'p> &'p mut P: IntoIterator<Item = &'p mut f64>,
{
    let Some(largest) = (0..x.len()).max_by(|&i, &j| x[i].abs().total_cmp(&x[j].abs())) else { return };
    for _ in 0..NUDGES {
        let miss = radius - point.l2_norm();
        if miss.abs() <= ON_BOUNDARY || miss.abs() > f64::EPSILON.sqrt() * radius {
            break;
        }
        x[largest] += NUDGE_SHARE * miss * (radius / x[largest]);
        fill(point, x);
    }
}
