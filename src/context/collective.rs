//! The collective operations of a [`Space`] whose vectors are distributed over several processes, or *ranks*. In a
//! single process each of them is trivial.

use std::sync::Arc;

use super::fingerprint::Fingerprint;
use super::memory::{check_available, is_available};
use super::ranks::{Partition, Ranks, Reduction};
use super::space::{Space, any_entry};
use crate::error::{Error, Result, check_vector};

impl Space {
    /// The space in which this process holds `rows` rows of each vector. `checked` is the result of checking this
    /// process's input, and an error there becomes an error on every rank. `settings` must be equal on all ranks.
    pub fn across(
        ranks: Option<&Ranks>,
        rows: usize,
        checked: Result<()>,
        settings: impl std::fmt::Debug,
    ) -> Result<Self> {
        let Some(ranks) = ranks else { return checked.map(|()| Self::default()) };
        ranks.agree(checked)?;
        let mut space = Self::default();
        space.partition = Some(Arc::new(Partition::new(ranks, rows)?));
        space.check_same(settings).map(|()| space)
    }

    /// Fails unless `settings` prints the same on every rank.
    pub fn check_same(&self, settings: impl std::fmt::Debug) -> Result<()> {
        let item = "the settings, or the kinds, radii and offsets of the constraints";
        self.partition.as_ref().map_or(Ok(()), |partition| partition.ranks.check_same(item, settings))
    }

    /// Whether the vectors' rows are distributed over ranks (processes).
    pub fn is_distributed(&self) -> bool {
        self.partition.is_some()
    }

    /// The length of a whole vector over all ranks, given that this process holds `rows` of its rows.
    pub fn whole(&self, rows: usize) -> usize {
        self.partition.as_ref().map_or(rows, |partition| partition.rows)
    }

    /// The largest number of rows that any rank holds, given that this process holds `rows`.
    pub fn largest_share(&self, rows: usize) -> usize {
        self.partition.as_ref().map_or(rows, |partition| partition.largest)
    }

    /// The index, in a whole vector, of the first row that this process holds.
    pub fn first_row(&self) -> usize {
        self.partition.as_ref().map_or(0, |partition| partition.first)
    }

    /// The sum or the maximum over all ranks of each of this process's `values`.
    pub(super) fn reduced<const K: usize>(&self, mut values: [f64; K], reduction: Reduction) -> [f64; K] {
        if let Some(partition) = self.partition.as_ref().filter(|_| K > 0) {
            partition.reduce(&mut values, reduction);
        }
        values
    }

    /// Replaces each of this process's `values` by its sum over all ranks.
    pub fn sum_over_ranks(&self, values: &mut [f64]) {
        if let Some(partition) = self.partition.as_ref().filter(|_| !values.is_empty()) {
            partition.reduce(values, Reduction::Sum);
        }
    }

    /// The sum over all ranks of each process's `own` count.
    pub fn count(&self, own: usize) -> usize {
        self.reduced([own as f64], Reduction::Sum)[0] as usize
    }

    /// One hash of the data of all ranks, given the hash of this process's `own` data.
    pub(super) fn whole_fingerprint(&self, own: Fingerprint) -> Fingerprint {
        let Fingerprint(placed) = own.with_words(&[self.first_row() as u64]);
        // Sums of 32-bit halves are exact in a double.
        let sums = self.reduced([placed as u32, (placed >> 32) as u32].map(f64::from), Reduction::Sum);
        Fingerprint::default().with_each(&sums, |sum| sum as u64)
    }

    /// Whether `holds` is true on every rank.
    pub fn on_all_ranks(&self, holds: bool) -> bool {
        self.count(usize::from(!holds)) == 0
    }

    /// Whether every process can get `bytes` more bytes of memory from its system.
    pub fn is_available(&self, bytes: f64) -> bool {
        self.on_all_ranks(is_available(bytes))
    }

    /// Fails on every rank, naming `item`, if any process cannot get `bytes` more bytes of memory.
    pub fn check_available(&self, item: &str, bytes: f64) -> Result<()> {
        self.agree(check_available(item, bytes))
    }

    /// Returns `outcome` if it is a success on every rank, and otherwise an error on every rank.
    pub fn agree<T>(&self, outcome: Result<T>) -> Result<T> {
        let Some(partition) = &self.partition else { return outcome };
        let value = outcome.map_err(|error| partition.fail(error)).ok();
        partition.reduce(&mut [], Reduction::Max);
        value.filter(|_| !partition.has_failed()).ok_or_else(failed_elsewhere)
    }

    /// Has the caller's `callback` fill y, and refuses a result that is not finite.
    ///
    /// Telling the other ranks of a failure at once would take an extra reduction. So a rank that fails goes on with y
    /// = 0, and all ranks return an error at the first callback after the next reduction.
    pub fn call(&self, item: &str, y: &mut [f64], callback: impl FnOnce(&mut [f64]) -> Result<()>) -> Result<()> {
        if self.partition.as_ref().is_some_and(|partition| partition.has_failed()) {
            return Err(failed_elsewhere());
        }
        let is_finite = |y: &[f64]| !any_entry(y, |entry| !entry.is_finite());
        let outcome = callback(y).and_then(|()| if is_finite(y) { Ok(()) } else { check_vector(item, y, y.len()) });
        match (outcome, &self.partition) {
            (Err(error), Some(partition)) => {
                partition.fail(error);
                y.fill(0.0);
                Ok(())
            }
            (outcome, _) => outcome,
        }
    }

    /// Ends a call into the library: returns `outcome`, or the error of a rank that has failed during the call.
    pub fn finish<T>(&self, outcome: Result<T>) -> Result<T> {
        match &self.partition {
            Some(partition) => partition.finish(outcome),
            None => outcome,
        }
    }
}

/// The placeholder error that unwinds the work once some rank has failed. [`Space::finish`] puts the real error in its
/// place.
fn failed_elsewhere() -> Error {
    Error::invalid("ranks", "one of them has failed")
}
