//! Group keys: keeping them, and handing them out as one-reader values.

use std::net::SocketAddr;

use mesa_serf_proto::host::{Audience, Content, Failure, Source, Space};
use mesa_wire::{Atom, Noun, Path, Ship};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Keys;
use crate::crypto::Key;
use crate::node::{Asker, Node};
use crate::read::Plan;
use crate::records::{Kind, Record};

const MAX_GROUPS: usize = 65_536;
const GRANT_PREFIX: &str = "/mesa/group/";
const GRANT_MARK: &str = "group-key";
const MAX_GRANT_BYTES: u64 = 1024;

impl Record for Key {
    const KIND: Kind = Kind::GroupKey;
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

    pub(crate) fn group(&self, ship: Ship, group: u64) -> Result<&Key, Failure> {
        self.groups.get(&(ship, group)).ok_or_else(|| {
            let step =
                if ship == self.identity.ship { "create" } else { "fetch` or `mesa group add" };
            Failure::new(
                "unknown-group",
                format!(
                    "this node has no key for group {group} of {ship}; use `mesa group {step}`"
                ),
            )
        })
    }
}

impl Node {
    pub(crate) fn create_group(&mut self, asker: Asker, group: u64) -> Result<(), Failure> {
        let mut key = Zeroizing::new([0; 32]);
        self.keys.entropy.fill(&mut *key);
        self.add_group(asker, self.ship(), group, *key)
    }

    pub(crate) fn add_group(
        &mut self,
        asker: Asker,
        ship: Ship,
        group: u64,
        key: [u8; 32],
    ) -> Result<(), Failure> {
        let key = Key::from_bytes(key);
        let removed = self.keys.removed_groups.get(&group).filter(|_| ship == self.ship());
        if removed.is_some_and(|removed| *removed != RemovedGroup(key.fingerprint())) {
            return Err(Failure::new(
                "taken",
                format!("group {group} once had another key; pick another number"),
            ));
        }
        match self.keys.groups.get(&(ship, group)) {
            Some(old) if *old == key => {}
            Some(_) => {
                let text = format!(
                    "group {group} of {ship} already has another key; pick another number, or remove that one first"
                );
                return Err(Failure::new("taken", text));
            }
            None if self.keys.groups.len() >= MAX_GROUPS => {
                return Err(Failure::new(
                    "limit",
                    format!("the node already holds {MAX_GROUPS} group keys; remove some"),
                ));
            }
            None => {
                self.records.put(&(ship, group), &key);
                self.keys.groups.insert((ship, group), key);
            }
        }
        self.okay_when_durable(asker);
        Ok(())
    }

    pub(crate) fn remove_group(
        &mut self,
        asker: Asker,
        ship: Ship,
        group: u64,
    ) -> Result<(), Failure> {
        let removed = RemovedGroup(self.keys.group(ship, group)?.fingerprint());
        self.keys.groups.remove(&(ship, group));
        self.records.remove::<Key>(&(ship, group));
        if ship == self.ship() {
            self.records.put(&group, &removed);
            self.keys.removed_groups.insert(group, removed);
            self.withdraw_cached();
        }
        self.okay_when_durable(asker);
        Ok(())
    }

    /// A ship that has breached may be someone else now, and its groups are not the old ones.
    pub(super) fn remove_groups_of(&mut self, ship: Ship) {
        for (id, _) in self.keys.groups.extract_if((ship, 0)..=(ship, u64::MAX), |_, _| true) {
            self.records.remove::<Key>(&id);
        }
    }

    pub(crate) fn grant_group(
        &mut self,
        asker: Asker,
        group: u64,
        reader: Ship,
    ) -> Result<(), Failure> {
        let key = Atom::from_bytes(self.keys.group(self.ship(), group)?.expose());
        let path = grant_path(self.ship(), group, reader);
        self.publish(
            asker,
            Audience::Ship(reader),
            path,
            Content::Noun(Noun::cell(GRANT_MARK, key)),
        )
    }

    pub(crate) fn fetch_group(
        &mut self,
        asker: Asker,
        ship: Ship,
        group: u64,
        via: Vec<SocketAddr>,
    ) -> Result<(), Failure> {
        let source =
            Source { ship, path: grant_path(ship, group, self.ship()), space: Space::Private, via };
        let plan = Plan::to_memory(source, MAX_GRANT_BYTES).for_host(asker.clone(), true);
        self.start_read(plan, move |node, fetched| {
            let added = fetched.and_then(|fetched| {
                let key = granted_key(&Zeroizing::new(fetched.jam));
                let key = key.ok_or_else(|| {
                    Failure::new(
                        "value",
                        format!("what {ship} granted is not a group key; ask it to grant again"),
                    )
                })?;
                node.add_group(asker.clone(), ship, group, *key)
            });
            if let Err(failure) = added {
                node.conclude(&asker, Err(failure));
            }
        })
        .map(drop)
    }
}

/// Two ships share one secret, so the path says which way the grant goes. Otherwise two grants of
/// one number in opposite directions would share a keystream.
fn grant_path(publisher: Ship, group: u64, reader: Ship) -> Path {
    let direction = if publisher < reader { "up" } else { "down" };
    format!("{GRANT_PREFIX}{group}/{direction}").parse().expect("it is a well-formed path")
}

fn granted_key(jam: &[u8]) -> Option<Zeroizing<[u8; 32]>> {
    let value = Noun::cue(jam).ok()?;
    let bytes = value.as_cell().filter(|(mark, _)| mark.is(GRANT_MARK))?.1.as_atom()?.bytes();
    let mut key = Zeroizing::new([0; 32]);
    key.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(key)
}
