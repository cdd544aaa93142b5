//! Our step inside argmin's own trust-region method.

use argmin::core::{CostFunction, Error, Executor, Gradient, Hessian};
use argmin::solver::trustregion::TrustRegion;
use ballqp::ArgminStep;

/// Σ ½dᵢxᵢ² + ¼qxᵢ⁴
struct Quartic {
    d: Vec<f64>,
    q: f64,
}

impl CostFunction for Quartic {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, x: &Vec<f64>) -> Result<f64, Error> {
        Ok(x.iter().zip(&self.d).map(|(x, d)| 0.5 * d * x * x + 0.25 * self.q * x.powi(4)).sum())
    }
}

impl Gradient for Quartic {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, x: &Vec<f64>) -> Result<Vec<f64>, Error> {
        Ok(x.iter().zip(&self.d).map(|(x, d)| (d + self.q * x * x) * x).collect())
    }
}

impl Hessian for Quartic {
    type Param = Vec<f64>;
    type Hessian = Vec<Vec<f64>>;

    fn hessian(&self, x: &Vec<f64>) -> Result<Self::Hessian, Error> {
        let entry = |i: usize, j: usize| if i == j { self.d[i] + 3.0 * self.q * x[i] * x[i] } else { 0.0 };
        Ok((0..x.len()).map(|i| (0..x.len()).map(|j| entry(i, j)).collect()).collect())
    }
}

fn best(function: Quartic, step: ArgminStep, start: Vec<f64>, iterations: u64) -> f64 {
    let solver = TrustRegion::new(step).with_max_radius(1e12).unwrap();
    Executor::new(function, solver)
        .configure(|state| state.param(start).max_iters(iterations))
        .run()
        .unwrap()
        .state
        .best_cost
}

#[test]
fn the_ridge_is_left_and_iterating_past_the_minimum_is_harmless() {
    for step in [ArgminStep::new(), ArgminStep::new().probe_below(1e-3)] {
        let d = (0..50).map(|i| if i == 0 { -1.0 } else { 1.0 + f64::from(i) / 49.0 }).collect();
        let start = (0..50).map(|i| f64::from(i.min(1))).collect();
        assert!((best(Quartic { d, q: 1.0 }, step, start, 200) + 0.25).abs() < 1e-12);
    }
}

/// The start is 2³⁰ away, so the radius must double at every iteration.
#[test]
fn the_radius_grows_at_any_size() {
    for n in [1, 7, 300] {
        let d = (0..n).map(|i| 1.0 + f64::from(i) / f64::from(n)).collect();
        let start = vec![2f64.powi(30) / f64::from(n).sqrt(); n as usize];
        assert!(best(Quartic { d, q: 0.0 }, ArgminStep::new(), start, 45) < 1e-6, "{n}");
    }
}
