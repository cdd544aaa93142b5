//! Best-first branch and bound.
//!
//! One loop serves the tree of faces and the spatial search, which supply the nodes' bounds and children.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::SearchState;
use crate::Stop;
use crate::error::Result;

/// A tree that [`explore`] can search. Its bounds may be in units of its own.
pub(crate) trait Branching<'a> {
    /// One open part of the feasible set.
    type Node;
    /// The word that progress reports show for this search.
    const PHASE: &'static str;

    /// The search state, with the incumbent and the bound of the whole problem, and this tree's queue of open nodes.
    fn state_and_queue(&mut self) -> (&mut SearchState<'a>, &mut Queue<Self::Node>);

    /// Converts a lower bound from this tree's units to those of the [`SearchState`].
    fn bound_on_objective(&self, bound: f64) -> f64 {
        bound
    }

    /// The pruning threshold: a node whose lower bound is at least this is not expanded.
    fn cutoff(&self) -> f64;

    /// Whether the search may end although some nodes lie below the cutoff.
    fn is_finished(&self) -> bool;

    /// The bytes that the tree holds beside its open nodes.
    fn other_bytes(&self) -> usize {
        0
    }

    /// The most nodes that are expanded together.
    fn batch_size(&self) -> usize {
        1
    }

    /// Bounds a batch of nodes, each given with the bound that it inherited, and queues their children. `Break` ends
    /// the search.
    fn expand(&mut self, nodes: Vec<(f64, Self::Node)>) -> Result<ControlFlow<()>>;
}

/// Expands the nodes of lowest bound, and keeps the state's lower bound up to date. Returns true if the search came to
/// its natural end, and false if a limit or [`Branching::expand`] stopped it.
pub(crate) fn explore<'a, T: Branching<'a>>(tree: &mut T) -> Result<bool> {
    let monitor = &tree.state_and_queue().0.hessian.context.monitor;
    loop {
        let least_bound = tree.state_and_queue().1.least_bound();
        let bound = tree.bound_on_objective(least_bound);
        tree.state_and_queue().0.update_bound(bound);
        monitor.show(|now| (now.phase, now.residual_ratio) = (T::PHASE, None));
        if monitor.halted() {
            return Ok(false);
        }
        let (cutoff, batch_size, other_bytes) = (tree.cutoff(), tree.batch_size(), tree.other_bytes());
        if least_bound >= cutoff || tree.is_finished() {
            return Ok(true);
        }
        let (state, queue) = tree.state_and_queue();
        if !state.has_memory(queue.bytes + other_bytes) {
            monitor.note_shortfall(Stop::MemoryLimit);
            return Ok(false);
        }
        let mut batch = Vec::from_iter(queue.pop());
        while batch.len() < batch_size && queue.least_bound() < cutoff {
            batch.extend(queue.pop());
        }
        if batch.is_empty() || tree.expand(batch)?.is_break() {
            return Ok(false);
        }
    }
}

/// The open nodes of a tree, lowest bound first, with a count of their memory.
pub(crate) struct Queue<T> {
    /// Each node's bound, its bytes and the node itself. The key is the bound's rank among the doubles, and then the
    /// number of earlier pushes, so that of equal bounds the oldest comes first.
    nodes: BTreeMap<(i64, usize), (f64, usize, T)>,
    /// The number of nodes ever pushed.
    pushed: usize,
    /// The memory counted for the nodes now in the queue.
    pub bytes: usize,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { nodes: BTreeMap::new(), pushed: 0, bytes: 0 }
    }
}

impl<T> Queue<T> {
    /// Adds a node with its lower bound. `bytes` is the memory that `item` owns on the heap.
    pub fn push(&mut self, bound: f64, bytes: usize, item: T) {
        // The bits of a double rise with its magnitude, so those of a negative one are reversed.
        let magnitude = bound.abs().to_bits() as i64;
        let rank = if bound.is_sign_negative() { !magnitude } else { magnitude };
        // A B-tree may be only half full.
        let bytes = bytes + 2 * size_of::<((i64, usize), (f64, usize, T))>();
        self.nodes.insert((rank, self.pushed), (bound, bytes, item));
        self.pushed += 1;
        self.bytes += bytes;
    }

    /// Removes the node of lowest bound, and returns that bound and the node.
    pub fn pop(&mut self) -> Option<(f64, T)> {
        let (_, (bound, bytes, item)) = self.nodes.pop_first()?;
        self.bytes -= bytes;
        Some((bound, item))
    }

    /// The lowest bound of any open node. Infinite if the queue is empty.
    pub fn least_bound(&self) -> f64 {
        self.nodes.values().next().map_or(f64::INFINITY, |(bound, ..)| *bound)
    }

    /// The open nodes, lowest bound first.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.nodes.values().map(|(.., item)| item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_leave_by_rising_bound_and_the_oldest_first() {
        let mut queue = Queue::default();
        let bounds = [1.0, -1e-300, f64::INFINITY, -2.0, 0.0, f64::NEG_INFINITY, -2.0, 1e-300];
        bounds.into_iter().enumerate().for_each(|(place, bound)| queue.push(bound, 8, place));
        let order: Vec<usize> = std::iter::from_fn(|| queue.pop()).map(|(_, place)| place).collect();
        assert_eq!((order, queue.bytes), (vec![5, 3, 6, 1, 4, 7, 0, 2], 0));
    }
}
