//! The levels, and the V-cycle over them. All vectors are in the matrix's own numbering.
//!
//! The levels are made from A + σ₀I, where σ₀ makes the smooth vector a null vector of a typical row. Any other σ enters each
//! level through a lumped mass, so a new σ costs one pass. With the smoother's error E, the prolongation Π and the next
//! level's P′,
//!
//! ```text
//! P = (I − E²)K⁻¹ + E·ΠP′Πᵀ·Eᵀ.
//! ```
//!
//! Both terms are positive whatever the inertia of K, so P is positive definite for any matrix and any σ.

use super::coarsen::{Transfer, coarsen};
use super::level::{Level, Shifted};
use crate::context::Context;
use crate::context::buffer::Buffer;
use crate::context::space::{LOCAL, Space};
use crate::linalg::eigenbasis::Eigenbasis;
use crate::sparse::csr::Csr;
use crate::sparse::matrix::Matrix;

/// A level of at most this many rows is solved in its eigenbasis.
const COARSEST: usize = 64;
/// Rows that are sampled for the typical row sum.
const SAMPLES: usize = 1000;
/// The spacing of the lowest eigenvalues is that from λ₁ to this one,
const SPACED: usize = 5;
/// but at least this share of a middle one, lest λ₁ be repeated.
const LEAST_SPACING: f64 = 1e-8;
/// No eigenvalue of the coarsest K counts as lower than this share of the spacing.
const LEAST_EIGENVALUE: f64 = 1.0 / 16.0;

pub(super) struct Hierarchy {
    finest: Level,
    coarse: Vec<Coarse>,
    /// Of the last level, scaled by its mass, if that is small enough.
    coarsest: Option<Eigenbasis>,
    /// σ₀.
    pub base: f64,
    shift: f64,
}

/// A level below the finest, with the transfer from the one above it.
struct Coarse {
    transfer: Transfer,
    matrix: Matrix,
    level: Level,
    right: Buffer,
    solution: Buffer,
}

/// The low end of A's spectrum, as the coarsest level shows it.
#[derive(Clone, Copy)]
pub(super) struct LowEnd {
    pub lowest: f64,
    pub spacing: f64,
}

impl Hierarchy {
    /// `finest` is A with no shift. `mass` and `smooth` are empty for ones.
    pub fn new(context: &Context, finest: Shifted, mass: &[f64], mut smooth: &[f64]) -> Self {
        let space = &context.space;
        let mut rows = finest.matrix.own_rows(|_, _, value| finest.scale * value);
        let base = -typical_row_sum(&rows, mass, smooth);
        let finest = Level::new(space, &rows, mass.to_vec(), base);
        let mut coarse: Vec<Coarse> = Vec::new();
        while rows.dim() > COARSEST && !context.monitor.halted() {
            let (level, shift) = coarse.last().map_or((&finest, base), |last| (&last.level, 0.0));
            let Some((transfer, matrix, mass)) = coarsen(space, &rows, level, shift, smooth) else { break };
            rows = matrix.own_rows(|_, _, value| value);
            smooth = &[];
            let level = Level::new(space, &rows, mass, 0.0);
            let [right, solution] = [(); 2].map(|()| Buffer::zeros(rows.dim()));
            coarse.push(Coarse { transfer, matrix, level, right, solution });
        }
        let (last, shift) = coarse.last().map_or((&finest, 0.0), |last| (&last.level, -base));
        let coarsest = (rows.dim() <= COARSEST).then(|| diagonalise(&rows, last, shift));
        Self { finest, coarse, coarsest, base, shift: base }
    }

    pub fn has_coarse_levels(&self) -> bool {
        !self.coarse.is_empty()
    }

    pub fn low_end(&self) -> Option<LowEnd> {
        self.coarsest.as_ref().map(low_end)
    }

    /// Sets σ. It must be called before the first cycle.
    pub fn set_shift(&mut self, space: &Space, shift: f64) {
        self.shift = shift;
        self.finest.set_shift(space, shift);
        self.coarse.iter_mut().for_each(|coarse| coarse.level.set_shift(space, shift - self.base));
    }

    /// y ← Px, where `finest` is A.
    pub fn cycle(&mut self, space: &Space, finest: Shifted, x: &[f64], y: &mut [f64]) {
        let cycle = Cycle { space, coarsest: self.coarsest.as_ref(), shift: self.shift, base: self.base };
        cycle.run(Shifted { shift: self.shift, ..finest }, &mut self.finest, &mut self.coarse, x, y);
    }
}

/// The median of (As)ᵢ/(mᵢsᵢ), which boundaries do not move.
fn typical_row_sum(rows: &Csr, mass: &[f64], smooth: &[f64]) -> f64 {
    let at = |vector: &[f64], i: usize| vector.get(i).copied().unwrap_or(1.0);
    let sum =
        |i: usize| rows.row(i).map(|(j, value)| value * at(smooth, j)).sum::<f64>() / (at(mass, i) * at(smooth, i));
    // The multiples of the golden ratio fall into step with no grid.
    let row = |k: usize| ((k as f64 * 0.618_033_988_749_895).fract() * rows.dim() as f64) as usize;
    let mut sums: Vec<f64> = (0..SAMPLES.min(2 * rows.dim())).map(row).map(sum).collect();
    let middle = sums.len() / 2;
    *sums.select_nth_unstable_by(middle, f64::total_cmp).1
}

/// The eigenpairs of m^−½·`rows`·m^−½ + `shift`.
fn diagonalise(rows: &Csr, level: &Level, shift: f64) -> Eigenbasis {
    let mut dense = vec![vec![0.0; rows.dim()]; rows.dim()];
    for (i, j, value) in rows.entries().filter(|&(i, j, _)| j <= i) {
        dense[i][j] = value / (level.mass(i).sqrt() * level.mass(j).sqrt());
        dense[j][i] = dense[i][j];
    }
    (0..rows.dim()).for_each(|i| dense[i][i] += shift);
    Eigenbasis::by_rotations(dense)
}

fn low_end(Eigenbasis { values, .. }: &Eigenbasis) -> LowEnd {
    let spacing = values[values.len().min(SPACED) - 1] - values[0];
    let middle = values[values.len() / 2].abs().max(values[0].abs());
    let spacing = Some(spacing.max(LEAST_SPACING * middle)).filter(|spacing| spacing.is_normal()).unwrap_or(1.0);
    LowEnd { lowest: values[0], spacing }
}

/// What all levels of one V-cycle share.
struct Cycle<'c> {
    space: &'c Space,
    coarsest: Option<&'c Eigenbasis>,
    shift: f64,
    base: f64,
}

impl Cycle<'_> {
    /// x ← Pb on this level.
    fn run(&self, shifted: Shifted, level: &mut Level, below: &mut [Coarse], right: &[f64], x: &mut [f64]) {
        let space = self.space;
        if let Some(basis) = self.coarsest.filter(|_| below.is_empty()) {
            return self.solve_coarsest(basis, level, right, x);
        }
        level.smooth_from_zero(space, shifted, right, x);
        if let Some((next, rest)) = below.split_first_mut() {
            next.transfer.restrict(space, level.residual(space, shifted, right, x), &mut next.right);
            let coarse = Shifted { matrix: &next.matrix, scale: 1.0, shift: self.shift - self.base };
            self.run(coarse, &mut next.level, rest, &next.right, &mut next.solution);
            next.transfer.add_prolonged(space, &next.solution, x);
        }
        level.smooth(space, shifted, right, x);
    }

    fn solve_coarsest(&self, basis: &Eigenbasis, level: &Level, right: &[f64], x: &mut [f64]) {
        let unweigh = |x: &[f64]| -> Vec<f64> { x.iter().enumerate().map(|(i, x)| x / level.mass(i).sqrt()).collect() };
        let least = LEAST_EIGENVALUE * low_end(basis).spacing;
        let mut parts = basis.coordinates(&unweigh(right));
        parts.iter_mut().zip(&basis.values).for_each(|(part, value)| *part /= (value + self.shift).max(least));
        x.copy_from_slice(&unweigh(&LOCAL.combine(x.len(), &parts, &basis.vectors)));
    }
}
