//! Permutes a problem's variables into the order in which its matrix is stored, and its solution back.

use std::sync::Arc;

use crate::linear_constraint::Planes;
use crate::problem::{Constraint, Data};
use crate::sparse::Numbering;
use crate::{ConstraintId, Kind, Solution};

/// The problem's vectors and bounds, permuted from the caller's numbering to the matrix's own.
pub(crate) fn renumbered(data: &Data, numbering: &Numbering) -> Data {
    let constraint = |stated: &Constraint| Constraint { vector: numbering.to_own(&stated.vector), ..*stated };
    let planes = |stated: &Arc<Planes>| {
        // The columns are permuted as the rows of the transpose, so that each row comes back sorted.
        let mut columns = stated.matrix.transposed(numbering.order().len());
        columns.reorder_rows(numbering.order());
        let (lower, upper, ids) = (stated.lower.clone(), stated.upper.clone(), stated.ids.clone());
        Arc::new(Planes { matrix: columns.transposed(stated.len()), lower, upper, ids })
    };
    Data {
        sparse_planes: data.sparse_planes.as_ref().map(planes),
        linear: numbering.to_own(&data.linear),
        constant: data.constant,
        constraints: data.constraints.iter().map(constraint).collect(),
        lower: data.lower.as_ref().map(|lower| numbering.to_own(lower)),
        upper: data.upper.as_ref().map(|upper| numbering.to_own(upper)),
        ..Data::default()
    }
}

/// Permutes the solution's x, and the indices of its bounds, back to the caller's numbering. `workspace` is any vector
/// that is no longer needed.
pub(crate) fn restore(solution: &mut Solution, numbering: &Numbering, mut workspace: Vec<f64>) {
    numbering.restore(&mut solution.x, &mut workspace);
    let is_bound = |id: &ConstraintId| matches!(id.kind, Kind::Lower | Kind::Upper);
    let ids = solution.active.iter_mut().map(|(id, _)| id).chain(&mut solution.conflict);
    ids.filter(|id| is_bound(id)).for_each(|id| id.index = numbering.stated(id.index));
    let place = |id: &ConstraintId| is_bound(id).then_some((id.kind == Kind::Upper, id.index));
    solution.active.sort_by_key(|(id, _)| place(id));
    solution.conflict.sort_by_key(place);
}
