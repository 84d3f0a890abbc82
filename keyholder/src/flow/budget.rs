//! How much of peers' messages may wait for hosts, shared among ships and among each one's flows.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mesa_arena::{Ruling, Shares};
use mesa_wire::{Rank, Ship};

use super::records::Arrived;
use super::{FlowId, Opener};
use crate::store::INLINE_BYTES;

/// The longest plea or boon that is taken.
pub(super) const MAX_MESSAGE_BYTES: u64 = 1 << 30;
/// What may wait for hosts from one ship, and from all of its class.
const ONE_SHIP_MEMORY_BYTES: u64 = 8 << 20;
const ONE_SHIP_DISK_BYTES: u64 = 2 << 30;
const ALL_MEMORY_BYTES: u64 = 16 << 20;
const ALL_DISK_BYTES: u64 = 4 << 30;
/// Reads into files, each of which holds a descriptor.
const ONE_SHIP_PULLS: u64 = 32;
const ALL_PULLS: u64 = 96;
/// What a message's table entries count for.
const OVERHEAD_BYTES: u64 = 128;
/// A sender repeats its poke more often than this for as long as it is there.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// Pleas and boons are counted apart, so that neither holds up the other.
#[derive(Default)]
pub(super) struct InboxBudget {
    classes: BTreeMap<(Class, Opener), (Accounts<Ship>, Shares<Ship>)>,
    /// Each ship's flows, by bone.
    ships: BTreeMap<(Ship, Opener), Accounts<u64>>,
}

/// Anyone can make comets, so they must not use up other ships' room.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Class {
    Comets,
    Others,
}

/// It cannot be taken back, since what is in it has been or may have been acked.
struct Accounts<H> {
    memory: Shares<H>,
    disk: Shares<H>,
}

#[derive(Clone, Copy)]
struct Usage {
    memory_bytes: u64,
    disk_bytes: u64,
    pulls: u64,
}

impl Class {
    pub(crate) fn of(ship: Ship) -> Self {
        if ship.rank() == Rank::Comet { Self::Comets } else { Self::Others }
    }
}

impl<H: Copy + Ord> Accounts<H> {
    fn new(memory_bytes: u64, disk_bytes: u64) -> Self {
        Self {
            memory: Shares::new(memory_bytes, PATIENCE),
            disk: Shares::new(disk_bytes, PATIENCE),
        }
    }

    fn admits(&self, now: Instant, holder: H, usage: Usage) -> bool {
        self.memory.admits_first(now, holder, usage.memory_bytes)
            && self.disk.admits_first(now, holder, usage.disk_bytes)
    }

    fn add(&mut self, now: Instant, holder: H, usage: Usage) {
        self.memory.add(now, holder, usage.memory_bytes);
        self.disk.add(now, holder, usage.disk_bytes);
    }

    fn remove(&mut self, now: Instant, holder: H, usage: Usage) {
        self.memory.finish(now, holder, usage.memory_bytes);
        self.disk.finish(now, holder, usage.disk_bytes);
    }

    fn used_bytes(&self) -> u64 {
        self.memory.used() + self.disk.used()
    }
}

impl Usage {
    fn of(arrived: &Arrived) -> Self {
        let (memory_bytes, disk_bytes, pulls) = match *arrived {
            Arrived::Inline(ref jam) => (jam.len() as u64, 0, 0),
            Arrived::Pulling { max_bytes } if fits_in_memory(max_bytes) => (max_bytes, 0, 0),
            Arrived::Pulling { max_bytes } => (0, max_bytes, 1),
            Arrived::UnhashedFile { bytes } | Arrived::File { bytes, .. } => (0, bytes, 0),
        };
        Self { memory_bytes: memory_bytes + OVERHEAD_BYTES, disk_bytes, pulls }
    }
}

impl InboxBudget {
    pub(super) fn total_bytes(&self) -> u64 {
        self.classes.values().map(|(room, _)| room.used_bytes()).sum()
    }

    /// Only a pull can be taken back, as its sender still has all of it.
    pub(super) fn claim(&self, now: Instant, id: FlowId, arrived: &Arrived) -> Ruling<Ship> {
        let usage = Usage::of(arrived);
        let flows = self.ships.get(&(id.ship, id.opener));
        if usage.disk_bytes > MAX_MESSAGE_BYTES
            || flows.is_some_and(|it| !it.admits(now, id.bone, usage))
        {
            return Ruling::Wait;
        }
        let Some((ships, pulls)) = self.classes.get(&(Class::of(id.ship), id.opener)) else {
            return Ruling::Granted;
        };
        if pulls.held(id.ship) + usage.pulls > ONE_SHIP_PULLS {
            return Ruling::Wait;
        }
        if ships.admits(now, id.ship, usage) {
            return pulls.claim(now, id.ship, usage.pulls);
        }
        // A claim for more than is free is met only by a ship that has stalled.
        let beyond_free = (ALL_PULLS + 1).saturating_sub(pulls.used());
        match pulls.claim(now, id.ship, beyond_free) {
            claim @ Ruling::TakeFrom(_) if usage.disk_bytes > 0 => claim,
            _ => Ruling::Wait,
        }
    }

    /// A ship is still sending what we are pulling.
    pub(super) fn note_poked(&mut self, now: Instant, id: FlowId) {
        if let Some((_, pulls)) = self.classes.get_mut(&(Class::of(id.ship), id.opener)) {
            pulls.progress(now, id.ship);
        }
    }

    pub(super) fn add(&mut self, now: Instant, id: FlowId, arrived: &Arrived) {
        let usage = Usage::of(arrived);
        let class =
            || (Accounts::new(ALL_MEMORY_BYTES, ALL_DISK_BYTES), Shares::new(ALL_PULLS, PATIENCE));
        let (ships, pulls) =
            self.classes.entry((Class::of(id.ship), id.opener)).or_insert_with(class);
        ships.add(now, id.ship, usage);
        pulls.add(now, id.ship, usage.pulls);
        let ship = || Accounts::new(ONE_SHIP_MEMORY_BYTES, ONE_SHIP_DISK_BYTES);
        self.ships.entry((id.ship, id.opener)).or_insert_with(ship).add(now, id.bone, usage);
    }

    pub(super) fn remove(&mut self, now: Instant, id: FlowId, arrived: &Arrived) {
        let (usage, key) = (Usage::of(arrived), (id.ship, id.opener));
        if let Some((ships, pulls)) = self.classes.get_mut(&(Class::of(id.ship), id.opener)) {
            ships.remove(now, id.ship, usage);
            pulls.remove(id.ship, usage.pulls);
        }
        self.ships.entry(key).and_modify(|flows| flows.remove(now, id.bone, usage));
        if self.ships.get(&key).is_some_and(|flows| flows.used_bytes() == 0) {
            self.ships.remove(&key);
        }
    }
}

pub(crate) fn fits_in_memory(bytes: u64) -> bool {
    bytes <= INLINE_BYTES as u64
}

pub(super) fn is_on_disk(arrived: &Arrived) -> bool {
    Usage::of(arrived).disk_bytes > 0
}

pub(super) fn is_pull_to_disk(arrived: &Arrived) -> bool {
    Usage::of(arrived).pulls > 0
}
