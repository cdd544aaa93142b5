//! Named spectral and geometric situations, limits, and bad input.

use std::ops::ControlFlow;
use std::time::Duration;

use ballqp::Kind::{Ball, Halfspace, Hyperplane, Outside, Sphere};
use ballqp::generate::{Family, Recipe};
use ballqp::{Error, Matrix, Method, Metric, Observer, Operator, Problem, Proof, Search, Settings, Status, Stop, eig};

use crate::checker::*;

/// Every method finds this optimum, or with `None` proves the problem empty.
#[track_caller]
fn expect(case: &Case, optimum: Option<f64>) {
    for method in METHODS {
        let solution = case.solve(method, Search::Auto);
        assert_eq!(solution.status == Status::Infeasible, optimum.is_none(), "{method}");
        optimum.inspect(|&optimum| assert_near(solution.objective, optimum, 1e-8));
    }
}

fn saddle(linear: [f64; 2]) -> Case {
    Case::diagonal(&[-2.0, 2.0], &linear).with(Ball, &[], 1.0)
}

/// The observer cancels at its second call, which comes before or during the decomposition.
#[test]
fn a_cancelled_decomposition_leaves_a_feasible_point() {
    let n = 1200;
    let entries = (0..n * n).map(|at| ((at / n) as f64 * (at % n) as f64).cos()).collect();
    let matrix = ballqp::Matrix::from_dense(n, entries).unwrap();
    for (method, search) in
        [(Method::Dense, Search::Auto), (Method::Factor, Search::Auto), (Method::Auto, Search::Spatial)]
    {
        let mut settings = settings(method, search);
        let calls = std::sync::atomic::AtomicUsize::new(0);
        let goes_on = move || calls.fetch_add(1, std::sync::atomic::Ordering::Relaxed) < 1;
        settings.observer = Some(ballqp::Observer::new(move |_| {
            if goes_on() { std::ops::ControlFlow::Continue(()) } else { std::ops::ControlFlow::Break(()) }
        }));
        let found = Problem::new(&matrix, vec![1.0; n]).ball([], 1.0).solve(&settings).unwrap();
        assert_eq!((found.status, found.stop), (Status::Feasible, Some(ballqp::Stop::Cancelled)));
    }
}

#[test]
fn interior_easy_hard_and_degenerate_spectra() {
    expect(&Case::diagonal(&[2.0, 4.0], &[1.0, 1.0]).with(Ball, &[], 1.0), Some(-0.375));
    expect(&saddle([0.6, 4.0]), Some(-3.28));
    expect(&saddle([0.0, 2.4]), Some(-1.72));
    expect(&saddle([1e-11, 2.4]), Some(-1.72));
    expect(&saddle([0.0, 0.0]), Some(-1.0));
    expect(&Case::diagonal(&[-2.0, -2.0, 2.0], &[0.0, 0.0, 2.4]).with(Ball, &[], 1.0), Some(-1.72));
    expect(&Case::diagonal(&[0.0, 2.0], &[0.0, 1.0]).with(Ball, &[], 1.0), Some(-0.25));
    expect(&Case::diagonal(&[0.0, 0.0], &[3.0, 4.0]).with(Ball, &[], 2.0), Some(-10.0));
    expect(&Case::diagonal(&[2.0, 4.0], &[0.0, 0.0]).with(Sphere, &[], 3.0), Some(9.0));
}

#[test]
fn the_hole_leaves_the_local_minimiser_or_the_twin() {
    expect(&saddle([0.5, 0.0]).with(Outside, &[-1.0, 0.0], 1.5), Some(-0.5));
    for side in [-1.0, 1.0] {
        expect(&saddle([0.0, 2.4]).with(Outside, &[0.8 * side, -0.6], 0.5), Some(-1.72));
    }
}

#[test]
fn empty_point_tangent_concentric_and_equal_spheres() {
    let case = saddle([0.5, 0.0]);
    expect(&case.clone().with(Outside, &[0.1, 0.0], 2.0), None);
    expect(&case.clone().with(Outside, &[0.0, 1.0], 2.0), Some(1.0));
    expect(&case.clone().with(Outside, &[-0.5, 0.0], 0.5), Some(-1.5));
    expect(&case.clone().with(Outside, &[], 1.0), Some(-1.5));
    expect(&Case::diagonal(&[2.0, 4.0], &[0.0, 0.0]).with(Ball, &[], 2.0).with(Outside, &[], 1.0), Some(1.0));
    expect(&Case::diagonal(&[2.0], &[1.0]).with(Ball, &[], 3.0).with(Outside, &[0.5], 2.0), Some(0.75));
    expect(&Case::diagonal(&[2.0], &[1.0]).with(Ball, &[2.0], 0.0), Some(6.0));
}

#[test]
fn repeated_and_dependent_constraints() {
    let case = saddle([0.5, 0.0]).with(Ball, &[], 1.0).with(Ball, &[0.1, 0.0], 5.0);
    let cut = case.with(Halfspace, &[-1.0, 0.0], 0.0).with(Halfspace, &[-3.0, 0.0], 0.0);
    expect(&cut, Some(-0.5));
    expect(&cut.clone().with(Hyperplane, &[0.0, 1.0], 0.6).with(Hyperplane, &[0.0, 2.0], 1.2), Some(0.12));
    expect(&cut.with(Hyperplane, &[0.0, 1.0], 0.6).with(Hyperplane, &[0.0, 2.0], 1.0), None);
}

/// The searches that cover every kind of constraint and prove their answers.
const SEARCHES: [Search; 4] = [Search::Auto, Search::Faces, Search::Split, Search::Spatial];

/// Every search proves this optimum, and its bound is not above it by more than `rounding`.
#[track_caller]
fn expect_proved(problem: &Problem, optimum: f64, rounding: f64) {
    for search in SEARCHES {
        let found = problem.solve(&settings(Method::Auto, search)).unwrap();
        assert_eq!(found.status, Status::Optimal, "{search}: {found:?}");
        assert_near(found.objective, optimum, 1e-6 * optimum.abs() + 1e-12);
        assert!(found.lower_bound.unwrap() <= optimum + rounding, "{search}: {found:?}");
    }
}

fn planar(matrix: [f64; 4], linear: [f64; 2]) -> Problem<'static> {
    Problem::new(Matrix::from_dense(2, matrix.to_vec()).unwrap(), linear)
}

/// f ≥ 0 on x ≥ 0, and the origin lies on the sphere.
#[test]
fn a_sphere_through_a_vertex_keeps_the_vertex() {
    expect_proved(&planar([3.0, 0.0, 0.0, 0.0], [0.01, 2.0]).sphere([5.0, -12.0], 13.0).lower([0.0; 2]), 0.0, 0.0);
}

/// Only (3, 0) meets every constraint.
#[test]
fn a_single_feasible_point_is_optimal() {
    let on_both = planar([-2.0, 1.0, 1.0, 1.0], [0.0, 2.0]).sphere([3.0, 1.0], 1.0).hyperplane([3.0, 1.0], 9.0);
    let problem = on_both.halfspace([0.0, -2.0], 0.0).lower([3.0, -1.0]).upper([f64::INFINITY, 1.0]);
    expect_proved(&problem, -9.0, 1e-13);
}

/// The corner of the box is all that a plane, or a ball of radius √n·2 = 20, leaves of it.
#[test]
fn a_box_of_a_hundred_variables_is_cut_down_to_its_corner() {
    let n = 100;
    let spectrum: Vec<f64> = (0..n).map(|i| 2.0 * i as f64 / 99.0 - 1.0).collect();
    let case = Case::diagonal(&spectrum, &vec![0.0; n]).reflected(&mut Random::new(0));
    let in_box = |upper: f64| case.problem().lower(vec![0.0; n]).upper(vec![upper; n]);
    expect_proved(&in_box(0.01).hyperplane(vec![1.0; n], 1.0), case.value(&vec![0.01; n]), 1e-15);
    expect_proved(&in_box(1.0).halfspace(vec![-3.0; n], -300.0), case.value(&vec![1.0; n]), 1e-11);
    expect_proved(&in_box(1.0).ball(vec![3.0; n], 20.0), case.value(&vec![1.0; n]), 1e-11);
}

/// The ball's boundary passes through the origin. The optimum is where it meets the side x₁ = −1.
#[test]
fn a_large_ball_cuts_a_small_box() {
    for scale in [1e3, 1e5, 1e7] {
        let ball = planar([1.0, 0.0, 0.0, -2.0], [0.3, -1.0]).ball([-6.0 * scale, -8.0 * scale], 10.0 * scale);
        // (6s − 1)² + (8s + y)² = 100s².
        let y = (12.0 * scale - 1.0) / (8.0 * scale + (64.0 * scale * scale + 12.0 * scale - 1.0).sqrt());
        expect_proved(&ball.lower([-1.0; 2]).upper([1.0; 2]), 0.2 - y * y - y, 1e-14);
    }
}

/// The side x₁ ≥ 1 − h, with h = 4ε/3, leaves a cap of the unit ball whose rim has x₂² = 2h − h².
#[test]
fn a_cap_as_thin_as_rounding_is_not_taken_for_a_point() {
    let ball = planar([0.0; 4], [0.0, 1.0]).ball([0.0; 2], 1.0);
    let problem = ball.halfspace([-3.0, 0.0], -3.0 + 4.0 * f64::EPSILON);
    let optimum = -(8.0 / 3.0 * f64::EPSILON).sqrt();
    for search in [Search::Auto, Search::Split] {
        let found = problem.solve(&settings(Method::Auto, search)).unwrap();
        assert!(found.status == Status::Optimal && found.lower_bound.unwrap() <= optimum * (1.0 - 1e-14), "{found:?}");
    }
}

/// Two balls on a line overlap by less than the feasibility tolerance.
#[test]
fn a_short_interval_is_not_taken_for_a_point() {
    let width = 2f64.powi(-40);
    let case = Case::diagonal(&[0.0], &[-1.0]).with(Ball, &[-1.0], 1.0 + width).with(Ball, &[1.0], 1.0);
    assert!(case.solve(Method::Auto, Search::Auto).lower_bound.unwrap() <= -width);
}

/// The observer cancels at its first call, long before the planes' QR factorisation would end. `factor` takes the
/// planes as dense vectors, sparse as they are.
#[test]
fn a_cancelled_set_up_leaves_a_feasible_point() {
    let n = 4000;
    let mut problem = Problem::new(beam(n), vec![0.0; n]).sphere([], 1.0);
    for k in 0..200 {
        let normal: Vec<f64> = (0..n).map(|i| f64::from(i == 2 * k) - f64::from(i == 2 * k + 1)).collect();
        problem = problem.hyperplane(normal, 0.0);
    }
    let mut settings = Settings::default();
    settings.method = Method::Factor;
    settings.observer = Some(Observer::new(|_| ControlFlow::Break(())));
    let found = problem.solve(&settings).unwrap();
    assert_eq!((found.status, found.stop, found.nodes), (Status::Feasible, Some(Stop::Cancelled), 0));
    assert!(found.violation < 1e-9 && found.lower_bound.is_none());
}

/// The root has no planes, so the cancellation comes inside a later face. Only that face has feasible points.
#[test]
fn a_cancelled_face_is_not_empty() {
    let n = 4000;
    let identity = Matrix::from_triplets(n, (0..n).map(|i| (i, i, 1.0))).unwrap();
    let mut problem = Problem::new(identity, vec![0.0; n]).ball([], 100.0);
    for k in 0..200 {
        problem = problem.halfspace((0..n).map(|i| -f64::from(i == k)).collect::<Vec<_>>(), -1.0);
    }
    let mut settings = settings(Method::Lanczos, Search::Faces);
    settings.observer =
        Some(Observer::new(|at| if at.nodes == 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }));
    let found = problem.solve(&settings).unwrap();
    assert_eq!((found.status, found.stop), (Status::Feasible, Some(Stop::Cancelled)));
    assert!(found.lower_bound.is_none_or(|bound| bound <= 100.0));
}

#[test]
fn a_conflict_is_named() {
    let case = saddle([0.0, 0.0]).with(Halfspace, &[1.0, 0.0], 9.0).with(Ball, &[3.0, 0.0], 1.0);
    let names: Vec<_> = case.solve(Method::Auto, Search::Auto).conflict.iter().map(ToString::to_string).collect();
    assert_eq!(names, ["ball 1", "ball 2"]);
}

/// Their Q = diag(−1, 1), f = (0, −1.8) and r = 1.
#[test]
fn chen_and_gao_have_these_perturbed_critical_points() {
    for (alpha, sigma) in [(0.5, 1.676), (0.01, 1.022)] {
        let mut settings = settings(Method::Dual, Search::Auto);
        settings.alpha = Some(alpha);
        let solution = saddle([0.0, 3.6]).problem().solve(&settings).unwrap();
        let report = solution.dual.unwrap();
        assert!(solution.status == Status::Optimal && report.alpha == alpha && report.bisection_steps > 0);
        assert_near(report.sigma, sigma, 5e-4);
        assert_near(solution.objective, -2.62, 1e-9);
    }
}

/// The second difference, squared: its condition number is about n⁴/6.
fn beam(n: usize) -> Matrix {
    let band = |i: usize| (i.saturating_sub(2)..n.min(i + 3)).map(move |j| (i, j, [6.0, -4.0, 1.0][i.abs_diff(j)]));
    Matrix::from_triplets(n, (0..n).flat_map(band)).unwrap()
}

#[test]
fn auto_changes_over_on_an_ill_conditioned_matrix() {
    let solution = Problem::new(beam(3000), vec![1e-9; 3000]).ball([], 1e3).solve(&Settings::default()).unwrap();
    assert_eq!(
        (solution.status, solution.method, solution.proof),
        (Status::Optimal, Method::Factor, Some(Proof::Exact))
    );
    assert!(solution.products < 5000);
}

#[test]
fn an_ill_conditioned_operator_ends_with_an_honest_gap() {
    let (stored, linear) = (beam(3000), vec![1e-9; 3000]);
    let exact = Problem::new(&stored, &linear).ball([], 1e3).solve(&Settings::default()).unwrap();
    let mut pure = &stored;
    let product = ballqp::try_from_fn(3000, |x, y| pure.apply(x, y));
    let rough = Problem::new(product, &linear).ball([], 1e3).solve(&settings(Method::Lanczos, Search::Auto)).unwrap();
    assert_eq!((rough.status, rough.stop), (Status::Feasible, Some(Stop::IterationLimit)));
    assert!(rough.lower_bound.unwrap() <= exact.objective && exact.lower_bound.unwrap() <= rough.objective);
}

#[test]
fn eig_brackets_the_lowest_eigenvalue() {
    let n = 500;
    let path = (0..n).flat_map(|i| [(i, i, 2.0), (i, (i + 1) % n, -1.0), ((i + 1) % n, i, -1.0)]);
    let path = Matrix::from_triplets(n, path.filter(|entry| entry.0.abs_diff(entry.1) <= 1)).unwrap();
    let exact = 4.0 * (std::f64::consts::FRAC_PI_2 / (n + 1) as f64).sin().powi(2);
    for method in [Method::Lanczos, Method::Dense, Method::Factor] {
        let lowest = eig(&path, &settings(method, Search::Auto)).unwrap();
        assert!(lowest.status == Status::Optimal && lowest.lower_bound.unwrap() <= exact + 1e-14, "{method}");
        assert_near(lowest.eigenvalue, exact, 1e-14);
    }
}

#[test]
fn the_bits_depend_on_neither_threads_nor_memory() {
    let solve = |threads: usize, memory_mib: usize| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let mut settings = settings(Method::Lanczos, Search::Auto);
            settings.memory_mib = memory_mib;
            Recipe::new(Family::Lngm, 30_000, 2e-4).build().unwrap().problem.solve(&settings).unwrap()
        })
    };
    let (alone, shared, cramped, bare) = (solve(1, 1024), solve(3, 1024), solve(2, 8), solve(2, 0));
    assert_eq!(alone.status, Status::Optimal);
    assert!(alone.x == shared.x && alone.x == cramped.x && alone.x == bare.x);
    assert!(alone.products == shared.products && alone.products < bare.products);
}

#[test]
fn sprs_faer_and_closures_are_the_same_operator() {
    let case = saddle([0.6, 4.0]).reflected(&mut Random::new(1));
    let dense = faer::Mat::from_fn(2, 2, |i, j| case.rows[i][j]);
    let sparse = sprs::CsMat::new_csc((2, 2), vec![0, 2, 4], vec![0, 1, 0, 1], case.rows.concat());
    let closure = |x: &[f64], y: &mut [f64]| y.copy_from_slice(&case.product(x));
    for problem in
        [Problem::new(&dense, &case.linear), Problem::new(&sparse, &case.linear), Problem::new(closure, &case.linear)]
    {
        assert_near(problem.ball([], 1.0).solve(&Settings::default()).unwrap().objective, -3.28, 1e-12);
    }
}

#[test]
fn a_stop_returns_a_feasible_point_and_the_reason() {
    let instance = Recipe::new(Family::Twin, 5000, 1e-3).build().unwrap();
    for method in [Method::Lanczos, Method::Gep, Method::Dual] {
        let (mut hurried, mut cancelled) = (settings(method, Search::Auto), settings(method, Search::Auto));
        hurried.time_limit = Some(Duration::ZERO);
        cancelled.observer =
            Some(Observer::new(|at| if at.products < 20 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }));
        for (settings, stop) in [(hurried, Stop::TimeLimit), (cancelled, Stop::Cancelled)] {
            let solution = instance.problem.solve(&settings).unwrap();
            assert_eq!((solution.status, solution.stop), (Status::Feasible, Some(stop)), "{method}");
            assert!(solution.violation < 1e-9 && solution.lower_bound <= instance.optimum);
        }
    }
}

#[test]
fn bad_input_names_the_item() {
    let plain = || Problem::new(saddle([0.0; 2]).matrix(), [1.0, 1.0]);
    let broken = |_: &[f64], y: &mut [f64]| y.fill(f64::NAN);
    let skew = |x: &[f64], y: &mut [f64]| y.copy_from_slice(&[x[1], 0.0]);
    for (problem, words) in [
        (plain().ball([], -1.0), "ball 1 radius"),
        (plain().ball([], 1.0).outside([1.0], 1.0), "outside 1 center"),
        (plain().ball([], 1.0).halfspace([1.0, f64::NAN], 1.0), "halfspace 1 normal"),
        (plain().ball([], 1.0).lower([0.0, f64::INFINITY]), "lower"),
        (plain().halfspace([1.0, 0.0], 1.0), "a ball"),
        (Problem::new(broken, [1.0, 1.0]).ball([], 1.0), "product"),
        (Problem::new(skew, [1.0, 1.0]).ball([], 1.0), "not symmetric"),
    ] {
        let error = problem.solve(&Settings::default()).unwrap_err();
        assert!(matches!(error, Error::Invalid { .. }) && error.to_string().contains(words), "{error}");
    }
    let indefinite = Matrix::from_dense(2, vec![1.0, 2.0, 2.0, 1.0]).unwrap();
    assert!(Metric::matrix(indefinite).unwrap_err().to_string().contains("not positive definite"));
}

#[test]
fn gep_says_when_its_fallback_gave_the_point() {
    let interior = Case::diagonal(&[2.0, 4.0], &[1.0, 1.0]).with(Ball, &[], 1.0);
    for (case, fallback) in [(saddle([0.6, 4.0]), false), (saddle([0.0, 2.4]), true), (interior, true)] {
        assert_eq!(case.solve(Method::Gep, Search::Auto).fallback, fallback, "{case:?}");
        assert!(!case.solve(Method::Lanczos, Search::Auto).fallback);
    }
}

/// Each problem has a point of whole numbers that meets its planes exactly, although their normals agree to 15 digits
/// or more.
#[test]
fn nearly_parallel_planes_are_not_called_inconsistent() {
    let zero = |n: usize| ballqp::Matrix::from_dense(n, vec![0.0; n * n]).unwrap();
    let bounds_hold = |problem: ballqp::Problem, attained: f64| {
        let solution = problem.solve(&Default::default()).unwrap();
        assert!(solution.status != Status::Infeasible && solution.lower_bound <= Some(attained), "{solution:?}");
    };
    for n in [1e6, 1e7, 1e8] {
        let through_origin = ballqp::Problem::new(zero(3), [-1.0, 0.0, 0.0]).ball([], 2.0);
        let planes = through_origin.hyperplane([n, n + 1.0, 0.0], 0.0).hyperplane([n + 1.0, n + 2.0, 1.0], 0.0);
        bounds_hold(planes.lower([f64::NEG_INFINITY, f64::NEG_INFINITY, 0.0]), 0.0);
        // The point is (n + 1, −n).
        let far = || ballqp::Problem::new(zero(2), [-1.0, 0.0]).ball([], 4.0 * n);
        bounds_hold(far().hyperplane([n, n + 1.0], 0.0).hyperplane([n + 1.0, n + 2.0], 1.0), -n - 1.0);
        bounds_hold(far().halfspace([n, n + 1.0], 0.0).halfspace([-n - 1.0, -n - 2.0], -1.0), -n - 1.0);
    }
    // The point is (2, 0).
    let ball = ballqp::Problem::new(zero(2), [0.0, 1.0]).ball([-1.0, -4.0], 5.0);
    bounds_hold(ball.hyperplane([2.0, 399_999_999.0], 4.0).hyperplane([-2.0, -399_999_998.0], -4.0), 0.0);
}

/// 7·|x − 117| = 840 leaves x = −3 alone between the bounds.
#[test]
fn a_single_feasible_point_under_a_metric_is_proved() {
    let problem = ballqp::Problem::new(ballqp::Matrix::from_dense(1, vec![-4.0]).unwrap(), [-2.0]);
    let problem = problem.metric(ballqp::Metric::diagonal([49.0]).unwrap()).sphere([117.0], 840.0);
    let solution = problem.lower([-5.0]).upper([-3.0]).solve(&Default::default()).unwrap();
    assert_eq!(solution.status, Status::Optimal);
    assert_near(solution.objective, -12.0, 1e-11);
}

/// The optimum is the sphere's second minimiser, whose multiplier is within 3e-11 of −λ₂. Its value is from 32 digits.
#[test]
fn a_second_minimiser_that_barely_exists_is_not_missed() {
    let height = 1.0 - 2f64.powi(-36);
    let case = Case::diagonal(&[0.0, -2.0, -1.0], &[-(2f64.powi(-31)), height, 0.0])
        .with(ballqp::Kind::Sphere, &[-(2f64.powi(-17)), height, 0.0], 1.0 + 2f64.powi(-36))
        .with(ballqp::Kind::Halfspace, &[0.0, 3.0, 0.0], 0.0);
    for seed in 0..200 {
        let mut settings = settings(Method::Factor, Search::Auto);
        settings.seed = seed;
        let solution = case.problem().solve(&settings).unwrap();
        assert!(solution.lower_bound <= Some(-2.9100277851898637e-11 * (1.0 - 1e-12)), "{solution:?}");
    }
}

/// The point (0, 1.5, 1, 0, 0) is feasible, and is worth −6.25.
#[test]
fn a_test_of_definiteness_that_diverges_is_no_error() {
    let rows = [
        [-2.0, 1.0, 1.0, 0.0, -1.0],
        [1.0, -2.0, -2.0, 0.0, -2.0],
        [1.0, -2.0, -1.0, 0.0, 2.0],
        [0.0, 0.0, 0.0, 1.0, -1.0],
        [-1.0, -2.0, 2.0, -1.0, 1e30],
    ];
    let problem =
        ballqp::Problem::new(ballqp::Matrix::from_dense(5, rows.concat()).unwrap(), [2.0, -1.0, 1.0, 0.0, 0.0])
            .halfspace([0.0, 2.0, -2.0, 0.0, 0.0], 1.0)
            .halfspace([1.0, 0.0, 1.0, 0.0, 0.0], 2.0)
            .lower([0.0, -1.0, 0.0, 0.0, -8.0])
            .upper([2.0, 2.0, 1.0, 1e9, 8.0]);
    let solution = problem.solve(&settings(Method::Davidson, Search::Auto)).unwrap();
    assert!(solution.lower_bound <= Some(-6.25 + 1e-12), "{solution:?}");
}
