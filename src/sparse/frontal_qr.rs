//! The numerical phase of a sparse QR factorisation, by the multifrontal method (Davis, 2011). Only R is kept.
//!
//! A *supernode* is a run of rows of R with one pattern. Its *front* is the dense matrix of all rows whose first entry
//! lies in its columns. The front's triangular factor begins with the supernode's rows of R, and its other rows join
//! the front of a later supernode.

use faer::Mat;
use faer::sparse::linalg::cholesky::supernodal::SymbolicSupernodalCholesky;

use super::csr::Csr;
use crate::linalg::triangular_factor;

/// The rows that a front has left over, as an upper trapezoid in these `columns`.
struct Remainder<'p> {
    columns: &'p [usize],
    rows: Mat<f64>,
}

/// The entries of Rᵀ in the layout of `pattern`, for the matrix with these `rows`. Its columns must be numbered in
/// their order of elimination, and each must be the first of some row.
pub(super) fn factor(pattern: &SymbolicSupernodalCholesky<usize>, rows: &Csr) -> Vec<f64> {
    let mut by_first: Vec<(usize, usize)> =
        (0..rows.dim()).filter_map(|i| Some((*rows.columns_of(i).iter().min()? as usize, i))).collect();
    by_first.sort_unstable();
    let mut later_rows = &by_first[..];
    let mut waiting: Vec<Vec<Remainder>> = (0..pattern.n_supernodes()).map(|_| Vec::new()).collect();
    let mut place = vec![0; pattern.nrows()];
    let mut values = vec![0.0; pattern.len_val()];

    for (node, (&begin, &end)) in pattern.supernode_begin().iter().zip(pattern.supernode_end()).enumerate() {
        let (own, beyond) = (end - begin, pattern.supernode(node).pattern());
        let width = own + beyond.len();
        (begin..end).chain(beyond.iter().copied()).enumerate().for_each(|(at, column)| place[column] = at);
        let stated;
        (stated, later_rows) = later_rows.split_at(later_rows.partition_point(|&(first, _)| first < end));

        let front = assemble(rows, stated, &std::mem::take(&mut waiting[node]), &place, width);
        let triangle = triangular_factor(front.entries, |j| front.heights[j]);
        let block = values[pattern.col_ptr_for_val()[node]..].chunks_mut(width).take(own);
        block.enumerate().for_each(|(i, row)| (i..width).for_each(|j| row[j] = triangle[(i, j)]));
        if let Some(&next) = beyond.first() {
            let parent = pattern.supernode_end().partition_point(|&end| end <= next);
            waiting[parent].push(Remainder { columns: beyond, rows: triangle.get(own.., own..).to_owned() });
        }
    }
    values
}

/// The dense rows of one supernode, in the order of their first entries.
struct Front {
    entries: Mat<f64>,
    /// For each column, the number of rows that begin in it or before it.
    heights: Vec<usize>,
}

/// The front of the `stated` rows, given as (first column, row), and of the `remainders` of earlier fronts. `place`
/// maps a column of the matrix to one of the `width` columns of the front.
fn assemble(rows: &Csr, stated: &[(usize, usize)], remainders: &[Remainder], place: &[usize], width: usize) -> Front {
    let of_remainders = remainders.iter().flat_map(|remainder| &remainder.columns[..remainder.rows.nrows()]);
    // A counting sort: `heights[j]` starts as the number of rows that begin before column j.
    let mut heights = vec![0; width + 1];
    stated.iter().map(|(first, _)| first).chain(of_remainders).for_each(|&first| heights[place[first] + 1] += 1);
    (0..width).for_each(|j| heights[j + 1] += heights[j]);
    let mut entries = Mat::zeros(heights[width], width);
    let mut next_row = |first: usize| {
        heights[place[first]] += 1;
        heights[place[first]] - 1
    };
    for &(first, i) in stated {
        let row = next_row(first);
        rows.row(i).for_each(|(column, value)| entries[(row, place[column])] = value);
    }
    for Remainder { columns, rows } in remainders {
        let targets: Vec<usize> = columns[..rows.nrows()].iter().map(|&first| next_row(first)).collect();
        for (j, &column) in columns.iter().enumerate() {
            let target = entries.col_as_slice_mut(place[column]);
            targets.iter().zip(rows.col_as_slice(j)).take(j + 1).for_each(|(&row, &value)| target[row] = value);
        }
    }
    Front { entries, heights }
}
