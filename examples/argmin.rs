//! argmin's trust-region method with its own step and with ours, on the ridge of `minimize.rs`.

use argmin::core::{CostFunction, Error, Executor, Gradient, Hessian};
use argmin::solver::trustregion::{Steihaug, TrustRegion};
use argmin_math::ArgminDot;
use ballqp::ArgminStep;

const N: usize = 1000;

struct Ridge;

fn d(i: usize) -> f64 {
    if i == 0 { -1.0 } else { 1.0 + (i - 1) as f64 / (N - 2) as f64 }
}

impl CostFunction for Ridge {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, x: &Vec<f64>) -> Result<f64, Error> {
        Ok((0..N).map(|i| 0.5 * d(i) * x[i] * x[i] + 0.25 * x[i].powi(4)).sum())
    }
}

impl Gradient for Ridge {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, x: &Vec<f64>) -> Result<Vec<f64>, Error> {
        Ok((0..N).map(|i| (d(i) + x[i] * x[i]) * x[i]).collect())
    }
}

/// A Hessian need only know its product.
#[derive(Clone)]
struct Diagonal(Vec<f64>);

impl ArgminDot<Vec<f64>, Vec<f64>> for Diagonal {
    fn dot(&self, v: &Vec<f64>) -> Vec<f64> {
        self.0.iter().zip(v).map(|(h, v)| h * v).collect()
    }
}

impl Hessian for Ridge {
    type Param = Vec<f64>;
    type Hessian = Diagonal;

    fn hessian(&self, x: &Vec<f64>) -> Result<Diagonal, Error> {
        Ok(Diagonal((0..N).map(|i| d(i) + 3.0 * x[i] * x[i]).collect()))
    }
}

fn main() -> Result<(), Error> {
    let mut start = vec![1.0; N];
    start[0] = 0.0;
    let theirs = Executor::new(Ridge, TrustRegion::new(Steihaug::new().with_max_iters(100)))
        .configure(|state| state.param(start.clone()).max_iters(20))
        .run()?;
    let ours = Executor::new(Ridge, TrustRegion::new(ArgminStep::new()))
        .configure(|state| state.param(start.clone()).max_iters(20))
        .run()?;
    println!("Steihaug: f = {:.9}\nballqp:   f = {:.9}", theirs.state.best_cost, ours.state.best_cost);
    assert!((ours.state.best_cost + 0.25).abs() < 1e-9);
    Ok(())
}
