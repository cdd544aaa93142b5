//! `optimal` at any scale. Small problems are restated, or badly scaled, and every claim is checked against brute force
//! in 32 digits. `SCALE_CASES=1000000 cargo test --release --test scale -- --nocapture` is the long mode.

mod claims;
mod named;
mod reference;
mod statement;

use ballqp::{Method, Search};
use rayon::prelude::*;

use crate::claims::{Outcome, Route};
use crate::statement::{Random, Restatement, Statement};

/// Cases of each kind in an ordinary run.
const QUICK_CASES: u64 = 3000;

/// Runs seeds until `SCALE_CASES` cases are made, `per_seed` at a time. No claim may be false, and the share of them
/// that is left unproved is limited.
fn run(
    name: &str,
    share: f64,
    per_seed: usize,
    most_unproved: f64,
    cases: impl Fn(&mut Random) -> Vec<Outcome> + Sync,
) {
    let number = |name: &str| std::env::var(name).ok().and_then(|count| count.parse::<u64>().ok());
    let count = number("SCALE_CASES").map_or(QUICK_CASES, |total| (share * total as f64).ceil() as u64);
    let first = number("SCALE_SEED").unwrap_or(0);
    let of_seed = |seed: u64| cases(&mut Random::new(seed)).into_iter().map(move |outcome| (seed, outcome));
    let outcomes: Vec<_> =
        (first..first + count.div_ceil(per_seed as u64)).into_par_iter().flat_map_iter(of_seed).collect();
    let mut false_claims = 0;
    let mut unproved = 0;
    for (seed, outcome) in &outcomes {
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
    println!("{name}: {} cases, {false_claims} false, {unproved} unproved", outcomes.len());
    assert_eq!(false_claims, 0);
    assert!(f64::from(unproved) <= most_unproved * outcomes.len() as f64);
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
    let methods = [Method::Dense, Method::Lanczos, Method::Gep, Method::Dual, Method::Factor, Method::Davidson];
    let mut routes = Vec::from(methods.map(|method| Route { method, ..Route::AUTO }));
    routes.extend([Search::Spatial, Search::Split].map(|search| Route { search, ..Route::AUTO }));
    routes.extend([Method::Auto, Method::Lanczos, Method::Davidson].map(|method| Route {
        method,
        is_callable: true,
        ..Route::AUTO
    }));
    run("routes", 0.1, routes.len(), 0.25, |random| {
        let plain = Statement::plain(random);
        let best = reference::solve(&plain);
        let restated = plain.restated(random.pick(Restatement::ALL), random);
        routes.iter().map(|&route| claims::solve(&restated, &plain, best.as_ref(), route)).collect()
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
