//! Minimises ½Σdᵢxᵢ² + ¼Σxᵢ⁴ in 100,000 variables, from a ridge that leads to a saddle point.
//!
//! Only d₁ is negative, and x₁ starts at 0. No gradient ever has a part along it, so a step from the gradient's
//! Krylov space ends at the saddle, where f = 0. The minimum is −¼.

use ballqp::{Ending, Failure, NewtonSettings, Objective, minimize};

const N: usize = 100_000;

struct Ridge {
    d: Vec<f64>,
}

impl Objective for Ridge {
    fn value(&mut self, x: &[f64]) -> Result<f64, Failure> {
        Ok(x.iter().zip(&self.d).map(|(x, d)| 0.5 * d * x * x + 0.25 * x.powi(4)).sum())
    }

    fn gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<(), Failure> {
        (0..N).for_each(|i| gradient[i] = (self.d[i] + x[i] * x[i]) * x[i]);
        Ok(())
    }

    fn hessian_product(&mut self, x: &[f64], v: &[f64], product: &mut [f64]) -> Result<(), Failure> {
        (0..N).for_each(|i| product[i] = (self.d[i] + 3.0 * x[i] * x[i]) * v[i]);
        Ok(())
    }
}

fn main() -> ballqp::Result<()> {
    let d = (0..N).map(|i| if i == 0 { -1.0 } else { 1.0 + (i - 1) as f64 / (N - 2) as f64 }).collect();
    let mut start = vec![1.0; N];
    start[0] = 0.0;
    let found = minimize(&mut Ridge { d }, start, &NewtonSettings::default())?;
    println!(
        "{}: f = {:.9} in {} steps and {} products",
        found.ending, found.objective, found.iterations, found.products
    );
    assert!(found.ending == Ending::Converged && (found.objective + 0.25).abs() < 1e-9);
    Ok(())
}
