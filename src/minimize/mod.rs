//! A trust-region Newton method that stops only at second-order points (Conn, Gould and Toint, 2000, chapter 6).
//!
//! | File | Job |
//! |---|---|
//! | `function` | f and its derivatives, whichever the caller has |
//! | `slopes`, `differences` | the gradient and the Hessian's products by differences |
//! | `increments`, `roughness`, `calibration` | their increments, and the noise and truncation error that set those |
//! | `model` | the step within bounds; `dense` and `krylov` hold the Hessian for few and for many variables |
//! | `trial`, `radius` | whether a step is a gain, where f may carry noise, and how long the next may be |
//! | `saddle`, `curvature` | the second-order test, and the way off a saddle point |

mod calibration;
mod curvature;
mod dense_model;
mod differences;
mod function;
mod increments;
mod interface;
mod krylov_model;
mod model;
mod radius;
mod roughness;
mod saddle;
mod slopes;
mod trial;

pub use interface::{Differences, Ending, Minimum, Missing, NewtonSettings, Objective, Stall};

use self::dense_model::Dense;
use self::function::{Borrowed, Function};
use self::krylov_model::Krylov;
use self::model::{Model, Proposal};
use self::radius::Radius;
use self::saddle::{Point, Saddles};
use self::trial::Trials;
use crate::certify::verdict::SecondOrderTest;
use crate::error::Result;

/// Noise and the errors of differences are measured before the run ends, and at each power of two from this iteration on.
const LONG_RUN: u64 = 32;
/// A function whose value or argument passes this size is taken to be unbounded below. Its square is still finite.
const ENORMOUS: f64 = 1e100;

/// Finds a local minimum from `start`, which is first moved within the bounds. It does not stop at a saddle point.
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
/// If the settings cannot be used, the bounds cross, a callback fails, or f or a derivative is not finite at the start.
pub fn minimize(
    f: &mut (impl Objective + ?Sized),
    start: impl AsRef<[f64]>,
    settings: &NewtonSettings,
) -> Result<Minimum> {
    let mut objective = Borrowed(f);
    let mut function = Function::new(&mut objective, start.as_ref(), settings)?;
    let ending = function.evaluate_start().and_then(|()| Newton::new(&mut function, settings).run());
    Ok(Minimum { ending: function.space.finish(ending)?, ..function.at })
}

/// The state of one run.
struct Newton<'r, 'f> {
    function: &'r mut Function<'f>,
    settings: &'r NewtonSettings,
    model: Box<dyn Model>,
    saddles: Saddles,
    trials: Trials,
    radius: Radius,
    has_stalled_before: bool,
}

/// A step that the model expects to lower f.
struct Candidate {
    proposal: Proposal,
    length: f64,
    /// The point that it leads to.
    x: Vec<f64>,
}

impl<'r, 'f> Newton<'r, 'f> {
    fn new(function: &'r mut Function<'f>, settings: &'r NewtonSettings) -> Self {
        let model: Box<dyn Model> = match (dense_model::is_preferred(function), function.has_tiny_variable()) {
            (true, false) => Box::<Dense>::default(),
            // Secant updates would lend a tiny variable's huge curvature to the others.
            (true, true) => Box::new(Dense::thorough()),
            (false, _) => Box::new(Krylov::new(function, settings)),
        };
        let saddles = Saddles::new(SecondOrderTest::new(settings.gtol, settings.curvature_tol));
        let (trials, radius) = (Trials::new(settings.eta), Radius::new(settings));
        Self { function, settings, model, saddles, trials, radius, has_stalled_before: false }
    }

    /// The main loop. A pass that makes no iteration has used up a measurement or a remedy, and each point has only a few.
    fn run(mut self) -> Result<Ending> {
        // With f alone, the increments were checked with the first gradient.
        if self.function.has_gradient && self.function.has_tiny_variable() {
            self.measure_errors()?;
        }
        loop {
            if self.is_measurement_due() {
                self.measure_errors()?;
            }
            if self.is_stationary() {
                match self.examine_curvature()? {
                    Point::Minimum => return Ok(Ending::Converged),
                    Point::Undecided => return Ok(self.stall(Stall::Undecided)),
                    Point::Saddle => {}
                }
            }
            if self.function.at.iterations >= self.iteration_limit() {
                return Ok(Ending::IterationLimit);
            }
            let Some(candidate) = self.propose_step()? else {
                let has_recovered = self.recover_from_stall()?;
                if has_recovered {
                    continue;
                }
                let cause = if self.is_stationary() { Stall::Undecided } else { self.trials.stall() };
                return Ok(self.stall(cause));
            };
            self.try_step(candidate)?;
            let is_cancelled = self.function.report_iteration()?.is_break();
            if is_cancelled {
                return Ok(Ending::Cancelled);
            }
            if self.function.at.objective < -ENORMOUS || self.radius.length > ENORMOUS {
                return Ok(Ending::Unbounded);
            }
        }
    }

    fn iteration_limit(&self) -> u64 {
        let n = self.function.space.whole(self.function.dim());
        self.settings.max_iterations.unwrap_or((200 * n as u64).max(1000))
    }

    fn is_stationary(&self) -> bool {
        self.saddles.test.is_stationary(self.function.space.norm(&self.function.free_gradient()))
    }

    fn is_measurement_due(&self) -> bool {
        let iterations = self.function.at.iterations;
        let is_scheduled = iterations >= LONG_RUN && iterations.is_power_of_two();
        let may_end = self.is_stationary() && !self.saddles.has_escape();
        is_scheduled || may_end
    }

    /// Measures the noise and the errors of differences, once in an iteration, and tells whether the derivatives have changed.
    fn measure_errors(&mut self) -> Result<bool> {
        let has_new_noise = self.function.measure_roughness()?;
        let has_new_increments = self.function.calibrate_products(self.saddles.test)?;
        let has_changed = has_new_noise || has_new_increments;
        if has_changed {
            self.model.forget();
            self.radius.restore_last_good();
        }
        Ok(has_changed)
    }

    /// Tests the Hessian at the present point. The first step off a saddle gets at least the first radius.
    fn examine_curvature(&mut self) -> Result<Point> {
        let point = self.saddles.examine(&mut *self.model, self.function)?;
        if self.saddles.has_untried_escape() {
            self.radius.restore_first();
        }
        Ok(point)
    }

    /// The step off a saddle, or else the model's. `None` if it promises nothing, or if the last steps have made no progress.
    fn propose_step(&mut self) -> Result<Option<Candidate>> {
        if self.trials.has_stalled() {
            return Ok(None);
        }
        let function = &mut *self.function;
        let is_wasteful = self.model.review_cost(function)?;
        if is_wasteful && dense_model::is_affordable(function) {
            self.model = Box::new(Dense::thorough());
        }
        let mut proposal = match self.saddles.step(function, self.radius.length)? {
            Some(escape) => escape,
            None => self.model.step(function, self.radius.length)?,
        };
        let space = &function.space;
        let length = space.norm(&proposal.step).min(self.settings.max_radius);
        if length == self.settings.max_radius {
            space.normalize(&mut proposal.step);
            space.scale(&mut proposal.step, length);
        }
        let x = function.moved(1.0, &proposal.step);
        let is_step = proposal.decrease > 0.0 && space.distance(&x, &function.at.x) > 0.0;
        Ok(is_step.then_some(Candidate { proposal, length, x }))
    }

    /// One iteration: moves to the candidate if f falls enough, and updates the radius.
    fn try_step(&mut self, Candidate { proposal, length, x }: Candidate) -> Result<()> {
        let outcome = self.trials.try_step(&mut *self.model, self.function, &proposal, x)?;
        self.function.at.iterations += 1;
        self.radius.update(length, &outcome);
        if outcome.has_moved {
            self.saddles.forget_escape();
        }
        Ok(())
    }

    /// Applies the remedies for a stall that are left, and tells whether there was one.
    fn recover_from_stall(&mut self) -> Result<bool> {
        let has_finer_steps = self.model.sharpen();
        let has_finer_products = self.function.sharpen();
        let has_new_derivatives = self.measure_errors()?;
        let is_first_stall = !self.has_stalled_before;
        self.has_stalled_before = true;
        if is_first_stall {
            // The radius may have collapsed on the errors of a rough model, or on the rounding in one stiff variable.
            self.radius.restore_first();
        }
        if has_finer_products || has_new_derivatives {
            self.saddles.forget_escape();
        }
        let mut has_recovered = is_first_stall || has_finer_steps || has_finer_products || has_new_derivatives;
        // The gradient may be all rounding error at a saddle point too.
        if !has_recovered && self.trials.stall() == Stall::Noise {
            let is_new_point = self.saddles.note_stall(self.function.at.objective);
            if is_new_point {
                has_recovered = self.examine_curvature()? == Point::Saddle;
            }
        }
        if has_recovered {
            self.model.forget();
            self.trials.renew_patience();
            self.radius.restore_last_good();
        }
        Ok(has_recovered)
    }

    fn stall(&mut self, cause: Stall) -> Ending {
        self.function.at.stall = Some(cause);
        Ending::Stalled
    }
}
