//! The multigrid levels, and the V-cycle over them. All vectors are in the matrix's internal numbering.
//!
//! The levels are built from A + σ₀I, where σ₀ makes the smooth vector a null vector of a typical row. Any other σ
//! enters each level through a lumped mass, so a new σ costs one pass. With a level's shifted matrix K, the smoother's
//! error propagator E, the prolongation Π and the next level's preconditioner P′,
//!
//! ```text
//! P = (I − E²)K⁻¹ + E·ΠP′Πᵀ·Eᵀ.
//! ```
//!
//! Both terms are positive whatever the inertia of K, so P is positive definite for any matrix and any σ.

use super::aggregate::{Couplings, Smooth};
use super::coarsen::{Coarsened, Transfer, coarsen};
use super::level::{Level, Shifted};
use crate::context::{Buffer, Context, LOCAL, Space};
use crate::linalg::Eigenbasis;
use crate::linalg::vector::dot_piece;
use crate::sparse::{Csr, Matrix, NearNull};

/// Coarsening stops at a level of at most this many rows, which is solved directly in its eigenbasis.
const COARSEST: usize = 64;
/// The most rows that are sampled to estimate the median row sum of A.
const SAMPLES: usize = 1000;
/// The spacing of the lowest eigenvalues is measured as λₖ − λ₁ on the coarsest level, with k = SPACING_INDEX.
const SPACING_INDEX: usize = 5;
/// The spacing of the lowest eigenvalues counts as at least this share of the median eigenvalue's size (or of |λ₁|, if
/// that is larger), in case λ₁ is repeated.
const LEAST_SPACING: f64 = 1e-8;
/// The coarsest solve raises each shifted eigenvalue λ + σ to at least this share of the spacing of the lowest
/// eigenvalues, so it is positive definite for any shift σ.
const LEAST_EIGENVALUE: f64 = 1.0 / 16.0;

/// The levels of algebraic multigrid, from the finest to the coarsest.
pub(super) struct Hierarchy {
    /// The smoother of the finest level, whose matrix is A itself and is not stored here.
    finest: Level,
    /// The levels below the finest, each coarser than the one before.
    coarse: Vec<Coarse>,
    /// The eigendecomposition of the last level's unshifted matrix, scaled by its mass. `None` if that level has more
    /// than [`COARSEST`] rows, and is only smoothed.
    coarsest: Option<Eigenbasis>,
    /// The shift σ₀ at which the levels were built. It makes the smooth vector a null vector of a typical row of A +
    /// σ₀I.
    pub base: f64,
    /// The current shift σ: the V-cycle approximates (A + σI)⁻¹.
    shift: f64,
}

/// A multigrid level below the finest, with the transfer operators between it and the next finer level.
struct Coarse {
    transfer: Transfer,
    /// The level's Galerkin matrix ΠᵀKΠ, for the prolongation Π and the finer level's matrix K at the shift σ₀.
    matrix: Matrix,
    /// The coarse level's smoother and lumped mass.
    level: Level,
    /// Workspace for the coarse level's right-hand side: the restricted residual of the finer level.
    rhs: Buffer,
    /// Workspace for the coarse-grid correction, before it is prolonged to the finer level.
    solution: Buffer,
}

/// The low end of A's spectrum, as estimated from the coarsest multigrid level.
#[derive(Clone, Copy)]
pub(super) struct LowEnd {
    /// The lowest eigenvalue of the coarsest level, which estimates λ₁ of A.
    pub lowest: f64,
    /// The spacing λ₅ − λ₁ of the coarsest level's lowest eigenvalues, kept positive.
    pub spacing: f64,
}

impl Hierarchy {
    /// Builds the multigrid levels for `finest`, which is A with no shift. `mass` is the lumped mass, which is empty
    /// for the identity, and `smooth` is what the coarse levels reproduce.
    pub fn new(context: &Context, finest: Shifted, mass: &[f64], smooth: Smooth) -> Self {
        let space = &context.space;
        let mut rows = finest.matrix.own_rows(|_, _, value| finest.scale * value);
        let base = -typical_row_sum(&rows, mass, smooth);
        let finest = Level::new(space, &rows, mass.to_vec(), base);
        let mut coarse: Vec<Coarse> = Vec::new();
        let mut near_null = NearNull::default();
        while rows.dim() > COARSEST && !context.monitor.halted() {
            let (level, shift) = coarse.last().map_or((&finest, base), |last| (&last.level, 0.0));
            let smooth = match smooth {
                _ if coarse.is_empty() => smooth,
                Smooth::Scalar(_) => Smooth::Scalar(&[]),
                Smooth::System(_) => Smooth::System(&near_null),
            };
            let next = coarsen(space, &Couplings::new(space, &rows, level, shift, smooth));
            let Some(Coarsened { transfer, matrix, mass, near_null: next_near_null }) = next else { break };
            rows = matrix.own_rows(|_, _, value| value);
            near_null = next_near_null;
            let level = Level::new(space, &rows, mass, 0.0);
            let [rhs, solution] = [(); 2].map(|()| Buffer::zeros(rows.dim()));
            coarse.push(Coarse { transfer, matrix, level, rhs, solution });
        }
        let (last, shift) = coarse.last().map_or((&finest, 0.0), |last| (&last.level, -base));
        let coarsest = (rows.dim() <= COARSEST).then(|| diagonalise(&rows, last, shift));
        Self { finest, coarse, coarsest, base, shift: base }
    }

    pub fn has_coarse_levels(&self) -> bool {
        !self.coarse.is_empty()
    }

    /// The estimated low end of A's spectrum. `None` if the last level was too large to diagonalise.
    pub fn low_end(&self) -> Option<LowEnd> {
        self.coarsest.as_ref().map(low_end)
    }

    /// Sets the shift σ of A + σI on every level's smoother. It must be called before the first cycle.
    pub fn set_shift(&mut self, space: &Space, shift: f64) {
        self.shift = shift;
        self.finest.set_shift(space, shift);
        self.coarse.iter_mut().for_each(|coarse| coarse.level.set_shift(space, shift - self.base));
    }

    /// Applies one V-cycle, y ← Px, where `finest` is the matrix A that the levels were built from.
    pub fn cycle(&mut self, space: &Space, finest: Shifted, x: &[f64], y: &mut [f64]) {
        let cycle = Cycle { space, coarsest: self.coarsest.as_ref(), shift: self.shift, base: self.base };
        cycle.run(Shifted { shift: self.shift, ..finest }, &mut self.finest, &mut self.coarse, x, y);
    }
}

/// The median of (As)ᵢ/(mᵢsᵢ) over sampled rows, for the smooth vector s and the lumped mass m. Unlike a mean, it is
/// not moved by the rows on a boundary. In a system each row's ratio is fitted to all near-null vectors by least
/// squares.
fn typical_row_sum(rows: &Csr, mass: &[f64], smooth: Smooth) -> f64 {
    let at = |vector: &[f64], i: usize| vector.get(i).copied().unwrap_or(1.0);
    let overlap = |i: usize, j: usize| match smooth {
        Smooth::Scalar(vector) => at(vector, j),
        Smooth::System(near_null) => dot_piece(near_null.row(i), near_null.row(j)),
    };
    let sum =
        |i: usize| rows.row(i).map(|(j, value)| value * overlap(i, j)).sum::<f64>() / (at(mass, i) * overlap(i, i));
    // Rows are sampled at the multiples of the golden ratio, which fall into step with the period of no grid.
    let row = |k: usize| ((k as f64 * 0.618_033_988_749_895).fract() * rows.dim() as f64) as usize;
    let mut sums: Vec<f64> = (0..SAMPLES.min(2 * rows.dim())).map(row).map(sum).filter(|sum| !sum.is_nan()).collect();
    if sums.is_empty() {
        return 0.0;
    }
    let middle = sums.len() / 2;
    *sums.select_nth_unstable_by(middle, f64::total_cmp).1
}

/// The eigenpairs of m^−½·`rows`·m^−½ + `shift`·I, where m is the level's lumped mass.
fn diagonalise(rows: &Csr, level: &Level, shift: f64) -> Eigenbasis {
    let mut dense = vec![vec![0.0; rows.dim()]; rows.dim()];
    for (i, j, value) in rows.entries().filter(|&(i, j, _)| j <= i) {
        dense[i][j] = value / (level.mass(i).sqrt() * level.mass(j).sqrt());
        dense[j][i] = dense[i][j];
    }
    (0..rows.dim()).for_each(|i| dense[i][i] += shift);
    Eigenbasis::by_rotations(dense)
}

/// The lowest eigenvalue of the coarsest level, and the spacing of its lowest eigenvalues (1 if that is degenerate).
fn low_end(Eigenbasis { values, .. }: &Eigenbasis) -> LowEnd {
    let spacing = values[values.len().min(SPACING_INDEX) - 1] - values[0];
    let middle = values[values.len() / 2].abs().max(values[0].abs());
    let spacing = Some(spacing.max(LEAST_SPACING * middle)).filter(|spacing| spacing.is_normal()).unwrap_or(1.0);
    LowEnd { lowest: values[0], spacing }
}

/// The data that all levels of one V-cycle share.
struct Cycle<'c> {
    space: &'c Space,
    /// The eigendecomposition that solves the coarsest level. `None` if that level is only smoothed.
    coarsest: Option<&'c Eigenbasis>,
    /// The shift σ of the matrix A + σI whose inverse the V-cycle approximates.
    shift: f64,
    /// The shift σ₀ that the coarse matrices already contain.
    base: f64,
}

impl Cycle<'_> {
    /// Approximates x ← K⁻¹·`rhs` for this level's matrix K by a V-cycle: pre-smoothing from zero, a correction from
    /// the levels `below`, and post-smoothing.
    fn run(&self, shifted: Shifted, level: &mut Level, below: &mut [Coarse], rhs: &[f64], x: &mut [f64]) {
        let space = self.space;
        if let Some(basis) = self.coarsest.filter(|_| below.is_empty()) {
            return self.solve_coarsest(basis, level, rhs, x);
        }
        level.smooth_from_zero(space, shifted, rhs, x);
        if let Some((next, rest)) = below.split_first_mut() {
            next.transfer.restrict(space, level.residual(space, shifted, rhs, x), &mut next.rhs);
            let coarse = Shifted { matrix: &next.matrix, scale: 1.0, shift: self.shift - self.base };
            self.run(coarse, &mut next.level, rest, &next.rhs, &mut next.solution);
            next.transfer.add_prolonged(space, &next.solution, x);
        }
        level.smooth(space, shifted, rhs, x);
    }

    /// Solves the coarsest level directly: x ← m^−½V(Λ + σI)⁻¹Vᵀm^−½·`rhs`, for its eigenpairs (Λ, V) and lumped mass
    /// m. Shifted eigenvalues that are negative or tiny are raised first.
    fn solve_coarsest(&self, basis: &Eigenbasis, level: &Level, rhs: &[f64], x: &mut [f64]) {
        let scaled = |x: &[f64]| -> Vec<f64> { x.iter().enumerate().map(|(i, x)| x / level.mass(i).sqrt()).collect() };
        let least = LEAST_EIGENVALUE * low_end(basis).spacing;
        let mut parts = basis.coordinates(&scaled(rhs));
        parts.iter_mut().zip(&basis.values).for_each(|(part, value)| *part /= (value + self.shift).max(least));
        x.copy_from_slice(&scaled(&LOCAL.combine(x.len(), &parts, &basis.vectors)));
    }
}
