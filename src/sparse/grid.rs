//! The sizes of the tiles of a sparse triangle, and of the panels within them.

use super::triangle::Blocks;

/// The least number of blocks. Two threads then have work at every stage of a product.
const LEAST_BLOCKS: usize = 4;
/// The blocks are doubled, for more threads, as long as a tile off the diagonal would have more entries than this.
const ENTRIES_IN_TILE: usize = 1 << 19;
/// The most variables in a block: the range of a 16-bit offset, less the room to round each panel's width up.
/// No tile has as many as 2⁸ panels.
const LARGEST_BLOCK: usize = (1 << 16) - (1 << 8);
/// Tiles are used only if they average at least this many entries, which pays for starting each.
const LEAST_IN_TILE: usize = 64;
/// The x and y of this many columns fit the second-level cache, in two lanes.
const NEAR_COLUMNS: usize = 1 << 13;
/// The x and y of this many columns fit the first-level cache, in two lanes.
const NEAREST_COLUMNS: usize = 900;
/// The x and y of a panel with more columns than this are so seldom in a near cache that a product prefetches them.
const FAR_COLUMNS: usize = 1 << 15;
/// A *run* is the entries of one row in one panel. Quads are formed if the runs can have this mean length.
const QUAD_RUN: f64 = 3.0;
/// With quads, panels are narrowed to runs of this mean length, of which few entries are left single.
const LONG_RUN: f64 = 10.0;
/// Without quads, panels are narrowed to runs of this mean length. The updates of yᵢ in a run of single entries wait
/// for each other.
const SHORT_RUN: f64 = 2.0;
/// A tile is cut into panels only if their runs have this mean length. Else the passes over the rows cost more than the
/// near columns save.
const SHORTEST_RUN: f64 = 0.5;

/// How the variables are cut into blocks, and each block of columns into panels.
#[derive(Clone, Copy)]
pub(super) struct Grid {
    pub blocks: Blocks,
    pub panels_in_tile: usize,
    /// The number of columns in a panel.
    pub width: usize,
    /// Whether a row has enough entries in a panel to put them into quads.
    pub has_quads: bool,
    /// Whether a product prefetches the entries of x and y.
    pub is_far: bool,
    /// The multiplier m and the shift s with ⌊j/width⌋ = ⌊jm/2ˢ⌋ for every j < 2³¹ (Granlund and Montgomery, 1994).
    reciprocal: (u32, u32),
}

impl Grid {
    /// The grid for a matrix with about `below` entries under its diagonal. `None` if its tiles would be too empty.
    pub fn new(dim: usize, below: usize) -> Option<Self> {
        let in_tile = |count: usize| 2 * below / (count * count);
        let mut count = dim.div_ceil(LARGEST_BLOCK).next_multiple_of(LEAST_BLOCKS);
        while in_tile(count) > ENTRIES_IN_TILE {
            count *= 2;
        }
        let size = dim.div_ceil(count);
        let density = 2.0 * below as f64 / (dim as f64).powi(2);
        let near = size.min(NEAR_COLUMNS);
        let run = density * near as f64;
        let has_quads = run >= QUAD_RUN;
        let widest = match run {
            _ if has_quads => near.min(NEAREST_COLUMNS.max((LONG_RUN / density) as usize)),
            _ if run >= SHORTEST_RUN => near.min((SHORT_RUN / density) as usize),
            _ => size,
        };
        let panels_in_tile = size.div_ceil(widest.max(NEAREST_COLUMNS / 2));
        let width = size.div_ceil(panels_in_tile);
        let shift = 31 + width.next_power_of_two().ilog2();
        let reciprocal = ((1u64 << shift).div_ceil(width as u64) as u32, shift);
        let blocks = Blocks { dim, size: width * panels_in_tile };
        let is_far = width > FAR_COLUMNS;
        (in_tile(count) >= LEAST_IN_TILE).then_some(Self {
            blocks,
            panels_in_tile,
            width,
            has_quads,
            is_far,
            reciprocal,
        })
    }

    /// The number of panels in all tiles.
    pub fn panel_count(self) -> usize {
        self.blocks.count() * (self.blocks.count() + 1) / 2 * self.panels_in_tile
    }

    /// The number, counted from the left of the matrix, of the panel that holds column j.
    #[inline(always)]
    pub fn panel_of(self, j: u32) -> u32 {
        let (multiplier, shift) = self.reciprocal;
        ((u64::from(j) * u64::from(multiplier)) >> shift) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_fit_their_offsets_and_panels_are_found_by_division() {
        let sizes = [200, 4099, 65_281, 261_120, 1_000_003, 10_000_000, 2_000_000_000];
        for (dim, in_row) in sizes.into_iter().flat_map(|dim| [1, 7, 90, 4000].map(|in_row| (dim, in_row))) {
            let Some(grid) = Grid::new(dim, dim * in_row.min(dim / 3)) else { continue };
            assert!(grid.blocks.size <= 1 << 16, "{dim}, {in_row}");
            let edges = (grid.width..dim).step_by(grid.width).flat_map(|j| [j - 1, j]);
            assert!(edges.chain([0, dim - 1]).all(|j| grid.panel_of(j as u32) as usize == j / grid.width));
        }
    }
}
