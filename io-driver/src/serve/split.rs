//! Fetching a relayed message in large fragments, and keeping it as leaves.
//!
//! A large fragment has only the pair of its first leaf. The rest are rebuilt from its bytes, and
//! then verified like any others. The pairs in the second half of one fragment describe the next,
//! so that half is whole only once both have come.

use std::time::Instant;

use mesa_wire::lockstep::{self, Subtree};
use mesa_wire::packet::{Auth, Data};

use super::stream::Stream;
use crate::assembly::Slot;
use crate::sizes::is_full_length;

const HERE: Slot = Slot::Here { source: 0 };

impl Stream {
    /// The last leaf that must come for `leaf` to be verified.
    pub(super) fn last_needed(&self, leaf: u64) -> u64 {
        (leaf + (1 << self.scale) / 2).min(self.leaves() - 1)
    }

    /// Whether the large fragment at `leaf` has yet to be asked for, as it now will be.
    pub(super) fn claim(&mut self, now: Instant, leaf: u64) -> bool {
        if !self.reach().contains(&leaf) || self.holds(leaf) {
            return false;
        }
        self.waiting_since.get_or_insert(now);
        self.asked.insert(leaf)
    }

    pub(super) fn awaits(&self, leaf: u64, scale: u32) -> bool {
        self.scale == scale && self.asked.contains(&leaf)
    }

    /// Keeps an awaited fragment, unverified, and returns whether it has the right shape.
    pub(super) fn store_large(&mut self, start: u64, data: &Data<'_>) -> bool {
        let (leaves, width) = (self.leaves(), 1 << self.scale);
        if data.total_bytes != self.head.total_bytes || !is_full_length(start, self.scale, data) {
            return false;
        }
        match (data.auth, lockstep::carries_pair(start, leaves)) {
            (Auth::Pair(pair), true) => self.assembly.put_pair(start, pair),
            (Auth::Pair(_), false) | (_, true) => return false,
            _ => {}
        }
        self.assembly.put_bytes(start, data.body);
        let (tree, end) = (Subtree::new(start, data.body), start + width);
        for leaf in (start.saturating_sub(width / 2)..end).filter(|leaf| leaf % width != 0) {
            if (start..end).contains(&(leaf + (1 << leaf.trailing_zeros())))
                && let Some(pair) = tree.pair(leaf, &[], leaves)
            {
                self.assembly.put_pair(leaf, &pair);
            }
        }
        let from = start.checked_sub(width).filter(|&first| self.holds(first));
        let to = if end >= leaves || self.holds(end) { end } else { start + width / 2 };
        for leaf in from.map_or(start, |first| first + width / 2)..to {
            self.assembly.set_slot(leaf, HERE);
        }
        self.asked.remove(&start);
        self.waiting_since = None;
        true
    }

    /// Goes on in leaves, from the last that is verified.
    pub(super) fn shrink(&mut self) {
        (self.scale, self.waiting_since) = (0, None);
        self.asked.clear();
        for leaf in self.assembly.verified_leaves()..self.assembly.end() {
            self.assembly.discard(leaf);
        }
    }
}
