//! Which layout suits a sparse matrix, judged from a small part of its pattern.
//!
//! Slices are the faster if neighbouring rows read neighbouring columns, as in a band or a mesh, or if some order of
//! the variables makes them do so. Tiles are for the rest, whose graph is like a random one.

use super::borrowed::CompressedRows;
use super::gather::SLICE;
use super::numbering::WIDEST_FRONT;
use crate::context::LOCAL;

/// A matrix with fewer entries than this is sliced. It lies in the cache either way.
const LEAST_ENTRIES: usize = 1 << 15;
/// The number of rows whose entries are sampled.
const SAMPLED_ROWS: usize = 128;
/// The most entries that are sampled from one row.
const SAMPLED_IN_ROW: usize = 64;
/// An entry is far from the diagonal, and a level of a breadth-first search is wide, beyond n over this.
const FAR: usize = 8;
/// Rows with fewer entries off the diagonal than this, on average, gain too little from any order to pay for it.
const FEW_IN_ROW: f64 = 1.5;
/// The breadth-first search takes this many levels, in which a growth by `FEW_IN_ROW` passes `WIDEST_FRONT`.
const LEVELS: usize = 24;

/// The triangles of a symmetric matrix that its compressed rows hold, beside the diagonal.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Triangles {
    Both,
    Lower,
}

impl Triangles {
    /// The number of entries of the matrix that one stored entry off the diagonal stands for.
    pub fn multiplicity(self) -> usize {
        if self == Self::Lower { 2 } else { 1 }
    }
}

/// Whether most entries lie at scattered places far from the diagonal, and no order of the variables promises to bring
/// them near.
pub(super) fn suits_tiles(rows: &impl CompressedRows, stored: Triangles) -> bool {
    let n = rows.dim();
    if stored.multiplicity() * rows.len() < LEAST_ENTRIES {
        return false;
    }
    let mut sampled: Vec<usize> = (0..SAMPLED_ROWS).map(|k| n - 1 - k * n / SAMPLED_ROWS).collect();
    let (mut off_diagonal, mut scattered) = (0, 0);
    for &i in &sampled {
        // An entry follows its like in the row before if their columns are close. In a well filled row that is chance.
        let length = rows.columns(i).len();
        let close = SLICE.min(n / (FAR * FAR * length.max(1)));
        let likes = rows.columns(i.saturating_sub(1)).map(Some).chain(std::iter::repeat(None));
        for (j, like) in rows.columns(i).zip(likes).step_by(length.div_ceil(SAMPLED_IN_ROW).max(1)) {
            let follows = like.is_some_and(|like| like.abs_diff(j) <= close.max(1));
            off_diagonal += usize::from(j != i);
            scattered += usize::from(i.abs_diff(j) > n / FAR && !follows);
        }
    }
    if 2 * scattered <= off_diagonal {
        return false;
    }
    sampled.sort_by_key(|&i| std::cmp::Reverse(rows.columns(i).len()));
    let is_nearly_diagonal = ((stored.multiplicity() * off_diagonal) as f64) < FEW_IN_ROW * SAMPLED_ROWS as f64;
    is_nearly_diagonal || has_wide_level(rows, stored, &sampled)
}

/// Whether a breadth-first search soon meets a wide level, as it does in a random graph and does not in a mesh. It
/// starts from the first of `roots`, and goes on from the next whenever a connected component ends.
fn has_wide_level(rows: &impl CompressedRows, stored: Triangles, roots: &[usize]) -> bool {
    let n = rows.dim();
    let wide = WIDEST_FRONT.min(n / FAR);
    let mut seen = Set::new(n);
    let mut roots = roots.iter().copied();
    let mut level = Vec::new();
    for _ in 0..LEVELS {
        if level.is_empty() {
            level.extend(roots.find(|&root| seen.insert(root)));
        }
        let mut next = Vec::new();
        let mut extend = |next: &mut Vec<usize>, neighbours: &mut dyn Iterator<Item = usize>| {
            next.extend(neighbours.filter(|&j| j < n && seen.insert(j)).take(wide + 1));
        };
        extend(&mut next, &mut level.iter().flat_map(|&i| rows.columns(i)));
        // A triangle's rows give only the lower neighbours. The higher ones are the rows with a column in the level.
        if stored == Triangles::Lower && next.len() <= wide {
            extend(&mut next, &mut rows_that_meet(rows, &level).into_iter());
        }
        level = next;
        if level.len() > wide {
            return true;
        }
    }
    false
}

/// The rows of a lower triangle that have an entry in one of these `columns`.
fn rows_that_meet<R: CompressedRows>(rows: &R, columns: &[usize]) -> Vec<usize> {
    /// The number of rows that are searched as one job.
    const JOB: usize = 1 << 14;
    let n = rows.dim();
    let mut set = Set::new(n);
    for &j in columns {
        set.insert(j);
    }
    let search = |&first: &usize| {
        let entries = rows.slices(first..n.min(first + JOB)).0.iter().zip(rows.start(first)..);
        // One loop over the entries is faster than a loop for each row, and few entries need to know their row.
        let mut i = first;
        let row_of = |(_, position)| {
            while rows.start(i + 1) <= position {
                i += 1;
            }
            i
        };
        entries.filter(|&(&j, _)| set.contains(R::index(j))).map(row_of).collect::<Vec<_>>()
    };
    let firsts: Vec<usize> = (columns.iter().copied().min().unwrap_or(n)..n).step_by(JOB).collect();
    LOCAL.map(&firsts, rows.len(), search).concat()
}

/// A set of variables, with one bit for each.
struct Set(Vec<u64>);

impl Set {
    /// The empty subset of n variables.
    fn new(n: usize) -> Self {
        Self(vec![0; n.div_ceil(64)])
    }

    fn contains(&self, i: usize) -> bool {
        self.0[i / 64] >> (i % 64) & 1 == 1
    }

    /// Adds variable i, and returns whether it is new.
    fn insert(&mut self, i: usize) -> bool {
        let is_new = !self.contains(i);
        self.0[i / 64] |= 1 << (i % 64);
        is_new
    }
}
