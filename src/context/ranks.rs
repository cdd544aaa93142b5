//! Vectors that are spread over several processes, or *ranks*. The caller's one function reduces numbers over them.
//!
//! Everything small is repeated on each rank, so every branch must hang on reduced values alone. What a single rank learns (a
//! failure, its clock, its observer) is only a *wish*, which rides on the next reduction. From then on all ranks know it.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use crate::error::{Error, Failure, Result};
use crate::solution::Stop;

/// The bytes of a message that the other ranks are told.
const MESSAGE: usize = 300;

/// How numbers are combined over the ranks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reduction {
    /// Their sum.
    Sum,
    /// The greatest.
    Max,
}

type Reduce = dyn Fn(&mut [f64], Reduction) -> Result<(), Failure> + Send + Sync;

/// The processes that share a solve. Each passes its own rows of every vector, and an operator on those.
///
/// All must make the same calls, with the same settings but for the time limit and the observer. They all get the same result,
/// or all get an error.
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
    rank: usize,
    size: usize,
    reduce: Arc<Reduce>,
}

impl Ranks {
    /// This process is number `rank` of `size`, and its rows follow those of the ranks before it. `reduce` replaces each number
    /// by its reduction, with the same bits on every rank. It is called on the caller's thread alone.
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

    fn reduce(&self, values: &mut [f64], reduction: Reduction) -> Result<()> {
        (self.reduce)(values, reduction).map_err(Error::from_failure)
    }

    /// Makes one rank's error an error on all. Every rank must call it.
    ///
    /// # Errors
    /// This rank's own, or else the message of the first rank that has one.
    pub fn agree<T>(&self, outcome: Result<T>) -> Result<T> {
        let mut last_to_first = [if outcome.is_err() { (self.size - self.rank) as f64 } else { 0.0 }];
        self.reduce(&mut last_to_first, Reduction::Max)?;
        if last_to_first[0] == 0.0 {
            return outcome;
        }
        let first = self.size.saturating_sub(last_to_first[0] as usize);
        let mut letters = [0.0; MESSAGE + 1];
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

    /// Refuses `what` unless it is the same on every rank.
    pub(crate) fn check_same(&self, item: &str, what: impl fmt::Debug) -> Result<()> {
        let mut hasher = DefaultHasher::new();
        format!("{what:?}").hash(&mut hasher);
        let hash = (hasher.finish() >> 12) as f64;
        let mut ends = [hash, -hash];
        self.reduce(&mut ends, Reduction::Max)?;
        if ends[0] == -ends[1] {
            Ok(())
        } else {
            Err(Error::invalid(item, "differ between the ranks; they must be the same"))
        }
    }
}

impl fmt::Debug for Ranks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ranks").field("rank", &self.rank).field("size", &self.size).finish()
    }
}

/// The refusal of something that the ranks cannot share.
pub(crate) fn needs_one_process(item: &str, what: impl fmt::Display) -> Error {
    Error::invalid(item, format!("{what} needs the whole problem in one process, and cannot run across ranks"))
}

#[derive(Clone, Copy)]
enum Wish {
    Failure,
    TimeLimit,
    Cancel,
}

const WISHES: usize = 3;

/// How the rows are shared, and what the ranks wish and have agreed.
pub(crate) struct Partition {
    pub ranks: Ranks,
    /// This rank's first row, all the rows, and the most that a rank has.
    pub first: usize,
    pub rows: usize,
    pub largest: usize,
    wished: [AtomicBool; WISHES],
    agreed: [AtomicBool; WISHES],
    /// This rank's own.
    failure: Mutex<Option<Error>>,
    /// Whether a reduction has failed. No other is tried.
    is_broken: AtomicBool,
}

impl Partition {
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
            wished: Default::default(),
            agreed: Default::default(),
            failure: Mutex::default(),
            is_broken: AtomicBool::new(false),
        })
    }

    pub fn reduce(&self, values: &mut [f64], reduction: Reduction) {
        if self.is_broken.load(Relaxed) {
            return;
        }
        let mut message = values.to_vec();
        message.extend(self.wished.iter().map(|wish| f64::from(wish.load(Relaxed))));
        if let Err(error) = self.ranks.reduce(&mut message, reduction) {
            self.fail(error);
            self.is_broken.store(true, Relaxed);
            return self.agreed[Wish::Failure as usize].store(true, Relaxed);
        }
        let (reduced, wishes) = message.split_at(values.len());
        values.copy_from_slice(reduced);
        self.agreed.iter().zip(wishes).for_each(|(agreed, &wish)| agreed.store(wish > 0.0, Relaxed));
    }

    /// Keeps this rank's first failure, until the others know of it.
    pub fn fail(&self, error: Error) {
        // What follows an agreed failure is its consequence.
        if !self.has_failed() {
            self.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
            self.wished[Wish::Failure as usize].store(true, Relaxed);
        }
    }

    pub fn has_failed(&self) -> bool {
        self.agreed[Wish::Failure as usize].load(Relaxed)
    }

    /// Passes on this rank's reason to stop, if any, and returns the one that all have agreed on.
    pub fn stop(&self, own: Option<Stop>) -> Option<Stop> {
        if let Some(own) = own {
            self.wished[if own == Stop::TimeLimit { Wish::TimeLimit } else { Wish::Cancel } as usize]
                .store(true, Relaxed);
        }
        let stops =
            [(Wish::Failure, Stop::Cancelled), (Wish::TimeLimit, Stop::TimeLimit), (Wish::Cancel, Stop::Cancelled)];
        stops.into_iter().find(|&(wish, _)| self.agreed[wish as usize].load(Relaxed)).map(|(_, stop)| stop)
    }

    /// Ends a call on all ranks alike, and clears the wishes for the next.
    pub fn finish<T>(&self, outcome: Result<T>) -> Result<T> {
        self.reduce(&mut [], Reduction::Max);
        let has_failed = self.has_failed();
        self.wished.iter().chain(&self.agreed).for_each(|flag| flag.store(false, Relaxed));
        let own = self.failure.lock().unwrap_or_else(PoisonError::into_inner).take().map_or(Ok(()), Err);
        if self.is_broken.swap(false, Relaxed) {
            return own.and(outcome);
        }
        if has_failed { self.ranks.agree(own).and(outcome) } else { outcome }
    }
}
