//! The eigenvalue method of Adachi, Iwata, Nakatsukasa and Takeda (2017).
//!
//! The multipliers of the stationary points on the sphere are eigenvalues of the 2n × 2n operator
//!
//! ```text
//! (y₁, y₂) ↦ (−Ay₁ + c·ĝ(ĝᵀy₂),  c·y₁ − Ay₂),        c = ‖g‖/r,  ĝ = g/‖g‖,
//! ```
//!
//! and x = −sign(gᵀy₂)·r·y₁/‖y₁‖. The rightmost belongs to the global minimiser, and the next, if it is real, to the
//! second. Towards the hard case the two merge and y₁ vanishes, and an interior minimiser is no
//! eigenvector at all. The *fall-back*, a solve deflated of v₁, then gives the point.

use super::deflated::{self, Deflated, with_lowest};
use super::method::SphereMethod;
use super::subproblem::{Iterate, Minimiser, Second, Subproblem};
use crate::certify::accuracy::Estimate;
use crate::certify::rounding::least_residual;
use crate::context::memory::Lease;
use crate::error::Result;
use crate::hessian::projected::Projected;
use crate::krylov::arnoldi::Arnoldi;
use crate::krylov::probe::Probe;
use crate::linalg::lanes;
use crate::sparse::matrix::Update;
use crate::spectrum::task::{Attempt, Task};
use crate::spectrum::{Lowest, Spectrum};

/// Arnoldi vectors: those that a solve's own work vectors cover, and the most that pay for their orthogonalisation.
const LEAST_BASIS: usize = 12;
const MOST_BASIS: usize = 20;
/// An Arnoldi residual, as a share of ‖A‖, past which a nearly defective eigenvector gets no better.
const ARNOLDI_LIMIT: f64 = 1e-12;
/// y₁ has vanished when ‖(A + μI)y₂‖ is below this share of ‖A‖: y₂ is then v₁.
const VANISHED: f64 = 1e-5;

#[derive(Default)]
pub(super) struct Gep {
    probe: Probe,
    /// The Arnoldi process that found the last global minimiser. It goes on for the second.
    pencil: Option<Pencil>,
}

impl SphereMethod for Gep {
    fn is_eigensolver(&self) -> bool {
        false
    }

    fn spectrum(&mut self) -> &mut dyn Spectrum {
        &mut self.probe
    }

    fn global(&mut self, task: Task, subproblem: &Subproblem) -> Attempt<Option<Minimiser>> {
        let op = task.op;
        let rightmost = self.pencil.insert(Pencil::new(op, subproblem.gradient)).converge(op, subproblem, 0)?;
        let multiplier = rightmost.as_ref().map_or(f64::NEG_INFINITY, |pair| pair.multiplier);
        if let Some(point) = rightmost.and_then(|pair| pair.point)
            && multiplier >= subproblem.region.least_multiplier()
        {
            let found = task.measure(subproblem, point)?;
            let criterion = subproblem.singular_criterion(found.multiplier, found.point.value, op.hessian.rounding());
            if is_within(op, subproblem, &found, criterion.residual)
                && task.prove(&mut self.probe, criterion.floor(found.residual))?
            {
                return Ok(Some(found));
            }
        }
        // It may have missed v₁, so its next eigenvalue need not be the second.
        self.pencil = None;
        let iterate = with_lowest(task, subproblem, &mut self.probe, |_, lowest| {
            Deflated::new(op, subproblem, lowest).global(multiplier + lowest.value)
        })?;
        Ok(Some(Minimiser { is_fallback: true, ..task.measure(subproblem, iterate)? }))
    }

    fn second(
        &mut self,
        task: Task,
        subproblem: &Subproblem,
        global: &Minimiser,
        lowest: &Lowest,
        target: f64,
    ) -> Attempt<Second<Minimiser>> {
        if let Some(mut pencil) = self.pencil.take()
            && let Some(pair) = pencil.converge(task.op, subproblem, 1)?
            && pair.is_rising
            && pair.multiplier < -lowest.value
            && let Some(point) = pair.point
        {
            let found = task.measure(subproblem, point)?;
            if is_within(task.op, subproblem, &found, target) {
                return Ok(Second::Found(found));
            }
        }
        let mut second = deflated::second(task, subproblem, global, lowest, target)?;
        if let Second::Found(found) = &mut second {
            found.is_fallback = true;
        }
        Ok(second)
    }

    fn free_scratch(&mut self) {
        self.probe.recurrence.free_scratch();
    }
}

/// Whether the residual is within `target`, or as small as rounding lets it be.
fn is_within(op: Projected, subproblem: &Subproblem, found: &Minimiser, target: f64) -> bool {
    found.residual <= target.max(least_residual(op.hessian.rounding(), subproblem.region.radius(0.0)))
}

struct Pencil {
    arnoldi: Arnoldi,
    _memory: Option<Lease>,
}

/// What one eigenpair says.
struct PencilPair {
    pub multiplier: f64,
    /// Its point, unless the eigenvalue is complex or y₁ has vanished.
    pub point: Option<Iterate>,
    /// Whether xᵀ(A + μI)⁻¹x < 0, which marks a local minimiser among the points with μ < −λ₁.
    pub is_rising: bool,
}

impl Pencil {
    /// It starts from (g, 0): every eigenvector that gives a point lies in the Krylov space of that.
    pub fn new(op: Projected, gradient: &[f64]) -> Self {
        let mut start = vec![0.0; 2 * gradient.len()];
        start.iter_mut().step_by(2).zip(gradient).for_each(|(first, entry)| *first = *entry);
        let each = size_of_val(&start[..]);
        let extra = (op.context().memory.left() / each).min(MOST_BASIS - LEAST_BASIS);
        Self {
            arnoldi: Arnoldi::new(op.space(), start, LEAST_BASIS + extra),
            _memory: op.context().memory.take(extra * each),
        }
    }

    /// Converges eigenpair number `index` from the right.
    fn converge(&mut self, op: Projected, subproblem: &Subproblem, index: usize) -> Result<Option<PencilPair>> {
        let space = op.space();
        let n = op.hessian.dim();
        let radius = subproblem.region.radius(0.0);
        let size = space.norm(subproblem.gradient);
        let coupling = size / radius;
        let limit = op.context().products() + 2 * op.step_limit();
        let mut scratch = Vec::new();
        // y₁ and y₂ are the two lanes of one vector.
        let mut apply = |y: &[f64], image: &mut [f64]| {
            let quotients =
                op.hessian.sweep(Update { x: y, y: image, gain: [-1.0; 2], keep: [0.0; 2] }, &mut scratch)?;
            op.hessian.estimates.observe_norm(quotients[0].abs().max(quotients[1].abs()));
            let [_, along] = space.fold_chunks(
                n,
                3,
                [],
                #[inline(always)]
                |at, []| lanes::dot_piece::<2, 1>(&y[2 * at.start..2 * at.end], &subproblem.gradient[at]),
            );
            let weight = along / size / radius;
            for ((image, y), g) in image.as_chunks_mut().0.iter_mut().zip(lanes::rows::<2>(y)).zip(subproblem.gradient)
            {
                let [first, second] = *image;
                *image = [first + weight * g, second + coupling * y[0]];
            }
            Ok(())
        };
        let confine = |y: &mut [f64]| {
            for lane in (0..2).filter(|_| op.null_space.codimension() > 0) {
                lanes::with_lane::<2, _>(y, lane, |half| op.null_space.project(half));
            }
        };
        while size > 0.0 && !op.monitor().halted() && op.context().products() < limit {
            if !self.arnoldi.exhausted {
                self.arnoldi.cycle(&mut apply, confine)?;
            }
            let Some(ritz) = self.arnoldi.ritz.get(index) else { break };
            let multiplier = ritz.value.re;
            let (mut y, y2): (Vec<f64>, Vec<f64>) =
                lanes::rows(&self.arnoldi.vector(index)).iter().map(|&[y1, y2]| (y1, y2)).unzip();
            let side = space.dot(subproblem.gradient, &y2);
            let is_rising = space.dot(&y, &y2) < 0.0;
            let weight = space.normalize(&mut y);
            let scale = op.hessian.norm() + coupling;
            space.scale(&mut y, -radius.copysign(side));
            let value = 0.5 * (space.dot(subproblem.gradient, &y) - multiplier * radius * radius);
            let criterion =
                subproblem.criterion(Estimate { multiplier, shift: 0.0, length: radius, value }, op.hessian.rounding());
            let target = (0.25 * criterion.residual * weight / radius).max(ARNOLDI_LIMIT * scale);
            op.monitor().show_iteration("arnoldi", ritz.residual, target);
            let negligible = VANISHED * op.hessian.norm();
            let is_settled = ritz.residual <= VANISHED.sqrt() * negligible;
            let vanished = is_settled && coupling * weight <= negligible;
            if vanished || ritz.residual <= target || self.arnoldi.exhausted {
                let point =
                    (!vanished && ritz.value.im == 0.0).then_some(Iterate { x: y, multiplier, converged: true });
                return Ok(Some(PencilPair { multiplier, point, is_rising }));
            }
        }
        Ok(None)
    }
}
