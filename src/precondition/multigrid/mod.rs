//! Algebraic multigrid by smoothed aggregation (Vaněk, Mandel and Brezina, 1996). P is one V-cycle.
//!
//! The coarse levels reproduce one *smooth vector* (a near-null vector) exactly, at first a constant. That will do if
//! its Rayleigh quotient is not far above λ₁, counted in the *spacing* λ₅ − λ₁ of the lowest eigenvalues. On stretched
//! cells it is far above. Inverse iteration then moves the smooth vector towards the lowest eigenvector v₁, and the
//! levels are built again (Brezina et al., 2004). A *system*, such as elasticity, has several near-null vectors:
//! the caller's, or else the translations of its field.

mod aggregate;
mod coarsen;
mod fields;
mod hierarchy;
mod level;
mod systems;

pub(crate) use self::fields::near_null_count;

use self::aggregate::Smooth;
use self::fields::Field;
use self::hierarchy::{Hierarchy, LowEnd};
use self::level::Shifted;
use super::{ApproximateInverse, SHIFT_TOLERANCE, ShiftTarget, System};
use crate::context::{Buffer, Space, check_available};
use crate::error::Result;
use crate::sparse::{Matrix, NearNull, Update};

/// The multigrid shift σ stays above −λ₁ by at least this share of the spacing λ₅ − λ₁ of the lowest eigenvalues.
const MARGIN: f64 = 0.125;
/// The smooth (near-null) vector is improved while |σ₀ + λ₁| > ADAPT_ABOVE·(λ₅ − λ₁), where σ₀ is the shift that makes
/// it a null vector of a typical row.
const ADAPT_ABOVE: f64 = 2.0;
/// The most times that the smooth vector is improved and the levels are rebuilt: once for each direction in which cells
/// can be stretched.
const ROUNDS: usize = 3;
/// The steps of inverse iteration, one V-cycle each, in one round of improving the smooth vector.
const CYCLES: usize = 12;
/// In one round of improvement, no entry of the smooth vector shrinks below this share of itself, so all stay positive.
const LEAST_SHARE: f64 = 1e-4;

/// The algebraic multigrid preconditioner: one V-cycle for A + σI.
pub(crate) struct Multigrid {
    hierarchy: Hierarchy,
    /// The current shift σ of the preconditioned matrix A + σI. `None` until one is set.
    shift: Option<f64>,
    /// Workspace for the input x and the output Px, permuted to the matrix's internal numbering.
    renumbered: [Buffer; 2],
}

/// An estimate of the peak memory, in bytes, for building the multigrid levels of a matrix from a mesh.
pub(crate) fn bytes(matrix: &Matrix) -> f64 {
    let in_row = 100.0 * matrix.near_null().count.max(1) as f64;
    30.0 * matrix.nonzeros() as f64 + in_row * matrix.dim() as f64
}

/// Whether these near-null vectors call for the coarsening of a system: they are not just one positive vector.
fn is_system(near_null: &NearNull) -> bool {
    near_null.count > 1 || near_null.entries.iter().any(|&entry| entry <= 0.0)
}

impl Multigrid {
    /// Builds the multigrid levels, and rebuilds them from a better smooth vector while that is needed. The first guess
    /// `smooth` is a positive near-null vector of A, or empty for a vector of ones. The matrix's own vectors go before
    /// it.
    pub(super) fn new(system: System, smooth: &[f64]) -> Result<Self> {
        let context = system.context;
        let matrix = system.stored()?;
        check_available("multigrid", bytes(matrix))?;
        let to_own = |x: &[f64]| matrix.own().1.map_or_else(|| x.to_vec(), |numbering| numbering.to_own(x));
        let finest = Shifted { matrix: matrix.own().0, scale: system.scale, shift: 0.0 };
        let mass = to_own(system.mass);
        let mut smooth = to_own(smooth);
        let given = matrix.near_null();
        let near_null = match (given.count == 0).then(|| Field::of(matrix)) {
            Some(Field::Vector(components)) => &components.translations(matrix),
            _ => given,
        };
        if is_system(near_null) {
            let hierarchy = Hierarchy::new(context, finest, &mass, Smooth::System(near_null));
            return Ok(Self { hierarchy, shift: None, renumbered: Default::default() });
        }
        if near_null.count == 1 {
            smooth.clone_from(&near_null.entries);
        }
        let mut hierarchy = Hierarchy::new(context, finest, &mass, Smooth::Scalar(&smooth));
        for _ in 0..ROUNDS {
            let Some(LowEnd { lowest, spacing }) = hierarchy.low_end().filter(|_| hierarchy.has_coarse_levels()) else {
                break;
            };
            let distance = (lowest + hierarchy.base).abs();
            if distance <= ADAPT_ABOVE * spacing || context.monitor.halted() {
                break;
            }
            hierarchy.set_shift(&context.space, distance - lowest);
            smooth.resize(matrix.dim(), 1.0);
            if !improve(&context.space, finest, &mass, &mut hierarchy, &mut smooth) {
                break;
            }
            drop(hierarchy);
            hierarchy = Hierarchy::new(context, finest, &mass, Smooth::Scalar(&smooth));
        }
        Ok(Self { hierarchy, shift: None, renumbered: Default::default() })
    }
}

/// Moves the smooth vector s towards the lowest eigenvector by preconditioned inverse iteration, s ← s − P(As − θms),
/// with the lumped mass m and the Rayleigh quotient θ. Returns false, and leaves s alone, if the iterate vanished or
/// overflowed.
fn improve(space: &Space, finest: Shifted, mass: &[f64], hierarchy: &mut Hierarchy, smooth: &mut [f64]) -> bool {
    let mut vector = smooth.to_vec();
    let [mut residual, mut step] = [(); 2].map(|()| Buffer::zeros(smooth.len()));
    for _ in 0..CYCLES {
        let update = Update { x: &vector, y: &mut residual, gain: [finest.scale], keep: [0.0] };
        let [energy] = finest.matrix.sweep(space, update, &mut Vec::new());
        step.copy_from_slice(&vector);
        step.iter_mut().zip(mass).for_each(|(entry, mass)| *entry *= mass);
        // θ = sᵀAs/sᵀms, capped at the coarsest level's lowest eigenvalue, which lies above λ₁. A penalty on the
        // boundary can make the first quotients arbitrarily large.
        let quotient =
            (energy / space.dot(&vector, &step)).min(hierarchy.low_end().map_or(f64::INFINITY, |end| end.lowest));
        space.axpy(&mut residual, -quotient, &step);
        hierarchy.cycle(space, finest, &residual, &mut step);
        space.axpy(&mut vector, -1.0, &step);
    }
    let scale = space.norm(smooth) / space.norm(&vector);
    if scale.is_normal() {
        smooth.iter_mut().zip(vector).for_each(|(entry, new)| *entry = (scale * new).max(LEAST_SHARE * *entry));
    }
    scale.is_normal()
}

impl ApproximateInverse for Multigrid {
    fn update_shift(&mut self, system: System, mut target: ShiftTarget) -> Result<bool> {
        match self.hierarchy.low_end() {
            Some(LowEnd { lowest, spacing }) => {
                target.lowest = target.lowest.min(lowest);
                target.margin = MARGIN * spacing;
            }
            None => target.lowest = target.lowest.min(-self.hierarchy.base),
        }
        let Some(shift) = target.new_shift(self.shift, SHIFT_TOLERANCE) else { return Ok(false) };
        self.shift = Some(shift);
        self.hierarchy.set_shift(&system.context.space, shift);
        Ok(true)
    }

    fn apply(&mut self, system: System, x: &[f64], y: &mut [f64]) {
        let space = &system.context.space;
        let Some((matrix, numbering)) = system.matrix.map(Matrix::own) else { return };
        let finest = Shifted { matrix, scale: system.scale, shift: 0.0 };
        let Some(numbering) = numbering else { return self.hierarchy.cycle(space, finest, x, y) };
        self.renumbered.iter_mut().for_each(|buffer| buffer.fit(x.len()));
        let [own_x, own_y] = &mut self.renumbered;
        numbering.gather::<1>(x, own_x);
        self.hierarchy.cycle(space, finest, own_x, own_y);
        numbering.scatter::<1>(own_y, y);
    }
}
