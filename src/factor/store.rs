//! Storage for the sparse factors of all open faces. The memory for one slot is leased with the symbolic analysis, and
//! a second slot is leased if it fits. A face whose slot was taken factors its matrix again when it next needs it.

use crate::context::{Allowance, Lease, is_available};

/// The most sparse factors that are kept at once: one for the root face of a search, and one for the current face.
const MOST_SLOTS: usize = 2;

/// The few slots of memory in which the faces of a search keep their numerical sparse factors.
#[derive(Default)]
pub(super) struct FactorStore {
    /// For each slot: its owner's number, the factor's entries, and its lease on the memory allowance. The first slot
    /// needs no lease, since the symbolic analysis holds one for it.
    slots: Vec<(usize, Vec<f64>, Option<Lease>)>,
    /// The number of owners (faces) registered so far. They are numbered from 1, in the order in which they came.
    owners: usize,
}

impl FactorStore {
    /// Registers a face that will store factors, and returns its number as an owner.
    pub fn new_owner(&mut self) -> usize {
        self.owners += 1;
        self.owners
    }

    /// The entries of the factor that `owner` has stored. `None` if it has none, or another owner has taken its slot.
    pub fn get(&self, owner: usize) -> Option<&[f64]> {
        self.slots.iter().find(|slot| slot.0 == owner && !slot.1.is_empty()).map(|slot| &slot.1[..])
    }

    /// Storage for `owner` to write a factor into: the slot that it already has, or a new one of these `bytes` if that
    /// fits, or else the slot of the most recently registered owner that has one.
    pub fn take(&mut self, owner: usize, bytes: usize, memory: &Allowance) -> &mut Vec<f64> {
        if self.slots.iter().all(|slot| slot.0 != owner) {
            let may_add_slot = (1..MOST_SLOTS).contains(&self.slots.len());
            let lease = memory.take(bytes).filter(|_| may_add_slot && is_available(2.0 * bytes as f64));
            if self.slots.is_empty() || lease.is_some() {
                self.slots.push((owner, Vec::new(), lease));
            }
        }
        let preference = |at: &usize| (self.slots[*at].0 == owner, self.slots[*at].0);
        let at = (0..self.slots.len()).max_by_key(preference).unwrap_or(0);
        self.slots[at].0 = owner;
        &mut self.slots[at].1
    }
}
