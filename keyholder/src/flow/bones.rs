//! Which bones have been used with a ship, once their flows are forgotten.

use std::collections::BTreeMap;

use mesa_wire::Ship;
use serde::{Deserialize, Serialize};

use super::{FlowCx, FlowId, Flows};
use crate::records::{Kind, Record};

/// A ship numbers its flows 0, 4, 8 and so on.
pub(super) const BONE_STEP: u64 = 4;

/// A peer that leaves more gaps than this between its closed bones can open no more flows.
const MAX_CLOSED_RUNS: usize = 8192;

/// A ship's bones start from zero, and stay below this until its pier is out of date.
const FIRST_ERA_END: u64 = 1 << 32;
/// It then moves on by a random number of eras, each this long and with its last bone for pings.
const ERA_BONES: u64 = 1 << 24;
const MAX_ERAS_A_LEAP: u64 = 1 << 22;
/// A peer can make us leap, but not past this.
const MAX_LEAPT_BONE: u64 = 1 << 60;
/// Far from the bones that count up from zero, so that pings never renumber a host's flows.
const FIRST_PING_BONE: u64 = 4_000_000_000;

#[derive(Serialize, Deserialize)]
pub(super) struct BoneFloor(pub(super) u64);

impl Record for BoneFloor {
    const KIND: Kind = Kind::BoneFloor;
    type Key = ();
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Bones {
    /// Our next bone. It never goes back, even after a breach, so no path is ever used twice.
    pub(super) next_own: u64,
    /// The peer's closed bones, as the first and last of each run.
    pub(super) closed: BTreeMap<u64, u64>,
    /// Whether this run knows that no other copy of the pier has used `next_own`.
    #[serde(skip)]
    pub(super) is_current: bool,
    /// Whether the ship is known not to be away.
    #[serde(skip)]
    pub(super) is_recalled: bool,
}

impl Record for Bones {
    const KIND: Kind = Kind::Bones;
    type Key = Ship;
}

pub(super) fn is_ping_bone(bone: u64) -> bool {
    bone == FIRST_PING_BONE || bone >= FIRST_ERA_END && bone % ERA_BONES == ERA_BONES - BONE_STEP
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
    pub(super) fn ping_bone(&self, ship: Ship) -> u64 {
        match self.next_bone(ship) {
            ..FIRST_ERA_END => FIRST_PING_BONE,
            next => (next / ERA_BONES + 1) * ERA_BONES - BONE_STEP,
        }
    }

    pub(super) fn are_bones_current(&self, ship: Ship) -> bool {
        self.are_new_bones_free || self.bones.get(&ship).is_some_and(|bones| bones.is_current)
    }

    pub(super) fn note_bones_current(&mut self, ship: Ship) {
        self.bones.entry(ship).and_modify(|bones| bones.is_current = true);
    }

    /// Whether the pier has ever been found to be a copy, or to be out of date with this ship.
    pub(super) fn has_left_bones(&self, ship: Ship) -> bool {
        self.next_bone(ship) >= FIRST_ERA_END
    }

    /// Whether one of our flows was opened before the pier was last copied.
    pub(crate) fn predates_copy(&self, id: FlowId) -> bool {
        id.bone < self.bone_floor
    }

    fn next_bone(&self, ship: Ship) -> u64 {
        self.bones.get(&ship).map_or(0, |bones| bones.next_own).max(self.bone_floor)
    }

    /// Whether another closed bone of this ship could be remembered.
    pub(super) fn can_remember_bone(&self, ship: Ship) -> bool {
        self.bones.get(&ship).is_none_or(|bones| bones.closed.len() < MAX_CLOSED_RUNS)
    }
}

impl FlowCx<'_> {
    pub(super) fn take_bone(&mut self, ship: Ship) -> u64 {
        let next = self.flows.next_bone(ship);
        let bone = if next == self.flows.ping_bone(ship) { next + BONE_STEP } else { next };
        let bones = self.flows.bones_of(ship);
        bones.next_own = bone + BONE_STEP;
        self.runtime.put(&ship, bones);
        bone
    }

    /// Another copy of the pier has used this bone, and so perhaps those that are next.
    pub(super) fn leave_bones(&mut self, ship: Ship, used: u64) {
        let next = self.flows.next_bone(ship);
        let has_left = next >= FIRST_ERA_END && used / ERA_BONES < next / ERA_BONES;
        if has_left && self.flows.are_bones_current(ship) {
            return;
        }
        let next_own = if next < MAX_LEAPT_BONE { self.leap_from(next) } else { next };
        let bones = self.flows.bones_of(ship);
        (bones.next_own, bones.is_current) = (next_own, true);
        self.runtime.put(&ship, bones);
    }

    pub(super) fn raise_bone_floor(&mut self) {
        let highest = self.flows.bones.values().map(|bones| bones.next_own).max().unwrap_or(0);
        self.flows.bone_floor = self.leap_from(highest.max(self.flows.bone_floor));
        self.flows.are_new_bones_free = true;
        self.runtime.put(&(), &BoneFloor(self.flows.bone_floor));
    }

    /// Two copies of one pier know nothing of each other, so each goes its own way by chance.
    fn leap_from(&mut self, bone: u64) -> u64 {
        let eras = 1 + self.keys.random() % MAX_ERAS_A_LEAP;
        (bone.max(FIRST_ERA_END) / ERA_BONES + eras) * ERA_BONES
    }

    pub(super) fn close_bone(&mut self, ship: Ship, bone: u64) {
        let bones = self.flows.bones_of(ship);
        bones.close(bone);
        self.runtime.put(&ship, bones);
    }

    /// After a breach, a peer counts its bones from zero again.
    pub(super) fn reopen_bones(&mut self, only: Option<Ship>) {
        for (ship, bones) in
            self.flows.bones.iter_mut().filter(|(ship, _)| only.is_none_or(|only| only == **ship))
        {
            bones.closed.clear();
            self.runtime.put(ship, bones);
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
