//! The step as users call it: in one line, or from a model that is kept between steps.

use std::cell::RefCell;
use std::fmt;

use super::equations::StepEquations;
use super::workspace::Workspace;
use super::{Step, StepSettings};
use crate::LinearConstraint;
use crate::context::{Ranks, Space};
use crate::error::{Error, Result, check_length, check_nonnegative, check_positive, check_vector};
use crate::operator::{
    Entries, IntoOperator, Maps, Metric, NoQuadratic, Operator, RectangularOperator, check_least_squares,
    check_operator,
};
use crate::setup::Operands;
use crate::spectrum::Measure;
use crate::sphere::Region;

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

/// A solver for an optimiser's sequence of steps on the model ½xᵀAx + gᵀx. It keeps its Krylov spaces between them.
///
/// A new radius reuses those spaces, and a smaller one usually costs no product. A new gradient keeps the probe (the
/// Lanczos run from a random start that bounds the lowest eigenvalue), and a new Hessian keeps the buffers.
///
/// If steps are handed back through [`recycle`](Self::recycle), no vector of length n is allocated, unless the Krylov
/// space outgrows the earlier ones, Lanczos is slow, or the data are badly scaled. In the last two cases a step with
/// the probe and no `max_products` may switch to another method, as [`Method::Auto`](crate::Method::Auto) does.
///
/// An sprs or faer Hessian is multiplied in place, with no copy. A [`Matrix`](crate::Matrix) has the faster product.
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
    /// Whether the Hessian has been validated, and the metric suited to it, since the caller last could change either.
    is_checked: bool,
    gradient: Vec<f64>,
    /// The matrix and the target of the model's least-squares term, if it has one.
    squares: Option<(Box<dyn RectangularOperator + Send + 'a>, Vec<f64>)>,
    /// The metric B in which the length of a step is measured. `None` for the Euclidean norm.
    metric: Option<RefCell<Metric<'a>>>,
    /// The caller's own preconditioner, as an operator that applies the approximate inverse.
    preconditioner: Option<Box<dyn Operator + Send + 'a>>,
    workspace: Workspace,
}

impl<'a> TrustRegion<'a, NoQuadratic> {
    /// Creates the model m(x) = ½‖Bx − d‖² with B = `matrix` and d = `target`. For a Jacobian B and the residuals −d,
    /// its step is that of Levenberg and Marquardt. The proof needs no probe, and a smaller radius costs one product.
    ///
    /// ```
    /// let matrix = ballqp::RectangularMatrix::from_dense(3, 2, vec![1.0, 0.0, 0.0, 1.0, 0.0, 0.0])?;
    /// let step = ballqp::TrustRegion::least_squares(&matrix, [3.0, 4.0, 2.0])?.step(1.0)?;
    /// assert!(step.proven && (step.objective - 10.0).abs() < 1e-12 && (step.multiplier - 4.0).abs() < 1e-12);
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the target is not finite, or has not one entry for each row.
    pub fn least_squares(matrix: impl RectangularOperator + Send + 'a, target: impl AsRef<[f64]>) -> Result<Self> {
        Self::least_squares_across(None, matrix, target)
    }

    /// Creates a model ½‖Bx − d‖² whose vectors are distributed over MPI `ranks`, as [`Self::across`] does.
    ///
    /// # Errors
    /// If, on any rank, the target does not fit the matrix, or the matrix is not a pair of callbacks.
    pub fn least_squares_across(
        ranks: Option<&Ranks>,
        matrix: impl RectangularOperator + Send + 'a,
        target: impl AsRef<[f64]>,
    ) -> Result<Self> {
        let mut model = Self::across(ranks, NoQuadratic(matrix.columns()), vec![0.0; matrix.columns()])?;
        model.set_least_squares(matrix, target).map(|()| model)
    }
}

impl<'a, H: Operator> TrustRegion<'a, H> {
    /// Creates the model ½xᵀAx + gᵀx with A = `hessian` and g = `gradient`. `hessian` is any [`Operator`], or a closure
    /// for y ← Ax.
    ///
    /// # Errors
    /// If the data are not finite, a stored Hessian is not symmetric, or the lengths differ.
    pub fn new<Marker>(hessian: impl IntoOperator<Marker, Operator = H>, gradient: impl AsRef<[f64]>) -> Result<Self> {
        Self::across(None, hessian, gradient)
    }

    /// Creates a model ½xᵀAx + gᵀx whose rows are distributed over MPI `ranks`, from this process's rows of the Hessian
    /// and the gradient. Every rank must make every later call. With `None` this is [`Self::new`].
    ///
    /// # Errors
    /// If, on any rank, the data are not finite, the lengths differ, or the Hessian is not a callback.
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
        Ok(Self {
            settings,
            hessian,
            is_checked: true,
            gradient,
            squares: None,
            metric: None,
            preconditioner: None,
            workspace,
        })
    }

    /// Replaces the gradient g. In a least-squares model, gᵀx is added to ½‖Bx − d‖².
    ///
    /// # Errors
    /// If the gradient has the wrong length or is not finite. The model is then unchanged.
    pub fn set_gradient(&mut self, gradient: impl AsRef<[f64]>) -> Result<()> {
        self.agree(check_vector("gradient", gradient.as_ref(), self.gradient.len()))?;
        self.gradient.copy_from_slice(gradient.as_ref());
        self.workspace.forget_gradient();
        Ok(())
    }

    /// Gives the model the term ½‖Bx − d‖², in place of any that it had. Call this too when the data behind its
    /// callbacks have changed. A step of such a model has no [`Step::negative_curvature`].
    ///
    /// # Errors
    /// If the number of columns differs, or the target does not fit the matrix. The model is then unchanged.
    pub fn set_least_squares(
        &mut self,
        matrix: impl RectangularOperator + Send + 'a,
        target: impl AsRef<[f64]>,
    ) -> Result<()> {
        let is_distributed = self.workspace.space.is_distributed();
        self.agree(check_least_squares(&matrix, target.as_ref(), self.gradient.len(), is_distributed))?;
        self.squares = Some((Box::new(matrix), target.as_ref().to_vec()));
        self.workspace.wants_direction = false;
        self.workspace.forget_hessian();
        Ok(())
    }

    /// Replaces the target d of the least-squares term, and keeps any decomposition of B.
    ///
    /// # Errors
    /// If there is no such term, or the target is not finite or has not one entry for each row. The model is then
    /// unchanged.
    pub fn set_target(&mut self, target: impl AsRef<[f64]>) -> Result<()> {
        let (target, is_distributed) = (target.as_ref(), self.workspace.space.is_distributed());
        let check = |(matrix, _): &(Box<dyn RectangularOperator + Send>, _)| {
            check_least_squares(matrix, target, self.gradient.len(), is_distributed)
        };
        self.agree(
            self.squares.as_ref().map_or(Err(Error::invalid("target", "the model has no least-squares term")), check),
        )?;
        self.squares.iter_mut().for_each(|(_, known)| known.copy_from_slice(target));
        self.workspace.forget_gradient();
        Ok(())
    }

    /// Replaces the Hessian by one of the same dimension. The new Hessian is checked at the next step.
    pub fn set_hessian<Marker>(&mut self, hessian: impl IntoOperator<Marker, Operator = H>) {
        *self.hessian_mut() = hessian.into_operator(self.gradient.len());
    }

    /// Borrows the Hessian to change it in place, and discards what earlier steps learnt of it. Call this too when the
    /// data that a closure multiplies by have changed.
    pub fn hessian_mut(&mut self) -> &mut H {
        self.is_checked = false;
        self.workspace.forget_hessian();
        &mut self.hessian
    }

    /// Measures the length of steps in the metric B, so that ‖x‖² = xᵀBx and (A + μB)x = −g. `None` restores the
    /// Euclidean norm.
    ///
    /// # Errors
    /// If the metric's dimension is wrong, or if it is not diagonal in a model across ranks. The model is then
    /// unchanged.
    pub fn set_metric(&mut self, metric: impl Into<Option<Metric<'a>>>) -> Result<()> {
        let metric = metric.into();
        let is_distributed = self.workspace.space.is_distributed();
        self.agree(metric.as_ref().map_or(Ok(()), |metric| metric.check(self.gradient.len(), is_distributed)))?;
        self.metric = metric.map(RefCell::new);
        self.is_checked = false;
        self.workspace.forget_metric();
        Ok(())
    }

    /// Makes later steps meet the equations Cx = b of these `tables`. With no tables, the steps are free again. The
    /// next step factors the equations, and that factor serves every later Hessian, gradient and radius.
    ///
    /// A step is then an error if the equations have no solution within its radius. It takes one more product, and
    /// gives their multipliers.
    ///
    /// ```
    /// let hessian = ballqp::Matrix::from_dense(2, vec![-1.0, 0.0, 0.0, 1.0])?;
    /// let mut model = ballqp::TrustRegion::new(&hessian, [0.0, 0.0])?;
    /// model.set_constraints([ballqp::LinearConstraint::from_dense(2, [0.0, 1.0])?.equals([0.6])])?;
    /// let step = model.step(1.0)?;
    /// assert!(step.proven && (step.x[0].abs() - 0.8).abs() < 1e-9 && (step.row_multipliers[0] + 1.2).abs() < 1e-9);
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// If a table cannot be used or holds an inequality, or the model runs across ranks. The model is then unchanged.
    pub fn set_constraints(&mut self, tables: impl IntoIterator<Item = LinearConstraint>) -> Result<()> {
        let (tables, is_distributed) = (Vec::from_iter(tables), self.workspace.space.is_distributed());
        let space = &self.workspace.space;
        let equations = space.finish(space.agree(StepEquations::new(&tables, self.gradient.len(), is_distributed)))?;
        self.workspace.set_equations(equations);
        Ok(())
    }

    /// Sets the caller's own preconditioner for later steps, as in
    /// [`Problem::preconditioner`](crate::Problem::preconditioner). If `inverse` is a closure, its data may change
    /// whenever the Hessian does.
    ///
    /// # Errors
    /// If the preconditioner's dimension is wrong. The model is then unchanged.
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

    /// Removes the preconditioner that [`Self::set_preconditioner`] gave.
    pub fn remove_preconditioner(&mut self) {
        // This collective call matches the one in `set_preconditioner`, in case another rank calls that instead. The
        // next step then reports that the ranks differ.
        drop(self.agree(Ok(())));
        self.preconditioner = None;
        self.workspace.forget_hessian();
    }

    /// The trust-region step: the minimiser of ½xᵀAx + gᵀx in ‖x‖ ≤ radius.
    ///
    /// # Errors
    /// If the radius is negative, the settings or the Hessian cannot be used, or a callback fails.
    pub fn step(&mut self, radius: f64) -> Result<Step> {
        self.solve(Region::ball(radius), check_nonnegative("radius", radius))
    }

    /// The minimiser of ½xᵀAx + gᵀx on the sphere ‖x‖ = radius. Its multiplier and predicted decrease may be negative.
    ///
    /// ```
    /// let mut model = ballqp::TrustRegion::new(ballqp::Matrix::from_dense(1, vec![4.0])?, [1.0])?;
    /// assert!((model.sphere_step(2.0)?.x[0] + 2.0).abs() < 1e-14);
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the radius is negative, the settings or the Hessian cannot be used, or a callback fails.
    pub fn sphere_step(&mut self, radius: f64) -> Result<Step> {
        self.solve(Region::sphere(radius), check_nonnegative("radius", radius))
    }

    /// The cubic-regularisation step: the minimiser of ½xᵀAx + gᵀx + (σ/3)‖x‖³, where σ is `sigma`.
    ///
    /// ```
    /// let mut model = ballqp::TrustRegion::new(ballqp::Matrix::from_dense(1, vec![-2.0])?, [0.0])?;
    /// assert!((model.cubic_step(4.0)?.x[0].abs() - 0.5).abs() < 1e-12);
    /// # Ok::<(), ballqp::Error>(())
    /// ```
    ///
    /// # Errors
    /// If σ is not positive, the settings or the Hessian cannot be used, or a callback fails.
    pub fn cubic_step(&mut self, sigma: f64) -> Result<Step> {
        self.solve(Region::Cubic(sigma), check_positive("sigma", sigma))
    }

    /// Takes back the vectors of a finished step, so that the next step need not allocate its own.
    pub fn recycle(&mut self, step: Step) {
        self.workspace.recycle(step);
    }

    /// Returns an error on every MPI rank if `checked` is an error on any. All ranks must call it.
    fn agree(&self, checked: Result<()>) -> Result<()> {
        self.workspace.space.finish(self.workspace.space.agree(checked))
    }

    /// Validates the inputs on all ranks, and computes the step in `region`. `region_check` is the result of validating
    /// the radius or the cubic weight.
    fn solve(&mut self, region: Region, region_check: Result<()>) -> Result<Step> {
        let space = self.workspace.space.clone();
        let mut checked = region_check.and_then(|()| self.settings.validate());
        if checked.is_ok() && !self.is_checked {
            checked = check_hessian(&self.hessian, self.gradient.len(), space.is_distributed());
        }
        self.agree(checked)?;
        if !self.is_checked
            && let Some(metric) = &mut self.metric
            && let Some(suited) = metric.get_mut().suited_to(self.hessian.entries())?
        {
            *metric = RefCell::new(suited);
            self.workspace.forget_metric();
        }
        self.is_checked = true;
        // All ranks must ask for the same step. Only the observer and the time limit may differ.
        let shared_settings = StepSettings { observer: None, time_limit: None, ..self.settings };
        space.check_same((shared_settings, region, self.metric.is_some(), self.preconditioner.is_some()))?;
        space.finish(self.solve_checked(region)).inspect_err(|_| self.workspace.forget_hessian())
    }

    /// Computes the step in `region`, from inputs that have been validated.
    fn solve_checked(&mut self, region: Region) -> Result<Step> {
        let Self { settings, hessian, gradient, workspace, .. } = self;
        let maps = self.metric.as_ref().map_or(Maps::EUCLIDEAN, Maps::new);
        let preconditioner = self.preconditioner.as_mut().map(|inverse| &mut **inverse as &mut dyn Operator);
        let squares =
            self.squares.as_mut().map(|(matrix, target)| (&mut **matrix as &mut dyn RectangularOperator, &target[..]));
        let operands = Operands::new(hessian, preconditioner).with_squares(squares).under(maps);
        let mut step = workspace.step(operands, gradient, region, settings)?;
        // The factor R of an ill-conditioned metric gives ‖Rx‖ = radius only roughly, so rescale to √(xᵀBx) = radius.
        // That would take a step off its equations, and could swamp a small least-squares residual.
        if let (Region::Round { radius, .. }, Some(length)) = (region, maps.exact_length(&step.x))
            && step.on_boundary
            && length > 0.0
            && step.row_multipliers.is_empty()
            && self.squares.is_none()
        {
            scale_step(&workspace.space, &mut step, gradient, radius / length);
        }
        Ok(step)
    }
}

/// Returns an error unless the Hessian has dimension `dim` and, if it is an sprs or faer matrix, is square, finite and
/// symmetric. Across MPI ranks it must be a callback.
fn check_hessian(hessian: &dyn Operator, dim: usize, is_distributed: bool) -> Result<()> {
    if let Entries::Foreign(foreign) = hessian.entries() {
        foreign.check()?;
    }
    check_operator(hessian, None, is_distributed)?;
    check_length("gradient", dim, hessian.dim())
}

/// Multiplies the step x by `factor`, updates its predicted decrease, and moves its lower bound by the change in value.
fn scale_step(space: &Space, step: &mut Step, gradient: &[f64], factor: f64) {
    let slope = space.dot(&step.x, gradient);
    // m(tx) = t·gᵀx + t²·½xᵀAx, where ½xᵀAx = −(predicted_decrease + gᵀx).
    let value = factor * slope - factor * factor * (step.predicted_decrease + slope);
    step.lower_bound = step.lower_bound.map(|bound| bound + (value + step.predicted_decrease));
    (step.objective, step.predicted_decrease) = (value, -value);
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
