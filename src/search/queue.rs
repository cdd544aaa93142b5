//! The open parts of a search, lowest bound first, with a count of their memory.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

struct Entry<T> {
    bound: f64,
    /// Breaks ties, the oldest first, so that the order does not depend on the heap's.
    serial: usize,
    bytes: usize,
    item: T,
}

pub(crate) struct Queue<T> {
    heap: BinaryHeap<Entry<T>>,
    pushed: usize,
    bytes: usize,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { heap: BinaryHeap::new(), pushed: 0, bytes: 0 }
    }
}

impl<T> Queue<T> {
    /// `bytes` is what the item holds on the heap.
    pub fn push(&mut self, bound: f64, bytes: usize, item: T) {
        let bytes = bytes + 2 * size_of::<Entry<T>>();
        self.heap.push(Entry { bound, serial: self.pushed, bytes, item });
        self.pushed += 1;
        self.bytes += bytes;
    }

    pub fn pop(&mut self) -> Option<(f64, T)> {
        let entry = self.heap.pop()?;
        self.bytes -= entry.bytes;
        Some((entry.bound, entry.item))
    }

    /// The lowest bound. Infinite if nothing is open.
    pub fn least(&self) -> f64 {
        self.heap.peek().map_or(f64::INFINITY, |entry| entry.bound)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.heap.iter().map(|entry| &entry.item)
    }
}

impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.bound.total_cmp(&self.bound).then(other.serial.cmp(&self.serial))
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.serial == other.serial
    }
}

impl<T> Eq for Entry<T> {}
