//! The step as users call it: in one line, or from a model that is kept between steps.

use std::cell::RefCell;
use std::fmt;

use super::workspace::Workspace;
use super::{Step, StepSettings};
use crate::context::ranks::Ranks;
use crate::context::space::Space;
use crate::error::{Result, check_length, check_nonnegative, check_positive, check_vector};
use crate::operator::metric::{Maps, Metric};
use crate::operator::{Entries, IntoOperator, Operator, check_operator};
use crate::setup::Operands;
use crate::spectrum::effort::Measure;
use crate::sphere::subproblem::Region;

/// The global minimiser of ½xᵀAx + gᵀx in ‖x‖ ≤ radius, hard case included.
///
/// `hessian` is any [`Operator`], or a closure for y ← Ax.
///
/// ```
/// // The gradient has no part along the direction of negative curvature. The step takes it all the same.
/// let hessian = ballqp::Matrix::from_dense(2, vec![-1.0, 0.0, 0.0, 1.0])?;
/// let step = ballqp::trust_region(&hessian, &[0.0, 1.2], 1.0)?;
/// assert!(step.proven && (step.x[0].abs() - 0.8).abs() < 1e-9);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the data are not finite, the Hessian is not symmetric or fails, the lengths differ, or the radius is negative.
pub fn trust_region<Marker>(
    hessian: impl IntoOperator<Marker>,
    gradient: impl AsRef<[f64]>,
    radius: f64,
) -> Result<Step> {
    let hessian = hessian.into_operator(gradient.as_ref().len());
    match hessian.entries() {
        Entries::Foreign(foreign) => TrustRegion::new(foreign.to_matrix()?, gradient)?.step(radius),
        _ => TrustRegion::new::<()>(hessian, gradient)?.step(radius),
    }
}

/// The model ½xᵀAx + gᵀx of an optimiser's inner loop, with the Krylov spaces of its earlier steps.
///
/// A new radius reuses those spaces, and a smaller one usually costs no product. A new gradient keeps the probe, and a
/// new Hessian keeps the buffers. If steps are handed back through [`recycle`](Self::recycle), no vector of length n
/// is allocated, unless the Krylov space outgrows the earlier ones, Lanczos is slow, or the data are badly scaled. In
/// those two cases a step with the probe and no cap may change over to another method, as [`Method::Auto`](crate::Method::Auto) does.
///
/// An sprs or faer Hessian is used where it lies. A [`Matrix`](crate::Matrix) has the faster product.
///
/// ```
/// let hessian = ballqp::Matrix::from_dense(2, vec![-1.0, 0.5, 0.5, 1.0])?;
/// let mut model = ballqp::TrustRegion::new(&hessian, &[1.0, 1.0])?;
/// let long = model.step(1.0)?;
/// let short = model.step(0.25)?;
/// assert!(short.products == 0 && short.predicted_decrease < long.predicted_decrease);
/// # Ok::<(), ballqp::Error>(())
/// ```
pub struct TrustRegion<'a, H> {
    /// The settings of the next step.
    pub settings: StepSettings,
    hessian: H,
    /// Whether the Hessian has been checked since it last could change.
    is_checked: bool,
    gradient: Vec<f64>,
    metric: Option<RefCell<Metric<'a>>>,
    preconditioner: Option<Box<dyn Operator + Send + 'a>>,
    workspace: Workspace,
}

impl<'a, H: Operator> TrustRegion<'a, H> {
    /// The model with this Hessian and gradient. `hessian` is any [`Operator`], or a closure for y ← Ax.
    ///
    /// # Errors
    /// If the data are not finite, a stored Hessian is not symmetric, or the lengths differ.
    pub fn new<Marker>(hessian: impl IntoOperator<Marker, Operator = H>, gradient: impl AsRef<[f64]>) -> Result<Self> {
        Self::across(None, hessian, gradient)
    }

    /// As [`Self::new`], on this process's rows of a model that these ranks share. Every later call is made by all of them.
    ///
    /// # Errors
    /// As [`Self::new`], on any rank.
    pub fn across<Marker>(
        ranks: Option<&Ranks>,
        hessian: impl IntoOperator<Marker, Operator = H>,
        gradient: impl AsRef<[f64]>,
    ) -> Result<Self> {
        let gradient = gradient.as_ref().to_vec();
        let hessian = hessian.into_operator(gradient.len());
        let checked = check_hessian(&hessian, gradient.len(), ranks.is_some())
            .and_then(|()| check_vector("gradient", &gradient, hessian.dim()));
        let space = Space::across(ranks, gradient.len(), checked, ())?;
        let mut workspace = Workspace::in_space(space);
        workspace.needs_symmetry_test = matches!(hessian.entries(), Entries::Hidden);
        workspace.wants_direction = true;
        workspace.measure = Measure::UnlessConfirmed;
        let settings = StepSettings::default();
        Ok(Self { settings, hessian, is_checked: true, gradient, metric: None, preconditioner: None, workspace })
    }

    /// Replaces the gradient.
    ///
    /// # Errors
    /// If it has the wrong length or is not finite. The model is then unchanged.
    pub fn set_gradient(&mut self, gradient: impl AsRef<[f64]>) -> Result<()> {
        self.agree(check_vector("gradient", gradient.as_ref(), self.gradient.len()))?;
        self.gradient.copy_from_slice(gradient.as_ref());
        self.workspace.forget_gradient();
        Ok(())
    }

    /// Replaces the Hessian by one of the same dimension. It is checked at the next step.
    pub fn set_hessian<Marker>(&mut self, hessian: impl IntoOperator<Marker, Operator = H>) {
        *self.hessian_mut() = hessian.into_operator(self.gradient.len());
    }

    /// The Hessian, to be changed in place. Call this too when a closure's Hessian has changed behind it.
    pub fn hessian_mut(&mut self) -> &mut H {
        self.is_checked = false;
        self.workspace.forget_hessian();
        &mut self.hessian
    }

    /// Measures the length of steps in B, so that (A + μB)x = −g, or with `None` in the Euclidean norm.
    ///
    /// # Errors
    /// If its dimension is wrong. The model is then unchanged.
    pub fn set_metric(&mut self, metric: impl Into<Option<Metric<'a>>>) -> Result<()> {
        let metric = metric.into();
        self.agree(
            metric
                .as_ref()
                .map_or(Ok(()), |metric| metric.check(self.gradient.len(), self.workspace.space.is_distributed())),
        )?;
        self.metric = metric.map(RefCell::new);
        self.workspace.forget_hessian();
        Ok(())
    }

    /// Takes the steps with the caller's own preconditioner, as in [`Problem::preconditioner`](crate::Problem::preconditioner).
    /// It may change behind a closure whenever the Hessian does.
    ///
    /// # Errors
    /// If its dimension is wrong. The model is then unchanged.
    pub fn set_preconditioner<Marker>(
        &mut self,
        inverse: impl IntoOperator<Marker, Operator: Send + 'a>,
    ) -> Result<()> {
        let inverse = inverse.into_operator(self.gradient.len());
        self.agree(check_length("preconditioner", inverse.dim(), self.gradient.len()))?;
        self.preconditioner = Some(Box::new(inverse));
        self.workspace.forget_hessian();
        Ok(())
    }

    /// Undoes [`Self::set_preconditioner`].
    pub fn remove_preconditioner(&mut self) {
        // This keeps in step with a rank that sets one. The next step refuses that.
        drop(self.agree(Ok(())));
        self.preconditioner = None;
        self.workspace.forget_hessian();
    }

    /// The minimiser in ‖x‖ ≤ radius.
    ///
    /// # Errors
    /// If the radius is negative, the settings or the Hessian cannot be used, or a callback fails.
    pub fn step(&mut self, radius: f64) -> Result<Step> {
        self.solve(Region::ball(radius), check_nonnegative("radius", radius))
    }

    /// The minimiser on ‖x‖ = radius. Its multiplier and predicted decrease may be negative.
    ///
    /// ```
    /// let mut model = ballqp::TrustRegion::new(ballqp::Matrix::from_dense(1, vec![4.0])?, [1.0])?;
    /// assert!((model.sphere_step(2.0)?.x[0] + 2.0).abs() < 1e-14);
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::step`].
    pub fn sphere_step(&mut self, radius: f64) -> Result<Step> {
        self.solve(Region::sphere(radius), check_nonnegative("radius", radius))
    }

    /// The minimiser of ½xᵀAx + gᵀx + (σ/3)‖x‖³.
    ///
    /// ```
    /// let mut model = ballqp::TrustRegion::new(ballqp::Matrix::from_dense(1, vec![-2.0])?, [0.0])?;
    /// assert!((model.cubic_step(4.0)?.x[0].abs() - 0.5).abs() < 1e-12);
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::step`], or if σ is not positive.
    pub fn cubic_step(&mut self, sigma: f64) -> Result<Step> {
        self.solve(Region::Cubic(sigma), check_positive("sigma", sigma))
    }

    /// Takes a step's vectors back, for the next step to use.
    pub fn recycle(&mut self, step: Step) {
        self.workspace.recycle(step);
    }

    fn agree(&self, checked: Result<()>) -> Result<()> {
        self.workspace.space.finish(self.workspace.space.agree(checked))
    }

    /// `checked` is the verdict on the region.
    fn solve(&mut self, region: Region, checked: Result<()>) -> Result<Step> {
        let space = self.workspace.space.clone();
        let of_hessian = || {
            if self.is_checked {
                Ok(())
            } else {
                check_hessian(&self.hessian, self.gradient.len(), space.is_distributed())
            }
        };
        self.agree(checked.and_then(|()| self.settings.validate()).and_then(|()| of_hessian()))?;
        self.is_checked = true;
        space.check_same((
            StepSettings { observer: None, time_limit: None, ..self.settings },
            region,
            self.metric.is_some(),
            self.preconditioner.is_some(),
        ))?;
        space.finish(self.solve_checked(region)).inspect_err(|_| self.workspace.forget_hessian())
    }

    fn solve_checked(&mut self, region: Region) -> Result<Step> {
        let Self { settings, hessian, gradient, workspace, .. } = self;
        let maps = self.metric.as_ref().map_or(Maps::EUCLIDEAN, Maps::new);
        let preconditioner = self.preconditioner.as_mut().map(|inverse| &mut **inverse as &mut dyn Operator);
        let mut step =
            workspace.step(Operands { maps, ..Operands::new(hessian, preconditioner) }, gradient, region, settings)?;
        if let (Region::Round { radius, .. }, Some(length)) = (region, maps.exact_length(&step.x))
            && step.on_boundary
            && length > 0.0
        {
            stretch(&workspace.space, &mut step, gradient, radius / length);
        }
        Ok(step)
    }
}

fn check_hessian(hessian: &dyn Operator, dim: usize, is_distributed: bool) -> Result<()> {
    if let Entries::Foreign(foreign) = hessian.entries() {
        foreign.check()?;
    }
    check_operator(hessian, None, is_distributed)?;
    check_length("gradient", dim, hessian.dim())
}

/// Scales a step, and its value with it. The factor of an ill-conditioned metric measures lengths only roughly.
fn stretch(space: &Space, step: &mut Step, gradient: &[f64], factor: f64) {
    let slope = space.dot(&step.x, gradient);
    let value = factor * slope - factor * factor * (step.predicted_decrease + slope);
    step.lower_bound = step.lower_bound.map(|bound| bound + (value + step.predicted_decrease));
    step.predicted_decrease = -value;
    space.scale(&mut step.x, factor);
}

impl<H> fmt::Debug for TrustRegion<'_, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TrustRegion")
            .field("dim", &self.gradient.len())
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
