//! The reusable step.

use ballqp::{Kind, Matrix, Method, Metric, Operator, Search, Step, TrustRegion, trust_region};
use proptest::prelude::*;

use crate::checker::*;

fn awkward(n: usize, random: &mut Random) -> Case {
    Case::awkward(n, random).reflected(random)
}

/// Checks what a step says of itself, and returns the model's value.
fn measure(case: &Case, step: &Step, sigma: f64) -> f64 {
    let (value, length) = (case.value(&step.x) + sigma * norm(&step.x).powi(3) / 3.0, norm(&step.x));
    assert_near(-step.predicted_decrease, value, 1e-11 * (1.0 + length * length));
    if step.proven {
        let misfit = sum(&sum(&case.product(&step.x), 1.0, &case.linear), step.multiplier, &step.x);
        assert!(
            norm(&misfit)
                <= 1.01 * step.residual * norm(&case.linear).max(step.multiplier.abs() * length) + 1e-12 * length
        );
    }
    if let Some(direction) = &step.negative_curvature {
        assert!(dot(direction, &case.product(direction)) < 0.0 && dot(direction, &case.linear) <= 1e-15);
        assert_near(norm(direction), 1.0, 1e-12);
    }
    value
}

fn cauchy_value(case: &Case, radius: f64) -> f64 {
    let (size, curvature) = (norm(&case.linear), dot(&case.linear, &case.product(&case.linear)));
    let reach = if curvature > 0.0 { (size * size / curvature).min(radius / size) } else { radius / size };
    if size == 0.0 { 0.0 } else { case.value(&scaled(-reach, &case.linear)) }
}

proptest! {
    #![proptest_config(cases(400))]

    #[test]
    fn any_sequence_of_radii_matches_the_dense_method(seed: u64, n in 1..40usize) {
        let random = &mut Random::new(seed);
        let case = awkward(n, random);
        let mut model = TrustRegion::new(case.matrix(), &case.linear).unwrap();
        model.settings.memory_mib = random.pick(&[0, 1]);
        for _ in 0..4 {
            let (radius, kind) = (random.pick(&[0.01, 0.5, 1.0, 30.0]), random.pick(&[Kind::Ball, Kind::Sphere]));
            let step = if kind == Kind::Ball { model.step(radius) } else { model.sphere_step(radius) }.unwrap();
            let bounded = case.clone().with(kind, &[], radius);
            let (exact, value) = (bounded.solve(Method::Dense, Search::Auto).objective, measure(&case, &step, 0.0));
            prop_assert!(step.proven && step.residual <= 1e-8 && bounded.violation(&step.x) <= 1e-14 * radius, "{step:?}");
            prop_assert!(step.lower_bound.unwrap() <= exact + 1e-13 * bounded.scale());
            prop_assert!(!step.on_boundary || norm(&step.x) >= (1.0 - 1e-14) * radius);
            assert_near(value, exact, 1e-6 * exact.abs() + 1e-13 * bounded.scale());
        }
    }

    #[test]
    fn a_cubic_step_is_global(seed: u64, n in 1..40usize) {
        let random = &mut Random::new(seed);
        let (case, sigma) = (awkward(n, random), random.pick(&[0.01, 1.0, 100.0]));
        let step = TrustRegion::new(case.matrix(), &case.linear).unwrap().cubic_step(sigma).unwrap();
        measure(&case, &step, sigma);
        // A stationary point is global exactly when A + σ‖x‖I ⪰ 0.
        let lowest = ballqp::eig(case.matrix(), &settings(Method::Dense, Search::Auto)).unwrap().eigenvalue;
        prop_assert!(step.proven && sigma * norm(&step.x) + lowest >= -1e-6, "{step:?}");
    }

    #[test]
    fn a_cheap_step_keeps_its_cap_and_beats_the_cauchy_point(seed: u64, n in 1..60usize) {
        let random = &mut Random::new(seed);
        let (case, calls) = (awkward(n, random), std::cell::Cell::new(0));
        let counted = |x: &[f64], y: &mut [f64]| {
            calls.set(calls.get() + 1);
            y.copy_from_slice(&case.product(x));
        };
        let mut model = TrustRegion::new(counted, &case.linear).unwrap();
        model.settings.memory_mib = random.pick(&[0, 1]);
        for _ in 0..4 {
            let (radius, cap) = (random.pick(&[0.1, 1.0, 30.0]), random.pick(&[1, 2, 4, 5, 9, 30, u64::MAX]));
            (model.settings.tol, model.settings.probe) = (random.pick(&[0.5, 1e-2, 1e-8]), random.pick(&[true, false]));
            model.settings.max_products = Some(cap).filter(|&cap| cap < u64::MAX);
            let step = model.step(radius).unwrap();
            let (value, bounded) = (measure(&case, &step, 0.0), case.clone().with(Kind::Ball, &[], radius));
            prop_assert!(step.products == calls.replace(0) && step.products <= cap, "{cap} {step:?}");
            prop_assert!(value <= cauchy_value(&case, radius) + 1e-13 * bounded.scale() && bounded.violation(&step.x) <= 1e-14 * radius, "{step:?}");
 prop_assert!(model.settings.probe || (!step.proven && step.lower_bound.is_none()));
            let exact = bounded.solve(Method::Dense, Search::Auto).objective;
            prop_assert!(step.lower_bound.is_none_or(|bound| bound <= exact + 1e-13 * bounded.scale()));
        }
    }
}

fn spread(n: usize) -> Matrix {
    Matrix::from_triplets(n, (0..n).map(|i| (i, i, 3.0 * i as f64 / n as f64 - 1.0))).unwrap()
}

#[test]
fn a_smaller_radius_is_free_and_a_larger_one_goes_on() {
    let (hessian, gradient) = (spread(2000), vec![0.05; 2000]);
    let mut model = TrustRegion::new(&hessian, &gradient).unwrap();
    let (first, smaller, larger) = (model.step(2.0).unwrap(), model.step(1.0).unwrap(), model.step(4.0).unwrap());
    assert!(first.proven && smaller.proven && larger.proven && smaller.products == 0);
    assert!(first.products + larger.products <= trust_region(&hessian, &gradient, 4.0).unwrap().products + 8);
}

#[test]
fn only_the_probe_sees_what_the_gradient_misses() {
    let case = Case::diagonal(&[-1.0, 1.0, 2.0], &[0.0, 0.3, 0.3]);
    let mut model = TrustRegion::new(case.matrix(), &case.linear).unwrap();
    let seeing = model.step(1.0).unwrap();
    model.settings.probe = false;
    let blind = model.step(1.0).unwrap();
    assert!(seeing.proven && seeing.x[0].abs() > 0.9 && seeing.negative_curvature.unwrap()[0].abs() > 0.99);
    assert!(!blind.proven && blind.x[0] == 0.0 && blind.negative_curvature.is_none());
}

#[test]
fn a_new_gradient_hessian_or_metric_is_a_new_model() {
    let diagonal = |entries: &[f64]| Case::diagonal(entries, entries).matrix();
    let mut model = TrustRegion::new(diagonal(&[1.0, 1.0]), [1.0, 0.0]).unwrap();
    let expect = |model: &mut TrustRegion<Matrix>, x: [f64; 2]| {
        assert_near(norm(&sum(&model.step(2.0).unwrap().x, -1.0, &x)), 0.0, 1e-9)
    };
    expect(&mut model, [-1.0, 0.0]);
    model.set_gradient([0.0, 1.0]).unwrap();
    expect(&mut model, [0.0, -1.0]);
    model.set_hessian(diagonal(&[1.0, -1.0]));
    expect(&mut model, [0.0, -2.0]);
    model.set_metric(Metric::diagonal([1.0, 16.0]).unwrap()).unwrap();
    expect(&mut model, [0.0, -0.5]);
    assert!(model.set_gradient([1.0]).is_err() && model.step(-1.0).is_err() && model.cubic_step(0.0).is_err());
    assert_eq!(model.step(0.0).unwrap().x, [0.0; 2]);
    model.set_hessian(diagonal(&[1.0]));
    assert!(model.step(1.0).is_err());
}

#[test]
fn units_do_not_matter() {
    for (length, weight) in [(1e-100, 1e-100), (1e60, 1e-10), (1e-30, 1e40), (1e100, 1e250)] {
        let curvature = weight / length / length;
        let case = Case::diagonal(&[-2.0 * curvature, 2.0 * curvature], &[0.0, 2.4 * weight / length]);
        let step = trust_region(case.matrix(), &case.linear, length).unwrap();
        assert!(step.proven, "{step:?}");
        assert_near(step.predicted_decrease / weight, 1.72, 1e-9);
    }
}

#[test]
fn an_ill_conditioned_stored_hessian_changes_over() {
    let n = 2000;
    let hessian = Matrix::from_triplets(n, (0..n).map(|i| (i, i, 1e10f64.powf(i as f64 / n as f64) - 2.0))).unwrap();
    let step = trust_region(&hessian, vec![1.0; n], 100.0).unwrap();
    assert!(step.proven && step.products < 4000, "{} {}", step.products, step.residual);
}

#[test]
fn a_failed_product_leaves_the_model_usable() {
    let (mut hessian, mut calls) = (spread(100), 0);
    let flaky = ballqp::try_from_fn(100, |x, y| {
        calls += 1;
        if calls == 9 { Err("once".into()) } else { hessian.apply(x, y) }
    });
    let mut model = TrustRegion::new(flaky, [0.1; 100]).unwrap();
    assert!(matches!(model.step(1.0), Err(ballqp::Error::Callback(_))));
    let expected = trust_region(spread(100), [0.1; 100], 1.0).unwrap().predicted_decrease;
    assert_near(model.step(1.0).unwrap().predicted_decrease, expected, 1e-10);
}

#[test]
fn the_largest_numbers_get_an_answer_or_an_error() {
    let mut model = TrustRegion::new(Matrix::from_dense(1, vec![1e300]).unwrap(), [0.1]).unwrap();
    model.set_metric(Metric::diagonal([0.3]).unwrap()).unwrap();
    match model.sphere_step(1.0) {
        Ok(step) => assert_near(step.predicted_decrease / 1e300, -0.5 / 0.3, 1e-12),
        Err(error) => assert!(error.to_string().contains("rescale"), "{error}"),
    }
}

/// Lanczos cannot resolve the free variables beside such a penalty, and its multiplier is rounding error.
#[test]
fn a_capped_step_beside_a_penalty_is_no_worse_than_the_cauchy_point() {
    for seed in 0..40 {
        let random = &mut Random::new(seed);
        let diagonal: Vec<f64> = (0..30).map(|i| if i % 3 == 0 { 1e30 } else { random.between(-1.0, 1.0) }).collect();
        let case = Case::diagonal(&diagonal, &random.vector(30));
        let product = |x: &[f64], y: &mut [f64]| y.copy_from_slice(&case.product(x));
        let mut model = TrustRegion::new(product, &case.linear).unwrap();
        model.settings.max_products = Some(1000);
        let value = case.value(&model.step(1.0).unwrap().x);
        assert!(value <= (1.0 - 1e-12) * cauchy_value(&case, 1.0), "{seed}: {value}");
    }
}

#[test]
fn a_value_far_above_zero_is_not_proved_beside_a_penalty() {
    let case = Case::diagonal(&[0.0, 1e30], &[0.0, 0.0]);
    for seed in 0..20 {
        let mut model = TrustRegion::new(case.matrix(), &case.linear).unwrap();
        model.settings.seed = seed;
        let step = model.sphere_step(1.0).unwrap();
        assert!(!step.proven || case.value(&step.x) <= 1e-12, "{step:?}");
        let mut lanczos = settings(Method::Lanczos, Search::Auto);
        lanczos.seed = seed;
        let pair = ballqp::eig(case.matrix(), &lanczos).unwrap();
        assert!(pair.status != ballqp::Status::Optimal || pair.eigenvalue <= 1e-12, "{pair:?}");
    }
}
