//! Passes over vectors: how they are shared among threads, and how their parts are reduced to one number.
//!
//! Every sum over a vector ends in [`Space::fold`], and every maximum or test in [`Space::max`]. Work is cut
//! into fixed pieces, whose sums are added along a fixed binary tree. So a result has the same bits on any number of
//! threads, which a second Lanczos pass depends on. The widest instruction set is chosen at run time.

use std::array::from_fn;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::ranks::{Partition, Reduction};
use super::team::Team;

/// The number of entries in a chunk, the unit of work of a pass over vectors. A few chunks stay in the first-level
/// cache between two loops.
pub(crate) const CHUNK: usize = 1024;
/// On a thread of the pool, a pass runs in parallel only if its work is at least this many entries.
const SHARED_INSIDE: usize = 1 << 13;
/// On a thread outside the pool, which has to wake the pool, a pass runs in parallel only if its work is at least this
/// many entries.
const SHARED_OUTSIDE: usize = 1 << 19;
/// A parallel pass is cut into about this many jobs for each thread, so that a thread that is done can take over jobs
/// from another.
const SHARES_PER_THREAD: usize = 8;

/// The space that a solve's vectors of length n live in: the threads and the ranks (processes) that share the work on
/// them. Its arithmetic is in `linalg::vector`. Clones share their threads' state and their ranks.
#[derive(Clone)]
pub(crate) struct Space {
    /// The state that keeps the pool's threads awake between passes. `None` for [`LOCAL`].
    team: Option<Arc<Team>>,
    /// Whether passes run from the last chunk to the first.
    is_backward: bool,
    /// How the rows are divided among ranks (processes). `None` in a single process.
    pub(super) partition: Option<Arc<Partition>>,
}

/// The space of vectors that one process holds whole: the short vectors of projected problems, and the vectors of work
/// that holds all of A.
pub(crate) static LOCAL: Space = Space { team: None, is_backward: false, partition: None };

/// Whether work may go to the thread pool. False in a forked child process, which has its parent's global pool but none
/// of the pool's threads.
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
    /// Sets whether this space's passes stay on one thread, however long they are.
    pub(super) fn set_serial(&self, is_serial: bool) {
        if let Some(team) = &self.team {
            team.is_serial.store(is_serial, Relaxed);
        }
    }

    /// A copy of this space whose passes start at the far end of the vectors, which the previous pass has left in the
    /// cache. The results are the same.
    pub fn backward(&self) -> Self {
        Self { is_backward: true, ..self.clone() }
    }

    /// Whether a pass over `work` entries should run in parallel on the pool's threads.
    pub fn worth_sharing(&self, work: usize) -> bool {
        work >= SHARED_INSIDE
            && (work >= SHARED_OUTSIDE || rayon::current_thread_index().is_some())
            && !self.team.as_ref().is_some_and(|team| team.is_serial.load(Relaxed))
            && has_threads()
            && rayon::current_num_threads() > 1
    }

    /// Decides whether a loop over `work` vector or matrix entries is shared among threads, and if so wakes them.
    fn begin_pass(&self, work: usize) -> bool {
        let is_shared = self.worth_sharing(work);
        if let Some(team) = self.team.as_ref().filter(|_| is_shared) {
            team.wake();
        }
        is_shared
    }

    /// Runs two independent jobs, side by side if `work` entries in all make that pay.
    pub fn join(&self, work: usize, first: &mut (dyn FnMut() + Send), second: &mut (dyn FnMut() + Send)) {
        if self.begin_pass(work) {
            rayon::join(first, second);
        } else {
            first();
            second();
        }
    }

    /// Runs `leaf` on each of `pieces` pieces of work, and returns the sums of its K results over all pieces and ranks.
    /// Piece p gets entries `start(p)..start(p + 1)` of each of `outputs`. `work`, in entries, decides whether threads
    /// are used.
    pub fn fold_pieces<const M: usize, const K: usize>(
        &self,
        pieces: usize,
        start: &(impl Fn(usize) -> usize + Sync),
        outputs: [&mut [f64]; M],
        work: usize,
        leaf: &(impl Fn(usize, [&mut [f64]; M]) -> [f64; K] + Sync),
    ) -> [f64; K] {
        self.fold(pieces, &|piece| [start(piece); M], outputs, work, leaf)
    }

    /// As [`Self::fold_pieces`], where piece p begins at its own entry of `starts(p)` in each output.
    fn fold<const M: usize, const K: usize>(
        &self,
        pieces: usize,
        starts: &Starts<M>,
        outputs: [&mut [f64]; M],
        work: usize,
        leaf: &(impl Fn(usize, [&mut [f64]; M]) -> [f64; K] + Sync),
    ) -> [f64; K] {
        let schedule = Schedule { is_shared: self.begin_pass(work), is_backward: self.is_backward, shares: 1 };
        let vectorised = |piece: usize, outputs: [&mut [f64]; M]| {
            in_widest_registers(
                #[inline(always)]
                || leaf(piece, outputs),
            )
        };
        self.reduced(fold_tree(0..pieces, starts, outputs, schedule, &vectorised), Reduction::Sum)
    }

    /// One fused pass over vectors of length `n`. `leaf` gets each chunk's range and that part of each of `outputs`,
    /// and its K results are summed over all chunks and ranks. `streams`, about the number of vectors that the pass
    /// reads, decides whether threads are used.
    pub fn fold_chunks<const M: usize, const K: usize>(
        &self,
        n: usize,
        streams: usize,
        outputs: [&mut [f64]; M],
        leaf: impl Fn(Range<usize>, [&mut [f64]; M]) -> [f64; K] + Sync,
    ) -> [f64; K] {
        self.fold_rows(n, 1, streams, outputs, leaf)
    }

    /// One fused pass over `n` rows, where each of `outputs` has `width` numbers in a row. `leaf` gets each chunk's
    /// range of rows and that part of the outputs. The result and `streams` are as in [`Self::fold_chunks`].
    pub fn fold_rows<const M: usize, const K: usize>(
        &self,
        n: usize,
        width: usize,
        streams: usize,
        outputs: [&mut [f64]; M],
        leaf: impl Fn(Range<usize>, [&mut [f64]; M]) -> [f64; K] + Sync,
    ) -> [f64; K] {
        self.fold_uneven_rows(n, [width; M], streams, outputs, leaf)
    }

    /// As [`Self::fold_rows`], where each of `outputs` has its own number of entries in a row.
    pub fn fold_uneven_rows<const M: usize, const K: usize>(
        &self,
        n: usize,
        widths: [usize; M],
        streams: usize,
        outputs: [&mut [f64]; M],
        leaf: impl Fn(Range<usize>, [&mut [f64]; M]) -> [f64; K] + Sync,
    ) -> [f64; K] {
        let start = |chunk: usize| (chunk * CHUNK).min(n);
        let on_chunk = inlined(
            #[inline(always)]
            |chunk, outputs| leaf(start(chunk)..start(chunk + 1), outputs),
        );
        let starts = |chunk: usize| widths.map(|width| width * start(chunk));
        self.fold(n.div_ceil(CHUNK), &starts, outputs, n * streams / 2, &on_chunk)
    }

    /// The maximum of `values` over all ranks, or −∞ if there are none. A NaN is ignored.
    pub fn max(&self, values: impl Iterator<Item = f64>) -> f64 {
        let own = values.fold(f64::NEG_INFINITY, |most, value| if value > most { value } else { most });
        self.reduced([own], Reduction::Max)[0]
    }

    /// Whether `test` holds for any entry of x, on any rank.
    pub fn any(&self, x: &[f64], test: impl Fn(f64) -> bool) -> bool {
        self.max(std::iter::once(f64::from(any_entry(x, test)))) > 0.0
    }

    /// The results of `task` on each of `items`, computed in parallel if `work` entries in all make that pay.
    pub fn map<T: Sync, U: Send>(&self, items: &[T], work: usize, task: impl Fn(&T) -> U + Sync) -> Vec<U> {
        if self.worth_sharing(work) { items.par_iter().map(&task).collect() } else { items.iter().map(task).collect() }
    }

    /// The results of `task` on each of `items`, which it consumes, computed in parallel if `work` entries in all make
    /// that pay.
    pub fn map_owned<T: Send, U: Send>(&self, items: Vec<T>, work: usize, task: impl Fn(T) -> U + Sync) -> Vec<U> {
        let is_shared = self.worth_sharing(work);
        if is_shared { items.into_par_iter().map(&task).collect() } else { items.into_iter().map(task).collect() }
    }

    /// The results of `task` on each of `items`, where each is a long job. They run in parallel whenever there are
    /// threads.
    pub fn map_jobs<T: Send, U: Send>(&self, items: Vec<T>, task: impl Fn(T) -> U + Sync) -> Vec<U> {
        if has_threads() {
            items.into_par_iter().with_max_len(1).map(&task).collect()
        } else {
            items.into_iter().map(task).collect()
        }
    }
}

/// Whether `test` holds for any of this process's entries of x.
pub(super) fn any_entry(x: &[f64], test: impl Fn(f64) -> bool) -> bool {
    in_widest_registers(
        #[inline(always)]
        || {
            for chunk in x.chunks(CHUNK) {
                // Masks as wide as the entries keep the loop in vector registers.
                if chunk.iter().fold(0, |found, &entry| found | u64::from(test(entry)).wrapping_neg()) != 0 {
                    return true;
                }
            }
            false
        },
    )
}

/// How the pieces of a pass are scheduled: on which threads, and in which order. It has no effect on the result.
#[derive(Clone, Copy)]
struct Schedule {
    /// Whether the pass runs in parallel.
    is_shared: bool,
    /// Whether later pieces are worked on before earlier ones.
    is_backward: bool,
    /// The number of parts into which the pass has been cut at this depth of the recursion.
    shares: usize,
}

/// The work on one piece of a pass: from the piece's number and its part of each output, to its K partial sums.
type Leaf<'l, const M: usize, const K: usize> = dyn Fn(usize, [&mut [f64]; M]) -> [f64; K] + Sync + 'l;

/// From the number of a piece of a pass to the entry at which it begins in each of M outputs.
type Starts<'s, const M: usize> = dyn Fn(usize) -> [usize; M] + Sync + 's;

/// Runs `leaf` on each of `pieces` by recursive halving, and adds the results along that fixed binary tree. `outputs`
/// hold the entries of just these pieces, and piece p begins at `starts(p)` in the whole outputs.
///
/// The closures are trait objects, so that this recursion and rayon's `join` are not compiled again for each kernel.
fn fold_tree<const M: usize, const K: usize>(
    pieces: Range<usize>,
    starts: &Starts<M>,
    outputs: [&mut [f64]; M],
    schedule: Schedule,
    leaf: &Leaf<M, K>,
) -> [f64; K] {
    if pieces.len() <= 1 {
        return leaf(pieces.start, outputs);
    }
    let middle = pieces.start + pieces.len() / 2;
    let mut cuts = starts(middle).into_iter().zip(starts(pieces.start)).map(|(middle, first)| middle - first);
    let mut halves = outputs.map(|output| output.split_at_mut(cuts.next().unwrap_or(0)));
    let heads = halves.each_mut().map(|half| std::mem::take(&mut half.0));
    let tails = halves.map(|half| half.1);

    let next = Schedule { shares: 2 * schedule.shares, ..schedule };
    let head = || fold_tree(pieces.start..middle, starts, heads, next, leaf);
    let tail = || fold_tree(middle..pieces.end, starts, tails, next, leaf);
    let is_shared = schedule.is_shared && schedule.shares < SHARES_PER_THREAD * rayon::current_num_threads();
    // The first cuts are taken in the same order in every pass, so that a thread keeps its rows in its own cache.
    let is_backward = schedule.is_backward && !(is_shared && schedule.shares < rayon::current_num_threads());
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

/// Runs `work`, which must be `#[inline(always)]`, compiled for the widest vector instructions that the processor has.
/// The `FnOnce` bound keeps a closure from being taken for `FnMut`, and then called through a wrapper that is not
/// inlined.
#[inline(always)]
pub(crate) fn in_widest_registers<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

/// Whether `f64::mul_add` is one instruction within [`in_widest_registers`]. Otherwise it is far slower than a·b + c.
#[inline(always)]
pub(crate) fn has_fused_multiply_add() -> bool {
    !matches!(pulp::Arch::new(), pulp::Arch::Scalar)
}

/// Returns `leaf`, a closure for [`Space::fold_pieces`], unchanged. The call fixes the closure's signature, and is a
/// place where `#[inline(always)]` is allowed. A leaf that is not inlined is compiled for the baseline instruction set.
pub(crate) fn inlined<const M: usize, const K: usize, F: Fn(usize, [&mut [f64]; M]) -> [f64; K]>(leaf: F) -> F {
    leaf
}
