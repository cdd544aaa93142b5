//! Vectors that are distributed over several processes, or *ranks*. The caller's one function reduces numbers over
//! them.
//!
//! Everything small is repeated on each rank, so every branch must depend on reduced values alone. What a single rank
//! learns (a failure, its clock, its observer) is only a *request* to stop, which is appended to the next reduction.
//! From then on all ranks know it, and it is *agreed*.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use crate::Stop;
use crate::error::{Error, Failure, Result};

/// A failing rank's error message is cut to this many bytes when it is sent to the other ranks.
const MESSAGE_BYTES: usize = 300;

/// How numbers are combined over the ranks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reduction {
    /// The sum over all ranks.
    Sum,
    /// The maximum over all ranks.
    Max,
}

/// The caller's all-reduce function, which replaces each number by its sum or maximum over the ranks.
type Reduce = dyn Fn(&mut [f64], Reduction) -> Result<(), Failure> + Send + Sync;

/// The processes that share a solve. Each passes its own rows of every vector, and an operator on those.
///
/// All must make the same calls, with the same settings but for the time limit and the observer. They all get the same
/// result, or all get an error.
///
/// ```
/// // One rank has nothing to reduce. Under MPI the closure is an in-place `MPI_Allreduce`.
/// let mut settings = ballqp::Settings::default();
/// settings.ranks = Some(ballqp::Ranks::new(0, 1, |_values, _reduction| Ok(()))?);
/// let rows = ballqp::from_fn(2, |x, y| y.copy_from_slice(&[x[1], x[0]]));
/// assert!((ballqp::eig(rows, &settings)?.eigenvalue + 1.0).abs() < 1e-12);
/// # Ok::<(), ballqp::Error>(())
/// ```
#[derive(Clone)]
pub struct Ranks {
    /// The number of this process, counted from 0.
    rank: usize,
    /// The number of processes.
    size: usize,
    /// The caller's all-reduce function.
    reduce: Arc<Reduce>,
}

impl Ranks {
    /// Describes this process as number `rank` of `size`. Its rows follow the rows of the ranks before it. `reduce`
    /// replaces each number by its reduction over the ranks, with the same bits on every rank, and is called on the
    /// caller's thread alone.
    ///
    /// # Errors
    /// If `rank` is not below `size`.
    pub fn new(
        rank: usize,
        size: usize,
        reduce: impl Fn(&mut [f64], Reduction) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Result<Self> {
        if rank >= size {
            return Err(Error::invalid("rank", format!("is {rank}; it counts from 0, and there are {size}")));
        }
        Ok(Self { rank, size, reduce: Arc::new(reduce) })
    }

    /// Replaces each of `values` by its sum or maximum over the ranks, through the caller's function.
    fn reduce(&self, values: &mut [f64], reduction: Reduction) -> Result<()> {
        (self.reduce)(values, reduction).map_err(Error::from_failure)
    }

    /// Makes one rank's error an error on all. Every rank must call it.
    ///
    /// # Errors
    /// This rank's own error, or else the message of the first rank that has one.
    pub fn agree<T>(&self, outcome: Result<T>) -> Result<T> {
        // The maximum of size − rank over the failing ranks identifies the first of them. Zero means that none failed.
        let mut last_to_first = [if outcome.is_err() { (self.size - self.rank) as f64 } else { 0.0 }];
        self.reduce(&mut last_to_first, Reduction::Max)?;
        if last_to_first[0] == 0.0 {
            return outcome;
        }
        let first = self.size.saturating_sub(last_to_first[0] as usize);
        // The first failing rank broadcasts whether a callback failed, and then its message, one byte in each number.
        let mut letters = [0.0; MESSAGE_BYTES + 1];
        if let Some(error) = outcome.as_ref().err().filter(|_| first == self.rank) {
            let text = if let Error::Callback(failure) = error { failure.to_string() } else { error.to_string() };
            letters[0] = f64::from(matches!(error, Error::Callback(_)));
            letters[1..].iter_mut().zip(text.bytes()).for_each(|(letter, byte)| *letter = byte.into());
        }
        self.reduce(&mut letters, Reduction::Max)?;
        let bytes: Vec<u8> = letters[1..].iter().map(|&letter| letter as u8).take_while(|&byte| byte != 0).collect();
        let text = String::from_utf8_lossy(&bytes);
        outcome.and(Err(if letters[0] > 0.0 {
            Error::Callback(format!("on rank {first}: {text}").into())
        } else {
            Error::invalid(format!("rank {first}"), text)
        }))
    }

    /// Fails, naming `item`, unless `what` prints the same on every rank.
    pub(crate) fn check_same(&self, item: &str, what: impl fmt::Debug) -> Result<()> {
        let mut hasher = DefaultHasher::new();
        format!("{what:?}").hash(&mut hasher);
        // A 52-bit hash is exact in a double. The ranks agree if its maximum equals its minimum, −max(−hash).
        let hash = (hasher.finish() >> 12) as f64;
        let mut ends = [hash, -hash];
        self.reduce(&mut ends, Reduction::Max)?;
        let is_same = ends[0] == -ends[1];
        is_same.then_some(()).ok_or_else(|| Error::invalid(item, "differ between the ranks; they must be the same"))
    }
}

impl fmt::Debug for Ranks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ranks").field("rank", &self.rank).field("size", &self.size).finish()
    }
}

/// The error for a feature, `what`, that cannot run across ranks. `item` names the setting or input that asked for it.
pub(crate) fn needs_one_process(item: &str, what: impl fmt::Display) -> Error {
    Error::invalid(item, format!("{what} needs the whole problem in one process, and cannot run across ranks"))
}

/// A reason for which one rank asks all ranks to stop, in order of precedence. It is an index into the flags of a
/// [`Partition`].
#[derive(Clone, Copy)]
enum Request {
    /// The rank has met an error.
    Failure,
    /// The rank's clock has reached the time limit.
    TimeLimit,
    /// The rank's observer has cancelled the solve.
    Cancel,
}

/// The number of kinds of [`Request`].
const REQUESTS: usize = 3;

/// How the rows of a vector are divided among the ranks, and the requests to stop that the ranks have made.
pub(crate) struct Partition {
    pub ranks: Ranks,
    /// The index, in a whole vector, of this rank's first row.
    pub first: usize,
    /// The number of rows on all ranks together.
    pub rows: usize,
    /// The largest number of rows that any rank holds.
    pub largest: usize,
    /// For each kind of request to stop, whether this rank has made it.
    requested: [AtomicBool; REQUESTS],
    /// For each kind of request to stop, whether some rank had made it by the last reduction. All ranks see the same.
    agreed: [AtomicBool; REQUESTS],
    /// The first error that this rank has met itself, kept until the call ends.
    failure: Mutex<Option<Error>>,
    /// Whether the caller's reduction has failed. If so, no further reduction is tried in this call.
    is_broken: AtomicBool,
}

impl Partition {
    /// Learns by one reduction how many rows each rank holds, given that this rank holds `own_rows`.
    pub fn new(ranks: &Ranks, own_rows: usize) -> Result<Self> {
        let mut shares = vec![0.0; ranks.size];
        shares[ranks.rank] = own_rows as f64;
        ranks.reduce(&mut shares, Reduction::Sum)?;
        let shares: Vec<usize> = shares.into_iter().map(|share| share as usize).collect();
        let rows = shares.iter().sum();
        if rows == 0 || shares[ranks.rank] != own_rows {
            return Err(Error::invalid("ranks", "have no rows among them, or their reduction does not add"));
        }
        Ok(Self {
            ranks: ranks.clone(),
            first: shares[..ranks.rank].iter().sum(),
            rows,
            largest: shares.into_iter().max().unwrap_or(0),
            requested: Default::default(),
            agreed: Default::default(),
            failure: Mutex::default(),
            is_broken: AtomicBool::new(false),
        })
    }

    /// Replaces each of `values` by its sum or maximum over the ranks, and exchanges the requests to stop in the same
    /// message. If the reduction fails, `values` stay as they are and the failure is recorded.
    pub fn reduce(&self, values: &mut [f64], reduction: Reduction) {
        if self.is_broken.load(Relaxed) {
            return;
        }
        let mut message = values.to_vec();
        message.extend(self.requested.iter().map(|request| f64::from(request.load(Relaxed))));
        if let Err(error) = self.ranks.reduce(&mut message, reduction) {
            self.fail(error);
            self.is_broken.store(true, Relaxed);
            return self.agreed[Request::Failure as usize].store(true, Relaxed);
        }
        let (reduced, requests) = message.split_at(values.len());
        values.copy_from_slice(reduced);
        self.agreed.iter().zip(requests).for_each(|(agreed, &request)| agreed.store(request > 0.0, Relaxed));
    }

    /// Records this rank's first error, and asks the other ranks to stop at the next reduction.
    pub fn fail(&self, error: Error) {
        // An error after an agreed failure is only a consequence of that failure, and is dropped.
        if !self.has_failed() {
            self.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
            self.requested[Request::Failure as usize].store(true, Relaxed);
        }
    }

    /// Whether all ranks know that some rank has failed.
    pub fn has_failed(&self) -> bool {
        self.agreed[Request::Failure as usize].load(Relaxed)
    }

    /// Passes on this rank's `own` reason to stop, if any, and returns the reason that all ranks have agreed on, if
    /// any.
    pub fn stop(&self, own: Option<Stop>) -> Option<Stop> {
        if let Some(own) = own {
            let request = if own == Stop::TimeLimit { Request::TimeLimit } else { Request::Cancel };
            self.requested[request as usize].store(true, Relaxed);
        }
        // The first agreed request counts. A failure stops the work as a cancellation does.
        let first = self.agreed.iter().position(|agreed| agreed.load(Relaxed))?;
        Some(if first == Request::TimeLimit as usize { Stop::TimeLimit } else { Stop::Cancelled })
    }

    /// Ends a call into the library: returns `outcome`, or an error on every rank if any has failed. Clears the
    /// requests to stop for the next call.
    pub fn finish<T>(&self, outcome: Result<T>) -> Result<T> {
        self.reduce(&mut [], Reduction::Max);
        let has_failed = self.has_failed();
        self.requested.iter().chain(&self.agreed).for_each(|flag| flag.store(false, Relaxed));
        let own = self.failure.lock().unwrap_or_else(PoisonError::into_inner).take().map_or(Ok(()), Err);
        if self.is_broken.swap(false, Relaxed) {
            return own.and(outcome);
        }
        if has_failed { self.ranks.agree(own).and(outcome) } else { outcome }
    }
}
