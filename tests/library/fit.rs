//! Nonlinear least squares, on residuals whose minimisers are known in closed form.

use ballqp::{
    Ending, Failure, FitSettings, Loss, RectangularMatrix, RectangularOperator, Residuals, Stall, least_squares,
};

use crate::checker::assert_near;

/// Rosenbrock's residuals 10(v − u²) and 1 − u for each pair (u, v) of variables. They vanish where all are 1.
fn valleys(x: &[f64]) -> Vec<f64> {
    x.chunks(2).flat_map(|pair| [10.0 * (pair[1] - pair[0] * pair[0]), 1.0 - pair[0]]).collect()
}

/// The Jacobian of [`valleys`].
fn slopes(x: &[f64]) -> RectangularMatrix {
    let entries = (0..x.len()).step_by(2).flat_map(|i| [(i, i, -20.0 * x[i]), (i, i + 1, 10.0), (i + 1, i, -1.0)]);
    RectangularMatrix::from_triplets(x.len(), x.len(), entries).unwrap()
}

/// [`valleys`], with the Jacobian that a function gives.
struct WithJacobian(fn(&[f64]) -> RectangularMatrix);

impl Residuals for WithJacobian {
    fn residuals(&mut self, x: &[f64]) -> Result<Vec<f64>, Failure> {
        Ok(valleys(x))
    }

    fn jacobian(&mut self, x: &[f64]) -> Result<Box<dyn RectangularOperator>, Failure> {
        Ok(Box::new((self.0)(x)))
    }
}

#[test]
fn a_curved_valley_is_followed_to_its_end_or_to_a_bound() {
    for n in [2, 2000] {
        for (upper, end) in [(f64::INFINITY, [1.0, 1.0]), (0.5, [0.5, 0.25])] {
            let mut settings = FitSettings::default();
            settings.upper = Some([upper, f64::INFINITY].repeat(n / 2));
            settings.sparsity = Some(slopes(&vec![1.0; n]));
            let mut calls = 0;
            let mut within_bounds = |x: &[f64]| {
                assert!(x.iter().step_by(2).all(|&u| u <= upper));
                calls += 1;
                valleys(x)
            };
            for residuals in [&mut within_bounds as &mut dyn Residuals, &mut WithJacobian(slopes)] {
                let fit = least_squares(residuals, [-1.2, 1.0].repeat(n / 2), &settings).unwrap();
                assert_eq!(fit.ending, Ending::Converged);
                fit.x.iter().zip(end.iter().cycle()).for_each(|(&x, &end)| assert_near(x, end, 1e-7));
            }
            assert!(calls < 200, "{calls}");
        }
    }
}

/// The data are those of the model itself, so the parameters are to come back whatever their units.
#[test]
fn differences_shrink_with_a_small_parameter() {
    let model = |b: &[f64], t: f64| (b[0] + b[1] * t) / (1.0 + b[2] * t.powi(3));
    let (truth, times) = ([2.0, 0.01, 3e-9], (0..40).map(|i| 25.0 * f64::from(i)));
    let mut residuals = |b: &[f64]| times.clone().map(|t| model(b, t) - model(&truth, t)).collect::<Vec<_>>();
    let fit = least_squares(&mut residuals, [10.0, 0.1, 1e-7], &FitSettings::default()).unwrap();
    fit.x.iter().zip(truth).for_each(|(&b, truth)| assert_near(b, truth, 1e-8 * truth));
}

/// Exact data again, where one variable is far larger than the change that matters in it, or than the others.
#[test]
fn no_offset_or_unit_ends_a_fit_early() {
    let peak = |b: &[f64], t: f64| b[0] * (-((t - b[1]) / b[2]).powi(2)).exp();
    let times = || (-25..25).map(|i| 1e6 + 0.4 * f64::from(i));
    let mut late_peak = |b: &[f64]| times().map(|t| peak(b, t) - peak(&[3.0, 1e6 + 1.0, 2.0], t)).collect::<Vec<_>>();
    let cases: [(&mut dyn Residuals, &[f64], &[f64]); 4] = [
        (&mut late_peak, &[1.0, 1e6, 3.0], &[3.0, 1e6 + 1.0, 2.0]),
        (&mut |b: &[f64]| vec![b[0] - 1e12, b[1].exp() - 2.0], &[1e12, 5.0], &[1e12, 2f64.ln()]),
        (&mut |b: &[f64]| vec![b[0] - 1e12, b[1] - 1.0], &[0.0, 0.0], &[1e12, 1.0]),
        (&mut |b: &[f64]| valleys(b).iter().map(|r| 1e110 * r).collect::<Vec<_>>(), &[-1.2, 1.0], &[1.0, 1.0]),
    ];
    for (residuals, start, truth) in cases {
        let fit = least_squares(residuals, start, &FitSettings::default()).unwrap();
        assert_eq!(fit.ending, Ending::Converged, "{truth:?}");
        fit.x.iter().zip(truth).for_each(|(&b, &truth)| assert_near(b, truth, 1e-8 * truth));
    }
}

/// Under Huber's loss the outlier pulls with the force 1, which the four others balance at 1/4 from their mean.
#[test]
fn a_robust_loss_limits_the_pull_of_an_outlier() {
    for (loss, location) in [(Loss::Linear, 20.0), (Loss::Huber, 0.25)] {
        let mut settings = FitSettings::default();
        settings.loss = loss;
        let mut residuals = |b: &[f64]| [-0.5, -0.25, 0.25, 0.5, 100.0].map(|y| b[0] - y).to_vec();
        let fit = least_squares(&mut residuals, [50.0], &settings).unwrap();
        assert_eq!(fit.ending, Ending::Converged);
        assert_near(fit.x[0], location, 1e-6);
    }
}

#[test]
fn a_run_that_falls_short_says_why() {
    let mut settings = FitSettings::default();
    let negated = |x: &[f64]| RectangularMatrix::from_dense(2, 2, vec![20.0 * x[0], -10.0, 1.0, 0.0]).unwrap();
    let wrong = least_squares(&mut WithJacobian(negated), [-1.2, 1.0], &settings).unwrap();
    assert_eq!((wrong.ending, wrong.stall), (Ending::Stalled, Some(Stall::Mismatch)));
    settings.max_evaluations = Some(4);
    let short = least_squares(&mut valleys, [-1.2, 1.0], &settings).unwrap();
    assert!(short.ending == Ending::IterationLimit && short.evaluations == 4 && short.residuals == valleys(&short.x));
}

#[test]
fn bad_input_is_refused() {
    let refusal = |residuals: &mut dyn Residuals| {
        least_squares(residuals, [0.0, 0.0], &FitSettings::default()).unwrap_err().to_string()
    };
    assert!(refusal(&mut |_: &[f64]| vec![f64::NAN]).contains("at the start"));
    assert!(refusal(&mut |x: &[f64]| vec![1.0; 1 + usize::from(x[0] != 0.0)]).contains("there are 2, but were 1"));
    assert!(refusal(&mut WithJacobian(|_| slopes(&[1.0; 4]))).contains("is 4 × 4"));
}
