//! A sparse matrix B of any shape in square tiles, for entries at scattered places.
//!
//! A tile reads one short part of x and adds to one short part of y, so both stay in the cache. The same tiles serve B
//! and Bᵀ. Each part of y is summed over its tiles in a fixed order, whatever the threads.

use super::csr::Csr;
use super::rectangular_matrix::Transpose;
use crate::context::{LOCAL, Space};

/// The binary logarithms of the least and the greatest side of a tile. An offset within it has 16 bits.
const SIDE_BITS: [u32; 2] = [14, 16];
/// A larger side is chosen until the mean tile has this many entries for each of its rows. With fewer, a cache line of
/// x is fetched for too little use.
const LEAST_IN_ROW: f64 = 0.25;

/// The tiles of a sparse B.
pub(super) struct RectangularTiles {
    /// The number of rows and of columns of a tile.
    side: usize,
    /// The rows of tiles.
    bands: Vec<Band>,
    entries: usize,
}

/// One row of tiles.
struct Band {
    /// Where the entries of each tile begin, and where those of the last end.
    starts: Vec<usize>,
    /// The row and the column of each entry, counted from the corner of its tile.
    places: Vec<[u16; 2]>,
    values: Vec<f64>,
}

impl Band {
    /// Sorts the entries of the 2^`bits` rows from `first` on into tiles. The matrix has `width` columns.
    fn new(rows: &Csr, first: usize, width: usize, bits: u32) -> Self {
        let (side, end) = (1 << bits, rows.dim().min(first + (1 << bits)));
        let columns = &rows.columns[rows.starts[first]..rows.starts[end]];
        let mut starts = vec![0; width.div_ceil(side) + 1];
        columns.iter().for_each(|&j| starts[(j >> bits) as usize + 1] += 1);
        (1..starts.len()).for_each(|tile| starts[tile] += starts[tile - 1]);
        let (mut next, mut places, mut values) =
            (starts.clone(), vec![[0; 2]; columns.len()], vec![0.0; columns.len()]);
        for i in first..end {
            for (j, value) in rows.row(i) {
                let at = &mut next[j >> bits];
                (places[*at], values[*at]) = ([(i - first) as u16, (j & (side - 1)) as u16], value);
                *at += 1;
            }
        }
        Self { starts, places, values }
    }

    /// Adds to `sums` the product of x with one `tile`, or with its transpose if `FROM` is 0. `FROM` is the part of a
    /// place that counts in x.
    #[inline(always)]
    fn add_product<const FROM: usize>(&self, tile: usize, x: &[f64], sums: &mut [f64]) {
        let entries = self.starts[tile]..self.starts[tile + 1];
        for (place, value) in self.places[entries.clone()].iter().zip(&self.values[entries]) {
            sums[usize::from(place[1 - FROM])] += value * x[usize::from(place[FROM])];
        }
    }
}

impl RectangularTiles {
    /// The tiles of the matrix with these `rows` and `width` columns.
    pub fn new(rows: &Csr, width: usize) -> Self {
        let entries = rows.values.len();
        let density = entries as f64 / (rows.dim() as f64 * width as f64);
        let is_full_enough = |bits: &u32| density * f64::from(1 << bits) >= LEAST_IN_ROW;
        let bits = (SIDE_BITS[0]..SIDE_BITS[1]).find(is_full_enough).unwrap_or(SIDE_BITS[1]);
        let firsts: Vec<usize> = (0..rows.dim()).step_by(1 << bits).collect();
        Self {
            side: 1 << bits,
            bands: LOCAL.map(&firsts, entries, |&first| Band::new(rows, first, width, bits)),
            entries,
        }
    }

    /// Forms the product of B or Bᵀ with x, and calls `store(&mut yᵢ, its entry i)` for each i.
    pub fn multiply(
        &self,
        space: &Space,
        transpose: Transpose,
        x: &[f64],
        y: &mut [f64],
        store: impl Fn(&mut f64, f64) + Sync,
    ) {
        let (side, length) = (self.side, y.len());
        let multiply_part = |part: usize, [y]: [&mut [f64]; 1]| {
            let mut sums = vec![0.0; y.len()];
            for (k, x) in x.chunks(side).enumerate() {
                match transpose {
                    Transpose::No => self.bands[part].add_product::<1>(k, x, &mut sums),
                    Transpose::Yes => self.bands[k].add_product::<0>(part, x, &mut sums),
                }
            }
            y.iter_mut().zip(sums).for_each(|(y, product)| store(y, product));
            []
        };
        space.fold_pieces(length.div_ceil(side), &|part| length.min(part * side), [y], self.entries, &multiply_part);
    }
}
