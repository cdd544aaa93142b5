//! One ball and one reverse ball (Hamdi, Salahi, Ansary Karbasy and Almaadeed, 2025).
//!
//! Presolve has dealt with a hole that misses or swallows the ball. The optimum is then the best *feasible* one of the
//! ball's two minimisers, the two on the hole's sphere, and the global minimiser of the ring where the spheres meet.
//! They are taken cheapest first, and a Lagrangian certificate ends the work early. Unlike the paper's algorithm 1,
//! every point is tested against the hole, and spheres that touch or coincide have a ring too: a point, or the sphere.

use crate::error::Result;
use crate::search::face::Face;
use crate::search::scaled::Wall;
use crate::search::state::Ledger;
use crate::sphere::question::Second;

pub(crate) fn search(ledger: &mut Ledger, ball: &Face, hole: Wall) -> Result<()> {
    let (frame, mut oracle) = (ledger.frame, ledger.oracle(ball, f64::NEG_INFINITY));
    let on_ball = ledger.restrict(ball)?;
    oracle.expect_second();
    let Some(lowest) = ledger.global(&on_ball, &mut oracle, f64::INFINITY)? else { return Ok(()) };
    ledger.raise(lowest.bound);
    if ledger.exhausts(&lowest) || ledger.twin(&on_ball, &mut oracle, &lowest)?.is_some_and(|twin| twin.feasible) {
        return Ok(());
    }

    // Where only the hole is active, A − νI with ν ≥ 0 has at most one negative eigenvalue. That takes λ₂ ≥ 0.
    let sphere =
        Face::new(frame, &[hole]).filter(|_| oracle.second_ceiling() >= -ledger.engine.norm() * f64::EPSILON.sqrt());
    let on_sphere = sphere.as_ref().map(|sphere| ledger.restrict(sphere)).transpose()?;
    let mut on_hole = None;
    if let Some(on) = &on_sphere {
        on_hole = ledger.open_minimiser(on, &mut oracle)?.map(|global| (on, global));
        if ledger.certify(&mut oracle)? {
            return Ok(());
        }
    }

    // The ring lies on the hole's sphere, so it is closed if that is.
    let is_open = on_sphere.is_none() || on_hole.is_some();
    if let Some(ring) = Face::new(frame, &[Wall::Row(frame.anchor), hole]).filter(|_| is_open) {
        oracle.rest();
        let (on_ring, mut ring_oracle) = (ledger.restrict(&ring)?, ledger.oracle(&ring, oracle.floor()));
        if let Some(strayed) = ledger.open_minimiser(&on_ring, &mut ring_oracle)? {
            ledger.close(strayed.bound);
        }
        if ledger.certify(&mut oracle)? {
            return Ok(());
        }
    }

    for (on, global) in [(&on_ball, lowest)].into_iter().chain(on_hole) {
        match ledger.second(on, &mut oracle, &global)? {
            Second::Found(second) if second.feasible => ledger.close(second.bound),
            Second::Unknown => ledger.close(global.bound),
            _ => {}
        }
    }
    ledger.settle(f64::INFINITY);
    Ok(())
}
