//! Storage for Lanczos vectors, within the memory allowance. The vectors lie in slabs (allocations that hold many
//! vectors), which are kept for reuse when the basis is cleared.

use crate::context::{Buffer, Context, Lease, WORK_VECTORS, vector_bytes};

/// Each new slab of Lanczos vectors doubles the storage, until a slab has about this many bytes.
const LARGEST_SLAB: usize = 16 << 20;
/// A new slab must leave as many bytes free for the allocator's overhead as the stored vectors take, up to this many.
const ALLOCATOR_RESERVE: usize = 64 << 20;
/// The number of Lanczos vectors that the first slab holds, if memory allows.
const FIRST_SLOTS: usize = 16;

/// A growing list of stored Lanczos vectors of equal length.
#[derive(Default)]
pub(super) struct Basis {
    /// The number of entries of each vector, on this rank.
    dim: usize,
    /// The allocations that hold the vectors, each with its lease on the memory allowance.
    slabs: Vec<(Buffer, Lease)>,
    /// Where each vector is or will be stored: the index of its slab, and its offset in that slab.
    slots: Vec<(usize, usize)>,
    /// The number of vectors that are stored.
    len: usize,
}

impl Basis {
    /// Empties the basis, ready for vectors of length `dim`. The memory is kept if that length is unchanged.
    pub fn clear(&mut self, dim: usize) {
        if dim != self.dim {
            *self = Self { dim, ..Self::default() };
        }
        self.len = 0;
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The stored vector number `index`, counted from 0 in the order of storing.
    pub fn get(&self, index: usize) -> &[f64] {
        let (slab, offset) = self.slots[index];
        &self.slabs[slab].0[offset..offset + self.dim]
    }

    /// The storage for the next vector, which counts as stored after [`Self::push`]. `None` if there is no memory for
    /// it.
    pub fn next_slot(&mut self, context: &Context) -> Option<&mut [f64]> {
        if self.len == self.slots.len() {
            self.grow(context)?;
        }
        let (slab, offset) = self.slots[self.len];
        Some(&mut self.slabs[slab].0[offset..offset + self.dim])
    }

    /// Appends the vector that has been written to [`Self::next_slot`].
    pub fn push(&mut self) {
        self.len += 1;
    }

    /// Allocates one more slab of vectors. `None` if the allowance, or the system on any rank, lacks the memory.
    fn grow(&mut self, Context { space, memory, .. }: &Context) -> Option<()> {
        // All ranks (processes) must store the same vectors, so each counts the bytes of the rank with the most rows.
        let slot_bytes = space.largest_share(self.dim) * size_of::<f64>();
        let count = self.len.max(FIRST_SLOTS).min(LARGEST_SLAB.div_ceil(slot_bytes)).min(memory.left() / slot_bytes);
        // Besides the new slab, the system must still have memory for the solver's work vectors and for the allocator.
        let reserve = (self.len * slot_bytes).min(ALLOCATOR_RESERVE);
        let needed = (count * slot_bytes) as f64 + vector_bytes(WORK_VECTORS, self.dim) + reserve as f64;
        let lease = memory.take(count * slot_bytes).filter(|_| count > 0 && space.is_available(needed))?;
        let slab = Buffer::try_unset(count * self.dim);
        let slab = space.on_all_ranks(slab.is_some()).then_some(slab)??;
        self.slots.extend((0..count).map(|k| (self.slabs.len(), k * self.dim)));
        self.slabs.push((slab, lease));
        Some(())
    }
}
