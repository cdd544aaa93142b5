//! From a caller's compressed rows to the [`Tiled`] layout, with no copy in between.
//!
//! Each block of rows is read twice. The first pass checks the entries, finds Gershgorin's discs, and counts the entries
//! of each tile. It also tests symmetry, by adding a hash of each entry below the diagonal and subtracting that of each
//! above. The second pass moves the lower triangle into its tiles.

use std::ops::Range;

use super::discs::Discs;
use super::tiled::{Strip, Tiled};
use crate::context::{Fingerprint, LOCAL, scramble};

/// A matrix with fewer entries than this keeps the sliced layout. It lies in the cache either way.
const LEAST_ENTRIES: usize = 1 << 15;
/// The variables are cut into about this many blocks, so that each round has tiles for several threads.
const BLOCKS: usize = 8;
/// The least and the greatest number of variables in a block. The greatest is the range of a 16-bit offset.
const BLOCK_SIZES: [usize; 2] = [1 << 8, 1 << 16];
/// Tiles are used only if they average at least this many entries, which pays for starting each.
const LEAST_IN_TILE: usize = 64;
/// The number of rows whose entries are sampled to see whether they lie near the diagonal.
const SAMPLED_ROWS: usize = 256;
/// An entry is far from the diagonal, and a level of a breadth-first search is wide, beyond n over this.
const FAR: usize = 8;
/// A level of a breadth-first search that has this many variables is wide for any n: x would not stay in the cache.
const WIDE_LEVEL: usize = 1 << 13;
/// Rows with fewer entries off the diagonal than this, on average, gain too little from any order to pay for it.
const FEW_IN_ROW: f64 = 1.5;
/// Two odd constants with no pattern in their bits, for the hash of an entry.
const KEYS: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xd6e8_feb8_6659_fd93];
/// The bits of a double that hold its exponent.
const EXPONENT: u64 = 0x7ff << 52;

/// A caller's compressed rows. `starts` is known to rise from 0 to the number of entries, but `columns` is not checked.
#[derive(Clone, Copy)]
pub(super) struct BorrowedRows<'a, I> {
    pub starts: &'a [I],
    pub columns: &'a [I],
    pub values: &'a [f64],
}

/// A caller's index as a `usize`. One that is negative becomes too large for any matrix.
#[inline(always)]
pub(super) fn widen(index: impl TryInto<usize>) -> usize {
    index.try_into().unwrap_or(usize::MAX)
}

/// What the first pass learns of one block of rows.
struct Survey {
    discs: Discs,
    /// The sums of the hashes of the entries below the diagonal, on it, and above it.
    hashes: [u64; 3],
}

impl<I: Copy + TryInto<usize> + Sync> BorrowedRows<'_, I> {
    fn dim(self) -> usize {
        self.starts.len() - 1
    }

    /// The entries of row i, as (column, value).
    #[inline(always)]
    pub fn row(self, i: usize) -> impl ExactSizeIterator<Item = (usize, f64)> {
        let at = widen(self.starts[i])..widen(self.starts[i + 1]);
        self.columns[at.clone()].iter().zip(&self.values[at]).map(|(&j, &value)| (widen(j), value))
    }

    /// The matrix in tiles, with its discs and its fingerprint. `None` if the sliced layout suits it better, or unless
    /// it is finite, exactly symmetric, and has rising columns in each row.
    pub fn to_tiles(self) -> Option<(Tiled, Discs, Fingerprint)> {
        let (dim, nonzeros) = (self.dim(), self.values.len());
        let block = (dim / BLOCKS).next_power_of_two().clamp(BLOCK_SIZES[0], BLOCK_SIZES[1]);
        let count = dim.div_ceil(block);
        if nonzeros < LEAST_ENTRIES.max(LEAST_IN_TILE * count * count) || !self.has_no_band() {
            return None;
        }
        // Exponents are hashed relative to that of one entry, so that a change of units leaves the fingerprint alone.
        let unit = self.values.iter().find(|value| **value != 0.0).map_or(0, |value| value.to_bits() & EXPONENT);
        let blocks: Vec<Range<usize>> = (0..count).map(|k| k * block..dim.min((k + 1) * block)).collect();
        let laid_out = LOCAL.map(&blocks, nonzeros, |rows| self.to_strip(rows.clone(), block, unit));
        let (strips, surveys): (Vec<Strip>, Vec<Survey>) = laid_out.into_iter().collect::<Option<_>>()?;
        let total = |part: usize| surveys.iter().fold(0u64, |sum, survey| sum.wrapping_add(survey.hashes[part]));
        let discs = surveys.iter().fold(Discs::NONE, |discs, survey| discs.join(survey.discs));
        let fingerprint = Fingerprint::default().with_words([total(0), total(1), dim as u64]);
        (total(0) == total(2)).then_some((Tiled { dim, block, strips, nonzeros }, discs, fingerprint))
    }

    /// Whether most entries lie far from the diagonal, and no order of the variables promises to bring them near.
    fn has_no_band(self) -> bool {
        let n = self.dim();
        let sampled = || (0..SAMPLED_ROWS).map(|k| k * n / SAMPLED_ROWS);
        let distances = || sampled().flat_map(|i| self.row(i).map(move |(j, _)| i.abs_diff(j)));
        let off_diagonal = distances().filter(|&distance| distance > 0).count();
        let far = distances().filter(|&distance| distance > n / FAR).count();
        2 * far > off_diagonal && ((off_diagonal as f64) < FEW_IN_ROW * SAMPLED_ROWS as f64 || self.has_wide_level())
    }

    /// Whether a breadth-first search soon meets a wide level, as it does in a random graph and does not in a mesh.
    fn has_wide_level(self) -> bool {
        let n = self.dim();
        let wide = WIDE_LEVEL.min(n / FAR);
        let mut is_seen = vec![false; n];
        let mut see = |j: usize| is_seen.get_mut(j).is_some_and(|is_seen| !std::mem::replace(is_seen, true));
        let mut queue = Vec::new();
        let mut roots = 0..n;
        // The queue beyond `done` is the search's front. It gets the time to grow from nothing to four wide levels.
        for done in 0..4 * wide {
            if done == queue.len() {
                queue.extend(roots.find(|&root| see(root)));
            }
            let Some(&i) = queue.get(done) else { break };
            queue.extend(self.row(i).map(|(j, _)| j).filter(|&j| see(j)));
            if queue.len() - done > wide {
                return true;
            }
        }
        false
    }

    /// Surveys one block of rows and lays out its tiles. `None` if an entry is not finite, or a row's columns do not
    /// rise within the matrix. `unit` is subtracted from the exponent of each value that is hashed.
    fn to_strip(self, rows: Range<usize>, block: usize, unit: u64) -> Option<(Strip, Survey)> {
        let shift = block.trailing_zeros();
        let mut counts = vec![0; (self.dim() >> shift) + 1];
        let mut survey = Survey { discs: Discs::NONE, hashes: [0; 3] };
        let mut diagonal = vec![0.0; rows.len()];
        // The number of entries before the diagonal in each row.
        let mut lower = vec![0u32; rows.len()];
        for ((i, diagonal), lower) in rows.clone().zip(&mut diagonal).zip(&mut lower) {
            let mut least_column = 0;
            let (mut below, mut all, mut radius, mut largest) = (0u64, 0u64, 0.0, 0.0);
            for (j, value) in self.row(i) {
                if j < least_column || j >= self.dim() || !value.is_finite() {
                    return None;
                }
                least_column = j + 1;
                let hash = entry_hash(i, j, value, unit);
                // Masks stand in for branches on the side of the diagonal, which could not be predicted.
                let is_below = u64::from(j < i);
                all = all.wrapping_add(hash);
                below = below.wrapping_add(hash & is_below.wrapping_neg());
                counts[j >> shift] += is_below as usize;
                *lower += is_below as u32;
                radius += f64::from_bits(value.abs().to_bits() & u64::from(j != i).wrapping_neg());
                largest = if value.abs() > largest { value.abs() } else { largest };
            }
            let on_diagonal = self.row(i).nth(*lower as usize).filter(|&(j, _)| j == i).map(|(_, value)| value);
            *diagonal = on_diagonal.unwrap_or(0.0);
            let on = on_diagonal.map_or(0, |value| entry_hash(i, i, value, unit));
            let of_row = [below, on, all.wrapping_sub(below).wrapping_sub(on)];
            survey.hashes = std::array::from_fn(|part| survey.hashes[part].wrapping_add(of_row[part]));
            survey.discs = survey.discs.join(Discs::of_row(*diagonal, radius, largest, self.row(i).len() as u32));
        }

        // Each tile's start stands one place late, and moves up to be the next tile's as the tile fills.
        let tiles = (rows.start >> shift) + 1;
        let mut starts = vec![0; tiles + 1];
        (1..tiles).for_each(|tile| starts[tile + 1] = starts[tile] + counts[tile - 1]);
        let total = starts[tiles] + counts[tiles - 1];
        let (mut places, mut values) = (vec![[0; 2]; total], vec![0.0; total]);
        for (i, lower) in rows.zip(lower) {
            for (j, value) in self.row(i).take(lower as usize) {
                let next = &mut starts[(j >> shift) + 1];
                places[*next] = [i, j].map(|index| (index & (block - 1)) as u16);
                values[*next] = value;
                *next += 1;
            }
        }
        Some((Strip { starts, places, values, diagonal }, survey))
    }
}

/// A hash of the value and the unordered pair {i, j}. The sums below and above the diagonal of a matrix that is not
/// symmetric agree only by a collision of 64 bits.
#[inline(always)]
fn entry_hash(i: usize, j: usize, value: f64, unit: u64) -> u64 {
    let pair = (i.min(j) as u64) << 32 | i.max(j) as u64;
    let bits = if value == 0.0 { KEYS[0] } else { value.to_bits().wrapping_sub(unit) };
    scramble(scramble(scramble(pair ^ KEYS[0], KEYS[1]) ^ bits, KEYS[0]), KEYS[1])
}
