//! Other ships' messages that the pier holds, and the folders where hosts may find more.

use std::collections::BTreeMap;
use std::io;

use mesa_serf_proto::bundle::{Header, wire_name};
use mesa_serf_proto::host::{self, Folder, Source, WireName};
use mesa_serf_proto::pipe::{Authenticator, Order, Topic};
use mesa_wire::{Path, Ship};
use serde::{Deserialize, Serialize};

use super::{Message, Store, StoreCx, Stored};
use crate::disk::Disk;
use crate::error::Result;
use crate::keys::Outbound;
use crate::records::{Database, Kind, Record};
use crate::runtime::Signal;

const MAX_REPLICAS: usize = 16_384;
const MAX_FOLDERS: usize = 256;

pub(super) struct Replicas {
    pub(super) held: BTreeMap<Topic, Replica>,
    folders: BTreeMap<(Ship, Path), Location>,
}

/// A verified message, still encrypted if it came so, and what vouches for it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Replica {
    pub(super) topic: Topic,
    pub(super) message: Stored,
    pub(super) authenticator: Authenticator,
    pub(super) is_served: bool,
}

#[derive(Serialize, Deserialize)]
struct Location(String);

impl Record for Replica {
    const KIND: Kind = Kind::Replica;
    type Key = Topic;
}

impl Record for Location {
    const KIND: Kind = Kind::Folder;
    type Key = (Ship, Path);
}

impl Replicas {
    pub(super) fn load(database: &Database) -> io::Result<Self> {
        Ok(Self { held: database.all::<Replica>()?, folders: database.all::<Location>()? })
    }

    pub(super) fn check_room(&self, topic: &Topic) -> Result<()> {
        if self.held.len() < MAX_REPLICAS || self.held.contains_key(topic) {
            return Ok(());
        }
        Err(failure!(
            Limit,
            "the node holds {MAX_REPLICAS} imported values already; use `mesa mirror remove`"
        ))
    }
}

impl Replica {
    pub(crate) fn open(self, disk: &dyn Disk) -> io::Result<(Message, Outbound)> {
        let outbound = self.outbound();
        Ok((self.message.open(disk, None)?, outbound))
    }

    /// Its path, and how to send it, if it is served to others.
    pub(crate) fn into_served(self) -> Option<(Path, Outbound, Stored)> {
        let path = self.describe().filter(|it| it.served)?.name.path;
        Some((path, self.outbound(), self.message))
    }

    fn outbound(&self) -> Outbound {
        Outbound::vouched(self.topic.clone(), self.authenticator)
    }

    pub(super) fn header(&self) -> Header {
        let (total_bytes, root) = (self.message.jam_bytes(), self.message.digest());
        Header { topic: self.topic.clone(), total_bytes, root, authenticator: self.authenticator }
    }

    pub(super) fn describe(&self) -> Option<host::Replica> {
        let (name, bytes) = (wire_name(&self.topic)?, self.message.jam_bytes());
        Some(host::Replica { name, bytes, served: self.is_served })
    }
}

impl Store {
    /// A message that has been imported, or that a host has lent.
    pub(crate) fn replica(&self, topic: &Topic) -> Option<Replica> {
        self.replicas.held.get(topic).or_else(|| self.loans.get(topic)).cloned()
    }

    pub(crate) fn list_replicas(&self) -> Vec<host::Replica> {
        self.replicas.held.values().filter_map(Replica::describe).collect()
    }

    pub(crate) fn list_folders(&self) -> Vec<Folder> {
        let folder = |((ship, prefix), Location(location)): (&(Ship, Path), &Location)| Folder {
            ship: *ship,
            prefix: prefix.clone(),
            location: location.clone(),
        };
        self.replicas.folders.iter().map(folder).collect()
    }
}

impl StoreCx<'_> {
    pub(crate) fn has_replica_of(&mut self, source: &Source) -> bool {
        let inbound = self.keys.inbound(source.ship, source.space, &source.path);
        inbound.is_ok_and(|inbound| self.store.replica(&inbound.topic).is_some())
    }

    /// The name that a read would ask for, and whether that has been imported.
    pub(crate) fn locate_source(&mut self, source: &Source) -> Result<(WireName, bool)> {
        let topic = self.keys.inbound(source.ship, source.space, &source.path)?.topic;
        let name = wire_name(&topic).expect("a name that we make is text");
        Ok((name, self.store.replicas.held.contains_key(&topic)))
    }

    pub(crate) fn evict(&mut self, name: &WireName) -> Result<()> {
        let WireName { ship, rift, ref path } = *name;
        let topic = Topic { ship, rift, path: path.as_str()[1..].into() };
        self.drop_replica(topic).ok_or_else(|| {
            failure!(Absent, "this node holds no such value; see `mesa mirror list`")
        })
    }

    pub(super) fn drop_replica(&mut self, topic: Topic) -> Option<()> {
        let replica = self.store.replicas.held.remove(&topic)?;
        self.runtime.remove::<Replica>(&topic);
        self.free_if_stuck(&replica.message);
        self.discard_stored(replica.message);
        if replica.is_served {
            self.store.invalidate();
            self.runtime.order(Order::Mirror { topic, is_served: false });
        }
        Some(())
    }

    /// Tells a new driver which of other ships' names to serve.
    pub(crate) fn announce_replicas(&mut self) {
        let served = self.store.replicas.held.values().filter(|replica| replica.is_served);
        for topic in served.map(|replica| replica.topic.clone()).collect::<Vec<_>>() {
            self.runtime.order(Order::Mirror { topic, is_served: true });
        }
    }

    pub(crate) fn set_folder(&mut self, key: (Ship, Path), location: Option<String>) -> Result<()> {
        let folders = &mut self.store.replicas.folders;
        match location.map(Location) {
            Some(_) if folders.len() >= MAX_FOLDERS && !folders.contains_key(&key) => {
                bail!(Limit, "{MAX_FOLDERS} folders are set already; remove some");
            }
            Some(location) => {
                self.runtime.put(&key, &location);
                folders.insert(key, location);
            }
            None if folders.remove(&key).is_some() => self.runtime.remove::<Location>(&key),
            None => {
                bail!(Absent, "no folder is set for that ship and prefix; see `mesa folder list`");
            }
        }

        Ok(())
    }

    /// Holds a message in place of any earlier copy of it, which mends damage to that.
    pub(super) fn hold_replica(&mut self, replica: Replica) {
        let (topic, is_served) = (replica.topic.clone(), replica.is_served);
        self.keep(&replica.message);
        self.runtime.put(&topic, &replica);
        if let Some(earlier) = self.store.replicas.held.insert(topic.clone(), replica) {
            self.store.invalidate();
            self.discard_stored(earlier.message);
        }
        self.runtime.raise(Signal::Imported(topic.clone()));
        if is_served {
            self.runtime.order(Order::Mirror { topic: topic.clone(), is_served });
            self.runtime.raise(Signal::Bound(topic));
        }
    }
}
