//! Which planes are held as dense vectors, and which as sparse rows. How the caller stated a plane does not decide
//! that.
//!
//! A few dense planes have the more exact geometry, and every method and search takes them. Many are held sparsely, so
//! that memory grows with their entries. Equations and inequalities are counted apart.

use std::sync::Arc;

use crate::context::{check_available, vector_bytes};
use crate::error::Result;
use crate::linear_constraint::Planes;
use crate::operator::Maps;
use crate::problem::{Constraint, Data};
use crate::{ConstraintId, Kind, Method, Settings};

/// Up to this many planes of one kind are always dense. They take no more memory than the solver's own vectors.
const FEW_PLANES: usize = 8;
/// m planes in n variables are dense if m²n is at most this. Their QR factorisation then takes under a millisecond.
const SMALL_QR: f64 = 5e5;
/// A half-space or hyperplane counts as sparse if at most one entry in this many is nonzero.
const SPARSITY: usize = 8;

/// The data with each plane in the storage that suits it, or `None` if they are so already. `n` is the number of
/// variables.
pub(crate) fn with_best_storage(data: &Data, n: usize, maps: Maps, settings: &Settings) -> Result<Option<Data>> {
    let is_sparse = |row: &Constraint| {
        !row.kind.is_round() && row.vector.iter().filter(|&&entry| entry != 0.0).nth(n / SPARSITY).is_none()
    };
    let has_many_planes = data.constraints.iter().filter(|row| !row.kind.is_round()).nth(FEW_PLANES).is_some();
    if settings.ranks.is_some() || (data.linear_constraints.is_empty() && !has_many_planes) {
        return Ok(None);
    }
    let stated = Planes::stacked(&data.linear_constraints);
    let is_equation = |k: usize| stated.lower[k] == stated.upper[k];
    let could_be_sparse: Vec<bool> = data.constraints.iter().map(is_sparse).collect();
    // Whether the inequalities, and then the equations, are many. `factor` takes only dense equations.
    let are_many = [false, true].map(|equations| {
        let of_dense = data.constraints.iter().zip(&could_be_sparse);
        let count = (0..stated.len()).filter(|&k| is_equation(k) == equations).count()
            + of_dense.filter(|(row, is_sparse)| **is_sparse && row.kind.is_equality() == equations).count();
        let is_forced = equations && settings.method == Method::Factor;
        count > FEW_PLANES && (count as f64).powi(2) * n as f64 > SMALL_QR && !is_forced
    });
    if stated.len() == 0 && are_many == [false; 2] {
        return Ok(None);
    }
    let made_dense = (0..stated.len()).filter(|&k| !are_many[usize::from(is_equation(k))]).count();
    let item = "method factor, which takes each equation as a dense vector,";
    check_available(if made_dense > 2 * FEW_PLANES { item } else { "the solve" }, vector_bytes(8 * made_dense, n))?;

    let (mut dense, mut sparse) = (Vec::new(), Planes::stacked(&[]));
    for (row, is_sparse) in data.constraints.iter().zip(could_be_sparse) {
        if is_sparse && are_many[usize::from(row.kind.is_equality())] {
            let lower = if row.kind.is_equality() { row.level } else { f64::NEG_INFINITY };
            sparse.push(row.id, row.vector.iter().copied().enumerate(), [lower, row.level]);
        } else {
            dense.push(row.clone());
        }
    }
    for k in 0..stated.len() {
        if are_many[usize::from(is_equation(k))] {
            sparse.push(stated.ids[k], stated.matrix.row(k), stated.sides(k));
        } else {
            dense.extend(dense_sides(&stated, k, n));
        }
    }
    let mut data =
        Data { constraints: dense, linear: data.linear.clone(), constant: data.constant, ..data.only_bounds() };
    if maps.couples && sparse.len() > 0 {
        data.bounds_are_rows = true;
        push_bounds(&mut sparse, &data);
    }
    data.sparse_planes = (sparse.len() > 0).then(|| Arc::new(sparse));
    Ok(Some(data))
}

/// Row k of `planes` in n variables as a dense hyperplane, or as a half-space for each finite side.
fn dense_sides(planes: &Planes, k: usize, n: usize) -> impl Iterator<Item = Constraint> {
    let [lower, upper] = planes.sides(k);
    let kind = if lower == upper { Kind::Hyperplane } else { Kind::Halfspace };
    let sides = [(true, lower), (false, upper)].into_iter().skip(usize::from(lower == upper));
    sides.filter(|(_, side)| side.is_finite()).map(move |(is_negated, side)| {
        let sign = if is_negated { -1.0 } else { 1.0 };
        let mut vector = vec![0.0; n];
        planes.matrix.row(k).for_each(|(j, value)| vector[j] = sign * value);
        Constraint { id: planes.ids[k], kind, is_negated, vector, level: sign * side }
    })
}

/// Appends each finite bound as a sparse row. Under a metric that couples the variables a bound is an ordinary plane.
fn push_bounds(sparse: &mut Planes, data: &Data) {
    for (kind, sign, bounds) in [(Kind::Lower, -1.0, &data.lower), (Kind::Upper, 1.0, &data.upper)] {
        for (index, bound) in bounds.iter().flatten().enumerate().filter(|(_, bound)| bound.is_finite()) {
            sparse.push(ConstraintId { kind, index }, [(index, sign)], [f64::NEG_INFINITY, sign * bound]);
        }
    }
}
