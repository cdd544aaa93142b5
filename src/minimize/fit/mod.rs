//! Nonlinear least squares: the minimiser's loop on the cost ½Σρ(rᵢ²), with a Gauss-Newton model.
//!
//! The loop runs in the variables z = Dx, where D holds the largest norm that each column of the Jacobian has had
//! (Moré, 1978). The entries of D are powers of two, so a change of D moves no point.
//!
//! | File | Job |
//! |---|---|
//! | `statement` | the public types |
//! | `loss` | the robust losses ρ, and the weights that they give the residuals |
//! | `cost` | the cost and its gradient as the loop's objective, with the Jacobian behind them |
//! | `jacobian`, `columns` | the weighted and scaled Jacobian, and its columns by finite differences |
//! | `gauss_newton` | the model: its step, and its stopping tests |

mod columns;
mod cost;
mod gauss_newton;
mod jacobian;
mod loss;
mod statement;

pub use self::loss::Loss;
pub use self::statement::{Fit, FitSettings, FitTest, Residuals};

use std::cell::RefCell;

use self::cost::{Cost, SharedCost};
use self::gauss_newton::GaussNewton;
use super::function::{Form, Function};
use super::{Ending, Newton, NewtonSettings};
use crate::error::Result;

/// A step is accepted if it gains this share of what the model predicts. Any gain is worth its evaluation.
const ACCEPTED_RATIO: f64 = 1e-4;

/// Finds a local minimum of the cost ½Σrᵢ(x)², or of a robust form of it, within the bounds in `settings`. The method
/// is that of Levenberg and Marquardt, with a trust region.
///
/// A start outside the bounds is moved onto them. A run that fails to converge is not an error, so check
/// [`Fit::ending`]. There is no test for a saddle point.
///
/// ```
/// // Fit y = b₀·exp(b₁t) to three points of 2·exp(−t).
/// let times = [0.0, 1.0, 2.0_f64];
/// let mut misfits = |b: &[f64]| times.iter().map(|t| b[0] * (b[1] * t).exp() - 2.0 * (-t).exp()).collect::<Vec<_>>();
/// let fit = ballqp::least_squares(&mut misfits, [1.0, 0.0], &Default::default())?;
/// assert!(fit.ending == ballqp::Ending::Converged && (fit.x[0] - 2.0).abs() < 1e-9 && (fit.x[1] + 1.0).abs() < 1e-9);
/// # Ok::<(), ballqp::Error>(())
/// ```
///
/// # Errors
/// If a setting is out of range, the bounds cross, a callback fails or returns another size than before, or a residual
/// or a derivative is not finite at the start.
pub fn least_squares(residuals: &mut dyn Residuals, start: impl AsRef<[f64]>, settings: &FitSettings) -> Result<Fit> {
    let start = start.as_ref();
    settings.validate(start.len())?;
    let mut newton = NewtonSettings {
        // The model has its own stopping tests, and its own limit.
        gtol: 0.0,
        max_iterations: Some(u64::MAX),
        eta: ACCEPTED_RATIO,
        lower: settings.lower.clone(),
        upper: settings.upper.clone(),
        ..NewtonSettings::default()
    };
    let cost = RefCell::new(Cost::new(residuals, start, settings));
    let mut objective = SharedCost(&cost);
    let mut function = Function::new(&mut objective, start, &newton)?;
    function.form = Form::SumOfSquares;
    function.evaluate_start()?;
    let mut model = GaussNewton::new(&cost, &mut function, settings)?;
    newton.initial_radius = model.first_radius(&function);

    let mut ending = Newton::new(&mut function, &newton, Some(&mut model)).run()?;
    if ending == Ending::Stalled && model.is_at_noise(&function) {
        (ending, function.at.stall) = (Ending::Converged, None);
    }
    cost.borrow().describe(&function.at, ending, model.passed.filter(|_| ending == Ending::Converged))
}
