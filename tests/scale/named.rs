//! Larger badly scaled problems, whose optima are known in closed form.

use std::f64::consts::PI;
use std::time::Duration;

use ballqp::{Matrix, Method, Metric, Model, Problem, Search, Sensor, Settings, Solution, Status, Stop};
use qd::Quad;

use crate::statement::Random;

/// The default relative gap.
const GAP: f64 = 1e-6;

#[track_caller]
fn assert_proved(found: &Solution, optimum: f64) {
    assert_eq!(found.status, Status::Optimal, "{:?}, {} for {optimum}", found.stop, found.objective);
    assert!((found.objective - optimum).abs() <= GAP * optimum.abs(), "{} for {optimum}", found.objective);
    assert!(found.lower_bound.unwrap() <= optimum + 1e-9 * optimum.abs());
}

fn scaled(factor: f64, x: &[f64]) -> Vec<f64> {
    x.iter().map(|entry| factor * entry).collect()
}

fn searching(search: Search) -> Settings {
    let mut settings = Settings::default();
    settings.search = search;
    settings
}

/// A string of `n` beads, less `shift`·I, whose two ends are pinned by a penalty. Its low modes are sines.
#[derive(Clone, Copy)]
struct Chain {
    n: usize,
    shift: f64,
    penalty: f64,
}

impl Chain {
    /// Sizes that are diagonalised, factored densely and factored sparsely.
    fn all(shift: f64) -> impl Iterator<Item = Self> {
        [30, 150, 700].into_iter().flat_map(move |n| [1e16, 1e30].map(|penalty| Self { n, shift, penalty }))
    }

    fn diagonal(self, i: usize) -> f64 {
        if i == 0 || i == self.n - 1 { self.penalty } else { 2.0 - self.shift }
    }

    fn matrix(self) -> Matrix {
        let links = (1..self.n).flat_map(|i| [(i, i - 1, -1.0), (i - 1, i, -1.0)]);
        Matrix::from_triplets(self.n, links.chain((0..self.n).map(|i| (i, i, self.diagonal(i))))).unwrap()
    }

    fn apply(self, x: &[f64], y: &mut [f64]) {
        let at = |i: usize| x.get(i).copied().unwrap_or(0.0);
        (0..self.n).for_each(|i| y[i] = self.diagonal(i) * x[i] - at(i.wrapping_sub(1)) - at(i + 1));
    }

    /// The k-th eigenvalue and its unit vector.
    fn mode(self, k: usize) -> (f64, Vec<f64>) {
        let span = (self.n - 1) as f64;
        let angle = PI * k as f64 / span;
        let entry = |i: usize| if i == self.n - 1 { 0.0 } else { (2.0 / span).sqrt() * (angle * i as f64).sin() };
        (4.0 * (0.5 * angle).sin().powi(2) - self.shift, (0..self.n).map(entry).collect())
    }
}

#[test]
fn a_pinned_chain_is_solved_under_each_kind_of_constraint() {
    for chain in Chain::all(0.0) {
        let (value, mode) = chain.mode(1);
        let origin = vec![0.0; chain.n];
        // Along the mode f = λ(t²/2 − t), and any other direction only adds to it.
        let along = |t: f64| value * (0.5 * t * t - t);
        let within = |radius: f64| Problem::new(chain.matrix(), scaled(-value, &mode)).ball(&origin, radius);
        assert_proved(&within(0.5).solve(&Settings::default()).unwrap(), along(0.5));
        assert_proved(&within(1e300).solve(&Settings::default()).unwrap(), along(1.0));
        assert_proved(&within(3.0).halfspace(&mode, 0.25).solve(&Settings::default()).unwrap(), along(0.25));
        assert_proved(&within(3.0).hyperplane(&mode, -1.0).solve(&Settings::default()).unwrap(), along(-1.0));
        assert_proved(&within(4.0).outside(&origin, 3.0).solve(&Settings::default()).unwrap(), along(3.0));
    }
}

#[test]
fn a_pinned_chain_has_its_hard_case_and_its_second_minimiser() {
    for chain in Chain::all(0.5) {
        let ((first, first_mode), (second, second_mode)) = (chain.mode(1), chain.mode(2));
        let origin = vec![0.0; chain.n];
        let slope = 0.1 * (second - first);
        let hard = Problem::new(chain.matrix(), scaled(slope, &second_mode)).ball(&origin, 1.0);
        assert_proved(&hard.solve(&Settings::default()).unwrap(), 0.5 * first - 0.05 * slope);
        let cut = Problem::new(chain.matrix(), scaled(-slope, &first_mode)).ball(&origin, 1.0);
        assert_proved(&cut.outside(&first_mode, 1.9).solve(&Settings::default()).unwrap(), 0.5 * first + slope);
    }
}

#[test]
fn the_step_and_eig_of_a_pinned_chain_are_proved() {
    for chain in Chain::all(0.0) {
        let (value, mode) = chain.mode(1);
        let step = ballqp::trust_region(chain.matrix(), scaled(-value, &mode), 0.5).unwrap();
        assert!(step.proven && (step.predicted_decrease / (0.375 * value) - 1.0).abs() <= GAP);
        let lowest = ballqp::eig(chain.matrix(), &Settings::default()).unwrap();
        assert!(lowest.status == Status::Optimal && (lowest.eigenvalue / value - 1.0).abs() <= GAP);
    }
}

#[test]
fn a_step_along_a_stiff_variable_is_proved() {
    let stiffness = 2f64.powi(50);
    let step =
        ballqp::trust_region(Matrix::from_dense(2, vec![stiffness, 1.0, 1.0, 1.0]).unwrap(), [3.0, 0.0], 1.0).unwrap();
    assert!(step.proven && (step.predicted_decrease * (stiffness - 1.0) / 4.5 - 1.0).abs() <= GAP);
}

#[test]
fn an_iteration_that_rounding_blinds_says_so() {
    let chain = Chain { n: 300, shift: 0.0, penalty: 1e30 };
    let (value, mode) = chain.mode(1);
    let mut settings = Settings::default();
    settings.method = Method::Lanczos;
    let product = |x: &[f64], y: &mut [f64]| chain.apply(x, y);
    let found = Problem::new(product, scaled(-value, &mode)).ball(vec![0.0; 300], 0.5).solve(&settings).unwrap();
    assert_eq!((found.status, found.stop), (Status::Feasible, Some(Stop::Rounding)));
    assert!(found.lower_bound.is_none_or(|bound| bound <= -0.375 * value));
}

#[test]
fn planes_through_pinned_variables_are_met_in_their_own_units() {
    // With a = −Ax − Σλⱼnⱼ and levels nⱼᵀx, the convex optimum is x. Its pinned entries are zero, so all data are
    // exact.
    for seed in 0..1500 {
        let random = &mut Random::new(seed);
        let n = random.pick(&[4, 6, 201]);
        let penalty = random.pick(&[1e8, 1e16, 1e20, 1e30]);
        let x: Vec<f64> = (0..n).map(|i| f64::from(i >= 2)).collect();
        let mut linear = scaled(-1.0, &x);
        let mut planes = Vec::new();
        for _ in 0..random.whole(2, 4) {
            let mut entry = |i: usize| if i < 5 { f64::from(random.whole(-3, 3) * random.whole(0, 1)) } else { 0.0 };
            let normal: Vec<f64> = (0..n).map(&mut entry).collect();
            let multiplier = f64::from(random.whole(0, 2));
            linear.iter_mut().zip(&normal).for_each(|(a, entry)| *a -= multiplier * entry);
            planes.push(normal);
        }
        let optimum = 0.5 * (n - 2) as f64 + linear[2..].iter().sum::<f64>();
        let matrix = Matrix::from_triplets(n, (0..n).map(|i| (i, i, if i < 2 { penalty } else { 1.0 }))).unwrap();
        let mut problem = Problem::new(matrix, linear).ball([], 100.0);
        for normal in planes.iter().filter(|normal| normal.iter().any(|&entry| entry != 0.0)) {
            let level = normal[2..].iter().sum();
            problem = if random.whole(0, 1) == 0 {
                problem.hyperplane(normal, level)
            } else {
                problem.halfspace(normal, level)
            };
        }
        if optimum != 0.0 {
            assert_proved(&problem.solve(&Settings::default()).unwrap(), optimum);
        }
    }
}

#[test]
fn a_bound_binds_on_a_variable_in_small_units() {
    // In u = 2²⁶x₁ and v = 2⁻²⁶x₂, f = u² + uv + v² − 3v. Its minimiser has u = −1, and with u ≥ 0 it has v = 1.5.
    let unit = 2f64.powi(26);
    let matrix = Matrix::from_dense(2, vec![2.0 * unit * unit, 1.0, 1.0, 2.0 / unit / unit]).unwrap();
    let problem = Problem::new(matrix, [0.0, -3.0 / unit]).ball([], 4.0 * unit).lower([0.0, f64::NEG_INFINITY]);
    assert_proved(&problem.solve(&Settings::default()).unwrap(), -2.25);
}

#[test]
fn a_bound_that_touches_a_ball_hides_nothing() {
    // Along the sphere x₁ = x₂²/2 + …, so f = (2³² + 1)x₂²/2 + x₂ to ten digits.
    let stiffness = 2f64.powi(32);
    let problem = Problem::new(Matrix::from_dense(2, vec![0.0, 0.0, 0.0, stiffness]).unwrap(), [1.0, 1.0]);
    let found = problem.ball([1.0, 0.0], 1.0).lower([0.0, -1.0]).solve(&Settings::default()).unwrap();
    assert!(found.lower_bound.unwrap() <= -0.499 / stiffness);
}

#[test]
fn a_penalty_does_not_hide_a_missing_triangle() {
    let lower = [(0, 0, 1e30), (1, 1, 2.0), (2, 2, 2.0), (2, 1, -1.0)];
    assert!(Matrix::from_triplets(3, lower).unwrap_err().to_string().contains("not symmetric"));
    assert!(Matrix::from_dense(3, vec![1e30, 0.0, 0.0, 0.0, 2.0, 0.0, 0.0, -1.0, 2.0]).is_err());
}

#[test]
fn a_zero_optimum_stays_proved() {
    for n in [5, 400] {
        let ring =
            |x: &[f64], y: &mut [f64]| (0..n).for_each(|i| y[i] = 2.0 * x[i] - x[(i + 1) % n] - x[(i + n - 1) % n]);
        let found = Problem::new(ring, vec![0.0; n]).sphere(vec![0.0; n], 1.0).solve(&Settings::default()).unwrap();
        assert!(found.status == Status::Optimal && found.objective.abs() < 1e-12);
    }
}

#[test]
fn a_value_far_above_zero_is_not_optimal_beside_a_penalty() {
    // f = ½·1e30·x₂² is 0 on the axis x₂ = 0. A method whose errors are relative to ‖A‖ cannot tell that from 1e14.
    let methods = [Method::Dense, Method::Lanczos, Method::Gep, Method::Dual, Method::Factor, Method::Davidson];
    let matrix = Matrix::from_dense(2, vec![0.0, 0.0, 0.0, 1e30]).unwrap();
    let shapes: [fn(Problem) -> Problem; 4] = [
        |problem| problem.sphere([0.0; 2], 1.0),
        |problem| problem.sphere([1.0, 3.0], 5.0),
        |problem| problem.ball([0.0, 0.5], 1.0),
        |problem| problem.ball([0.0; 2], 2.0).outside([0.25, 0.5], 1.0),
    ];
    for (shape, method) in shapes
        .into_iter()
        .flat_map(|shape| methods.into_iter().chain([Method::Auto]).map(move |method| (shape, method)))
    {
        let mut settings = Settings::default();
        settings.method = method;
        let found = shape(Problem::new(&matrix, [0.0; 2])).solve(&settings).unwrap();
        assert!(found.lower_bound.is_none_or(|bound| bound <= 0.0), "{found:?}");
        assert!(found.status != Status::Optimal || found.objective <= GAP, "{found:?}");
        assert!(found.status == Status::Optimal || method != Method::Auto, "{found:?}");
    }
}

#[test]
fn a_constant_objective_has_no_gap() {
    let problem = Problem::new(Matrix::from_dense(8, vec![0.0; 64]).unwrap(), [0.0; 8]).sphere([2.0; 8], 3.0);
    assert_proved(&problem.solve(&Settings::default()).unwrap(), 0.0);
}

#[test]
fn an_absolute_gap_is_enough() {
    let chain = Chain { n: 300, shift: 0.0, penalty: 1e16 };
    let (value, mode) = chain.mode(1);
    let mut settings = Settings::default();
    settings.method = Method::Lanczos;
    let problem = Problem::new(chain.matrix(), scaled(-value, &mode)).ball(vec![0.0; 300], 0.5);
    assert_eq!(problem.solve(&settings).unwrap().status, Status::Feasible);
    settings.abs_gap = 100.0;
    let found = problem.solve(&settings).unwrap();
    assert!(found.status == Status::Optimal && found.objective - found.lower_bound.unwrap() <= 100.0);
}

#[test]
fn a_small_misfit_is_minimised_beside_its_constant() {
    // ½‖x − 4096e₁‖² in a ball that stops 1/64 short.
    let matrix = Matrix::from_dense(2, vec![1.0, 0.0, 0.0, 1.0]).unwrap();
    let problem = Problem::new(matrix, [-4096.0, 0.0]).constant(8_388_608.0).ball([0.0; 2], 4096.0 - 1.0 / 64.0);
    let found = problem.solve(&Settings::default()).unwrap();
    // The terms of 2²⁴ round at 4e-9.
    assert!(found.status == Status::Optimal && (found.objective - 0.5 / 4096.0).abs() < 1e-8);
}

#[test]
fn one_loose_bound_does_not_blunt_a_box() {
    // A separable problem: the concave variables go to −1, the convex ones to 0.5, and the last has no real bound.
    let n = 20;
    let curvature = |i: usize| if i < 4 { -1.0 } else { 2.0 };
    let linear: Vec<f64> = (0..n).map(|i| if i < 4 { 0.25 } else { -1.0 }).collect();
    for (huge, search) in
        [1e9, 1e20, 1e300].into_iter().flat_map(|huge| [(huge, Search::Auto), (huge, Search::Spatial)])
    {
        let matrix = Matrix::from_triplets(n, (0..n).map(|i| (i, i, curvature(i)))).unwrap();
        let upper: Vec<f64> = (0..n).map(|i| if i == n - 1 { huge } else { 1.0 }).collect();
        let problem = Problem::new(matrix, &linear).lower(vec![-1.0; n]).upper(upper);
        assert_proved(&problem.solve(&searching(search)).unwrap(), -4.0 * 0.75 - 16.0 * 0.25);
    }
}

#[test]
fn a_circle_among_many_half_spaces_is_finished() {
    // A regular polygon cuts off all of the unit circle but short arcs at its corners. f = x₁ is least at an arc's end.
    let sides = 15;
    let cut = 0.9 * PI / f64::from(sides);
    for search in [Search::Auto, Search::Faces, Search::Spatial] {
        let mut problem = Problem::new(Matrix::from_dense(2, vec![0.0; 4]).unwrap(), [1.0, 0.0]).sphere([0.0; 2], 1.0);
        for side in 0..sides {
            let angle = PI + 2.0 * PI * f64::from(side) / f64::from(sides);
            problem = problem.halfspace([angle.cos(), angle.sin()], cut.cos());
        }
        let mut settings = searching(search);
        settings.time_limit = Some(Duration::from_secs(100));
        assert_proved(&problem.solve(&settings).unwrap(), -cut.cos());
    }
}

#[test]
fn the_violation_in_an_ill_conditioned_metric_is_the_true_one() {
    for seed in 0..50 {
        let random = &mut Random::new(seed);
        let stiff: Vec<f64> = (0..3).map(|_| f64::from(random.whole(200_000, 900_000))).collect();
        let entries: Vec<f64> = (0..9).map(|k| stiff[k / 3] * stiff[k % 3] + f64::from(k % 4 == 0)).collect();
        let metric = Metric::matrix(Matrix::from_dense(3, entries.clone()).unwrap()).unwrap();
        let problem = Problem::new(Matrix::from_dense(3, vec![0.0; 9]).unwrap(), [1.0, -2.0, 0.5]);
        let found = problem.metric(metric).ball([0.0; 3], 1.0).solve(&Settings::default()).unwrap();
        let term =
            |k: usize| Quad::from_f64(entries[k]) * Quad::from_f64(found.x[k / 3]) * Quad::from_f64(found.x[k % 3]);
        let excess = (0..9).map(term).fold(Quad::ZERO, |sum, term| sum + term).0.sqrt() - 1.0;
        assert!(excess <= 1e-9 + 1.01 * found.violation, "{excess}, {}", found.violation);
    }
}

#[test]
fn a_range_of_no_echo_does_not_move_the_source() {
    let source = [3.0, -2.0];
    let corners = [[20.0, 1.0], [-19.0, 4.0], [2.0, 22.0], [-1.0, -18.0], [15.0, 14.0], [-13.0, -16.0]];
    let exact = corners.map(|at: [f64; 2]| Sensor::new(at, (at[0] - source[0]).hypot(at[1] - source[1])));
    for wild in [65_535.0, 4_294_967_295.0, 1e38] {
        let sensors = [&exact[..], &[Sensor::new([8.0, 9.0], wild)]].concat();
        let found = ballqp::locate(&sensors, Model::Ssl).unwrap().position;
        assert!((found[0] - source[0]).hypot(found[1] - source[1]) < 1e-9, "{wild}: {found:?}");
    }
}
