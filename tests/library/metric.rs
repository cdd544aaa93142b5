//! A cantilever under its consistent mass as the metric. The pencil's eigenvalues span eleven decades.

use ballqp::{Eigenproblem, Matrix, Method, Metric, Problem, Search, Settings, Status, TrustRegion};

use crate::checker::{assert_near, dot, scaled, settings};

const ELEMENTS: usize = 128;
const STIFFNESS: [[f64; 4]; 4] =
    [[12.0, 6.0, -12.0, 6.0], [6.0, 4.0, -6.0, 2.0], [-12.0, -6.0, 12.0, -6.0], [6.0, 2.0, -6.0, 4.0]];
/// The mass of an element, times 420.
const MASS: [[f64; 4]; 4] =
    [[156.0, 22.0, 54.0, -13.0], [22.0, 4.0, 13.0, -3.0], [54.0, 13.0, 156.0, -22.0], [-13.0, -3.0, -22.0, 4.0]];
/// The first root of cos x·cosh x = −1. The lowest eigenvalue of a cantilever of length 1 is its fourth power.
const FIRST_ROOT: f64 = 1.875_104_068_711_961;
/// The elements change that eigenvalue by less than this share.
const DISCRETISATION: f64 = 1e-9;

/// The matrix αK + β·420M of a beam of length 1, whose entries are all exact. Its first node is held by a `penalty`, or
/// is left out.
fn beam(alpha: f64, beta: f64, penalty: Option<f64>) -> Matrix {
    let (h, dropped) = (1.0 / ELEMENTS as f64, if penalty.is_some() { 0 } else { 2 });
    let mut entries = Vec::from_iter(penalty.iter().flat_map(|&size| [(0, 0, alpha * size), (1, 1, alpha * size)]));
    for (first, i, j) in (0..16 * ELEMENTS).map(|at| (2 * (at / 16), at / 4 % 4, at % 4)) {
        let value = h.powi((i % 2 + j % 2) as i32) * (alpha * STIFFNESS[i][j] / h.powi(3) + beta * h * MASS[i][j]);
        entries.extend((first + i.min(j) >= dropped).then(|| (first + i - dropped, first + j - dropped, value)));
    }
    Matrix::from_triplets(2 * ELEMENTS + 2 - dropped, entries).unwrap()
}

/// With no gradient, the least value of ½xᵀ(K − 420M)x in xᵀ(420M)x ≤ 1 is ½(λ₁/420 − 1). It is a hard case.
#[test]
fn the_hard_case_is_proved_whether_the_end_is_clamped_or_penalised() {
    let optimum = 0.5 * (FIRST_ROOT.powi(4) / 420.0 - 1.0);
    for penalty in [None, Some(1e20), Some(1e30)] {
        let (matrix, mass) = (beam(1.0, -1.0, penalty), beam(0.0, 1.0, penalty));
        for method in [Method::Auto, Method::Factor] {
            let problem = Problem::new(&matrix, []).metric(Metric::matrix(&mass).unwrap()).ball([], 1.0);
            let found = problem.solve(&settings(method, Search::Auto)).unwrap();
            assert_eq!(found.status, Status::Optimal, "{penalty:?}: {:?}", found.methods);
            assert_near(found.objective, optimum, DISCRETISATION);
            assert!(found.lower_bound <= Some(optimum + DISCRETISATION));
        }
        let mut model = TrustRegion::new(&matrix, vec![0.0; matrix.dim()]).unwrap();
        model.set_metric(Metric::matrix(&mass).unwrap()).unwrap();
        let step = model.step(1.0).unwrap();
        assert!(step.proven, "{penalty:?}");
        assert_near(step.objective, optimum, DISCRETISATION);
    }
}

/// A unit force at the tip bends the beam by ⅓ there, which cubic elements reproduce exactly. The energy is then −1/6.
#[test]
fn a_load_within_the_ball_gives_the_static_deflection() {
    let (stiffness, mass) = (beam(1.0, 0.0, None), beam(0.0, 1.0, None));
    let tip: Vec<f64> = (0..stiffness.dim()).map(|i| f64::from(i == stiffness.dim() - 2)).collect();
    let problem = Problem::new(&stiffness, scaled(-1.0, &tip)).metric(Metric::matrix(&mass).unwrap()).ball([], 100.0);
    let found = problem.solve(&Settings::default()).unwrap();
    assert_eq!(found.status, Status::Optimal);
    assert_near(found.objective, -1.0 / 6.0, 1e-12);
    assert_near(dot(&found.x, &tip), 1.0 / 3.0, 1e-7);
}

#[test]
fn the_first_mode_is_that_of_beam_theory() {
    for penalty in [None, Some(1e30)] {
        let mut problem = Eigenproblem::new(beam(1.0, 0.0, penalty)).mass(beam(0.0, 1.0, penalty)).count(3);
        let found = problem.solve(&Settings::default()).unwrap();
        assert_eq!(found.status, Status::Optimal);
        assert_near(420.0 * found.eigenvalues[0] / FIRST_ROOT.powi(4), 1.0, DISCRETISATION);
    }
}
