//! Random problems, against the dense method and against brute force.

use std::f64::consts::TAU;

use ballqp::{Kind, Method, Metric, Problem, Search, Settings, Status};
use proptest::prelude::*;

use crate::checker::*;

fn pair(n: usize, random: &mut Random) -> Case {
    let center = scaled(random.pick(&[0.0, 0.3, 1.0]), &random.vector(n));
    let case = Case::awkward(n, random).with(Kind::Ball, &[], 1.0);
    case.with(Kind::Outside, &center, random.between(0.0, 1.1 + norm(&center))).reflected(random)
}

fn mixed(n: usize, random: &mut Random) -> Case {
    let mut case = Case::awkward(n, random).with(Kind::Ball, &[], 1.0);
    for _ in 0..random.pick(&[1, 2, 3, 4, 5]) {
        case = match random.pick(&[Kind::Ball, Kind::Outside, Kind::Halfspace]) {
            Kind::Ball => case.with(Kind::Ball, &random.vector(n), random.between(1.0, 2.0)),
            Kind::Outside => case.with(Kind::Outside, &random.vector(n), random.between(0.2, 1.3)),
            _ => case.with(Kind::Halfspace, &random.vector(n), random.between(-0.3, 0.7)),
        };
    }
    case.reflected(random)
}

/// The least value on a fine sample of every boundary and of the interior, in the plane.
fn brute_force(case: &Case) -> Option<f64> {
    let mut points: Vec<_> =
        (0..10_000).map(|k| vec![f64::from(k / 100) / 50.0 - 1.0, f64::from(k % 100) / 50.0 - 1.0]).collect();
    for (kind, vector, level) in &case.constraints {
        points.extend((0..5000).map(|k| f64::from(k) / 5000.0).map(|t| match kind {
            Kind::Halfspace => sum(
                &scaled(level / dot(vector, vector), vector),
                (2.0 * t - 1.0) / norm(vector),
                &[-vector[1], vector[0]],
            ),
            _ => sum(vector, *level, &[(TAU * t).cos(), (TAU * t).sin()]),
        }));
    }
    points.iter().filter(|x| case.violation(x) <= 1e-14).map(|x| case.value(x)).reduce(f64::min)
}

fn attained(solution: &ballqp::Solution) -> Option<f64> {
    (!solution.x.is_empty()).then_some(solution.objective)
}

proptest! {
    #![proptest_config(cases(300))]

    #[test]
    fn every_method_agrees_with_the_dense_one(seed: u64, n in 1..12usize) {
        let case = pair(n, &mut Random::new(seed));
        let dense = case.solve(Method::Dense, Search::Auto);
        for method in METHODS {
            let solution = case.solve(method, Search::Auto);
            case.compare(&solution, attained(&dense));
            case.compare(&dense, attained(&solution));
        }
    }

    #[test]
    fn no_sampled_point_beats_the_bound_in_the_plane(seed: u64) {
        let random = &mut Random::new(seed);
        for case in [pair(2, random), mixed(2, random)] {
            let (solution, sampled) = (case.solve(Method::Auto, Search::Auto), brute_force(&case));
            case.compare(&solution, sampled.or(attained(&solution)));
        }
    }

    #[test]
    fn rotation_translation_and_units_change_nothing(seed: u64, n in 1..9usize) {
        let random = &mut Random::new(seed);
        let case = if seed.is_multiple_of(2) { pair(n, random) } else { mixed(n, random) };
        let (length, weight) = (random.pick(&[1e-40, 1e-6, 1.0, 1e9]), random.pick(&[1e-30, 1.0, 1e50]));
        let shift = scaled(length * random.pick(&[0.0, 1.0, 30.0]), &random.vector(n));
        let (moved, lost) = case.moved(random, length, &shift, weight);
        let (plain, solution) = (case.solve(Method::Auto, Search::Auto), moved.solve(random.pick(&METHODS), Search::Auto));
        moved.compare(&solution, attained(&plain).map(|value| weight * value - lost));
        case.compare(&plain, attained(&solution).map(|value| (value + lost) / weight));
    }

    #[test]
    fn every_search_agrees_with_the_face_tree(seed: u64, n in 1..8usize) {
        let case = mixed(n, &mut Random::new(seed));
        let tree = case.solve(Method::Dense, Search::Faces);
        prop_assert!(tree.x.is_empty() || case.imbalance(&tree) <= 1e-7 * case.scale());
        for (method, search) in [(Method::Lanczos, Search::Faces), (Method::Auto, Search::Spatial), (Method::Auto, Search::Split)] {
            let solution = case.solve(method, search);
            case.compare(&solution, attained(&tree));
            case.compare(&tree, attained(&solution));
        }
    }

    #[test]
    fn admm_finds_a_point_and_claims_nothing_false(seed: u64, n in 2..8usize) {
        let mut case = mixed(n, &mut Random::new(seed));
        case.constraints.retain(|constraint| constraint.0 != Kind::Outside);
        let local = case.problem().solve(&settings(Method::Auto, Search::Admm)).unwrap();
        let best = attained(&case.solve(Method::Auto, Search::Faces));
        prop_assert_eq!(attained(&local).is_some(), best.is_some(), "{:?} {:?}", case, local);
        case.check(&local);
        case.compare(&local, best);
    }

    #[test]
    fn bounds_are_half_spaces(seed: u64, n in 1..6usize) {
        let random = &mut Random::new(seed);
        let (case, lower) = (pair(n, random), sum(&vec![-0.6; n], 0.5, &random.vector(n)));
        let (upper, mut spelt) = (sum(&lower, 0.9, &vec![1.0; n]), case.clone());
        for (i, unit) in Case::diagonal(&vec![1.0; n], &lower).rows.iter().enumerate() {
            spelt = spelt.with(Kind::Halfspace, unit, upper[i]).with(Kind::Halfspace, &scaled(-1.0, unit), -lower[i]);
        }
        let solution = case.problem().lower(&lower).upper(&upper).solve(&settings(Method::Auto, Search::Auto)).unwrap();
 prop_assert!(matches!(solution.status, Status::Optimal | Status::Infeasible), "{spelt:?} {solution:?}");
        spelt.check(&solution);
        spelt.compare(&solution, attained(&spelt.solve(Method::Auto, Search::Faces)));
    }

    #[test]
    fn a_metric_is_a_change_of_variables(seed: u64, n in 2..8usize) {
        let random = &mut Random::new(seed);
        let case = mixed(n, random);
        // y = Rx, with R upper bidiagonal.
        let (roots, above) = (sum(&vec![2.0; n], 1.0, &random.vector(n)), random.pick(&[0.0, 0.7]));
        let forward = |x: &[f64]| (0..n).map(|i| roots[i] * x[i] + above * x.get(i + 1).unwrap_or(&0.0)).collect::<Vec<_>>();
        let columns: Vec<_> = Case::diagonal(&vec![1.0; n], &roots).rows.iter().map(|unit| forward(unit)).collect();
        let transposed = |y: &[f64]| columns.iter().map(|column| dot(column, y)).collect::<Vec<_>>();
        let back = |y: &[f64]| (0..n).rev().fold(Vec::new(), |x, i| [vec![(y[i] - above * x.first().unwrap_or(&0.0)) / roots[i]], x].concat());
        let stretched = Case {
            rows: columns.iter().map(|column| transposed(&case.product(column))).collect(),
            linear: transposed(&case.linear),
            constraints: case.constraints.iter().map(|(kind, vector, level)| (*kind, if *kind == Kind::Halfspace { transposed(vector) } else { back(vector) }, *level)).collect(),
        };
        let metric = ballqp::Matrix::from_dense(n, columns.iter().flat_map(|column| transposed(column)).collect()).unwrap();
        let problem = Problem::new(stretched.matrix(), &stretched.linear).metric(Metric::matrix(metric).unwrap());
        let mut solution = stretched.constrain(problem).solve(&Settings::default()).unwrap();
        let plain = case.solve(Method::Auto, Search::Auto);
        prop_assert_eq!(solution.status, plain.status, "{:?} {:?}", case, solution);
        solution.x = if solution.x.is_empty() { Vec::new() } else { forward(&solution.x) };
        case.check(&solution);
        case.compare(&solution, attained(&plain));
    }
}

/// A face of dimension 2, a zero optimum along a flat valley, a tiny point on a sphere, and a wall that is also a side
/// of the spatial search's box.
#[test]
fn rare_degeneracies_are_proved_in_few_nodes() {
    for (seed, n) in
        [(17729539741040400283, 4), (5064837424264742345, 5), (18246230874197731229, 4), (5469858494571207034, 1)]
    {
        let case = mixed(n, &mut Random::new(seed));
        for (method, search) in
            [(Method::Dense, Search::Faces), (Method::Lanczos, Search::Faces), (Method::Dense, Search::Spatial)]
        {
            let solution = case.solve(method, search);
            assert!(solution.status == Status::Optimal && solution.nodes < 2000, "{solution:?}");
        }
    }
}
