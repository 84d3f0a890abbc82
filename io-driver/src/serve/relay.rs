//! Relaying: serving the names of ships that we sponsor, with those ships in the keyholder's place.
//!
//! Peeks go upstream as they come, so the readers still do all congestion control. A page that
//! comes back is verified if it can be, and then served like any cached one. Otherwise it is
//! passed on as it is.

use std::ops::Range;
use std::time::Instant;

use mesa_serf_proto::pipe::{BLOCK_SCALE, Head, Lane, Piece, Verdict};
use mesa_wire::packet::{Data, Name};

use super::cache::Block;
use super::forward::ask_again;
use super::leaves::{BLOCK_LEAVES, Leaves};
use super::pages::Envelope;
use super::pit::{Service, Waiter};
use super::vetting::Arrival;
use super::{Request, Server};
use crate::assembly::{Finding, Pace};
use crate::output::Output;
use crate::sponsees::Upstream;
use crate::tally::Dropped;

/// What came of a batch of pages for one block.
struct Intake {
    /// The leaves that are no longer on their way.
    answered: Leaves,
    /// Those of them that must be passed on as they are.
    unverified: Leaves,
}

impl Server {
    /// Takes a first page that came from `upstream`.
    pub(crate) fn relay_first_page(
        &mut self,
        now: Instant,
        name: &Name<'_>,
        data: &Data<'_>,
        upstream: Upstream,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        self.key.0.assign(name);
        self.key.1 = Piece::Head;
        let head = Head::of(data).ok_or(Dropped::Malformed)?.padded();
        let topic = &self.key.0;
        if self.pit.get(&self.key).is_none() && !self.vetting.is_rival(now, topic, &head) {
            return Err(Dropped::Unasked);
        }
        let is_known = self.streams.get(topic).is_some_and(|stream| stream.head == head);
        let arrival = Arrival { topic: topic.clone(), head, upstream };
        let unchecked =
            if is_known { Some(arrival) } else { self.vetting.submit(now, arrival, out) };
        if let Some(arrival) = unchecked {
            self.pass_first_page(now, &arrival, false, out);
        }
        Ok(())
    }

    /// Takes the keyholder's verdict on a first page.
    pub(crate) fn conclude(
        &mut self,
        now: Instant,
        check: u64,
        verdict: Verdict,
        out: &mut Output,
    ) {
        let Some(arrival) = self.vetting.close(check) else { return };
        let Arrival { topic, head, .. } = &arrival;
        match verdict {
            Verdict::Forged => out.tally.dropped(Dropped::Forged, 1),
            Verdict::Unknown => self.pass_first_page(now, &arrival, false, out),
            Verdict::Authentic if head.is_whole() => {
                self.cache.insert_head(topic.clone(), head.clone());
                self.pass_first_page(now, &arrival, true, out);
            }
            Verdict::Authentic => {
                // Anyone can change a total, so one that fragments have borne out stands.
                let is_refuted = self.cache.head(topic).is_some_and(|kept| kept != head);
                if !is_refuted && self.streams.get(topic).is_none_or(|stream| stream.head != *head)
                {
                    self.cache.forget_unlike(topic, head);
                    let scale = out.sizes.scale(now, arrival.upstream.lane.remote);
                    self.streams.start(now, topic, head, scale);
                }
                self.pass_first_page(now, &arrival, false, out);
            }
        }
    }

    /// Takes fragments of the message in `name`, each with its first leaf, that came from upstream.
    pub(crate) fn relay_fragments<'a>(
        &mut self,
        now: Instant,
        from: &Lane,
        name: &Name<'_>,
        scale: u32,
        pages: impl Iterator<Item = (u64, &'a Data<'a>)> + Clone,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        self.key.0.assign(name);
        if scale > 0 && self.keep_large(now, from, scale, pages.clone(), out) {
            return Ok(());
        }
        let mut outcome = Err(Dropped::Unasked);
        let mut rest = pages.peekable();
        while let Some(block) = rest.peek().map(|(leaf, _)| leaf >> BLOCK_SCALE) {
            let in_block = move |(leaf, _): &(u64, _)| leaf >> BLOCK_SCALE == block;
            let pages = rest.clone().take_while(in_block);
            while rest.next_if(in_block).is_some() {}
            self.key.1 = Piece::Block(block);
            outcome = outcome.or(self.relay_block(now, block, scale, pages, out));
        }
        outcome
    }

    fn pass_first_page(
        &mut self,
        now: Instant,
        arrival: &Arrival,
        is_certain: bool,
        out: &mut Output,
    ) {
        let Arrival { topic, head, upstream } = arrival;
        let mut askers = self.pit.take(&(topic.clone(), Piece::Head));
        self.vetting.address(now, arrival, is_certain, &mut askers);
        for asker in askers {
            let request = Request { asker, hops: 0, upstream: Some(*upstream) };
            self.answer_first(now, topic, head, &request, out);
        }
    }

    fn relay_block<'a>(
        &mut self,
        now: Instant,
        block: u64,
        scale: u32,
        pages: impl Iterator<Item = (u64, &'a Data<'a>)> + Clone,
        out: &mut Output,
    ) -> Result<(), Dropped> {
        let pending = self.pit.get(&self.key).ok_or(Dropped::Unasked)?.pending;
        let kept =
            if scale == 0 { self.keep(now, block, pages.clone(), pending, out) } else { None };
        let is_kept = kept.is_some();
        let Intake { answered, unverified } = match kept {
            Some(intake) => intake,
            None => self.let_through(now, block, scale, pages.clone(), out)?,
        };

        let Some(entry) = self.pit.get(&self.key) else { return Ok(()) };
        entry.pending = entry.pending - answered;
        if unverified.is_empty() {
            return Ok(());
        }
        let (topic, upstream, is_due) = (&self.key.0, entry.upstream, entry.unoffered > 0);
        entry.offer_again();
        self.pit.offer(&self.key, out, |Waiter { asker, wanted, unchecked, .. }, out| {
            if asker.scale == scale && !(*wanted & unverified).is_empty() {
                let envelope = Envelope { topic, asker, upstream: upstream.as_ref() };
                let (mut post, before) = (out.post(now, &asker.lane), *wanted);
                for (leaf, data) in pages.clone() {
                    if unverified.contains(leaf) && wanted.contains(leaf) && !post.is_crowded() {
                        wanted.remove(leaf, scale);
                        post.send(&envelope.page(leaf >> scale, *data));
                    }
                }
                if is_kept {
                    *unchecked = *unchecked | (before - *wanted);
                }
            }
            Service::Over
        });
        if let Some(entry) = self.pit.get(&self.key).filter(|_| is_due) {
            entry.offer_again();
        }
        Ok(())
    }

    /// Which leaves of pages that cannot be kept are to be passed on, to askers of their size.
    fn let_through<'a>(
        &mut self,
        now: Instant,
        block: u64,
        scale: u32,
        pages: impl Iterator<Item = (u64, &'a Data<'a>)>,
        out: &mut Output,
    ) -> Result<Intake, Dropped> {
        let Self { streams, cache, pit, key, .. } = self;
        // A stream asks at its own size and serves everyone, and has had the large pages it awaits.
        let stream = streams.reaching(now, &key.0, block, cache, &mut out.tally);
        if stream.is_some_and(|stream| stream.scale > 0 || scale > 0) {
            return Err(Dropped::Unasked);
        }
        let mut arrived = Leaves::default();
        pages.for_each(|(leaf, _)| arrived.insert(leaf, scale));
        let wanted = pit.get(key).map(|entry| entry.wanted_at(scale) & arrived);
        let answered = wanted.filter(|leaves| !leaves.is_empty()).ok_or(Dropped::Unasked)?;
        Ok(Intake { answered, unverified: answered })
    }

    /// Stores leaves of the block in hand if it is being kept, and serves those that then hold.
    fn keep<'a>(
        &mut self,
        now: Instant,
        block: u64,
        pages: impl Iterator<Item = (u64, &'a Data<'a>)>,
        pending: Leaves,
        out: &mut Output,
    ) -> Option<Intake> {
        let Self { streams, cache, key: (topic, _), .. } = self;
        streams.expect(now, topic, block, 0, cache, &mut out.tally).filter(|it| it.scale == 0)?;
        let stream = streams.open(now, topic, block, cache, &mut out.tally)?;
        let verified = stream.assembly.verified_leaves();
        let [mut answered, mut misshapen, mut stored] = [Leaves::default(); 3];
        for (leaf, data) in pages {
            if stream.holds(leaf) {
                if leaf >= verified {
                    stream.rivals.add(leaf, data);
                }
                out.tally.dropped(Dropped::Duplicate, 1);
            } else if !pending.contains(leaf) {
                out.tally.dropped(Dropped::Unasked, 1);
            } else if !stream.assembly.store(leaf, data, 0) {
                out.tally.dropped(Dropped::Forged, 1);
                misshapen.insert(leaf, 0);
                // The false total may be the first page's, so the next reader fetches that afresh.
                if data.total_bytes != stream.head.total_bytes {
                    cache.forget_head(topic);
                }
                continue;
            } else {
                stored.insert(leaf, 0);
            }
            answered.insert(leaf, 0);
        }
        answered = answered & pending;
        let (verified, forged) = self.verify(now, out);
        if let Some(leaf) = forged {
            let is_of_block = leaf >> BLOCK_SCALE == block;
            if !is_of_block || !stored.contains(leaf) {
                self.await_again(leaf, out);
            }
            if is_of_block {
                answered.remove(leaf, 0);
            }
        }
        let verified = Leaves::below(verified.saturating_sub(block << BLOCK_SCALE));
        Some(Intake { answered, unverified: answered - verified - misshapen })
    }

    /// Asks for a leaf that proved false some time after it came, since the true one may have
    /// come and gone meanwhile. If it counts as pending, that may be only because it was held.
    fn await_again(&mut self, leaf: u64, out: &mut Output) {
        let key = (self.key.0.clone(), Piece::Block(leaf >> BLOCK_SCALE));
        if let Some(entry) = self.pit.get(&key)
            && let Some(upstream) = entry.upstream
        {
            entry.pending.insert(leaf, 0);
            ask_again(&key.0, leaf, &upstream.lane, out);
        }
    }

    /// Takes the large fragments that the stream in hand asked for, and returns whether any was.
    fn keep_large<'a>(
        &mut self,
        now: Instant,
        from: &Lane,
        scale: u32,
        pages: impl Iterator<Item = (u64, &'a Data<'a>)>,
        out: &mut Output,
    ) -> bool {
        let Self { streams, cache, key: (topic, _), .. } = self;
        let (mut was_awaited, mut has_room, mut is_sound) = (false, true, true);
        for (leaf, data) in pages {
            if streams.get(topic).is_some_and(|stream| stream.awaits(leaf, scale)) {
                was_awaited = true;
                match streams.open(now, topic, leaf >> BLOCK_SCALE, cache, &mut out.tally) {
                    Some(stream) => is_sound &= stream.store_large(leaf, data),
                    None => has_room = false,
                }
            }
        }
        is_sound &= !was_awaited || self.verify(now, out).1.is_none();
        if !is_sound {
            out.sizes.fall_back(now, from.remote);
        }
        if !is_sound || !has_room {
            self.retreat(from, out);
        }
        was_awaited
    }

    /// Verifies and serves what is in order in the stream in hand. Returns how many leaves are now
    /// verified, and the next one if it was false.
    fn verify(&mut self, now: Instant, out: &mut Output) -> (u64, Option<u64>) {
        let Self { streams, cache, pit, key: (topic, _), .. } = self;
        let Some(stream) = streams.get(topic) else { return (0, None) };
        let (before, mut forged) = (stream.assembly.verified_leaves(), None);
        let mut filling = before >> BLOCK_SCALE;
        let mut recall = |leaf: u64| {
            if let Some(entry) = pit.get(&(topic.clone(), Piece::Block(leaf >> BLOCK_SCALE))) {
                entry.recall(leaf);
            }
        };
        while let Some(finding) = stream.assembly.verify(Pace::AtOnce) {
            match finding {
                Finding::Frame { arena, frontier, .. } => {
                    let whole = Block::new(&stream.head, filling, arena, frontier);
                    cache.insert_block((topic.clone(), Piece::Block(filling)), whole);
                    filling += 1;
                }
                Finding::Forgery { leaves: Range { start: leaf, .. }, .. } => {
                    out.tally.dropped(Dropped::Forged, 1);
                    recall(leaf);
                    let mut rivals = std::iter::from_fn(|| stream.rivals.take(leaf));
                    if !rivals.any(|rival| stream.assembly.store(leaf, &rival.data(), 0)) {
                        forged = Some(leaf);
                    }
                }
            }
        }
        let after = stream.assembly.verified_leaves();
        // Whoever asked late may have been sent the rival.
        stream.rivals.settle(after).for_each(recall);
        if after > before {
            // A fragment agrees with the first page's total, so that is fit to be served.
            if cache.head(topic).is_none() {
                cache.insert_head(topic.clone(), stream.head.clone());
            }
            let is_complete = stream.assembly.is_complete();
            self.advance(now, before..after, is_complete, out);
        }
        (after, forged)
    }

    /// Serves leaves that have just been verified.
    fn advance(&mut self, now: Instant, leaves: Range<u64>, is_complete: bool, out: &mut Output) {
        let piece = std::mem::replace(&mut self.key.1, Piece::Block(leaves.end >> BLOCK_SCALE));
        if is_complete || self.cache.has_block(&self.key) {
            self.streams.forget(Some(&self.key.0));
        } else {
            self.streams.note_progress(now, &self.key.0);
        }
        for block in leaves.start >> BLOCK_SCALE..leaves.end.div_ceil(BLOCK_LEAVES) {
            self.key.1 = Piece::Block(block);
            self.release(now, out);
        }
        self.key.1 = piece;
    }
}
