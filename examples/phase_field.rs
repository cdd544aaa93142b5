//! The best step of a given size away from the mixed state of a phase field, on finer and finer grids.
//!
//! The energy is ∫ ½w|∇u|² + ¼(u² − 1)² − hu over the unit square, with u = 0 on its edge. At u = 0 the Hessian is
//! −wΔ − 1, which is indefinite. The field h is odd, so the gradient misses the lowest mode: this is the hard case. The
//! step's size is its L² norm, and multigrid does not change that. The products stay level as the grid is refined.

use std::f64::consts::PI;

use ballqp::{Matrix, Metric, Preconditioner, Problem, Settings, Status};

const WIDTH: f64 = 0.01;
const FIELD: f64 = 0.1;

fn problem(side: usize) -> ballqp::Result<Problem<'static>> {
    let spacing = 1.0 / (side + 1) as f64;
    let area = spacing * spacing;
    let mut entries = Vec::new();
    let mut linear = Vec::new();
    for (i, j) in (0..side).flat_map(|i| (0..side).map(move |j| (i, j))) {
        let at = i * side + j;
        entries.push((at, at, 4.0 * WIDTH - area));
        for before in [(i > 0).then(|| at - side), (j > 0).then(|| at - 1)].into_iter().flatten() {
            entries.extend([(at, before, -WIDTH), (before, at, -WIDTH)]);
        }
        let [x, y] = [i, j].map(|k| (k + 1) as f64 * spacing);
        linear.push(-area * FIELD * 2.0 * (2.0 * PI * x).sin() * (PI * y).sin());
    }
    let mass = Metric::diagonal(vec![area; side * side])?;
    Ok(Problem::new(Matrix::from_triplets(side * side, entries)?, linear).metric(mass).ball([], 1.0))
}

fn main() -> ballqp::Result<()> {
    // In the limit the lowest mode has the curvature 2π²w − 1, and that of h is 3π²w higher.
    let limit = 0.5 * (2.0 * PI * PI * WIDTH - 1.0) - 0.5 * FIELD * FIELD / (3.0 * PI * PI * WIDTH);
    let mut settings = Settings::default();
    settings.preconditioner = Preconditioner::Multigrid;
    for side in [100, 200, 400] {
        let found = problem(side)?.solve(&settings)?;
        println!("n = {:6}: {}, {:.7} in {} products", side * side, found.status, found.objective, found.products);
        assert!(found.status == Status::Optimal && (found.objective - limit).abs() < 1.0 / (side * side) as f64);
    }
    println!("the limit:           {limit:.7}");
    Ok(())
}
