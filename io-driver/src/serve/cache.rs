//! First pages and blocks that are ready to be cut into pages.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use mesa_arena::{Arena, Pool};
use mesa_serf_proto::pipe::{Authenticator, BLOCK_SCALE, Head, Piece, Topic};
use mesa_wire::lockstep::Hash;

use super::Key;
use super::claims::{Claims, preceding};
use super::leaves::BLOCK_LEAVES;
use super::pages::Span;
use crate::tally::{Counted, Tally};

/// First pages are at most 1.4 KiB each, with their names.
const MAX_HEADS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Evicts one least recently used entry at a time, sparing blocks that have claims.
pub(super) struct Cache {
    pub(super) claims: Claims,
    heads: LruCache<Topic, Head>,
    blocks: LruCache<Key, Arc<Block>>,
    pool: Pool,
}

/// Up to 1 MiB of a message, and the pair of each leaf in it.
pub(super) struct Block {
    total_bytes: u64,
    authenticator: Authenticator,
    first_leaf: u64,
    arena: Arena,
    /// If it was relayed, the trusted hashes after it.
    frontier: Vec<Hash>,
}

impl Cache {
    pub(super) fn new(budget_bytes: usize) -> Self {
        let (heads, blocks) = (LruCache::new(MAX_HEADS), LruCache::unbounded());
        Self { claims: Claims::new(budget_bytes), heads, blocks, pool: Pool::new(budget_bytes) }
    }

    pub(super) fn head(&mut self, topic: &Topic) -> Option<&Head> {
        self.heads.get(topic)
    }

    /// The length of a block's message, if its first page or the block before it is here.
    pub(super) fn total_bytes(&mut self, key: &Key) -> Option<u64> {
        let of_head = self.heads.get(&key.0).map(|head| head.total_bytes);
        of_head.or_else(|| Some(self.blocks.peek(&preceding(key)?)?.total_bytes))
    }

    pub(super) fn span(&mut self, key: &Key) -> Option<Span<'_>> {
        self.blocks.get(key).map(Block::span)
    }

    /// A relayed message's first page, and the trusted hashes at the start of one of its blocks.
    pub(super) fn start_of(&self, topic: &Topic, block: u64) -> Option<(&Head, &[Hash])> {
        let head = self.heads.peek(topic).filter(|head| !head.is_whole())?;
        let frontier = match block.checked_sub(1) {
            None => head.body.as_chunks().0,
            Some(before) => &self.blocks.peek(&(topic.clone(), Piece::Block(before)))?.frontier,
        };
        Some((head, frontier))
    }

    pub(super) fn has_block(&self, key: &Key) -> bool {
        self.blocks.contains(key)
    }

    pub(super) fn insert_head(&mut self, topic: Topic, head: Head) {
        self.heads.put(topic, head);
    }

    pub(super) fn insert_block(&mut self, key: Key, block: Block) {
        self.claims.note_loaded(&key);
        self.blocks.put(key, Arc::new(block));
    }

    pub(super) fn pool(&self) -> &Pool {
        &self.pool
    }

    pub(super) fn stalest(&self) -> Option<&Key> {
        let mut keys = self.blocks.iter().rev().map(|(key, _)| key);
        keys.clone().find(|key| !self.claims.holds(key)).or_else(|| keys.next())
    }

    /// Gives the stalest block, if there is one, back to the pool.
    pub(super) fn evict(&mut self, tally: &mut Tally) -> Option<()> {
        let stalest = self.stalest()?.clone();
        self.blocks.pop(&stalest).map(|_| tally.count(Counted::CacheEvictions, 1))
    }

    pub(super) fn forget(&mut self, topic: Option<&Topic>) {
        self.claims.forget(topic);
        let Some(topic) = topic else {
            self.heads.clear();
            return self.blocks.clear();
        };
        self.forget_head(topic);
        self.forget_blocks(topic, |_| true);
    }

    pub(super) fn forget_block(&mut self, key: &Key) {
        self.claims.cancel(key);
        self.blocks.pop(key);
    }

    pub(super) fn forget_head(&mut self, topic: &Topic) {
        self.heads.pop(topic);
    }

    /// Drops what was kept of a message under some first page other than `head`.
    pub(super) fn forget_unlike(&mut self, topic: &Topic, head: &Head) {
        self.forget_head(topic);
        self.forget_blocks(topic, |block| {
            (block.total_bytes, block.authenticator) != (head.total_bytes, head.authenticator)
        });
    }

    pub(super) fn head_count(&self) -> usize {
        self.heads.len()
    }

    fn forget_blocks(&mut self, topic: &Topic, is_doomed: impl Fn(&Block) -> bool) {
        let doomed = self.blocks.iter().filter(|(key, block)| key.0 == *topic && is_doomed(block));
        for key in doomed.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.blocks.pop(&key);
        }
    }
}

impl Block {
    pub(super) fn span<'a>(self: &'a Arc<Self>) -> Span<'a> {
        let Self { total_bytes, ref authenticator, first_leaf, ref arena, .. } = **self;
        let (ready_leaves, block) = (BLOCK_LEAVES, Some(self));
        Span { total_bytes, authenticator, first_leaf, ready_leaves, arena, block }
    }

    pub(super) fn new(head: &Head, number: u64, arena: Arena, frontier: Vec<Hash>) -> Self {
        let Head { total_bytes, authenticator, .. } = *head;
        Self { total_bytes, authenticator, first_leaf: number << BLOCK_SCALE, arena, frontier }
    }
}
