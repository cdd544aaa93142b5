//! The Newton minimiser.

use ballqp::{
    Differences, Ending, Failure, LinearConstraint, Minimum, Missing, NewtonSettings, Objective, Stall, minimize,
};

use crate::checker::assert_near;
use crate::sparse_case::Sparse;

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
    let wrong = run(&[1.0], |_, x| [x * x, -2.0 * x, 2.0]);
    assert_eq!((wrong.ending, wrong.stall), (Ending::Stalled, Some(Stall::Mismatch)));
    assert_eq!(run(&[1.0], |_, x| [if x < 0.5 { f64::NAN } else { x }, 1.0, 0.0]).stall, Some(Stall::Undefined));
    // No double is the root of this gradient.
    let rounded =
        run(&[3.0], |_, x| [1e12 * (x * x - 2.0).powi(2), 4e12 * (x * x - 2.0) * x, 4e12 * (3.0 * x * x - 2.0)]);
    assert!(rounded.stall == Some(Stall::Noise) && rounded.iterations < 50, "{rounded:?}");
    // Nor has this one a root, which noise alone would give it by chance.
    let off_zero = |slope: f64| slope + 1e-3 * slope.signum();
    let noisy = run(&[3.0], |_, x| [(x - 1.0).powi(2), off_zero(2.0 * (x - 1.0) + 1e-3 * (1e20 * x).sin()), 2.0]);
    assert!(noisy.ending == Ending::Stalled && noisy.iterations < 150, "{noisy:?}");
    assert!(minimize(&mut Separable(|_, _| [f64::NAN; 3]), [1.0], &NewtonSettings::default()).is_err());
}

#[test]
fn a_flat_function_is_at_its_minimum() {
    assert_eq!(run(&[1.0, 2.0], |_, _| [3.0, 0.0, 0.0]).ending, Ending::Converged);
}

/// Shows this many of a function's derivatives, and checks that it is called within the bounds.
struct Guarded<'s, T>(T, usize, &'s NewtonSettings);

impl<T> Guarded<'_, T> {
    fn admit(&self, x: &[f64], order: usize) -> Result<(), Failure> {
        assert!(self.2.lower.iter().all(|lower| lower.iter().zip(x).all(|(lower, x)| lower <= x)));
        assert!(self.2.upper.iter().all(|upper| upper.iter().zip(x).all(|(upper, x)| upper >= x)));
        if order > self.1 { Err(Missing.into()) } else { Ok(()) }
    }
}

impl<T: Objective> Objective for Guarded<'_, T> {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        self.admit(x, 0).and_then(|()| self.0.value(x))
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        self.admit(x, 1).and_then(|()| self.0.gradient(x, gradient))
    }

    fn hessian_product(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        self.admit(x, 2).and_then(|()| self.0.hessian_product(x, v, product))
    }
}

fn within(lower: Vec<f64>, upper: Vec<f64>) -> NewtonSettings {
    let mut settings = NewtonSettings::default();
    settings.lower = Some(lower);
    settings.upper = Some(upper);
    settings
}

#[test]
fn a_stiff_variable_hides_no_saddle() {
    for (n, stiff, derivatives) in
        [(2, 1e8, 2), (2, 1e16, 2), (2, 1e8, 1), (400, 1e8, 2), (400, 1e16, 2), (400, 1e10, 1)]
    {
        let d = |i: usize| if i == 1 { -1.0 } else { f64::powf(stiff, i.is_multiple_of(7).into()) * (1.0 + i as f64) };
        let term = |i: usize, x: f64| [0.5 * d(i) * x * x + 0.25 * x.powi(4), d(i) * x + x.powi(3), d(i) + 3.0 * x * x];
        let settings = &NewtonSettings::default();
        let found = minimize(&mut Guarded(Separable(term), derivatives, settings), vec![0.0; n], settings).unwrap();
        assert_eq!(found.ending, Ending::Converged, "{n} {stiff}");
        assert!(found.products < 5000, "{n} {stiff} {}", found.products);
        assert_near(found.objective, -0.25, 1e-10);
    }
}

/// Σ cosh(xᵢ − cᵢ) is least at the point of the box that is nearest c.
#[test]
fn bounds_hold_with_any_derivatives() {
    for (n, derivatives) in [(12, 2), (12, 1), (12, 0), (20_000, 2), (20_000, 1), (60, 0)] {
        let center = |i: usize| 3.0 * (i as f64).sin();
        let lower: Vec<f64> = (0..n).map(|i| [-1.0, f64::NEG_INFINITY, 0.5, 0.0][i % 4]).collect();
        let upper: Vec<f64> = (0..n).map(|i| [1.0, 2.0, 0.5, f64::INFINITY][i % 4]).collect();
        let settings = &within(lower.clone(), upper.clone());
        let term = |i: usize, x: f64| [(x - center(i)).cosh(), (x - center(i)).sinh(), (x - center(i)).cosh()];
        let found = minimize(&mut Guarded(Separable(term), derivatives, settings), vec![-4.0; n], settings).unwrap();
        assert!(found.ending == Ending::Converged && found.iterations < 50, "{n} {derivatives} {}", found.iterations);
        (0..n).for_each(|i| assert!((found.x[i] - center(i).clamp(lower[i], upper[i])).abs() < 2e-6));
    }
    let crossed = minimize(&mut Separable(|_, _| [0.0; 3]), [0.0; 2], &within(vec![0.0, 2.0], vec![1.0; 2]));
    assert!(crossed.unwrap_err().to_string().contains("cross at variable 2"));
}

#[test]
fn a_saddle_in_a_corner_is_left() {
    for n in [1, 5, 500] {
        let settings = &within(vec![0.0; n], vec![f64::INFINITY; n]);
        let term = |_, x: f64| [0.25 * x.powi(4) - 0.5 * x * x, x.powi(3) - x, 3.0 * x * x - 1.0];
        let found = minimize(&mut Guarded(Separable(term), 2, settings), vec![0.0; n], settings).unwrap();
        assert_near(found.objective, -0.25 * n as f64, 1e-9);
    }
}

/// xy has negative curvature, but in no direction that x, y ≥ 0 allows.
#[test]
fn curvature_that_the_bounds_forbid_is_no_saddle() {
    struct Product;

    impl Objective for Product {
        fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
            Ok(x[0] * x[1])
        }
    }

    let found = minimize(&mut Product, [0.0; 2], &within(vec![0.0; 2], vec![1.0; 2])).unwrap();
    assert_eq!((found.ending, found.objective), (Ending::Converged, 0.0));
}

#[test]
fn noise_in_the_value_does_not_limit_the_gradient() {
    let roughenings: [fn(f64, f64) -> f64; 3] =
        [|value, x| value + 1e-4 * (1e11 * x).sin(), |value, _| (value as f32).into(), |value, _| value + 1e12];
    for (rough, n) in roughenings.into_iter().flat_map(|rough| [(rough, 3), (rough, 400)]) {
        let mut settings = NewtonSettings::default();
        settings.gtol = 1e-12;
        let term = |i: usize, x: f64| [rough(1.0 + x.powi(4), x + i as f64), 4.0 * x.powi(3), 12.0 * x * x];
        let found = minimize(&mut Separable(term), vec![2.0; n], &settings).unwrap();
        assert!(found.ending == Ending::Converged && found.x.iter().all(|x| x.abs() < 1e-4), "{n} {:?}", found.stall);
    }
}

/// The increments that suit a variable of size 1e6 step over both wells of ¼u⁴ − ½u², where u = x − 1e6.
#[test]
fn a_maximum_far_from_the_origin_is_left() {
    for (center, derivatives) in [(1e6, 0), (1e6, 1), (-1e8, 0), (-1e8, 1)] {
        let mut settings = NewtonSettings::default();
        settings.differences = Differences::Central;
        let well = |u: f64| [0.25 * u.powi(4) - 0.5 * u * u, u.powi(3) - u, 3.0 * u * u - 1.0];
        let f = &mut Guarded(Separable(|_, x| well(x - center)), derivatives, &settings);
        assert_near(minimize(f, [center], &settings).unwrap().objective, -0.25, 1e-10);
    }
}

/// eᵘ − u, where u = x/size − 1, is least at x = size.
#[test]
fn increments_follow_a_tiny_variable() {
    for (size, derivatives) in [(1e-12, 0), (1e-12, 1), (1e-18, 0), (1e-18, 1)] {
        let settings = &within(vec![0.01 * size], vec![100.0 * size]);
        let term = |u: f64| [u.exp() - u, u.exp_m1() / size, u.exp() / size / size];
        let f = &mut Guarded(Separable(|_, x| term(x / size - 1.0)), derivatives, settings);
        assert_near(minimize(f, [2.0 * size], settings).unwrap().x[0] / size, 1.0, 1e-6);
    }
}

/// ½xᵀLx, where L is the Laplacian of a path whose edges have weights from 1e-10 to 1, in an order that makes its rows
/// even.
struct SoftChain;

impl SoftChain {
    fn weight(edge: usize) -> f64 {
        if edge.is_multiple_of(2) { 1.0 } else { 1e-10f64.powf((edge as f64 * std::f64::consts::SQRT_2).fract()) }
    }
}

impl Objective for SoftChain {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        Ok((1..x.len()).map(|i| 0.5 * Self::weight(i - 1) * (x[i] - x[i - 1]).powi(2)).sum())
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        self.hessian_product(x, x, gradient)
    }

    fn hessian_product(&mut self, _: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        product.fill(0.0);
        for i in 1..v.len() {
            let pull = Self::weight(i - 1) * (v[i] - v[i - 1]);
            product[i] += pull;
            product[i - 1] -= pull;
        }
        Ok(())
    }
}

/// To prove λ₁ ≥ −τ under eigenvalues that crowd at zero takes about 10√(‖H‖/τ) steps. That is 1e7 for the tight
/// tolerance, where the probe has about 1e4.
#[test]
fn a_probe_that_runs_out_of_steps_is_no_pass() {
    let ending = |n: usize, curvature_tol: f64| {
        let mut settings = NewtonSettings::default();
        settings.curvature_tol = Some(curvature_tol);
        let found = minimize(&mut SoftChain, vec![0.0; n], &settings).unwrap();
        (found.ending, found.stall)
    };
    assert_eq!(ending(400, 1e-12), (Ending::Stalled, Some(Stall::Undecided)));
    assert_eq!(ending(400, 1e-4), (Ending::Converged, None));
    // The dense test decides where it is affordable.
    assert_eq!(ending(200, 1e-12), (Ending::Converged, None));
}

/// GENROSE: Σ 100(xᵢ₊₁ − xᵢ²)² + (xᵢ₊₁ − 1)². Its minimiser is reached one variable at a time, by steps on the
/// boundary.
struct Chain;

impl Objective for Chain {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        Ok(x.windows(2).map(|x| 100.0 * (x[1] - x[0] * x[0]).powi(2) + (x[1] - 1.0).powi(2)).sum())
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        gradient.fill(0.0);
        for i in 1..x.len() {
            let pull = 200.0 * (x[i] - x[i - 1] * x[i - 1]);
            gradient[i - 1] -= 2.0 * x[i - 1] * pull;
            gradient[i] += pull + 2.0 * (x[i] - 1.0);
        }
        Ok(())
    }

    fn hessian_product(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        product.fill(0.0);
        for i in 1..x.len() {
            let mixed = -400.0 * x[i - 1];
            product[i - 1] += (1200.0 * x[i - 1] * x[i - 1] - 400.0 * x[i]) * v[i - 1] + mixed * v[i];
            product[i] += mixed * v[i - 1] + 202.0 * v[i];
        }
        Ok(())
    }
}

/// SciPy's trust-krylov takes 10,679 products from this start.
#[test]
fn a_long_valley_is_followed_by_inexact_steps() {
    let start: Vec<f64> = (1..=1000).map(|i| f64::from(i) / 1001.0).collect();
    let mut settings = NewtonSettings::default();
    settings.gtol = 1e-5;
    let found = minimize(&mut Chain, start, &settings).unwrap();
    assert!(found.ending == Ending::Converged && found.objective < 1e-9);
    assert!(found.products < 10_679, "{}", found.products);
}

/// The minimum of Σ term(i, xᵢ) from `start`, within these rows and lower bounds.
fn run_within(
    start: &[f64],
    rows: LinearConstraint,
    lower: Option<f64>,
    term: impl Fn(usize, f64) -> [f64; 3],
) -> Minimum {
    let mut settings = NewtonSettings::default();
    (settings.linear_constraints, settings.lower) = (vec![rows], lower.map(|lower| vec![lower; start.len()]));
    let found = minimize(&mut Separable(term), start, &settings).unwrap();
    assert_eq!(found.ending, Ending::Converged, "{:?}", found.stall);
    found
}

#[test]
fn a_saddle_within_the_rows_is_left() {
    let well = |_, x: f64| [(x * x - 1.0).powi(2), 4.0 * x * (x * x - 1.0), 12.0 * x * x - 4.0];
    for n in [2, 400] {
        // The start is a maximum, on equations and then on inequalities that are active but press on nothing.
        let pairs = Sparse::pairs(n);
        for rows in [pairs.table(n).equals(vec![0.0; n / 2]), pairs.table(n).upper(vec![0.0; n / 2])] {
            let found = run_within(&vec![0.0; n], rows, None, well);
            assert_near(found.objective, 0.0, 1e-10);
            assert!(pairs.product(&found.x).iter().all(|&value| value <= 1e-9));
        }
    }
}

/// Σ cosh(xᵢ − cᵢ) on the simplex is least at xᵢ = max(cᵢ − t, 0), and the multiplier of Σx = 1 is sinh t.
#[test]
fn the_minimum_on_a_simplex_comes_with_its_multiplier() {
    for n in [5, 300] {
        let center = |i: usize| [1.1, 0.9, 0.8].get(i).copied().unwrap_or(-(i as f64) / n as f64);
        let term = |i, x: f64| [(x - center(i)).cosh(), (x - center(i)).sinh(), (x - center(i)).cosh()];
        let total = LinearConstraint::from_dense(n, vec![1.0; n]).unwrap().equals([1.0]);
        let found = run_within(&vec![1.0; n], total, Some(0.0), term);
        (0..n).for_each(|i| assert_near(found.x[i], (center(i) - 0.6).max(0.0), 1e-6));
        assert_near(found.row_multipliers[0], 0.6f64.sinh(), 1e-6);
    }
}

/// The nearest rising sequence to a falling one is its mean throughout.
#[test]
fn many_rows_become_active_together() {
    let n = 200;
    let rising = Sparse::differences(n).table(n).lower(vec![0.0; n - 1]);
    let start: Vec<f64> = (0..n).map(|i| i as f64 / n as f64).collect();
    let found = run_within(&start, rising, None, |i, x| [0.5 * (x + start[i]).powi(2), x + start[i], 1.0]);
    found.x.iter().for_each(|&x| assert_near(x, -0.4975, 1e-6));
    assert!(found.iterations < 20 && found.row_multipliers.iter().all(|&multiplier| multiplier < 0.0));
}

#[test]
fn rows_that_no_point_meets_are_refused() {
    let mut settings = NewtonSettings::default();
    settings.linear_constraints = vec![LinearConstraint::from_dense(1, [1.0, 1.0]).unwrap().equals([0.0, 1.0])];
    let error = minimize(&mut Separable(|_, x: f64| [x * x, 2.0 * x, 2.0]), [0.0], &settings).unwrap_err();
    assert!(error.to_string().contains("no point was found"), "{error}");
}

/// The start projects to the apex of the cone 2x ≥ y, 2y ≥ x, where the rows have no terms to be relative to.
#[test]
fn a_start_may_project_to_the_origin() {
    let cone = LinearConstraint::from_dense(2, [2.0, -1.0, -1.0, 2.0]).unwrap().lower([0.0; 2]);
    let found = run_within(&[-1.0; 2], cone, None, |_, x| [0.5 * (x - 1.0).powi(2), x - 1.0, 1.0]);
    found.x.iter().for_each(|&x| assert_near(x, 1.0, 1e-6));
}
