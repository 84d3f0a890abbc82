//! Answering peeks: from the cache at once, or else by way of the PIT, from the keyholder or from
//! a ship that we sponsor.

mod cache;
mod claims;
mod errands;
mod forward;
mod leaves;
mod loading;
mod pages;
mod pit;
mod relay;
mod rivals;
mod slices;
mod split;
mod stream;
mod vetting;
mod wants;

use std::collections::VecDeque;
use std::time::Instant;

use cache::{Block, Cache};
pub(crate) use errands::{Errand, Errands};
use leaves::Leaves;
use mesa_arena::Arena;
use mesa_serf_proto::pipe::{BLOCK_SCALE, Head, Piece, Topic};
use mesa_wire::packet::Name;
use pages::Envelope;
pub(crate) use pit::Asker;
use pit::{Pit, Service, Waiter};
pub(crate) use slices::Slicing;
use stream::Streams;
use vetting::Vetting;
use wants::Wants;

use crate::gate::Work;
use crate::output::Output;
use crate::sponsees::Upstream;
use crate::tally::{Counted, Dropped};

/// A block keeps its turn for this many outboxes, which is enough for all of it. Pages of the next
/// block must not overtake, or the reader would count the rest of this one as lost.
const OUTBOXES_A_TURN: u32 = 8;

/// A piece of a message: what the cache, the PIT and the keyholder all deal in.
type Key = (Topic, Piece);

pub(crate) struct Server {
    cache: Cache,
    pit: Pit,
    streams: Streams,
    vetting: Vetting,
    wants: Wants,
    /// Blocks with something new for their askers, waiting for room in the outbox.
    due: VecDeque<Key>,
    /// How many outboxes the first of those has filled.
    outboxes_filled: u32,
    /// The piece in hand. Reused for every look-up, so that none allocates.
    key: Key,
}

/// What a batch of peeks has in common.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) asker: Asker,
    pub(crate) hops: u8,
    /// Where the message comes from, if it is not ours.
    pub(crate) upstream: Option<Upstream>,
}

impl Server {
    pub(crate) fn new(cache_bytes: usize) -> Self {
        Self {
            cache: Cache::new(cache_bytes),
            pit: Pit::new(),
            streams: Streams::new(cache_bytes),
            vetting: Vetting::new(),
            wants: Wants::new(),
            due: VecDeque::new(),
            outboxes_filled: 0,
            key: (Topic::default(), Piece::Head),
        }
    }

    pub(crate) fn handle_first_peek(
        &mut self,
        now: Instant,
        request: &Request,
        name: &Name<'_>,
        out: &mut Output,
    ) {
        self.key.0.assign(name);
        self.key.1 = Piece::Head;
        match self.cache.head(&self.key.0) {
            Some(head) if request.envelope(&self.key.0).send_head(now, head, out) => {
                out.tally.count(Counted::CacheHits, 1);
            }
            Some(_) => self.answer_whole(now, request, out),
            None => self.wait(now, request, Leaves::below(1), out),
        }
    }

    /// Answers peeks for the fragments that start at `leaves` in the message that `name` names.
    pub(crate) fn handle_fragment_peeks(
        &mut self,
        now: Instant,
        request: &Request,
        name: &Name<'_>,
        leaves: impl Iterator<Item = u64>,
        out: &mut Output,
    ) {
        self.key.0.assign(name);
        let mut leaves = leaves.peekable();
        while let Some(block) = leaves.peek().map(|leaf| leaf >> BLOCK_SCALE) {
            let mut wanted = Leaves::default();
            while let Some(leaf) = leaves.next_if(|leaf| leaf >> BLOCK_SCALE == block) {
                wanted.insert(leaf, request.asker.scale);
            }
            self.key.1 = Piece::Block(block);
            self.answer_or_wait(now, request, wanted, out);
            self.load_ahead(now, block, wanted, out);
        }
    }

    /// Notes who waits for a poke's ack. The poke itself is what asks for it.
    pub(crate) fn await_ack(
        &mut self,
        now: Instant,
        asker: &Asker,
        ack: &Name<'_>,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        self.key.0.assign(ack);
        self.key.1 = Piece::Head;
        self.pit.note(now, &self.key, asker, Leaves::below(1), out).map(drop)
    }

    pub(crate) fn arena_for(&mut self, lengths: [usize; 2], out: &mut Output) -> Option<Arena> {
        loop {
            if let Some(arena) = self.cache.pool().take(lengths) {
                return Some(arena);
            }
            // Evicting a block before its askers are answered would only fetch it again.
            self.cache.stalest().filter(|key| !self.due.contains(key))?;
            self.cache.evict(&mut out.tally);
        }
    }

    pub(crate) fn supply_head(&mut self, now: Instant, topic: Topic, head: Head, out: &mut Output) {
        let key = (topic, Piece::Head);
        self.wants.close(&key);
        for asker in self.pit.take(&key) {
            self.answer_first(now, &key.0, &head, &Request { asker, hops: 0, upstream: None }, out);
        }
        self.cache.insert_head(key.0, head);
    }

    pub(crate) fn supply_block(
        &mut self,
        now: Instant,
        key: Key,
        head: &Head,
        arena: Arena,
        out: &mut Output,
    ) {
        let Piece::Block(number) = key.1 else { return };
        if self.wants.close(&key) {
            self.cache.insert_block(key.clone(), Block::new(head, number, arena, Vec::new()));
            self.key = key;
            self.release(now, out);
        }
    }

    /// The askers stay in the PIT, to be answered the moment the value is bound.
    pub(crate) fn note_absent(&mut self, topic: Topic, piece: Piece) {
        let key = (topic, piece);
        self.wants.close(&key);
        // A block that `forget` overtook in the pipe may have passed for the answer to this want.
        self.cache.forget_block(&key);
    }

    pub(crate) fn forget(&mut self, topic: Option<&Topic>) {
        self.cache.forget(topic);
        self.streams.forget(topic);
        self.vetting.forget(topic);
        // A block that is still in the pipe must not come back into the cache.
        self.wants.forget(topic);
    }

    pub(crate) fn poll(&mut self, now: Instant, out: &mut Output) -> Option<Instant> {
        let loading = self.load_due(now, out);
        while let Some(key) = self.due.pop_front() {
            self.key = key;
            if !self.offer(now, out) {
                self.due.push_front(self.key.clone());
                self.outboxes_filled = (self.outboxes_filled + 1) % OUTBOXES_A_TURN;
                self.due.rotate_left((self.outboxes_filled == 0).into());
                return Some(now);
            }
            self.outboxes_filled = 0;
        }
        self.pit.expire(now).into_iter().chain(loading).min()
    }

    pub(crate) fn tables(&self) -> [(&'static str, usize); 5] {
        [
            ("cache_bytes", self.cache.pool().used_bytes()),
            ("cached_first_pages", self.cache.head_count()),
            ("pending_askers", self.pit.asker_count()),
            ("open_wants", self.wants.len()),
            ("relayed_streams", self.streams.len()),
        ]
    }

    fn answer_first(
        &mut self,
        now: Instant,
        topic: &Topic,
        head: &Head,
        request: &Request,
        out: &mut Output,
    ) {
        if !request.envelope(topic).send_head(now, head, out) {
            self.key.0.clone_from(topic);
            self.answer_whole(now, request, out);
        }
    }

    /// Serves the first page of a message that is one fragment of the asker's size.
    fn answer_whole(&mut self, now: Instant, request: &Request, out: &mut Output) {
        self.key.1 = Piece::Block(0);
        self.answer_or_wait(now, request, Leaves::below(1 << request.asker.scale), out);
    }

    /// Serves the `wanted` leaves of the block in hand.
    fn answer_or_wait(
        &mut self,
        now: Instant,
        request: &Request,
        mut wanted: Leaves,
        out: &mut Output,
    ) {
        let Some(span) = self.cache.span(&self.key).or_else(|| self.streams.span(&self.key)) else {
            return self.wait(now, request, wanted, out);
        };
        // Runs would otherwise overtake the earlier ones that wait.
        let must_queue = request.asker.slicing.is_some()
            && !self.due.is_empty()
            && (wanted - Leaves::below(span.ready_leaves)).is_empty();
        if must_queue
            || request.envelope(&self.key.0).send_span(now, &span, &mut wanted, out)
                == Service::Unfinished
        {
            // The rest is here, but must wait for the outbox.
            if let Ok(entry) = self.pit.note(now, &self.key, &request.asker, wanted, out) {
                entry.upstream = request.upstream;
                self.release(now, out);
            }
        } else if !wanted.is_empty() {
            return self.wait(now, request, wanted, out);
        }
        out.tally.count(Counted::CacheHits, 1);
    }

    fn wait(&mut self, now: Instant, request: &Request, wanted: Leaves, out: &mut Output) {
        out.tally.count(Counted::CacheMisses, 1);
        if let Err(reason) = self.seek(now, request, wanted, out) {
            out.tally.dropped(reason, wanted.len().div_ceil(1 << request.asker.scale) as usize);
        }
    }

    /// Notes an asker of the piece in hand, and asks for that where it can be had.
    fn seek(
        &mut self,
        now: Instant,
        request: &Request,
        wanted: Leaves,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        let asker = &request.asker;
        let is_sought = match &request.upstream {
            None => self.wants.contains(&self.key),
            Some(upstream) if upstream.lane.remote == asker.lane.remote => {
                return Err(Dropped::Loop);
            }
            Some(_) => self.pit.get(&self.key).is_some(),
        };
        let is_large = self.pit.get(&self.key).is_some_and(|entry| entry.is_large());
        if !is_sought && !out.admit(now, &asker.lane, Work::Name)
            || is_sought && is_large && !out.admit(now, &asker.lane, Work::Search)
        {
            return Err(Dropped::RateLimited);
        }
        let mut wanted_by = None;
        if !is_sought && request.upstream.is_none() {
            let source = out.gate.source(now, asker.lane.remote);
            let has_room = self.wants.admits(now, source);
            let is_surplus = !has_room || self.wants.is_crowded();
            if is_surplus && !out.admit(now, &asker.lane, Work::Surplus) {
                return Err(Dropped::Overload);
            }
            // With no room it still waits, to be answered if the value is bound, and asks again.
            wanted_by = has_room.then_some(source);
        }
        let noted = self.pit.note(now, &self.key, asker, wanted, out);
        let noted = noted.map(|entry| entry.upstream = request.upstream);
        if let Some(upstream) = &request.upstream {
            return noted.and_then(|()| self.forward(now, request, upstream, wanted, out));
        }
        // An asker that finds no room to wait may still find the piece cached when it retries.
        if wanted_by.is_some() && (noted.is_ok() || out.admit(now, &asker.lane, Work::Surplus)) {
            self.load(now, wanted_by, out);
        }
        noted
    }

    /// Serves the askers of the block in hand, now or as the outbox allows.
    fn release(&mut self, now: Instant, out: &mut Output) {
        let Some(entry) = self.pit.get(&self.key) else { return };
        let was_due = entry.unoffered > 0;
        entry.offer_again();
        if !was_due && (!self.due.is_empty() || !self.offer(now, out)) {
            self.due.push_back(self.key.clone());
        }
    }

    /// Returns whether every asker of the block in hand has had its turn.
    fn offer(&mut self, now: Instant, out: &mut Output) -> bool {
        let Self { cache, streams, pit, key, .. } = self;
        let upstream = pit.get(key).and_then(|entry| entry.upstream);
        let span = cache.span(key).or_else(|| streams.span(key));
        pit.offer(key, out, |Waiter { asker, wanted, unchecked, .. }, out| match &span {
            None => Service::Over,
            Some(_) if out.outbox.should_flush() => Service::Unfinished,
            Some(span) => {
                *unchecked = *unchecked - Leaves::below(span.ready_leaves);
                let envelope = Envelope { topic: &key.0, asker, upstream: upstream.as_ref() };
                envelope.send_span(now, span, wanted, out)
            }
        })
    }
}

impl Request {
    fn envelope<'a>(&'a self, topic: &'a Topic) -> Envelope<'a> {
        Envelope { topic, asker: &self.asker, upstream: self.upstream.as_ref() }
    }
}
