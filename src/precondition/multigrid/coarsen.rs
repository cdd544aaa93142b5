//! From one level to the next: the prolongation Π, and the Galerkin matrix ΠᵀKΠ.
//!
//! Π starts as the smooth vector, cut up by aggregates. One Jacobi step along the strong couplings then rounds its edges.

use super::aggregate::{Couplings, NO_AGGREGATE};
use super::level::Level;
use crate::context::space::Space;
use crate::sparse::csr::Csr;
use crate::sparse::matrix::Matrix;
use crate::sparse::rows::Accumulator;

/// Jacobi's weight.
const DAMPING: f64 = 2.0 / 3.0;
/// A row of Π keeps at most this many entries, or a hub of a graph would couple all aggregates.
const WIDEST: usize = 6;
/// Π is left unsmoothed where the next level would have over this many times the entries of this one.
const MOST_FILL: f64 = 1.25;
/// No level is made that keeps more than this share of the rows.
const LEAST_GAIN: f64 = 0.75;

pub(super) struct Transfer {
    prolongation: Csr,
    restriction: Csr,
}

impl Transfer {
    /// coarse ← Πᵀ·fine.
    pub fn restrict(&self, space: &Space, fine: &[f64], coarse: &mut [f64]) {
        self.restriction.multiply(space, fine, coarse, |entry, sum| *entry = sum);
    }

    /// fine += Π·coarse.
    pub fn add_prolonged(&self, space: &Space, coarse: &[f64], fine: &mut [f64]) {
        self.prolongation.multiply(space, coarse, fine, |entry, sum| *entry += sum);
    }
}

/// The transfer, the next level's matrix and its lumped mass, in that matrix's own numbering. Here K is `rows`, with
/// `shift` times the level's mass. `None` if the rows do not group.
pub(super) fn coarsen(
    space: &Space,
    rows: &Csr,
    level: &Level,
    shift: f64,
    smooth: &[f64],
) -> Option<(Transfer, Matrix, Vec<f64>)> {
    let lift = |i: usize| shift * level.mass(i);
    let couplings = Couplings::new(space, rows, smooth, lift);
    let (aggregates, count) = couplings.aggregate();
    if count == 0 || count as f64 > LEAST_GAIN * rows.dim() as f64 {
        return None;
    }
    let (mut transfer, coarse) = [DAMPING, 0.0].into_iter().find_map(|damping| {
        let prolongation = prolongation(space, &couplings, &aggregates, count, damping, lift)?;
        let transfer = Transfer { restriction: prolongation.transposed(count), prolongation };
        galerkin(space, rows, &transfer, lift).map(|coarse| (transfer, coarse))
    })?;
    let matrix = Matrix::from_symmetric_csr(coarse);
    if let Some(numbering) = matrix.own().1 {
        let places = numbering.inverse();
        transfer.prolongation.columns.iter_mut().for_each(|j| *j = places[*j as usize]);
        transfer.restriction.reorder_rows(numbering.order());
    }
    // The row sums of ΠᵀMΠ.
    let mut fine = vec![0.0; rows.dim()];
    let mut mass = vec![1.0; count];
    transfer.add_prolonged(space, &mass, &mut fine);
    fine.iter_mut().enumerate().for_each(|(i, entry)| *entry *= level.mass(i));
    transfer.restrict(space, &fine, &mut mass);
    mass.iter().all(|entry| entry.is_normal() && *entry > 0.0).then_some((transfer, matrix, mass))
}

fn prolongation(
    space: &Space,
    couplings: &Couplings,
    aggregates: &[u32],
    count: usize,
    damping: f64,
    lift: impl Fn(usize) -> f64 + Sync,
) -> Option<Csr> {
    let lift = &lift;
    Csr::from_rows(space, aggregates.len(), usize::MAX, || {
        let mut sums = Accumulator::new(count);
        move |i, row: &mut Vec<(u32, f64)>| {
            if aggregates[i] == NO_AGGREGATE {
                return;
            }
            // The weak couplings are lumped into the diagonal, which keeps the row sum.
            let smooth = couplings.smooth(i);
            let row_sum =
                (lift(i) * smooth * smooth - couplings.of(i).map(|(_, coupling)| coupling).sum::<f64>()).max(0.0);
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

/// Keeps the row's first entry and its largest others, and their sum.
fn truncate(row: &mut Vec<(u32, f64)>) {
    if row.len() > WIDEST {
        let sum = |row: &[(u32, f64)]| row.iter().map(|entry| entry.1).sum::<f64>();
        let whole = sum(row);
        row[1..].sort_by(|a, b| b.1.total_cmp(&a.1));
        row.truncate(WIDEST);
        let stretch = whole / sum(row);
        row.iter_mut().for_each(|entry| entry.1 *= stretch);
    }
}

/// ΠᵀKΠ, a row at a time. `None` if it fills in too much.
fn galerkin(space: &Space, rows: &Csr, transfer: &Transfer, lift: impl Fn(usize) -> f64 + Sync) -> Option<Csr> {
    let Transfer { prolongation, restriction } = transfer;
    let lift = &lift;
    Csr::from_rows(space, restriction.dim(), (MOST_FILL * rows.values.len() as f64) as usize, || {
        let mut restricted = Accumulator::new(rows.dim());
        let mut sums = Accumulator::new(restriction.dim());
        move |aggregate, row: &mut Vec<(u32, f64)>| {
            for (i, weight) in restriction.row(aggregate) {
                restricted.add(i, weight * lift(i));
                rows.row(i).for_each(|(j, value)| restricted.add(j, weight * value));
            }
            for (j, value) in restricted.finish().drain(..) {
                prolongation.row(j as usize).for_each(|(other, weight)| sums.add(other, value * weight));
            }
            std::mem::swap(row, sums.finish());
        }
    })
}
