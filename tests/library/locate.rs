//! Source localisation.

use ballqp::{Model, Sensor, locate};
use proptest::prelude::*;

use crate::checker::*;

fn loss(sensors: &[Sensor], model: Model, x: &[f64]) -> f64 {
    let misfit = |sensor: &Sensor| (norm(&sum(x, -1.0, &sensor.position)).powi(2) - sensor.distance.powi(2)).abs();
    sensors.iter().map(|sensor| misfit(sensor).powi(if model == Model::Ssl { 1 } else { 2 })).sum()
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn no_descent_from_any_start_does_better(seed: u64, dim in 2..4usize, count in 1..10usize) {
        let random = &mut Random::new(seed);
        let sensors: Vec<_> = (0..count).map(|_| Sensor::new(random.vector(dim), random.between(0.0, 2.0))).collect();
        for model in [Model::Ssl, Model::Sls] {
            let found = locate(&sensors, model).unwrap();
            assert_near(found.objective, loss(&sensors, model, &found.position), 1e-11);
            for _ in 0..10 {
                let mut x = scaled(3.0, &random.vector(dim));
                for k in 0..400 {
                    let trial = sum(&x, 0.97f64.powi(k), &random.vector(dim));
                    x = if loss(&sensors, model, &trial) < loss(&sensors, model, &x) { trial } else { x };
                }
                prop_assert!(found.objective <= loss(&sensors, model, &x) + 1e-10);
            }
        }
    }
}

#[test]
fn collinear_sensors_leave_a_mirror_image() {
    let sensors = [0.0, 3.0, 7.0].map(|x: f64| Sensor::new([x, 0.0], (x - 3.0).hypot(4.0)));
    let found = locate(&sensors, Model::Ssl).unwrap();
    assert_near(found.position[1].abs(), 4.0, 1e-9);
    assert_near(found.position[1] + found.mirror.unwrap()[1], 0.0, 1e-9);
}

/// A weight of k is the same as k copies of the sensor.
#[test]
fn a_weight_counts_a_sensor_that_often() {
    for (dim, seed) in [(2, 0), (2, 1), (3, 2)] {
        let mut sensors = ballqp::generate::sensors(dim, 9, 5.0, seed).unwrap();
        let copies: Vec<_> = sensors.iter().enumerate().flat_map(|(k, sensor)| vec![sensor.clone(); k % 4]).collect();
        sensors.iter_mut().enumerate().for_each(|(k, sensor)| sensor.weight = (k % 4) as f64);
        for &model in ballqp::Model::ALL {
            let [weighed, copied] = [&sensors, &copies].map(|sensors| ballqp::locate(sensors, model).unwrap());
            assert!((weighed.objective / copied.objective - 1.0).abs() < 1e-9 && weighed.misfits.len() == 9);
        }
    }
}

/// Reflection in a ceiling that is rough by h changes each distance by about h. The noise is 0.05.
#[test]
fn the_mirror_image_is_named_just_when_the_noise_hides_it() {
    for (roughness, is_hidden) in [(0.005, true), (1.0, false)] {
        let mut random = crate::checker::Random::new(0);
        let sensor = |_| {
            let position =
                [random.between(0.0, 10.0), random.between(0.0, 10.0), 2.5 + roughness * random.between(-1.0, 1.0)];
            let distance = crate::checker::norm(&crate::checker::sum(&position, -1.0, &[4.0, 6.0, 0.0]));
            ballqp::Sensor::new(position, distance + random.between(-0.05, 0.05))
        };
        let sensors: Vec<_> = (0..12).map(sensor).collect();
        for &model in ballqp::Model::ALL {
            let found = ballqp::locate(&sensors, model).unwrap();
            assert_eq!(found.mirror.is_some(), is_hidden);
            assert!(found.mirror.is_none_or(|mirror| (mirror[2] + found.position[2] - 5.0).abs() < 0.3));
        }
    }
}
