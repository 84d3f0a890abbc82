//! What the pier keeps of flows, and loading it.

use std::collections::{BTreeSet, VecDeque};
use std::io;

use mesa_wire::lockstep::Hash;
use mesa_wire::{Atom, Ship};
use serde::{Deserialize, Serialize};

use super::bones::{BoneFloor, Bones};
use super::outcomes::Outcome;
use super::receipts::Receipts;
use super::vetting::Unvetted;
use super::{FlowId, Flows, inbox};
use crate::disk::Disk;
use crate::node::Node;
use crate::pier::Holding;
use crate::records::{Database, Kind, Record};
use crate::store::Stored;

/// How many ended flows' names are remembered, so that their old tokens are not sent again.
const MAX_RETIRED: usize = 4096;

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
pub(super) struct Queued {
    /// A cork has none.
    pub(super) token: Option<u128>,
    pub(super) message: Stored,
}

/// A message of the peer's that we have not finished with.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Arrived {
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
    order: u64,
    pub(super) last_token: u128,
    pub(super) by_breach: bool,
    /// How its last pleas were answered, so that running a finished command again changes nothing.
    pub(super) last_outcome: Option<Outcome>,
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

impl Flows {
    pub(crate) fn load(disk: &dyn Disk, database: &Database) -> io::Result<Self> {
        let mut flows =
            Self { bones: database.all::<Bones>()?.into_iter().collect(), ..Self::default() };
        flows.bone_floor = database.get(&())?.map_or(0, |BoneFloor(floor)| floor);
        flows.ames = super::legacy::Ames::load(database)?;
        for (name, retired) in database.all::<Retired>()? {
            flows.retirement_order.insert(retired.order, name.clone());
            flows.retired.insert(name, retired);
        }
        for (id, record) in database.all::<FlowRecord>()? {
            flows.insert(id, record);
        }
        for ((id, number), queued) in sorted::<Queued>(database)? {
            if let Some(flow) = flows.table.get_mut(&id) {
                flows.queued.add(&queued);
                flow.queue.push_back(queued);
                flow.sendable += 1;
                flows.broken.extend((number != flow.sendable).then_some((id, number)));
            }
        }
        for (id, receipts) in database.all::<Receipts>()? {
            flows.table.entry(id).and_modify(|flow| flow.receipts = receipts);
        }
        for (id, unvetted) in database.all::<Unvetted>()? {
            flows.table.entry(id).and_modify(|flow| flow.vetting.unvetted = Some(unvetted));
        }
        for ((id, _), outcome) in sorted::<Outcome>(database)? {
            flows.table.entry(id).and_modify(|flow| flow.outcomes.restore(outcome));
        }
        let mut files = BTreeSet::new();
        for ((id, number), arrived) in database.all::<Arrived>()? {
            if let Some(flow) = flows.table.get_mut(&id) {
                files.insert(inbox::file_name(id, number));
                flows.inbox.add(id, &arrived);
                flow.arrived.insert(number, arrived);
            }
        }
        inbox::sweep(disk, &files)?;
        Ok(flows)
    }
}

/// The files of the messages that flows hold.
pub(crate) fn holdings(database: &Database) -> io::Result<Vec<Holding>> {
    let queued = database.all::<Queued>()?.into_iter();
    let queued = queued.filter_map(|((id, number), queued)| queued.holding(id, number));
    let arrived = database.all::<Arrived>()?.into_iter();
    Ok(queued.chain(arrived.filter_map(|((id, number), it)| it.holding(id, number))).collect())
}

impl Node {
    pub(super) fn retire_name(
        &mut self,
        name: (Ship, Atom),
        last_token: Option<u128>,
        by_breach: bool,
        last_outcome: Option<Outcome>,
    ) {
        let Some(last_token) = last_token else { return };
        let flows = &mut self.flows;
        let order = flows.retirement_order.last_key_value().map_or(0, |(order, _)| order + 1);
        let retired = Retired { order, last_token, by_breach, last_outcome };
        self.records.put(&name, &retired);
        if let Some(earlier) = flows.retired.insert(name.clone(), retired) {
            flows.retirement_order.remove(&earlier.order);
        }
        flows.retirement_order.insert(order, name);
        if flows.retired.len() > MAX_RETIRED
            && let Some((_, oldest)) = flows.retirement_order.pop_first()
        {
            flows.retired.remove(&oldest);
            self.records.remove::<Retired>(&oldest);
        }
    }
}

fn sorted<R: Record<Key: Ord + Copy>>(database: &Database) -> io::Result<Vec<(R::Key, R)>> {
    let mut records = database.all::<R>()?;
    records.sort_by_key(|&(key, _)| key);
    Ok(records)
}
