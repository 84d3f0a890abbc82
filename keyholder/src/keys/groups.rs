//! Group keys: our own, and those that other ships have granted.

use std::ops::RangeInclusive;

use mesa_wire::{Path, Ship};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Keys;
use crate::crypto::Key;
use crate::error::{Failure, Result};
use crate::records::{Kind, Record};
use crate::runtime::Runtime;

const MAX_GROUPS: usize = 65_536;
/// Our keys are granted under this, and then the number of the group.
pub(crate) const GRANT_PREFIX: &str = "/mesa/group/";

impl Record for Key {
    const KIND: Kind = Kind::GroupKey;
    type Key = (Ship, u64);
}

/// The rest of a key of 64 bytes. Mesa takes no notice of it, but Fine does.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct SecondHalf(Key);

impl Record for SecondHalf {
    const KIND: Kind = Kind::SecondHalf;
    type Key = (Ship, u64);
}

/// The fingerprint of a key of our own that was removed. Its grants are bound for ever, so its
/// number can take no other key.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct RemovedGroup([u8; 16]);

impl Record for RemovedGroup {
    const KIND: Kind = Kind::RemovedGroup;
    type Key = u64;
}

impl Keys {
    /// Whether `path` is where a key of ours was granted before it was removed.
    pub(crate) fn is_void_grant(&self, path: &Path) -> bool {
        let group = path
            .as_str()
            .strip_prefix(GRANT_PREFIX)
            .and_then(|rest| rest.split('/').next()?.parse().ok());
        group.is_some_and(|group| {
            self.removed_groups.contains_key(&group)
                && !self.groups.contains_key(&(self.identity.ship, group))
        })
    }

    pub(crate) fn list_groups(&self) -> Vec<(Ship, u64)> {
        self.groups.keys().copied().collect()
    }

    pub(crate) fn group(&self, ship: Ship, group: u64) -> Result<&Key> {
        self.groups.get(&(ship, group)).ok_or_else(|| {
            let step =
                if ship == self.identity.ship { "create" } else { "fetch` or `mesa group add" };
            failure!(
                UnknownGroup,
                "this node has no key for group {group} of {ship}; use `mesa group {step}`"
            )
        })
    }

    /// A group key, with its second half if it has one.
    pub(crate) fn whole_group(&self, ship: Ship, group: u64) -> Option<Zeroizing<Vec<u8>>> {
        let rest = self.second_halves.get(&(ship, group)).map_or(&[][..], |half| half.0.expose());
        Some([self.groups.get(&(ship, group))?.expose(), rest].concat().into())
    }

    pub(crate) fn create_group(&mut self, runtime: &mut Runtime, group: u64) -> Result<()> {
        let mut key = Zeroizing::new([0; 32]);
        self.entropy.fill(&mut *key);
        self.add_group(runtime, self.ship(), group, *key)
    }

    pub(crate) fn add_group(
        &mut self,
        runtime: &mut Runtime,
        ship: Ship,
        group: u64,
        key: [u8; 32],
    ) -> Result<()> {
        let key = Key::from_bytes(key);
        let removed = self.removed_groups.get(&group).filter(|_| ship == self.ship());
        if removed.is_some_and(|removed| *removed != RemovedGroup(key.fingerprint())) {
            bail!(Taken, "group {group} once had another key; pick another number");
        }
        match self.groups.get(&(ship, group)) {
            Some(old) if *old == key => {}
            Some(_) => return Err(taken(ship, group)),
            None if self.groups.len() >= MAX_GROUPS => {
                bail!(Limit, "the node already holds {MAX_GROUPS} group keys; remove some");
            }
            None => {
                runtime.put(&(ship, group), &key);
                self.groups.insert((ship, group), key);
            }
        }
        Ok(())
    }

    pub(crate) fn add_long_group(
        &mut self,
        runtime: &mut Runtime,
        ship: Ship,
        group: u64,
        key: &[u8; 64],
    ) -> Result<()> {
        let half = |start: usize| std::array::from_fn(|index| key[start + index]);
        let second = SecondHalf(Key::from_bytes(half(32)));
        if self.second_halves.get(&(ship, group)).is_some_and(|old| *old != second) {
            return Err(taken(ship, group));
        }
        self.add_group(runtime, ship, group, half(0))?;
        runtime.put(&(ship, group), &second);
        self.second_halves.insert((ship, group), second);
        Ok(())
    }

    pub(crate) fn remove_group(
        &mut self,
        runtime: &mut Runtime,
        ship: Ship,
        group: u64,
    ) -> Result<()> {
        let removed = RemovedGroup(self.group(ship, group)?.fingerprint());
        self.forget_groups(runtime, (ship, group)..=(ship, group));
        if ship == self.ship() {
            runtime.put(&group, &removed);
            self.removed_groups.insert(group, removed);
        }
        Ok(())
    }

    /// A ship that has breached may be someone else now, and its groups are not the old ones.
    pub(super) fn remove_groups_of(&mut self, runtime: &mut Runtime, ship: Ship) {
        self.forget_groups(runtime, (ship, 0)..=(ship, u64::MAX));
    }

    fn forget_groups(&mut self, runtime: &mut Runtime, ids: RangeInclusive<(Ship, u64)>) {
        for (id, _) in self.groups.extract_if(ids, |_, _| true) {
            runtime.remove::<Key>(&id);
            if self.second_halves.remove(&id).is_some() {
                runtime.remove::<SecondHalf>(&id);
            }
        }
    }
}

fn taken(ship: Ship, group: u64) -> Failure {
    failure!(
        Taken,
        "group {group} of {ship} already has another key; pick another number, or remove that one first"
    )
}
