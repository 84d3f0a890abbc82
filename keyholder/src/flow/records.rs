//! What the pier keeps of flows, and loading it.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::time::Instant;

use mesa_wire::lockstep::Hash;
use mesa_wire::{Atom, Ship};
use serde::{Deserialize, Serialize};

use super::away::Away;
use super::bones::{BoneFloor, Bones};
use super::outcomes::Outcome;
use super::receipts::Receipts;
use super::vetting::Unvetted;
use super::{FlowId, Flows, Opener, budget, inbox};
use crate::disk::Disk;
use crate::records::{Database, Kind, Latest, Record};
use crate::store::{Holding, Stored};

/// How many ended flows' names are remembered, so that their old tokens are not sent again.
pub(super) const MAX_RETIRED: usize = 4096;

pub(super) const MAX_CORKS: usize = 4096;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct FlowRecord {
    /// The host's name for a flow that we opened.
    pub(super) name: Option<Atom>,
    /// The token of our latest message.
    pub(super) last_token: Option<u128>,
    /// The number of our latest message that the peer has answered.
    pub(super) acked: u64,
    /// The number of the peer's latest message that we have processed.
    pub(super) heard: u64,
    /// The recent messages that we nacked, each with the jam of its explanation.
    pub(super) nacks: VecDeque<(u64, Vec<u8>)>,
    /// Whether a cork is in our queue, or we have taken the peer's.
    pub(super) is_closing: bool,
}

/// A message of ours that awaits its ack.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Queued {
    /// A cork has none.
    pub(super) token: Option<u128>,
    pub(crate) message: Stored,
}

/// A message of the peer's that we have not finished with.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Arrived {
    /// Its poke has come, and the rest is being read. It is no longer than this.
    Pulling {
        max_bytes: u64,
    },
    Inline(Vec<u8>),
    /// Its jam is in the inbox folder, and came before the pier kept hashes.
    UnhashedFile {
        bytes: u64,
    },
    /// Its jam is in the inbox folder.
    File {
        bytes: u64,
        digest: Hash,
    },
}

impl Arrived {
    /// The length and hash of its jam, if that is whole and in a file.
    pub(super) fn file(&self) -> Option<(u64, Option<Hash>)> {
        match *self {
            Self::UnhashedFile { bytes } => Some((bytes, None)),
            Self::File { bytes, digest } => Some((bytes, Some(digest))),
            Self::Pulling { .. } | Self::Inline(_) => None,
        }
    }
}

/// All that is left of a flow that we opened and that has ended.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Retired {
    pub(super) last_token: u128,
    pub(super) by_breach: bool,
    /// How its last pleas were answered, so that running a finished command again changes nothing.
    pub(super) last_outcome: Option<Outcome>,
}

/// All that is left of a flow that a peer has corked: the number of its cork, in case the ack was
/// lost and the cork comes again in Mesa. Only Mesa ever says that the peer has the ack.
#[derive(Serialize, Deserialize)]
pub(super) struct Cork(pub(super) u64);

impl Record for Cork {
    const KIND: Kind = Kind::Cork;
    type Key = FlowId;
}

impl Record for FlowRecord {
    const KIND: Kind = Kind::Flow;
    type Key = FlowId;
}

impl Record for Queued {
    const KIND: Kind = Kind::Queued;
    type Key = (FlowId, u64);
}

impl Record for Arrived {
    const KIND: Kind = Kind::Arrived;
    type Key = (FlowId, u64);
}

impl Record for Retired {
    const KIND: Kind = Kind::Retired;
    type Key = (Ship, Atom);
}

/// Which flows to read.
pub(super) enum Selection {
    /// All but those that these ships opened.
    AllBut(BTreeSet<Ship>),
    ServedFor(Ship),
}

/// The records of some flows.
pub(super) struct FlowRecords {
    flows: Vec<(FlowId, FlowRecord)>,
    queued: Vec<((FlowId, u64), Queued)>,
    outcomes: Vec<((FlowId, u128), Outcome)>,
    receipts: Vec<(FlowId, Receipts)>,
    unvetted: Vec<(FlowId, Unvetted)>,
    arrived: Vec<((FlowId, u64), Arrived)>,
}

impl Selection {
    /// In the order of their keys.
    fn read<R: Record<Key: Ord + Copy>>(
        &self,
        database: &Database,
        id_of: fn(R::Key) -> FlowId,
    ) -> io::Result<Vec<(R::Key, R)>> {
        let mut records = Vec::new();
        match self {
            Self::AllBut(away) => database.for_each::<R>(&(), |key, record| {
                let FlowId { ship, opener, .. } = id_of(key);
                records.extend(
                    (opener == Opener::Us || !away.contains(&ship)).then_some((key, record)),
                );
            })?,
            Self::ServedFor(ship) => {
                database.for_each::<R>(&(ship, Opener::Them), |key, record| {
                    records.push((key, record))
                })?;
            }
        }
        records.sort_by_key(|&(key, _)| key);
        Ok(records)
    }
}

impl FlowRecords {
    pub(super) fn read(database: &Database, scope: &Selection) -> io::Result<Self> {
        Ok(Self {
            flows: scope.read(database, |id| id)?,
            queued: scope.read(database, |(id, _)| id)?,
            outcomes: scope.read(database, |(id, _)| id)?,
            receipts: scope.read(database, |id| id)?,
            unvetted: scope.read(database, |id| id)?,
            arrived: scope.read(database, |(id, _)| id)?,
        })
    }
}

impl Flows {
    pub(crate) fn load(disk: &dyn Disk, database: &Database, now: Instant) -> io::Result<Self> {
        let bone_floor = database.get(&())?.map_or(0, |BoneFloor(floor)| floor);
        let (retired, corks) = (Latest::load(database)?, Latest::load(database)?);
        let mut flows = Self { bone_floor, retired, corks, ..Self::default() };
        let mut away = BTreeSet::new();
        database.for_each::<Away>(&(), |ship, _| _ = away.insert(ship))?;
        away.iter().for_each(|&ship| flows.absences.note(ship));
        flows.absorb(now, FlowRecords::read(database, &Selection::AllBut(away.clone()))?);
        database.for_each::<Bones>(&(), |ship, bones| {
            if !away.contains(&ship) || flows.has_own_flows(ship) {
                *flows.bones_of(ship) = bones;
            }
        })?;
        let mut files = BTreeSet::new();
        database.for_each::<Arrived>(&(), |(id, number), arrived| {
            files.extend(budget::is_on_disk(&arrived).then(|| inbox::file_name(id, number)));
        })?;
        inbox::sweep(disk, &files)?;
        Ok(flows)
    }

    /// Takes in flows that are not in memory, and gives their names.
    pub(super) fn absorb(&mut self, now: Instant, loaded: FlowRecords) -> Vec<FlowId> {
        let ids = loaded.flows.iter().map(|&(id, _)| id).collect();
        for (id, record) in loaded.flows {
            self.insert(now, id, record);
        }
        for ((id, number), queued) in loaded.queued {
            if let Some(flow) = self.table.get_mut(&id) {
                self.queued.add(now, id.ship, &queued);
                flow.queue.push_back(queued);
                flow.sendable += 1;
                self.broken.extend((number != flow.sendable).then_some((id, number)));
            }
        }
        for ((id, _), outcome) in loaded.outcomes {
            self.table.entry(id).and_modify(|flow| flow.outcomes.restore(outcome));
        }
        for (id, receipts) in loaded.receipts {
            self.table.entry(id).and_modify(|flow| flow.receipts = receipts);
        }
        for (id, unvetted) in loaded.unvetted {
            self.table.entry(id).and_modify(|flow| {
                (flow.vetting.unvetted, flow.vetting.is_inherited) = (Some(unvetted), true)
            });
        }
        for ((id, number), arrived) in loaded.arrived {
            if let Some(flow) = self.table.get_mut(&id) {
                self.inbox.add(now, id, &arrived);
                flow.arrived.insert(number, arrived);
            }
        }
        ids
    }
}

/// The files of the messages that flows hold.
pub(crate) fn holdings(database: &Database) -> io::Result<Vec<Holding>> {
    let queued = database.all::<Queued>()?.into_iter();
    let queued = queued.filter_map(|((id, number), queued)| queued.holding(id, number));
    let arrived = database.all::<Arrived>()?.into_iter();
    Ok(queued.chain(arrived.filter_map(|((id, number), it)| it.holding(id, number))).collect())
}
