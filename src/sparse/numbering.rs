//! The numbering of the variables in which a sparse matrix is stored, and a solve is carried out. It is called the
//! matrix's *own* numbering, and the caller's is the *stated* one.
//!
//! A breadth-first order (Cuthill and McKee, 1969) brings each row's columns close together, so that x is read from the
//! nearest cache. Sorting neighbouring rows by length then lets the sums of a slice end together.

use std::sync::Arc;

use super::csr::Csr;
use super::gather::{SLICE, fetch};

/// A matrix of at most this dimension never counts as scattered, since x stays in a near cache in any order.
const CACHED: usize = 1 << 15;
/// Entry (i, j) counts as far if |i − j| exceeds this, unless its column is within `SLICE` of the corresponding entry's
/// column in row i − 1.
const NEAR: usize = 2048;
/// [`is_scattered`] samples about this many rows, and at most this many entries of each.
const SAMPLES: usize = 512;
/// The breadth-first search is given up once its queue holds more rows than this. No order then helps enough.
pub(super) const WIDEST_FRONT: usize = 1 << 13;
/// The breadth-first search prefetches the columns of the row that is this many places ahead in its queue.
const ROWS_AHEAD: usize = 6;
/// Rows are sorted by length if more than this share of the entries lie beyond the shortest row of their slice.
const RAGGED: f64 = 0.04;
/// The rows of a matrix below this dimension are not sorted by length, since a product takes no time in any order.
const LEAST_DIM: usize = 64;

/// A permutation of the variables. Entry k is the caller's (*stated*) index of the variable that the stored matrix
/// numbers k (its *own* index).
#[derive(Clone)]
pub(crate) struct Numbering(pub(super) Arc<[u32]>);

impl Numbering {
    /// The caller's index of the variable whose index in the stored matrix is `own`.
    pub fn stated(&self, own: usize) -> usize {
        self.0[own] as usize
    }

    /// The caller's index of each variable, in the order in which the matrix stores them.
    pub fn order(&self) -> &[u32] {
        &self.0
    }

    /// A copy of a vector, permuted from the caller's numbering into the stored matrix's. An empty vector stays empty.
    pub fn to_own(&self, stated: &[f64]) -> Vec<f64> {
        self.0.iter().take(stated.len()).map(|&i| stated[i as usize]).collect()
    }

    /// Permutes `L` interleaved vectors from the caller's numbering, in `stated`, into the stored matrix's, in `own`.
    pub fn gather<const L: usize>(&self, stated: &[f64], own: &mut [f64]) {
        let stated = stated.as_chunks::<L>().0;
        own.as_chunks_mut().0.iter_mut().zip(self.order()).for_each(|(row, &i)| *row = stated[i as usize]);
    }

    /// Permutes `L` interleaved vectors from the stored matrix's numbering, in `own`, into the caller's, in `stated`.
    pub fn scatter<const L: usize>(&self, own: &[f64], stated: &mut [f64]) {
        let stated = stated.as_chunks_mut::<L>().0;
        own.as_chunks().0.iter().zip(self.order()).for_each(|(row, &i)| stated[i as usize] = *row);
    }

    /// Permutes x from the stored matrix's numbering back to the caller's. x and `scratch` swap their allocations.
    pub fn restore(&self, x: &mut Vec<f64>, scratch: &mut Vec<f64>) {
        scratch.resize(x.len(), 0.0);
        self.scatter::<1>(x, scratch);
        std::mem::swap(x, scratch);
    }

    /// The inverse permutation: for each variable in the caller's order, its index in the stored matrix.
    pub fn inverse(&self) -> Vec<u32> {
        let mut places = vec![0; self.0.len()];
        self.0.iter().zip(0..).for_each(|(&i, place)| places[i as usize] = place);
        places
    }
}

/// Whether a product would wait for memory, because x is long and is read at scattered places: more than a quarter of
/// the sampled entries are far from the diagonal and from the previous row's.
pub(super) fn is_scattered(csr: &Csr) -> bool {
    let n = csr.dim();
    let mut entries = 0;
    let mut far = 0;
    for i in (1..n).step_by(n.div_ceil(SAMPLES) | 1).filter(|_| n > CACHED) {
        let mut before = csr.columns_of(i - 1).iter();
        for &j in csr.columns_of(i).iter().take(SAMPLES) {
            let follows = before.next().is_some_and(|&like| like.abs_diff(j) as usize <= SLICE);
            far += usize::from(!follows && i.abs_diff(j as usize) > NEAR);
            entries += 1;
        }
    }
    4 * far > entries
}

/// The rows in breadth-first order, and the greatest length of the search's queue, which measures the bandwidth in that
/// order. `None` if the queue grows beyond `WIDEST_FRONT`.
pub(super) fn breadth_first(csr: &Csr) -> Option<(Vec<u32>, usize)> {
    let mut front = 0;
    let n = csr.dim();
    let mut is_seen = vec![false; n];
    // The queue is `order[next..end]`. Every neighbour is written at `end`, which advances only for a new one, so that
    // the inner loop has no branch. That needs one extra position.
    let mut order = vec![0; n + 1];
    let mut end = 0;
    let mut root = 0;
    for next in 0..n {
        // The queue is empty: start on the next connected component.
        if next == end {
            root += is_seen[root..].iter().position(|seen| !seen)?;
            is_seen[root] = true;
            order[end] = root as u32;
            end += 1;
        }
        // The rows in the queue lie at scattered places in memory, so they are prefetched.
        fetch(&csr.starts, order[(next + 2 * ROWS_AHEAD).min(end)] as usize);
        fetch(&csr.columns, csr.starts[order[(next + ROWS_AHEAD).min(end)] as usize]);
        for &j in csr.columns_of(order[next] as usize) {
            order[end] = j;
            end += usize::from(!std::mem::replace(&mut is_seen[j as usize], true));
        }
        front = front.max(end - next);
        if front > WIDEST_FRONT {
            return None;
        }
    }
    order.truncate(n);
    Some((order, front))
}

/// An order of the rows that sorts them by length between each two neighbouring `cuts`. `None` if the matrix is small,
/// or the rows of each slice already have nearly equal lengths.
pub(super) fn by_length(csr: &Csr, cuts: &[usize]) -> Option<Vec<u32>> {
    let n = csr.dim();
    let length = |i: usize| csr.starts[i + 1] - csr.starts[i];
    let shortest = |first: usize| (first..first + SLICE).map(length).min().unwrap_or(0);
    let even: usize = (0..n / SLICE).map(|slice| SLICE * shortest(slice * SLICE)).sum();
    let whole = csr.starts[n - n % SLICE];
    if n < LEAST_DIM || (whole - even) as f64 <= RAGGED * whole as f64 {
        return None;
    }
    /// The counting sort puts all rows of at least this length into one bucket. Those few are then sorted by
    /// comparison.
    const LONG: usize = 63;
    let mut order = vec![0; n];
    for cut in cuts.windows(2) {
        let mut places = [0; LONG + 2];
        (cut[0]..cut[1]).for_each(|i| places[length(i).min(LONG) + 1] += 1);
        (1..=LONG).for_each(|k| places[k] += places[k - 1]);
        let first_long = cut[0] + places[LONG];
        for i in cut[0]..cut[1] {
            let place = &mut places[length(i).min(LONG)];
            order[cut[0] + *place] = i as u32;
            *place += 1;
        }
        order[first_long..cut[1]].sort_by_key(|&i| length(i as usize));
    }
    Some(order)
}
