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
use super::subproblem::{Iterate, Minimiser, Second, SecondSearch, Subproblem};
use crate::certify::{Estimate, least_residual};
use crate::context::Lease;
use crate::error::Result;
use crate::hessian::Projected;
use crate::krylov::{Arnoldi, Probe};
use crate::linalg::lanes;
use crate::sparse::Update;
use crate::spectrum::{Attempt, Spectrum, Task};

/// The least number of Arnoldi vectors. A solve's own work vectors cover this many, so they take none of the memory
/// allowance.
const LEAST_BASIS: usize = 12;
/// The most Arnoldi vectors. More would not pay for their orthogonalisation.
const MOST_BASIS: usize = 20;
/// No Arnoldi residual below ARNOLDI_LIMIT·(‖A‖ + ‖g‖/r) is asked for, since a nearly defective eigenvector gets no
/// better past that.
const ARNOLDI_LIMIT: f64 = 1e-12;
/// The half y₁ of the eigenvector (y₁, y₂) has vanished when ‖(A + μI)y₂‖ = (‖g‖/r)‖y₁‖ ≤ VANISHED·‖A‖. That is the
/// hard case, in which y₂ is v₁.
const VANISHED: f64 = 1e-5;

/// The generalised eigenvalue (GEP) method on one face, which finds the multiplier as an eigenvalue of a 2n × 2n
/// operator.
#[derive(Default)]
pub(super) struct Gep {
    /// The Lanczos recurrence from a random start, which supplies the proof, and the eigenpair for the fall-back.
    probe: Probe,
    /// The Arnoldi process that found the last global minimiser. It is continued for the second (local) minimiser.
    pencil: Option<Pencil>,
}

impl SphereMethod for Gep {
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
        // Fall back on the deflated solve. Arnoldi may have missed v₁, so its next eigenvalue need not belong to the
        // second minimiser, and it is dropped.
        self.pencil = None;
        let iterate = with_lowest(task, subproblem, &mut self.probe, |_, lowest| {
            Deflated::new(op, subproblem, lowest).global(multiplier + lowest.value)
        })?;
        Ok(Some(Minimiser { is_fallback: true, ..task.measure(subproblem, iterate)? }))
    }

    fn second(&mut self, task: Task, search: SecondSearch) -> Attempt<Second<Minimiser>> {
        let SecondSearch { subproblem, lowest, tolerance, .. } = search;
        if let Some(mut pencil) = self.pencil.take()
            && let Some(pair) = pencil.converge(task.op, subproblem, 1)?
            && pair.is_local_minimiser
            && pair.multiplier < -lowest.value
            && let Some(point) = pair.point
        {
            let found = task.measure(subproblem, point)?;
            if is_within(task.op, subproblem, &found, tolerance) {
                return Ok(Second::Found(found));
            }
        }
        let mut second = deflated::second(task, search)?;
        if let Second::Found(found) = &mut second {
            found.is_fallback = true;
        }
        Ok(second)
    }

    fn free_scratch(&mut self) {
        self.probe.recurrence.free_scratch();
    }
}

/// Whether the residual of `found` is within `tolerance`, or as small as rounding lets it be.
fn is_within(op: Projected, subproblem: &Subproblem, found: &Minimiser, tolerance: f64) -> bool {
    found.residual <= tolerance.max(least_residual(op.hessian.rounding(), subproblem.region.radius(0.0)))
}

/// The Arnoldi process on the 2n × 2n operator whose eigenvalues are the multipliers of the stationary points.
struct Pencil {
    arnoldi: Arnoldi,
    /// The share of the memory allowance that the extra Arnoldi vectors hold, until this is dropped.
    _memory: Option<Lease>,
}

/// The stationary point on the sphere that one eigenpair of the 2n × 2n operator stands for.
struct PencilPair {
    /// The multiplier μ: the real part of the eigenvalue.
    multiplier: f64,
    /// The stationary point x, unless the eigenvalue is complex or the eigenvector's half y₁ has vanished.
    point: Option<Iterate>,
    /// Whether xᵀ(A + μI)⁻¹x < 0, which marks a local minimiser among the points with μ < −λ₁.
    is_local_minimiser: bool,
}

impl Pencil {
    /// Starts the Arnoldi process from (g, 0). Every eigenvector that gives a point lies in the Krylov space of that
    /// vector.
    fn new(op: Projected, gradient: &[f64]) -> Self {
        let mut start = vec![0.0; 2 * gradient.len()];
        start.iter_mut().step_by(2).zip(gradient).for_each(|(first, entry)| *first = *entry);
        let each = size_of_val(&start[..]);
        let extra = (op.context().memory.left() / each).min(MOST_BASIS - LEAST_BASIS);
        Self {
            arnoldi: Arnoldi::new(op.space(), start, LEAST_BASIS + extra),
            _memory: op.context().memory.take(extra * each),
        }
    }

    /// Converges eigenpair number `index`, counted from the rightmost at 0. `None` if g = 0, the pair does not exist,
    /// or time or products run out.
    fn converge(&mut self, op: Projected, subproblem: &Subproblem, index: usize) -> Result<Option<PencilPair>> {
        let space = op.space();
        let n = op.hessian.dim();
        let radius = subproblem.region.radius(0.0);
        let size = space.norm(subproblem.gradient);
        let coupling = size / radius;
        let limit = op.context().products() + 2 * op.step_limit();
        let mut scratch = Vec::new();
        // (y₁, y₂) ↦ (−Ay₁ + c·ĝ(ĝᵀy₂), c·y₁ − Ay₂). y₁ and y₂ are interleaved, as the two lanes of one vector.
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
            let is_local_minimiser = space.dot(&y, &y2) < 0.0;
            let weight = space.normalize(&mut y);
            let scale = op.hessian.norm() + coupling;
            // x = −sign(gᵀy₂)·r·y₁/‖y₁‖.
            space.scale(&mut y, -radius.copysign(side));
            let value = 0.5 * (space.dot(subproblem.gradient, &y) - multiplier * radius * radius);
            let criterion =
                subproblem.criterion(Estimate { multiplier, shift: 0.0, length: radius, value }, op.hessian.rounding());
            let tolerance = (0.25 * criterion.residual * weight / radius).max(ARNOLDI_LIMIT * scale);
            op.monitor().show_iteration("arnoldi", ritz.residual, tolerance);
            let negligible = VANISHED * op.hessian.norm();
            let is_settled = ritz.residual <= VANISHED.sqrt() * negligible;
            let vanished = is_settled && coupling * weight <= negligible;
            if vanished || ritz.residual <= tolerance || self.arnoldi.exhausted {
                let point =
                    (!vanished && ritz.value.im == 0.0).then_some(Iterate { x: y, multiplier, converged: true });
                return Ok(Some(PencilPair { multiplier, point, is_local_minimiser }));
            }
        }
        Ok(None)
    }
}
