//! Which bones have been used with a ship, once their flows are forgotten.

use std::collections::BTreeMap;

use mesa_wire::{Rank, Ship};
use serde::{Deserialize, Serialize};

use super::Flows;
use crate::node::Node;
use crate::records::{Kind, Record};

/// A ship numbers its flows 0, 4, 8 and so on.
pub(super) const BONE_STEP: u64 = 4;

/// A peer that leaves more gaps than this between its closed bones can open no more flows.
const MAX_CLOSED_RUNS: usize = 8192;

/// Once this many ships' bones are on record, a new comet can open no flow.
const MAX_SHIPS_WITH_COMETS: usize = 262_144;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Bones {
    /// Our next bone. It never goes back, even after a breach, so no path is ever used twice.
    pub(super) next_own: u64,
    /// The peer's closed bones, as the first and last of each run.
    closed: BTreeMap<u64, u64>,
}

impl Record for Bones {
    const KIND: Kind = Kind::Bones;
    type Key = Ship;
}

impl Bones {
    pub(super) fn is_closed(&self, bone: u64) -> bool {
        self.closed.range(..=bone).next_back().is_some_and(|(_, &last)| bone <= last)
    }

    fn close(&mut self, bone: u64) {
        let last =
            bone.checked_add(BONE_STEP).and_then(|next| self.closed.remove(&next)).unwrap_or(bone);
        let before =
            self.closed.range(..bone).next_back().filter(|&(_, &end)| end + BONE_STEP == bone);
        self.closed.insert(before.map_or(bone, |(&first, _)| first), last);
    }
}

impl Flows {
    /// Whether another closed bone of this ship could be remembered.
    pub(super) fn can_remember_bone(&self, ship: Ship) -> bool {
        match self.bones.get(&ship) {
            Some(bones) => bones.closed.len() < MAX_CLOSED_RUNS,
            None => ship.rank() != Rank::Comet || self.bones.len() < MAX_SHIPS_WITH_COMETS,
        }
    }
}

impl Node {
    pub(super) fn take_bone(&mut self, ship: Ship) -> u64 {
        let bones = self.flows.bones.entry(ship).or_default();
        bones.next_own += BONE_STEP;
        self.records.put(&ship, bones);
        bones.next_own - BONE_STEP
    }

    pub(super) fn close_bone(&mut self, ship: Ship, bone: u64) {
        let bones = self.flows.bones.entry(ship).or_default();
        bones.close(bone);
        self.records.put(&ship, bones);
    }

    /// After a breach, a peer counts its bones from zero again.
    pub(super) fn reopen_bones(&mut self, only: Option<Ship>) {
        for (ship, bones) in
            self.flows.bones.iter_mut().filter(|(ship, _)| only.is_none_or(|only| only == **ship))
        {
            bones.closed.clear();
            self.records.put(ship, bones);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bones_closed_in_any_order_end_as_one_run() {
        let mut order: Vec<u64> = (0..100).map(|index| index * BONE_STEP).collect();
        fastrand::Rng::with_seed(6).shuffle(&mut order);
        let mut bones = Bones::default();
        for (count, &bone) in order.iter().enumerate() {
            bones.close(bone);
            assert!(
                order
                    .iter()
                    .enumerate()
                    .all(|(index, &bone)| bones.is_closed(bone) == (index <= count))
            );
        }
        assert_eq!(bones.closed, BTreeMap::from([(0, 99 * BONE_STEP)]));
    }
}
