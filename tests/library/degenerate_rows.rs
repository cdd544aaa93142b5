//! Linear constraints that are ill-conditioned or degenerate, on which a proof could take too much for granted.

use ballqp::{Kind, LinearConstraint, Matrix, Metric, Problem, Search, Settings, Solution, Status, Stop, TrustRegion};

use crate::checker::*;
use crate::sparse_case::Sparse;

const INFINITY: f64 = f64::INFINITY;

fn solved(problem: Problem) -> Solution {
    problem.solve(&Settings::default()).unwrap()
}

fn linear_program(costs: &[f64]) -> Problem<'static> {
    Case::diagonal(&vec![0.0; costs.len()], costs).problem()
}

/// The differences of this `order` vanish on the constant vector. Their condition number grows like n^order.
fn differences(order: usize, n: usize) -> LinearConstraint {
    let mut stencil = vec![1.0];
    for _ in 0..order {
        stencil =
            [&stencil[..], &[0.0]].concat().iter().zip([&[0.0], &stencil[..]].concat()).map(|(a, b)| a - b).collect();
    }
    let row = |k: usize| stencil.iter().enumerate().map(|(j, &value)| (k + j, value)).collect();
    Sparse((0..n - order).map(row).collect()).table(n).equals(vec![0.0; n - order])
}

#[test]
fn a_null_space_that_cannot_be_resolved_is_not_taken_for_a_point() {
    for (order, n) in [(2, 30_000), (3, 2000), (4, 400)] {
        // ½‖x‖² − uᵀx is least at the constant unit vector u.
        let linear = vec![-(n as f64).sqrt().recip(); n];
        let problem = Problem::new(Sparse::diagonal(n, |_| 1.0).matrix(), &linear).ball([], 2.0);
        let found = solved(problem.linear_constraint(differences(order, n)));
        assert_eq!(found.status, Status::Optimal);
        assert_near(found.objective, -0.5, 1e-9);
    }
}

#[test]
fn a_step_allows_for_the_angle_of_its_null_space() {
    let tiny = 2f64.powi(-27);
    let nearly_parallel = [1.0, 1.0, 1.0, 1.0 + tiny, 1.0 - 3.0 * tiny, 1.0 + 4.0 * tiny];
    let pair = LinearConstraint::from_dense(3, nearly_parallel).unwrap().equals([0.0; 2]);
    for (n, rows) in
        [(3, pair), (1000, differences(4, 1000)), (2000, differences(4, 2000)), (5000, differences(3, 5000))]
    {
        // −½‖x‖² is −½ at every unit vector of the null space.
        let mut model = TrustRegion::new(Sparse::diagonal(n, |_| -1.0).matrix(), vec![0.0; n]).unwrap();
        model.set_constraints([rows]).unwrap();
        let step = model.step(1.0).unwrap();
        assert!(step.lower_bound.is_none_or(|bound| bound <= -0.5 + 1e-12), "{n}: {:?}", step.lower_bound);
    }
}

/// The equations x + y = 2 and x + (1 + t)y = 2 + t + e pin y at 1 + e/t. For z ≥ 0 the objective is then
/// (y − 1 − s)z + ½hz², which is least at z = (s − e/t)/h.
#[test]
fn nearly_parallel_planes_leave_a_slope_in_doubt() {
    let (tilt, curvature) = (3.0 * 2f64.powi(-30), 2f64.powi(-20));
    for ulps in 1..=8 {
        let excess = f64::from(ulps) * 2f64.powi(-51);
        let slope = excess / tilt + 2f64.powi(-27);
        let matrix = Matrix::from_dense(3, vec![0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 1.0, curvature]).unwrap();
        let problem = Problem::new(matrix, [0.0, 0.0, -1.0 - slope]).lower([-INFINITY, -INFINITY, 0.0]).ball([], 100.0);
        let found =
            solved(problem.hyperplane([1.0, 1.0, 0.0], 2.0).hyperplane([1.0, 1.0 + tilt, 0.0], 2.0 + tilt + excess));
        let optimum = -0.5 * 2f64.powi(-54) / curvature;
        assert!(found.lower_bound.unwrap() <= (1.0 - 1e-6) * optimum, "{ulps}: {:?}", found.lower_bound);
    }
}

#[test]
fn dependent_equations_hold_under_an_ill_conditioned_metric() {
    // x = t·(1, …, 1) by every difference twice, in the metric of the second differences.
    let n = 1000;
    let twice = Sparse([Sparse::differences(n).0, Sparse::differences(n).0].concat());
    let metric = Metric::matrix(Sparse::tridiagonal(n, 2.0, -1.0).matrix()).unwrap();
    let problem = Problem::new(Sparse::diagonal(n, |_| 1.0).matrix(), vec![-1.0; n]).metric(metric).ball([], 10.0);
    let found = solved(problem.linear_constraint(twice.table(n).equals(vec![0.0; 2 * n - 2])));
    assert_near(found.objective, -0.5 * n as f64, 1e-6 * n as f64);
    assert!(found.lower_bound.unwrap() <= -0.5 * n as f64 * (1.0 - 1e-12));
}

#[test]
fn a_row_and_a_bound_that_pin_a_variable_have_multipliers_that_balance() {
    let first = || LinearConstraint::from_dense(2, [1.0, 0.0]).unwrap();
    for row in [first().upper([3.0]), first().equals([3.0])] {
        let found =
            solved(Case::diagonal(&[1.0; 2], &[-4.0, 0.0]).problem().linear_constraint(row).lower([3.0, -INFINITY]));
        let of_bound: f64 = found.active.iter().filter(|(id, _)| id.kind == Kind::Lower).map(|active| active.1).sum();
        // The gradient is (−1, 0).
        assert_near(found.row_multipliers[0] - of_bound, 1.0, 1e-9);
    }
}

#[test]
fn a_slope_that_rounding_hides_gives_no_bound_without_a_ball() {
    // Both problems are unbounded: along z, since 0.3 < 0.1 + 0.2, and along y.
    let wedge =
        linear_program(&[1.0, 0.0, 0.0]).halfspace([-1.0, -1.0, -0.3], 1.0).halfspace([-1.0, 1.0, 0.1 + 0.2], 1.0);
    let tilted = [1e-9, 1e-150].map(|slope| Case::diagonal(&[1.0, 0.0], &[1.0, slope]).problem());
    for problem in tilted.into_iter().chain([wedge]) {
        match problem.solve(&Settings::default()) {
            Ok(found) => assert!(found.stop == Some(Stop::Unenclosed) && found.lower_bound.is_none(), "{found:?}"),
            Err(error) => assert!(error.to_string().contains("unbounded below"), "{error}"),
        }
    }
}

#[test]
fn a_linear_program_is_proved_on_a_whole_edge_of_minimisers() {
    let found = solved(linear_program(&[0.3, 0.3]).lower([0.0; 2]).halfspace([-1.0, -1.0], -1.0));
    assert_eq!(found.status, Status::Optimal);
    assert_near(found.objective, 0.3, 1e-9);
}

#[test]
fn an_empty_row_that_fails_is_named_without_a_ball() {
    let rows = LinearConstraint::from_dense(2, [1.0, 0.0, 0.0, 0.0]).unwrap().equals([1.0, 1.0]);
    let found = solved(Case::diagonal(&[1.0; 2], &[0.0; 2]).problem().linear_constraint(rows));
    let named: Vec<_> = found.conflict.iter().map(|id| (id.kind, id.index)).collect();
    assert_eq!((found.status, named), (Status::Infeasible, vec![(Kind::Row, 1)]));
}

/// A singular A puts the minimisers of the faces far out in a loose box, where their values are rounding error.
#[test]
fn a_far_point_that_is_cut_off_raises_no_bound() {
    let mut settings = Settings::default();
    settings.search = Search::Faces;
    for seed in 0..40 {
        let random = &mut Random::new(seed);
        let (along, linear) = (random.vector(4), random.vector(4));
        let matrix = Matrix::from_dense(4, along.iter().flat_map(|&a| scaled(a, &along)).collect::<Vec<_>>()).unwrap();
        let problem = Problem::new(matrix, &linear).lower([-1.0; 4]).upper([1e25; 4]).halfspace([1.0; 4], 1.0);
        // The origin is feasible.
        assert!(problem.solve(&settings).unwrap().lower_bound.is_none_or(|bound| bound <= 0.0), "{seed}");
    }
}

/// The ball and the hole leave only the point (8, 31), and the equation is their common tangent.
#[test]
fn spheres_that_touch_on_a_sparse_equation_leave_a_point() {
    let tangent = LinearConstraint::from_dense(2, [1.0, 0.0].repeat(720)).unwrap().equals(vec![8.0; 720]);
    let problem = linear_program(&[1.0, 1.0]).ball([9.0, 31.0], 1.0).outside([13.0, 31.0], 5.0);
    let found = solved(problem.linear_constraint(tangent));
    assert_near(found.objective, 39.0, 1e-6);
}
