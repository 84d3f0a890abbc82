//! The peer's messages while they wait for a host: where they are kept, and how much may be.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::RangeBounds;

use mesa_serf_proto::host::{PeerFlow, Reply};
use mesa_wire::{Noun, Ship};

use super::message::Heard;
use super::records::Arrived;
use super::{FlowId, FlowRef, Opener};
use crate::disk::Disk;
use crate::node::{Asker, Node, Turn};
use crate::read::{Label, MAX_NOUN_BYTES};
use crate::store::INLINE_BYTES;

pub(super) const FOLDER: &str = "inbox";

/// The longest plea or boon that is taken.
pub(super) const MAX_MESSAGE_BYTES: u64 = 1 << 30;

/// What may wait for hosts from one ship, and from all.
const ONE_SHIP: Usage =
    Usage { memory_bytes: ONE_SHIP_MEMORY_BYTES, disk_bytes: ONE_SHIP_DISK_BYTES, pulls: 32 };
const ALL_SHIPS: Usage =
    Usage { memory_bytes: ALL_MEMORY_BYTES, disk_bytes: ALL_DISK_BYTES, pulls: 256 };
const ONE_SHIP_MEMORY_BYTES: u64 = 8 << 20;
const ONE_SHIP_DISK_BYTES: u64 = 2 << 30;
const ALL_MEMORY_BYTES: u64 = 32 << 20;
const ALL_DISK_BYTES: u64 = 8 << 30;

/// What a message's table entries count for.
const OVERHEAD_BYTES: u64 = 128;

#[derive(Default)]
pub(super) struct Budget {
    by_ship: BTreeMap<Ship, Usage>,
    total: Usage,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Usage {
    memory_bytes: u64,
    disk_bytes: u64,
    /// Reads into files, each of which holds a descriptor.
    pulls: u64,
}

impl Usage {
    fn of(arrived: &Arrived) -> Self {
        let (memory_bytes, disk_bytes, pulls) = match *arrived {
            Arrived::Inline(ref jam) => (jam.len() as u64, 0, 0),
            Arrived::Pulling { max_bytes } if fits_in_memory(max_bytes) => (max_bytes, 0, 0),
            Arrived::Pulling { max_bytes } => (0, max_bytes, 1),
            Arrived::File { bytes } => (0, bytes, 0),
        };
        Self { memory_bytes: memory_bytes + OVERHEAD_BYTES, disk_bytes, pulls }
    }

    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            memory_bytes: with(self.memory_bytes, other.memory_bytes),
            disk_bytes: with(self.disk_bytes, other.disk_bytes),
            pulls: with(self.pulls, other.pulls),
        }
    }

    fn is_within(self, limit: Self) -> bool {
        self.combine(limit, u64::max) == limit
    }
}

impl Budget {
    pub(super) fn total_bytes(&self) -> u64 {
        self.total.memory_bytes + self.total.disk_bytes
    }

    pub(super) fn add(&mut self, ship: Ship, arrived: &Arrived) {
        self.change(ship, arrived, u64::saturating_add);
    }

    fn change(&mut self, ship: Ship, arrived: &Arrived, with: fn(u64, u64) -> u64) {
        self.total = self.total.combine(Usage::of(arrived), with);
        let usage =
            self.by_ship.remove(&ship).unwrap_or_default().combine(Usage::of(arrived), with);
        if usage != Usage::default() {
            self.by_ship.insert(ship, usage);
        }
    }
}

pub(super) fn fits_in_memory(bytes: u64) -> bool {
    bytes <= INLINE_BYTES as u64
}

pub(super) fn file_name(id: FlowId, number: u64) -> String {
    let kind = if id.opener == Opener::Them { "plea" } else { "boon" };
    format!("{FOLDER}/{:x}-{}-{kind}-{number}", id.ship.number(), id.bone)
}

/// Deletes the files that a crash left behind.
pub(super) fn sweep(disk: &dyn Disk, in_use: &BTreeSet<String>) -> io::Result<()> {
    let names = disk.list(FOLDER)?.into_iter().map(|name| format!("{FOLDER}/{name}"));
    names.filter(|name| !in_use.contains(name)).try_for_each(|name| disk.remove(&name))
}

impl Node {
    pub(crate) fn offer_all(&mut self) {
        let waiting = self.flows.table.iter().filter(|(_, flow)| !flow.arrived.is_empty());
        waiting.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| self.offer(id));
    }

    pub(super) fn has_room_for(&self, id: FlowId, arrived: &Arrived) -> bool {
        let budget = &self.flows.inbox;
        let with_it = |usage: Usage| usage.combine(Usage::of(arrived), u64::saturating_add);
        let is_allowed =
            !matches!(*arrived, Arrived::Pulling { max_bytes } if max_bytes > MAX_MESSAGE_BYTES);
        is_allowed
            && with_it(budget.by_ship.get(&id.ship).copied().unwrap_or_default())
                .is_within(ONE_SHIP)
            && with_it(budget.total).is_within(ALL_SHIPS)
    }

    pub(super) fn set_arrived(&mut self, id: FlowId, number: u64, arrived: Arrived) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        self.records.put(&(id, number), &arrived);
        self.flows.inbox.add(id.ship, &arrived);
        if let Some(earlier) = flow.arrived.insert(number, arrived) {
            self.flows.inbox.change(id.ship, &earlier, u64::saturating_sub);
        }
    }

    /// Forgets some of a flow's messages.
    pub(super) fn drop_arrived(&mut self, id: FlowId, numbers: impl RangeBounds<u64>) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        let dropped: Vec<_> = flow.arrived.extract_if(numbers, |_, _| true).collect();
        let stops_pull =
            dropped.iter().any(|(_, arrived)| matches!(arrived, Arrived::Pulling { .. }));
        if let Some(read) = flow.pulling.take_if(|_| stops_pull) {
            self.cancel_read(read);
        }
        for (number, arrived) in dropped {
            self.flows.inbox.change(id.ship, &arrived, u64::saturating_sub);
            self.records.remove::<Arrived>(&(id, number));
            if Usage::of(&arrived).disk_bytes > 0 {
                let name = file_name(id, number);
                self.forget_progress(&Label::Pier(name.clone()));
                self.when_durable(move |node| node.delete_file(name));
            }
        }
    }

    /// Gives a host the messages of a flow that it has not had.
    pub(super) fn offer(&mut self, id: FlowId) {
        let peer_flow = self.peer_flow(id);
        while let Some(flow) = self.flows.table.get_mut(&id).filter(|flow| !flow.is_loading) {
            let Some((&number, arrived)) = flow.arrived.range(flow.offered + 1..).next() else {
                return;
            };
            let has_room = |asker: &&Asker| self.hosts.has_room(asker.host);
            let listener = match id.opener {
                Opener::Us => {
                    flow.listener.as_ref().filter(has_room).filter(|_| number <= flow.ackable)
                }
                Opener::Them => self.flows.sinks.iter().rfind(has_room),
            };
            let Some(listener) = listener.cloned() else { return };
            let reference = FlowRef { id, epoch: flow.epoch };
            match arrived {
                Arrived::Pulling { .. } => return,
                Arrived::Inline(jam) => {
                    let reply = reply_with(jam, id.opener, peer_flow, number);
                    self.deliver(id, number, listener, reply);
                }
                &Arrived::File { bytes } => {
                    flow.is_loading = true;
                    self.in_turn(Turn::Decoding, move |node| {
                        node.load_and_deliver(reference, number, bytes, listener)
                    });
                }
            }
        }
    }

    fn load_and_deliver(&mut self, flow: FlowRef, number: u64, bytes: u64, listener: Asker) {
        let (disk, id, peer_flow) = (self.disk.clone(), flow.id, self.peer_flow(flow.id));
        let load = move || {
            let name = file_name(id, number);
            if bytes > MAX_NOUN_BYTES {
                return disk.lend(&name).map(|file| match id.opener {
                    Opener::Us => Some(Reply::BoonFile { number, file }),
                    Opener::Them => Some(Reply::PleaFile { flow: peer_flow, number, file }),
                });
            }
            let mut jam = vec![0; bytes as usize];
            disk.open(&name)?.read_at(0, &mut jam)?;
            Ok(reply_with(&jam, id.opener, peer_flow, number))
        };
        self.work(load, move |node, reply| {
            node.end_turn(&Turn::Decoding);
            let sinks = node.flows.sinks.clone();
            let Some(found) = node.flows.find(flow) else { return };
            found.is_loading = false;
            let is_next = found
                .arrived
                .range(found.offered + 1..)
                .next()
                .is_some_and(|(&next, _)| next == number);
            let is_listening = if id.opener == Opener::Us {
                found.listener.as_ref() == Some(&listener)
            } else {
                sinks.contains(&listener)
            };
            match reply {
                _ if !is_next || !is_listening || !node.hosts.has_room(listener.host) => {}
                Ok(reply) => node.deliver(id, number, listener, reply),
                Err(error) => return node.recover_unreadable(id, number, &error),
            }
            node.offer(id);
        });
    }

    /// `reply` is `None` for a message that is not what its flow carries.
    fn deliver(&mut self, id: FlowId, number: u64, listener: Asker, reply: Option<Reply>) {
        let Some(flow) = self.flows.table.get_mut(&id) else { return };
        (flow.listener, flow.offered) = (Some(listener.clone()), number);
        match (reply, id.opener) {
            (Some(reply), _) => self.reply(&listener, reply),
            (None, Opener::Them) => {
                self.refuse(id, "malformed", "the message is not a plea that can be decoded")
            }
            (None, Opener::Us) => {
                tracing::debug!("skipping a boon from {} that cannot be decoded", id.ship)
            }
        }
    }

    /// A plea is not acked yet, so its sender still has it and will send it again.
    fn recover_unreadable(&mut self, id: FlowId, number: u64, error: &io::Error) {
        tracing::error!("cannot read a message from {} in the pier's inbox: {error}", id.ship);
        if id.opener == Opener::Them {
            self.drop_arrived(id, ..=number);
        }
    }
}

fn reply_with(jam: &[u8], opener: Opener, flow: PeerFlow, number: u64) -> Option<Reply> {
    match (Heard::parse(&Noun::cue(jam).ok()?)?, opener) {
        (Heard::Plea { vane, path, payload }, Opener::Them) => {
            Some(Reply::Plea { flow, number, vane, path, payload })
        }
        (Heard::Boon(payload), Opener::Us) => Some(Reply::Boon { number, payload }),
        _ => None,
    }
}
