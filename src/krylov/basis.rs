//! Storage for Krylov vectors, within the allowance.
//!
//! Touching fresh memory costs as much as the product that fills it, so long vectors go into slabs of huge pages, where
//! the system has them. Slabs are kept when the basis is cleared.

use memmap2::MmapMut;

use crate::context::memory::{Allowance, Lease};

/// Slabs double in size up to this many bytes.
const LARGEST_SLAB: usize = 16 << 20;
const HUGE_PAGE: usize = 2 << 20;
/// Slabs from this size on are mapped.
const MAPPED_SLAB: usize = HUGE_PAGE / 2;
const FIRST_SLOTS: usize = 16;

enum Slab {
    Heap(Vec<f64>),
    Mapped(MmapMut),
}

#[derive(Default)]
pub(super) struct Basis {
    dim: usize,
    slabs: Vec<(Slab, Lease)>,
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
        let all: &[f64] = match &self.slabs[slab].0 {
            Slab::Heap(values) => values,
            Slab::Mapped(bytes) => bytemuck::cast_slice(bytes),
        };
        &all[offset..offset + self.dim]
    }

    /// The place for one more vector, if there is memory for it.
    pub fn push(&mut self, memory: &Allowance) -> Option<&mut [f64]> {
        if self.len == self.places.len() {
            self.grow(memory)?;
        }
        let (slab, offset) = self.places[self.len];
        self.len += 1;
        let all: &mut [f64] = match &mut self.slabs[slab].0 {
            Slab::Heap(values) => values,
            Slab::Mapped(bytes) => bytemuck::cast_slice_mut(bytes),
        };
        Some(&mut all[offset..offset + self.dim])
    }

    fn grow(&mut self, memory: &Allowance) -> Option<()> {
        let each = self.dim * size_of::<f64>();
        let count = self.len.max(FIRST_SLOTS).min(LARGEST_SLAB.div_ceil(each)).min(memory.left() / each);
        let lease = memory.take(count * each).filter(|_| count > 0)?;
        let slab = if count * each < MAPPED_SLAB {
            Slab::Heap(vec![0.0; count * self.dim])
        } else {
            let map = MmapMut::map_anon((count * each).next_multiple_of(HUGE_PAGE)).ok()?;
            // A refusal only costs time.
            #[cfg(target_os = "linux")]
            let _ = map.advise(memmap2::Advice::HugePage);
            Slab::Mapped(map)
        };
        self.places.extend((0..count).map(|k| (self.slabs.len(), k * self.dim)));
        self.slabs.push((slab, lease));
        Some(())
    }
}
