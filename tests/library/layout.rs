//! What is done for speed changes no answer: renumbering, shared layouts, and floors that spare the probe.

use ballqp::{Kind, Matrix, Method, Pattern, Problem, Proof, Settings, Status};

/// Cubing shuffles the numbers below this prime.
const N: usize = 40_013;

/// The variable at place k of a chain whose numbering is shuffled.
fn bead(k: usize) -> usize {
    k.pow(3) % N
}

/// A chain with `diagonal` on the diagonal, and −1 between neighbours.
fn chain(diagonal: f64) -> Vec<(usize, usize, f64)> {
    let links = (1..N).flat_map(|k| [(bead(k), bead(k - 1), -1.0), (bead(k - 1), bead(k), -1.0)]);
    links.chain((0..N).map(|i| (i, i, diagonal))).collect()
}

/// A point with no two entries alike, and the linear term that makes it stationary for the multiplier μ.
fn planted(entries: &[(usize, usize, f64)], multiplier: f64) -> (Vec<f64>, Vec<f64>) {
    let x: Vec<f64> = (0..N).map(|i| (i as f64).sin()).collect();
    let mut linear: Vec<f64> = x.iter().map(|x| -multiplier * x).collect();
    entries.iter().for_each(|&(i, j, value)| linear[i] -= value * x[j]);
    (x, linear)
}

fn is_near(x: &[f64], y: &[f64]) -> bool {
    x.len() == y.len() && x.iter().zip(y).all(|(x, y)| (x - y).abs() < 1e-5)
}

#[test]
fn a_renumbered_problem_is_answered_in_the_stated_numbering() {
    let entries = chain(1.0);
    let matrix = Matrix::from_triplets(N, entries.clone()).unwrap();
    let (x, mut linear) = planted(&entries, 2.0);
    let radius = x.iter().map(|x| x * x).sum::<f64>().sqrt();
    assert!(is_near(&ballqp::trust_region(&matrix, &linear, radius).unwrap().x, &x));

    let mut lower = vec![f64::NEG_INFINITY; N];
    lower[777] = x[777];
    linear[777] += 0.5;
    let found = Problem::new(&matrix, linear).ball([], radius).lower(lower).solve(&Settings::default()).unwrap();
    assert!(is_near(&found.x, &x));
    assert_eq!((found.status, found.proof), (Status::Optimal, Some(Proof::Exact)));
    assert!(found.active.iter().any(|(id, _)| id.kind == Kind::Lower && id.index == 777));
}

#[test]
fn a_renumbered_eigenvector_is_given_in_the_stated_numbering() {
    let entries = [chain(0.0), vec![(777, 777, -1.5)]].concat();
    // A well of depth d in a long chain holds a state of −√(d² + 4), whose weight there is d/√(d² + 4).
    let lowest = ballqp::eig(Matrix::from_triplets(N, entries).unwrap(), &Settings::default()).unwrap();
    assert!((lowest.eigenvalue + 2.5).abs() < 1e-9 && (lowest.vector[777].powi(2) - 0.6).abs() < 1e-6);
}

#[test]
fn a_pattern_gives_each_matrix_and_refuses_a_bad_one() {
    let mut pattern = Pattern::new(N, chain(0.0).iter().map(|&(i, j, _)| (i, j))).unwrap();
    for diagonal in [3.0, 5.0] {
        let entries = chain(diagonal);
        let mut values: Vec<f64> = entries.iter().map(|entry| entry.2).collect();
        let (x, linear) = planted(&entries, 0.0);
        assert!(is_near(&ballqp::trust_region(pattern.matrix(&values).unwrap(), linear, 1e3).unwrap().x, &x));
        values[0] = 7.0;
        assert!(pattern.matrix(&values).unwrap_err().to_string().contains("not symmetric"));
        assert!(pattern.matrix(&values[1..]).is_err());
    }
}

/// A callable's vectors are all stored, so its products count the steps. A whole second pass would double them.
#[test]
fn a_second_pass_stops_short_and_keeps_the_residual() {
    let length = |x: &[f64]| x.iter().map(|x| x * x).sum::<f64>().sqrt();
    for (diagonal, multiplier, most) in [(2.05, 0.0, 1.2), (0.0, 2.05, 1.7), (0.0, 2.001, 1.8)] {
        let entries = chain(diagonal);
        let (x, linear) = planted(&entries, multiplier);
        let radius = if multiplier > 0.0 { length(&x) } else { 2.0 * length(&x) };
        let product = |x: &[f64], y: &mut [f64]| {
            y.fill(0.0);
            entries.iter().for_each(|&(i, j, value)| y[i] += value * x[j]);
        };
        let mut settings = Settings::default();
        settings.method = Method::Lanczos;
        settings.floor = Some(diagonal - 2.0);
        let steps = Problem::new(product, linear.clone()).ball([], radius).solve(&settings).unwrap().products;
        let matrix = Matrix::from_triplets(N, entries.iter().copied()).unwrap();
        let found = Problem::new(matrix, linear.clone()).ball([], radius).solve(&settings).unwrap();
        assert!(found.status == Status::Optimal && (found.multipliers[0] - multiplier).abs() < 1e-7);
        assert!((found.products as f64) < most * steps as f64, "{} {steps}", found.products);

        let mut residual = vec![0.0; N];
        product(&found.x, &mut residual);
        (0..N).for_each(|i| residual[i] += found.multipliers[0] * found.x[i] + linear[i]);
        assert!(length(&residual) <= settings.tol * length(&linear));
    }
}

#[test]
fn a_floor_spares_the_probe_and_a_false_one_is_refused() {
    let diagonal = |i: usize| 1.0 + i as f64 / 500.0;
    let product = |x: &[f64], y: &mut [f64]| (0..500).for_each(|i| y[i] = diagonal(i) * x[i]);
    let problem = Problem::new(product, (0..500).map(|i| -diagonal(i)).collect::<Vec<_>>()).ball([], 100.0);
    let with_floor = |floor: Option<f64>| {
        let mut settings = Settings::default();
        settings.method = Method::Lanczos;
        settings.floor = floor;
        problem.solve(&settings)
    };
    let [probed, assumed] = [None, Some(0.5)].map(|floor| with_floor(floor).unwrap());
    assert_eq!([probed.proof, assumed.proof], [Some(Proof::Probabilistic), Some(Proof::Assumed)]);
    assert!(assumed.products < probed.products && is_near(&assumed.x, &[1.0; 500]));
    assert!(with_floor(Some(1.5)).unwrap_err().to_string().starts_with("floor"));
}
