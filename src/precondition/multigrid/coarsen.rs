//! From one level to the next: the prolongation Π, and the Galerkin matrix ΠᵀKΠ.
//!
//! The tentative Π is the smooth vector, cut up by aggregates. One damped Jacobi step along the strong couplings then
//! smooths its columns. `systems` does the like for several near-null vectors.

use super::aggregate::{Couplings, NO_AGGREGATE, Smooth};
use super::systems;
use crate::context::Space;
use crate::sparse::{Accumulator, Csr, Matrix, NearNull};

/// The damping factor ω of the Jacobi step that smooths the tentative prolongation.
const DAMPING: f64 = 2.0 / 3.0;
/// A row of the prolongation Π keeps at most this many entries, or a hub of a graph would couple all aggregates.
const MOST_ROW_ENTRIES: usize = 6;
/// A coarse matrix may have at most this many times the entries of the fine one. If the smoothed prolongation gives
/// more, the unsmoothed one is tried.
const MOST_FILL: f64 = 1.25;
/// Coarsening stops if the coarse level would keep more than this share of the fine level's rows.
const MOST_COARSE_SHARE: f64 = 0.75;

/// The transfer operators between a multigrid level and the next coarser one.
pub(super) struct Transfer {
    /// The prolongation Π, which interpolates from the coarse level to the fine.
    prolongation: Csr,
    /// The restriction Πᵀ from the fine level to the coarse, stored as a matrix of its own.
    restriction: Csr,
}

impl Transfer {
    /// Restricts a vector to the coarse level: coarse ← Πᵀ·fine.
    pub fn restrict(&self, space: &Space, fine: &[f64], coarse: &mut [f64]) {
        self.restriction.multiply(space, fine, coarse, |entry, sum| *entry = sum);
    }

    /// Adds the interpolation of a coarse vector to a fine one: fine += Π·coarse.
    pub fn add_prolonged(&self, space: &Space, coarse: &[f64], fine: &mut [f64]) {
        self.prolongation.multiply(space, coarse, fine, |entry, sum| *entry += sum);
    }
}

/// The next coarser level, in its matrix's internal numbering.
pub(super) struct Coarsened {
    pub transfer: Transfer,
    /// The Galerkin matrix ΠᵀKΠ.
    pub matrix: Matrix,
    /// The lumped mass. Empty for the identity.
    pub mass: Vec<f64>,
    /// The near-null vectors of a system. A scalar field has none, and its smooth vector is constant.
    pub near_null: NearNull,
}

/// Builds the next coarser level. `None` if the rows aggregate too little, the matrix fills in too much, or a mass is
/// not positive.
pub(super) fn coarsen(space: &Space, couplings: &Couplings) -> Option<Coarsened> {
    let Couplings { rows, level, .. } = couplings;
    let (aggregates, mut count) = couplings.aggregate();
    let (mut tentative, mut near_null) = (None, NearNull::default());
    if let Smooth::System(fine) = couplings.smooth {
        let (prolongation, coarse) = systems::tentative(couplings, fine, &aggregates, count);
        (tentative, count, near_null) = (Some(prolongation), coarse.entries.len() / coarse.count, coarse);
    }
    if count == 0 || count as f64 > MOST_COARSE_SHARE * rows.dim() as f64 {
        return None;
    }
    let (mut transfer, coarse) = [true, false].into_iter().find_map(|is_smoothed| {
        let prolongation = match &tentative {
            Some(tentative) if is_smoothed => systems::smoothed(space, couplings, tentative, count)?,
            Some(tentative) => tentative.clone(),
            None => prolongation(space, couplings, &aggregates, count, if is_smoothed { DAMPING } else { 0.0 })?,
        };
        let transfer = Transfer { restriction: prolongation.transposed(count), prolongation };
        galerkin(space, couplings, &transfer).map(|coarse| (transfer, coarse))
    })?;
    let matrix = Matrix::from_symmetric_csr(coarse);
    if let Some(numbering) = matrix.own().1 {
        let places = numbering.inverse();
        transfer.prolongation.columns.iter_mut().for_each(|j| *j = places[*j as usize]);
        transfer.restriction.reorder_rows(numbering.order());
        near_null.entries = numbering.order().iter().flat_map(|&i| near_null.row(i as usize)).copied().collect();
    }
    if tentative.is_some() {
        return Some(Coarsened { transfer, matrix, mass: Vec::new(), near_null });
    }
    // The coarse lumped mass is ΠᵀMΠ·1, the row sums of the Galerkin product of the fine mass M.
    let mut fine = vec![0.0; rows.dim()];
    let mut mass = vec![1.0; count];
    transfer.add_prolonged(space, &mass, &mut fine);
    fine.iter_mut().enumerate().for_each(|(i, entry)| *entry *= level.mass(i));
    transfer.restrict(space, &fine, &mut mass);
    mass.iter().all(|entry| entry.is_normal() && *entry > 0.0).then_some(Coarsened {
        transfer,
        matrix,
        mass,
        near_null,
    })
}

/// The prolongation Π from `count` aggregates: the smooth vector cut up by `aggregates`, after one Jacobi step with
/// this `damping` along the strong couplings. A damping of zero leaves it unsmoothed.
fn prolongation(space: &Space, couplings: &Couplings, aggregates: &[u32], count: usize, damping: f64) -> Option<Csr> {
    Csr::from_rows(space, aggregates.len(), usize::MAX, || {
        let mut sums = Accumulator::new(count);
        move |i, row: &mut Vec<(u32, f64)>| {
            if aggregates[i] == NO_AGGREGATE {
                return;
            }
            // Row i of Π is sᵢ(1 − ω) at its own aggregate, plus sᵢω·cᵢⱼ/dᵢ at that of each strong neighbour j, for the
            // smooth vector s and couplings c. The diagonal dᵢ has the weak couplings lumped in, which keeps the row
            // sum.
            let smooth = couplings.smooth(i);
            let total: f64 = couplings.of(i).map(|(_, coupling)| coupling).sum();
            let row_sum = (couplings.diagonal_shift(i) * smooth * smooth - total).max(0.0);
            let strong: f64 = couplings.strong(i).map(|(_, coupling)| coupling).sum();
            let weight = damping / (strong + row_sum);
            sums.add(aggregates[i] as usize, smooth * (1.0 - damping));
            for (j, coupling) in couplings.strong(i).filter(|&(j, _)| damping > 0.0 && aggregates[j] != NO_AGGREGATE) {
                sums.add(aggregates[j] as usize, smooth * weight * coupling);
            }
            std::mem::swap(row, sums.finish());
            truncate(row);
        }
    })
}

/// Shortens a row of the prolongation to its first entry and its largest others, rescaled to keep the row's sum.
fn truncate(row: &mut Vec<(u32, f64)>) {
    if row.len() > MOST_ROW_ENTRIES {
        let sum = |row: &[(u32, f64)]| row.iter().map(|entry| entry.1).sum::<f64>();
        let whole = sum(row);
        row[1..].sort_by(|a, b| b.1.total_cmp(&a.1));
        row.truncate(MOST_ROW_ENTRIES);
        let scale = whole / sum(row);
        row.iter_mut().for_each(|entry| entry.1 *= scale);
    }
}

/// The coarse matrix ΠᵀKΠ for the fine level's shifted matrix K, formed a row at a time. `None` if it has more than
/// [`MOST_FILL`] times the entries of K.
fn galerkin(space: &Space, couplings: &Couplings, Transfer { prolongation, restriction }: &Transfer) -> Option<Csr> {
    let rows = couplings.rows;
    Csr::from_rows(space, restriction.dim(), (MOST_FILL * rows.values.len() as f64) as usize, || {
        let mut restricted = Accumulator::new(rows.dim());
        let mut sums = Accumulator::new(restriction.dim());
        move |aggregate, row: &mut Vec<(u32, f64)>| {
            for (i, weight) in restriction.row(aggregate) {
                restricted.add(i, weight * couplings.diagonal_shift(i));
                rows.row(i).for_each(|(j, value)| restricted.add(j, weight * value));
            }
            for (j, value) in restricted.finish().drain(..) {
                prolongation.row(j as usize).for_each(|(other, weight)| sums.add(other, value * weight));
            }
            std::mem::swap(row, sums.finish());
        }
    })
}
