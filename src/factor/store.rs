//! Room for the sparse factors of all open faces. The analysis brings room for one, and a second is leased if it fits. A face
//! whose room was taken makes its factor again when it next needs it.

use crate::context::memory::{Allowance, Lease, is_available};

/// That of a search's root, and that of the face in hand.
const MOST_ROOMS: usize = 2;

#[derive(Default)]
pub(crate) struct FactorStore {
    /// Each with its owner. Owners are numbered from 1, in the order in which they came.
    rooms: Vec<(usize, Vec<f64>, Option<Lease>)>,
    owners: usize,
}

impl FactorStore {
    pub(crate) fn new_owner(&mut self) -> usize {
        self.owners += 1;
        self.owners
    }

    pub(crate) fn get(&self, owner: usize) -> Option<&[f64]> {
        self.rooms.iter().find(|room| room.0 == owner && !room.1.is_empty()).map(|room| &room.1[..])
    }

    /// The owner's room, a new one of these `bytes`, or else that of the youngest other owner.
    pub(crate) fn take(&mut self, owner: usize, bytes: usize, memory: &Allowance) -> &mut Vec<f64> {
        if self.rooms.iter().all(|room| room.0 != owner) {
            let lease = memory
                .take(bytes)
                .filter(|_| (1..MOST_ROOMS).contains(&self.rooms.len()) && is_available(2.0 * bytes as f64));
            if self.rooms.is_empty() || lease.is_some() {
                self.rooms.push((owner, Vec::new(), lease));
            }
        }
        let preference = |at: &usize| (self.rooms[*at].0 == owner, self.rooms[*at].0);
        let at = (0..self.rooms.len()).max_by_key(preference).unwrap_or(0);
        self.rooms[at].0 = owner;
        &mut self.rooms[at].1
    }
}
