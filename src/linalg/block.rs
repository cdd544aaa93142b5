//! Products of a few long vectors with each other, and with a small matrix. A *block* is a list of such vectors, which
//! stand for the columns of a tall matrix.
//!
//! The vectors are cut into bands of rows that stay in the second-level cache, so each is read from memory once.

use std::array::from_fn;

use faer::{Mat, MatRef};

use crate::context::{Space, in_widest_registers};

/// The rows of a band.
const BAND: usize = 512;
/// A pass is cut into at most this many jobs, however many threads there are.
const JOBS: usize = 32;
/// The number of partial sums of a dot product, which fill a vector register.
const SUMS: usize = 8;
/// The rows of a combination that are summed together in registers.
const ROWS: usize = 16;

/// The rows of each job of a pass over n rows: a whole number of bands.
fn job_rows(n: usize) -> usize {
    n.div_ceil(JOBS).max(1).next_multiple_of(BAND)
}

/// For each job, its rows of every vector of the `block`.
fn split_into_jobs(block: &mut [impl AsMut<[f64]>]) -> Vec<Vec<&mut [f64]>> {
    let mut jobs: Vec<Vec<&mut [f64]>> = Vec::new();
    for vector in block.iter_mut().map(AsMut::as_mut) {
        let rows = job_rows(vector.len());
        jobs.resize_with(vector.len().div_ceil(rows), Vec::new);
        jobs.iter_mut().zip(vector.chunks_mut(rows)).for_each(|(job, piece)| job.push(piece));
    }
    jobs
}

impl Space {
    /// The matrix UᵀV of the dot products of the blocks U = `left` and V = `right`, summed over all ranks.
    pub fn inner_products(&self, left: &[impl AsRef<[f64]> + Sync], right: &[impl AsRef<[f64]> + Sync]) -> Mat<f64> {
        let (height, width) = (left.len(), right.len());
        let n = left.first().map_or(0, |vector| vector.as_ref().len());
        let firsts: Vec<usize> = (0..n).step_by(job_rows(n)).collect();
        let of_jobs = self.map(&firsts, n * (height + width), |&first| {
            let mut sums = vec![0.0; height * width];
            for start in (first..n.min(first + job_rows(n))).step_by(BAND) {
                let rows = start..n.min(start + BAND);
                let left: Vec<&[f64]> = left.iter().map(|vector| &vector.as_ref()[rows.clone()]).collect();
                let right: Vec<&[f64]> = right.iter().map(|vector| &vector.as_ref()[rows.clone()]).collect();
                add_inner_products(&left, &right, &mut sums);
            }
            sums
        });
        let mut total = vec![0.0; height * width];
        of_jobs.iter().for_each(|sums| total.iter_mut().zip(sums).for_each(|(total, sum)| *total += sum));
        self.sum_over_ranks(&mut total);
        MatRef::from_column_major_slice(&total, height, width).to_owned()
    }

    /// W ← W − V·`weights`, for the blocks W = `block` and V = `basis`.
    pub fn subtract_combinations(
        &self,
        block: &mut [impl AsMut<[f64]>],
        basis: &[impl AsRef<[f64]> + Sync],
        weights: MatRef<f64>,
    ) {
        let n = basis.first().map_or(0, |vector| vector.as_ref().len());
        let jobs: Vec<_> = (0..n).step_by(job_rows(n)).zip(split_into_jobs(block)).collect();
        let weights = weights.to_owned();
        self.map_owned(jobs, n * (basis.len() + weights.ncols()), |(first, mut pieces)| {
            let mut sums = vec![0.0; BAND * weights.ncols()];
            for start in (0..pieces[0].len()).step_by(BAND) {
                let rows = start..pieces[0].len().min(start + BAND);
                let inputs: Vec<&[f64]> = basis.iter().map(|vector| &vector.as_ref()[first..][rows.clone()]).collect();
                combine(&inputs, &weights, &mut sums);
                for (piece, sums) in pieces.iter_mut().zip(sums.chunks(BAND)) {
                    piece[rows.clone()].iter_mut().zip(sums).for_each(|(entry, sum)| *entry -= sum);
                }
            }
        });
    }

    /// Changes a basis in place: with its vectors as the columns of V, the first of them become the columns of
    /// V·`rotation`.
    pub fn rotate(&self, basis: &mut [impl AsMut<[f64]>], rotation: MatRef<f64>) {
        let work = basis.first_mut().map_or(0, |vector| vector.as_mut().len()) * rotation.ncols();
        let rotation = rotation.to_owned();
        self.map_owned(split_into_jobs(basis), work, |mut pieces| {
            let mut sums = vec![0.0; BAND * rotation.ncols()];
            for start in (0..pieces[0].len()).step_by(BAND) {
                let rows = start..pieces[0].len().min(start + BAND);
                let inputs: Vec<&[f64]> = pieces.iter().map(|piece| &piece[rows.clone()]).collect();
                combine(&inputs, &rotation, &mut sums);
                for (piece, sums) in pieces.iter_mut().zip(sums.chunks(BAND)) {
                    piece[rows.clone()].copy_from_slice(&sums[..rows.len()]);
                }
            }
        });
    }
}

/// Adds the dot product of `left[i]` and `right[j]` to entry (i, j) of `sums`, which is stored by columns.
fn add_inner_products(left: &[&[f64]], right: &[&[f64]], sums: &mut [f64]) {
    in_widest_registers(
        #[inline(always)]
        || {
            // A tile at the edge repeats the last vector, and drops those sums.
            for i in (0..left.len()).step_by(4) {
                let rows: [_; 4] = from_fn(|k| left[(i + k).min(left.len() - 1)]);
                for j in (0..right.len()).step_by(2) {
                    let tile = tile_of_dots(rows, [right[j], right[(j + 1).min(right.len() - 1)]]);
                    for (column, tile) in sums[j * left.len()..].chunks_mut(left.len()).zip(&tile) {
                        column[i..].iter_mut().zip(tile).for_each(|(sum, dot)| *sum += dot);
                    }
                }
            }
        },
    );
}

/// For each of two `columns`, its dot products with four `rows`.
#[inline(always)]
fn tile_of_dots(rows: [&[f64]; 4], columns: [&[f64]; 2]) -> [[f64; 4]; 2] {
    let groups = rows[0].len() / SUMS;
    let [a, b, c, d] = rows.map(|row| &row.as_chunks::<SUMS>().0[..groups]);
    let [p, q] = columns.map(|column| &column.as_chunks::<SUMS>().0[..groups]);
    let mut sums = [[[0.0; SUMS]; 4]; 2];
    for at in 0..groups {
        for (sums, column) in sums.iter_mut().zip([&p[at], &q[at]]) {
            for (sum, row) in sums.iter_mut().zip([&a[at], &b[at], &c[at], &d[at]]) {
                *sum = from_fn(|k| sum[k] + row[k] * column[k]);
            }
        }
    }
    // The barrier keeps the compiler from vectorising the loop above to suit the sums below.
    let sums = std::hint::black_box(sums);
    let rest = |i: usize, j: usize| (groups * SUMS..rows[0].len()).map(|at| rows[i][at] * columns[j][at]).sum::<f64>();
    let total = |s: &[f64; SUMS]| ((s[0] + s[4]) + (s[1] + s[5])) + ((s[2] + s[6]) + (s[3] + s[7]));
    from_fn(|j| from_fn(|i| total(&sums[j][i]) + rest(i, j)))
}

/// Writes Σᵢ weights[(i, j)]·`inputs[i]` to band j of `sums`, for each column j. The terms are added in order.
fn combine(inputs: &[&[f64]], weights: &Mat<f64>, sums: &mut [f64]) {
    in_widest_registers(
        #[inline(always)]
        || {
            let mut j = 0;
            while j < weights.ncols() {
                let sums = &mut sums[j * BAND..];
                j += match weights.ncols() - j {
                    1 => combine_tile::<1>(inputs, from_fn(|k| weights.col_as_slice(j + k)), sums),
                    2 | 3 => combine_tile::<2>(inputs, from_fn(|k| weights.col_as_slice(j + k)), sums),
                    _ => combine_tile::<4>(inputs, from_fn(|k| weights.col_as_slice(j + k)), sums),
                };
            }
        },
    );
}

/// As [`combine`] for `W` columns of `weights`, which share each load of an input. Returns `W`.
#[inline(always)]
fn combine_tile<const W: usize>(inputs: &[&[f64]], weights: [&[f64]; W], sums: &mut [f64]) -> usize {
    let length = inputs[0].len();
    let weights = weights.map(|column| &column[..inputs.len()]);
    for group in 0..length / ROWS {
        let mut tile = [[0.0; ROWS]; W];
        for (i, input) in inputs.iter().enumerate() {
            let input = &input.as_chunks::<ROWS>().0[group];
            for (tile, weights) in tile.iter_mut().zip(&weights) {
                *tile = from_fn(|k| tile[k] + weights[i] * input[k]);
            }
        }
        (0..W).for_each(|j| sums[j * BAND + group * ROWS..][..ROWS].copy_from_slice(&tile[j]));
    }
    for at in length - length % ROWS..length {
        for (j, weights) in weights.iter().enumerate() {
            sums[j * BAND + at] =
                inputs.iter().zip(*weights).fold(0.0, |sum, (input, weight)| sum + weight * input[at]);
        }
    }
    W
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::LOCAL;

    /// The entries are small integers, so every sum is exact. The shapes leave remainders in every loop.
    #[test]
    fn the_kernels_give_the_plain_products() {
        for (n, height, width) in [(0, 2, 1), (3, 1, 1), (531, 7, 7), (JOBS * BAND + 21, 5, 3)] {
            let tall = |seed: usize, count: usize| Mat::from_fn(n, count, |i, j| ((i * seed + i * j + j) % 7) as f64);
            let block = |matrix: &Mat<f64>| -> Vec<Vec<f64>> {
                (0..matrix.ncols()).map(|j| matrix.col_as_slice(j).to_vec()).collect()
            };
            let (basis, other) = (tall(2, height), tall(3, width));
            let weights = Mat::from_fn(height, width, |i, j| (i + 2 * j) as f64 - 3.0);
            assert_eq!(LOCAL.inner_products(&block(&basis), &block(&other)), basis.transpose() * &other);
            let (mut rotated, mut rest) = (block(&basis), block(&other));
            LOCAL.rotate(&mut rotated, weights.as_ref());
            assert_eq!(rotated[..width], block(&(&basis * &weights)));
            LOCAL.subtract_combinations(&mut rest, &block(&basis), weights.as_ref());
            assert_eq!(rest, block(&(&other - &basis * &weights)));
        }
    }
}
