//! The amount by which discarded minimisers, being inexact, reduce the lower bound.
//!
//! A search discards a face's computed minimiser when that violates a constraint, and turns to the smaller faces. The
//! true minimiser, whose value is up to an error E lower, may be feasible all the same. The path between the two then
//! crosses a constraint, at a value no higher than the computed one. So if the smaller faces give the bound B, the face
//! has
//!
//! ```text
//! max(the minimiser's own bound, B − E).
//! ```
//!
//! Once B exceeds the computed value by 2E there is no such crossing, and nothing is charged. That argument needs the
//! solver to have told the face's minimisers apart. Where E is larger than the gap allows, it is charged whatever B is.

use super::Queue;

/// A face's computed minimiser that the search discarded because it violates a constraint.
#[derive(Clone, Copy)]
struct Discarded {
    /// A lower bound on the value of the face's true minimiser.
    bound: f64,
    /// The error E: how far the true minimiser's value may lie below the computed one.
    error: f64,
}

impl Discarded {
    /// The highest bound B of the smaller faces that this minimiser's error E still reduces: its computed value + 2E.
    fn last_charged_bound(self) -> f64 {
        self.bound + 3.0 * self.error
    }

    /// Reduces the `bound` B of the smaller faces to min(B, max(this minimiser's own bound, B − E)).
    fn charge(self, bound: f64) -> f64 {
        bound.min(self.bound.max(bound - self.error))
    }
}

/// The discarded minimisers whose errors may still reduce the lower bound of a search.
pub(super) struct DiscardedMinimisers {
    /// The accurate minimisers whose own bounds the search's lower bound has not yet passed.
    pending: Queue<Discarded>,
    /// The accurate minimisers whose errors may reduce the current bound, by falling `last_charged_bound`.
    reached: Vec<Discarded>,
    /// The least bound and the greatest error among the minimisers whose error exceeds the allowed gap.
    inaccurate: Discarded,
}

impl DiscardedMinimisers {
    pub fn new() -> Self {
        Self {
            pending: Queue::default(),
            reached: Vec::new(),
            inaccurate: Discarded { bound: f64::INFINITY, error: 0.0 },
        }
    }

    /// Records a discarded minimiser with its lower bound and its error. It `is_inaccurate` if that error is larger
    /// than the gap allows.
    pub fn add(&mut self, bound: f64, error: f64, is_inaccurate: bool) {
        if is_inaccurate {
            self.inaccurate =
                Discarded { bound: self.inaccurate.bound.min(bound), error: self.inaccurate.error.max(error) };
        } else if error > 0.0 {
            self.pending.push(bound, 0, Discarded { bound, error });
        }
    }

    /// Reduces a lower `bound` that disregards the discarded minimisers to one that allows for their errors. `proved`
    /// is a lower bound that is already known. Minimisers that matter only below it are forgotten.
    pub fn charge(&mut self, bound: f64, proved: f64) -> f64 {
        while self.pending.least_bound() < bound {
            self.reached.extend(self.pending.pop().map(|(_, discarded)| discarded));
        }
        self.reached.retain(|discarded| discarded.last_charged_bound() >= proved);
        self.reached.sort_by(|a, b| b.last_charged_bound().total_cmp(&a.last_charged_bound()));
        let charge = |bound: f64, reached: &Discarded| {
            if bound <= reached.last_charged_bound() { reached.charge(bound) } else { bound }
        };
        self.reached.iter().fold(self.inaccurate.charge(bound), charge)
    }

    /// The memory that the pending minimisers take.
    pub fn bytes(&self) -> usize {
        self.pending.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_accurate_minimiser_is_charged_only_near_its_value() {
        let mut discarded = DiscardedMinimisers::new();
        discarded.add(-1.0, 0.25, false);
        let charged = [-2.0, -0.875, -0.5, 0.0].map(|bound| discarded.charge(bound, f64::NEG_INFINITY));
        assert_eq!(charged, [-2.0, -1.0, -0.75, 0.0]);
    }

    #[test]
    fn an_inaccurate_minimiser_is_always_charged() {
        let mut discarded = DiscardedMinimisers::new();
        discarded.add(-1.0, 0.25, true);
        assert_eq!(discarded.charge(8.0, 0.0), 7.75);
    }
}
