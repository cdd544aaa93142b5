//! A ball around a set that only planes and bounds enclose, where no box follows from them one variable at a time.
//!
//! Let M have all their normals as its rows, and let mᵢᵀx ≤ uᵢ be those with one finite side. The set is bounded just
//! if M has full column rank, and some y has Mᵀy = 0 and yᵢ ≥ 1 in those rows (Stiemke, 1915). A feasible x then leaves
//! them slacks sᵢ = uᵢ − mᵢᵀx with Σsᵢ ≤ S = Σyᵢuᵢ + Σ|yⱼ|·(the larger side of each other row). So with the least
//! singular value σ of M, and the residual r = Mᵀy of a computed y,
//!
//! ```text
//! σ‖x‖ ≤ ‖Mx‖ ≤ ‖the finite sides‖ + S + ‖r‖‖x‖.
//! ```

use crate::augmented::nearest;
use crate::certify::least_residual;
use crate::constraints::{Constraint, QrNullSpace, RowMap, Side};
use crate::context::{Context, Monitor};
use crate::error::Result;
use crate::hessian::{Hessian, Projected};
use crate::krylov::Probe;
use crate::operator::LinearMap;
use crate::search::{Multipliers, ScaledProblem};
use crate::sparse::{Csr, Rectangular};

/// The probe takes at most this many steps to prove a matrix positive definite.
const MOST_STEPS: usize = 20_000;
/// The probe proves this share of its lowest Ritz value as a floor.
const FLOOR_SHARE: f64 = 0.25;

/// The operator `inner` + MᵀM, where M is `rows`. With no `inner` it is MᵀM alone.
pub(crate) struct WithGram<'g> {
    pub inner: Option<&'g dyn LinearMap>,
    pub rows: &'g RowMap,
}

impl LinearMap for WithGram<'_> {
    fn dim(&self) -> usize {
        self.rows.matrix.width()
    }

    fn apply_block(&self, context: &Context, count: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        match self.inner {
            Some(inner) => inner.apply_block(context, count, x, y)?,
            None => y.fill(0.0),
        }
        for (x, y) in x.chunks(self.dim()).zip(y.chunks_mut(self.dim())) {
            self.rows.add_transposed(&context.space, y, 1.0, &self.rows.product(&context.space, x));
        }
        Ok(())
    }
}

/// A positive lower bound on the lowest eigenvalue of `op`, by the `probe`, or 0 if none is proved.
pub(crate) fn positive_floor(op: Projected, probe: &mut Probe, monitor: &Monitor) -> Result<f64> {
    let angle = op.null_space.sparse_equations().map_or(0.0, |equations| equations.angle());
    let mut floor = 0.0;
    probe.run(op, MOST_STEPS, |probe| {
        let lowest = probe.ritz_value();
        let error = 2.0 * angle * op.hessian.norm();
        let is_lost = FLOOR_SHARE * lowest <= least_residual(op.hessian.rounding(), 1.0) + error;
        if !is_lost && probe.proves(op, FLOOR_SHARE * lowest) {
            floor = FLOOR_SHARE * lowest - error;
        }
        is_lost || floor > 0.0 || monitor.halted()
    })?;
    if floor > 0.0 {
        monitor.note_random_proof();
    }
    Ok(floor)
}

/// The radius of a ball around the problem's origin that holds every point within its planes and bounds. `None` if
/// none is proved.
pub(crate) fn radius(problem: &ScaledProblem, context: &Context) -> Result<Option<f64>> {
    let (space, n) = (&problem.space, problem.dim());
    let flat = problem.constraints().filter(|&constraint| !problem.is_round(constraint));
    let sides: Vec<Constraint> = flat.chain(problem.sparse_inequalities()).collect();
    let equations = problem.sparse.iter().flat_map(|rows| rows.equations()).map(|k| Constraint::Sparse(k, Side::Upper));
    let all: Vec<Constraint> = sides.iter().copied().chain(equations).collect();
    if all.len() < n {
        return Ok(None);
    }
    // Each side of a row is a one-sided row here, and the directions that leave no row form a cone. If the set is
    // bounded, the projection of −Σmᵢ on that cone is zero. Its multipliers ν then give y = 1 + ν.
    let origin = &vec![0.0; n];
    let ones: Vec<_> = sides.iter().filter(|&&side| !problem.is_equality(side)).map(|&side| (side, 1.0)).collect();
    let mut sum = Multipliers::exactly(problem, &ones, origin, origin).kkt_residual;
    space.scale(&mut sum, -1.0);
    let nearest = nearest::direction(problem, &sides, origin, &sum, context)?;
    let y = Multipliers::exactly(problem, &[ones, nearest.multipliers].concat(), origin, origin);
    let residual = space.norm(&y.kkt_residual) + y.worst_rounding(problem);
    let slacks = (-y.penalty(problem, origin)).max(0.0);

    let metric = problem.sparse.as_ref().and_then(|rows| rows.map.metric.clone());
    let is_usable = |constraint: &Constraint| metric.is_none() || matches!(constraint, Constraint::Sparse(..));
    let mut rows = Csr::with_capacity(all.len(), 0);
    let mut levels = Vec::new();
    for constraint in all.into_iter().filter(is_usable) {
        rows.push_row(problem.plane_entries(constraint));
        let level = problem.accurate_distance(constraint, origin, origin);
        levels.push(level.value.abs() + level.error);
    }
    let gram = WithGram { inner: None, rows: &RowMap { matrix: Rectangular::new(rows, n), metric } };
    let auxiliary = context.auxiliary();
    let op = Projected { hessian: &Hessian::new(&gram, &auxiliary), null_space: &QrNullSpace::whole(space) };
    let least_singular_value = positive_floor(op, &mut Probe::default(), &context.monitor)?.sqrt();
    let radius = (space.norm(&levels) + slacks) / (least_singular_value - residual);
    Ok((least_singular_value > 2.0 * residual && radius.is_finite()).then_some(radius))
}
