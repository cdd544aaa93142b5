//! The storage of a sparse symmetric matrix that has no band: the diagonal, and the lower triangle in tiles.
//!
//! An entry is two 16-bit offsets and a value, and serves both triangles: 6 bytes for each nonzero. A tile is cut into
//! *panels* of so few columns that their x and y stay in a near cache, while the rows go by in order.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ops::Range;

use super::grid::{Grid, NEAR_COLUMNS};
use super::scatter::{Place, Side, add_quads, add_singles};
use crate::context::{Buffer, Space, has_fused_multiply_add, in_widest_registers};
use crate::linalg::lanes;

/// The value that the diagonal holds where the caller stored no entry. A stored zero is held as +0.
pub(super) const NOT_STORED: f64 = -0.0;

/// The positions, in the arrays of places and values, of one panel's entries.
#[derive(Clone)]
pub(super) struct Panel {
    /// The panel's entries that a product takes one at a time.
    pub singles: Range<usize>,
    /// The panel's entries that a product takes in *quads*: groups of four from one row.
    pub quads: Range<usize>,
}

/// A sparse symmetric matrix as its diagonal and the tiles of its lower triangle.
///
/// Invariant, on which the unchecked products rest: each place in a panel lies within the panel's rows and columns.
#[derive(Clone)]
pub(crate) struct Tiled {
    pub(super) grid: Grid,
    /// For each block of rows, the panels of its tiles from left to right.
    strips: Vec<Vec<Panel>>,
    /// The diagonal, then the values below it, and then their places.
    arrays: Buffer,
    /// The length of the arrays of values and of places, in which the panels leave gaps.
    capacity: usize,
    /// The number of entries that the caller stored, in both triangles and on the diagonal.
    pub(super) nonzeros: usize,
}

impl Tiled {
    /// Takes over panels that have been filled so as to meet the invariant.
    pub(super) fn new(grid: Grid, strips: Vec<Vec<Panel>>, arrays: Buffer, capacity: usize) -> Self {
        let below: usize = strips.iter().flatten().map(|panel| panel.singles.len() + panel.quads.len()).sum();
        let tiled = Self { grid, strips, arrays, capacity, nonzeros: 0 };
        Self { nonzeros: 2 * below + tiled.stored_diagonal().count(), ..tiled }
    }

    /// The diagonal, the values below it, and their places.
    fn arrays(&self) -> (&[f64], &[f64], &[Place]) {
        let (diagonal, rest) = self.arrays.split_at(self.grid.blocks.dim);
        let (values, places) = rest.split_at(self.capacity);
        (diagonal, values, bytemuck::cast_slice(places))
    }

    /// The diagonal entries, with zero where none was stored.
    pub fn diagonal(&self) -> &[f64] {
        self.arrays().0
    }

    /// The entries on the diagonal that the caller stored, as index and value.
    fn stored_diagonal(&self) -> impl Iterator<Item = (usize, f64)> {
        self.diagonal().iter().copied().enumerate().filter(|(_, value)| value.to_bits() != NOT_STORED.to_bits())
    }

    /// The panels of the tile in these blocks of rows and of columns.
    fn panels(&self, [row_block, column_block]: [usize; 2]) -> &[Panel] {
        &self.strips[row_block][column_block * self.grid.panels_in_tile..][..self.grid.panels_in_tile]
    }

    /// Visits the entries of one tile, as their place and value.
    #[inline(always)]
    pub(super) fn for_each_in_tile(&self, tile: [usize; 2], mut visit: impl FnMut([usize; 2], f64)) {
        let (_, values, places) = self.arrays();
        for (panel, corner) in self.panels(tile).iter().zip((0..).step_by(self.grid.width)) {
            for at in [panel.singles.clone(), panel.quads.clone()] {
                for (&[i, j], &value) in places[at.clone()].iter().zip(&values[at]) {
                    visit([usize::from(i), corner + usize::from(j)], value);
                }
            }
        }
    }

    /// Visits every entry of both triangles as row, column and value.
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        self.stored_diagonal().for_each(|(i, value)| visit(i, i, value));
        for tile in (0..self.grid.blocks.count()).flat_map(|row| (0..=row).map(move |column| [row, column])) {
            let [first_row, first_column] = tile.map(|block| self.grid.blocks.range(block).start);
            self.for_each_in_tile(tile, |[i, j], value| {
                visit(first_row + i, first_column + j, value);
                visit(first_column + j, first_row + i, value);
            });
        }
    }

    /// y += (A − D)·x for `L` lanes (interleaved vectors), where D is the diagonal of A.
    pub fn add_off_diagonal<const L: usize>(&self, space: &Space, x: &[f64], y: &mut [f64]) {
        assert!(x.len() == L * self.grid.blocks.dim && y.len() == x.len());
        self.grid.blocks.for_each_tile(space, L * self.nonzeros / 2, y, &|tile, [row_y, column_y]| {
            let side = |block: usize, y| Side {
                x: &lanes::rows::<L>(x)[self.grid.blocks.range(block)],
                y: Cell::from_mut(<[f64]>::as_chunks_mut(y).0).as_slice_of_cells(),
            };
            let rows = side(tile[0], row_y);
            let columns = if tile[0] == tile[1] { rows } else { side(tile[1], column_y) };
            in_widest_registers(
                #[inline(always)]
                // SAFETY: the two sides cover the tile's blocks.
                || unsafe {
                    match has_fused_multiply_add() {
                        true => self.add_tile::<L, true>(tile, rows, columns),
                        false => self.add_tile::<L, false>(tile, rows, columns),
                    }
                },
            );
        });
    }

    /// Adds the terms of one tile to the y of its `rows` and its `columns`.
    ///
    /// # Safety
    /// Both x and y of each side have an entry for each variable of its block.
    #[inline(always)]
    unsafe fn add_tile<const L: usize, const IS_FUSED: bool>(&self, tile: [usize; 2], rows: Side<L>, columns: Side<L>) {
        let (_, values, places) = self.arrays();
        let sides = columns.x.chunks(self.grid.width).zip(columns.y.chunks(self.grid.width));
        for (Panel { quads, singles }, (x, y)) in self.panels(tile).iter().cloned().zip(sides) {
            let columns = Side { x, y };
            // SAFETY: by the invariant of `Tiled`, the places lie within the panel, which x and y cover.
            unsafe {
                add_quads::<L, IS_FUSED>(&places[quads.clone()], &values[quads], rows, columns);
                let (places, values) = (&places[singles.clone()], &values[singles]);
                match self.grid.width > NEAR_COLUMNS {
                    true => add_singles::<L, IS_FUSED, true>(places, values, rows, columns),
                    false => add_singles::<L, IS_FUSED, false>(places, values, rows, columns),
                }
            }
        }
    }
}
