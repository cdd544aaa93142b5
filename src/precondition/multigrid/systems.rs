//! The prolongation for a system with several unknowns at each node, from its near-null vectors B (Vaněk, Mandel and
//! Brezina, 1996).
//!
//! On each aggregate, m^½B = QR for the lumped mass m. The tentative prolongation Π₀ has the blocks m^−½Q, so that the
//! coarse level has the mass I and the near-null vectors R. One damped Jacobi step then smooths it:
//!
//! ```text
//! Π = (I − ωD⁻¹K)Π₀,        ω = 4/(3ρ(D⁻¹K)).
//! ```

use super::aggregate::{Couplings, NO_AGGREGATE};
use crate::context::{LOCAL, Space};
use crate::sparse::{Accumulator, Csr, NearNull};

/// On an aggregate, a near-null vector is left out if all but this share of it lies in the span of those before.
const DEPENDENT: f64 = 1e-9;
/// The steps of the power method that estimate the spectral radius ρ(D⁻¹K).
const POWER_STEPS: usize = 10;

/// The tentative prolongation Π₀ from `count` aggregates, and the near-null vectors of the coarse level.
pub(super) fn tentative(
    couplings: &Couplings,
    near_null: &NearNull,
    aggregates: &[u32],
    count: usize,
) -> (Csr, NearNull) {
    let mut members = vec![Vec::new(); count];
    for (i, &aggregate) in aggregates.iter().enumerate().filter(|(_, aggregate)| **aggregate != NO_AGGREGATE) {
        members[aggregate as usize].push(i);
    }
    let root_mass = |i: usize| couplings.level.mass(i).sqrt();
    // Πᵀ₀ is built a row at a time: each row is one column of an aggregate's Q.
    let mut transposed = Csr::with_capacity(count * near_null.count, 0);
    let mut coarse = NearNull { count: near_null.count, entries: Vec::new() };
    for rows in members {
        let corner = coarse.entries.len();
        let mut basis: Vec<Vec<f64>> = Vec::new();
        for k in 0..near_null.count {
            let mut column: Vec<f64> = rows.iter().map(|&i| root_mass(i) * near_null.row(i)[k]).collect();
            let length = LOCAL.norm(&column);
            let mut parts = LOCAL.orthogonalize(&mut column, &basis);
            let rest = LOCAL.normalize(&mut column);
            if rest > DEPENDENT * length {
                transposed.columns.extend(rows.iter().map(|&i| i as u32));
                transposed.values.extend(rows.iter().zip(&column).map(|(&i, entry)| entry / root_mass(i)));
                transposed.starts.push(transposed.values.len());
                coarse.entries.resize(coarse.entries.len() + near_null.count, 0.0);
                parts.push(rest);
                basis.push(column);
            }
            for (row, part) in parts.into_iter().enumerate() {
                coarse.entries[corner + row * near_null.count + k] = part;
            }
        }
    }
    (transposed.transposed(aggregates.len()), coarse)
}

/// The `tentative` prolongation, which has `width` columns, after one damped Jacobi step on the level's matrix K.
pub(super) fn smoothed(space: &Space, couplings: &Couplings, tentative: &Csr, width: usize) -> Option<Csr> {
    let rows = couplings.rows;
    let diagonal =
        |i: usize| rows.row(i).find(|&(j, _)| j == i).map_or(0.0, |entry| entry.1) + couplings.diagonal_shift(i);
    // A row whose diagonal is not positive is left as it is.
    let inverse = |i: usize| Some(diagonal(i).recip()).filter(|inverse| inverse.is_normal() && *inverse > 0.0);
    let inverses: Vec<f64> = (0..rows.dim()).map(|i| inverse(i).unwrap_or(0.0)).collect();
    let damping =
        Some(4.0 / (3.0 * spectral_radius(space, couplings, &inverses))).filter(|damping| damping.is_finite())?;
    let inverses = &inverses;
    Csr::from_rows(space, rows.dim(), usize::MAX, || {
        let mut sums = Accumulator::new(width);
        move |i, row: &mut Vec<(u32, f64)>| {
            let weight = -damping * inverses[i];
            let own = 1.0 + weight * couplings.diagonal_shift(i);
            tentative.row(i).for_each(|(column, entry)| sums.add(column, own * entry));
            for (j, value) in rows.row(i) {
                tentative.row(j).for_each(|(column, entry)| sums.add(column, weight * value * entry));
            }
            std::mem::swap(row, sums.finish());
        }
    })
}

/// An estimate from below of the spectral radius of D⁻¹K, given the `inverses` of the diagonal of the level's matrix K.
fn spectral_radius(space: &Space, couplings: &Couplings, inverses: &[f64]) -> f64 {
    // The power method runs on the symmetric D^−½KD^−½, from a fixed vector with no pattern.
    let roots: Vec<f64> = inverses.iter().map(|inverse| inverse.sqrt()).collect();
    let mut vector: Vec<f64> = (0..roots.len()).map(|i| ((i * i) as f64).sin()).collect();
    let mut scaled = vec![0.0; roots.len()];
    let mut radius = space.normalize(&mut vector);
    for _ in 0..POWER_STEPS {
        space.zip(&mut scaled, &vector, &roots, |entry, root| entry * root);
        couplings.rows.multiply(space, &scaled, &mut vector, |entry, sum| *entry = sum);
        for (i, entry) in vector.iter_mut().enumerate() {
            *entry = roots[i] * (*entry + couplings.diagonal_shift(i) * scaled[i]);
        }
        radius = space.normalize(&mut vector);
    }
    radius
}
