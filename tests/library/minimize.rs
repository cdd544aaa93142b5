//! The Newton minimiser.

use ballqp::{Ending, Failure, Minimum, NewtonSettings, Objective, minimize};

use crate::checker::assert_near;

/// Σ term(i, xᵢ), where `term` also gives its first two derivatives.
struct Separable<F>(F);

impl<F: Fn(usize, f64) -> [f64; 3]> Objective for Separable<F> {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        Ok((0..x.len()).map(|i| self.0(i, x[i])[0]).sum())
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        (0..x.len()).for_each(|i| gradient[i] = self.0(i, x[i])[1]);
        Ok(())
    }

    fn hessian_product(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        (0..x.len()).for_each(|i| product[i] = self.0(i, x[i])[2] * v[i]);
        Ok(())
    }
}

fn run(start: &[f64], term: impl Fn(usize, f64) -> [f64; 3]) -> Minimum {
    minimize(&mut Separable(term), start, &NewtonSettings::default()).unwrap()
}

#[test]
fn ridges_and_saddles_are_left() {
    let d = |i: usize| if i == 0 { -1.0 } else { 1.0 + i as f64 / 1000.0 };
    for others in [1.0, 0.0] {
        let start: Vec<_> = (0..1000).map(|i| if i == 0 { 0.0 } else { others }).collect();
        let found =
            run(&start, |i, x| [0.5 * d(i) * x * x + 0.25 * x.powi(4), d(i) * x + x.powi(3), d(i) + 3.0 * x * x]);
        assert_eq!(found.ending, Ending::Converged);
        assert_near(found.objective, -0.25, 1e-10);
    }
}

#[test]
fn a_trial_point_with_no_value_is_refused() {
    let refused = std::cell::Cell::new(false);
    let found = run(&[20.0], |_, x| {
        refused.set(refused.get() || x < 0.0);
        [x - x.ln(), 1.0 - 1.0 / x, 1.0 / (x * x)]
    });
    assert!(refused.get() && found.ending == Ending::Converged);
    assert_near(found.x[0], 1.0, 1e-5);
}

#[test]
fn failures_are_told_apart() {
    assert_eq!(run(&[0.0], |_, x| [-x * x, -2.0 * x, -2.0]).ending, Ending::Unbounded);
    assert_eq!(run(&[1.0], |_, x| [x * x, -2.0 * x, 2.0]).ending, Ending::Stalled);
    assert!(minimize(&mut Separable(|_, _| [f64::NAN; 3]), [1.0], &NewtonSettings::default()).is_err());
}

#[test]
fn a_flat_function_is_at_its_minimum() {
    assert_eq!(run(&[1.0, 2.0], |_, _| [3.0, 0.0, 0.0]).ending, Ending::Converged);
}
