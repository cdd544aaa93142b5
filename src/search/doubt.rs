//! What discarded minimisers cost the bound.
//!
//! A search discards a face's computed minimiser when that violates a constraint, and turns to the smaller faces. The true
//! minimiser, whose value is up to an error E lower, may be feasible all the same. The path between the two then crosses
//! a constraint, at a value no higher than the computed one. So if the smaller faces give the bound B, the face has
//!
//! ```text
//! max(the minimiser's own bound, B − E).
//! ```
//!
//! Once B exceeds the computed value by 2E there is no such crossing, and nothing is charged. That argument needs the
//! solver to have told the face's minimisers apart. Where E is larger than the gap allows, it is charged whatever B is.

use super::best_first::Queue;

/// One discarded minimiser.
#[derive(Clone, Copy)]
struct Discarded {
    bound: f64,
    error: f64,
}

impl Discarded {
    /// The highest B at which its error is charged.
    fn reach(self) -> f64 {
        self.bound + 3.0 * self.error
    }

    fn charge(self, bound: f64) -> f64 {
        bound.min(self.bound.max(bound - self.error))
    }
}

pub(super) struct Doubts {
    /// The accurate minimisers whose bounds the search has not reached.
    ahead: Queue<Discarded>,
    /// Those that it has reached and not left behind, by falling reach.
    near: Vec<Discarded>,
    /// The least bound and the greatest error among the inaccurate ones.
    inaccurate: Discarded,
}

impl Doubts {
    pub fn new() -> Self {
        Self { ahead: Queue::default(), near: Vec::new(), inaccurate: Discarded { bound: f64::INFINITY, error: 0.0 } }
    }

    /// Notes a discarded minimiser, which `is_inaccurate` if its error is larger than the gap allows.
    pub fn add(&mut self, bound: f64, error: f64, is_inaccurate: bool) {
        if is_inaccurate {
            self.inaccurate =
                Discarded { bound: self.inaccurate.bound.min(bound), error: self.inaccurate.error.max(error) };
        } else if error > 0.0 {
            self.ahead.push(bound, 0, Discarded { bound, error });
        }
    }

    /// What is left of a `bound` that disregards the discarded minimisers. `proved` is a bound that is known already.
    pub fn charge(&mut self, bound: f64, proved: f64) -> f64 {
        while self.ahead.least() < bound {
            self.near.extend(self.ahead.pop().map(|(_, discarded)| discarded));
        }
        self.near.retain(|discarded| discarded.reach() >= proved);
        self.near.sort_by(|a, b| b.reach().total_cmp(&a.reach()));
        let charge = |bound: f64, near: &Discarded| if bound <= near.reach() { near.charge(bound) } else { bound };
        self.near.iter().fold(self.inaccurate.charge(bound), charge)
    }

    pub fn bytes(&self) -> usize {
        self.ahead.bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_accurate_minimiser_is_charged_only_near_its_value() {
        let mut doubts = Doubts::new();
        doubts.add(-1.0, 0.25, false);
        let charged = [-2.0, -0.875, -0.5, 0.0].map(|bound| doubts.charge(bound, f64::NEG_INFINITY));
        assert_eq!(charged, [-2.0, -1.0, -0.75, 0.0]);
    }

    #[test]
    fn an_inaccurate_minimiser_is_always_charged() {
        let mut doubts = Doubts::new();
        doubts.add(-1.0, 0.25, true);
        assert_eq!(doubts.charge(8.0, 0.0), 7.75);
    }
}
