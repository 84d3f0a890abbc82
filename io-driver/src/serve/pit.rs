//! The pending interest table: who waits for which pages.

use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_serf_proto::pipe::{BLOCK_SCALE, Lane};

use super::Key;
use crate::tally::{Dropped, Tally};

/// How long an entry lasts after its latest peek.
const LIFETIME: Duration = Duration::from_secs(30);

/// The most askers in the table. Past this, the stalest entries make way.
const MAX_ASKERS: usize = 8192;

/// The most lanes that may wait for one piece.
const MAX_ASKERS_OF_ONE: usize = 2048;

const WORDS: usize = (1 << BLOCK_SCALE) / u64::BITS as usize;

pub(super) struct Pit {
    /// In order of their latest peek, which is also the order in which they expire.
    entries: LruCache<Key, Entry>,
    asker_count: usize,
}

struct Entry {
    expires_at: Instant,
    askers: Vec<Asker>,
}

/// A lane, and the fragments that it wants of one block. A first page counts as fragment zero.
pub(super) struct Asker {
    pub(super) lane: Lane,
    wanted: [u64; WORDS],
}

impl Pit {
    pub(super) fn new() -> Self {
        Self { entries: LruCache::unbounded(), asker_count: 0 }
    }

    pub(super) fn note(
        &mut self,
        now: Instant,
        key: &Key,
        lane: &Lane,
        fragments: impl Iterator<Item = u64>,
        tally: &mut Tally,
    ) {
        if self.asker_count >= MAX_ASKERS {
            tally.dropped(Dropped::Overload, self.drop_stalest());
        }
        let expires_at = now + LIFETIME;
        let fresh = || Entry { expires_at, askers: Vec::with_capacity(1) };
        let entry = self.entries.get_or_insert_mut_ref(key, fresh);
        entry.expires_at = expires_at;
        let index = entry.askers.iter().position(|asker| asker.lane == *lane);
        let asker = match index {
            Some(index) => &mut entry.askers[index],
            None if entry.askers.len() == MAX_ASKERS_OF_ONE => {
                return tally.dropped(Dropped::Overload, fragments.count());
            }
            None => {
                self.asker_count += 1;
                entry.askers.push_mut(Asker { lane: *lane, wanted: [0; WORDS] })
            }
        };
        for fragment in fragments {
            asker.wanted[(fragment / 64) as usize % WORDS] |= 1 << (fragment % 64);
        }
    }

    pub(super) fn take(&mut self, key: &Key) -> Option<Vec<Asker>> {
        let entry = self.entries.pop(key)?;
        self.asker_count -= entry.askers.len();
        Some(entry.askers)
    }

    /// Drops expired entries, and returns when the next expires.
    pub(super) fn expire(&mut self, now: Instant) -> Option<Instant> {
        loop {
            let expires_at = self.entries.peek_lru()?.1.expires_at;
            if expires_at > now {
                return Some(expires_at);
            }
            self.drop_stalest();
        }
    }

    pub(super) fn asker_count(&self) -> usize {
        self.asker_count
    }

    fn drop_stalest(&mut self) -> usize {
        let dropped = self.entries.pop_lru().map_or(0, |(_, entry)| entry.askers.len());
        self.asker_count -= dropped;
        dropped
    }
}

impl Asker {
    /// Removes up to 64 of the lowest fragments that it wants, and gives their places in the block.
    pub(super) fn take_some(&mut self) -> impl Iterator<Item = u64> + use<> {
        let word = self.wanted.iter().position(|&bits| bits != 0).unwrap_or(0);
        let bits = std::mem::take(&mut self.wanted[word]);
        (0..64).filter(move |bit| bits >> bit & 1 == 1).map(move |bit| word as u64 * 64 + bit)
    }

    pub(super) fn is_satisfied(&self) -> bool {
        self.wanted == [0; WORDS]
    }
}
