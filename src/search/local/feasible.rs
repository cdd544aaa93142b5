//! A feasible point by alternating projections, for when a search has found none.

use crate::error::Result;
use crate::linalg::vector;
use crate::search::scaled::Wall;
use crate::search::state::Ledger;

/// Rounds of projections in search of any feasible point.
const PROJECTIONS: usize = 200;

/// Looks for any feasible point by projecting onto each broken constraint in turn. It takes one product in all.
pub(crate) fn find(ledger: &mut Ledger, mut x: Vec<f64>) -> Result<()> {
    let (frame, slack) = (ledger.frame, ledger.frame.search_slack());
    for _ in 0..PROJECTIONS {
        let broken: Vec<_> = frame.violations(&x, slack).collect();
        if broken.is_empty() {
            let point = ledger.candidate(x)?;
            ledger.offer(&point);
            break;
        }
        for (wall, _) in broken {
            match wall {
                Wall::Lower(i) => x[i] = frame.lower[i],
                Wall::Upper(i) => x[i] = frame.upper[i],
                Wall::Row(j) if frame.violation(wall, &x, slack).is_some() => {
                    let (row, mut normal) = (&frame.rows[j], frame.rows[j].gradient(&x));
                    if vector::normalize(&mut normal) == 0.0 {
                        normal[0] = 1.0;
                    }
                    // Overshooting an inequality ends inside after finitely many rounds, if there is an inside.
                    let distance = row.distance(&x) * if row.kind.is_equality() { 1.0 } else { 1.5 };
                    vector::add(&mut x, -distance, &normal);
                }
                Wall::Row(_) => {}
            }
        }
    }
    Ok(())
}
