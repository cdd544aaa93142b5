//! A sparse matrix B of any shape, as a least-squares term holds it: in compressed rows for all that reads its entries,
//! and in a layout for products. That is [tiles](super::rectangular_tiles) if the entries are scattered, and otherwise
//! [slices](super::sliced) of B and of Bᵀ.

use std::sync::OnceLock;

use super::csr::Csr;
use super::layout::lay_out_rows;
use super::numbering::is_scattered;
use super::rectangular_matrix::Transpose;
use super::rectangular_tiles::RectangularTiles;
use super::sliced::Sliced;
use crate::context::Space;

/// The entries of a sparse B.
pub(super) struct SparseEntries {
    /// The rows, each in order of increasing column.
    pub rows: Csr,
    /// The number of columns.
    width: usize,
    /// The layout, once a product has called for it.
    layout: OnceLock<Layout>,
}

/// How a sparse B is stored for products.
enum Layout {
    Tiles(RectangularTiles),
    /// The slices of B and of Bᵀ.
    Slices(Box<[SlicedRows; 2]>),
}

/// The slices of a matrix whose rows may have been sorted within each block.
struct SlicedRows {
    sliced: Sliced,
    /// For each row of `sliced`, the row of the matrix that it holds. `None` if the rows keep their order.
    order: Option<Vec<u32>>,
}

impl SlicedRows {
    fn new(rows: Csr) -> Self {
        let (sliced, order) = lay_out_rows(rows);
        Self { sliced, order }
    }
}

impl SparseEntries {
    pub fn new(rows: Csr, width: usize) -> Self {
        Self { rows, width, layout: OnceLock::new() }
    }

    /// The layout for products. It is made outside the lock, since a thread of the pool that waited for its parts could
    /// take up another solve with this matrix.
    fn layout(&self) -> &Layout {
        let Self { rows, width, layout } = self;
        layout.get().unwrap_or_else(|| {
            let made = match is_scattered(rows) {
                true => Layout::Tiles(RectangularTiles::new(rows, *width)),
                false => Layout::Slices(Box::new([rows.clone(), rows.transposed(*width)].map(SlicedRows::new))),
            };
            layout.get_or_init(|| made)
        })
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
        let SlicedRows { sliced, order } = match self.layout() {
            Layout::Tiles(tiles) => return tiles.multiply(space, transpose, x, y, store),
            Layout::Slices(slices) => &slices[usize::from(transpose == Transpose::Yes)],
        };
        sliced.sweep::<1>(
            space,
            x,
            y,
            #[inline(always)]
            |first, products, y| {
                match order {
                    None => y.iter_mut().zip(products).for_each(|(y, &product)| store(y, product)),
                    Some(order) => {
                        for (&i, &product) in order[first..].iter().zip(products) {
                            store(&mut y[i as usize - first], product);
                        }
                    }
                }
                [0.0]
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::LOCAL;

    /// Whole numbers make every sum exact. The rows have 0 to 12 entries, so they are sorted, and a wide shape needs
    /// columns of 32 bits.
    #[test]
    fn both_products_agree_with_the_compressed_rows() {
        for [m, n] in [[1, 1], [5, 13], [30_000, 13], [30_000, 90_001], [200_000, 20_000], [40_000, 900_000]] {
            let mut rows = Csr::with_capacity(m, 0);
            for i in 0..m {
                let columns = (0..(i * i + 1) % 13).map(|k| k * (n / 13) + i * i % (n / 13).max(1));
                rows.push_row(columns.map(|j| (j, ((i + j) % 7) as f64 - 3.0)));
            }
            let matrix = SparseEntries::new(rows.clone(), n);
            assert_eq!(matches!(matrix.layout(), Layout::Tiles(_)), m > 30_000);
            for (transpose, lines, length) in
                [(Transpose::No, rows.clone(), n), (Transpose::Yes, rows.transposed(n), m)]
            {
                let x: Vec<f64> = (0..length).map(|j| (j % 11) as f64).collect();
                let mut y = vec![1.0; lines.dim()];
                matrix.multiply(&LOCAL, transpose, &x, &mut y, |y, product| *y += product);
                assert!((0..y.len()).all(|i| y[i] == 1.0 + lines.row_dot(i, &x)), "{m} × {n}");
            }
        }
    }
}
