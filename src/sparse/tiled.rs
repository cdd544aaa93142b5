//! The storage of a sparse symmetric matrix that has no band: the diagonal, and the lower triangle in tiles.
//!
//! An entry is two 16-bit offsets and a value, and serves both triangles: 6 bytes for each nonzero. A tile is cut into
//! *panels* of so few columns that their x and y stay in a near cache, while the rows go by in order.
#![allow(unsafe_code)]

use std::ops::Range;

use super::grid::Grid;
use super::scatter::{Place, QUAD, QuadPlace, Scatter, Side};
use crate::context::{Buffer, Space, has_fused_multiply_add, in_widest_registers};

/// The value that the diagonal holds where the caller stored no entry. A stored zero is held as +0.
pub(super) const NOT_STORED: f64 = -0.0;

/// The positions, in the array of values, of one panel's entries. The array of offsets has two slots for each value.
/// The places of the singles begin where their slots do, and those of the quads end where their slots do.
#[derive(Clone)]
pub(super) struct Panel {
    /// The panel's entries that a product takes one at a time.
    pub singles: Range<usize>,
    /// The panel's entries that a product takes in *quads*: groups of four from one row.
    pub quads: Range<usize>,
}

/// The places and the values of some entries.
type Entries<'t, P, V> = (&'t [P], &'t [V]);

/// A sparse symmetric matrix as its diagonal and the tiles of its lower triangle.
///
/// Invariant, on which the unchecked products rest: each place in a panel lies within the panel's rows and columns.
#[derive(Clone)]
pub(crate) struct Tiled {
    pub(super) grid: Grid,
    /// For each block of rows, the panels of its tiles from left to right.
    strips: Vec<Vec<Panel>>,
    /// The diagonal, then the values below it, and then their offsets.
    arrays: Buffer,
    /// The length of the array of values, in which the panels leave gaps.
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

    /// The diagonal entries, with zero where none was stored.
    pub fn diagonal(&self) -> &[f64] {
        &self.arrays[..self.grid.blocks.dim]
    }

    /// The places and the values of one panel's single entries, and those of its quads.
    #[inline(always)]
    fn entries(
        &self,
        Panel { singles, quads }: Panel,
    ) -> (Entries<'_, Place, f64>, Entries<'_, QuadPlace, [f64; QUAD]>) {
        let (values, offsets) = self.arrays[self.grid.blocks.dim..].split_at(self.capacity);
        let offsets: &[u16] = bytemuck::cast_slice(offsets);
        let of_quads = &offsets[2 * quads.end - (QUAD + 1) * (quads.len() / QUAD)..2 * quads.end];
        (
            (&offsets.as_chunks().0[singles.clone()], &values[singles]),
            (of_quads.as_chunks().0, values[quads].as_chunks().0),
        )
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
        for (panel, corner) in self.panels(tile).iter().cloned().zip((0..).step_by(self.grid.width)) {
            let mut visit = |i: u16, j: u16, value: f64| visit([usize::from(i), corner + usize::from(j)], value);
            let (singles, quads) = self.entries(panel);
            singles.0.iter().zip(singles.1).for_each(|(&[i, j], &value)| visit(i, j, value));
            for (place, values) in quads.0.iter().zip(quads.1) {
                place.iter().zip(values).for_each(|(&j, &value)| visit(place[QUAD], j, value));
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

    /// y += gain·(A − D)x for `L` lanes (interleaved vectors), where D is the diagonal of A.
    pub fn add_off_diagonal<const L: usize>(&self, space: &Space, gain: [f64; L], x: &[f64], y: &mut [f64]) {
        let blocks = self.grid.blocks;
        assert!(x.len() == L * blocks.dim && y.len() == x.len());
        blocks.for_each_tile(space, L * self.nonzeros / 2, y, &|tile, [row_y, column_y]| {
            let x = tile.map(|block| &x[L * blocks.range(block).start..]);
            self.add_tile(tile, gain, [Side::apart(x[0], row_y), Side::apart(x[1], column_y)]);
        });
    }

    /// y += gain·(A − D)x for `L` lanes, where `woven` holds for each variable its entries of y and then those of x.
    pub fn add_off_diagonal_woven<const L: usize>(&self, space: &Space, gain: [f64; L], woven: &mut [f64]) {
        assert!(woven.len() == 2 * L * self.grid.blocks.dim);
        self.grid.blocks.for_each_tile(space, L * self.nonzeros / 2, woven, &|tile, parts| {
            self.add_tile(tile, gain, parts.map(Side::woven));
        });
    }

    /// Adds the terms of one tile, times `gain`, to the y of its rows and of its columns. On the diagonal the side of
    /// the rows serves for both.
    fn add_tile<const L: usize, const STRIDE: usize>(
        &self,
        tile: [usize; 2],
        gain: [f64; L],
        [rows, columns]: [Side<L, STRIDE>; 2],
    ) {
        let columns = if tile[0] == tile[1] { rows } else { columns };
        assert!([rows.len, columns.len] == tile.map(|block| self.grid.blocks.range(block).len()));
        let scatter = Scatter { rows, columns, gain };
        in_widest_registers(
            #[inline(always)]
            // SAFETY: the two sides cover the tile's blocks.
            || unsafe {
                match has_fused_multiply_add() {
                    true => self.add_panels::<L, STRIDE, true>(tile, scatter),
                    false => self.add_panels::<L, STRIDE, false>(tile, scatter),
                }
            },
        );
    }

    /// Carries out `scatter` for each panel of one tile.
    ///
    /// # Safety
    /// Each side of `scatter` covers its block of the tile.
    #[inline(always)]
    unsafe fn add_panels<const L: usize, const STRIDE: usize, const IS_FUSED: bool>(
        &self,
        tile: [usize; 2],
        scatter: Scatter<L, STRIDE>,
    ) {
        for (panel, corner) in self.panels(tile).iter().cloned().zip((0..).step_by(self.grid.width)) {
            let scatter = Scatter { columns: scatter.columns.from(corner), ..scatter };
            let (singles, quads) = self.entries(panel);
            // SAFETY: by the invariant of `Tiled`, the places lie within the panel, which the sides cover.
            unsafe {
                scatter.add_quads::<IS_FUSED>(quads.0, quads.1);
                match self.grid.is_far {
                    true => scatter.add_singles::<IS_FUSED, true>(singles.0, singles.1),
                    false => scatter.add_singles::<IS_FUSED, false>(singles.0, singles.1),
                }
            }
        }
    }
}
