//! Messages that are passing through a relay, and are verified into the cache as they go by.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use lru::LruCache;
use mesa_arena::{Ruling, Shares};
use mesa_serf_proto::pipe::{BLOCK_BYTES, BLOCK_SCALE, Head, Piece, Topic};
use mesa_wire::Ship;
use mesa_wire::lockstep::{self, Hash};

use super::Key;
use super::cache::Cache;
use super::leaves::{BLOCK_LEAVES, Leaves};
use super::pages::Span;
use super::rivals::Rivals;
use crate::assembly::{Assembly, Slot};
use crate::tally::Tally;

const MAX_STREAMS: u64 = 256;

/// How far past a lost fragment a stream keeps what comes, so that it is not all fetched twice.
const MAX_OPEN_BLOCKS: u64 = 8;

/// A stream that has not moved for this long gives way to any other.
const IDLE: Duration = Duration::from_secs(1);

pub(super) struct Streams {
    /// In the order that they last moved.
    streams: LruCache<Topic, Stream>,
    /// Open blocks cannot be evicted, so they get only half of the cache, which publishers share.
    bytes: Shares<Ship>,
    count: Shares<Ship>,
}

pub(super) struct Stream {
    /// Its signature holds, but nothing signs its total.
    pub(super) head: Head,
    pub(super) assembly: Assembly,
    /// Upstream is asked for fragments of this scale.
    pub(super) scale: u32,
    /// The large fragments that are on their way, by their first leaves.
    pub(super) asked: BTreeSet<u64>,
    pub(super) rivals: Rivals,
    /// Since when large fragments have been awaited, with none coming.
    pub(super) waiting_since: Option<Instant>,
    /// When it last asked again for all that holds it up.
    pub(super) repaired_at: Option<Instant>,
    moved_at: Instant,
    /// What it counts for among the open blocks.
    held_bytes: u64,
}

impl Streams {
    pub(super) fn new(cache_bytes: usize) -> Self {
        let [bytes, count] = [cache_bytes as u64 / 2, MAX_STREAMS].map(|it| Shares::new(it, IDLE));
        Self { streams: LruCache::unbounded(), bytes, count }
    }

    pub(super) fn get(&mut self, topic: &Topic) -> Option<&mut Stream> {
        self.streams.peek_mut(topic)
    }

    /// Starts on a message whose first page is authentic, if there is room.
    pub(super) fn start(&mut self, now: Instant, topic: &Topic, head: &Head, scale: u32) {
        if let Some(stream) = Stream::new(now, head, 0, head.body.as_chunks().0, scale) {
            self.insert(now, topic, stream);
        }
    }

    /// The stream that should be able to keep a block when it comes. One that is idle or absent
    /// starts there, in fragments of `scale`, if the cache has the hashes to go on from.
    ///
    /// Only the block that it is verifying takes room now. In order, it needs no other until the
    /// last fragment of that one, however far ahead its readers ask.
    pub(super) fn expect(
        &mut self,
        now: Instant,
        topic: &Topic,
        block: u64,
        scale: u32,
        cache: &mut Cache,
        tally: &mut Tally,
    ) -> Option<&mut Stream> {
        let stream = self.streams.peek(topic);
        if stream.is_none_or(|stream| !stream.reaches(block) && stream.is_idle(now)) {
            let (head, frontier) = cache.start_of(topic, block)?;
            self.insert(now, topic, Stream::new(now, head, block, frontier, scale)?);
        }
        self.reaching(now, topic, block, cache, tally)
    }

    /// The same, but only if it is already under way.
    pub(super) fn reaching(
        &mut self,
        now: Instant,
        topic: &Topic,
        block: u64,
        cache: &mut Cache,
        tally: &mut Tally,
    ) -> Option<&mut Stream> {
        let stream = self.streams.peek(topic).filter(|stream| stream.reaches(block))?;
        self.open(now, topic, stream.reach().start >> BLOCK_SCALE, cache, tally)
    }

    /// The stream, with room for a block that has begun to come.
    pub(super) fn open(
        &mut self,
        now: Instant,
        topic: &Topic,
        block: u64,
        cache: &mut Cache,
        tally: &mut Tally,
    ) -> Option<&mut Stream> {
        loop {
            let stream = self.streams.peek(topic).filter(|stream| stream.reaches(block))?;
            if stream.assembly.end() > block << BLOCK_SCALE {
                return self.streams.peek_mut(topic);
            }
            self.make_room(now, topic, |streams| &streams.bytes, stream.assembly.cost() as u64)?;
            let assembly = &mut self.streams.peek_mut(topic)?.assembly;
            while !assembly.open_frame(cache.pool()) {
                cache.evict(tally)?;
            }
            self.settle(now, topic);
        }
    }

    pub(super) fn note_progress(&mut self, now: Instant, topic: &Topic) {
        if let Some(stream) = self.streams.get_mut(topic) {
            stream.moved_at = now;
            self.settle(now, topic);
            self.bytes.progress(now, topic.ship);
            self.count.progress(now, topic.ship);
        }
    }

    /// What is verified of a block that is not yet whole.
    pub(super) fn span(&self, key: &Key) -> Option<Span<'_>> {
        let Stream { head, assembly, .. } = self.streams.peek(&key.0)?;
        let (first_leaf, arena) = assembly.first_frame()?;
        (key.1 == Piece::Block(first_leaf >> BLOCK_SCALE)).then(|| Span {
            total_bytes: head.total_bytes,
            authenticator: &head.authenticator,
            first_leaf,
            ready_leaves: assembly.verified_leaves() % BLOCK_LEAVES,
            arena,
            block: None,
        })
    }

    pub(super) fn forget(&mut self, topic: Option<&Topic>) {
        match topic {
            Some(topic) => self.remove(topic),
            None => {
                while let Some((topic, _)) = self.streams.peek_lru() {
                    self.remove(&topic.clone());
                }
            }
        }
    }

    pub(super) fn len(&self) -> usize {
        self.streams.len()
    }

    fn insert(&mut self, now: Instant, topic: &Topic, stream: Stream) {
        self.remove(topic);
        if self.make_room(now, topic, |streams| &streams.count, 1).is_some() {
            self.count.add(now, topic.ship, 1);
            self.streams.put(topic.clone(), stream);
        }
    }

    fn remove(&mut self, topic: &Topic) {
        if let Some(stream) = self.streams.pop(topic) {
            self.bytes.remove(topic.ship, stream.held_bytes);
            self.count.remove(topic.ship, 1);
        }
    }

    fn settle(&mut self, now: Instant, topic: &Topic) {
        let Some(stream) = self.streams.peek_mut(topic) else { return };
        let bytes = stream.assembly.open_bytes() as u64;
        if bytes != stream.held_bytes {
            self.bytes.add(now, topic.ship, bytes);
            self.bytes.remove(topic.ship, std::mem::replace(&mut stream.held_bytes, bytes));
        }
    }

    /// Drops other streams until a budget has `amount` for `topic`: idle ones, and then the stalest
    /// of whichever ship the rule names.
    fn make_room(
        &mut self,
        now: Instant,
        topic: &Topic,
        budget: fn(&Self) -> &Shares<Ship>,
        amount: u64,
    ) -> Option<()> {
        loop {
            let mut others = self.streams.iter().rev().filter(|(other, _)| *other != topic);
            let idle = others.clone().next().filter(|(_, stream)| stream.is_idle(now));
            let (doomed, _) = match budget(self).claim(now, topic.ship, amount) {
                Ruling::Granted => return Some(()),
                Ruling::TakeFrom(ship) => {
                    idle.or_else(|| others.find(|(it, _)| it.ship == ship))?
                }
                Ruling::Wait => idle?,
            };
            self.remove(&doomed.clone());
        }
    }
}

impl Stream {
    fn new(now: Instant, head: &Head, block: u64, frontier: &[Hash], scale: u32) -> Option<Self> {
        let offset = block.checked_mul(BLOCK_BYTES as u64)?;
        let assembly = Assembly::new(head.total_bytes, offset, frontier, BLOCK_BYTES, 0)?;
        Some(Self {
            head: head.clone(),
            assembly,
            scale,
            asked: BTreeSet::new(),
            rivals: Rivals::default(),
            waiting_since: None,
            repaired_at: None,
            moved_at: now,
            held_bytes: 0,
        })
    }

    /// Whether `leaf` has come, and its block is not yet whole.
    #[inline]
    pub(super) fn holds(&self, leaf: u64) -> bool {
        matches!(self.assembly.slot(leaf), Some(Slot::Here { .. }))
    }

    /// Which of these leaves of `block` have come, and wait only for earlier ones.
    pub(super) fn held(&self, block: u64, leaves: Leaves) -> Leaves {
        let mut held = Leaves::default();
        for index in leaves.fragments(0) {
            if self.holds((block << BLOCK_SCALE) + index) {
                held.insert(index, 0);
            }
        }
        held
    }

    /// The fragments that hold up verifying as far as `leaf`, by their first leaves.
    pub(super) fn gaps(&self, leaf: u64) -> impl Iterator<Item = u64> {
        let first = self.assembly.verified_leaves() >> self.scale << self.scale;
        (first..self.reach().end.min(leaf + 1))
            .step_by(1 << self.scale)
            .filter(|&leaf| !self.holds(leaf))
    }

    /// The leaves that it has yet to verify, and would keep if they came now.
    pub(super) fn reach(&self) -> Range<u64> {
        let verified = self.assembly.verified_leaves();
        verified..self.leaves().min(((verified >> BLOCK_SCALE) + MAX_OPEN_BLOCKS) << BLOCK_SCALE)
    }

    pub(super) fn reaches(&self, block: u64) -> bool {
        let Range { start, end } = self.reach();
        (start >> BLOCK_SCALE..end.div_ceil(BLOCK_LEAVES)).contains(&block)
    }

    pub(super) fn leaves(&self) -> u64 {
        lockstep::fragment_count(self.head.total_bytes, 0)
    }

    fn is_idle(&self, now: Instant) -> bool {
        now - self.moved_at >= IDLE
    }
}
