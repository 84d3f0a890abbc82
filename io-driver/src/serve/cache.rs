//! First pages and blocks that are ready to be cut into pages.

use std::num::NonZeroUsize;

use lru::LruCache;
use mesa_arena::{Arena, Pool};
use mesa_serf_proto::pipe::{Authenticator, BLOCK_SCALE, Head, Topic};
use mesa_wire::lockstep::{self, LEAF_BYTES};
use mesa_wire::packet::{Auth, Data};

use super::Key;
use crate::tally::{Counted, Tally};

/// First pages are at most 1.4 KiB each, with their names.
const MAX_HEADS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Evicts one least recently used entry at a time.
pub(super) struct Cache {
    heads: LruCache<Topic, Head>,
    blocks: LruCache<Key, Block>,
    pool: Pool,
}

/// Up to 1 MiB of a message, and the pair of each leaf in it.
pub(super) struct Block {
    total_bytes: u64,
    authenticator: Authenticator,
    first_leaf: u64,
    arena: Arena,
}

impl Cache {
    pub(super) fn new(budget_bytes: usize) -> Self {
        let (heads, blocks) = (LruCache::new(MAX_HEADS), LruCache::unbounded());
        Self { heads, blocks, pool: Pool::new(budget_bytes) }
    }

    pub(super) fn head(&mut self, topic: &Topic) -> Option<&Head> {
        self.heads.get(topic)
    }

    pub(super) fn block(&mut self, key: &Key) -> Option<&Block> {
        self.blocks.get(key)
    }

    pub(super) fn has_block(&self, key: &Key) -> bool {
        self.blocks.contains(key)
    }

    pub(super) fn insert_head(&mut self, topic: Topic, head: Head) {
        self.heads.put(topic, head);
    }

    pub(super) fn insert_block(&mut self, key: Key, block: Block) {
        self.blocks.put(key, block);
    }

    pub(super) fn make_room(&mut self, lengths: [usize; 2], tally: &mut Tally) -> Option<Arena> {
        loop {
            if let Some(arena) = self.pool.take(lengths) {
                return Some(arena);
            }
            self.blocks.pop_lru()?;
            tally.count(Counted::CacheEvictions, 1);
        }
    }

    pub(super) fn forget(&mut self, topic: Option<&Topic>) {
        let Some(topic) = topic else {
            self.heads.clear();
            return self.blocks.clear();
        };
        self.heads.pop(topic);
        let keys = self.blocks.iter().map(|(key, _)| key).filter(|key| key.0 == *topic);
        for key in keys.cloned().collect::<Vec<_>>() {
            self.blocks.pop(&key);
        }
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.pool.used_bytes()
    }

    pub(super) fn head_count(&self) -> usize {
        self.heads.len()
    }
}

impl Block {
    pub(super) fn new(head: &Head, number: u64, arena: Arena) -> Self {
        let Head { total_bytes, authenticator, .. } = *head;
        Self { total_bytes, authenticator, first_leaf: number << BLOCK_SCALE, arena }
    }

    pub(super) fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    /// The page of a leaf in this block, unless the message ends before it.
    #[inline]
    pub(super) fn fragment(&self, leaf: u64) -> Option<Data<'_>> {
        let [bytes, pairs] = self.arena.regions();
        let index = (leaf - self.first_leaf) as usize;
        let body = bytes.chunks(LEAF_BYTES).nth(index)?;
        let auth = if leaf == 0 {
            self.authenticator.auth()
        } else if lockstep::carries_pair(leaf, lockstep::fragment_count(self.total_bytes, 0)) {
            Auth::Pair(pairs.as_chunks().0.get(index)?)
        } else {
            Auth::None
        };
        Some(Data { total_bytes: self.total_bytes, auth, body })
    }
}
