//! The inner loops of a product with one tile of a sparse triangle: for each entry, yᵢ += aᵢⱼxⱼ and yⱼ += aᵢⱼxᵢ.
//!
//! No loop here has a branch that depends on the pattern. Indices are not checked, which saves a quarter of the
//! instructions.
#![allow(unsafe_code)]

use std::array::from_fn;
use std::cell::Cell;

use super::gather::{FETCHED_AHEAD, fetch};
use super::triangle::multiply_add;

/// An entry's row and column, counted from the corner of its panel.
pub(super) type Place = [u16; 2];

/// The number of entries in a *quad*: entries of one row, whose terms are added up before they are added to yᵢ.
pub(super) const QUAD: usize = 4;
/// The distance, in entries, at which x and y are prefetched where a tile's columns do not fit a near cache.
const COLUMNS_AHEAD: usize = 16;

/// The entries of x and y in one block of variables, in `L` lanes (interleaved vectors). On the diagonal a tile's rows
/// and columns are the same block, so y is shared.
#[derive(Clone, Copy)]
pub(super) struct Side<'v, const L: usize> {
    pub x: &'v [[f64; L]],
    pub y: &'v [Cell<[f64; L]>],
}

impl<const L: usize> Side<'_, L> {
    /// The entries of x and y of the variable at `offset` in the block.
    ///
    /// # Safety
    /// The offset is below the lengths of x and y.
    #[inline(always)]
    unsafe fn at(&self, offset: u16) -> ([f64; L], &Cell<[f64; L]>) {
        // SAFETY: the caller's promise.
        unsafe { (*self.x.get_unchecked(usize::from(offset)), self.y.get_unchecked(usize::from(offset))) }
    }
}

/// sum + value·x, lane by lane.
#[inline(always)]
fn plus<const L: usize, const IS_FUSED: bool>(mut sum: [f64; L], value: f64, x: [f64; L]) -> [f64; L] {
    (0..L).for_each(|lane| sum[lane] = multiply_add::<IS_FUSED>(value, x[lane], sum[lane]));
    sum
}

/// Adds the terms of entries that come in quads, each in one row.
///
/// # Safety
/// Every place lies within `rows` and `columns`.
#[inline(always)]
pub(super) unsafe fn add_quads<const L: usize, const IS_FUSED: bool>(
    places: &[Place],
    values: &[f64],
    rows: Side<L>,
    columns: Side<L>,
) {
    for (places, values) in places.as_chunks::<QUAD>().0.iter().zip(values.as_chunks::<QUAD>().0) {
        fetch(values, FETCHED_AHEAD);
        fetch(places, FETCHED_AHEAD);
        // SAFETY: the caller's promise.
        let (x_i, y_i) = unsafe { rows.at(places[0][0]) };
        // Two sums halve the time for which each term waits for the one before.
        let mut sums = [[0.0; L]; 2];
        for k in 0..QUAD {
            // SAFETY: the caller's promise.
            let (x_j, y_j) = unsafe { columns.at(places[k][1]) };
            let value = values[k];
            sums[k % 2] = if k < 2 { x_j.map(|x_j| value * x_j) } else { plus::<L, IS_FUSED>(sums[k % 2], value, x_j) };
            y_j.set(plus::<L, IS_FUSED>(y_j.get(), value, x_i));
        }
        y_i.update(|y_i| from_fn(|lane| y_i[lane] + (sums[0][lane] + sums[1][lane])));
    }
}

/// Adds the terms of entries one by one. `IS_FAR` says that the columns' x and y lie in a far cache.
///
/// # Safety
/// Every place lies within `rows` and `columns`.
#[inline(always)]
pub(super) unsafe fn add_singles<const L: usize, const IS_FUSED: bool, const IS_FAR: bool>(
    places: &[Place],
    values: &[f64],
    rows: Side<L>,
    columns: Side<L>,
) {
    /// The number of entries whose values fill a cache line.
    const LINE: usize = 8;
    let add_entry = |&[i, j]: &Place, value: f64| {
        // SAFETY: the caller's promise.
        let ((x_i, y_i), (x_j, y_j)) = unsafe { (rows.at(i), columns.at(j)) };
        y_i.set(plus::<L, IS_FUSED>(y_i.get(), value, x_j));
        y_j.set(plus::<L, IS_FUSED>(y_j.get(), value, x_i));
    };
    let ahead = places.get(if IS_FAR { COLUMNS_AHEAD } else { 0 }..).unwrap_or_default().as_chunks::<LINE>().0;
    let lines = places.as_chunks::<LINE>().0.iter().zip(values.as_chunks::<LINE>().0);
    for ((places, values), ahead) in lines.zip(ahead) {
        fetch(values, FETCHED_AHEAD);
        fetch(places, FETCHED_AHEAD);
        for k in 0..LINE {
            if IS_FAR {
                fetch(columns.x, usize::from(ahead[k][1]));
                fetch(columns.y, usize::from(ahead[k][1]));
            }
            add_entry(&places[k], values[k]);
        }
    }
    let done = LINE * ahead.len();
    for (place, &value) in places[done..].iter().zip(&values[done..]) {
        add_entry(place, value);
    }
}
