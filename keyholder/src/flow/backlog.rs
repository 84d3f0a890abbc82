//! How many of our messages may await their acks, and how many of those stay in memory.

use std::time::Instant;

use mesa_arena::Shares;
use mesa_wire::Ship;
use smart_default::SmartDefault;

use super::budget::PATIENCE;
use super::records::Queued;
use crate::store::{INLINE_BYTES, Stored};

const MAX_QUEUED_ON_ONE_FLOW: usize = 16_384;
/// These two are shared among ships, of which one gets half.
const MAX_QUEUED: u64 = 262_144;
const MAX_QUEUED_BYTES: u64 = 64 << 20;
/// A message this short takes no more memory than the name of a file for it would.
const TRIFLE_BYTES: usize = 256;

#[derive(SmartDefault)]
pub(super) struct Backlog {
    #[default(Shares::new(MAX_QUEUED, PATIENCE))]
    messages: Shares<Ship>,
    #[default(Shares::new(MAX_QUEUED_BYTES, PATIENCE))]
    memory: Shares<Ship>,
}

impl Backlog {
    pub(super) fn messages(&self) -> usize {
        self.messages.used() as usize
    }

    /// Whether a flow that holds `queued` may take another. An empty one always may.
    pub(super) fn admits(&self, now: Instant, ship: Ship, queued: usize) -> bool {
        let has_memory = self.memory.held(ship) + INLINE_BYTES as u64 <= MAX_QUEUED_BYTES / 2;
        queued == 0
            || queued < MAX_QUEUED_ON_ONE_FLOW && has_memory && self.messages.admits(now, ship, 1)
    }

    /// Whether a small message may stay in memory. If not, it waits in a file.
    pub(super) fn has_memory_for(&self, now: Instant, ship: Ship, bytes: usize) -> bool {
        bytes <= TRIFLE_BYTES || self.memory.admits(now, ship, bytes as u64)
    }

    pub(super) fn add(&mut self, now: Instant, ship: Ship, queued: &Queued) {
        self.messages.add(now, ship, 1);
        self.memory.add(now, ship, inline_bytes(queued));
    }

    pub(super) fn remove(&mut self, ship: Ship, queued: &Queued) {
        self.messages.remove(ship, 1);
        self.memory.remove(ship, inline_bytes(queued));
    }

    pub(super) fn note_acked(&mut self, now: Instant, ship: Ship) {
        self.messages.progress(now, ship);
        self.memory.progress(now, ship);
    }
}

fn inline_bytes(queued: &Queued) -> u64 {
    if let Stored::Inline(jam) = &queued.message { jam.len() as u64 } else { 0 }
}
