//! Sparse inequalities, convex problems, and problems with no ball.

use ballqp::{Kind, LinearConstraint, Metric, Problem, Search, Settings, Solution, Status};

use crate::checker::*;
use crate::sparse_case::{Binding, Recipe, Sparse};

const N: usize = 3000;

fn solved(problem: Problem) -> Solution {
    problem.solve(&Settings::default()).unwrap()
}

#[track_caller]
fn assert_optimal(found: &Solution, optimum: f64) {
    assert_eq!(found.status, Status::Optimal, "{:?} {:?}", found.stop, found.gap);
    assert_near(found.objective, optimum, 1e-6 * optimum.abs());
    assert!(found.lower_bound.unwrap() <= optimum + 1e-12 * optimum.abs());
}

/// The objective on the simplex x ≥ 0, Σx = 1.
fn on_simplex(hessian: &Sparse, linear: &[f64]) -> Problem<'static> {
    let n = linear.len();
    Problem::new(hessian.matrix(), linear).lower(vec![0.0; n]).hyperplane(vec![1.0; n], 1.0)
}

#[test]
fn rows_that_do_not_bind_cost_no_product() {
    let random = &mut Random::new(1);
    let case = Recipe::new(N, Sparse::scattered(N / 2, N, 4, random), Binding::None).plant(random);
    let found = solved(case.problem());
    case.check(&found);
    // The two solves have different random starts.
    let free = solved(Problem::new(case.hessian.matrix(), &case.linear).ball([], 1.0));
    assert!(found.factorizations == 0 && 4 * found.products <= 5 * free.products, "{found:?}");
}

#[test]
fn a_thousand_rows_that_bind_are_proved() {
    let random = &mut Random::new(2);
    for rows in [Sparse::differences(N), Sparse::scattered(N, N, 4, random), Sparse::differences(N).untidy(random)] {
        let case = Recipe::new(N, rows, Binding::Some).plant(random);
        case.check(&solved(case.problem()));
        let product = |x: &[f64], y: &mut [f64]| y.copy_from_slice(&case.hessian.product(x));
        case.check(&solved(Problem::new(product, &case.linear).ball([], 1.0).linear_constraint(case.table())));
    }
    let metric = Sparse::tridiagonal(N, 4.0, 1.0);
    let case = Recipe { metric, ..Recipe::new(N, Sparse::differences(N), Binding::Some) }.plant(random);
    case.check(&solved(case.problem().metric(Metric::matrix(case.metric.matrix()).unwrap())));
}

#[test]
fn bounds_that_bind_are_proved_like_rows() {
    let case = Recipe::new(N, Sparse::diagonal(N, |_| 1.0), Binding::Some).plant(&mut Random::new(3));
    let problem = Problem::new(case.hessian.matrix(), &case.linear).ball([], 1.0);
    assert_optimal(&solved(problem.lower(&case.lower).upper(&case.upper)), case.value(&case.point));
}

#[test]
fn equations_and_inequalities_hold_together() {
    let random = &mut Random::new(4);
    let mut case = Recipe::new(N, Sparse::scattered(N / 2, N, 3, random), Binding::Some).plant(random);
    let pairs = Sparse::pairs(N / 2);
    case.lower.extend(pairs.product(&case.point));
    case.upper.extend(pairs.product(&case.point));
    case.rows.0.extend(pairs.0);
    case.check(&solved(case.problem()));
}

/// −½‖x‖² + aᵀx on the box |xᵢ| ≤ 1 has a local minimiser at most corners, and the optimum −Σ(½ + |aᵢ|). The ball is
/// loose, so the convexified problem is not tight.
#[test]
fn a_loose_convexification_leaves_a_local_minimiser_and_a_true_bound() {
    let linear = Random::new(5).vector(N);
    let rows = Sparse::diagonal(N, |_| 1.0).table(N).lower(vec![-1.0; N]).upper(vec![1.0; N]);
    let problem = Problem::new(Sparse::diagonal(N, |_| -1.0).matrix(), &linear).linear_constraint(rows);
    let found = solved(problem.ball([], 100.0));
    let optimum = -linear.iter().map(|a| 0.5 + a.abs()).sum::<f64>();
    assert!(found.status == Status::Feasible && found.lower_bound.unwrap() <= optimum);
    assert!(found.x.iter().all(|x| (x.abs() - 1.0).abs() < 1e-9) && found.residual < 1e-8);
}

#[test]
fn inequalities_that_conflict_are_named() {
    // x₀ ≤ x₁ ≤ … ≤ x₉ ≤ x₀ − 0.1, among rows that are not at fault.
    let mut rows = Sparse::differences(N);
    rows.0.push(vec![(0, 1.0), (9, -1.0)]);
    let table = rows.table(N).lower([vec![0.0; N - 1], vec![0.1]].concat());
    let problem = || Problem::new(Sparse::diagonal(N, |_| 1.0).matrix(), []).linear_constraint(table.clone());
    for found in [solved(problem()), solved(problem().ball([], 10.0))] {
        let rows: Vec<_> = found.conflict.iter().filter(|id| id.kind == Kind::Row).map(|id| id.index).collect();
        assert_eq!((found.status, rows), (Status::Infeasible, (0..9).chain([N - 1]).collect()));
    }
}

#[test]
fn a_convex_problem_needs_no_ball_and_no_tree() {
    let random = &mut Random::new(6);
    for (n, binding) in [(10, Binding::Some), (60, Binding::Some), (N, Binding::Some), (N, Binding::Equations)] {
        let rows = Sparse::scattered(if binding == Binding::Some { 2 * n } else { n / 3 }, n, 3, random);
        let convex = Sparse::tridiagonal(n, 2.1, -1.0);
        let case = Recipe { convex, shift: 0.0, multiplier: 0.0, ..Recipe::new(n, rows, binding) }.plant(random);
        let found = solved(case.unenclosed());
        case.check(&found);
        assert!(found.nodes < 100 && !found.searches.contains(&Search::Spatial), "{n}: {found:?}");
    }
    // With no constraint at all, the minimum of ½‖x‖² + aᵀx is −½‖a‖², however far away it lies.
    for size in [1e-9, 1.0, 1e9] {
        assert_optimal(&solved(Case::diagonal(&[1.0; 2], &[3.0 * size, 4.0 * size]).problem()), -12.5 * size * size);
    }
}

/// A flow of least cost: with H = 0 the planted multipliers prove the point, and most of the rows' are not unique.
#[test]
fn a_degenerate_linear_program_takes_few_factorisations() {
    let (n, random) = (3120, &mut Random::new(7));
    let flat = Recipe {
        convex: Sparse::diagonal(n, |_| 0.0),
        shift: 0.0,
        multiplier: 0.0,
        ..Recipe::new(n, Sparse::diagonal(n, |_| 1.0), Binding::Some)
    };
    let mut case = flat.plant(random);
    let (flow, potentials) = (Sparse::flow(40), scaled(0.1, &random.vector(1600)));
    case.linear = flow.add_transposed(case.linear, &potentials);
    case.lower.extend(flow.product(&case.point));
    case.upper.extend(flow.product(&case.point));
    case.rows.0.extend(flow.0);
    let found = solved(case.unenclosed());
    case.check(&found);
    assert!(found.factorizations < 100, "{}", found.factorizations);
}

#[test]
fn the_simplex_needs_no_ball() {
    for n in [4, N] {
        let costs: Vec<f64> = (0..n).map(|i| 1.0 + ((i + 2) % n) as f64).collect();
        assert_optimal(&solved(on_simplex(&Sparse::diagonal(n, |_| 0.0), &costs)), 1.0);
        // ½‖x‖² is least at the centre.
        assert_optimal(&solved(on_simplex(&Sparse::diagonal(n, |_| 1.0), &vec![0.0; n])), 0.5 / n as f64);
    }
    // A concave objective is least at a corner.
    assert_optimal(&solved(on_simplex(&Sparse::diagonal(6, |i| -1.0 - i as f64), &[0.0; 6])), -3.0);
}

/// Ten factors make ‖A‖ a thousand times the curvature along most bounds, and all but a few dozen of those bind. On the
/// simplex, a convex objective lies within gᵀx − min gᵢ of its minimum.
#[test]
fn a_callable_portfolio_does_not_take_its_bounds_one_at_a_time() {
    let n = 2000;
    for seed in 0..4 {
        let random = &mut Random::new(seed);
        let factors: Vec<Vec<f64>> = (0..10).map(|_| scaled(2.0, &random.vector(n))).collect();
        let own: Vec<f64> = (0..n).map(|_| random.between(0.1, 1.0)).collect();
        let losses: Vec<f64> = (0..n).map(|_| random.between(-1.0, 0.0)).collect();
        let product = |x: &[f64], y: &mut [f64]| {
            let of_own = x.iter().zip(&own).map(|(x, own)| own * x).collect();
            y.copy_from_slice(&factors.iter().fold(of_own, |y: Vec<f64>, factor| sum(&y, dot(factor, x), factor)));
        };
        let found = solved(Problem::new(product, &losses).lower(vec![0.0; n]).hyperplane(vec![1.0; n], 1.0));
        let mut slope = vec![0.0; n];
        product(&found.x, &mut slope);
        let slope = sum(&slope, 1.0, &losses);
        assert!(found.status == Status::Optimal && found.products < 4000, "{:?} {}", found.status, found.products);
        assert!(dot(&slope, &found.x) - slope.iter().copied().fold(f64::INFINITY, f64::min) < 1e-6);
    }
}

#[test]
fn planes_alone_may_bound_a_nonconvex_problem() {
    // −x² − y²/2 on the square |x + y| ≤ 2, |x − y| ≤ 2 is least at (±2, 0).
    let square = LinearConstraint::from_dense(2, [1.0, 1.0, 1.0, -1.0]).unwrap().lower([-2.0; 2]).upper([2.0; 2]);
    assert_optimal(&solved(Case::diagonal(&[-2.0, -1.0], &[0.0; 2]).problem().linear_constraint(square)), -4.0);
}

#[test]
fn a_problem_that_is_not_bounded_is_told_so() {
    let strip = || LinearConstraint::from_dense(2, [1.0, 0.0]).unwrap().lower([-1.0]).upper([1.0]);
    for (diagonal, linear, words) in [
        ([1.0, 0.0], [0.0, 1.0], "unbounded below"),
        ([1.0, 0.0], [0.0, 1e-6], "unbounded below"),
        ([1.0, -1e-6], [0.0, 0.0], "unbounded below"),
        ([-1.0, 1.0], [0.0, 0.0], "cannot be shown to bound it"),
    ] {
        let problem = Case::diagonal(&diagonal, &linear).problem().linear_constraint(strip());
        let message = problem.solve(&Settings::default()).unwrap_err().to_string();
        assert!(message.contains(words), "{diagonal:?}: {message}");
    }
}
