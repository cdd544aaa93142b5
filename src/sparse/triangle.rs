//! The order in which a product takes the lower triangle of a symmetric matrix.
//!
//! The variables are cut into *blocks* of one size. *Tile* (I, J) holds the entries aᵢⱼ with j < i, i in block I and j
//! in block J. Each entry makes two updates,
//!
//! ```text
//! yᵢ += aᵢⱼxⱼ,        yⱼ += aᵢⱼxᵢ,
//! ```
//!
//! so a tile touches only two blocks of x and y, and tiles that share no block may run side by side. The triangle is
//! halved again and again, and its parts are taken in these stages:
//!
//! ```text
//!  1 .                                  1 2
//!  2 1     for a triangle, and          2 1     for a rectangle.
//! ```
//!
//! A rectangle whose x and y would not fit the last-level cache is first cut into squares that do. These are taken row
//! by row, so that only the columns' x and y come from memory.
//!
//! The stages fix the order of every sum, so a product has the same bits on any number of threads.

use std::ops::Range;

use crate::context::Space;

/// The most variables along one side of a square of tiles whose x and y stay in the last-level cache.
const CACHED_VARIABLES: usize = 1 << 19;

/// The division of `dim` variables into blocks of `size`, of which the last may be shorter.
#[derive(Clone, Copy)]
pub(super) struct Blocks {
    pub dim: usize,
    pub size: usize,
}

/// The work on one tile. It gets the numbers (I, J) of the tile's blocks, and their parts of y. On the diagonal, where
/// I = J, the second part is empty.
pub(super) type TileWork<'w> = dyn Fn([usize; 2], [&mut [f64]; 2]) + Sync + 'w;

impl Blocks {
    /// The number of blocks.
    pub fn count(self) -> usize {
        self.dim.div_ceil(self.size)
    }

    /// The variables of block number `block`.
    pub fn range(self, block: usize) -> Range<usize> {
        block * self.size..self.dim.min((block + 1) * self.size)
    }

    /// Calls `on_tile` for each tile of the lower triangle, with the tile's parts of the product y.
    /// `work` is about the number of matrix entries to be read, and decides whether threads are used.
    pub fn for_each_tile(self, space: &Space, work: usize, y: &mut [f64], on_tile: &TileWork) {
        let (stride, side) = (y.len() / self.dim * self.size, (CACHED_VARIABLES / self.size).max(1));
        let traversal = Traversal { space, stride, side, on_tile };
        traversal.triangle(Part { blocks: 0..self.count(), y }, work);
    }
}

/// a·b + c, with one rounding if `IS_FUSED`. Products with a triangle fuse the two wherever the processor can.
#[inline(always)]
pub(crate) fn multiply_add<const IS_FUSED: bool>(a: f64, b: f64, c: f64) -> f64 {
    if IS_FUSED { a.mul_add(b, c) } else { a * b + c }
}

/// Some consecutive blocks, with their part of y.
struct Part<'y> {
    blocks: Range<usize>,
    y: &'y mut [f64],
}

impl Part<'_> {
    /// The first and the second half of the blocks, where a block has `stride` numbers of y.
    fn halves(&mut self, stride: usize) -> [Part<'_>; 2] {
        let Range { start, end } = self.blocks;
        let middle = start + (end - start) / 2;
        let (head, tail) = self.y.split_at_mut((middle - start) * stride);
        [Part { blocks: start..middle, y: head }, Part { blocks: middle..end, y: tail }]
    }

    /// The blocks in groups of `count`, where a block has `stride` numbers of y.
    fn groups(&mut self, count: usize, stride: usize) -> impl Iterator<Item = Part<'_>> {
        let Range { start, end } = self.blocks;
        let firsts = (start..end).step_by(count);
        firsts
            .zip(self.y.chunks_mut(count * stride))
            .map(move |(first, y)| Part { blocks: first..end.min(first + count), y })
    }

    /// The same blocks, borrowed for one stage.
    fn borrowed(&mut self) -> Part<'_> {
        Part { blocks: self.blocks.clone(), y: self.y }
    }
}

/// One pass over the tiles.
struct Traversal<'t> {
    space: &'t Space,
    /// The numbers of y that belong to a whole block.
    stride: usize,
    /// The number of blocks along one side of a square that fits the last-level cache.
    side: usize,
    on_tile: &'t TileWork<'t>,
}

impl Traversal<'_> {
    /// Takes the tiles whose rows and columns both lie in `part`, and which hold about `work` entries.
    fn triangle(&self, mut part: Part, work: usize) {
        if part.blocks.len() == 1 {
            return (self.on_tile)([part.blocks.start; 2], [part.y, &mut []]);
        }
        let [mut head, mut tail] = part.halves(self.stride);
        let half = |part: &mut Part| self.triangle(part.borrowed(), work / 4);
        self.space.join(work / 2, &mut || half(&mut head), &mut || half(&mut tail));
        self.rectangle(tail, head, work / 2);
    }

    /// Takes the tiles in these `rows` and `columns`, which share no block and hold about `work` entries.
    fn rectangle(&self, mut rows: Part, mut columns: Part, work: usize) {
        match (rows.blocks.len(), columns.blocks.len()) {
            (0, _) | (_, 0) => return,
            (1, 1) => return (self.on_tile)([rows.blocks.start, columns.blocks.start], [rows.y, columns.y]),
            (height, width) if height.max(width) > self.side => {
                for mut rows in rows.groups(self.side, self.stride) {
                    for columns in columns.groups(self.side, self.stride) {
                        let share = work / (height * width) * rows.blocks.len() * columns.blocks.len();
                        self.rectangle(rows.borrowed(), columns, share);
                    }
                }
                return;
            }
            _ => {}
        }
        let [mut upper, mut lower] = rows.halves(self.stride);
        let [mut left, mut right] = columns.halves(self.stride);
        let quarter =
            |rows: &mut Part, columns: &mut Part| self.rectangle(rows.borrowed(), columns.borrowed(), work / 4);
        self.space.join(work / 2, &mut || quarter(&mut upper, &mut left), &mut || quarter(&mut lower, &mut right));
        self.space.join(work / 2, &mut || quarter(&mut upper, &mut right), &mut || quarter(&mut lower, &mut left));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;
    use crate::context::LOCAL;

    /// The larger size has rectangles that are cut into squares, with a remainder.
    #[test]
    fn each_tile_is_taken_once_with_its_own_parts_of_y() {
        for blocks in [Blocks { dim: 70, size: 8 }, Blocks { dim: 1_900_001, size: 100_000 }] {
            let mut y: Vec<f64> = (0..blocks.dim).map(|i| i as f64).collect();
            let taken = Mutex::new(Vec::new());
            blocks.for_each_tile(&LOCAL, 1 << 30, &mut y, &|tile, parts| {
                for (block, part) in tile.into_iter().zip(parts).take(if tile[0] == tile[1] { 1 } else { 2 }) {
                    assert_eq!(part[0] as usize..part[0] as usize + part.len(), blocks.range(block));
                }
                taken.lock().unwrap().push(tile);
            });
            let mut taken = taken.into_inner().unwrap();
            taken.sort_unstable();
            assert!(
                taken.into_iter().eq((0..blocks.count()).flat_map(|row| (0..=row).map(move |column| [row, column])))
            );
        }
    }
}
