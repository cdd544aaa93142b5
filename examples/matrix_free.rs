//! A ball and a hole in 100,000 variables, with no stored matrix.

use ballqp::{Problem, Settings, Status};

const N: usize = 100_000;

/// y ← Ax for a chain of springs with one deep well in the middle.
fn chain(x: &[f64], y: &mut [f64]) {
    for i in 0..N {
        y[i] = 2.0 * x[i] - x[(i + 1) % N] - x[(i + N - 1) % N];
    }
    y[N / 2] -= 3.0 * x[N / 2];
}

fn main() -> ballqp::Result<()> {
    let linear: Vec<f64> = (0..N).map(|i| 1e-3 * (i as f64).cos()).collect();
    let plain = Problem::new(chain, &linear).ball([], 1.0).solve(&Settings::default())?;
    println!("over the ball:       {} {:.9} in {} products", plain.status, plain.objective, plain.products);

    let holed = Problem::new(chain, &linear).ball([], 1.0).outside(&plain.x, 1.0).solve(&Settings::default())?;
    println!("away from that best: {} {:.9} in {} products", holed.status, holed.objective, holed.products);
    assert!(holed.status == Status::Optimal && holed.objective > plain.objective);
    Ok(())
}
