//! Davidson's method and the preconditioners, on grids whose spectrum is known in closed form.

use std::f64::consts::PI;

use ballqp::{
    Matrix, Method, Metric, Preconditioner, Problem, Search, Settings, Solution, Status, TrustRegion, from_fn,
};

use crate::checker::{Random, assert_near, dot, norm, scaled, settings, sum};

/// −∂ₓ² − stretch·∂ᵧ² on a square grid, less a shift that leaves some eigenvalues negative.
struct Grid {
    side: usize,
    stretch: f64,
    /// Each node's variable.
    numbers: Vec<usize>,
}

impl Grid {
    fn new(side: usize) -> Self {
        Self { side, stretch: 1.3, numbers: (0..side * side).collect() }
    }

    fn shuffled(mut self) -> Self {
        let keys = Random::new(1).vector(self.numbers.len());
        self.numbers.sort_by(|&a, &b| keys[a].total_cmp(&keys[b]));
        self
    }

    fn unshifted(&self, [p, q]: [usize; 2]) -> f64 {
        let line = |k: usize| 4.0 * (0.5 * PI * k as f64 / (self.side + 1) as f64).sin().powi(2);
        line(p) + self.stretch * line(q)
    }

    fn value(&self, mode: [usize; 2]) -> f64 {
        self.unshifted(mode) - self.unshifted([3, 1])
    }

    fn vector(&self, [p, q]: [usize; 2]) -> Vec<f64> {
        let wave = |k: usize, i: usize| (PI * (k * (i + 1)) as f64 / (self.side + 1) as f64).sin();
        let mut vector = vec![0.0; self.numbers.len()];
        for (node, &number) in self.numbers.iter().enumerate() {
            vector[number] = wave(p, node / self.side) * wave(q, node % self.side) * 2.0 / (self.side + 1) as f64;
        }
        vector
    }

    /// With each coupling times `weight` of its two nodes. The spectrum is known only where that is 1.
    fn entries(&self, weight: impl Fn(usize, usize) -> f64) -> Vec<(usize, usize, f64)> {
        let mut entries = Vec::new();
        for (node, &i) in self.numbers.iter().enumerate() {
            entries.push((i, i, -self.unshifted([3, 1])));
            for (place, stride, strength) in [(node / self.side, self.side, 1.0), (node % self.side, 1, self.stretch)] {
                entries.extend((place + 1 == self.side).then_some((i, i, strength)));
                let Some(before) = (place > 0).then(|| node - stride) else {
                    entries.push((i, i, strength));
                    continue;
                };
                let (j, coupling) = (self.numbers[before], strength * weight(node, before));
                entries.extend([(i, i, coupling), (j, j, coupling), (i, j, -coupling), (j, i, -coupling)]);
            }
        }
        entries
    }

    fn matrix(&self) -> Matrix {
        Matrix::from_triplets(self.numbers.len(), self.entries(|_, _| 1.0)).unwrap()
    }

    /// The gradient for which 0.8v₁ + 0.6v is stationary in the unit ball with μ + λ₁ = `share`·(λ₂ − λ₁), where v is a
    /// higher mode. Also returns that point and its value.
    fn planted(&self, share: f64) -> (Vec<f64>, Vec<f64>, f64) {
        let shift = share * (self.value([2, 1]) - self.value([1, 1]));
        let higher = shift + self.value([3, 4]) - self.value([1, 1]);
        let [lowest, other] = [[1, 1], [3, 4]].map(|mode| self.vector(mode));
        let gradient = sum(&scaled(-0.8 * shift, &lowest), -0.6 * higher, &other);
        let x = sum(&scaled(0.8, &lowest), 0.6, &other);
        let value = 0.5 * (dot(&gradient, &x) - shift + self.value([1, 1]));
        (gradient, x, value)
    }
}

fn with(preconditioner: Preconditioner) -> Settings {
    let mut settings = settings(Method::Davidson, Search::Auto);
    settings.preconditioner = preconditioner;
    settings
}

#[track_caller]
fn assert_optimal(found: &Solution, value: f64) {
    assert_eq!(found.status, Status::Optimal, "{:?}", found.stop);
    assert_near(found.objective, value, 1e-6 * value.abs());
    assert!(found.lower_bound.unwrap() <= value + 1e-9 * value.abs());
}

#[test]
fn each_preconditioner_solves_the_easy_and_the_hard_case() {
    let grid = Grid::new(30);
    for kind in [Preconditioner::Diagonal, Preconditioner::Multigrid, Preconditioner::Cholesky] {
        for share in [0.5, 1e-6, 0.0] {
            let (gradient, _, value) = grid.planted(share);
            let found = Problem::new(grid.matrix(), gradient).ball([], 1.0).solve(&with(kind)).unwrap();
            assert_optimal(&found, value);
            assert_eq!((found.method, found.preconditioner), (Method::Davidson, Some(kind)));
        }
        let lowest = ballqp::eig(grid.matrix(), &with(kind)).unwrap();
        assert!(lowest.status == Status::Optimal && lowest.lower_bound.unwrap() <= grid.value([1, 1]));
        assert_near(lowest.eigenvalue, grid.value([1, 1]), 1e-12);
    }
}

/// With μ + λ₁ < 0 the planted point is the second minimiser. A hole, or a half-space, removes the side of the global
/// one.
#[test]
fn the_second_minimiser_is_found() {
    let grid = Grid::new(40);
    let (gradient, _, value) = grid.planted(-0.01);
    let axis = grid.vector([1, 1]);
    let ball = || Problem::new(grid.matrix(), &gradient).ball([], 1.0);
    for problem in [ball().outside(scaled(-2.0, &axis), 5f64.sqrt()), ball().halfspace(scaled(-1.0, &axis), 0.0)] {
        assert_optimal(&problem.solve(&with(Preconditioner::Multigrid)).unwrap(), value);
    }
}

/// The factor method gives the value where no closed form does.
#[test]
fn multigrid_withstands_size_numbering_stretching_and_jumps() {
    let products = |grid: Grid, jump: f64| {
        let is_inside = |node: usize| (node / grid.side * 5 / grid.side + node % grid.side * 5 / grid.side) % 2 == 1;
        let entries = grid.entries(|a, b| if is_inside(a) && is_inside(b) { jump } else { 1.0 });
        let matrix = Matrix::from_triplets(grid.numbers.len(), entries).unwrap();
        let problem = Problem::new(matrix, grid.planted(0.1).0).ball([], 1.0);
        let found = problem.solve(&with(Preconditioner::Multigrid)).unwrap();
        assert_optimal(&found, problem.solve(&settings(Method::Factor, Search::Auto)).unwrap().objective);
        found.products
    };
    let plain = products(Grid::new(50), 1.0);
    let others = [
        products(Grid::new(200), 1.0),
        products(Grid::new(200).shuffled(), 1.0),
        products(Grid { stretch: 1e3, ..Grid::new(100) }, 1.0),
        products(Grid::new(100), 1e4),
    ];
    assert!(plain < 100 && others.iter().all(|&count| count <= 2 * plain), "{plain} {others:?}");
}

/// With B = RᵀR, the problem for RᵀAR and Rᵀg is that for A and g in other variables.
#[test]
fn a_metric_keeps_its_ball() {
    let grid = Grid::new(40);
    let n = grid.numbers.len();
    let (gradient, _, value) = grid.planted(0.0);
    for coupling in [0.0, 0.2] {
        let row = |i: usize| [(i, 1.0 + (i / 400) as f64), (i.saturating_sub(1), coupling)];
        let congruent = |entries: Vec<(usize, usize, f64)>| {
            let spread = |(i, j, value): (usize, usize, f64)| {
                row(i).into_iter().flat_map(move |(k, left)| row(j).map(|(l, right)| (k, l, left * right * value)))
            };
            Matrix::from_triplets(n, entries.into_iter().flat_map(spread)).unwrap()
        };
        let mut linear = vec![0.0; n];
        (0..n).for_each(|i| row(i).into_iter().for_each(|(k, entry)| linear[k] += entry * gradient[i]));
        for kind in [Preconditioner::Diagonal, Preconditioner::Multigrid, Preconditioner::Cholesky] {
            let metric = Metric::matrix(congruent((0..n).map(|i| (i, i, 1.0)).collect())).unwrap();
            let problem = Problem::new(congruent(grid.entries(|_, _| 1.0)), &linear).metric(metric).ball([], 1.0);
            assert_optimal(&problem.solve(&with(kind)).unwrap(), value);
        }
    }
}

#[test]
fn auto_takes_multigrid_only_where_lanczos_is_slow() {
    let grid = Grid::new(400);
    let matrix = grid.matrix();
    let (gradient, _, value) = grid.planted(0.0);
    let slow = Problem::new(&matrix, gradient).ball([], 1.0).solve(&Settings::default()).unwrap();
    assert_optimal(&slow, value);
    assert!(slow.preconditioner == Some(Preconditioner::Multigrid) && slow.products < 1000, "{}", slow.products);
    let quick = Problem::new(&matrix, Random::new(0).vector(matrix.dim()))
        .ball([], 1000.0)
        .solve(&Settings::default())
        .unwrap();
    assert_eq!((quick.status, quick.method, quick.preconditioner), (Status::Optimal, Method::Lanczos, None));
}

/// With P = A⁻¹, conjugate gradients solve Az = b in one step, and see no negative curvature. The saddle must not pass.
#[test]
fn an_indefinite_inverse_proves_nothing() {
    let n = 20_000;
    for depth in [1e-6, 1e-4, 1e-3, 1e-2, 1.0] {
        let d: Vec<f64> = (0..n).map(|i| if i == 0 { -depth } else { 1e-6 + (i as f64 / n as f64).powi(2) }).collect();
        let linear: Vec<f64> = d.iter().map(|entry| 1e-3 * entry.max(0.0)).collect();
        let apply = from_fn(n, |x, y| (0..n).for_each(|i| y[i] = d[i] * x[i]));
        let inverse = from_fn(n, |x, y| (0..n).for_each(|i| y[i] = x[i] / d[i]));
        match Problem::new(apply, linear).ball([], 1e3).preconditioner(inverse).solve(&with(Preconditioner::Auto)) {
            Ok(found) => assert!(found.lower_bound.is_none_or(|bound| bound <= -0.5e6 * depth), "{depth}"),
            Err(error) => assert!(error.to_string().starts_with("preconditioner"), "{error}"),
        }
    }
}

#[test]
fn a_useless_preconditioner_is_left_and_an_unused_one_refused() {
    let grid = Grid::new(40);
    let n = grid.numbers.len();
    let (gradient, _, value) = grid.planted(0.0);
    let useless = from_fn(n, |x, y| (0..n).for_each(|i| y[i] = x[i] * 0.1f64.powi((i % 9) as i32)));
    let problem = Problem::new(grid.matrix(), gradient).ball([], 1.0).preconditioner(useless);
    assert_optimal(&problem.solve(&Settings::default()).unwrap(), value);
    for settings in [settings(Method::Lanczos, Search::Auto), with(Preconditioner::Multigrid)] {
        assert!(problem.solve(&settings).unwrap_err().to_string().starts_with("preconditioner"));
    }
}

#[test]
fn the_step_keeps_its_promises() {
    let grid = Grid::new(60).shuffled();
    let matrix = grid.matrix();
    let (gradient, x, value) = grid.planted(0.3);
    let mut model = TrustRegion::new(&matrix, &gradient).unwrap();
    model.settings.preconditioner = Preconditioner::Multigrid;
    model.settings.max_products = Some(20);
    let capped = model.step(1.0).unwrap();
    assert!(capped.products <= 20 && norm(&capped.x) <= 1.0 + 1e-12 && capped.predicted_decrease > -0.9 * value);
    model.settings.max_products = None;
    let step = model.step(1.0).unwrap();
    assert!(step.proven && step.products < 100 && step.negative_curvature.is_some());
    assert!(norm(&sum(&step.x, -1.0, &x)) < 1e-6);
    // The cubic weight at which the step has length 1 is its multiplier.
    let cubic = model.cubic_step(step.multiplier).unwrap();
    assert!(cubic.proven && norm(&sum(&cubic.x, -1.0, &x)) < 1e-6);
}

#[test]
fn the_threads_change_no_bit() {
    let grid = Grid::new(200).shuffled();
    let solve = |threads: usize| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            Problem::new(grid.matrix(), grid.planted(0.0).0)
                .ball([], 1.0)
                .solve(&with(Preconditioner::Multigrid))
                .unwrap()
                .x
        })
    };
    assert!(solve(1) == solve(3));
}

/// A few stiff rows must not blind the search for what such an inverse hides.
#[test]
fn an_indefinite_inverse_proves_nothing_beside_penalties() {
    use faer::linalg::solvers::Solve;

    let grid = Grid { stretch: 1.0, ..Grid::new(30) };
    let n = grid.numbers.len();
    for (penalty, seed) in [1e2, 1e3, 1e6].into_iter().flat_map(|penalty| (0..4).map(move |seed| (penalty, seed))) {
        let mut entries = grid.entries(|_, _| 1.0);
        entries.extend(
            (0..n).map(|i| (i, i, grid.unshifted([3, 1]) + if i < 30 { penalty * i as f64 / 30.0 } else { 0.0 })),
        );
        entries.push((465, 465, -4.0));
        let mut dense = faer::Mat::<f64>::zeros(n, n);
        entries.iter().for_each(|&(i, j, value)| dense[(i, j)] += value);
        let factor = dense.partial_piv_lu();
        let inverse = from_fn(n, |x, y| {
            y.copy_from_slice(x);
            factor.solve_in_place(faer::MatMut::from_column_major_slice_mut(y, n, 1));
        });
        let mut settings = Settings::default();
        settings.seed = seed;
        // Node 465 with a quarter at each neighbour has a Rayleigh quotient below −0.5.
        match ballqp::eig_preconditioned(Matrix::from_triplets(n, entries).unwrap(), inverse, &settings) {
            Ok(found) => assert!(found.lower_bound.is_none_or(|bound| bound < -0.5), "{found:?}"),
            Err(error) => assert!(error.to_string().contains("negative"), "{error}"),
        }
    }
}
