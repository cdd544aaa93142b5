//! A trust-region Newton method that stops only at second-order points (Conn, Gould and Toint, 2000, chapter 6).
//!
//! While the gradient is large, steps leave the probe out and follow a forcing sequence. Once it is small, the probe
//! either proves the Hessian nearly positive semidefinite, or finds the direction that leads off the saddle.

use std::cell::RefCell;
use std::ops::ControlFlow;

use crate::certify::rounding;
use crate::certify::verdict::SecondOrderTest;
use crate::error::{Error, Failure, Result, check_finite, check_nonnegative, check_positive, check_vector};
use crate::names::named_enum;
use crate::operator::scaled::Source;
use crate::operator::{Operator, try_from_fn};
use crate::sparse::matrix::check_dim;
use crate::sphere::question::Region;
use crate::step::workspace::Workspace;
use crate::step::{StepSettings, forcing};

/// The radius shrinks after a step that gains less than this share of its predicted decrease.
const POOR: f64 = 0.25;
/// It grows after a step to the boundary that gains more than this share.
const GOOD: f64 = 0.75;
/// A function whose value or argument passes this size is taken to be unbounded below. Its square is still finite.
const ENORMOUS: f64 = 1e100;

/// A smooth function. Any error ends the run, and comes back as [`Error::Callback`].
#[allow(clippy::missing_errors_doc)]
pub trait Objective {
    /// f(x). It may be NaN or infinite at a trial point, which is then refused.
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure>;

    /// Overwrites `gradient` with ∇f(x).
    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure>;

    /// Overwrites `product` with ∇²f(x)·v.
    fn hessian_product(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure>;

    /// Whether [`Self::precondition`] is implemented.
    fn has_preconditioner(&self) -> bool {
        false
    }

    /// Overwrites `product` with P(x)·v, where P(x) is symmetric, positive definite, and near the inverse of ∇²f(x) + σI. It
    /// changes the cost of the steps, and not their norm.
    fn precondition(&mut self, _x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        product.copy_from_slice(v);
        Ok(())
    }

    /// Called after each iteration. `Break` ends the run with [`Ending::Cancelled`].
    fn observe(&mut self, _so_far: &Minimum) -> Result<ControlFlow<()>, Failure> {
        Ok(ControlFlow::Continue(()))
    }
}

/// Settings of [`minimize`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewtonSettings {
    /// The largest ‖∇f‖ of a minimum, in the units of the gradient. Default 1e-6.
    pub gtol: f64,
    /// The first radius. Default 1.
    pub initial_radius: f64,
    /// The largest radius. Default infinite.
    pub max_radius: f64,
    /// A step is accepted if it gains more than this share of its predicted decrease. Below 0.25; default 0.1.
    pub eta: f64,
    /// The most steps, refused ones included. By default 200n, and at least 1,000.
    pub max_iterations: Option<u64>,
    /// Mebibytes for stored Krylov vectors. Default 1024.
    pub memory_mib: usize,
    /// Seeds the probe. Default 0.
    pub seed: u64,
}

impl Default for NewtonSettings {
    fn default() -> Self {
        let StepSettings { memory_mib, seed, .. } = StepSettings::default();
        Self {
            gtol: 1e-6,
            initial_radius: 1.0,
            max_radius: f64::INFINITY,
            eta: 0.1,
            max_iterations: None,
            memory_mib,
            seed,
        }
    }
}

named_enum! {
    /// Why [`minimize`] ended.
    Ending, "ending" {
        /// ‖∇f‖ ≤ gtol, and no eigenvalue of the Hessian lies below −√gtol, kept between −1e-3‖H‖ and −1e-7‖H‖.
        /// With a preconditioner the level is −gtol. That is wrong with probability below 1e-6.
        Converged = "converged",
        /// The steps ran out, or the probe's did.
        IterationLimit = "iteration_limit",
        /// No step changes x: `gtol` is below rounding level, or the derivatives are wrong.
        Stalled = "stalled",
        /// The value or the point passed 1e100 in size.
        Unbounded = "unbounded",
        /// [`Objective::observe`] asked to stop.
        Cancelled = "cancelled",
    }
}

/// The outcome of [`minimize`]. Only with [`Ending::Converged`] is it a minimum.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Minimum {
    /// Why the run ended.
    pub ending: Ending,
    /// The last accepted point.
    pub x: Vec<f64>,
    /// f(x).
    pub objective: f64,
    /// ∇f(x).
    pub gradient: Vec<f64>,
    /// Steps, refused ones included.
    pub iterations: u64,
    /// Calls of [`Objective::value`].
    pub values: u64,
    /// Calls of [`Objective::gradient`].
    pub gradients: u64,
    /// Calls of [`Objective::hessian_product`].
    pub products: u64,
}

/// Finds a local minimum from `start`. It does not stop at a saddle point.
///
/// ```
/// use ballqp::{Ending, Failure, Objective};
///
/// /// ¼x⁴ − ½x², whose gradient vanishes at the maximum x = 0.
/// struct Well;
///
/// impl Objective for Well {
///     fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
///         Ok(0.25 * x[0].powi(4) - 0.5 * x[0].powi(2))
///     }
///     fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
///         gradient[0] = x[0].powi(3) - x[0];
///         Ok(())
///     }
///     fn hessian_product(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
///         product[0] = (3.0 * x[0].powi(2) - 1.0) * v[0];
///         Ok(())
///     }
/// }
///
/// let minimum = ballqp::minimize(&mut Well, [0.0], &Default::default())?;
/// assert!(minimum.ending == Ending::Converged && (minimum.objective + 0.25).abs() < 1e-12);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If the settings cannot be used, a callback fails, f or ∇f is not finite at the start, or a product is not finite.
pub fn minimize(
    f: &mut (impl Objective + ?Sized),
    start: impl AsRef<[f64]>,
    settings: &NewtonSettings,
) -> Result<Minimum> {
    let mut at = begin(f, start.as_ref(), settings)?;
    let n = at.x.len();
    let gtol = settings.gtol;
    let test = SecondOrderTest { gtol };
    let limit = settings.max_iterations.unwrap_or((200 * n as u64).max(1000));
    let mut inner = StepSettings { memory_mib: settings.memory_mib, seed: settings.seed, ..StepSettings::default() };
    let mut workspace = Workspace::default();
    let space = workspace.space.clone();
    let mut trial_gradient = vec![0.0; n];
    let first_radius = settings.initial_radius.min(settings.max_radius);
    let mut radius = first_radius;
    let mut is_saddle = false;

    at.ending = loop {
        let size = space.norm(&at.gradient);
        let has_preconditioner = f.has_preconditioner();
        let shared = RefCell::new(&mut *f);
        let mut hessian = try_from_fn(n, |v, product| shared.borrow_mut().hessian_product(&at.x, v, product));
        let mut inverse = has_preconditioner
            .then(|| try_from_fn(n, |v, product| shared.borrow_mut().precondition(&at.x, v, product)));
        if test.is_stationary(size) && !is_saddle {
            let custom = inverse.as_mut().map(|inverse| inverse as &mut dyn Operator);
            let (is_convex, products) =
                workspace.is_nearly_convex(Source::Opaque(&mut hessian), custom, &inner, test)?;
            at.products += products;
            match is_convex {
                Some(true) => break Ending::Converged,
                Some(false) => (is_saddle, radius) = (true, radius.max(first_radius)),
                None => break Ending::IterationLimit,
            }
        }
        if at.iterations >= limit {
            break Ending::IterationLimit;
        }
        inner.probe = is_saddle;
        inner.tol = if is_saddle { 0.1 } else { forcing(size, gtol) };
        let custom = inverse.as_mut().map(|inverse| inverse as &mut dyn Operator);
        let mut step =
            workspace.step(Source::Opaque(&mut hessian), custom, &at.gradient, Region::ball(radius), &inner)?;
        let length = space.norm(&step.x);
        at.products += step.products;
        space.add(&mut step.x, 1.0, &at.x);
        if step.x == at.x || step.predicted_decrease <= 0.0 {
            break Ending::Stalled;
        }

        let value = f.value(&step.x).map_err(Error::from_failure)?;
        at.iterations += 1;
        at.values += 1;
        // Both decreases are raised by this, so that their ratio tends to 1 where f is all rounding error.
        let noise = rounding::in_function(at.objective);
        let mut ratio =
            if value.is_finite() { (at.objective - value + noise) / (step.predicted_decrease + noise) } else { 0.0 };
        if ratio > settings.eta {
            f.gradient(&step.x, &mut trial_gradient).map_err(Error::from_failure)?;
            at.gradients += 1;
            // Where f cannot tell two points apart, the gradient must.
            let is_better = at.objective - value > noise || is_saddle || space.norm(&trial_gradient) < size;
            if is_better && space.all_finite(&trial_gradient) {
                std::mem::swap(&mut at.x, &mut step.x);
                std::mem::swap(&mut at.gradient, &mut trial_gradient);
                at.objective = value;
                is_saddle = false;
                workspace.forget_hessian();
            } else {
                ratio = 0.0;
            }
        }
        if ratio < POOR {
            radius = 0.25 * length;
        } else if ratio > GOOD && step.on_boundary {
            radius = (2.0 * radius).min(settings.max_radius);
        }
        workspace.recycle(step);
        if f.observe(&at).map_err(Error::from_failure)?.is_break() {
            break Ending::Cancelled;
        }
        if at.objective < -ENORMOUS || radius > ENORMOUS {
            break Ending::Unbounded;
        }
    };
    Ok(at)
}

fn begin(f: &mut (impl Objective + ?Sized), start: &[f64], settings: &NewtonSettings) -> Result<Minimum> {
    check_nonnegative("gtol", settings.gtol)?;
    if !(0.0..POOR).contains(&settings.eta) {
        return Err(Error::invalid("eta", format!("is {}; it must be at least 0 and below {POOR}", settings.eta)));
    }
    check_positive("initial_radius", settings.initial_radius)?;
    check_positive("max_radius", settings.max_radius.clamp(f64::MIN, f64::MAX))?;
    check_dim(start.len()).map_err(|_| Error::invalid("start", format!("has {} entries", start.len())))?;
    check_vector("start", start, start.len())?;
    let objective = f.value(start).map_err(Error::from_failure)?;
    let mut gradient = vec![0.0; start.len()];
    check_finite("the value at the start", objective)?;
    f.gradient(start, &mut gradient).map_err(Error::from_failure)?;
    check_vector("the gradient at the start", &gradient, start.len())?;
    let ending = Ending::IterationLimit;
    let x = start.to_vec();
    Ok(Minimum { ending, x, objective, gradient, iterations: 0, values: 1, gradients: 1, products: 0 })
}
