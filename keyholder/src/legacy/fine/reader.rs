//! Reading a value over Fine, beside a read in Mesa that gets no answer or instead of one.
//!
//! This module chooses when. `fragments` are checked as they come and gathered in a scratch file,
//! and nothing reaches the host until the signature of the `whole` message holds too.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mesa_serf_proto::host::Protocol;
use mesa_serf_proto::pipe::Origin;
use mesa_wire::{Rank, Ship};

use super::encrypted::Secret;
use crate::disk::DiskFile;
use crate::legacy::fine::Name;
use crate::legacy::{FALLBACK_AFTER, LegacyCx, Pump};
use crate::read::ReadKey;
use crate::read::fallback::Holder;
use crate::runtime::{Context, ReadNews, Table, Timer};

#[derive(Default)]
pub(crate) struct FineReads {
    pub(super) table: Table<ReadKey, FineRead>,
    /// Reads that Fine will be tried for, and when.
    pauses: BTreeMap<ReadKey, Timer>,
    pub(super) by_path: BTreeMap<String, Vec<ReadKey>>,
    /// Those that are gathering more than one fragment.
    pub(super) long_reads: BTreeMap<ReadKey, Holder>,
}

pub(super) struct FineRead {
    pub(super) serial: u64,
    pub(super) ship: Ship,
    pub(super) name: Name,
    /// What opens the value, unless it is public.
    pub(super) secret: Option<Secret>,
    pub(super) pump: Pump,
    /// Where answers come from, once one has.
    pub(super) source: Option<Origin>,
    pub(super) timeout: Timer,
    /// Fragments that came before their turn.
    pub(super) early: BTreeMap<u64, Vec<u8>>,
    /// How many have been taken in order, and those of their bytes that are not in the file.
    pub(super) taken: u64,
    pub(super) gathered: Vec<u8>,
    pub(super) spilled: Option<(Arc<dyn DiskFile>, u64)>,
    /// Whether a job is writing to the file, or checking the whole.
    pub(super) is_busy: bool,
}

impl FineReads {
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn find(&mut self, key: ReadKey, serial: u64) -> Option<&mut FineRead> {
        self.table.get_mut(&key).filter(|fine| fine.serial == serial)
    }
}

impl LegacyCx<'_> {
    pub(crate) fn hear_of_read(&mut self, key: ReadKey, news: ReadNews) {
        let ship = self.reads.unanswered(key).map(|read| read.source.ship);
        match (news, ship) {
            (ReadNews::Over, _) => {
                self.legacy.reads.pauses.remove(&key);
                self.stop_fine(key);
            }
            (ReadNews::Diverted, _) => {
                if !self.start_fine(key) {
                    self.reads().ask_in_mesa_after_all(key);
                }
            }
            (_, None) => {}
            (ReadNews::Silent, Some(ship)) => self.fall_back_to_fine(key, ship),
            // The keys may have changed or come, and with them the name.
            (ReadNews::Asked, Some(ship)) if self.legacy.reads.table.contains_key(&key) => {
                if self.speaks_mesa(ship) || !self.start_fine(key) {
                    self.stop_fine(key);
                }
            }
            // A comet that is silent in Mesa never gives its keys, so this is never asked there.
            (ReadNews::Asked, Some(ship)) => {
                if ship.rank() == Rank::Comet && self.keys.peer(ship).is_none() {
                    self.fall_back_to_fine(key, ship);
                }
            }
        }
    }

    pub(crate) fn note_read_answered(&mut self, ship: Ship) {
        self.contact(ship).answers_mesa = true;
    }

    fn fall_back_to_fine(&mut self, key: ReadKey, ship: Ship) {
        let agreement = self.legacy.agreement(ship);
        let is_legacy = agreement.pin.or(agreement.agreed) == Some(Protocol::Legacy);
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
        let read = self.reads.unanswered(key).filter(|_| self.legacy.is_on);
        let Some(source) = read.map(|read| read.source.clone()) else { return false };
        let ship = source.ship;
        let Some((path, secret)) = self.path_to_ask(ship, source.space, &source.path) else {
            return false;
        };
        let (rift, life) = self.keys.peer(ship).map_or((0, 1), |peer| (peer.rift, peer.life));
        let Some(name) = Name::new(ship, rift, life, &path) else { return false };
        if self.legacy.reads.table.get(&key).is_none_or(|fine| fine.name != name) {
            self.stop_fine(key);
            self.legacy.reads.by_path.entry(name.text.clone()).or_default().push(key);
            let fine = FineRead {
                serial: self.runtime.next_serial(),
                ship,
                name,
                secret,
                pump: Pump::new(self.now, 1, self.contact(ship).round_trip),
                source: None,
                timeout: Timer::default(),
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
        let agreement = self.legacy.agreement(ship);
        match agreement.pin {
            Some(pin) => pin == Protocol::Mesa,
            None => agreement.agreed == Some(Protocol::Mesa) || self.contact(ship).answers_mesa,
        }
    }

    /// Starts after a pause, unless the publisher is by then known to speak Mesa or pinned to it.
    pub(super) fn start_fine_after(&mut self, pause: Duration, key: ReadKey) {
        let start = Self::later(move |cx| {
            cx.legacy.reads.pauses.remove(&key);
            let ship = cx.reads.unanswered(key).map(|read| read.source.ship);
            if ship.is_some_and(|ship| !cx.speaks_mesa(ship)) {
                cx.start_fine(key);
            }
        });
        self.legacy.reads.pauses.entry(key).or_default().set(self.runtime, pause, start);
    }

    /// Starts afresh, after a pause so that a forger cannot make us spin.
    pub(super) fn restart_fine(&mut self, key: ReadKey) {
        self.stop_fine(key);
        self.start_fine_after(Duration::from_secs(1), key);
    }
}
