//! Several eigenpairs, on matrices whose spectra have closed forms.

use std::f64::consts::PI;
use std::ops::ControlFlow::Continue;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ballqp::{
    Eigenpairs, Eigenproblem, Matrix, Method, Observer, Operator, Preconditioner, Proof, Search, Settings, Status, Stop,
};

use crate::checker::{assert_near, dot, settings};

type Entries = Vec<(usize, usize, f64)>;

/// The tridiagonal matrix of order n with these entries on and beside its diagonal.
fn line(n: usize, on: f64, beside: f64) -> Entries {
    (0..n).map(|i| (i, i, on)).chain((1..n).flat_map(|i| [(i, i - 1, beside), (i - 1, i, beside)])).collect()
}

/// Eigenvalue j, from 1, of `line(n, 2, −1)`.
fn sine_value(n: usize, j: usize) -> f64 {
    4.0 * (PI * j as f64 / (2 * n + 2) as f64).sin().powi(2)
}

/// The Laplacian on a cube of this side, by differences or by trilinear elements: K, M, and all eigenvalues in order.
fn cube(side: usize, has_mass: bool) -> (Matrix, Matrix, Vec<f64>) {
    let weight = f64::from(has_mass) / 6.0;
    let (stiffness, mut mass) = (line(side, 2.0, -1.0), line(side, 1.0 - 2.0 * weight, weight));
    mass.retain(|entry| entry.2 != 0.0);
    let kron = |factors: [&Entries; 3]| {
        factors.iter().fold(vec![(0, 0, 1.0)], |outer: Entries, inner| {
            let each = |&(i, j, a): &(usize, usize, f64)| {
                inner.iter().map(move |(k, l, b)| (i * side + k, j * side + l, a * b))
            };
            outer.iter().flat_map(each).collect()
        })
    };
    let terms = [[&stiffness, &mass, &mass], [&mass, &stiffness, &mass], [&mass, &mass, &stiffness]];
    let along = |at: usize| sine_value(side, at % side + 1) / (1.0 - weight * sine_value(side, at % side + 1));
    let mut values: Vec<f64> =
        (0..side.pow(3)).map(|at| along(at) + along(at / side) + along(at / side / side)).collect();
    values.sort_by(f64::total_cmp);
    (matrix(side.pow(3), terms.into_iter().flat_map(kron)), matrix(side.pow(3), kron([&mass; 3])), values)
}

fn matrix(n: usize, entries: impl IntoIterator<Item = (usize, usize, f64)>) -> Matrix {
    Matrix::from_triplets(n, entries).unwrap()
}

/// The same matrix with its entries hidden.
fn callable(mut matrix: &Matrix) -> impl Operator {
    ballqp::try_from_fn(matrix.dim(), move |x, y| matrix.apply(x, y))
}

/// Asserts that the pairs are proved, and that their values and bounds are right to within `rounding`.
#[track_caller]
fn assert_proved(found: &Eigenpairs, right: &[f64], rounding: f64) {
    assert_eq!((found.status, found.eigenvalues.len()), (Status::Optimal, right.len()), "{:?}", found.methods);
    for (i, &right) in right.iter().enumerate() {
        assert_near(found.eigenvalues[i], right, 1e-12 * right.abs() + rounding);
        assert!(found.lower_bounds[i] <= right + rounding && right - rounding <= found.upper_bounds[i]);
    }
}

/// The eigenvalues of a cube come once, three times and six times, so most k cut through a repeated one.
#[test]
fn every_method_finds_each_copy_of_a_repeated_eigenvalue() {
    let (stiffness, _, right) = cube(8, false);
    for method in [Method::Auto, Method::Lanczos, Method::Davidson, Method::Factor, Method::Dense] {
        for count in [2, 4, 9, 14, 17] {
            let found = Eigenproblem::new(&stiffness).count(count).solve(&settings(method, Search::Auto)).unwrap();
            assert_proved(&found, &right[..count], 1e-14);
            let is_exact = matches!(method, Method::Factor | Method::Dense);
            assert!(method == Method::Auto || is_exact == (found.proof == Some(Proof::Exact)));
        }
    }
}

#[test]
fn a_mass_matrix_may_be_stored_or_a_callable() {
    let (stiffness, mass, right) = cube(7, true);
    for method in [Method::Auto, Method::Lanczos, Method::Davidson, Method::Factor, Method::Dense] {
        let settings = settings(method, Search::Auto);
        let stored = Eigenproblem::new(&stiffness).mass(&mass).count(6).solve(&settings).unwrap();
        assert_proved(&stored, &right[..6], 1e-14);
        assert_eq!(stored.proof == Some(Proof::Exact), !matches!(method, Method::Lanczos | Method::Davidson));
        let mut weighted = vec![0.0; mass.dim()];
        callable(&mass).apply(&stored.vectors[2], &mut weighted).unwrap();
        (0..6).for_each(|j| assert_near(dot(&stored.vectors[j], &weighted), f64::from(j == 2), 1e-13));
        match Eigenproblem::new(callable(&stiffness)).mass(callable(&mass)).count(6).solve(&settings) {
            Ok(called) => assert_proved(&called, &right[..6], 1e-14),
            Err(error) => assert!(method == Method::Factor && error.to_string().contains("stored")),
        }
    }
    let largest = Eigenproblem::new(&stiffness).mass(&mass).count(5).largest(true).solve(&Settings::default()).unwrap();
    assert_proved(&largest, &Vec::from_iter(right.iter().rev().take(5).copied()), 1e-13);
}

/// Masses at every fourth node of a chain make a coarser chain with a quarter of the stiffness.
#[test]
fn massless_nodes_are_condensed() {
    let (stiffness, mass) = (matrix(399, line(399, 2.0, -1.0)), matrix(399, (3..399).step_by(4).map(|i| (i, i, 1.0))));
    let right: Vec<f64> = (1..=99).map(|j| sine_value(99, j) / 4.0).collect();
    let mut multigrid = settings(Method::Davidson, Search::Auto);
    multigrid.preconditioner = Preconditioner::Multigrid;
    let solve =
        |count: usize, settings: &Settings| Eigenproblem::new(&stiffness).mass(&mass).count(count).solve(settings);
    for (count, settings) in [(5, &Settings::default()), (5, &multigrid), (99, &Settings::default())] {
        assert_proved(&solve(count, settings).unwrap(), &right[..count], 1e-14);
    }
    assert!(solve(100, &Settings::default()).unwrap_err().to_string().contains("300 of 399 nodes are massless"));
}

/// A massless node with the stiffness s, coupled by 1 to a unit mass, condenses to the eigenvalue −1/s.
#[test]
fn a_nearly_free_massless_node_gives_no_false_bound() {
    let soft = 2f64.powi(-25);
    let stiffness = Matrix::from_dense(2, vec![0.0, 1.0, 1.0, soft]).unwrap();
    let mut settings = Settings::default();
    settings.gap = 1e-8;
    let found = Eigenproblem::new(&stiffness).mass(matrix(2, [(0, 0, 1.0)])).solve(&settings).unwrap();
    assert!(found.lower_bounds[0] <= -1.0 / soft, "{:?}", found.lower_bounds);
}

/// Two massless nodes with a link of stiffness p between them are three springs in series, beside one of stiffness 1.
#[test]
fn massless_nodes_may_be_stiffly_linked() {
    for p in [1e6, 1e9, 1e11] {
        let stiffness = Matrix::from_dense(3, vec![2.0, -1.0, 0.0, -1.0, 1.0 + p, -p, 0.0, -p, p + 1.0]).unwrap();
        let found = Eigenproblem::new(&stiffness).mass(matrix(3, [(0, 0, 1.0)])).solve(&Settings::default()).unwrap();
        let (right, rounding) = (1.0 + 1.0 / (2.0 + 1.0 / p), 4.0 * f64::EPSILON * p);
        assert_near(found.eigenvalues[0], right, rounding);
        assert!(found.lower_bounds[0] <= right + rounding);
    }
}

#[test]
fn eigenvalues_that_no_double_can_hold_are_refused() {
    for size in [1e-200, 1e200] {
        let (stiffness, mass) = (matrix(3, line(3, 2.0 * size, -size)), matrix(3, line(3, 1.0 / size, 0.0)));
        let error = Eigenproblem::new(&stiffness).mass(&mass).solve(&Settings::default()).unwrap_err();
        assert!(error.to_string().contains("rescale"), "{error}");
    }
}

/// Each path and each isolated node has an eigenvalue of zero. The next is that of the longest path.
#[test]
fn every_component_of_a_graph_is_counted() {
    let mut entries = Entries::new();
    for (first, length) in (0..9).map(|part| (100 * part, 91 + part)) {
        entries.extend(
            (first + 1..first + length)
                .flat_map(|i| [(i, i, 1.0), (i - 1, i - 1, 1.0), (i, i - 1, -1.0), (i - 1, i, -1.0)]),
        );
    }
    let (laplacian, mut right) = (matrix(900, entries), vec![0.0; 9 + 45]);
    right.push(sine_value(98, 1));
    for count in [3, 54, 55] {
        let found = Eigenproblem::new(&laplacian).count(count).solve(&Settings::default()).unwrap();
        assert_proved(&found, &right[..count], 1e-14);
    }
}

/// A block of its own at −1000 lies far below a chain whose eigenvalues are 1e-7 apart. One shift cannot resolve both.
#[test]
fn the_shift_follows_the_pairs_past_an_outlier() {
    let n = 20_000;
    let stiffness = matrix(n + 1, line(n, 2.0, -1.0).into_iter().chain([(n, n, -1000.0)]));
    let found = Eigenproblem::new(&stiffness).count(4).solve(&settings(Method::Factor, Search::Auto)).unwrap();
    assert_proved(&found, &[-1000.0, sine_value(n, 1), sine_value(n, 2), sine_value(n, 3)], 1e-14);
    assert!(found.products < 1000, "{}", found.products);
}

#[test]
fn a_mass_matrix_that_is_not_definite_is_refused() {
    let stiffness = matrix(300, line(300, 2.0, -1.0));
    // The least eigenvalue of the first is about −2e-3, although its diagonal is positive. The second has 0 beside ½.
    for mass in [line(300, 1.0, 0.501), line(300, 0.0, 0.5), line(300, -1.0, 0.0)].map(|entries| matrix(300, entries)) {
        for mass in [Box::new(&mass) as Box<dyn Operator>, Box::new(callable(&mass))] {
            let error = Eigenproblem::new(&stiffness).mass(mass).count(2).solve(&Settings::default()).unwrap_err();
            assert!(error.to_string().starts_with("mass: must be positive definite"), "{error}");
        }
    }
    // The massless node has a negative stiffness, or none.
    for corner in [-1.0, 0.0] {
        let stiffness = Matrix::from_dense(2, vec![1.0, 1.0, 1.0, corner]).unwrap();
        let error =
            Eigenproblem::new(&stiffness).mass(matrix(2, [(0, 0, 1.0)])).solve(&Settings::default()).unwrap_err();
        assert!(error.to_string().contains("not positive definite on them"), "{error}");
    }
}

/// The first ten nodes have no mass, and the matrix, with 1 on its diagonal and −1 beside it, is indefinite on them.
#[test]
fn every_method_refuses_negative_curvature_on_massless_nodes() {
    let (stiffness, mass) = (matrix(90, line(90, 1.0, -1.0)), matrix(90, (10..90).map(|i| (i, i, 1.0))));
    for method in [Method::Auto, Method::Davidson, Method::Factor, Method::Dense] {
        let found = Eigenproblem::new(&stiffness).mass(&mass).count(2).solve(&settings(method, Search::Auto));
        assert!(found.unwrap_err().to_string().contains("not positive definite on them"), "{method}");
    }
}

/// The mass matrices are I − 11ᵀ/n, and one with two equal rows. Each is singular, and has no row of zeros.
#[test]
fn a_singular_mass_matrix_gives_no_bound() {
    let n = 60;
    let centring = Matrix::from_dense(n, (0..n * n).map(|at| f64::from(at / n == at % n) - 1.0 / 60.0).collect());
    let twins = matrix(n, (0..n).map(|i| (i, i, 1.0)).chain([(0, 1, 1.0), (1, 0, 1.0)]));
    let masses = [centring.unwrap(), twins];
    let stiffnesses = [matrix(n, line(n, 2.0, -1.0)), matrix(n, (0..n).map(|i| (i, i, 1.0 + i as f64)))];
    for (stiffness, mass) in stiffnesses.iter().flat_map(|stiffness| masses.iter().map(move |mass| (stiffness, mass))) {
        for method in [Method::Auto, Method::Lanczos, Method::Davidson, Method::Factor, Method::Dense] {
            match Eigenproblem::new(stiffness).mass(mass).count(2).solve(&settings(method, Search::Auto)) {
                Ok(found) => assert_eq!(found.lower_bounds, [f64::NEG_INFINITY; 2]),
                Err(error) => assert!(error.to_string().starts_with("mass: must be positive definite"), "{error}"),
            }
        }
    }
}

#[test]
fn with_no_time_the_values_are_still_upper_bounds() {
    let (stiffness, mass, right) = cube(8, true);
    let mut settings = Settings::default();
    settings.time_limit = Some(Duration::ZERO);
    let found = Eigenproblem::new(&stiffness).mass(&mass).count(5).solve(&settings).unwrap();
    assert_eq!((found.status, found.stop), (Status::Feasible, Some(Stop::TimeLimit)));
    assert!((0..5).all(|i| found.lower_bounds[i] <= right[i] && right[i] <= found.eigenvalues[i]));
}

#[test]
fn the_observer_sees_the_iteration_and_the_proof() {
    let (stiffness, _, _) = cube(10, false);
    let phases = Arc::new(Mutex::new(Vec::new()));
    let (mut settings, seen) = (settings(Method::Lanczos, Search::Auto), Arc::clone(&phases));
    settings.observer = Some(Observer::new(move |now| {
        seen.lock().unwrap().push((now.phase, now.residual_ratio.is_some()));
        Continue(())
    }));
    Eigenproblem::new(&stiffness).count(4).solve(&settings).unwrap();
    let phases = phases.lock().unwrap();
    assert!(phases.contains(&("block Lanczos", true)) && phases.contains(&("proof", false)));
}

#[test]
fn the_bits_do_not_depend_on_the_threads() {
    let (stiffness, _, _) = cube(24, false);
    let on_threads = |threads: usize| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| Eigenproblem::new(&stiffness).count(4).solve(&Settings::default()).unwrap().vectors)
    };
    assert!(on_threads(1) == on_threads(3));
}

/// Two free beam elements with unit masses on their deflections have the eigenvalues 0, 0 and 9, whatever the unit of
/// the rotations. The error allowed is a thousand roundings of the entries, which are of order 10.
#[test]
fn massless_nodes_of_a_callable_may_have_any_unit() {
    let element = [[12.0, 6.0, -12.0, 6.0], [6.0, 4.0, -6.0, 2.0], [-12.0, -6.0, 12.0, -6.0], [6.0, 2.0, -6.0, 4.0]];
    let mass = Matrix::from_triplets(6, [0, 2, 4].map(|i| (i, i, 1.0))).unwrap();
    for power in [-50, -40, -30, -20, -5, 0, 20, 40] {
        let unit = |i: usize| if i % 2 == 1 { 2f64.powi(power) } else { 1.0 };
        let stiffness = ballqp::from_fn(6, |x, y| {
            y.fill(0.0);
            for (first, at) in [0, 2].into_iter().flat_map(|first| (0..16).map(move |at| (first, at))) {
                let (i, j) = (at / 4, at % 4);
                y[first + i] += unit(i) * element[i][j] * unit(j) * x[first + j];
            }
        });
        let found = Eigenproblem::new(stiffness).mass(&mass).count(3).solve(&Settings::default()).unwrap();
        let error = 1e4 * f64::EPSILON;
        for (i, right) in [0.0, 0.0, 9.0].into_iter().enumerate() {
            let holds = found.lower_bounds[i] <= right + error && (found.upper_bounds[i] - right).abs() <= error;
            assert!(holds, "2^{power}: {:?} to {:?}", found.lower_bounds, found.upper_bounds);
        }
    }
}
