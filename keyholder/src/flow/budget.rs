//! How much of peers' messages may wait for hosts.

use std::collections::BTreeMap;

use mesa_wire::{Rank, Ship};

use super::records::Arrived;
use super::{FlowId, Opener};
use crate::store::INLINE_BYTES;

/// The longest plea or boon that is taken.
pub(super) const MAX_MESSAGE_BYTES: u64 = 1 << 30;

/// What may wait for hosts from one ship, and from all of its class.
const ONE_SHIP: Usage =
    Usage { memory_bytes: ONE_SHIP_MEMORY_BYTES, disk_bytes: ONE_SHIP_DISK_BYTES, pulls: 32 };
const ALL_SHIPS: Usage =
    Usage { memory_bytes: ALL_MEMORY_BYTES, disk_bytes: ALL_DISK_BYTES, pulls: 96 };
const ONE_SHIP_MEMORY_BYTES: u64 = 8 << 20;
const ONE_SHIP_DISK_BYTES: u64 = 2 << 30;
const ALL_MEMORY_BYTES: u64 = 16 << 20;
const ALL_DISK_BYTES: u64 = 4 << 30;

/// What a message's table entries count for.
const OVERHEAD_BYTES: u64 = 128;

/// Pleas and boons are counted apart, so that neither holds up the other.
#[derive(Default)]
pub(super) struct Budget(BTreeMap<(Share, Opener), Usage>);

/// What a limit applies to. Anyone can make comets, so they must not use up other ships' room.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Share {
    Ship(Ship),
    Comets,
    Others,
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
            Arrived::UnhashedFile { bytes } | Arrived::File { bytes, .. } => (0, bytes, 0),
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
        let classes = self.0.iter().filter(|((share, _), _)| !matches!(share, Share::Ship(_)));
        classes.map(|(_, usage)| usage.memory_bytes + usage.disk_bytes).sum()
    }

    pub(super) fn has_room_for(&self, id: FlowId, arrived: &Arrived) -> bool {
        let fits = |(share, limit)| {
            let usage = self.0.get(&(share, id.opener)).copied().unwrap_or_default();
            usage.combine(Usage::of(arrived), u64::saturating_add).is_within(limit)
        };
        !matches!(*arrived, Arrived::Pulling { max_bytes } if max_bytes > MAX_MESSAGE_BYTES)
            && Share::of(id.ship).into_iter().zip([ONE_SHIP, ALL_SHIPS]).all(fits)
    }

    pub(super) fn add(&mut self, id: FlowId, arrived: &Arrived) {
        self.change(id, arrived, u64::saturating_add);
    }

    pub(super) fn remove(&mut self, id: FlowId, arrived: &Arrived) {
        self.change(id, arrived, u64::saturating_sub);
    }

    fn change(&mut self, id: FlowId, arrived: &Arrived, with: fn(u64, u64) -> u64) {
        for key in Share::of(id.ship).map(|share| (share, id.opener)) {
            let usage = self.0.remove(&key).unwrap_or_default().combine(Usage::of(arrived), with);
            if usage != Usage::default() {
                self.0.insert(key, usage);
            }
        }
    }
}

impl Share {
    /// The ship's own share, and that of its class.
    pub(super) fn of(ship: Ship) -> [Self; 2] {
        [Self::Ship(ship), if ship.rank() == Rank::Comet { Self::Comets } else { Self::Others }]
    }
}

pub(super) fn fits_in_memory(bytes: u64) -> bool {
    bytes <= INLINE_BYTES as u64
}

pub(super) fn is_on_disk(arrived: &Arrived) -> bool {
    Usage::of(arrived).disk_bytes > 0
}
