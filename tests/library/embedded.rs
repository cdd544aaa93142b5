//! Limits that cut a solve short, and what inexact products cost.

use std::cell::Cell;
use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use ballqp::{Matrix, Observer, Problem, Settings, Status, Stop, TrustRegion};

use crate::checker::*;

fn cancel_at(products: u64) -> Option<Observer> {
    Some(Observer::new(move |at| if at.products < products { Continue(()) } else { Break(()) }))
}

/// A diagonal on which Lanczos is slow enough for `auto` to change methods, and its unconstrained minimum for g = 1.
fn ill_conditioned(n: usize) -> (Vec<f64>, f64) {
    let diagonal: Vec<f64> = (0..n).map(|i| 1e7f64.powf(i as f64 / n as f64)).collect();
    let least = diagonal.iter().map(|entry| -0.5 / entry).sum();
    (diagonal, least)
}

/// The counts of products at which the tests cancel a solve. They lie on both sides of 1,500, where `auto` may leave
/// Lanczos.
const CANCELS: [u64; 6] = [300, 1400, 1504, 1510, 1530, 1800];

/// Asserts that no value is above the one before it, by more than rounding.
#[track_caller]
fn assert_falling(values: [f64; CANCELS.len()]) {
    assert!(values.windows(2).all(|pair| pair[1] <= pair[0] + 1e-6 * pair[0].abs()), "{values:?}");
}

#[test]
fn a_later_cancellation_never_gives_a_worse_point() {
    let n = 400;
    let (diagonal, least) = ill_conditioned(n);
    let product = |x: &[f64], y: &mut [f64]| (0..n).for_each(|i| y[i] = diagonal[i] * x[i]);
    let stored = Matrix::from_triplets(n, (0..n).map(|i| (i, i, diagonal[i]))).unwrap();
    let foreign = sprs::CsMat::new((n, n), (0..=n).collect(), (0..n).collect(), diagonal.clone());
    let settings = |products: u64| {
        let mut settings = Settings::default();
        settings.observer = cancel_at(products);
        settings
    };
    for problem in [Problem::new(product, vec![1.0; n]), Problem::new(&stored, vec![1.0; n])] {
        let problem = problem.ball([], 100.0);
        let values = CANCELS.map(|products| problem.solve(&settings(products)).unwrap().objective);
        assert!(least < values[0] && values[0] < 0.0);
        assert_falling(values);
    }
    assert_falling(
        CANCELS.map(|products| ballqp::eig(ballqp::from_fn(n, product), &settings(products)).unwrap().eigenvalue),
    );
    let hessians: [&dyn Fn() -> Box<dyn ballqp::Operator>; 3] =
        [&|| Box::new(ballqp::from_fn(n, product)), &|| Box::new(&stored), &|| Box::new(&foreign)];
    for hessian in hessians {
        assert_falling(CANCELS.map(|products| {
            let mut model = TrustRegion::new(hessian(), vec![1.0; n]).unwrap();
            model.settings.observer = cancel_at(products);
            -model.step(100.0).unwrap().predicted_decrease
        }));
    }
}

#[test]
fn a_step_with_no_time_is_the_origin_and_claims_nothing() {
    let mut model = TrustRegion::new(Matrix::from_dense(2, vec![0.0, 1.0, 1.0, 0.0]).unwrap(), [1.0, 0.0]).unwrap();
    model.settings.time_limit = Some(Duration::ZERO);
    let step = model.step(1.0).unwrap();
    assert!(!step.proven && step.x == [0.0; 2] && step.predicted_decrease == 0.0);
    model.settings.time_limit = None;
    assert!(model.step(1.0).unwrap().proven);
}

/// A diagonal product whose last bit flips at random.
fn jittery(diagonal: &[f64]) -> impl FnMut(&[f64], &mut [f64]) {
    let mut random = Random::new(1);
    move |x, y| (0..x.len()).for_each(|i| y[i] = diagonal[i] * x[i] * random.pick(&[1.0, 1.0 + f64::EPSILON]))
}

#[test]
fn varying_last_bits_cost_few_products_where_no_vector_is_stored() {
    let n = 3000;
    let mut diagonal: Vec<f64> = (0..n).map(|i| 1e3f64.powf(i as f64 / n as f64)).collect();
    diagonal[0] = -1.0;
    let exact = |x: &[f64], y: &mut [f64]| (0..n).for_each(|i| y[i] = diagonal[i] * x[i]);
    let mut settings = Settings::default();
    settings.memory_mib = 0;
    for along_lowest in [1.0, 1e-7, 0.0] {
        let linear = [vec![along_lowest], vec![1.0; n - 1]].concat();
        let [plain, varied] = [Problem::new(exact, &linear), Problem::new(jittery(&diagonal), &linear)]
            .map(|problem| problem.ball([], 50.0).solve(&settings).unwrap());
        assert_eq!((plain.status, varied.status), (Status::Optimal, Status::Optimal));
        assert!(2 * varied.products <= 3 * plain.products, "{} against {}", varied.products, plain.products);
    }
}

#[test]
fn a_cap_keeps_the_point_where_the_last_bits_vary() {
    let n = 2000;
    let diagonal: Vec<f64> = (0..n).map(|i| 4.0 * (f64::from(i) / f64::from(n)).powi(4) - 1e-3).collect();
    let exact = |x: &[f64], y: &mut [f64]| (0..x.len()).for_each(|i| y[i] = diagonal[i] * x[i]);
    let gradient = vec![1e-3; diagonal.len()];
    for cap in [20, 100, 400] {
        let operators: [Box<dyn ballqp::Operator>; 2] = [
            Box::new(ballqp::from_fn(gradient.len(), exact)),
            Box::new(ballqp::from_fn(gradient.len(), jittery(&diagonal))),
        ];
        let [plain, varied] = operators.map(|operator| {
            let mut model = TrustRegion::new(operator, &gradient).unwrap();
            (model.settings.memory_mib, model.settings.max_products) = (0, Some(cap));
            model.sphere_step(100.0).unwrap()
        });
        assert_near(norm(&varied.x), 100.0, 1e-10);
        assert!(
            varied.products <= cap
                && varied.predicted_decrease >= plain.predicted_decrease - 0.5 * plain.predicted_decrease.abs()
        );
    }
}

#[test]
fn the_rounding_of_a_metric_is_not_taken_for_an_inexact_product() {
    let (n, random) = (40, &mut Random::new(3));
    let spread: Vec<f64> = (0..n).map(|i| 1e6f64.powf(-(i as f64) / n as f64)).collect();
    let metric = Case::diagonal(&spread, &spread).reflected(random).matrix();
    let hessian = Case::diagonal(&sum(&random.vector(n), 2.0, &vec![1.0; n]), &spread).reflected(random);
    let product = |x: &[f64], y: &mut [f64]| y.copy_from_slice(&hessian.product(x));
    let mut model = TrustRegion::new(product, random.vector(n)).unwrap();
    model.set_metric(ballqp::Metric::matrix(&metric).unwrap()).unwrap();
    assert!(model.step(1e3).unwrap().proven);
}

#[test]
fn single_precision_gives_a_good_point_and_no_proof() {
    let n = 300;
    let calls = Cell::new(0);
    let second_difference = |x: &[f64], y: &mut [f64]| {
        calls.set(calls.get() + 1);
        let at = |i: usize| x.get(i).map_or(0.0, |&entry| entry as f32);
        (0..n).for_each(|i| y[i] = (2.0 * at(i) - at(i + 1) - at(i.wrapping_sub(1))).into());
    };
    // The minimiser is xᵢ = −i(n + 1 − i)/2, and the minimum half of its sum.
    let least = -((n * (n + 1) * (n + 2)) as f64) / 24.0;
    let found = Problem::new(second_difference, vec![1.0; n]).ball([], 1e6).solve(&Settings::default()).unwrap();
    assert_eq!((found.status, found.stop), (Status::Feasible, Some(Stop::Rounding)));
    assert_near(found.objective, least, 1e-3 * least.abs());
    assert!(found.lower_bound.is_none_or(|bound| bound <= least) && calls.get() < 10 * n, "{}", calls.get());
}
