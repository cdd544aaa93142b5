//! Sparse equations, in a solve and in a step.

use std::ops::ControlFlow;

use ballqp::{
    Kind, LinearConstraint, Method, Metric, Observer, Preconditioner, Problem, Search, Settings, Status, Step, Stop,
    TrustRegion,
};

use crate::checker::*;
use crate::sparse_case::{Binding, Recipe, Sparse, SparseCase};

const N: usize = 3120;
/// A square grid with this side has N edges.
const SIDE: usize = 40;

fn on(rows: Sparse) -> Recipe {
    Recipe::new(N, rows, Binding::Equations)
}

/// The hard case: with μ = σ, the Lagrangian is flat along e₀ + e₁, which keeps the equations.
fn hard_case(random: &mut Random) -> SparseCase {
    let convex = Sparse::diagonal(N, |i| if i < 2 { 0.0 } else { 0.1 + i as f64 / N as f64 });
    Recipe { convex, multiplier: 2.0, ..on(Sparse::pairs(N).untidy(random)) }.plant(random)
}

fn solved(problem: Problem) -> ballqp::Solution {
    problem.solve(&Settings::default()).unwrap()
}

#[test]
fn rows_may_be_dependent_empty_dense_or_in_mixed_units() {
    let random = &mut Random::new(1);
    let mut budget = Sparse((0..N / 4).map(|k| (4 * k..4 * k + 4).chain([0]).map(|j| (j, 1.0)).collect()).collect());
    budget.0.push((0..N).map(|j| (j, random.between(0.5, 2.0))).collect());
    let second_differences = Sparse(Sparse::tridiagonal(N, 2.0, -1.0).0.into_iter().skip(1).take(300).collect());
    for rows in [Sparse::flow(SIDE), budget, Sparse::scattered(N / 2, N, 6, random), second_differences] {
        for rows in [rows.clone(), rows.untidy(random)] {
            let case = on(rows).plant(random);
            case.check(&solved(case.problem()));
        }
    }
}

/// 30,000 second differences have a condition number near 4e8, so their null space is known only roughly.
#[test]
fn ill_conditioned_equations_are_proved_by_the_lagrangian() {
    let rows = Sparse(Sparse::tridiagonal(60_000, 2.0, -1.0).0.into_iter().skip(1).take(30_000).collect());
    let case = Recipe::new(60_000, rows, Binding::Equations).plant(&mut Random::new(11));
    case.check(&solved(case.problem()));
}

#[test]
fn an_iteration_stands_in_for_a_factor_that_does_not_fit() {
    let random = &mut Random::new(2);
    let case = Recipe::new(20_000, Sparse::scattered(10_000, 20_000, 6, random), Binding::Equations).plant(random);
    let mut settings = Settings::default();
    settings.memory_mib = 32;
    let found = case.problem().solve(&settings).unwrap();
    case.check(&found);
    assert_eq!(found.factorizations, 0);
}

#[test]
fn the_hard_case_is_proved_and_a_hole_picks_one_of_its_minimisers() {
    let case = hard_case(&mut Random::new(3));
    case.check(&solved(case.problem()));
    // The other minimiser is the reflection along e₀ + e₁.
    let along = case.point[0] + case.point[1];
    let twin: Vec<f64> = case.point.iter().enumerate().map(|(i, x)| if i < 2 { x - along } else { *x }).collect();
    for (kept, cut) in [(&case.point, &twin), (&twin, &case.point)] {
        let found = solved(case.problem().outside(cut, along.abs()));
        case.check(&found);
        assert_near(norm(&sum(&found.x, -1.0, kept)), 0.0, 0.1 * along.abs());
    }
}

#[test]
fn every_method_and_preconditioner_keeps_the_equations() {
    let case = on(Sparse::flow(SIDE)).plant(&mut Random::new(4));
    for method in [Method::Lanczos, Method::Gep, Method::Dual, Method::Davidson] {
        case.check(&case.problem().solve(&settings(method, Search::Auto)).unwrap());
    }
    for preconditioner in [Preconditioner::Diagonal, Preconditioner::Multigrid, Preconditioner::Cholesky] {
        let mut settings = Settings::default();
        settings.preconditioner = preconditioner;
        case.check(&case.problem().solve(&settings).unwrap());
    }
    let product = |x: &[f64], y: &mut [f64]| y.copy_from_slice(&case.hessian.product(x));
    let callable = || Problem::new(product, &case.linear).linear_constraint(case.table()).ball([], 1.0);
    case.check(&solved(callable()));
    case.check(&solved(callable().preconditioner(Sparse::tridiagonal(N, 1.0, 0.4).matrix())));

    let small = Recipe::new(180, Sparse::flow(10), Binding::Equations).plant(&mut Random::new(4));
    for method in METHODS {
        small.check(&small.problem().solve(&settings(method, Search::Auto)).unwrap());
    }
}

#[test]
fn a_metric_measures_the_ball_on_the_equations() {
    let random = &mut Random::new(5);
    let weights: Vec<f64> = (0..N).map(|_| random.between(0.1, 10.0)).collect();
    let case = Recipe { metric: Sparse::diagonal(N, |i| weights[i]), ..on(Sparse::flow(SIDE)) }.plant(random);
    case.check(&solved(case.problem().metric(Metric::diagonal(&weights).unwrap())));
    let case = Recipe { metric: Sparse::tridiagonal(N, 4.0, 1.0), ..on(Sparse::flow(SIDE)) }.plant(random);
    case.check(&solved(case.problem().metric(Metric::matrix(case.metric.matrix()).unwrap())));
}

#[test]
fn sparse_hyperplanes_are_factored_like_rows() {
    let case = on(Sparse::pairs(800)).plant(&mut Random::new(6));
    let mut problem = Problem::new(case.hessian.matrix(), &case.linear).ball([], 1.0);
    for (row, level) in case.rows.0.iter().zip(&case.upper) {
        problem = problem.hyperplane(Sparse(vec![row.clone()]).add_transposed(vec![0.0; N], &[1.0]), *level);
    }
    let mut found = solved(problem);
    assert_eq!(found.factorizations, 1);
    found.row_multipliers = found.multipliers[1..].to_vec();
    case.check(&found);
}

#[test]
fn equations_that_conflict_are_named() {
    let random = &mut Random::new(7);
    let blamed = |case: &SparseCase| {
        let found = solved(case.problem());
        assert_eq!(found.status, Status::Infeasible);
        found.conflict.iter().map(|id| (id.kind, id.index)).collect::<Vec<_>>()
    };
    // A repeat of row 7 has another right side.
    let mut case = on(Sparse::pairs(N)).plant(random);
    case.rows.0.push(case.rows.0[7].clone());
    case.lower.push(case.lower[7] + 1e-3);
    case.upper.clone_from(&case.lower);
    assert_eq!(blamed(&case), [(Kind::Row, 7), (Kind::Row, N / 2)]);

    // x₀ − x₁ = 2 has no solution in the unit ball.
    let mut case = on(Sparse::pairs(N)).plant(random);
    (case.lower[0], case.upper[0]) = (2.0, 2.0);
    assert!([(Kind::Ball, 0), (Kind::Row, 0)].iter().all(|id| blamed(&case).contains(id)));

    // The supplies of a flow do not add up to zero, and every node shares the blame.
    let mut case = on(Sparse::flow(SIDE)).plant(random);
    (case.lower[0], case.upper[0]) = (case.lower[0] + 0.01, case.upper[0] + 0.01);
    assert_eq!(blamed(&case), (0..SIDE * SIDE).map(|node| (Kind::Row, node)).collect::<Vec<_>>());

    let mut case = on(Sparse::pairs(N).untidy(random)).plant(random);
    let empty = case.lower.len() - 1;
    (case.lower[empty], case.upper[empty]) = (1.0, 1.0);
    assert_eq!(blamed(&case), [(Kind::Row, empty)]);
}

#[test]
fn equations_may_leave_one_point_or_a_line() {
    // xᵢ₊₁ = xᵢ leaves t·(1, …, 1)/√n, on which −½‖x‖² + aᵀx is −½t² + t/2 for a = (1, …, 1)/(2√n).
    let level = (N as f64).sqrt().recip();
    let problem = || {
        let rows = Sparse::differences(N).table(N).equals(vec![0.0; N - 1]);
        Problem::new(Sparse::diagonal(N, |_| -1.0).matrix(), vec![0.5 * level; N]).ball([], 1.0).linear_constraint(rows)
    };
    let pin = Sparse(vec![vec![(5, 1.0)]]).table(N).equals([0.5 * level]);
    for (problem, optimum) in [(problem(), -1.0), (problem().linear_constraint(pin), 0.125)] {
        let found = solved(problem);
        assert_eq!(found.status, Status::Optimal);
        assert_near(found.objective, optimum, 1e-9);
    }
}

#[test]
fn a_halt_during_the_factorisation_claims_nothing() {
    let case = Recipe::new(179_400, Sparse::flow(300), Binding::Equations).plant(&mut Random::new(8));
    let mut settings = Settings::default();
    settings.observer = Some(Observer::new(|_| ControlFlow::Break(())));
    let found = case.problem().solve(&settings).unwrap();
    assert_eq!((found.status, found.stop, found.lower_bound), (Status::Unknown, Some(Stop::Cancelled), None));
}

#[test]
fn bad_rows_are_refused_by_table_and_row() {
    let rows = || LinearConstraint::from_dense(2, [1.0, 0.0, 1.0, 1.0]).unwrap();
    for (table, words) in [
        (LinearConstraint::from_dense(3, [1.0; 3]).unwrap(), "1 × 3, but there are 2 variables"),
        (LinearConstraint::from_dense(2, [1.0, 0.0, f64::NAN, 1.0]).unwrap(), "row 2 has NaN in column 1"),
        (rows().lower([0.0]), "lower has 1 entries, but the matrix has 2 rows"),
        (rows().upper([0.0, f64::NAN]), "row 2 has the upper side NaN"),
        (rows().equals([f64::INFINITY, 0.0]), "row 1 has the lower side inf"),
        (rows().lower([0.0, 2.0]).upper([1.0, 1.0]), "the sides of row 2 cross"),
    ] {
        let problem = Case::diagonal(&[1.0, -1.0], &[0.0; 2]).with(Kind::Ball, &[], 1.0).problem();
        let problem = problem.linear_constraint(rows()).linear_constraint(table);
        let message = problem.solve(&Settings::default()).unwrap_err().to_string();
        assert!(message.contains("linear_constraints 2") && message.contains(words), "{message}");
    }
    assert!(LinearConstraint::from_triplets(2, 2, [(2, 0, 1.0)]).unwrap_err().to_string().contains("row 3"));
}

/// Checks a step of radius 1 against the planted point.
#[track_caller]
fn check_step(case: &SparseCase, step: &Step) {
    let optimum = case.value(&case.point);
    assert!(step.proven && step.lower_bound.unwrap() <= optimum + 1e-12 * optimum.abs());
    assert_near(-step.predicted_decrease, optimum, 1e-6 * optimum.abs());
    assert_near(-step.predicted_decrease, case.value(&step.x), 1e-12 * optimum.abs());
    case.check_stationary(&step.x, step.multiplier, &step.row_multipliers);
}

#[test]
fn a_step_keeps_its_equations_while_the_model_changes() {
    let random = &mut Random::new(9);
    let mut case = hard_case(random);
    let mut model = TrustRegion::new(case.hessian.matrix(), &case.linear).unwrap();
    model.set_constraints([case.table()]).unwrap();
    check_step(&case, &model.step(1.0).unwrap());
    assert!(model.step(0.9).unwrap().proven);

    // Adding D to A and −Dx to a leaves the gradient at x as it is.
    let added = Sparse::diagonal(N, |i| (i % 7) as f64);
    added.entries().for_each(|(i, j, value)| case.hessian.0[i].push((j, value)));
    case.linear = sum(&case.linear, -1.0, &added.product(&case.point));
    model.set_hessian(case.hessian.matrix());
    model.set_gradient(&case.linear).unwrap();
    check_step(&case, &model.step(1.0).unwrap());
    check_step(&case, &model.sphere_step(1.0).unwrap());

    assert!(model.step(0.01).unwrap_err().to_string().contains("shortest solution"));
    let inequality = Sparse::pairs(N).table(N).upper(vec![0.0; N / 2]);
    assert!(model.set_constraints([inequality]).unwrap_err().to_string().contains("row 1 is an inequality"));
    model.set_constraints([]).unwrap();
    let free = model.step(1.0).unwrap();
    assert!(free.row_multipliers.is_empty() && -free.predicted_decrease < case.value(&case.point));
}

#[test]
fn a_step_on_equations_takes_a_metric() {
    let case =
        Recipe { metric: Sparse::tridiagonal(N, 4.0, 1.0), ..on(Sparse::flow(SIDE)) }.plant(&mut Random::new(10));
    let mut model = TrustRegion::new(case.hessian.matrix(), &case.linear).unwrap();
    model.set_constraints([case.table()]).unwrap();
    assert!(model.step(1.0).unwrap().proven);
    model.set_metric(Some(Metric::matrix(case.metric.matrix()).unwrap())).unwrap();
    check_step(&case, &model.step(1.0).unwrap());
}
