//! Passes over vectors: how they are shared among threads, and how their parts are reduced to one number.
//!
//! Every sum over a vector ends in [`Space::fold_pieces`], and every maximum or test in [`Space::max`]. Work is cut
//! into fixed pieces, whose sums are added along a fixed binary tree. So a result has the same bits on any number of
//! threads, which a second Lanczos pass depends on. The widest instruction set is chosen at run time.

use std::array::from_fn;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::ranks::{Partition, Reduction};
use super::team::Team;

/// Entries in a chunk: a few such slices stay in the first-level cache between two loops.
pub(crate) const CHUNK: usize = 1024;
/// Entries from which sharing a pass pays: on a thread of the pool, and on one that has to wake the pool.
const SHARED_INSIDE: usize = 1 << 13;
const SHARED_OUTSIDE: usize = 1 << 19;
/// A thread that is done takes over one of these from another.
const SHARES_PER_THREAD: usize = 8;

/// The space that a solve's vectors of length n live in. Its arithmetic is in `linalg::vector`. Clones are one space.
#[derive(Clone)]
pub(crate) struct Space {
    team: Option<Arc<Team>>,
    is_backward: bool,
    /// `None` in one process.
    pub(super) partition: Option<Arc<Partition>>,
}

/// The space of all other vectors: the short ones of projected problems, and those of work that holds all of A.
pub(crate) static LOCAL: Space = Space { team: None, is_backward: false, partition: None };

/// Whether work may go to the pool. A forked child has its parent's global pool, but none of its threads.
pub(crate) fn has_threads() -> bool {
    static OWNER: OnceLock<u32> = OnceLock::new();
    rayon::current_thread_index().is_some() || *OWNER.get_or_init(std::process::id) == std::process::id()
}

impl Default for Space {
    fn default() -> Self {
        Self { team: Some(Arc::default()), is_backward: false, partition: None }
    }
}

impl Space {
    pub(super) fn set_serial(&self, is_serial: bool) {
        if let Some(team) = &self.team {
            team.is_serial.store(is_serial, Relaxed);
        }
    }

    /// This space, with passes that start at the far end, where the pass before has left the cache warm. The results are
    /// the same.
    pub fn backward(&self) -> Self {
        Self { is_backward: true, ..self.clone() }
    }

    /// Whether a pass over this many entries should be shared among threads.
    pub fn worth_sharing(&self, work: usize) -> bool {
        work >= SHARED_INSIDE
            && (work >= SHARED_OUTSIDE || rayon::current_thread_index().is_some())
            && !self.team.as_ref().is_some_and(|team| team.is_serial.load(Relaxed))
            && has_threads()
            && rayon::current_num_threads() > 1
    }

    /// Runs `leaf` on each piece, and adds the results. Piece p owns entries `start(p)..start(p + 1)` of `outputs`.
    pub fn fold_pieces<const M: usize, const K: usize>(
        &self,
        pieces: usize,
        start: &(impl Fn(usize) -> usize + Sync),
        outputs: [&mut [f64]; M],
        work: usize,
        leaf: &(impl Fn(usize, [&mut [f64]; M]) -> [f64; K] + Sync),
    ) -> [f64; K] {
        let way = Way { is_shared: self.worth_sharing(work), is_backward: self.is_backward, shares: 1 };
        if let Some(team) = self.team.as_ref().filter(|_| way.is_shared) {
            team.rouse();
        }
        self.reduced(fold_tree(0..pieces, start, outputs, way, leaf), Reduction::Sum)
    }

    /// One fused pass over vectors of length `n`, of which it reads `streams`. `leaf` gets each range and its outputs.
    pub fn fold_chunks<const M: usize, const K: usize>(
        &self,
        n: usize,
        streams: usize,
        outputs: [&mut [f64]; M],
        leaf: impl Fn(Range<usize>, [&mut [f64]; M]) -> [f64; K] + Sync,
    ) -> [f64; K] {
        self.fold_rows(n, 1, streams, outputs, leaf)
    }

    /// As [`Self::fold_chunks`], where the outputs have `width` numbers in each of their n rows.
    pub fn fold_rows<const M: usize, const K: usize>(
        &self,
        n: usize,
        width: usize,
        streams: usize,
        outputs: [&mut [f64]; M],
        leaf: impl Fn(Range<usize>, [&mut [f64]; M]) -> [f64; K] + Sync,
    ) -> [f64; K] {
        let start = |chunk: usize| (chunk * CHUNK).min(n);
        let on_chunk = inlined(
            #[inline(always)]
            |chunk, outputs| leaf(start(chunk)..start(chunk + 1), outputs),
        );
        self.fold_pieces(n.div_ceil(CHUNK), &|chunk| width * start(chunk), outputs, n * streams / 2, &on_chunk)
    }

    /// The greatest of `values`, which come from a vector's entries, or −∞. A NaN is passed over.
    pub fn max(&self, values: impl Iterator<Item = f64>) -> f64 {
        let own = values.fold(f64::NEG_INFINITY, |most, value| if value > most { value } else { most });
        self.reduced([own], Reduction::Max)[0]
    }

    /// Whether `test` holds for any entry.
    pub fn any(&self, x: &[f64], test: impl Fn(f64) -> bool) -> bool {
        let is_found = x.chunks(CHUNK).any(|chunk| chunk.iter().fold(false, |found, &entry| found | test(entry)));
        self.max(std::iter::once(f64::from(is_found))) > 0.0
    }

    /// `task` of each of `items`, side by side if `work` entries in all make that pay.
    pub fn map<T: Sync, U: Send>(&self, items: &[T], work: usize, task: impl Fn(&T) -> U + Sync) -> Vec<U> {
        if self.worth_sharing(work) { items.par_iter().map(&task).collect() } else { items.iter().map(task).collect() }
    }

    /// As [`Self::map`], for items that are used up.
    pub fn for_each<T: Send>(&self, items: Vec<T>, work: usize, task: impl Fn(T) + Sync) {
        if self.worth_sharing(work) { items.into_par_iter().for_each(&task) } else { items.into_iter().for_each(task) }
    }

    /// `task` of each of `items`, side by side. Each is a long job of its own.
    pub fn map_jobs<T: Send, U: Send>(&self, items: Vec<T>, task: impl Fn(T) -> U + Sync) -> Vec<U> {
        if has_threads() {
            items.into_par_iter().with_max_len(1).map(&task).collect()
        } else {
            items.into_iter().map(task).collect()
        }
    }
}

/// The order in which pieces are worked on.
#[derive(Clone, Copy)]
struct Way {
    is_shared: bool,
    is_backward: bool,
    /// The parts into which the pass has been cut so far.
    shares: usize,
}

fn fold_tree<const M: usize, const K: usize>(
    pieces: Range<usize>,
    start: &(impl Fn(usize) -> usize + Sync),
    outputs: [&mut [f64]; M],
    way: Way,
    leaf: &(impl Fn(usize, [&mut [f64]; M]) -> [f64; K] + Sync),
) -> [f64; K] {
    if pieces.len() <= 1 {
        return in_widest_registers(
            #[inline(always)]
            || leaf(pieces.start, outputs),
        );
    }
    let middle = pieces.start + pieces.len() / 2;
    let cut = start(middle) - start(pieces.start);
    let mut halves = outputs.map(|output| output.split_at_mut(cut));
    let heads = halves.each_mut().map(|half| std::mem::take(&mut half.0));
    let tails = halves.map(|half| half.1);

    let next = Way { shares: 2 * way.shares, ..way };
    let head = || fold_tree(pieces.start..middle, start, heads, next, leaf);
    let tail = || fold_tree(middle..pieces.end, start, tails, next, leaf);
    let is_shared = way.is_shared && way.shares < SHARES_PER_THREAD * rayon::current_num_threads();
    // The first cuts go the same way in every pass, so that a thread keeps its rows in its own cache.
    let is_backward = way.is_backward && !(is_shared && way.shares < rayon::current_num_threads());
    let (head, tail) = match (is_shared, is_backward) {
        (true, false) => rayon::join(head, tail),
        (false, false) => (head(), tail()),
        (_, true) => {
            let (tail, head) = if is_shared { rayon::join(tail, head) } else { (tail(), head()) };
            (head, tail)
        }
    };
    from_fn(|k| head[k] + tail[k])
}

/// Runs `work`, which must be `#[inline(always)]`, on the widest instruction set. The bound keeps a closure from being
/// taken for `FnMut`, and then called through a wrapper that is not inlined.
#[inline(always)]
pub(crate) fn in_widest_registers<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

/// Fixes the signature of a leaf, and gives its `#[inline(always)]` a place to stand. A leaf that is not inlined is
/// compiled for the baseline instruction set.
pub(crate) fn inlined<const M: usize, const K: usize, F: Fn(usize, [&mut [f64]; M]) -> [f64; K]>(leaf: F) -> F {
    leaf
}
