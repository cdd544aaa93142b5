//! The numbering of the variables in which a sparse matrix is stored, and a solve is carried out.
//!
//! A breadth-first order (Cuthill and McKee, 1969) brings each row's columns close together, so that x is read from the
//! nearest cache. Sorting neighbouring rows by length then lets the sums of a slice end together.

use super::csr::Csr;
use super::gather::{SLICE, fetch};

/// Vectors up to this length stay in a near cache in any order.
const CACHED: usize = 1 << 15;
/// A column is near when it is within this distance of its row, or of its like in the row before.
const NEAR: usize = 2048;
/// Rows that are sampled to tell how many columns are near.
const SAMPLES: usize = 512;
/// A search is given up once this many rows wait in it. No order then helps enough.
const WIDEST_FRONT: usize = 1 << 13;
/// The search fetches a row this many places before its turn.
const ROWS_AHEAD: usize = 6;
/// Rows are sorted when more than this share of the entries lie beyond the shortest row of their slice.
const RAGGED: f64 = 0.04;
/// Below this dimension a product takes no time in any order.
const LEAST_DIM: usize = 64;

/// The stated number of each variable.
#[derive(Clone)]
pub(crate) struct Numbering(pub(super) Vec<u32>);

impl Numbering {
    pub fn stated(&self, own: usize) -> usize {
        self.0[own] as usize
    }

    pub fn order(&self) -> &[u32] {
        &self.0
    }

    /// A vector in this numbering. An empty one stays empty.
    pub fn to_own(&self, stated: &[f64]) -> Vec<f64> {
        self.0.iter().take(stated.len()).map(|&i| stated[i as usize]).collect()
    }

    /// Writes `L` lanes in this numbering.
    pub fn gather<const L: usize>(&self, stated: &[f64], own: &mut [f64]) {
        let stated = stated.as_chunks::<L>().0;
        own.as_chunks_mut().0.iter_mut().zip(&self.0).for_each(|(row, &i)| *row = stated[i as usize]);
    }

    /// Writes `L` lanes in the stated numbering.
    pub fn scatter<const L: usize>(&self, own: &[f64], stated: &mut [f64]) {
        let stated = stated.as_chunks_mut::<L>().0;
        own.as_chunks().0.iter().zip(&self.0).for_each(|(row, &i)| stated[i as usize] = *row);
    }

    /// Takes x back to the stated numbering, by way of `scratch`.
    pub fn restore(&self, x: &mut Vec<f64>, scratch: &mut Vec<f64>) {
        scratch.resize(x.len(), 0.0);
        self.scatter::<1>(x, scratch);
        std::mem::swap(x, scratch);
    }

    /// The own number of each stated variable.
    pub fn inverse(&self) -> Vec<u32> {
        let mut places = vec![0; self.0.len()];
        self.0.iter().zip(0..).for_each(|(&i, place)| places[i as usize] = place);
        places
    }
}

/// Whether x is so long, and read at such scattered places, that a product waits for memory.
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

/// The rows in breadth-first order, and the most that waited at once, unless the band that this gives is wide.
pub(super) fn breadth_first(csr: &Csr) -> Option<(Vec<u32>, usize)> {
    let mut front = 0;
    let n = csr.dim();
    let mut is_seen = vec![false; n];
    // The last place takes the writes that do not count, so that the inner loop has no branch.
    let mut order = vec![0; n + 1];
    let mut end = 0;
    let mut root = 0;
    for next in 0..n {
        if next == end {
            root += is_seen[root..].iter().position(|seen| !seen)?;
            is_seen[root] = true;
            order[end] = root as u32;
            end += 1;
        }
        // Rows that wait lie at scattered places.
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

/// The rows sorted by length between each two `cuts`, unless they are even enough as they stand.
pub(super) fn by_length(csr: &Csr, cuts: &[usize]) -> Option<Vec<u32>> {
    let n = csr.dim();
    let length = |i: usize| csr.starts[i + 1] - csr.starts[i];
    let shortest = |first: usize| (first..first + SLICE).map(length).min().unwrap_or(0);
    let even: usize = (0..n / SLICE).map(|slice| SLICE * shortest(slice * SLICE)).sum();
    let whole = csr.starts[n - n % SLICE];
    if n < LEAST_DIM || (whole - even) as f64 <= RAGGED * whole as f64 {
        return None;
    }
    // A counting sort. The few long rows share the last count, and are sorted after.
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
