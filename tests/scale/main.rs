//! `optimal` at any scale. Small problems are restated, badly scaled or degenerate, and every claim is checked against
//! brute force in 32 digits. `SCALE_CASES=700000 cargo test --release --test scale -- --nocapture` is the long mode.

mod claims;
mod eigenpairs;
mod embedded;
mod named;
mod planted;
mod reference;
mod rows;
mod squares;
mod statement;

use ballqp::{Method, Preconditioner, Search, TrustRegion};
use rayon::prelude::*;

use crate::claims::{Outcome, Route};
use crate::embedded::Products;
use crate::planted::{Family, Planted};
use crate::rows::Planes;
use crate::statement::{Random, Restatement, Statement};

/// Cases of each kind in an ordinary run.
const QUICK_CASES: u64 = 3000;

/// The outcomes of each seed. It runs seeds, of `per_seed` cases each, until this `share` of `SCALE_CASES` is made.
fn outcomes(
    share: f64,
    per_seed: usize,
    cases: impl Fn(&mut Random) -> Vec<Outcome> + Sync,
) -> Vec<(u64, Vec<Outcome>)> {
    let number = |name: &str| std::env::var(name).ok().and_then(|count| count.parse::<u64>().ok());
    let count = number("SCALE_CASES").map_or(QUICK_CASES, |total| (share * total as f64).ceil() as u64);
    let first = number("SCALE_SEED").unwrap_or(0);
    let seeds = first..first + count.div_ceil(per_seed as u64);
    seeds.into_par_iter().map(|seed| (seed, cases(&mut Random::new(seed)))).collect()
}

/// Prints what was not proved. Tells whether no claim was false, and at most this share of the cases unproved.
fn passes<'o>(name: &str, most_unproved: f64, outcomes: impl Iterator<Item = (u64, &'o Outcome)>) -> bool {
    let mut count = 0;
    let mut false_claims = 0;
    let mut unproved = 0;
    for (seed, outcome) in outcomes {
        count += 1;
        match outcome {
            Outcome::Proved => {}
            Outcome::Unproved(why) => {
                unproved += 1;
                println!("{name}, seed {seed}, unproved: {why}");
            }
            Outcome::False(why) => {
                false_claims += 1;
                println!("{name}, seed {seed}, FALSE: {why}");
            }
        }
    }
    println!("{name}: {count} cases, {false_claims} false, {unproved} unproved");
    false_claims == 0 && f64::from(unproved) <= most_unproved * f64::from(count)
}

/// Runs cases that share one allowance of unproved ones.
fn run(
    name: &str,
    share: f64,
    per_seed: usize,
    most_unproved: f64,
    cases: impl Fn(&mut Random) -> Vec<Outcome> + Sync,
) {
    let outcomes = outcomes(share, per_seed, cases);
    let all = outcomes.iter().flat_map(|(seed, outcomes)| outcomes.iter().map(|outcome| (*seed, outcome)));
    assert!(passes(name, most_unproved, all));
}

/// Runs cases along each route, which comes with the share that it may leave unproved. `cases` gives one outcome a
/// route.
fn run_routes<R: std::fmt::Debug>(
    name: &str,
    share: f64,
    routes: &[(R, f64)],
    cases: impl Fn(&mut Random) -> Vec<Outcome> + Sync,
) {
    let outcomes = outcomes(share, routes.len(), cases);
    let fails = |(k, (route, most_unproved)): &(usize, &(R, f64))| {
        let own = outcomes.iter().map(|(seed, outcomes)| (*seed, &outcomes[*k]));
        !passes(&format!("{name}, {route:?}"), *most_unproved, own)
    };
    let failed: Vec<_> = routes.iter().enumerate().filter(fails).collect();
    assert!(failed.is_empty(), "{failed:?}");
}

#[test]
fn a_restatement_changes_nothing() {
    run("restated", 0.6, Restatement::ALL.len(), 0.001, |random| {
        let plain = Statement::plain(random);
        let best = reference::solve(&plain);
        let check =
            |&how: &Restatement| claims::solve(&plain.restated(how, random), &plain, best.as_ref(), Route::AUTO);
        Restatement::ALL.iter().map(check).collect()
    });
}

#[test]
fn no_method_search_or_callable_makes_a_false_claim() {
    // A method whose errors are relative to ‖A‖ cannot prove the cases that have a penalty or mixed units.
    let routes = [
        (Route::of_method(Method::Dense), 0.15),
        (Route::of_method(Method::Lanczos), 0.15),
        (Route::of_method(Method::Gep), 0.15),
        (Route::of_method(Method::Dual), 0.15),
        (Route::of_method(Method::Factor), 0.005),
        (Route::of_method(Method::Davidson), 0.05),
        (Route::of_search(Search::Spatial), 0.04),
        (Route::of_search(Search::Split), 0.01),
        (Route::of_callable(Method::Auto), 0.005),
        (Route::of_callable(Method::Lanczos), 0.15),
        (Route::of_callable(Method::Davidson), 0.05),
    ];
    run_routes("routes", 0.1, &routes, |random| {
        let plain = Statement::plain(random);
        let best = reference::solve(&plain);
        let restated = plain.restated(random.pick(Restatement::ALL), random);
        routes.iter().map(|&(route, _)| claims::solve(&restated, &plain, best.as_ref(), route)).collect()
    });
}

#[test]
fn planes_as_sparse_rows_make_no_false_claim() {
    // Errors on sparse equations are relative to ‖A‖, which leaves a penalty unproved. Hundreds of rows also bring in
    // the spatial search, which stalls on a set with no interior.
    let routes = [
        (Route::of_rows(Planes::Table), 0.005),
        (Route::of_rows(Planes::Padded), 0.05),
        (Route::of_rows(Planes::Repeated), 0.05),
        (Route::of_rows(Planes::WithBounds), 0.05),
        (Route { is_callable: true, ..Route::of_rows(Planes::Padded) }, 0.05),
        (Route::of_search(Search::Convex), 0.005),
    ];
    run_routes("rows", 0.06, &routes, |random| {
        let plain = Statement::plain(random);
        let best = reference::solve(&plain);
        let restated = plain.restated(random.pick(Restatement::ALL), random);
        routes.iter().map(|&(route, _)| claims::solve(&restated, &plain, best.as_ref(), route)).collect()
    });
}

#[test]
fn badly_scaled_problems_are_solved() {
    run("graded", 0.15, 1, 0.001, |random| {
        let graded = Statement::plain(random).graded(random);
        vec![claims::solve(&graded, &graded, reference::solve(&graded).as_ref(), Route::AUTO)]
    });
}

#[test]
fn badly_scaled_steps_and_eigenvalues_are_proved() {
    run("steps", 0.15, 4, 0.001, |random| {
        let graded = Statement::plain(random).graded(random);
        let size = 2f64.powi(random.whole(-20, 20));
        vec![
            claims::step(&graded, size, false),
            claims::step(&graded, size, true),
            claims::cubic(&graded, size),
            claims::eig(&graded),
        ]
    });
}

#[test]
fn a_restated_least_squares_problem_makes_no_false_claim() {
    // A sum A + BᵀB has no factor, so its errors are relative to its norm. That leaves a penalty unproved.
    let routes = [
        Route::AUTO,
        Route::of_method(Method::Dense),
        Route::of_method(Method::Lanczos),
        Route::of_search(Search::Spatial),
        Route::of_search(Search::Split),
        Route::of_callable(Method::Auto),
        Route::of_rows(Planes::Padded),
    ]
    .map(|route| (route, 0.06));
    run_routes("squares", 0.1, &routes, |random| {
        let plain = squares::with_whole_numbers(Statement::plain(random), random);
        let best = reference::solve(&plain);
        let restated = plain.restated(random.pick(Restatement::ALL), random);
        routes.iter().map(|&(route, _)| claims::solve(&restated, &plain, best.as_ref(), route)).collect()
    });
}

#[test]
fn an_ill_conditioned_least_squares_problem_makes_no_false_claim() {
    // On a sphere or a hole the multiplier may be negative. The errors are then those of BᵀB.
    let routes = [
        (Route::AUTO, 0.03),
        (Route::of_method(Method::Dense), 0.03),
        (Route::of_method(Method::Lanczos), 0.06),
        (Route::of_method(Method::Factor), 0.06),
        (Route::of_callable(Method::Auto), 0.03),
    ];
    for largest_power in [8, 30] {
        run_routes(&format!("squares in units up to 2^{largest_power}"), 0.05, &routes, |random| {
            let fit = squares::ill_conditioned(Statement::plain(random), largest_power, random);
            let best = reference::solve(&fit);
            routes.iter().map(|&(route, _)| claims::solve(&fit, &fit, best.as_ref(), route)).collect()
        });
    }
}

#[test]
fn least_squares_steps_are_proved_as_the_radius_changes() {
    // Units up to 2^30 give conditions of 1e16, which defeat a callable.
    for (largest_power, most_unproved) in [(8, 0.002), (30, 0.02)] {
        run(&format!("steps on squares in units up to 2^{largest_power}"), 0.05, 4, most_unproved, |random| {
            let fit = squares::ill_conditioned(Statement::plain(random), largest_power, random);
            let matrix = squares::matrix(&fit, random.pick(&[false, true]));
            let mut region = TrustRegion::least_squares(matrix, squares::target(&fit)).unwrap();
            let mut step = |is_sphere| claims::step_of(&mut region, &fit, random.power(-6, 12), is_sphere);
            [false, false, true, false].map(&mut step).into()
        });
    }
}

/// Solves along each route, against the planted point or the reference's, whichever is better.
fn check_planted(planted: &Planted, routes: &[(Route, f64)]) -> Vec<Outcome> {
    assert!(planted.is_exact(), "{:?}", planted.statement);
    let point = reference::wide(&planted.point);
    let value = |x: &reference::Vector| reference::value(&planted.statement, x);
    let best = reference::solve(&planted.statement).filter(|best| value(best) < value(&point)).unwrap_or(point);
    routes.iter().map(|&(route, _)| claims::solve_planted(planted, &best, route)).collect()
}

/// Runs a family of planted problems along every search, and along the methods whose rounding errors differ.
///
/// `by_faces` and `by_boxes` are the shares that a face tree and the spatial search may leave unproved. Most such cases
/// have an optimum of 0 and slopes near 1e-6, and so ask for a gap below 1e-20. Davidson's method may leave twice as
/// many.
fn run_planted(family: Family, by_faces: f64, by_boxes: f64) {
    let routes = [
        (Route::AUTO, by_faces),
        (Route::of_search(Search::Faces), by_faces),
        (Route::of_search(Search::Split), by_faces),
        (Route::of_search(Search::Spatial), by_boxes),
        (Route::of_method(Method::Lanczos), by_faces),
        (Route::of_method(Method::Factor), by_faces),
        (Route::of_method(Method::Davidson), 2.0 * by_faces),
        (Route::of_callable(Method::Auto), by_faces),
    ];
    run_routes(&format!("{family:?}"), 0.06, &routes, |random| check_planted(&Planted::new(family, random), &routes));
}

#[test]
fn a_planted_vertex_is_not_lost() {
    run_planted(Family::Vertex, 0.01, 0.05);
}

#[test]
fn a_planted_single_feasible_point_is_not_lost() {
    run_planted(Family::SinglePoint, 0.015, 0.03);
}

#[test]
fn a_planted_point_on_a_huge_ball_is_not_lost() {
    run_planted(Family::HugeBall, 0.025, 0.2);
}

#[test]
fn a_planted_tangency_is_not_lost() {
    run_planted(Family::Tangency, 0.01, 0.03);
}

#[test]
fn a_planted_point_on_a_thin_cap_is_not_lost() {
    run_planted(Family::ThinCap, 0.05, 0.15);
}

#[test]
fn a_planted_point_is_not_lost_on_sparse_rows() {
    let routes = [
        (Route::of_rows(Planes::Padded), 0.05),
        (Route::of_rows(Planes::Repeated), 0.1),
        (Route::of_rows(Planes::WithBounds), 0.1),
    ];
    run_routes("planted rows", 0.04, &routes, |random| {
        let families = [Family::Vertex, Family::SinglePoint, Family::HugeBall, Family::Tangency, Family::ThinCap];
        check_planted(&Planted::new(random.pick(&families), random), &routes)
    });
}

/// A root of 3 or 7 makes the solver round the data, which blurs a tangency by about √ε.
#[test]
fn a_planted_point_is_not_lost_under_a_metric() {
    let routes =
        [(Route::AUTO, 0.2), (Route::of_search(Search::Split), 0.2), (Route::of_search(Search::Spatial), 0.25)];
    run_routes("metric", 0.03, &routes, |random| {
        let family = random.pick(&[Family::Vertex, Family::SinglePoint, Family::HugeBall, Family::Tangency]);
        let mut planted = Planted::new(family, random);
        planted.root = random.pick(&[3.0, 7.0]);
        check_planted(&planted, &routes)
    });
}

#[test]
fn a_call_on_an_earlier_answer_is_still_proved() {
    run("deflation", 0.03, embedded::CHAIN, 0.001, embedded::deflation);
    run("orthogonal", 0.03, embedded::CHAIN, 0.001, embedded::orthogonal);
}

#[test]
fn inexact_products_give_good_points_and_true_claims() {
    run("inexact", 0.06, embedded::INEXACT, 0.001, embedded::inexact);
}

/// In few variables, three products in single precision can agree so well that they pass for exact.
#[test]
fn inexact_products_are_noticed_in_few_variables() {
    for seed in [524, 6630] {
        assert!(passes(
            "few variables",
            1.0,
            embedded::inexact(&mut Random::new(seed)).iter().map(|case| (seed, case))
        ));
    }
}

/// The routes of the tests of eigenpairs, each with the share that it may leave unproved.
fn eigenpair_routes() -> Vec<(eigenpairs::Route, f64)> {
    use eigenpairs::Route;
    let preconditioned = |preconditioner| Route { preconditioner, ..Route::new(Method::Davidson, Products::Stored) };
    let graded = |method, products| Route { is_graded: true, ..Route::new(method, products) };
    let cancelled = |method| Route { is_cancelled: true, ..Route::new(method, Products::Stored) };
    // Only a factor has entry-wise errors throughout, and single precision hides any eigenvalue near zero. A repeated
    // zero beside tiny rows may stay unproved on any route.
    vec![
        (Route::new(Method::Auto, Products::Stored), 0.03),
        (Route::new(Method::Auto, Products::Reordered), 0.03),
        (Route::new(Method::Dense, Products::Stored), 0.06),
        (Route::new(Method::Factor, Products::Stored), 0.03),
        (Route::new(Method::Lanczos, Products::Stored), 0.06),
        (Route::new(Method::Lanczos, Products::Exact), 0.06),
        (Route::new(Method::Davidson, Products::Exact), 0.1),
        (preconditioned(Preconditioner::Multigrid), 0.1),
        (preconditioned(Preconditioner::Cholesky), 0.1),
        (preconditioned(Preconditioner::Custom), 0.1),
        (graded(Method::Auto, Products::Stored), 0.05),
        (graded(Method::Auto, Products::Exact), 0.1),
        (graded(Method::Davidson, Products::Stored), 0.2),
        (graded(Method::Lanczos, Products::Stored), 0.45),
        (Route::new(Method::Lanczos, Products::Single), 0.85),
        (Route::new(Method::Auto, Products::NormalisedSingle), 0.85),
        (cancelled(Method::Lanczos), 0.0),
        (cancelled(Method::Davidson), 0.0),
        (cancelled(Method::Factor), 0.0),
    ]
}

#[test]
fn no_eigenvalue_is_missed_among_repeats_and_clusters() {
    let routes = eigenpair_routes();
    run_routes("eigenpairs", 0.15, &routes, |random| {
        routes.iter().map(|&(route, _)| eigenpairs::planted(route, random)).collect()
    });
}

/// Seeds 2922, 3735 and 3828 draw a zero eigenvalue under a mass in mixed units, whose gap must not be judged by ‖K‖.
/// The others draw a proof that diverges in single precision, whose vectors must not overflow a product.
#[test]
fn rare_pencils_give_no_false_claim() {
    for seed in [2922, 3735, 3828, 2680, 3746] {
        let random = &mut Random::new(seed);
        let outcomes: Vec<_> =
            eigenpair_routes().iter().map(|&(route, _)| eigenpairs::planted(route, random)).collect();
        assert!(passes("rare pencils", 1.0, outcomes.iter().map(|case| (seed, case))));
    }
}
