//! Algebraic multigrid by smoothed aggregation (Vaněk, Mandel and Brezina, 1996). P is one V-cycle.
//!
//! The coarse levels reproduce one *smooth vector* exactly, at first a constant. That will do if its energy is not far above
//! λ₁, counted in the spacing of the lowest eigenvalues. On stretched cells it is far above. Inverse iteration then turns the
//! smooth vector towards v₁, and the levels are made again (Brezina et al., 2004).

mod aggregate;
mod coarsen;
mod hierarchy;
mod level;

use self::hierarchy::{Hierarchy, LowEnd};
use self::level::Shifted;
use super::{ApproximateInverse, ShiftTarget, System, TOLERATED};
use crate::context::buffer::Buffer;
use crate::context::memory::check_available;
use crate::context::space::Space;
use crate::error::Result;
use crate::sparse::matrix::{Matrix, Update};

/// σ stays away from −λ₁ by this share of the spacing.
const MARGIN: f64 = 0.125;
/// The smooth vector is improved while σ₀ is this many spacings from −λ₁,
const ROUGH: f64 = 2.0;
/// in at most this many rounds, which is one for each direction of stretching, of this many cycles.
const ROUNDS: usize = 3;
const CYCLES: usize = 12;
/// No entry of it shrinks below this share of itself in one round, so it stays positive.
const LEAST_SHARE: f64 = 1e-4;
/// Multigrid suits a matrix if a row's entries off the diagonal add up to this negative share of their sizes, on average. It
/// is 1 for finite differences, over ½ for the stiffness of a scalar field, and about 0 for elasticity or random signs.
const NEGATIVE_SHARE: f64 = 0.47;

pub(crate) struct Multigrid {
    hierarchy: Hierarchy,
    shift: Option<f64>,
    /// x and Px in the matrix's own numbering.
    renumbered: [Buffer; 2],
}

/// Whether multigrid is likely to work well on the matrix.
pub(crate) fn suits(matrix: &Matrix) -> bool {
    if matrix.is_dense() {
        return false;
    }
    let mut sums = vec![[0.0; 2]; matrix.dim()];
    matrix.own().0.for_each_entry(|i, j, value| {
        let off = if i == j { 0.0 } else { value };
        sums[i] = [sums[i][0] - off, sums[i][1] + off.abs()];
    });
    let shares = || sums.iter().filter(|[_, size]| *size > 0.0).map(|[sum, size]| sum / size);
    shares().sum::<f64>() > NEGATIVE_SHARE * shares().count() as f64
}

/// The most bytes that the levels take on a mesh, while they are made.
pub(crate) fn bytes(matrix: &Matrix) -> f64 {
    30.0 * matrix.nonzeros() as f64 + 100.0 * matrix.dim() as f64
}

impl Multigrid {
    /// `smooth` is a positive vector that A changes little, or empty for a vector of ones.
    pub(super) fn new(system: System, smooth: &[f64]) -> Result<Self> {
        let context = system.context;
        let matrix = system.stored()?;
        check_available("multigrid", bytes(matrix))?;
        let to_own = |x: &[f64]| matrix.own().1.map_or_else(|| x.to_vec(), |numbering| numbering.to_own(x));
        let finest = Shifted { matrix: matrix.own().0, scale: system.scale, shift: 0.0 };
        let mass = to_own(system.mass);
        let mut smooth = to_own(smooth);
        let mut hierarchy = Hierarchy::new(context, finest, &mass, &smooth);
        for _ in 0..ROUNDS {
            let Some(LowEnd { lowest, spacing }) = hierarchy.low_end().filter(|_| hierarchy.has_coarse_levels()) else {
                break;
            };
            let distance = (lowest + hierarchy.base).abs();
            if distance <= ROUGH * spacing || context.monitor.halted() {
                break;
            }
            hierarchy.set_shift(&context.space, distance - lowest);
            smooth.resize(matrix.dim(), 1.0);
            if !improve(&context.space, finest, &mass, &mut hierarchy, &mut smooth) {
                break;
            }
            drop(hierarchy);
            hierarchy = Hierarchy::new(context, finest, &mass, &smooth);
        }
        Ok(Self { hierarchy, shift: None, renumbered: Default::default() })
    }
}

/// Preconditioned inverse iteration, s ← s − P(As − θms). Tells whether it gave a vector.
fn improve(space: &Space, finest: Shifted, mass: &[f64], hierarchy: &mut Hierarchy, smooth: &mut [f64]) -> bool {
    let mut vector = smooth.to_vec();
    let [mut residual, mut step] = [(); 2].map(|()| Buffer::zeros(smooth.len()));
    for _ in 0..CYCLES {
        let update = Update { x: &vector, y: &mut residual, gain: [finest.scale], keep: [0.0] };
        let [energy] = finest.matrix.sweep(space, update, &mut Vec::new());
        step.copy_from_slice(&vector);
        step.iter_mut().zip(mass).for_each(|(entry, mass)| *entry *= mass);
        // A boundary's penalty can raise the first quotients without end, and λ₁ lies below the coarsest level's.
        let quotient =
            (energy / space.dot(&vector, &step)).min(hierarchy.low_end().map_or(f64::INFINITY, |end| end.lowest));
        space.axpy(&mut residual, -quotient, &step);
        hierarchy.cycle(space, finest, &residual, &mut step);
        space.axpy(&mut vector, -1.0, &step);
    }
    let stretch = space.norm(smooth) / space.norm(&vector);
    if stretch.is_normal() {
        smooth.iter_mut().zip(vector).for_each(|(entry, new)| *entry = (stretch * new).max(LEAST_SHARE * *entry));
    }
    stretch.is_normal()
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
        let Some(shift) = target.new_shift(self.shift, TOLERATED) else { return Ok(false) };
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
