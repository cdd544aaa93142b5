//! Storage for Krylov vectors, within the allowance. They lie in slabs, which are kept when the basis is cleared.

use crate::context::Context;
use crate::context::buffer::Buffer;
use crate::context::memory::{Lease, WORK_VECTORS, vector_bytes};

/// Slabs double in size up to this many bytes.
const LARGEST_SLAB: usize = 16 << 20;
/// Up to this many bytes are left free for the allocator's own ends.
const SPARE: usize = 64 << 20;
const FIRST_SLOTS: usize = 16;

#[derive(Default)]
pub(super) struct Basis {
    dim: usize,
    slabs: Vec<(Buffer, Lease)>,
    /// The slab and the offset of each place.
    places: Vec<(usize, usize)>,
    len: usize,
}

impl Basis {
    /// Empties the basis for vectors of length `dim`.
    pub fn clear(&mut self, dim: usize) {
        if dim != self.dim {
            *self = Self { dim, ..Self::default() };
        }
        self.len = 0;
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, index: usize) -> &[f64] {
        let (slab, offset) = self.places[index];
        &self.slabs[slab].0[offset..offset + self.dim]
    }

    /// The place for one more vector, if there is memory for it.
    pub fn push(&mut self, context: &Context) -> Option<&mut [f64]> {
        if self.len == self.places.len() {
            self.grow(context)?;
        }
        let (slab, offset) = self.places[self.len];
        self.len += 1;
        Some(&mut self.slabs[slab].0[offset..offset + self.dim])
    }

    fn grow(&mut self, Context { space, memory, .. }: &Context) -> Option<()> {
        // All ranks must store the same vectors.
        let each = space.largest_share(self.dim) * size_of::<f64>();
        let count = self.len.max(FIRST_SLOTS).min(LARGEST_SLAB.div_ceil(each)).min(memory.left() / each);
        // The rest of the solve comes first.
        let has_room = || {
            space.is_available(
                (count * each) as f64 + vector_bytes(WORK_VECTORS, self.dim) + (self.len * each).min(SPARE) as f64,
            )
        };
        let lease = memory.take(count * each).filter(|_| count > 0 && has_room())?;
        let slab = Buffer::try_zeros(count * self.dim);
        let slab = space.on_all_ranks(slab.is_some()).then_some(slab)??;
        self.places.extend((0..count).map(|k| (self.slabs.len(), k * self.dim)));
        self.slabs.push((slab, lease));
        Some(())
    }
}
