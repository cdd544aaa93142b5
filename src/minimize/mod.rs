//! A trust-region Newton method that stops only at second-order points (Conn, Gould and Toint, 2000, chapter 6).
//!
//! | File | Job |
//! |---|---|
//! | `function` | f and its derivatives, whichever the caller has |
//! | `slopes`, `differences`, `roughness` | the gradient and the Hessian by differences, and the noise that sets their increments |
//! | `model` | the step within bounds; `dense` and `krylov` hold the Hessian for few and for many variables |
//! | `trial`, `radius` | whether a step is a gain, where f may carry noise, and how long the next may be |
//! | `saddle`, `curvature` | the second-order test, and the way off a saddle point |

mod curvature;
mod dense;
mod differences;
mod function;
mod krylov;
mod model;
mod objective;
mod radius;
mod roughness;
mod saddle;
mod slopes;
mod trial;

pub use objective::{Differences, Ending, Minimum, Missing, NewtonSettings, Objective, Stall};

use self::dense::Dense;
use self::function::{Borrowed, Function};
use self::krylov::Krylov;
use self::model::Model;
use self::radius::Radius;
use self::saddle::Saddles;
use self::trial::Trials;
use crate::certify::verdict::SecondOrderTest;
use crate::error::Result;

/// The model is dense up to the first of these dimensions, and up to the second once products alone prove wasteful.
const DENSE_DIMS: [usize; 2] = [50, 300];
/// Roughness is measured before the run ends, and at each power of two from this iteration on.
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
    let ending = function.evaluate_start().and_then(|()| descend(&mut function, settings));
    Ok(Minimum { ending: function.space.finish(ending)?, ..function.at })
}

fn descend(function: &mut Function, settings: &NewtonSettings) -> Result<Ending> {
    let space = &function.space.clone();
    let n = space.whole(function.dim());
    let [is_small, may_be_dense] = DENSE_DIMS.map(|most| n <= most && !space.is_spread());
    let limit = settings.max_iterations.unwrap_or((200 * n as u64).max(1000));

    let mut model: Box<dyn Model> =
        if is_small { Box::<Dense>::default() } else { Box::new(Krylov::new(function, settings)) };
    let mut saddles = Saddles::new(SecondOrderTest::new(settings.gtol, settings.curvature_tol));
    let mut trials = Trials::new(settings.eta);
    let mut radius = Radius::new(settings);
    loop {
        let is_stationary = saddles.test.is_stationary(space.norm(&function.free_gradient()));
        let is_due = function.at.iterations >= LONG_RUN && function.at.iterations.is_power_of_two();
        if (is_due || (is_stationary && saddles.escape.is_none())) && function.measure_roughness()? {
            model.forget();
            radius.restore_last_good();
            continue;
        }
        if is_stationary && saddles.is_minimum(&mut *model, function)? {
            return Ok(Ending::Converged);
        }
        if saddles.take_news() {
            radius.restore_first();
        }
        if function.at.iterations >= limit {
            return Ok(Ending::IterationLimit);
        }
        if model.is_wasteful() && may_be_dense {
            model = Box::new(Dense::thorough());
        }

        let mut proposal =
            saddles.step(function, radius.length)?.map_or_else(|| model.step(function, radius.length), Ok)?;
        let length = space.norm(&proposal.step).min(settings.max_radius);
        if length == settings.max_radius {
            space.normalize(&mut proposal.step);
            space.scale(&mut proposal.step, length);
        }
        let x = function.moved(1.0, &proposal.step);
        let is_step = proposal.decrease > 0.0 && space.distance(&x, &function.at.x) > 0.0;
        if !is_step || trials.has_stalled() {
            // The gradient may be all rounding error at a saddle point too.
            let is_renewed = (model.sharpen() | function.sharpen() | function.measure_roughness()?)
                || (trials.stall() == Stall::Noise && saddles.is_new_saddle(&mut *model, function)?);
            if !is_renewed {
                function.at.stall = Some(trials.stall());
                return Ok(Ending::Stalled);
            }
            model.forget();
            trials.renew_patience();
            radius.restore_last_good();
            continue;
        }

        let outcome = trials.try_step(&mut *model, function, &proposal, x)?;
        function.at.iterations += 1;
        radius.update(length, &outcome);
        if outcome.has_moved {
            saddles.escape = None;
        }
        if function.is_cancelled()? {
            return Ok(Ending::Cancelled);
        }
        if function.at.objective < -ENORMOUS || radius.length > ENORMOUS {
            return Ok(Ending::Unbounded);
        }
    }
}
