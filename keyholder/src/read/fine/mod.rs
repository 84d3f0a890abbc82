//! Reading a public value over Fine, beside a read in Mesa that gets no answer or instead of one.
//!
//! This module chooses when. `fragments` are checked as they come and gathered in a scratch file,
//! and nothing reaches the host until the signature of the `whole` message holds too.

mod fragments;
mod whole;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mesa_serf_proto::host::{Protocol, Space};
use mesa_serf_proto::pipe::Origin;
use mesa_wire::{Rank, Ship};

use super::room::Holder;
use super::{Read, ReadKey};
use crate::disk::DiskFile;
use crate::legacy::fine::Name;
use crate::legacy::{FALLBACK_AFTER, Pump};
use crate::node::Node;

#[derive(Default)]
pub(crate) struct FineReads {
    table: BTreeMap<ReadKey, FineRead>,
    by_path: BTreeMap<String, Vec<ReadKey>>,
    /// Those that are gathering more than one fragment.
    long_reads: BTreeMap<ReadKey, Holder>,
}

struct FineRead {
    serial: u64,
    ship: Ship,
    name: Name,
    pump: Pump,
    /// Where answers come from, once one has.
    source: Option<Origin>,
    timer_at: Option<Instant>,
    /// Fragments that came before their turn.
    early: BTreeMap<u64, Vec<u8>>,
    /// How many have been taken in order, and those of their bytes that are not in the file.
    taken: u64,
    gathered: Vec<u8>,
    spilled: Option<(Arc<dyn DiskFile>, u64)>,
    /// Whether a job is writing to the file, or checking the whole.
    is_busy: bool,
}

impl FineReads {
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    fn find(&mut self, key: ReadKey, serial: u64) -> Option<&mut FineRead> {
        self.table.get_mut(&key).filter(|fine| fine.serial == serial)
    }
}

impl Read {
    fn suits_fine(&self) -> bool {
        let has_answer = self.download.is_some()
            || self.is_whole
            || self.asked.as_ref().is_some_and(|asked| asked.accepted.is_some());
        let is_public = self.plan.source.space == Space::Public && !self.plan.is_attestation;
        // Fine has neither the extensions nor the signature that a bundle keeps.
        let needs_mesa = self.plan.is_question
            || self.plan.is_sealed
            || crate::extension::Kind::of(&self.plan.source.path).is_some();
        is_public && !needs_mesa && self.done.is_some() && !has_answer
    }
}

impl Node {
    /// Starts a read over Fine if its publisher is pinned to that and the pier lacks the value, and
    /// returns whether it did.
    pub(super) fn ask_by_fine_alone(&mut self, key: ReadKey) -> bool {
        let Some(read) = self.reads.table.get(&key).filter(|read| read.suits_fine()) else {
            return false;
        };
        let ship = read.plan.source.ship;
        if self.agreement(ship).pin == Some(Protocol::Legacy) {
            let is_held = self.has_replica_of(&read.plan.source.clone());
            return !is_held && self.start_fine(key);
        }
        // The keys may have changed or come, and with them the name.
        if self.legacy.reads.table.contains_key(&key) {
            if self.speaks_mesa(ship) || !self.start_fine(key) {
                self.stop_fine(key);
            }
        } else if ship.rank() == Rank::Comet && self.keys.peer(ship).is_none() {
            // A comet that is silent in Mesa never gives its keys, so this is never asked there.
            self.fall_back_to_fine(key);
        }
        false
    }

    /// A read has had no answer in Mesa for a moment.
    pub(super) fn fall_back_to_fine(&mut self, key: ReadKey) {
        let Some(read) = self.reads.table.get(&key).filter(|read| read.suits_fine()) else {
            return;
        };
        let ship = read.plan.source.ship;
        let is_legacy = self.agreement(ship).agreed == Some(Protocol::Legacy);
        self.start_fine_after(if is_legacy { Duration::ZERO } else { FALLBACK_AFTER }, key);
    }

    pub(super) fn stop_fine(&mut self, key: ReadKey) {
        let reads = &mut self.legacy.reads;
        let Some(fine) = reads.table.remove(&key) else { return };
        reads.long_reads.remove(&key);
        let mut keys = reads.by_path.remove(&fine.name.text).unwrap_or_default();
        keys.retain(|&other| other != key);
        if !keys.is_empty() {
            reads.by_path.insert(fine.name.text, keys);
        }
    }

    /// Returns whether the read is now, or was already, being made over Fine.
    fn start_fine(&mut self, key: ReadKey) -> bool {
        let read = self.reads.table.get(&key).filter(|read| self.legacy.is_on && read.suits_fine());
        let Some(source) = read.map(|read| &read.plan.source) else { return false };
        let ship = source.ship;
        let (rift, life) = self.keys.peer(ship).map_or((0, 1), |peer| (peer.rift, peer.life));
        let Some(name) = Name::new(ship, rift, life, &source.path) else { return false };
        if self.legacy.reads.table.get(&key).is_none_or(|fine| fine.name != name) {
            self.stop_fine(key);
            self.legacy.reads.by_path.entry(name.text.clone()).or_default().push(key);
            let fine = FineRead {
                serial: self.legacy.next_serial(),
                ship,
                name,
                pump: Pump::new(self.now, 1, self.contact(ship).round_trip),
                source: None,
                timer_at: None,
                early: BTreeMap::new(),
                taken: 0,
                gathered: Vec::new(),
                spilled: None,
                is_busy: false,
            };
            self.legacy.reads.table.insert(key, fine);
        }
        self.ask_for_fragments(key);
        true
    }

    fn speaks_mesa(&mut self, ship: Ship) -> bool {
        let agreement = self.agreement(ship);
        match agreement.pin {
            Some(pin) => pin == Protocol::Mesa,
            None => agreement.agreed == Some(Protocol::Mesa) || self.contact(ship).answers_mesa,
        }
    }

    /// Starts after a pause, unless the publisher is by then known to speak Mesa or pinned to it.
    fn start_fine_after(&mut self, pause: Duration, key: ReadKey) {
        self.after(pause, move |node| {
            let ship = node.reads.table.get(&key).map(|read| read.plan.source.ship);
            if ship.is_some_and(|ship| !node.speaks_mesa(ship)) {
                node.start_fine(key);
            }
        });
    }

    /// Starts afresh, after a pause so that a forger cannot make us spin.
    fn restart_fine(&mut self, key: ReadKey) {
        self.stop_fine(key);
        self.start_fine_after(Duration::from_secs(1), key);
    }
}
