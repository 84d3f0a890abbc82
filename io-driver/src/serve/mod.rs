//! Answering peeks: from the cache at once, or from the keyholder by way of the PIT.

mod cache;
mod pit;

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use cache::{Block, Cache};
use mesa_arena::Arena;
use mesa_serf_proto::pipe::{
    BLOCK_BYTES, BLOCK_SCALE, Head, Lane, MAX_OPEN_WANTS, Piece, Report, Topic,
};
use mesa_wire::packet::{Body, Name, Part};
use pit::{Asker, Pit};

use crate::output::Output;
use crate::tally::{Counted, Dropped};

/// How many blocks to load ahead of a reader, if the cache is large enough.
const MAX_BLOCKS_AHEAD: usize = 4;

/// Loading ahead stops while this many blocks are on their way.
const MAX_OPEN_BLOCKS: usize = 16;

/// A piece of a message: what the cache, the PIT and the keyholder all deal in.
type Key = (Topic, Piece);

pub(crate) struct Server {
    cache: Cache,
    pit: Pit,
    /// What the keyholder has been asked for and has yet to answer.
    wants: BTreeSet<Key>,
    open_blocks: usize,
    blocks_ahead: u64,
    /// Askers whose block has come, waiting for room in the outbox.
    due: VecDeque<(Key, Vec<Asker>)>,
    /// Reused for every look-up, so that none allocates.
    key: Key,
}

impl Server {
    pub(crate) fn new(cache_bytes: usize) -> Self {
        Self {
            cache: Cache::new(cache_bytes),
            pit: Pit::new(),
            wants: BTreeSet::new(),
            open_blocks: 0,
            blocks_ahead: (cache_bytes / BLOCK_BYTES / 4).clamp(1, MAX_BLOCKS_AHEAD) as u64,
            due: VecDeque::new(),
            key: (Topic::default(), Piece::Head),
        }
    }

    /// Answers peeks for `parts` of the message that `name` names.
    pub(crate) fn handle_peeks(
        &mut self,
        now: Instant,
        lane: &Lane,
        name: &Name<'_>,
        parts: impl Iterator<Item = Part>,
        out: &mut Output,
    ) {
        self.key.0.assign(name);
        let mut fragments = parts
            .map(|part| match part {
                Part::Fragment(number) => (Piece::Block(number >> BLOCK_SCALE), number),
                Part::First | Part::Proof => (Piece::Head, 0),
            })
            .peekable();
        while let Some(&(piece, _)) = fragments.peek() {
            self.key.1 = piece;
            let same_piece = std::iter::from_fn(|| fragments.next_if(|next| next.0 == piece));
            self.answer_or_wait(now, lane, same_piece.map(|(_, number)| number), out);
        }
    }

    /// Notes who waits for a poke's ack. The poke itself is what asks the keyholder for it.
    pub(crate) fn await_ack(
        &mut self,
        now: Instant,
        lane: &Lane,
        ack: &Name<'_>,
        out: &mut Output,
    ) {
        self.key.0.assign(ack);
        self.key.1 = Piece::Head;
        self.pit.note(now, &self.key, lane, std::iter::once(0), &mut out.tally);
    }

    pub(crate) fn arena_for(&mut self, lengths: [usize; 2], out: &mut Output) -> Option<Arena> {
        // Evicting a block before its askers are answered would only fetch it again.
        if self.due.is_empty() { self.cache.make_room(lengths, &mut out.tally) } else { None }
    }

    pub(crate) fn supply_head(&mut self, topic: Topic, head: Head, out: &mut Output) {
        let key = (topic, Piece::Head);
        self.close_want(&key);
        self.cache.insert_head(key.0.clone(), head);
        self.schedule(key);
        self.answer_due(out);
    }

    pub(crate) fn supply_block(&mut self, topic: Topic, head: Head, number: u64, arena: Arena) {
        let key = (topic, Piece::Block(number));
        if self.close_want(&key) {
            self.cache.insert_block(key.clone(), Block::new(&head, number, arena));
            self.schedule(key);
        }
    }

    /// The askers stay in the PIT, to be answered the moment the value is bound.
    pub(crate) fn note_absent(&mut self, topic: Topic, piece: Piece) {
        self.close_want(&(topic, piece));
    }

    pub(crate) fn forget(&mut self, topic: Option<&Topic>) {
        self.cache.forget(topic);
        // A block that is still in the pipe must not come back into the cache.
        self.wants.retain(|key| topic.is_some_and(|topic| key.0 != *topic));
        self.open_blocks = self.wants.iter().filter(|key| key.1 != Piece::Head).count();
    }

    pub(crate) fn poll(&mut self, now: Instant, out: &mut Output) -> Option<Instant> {
        self.answer_due(out);
        let next_expiry = self.pit.expire(now);
        if self.due.is_empty() { next_expiry } else { Some(now) }
    }

    pub(crate) fn tables(&self) -> [(&'static str, usize); 4] {
        [
            ("cache_bytes", self.cache.used_bytes()),
            ("cached_first_pages", self.cache.head_count()),
            ("pending_askers", self.pit.asker_count()),
            ("open_wants", self.wants.len()),
        ]
    }

    /// Serves `fragments` of the piece in `self.key`.
    fn answer_or_wait(
        &mut self,
        now: Instant,
        lane: &Lane,
        mut fragments: impl Iterator<Item = u64>,
        out: &mut Output,
    ) {
        if let Some(total_bytes) = answer(&mut self.cache, &self.key, lane, &mut fragments, out) {
            out.tally.count(Counted::CacheHits, 1);
            self.load_ahead(total_bytes, out);
        } else {
            out.tally.count(Counted::CacheMisses, 1);
            if self.want(out) {
                self.pit.note(now, &self.key, lane, fragments, &mut out.tally);
            } else {
                out.tally.dropped(Dropped::Overload, fragments.count());
            }
        }
    }

    fn load_ahead(&mut self, total_bytes: u64, out: &mut Output) {
        let Piece::Block(current) = self.key.1 else { return };
        let blocks = total_bytes.div_ceil(BLOCK_BYTES as u64);
        for block in current + 1..blocks.min(current + 1 + self.blocks_ahead) {
            self.key.1 = Piece::Block(block);
            if self.open_blocks < MAX_OPEN_BLOCKS && !self.cache.has_block(&self.key) {
                self.want(out);
            }
        }
    }

    /// Returns whether the keyholder has now been asked for the piece in `self.key`.
    fn want(&mut self, out: &mut Output) -> bool {
        if self.wants.contains(&self.key) {
            return true;
        }
        if self.wants.len() == MAX_OPEN_WANTS {
            return false;
        }
        let (topic, piece) = self.key.clone();
        self.wants.insert(self.key.clone());
        self.open_blocks += usize::from(piece != Piece::Head);
        out.report(Report::Want { topic, piece });
        true
    }

    fn close_want(&mut self, key: &Key) -> bool {
        let was_open = self.wants.remove(key);
        self.open_blocks -= usize::from(was_open && key.1 != Piece::Head);
        was_open
    }

    fn schedule(&mut self, key: Key) {
        if let Some(askers) = self.pit.take(&key) {
            self.due.push_back((key, askers));
        }
    }

    fn answer_due(&mut self, out: &mut Output) {
        while let Some((key, mut askers)) = self.due.pop_front() {
            let first = match key.1 {
                Piece::Head => 0,
                Piece::Block(block) => block << BLOCK_SCALE,
            };
            let mut total_bytes = None;
            while let Some(asker) = askers.last_mut() {
                if out.outbox.should_flush() {
                    self.due.push_front((key, askers));
                    return;
                }
                let lane = asker.lane;
                let mut fragments = asker.take_some().map(|index| first + index);
                total_bytes = answer(&mut self.cache, &key, &lane, &mut fragments, out);
                askers.pop_if(|asker| asker.is_satisfied());
            }
            self.key = key;
            if let Some(total_bytes) = total_bytes {
                self.load_ahead(total_bytes, out);
            }
        }
    }
}

/// Sends pages out of a cached piece and returns its message's length, or `None` on a miss.
fn answer(
    cache: &mut Cache,
    key: &Key,
    lane: &Lane,
    fragments: &mut impl Iterator<Item = u64>,
    out: &mut Output,
) -> Option<u64> {
    let topic = &key.0;
    if key.1 == Piece::Head {
        let head = cache.head(topic)?;
        for _ in fragments {
            let name = topic.name(Part::First);
            out.send(lane, Body::Page { name, data: head.data(), next_hop: None });
        }
        return Some(head.total_bytes);
    }
    let block = cache.block(key)?;
    for number in fragments {
        let name = topic.name(Part::Fragment(number));
        match block.fragment(number) {
            Some(data) => out.send(lane, Body::Page { name, data, next_hop: None }),
            None => out.tally.dropped(Dropped::Malformed, 1),
        }
    }
    Some(block.total_bytes())
}
