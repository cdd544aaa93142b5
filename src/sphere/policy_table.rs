//! The decisions of the policy, as tables. Each expected value follows by hand from the rule and its constants.

use super::policy::{Choice, Decision, Fact, Facts, Offer, Policy, Start};
use crate::settings::Method::{Auto, Davidson, Dense, Factor, Gep, Lanczos};
use crate::settings::Preconditioner::{self, Cholesky, Custom, Diagonal, Multigrid};

/// A rule's result: the choice in force and the count of products at its next review, or else the missing fact.
type Outcome = Decision<(Choice, Option<usize>)>;

fn outcome(decision: Decision<Policy>) -> Outcome {
    decision.map(|policy| (policy.running(), policy.review_at))
}

fn runs(choice: Choice, review_at: impl Into<Option<usize>>) -> Outcome {
    Ok((choice, review_at.into()))
}

fn preconditioned(preconditioner: Preconditioner, cost: f64) -> Option<Option<Offer>> {
    Some(Some(Offer { choice: Choice::davidson(preconditioner), cost, per_product: 10.0 }))
}

/// The facts of a stored sparse matrix, before any costly one has been measured.
fn unmeasured(dim: usize) -> Facts {
    Facts { dim, is_sparse: true, has_exact_entries: true, davidson_step: 3.0, ..Facts::default() }
}

/// The facts of a large matrix-free operator with rows of even size, for which there is no method but Lanczos.
fn callable() -> Facts {
    let (multigrid, diagonal, direct) = (Some(None), Some(None), Some(Vec::new()));
    Facts { is_sparse: false, multigrid, diagonal, direct, factor_may_fit: Some(false), ..unmeasured(100_000) }
}

/// The facts of a large mesh, on which multigrid costs 1,000 products. Its Cholesky factor has not been priced.
fn mesh() -> Facts {
    Facts { multigrid: preconditioned(Multigrid, 1000.0), suits_multigrid: Some(true), ..unmeasured(100_000) }
}

/// The facts of a stored matrix whose only offer is the factor method, at `cost` products.
fn factorable(cost: f64) -> Facts {
    Facts {
        is_sparse: true,
        dim: 5000,
        direct: Some(vec![Offer::plain(Factor, cost)]),
        factor_may_fit: Some(true),
        ..callable()
    }
}

fn auto(facts: &Facts) -> Policy {
    Policy::first(Choice::of(Auto), Start::Cheapest, facts).unwrap()
}

#[test]
fn the_first_choice() {
    let (auto, lanczos) = (Choice::of(Auto), Choice::of(Lanczos));
    let spread = Facts { is_distributed: true, is_sparse: false, ..unmeasured(10) };
    let unsuited = Facts { suits_multigrid: Some(false), ..mesh() };
    let own = Choice { method: Auto, preconditioner: Custom };
    let table = [
        ("small", auto, Start::Cheapest, unmeasured(64), runs(Choice::of(Dense), None)),
        ("no longer small", auto, Start::Cheapest, unmeasured(65), runs(lanczos, 64)),
        ("a small step", auto, Start::Iterative, unmeasured(10), runs(lanczos, 64)),
        ("small, across ranks", auto, Start::Cheapest, spread, runs(lanczos, 1500)),
        ("large and stored", auto, Start::Cheapest, unmeasured(10_000), runs(lanczos, 64)),
        ("a large callable", auto, Start::Cheapest, callable(), runs(lanczos, 1500)),
        ("the caller's preconditioner", own, Start::Cheapest, unmeasured(10), runs(Choice::davidson(Custom), 1500)),
        ("a named method", Choice::of(Gep), Start::Cheapest, unmeasured(10), runs(Choice::of(Gep), None)),
        ("named in full", Choice::davidson(Cholesky), Start::Cheapest, mesh(), runs(Choice::davidson(Cholesky), None)),
        ("davidson must look", Choice::of(Davidson), Start::Cheapest, unmeasured(99), Err(Fact::SuitsMultigrid)),
        ("davidson on a mesh", Choice::of(Davidson), Start::Cheapest, mesh(), runs(Choice::davidson(Multigrid), 400)),
        ("davidson elsewhere", Choice::of(Davidson), Start::Cheapest, unsuited, runs(Choice::davidson(Diagonal), 1500)),
    ];
    for (case, requested, start, facts, expected) in table {
        assert_eq!(outcome(Policy::first(requested, start, &facts)), expected, "{case}");
    }
}

#[test]
fn an_early_review_of_lanczos() {
    let (lanczos, factor) = (Choice::of(Lanczos), Choice::of(Factor));
    let (multigrid, diagonal) = (Choice::davidson(Multigrid), Choice::davidson(Diagonal));
    let unread = Facts { suits_multigrid: None, ..mesh() };
    let unsuited = Facts { suits_multigrid: Some(false), ..mesh() };
    let uneven = Facts { diagonal: preconditioned(Diagonal, 600.0), ..unsuited.clone() };
    let even = Facts { diagonal: Some(None), direct: Some(Vec::new()), ..unsuited.clone() };
    let small = |facts: Facts| Facts { dim: 5000, direct: factorable(900.0).direct, ..facts };
    let unordered = Facts { direct: None, ..factorable(0.0) };
    let table = [
        ("multigrid is priced first", unmeasured(100_000), 0.0, Err(Fact::Multigrid)),
        ("a mesh that is nearly solved", mesh(), 100.0, runs(lanczos, 128)),
        ("three quarters of multigrid to go", mesh(), 750.0, runs(multigrid, 464)),
        ("its entries are read only when due", unread.clone(), 449.0, runs(lanczos, 128)),
        ("and then they are", unread, 750.0, Err(Fact::SuitsMultigrid)),
        ("entries that do not suit it", even, 9e3, runs(lanczos, 128)),
        ("the rows' sizes are read when their trial is due", unsuited.clone(), 450.0, Err(Fact::Diagonal)),
        ("uneven rows get that trial", uneven.clone(), 9e3, runs(diagonal, 112)),
        ("unless a small matrix has a factor that is due", small(uneven), 9e3, runs(factor, None)),
        ("a small mesh is ordered too", small(mesh()), 750.0, runs(factor, None)),
        ("a short forecast pays for no ordering", unordered.clone(), 1999.0, runs(lanczos, 128)),
        ("a long one does", unordered, 2000.0, Err(Fact::Direct)),
        ("it is believed up to 1,500 products", factorable(2000.0), f64::INFINITY, runs(factor, None)),
        ("and no further", factorable(2001.0), f64::INFINITY, runs(lanczos, 128)),
    ];
    for (case, facts, to_go, expected) in table {
        assert_eq!(outcome(auto(&facts).after_review(&facts, 64, to_go)), expected, "{case}");
    }
}

#[test]
fn a_later_review_of_lanczos() {
    let (lanczos, factor) = (Choice::of(Lanczos), Choice::of(Factor));
    let multigrid = Choice::davidson(Multigrid);
    let solid = Facts { is_system: true, diagonal: Some(None), ..mesh() };
    let table = [
        ("half of multigrid still to go", mesh(), 256, 500.0, runs(multigrid, 656)),
        ("on a solid that is too little", solid.clone(), 256, 749.0, runs(lanczos, 512)),
        ("but three quarters is enough", solid, 256, 750.0, runs(multigrid, 656)),
        ("a thin band is ordered", Facts { is_thin: true, ..mesh() }, 256, 0.0, Err(Fact::Direct)),
        ("any other is ordered late", Facts { direct: None, ..factorable(0.0) }, 1500, 0.0, Err(Fact::Direct)),
        ("a factor that is paid for", factorable(1000.0), 1500, 0.0, runs(factor, None)),
        ("paid for, but nearly done", factorable(1000.0), 1500, 100.0, runs(lanczos, 2000)),
        ("paid for twice", factorable(700.0), 1500, 100.0, runs(factor, None)),
        ("a factor that is not yet due", factorable(2500.0), 1500, 1000.0, runs(lanczos, 2500)),
        ("a late forecast is believed", factorable(1e4), 1500, 5000.0, runs(factor, None)),
        ("a dear factor", factorable(1e6), 1500, 1000.0, runs(lanczos, 3000)),
        ("stuck, so any factor will do", factorable(1e6), 40, 0.0, runs(factor, None)),
        ("nothing else to try", callable(), 1500, 1e6, runs(lanczos, None)),
    ];
    for (case, facts, spent, to_go, expected) in table {
        assert_eq!(outcome(auto(&facts).after_review(&facts, spent, to_go)), expected, "{case}");
    }
}

#[test]
fn a_review_for_several_eigenpairs() {
    let several = |facts: Facts| Facts { has_several_pairs: true, ..facts };
    let scattered = Facts { is_scattered: true, direct: None, ..factorable(0.0) };
    let with_factor = Facts { direct: factorable(900.0).direct, ..mesh() };
    let table = [
        ("a mesh is ordered at once", several(mesh()), 0.0, Err(Fact::Direct)),
        ("scattered entries are not, whatever the forecast", several(scattered), 9e3, runs(Choice::of(Lanczos), 128)),
        ("a factor may beat multigrid on a large mesh", several(with_factor), 9e3, runs(Choice::of(Factor), None)),
    ];
    for (case, facts, to_go, expected) in table {
        assert_eq!(outcome(auto(&facts).after_review(&facts, 64, to_go)), expected, "{case}");
    }
}

#[test]
fn rounding_errors_that_hide_the_answer() {
    let lanczos = Choice::of(Lanczos);
    let uneven = Facts { diagonal: preconditioned(Diagonal, 1e4), ..callable() };
    let uneven_mesh = Facts { diagonal: uneven.diagonal, factor_may_fit: Some(false), ..mesh() };
    let table = [
        ("the factor is sized first", unmeasured(5000), Err(Fact::FactorMayFit)),
        ("a factor that fits", factorable(1e9), runs(Choice::of(Factor), None)),
        ("inexact products", Facts { has_exact_entries: false, ..factorable(0.0) }, runs(lanczos, 64)),
        ("no factor, and even rows", callable(), runs(lanczos, 1500)),
        ("no factor, and uneven rows", uneven, runs(Choice::davidson(Diagonal), 68)),
        ("no factor, on an uneven mesh", uneven_mesh, runs(Choice::davidson(Multigrid), 420)),
    ];
    for (case, facts, expected) in table {
        assert_eq!(outcome(auto(&facts).after_rounding(&facts, 20)), expected, "{case}");
    }
}

#[test]
fn a_named_method_is_never_changed() {
    let facts = factorable(0.0);
    let named = Policy::first(Choice::of(Lanczos), Start::Cheapest, &facts).unwrap();
    assert_eq!(outcome(named.after_rounding(&facts, 20)), runs(Choice::of(Lanczos), None));
    assert_eq!(outcome(named.after_review(&facts, 9000, 9000.0)), runs(Choice::of(Lanczos), None));
}

#[test]
fn rounding_errors_get_one_chance_to_change_the_method() {
    let tried = auto(&callable()).after_rounding(&callable(), 20).unwrap();
    assert_eq!(outcome(tried.after_rounding(&factorable(0.0), 40)), runs(Choice::of(Lanczos), 1500));
}

#[test]
fn a_factor_that_did_not_fit_is_not_offered_again() {
    let facts = factorable(10.0);
    let mut policy = auto(&facts);
    policy.rule_out(Choice::of(Factor));
    assert_eq!(outcome(policy.after_review(&facts, 1500, 0.0)), runs(Choice::of(Lanczos), None));
    assert_eq!(outcome(policy.after_rounding(&facts, 20)), runs(Choice::of(Lanczos), 64));
}

/// Lanczos is abandoned at an expected cost of 4 × 300 products. Multigrid has cost 400 × 10 by its review, so the
/// policy returns to Lanczos and stays there.
#[test]
fn multigrid_that_fails_gives_way_to_lanczos_for_good() {
    let facts = Facts { diagonal: Some(None), direct: Some(Vec::new()), ..mesh() };
    let multigrid = auto(&facts).after_review(&facts, 300, 500.0).unwrap();
    let returned = multigrid.after_review(&facts, 700, 0.0).unwrap();
    assert_eq!((returned.running(), returned.review_at), (Choice::of(Lanczos), Some(2200)));
    assert_eq!(outcome(returned.after_review(&facts, 2200, 1e6)), runs(Choice::of(Lanczos), None));
}
